"""The lines of a plot, and what each has in common with the others."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..mapping.scheme import SNR_DEFINITIONS
from ..sweep.record.changes import default
from ..sweep.record.results import CurveResult, Results

_RECEIVER = ("detector", "csi", "waveform.receiver", "code.num_iter", "code.num_outer_iter")
_SCHEME = ("waveform", "scheme", "code", "model")
# The first two follow from the others, and a pilot goes with its receiver. OFDM's frame format is not a choice.
_NEITHER = ("link", "pilot", "grid.prefix_length", "grid.frame_format")


@dataclass
class Series:
    """A curve, or one SNR of it where another setting is the x axis. The three traits are there to be compared."""

    label: str
    scheme: str
    receiver: str
    setting: str  # the channel, the frame and the run
    is_bound: bool
    plot: dict[str, Any]  # the keys of [plot] that are set
    rows: list[dict[str, Any]] = field(default_factory=list)


def _traits(curve: CurveResult, over: str | None) -> list[str]:
    settings = curve.systems[0].settings
    # Defaults are left out, since an older record lacks the younger keys.
    left = {
        f"{table}.{key}": value
        for table, keys in settings.items()
        for key, value in keys.items()
        if value != default(table, keys, key)
    }
    left.pop(over or "", None)

    def taken(names: Sequence[str]) -> str:
        own = [name for name in left if name in names or name.partition(".")[0] in names]
        return json.dumps({name: left.pop(name) for name in own}, sort_keys=True)

    receiver, scheme, _ = map(taken, (_RECEIVER, _SCHEME, _NEITHER))
    return [scheme, receiver, taken(list(left))]


def series_of(results: Sequence[Results], select: str) -> list[Series]:
    """Those that have `select` in their label. No two get the same label."""
    found = [
        (number, curve, row)
        for number, one in enumerate(results)
        for curve in one.curves
        for row in replace(one, curves=[curve]).rows()
        if select.lower() in curve.label.lower()
    ]
    is_mixed = len({row["snr_definition"] for *_, row in found}) > 1
    runs = {(curve.label, number) for number, curve, _ in found}
    titles, over = [one.title for one in results], results[0].over
    series: dict[str, Series] = {}
    for number, curve, row in found:
        title, definition, more = titles[number], SNR_DEFINITIONS[row["snr_definition"]], ""
        if any(label == curve.label and other != number for label, other in runs):
            more += f" ({title if title and titles.count(title) == 1 else f'run {number + 1}'})"
        if over:
            more += f", {definition} = {row['snr_db']:g} dB"
        label = curve.label + more + f" [{definition}]" * (is_mixed and not over)
        if label not in series:
            scheme, receiver, setting = _traits(curve, over)
            is_bound = curve.systems[0].sizes["is_bound"]
            series[label] = Series(label, scheme, receiver, setting + more, is_bound, curve.plot)
        series[label].rows.append(row)
    return list(series.values())
