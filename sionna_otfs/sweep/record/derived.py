"""Metrics that follow from the counts. Any record has them, and a finished run can be asked for them."""

from typing import Any

from ..statistics import Estimate, Tally

DERIVED: dict[str, dict[str, Any]] = {
    "throughput": {"label": "Throughput (bit/s/occupied Hz)", "is_logarithmic": False, "has_interval": True},
    "time": {"label": "Time for a frame (s)", "is_logarithmic": True, "has_interval": False},
}


def derived(whole: Tally, tail: Tally, batch_size: int, efficiency: float | None) -> dict[str, Estimate]:
    """By name. A batch that is cut short, the `tail`, takes as long as a whole one.

    `efficiency` is that of the occupied band, so that a wider pulse does not pass for a faster link.
    """
    tally = whole + tail
    found = {"time": Estimate(tally.seconds / (whole.frames + batch_size * bool(tail.frames)))}
    if efficiency is not None:
        bler = tally.bler
        lost = bler.value, bler.high, bler.low
        found["throughput"] = Estimate(*(efficiency * max(0.0, 1 - share) for share in lost))
    return found
