"""Exact joint maximum-likelihood detection of small frames.

The frame's bits are cut in two at a symbol, so x = a + b. The index bits of the subframe that holds the
cut, the *head*, decide which units each half occupies. With ``H_a = Q R`` for the columns of half a,

    |y - H x|^2 = |Q^T t - R a|^2 + |t - Q Q^T t|^2,    t = y - H_b b.

The first term, for all pairs (a, b), is a matrix product. The second bounds all candidates that share b,
so a hard decision can take the b in order of their bounds and stop at the best metric found.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..channel.delay_doppler import stacked_matrix
from ..core.chunks import Tensors
from ..core.layer import register
from ..core.values import instance
from ..mapping.alphabet import bit_llrs
from ..mapping.codebook import UserSchemes
from ..mapping.index import combinations
from ..mapping.index.scheme import IndexModulation
from ..mapping.scheme import Scheme, Stack
from .chunked import ChunkedDetector, Received
from .kinds import check_ml

_SURE = 20.0  # the LLR of a hard decision
_TILE = 2**18  # metrics computed at once for a frame
_FAR = 1e30


class _Half(NamedTuple):
    units: np.ndarray  # [head, unit]: where the half lies in the flattened frame
    labels: np.ndarray  # [candidate, unit]: 0 for an empty unit, else 1 + the point's number
    bits: np.ndarray  # the places of its bits among the frame's


def _symbol_labels(scheme: IndexModulation, first: int, last: int) -> np.ndarray:
    """``[candidate, symbol]``: every choice for the symbols `first` to `last` of a subframe."""
    size, places = 2**scheme.num_bits_per_symbol, np.arange(first, last)
    digits = np.arange(size**places.size)[:, None] // size ** (last - 1 - places) % size
    return 1 + digits + size * (places >= scheme.num_active * scheme.block_size)


def _all_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.hstack([np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))])


def _split_codebook(stack: Stack) -> tuple[_Half, _Half, np.ndarray]:
    """Any codebook is cut between two subframes, so there is no head. The points are all its values in turn."""
    scheme = stack.scheme
    units, width, middle = stack.unit_indices()[:, 0], scheme.num_bits_per_subframe, stack.num_subframes // 2
    words = 1 + np.arange(2**width * units.shape[1]).reshape(2**width, -1)
    users = np.arange(len(units)) // scheme.num_subframes * isinstance(scheme, UserSchemes)

    def half(first: int, last: int) -> _Half:
        labels = reduce(_all_pairs, [words + user * words.size for user in users[first:last]], np.zeros((1, 0), int))
        return _Half(units[first:last].reshape(1, -1), labels, np.arange(first * width, last * width))

    return half(0, middle), half(middle, len(units)), np.zeros(0, int)


def _split(stack: Stack) -> tuple[_Half, _Half, np.ndarray]:
    """The two halves, and the places of the head's bits."""
    if not isinstance(scheme := stack.scheme, IndexModulation):
        return _split_codebook(stack)
    units, orders = stack.unit_indices(), combinations.slot_orders(scheme.activity())[:, : scheme.num_slots]
    p1, width = scheme.num_index_bits_per_subframe, scheme.num_bits_per_subframe
    num_symbols, middle = scheme.num_slots * scheme.block_size, stack.num_subframes // 2
    cut = num_symbols // 2 if stack.num_subframes % 2 else 0
    before, after = np.zeros((1, 0), int), np.zeros((1, 0), int)
    if middle:
        symbols = _symbol_labels(scheme, 0, num_symbols).reshape(-1, scheme.num_slots, scheme.block_size)
        whole = np.zeros((len(orders), len(symbols), *units.shape[1:]), int)
        for rank, order in enumerate(orders):
            whole[rank][:, order] = symbols
        for subframe in range(stack.num_subframes):
            if subframe < middle:
                before = _all_pairs(before, whole.reshape(2**width, -1))
            elif subframe > middle:
                after = _all_pairs(after, whole.reshape(2**width, -1))
    placed = units[middle][orders].reshape(len(orders), -1)
    early, late = (np.tile(part.ravel(), (len(orders), 1)) for part in (units[:middle], units[middle + 1 :]))
    head = middle * width + np.arange(p1)
    boundary = middle * width + p1 + cut * scheme.num_bits_per_symbol
    a = _Half(
        np.hstack([early, placed[:, :cut]]),
        _all_pairs(before, _symbol_labels(scheme, 0, cut)),
        np.setdiff1d(np.arange(boundary), head),
    )
    b = _Half(
        np.hstack([placed[:, cut:], late]),
        _all_pairs(_symbol_labels(scheme, cut, num_symbols), after),
        np.arange(boundary, stack.num_bits),
    )
    return a, b, head


