"""Expectation propagation on conjugate gradients, with one variance for a frame or for each pool of its units.

The steps have the numbers that they have in `EPDetector`. benchmarks/safeguards.py says what each safeguard buys.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...channel.operator import TimeChannel, frame_mean, inner, to_samples, to_units
from ...core.grid import DelayDopplerGrid
from ...core.split import Split, select
from ...mapping.alphabet import Likelihood
from ...mapping.codewords import Subframes
from ..chunked import Received, damp
from .places import MAX_SHARE, Posterior

_TIGHTENING, _TIGHTEST = 0.6, 1 / 8  # of the tolerance, from one iteration to the next and in all
_STRONG, _MOST_CAUTION = 12, 1 / 3  # the SNR of a frame above which the tolerance tightens further, and by how much
_UNDAMPED = 1e-7  # a variance so small that damping could only slow things down
_STANDARD_ERRORS = 3.0  # of the residual's power, that may be chance
_SETTLED = 0.02  # a move of the prior, relative to the noise at the demapper, that changes nothing
_SETBACK = 8.0  # noise variances by which an iteration may explain the frame worse than the best before it
_PROGRESS = 0.5  # iterations that are on their way to certainty shrink the prior's variance by more than this
TINY = 1e-18  # its square is still a normal number, which keeps the gradients of quotients finite
ERROR_MARGIN = 2.0  # the one-tap filter misses the slowest modes, so it understates the solver's error
LEAST_SNR = 30.0  # of a frame, below which noise hides whatever its weak modes lose
_MOST_INTERFERENCE = 3.0  # from 10, 256-QAM errs a third more often
_UNITS_PER_INTERFERENCE = 128.0  # a small frame's interference is far from even, so its limit is its units over this
_SEGMENT = 64


def segment_length(grid: DelayDopplerGrid, num_taps: int) -> int:
    """A divisor of the period that is long against the taps and short against the fading."""
    shortest = min(3 * num_taps, grid.period)
    ideal = max(4 * num_taps, min(_SEGMENT, grid.num_delay_bins))
    lengths = [length for length in range(shortest, grid.period + 1) if grid.period % length == 0]
    return min(lengths, key=lambda length: abs(np.log(length / ideal)))


def response(taps: Split, frequencies: np.ndarray) -> Split:
    """From ``[frame, tap, time]`` to ``[frame, time, frequency]``, at frequencies in cycles a sample."""
    kernel = np.exp(-2j * np.pi * np.outer(np.arange(taps.re.shape[1]), frequencies))
    columns = Split.constant(np.vstack([kernel, 1j * kernel]), taps.re.dtype)
    return columns.map(lambda x: tf.matmul(tf.concat(taps, axis=1), x, transpose_a=True))


class RealBasis:
    """Cosines and sines over a segment. Filtering through them takes half the work of a complex DFT.

    The `frequencies` run up from 0 and then up through the negative ones, so that reversing them changes each sign. The
    partner of 0 is half the sample rate. A segment of odd length lacks that one, which then has no weight.
    """

    def __init__(self, grid: DelayDopplerGrid, num_taps: int, dtype: tf.DType) -> None:
        self.length = length = segment_length(grid, num_taps)
        sizes = np.arange((length + 1) // 2)
        self.frequencies, is_paired = np.r_[sizes, -sizes[:0:-1], length / 2] / length, np.r_[sizes, sizes[::-1]] > 0
        self._present = np.r_[np.ones(len(is_paired) - 1), 1 - length % 2]
        angles = 2 * np.pi * np.arange(length)[:, None] * self.frequencies
        waves = np.where(self.frequencies < 0, -np.sin(angles), np.cos(angles)) * np.where(is_paired, np.sqrt(2), 1)
        self._matrix, self._paired = waves * self._present / np.sqrt(length), tf.constant(is_paired, dtype)

    def arranged(self, by_bin: np.ndarray) -> np.ndarray:
        """From ``[..., bin]`` in the order of a DFT to that of the `frequencies`."""
        return by_bin[..., np.floor(self.frequencies * self.length + 0.5).astype(int) % self.length] * self._present

    def weighted(self, values: tf.Tensor) -> tf.Tensor:
        """Values ``[..., frequency]``, ready for a plain mean."""
        return values if self._present.all() else values * (self._present / self._present.mean())

    def gains(self, response: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """A frequency `response` as gains to each cosine or sine: from itself, and from -j times its partner."""
        odd = (response - tf.reverse(response, [-1])) * (self._paired / 2)
        return response - odd, odd

    def filter(self, samples: tf.Tensor, function: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        """Apply a `function` to the samples' coefficients, ``[frame, real or imaginary, segment, frequency]``."""
        forward, backward = (tf.constant(x, samples.dtype) for x in (self._matrix, self._matrix.T))
        shape = [samples.shape[0], 2, -1, len(self.frequencies)]
        waves = function(tf.reshape(tf.reshape(samples, [-1, self.length]) @ forward, shape))
        return tf.reshape(tf.reshape(waves, [-1, shape[3]]) @ backward, samples.shape)


