"""Finds paths one by one on a grid, and refines them together off it. A `Model` says how they are observed."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...core.dense import inverse_factor, large_inverse_factor
from ...core.split import Split, power, select

_OVERSAMPLING = 4  # of the search. A peak then loses under 0.4 dB, and lies well within Newton's reach
_TESTS_A_CELL = 4  # a search off the grid finds a false peak about this much more often than one on it
_CONVERGED = 0.02  # a step that gains less than this many noise variances is the last
_FIRST_DAMPING = 1e-3
_FEW_PATHS = 10  # a step's cost grows with the cube of the slots, so further ones are added only once these are full
SLOPE_STEP = 1e-5  # in bins, for derivatives


class PathSet(NamedTuple):
    """The paths of some frames, relative to the noise."""

    values: tf.Tensor  # [frame, real gain or imaginary gain or delay in samples or Doppler shift in bins, path]
    is_used: tf.Tensor  # [frame, 1, path]


class Model:
    """The observations of some frames, in double precision and with a noise variance of 1."""

    channel_power: tf.Tensor  # [frame]: roughly that of all paths together

    def residual(self, found: PathSet) -> tf.Tensor:
        """``[frame, ...]``: the observations, less what these paths give."""
        raise NotImplementedError

    def normal_equations(self, found: PathSet) -> tuple[tf.Tensor, tf.Tensor]:
        """J^T J and J^T times the residual, for the Jacobian J over the flattened `found.values`."""
        raise NotImplementedError

    def peak(self, residual: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """At the best of `Search.places`: the matched filter's output, a unit path's energy, and that place."""
        raise NotImplementedError


class Search:
    """For delays of up to `latest` samples and shifts of up to `fastest` bins.

    A peak becomes a path if noise alone reaches it with a chance under `false_alarm`. With None, every peak does.
    """

    def __init__(self, latest: float, fastest: float, max_paths: int, false_alarm: float | None, steps: int) -> None:
        self._max_paths, self._max_steps = max_paths, steps
        self._low, self._high = (
            np.array(x)[:, None] for x in ([-np.inf, -np.inf, 0, -fastest], [np.inf, np.inf, latest, fastest])
        )
        tests = _TESTS_A_CELL * (1 + latest) * (1 + 2 * fastest)
        self._threshold = 0.0 if false_alarm is None else math.log(tests / false_alarm)
        self.delays, self.shifts = (
            np.linspace(low, high, 1 + math.ceil(_OVERSAMPLING * (high - low)))
            for low, high in ((0, latest), (-fastest, fastest))
        )
        self.places = np.stack(np.meshgrid(self.delays, self.shifts, indexing="ij"), axis=2).reshape(-1, 2)

    def _refined(self, model: Model, found: PathSet, live: tf.Tensor) -> PathSet:
        """By Levenberg and Marquardt's method."""
        # A prior on each gain, with the power of all paths, keeps two close ones from growing against each other.
        slots = found.values.shape[2]
        factor_of = large_inverse_factor if slots > _FEW_PATHS else inverse_factor
        prior = 1 / (model.channel_power + 1)[:, None] * np.repeat([1, 1, 0, 0], slots)

        def flat(values: tf.Tensor) -> tf.Tensor:
            return tf.reshape(values, [-1, 4 * slots])

        def cost(paths: PathSet) -> tf.Tensor:
            squares = power(model.residual(paths))
            penalty = tf.reduce_sum(prior * flat(paths.values) ** 2, 1)
            return tf.reduce_sum(squares, list(range(1, squares.shape.rank))) + penalty

        def step(live: tf.Tensor, old: PathSet, least: tf.Tensor, damping: tf.Tensor) -> tuple[Any, ...]:
            gram, gradient = model.normal_equations(old)
            gradient = tf.reshape(gradient[..., 0] - prior * flat(old.values), old.values.shape)
            is_held = ((old.values <= self._low) & (gradient <= 0)) | ((old.values >= self._high) & (gradient >= 0))
            free = flat(tf.cast(~is_held, tf.float64))
            loading = damping[:, None] * tf.linalg.diag_part(gram) + prior + 1e-9
            factor = factor_of(gram * free[:, None] * free[..., None] + tf.linalg.diag(loading), 1e-12)
            move = tf.matmul(factor, factor @ (free * flat(gradient))[..., None], transpose_a=True)
            new = old._replace(
                values=tf.clip_by_value(old.values + tf.reshape(move, old.values.shape), self._low, self._high)
            )
            gain = least - cost(new)
            is_better = live & (gain > 0)
            return (
                live & (tf.abs(gain) > _CONVERGED),
                *select(is_better, (new, least - gain, damping / 10), (old, least, damping * 30)),
            )

        least = cost(found)
        start = live, found, least, _FIRST_DAMPING + 0 * least
        return tf.while_loop(lambda live, *_: tf.reduce_any(live), step, start, maximum_iterations=self._max_steps)[1]

    def __call__(self, model: Model) -> PathSet:
        def add(count: tf.Tensor, live: tf.Tensor, old: PathSet) -> tuple[Any, ...]:
            peak, energy, place = model.peak(model.residual(old))
            live &= power(peak) > self._threshold * energy
            path = tf.concat([tf.stack(Split.of(peak), axis=1) / energy[:, None], place], axis=1)
            slot = tf.one_hot(count, old.values.shape[2], dtype=tf.float64)
            new = select(live, PathSet(old.values + path[..., None] * slot, old.is_used + slot), old)
            return count + 1, live, self._refined(model, new, live)

        frames, count = model.channel_power.shape[0], 0
        live, none = tf.ones([frames], tf.bool), tf.zeros([frames, 4, 0], tf.float64)
        found = PathSet(none, none[:, :1])
        for slots in sorted({min(_FEW_PATHS, self._max_paths), self._max_paths}):
            start = count, live, PathSet(*(tf.pad(x, [(0, 0), (0, 0), (0, slots - count)]) for x in found))
            limit = {"maximum_iterations": slots - count}
            count, (_, live, found) = slots, tf.while_loop(lambda _, live, __: tf.reduce_any(live), add, start, **limit)
        return found
