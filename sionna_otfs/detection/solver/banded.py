"""The Cholesky factorisation of rings of blocks, in which each block meets only its two neighbours.

A ring's matrix is a sum over *pairs* of neighbouring blocks. Eliminating a block joins its two pairs into one. Each
ring is cut into *segments*, which work side by side. First each joins its own pairs, one after another. Cyclic
reduction then joins the segments, and halves their number in each step, until a last block is paired with itself.

All steps have one shape, so that XLA compiles one loop. For that, every segment takes part in every step of the
reduction, even if nothing reads its result.

Blocks are real matrices, ``[frame x ring x segment, row, column]``, in which each sample's real component is followed
by its imaginary component. Vectors are their rows, because XLA takes three times as long for a product whose first
factor is transposed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...core.dense import inverse_factor
from ...core.grid import DelayDopplerGrid
from ...core.split import Split

_SHORTEST_BLOCK = 8  # a shorter one takes as long, since launching its products costs more than they do
# Segments of a frame, and blocks of a segment. Fewer segments launch more kernels, and more add steps of the reduction.
_MOST_SEGMENTS, _SHORTEST_SEGMENT = 16, 16


class Factor(NamedTuple):
    """The factorisation for one shift. Both lead with the step."""

    whitener: tf.Tensor  # the inverse Cholesky factor of the block that is eliminated
    coupling: tf.Tensor  # the entries of its two neighbours towards it, times the transpose of that


def interleaved(x: Split) -> tf.Tensor:
    """The real form of complex matrices, from ``[..., m, n]`` to ``[..., 2 m, 2 n]``."""
    *leading, rows, columns = x.re.shape
    entries = tf.stack([tf.stack([x.re, -x.im], -1), tf.stack([x.im, x.re], -1)], -3)
    return tf.reshape(entries, [*leading, 2 * rows, 2 * columns])


def _whitener(own: tf.Tensor, shifts: tf.Tensor) -> tf.Tensor:
    """Of blocks with ``shifts[sample, block]`` added to their diagonal."""
    size = shifts.shape[0]
    own = tf.transpose(tf.reshape(own, [-1, size, 2, size, 2])[..., 0], [2, 1, 3, 0])
    inverse = inverse_factor(Split(own[:1] + shifts * np.eye(size)[..., None], own[1:]), tf.reduce_min(shifts, axis=0))
    return interleaved(inverse.map(lambda x: tf.transpose(x[0], [2, 0, 1])))


def _put(by_step: tf.Tensor, index: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
    return tf.tensor_scatter_nd_update(by_step, [[index]], value[None])


class Rings:
    """Rings of `num_segments` segments, a power of two, each of `length` blocks with `size` real rows."""

    def __init__(self, num_segments: int, length: int, size: int) -> None:
        self._num_segments, self._length, self._size = num_segments, length, size
        # For each step, how many segments ahead the next pair starts
        distances = [0] * (length - 1) + [1 << level for level in range(num_segments.bit_length())]
        self._distances, self._num_steps = np.array(distances, np.int32), len(distances)
        self._is_left = np.arange(2 * size) < size  # the part of a pair that belongs to its first block

    def _loop(self, step: Callable[..., tuple[tf.Tensor, ...]], *start: tf.Tensor) -> Any:
        return tf.while_loop(
            lambda index, *_: index < self._num_steps,
            lambda index, *state: (index + 1, *step(index, *state)),
            (0, *start),
            maximum_iterations=self._num_steps,
        )[1:]

    def _from_ahead(self, x: tf.Tensor, distance: tf.Tensor) -> tf.Tensor:
        """Each segment gets what the one has that lies this far ahead in its ring."""
        ring, segment = np.divmod(np.arange(x.shape[0], dtype=np.int32), self._num_segments)
        return tf.gather(x, ring * self._num_segments + (segment + distance) % self._num_segments)

    def _next_pair(self, index: tf.Tensor, joined: tf.Tensor, own: Callable[[], tf.Tensor]) -> tf.Tensor:
        """The pair that starts where the `joined` one ends: the segment's `own` next one, or else another's."""
        distance = tf.gather(self._distances, index)
        return tf.cond(distance > 0, lambda: self._from_ahead(joined, distance), own)

    def factor(self, pairs: tf.Tensor, shifts: tf.Tensor) -> Factor:
        """Of the sum of `pairs`, which lead with their place in the segment, and a diagonal ``[sample, segment]``."""
        size, is_left, dtype = self._size, self._is_left[:, None], pairs.dtype

        def eliminate(index: tf.Tensor, before: tf.Tensor, whiteners: tf.Tensor, couplings: tf.Tensor) -> Any:
            after = self._next_pair(index, before, lambda: tf.gather(pairs, index + 1))
            is_last = tf.cast(index == self._num_steps - 1, dtype)
            towards = tf.where(is_left, before[..., size:], after[..., :size])
            own = before[:, size:, size:] + after[:, :size, :size]
            whitener = _whitener(own + is_last * (before[:, :size, size:] + after[:, size:, :size]), shifts)
            coupling = tf.matmul((1 - is_last) * towards, whitener, transpose_b=True)
            apart = tf.where(is_left, before, after) * tf.constant(is_left == is_left.T, dtype)
            joined = apart - tf.matmul(coupling, coupling, transpose_b=True)
            return joined, _put(whiteners, index, whitener), _put(couplings, index, coupling)

        empty = (tf.zeros([self._num_steps, pairs.shape[1], rows, size], dtype) for rows in (size, 2 * size))
        return Factor(*self._loop(eliminate, pairs[0], *empty)[1:])

    def solve(self, factor: Factor, blocks: tf.Tensor) -> tf.Tensor:
        """The inverse of the factored matrix times `blocks`, which lead with their place in the segment."""
        size, is_left, last = self._size, self._is_left, self._num_steps - 1
        segments = np.arange(blocks.shape[1], dtype=np.int32)[:, None, None] % self._num_segments

        def pair_at(place: tf.Tensor | int) -> tf.Tensor:
            return tf.pad(tf.gather(blocks, place), [[0, 0], [0, 0], [0, size]])

        def forward(index: tf.Tensor, before: tf.Tensor, whitened: tf.Tensor) -> Any:
            whitener, coupling = (tf.gather(x, index) for x in factor)
            after = self._next_pair(index, before, lambda: pair_at(index + 1))
            own = tf.matmul(before[..., size:] + after[..., :size], whitener, transpose_b=True)
            joined = tf.where(is_left, before, after) - tf.matmul(own, coupling, transpose_b=True)
            return joined, _put(whitened, index, own)

        def backward(steps_done: tf.Tensor, ends: tf.Tensor, solved: tf.Tensor) -> Any:
            """From the solution at both `ends` of a joined pair to that at the ends of the two that it came from."""
            index = last - steps_done
            whitener, coupling, distance = (tf.gather(x, index) for x in (*factor, self._distances))
            own = (tf.gather(solved, index) - ends @ coupling) @ whitener
            twice = tf.concat([own, own], axis=2)
            before = tf.where(is_left & tf.not_equal(index, last), ends, twice)

            def with_after() -> tf.Tensor:
                after = self._from_ahead(tf.where(is_left, twice, ends), -distance)
                return tf.where(tf.equal(segments % (2 * distance), distance), after, before)

            return tf.cond(distance > 0, with_after, lambda: before), _put(solved, index, own)

        _, whitened = self._loop(forward, pair_at(0), tf.zeros([self._num_steps, *blocks.shape[1:]], blocks.dtype))
        ends, solved = self._loop(backward, tf.zeros_like(pair_at(0)), whitened)
        return tf.concat([ends[None, ..., :size], solved[: self._length - 1]], axis=0)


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

    It solves ``(G^H G + shift I) u = b`` exactly, at a cost of M N P^2 whatever the conditioning. Each period is cut
    into one of the `Rings`, with blocks that are at least as long as the channel's memory.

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
