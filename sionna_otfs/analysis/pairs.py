"""Pairs of frames whose difference is a tone along one row or column, or over a whole tiny frame.

Such a difference lies on one subcarrier or in one symbol, so it fades far more easily than any other. At a high SNR
a few dozen of them carry most of the union bound, and independent changes of symbols would hardly ever draw one.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, xlog1py, xlogy

from ..mapping import distances
from ..mapping.index import combinations
from ..mapping.index.scheme import IndexModulation
from ..mapping.modulations import label_bits
from ..mapping.scheme import Scheme, Stack

_LONGEST = 16  # units of a tone. Each one at least halves the chance that a frame admits it
_LARGEST_FRAME = 256  # units. The table of tones grows with their power 1.5
_ROTATIONS = 1j ** np.arange(4)  # from unit to unit. A square constellation has no other tones
_CLOSE = 1e-6
_ROWS_AT_ONCE = 128  # pairs, whose distances from all tones then stay in the cache
_TONE_SHARE = 0.4  # of the pairs. The others lose at most that share of their draws
_ON_LINE = 0.9  # the chance that a subframe on a chosen line changes. Then whole lines are common, and parts occur
_POWERS = (0, 2, 6)  # a pair's error probability falls with its squared distance to the power of the diversity order


def _shapes(n: int, m: int) -> np.ndarray:
    """``[tone, N M]``, of size 1 or 0."""
    if n * m > _LARGEST_FRAME:
        return np.zeros((0, n * m))
    rows, columns = np.divmod(np.arange(n * m), m)
    shapes = [(rows == k) * rotation**columns for k in range(n * (1 < m <= _LONGEST)) for rotation in _ROTATIONS]
    shapes += [(columns == k) * rotation**rows for k in range(m * (1 < n <= _LONGEST)) for rotation in _ROTATIONS]
    if min(n, m) > 1 and n * m <= _LONGEST:
        shapes += [down**rows * across**columns for down, across in itertools.product(_ROTATIONS, repeat=2)]
    return np.reshape(shapes, (-1, n * m))


class Tones:
    """A distribution of pairs: any tone, and on each of its active units two neighbouring points that give it."""

    def __init__(self, points: np.ndarray, shape: tuple[int, int]) -> None:
        gaps = (points[:, None] - points).ravel()
        nearest = np.flatnonzero((abs(gaps) > _CLOSE) & (abs(gaps) < abs(gaps[abs(gaps) > _CLOSE]).min() + _CLOSE))
        steps, which = np.unique(np.round(gaps[nearest], 9) + 0.0, return_inverse=True)
        tones = (steps[:, None, None] * _shapes(*shape)).reshape(-1, shape[0] * shape[1])
        is_step = abs(tones[..., None] - steps) < _CLOSE
        is_possible = np.all(is_step.any(axis=2) | (tones == 0), axis=1)
        self._tones, self._steps = tones[is_possible], is_step[is_possible].argmax(axis=2)
        # Each step's pairs of labels follow each other.
        self._labels = np.divmod(nearest[np.argsort(which, kind="stable")], len(points))
        self._counts = np.bincount(which)
        self._starts = np.cumsum(self._counts) - self._counts
        self._log_ratios = (self._tones != 0) * np.log(len(points) / self._counts[self._steps])

    def __len__(self) -> int:
        return len(self._tones)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``[count, N M]``: where the tone lies, and the sent and the decided label there."""
        chosen = rng.integers(len(self), size=count)
        pair = self._starts[self._steps[chosen]] + rng.integers(self._counts[self._steps[chosen]])
        return self._tones[chosen] != 0, self._labels[0][pair], self._labels[1][pair]

    def chance(self, difference: np.ndarray, is_active: np.ndarray) -> np.ndarray:
        """Of drawing each pair, given its pattern, over the chance that a uniform draw gives its sent labels."""
        active = is_active.astype(float)
        # One real product gives the squared distance of each pair from each tone, on its active units.
        own = np.hstack([active, difference.real, difference.imag])
        tables = np.hstack([abs(self._tones) ** 2, -2 * self._tones.real, -2 * self._tones.imag]).T
        limits = _CLOSE - np.sum(abs(difference) ** 2, axis=1, keepdims=True)
        starts = range(0, len(own) + 1, _ROWS_AT_ONCE)
        found = [
            np.flatnonzero(own[at : at + _ROWS_AT_ONCE] @ tables < limits[at : at + _ROWS_AT_ONCE]) for at in starts
        ]
        pairs, tones = np.divmod(np.concatenate([x + at * len(self) for x, at in zip(found, starts)]), len(self))
        ratios = np.exp(np.einsum("mu,mu->m", active[pairs], self._log_ratios[tones]))
        return np.bincount(pairs, ratios, len(difference)) / len(self)


