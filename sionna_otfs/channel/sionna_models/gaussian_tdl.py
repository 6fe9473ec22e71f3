"""The TDL models as the Gaussian processes that TR 38.901 defines."""

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.utils import complex_normal

from ...core.layer import register
from ...core.values import choice
from ..doppler_basis import NEGLIGIBLE, jakes_basis, with_fixed_signs
from ..span import STANDARD_SPANS
from ..taps import PathsToTaps, by_tap, from_planes, phasor
from .adapter import StandardChannel

_DIRECT_SHIFT = np.cos(np.pi / 4)  # of the largest Doppler shift: Sionna's, which TR 38.901 rounds to 0.7
_jakes_basis = functools.lru_cache(maxsize=4)(jakes_basis)


class Process(NamedTuple):
    """The taps ``courses w responses^T``, for white coefficients ``w[Q, D]``, and a direct path."""

    courses: np.ndarray  # [sample, Q], real
    responses: np.ndarray  # [tap, D], real
    direct: tuple[np.ndarray, np.ndarray] | None  # its course and its response

    def white(self, batch_size: int | tf.Tensor, precision: str) -> tf.Tensor:
        """``[batch, Q D]``: coefficients of the true law."""
        size = self.courses.shape[1] * self.responses.shape[1]
        return tf.ensure_shape(complex_normal([batch_size, size], precision=precision), [None, size])

    def taps(self, coefficients: tf.Tensor) -> tf.Tensor:
        """With a direct path, each frame is turned by a phase of its own."""
        dtype = coefficients.dtype
        courses, responses = self.courses, self.responses
        weights = tf.reshape(coefficients, [-1, courses.shape[1], responses.shape[1]]) @ tf.constant(responses.T, dtype)
        if self.direct is not None:
            course, response = self.direct
            courses = np.column_stack([courses, course.real, course.imag])
            rows = tf.zeros_like(weights[:, :1]) + tf.constant(np.outer([1, 1j], response), dtype)
            turns = config.tf_rng.uniform([tf.shape(weights)[0], 1, 1], dtype=dtype.real_dtype)
            weights = tf.concat([weights, rows], axis=1) * phasor(turns)
        rows = tf.reshape(tf.stack(by_tap(weights), axis=1), [-1, courses.shape[1]])
        planes = rows @ tf.constant(courses.T, dtype.real_dtype)
        return from_planes(tf.reshape(planes, [-1, 2 * len(responses), len(courses)]))


@register
class GaussianTDL(StandardChannel):
    """TDL-A to TDL-E of 3GPP TR 38.901, drawn as Gaussian processes. It allows importance sampling.

    The taps' covariance is the delay profile through the pulse, times Jakes's ``J0(2 pi nu_max lag)`` over time.
    D and E add their direct path, with a random phase and a Doppler shift of ``nu_max cos(pi / 4)``.
    `StandardChannel` is Sionna's sum of 20 sinusoids for each path, which approximates this law.

    Parameters
    ----------
    profile : ``"TDL-A"`` to ``"TDL-E"``.
    delay_spread, carrier_frequency, speed : As for `StandardChannel`.

    Examples
    --------
    >>> channel = GaussianTDL("TDL-C", 300e-9, carrier_frequency=4e9, speed=300 / 3.6)
    >>> channel(2, to_taps=so.PathsToTaps(so.DelayDopplerGrid(64, 16))).shape.as_list()
    [2, 1032, 9]
    """

    def __init__(
        self,
        profile: str,
        delay_spread: float,
        carrier_frequency: float,
        speed: float,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        choice("profile", profile, [name for name in STANDARD_SPANS if name.startswith("TDL")])
        super().__init__(profile, delay_spread, carrier_frequency, speed, precision=precision, **kwargs)

    def process(self, to_taps: PathsToTaps) -> Process:
        """The law of the taps on this grid and with this pulse."""
        grid, model = to_taps.grid, self.model
        with tf.init_scope():
            delays, powers = model.delays[None], np.array(model.mean_powers, float)
            pulses = to_taps.responses(delays, tf.zeros_like(delays)).numpy()[0].real
            direct_power = float(model.mean_power_los) if model.los else 0.0
        powers[0] -= direct_power
        shift = (self.max_doppler or 0.0) / grid.bandwidth
        strengths, vectors = np.linalg.eigh(pulses.T * powers @ pulses)
        kept = strengths > NEGLIGIBLE
        course = np.exp(2j * np.pi * _DIRECT_SHIFT * shift * np.arange(grid.num_time_samples))
        return Process(
            _jakes_basis(grid.num_time_samples, shift),
            with_fixed_signs(vectors[:, kept]) * np.sqrt(strengths[kept]),
            (course, np.sqrt(direct_power) * pulses[0]) if direct_power else None,
        )

    def _modelled(self, batch_size: int | tf.Tensor, to_taps: PathsToTaps) -> tf.Tensor:
        process = self.process(to_taps)
        return process.taps(process.white(batch_size, to_taps.precision))
