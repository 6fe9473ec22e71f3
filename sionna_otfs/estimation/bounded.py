"""Imperfect knowledge of the paths."""

from typing import Any

import tensorflow as tf
from sionna.phy import config

from ..channel.paths import Paths, as_paths
from ..channel.taps import phasor
from ..core.layer import Layer, register
from .kinds import Bounded


@register
class CSIError(Layer):
    """The paper's bounded error: ``|true - estimate| <= epsilon |estimate|`` for each gain, delay and Doppler.

    The estimate is ``true / (1 + d)``, with d uniform on the disc of radius `epsilon` for a gain and on
    ``[-epsilon, epsilon]`` for a delay or a Doppler shift, all independent.

    Parameters
    ----------
    epsilon : From 0 to 0.9.

    Input
    -----
    paths : The true `Paths`.

    Output
    ------
    The estimated `Paths`.

    References
    ----------
    Qian et al. (2023), Section V.

    Examples
    --------
    >>> true = so.FixedPaths(gain=[1], delay=[1e-6], doppler=[500])(100)
    >>> estimate = so.CSIError(epsilon=0.1)(true)
    >>> bool(np.all(np.abs(true.doppler - estimate.doppler) <= 0.1 * estimate.doppler))
    True
    """

    _complex_input = False

    def __init__(self, epsilon: float, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision=precision, **kwargs)
        self.epsilon = Bounded.checked("epsilon", epsilon)

    def call(self, paths: Paths) -> Paths:
        gain, delay, doppler = as_paths(paths, self.cdtype, self.rdtype)
        area, cycles, *spreads = (
            tf.ensure_shape(config.tf_rng.uniform(tf.shape(delay), dtype=self.rdtype), delay.shape) for _ in range(4)
        )
        in_disc = tf.cast(self.epsilon * tf.sqrt(area), self.cdtype) * phasor(cycles)
        delay_error, doppler_error = (self.epsilon * (2 * spread - 1) for spread in spreads)
        return Paths(gain / (1 + in_disc), delay / (1 + delay_error), doppler / (1 + doppler_error))
