"""Exact solutions of ``(G^H G + shift I) u = b``, at a cost of M N P^2 whatever the conditioning.

Each period is cut into a ring of blocks that are at least as long as the channel's memory, so that a block
meets only its two neighbours. The Cholesky factor is then found by cyclic reduction.

Blocks are real matrices, ``[block, frame, row, column]``, in which each sample's real component is followed by its
imaginary component.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...core.dense import inverse_factor
from ...core.grid import DelayDopplerGrid
from ...core.split import Split
from .reduction import elimination_order

_SHORTEST_BLOCK = 8  # a shorter one takes as long, since launching its products costs more than they do


class Factor(NamedTuple):
    """The factorisation for one shift, ``[step, place, frame, row, column]``."""

    whitener: tf.Tensor  # the inverse Cholesky factor of the block that goes
    coupling: tf.Tensor  # that times the block's entries towards its two neighbours


def _real_form(x: Split) -> tf.Tensor:
    """``[..., m, n]`` to ``[..., 2 m, 2 n]``."""
    *leading, rows, columns = x.re.shape
    entries = tf.stack([tf.stack([x.re, -x.im], -1), tf.stack([x.im, x.re], -1)], -3)
    return tf.reshape(entries, [*leading, 2 * rows, 2 * columns])


def _quarters(x: tf.Tensor) -> list[tf.Tensor]:
    """Top left, top right, bottom left and bottom right."""
    return [quarter for half in tf.split(x, 2, axis=2) for quarter in tf.split(half, 2, axis=3)]


def _folded(taps: tf.Tensor, period: int) -> tf.Tensor:
    """``[frame, tap, sample]``, with taps that are a whole period apart summed."""
    num_frames, num_taps = taps.shape[:2]
    taps = tf.reshape(taps, [num_frames, num_taps, -1])
    if num_taps <= period:
        return taps
    taps = tf.pad(taps, [[0, 0], [0, -num_taps % period], [0, 0]])
    return tf.reduce_sum(tf.reshape(taps, [num_frames, -1, period, taps.shape[2]]), axis=1)


class BandedChannel:
    """G in blocks, from taps ``[frame x rx x tx, tap, N, M]``, without the columns of samples that carry no data.

    Its methods take and return columns, ``[frame, tx x sample, 2 K]``. A block holds its samples of all antennas.
    """

    def __init__(
        self, grid: DelayDopplerGrid, taps: Split, is_data: np.ndarray, antennas: tuple[int, ...] = (1, 1)
    ) -> None:
        period, units, (num_rx, num_tx) = grid.period, grid.num_units, antennas
        count = max(1, period // max(taps.re.shape[1] - 1, -(-_SHORTEST_BLOCK // num_tx)))
        edges = np.arange(count + 1) * period // count
        # [block, place]. Blocks that are one short end in a place that holds no sample.
        own = edges[:-1, None] + np.arange(np.diff(edges).max())
        is_own = own < edges[1:, None]
        starts = np.arange(0, units, period)[:, None, None]
        stacked = [np.where(is_own, antenna * units + starts + own, num_tx * units) for antenna in range(num_tx)]
        self._samples = np.concatenate(stacked, axis=2).astype(np.int32).reshape(-1, num_tx * own.shape[1])
        self._next = np.roll(np.arange(len(self._samples)).reshape(-1, count), -1, axis=1).ravel()
        self._order, self._units = elimination_order(len(starts), count), num_tx * units
        self._is_in_order = np.array_equal(self._samples.ravel(), np.arange(self._units))

        # What the next block receives from this one and from itself. Time runs on past the period's end.
        received, is_received = np.vstack([own[1:], own[:1] + period])[..., None], np.roll(is_own, -1, axis=0)
        sent = np.hstack([own, received[..., 0]])[:, None]
        taps, tap = taps.map(lambda x: _folded(x, period)), received - sent
        used = is_received[..., None] & np.hstack([is_own, is_received])[:, None] & is_data[sent % period]
        used &= (tap >= 0) & (tap < taps.re.shape[1])
        # [block, rx, row, this block or the next, tx, place]
        size, shape = taps.re.shape[1] * units, (-1, 1, own.shape[1], 2, 1, own.shape[1])
        entries = (tap * units + received % period + starts[..., None]).reshape(shape)
        entries = entries + size * np.arange(num_rx * num_tx).reshape(num_rx, 1, 1, num_tx, 1)
        entries = np.where(np.tile(used, [len(starts), 1, 1]).reshape(shape), entries, num_rx * num_tx * size)
        entries = entries.reshape(len(entries), num_rx * own.shape[1], -1).astype(np.int32)
        flat = taps.map(lambda x: tf.pad(tf.reshape(x, [-1, num_rx * num_tx * size]), [[0, 0], [0, 1]]))
        self._rows = _real_form(flat.map(lambda x: tf.transpose(tf.gather(x, entries, axis=1), [1, 0, 2, 3])))
        self._pairs = tf.matmul(self._rows, self._rows, transpose_a=True)

    def _to_blocks(self, columns: tf.Tensor) -> tf.Tensor:
        if not self._is_in_order:
            columns = tf.gather(tf.pad(columns, [[0, 0], [0, 1], [0, 0]]), self._samples.ravel(), axis=1)
        blocks = tf.reshape(columns, [columns.shape[0], len(self._samples), -1, columns.shape[2] // 2])
        return tf.transpose(blocks, [1, 0, 2, 3])

    def _to_columns(self, blocks: tf.Tensor) -> tf.Tensor:
        columns = tf.reshape(tf.transpose(blocks, [1, 0, 2, 3]), [blocks.shape[1], self._samples.size, -1])
        if not self._is_in_order:
            columns = tf.gather(columns, np.argsort(self._samples, axis=None)[: self._units], axis=1)
        return columns

    def _sweep(self, step: Callable[..., tuple[tf.Tensor, ...]], *start: tf.Tensor) -> Any:
        count = len(self._order.block)
        return tf.while_loop(
            lambda index, *_: index < count,
            lambda index, *state: (index + 1, *step(index, *state)),
            (0, *start),
            maximum_iterations=count,
        )[1:]

    def _empty(self, like: tf.Tensor, rows: int, columns: int) -> tf.Tensor:
        return tf.zeros([*self._order.block.shape, like.shape[1], rows, columns], like.dtype)

    def _leave(self, pairs: tf.Tensor, index: tf.Tensor, joined: tf.Tensor) -> tf.Tensor:
        """Store what step number `index` leaves."""
        width = self._order.block.shape[1]
        return tf.tensor_scatter_nd_update(pairs, len(self._samples) + index * width + tf.range(width)[:, None], joined)

    def apply(self, columns: tf.Tensor) -> tf.Tensor:
        """G times the columns, with each period shifted by a block."""
        blocks = self._to_blocks(columns)
        images = self._rows @ tf.concat([blocks, tf.gather(blocks, self._next)], axis=2)
        return tf.reshape(tf.transpose(images, [1, 0, 2, 3]), [columns.shape[0], -1, columns.shape[2]])

    def factor(self, shift: tf.Tensor) -> Factor:
        """For a shift of each frame and transmit antenna, ``[frame, tx]``."""
        order, size = self._order, self._samples.shape[1]
        shifts = tf.tile(tf.repeat(shift, size // shift.shape[1], axis=1), [order.block.shape[1], 1])
        least = tf.reduce_min(shifts, axis=1, keepdims=True)
        is_last = tf.constant((order.before == order.after)[..., None, None, None], shift.dtype)

        def eliminate(index: tf.Tensor, pairs: tf.Tensor, whiteners: tf.Tensor, couplings: tf.Tensor) -> Any:
            left, _, to_left, from_left = _quarters(tf.gather(pairs, tf.gather(order.before, index)))
            from_right, to_right, _, right = _quarters(tf.gather(pairs, tf.gather(order.after, index)))
            own = tf.reshape(from_left + from_right + is_last[index] * (to_left + to_right), [-1, size, 2, size, 2])
            own = Split(own[:, :, 0, :, 0] + shifts[..., None] * np.eye(size), own[:, :, 1, :, 0])
            whitener = tf.reshape(_real_form(inverse_factor(own, least)), left.shape)
            coupling = whitener @ ((1 - is_last[index]) * tf.concat([to_left, to_right], axis=3))
            apart = tf.concat([tf.concat([left, 0 * left], axis=3), tf.concat([0 * right, right], axis=3)], axis=2)
            return (
                self._leave(pairs, index, apart - tf.matmul(coupling, coupling, transpose_a=True)),
                _put(whiteners, index, whitener),
                _put(couplings, index, coupling),
            )

        pairs = tf.pad(self._pairs, [[0, order.block.size], [0, 0], [0, 0], [0, 0]])
        empty = (self._empty(pairs, 2 * size, width * size) for width in (2, 4))
        return Factor(*self._sweep(eliminate, pairs, *empty)[1:])

    def solve(self, factor: Factor, columns: tf.Tensor) -> tf.Tensor:
        """``(G^H G + shift I)^-1`` times the columns."""
        order, blocks = self._order, self._to_blocks(columns)
        size, last = blocks.shape[2], len(order.block) - 1

        def forward(index: tf.Tensor, pairs: tf.Tensor, whitened: tf.Tensor) -> Any:
            before, after = (tf.gather(pairs, tf.gather(numbers, index)) for numbers in (order.before, order.after))
            own = factor.whitener[index] @ (before[:, :, size:] + after[:, :, :size])
            joined = tf.concat([before[:, :, :size], after[:, :, size:]], axis=2)
            joined -= tf.matmul(factor.coupling[index], own, transpose_a=True)
            return self._leave(pairs, index, joined), _put(whitened, index, own)

        def backward(steps_done: tf.Tensor, solved: tf.Tensor) -> Any:
            index, by_slot = last - steps_done, tf.reshape(solved, [-1, *blocks.shape[1:]])
            neighbours = tf.concat([tf.gather(by_slot, tf.gather(x, index)) for x in (order.left, order.right)], axis=2)
            own = solved[index] - factor.coupling[index] @ neighbours
            return (_put(solved, index, tf.matmul(factor.whitener[index], own, transpose_a=True)),)

        pairs = tf.pad(blocks, [[0, order.block.size], [0, 0], [0, size], [0, 0]])
        _, whitened = self._sweep(forward, pairs, self._empty(blocks, *blocks.shape[2:]))
        (solved,) = self._sweep(backward, whitened)
        return self._to_columns(tf.gather(tf.reshape(solved, [-1, *blocks.shape[1:]]), order.slots))


def _put(by_step: tf.Tensor, index: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
    return tf.tensor_scatter_nd_update(by_step, [[index]], value[None])
