"""Error events: the differences of two codewords that can fade while the channel keeps its energy.

A difference may lie in a narrow band or a short time, and then needs only that to fade. A few dozen differences stand
for all: those that carry the most of the union bound, and are the least alike.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.special import comb

from ...core.grid import DelayDopplerGrid
from ...mapping import distances
from ...mapping.index.scheme import IndexModulation
from ...mapping.scheme import Scheme
from .limits import MAX_LISTED_BITS, has_many_near_codewords

_SIDE = 4  # bins each way, unless a subframe is larger
_MAX_STEPS = 32  # between neighbouring points
_INDEX_SHARE = 0.3
_SENT, _NEIGHBOURS, _CANDIDATES = 256, 48, 8  # of a codebook. DeIM's nearest 48 reach to its first index errors
_MAX_WINDOW, _MAX_UNITS = 32, 2**14  # beyond these, finding the events takes many seconds
_PLACES, _PAIRS, _SHORTLIST = 4, 2**14, 768
_ANY_MESSAGE = 0.3  # the share that is left to the pairs which no difference in the list stands for
_EXPONENT = 100.0  # at which events are ranked. For QPSK that is 23 dB, where they begin to matter
_MAX_DISTANCE = 6.0  # in nats, beyond which one event is of no use in finding another's errors


class Differences(NamedTuple):
    """Scaled so that the least between two points has an energy of 1."""

    values: np.ndarray  # [difference, unit of the window]
    log_counts: (
        np.ndarray
    )  # roughly: the chance that a frame has such a competing codeword, times the bits in which they differ


def _side_by_side(scheme: Scheme) -> np.ndarray:
    """The units of the subframes. If a pilot is in every row, they all stand in one row of subframes."""
    whole = scheme._data_units()
    return whole if whole.size else np.hstack(list(scheme._subframe_units.reshape(-1, *scheme.subframe_shape)))


def window_shape(scheme: Scheme) -> tuple[int, int]:
    """Doppler bins and delay bins: whole subframes."""
    sides, wholes = scheme.subframe_shape, _side_by_side(scheme).shape
    rows, columns = (side * max(1, min(_SIDE, whole) // side) for side, whole in zip(sides, wholes))
    return rows, columns


def block_size(scheme: Scheme) -> int:
    """The units that an index error moves together. A codebook may move single ones."""
    return scheme.block_size if isinstance(scheme, IndexModulation) else 1


def _counts(scheme: Scheme) -> np.ndarray:
    """The window's subframes, each way."""
    return np.floor_divide(window_shape(scheme), scheme.subframe_shape)


def _subframes(scheme: Scheme) -> np.ndarray:
    """``[row, column]``: the number of each unit's subframe."""
    counts = _counts(scheme)
    return np.kron(np.arange(counts.prod()).reshape(counts), np.ones(scheme.subframe_shape, int))


