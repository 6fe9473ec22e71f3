"""The channel as a banded operator G on the samples of a frame.

Samples are held as ``[frame, real or imaginary, period, sample]``. One array in place of two
halves the number of kernels, whose launch is most of the cost on a small frame. A period is what shares a
prefix, the frame or a symbol, and G is cyclic over it. Zero padding acts as a prefix of zeros.
"""

import math

import numpy as np
import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.split import Split, cyclic_extension
from ..waveform.modem import demodulated, modulated

_FOLDS = 16
RX, TX = 0, 1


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


class Pairs:
    """Moves values between the antennas of one end, stacked on the last axis but one, and the pairs of `shape`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def spread(self, x: tf.Tensor, end: int) -> tf.Tensor:
        """Each pair gets what its antenna at that `end` has."""
        *middle, rows, columns = x.shape[1:]
        by_antenna = tf.stack(tf.split(x, self._shape[end], axis=-2), axis=1)
        by_pair = tf.stack([by_antenna] * self._shape[1 - end], axis=2 - end)
        return tf.reshape(by_pair, [-1, *middle, rows // self._shape[end], columns])

    def summed(self, x: tf.Tensor, end: int) -> tf.Tensor:
        """Each antenna at that `end` gets the sum over its pairs."""
        by_antenna = tf.add_n(tf.unstack(tf.reshape(x, [-1, *self._shape, *x.shape[1:]]), axis=2 - end))
        return tf.concat(tf.unstack(by_antenna, axis=1), axis=-2)


class ArrayChannel(TimeChannel):
    """G between the antennas (rx, tx). Each tap of each antenna at one end is a term for all those at the other.

    An array's frames are *stacked* along the Doppler axis, ``[frame, antenna x N, M]``, and so its samples are stacked
    along their periods. Whatever belongs to a pair of antennas, as the taps do, leads with ``frame x rx x tx``.
    """

    def __init__(self, grid: DelayDopplerGrid, taps: Split, antennas: tuple[int, ...]) -> None:
        super().__init__(grid, taps)
        self._taps = self._taps.map(lambda x: tf.reshape(x, [-1, *antennas, *x.shape[1:]]))
        self._antennas = antennas

    def _filtered(self, extended: tf.Tensor, end: int) -> tf.Tensor:
        """From the antennas at that `end` to the others."""
        by_antenna, gains, windows = tf.split(extended, self._antennas[end], axis=2), [], []
        # The terms have the shape of the result. After a reshape, XLA would compute their sum again for each reader.
        shape = [extended.shape[0], 1, -1, self._period]
        for antenna, tap in np.ndindex(self._antennas[end], self._num_taps):
            pairs = (slice(None), antenna) if end == TX else (antenna, slice(None))
            times = slice(0, self._period) if end == TX else slice(tap, tap + self._period)
            gains.append(
                self._taps.part(slice(None), *pairs, tap, slice(None), times).map(lambda x: tf.reshape(x, shape))
            )
            window = self._window(by_antenna[antenna], self._num_taps - 1 - tap if end == TX else tap)
            windows.append(window if window.shape[2] == 1 else tf.tile(window, [1, 1, self._antennas[1 - end], 1]))
        return self._convolve(gains, windows, self._signs if end == TX else -self._signs)

    def apply(self, s: tf.Tensor) -> tf.Tensor:
        return self._filtered(cyclic_extension(s, self._num_taps - 1, 0), TX)

    def adjoint(self, r: tf.Tensor) -> tf.Tensor:
        return self._filtered(cyclic_extension(r, 0, self._num_taps - 1), RX)


def operator_of(grid: DelayDopplerGrid, taps: Split, antennas: tuple[int, ...]) -> TimeChannel:
    """`antennas` is (rx, tx). One pair has an operator of its own, which is faster."""
    return ArrayChannel(grid, taps, antennas) if antennas != (1, 1) else TimeChannel(grid, taps)
