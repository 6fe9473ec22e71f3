"""The LMMSE step with one error variance for a frame, by preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...channel.time_domain import TimeChannel, frame_mean, inner, to_samples, to_units
from ...core.split import Split
from ...mapping.alphabet import Likelihood
from ...mapping.subframes import Subframes
from ..chunked import Received
from .spectrum import Spectrum

TINY = 1e-18  # its square is still a normal number, which keeps the gradients of quotients finite
ERROR_MARGIN = 2.0  # the one-tap filter misses the slowest modes, so it understates the solver's error
LEAST_SNR = 30.0  # of a frame, below which noise hides whatever its weak modes lose
_MOST_INTERFERENCE = 3.0  # from 10, 256-QAM errs a third more often
_UNITS_PER_INTERFERENCE = 128.0  # a small frame's interference is far from even, so its limit is its units over this


class Solution(NamedTuple):
    """For a prior of mean m and variance v, the LMMSE estimate is ``m + v correction``.

    The correction is ``gain (x - m)`` plus an error of variance `spread`.
    """

    correction: tf.Tensor  # as time samples
    gain: tf.Tensor
    spread: tf.Tensor
    converged: tf.Tensor
    coupling: Any = ()  # with several transmit antennas, what `ArrayStep.joint` needs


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
    target: tf.Tensor,
    max_steps: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The solution and its error. Each frame stops once ``error_of(residual, preconditioned)`` meets its `target`."""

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
    return last.solution, last.error


def most_interference_of(subframes: Subframes, no: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.minimum(_MOST_INTERFERENCE, subframes.scheme.num_data_units / _UNITS_PER_INTERFERENCE), no.dtype)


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
        correction, error = conjugate_gradients(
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