def _blocks(scheme: IndexModulation) -> np.ndarray:
    """``[row, column]``: the number of each unit's block."""
    blocks = _subframes(scheme) * scheme.num_blocks + np.tile(scheme.block_numbers(), _counts(scheme))
    _, firsts, numbers = np.unique(blocks, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[numbers].reshape(blocks.shape)  # numbered as they first appear


def _phases(shape: tuple[int, int], count: int, rng: np.random.Generator) -> np.ndarray:
    """Half are plane waves, whose energy gathers at one time and frequency. The others are random."""
    slopes = rng.integers(8, size=(2, count, 1, 1)) // 2 * 2 + rng.integers(4, size=(2, count, 1, 1)) // 3
    eighths = np.sum(slopes * np.indices(shape)[:, None], axis=0) + rng.integers(8, size=(count, 1, 1))
    eighths = np.where(rng.random((count, 1, 1)) < 0.5, eighths, rng.integers(8, size=(count, *shape)))
    return np.exp(2j * np.pi * (eighths / 8 + 1e-3))  # the offset breaks ties in rounding alike for all units


def _supports(shape: tuple[int, int], count: int, rng: np.random.Generator) -> np.ndarray:
    """``[count, row, column]``: all or most of the units on some rows and columns."""
    rows, columns = (rng.random((count, side)) < rng.choice([0.3, 1.0], (count, 1)) for side in shape)
    crossings = rows[:, :, None] & columns[:, None]
    return crossings & (rng.random(crossings.shape) < rng.choice([0.6, 1.0], (count, 1, 1)))


def _nearest(targets: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.argmin(np.abs(targets[..., None] - values), axis=-1)


def _of_symbols(scheme: IndexModulation, points: np.ndarray, count: int, rng: np.random.Generator) -> Differences:
    """Symbols that are taken for their neighbours, on some rows and columns."""
    shape, blocks = window_shape(scheme), _blocks(scheme)
    steps = np.round(points[:, None] - points, 6).ravel()
    steps, counts = np.unique(steps[steps != 0], return_counts=True)
    shortest = np.argsort(np.abs(steps), kind="stable")[:_MAX_STEPS]
    steps, chances = steps[shortest], counts[shortest] / points.size
    is_wrong = _supports(shape, count, rng)
    chosen = _nearest(_phases(shape, count, rng) * rng.choice([1, 2**0.5], (count, 1, 1)), steps)
    touched = np.count_nonzero(is_wrong.reshape(count, -1) @ (blocks.reshape(-1, 1) == np.unique(blocks)), axis=1)
    log_counts = np.sum(is_wrong * np.log(chances[chosen]), axis=(1, 2)) + touched * np.log(scheme.mean_energy)
    legal = (touched > 0) & (touched <= scheme.mean_energy * np.unique(blocks).size + 1e-9)
    return Differences((steps[chosen] * is_wrong)[legal], log_counts[legal] + np.log(is_wrong[legal].sum(axis=(1, 2))))


def _of_indices(scheme: IndexModulation, points: np.ndarray, count: int, rng: np.random.Generator) -> Differences:
    """One block's symbols vanish, and another block gets some."""
    blocks = _blocks(scheme)
    pairs = np.argsort(rng.random((count, blocks.max() + 1)), axis=1)[:, :2, None, None]
    inner = points[np.argsort(np.abs(points), kind="stable")[:_MAX_STEPS]]
    sent, decided = (inner[_nearest(_phases(blocks.shape, count, rng) * abs(inner[0]), inner)] for _ in range(2))
    wrong_bits = 1 + scheme.block_size * scheme.num_bits_per_symbol / 2
    log_count = np.log(scheme.mean_energy * wrong_bits) - scheme.block_size * np.log(points.size)
    return Differences(sent * (blocks == pairs[:, 0]) - decided * (blocks == pairs[:, 1]), np.full(count, log_count))


def _of_several_indices(
    scheme: IndexModulation, points: np.ndarray, count: int, most: int, rng: np.random.Generator
) -> Differences:
    """From 2 to `most` blocks vanish and as many appear, on some rows and columns and with phases that go together."""
    blocks = _blocks(scheme)
    in_block = blocks.reshape(-1, 1) == np.unique(blocks)
    is_touched = _supports(blocks.shape, count, rng).reshape(count, -1) @ in_block
    moves, odd = np.divmod(is_touched.sum(axis=1), 2)
    ranks = np.argsort(np.argsort(rng.random(is_touched.shape) - is_touched, axis=1), axis=1)
    signs = (np.where(ranks < moves[:, None], 1, -1) * is_touched)[:, blocks]
    inner = points[np.argsort(np.abs(points), kind="stable")[:_MAX_STEPS]]
    values = signs * inner[_nearest(signs * _phases(blocks.shape, count, rng) * abs(inner[0]), inner)]
    legal = (odd == 0) & (moves >= 2) & (moves <= most)
    moves = moves[legal]
    wrong_bits = moves * (1 + scheme.block_size * scheme.num_bits_per_symbol / 2)
    # Any half of the touched blocks may be the one that was sent.
    log_chance = np.log(scheme.mean_energy) - scheme.block_size * np.log(points.size)
    return Differences(values[legal], np.log(wrong_bits * comb(2 * moves, moves) / 2) + moves * log_chance)


def _of_blocks(scheme: IndexModulation, count: int, rng: np.random.Generator) -> list[Differences]:
    points = scheme.points()[0] / np.sqrt(scheme._symbols[1])
    moving = round(_INDEX_SHARE * count) * (scheme.num_slots < scheme.num_blocks)
    found = [_of_symbols(scheme, points, count - moving, rng)]
    found += [_of_indices(scheme, points, moving, rng)] if moving else []
    most = (
        (_blocks(scheme).max() + 1) // scheme.num_blocks * min(scheme.num_slots, scheme.num_blocks - scheme.num_slots)
    )
    if most > 1 and has_many_near_codewords(scheme.block_size, scheme.grid.num_units):
        found.append(_of_several_indices(scheme, points, count, most, rng))
    return found


def _neighbours(scheme: Scheme, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A subframe's differences to near codewords; the chance that the codeword sent has each; and its wrong bits."""
    bits, words = scheme._sample
    sent = rng.permutation(len(words))[:_SENT]
    if scheme.has_codebook:
        others = bits[np.argsort(distances.squared_distances(words, sent))[:, : min(_NEIGHBOURS, len(words) - 1)]]
    else:
        others = bits[sent, None] ^ np.eye(bits.shape[1], dtype=int)
    decided = scheme._flat(others.reshape(-1, bits.shape[1])).reshape(*others.shape[:2], -1)
    values = np.round(words[sent, None] - decided, 9).reshape(-1, words.shape[1]) / np.sqrt(scheme._symbols[1])
    _, firsts, groups, counts = np.unique(values + 0.0, True, True, True, axis=0)
    wrong_bits = np.bincount(groups, np.sum(others != bits[sent, None], axis=2).ravel()) / counts
    return values[firsts], counts / len(sent), wrong_bits


def _of_codewords(scheme: Scheme, count: int, rng: np.random.Generator) -> list[Differences]:
    """On some rows and columns of subframes, each is taken for a near codeword.

    Of a few candidates it takes the one that is most like a plane wave over the window, as in `_phases`.
    """
    (values, chances, wrong_bits), subframes = _neighbours(scheme, rng), _subframes(scheme)
    is_wrong = _supports(tuple(_counts(scheme)), count, rng).reshape(count, -1)
    is_wrong[: count // 2] = False  # half have one wrong subframe
    is_wrong[np.arange(count), rng.integers(is_wrong.shape[1], size=count)] |= ~is_wrong.any(axis=1)
    units = np.argsort(subframes, axis=None, kind="stable").reshape(is_wrong.shape[1], -1)
    waves = _phases(subframes.shape, count, rng).reshape(count, -1)[:, units]
    odds = chances / np.sum(np.abs(values) ** 2, axis=1) ** 2  # the union bound's terms with a diversity order of 2
    candidates = rng.choice(len(values), (*is_wrong.shape, _CANDIDATES), p=odds / odds.sum())
    directions = values / np.linalg.norm(values, axis=1, keepdims=True)
    likeness = np.einsum("dscu,dsu->dsc", directions[candidates], waves.conj()).real
    chosen = np.take_along_axis(candidates, likeness.argmax(axis=2)[..., None], axis=2)[..., 0]
    window = np.zeros((count, subframes.size), complex)
    window[:, units] = values[chosen] * is_wrong[..., None]
    log_counts = np.sum(is_wrong * np.log(chances[chosen]), axis=1) + np.log(np.sum(is_wrong * wrong_bits[chosen], 1))
    return [Differences(window, log_counts)]


def likely_differences(scheme: Scheme, count: int, rng: np.random.Generator) -> Differences:
    """From `count` draws or twice as many, and no two of which differ only in their phase."""
    found = _of_blocks(scheme, count, rng) if isinstance(scheme, IndexModulation) else _of_codewords(scheme, count, rng)
    values, log_counts = map(np.concatenate, zip(*found))
    values = values.reshape(len(values), -1)
    first = values[np.arange(len(values)), np.argmax(values != 0, axis=1)]
    fingerprints = np.round(values * (np.abs(first) / first)[:, None] @ rng.random(values.shape[1]), 4)
    kept = np.unique(fingerprints, return_index=True)[1]
    return Differences(values[kept], log_counts[kept])


class ErrorEvents(NamedTuple):
    """Differences, scaled so that the least between two symbols has an energy of 1."""

    signals: np.ndarray  # [event, segment, row, tap]: in a segment of steady taps, |signal taps|^2 is received
    log_counts: np.ndarray  # of the pairs that each stands for, weighted by their wrong bits
    # [event + 1, message]: a distribution of those that admit the event, over the uniform one. The last is for any.
    messages: np.ndarray | None


class Segments(NamedTuple):
    """The frame's samples, cut into `number` runs in which the taps hardly change."""

    grid: DelayDopplerGrid
    number: int

    @property
    def runs(self) -> list[np.ndarray]:
        return np.array_split(np.arange(self.grid.num_units), self.number)

    @property
    def middles(self) -> np.ndarray:
        """Among the transmitted samples."""
        return self.grid.sample_times()[[run[run.size // 2] for run in self.runs]]


def _places(scheme: Scheme, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """For a few places of a window of this shape, the units that it covers."""
    windows = np.lib.stride_tricks.sliding_window_view(_side_by_side(scheme), shape)
    windows = windows[:: scheme.subframe_shape[0], :: scheme.subframe_shape[1]].reshape(-1, shape[0] * shape[1])
    return rng.permutation(windows)[:_PLACES]


def delayed_units(grid: DelayDopplerGrid, units: np.ndarray, num_taps: int) -> np.ndarray:
    """``[unit, sample, tap]``: what each tap brings to each sample, of a 1 on each of these units."""
    ones = tf.reshape(tf.cast(tf.one_hot(units, grid.num_units), tf.complex128), [-1, *grid.shape])
    delayed = np.reshape(grid.waveform.to_samples(grid, ones), [len(units), -1])[:, grid.delayed_samples(num_taps)]
    phases = grid.delayed_phases(num_taps)
    return delayed if phases is None else delayed * phases


def _inverse_covariances(
    delayed: np.ndarray, differences: np.ndarray, basis: np.ndarray, responses: np.ndarray
) -> np.ndarray:
    """``[pair, channel, K, K]``: I + A for each difference. The `basis` is given at every sample."""
    channels, size, _ = responses.shape
    images = (delayed @ responses[:, None].swapaxes(2, 3)).swapaxes(2, 3) * basis[:, None]
    images = images.reshape(channels, len(delayed) * size, -1)
    gram = (images.conj() @ images.swapaxes(1, 2)).reshape(channels, len(delayed), size, len(delayed), size)
    outer = (differences.conj()[:, :, None] * differences[:, None]).reshape(-1, len(delayed) ** 2)
    forms = outer @ gram.transpose(1, 3, 0, 2, 4).reshape(outer.shape[1], -1)
    return np.eye(size) + _EXPONENT * forms.reshape(-1, channels, size, size)


def _log_determinants(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.slogdet(matrices)[1]


def _representatives(matrices: np.ndarray, values: np.ndarray, count: int) -> tuple[list[int], np.ndarray]:
    """Up to `count` pairs, and for every pair the number of the nearest among them, by Bhattacharyya's distance."""
    own, chosen, distances = _log_determinants(matrices), list[int](), []
    nearest = np.full(len(values), _MAX_DISTANCE)
    while len(chosen) < count and nearest.max() > 1e-3:
        chosen.append(best := int(np.argmax(values * np.expm1(nearest))))
        between = _log_determinants((matrices + matrices[best]) / 2)
        distances.append(np.mean(between - (own + own[best]) / 2, axis=1))
        nearest = np.minimum(nearest, distances[-1])
    return chosen, np.argmin(distances, axis=0)


def _can_occur(scheme: Scheme, units: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """``[difference, message]``: whether adding it, in any of four phases, on its `units` gives another message."""
    frames = scheme._every_frame()
    projection = np.exp(2j * np.pi * np.random.default_rng(0).random(frames.shape[1]))  # which tells frames apart
    marks = (frames @ projection).real / np.sqrt(scheme._symbols[1])
    shifts = np.outer(np.sum(differences * projection[units], axis=1), [1, 1j, -1, -1j]).real
    known, reached = np.append(np.sort(marks), np.inf), marks + shifts[..., None]
    return np.any(known[np.searchsorted(known, reached - 1e-5)] < reached + 1e-5, axis=1)


def _condensed(delayed: np.ndarray, segments: Segments) -> np.ndarray:
    """From ``[event, sample, tap]`` to the fewest rows in each segment that receive the same energy."""
    factors = [np.asarray(np.linalg.qr(delayed[:, run], mode="r")) for run in segments.runs]
    return np.stack([np.pad(x, [(0, 0), (0, factors[0].shape[1] - x.shape[1]), (0, 0)]) for x in factors], axis=1)


@functools.lru_cache(maxsize=8)
def _events(scheme: Scheme, segments: Segments, count: int, *typical: tuple[bytes, tuple[int, ...]]) -> ErrorEvents:
    basis, responses = (np.frombuffer(content, complex).reshape(shape) for content, shape in typical)
    basis = np.repeat(basis, [run.size for run in segments.runs], axis=2)
    rng = np.random.default_rng(0)
    places = _places(scheme, window_shape(scheme), rng)
    delayed = [delayed_units(scheme.grid, units, responses.shape[2]) for units in places]
    differences, log_counts = likely_differences(scheme, _PAIRS, rng)
    place = np.arange(len(differences)) % len(delayed)
    matrices = np.empty((len(differences), *responses.shape[:2], responses.shape[1]), complex)
    for number, one in enumerate(delayed):
        matrices[place == number] = _inverse_covariances(one, differences[place == number], basis, responses)
    chances = np.exp(-_log_determinants(matrices)).mean(axis=1)
    bounds = np.cumsum(chances * np.exp(log_counts))
    listed, values = np.unique(
        np.searchsorted(bounds, (np.arange(_SHORTLIST) + 0.5) / _SHORTLIST * bounds[-1]), return_counts=True
    )
    chosen, nearest = _representatives(matrices[listed], values, count)
    best, members = listed[chosen], values * (nearest == np.arange(len(chosen))[:, None]) + 1e-9
    signals = np.stack([np.tensordot(differences[pair], delayed[place[pair]], 1) for pair in best])
    messages = None
    if scheme.num_bits <= MAX_LISTED_BITS:
        found = _can_occur(scheme, places[place[listed]], differences[listed]) + 1e-9
        shares = np.vstack([members, values])
        messages = shares @ (found / found.mean(axis=1, keepdims=True)) / shares.sum(axis=1, keepdims=True)
        messages = _ANY_MESSAGE + (1 - _ANY_MESSAGE) * messages
    return ErrorEvents(_condensed(signals, segments), np.log(members.sum(axis=1) / chances[best]), messages)


def find_events(
    scheme: Scheme, segments: Segments, count: int, typical: tuple[np.ndarray, np.ndarray]
) -> ErrorEvents | None:
    """Up to `count` of them, for `typical` shapes of the channel. None if that would take long."""
    if not count or np.prod(window_shape(scheme)) > _MAX_WINDOW or scheme.grid.num_units > _MAX_UNITS:
        return None
    return _events(scheme, segments, count, *((x.tobytes(), x.shape) for x in typical))
