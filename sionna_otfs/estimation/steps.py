"""A receiver's steps for every pilot but a single impulse: a first fit to the pilot, and refits to all samples."""

import functools
import math

import numpy as np
import tensorflow as tf

from ..core.split import power, select
from .estimator import Estimate, Estimator, EstimatorSteps
from .guarded import GuardedFit
from .samples import Fit, SampleFit

_SETTLED = 0.02  # a move of the taps, in noise variances at the detector, that is worth under 0.1 dB
_SURE = 0.01  # the summed variance of a frame's units, which is about its expected number of wrong symbols
_FIRST_NOISE = 0.1  # of the received power, where the noise is not known. The pilot's own error is larger anyway
_LEAST_NOISE = 1e-4  # likewise for a pilot between guards, whose readings show any more


class SampleSteps(EstimatorSteps):
    """Each fits the taps of all pairs of antennas to all samples, starting from the fit before."""

    takes_streams = stops_early = True

    def __init__(self, estimator: Estimator, sample_fit: SampleFit) -> None:
        super().__init__(estimator)
        self._scheme, self.fit = estimator.scheme, sample_fit
        self._guarded = functools.cache(functools.partial(GuardedFit, estimator.scheme, sample_fit, estimator.num_taps))

    def _estimate(
        self, fit: Fit, no: tf.Tensor, knows_noise: bool, has_settled: tf.Tensor, is_final: tf.Tensor
    ) -> Estimate:
        met = no + fit.excess if knows_noise else no  # an estimated noise includes the excess
        effective_no = self._estimator.effective_noise(met, self.fit.tap_errors(fit)[..., None, :])
        return Estimate(fit, no, effective_no, has_settled, is_final)

    def first(self, y: tf.Tensor, no: tf.Tensor | None, num_tx: int) -> Estimate:
        return (self._through_data if self._scheme.has_superimposed_pilot else self._between_guards)(y, no, num_tx)

    def _between_guards(self, y: tf.Tensor, no: tf.Tensor | None, num_tx: int) -> Estimate:
        with tf.init_scope():
            guarded = self._guarded(num_tx)
        given = _LEAST_NOISE * tf.reduce_mean(power(y), axis=[1, 2, 3]) if no is None else no
        fit, false = guarded(y, given), tf.zeros_like(given, tf.bool)
        return self._estimate(fit, fit.residual if no is None else no, no is not None, false, false)

    def _through_data(self, y: tf.Tensor, no: tf.Tensor | None, num_tx: int) -> Estimate:
        """The data counts as noise. It also fills the residual, which therefore cannot show the noise yet."""
        scheme = self._scheme
        no = _FIRST_NOISE * tf.reduce_mean(power(y), axis=[1, 2, 3]) if no is None else no
        zeros, false = tf.zeros_like(no)[:, None] + np.zeros(num_tx), tf.zeros_like(no, tf.bool)
        pilots = tf.cast(zeros[..., None, None], y.dtype) + scheme.pilot_frames(num_tx)
        data_energy = zeros + scheme.mean_energy * scheme.num_data_units / scheme.grid.num_units
        start = self.fit.start(y, no, num_tx, scheme._frame_power)
        return self._estimate(self.fit.refit(start, y, no, pilots, data_energy), no, False, false, false)

    def _would_mislead(self, old: Fit, variance: tf.Tensor) -> tf.Tensor:
        """Soft decisions of mean energy e and variance v follow the noise, which inflates a fit to them by v / e.

        A pilot between guards needs no data, so its fit stays unless that bias is below its own error.
        """
        spread = tf.reduce_mean(variance, axis=1)
        bias = spread / tf.maximum(self._scheme._frame_power - spread, 1e-6)
        gain, error = (tf.reduce_sum(x, axis=[1, 2, 3]) for x in (tf.square(old.coefficients), old.errors))
        return tf.square(bias) * gain > error

    def next(self, old: Estimate, y: tf.Tensor, knows_noise: bool, **decisions: tf.Tensor) -> Estimate:
        num_units, variance = self._scheme.grid.num_units, tf.reduce_mean(decisions["x_var"], axis=[2, 3])
        fit = self.fit.refit(old.channel, y, old.no, decisions["x"], variance)
        is_refused = tf.zeros_like(old.no, tf.bool)
        if not self._scheme.has_superimposed_pilot:
            is_refused = self._would_mislead(old.channel, variance)
            fit = select(is_refused, old.channel, fit)
        no = old.no if knows_noise else fit.residual
        # Decisions that are sure, and leave a residual within four standard errors of the noise, would come out again.
        # A residual far below an estimated noise means that this fit assumed too much, and shrank the taps.
        excess, margin = fit.residual / old.no - 1, 4 / math.sqrt(y.shape[1] * num_units)
        is_explained = (excess if knows_noise else tf.abs(excess)) < margin
        is_sure = tf.reduce_sum(variance, axis=1) * num_units < _SURE
        has_settled = is_refused | (self._scheme.mean_energy * fit.move <= _SETTLED * no)
        return self._estimate(fit, no, knows_noise, has_settled, is_sure & is_explained)

    def taps(self, estimate: Estimate) -> tf.Tensor:
        return self.fit.taps(estimate.channel)
