"""Exact solutions of ``(G^H G + shift I) u = b``, at a cost of M N P^2 whatever the conditioning.

Each period is cut into a ring of blocks that are at least as long as the channel's memory, so that a block
meets only its two neighbours. `reduction` factors such rings.
"""

import numpy as np
import tensorflow as tf

from ...core.grid import DelayDopplerGrid
from ...core.split import Split
from .reduction import Factor, Rings, interleaved

_SHORTEST_BLOCK = 8  # a shorter one takes as long, since launching its products costs more than they do
# Segments of a frame, and blocks of a segment. Fewer segments launch more kernels, and more add steps of the reduction.
_MOST_SEGMENTS, _SHORTEST_SEGMENT = 16, 16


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
        wanted = max(1, min(count // _SHORTEST_SEGMENT, _MOST_SEGMENTS * period // units))
        num_segments = 2 ** (wanted.bit_length() - 1)
        self._length, count = count // num_segments, count - count % num_segments
        edges = np.arange(count + 1) * period // count
        # [block, place]. Blocks that are one short end in a place that holds no sample.
        own = edges[:-1, None] + np.arange(np.diff(edges).max())
        is_own = own < edges[1:, None]
        starts = np.arange(0, units, period)[:, None, None]
        stacked = [np.where(is_own, antenna * units + starts + own, num_tx * units) for antenna in range(num_tx)]
        samples = np.concatenate(stacked, axis=2).astype(np.int32)
        self._samples = samples.reshape(-1, samples.shape[2])
        self._samples_of_pairs = np.dstack([samples, np.roll(samples, -1, axis=1)]).reshape(len(self._samples), -1)
        self._rings, self._units = Rings(num_segments, self._length, 2 * samples.shape[2]), num_tx * units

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
        entries = entries.reshape(-1, self._length, num_rx * own.shape[1], 2 * samples.shape[2]).astype(np.int32)

        def gathered(x: tf.Tensor) -> tf.Tensor:
            flat = tf.pad(tf.reshape(x, [-1, num_rx * num_tx * size]), [[0, 0], [0, 1]])
            blocks = tf.transpose(tf.gather(flat, entries.transpose(1, 0, 3, 2), axis=1), [1, 0, 2, 3, 4])
            return tf.reshape(blocks, [self._length, -1, *blocks.shape[3:]])

        self._adjoint = interleaved(Split(taps.re, -taps.im).map(gathered))
        self._pairs = tf.matmul(self._adjoint, self._adjoint, transpose_b=True)

    def _to_blocks(self, columns: tf.Tensor, samples: np.ndarray) -> tf.Tensor:
        """``[place in the segment, frame x ring x segment, K, component]``."""
        if not np.array_equal(samples.ravel(), np.arange(self._units)):
            columns = tf.gather(tf.pad(columns, [[0, 0], [0, 1], [0, 0]]), samples.ravel(), axis=1)
        blocks = tf.reshape(columns, [-1, self._length, 2 * samples.shape[1], columns.shape[2] // 2])
        return tf.transpose(blocks, [1, 0, 3, 2])

    @staticmethod
    def _to_columns(blocks: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        """With their rows in the order of the blocks."""
        return tf.reshape(tf.transpose(blocks, [1, 0, 3, 2]), [like.shape[0], -1, like.shape[2]])

    def apply(self, columns: tf.Tensor) -> tf.Tensor:
        """G times the columns, with each period shifted by a block."""
        return self._to_columns(self._to_blocks(columns, self._samples_of_pairs) @ self._adjoint, columns)

    def factor(self, shift: tf.Tensor) -> Factor:
        """For a shift of each frame and transmit antenna, ``[frame, tx]``."""
        by_row = tf.repeat(tf.transpose(shift), self._samples.shape[1] // shift.shape[1], axis=0)
        return self._rings.factor(self._pairs, tf.repeat(by_row, len(self._samples) // self._length, axis=1))

    def solve(self, factor: Factor, columns: tf.Tensor) -> tf.Tensor:
        """``(G^H G + shift I)^-1`` times the columns."""
        solved = self._to_columns(self._rings.solve(factor, self._to_blocks(columns, self._samples)), columns)
        order = np.argsort(self._samples, axis=None)[: self._units]
        return solved if np.array_equal(order, np.arange(solved.shape[1])) else tf.gather(solved, order, axis=1)
