"""The channel as one circulant for each short segment of the frame.

The circulants' eigenvalues stand in for those of G^H G in traces, and give a one-tap preconditioner.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import tensorflow as tf

from ...channel.time_domain import frame_mean
from ...core.grid import DelayDopplerGrid
from ...core.split import Split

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
