"""The operator G between two arrays.

An array's frames are *stacked* along the Doppler axis, ``[frame, antenna x N, M]``, and so its samples are stacked
along their periods. Whatever belongs to a pair of antennas, as the taps do, leads with ``frame x rx x tx``.
"""

import numpy as np
import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.split import Split, cyclic_extension
from .time_domain import TimeChannel

RX, TX = 0, 1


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
    """G between the antennas (rx, tx). Each tap of each antenna at one end is a term for all those at the other."""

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

    def apply_scaled(self, s: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
        """``apply(scale * s)``, for a `scale` that is constant over each period.

        Scaling after the extension keeps XLA from computing `s` again inside the convolution.
        """
        return self._filtered(scale * cyclic_extension(s, self._num_taps - 1, 0), TX)

    def adjoint(self, r: tf.Tensor) -> tf.Tensor:
        return self._filtered(cyclic_extension(r, 0, self._num_taps - 1), RX)


def operator_of(grid: DelayDopplerGrid, taps: Split, antennas: tuple[int, ...]) -> TimeChannel:
    """`antennas` is (rx, tx). One pair has an operator of its own, which is faster."""
    return ArrayChannel(grid, taps, antennas) if antennas != (1, 1) else TimeChannel(grid, taps)
