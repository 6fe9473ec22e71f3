"""The iterations with a superimposed pilot, which go on until a frame's taps settle."""

import math

import numpy as np
import tensorflow as tf

from ...core.split import power
from ..estimator import Estimator
from ..steps import Estimate, EstimatorSteps
from .fit import Fit, SampleFit

_SETTLED = 0.02  # a move of the taps, in noise variances at the detector, that is worth under 0.1 dB
_SURE = 0.01  # the summed variance of a frame's units, which is about its expected number of wrong symbols
_FIRST_NOISE = 0.1  # of the received power, where the noise is not known. The pilot's own error is larger anyway


class SuperimposedSteps(EstimatorSteps):
    """Each fits the taps of all pairs of antennas to all samples, starting from the fit before."""

    takes_streams = stops_early = True

    def __init__(self, estimator: Estimator, sample_fit: SampleFit) -> None:
        super().__init__(estimator)
        self._scheme, self._fit = estimator.scheme, sample_fit

    def _estimate(
        self, fit: Fit, no: tf.Tensor, knows_noise: bool, has_settled: tf.Tensor, is_final: tf.Tensor
    ) -> Estimate:
        met = no + fit.excess if knows_noise else no  # an estimated noise includes the excess
        effective_no = self._estimator.effective_noise(met, self._fit.tap_errors(fit)[..., None, :])
        return Estimate(fit, no, effective_no, has_settled, is_final)

    def first(self, y: tf.Tensor, no: tf.Tensor | None, num_tx: int) -> Estimate:
        """The data counts as noise. It also fills the residual, which therefore cannot show the noise yet."""
        scheme = self._scheme
        no = _FIRST_NOISE * tf.reduce_mean(power(y), axis=[1, 2, 3]) if no is None else no
        zeros, false = tf.zeros_like(no)[:, None] + np.zeros(num_tx), tf.zeros_like(no, tf.bool)
        pilots = tf.cast(zeros[..., None, None], y.dtype) + scheme.pilot_frames(num_tx)
        data_energy = zeros + scheme.mean_energy * scheme.num_data_units / scheme.grid.num_units
        start = self._fit.start(y, no, num_tx, self._estimator._mean_energy)
        return self._estimate(self._fit.refit(start, y, no, pilots, data_energy), no, False, false, false)

    def next(self, old: Estimate, y: tf.Tensor, knows_noise: bool, **decisions: tf.Tensor) -> Estimate:
        num_units, variance = self._scheme.grid.num_units, tf.reduce_mean(decisions["x_var"], axis=[2, 3])
        fit = self._fit.refit(old.channel, y, old.no, decisions["x"], variance)
        no = old.no if knows_noise else fit.residual
        # Decisions that are sure, and leave a residual within four standard errors of the noise, would come out again.
        # A residual far below an estimated noise means that this fit assumed too much, and shrank the taps.
        excess, margin = fit.residual / old.no - 1, 4 / math.sqrt(y.shape[1] * num_units)
        is_explained = (excess if knows_noise else tf.abs(excess)) < margin
        is_sure = tf.reduce_sum(variance, axis=1) * num_units < _SURE
        has_settled = self._scheme.mean_energy * fit.move <= _SETTLED * no
        return self._estimate(fit, no, knows_noise, has_settled, is_sure & is_explained)

    def taps(self, estimate: Estimate) -> tf.Tensor:
        return self._fit.taps(estimate.channel)
