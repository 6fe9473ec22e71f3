"""Channel estimation off the grid."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from ..channel.doppler_basis import NEGLIGIBLE
from ..channel.kinds.base import PULSE
from ..channel.prefix import ShortPrefix
from ..channel.span import taps_needed
from ..core.chunks import Chunked, Tensors
from ..core.dense import ridge
from ..core.layer import cast, has_antennas, register, with_antennas, without_antennas
from ..core.split import Split, power
from ..core.values import instance, integer, real
from ..mapping.scheme import Scheme
from ..waveform.filters import precursor_for
from ..waveform.modem import modulated
from .estimator import Estimator, EstimatorSteps
from .ranges import (
    check_noise_bins,
    check_noise_space,
    check_readings,
    check_smoothing,
    superimposed_warning,
    tap_basis,
)
from .samples import SampleFit
from .steps import SampleSteps
from .tap_powers import noise_levels, tap_powers

_FREQUENCIES_A_TAP = 2
# A decision that follows a share s of its input leaves (1 - s)^2 of the noise, which would make this 1/2. But it
# also jumps by whole steps, which refills most of the residual. The value was chosen on QPSK to 256-QAM at 0 to
# 30 dB, by the comparison that test_refinement_knows_its_error_whatever_the_decisions makes.
_HIDDEN_PER_RESIDUAL = 4.0
_SLOPE_MARGIN = 3.0  # real decisions err in bursts, and up to this much more than on a flat channel


@register
class SmoothedEstimator(Estimator):
    """Fits each tap over the frame in a band-limited basis, by LMMSE.

    It needs only the largest delay and Doppler shift, and learns each tap's power from the frame.
    Fractional delays cost it nothing, since it estimates taps and not paths. Where the frame shows more noise than
    `no`, as with phase noise, an amplifier or a path out of range, it uses that level and adds it to `err_var`.

    Called as ``estimator(y, no=no, x=x)`` with the decided frame, it fits all received samples and not
    only the pilot's. A `Receiver` does that `num_refinements` times. Wrong decisions count as noise, and
    `err_var` allows for them.

    It also reads a `SuperimposedPilot`, through which the data is at first noise, a `CombPilot`, and the embedded
    pilots of AFDM and of several antennas. With those, `x` may be the mean of `IMMapper.moments`, with their variance
    as `x_var`. It then also takes ``y[batch, rx, N, M]`` with `num_tx`, the number of transmit antennas, and returns
    the taps of every pair. The noise variance must be given.

    Parameters
    ----------
    scheme : A scheme with a pilot.
    max_delay : In seconds.
    max_doppler : In hertz. Too small a value sets an error floor; too large costs a little noise.
    precursor : That of the channel.
    num_taps : P, if it is not the count that `max_delay` and `precursor` give.

    Its other input and its output are those of `Estimator`. `err_var` is each tap's mean over the frame.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8), pilot=so.EmbeddedPilot())
    >>> channel = so.FixedPaths(gain=[1.0], delay=[3e-6], doppler=[700.0])
    >>> frames = so.Link(scheme, channel, so.GenieDetector(scheme), "symbol", num_taps=9).frames(2, 40.0)
    >>> h, err_var = so.SmoothedEstimator(scheme, max_delay=8e-6, max_doppler=1000.0)(frames.y, no=frames.no)
    >>> h.shape.as_list(), bool(np.mean(np.abs(h - frames.h) ** 2) < 1e-4)
    ([2, 264, 9], True)
    """

    takes_superimposed = takes_decisions = True

    def __init__(
        self,
        scheme: Scheme,
        max_delay: float,
        max_doppler: float,
        *,
        precursor: int = PULSE.precursor,
        num_taps: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        grid = instance("scheme", scheme, Scheme).grid
        precursor = integer("precursor", precursor_for(grid.waveform, precursor), 0)
        needed = taps_needed(grid.bandwidth, real("max_delay", max_delay), precursor)
        super().__init__(scheme, needed if num_taps is None else num_taps, precision=precision, **kwargs)
        self.max_delay, self.max_doppler, self.precursor = (
            float(max_delay),
            real("max_doppler", max_doppler),
            precursor,
        )
        check_smoothing(scheme, self.max_doppler)
        self._basis = tap_basis(grid, self.max_doppler, self.num_taps, precursor)
        if not self._reads_impulse:
            self.soft_decisions = True
            self._sample_steps = functools.cache(
                lambda prefix: SampleSteps(self, SampleFit(scheme, self._basis, self.num_taps, prefix))
            )
            return
        # For each tap, directions in which readings and coefficients pair up one to one.
        left, strengths, right = np.linalg.svd(self._basis[self.pilot_times])
        rank, size = strengths.shape[1], self._basis.shape[1]
        self._signal_space = np.pad(left[..., :rank], [(0, 0), (0, 0), (0, size - rank)])
        self._noise_space = left[..., rank:]
        self._all_spaces, self._gains = left, np.pad(strengths**2, [(0, 0), (0, left.shape[2] - rank)])
        self._strengths = np.pad(strengths, [(0, 0), (0, size - rank)])
        self._directions = right
        self._direction_power = right**2 @ np.mean(self._basis**2, axis=0)
        self._refit = Chunked(self._fit_all_samples, 1)

    def _project(self, readings: tf.Tensor, space: np.ndarray) -> tf.Tensor:
        return tf.reduce_sum(readings[..., None] * tf.constant(space, readings.dtype), axis=2)

    def _reading_noise(self, readings: tf.Tensor) -> tf.Tensor:
        check_noise_bins(self.scheme.grid, self.max_doppler, "Give the noise variance")
        check_noise_space(self.scheme.grid, self._basis, "Give the noise variance")
        return tf.reduce_mean(power(self._project(readings, self._noise_space)), axis=[1, 2])

    def _noise_levels(self, readings: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """``[batch, tap, 1]``: the noise that the readings show, over the `noise` that they should have."""
        return noise_levels(power(self._project(readings, self._all_spaces)) / noise, self._gains)

    def _taps_of(self, coefficients: tf.Tensor, times: Any = slice(None)) -> tf.Tensor:
        return tf.matmul(tf.constant(self._basis[times], self.cdtype), coefficients, transpose_b=True)

    def _fit_all_samples(self, frames: Tensors, shared: Tensors) -> Tensors:
        """Refit to the decided frame. Everything is scaled so that the noise has a variance of 1."""
        grid, size = self.scheme.grid, self._basis.shape[1]
        times, sources = grid.sample_times(), grid.delayed_samples(self.num_taps)
        sent, received = (
            tf.reshape(modulated(grid, Split.of(frames[name])).joined(), [-1, grid.num_units]) for name in "xy"
        )
        delayed, taps = tf.gather(sent, sources, axis=1), self._taps_of(frames["coefficients"], times)
        if (phases := grid.delayed_phases(self.num_taps)) is not None:
            delayed *= tf.constant(phases, self.cdtype)
        of_data = self._data_weights[times].mean(axis=1)
        gain, residual = agreement(tf.reduce_sum(taps * delayed, axis=2), received, of_data)
        # Where the data arrives, the wrong decisions are noise, and so is the part of the taps that the basis lacks.
        lacking = self.scheme.mean_energy * self.noise_gain * tf.reduce_sum(frames["excess"], axis=1)
        expected = 1 + lacking + self.scheme.mean_energy * tf.reduce_sum(frames["errors"], axis=1)
        noise = 1 + lacking + tf.maximum(residual - expected, 0.0)
        holds_tap = tf.constant(np.array([np.isin(times, own) for own in self.pilot_times], float), self.rdtype)
        weights = tf.math.rsqrt(tf.where(of_data > 0, noise[:, None], 1 + frames["excess"] @ holds_tap))
        weights, gains = (tf.cast(x, self.cdtype) for x in (weights, tf.where(of_data > 0, gain[:, None], 1)))

        scales = tf.cast(tf.sqrt(frames["powers"]), self.cdtype)  # [frame, tap, 1]
        design = (delayed * (weights * gains)[..., None])[..., None] * scales[:, None]
        design *= tf.constant(self._basis[times, None], self.cdtype)
        fitted, variances = ridge(tf.reshape(design, [-1, grid.num_units, self.num_taps * size]), received * weights)
        coefficients = tf.reshape(fitted, [-1, self.num_taps, size]) * scales
        variances = tf.reshape(variances, [-1, self.num_taps, size]) * frames["powers"]
        if_right = tf.reduce_sum(variances * np.mean(self._basis**2, axis=0), axis=2)
        slope = decision_slope(self.scheme, effective_snr(taps[:, :: grid.num_delay_bins], expected))
        errors = refit_errors(frames["errors"], if_right, residual / expected, slope)
        return {"coefficients": coefficients, "errors": errors}

    def _steps(self, prefix: ShortPrefix | None = None) -> EstimatorSteps:
        return super()._steps(prefix) if self._reads_impulse else self._sample_steps(prefix)

    def _check_antennas(self, num_tx: int) -> None:
        super()._check_antennas(num_tx)
        if not self._reads_impulse:
            check_readings(self.scheme, self.num_taps, self.max_doppler, num_tx)

    def _warnings(self, max_delay: float | None, max_doppler: float | None, num_tx: int) -> list[str | None]:
        too_many = superimposed_warning(self.scheme, self.num_taps, self.max_doppler, num_tx)
        return [*super()._warnings(max_delay, max_doppler, num_tx), too_many]

    def _from_samples(self, y: Any, no: Any, x: Any, x_var: Any, num_tx: int | None) -> tuple[tf.Tensor, tf.Tensor]:
        shape, is_array = self.scheme.grid.shape, has_antennas(y, 3)
        if is_array == (num_tx is None):
            raise ValueError(f"Give num_tx if, and only if, y has an axis of receive antennas. It is {num_tx}.")
        count, y = integer("num_tx", num_tx or 1), self._frame("y", y, shape, [("receive antennas", None)] * is_array)
        y, no = with_antennas(y, 4), self._noise(no, y)
        self._check_antennas(count)
        steps = self._sample_steps(None)
        fit = steps.first(y, no, count).channel
        if x is not None:
            mean = tf.reshape(
                self._frame("x", x, shape, [("transmit antennas", count)] * is_array), [-1, count, *shape]
            )
            spread = tf.zeros_like(mean, self.rdtype) if x_var is None else cast("x_var", x_var, self.rdtype)
            variance = tf.reduce_mean(tf.reshape(spread, tf.shape(mean)), axis=[2, 3])
            for _ in range(2):  # the second learns the taps' powers from a close fit
                fit = steps.fit.refit(fit, y, no, mean, variance)
        h = steps.fit.taps(fit)
        excess = fit.excess[:, None, None, None] / (self.scheme._frame_power * count * self.num_taps)
        err_var = (steps.fit.tap_errors(fit) + excess)[..., None, :] + tf.zeros_like(h, self.rdtype)
        return without_antennas(h, 2 * (not is_array)), without_antennas(err_var, 2 * (not is_array))

    def call(
        self, y: tf.Tensor, no: Any = None, x: Any = None, x_var: Any = None, num_tx: int | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        if not self._reads_impulse:
            return self._from_samples(y, no, x, x_var, num_tx)
        if x_var is not None or num_tx is not None:
            raise ValueError(
                "x_var and num_tx are not for a single antenna's embedded pilot on this grid. Leave them out."
            )
        return self._from_embedded(*self._inputs(y, no), x)

    def _from_embedded(self, y: tf.Tensor, no: tf.Tensor, x: Any = None) -> tuple[tf.Tensor, tf.Tensor]:
        readings = self.read_pilot(y)
        projections = self._project(readings, self._signal_space)
        level = tf.reduce_mean(power(projections), axis=[1, 2], keepdims=True)
        noise = tf.maximum(no[:, None, None] * self.noise_gain, NEGLIGIBLE * level + 1e-30)
        # From here on, powers are relative to that noise of a reading.
        levels = self._noise_levels(readings, noise)
        energies, excess = power(projections) / noise, levels[..., 0] - 1
        snr = levels * tap_powers(energies / levels, self._strengths**2, self.scheme.grid.num_doppler_bins)
        variances = snr * self._strengths**2 + levels
        weights = tf.cast(snr * self._strengths / variances, self.cdtype)
        coefficients = self._project(weights * projections, self._directions)
        errors = tf.reduce_sum(snr * levels * self._direction_power / variances, axis=2)
        if x is not None:
            deviation = tf.cast(tf.sqrt(noise / self.noise_gain), self.cdtype)
            frames = {"y": y / deviation, "x": self._frame("x", x, self.scheme.grid.shape), "excess": excess}
            first = {"coefficients": coefficients / deviation, "errors": errors * self.noise_gain}
            fit = self._refit(frames | first | {"powers": snr * self.noise_gain}, {})
            coefficients, errors = fit["coefficients"] * deviation, fit["errors"] / self.noise_gain
        # The data meets the excess too, so it counts as an error of the taps.
        err_var = tf.tile(noise * (errors + excess)[:, None], [1, self.scheme.grid.num_time_samples, 1])
        return self._taps_of(coefficients), err_var


def effective_snr(taps: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """``[batch]``: the SNR of the flat channel with the capacity of ``taps[batch, time, tap]``."""
    size = _FREQUENCIES_A_TAP * taps.shape[2]
    kernel = np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[2]), np.arange(size)) / size)
    snr = power(taps @ tf.constant(kernel, taps.dtype)) / no[:, None, None]
    return tf.math.expm1(tf.reduce_mean(tf.math.log1p(snr), axis=[1, 2]))


def decision_slope(scheme: Scheme, snr: tf.Tensor) -> tf.Tensor:
    """The mean slope of a decision against its input on a flat channel: the steps times the density at their edges.

    It is 0 if all decisions are right, and near 1 in a constellation that is dense against the noise.
    """
    size, squared_distance = scheme._symbols
    levels, axes = (2, 1) if size == 2 else (round(np.sqrt(size)), 2)
    apart = np.arange(1, levels)
    step = squared_distance**0.5 * tf.sqrt(2 * snr + 1e-12)[:, None]  # in deviations of the noise on one axis
    densities = tf.exp(-((step * (apart - 0.5)) ** 2) / 2) / np.sqrt(2 * np.pi)
    return axes / 2 * tf.reduce_sum(step * densities * (2 * (levels - apart) / levels), axis=1)


def agreement(predicted: tf.Tensor, received: tf.Tensor, weights: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    """The real gain that fits the samples that the decisions predict to those received, and the residual's power.

    What was sent is on average the decisions times that gain. A fit that took it for 1 would scale the channel.
    """
    predicted, received = Split.of(predicted), Split.of(received)
    cross, own = (tf.reduce_sum(predicted.dot(x) * weights, axis=1) for x in (received, predicted))
    gain = (cross + 1e-6) / (own + 1e-6)  # 1 if nothing is predicted
    return gain, tf.reduce_sum(received.minus(predicted.scaled(gain[:, None])).power() * weights, axis=1)


def refit_errors(before: tf.Tensor, if_right: tf.Tensor, residual: tf.Tensor, slope: tf.Tensor) -> tf.Tensor:
    """``[batch, tap]``: the squared error of a fit to decisions that were made with an error of `before`.

    With right decisions the fit removes a share k of the old error e, and adds noise of power k (1 - k) |e|^2.
    Wrong ones follow part of e, and hide that part from the fit. They show in the `residual`, which is 1 for right
    ones: less where they follow the noise too, and more from a poor detector. A `decision_slope` near 0 says that
    the difference is chance.
    """
    hidden = tf.minimum(tf.minimum(_HIDDEN_PER_RESIDUAL * tf.abs(1 - residual), _SLOPE_MARGIN * slope), 1.0)
    removed = tf.maximum(1 - if_right / before, 0.0)
    return before * ((1 - (1 - hidden[:, None]) * removed) ** 2 + removed * (1 - removed))