class Pairs(NamedTuple):
    """The mean of ``exp(log_weight) PEP`` over the pairs estimates the union bound."""

    sent: np.ndarray  # [pair, tx x M N]
    difference: np.ndarray  # likewise
    log_weight: np.ndarray  # the log of the share of wrong bits, over the probability of drawing the pair


def every_pair(scheme: Scheme) -> Pairs:
    """All ``4^num_bits`` of them."""
    bits, frames = label_bits(scheme.num_bits), scheme._every_frame()
    with np.errstate(divide="ignore"):
        log_weight = np.log(np.mean(bits[:, None] != bits, axis=2).ravel() * len(bits))
    return Pairs(frames.repeat(len(bits), 0), (frames[:, None] - frames).reshape(len(bits) ** 2, -1), log_weight)


class _Frames(NamedTuple):
    ranks: np.ndarray  # [frame, subframe]
    labels: np.ndarray  # [frame, subframe, block, unit], whether the block carries them or not


class IndexPairs:
    """The pairs of index modulation."""

    def __init__(self, scheme: IndexModulation) -> None:
        self._scheme, self._points = scheme, scheme.points()
        self._activity = scheme.activity()
        self._orders = combinations.slot_orders(self._activity)[:, : scheme.num_slots]
        self._size = self._points.shape[1]
        self._tones = Tones(self._points[0], scheme.grid.shape)

    def _symbols(self, frames: _Frames) -> np.ndarray:
        other = self._points[1, frames.labels] if len(self._points) > 1 else 0
        x = np.zeros((len(frames.ranks), self._scheme.grid.num_units), complex)
        x[:, self._scheme.unit_indices()] = np.where(
            self._activity[frames.ranks, :, None], self._points[0, frames.labels], other
        )
        return x

    def _log_share_of_wrong_bits(self, sent: _Frames, decided: _Frames) -> np.ndarray:
        first, second = (np.take_along_axis(f.labels, self._orders[f.ranks, :, None], axis=2) for f in (sent, decided))
        ones = label_bits(max(self._scheme.num_index_bits_per_subframe, self._scheme.num_bits_per_symbol)).sum(axis=1)
        wrong = ones[sent.ranks ^ decided.ranks].sum(axis=1) + ones[first ^ second].sum(axis=(1, 2, 3))
        with np.errstate(divide="ignore"):
            return np.log(wrong / self._scheme.num_bits)

    def sample(self, count: int, rng: np.random.Generator) -> Pairs:
        """From a mixture whose competing codewords run from near neighbours to any frame, and from `Tones`."""
        scheme, size, patterns = self._scheme, self._size, len(self._activity)
        shape = (count, scheme.num_subframes, scheme.num_blocks, scheme.block_size)
        num_symbols = scheme.num_subframes * scheme.num_slots * scheme.block_size
        # For each component: the chance that a subframe changes its pattern, and that a symbol changes.
        symbol_rates = np.geomspace(min(1 / num_symbols, 0.5), 1 - 1 / size, 4)
        pattern_rates = np.geomspace(0.3 / scheme.num_subframes, 1 - 1 / max(patterns, 2), 4) * (patterns > 1)
        component = rng.integers(4, size=count)

        sent = _Frames(rng.integers(patterns, size=shape[:2]), rng.integers(size, size=shape))
        is_tone = rng.random(count) < _TONE_SHARE if self._tones else np.zeros(count, bool)
        moved = (rng.random(shape[:2]) < pattern_rates[component, None]) & ~is_tone[:, None]
        ranks = (sent.ranks + moved * rng.integers(1, max(patterns, 2), size=shape[:2])) % patterns
        was, now = self._activity[sent.ranks, :, None] > 0, self._activity[ranks, :, None] > 0
        carries = now | (scheme.kind == "dual")
        kept, fresh = carries & (was == now), carries & (was != now)
        changed = kept & (rng.random(shape) < symbol_rates[component, None, None, None])
        labels = np.where(
            fresh,
            rng.integers(size, size=shape),
            (sent.labels + changed * rng.integers(1, size, size=shape)) % size,
        )

        if self._tones:
            on_tone, first, second = (x[:, scheme.unit_indices()] for x in self._tones.draw(is_tone.sum(), rng))
            changed[is_tone] = on_tone & was[is_tone]
            sent.labels[is_tone] = np.where(changed[is_tone], first, sent.labels[is_tone])
            labels[is_tone] = np.where(changed[is_tone], second, sent.labels[is_tone])

        num_moved, num_changed = moved.sum(axis=1)[:, None], changed.sum(axis=(1, 2, 3))[:, None]
        num_kept, num_fresh = (mask.sum(axis=(1, 2, 3))[:, None] * scheme.block_size for mask in (kept, fresh))
        log_probability = (
            xlogy(num_moved, pattern_rates / max(patterns - 1, 1))
            + xlog1py(scheme.num_subframes - num_moved, -pattern_rates)
            + xlogy(num_changed, symbol_rates / (size - 1))
            + xlog1py(num_kept - num_changed, -symbol_rates)
            - num_fresh * np.log(size)
        )
        log_probability, decided = logsumexp(log_probability, 1) - np.log(4), _Frames(ranks, labels)
        difference = self._symbols(sent) - self._symbols(decided)
        if self._tones:
            is_active = np.zeros(difference.shape, bool)
            is_active[:, scheme.unit_indices()] = was
            # A pair of equal frames has no weight, and would match every tone that misses its active units.
            chances, may_be_tone = np.zeros(count), ~moved.any(axis=1) & difference.any(axis=1)
            chances[may_be_tone] = self._tones.chance(difference[may_be_tone], is_active[may_be_tone])
            with np.errstate(divide="ignore"):
                as_tone = np.log(_TONE_SHARE * chances)
            log_probability = np.logaddexp(np.log1p(-_TONE_SHARE) + log_probability, as_tone)
        return Pairs(self._symbols(sent), difference, self._log_share_of_wrong_bits(sent, decided) - log_probability)


