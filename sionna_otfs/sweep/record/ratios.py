"""The ratio of two points' error rates."""

import math

from ..statistics import Interval
from .crossing import Level, Point, margin, shared


def ratio(first: Point, second: Point, is_block: bool = False) -> Interval:
    """With its 95% interval, which is paired where the two err on the same frames. Beside a bound it is one-sided."""
    one, other = Level.of(first, is_block), Level.of(second, is_block)
    value, is_known = one.value - other.value, [point.tally.has_estimate for point in (first, second)]
    related = 0.0
    if all(is_known) and one.deviations and other.deviations:
        sizes = min(first.tally.frames, second.tally.frames), min(one.effective_frames, other.effective_frames)
        related = shared(one.deviations, other.deviations, *sizes)
    low = math.exp(value - margin(one.down, other.up, related)) if is_known[0] else 0.0
    high = math.exp(value + margin(one.up, other.down, related)) if is_known[1] else math.inf
    return Interval(math.exp(value), low, high)
