"""The channel as one circulant for each short segment of the frame.

The circulants' eigenvalues stand in for those of G^H G in traces, and give a one-tap preconditioner.
"""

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


class Spectrum:
    """Powers of the frequency response, ``[frame, segment, sign of the frequency, its size]``.

    Filtering goes through a real basis of cosines and sines, at half the cost of a complex DFT. The
    frequencies 0 and, if it exists, half the sample rate share the first column.

    Attributes
    ----------
    power : In the middle of each segment.
    energy : The taps' mean power, which is the mean of the eigenvalues.
    leakage : The power that the taps' movement within a segment spreads between frequencies.
    """

    def __init__(self, grid: DelayDopplerGrid, taps: Split, energy: tf.Tensor) -> None:
        num_taps, dtype = taps.re.shape[1], taps.re.dtype
        self.length = length = segment_length(grid, num_taps)
        sizes = np.arange((length + 1) // 2)
        frequencies = np.stack([sizes, np.where(sizes > 0, -sizes, length / 2)]) / length
        self._bins = np.floor(frequencies * length + 0.5).astype(int) % length
        present = np.ones(frequencies.shape)
        present[1, 0] = 1 - length % 2
        self._present = present
        self._weights = None if present.all() else tf.constant(present / present.mean(), dtype)
        angles = 2 * np.pi * np.arange(length)[:, None, None] * frequencies
        waves = np.where((frequencies < 0), -np.sin(angles), np.cos(angles)) * np.where(sizes > 0, np.sqrt(2), 1)
        self._basis = (waves * present).reshape(length, -1) / np.sqrt(length)
        self._paired = tf.constant(sizes > 0, dtype)

        segments = taps.map(lambda x: tf.reshape(x, [-1, num_taps, grid.num_units // length, length]))
        middles, starts = segments.part(..., length // 2), segments.part(..., 0)
        self.leakage = frame_mean(middles.minus(starts).power()) * (num_taps / 3)
        self.power = tf.reshape(
            response(middles, frequencies).power(), [-1, grid.num_units // length, *frequencies.shape]
        )
        if num_taps > grid.period:  # taps that meet on one sample add as amplitudes
            energy = self.mean(self.power)
        self.energy = energy
        self.power += 1e-6 * energy
        self.power *= energy / tf.maximum(self.mean(self.power), 1e-15)

    def arranged(self, by_bin: np.ndarray) -> np.ndarray:
        """From ``[..., bin]`` in the order of a DFT to the last two axes of `power`."""
        return by_bin[..., self._bins] * self._present

    def mean(self, values: tf.Tensor) -> tf.Tensor:
        """The mean over segments and frequencies."""
        return frame_mean(values if self._weights is None else values * self._weights)

    def filter_gains(self, response: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """A real frequency response, as gains from each cosine or sine to itself and to its partner."""
        odd = (response[:, :, :1] - response[:, :, 1:]) * (self._paired / 2)
        signs = tf.constant([[1.0, -1.0], [-1.0, 1.0]], response.dtype)[:, None, :, None]  # [component, 1, wave, 1]
        return (response - odd * signs[0])[:, None], odd[:, None] * signs

    def filter(self, samples: tf.Tensor, gains: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        """Filter time samples, each segment cyclically."""
        basis = tf.constant(self._basis, samples.dtype)
        waves = tf.reshape(tf.reshape(samples, [-1, self.length]) @ basis, gains[1].shape)
        waves = gains[0] * waves + gains[1] * tf.reverse(waves, [1, 3])
        return tf.reshape(
            tf.reshape(waves, [-1, basis.shape[1]]) @ tf.constant(self._basis.T, basis.dtype), samples.shape
        )
