"""The classical threshold estimator."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._values import real
from ..layer import register
from ..mapping.scheme import IndexModulation
from ..split import power
from .estimator import Estimator


@register
class ThresholdEstimator(Estimator):
    """Takes each bin behind the pilot that stands out of the noise for a path on the grid.

    That is exact for Doppler shifts on the grid. Others make the true channel differ between the end of
    the frame and its start, which paths on the grid cannot do. The error that follows is not in `err_var`
    and sets a floor: use `SmoothedEstimator` there.

    Parameters
    ----------
    scheme : A scheme with a pilot.
    num_taps : P.
    threshold : In standard deviations of the noise. Noise alone passes with probability
        ``exp(-threshold^2)``, about 1e-4 for the default.

    Its input and output are those of `Estimator`. `estimate_noise` uses the median of the pilot's bins,
    which needs most of them to be empty.
    """

    def __init__(
        self,
        scheme: IndexModulation,
        num_taps: int = 9,
        threshold: float = 3.0,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, num_taps, precision=precision, **kwargs)
        self.threshold = real("threshold", threshold)

    def _bins(self, readings: tf.Tensor) -> tf.Tensor:
        return tf.signal.fft(readings) / self.scheme.grid.num_doppler_bins

    def _reading_noise(self, readings: tf.Tensor) -> tf.Tensor:
        count = self._times.size
        median = tf.sort(tf.reshape(power(self._bins(readings)), [-1, count]))[:, count // 2]
        return median * (self.scheme.grid.num_doppler_bins / np.log(2))

    def call(self, y: tf.Tensor, no: Any = None) -> tuple[tf.Tensor, tf.Tensor]:
        grid = self.scheme.grid
        y, no = self._inputs(y, no)
        bins, noise = self._bins(self._readings(y)), no[:, None, None] / self.scheme.pilot_energy
        found = power(bins) > self.threshold**2 * noise
        # Radians a sample for each Doppler bin; the upper half of the bins are negative shifts.
        rates = 2 * np.pi * np.fft.fftfreq(grid.num_doppler_bins) / grid.symbol_length
        gains = tf.where(found, bins, tf.zeros_like(bins)) * tf.constant(
            np.exp(-1j * self._times[:, :1] * rates), self.cdtype
        )
        rotations = tf.constant(np.exp(1j * np.arange(grid.num_time_samples)[:, None] * rates), self.cdtype)
        missed = tf.maximum(tf.reduce_sum(tf.where(found, tf.zeros_like(noise), power(bins) - noise), axis=2), 0.0)
        errors = missed + tf.reduce_sum(tf.cast(found, self.rdtype) * noise, axis=2)
        return self._outputs(tf.matmul(rotations, gains, transpose_b=True), errors)
