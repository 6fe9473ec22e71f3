"""The legal activation patterns of a subframe, small sets by table and large ones by trellis.

A *slot* is a place in the subframe's bit order: slot s goes to the s-th active block, and in dual mode
slot k + s to the s-th block that is not selected. A pattern's log-probability is the sum over its slots
of ``scores[frame, slot, block, subframe]``. Without a prior the slot does not matter, and a
``block_scores[frame, block, subframe]`` of active against inactive is enough.
"""

import functools
from math import comb

import numpy as np
import tensorflow as tf

from ..alphabet import IMPOSSIBLE, bit_llrs, bits_to_labels, log_add, log_sum, softmax
from ..modulations import label_bits
from . import combinations
from .scheme import IndexModulation

_LIMB = 48  # bits of a rank held in each int64; the rest is room for carries
MAX_TABLE_BITS = 8
_SWAPS = 6  # the index LLRs weigh exchanges among this many weakest active and strongest inactive blocks

Pair = tuple[tf.Tensor, tf.Tensor]


def slots_of_blocks(activity: tf.Tensor, num_active: int) -> tf.Tensor:
    """Each block's slot, along the last axis. Inactive blocks follow the active ones."""
    active_before = tf.cumsum(activity, axis=-1, exclusive=True)
    return tf.where(activity > 0, active_before, num_active + tf.range(activity.shape[-1]) - active_before)


class PatternTable:
    """Inference over the patterns by listing them all."""

    def __init__(self, scheme: IndexModulation) -> None:
        self._bits = label_bits(scheme.num_index_bits_per_subframe)
        self._activity = scheme.activity()
        blocks = combinations.slot_orders(self._activity)
        self._slots = np.argsort(blocks, axis=1).astype(np.int32)  # [pattern, block]
        self._members = blocks[:, : scheme.num_slots, None] == np.arange(scheme.num_blocks)

    def slots(self, index_bits: tf.Tensor) -> tf.Tensor:
        """``[..., p1]`` integer bits to ``[..., block]``, each block's slot."""
        return tf.gather(self._slots, bits_to_labels(index_bits))

    def activity(self, block_scores: tf.Tensor) -> tf.Tensor:
        """The probability that each block is active."""
        table = tf.constant(self._activity, block_scores.dtype)[:, :, None]  # [pattern, block, 1]
        totals = tf.reduce_sum(table * block_scores[:, None], axis=2)
        return tf.reduce_sum(table * softmax(totals, 1)[:, :, None], axis=1)

    def _totals(self, scores: tf.Tensor, prior: tf.Tensor | None) -> tf.Tensor:
        totals = tf.einsum("qsb,fsbj->fqj", tf.constant(self._members, scores.dtype), scores)
        if prior is not None and self._bits.size:
            totals += tf.einsum("qi,fij->fqj", tf.constant(self._bits, scores.dtype), prior)
        return totals - tf.stop_gradient(tf.reduce_max(totals, axis=1, keepdims=True))

    def slot_posterior(self, scores: tf.Tensor, prior: tf.Tensor | None, maxlog: bool) -> tf.Tensor:
        """Log-probabilities, up to a constant for each slot, that the slot went to each block."""
        totals = self._totals(scores, prior)[:, :, None, None]  # [frame, pattern, slot, block, subframe]
        return log_sum(tf.where(self._members[..., None], totals, tf.constant(IMPOSSIBLE, scores.dtype)), 1, maxlog)

    def index_llrs(self, scores: tf.Tensor, prior: tf.Tensor | None, maxlog: bool) -> tf.Tensor:
        """``[frame, p1, subframe]``."""
        return bit_llrs(self._totals(scores, prior), 1, maxlog)


