"""What LMMSE and EP share: a quick method for most frames, and an exact one for those that need it."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ...channel.time_domain import frame_mean
from ...core.chunks import Tensors
from ...core.split import select
from ...mapping.posterior import Subframes
from ..chunked import Received
from ..limits import can_solve_exactly
from .exact import ExactStep


def has_exact_step(subframes: Subframes, received: Received) -> bool:
    return can_solve_exactly(subframes.scheme, received.taps.re.shape[1] * max(received.antennas, default=1))


def exact_where(
    needed: tf.Tensor, quick: Tensors, exact: Callable[[ExactStep], Tensors], subframes: Subframes, received: Received
) -> Tensors:
    """`quick`, with what `exact` finds in the frames where it is `needed`.

    Two entries mark the frames that had it, ``"kept_exact"``, and those that could not, ``"unsolved"``.
    """
    ones = tf.ones_like(received.no[:, 0, 0])
    needed &= subframes.scheme.num_data_units > 1  # one unit meets no interference
    quick = quick | {"kept_exact": 0 * ones, "unsolved": tf.cast(needed[:, 0, 0, 0], ones.dtype)}
    if not has_exact_step(subframes, received):
        return quick

    def solve() -> Tensors:
        found = exact(ExactStep(subframes, received)) | {"kept_exact": ones, "unsolved": 0 * ones}
        return select(needed & tf.math.is_finite(frame_mean(found["re"])), found, quick)

    return tf.cond(tf.reduce_any(needed), solve, lambda: quick)


def warn_of_unsolved(unsolved: tf.Tensor) -> None:
    """Only an eager call can tell."""
    if tf.executing_eagerly() and np.any(unsolved):
        warnings.warn(
            f"The solver gave up on {np.count_nonzero(unsolved)} of {len(unsolved)} frames, which may hold needless "
            "errors. Use a smaller frame or fewer taps.",
            stacklevel=3,
        )


def with_unsolved(result: tf.Tensor, outputs: Tensors, return_unsolved: bool) -> Any:
    """A detector's `result`, with the frames that it gave up on if they are asked for, and else with a warning."""
    unsolved = outputs["unsolved"] > 0
    if return_unsolved:
        return result, unsolved
    warn_of_unsolved(unsolved)
    return result