class Spectrum:
    """Powers of the frequency response, ``[frame, 1, segment, frequency]``.

    It treats the channel as one circulant for each short segment of the frame. Their eigenvalues stand in for those of
    G^H G in traces, and give a one-tap preconditioner.

    Attributes
    ----------
    power : In the middle of each segment.
    energy : The taps' mean power, which is the mean of the eigenvalues.
    leakage : The power that the taps' movement within a segment spreads between frequencies.
    """

    def __init__(self, grid: DelayDopplerGrid, taps: Split, energy: tf.Tensor) -> None:
        num_taps = taps.re.shape[1]
        self.basis = basis = RealBasis(grid, num_taps, taps.re.dtype)
        segments = taps.map(lambda x: tf.reshape(x, [-1, num_taps, grid.num_units // basis.length, basis.length]))
        middles, starts = segments.part(..., basis.length // 2), segments.part(..., 0)
        self.leakage = frame_mean(middles.minus(starts).power()) * (num_taps / 3)
        self.power = response(middles, basis.frequencies).power()[:, None]
        if num_taps > grid.period:  # taps that meet on one sample add as amplitudes
            energy = self.mean(self.power)
        self.energy = energy
        self.power += 1e-6 * energy
        self.power *= energy / tf.maximum(self.mean(self.power), 1e-15)

    def mean(self, values: tf.Tensor) -> tf.Tensor:
        """The mean over segments and frequencies."""
        return frame_mean(self.basis.weighted(values))

    def filter(self, response: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
        """The function that gives time samples this real frequency response, each segment cyclically."""
        even, odd = self.basis.gains(response)
        odd *= np.array([[[1]], [[-1]]])
        return partial(self.basis.filter, function=lambda waves: even * waves + odd * tf.reverse(waves, [1, 3]))


class Gaussian(NamedTuple):
    """A belief about what was sent."""

    mean: tf.Tensor
    variance: tf.Tensor  # for each pool


class Solution(NamedTuple):
    """For a prior of mean m and variance v, the LMMSE estimate is ``m + v correction``.

    The correction is ``gain (x - m)`` plus an error of variance `spread`.
    """

    correction: tf.Tensor  # as time samples
    gain: Any
    spread: tf.Tensor
    converged: tf.Tensor


class _Iterate(NamedTuple):
    solution: tf.Tensor
    residual: tf.Tensor
    direction: tf.Tensor
    alignment: tf.Tensor  # residual . preconditioned residual
    error: tf.Tensor


def conjugate_gradients(
    system: Callable[[tf.Tensor], tf.Tensor],
    preconditioner: Callable[[tf.Tensor], tf.Tensor],
    error_of: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
    residual: tf.Tensor,
    target: tf.Tensor | float,
    max_steps: int,
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The solution, its error and its residual. A frame stops when ``error_of(residual, preconditioned)`` is small."""

    def advanced(state: _Iterate) -> tuple[tf.Tensor, tf.Tensor]:
        image = system(state.direction)
        length = tf.where(state.error > target, state.alignment / tf.maximum(inner(state.direction, image), TINY), 0.0)
        return state.solution + length * state.direction, state.residual - length * image

    # The first pass only finds a direction. Outside the loop, XLA would compile that part a second time.
    def step(index: tf.Tensor, state: _Iterate) -> tuple[tf.Tensor, _Iterate]:
        solution, residual = tf.cond(index > 0, lambda: advanced(state), lambda: state[:2])
        smoothed = preconditioner(residual)
        alignment = inner(residual, smoothed)
        momentum = tf.where(state.error > target, alignment / tf.maximum(state.alignment, TINY), 0.0)
        direction = smoothed + momentum * state.direction
        return index + 1, _Iterate(solution, residual, direction, alignment, error_of(residual, smoothed))

    zeros, ones = tf.zeros_like(residual), tf.ones([residual.shape[0], 1, 1, 1], residual.dtype)
    _, last = tf.while_loop(
        lambda index, state: tf.equal(index, 0) | tf.reduce_any(state.error > target),
        step,
        (0, _Iterate(zeros, residual, zeros, ones, ones)),
        maximum_iterations=max_steps + 1,
    )
    return last.solution, last.error, last.residual


def most_interference_of(subframes: Subframes, no: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.minimum(_MOST_INTERFERENCE, subframes.num_data_units / _UNITS_PER_INTERFERENCE), no.dtype)


class IterativeStep:
    """Solves ``(v G^H G + no I) u = G^H (r - G m)`` on the samples that carry data.

    Attributes
    ----------
    zeros : A *belief* of 0. Here beliefs are time samples.
    ones : A 1 for each *pool* of units that share a variance. Here the frame is one pool.
    energy : That a received sample has of a variance of 1 in all pools.
    most_interference : Interference over noise, above which a frame that ends with it needs the banded solver.
    least_snr : A frame of a lower SNR does not need it, whatever its interference.
    step : The share of the damping weight that is safe to take.
    """

    step = 1.0

    def __init__(self, subframes: Subframes, received: Received) -> None:
        self._subframes, self._grid, self._no = subframes, subframes.grid, received.no[..., None]
        self._channel = TimeChannel(self._grid, received.taps)
        self.spectrum = Spectrum(self._grid, received.taps, received.energy[..., None])
        self._set_samples(to_samples(self._grid, received.y), num_tx=1)
        self.ones, self.energy = tf.ones_like(self._no), self.spectrum.energy
        self.most_interference, self.least_snr = most_interference_of(subframes, self._no), LEAST_SNR

    def _set_samples(self, samples: tf.Tensor, num_tx: int) -> None:
        period = self._grid.period
        self.samples = samples
        self.zeros = tf.zeros([samples.shape[0], 2, num_tx * self._grid.num_units // period, period], samples.dtype)
        is_data = np.resize(self._subframes.scheme.data_mask(), period)
        self._mask = None if is_data.all() else tf.constant(is_data, samples.dtype)

    def belief(self, blocks: Split) -> tf.Tensor:
        """From a value for each unit."""
        return to_samples(self._grid, blocks.map(self._subframes.to_frames))

    def frames(self, belief: tf.Tensor) -> Split:
        """Back to the units, as frames."""
        return to_units(self._grid, belief)

    def pooled(self, blocks: tf.Tensor) -> tf.Tensor:
        """The mean over each pool."""
        return frame_mean(blocks)

    def sizes(self, variance: tf.Tensor) -> tf.Tensor:
        """That of each pool."""
        return variance

    def overall(self, by_pool: tf.Tensor) -> tf.Tensor:
        """The mean over the pools."""
        return by_pool

    def _on_data(self, x: tf.Tensor) -> tf.Tensor:
        return x if self._mask is None else x * self._mask

    def residual(self, mean: tf.Tensor) -> tf.Tensor:
        """r - G m."""
        return self.samples - self._channel.apply(mean)

    def _statistics(self, variance: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The gain and spread of the exact solution, with traces taken over the spectrum."""
        inverse = 1 / (variance * self.spectrum.power + self._no)
        gains = self.spectrum.power * inverse
        gain = self.spectrum.mean(gains)
        return gain, self.spectrum.mean(variance * tf.square(gains - gain) + self._no * gains * inverse)

    def solve(
        self,
        residual: tf.Tensor,
        variance: tf.Tensor,
        tolerance: float | tf.Tensor,
        max_steps: int,
    ) -> Solution:
        """Iterate until each frame's error is `tolerance` times the deviation of the exact solution's."""
        channel, spectrum = self._channel, self.spectrum
        gain, spread = self._statistics(variance)
        one_tap = spectrum.filter(1 / (variance * (spectrum.power + spectrum.leakage) + self._no))
        target = tolerance**2 * spread
        correction, error, _ = conjugate_gradients(
            lambda direction: (
                variance * self._on_data(channel.adjoint(channel.apply(direction))) + self._no * direction
            ),
            lambda residual: self._on_data(one_tap(residual)),
            lambda _, smoothed: inner(smoothed, smoothed),
            self._on_data(channel.adjoint(residual)),
            target,
            max_steps,
        )
        return Solution(correction, gain, spread + ERROR_MARGIN * error, error <= target)

    def extrinsic(self, mean: tf.Tensor, solution: Solution) -> tuple[tf.Tensor, tf.Tensor]:
        """What the channel alone says of the samples: the estimate over its variance, and the inverse variance."""
        weight = solution.gain / tf.maximum(solution.spread, TINY)
        return weight * (solution.gain * mean + solution.correction), weight * solution.gain

    def likelihood(self, weighted: tf.Tensor, inv_var: tf.Tensor) -> Likelihood:
        """The output of `extrinsic` for each unit, as blocks."""
        return Likelihood(*self.frames(2 * weighted).map(self._subframes.to_blocks), inv_var)

    def lmmse(self, energy: float, solution: Solution) -> tuple[Likelihood, Split]:
        """Each unit's likelihood and estimate, from the `solution` for a prior of no mean and this `energy`."""
        estimate = self.frames(energy * solution.correction).map(self._subframes.to_blocks)
        return self.likelihood(*self.extrinsic(self.zeros, solution)), estimate

    def nothing(self, posterior: Posterior) -> tuple[Any, Any]:
        """A likelihood and sites of the shapes that `divided` gives, for a loop to start with."""
        return self.likelihood(self.zeros, self.ones), ()

    def divided(self, old: Gaussian, solution: Solution, posterior: Posterior, sites: Any) -> tuple[Any, ...]:
        """Steps 2 to 4: the likelihood, its mean inverse variance, the new prior before damping, and the sites."""
        weighted, inv_var = self.extrinsic(old.mean, solution)
        moments = posterior(likelihood := self.likelihood(weighted, inv_var))
        mean = self.belief(Split(moments.re, moments.im))
        variance = tf.minimum(self.pooled(moments.variance), MAX_SHARE / tf.maximum(inv_var, 1e-15))
        scale = 1 / (1 - variance * inv_var)
        return (
            likelihood,
            self.overall(inv_var),
            Gaussian(scale * (mean - variance * weighted), scale * variance),
            sites,
        )


class Outcome(NamedTuple):
    """What the iterations have found. All but the likelihood are ``[frame, 1, 1, 1]``."""

    likelihood: Any
    first_inv_var: tf.Tensor  # the likelihood's mean, after one iteration
    inv_var: tf.Tensor  # and in the end
    is_interfered: tf.Tensor  # weak modes leave more interference than a variance for each pool can describe
    converged: tf.Tensor  # conjugate gradients met their tolerance


class _State(NamedTuple):
    iteration: tf.Tensor
    live: tf.Tensor  # [frame, 1, 1, 1]
    prior: Gaussian
    residual: tf.Tensor  # r - G prior.mean
    outcome: Outcome
    least_residual: tf.Tensor  # its mean power, in the iteration that had the least
    sites: Any  # as in `Belief`


def pooled_iterations(
    linear: IterativeStep,
    subframes: Subframes,
    received: Received,
    posterior: Posterior,
    damping: tf.Tensor,
    tolerance: float,
    max_steps: int,
    stop_stalled: bool,
    start: tuple[tf.Tensor, Split, tf.Tensor] | None,
) -> Outcome:
    """Up to one iteration for each `damping`.

    With `stop_stalled`, a strong frame that needs another solver stops as soon as it stalls. A weaker one goes on,
    because its later iterations usually converge, and then make fewer errors than that solver. `start` marks frames,
    ``[frame]``, that get just one iteration, from a prior of the given mean and variance.
    """
    scheme = subframes.scheme
    no, energy = received.no[..., None], linear.energy
    # The solver's error gathers in the delay bins at the ends of its segments. In a frame too strong for
    # noise to cause errors, that would be their main source.
    caution = tf.clip_by_value(tf.math.rsqrt(tf.maximum(energy / (_STRONG * no), 1.0)), _MOST_CAUTION, 1.0)
    num_samples, is_strong = math.prod(received.y.re.shape[1:]), scheme.mean_energy * energy > linear.least_snr * no

    def implied_variance(residual_power: tf.Tensor) -> tf.Tensor:
        """The prior's error as the received samples show it, less three standard errors of their noise.

        It exposes a posterior that is confident and wrong, which would otherwise be a fixed point.
        """
        excess = residual_power - no * (1 + _STANDARD_ERRORS / math.sqrt(num_samples))
        return tf.minimum(excess / tf.maximum(energy, 1e-15), scheme.mean_energy)

    def iterate(state: _State) -> tuple[_State]:
        # Steps 1 to 5
        old, tightening = state.prior, _TIGHTENING ** tf.cast(state.iteration, no.dtype)
        allowed = tolerance * tf.maximum(caution * tightening, _TIGHTEST)
        solution = linear.solve(state.residual, old.variance, allowed, max_steps)
        likelihood, inv_var, new, sites = linear.divided(old, solution, posterior, state.sites)
        weight = tf.where(linear.sizes(new.variance) > _UNDAMPED, linear.step * damping[state.iteration], 1.0)
        mean, variance = damp(new, old, weight)
        residual = linear.residual(mean)
        residual_power = inner(residual, residual)
        implied, expected = implied_variance(residual_power), linear.overall(variance)
        prior = Gaussian(mean, variance + tf.nn.relu(implied - expected) * linear.ones)
        left = linear.overall(prior.variance)

        # Step 6. Even certain symbols get one more iteration, which checks each with the others removed.
        moving = inner(mean - old.mean, mean - old.mean) * inv_var > _SETTLED
        live = state.live & (moving | (implied > 2 * expected + 1e-7)) & ~runs_once
        is_interfered = is_strong & (left * energy > linear.most_interference * no)
        if stop_stalled:
            is_stalled = left > _PROGRESS * linear.overall(old.variance)
            live &= ~(is_strong & is_stalled & (is_interfered | ~solution.converged))
        # A few units can swing ever wider while the frame's variance stays small. Such an iteration is not kept.
        is_kept = ~(residual_power > state.least_residual + _SETBACK * no / num_samples)
        likelihood, inv_var = select(is_kept, (likelihood, inv_var), (state.outcome.likelihood, state.outcome.inv_var))
        first = tf.where(state.iteration == 0, inv_var, state.outcome.first_inv_var)
        outcome = select(
            state.live, Outcome(likelihood, first, inv_var, is_interfered, solution.converged), state.outcome
        )
        least = tf.minimum(residual_power, state.least_residual)
        return (_State(state.iteration + 1, live, prior, residual, outcome, least, sites),)

    ones = tf.ones_like(no)
    prior, residual, runs_once = Gaussian(linear.zeros, linear.ones * scheme.mean_energy), linear.samples, ones < 0
    if start is not None:
        runs_once, variance = (tf.reshape(x, no.shape) for x in (start[0], start[2]))
        prior = select(runs_once, Gaussian(linear.belief(start[1]), linear.ones * variance), prior)
        residual = linear.residual(prior.mean)
    likelihood, sites = linear.nothing(posterior)
    nothing = Outcome(likelihood, ones, ones, ones < 0, ones > 0)
    first = _State(tf.constant(0), ones > 0, prior, residual, nothing, 1e30 * ones, sites)
    (end,) = tf.while_loop(
        lambda state: tf.reduce_any(state.live), iterate, (first,), maximum_iterations=damping.shape[0]
    )
    return end.outcome
