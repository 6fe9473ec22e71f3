"""The channel as a banded operator G on the samples of a frame.

Samples are held as ``[frame, real or imaginary, period, sample]``. One array in place of two
halves the number of kernels, whose launch is most of the cost on a small frame. A period is what shares a
prefix, the frame or a symbol, and G is cyclic over it. Zero padding acts as a prefix of zeros.
"""

import math

import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.split import Split, cyclic_extension
from ..waveform.modem import demodulated, modulated

_FOLDS = 16


def to_samples(grid: DelayDopplerGrid, x: Split) -> tf.Tensor:
    """Frames to time samples. Those of several antennas may be stacked."""
    samples, rows = modulated(grid, x.map(lambda component: tf.reshape(component, [-1, *grid.shape]))), x.re.shape[1:]
    both = tf.concat(samples.map(lambda component: tf.reshape(component, [-1, *rows])), axis=1)
    return tf.reshape(both, [-1, 2, math.prod(rows) // grid.period, grid.period])


def to_units(grid: DelayDopplerGrid, samples: tf.Tensor) -> Split:
    """The inverse of `to_samples`."""
    rows = samples.shape[2] * grid.period // grid.num_delay_bins
    components = Split(*tf.split(tf.reshape(samples, [-1, 2 * rows, grid.num_delay_bins]), 2, axis=1))
    units = demodulated(grid, components.map(lambda component: tf.reshape(component, [-1, *grid.shape])))
    return units.map(lambda component: tf.reshape(component, [-1, rows, grid.num_delay_bins]))


def frame_mean(x: tf.Tensor) -> tf.Tensor:
    """``[frame, 1, 1, 1]``: the mean over a frame."""
    size = math.prod(x.shape[1:])
    # XLA adds the terms of a sum one by one, but whole slices in vectors. A reshape can stop it from using vectors.
    x = x if x.shape[-1] % _FOLDS**2 == 0 else tf.reshape(x, [x.shape[0], -1])
    folded = tf.add_n(tf.split(x, math.gcd(size, _FOLDS) if size >= _FOLDS**2 else 1, axis=-1))
    return tf.reshape(tf.reduce_sum(tf.reshape(folded, [x.shape[0], -1]), axis=1) / size, [-1, 1, 1, 1])


def inner(first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    """The mean of Re(conj(first) second) over the samples of a frame."""
    return 2 * frame_mean(first * second)


class TimeChannel:
    """G and its adjoint, from taps ``[frame, tap, N, M]``."""

    def __init__(self, grid: DelayDopplerGrid, taps: Split) -> None:
        self._period, self._num_taps = grid.period, taps.re.shape[1]
        taps = taps.map(lambda x: tf.reshape(x, [-1, self._num_taps, grid.num_units // grid.period, grid.period]))
        # G reads the extended rows too: rows a power of two apart would fight over the same cache sets.
        self._taps = taps.map(lambda x: cyclic_extension(x, 0, self._num_taps - 1))
        self._signs = tf.constant([[[-1.0]], [[1.0]]], taps.re.dtype)

    def _window(self, x: tf.Tensor, start: int) -> tf.Tensor:
        return x[..., start : start + self._period]

    def _convolve(self, gains: list[Split], windows: list[tf.Tensor], signs: tf.Tensor) -> tf.Tensor:
        straight = tf.add_n([gain.re * window for gain, window in zip(gains, windows)])
        crossed = tf.add_n([gain.im * tf.reverse(window, [1]) for gain, window in zip(gains, windows)])
        return straight + signs * crossed

    def _gain(self, tap: int, start: int) -> Split:
        return self._taps.map(lambda x: self._window(x[:, tap : tap + 1], start))

    def _at_input(self) -> list[Split]:
        """Each tap, by the time at which its sample was sent."""
        return [self._gain(tap, tap) for tap in range(self._num_taps)]

    def apply(self, s: tf.Tensor) -> tf.Tensor:
        """G s."""
        last = self._num_taps - 1
        s = cyclic_extension(s, last, 0)
        gains = [self._gain(tap, 0) for tap in range(self._num_taps)]
        return self._convolve(gains, [self._window(s, last - tap) for tap in range(self._num_taps)], self._signs)

    def adjoint(self, r: tf.Tensor) -> tf.Tensor:
        """G^H r."""
        r = cyclic_extension(r, 0, self._num_taps - 1)
        return self._convolve(self._at_input(), [self._window(r, tap) for tap in range(self._num_taps)], -self._signs)

    def column_energy(self) -> tf.Tensor:
        """The energy that each transmitted sample delivers, if no two taps lead to the same sample."""
        return tf.add_n([gain.power() for gain in self._at_input()])
