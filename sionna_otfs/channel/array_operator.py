"""The operator G between two arrays.

An array's frames are *stacked* along the Doppler axis, ``[frame, antenna x N, M]``, and so its planes are stacked along
their periods. Whatever belongs to a pair of antennas, as the taps do, leads with ``frame x rx x tx``.
"""

import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.split import Split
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


class ArrayChannel:
    """`TimeChannel` between the antennas (rx, tx)."""

    def __init__(self, grid: DelayDopplerGrid, taps: Split, antennas: tuple[int, ...]) -> None:
        self._each, self._pairs = TimeChannel(grid, taps), Pairs(antennas)

    def apply(self, s: tf.Tensor) -> tf.Tensor:
        """G s."""
        return self._pairs.summed(self._each.apply(self._pairs.spread(s, TX)), RX)

    def adjoint(self, r: tf.Tensor) -> tf.Tensor:
        """G^H r."""
        return self._pairs.summed(self._each.adjoint(self._pairs.spread(r, RX)), TX)


def operator_of(grid: DelayDopplerGrid, taps: Split, antennas: tuple[int, ...]) -> TimeChannel | ArrayChannel:
    """`antennas` is (rx, tx), or empty."""
    return ArrayChannel(grid, taps, antennas) if antennas else TimeChannel(grid, taps)
