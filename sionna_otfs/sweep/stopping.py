"""The rules that stop a point."""

import math
from typing import NamedTuple

from ..scenario.curves import Budget
from .statistics import FEW_FRAMES, Tally


def _error_target(budget: Budget, tally: Tally) -> float:
    """The frames in error that stop a point. There is no such limit while an error floor is suspected."""
    return math.inf if tally.shows_floor or tally.may_hide_floor else budget.target_frame_errors or math.inf


def stop_reason(budget: Budget, tally: Tally) -> str | None:
    """The key that stops a point with these counts, if any does."""
    if tally.frames >= budget.min_frames:
        if tally.bit_rate.hits >= _error_target(budget, tally):
            return "target_frame_errors"
        if budget.relative_precision and tally.relative_precision <= budget.relative_precision:
            return "relative_precision"
    if tally.frames >= budget.max_frames:
        return "max_frames"
    return "max_seconds" if budget.max_seconds and tally.seconds >= budget.max_seconds else None


def reached_target(budget: Budget, tally: Tally) -> str | None:
    """The key that ends a curve at a point with these final counts, if any does. No errors meet any target."""
    # Where a floor may be hidden, the mean of the counts can be far too low, so the upper bound must meet the target.
    ber, bler = (rate.high if tally.may_hide_floor else rate.value for rate in (tally.ber, tally.bler))
    slack = 1 + 1e-12  # so that a rate at the target meets it, however its sum was rounded
    if budget.target_ber and ber <= budget.target_ber * slack:
        return "target_ber"
    # The union bound has a BER but no blocks.
    has_blocks = tally.block_errors or not tally.bit_rate.hits
    if budget.target_bler and has_blocks and bler <= budget.target_bler * slack:
        return "target_bler"
    return None


def sought(budget: Budget) -> tuple[str, float] | None:
    """The key that tells a curve to find an error rate, and that rate."""
    return next(((key, rate) for key in ("find_ber", "find_bler") if (rate := getattr(budget, key))), None)


class Side(NamedTuple):
    """Where a point lies beside the rate that is sought."""

    is_under: bool  # its estimate is at or below that rate
    is_sure: bool  # its whole confidence interval lies on one side of the rate


def side_of(budget: Budget, tally: Tally) -> Side:
    rate, sums = (tally.ber, tally.bit_rate) if budget.find_ber else (tally.bler, tally.block_rate)
    target = budget.find_ber or budget.find_bler or 0.0
    is_over = rate.low > target and sums.effective_frames >= FEW_FRAMES
    return Side(rate.value <= target, is_over or rate.high < target)


def expected_frames(budget: Budget, tally: Tally) -> float:
    """Where a point that has begun will probably stop."""
    limits = [float(budget.max_frames)]
    if tally.bit_rate.hits:
        limits.append(max(budget.min_frames, tally.frames * _error_target(budget, tally) / tally.bit_rate.hits))
    if budget.relative_precision:
        limits.append(
            max(budget.min_frames, tally.frames * (tally.relative_precision / budget.relative_precision) ** 2)
        )
    if budget.max_seconds and tally.seconds:
        limits.append(tally.frames * budget.max_seconds / tally.seconds)
    return max(min(limits), tally.frames)