class Ranks:
    """Lexicographic ranks of k blocks out of n, of any width."""

    def __init__(self, num_blocks: int, num_active: int) -> None:
        self._num_blocks, self._num_active = num_blocks, num_active
        width = combinations.num_index_bits(num_blocks, num_active)
        self._num_limbs = width // _LIMB + 1
        # [block, blocks still to switch on, limb]: the combinations that are skipped by leaving a block off
        self._counts = np.zeros((num_blocks, num_active + 1, self._num_limbs), np.int64)
        for block in range(num_blocks):
            later = num_blocks - block - 1
            first = max(1, num_active - block)
            count = comb(later, first - 1)
            for remaining in range(first, min(num_active, later + 1) + 1):
                self._counts[block, remaining] = [(count >> _LIMB * i) % 2**_LIMB for i in range(self._num_limbs)]
                count = count * (later - remaining + 1) // remaining
        self._limb_of_bit, self._shift_of_bit = np.divmod(np.arange(width, dtype=np.int64)[::-1], _LIMB)

    def _carry(self, limbs: tf.Tensor) -> tf.Tensor:
        """Bring all limbs but the highest, which keeps the sign, into their range."""
        parts = tf.unstack(limbs, self._num_limbs, axis=-1)
        for i in range(self._num_limbs - 1):
            parts[i + 1] += parts[i] // 2**_LIMB
            parts[i] %= 2**_LIMB
        return tf.stack(parts, axis=-1)

    def activity(self, bits: tf.Tensor) -> tf.Tensor:
        """``[..., p1]`` integer bits to ``[..., block]``, 1 where active."""
        weights = (self._limb_of_bit[:, None] == np.arange(self._num_limbs)) << self._shift_of_bit[:, None]
        rank = tf.reduce_sum(tf.cast(bits, tf.int64)[..., None] * weights, axis=-2)

        def step(state: tuple[tf.Tensor, ...], counts: tf.Tensor) -> tuple[tf.Tensor, ...]:
            rank, remaining, _ = state
            rest = self._carry(rank - tf.gather(counts, remaining))
            active = tf.cast(rest[..., -1] < 0, tf.int32)
            return tf.where(active[..., None] > 0, rank, rest), remaining - active, active

        zeros = tf.zeros_like(bits[..., 0])
        active = tf.scan(step, tf.constant(self._counts), (rank, zeros + self._num_active, zeros))[2]
        return tf.experimental.numpy.moveaxis(active, 0, -1)

    def bits(self, activity: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The inverse of `activity`, and whether the pattern is legal."""
        remaining = self._num_active - tf.cumsum(activity, axis=-1, exclusive=True)
        rows = tf.range(self._num_blocks) * (self._num_active + 1) + remaining * (1 - activity)
        rank = self._carry(tf.reduce_sum(tf.gather(self._counts.reshape(-1, self._num_limbs), rows), axis=-2))
        bits = tf.bitwise.right_shift(tf.gather(rank, self._limb_of_bit, axis=-1), self._shift_of_bit) & 1
        return tf.cast(bits, tf.int32), rank[..., -1] < 2 ** (self._limb_of_bit.size % _LIMB)


@functools.lru_cache(maxsize=16)
def patterns_of(scheme: IndexModulation) -> "PatternTable | PatternTrellis":
    """Whichever suits the size of the scheme's pattern set."""
    is_listed = scheme.patterns is not None or scheme.num_index_bits_per_subframe <= MAX_TABLE_BITS
    return PatternTable(scheme) if is_listed else PatternTrellis(scheme)


def _shift(states: tf.Tensor, by: int, axis: int = 0) -> tf.Tensor:
    """Move the states one count up (1) or down (-1)."""
    padding = [[0, 0]] * axis + [[1, 0] if by > 0 else [0, 1]] + [[0, 0]] * 2
    kept = states[..., :-1, :, :] if by > 0 else states[..., 1:, :, :]
    return tf.pad(kept, padding, constant_values=IMPOSSIBLE)


class PatternTrellis:
    """The methods of `PatternTable`, at a cost of n k a subframe.

    The trellis steps through the blocks. Its state is the number of active blocks so far, and whether the pattern is
    still *tied* to the last legal one or already *free*, that is, certain to come before it.

    All are exact but for the index bits, whose LLRs come from the best pattern and its nearest competitors,
    and whose priors enter only those LLRs.
    """

    def __init__(self, scheme: IndexModulation) -> None:
        self._n, self._k, self._num_slots = scheme.num_blocks, scheme.num_active, scheme.num_slots
        self._ranks = Ranks(self._n, self._k)
        self._last = combinations.last_pattern(self._n, self._k) > 0

    def slots(self, index_bits: tf.Tensor) -> tf.Tensor:
        return slots_of_blocks(self._ranks.activity(index_bits), self._k)

    def _branches(self, scores: tf.Tensor) -> Pair:
        """``[block, count, frame, subframe]``: the scores of switching a block on and of leaving it off."""
        by_block = tf.transpose(scores, [2, 1, 0, 3])
        on = tf.pad(by_block[:, : self._k], [[0, 0], [0, 1], [0, 0], [0, 0]], constant_values=IMPOSSIBLE)
        if scores.shape[1] == self._k:
            return on, tf.zeros_like(on)
        slot = self._k + np.arange(self._n)[:, None] - np.arange(self._k + 1)
        return on, tf.gather(by_block, np.clip(slot, self._k, self._n - 1), batch_dims=1)

    def _only(self, count: int, like: tf.Tensor) -> tf.Tensor:
        mask = np.where(np.arange(self._k + 1) == count, 0.0, IMPOSSIBLE)[:, None, None]
        return tf.zeros_like(like[0]) + tf.constant(mask, like.dtype)

    def _backward(self, on: tf.Tensor, off: tf.Tensor, maxlog: bool) -> Pair:
        """For the free and the tied states after each block, the score of all ways to finish."""

        def step(after: Pair, branch: tuple[tf.Tensor, ...]) -> Pair:
            (free, tied), (on, off, last) = after, branch
            breaking_free = on + _shift(free, -1)
            return (
                log_add(off + free, breaking_free, maxlog),
                tf.where(last, on + _shift(tied, -1), log_add(off + tied, breaking_free, maxlog)),
            )

        end = self._only(self._k, on)
        before = tf.scan(step, (on, off, tf.constant(self._last)), (end, end), reverse=True)
        return tf.concat([before[0][1:], end[None]], 0), tf.concat([before[1][1:], end[None]], 0)

    def _forward(self, on: tf.Tensor, off: tf.Tensor, maxlog: bool) -> Pair:
        """For the free and the tied states before each block, the score of all ways to get there."""

        def step(before: Pair, branch: tuple[tf.Tensor, ...]) -> Pair:
            (free, tied), (on, off, last) = before, branch
            entering = tf.where(last, free, log_add(free, tied, maxlog))
            return (
                log_add(free + off, _shift(entering + on, 1), maxlog),
                tf.where(last, _shift(tied + on, 1), tied + off),
            )

        start = self._only(-1, on), self._only(0, on)
        after = tf.scan(step, (on, off, tf.constant(self._last)), start)
        return tf.concat([start[0][None], after[0][:-1]], 0), tf.concat([start[1][None], after[1][:-1]], 0)

    def slot_posterior(self, scores: tf.Tensor, prior: tf.Tensor | None, maxlog: bool) -> tf.Tensor:
        on, off = self._branches(scores)
        free, tied = self._forward(on, off, maxlog)
        free_after, tied_after = self._backward(on, off, maxlog)
        last = self._last[:, None, None, None]
        tied_on = tied + _shift(tf.where(last, tied_after, free_after), -1, axis=1)
        slots = (on + log_add(free + _shift(free_after, -1, axis=1), tied_on, maxlog))[:, : self._k]
        if scores.shape[1] > self._k:
            impossible = tf.constant(IMPOSSIBLE, on.dtype)
            left_off = off + log_add(free + free_after, tf.where(last, impossible, tied + tied_after), maxlog)
            count = np.arange(self._n)[:, None] - np.arange(self._n - self._k)
            others = tf.gather(left_off, np.clip(count, 0, self._k), batch_dims=1)
            possible = ((count >= 0) & (count <= self._k))[:, :, None, None]
            slots = tf.concat([slots, tf.where(possible, others, impossible)], 1)
        slots = tf.transpose(slots, [2, 1, 0, 3])
        return slots - tf.stop_gradient(tf.reduce_max(slots, axis=2, keepdims=True))

    def activity(self, block_scores: tf.Tensor) -> tf.Tensor:
        slots = self.slot_posterior(tf.tile(block_scores[:, None], [1, self._k, 1, 1]), None, False)
        return tf.minimum(tf.reduce_sum(softmax(slots, 2), axis=1), 1.0)

    def _best(self, on: tf.Tensor, off: tf.Tensor) -> tf.Tensor:
        """``[frame, subframe, block]``: the legal pattern of the highest score."""
        free, tied = self._backward(on, off, maxlog=True)
        last = self._last[:, None, None, None]
        free_on = on + _shift(free, -1, axis=1) >= off + free
        tied_on = last | (on + _shift(free, -1, axis=1) >= off + tied)

        def step(state: tuple[tf.Tensor, ...], branch: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, ...]:
            (count, is_tied, _), (free_on, tied_on, last) = state, branch
            here = tf.range(self._k + 1)[:, None, None] == count
            active = tf.reduce_any(here & tf.where(is_tied, tied_on, free_on), axis=0)
            return count + tf.cast(active, tf.int32), is_tied & (active == last), active

        count = tf.zeros_like(on[0, 0], tf.int32)
        active = tf.scan(step, (free_on, tied_on, tf.constant(self._last)), (count, count == 0, count != 0))[2]
        return tf.transpose(tf.cast(active, tf.int32), [1, 2, 0])

    def _competitors(self, scores: tf.Tensor) -> tf.Tensor:
        """``[frame, subframe, competitor, block]``: the best pattern, then its likeliest single exchanges."""
        best = self._best(*self._branches(scores))
        strength = tf.reduce_mean(scores[:, : self._k], axis=1)
        if self._num_slots > self._k:
            strength -= tf.reduce_mean(scores[:, self._k :], axis=1)
        strength = tf.transpose(strength, [0, 2, 1])
        impossible = tf.constant(IMPOSSIBLE, scores.dtype)
        leaving = tf.math.top_k(tf.where(best > 0, -strength, impossible), min(_SWAPS, self._k)).indices
        joining = tf.math.top_k(tf.where(best > 0, impossible, strength), min(_SWAPS, self._n - self._k)).indices
        leaving, joining = (tf.one_hot(blocks, self._n, dtype=tf.int32) for blocks in (leaving, joining))
        swaps = tf.concat([joining - leaving[:, :, i, None] for i in range(leaving.shape[2])], axis=2)
        return best[:, :, None] + tf.pad(swaps, [[0, 0], [0, 0], [1, 0], [0, 0]])

    def index_llrs(self, scores: tf.Tensor, prior: tf.Tensor | None, maxlog: bool) -> tf.Tensor:
        competitors = self._competitors(tf.stop_gradient(scores))
        bits, legal = self._ranks.bits(competitors)  # [frame, subframe, competitor, bit]
        table = tf.pad(tf.transpose(scores, [0, 3, 2, 1]), [[0, 0]] * 3 + [[0, 1]])  # an empty block scores 0
        slots = tf.minimum(slots_of_blocks(competitors, self._k), self._num_slots)
        totals = tf.reduce_sum(tf.gather(table, tf.transpose(slots, [0, 1, 3, 2]), batch_dims=3), axis=2)
        totals -= totals[..., :1]
        # A bit value that no competitor shows is taken to be as unlikely as the most distant competitor.
        unseen = -tf.reduce_max(tf.abs(totals), axis=2, keepdims=True)
        own = 0.0
        if prior is not None:
            own = tf.transpose(prior, [0, 2, 1])
            agreement = tf.cast(bits - bits[:, :, :1], scores.dtype) * own[:, :, None]
            totals = totals[..., None] + tf.reduce_sum(agreement, axis=3, keepdims=True) - agreement
        else:
            totals = totals[..., None]
        sides = []
        for value in (0, 1):
            shown = legal[..., None] & (bits == value)
            side = log_sum(tf.where(shown, totals, tf.constant(IMPOSSIBLE, scores.dtype)), 2, maxlog)
            sides.append(tf.where(tf.reduce_any(shown, axis=2), side, unseen))
        return tf.transpose(sides[1] - sides[0] + own, [0, 2, 1])
