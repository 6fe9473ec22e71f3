"""The LMMSE step for a waveform whose units fade unevenly, as those of a single carrier or of OCDM do.

Neighbouring units that lie at the same times and frequencies form a *pool*, and each pool has a variance of its own.
Beliefs are held as ``[frame, real or imaginary, pool, unit]``, and what a pool shares as ``[frame, 1, pool, 1]``.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...channel.operator import frame_mean, inner, to_samples, to_units
from ...core.grid import DelayDopplerGrid
from ...core.split import Split
from ...mapping.alphabet import Likelihood
from ...mapping.codewords import Subframes
from ..chunked import Received
from .pooled import ERROR_MARGIN, TINY, IterativeStep, Solution, conjugate_gradients, response

_MAX_ENTRIES = 2**22  # of pools times cells, which bounds the work on a large frame
_OVERLAP = 0.6  # of the energy that a pool's first and last units must have in the same places
_SHORT_CELL = 32  # samples. With 64, 64-QAM on DFT-spread OFDM made up to a quarter more errors
_SAMPLED = 16  # units that stand for a pool, and pools that stand for a frame


class _Cells(NamedTuple):
    """The plane of time and frequency, cut into segments of `length` samples with `size` frequencies each."""

    length: int
    size: int


def _footprints(grid: DelayDopplerGrid, cells: _Cells, units: np.ndarray) -> np.ndarray:
    """``[unit, segment, frequency]``: where each has its energy."""
    with tf.init_scope():
        ones = tf.reshape(tf.one_hot(units, grid.num_units), [-1, *grid.shape])
        samples = np.asarray(grid.waveform.to_samples(grid, tf.cast(ones, tf.complex64)))
    return np.abs(np.fft.fft(samples.reshape(len(units), -1, cells.length), cells.size, norm="ortho")) ** 2


def _spread_over(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _SAMPLED).round().astype(int))


def _pool_size(grid: DelayDopplerGrid, cells: _Cells) -> int:
    """The largest that cuts the frame into equal pools whose units are alike."""
    total = grid.num_units
    most = max(1, _MAX_ENTRIES // (total // cells.length * cells.size))
    for size in (total // count for count in range(1, min(most, total) + 1) if total % count == 0):
        firsts = size * _spread_over(total // size)
        first, middle, last = (_footprints(grid, cells, firsts + offset) for offset in (0, size // 2, size - 1))
        if min(np.minimum(first, other).sum() for other in (middle, last)) >= _OVERLAP * len(firsts):
            break
    return size


@functools.lru_cache(maxsize=4)
def _pool_footprints(grid: DelayDopplerGrid, *cells: _Cells) -> list[np.ndarray]:
    """For each of `cells`, ``[pool, segment, frequency]``. The first decides the pools."""
    size = _pool_size(grid, cells[0])
    members = [first + _spread_over(size) for first in range(0, grid.num_units, size)]
    return [np.stack([_footprints(grid, one, units).mean(axis=0) for units in members]) for one in cells]


class LocalStep(IterativeStep):
    """Solves ``(G C G^H + no I) t = r - G m``, where C has each pool's variance on its units."""

    def __init__(self, subframes: Subframes, received: Received) -> None:
        super().__init__(subframes, received)
        grid, dtype, (count, num_taps) = self._grid, received.no.dtype, received.taps.re.shape[:2]
        # A channel may rotate by a radian and more within a symbol, so it is sampled twice in each.
        length = grid.num_delay_bins // (2 - grid.num_delay_bins % 2)
        if grid.waveform.keeps_symbols:  # a unit then meets only its own time, so shorter cells follow its fades
            length = next(x for x in range(min(length, max(_SHORT_CELL, 2 * num_taps)), length + 1) if length % x == 0)
        cells = _Cells(length, max(length, 3 * num_taps))
        fine, coarse = _pool_footprints(grid, cells, _Cells(*[self.spectrum.basis.length] * 2))
        middles = received.taps.map(lambda x: tf.reshape(x, [count, num_taps, -1, length])[..., length // 2])
        self._power = tf.reshape(response(middles, np.arange(cells.size) / cells.size).power(), [count, -1])

        is_data = np.isin(np.arange(grid.num_units), subframes.units).reshape(len(fine), -1)
        counts = is_data.sum(axis=1, keepdims=True)
        self._shape, self._is_data = is_data.shape, tf.constant(is_data, dtype)
        self._shares = tf.constant(is_data / np.maximum(counts, 1), dtype)
        self._weights = tf.constant(counts / counts.mean(), dtype)
        self._to_pools = tf.constant(fine.reshape(len(fine), -1).T, dtype)
        present = [(x.reshape(len(fine), -1) + 1e-9) * counts for x in (fine, self.spectrum.basis.arranged(coarse))]
        self._to_cells, self._to_spectrum = (tf.constant(x / x.sum(axis=0), dtype) for x in present)
        self.zeros, self.ones = tf.zeros([count, 2, *self._shape], dtype), tf.ones_like(self._no + self._weights)

    def _held(self, frames: Split) -> tf.Tensor:
        return tf.reshape(tf.concat(frames, axis=1), [-1, 2, *self._shape])

    def frames(self, belief: tf.Tensor) -> Split:
        return Split(
            *tf.split(tf.reshape(belief, [-1, 2 * self._grid.num_doppler_bins, self._grid.num_delay_bins]), 2, 1)
        )

    def belief(self, blocks: Split) -> tf.Tensor:
        return self._held(blocks.map(self._subframes.to_frames))

    def pooled(self, blocks: tf.Tensor) -> tf.Tensor:
        by_pool = tf.reshape(self._subframes.to_frames(blocks), [-1, 1, *self._shape])
        return tf.reduce_sum(by_pool * self._shares, axis=3, keepdims=True)

    def overall(self, by_pool: tf.Tensor) -> tf.Tensor:
        return frame_mean(by_pool * self._weights)

    def _samples(self, belief: tf.Tensor) -> tf.Tensor:
        return to_samples(self._grid, self.frames(belief))

    def _units(self, samples: tf.Tensor) -> tf.Tensor:
        return self._held(to_units(self._grid, samples)) * self._is_data

    def _covariance(self, variance: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
        """C, on samples. In the first iteration all pools are alike, which saves both of its transforms."""
        is_even = tf.reduce_all(tf.equal(variance, variance[:, :, :1])) & (self._mask is None)
        return lambda x: tf.cond(
            is_even, lambda: variance[:, :, :1] * x, lambda: self._samples(variance * self._units(x))
        )

    def residual(self, mean: tf.Tensor) -> tf.Tensor:
        return self.samples - self._channel.apply(self._samples(mean))

    def solve(
        self,
        residual: tf.Tensor,
        variance: tf.Tensor,
        tolerance: float | tf.Tensor,
        max_steps: int,
    ) -> Solution:
        spectrum, variances = self.spectrum, tf.reshape(variance, [variance.shape[0], -1])
        inverse = 1 / (variances @ self._to_cells * self._power + self._no[..., 0, 0])
        # The share of the prior's variance that the estimate leaves, and a unit's extrinsic inverse variance
        by_pool = tf.concat([inverse, self._power * inverse], axis=0) @ self._to_pools
        kept, gains = tf.unstack(tf.reshape(by_pool, [2, *variance.shape]))
        kept *= self._no
        inv_var = gains / kept
        unknown = tf.reshape(variances @ self._to_spectrum, spectrum.power.shape)
        one_tap = spectrum.filter(1 / (unknown * (spectrum.power + spectrum.leakage) + self._no))
        target, covariance = tolerance**2 * self.overall(kept), self._covariance(variance)
        solution, error, _ = conjugate_gradients(
            lambda direction: self._channel.apply(covariance(self._channel.adjoint(direction))) + self._no * direction,
            one_tap,
            inner,
            residual,
            target,
            max_steps,
        )
        gain = inv_var / (1 + variance * inv_var)
        spread = gain / (1 + variance * inv_var) * (1 + ERROR_MARGIN * error / tf.maximum(self.overall(kept), TINY))
        return Solution(self._units(self._channel.adjoint(solution)), gain, spread, error <= target)

    def likelihood(self, weighted: tf.Tensor, inv_var: tf.Tensor) -> Likelihood:
        by_unit = tf.broadcast_to(inv_var, [inv_var.shape[0], 1, *self._shape])
        return Likelihood(*map(self._subframes.to_blocks, (*self.frames(2 * weighted), by_unit)))
