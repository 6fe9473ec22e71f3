"""Pairs of frames whose difference is a tone along one row or column, or over a whole tiny frame.

Such a difference lies on one subcarrier or in one symbol, so it fades far more easily than any other. At a high SNR
a few dozen of them carry most of the union bound, and independent changes of symbols would hardly ever draw one.
"""

import itertools

import numpy as np

_LONGEST = 16  # units of a tone. Each one at least halves the chance that a frame admits it
_LARGEST_FRAME = 256  # units. The table of tones grows with their power 1.5
_ROTATIONS = 1j ** np.arange(4)  # from unit to unit. A square constellation has no other tones
_CLOSE = 1e-6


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
        misses = active @ abs(self._tones.T) ** 2 - 2 * (difference @ self._tones.conj().T).real
        pairs, tones = np.nonzero(misses + np.sum(abs(difference) ** 2, axis=1, keepdims=True) < _CLOSE)
        ratios = np.exp(np.sum(active[pairs] * self._log_ratios[tones], axis=1))
        return np.bincount(pairs, ratios, len(difference)) / len(self)