def _real_system(half: _Half, columns: tf.Tensor, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The half's columns of H, ``[frame, head, 2 unit, 2 M N]``, and its candidates, ``[candidate, 2 unit]``."""
    own = tf.gather(columns, half.units, axis=1)
    re, im = tf.math.real(own), tf.math.imag(own)
    values = tf.gather(tf.pad(tf.reshape(points, [-1]), [[1, 0]]), half.labels)
    return (
        tf.concat([tf.concat([re, im], 3), tf.concat([-im, re], 3)], 2),
        tf.concat([tf.math.real(values), tf.math.imag(values)], 1),
    )


@register
class MLDetector(ChunkedDetector):
    """Finds the frame that minimises ``|y - H x|^2``, exactly.

    A frame may have up to 26 bits and 128 units, counted over all transmit antennas. A subframe may have up to 13 index
    bits, or a codebook that is small enough to list. The LLRs are max-log and need an exhaustive search. Hard decisions
    skip the candidates that a lower bound rules out, which is far faster.

    Its parameters, input and output are those of `Detector`.

    References
    ----------
    Qian et al. (2023), Section III.

    Examples
    --------
    Two paths, and four frames at Eb/N0 = 30 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(4, 4))
    >>> channel = so.FixedPaths(gain=[1, 0.5], delay=[0, 8e-6], doppler=[0, 900])
    >>> bits, bits_hat = so.Link(scheme, channel, so.MLDetector(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    decides_apart = True

    def __init__(self, scheme: Scheme, *, hard_out: bool = False, **kwargs: Any) -> None:
        check_ml(instance("scheme", scheme, Scheme))
        super().__init__(scheme, hard_out=hard_out, **kwargs)

    def _check_channel(self, antennas: tuple[int, ...], num_taps: int) -> None:
        check_ml(self.scheme, antennas[1])

    def _units_per_chunk(self) -> int:
        return 1 if self.scheme.num_bits > 14 else super()._units_per_chunk()

    def _search(
        self, targets: tf.Tensor, images: tf.Tensor, bounds: tf.Tensor, decides: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The least ``|target_b - image_a|^2 + bound_b`` for each (head, a) and for each (head, b)."""
        _, num_heads, num_b = bounds.shape
        width = min(num_b, max(1, _TILE // (num_heads * images.shape[2])))
        prune = decides and width < num_b
        if prune:
            order = tf.argsort(bounds, axis=2)
            targets, bounds = tf.gather(targets, order, batch_dims=2), tf.gather(bounds, order, batch_dims=2)
        offsets = bounds + tf.reduce_sum(tf.square(targets), axis=3)
        energies = tf.reduce_sum(tf.square(images), axis=3)
        images = -2 * tf.linalg.matrix_transpose(images)

        def tile(x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
            return tf.gather(tf.reshape(x, [*x.shape[:2], -1, width, *x.shape[3:]]), index, axis=2)

        def unfinished(index: tf.Tensor, by_a: tf.Tensor, _: Any) -> tf.Tensor:
            if not prune:
                return tf.constant(True)
            least = tile(bounds, tf.minimum(index, num_b // width - 1))[:, :, 0]
            return tf.reduce_any(tf.reduce_min(least, axis=1) < tf.reduce_min(by_a, axis=[1, 2]))

        def visit(index: tf.Tensor, by_a: tf.Tensor, by_b: tf.Tensor) -> tuple[tf.Tensor, ...]:
            metrics = tile(targets, index) @ images + tile(offsets, index)[..., None] + energies[:, :, None]
            by_b = tf.tensor_scatter_nd_update(by_b, [[index]], tf.reduce_min(metrics, axis=3)[None])
            return index + 1, tf.minimum(by_a, tf.reduce_min(metrics, axis=2)), by_b

        start = (
            0,
            tf.zeros_like(energies) + _FAR,
            tf.zeros([num_b // width, *bounds.shape[:2], width], bounds.dtype) + _FAR,
        )
        _, by_a, by_b = tf.while_loop(unfinished, visit, start, maximum_iterations=num_b // width)
        by_b = tf.reshape(tf.transpose(by_b, [1, 2, 0, 3]), bounds.shape)
        if prune:  # only the winner counts, so only it goes back to its place
            winner = tf.gather(order, tf.argmin(by_b, axis=2), batch_dims=2)
            by_b = tf.where(tf.range(num_b) == winner[..., None], tf.reduce_min(by_b, axis=2, keepdims=True), _FAR)
        return by_a, by_b

    def _detect(self, received: Received, frames: Tensors, shared: Tensors, found: Any, decides: bool) -> Tensors:
        a, b, head = _split(stack := Stack(self.scheme, received.num_tx))
        columns = tf.linalg.matrix_transpose(stacked_matrix(self.scheme.grid, received.taps, received.antennas))
        y = tf.concat([tf.reshape(part, [-1, 1, 1, columns.shape[2]]) for part in received.y], 3)
        columns_b, values_b = _real_system(b, columns, shared["points"])
        left = y - values_b @ columns_b  # t, [frame, head, b, 2 M N]
        if a.units.size:
            columns_a, values_a = _real_system(a, columns, shared["points"])
            images, bounds = values_a @ columns_a, tf.zeros(left.shape[:3], left.dtype)
            if decides and 2**stack.num_bits > _TILE:
                basis = tf.linalg.qr(tf.linalg.matrix_transpose(columns_a))[0]
                targets, images = left @ basis, images @ basis
                bounds = tf.reduce_sum(tf.square(left - tf.matmul(targets, basis, transpose_b=True)), axis=3)
                left = targets
            by_a, by_b = self._search(left, images, bounds, decides)
        else:
            by_b = tf.reduce_sum(tf.square(left), axis=3)
            by_a = tf.reduce_min(by_b, axis=2, keepdims=True)
        parts = (
            (head, tf.reduce_min(by_a, axis=2)),
            (a.bits, tf.reduce_min(by_a, axis=1)),
            (b.bits, tf.reduce_min(by_b, axis=1)),
        )
        llrs = tf.concat([bit_llrs(-metrics, 1, maxlog=True) for places, metrics in parts if places.size], axis=1)
        llrs = tf.gather(llrs, np.argsort(np.concatenate([places for places, _ in parts])), axis=1)
        return {"llrs": _SURE * tf.sign(llrs) if decides else llrs / received.no[:, 0]}

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None) -> tf.Tensor:
        outputs = self._run(y, h, no, {"decides": self.hard_out and self._wanted != "exact"})
        return self._output(outputs.unstacked(outputs["llrs"]))