class CodebookPairs:
    """The pairs of any codebook. Some subframes change, each most likely to a near codeword."""

    def __init__(self, stack: Stack) -> None:
        scheme, streams = stack.scheme, len(stack.streams)
        self._stack, self._words = stack, np.stack([one._sample[1] for one in stack.streams])
        self._units = stack.unit_indices().reshape(stack.num_subframes, -1)
        self._streams = np.arange(streams).repeat(scheme.num_subframes)
        count, rows = scheme.num_subframes, scheme.grid.num_doppler_bins // scheme.subframe_shape[0]
        # For each component, the chance that each subframe changes: evenly, or along one row or column of subframes.
        # Differences on such a line can form a tone, which fades most easily.
        even = np.geomspace(min(1 / stack.num_subframes, 0.5), 1 - 1 / self._words.shape[1], 4)
        places = np.divmod(np.arange(count), count // rows)
        lines = [_ON_LINE * (place == number) for place in places for number in np.unique(place)]
        lines = list(np.kron(np.eye(streams), lines))
        self._rates = np.vstack([even[:, None] * np.ones(stack.num_subframes), *lines])
        self._shares = np.append(np.full(4, (1 - _TONE_SHARE) / 4), np.full(len(lines), _TONE_SHARE / len(lines)))

    def _others(self, sent: np.ndarray, streams: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Another codeword for each, and the log of the chance with which it was drawn."""
        decided, chances = np.zeros_like(sent), np.zeros(sent.shape)
        for stream, word in np.unique([streams, sent], axis=1).T:
            nearness = 1 / distances.squared_distances(self._words[stream], word[None])[0]
            terms = [(nearness / nearness.max()) ** power * (nearness > 0) for power in _POWERS]
            table, here = np.mean([x / x.sum() for x in terms], axis=0), (sent == word) & (streams == stream)
            decided[here] = rng.choice(len(table), np.count_nonzero(here), p=table)
            chances[here] = table[decided[here]]
        return decided, np.log(chances)

    def sample(self, count: int, rng: np.random.Generator) -> Pairs:
        """From a mixture whose competing codewords run from near neighbours to any frame."""
        stack, rates, streams = self._stack, self._rates, self._streams
        sent = rng.integers(self._words.shape[1], size=(count, stack.num_subframes))
        moved = rng.random(sent.shape) < rates[rng.choice(len(rates), count, p=self._shares)]
        decided, log_chances = sent.copy(), np.zeros(sent.shape)
        decided[moved], log_chances[moved] = self._others(sent[moved], streams[moved.nonzero()[1]], rng)
        by_component = moved @ np.log(rates.T + 1e-300) + ~moved @ np.log1p(-rates.T)
        log_probability = logsumexp(by_component, axis=1, b=self._shares) + log_chances.sum(axis=1)
        frames = np.zeros((2, count, stack.num_units), complex)
        frames[..., self._units] = self._words[streams, np.stack([sent, decided])]
        with np.errstate(divide="ignore"):
            log_share = np.log(stack.streams[0]._sample[0][sent ^ decided].mean(axis=(1, 2)))
        return Pairs(frames[0], frames[0] - frames[1], log_share - log_probability)


def pair_source(stack: Stack) -> IndexPairs | CodebookPairs:
    """What draws the pairs of these frames."""
    scheme = stack.scheme
    return IndexPairs(scheme) if isinstance(scheme, IndexModulation) and stack.num_tx == 1 else CodebookPairs(stack)
