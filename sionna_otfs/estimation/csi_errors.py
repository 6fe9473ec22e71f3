"""Imperfect knowledge of the channel, drawn around the true one and not estimated."""

from typing import Any

import tensorflow as tf
from sionna.phy import config
from sionna.phy.utils import complex_normal

from ..channel.paths import Paths, as_paths
from ..core.layer import Layer, cast, has_antennas, register
from ..waveform.ambiguity import phasor
from .kinds import Bounded, Gaussian


class DrawnError(Layer):
    """What a link asks of an error that it adds to the true channel.

    Attributes
    ----------
    needs_paths : It cannot act on taps alone.
    nmse : The error's variance over the channel's mean power, if the receiver is told of it, and else 0.
    """

    needs_paths, nmse = False, 0.0

    def _known_taps(self, h: tf.Tensor, paths: Any, to_taps: Any, power: Any) -> tf.Tensor:
        """For the true taps and paths, which have that mean `power` on each transmit antenna."""
        raise NotImplementedError


@register
class CSIError(DrawnError):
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

    _complex_input, needs_paths = False, True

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

    def _known_taps(self, h: tf.Tensor, paths: Paths | None, to_taps: Any, power: Any) -> tf.Tensor:
        if paths is None:
            raise ValueError("CSIError needs a channel that returns Paths, not taps. Use GaussianCSIError.")
        known = self(paths)
        return to_taps(known._replace(delay=tf.minimum(known.delay, to_taps.max_delay)))  # it knows its own taps


@register
class GaussianCSIError(DrawnError):
    """An error of a given NMSE on the taps, for any waveform and channel. Pass it to `Link` or `OFDMLink` as `csi`.

    Each tap of each pair of antennas gets an independent error from ``CN(0, nmse power / P)``, which is constant over
    the frame. In a link, `power` is the taps' mean power over all frames and pairs, times that of the user. So the
    error does not fade with the channel. The link adds the signal that leaks through it to the receiver's noise.

    Parameters
    ----------
    nmse_db : The error's mean power over the channel's, in decibels, up to 0.

    Input
    -----
    h : The true taps, ``[batch, sample, P]`` or ``[batch, rx, tx, sample, P]``.
    power : A scalar, or ``[tx]`` with antennas.

    Output
    ------
    The taps that the receiver knows, of the same shape.

    Examples
    --------
    >>> h = np.full((1000, 1, 4), 0.5)
    >>> round(4 * float(np.mean(np.abs(so.GaussianCSIError(nmse_db=-10)(h) - h) ** 2)), 2)
    0.1
    """

    def __init__(self, nmse_db: float, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision=precision, **kwargs)
        self.nmse_db = Gaussian.checked("nmse_db", nmse_db)
        self.nmse = 10 ** (self.nmse_db / 10)

    def call(self, h: tf.Tensor, power: Any = 1.0) -> tf.Tensor:
        pairs = [("receive antennas", None), ("transmit antennas", None)] * has_antennas(h, 4)
        h = self._tensor("h", h, self.cdtype, [*pairs, ("time samples", None), ("taps", None)])
        white = complex_normal(tf.shape(h[..., :1, :]), precision=self.precision)
        deviation = tf.sqrt(cast("power", power, self.rdtype) * self.nmse / tf.cast(tf.shape(h)[-1], self.rdtype))
        return tf.ensure_shape(h + tf.cast(deviation[..., None, None], self.cdtype) * white, h.shape)

    def _known_taps(self, h: tf.Tensor, paths: Any, to_taps: Any, power: Any) -> tf.Tensor:
        return tf.cast(self(h, power), h.dtype)
