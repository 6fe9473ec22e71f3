"""The lines of a plot: their points, what they have in common, and so their panels and styles."""

import json
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..mapping.scheme import SNR_DEFINITIONS
from ..results.migrations import default
from ..results.record import CurveResult, Results
from ..scenario.tables import LINE_STYLES

_RECEIVER = ("detector", "csi", "waveform.receiver", "code.num_iter", "code.num_outer_iter")
_SCHEME = ("waveform", "scheme", "code", "model")
# The first two follow from the others, and a pilot goes with its receiver. OFDM's frame format is not a choice.
_NEITHER = ("link", "pilot", "grid.prefix_length", "grid.frame_format")
# Markers and dashes tell the curves apart in greyscale. The colours suit colour-blind readers.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^DPX*<>hp"
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 2)))
_FULL_PANEL, _MAX_PANELS = 8, 6
_MARK = " [uncorrected counts]"
WIDEST = 3  # the upper end of an interval over the lower, up to which a point is joined to its neighbours
FAINT = 0.3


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


Panels = list[tuple[str, list[Series]]]


def _traits(curve: CurveResult, over: str | None) -> list[str]:
    settings = curve.systems[0].settings
    # Defaults are left out, so that a key which only some kinds have does not tell two curves apart.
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
        for curve, system in one.systems()
        for row in one.rows_of(curve, system)
        if select.lower() in curve.label.lower()
    ]
    is_mixed = len({row["snr_definition"] for *_, row in found}) > 1
    names = {id(curve): curve.label + (_MARK if curve.corrections() else "") for one in results for curve in one.curves}
    runs = {(names[id(curve)], number) for number, curve, _ in found}
    titles, over = [one.title for one in results], results[0].over
    series: dict[str, Series] = {}
    for number, curve, row in found:
        name, title, definition, more = names[id(curve)], titles[number], SNR_DEFINITIONS[row["snr_definition"]], ""
        if any(label == name and other != number for label, other in runs):
            more += f" ({title if title and titles.count(title) == 1 else f'run {number + 1}'})"
        if over:
            more += f", {definition} = {row['snr_db']:g} dB"
        label = name + more + (f" [{definition}]" if is_mixed and not over else "")
        if label not in series:
            scheme, receiver, setting = _traits(curve, over)
            is_bound = curve.systems[0].sizes["is_bound"]
            series[label] = Series(label, scheme, receiver, setting + more, is_bound, curve.plot)
        series[label].rows.append(row)
    return list(series.values())


def _groups(series: list[Series], trait: Callable[[Series], Hashable]) -> dict[Any, list[Series]]:
    groups: dict[Any, list[Series]] = {}
    for one in series:
        groups.setdefault(trait(one), []).append(one)
    return groups


def _shared_words(series: list[Series]) -> list[str]:
    """The parts between commas that all their labels have."""
    return [part for part in series[0].label.split(", ") if all(part in one.label.split(", ") for one in series)]


def panels_of(series: list[Series], may_split: bool) -> Panels:
    """With their titles. Many lines are split by the first trait that gives a few panels of several lines each."""
    if may_split and any("panel" in one.plot for one in series):
        return list(_groups(series, lambda one: one.plot.get("panel", "")).items())
    if not may_split or len(series) <= _FULL_PANEL:
        return [("", series)]
    splits = (list(_groups(series, attrgetter(trait)).values()) for trait in ("setting", "scheme", "receiver"))
    size = math.ceil(len(series) / min(_MAX_PANELS, math.ceil(len(series) / _FULL_PANEL)))
    groups = next(
        (split for split in splits if len(split) <= _MAX_PANELS and all(1 < len(one) <= _FULL_PANEL for one in split)),
        [series[start : start + size] for start in range(0, len(series), size)],
    )
    everywhere = _shared_words(series)
    return [(", ".join(part for part in _shared_words(group) if part not in everywhere), group) for group in groups]


def short_label(one: Series, title: str) -> str:
    """Without what the panel's title says."""
    return ", ".join(part for part in one.label.split(", ") if part not in title.split(", ")) or one.label


def published_style(number: int) -> dict[str, Any]:
    """Of a curve from elsewhere: grey, with filled markers, which no simulated curve has."""
    grey, dashes = ("0.45", "0.65")[number // len(MARKERS) % 2], DASHES[number % len(DASHES)]
    return {"color": grey, "markerfacecolor": grey, "marker": MARKERS[number % len(MARKERS)], "linestyle": dashes}


def styles_of(panels: Panels) -> dict[str, dict[str, Any]]:
    """By label: the colour is the scheme's, the line the receiver's and the marker the setting's.

    Where no panel has two schemes, the colour goes to the next trait. A bound has a marker only if it needs one.
    """
    series = [one for _, group in panels for one in group]

    def numbers(*traits: str) -> dict[str, int]:
        """Alike for lines that share those of the `traits` in which some panel's lines differ."""
        live = [trait for trait in traits if any(len(_groups(group, attrgetter(trait))) > 1 for _, group in panels)]
        groups = _groups(series, lambda one: tuple(getattr(one, trait) for trait in live))
        return {one.label: number for number, group in enumerate(groups.values()) for one in group}

    choices = [numbers(trait) for trait in ("scheme", "setting", "receiver")]
    colours = next((choice for choice in choices if any(choice.values())), choices[0])
    has_settings = any(choices[1].values())
    markers = choices[1] if has_settings else colours
    styles = {}
    for _, group in panels:
        twins: Counter[tuple[int, ...]] = Counter()  # lines that differ in none of the traits
        for one in group:
            colour, marker, dashes = (choice[one.label] for choice in (colours, markers, choices[2]))
            twin = twins[colour, marker, dashes]
            twins[colour, marker, dashes] += 1
            marker += twin * (max(markers.values()) + 1) + colour // len(COLOURS)
            colour += twin * (max(colours.values()) + 1)
            styles[one.label] = {
                "color": one.plot.get("color", COLOURS[colour % len(COLOURS)]),
                "marker": one.plot.get(
                    "marker", "none" if one.is_bound and not has_settings else MARKERS[marker % len(MARKERS)]
                ),
                "linestyle": LINE_STYLES.get(one.plot.get("linestyle", ""), DASHES[dashes % len(DASHES)]),
            }
    return styles


class Marks(NamedTuple):
    """Points in one style. `spans` are the lengths of their bars, down and up."""

    style: dict[str, Any]
    x: np.ndarray
    y: np.ndarray
    spans: np.ndarray | None = None
    is_at_foot: bool = False  # `y` is then a share of the axes' height


class Points(NamedTuple):
    """Of one curve. Where a rate has no estimate, `y` is its upper bound."""

    x: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_bound: np.ndarray
    is_rate: bool = True  # an error rate, and not a metric

    @classmethod
    def of(cls, series: Series, x_name: str, metric: str, is_rate: bool) -> "Points":
        names = x_name, metric, f"{metric}_low", f"{metric}_high"
        x, y, *ends = (np.array([row.get(name) for row in series.rows], float) for name in names)
        low, high = np.where(np.isnan(ends), y, ends)
        is_bound = np.array([row["upper_bound"] and is_rate for row in series.rows])
        return cls(x, np.where(is_bound, high, y), low, high, is_bound, is_rate)

    @property
    def is_sure(self) -> np.ndarray:
        return ~self.is_bound & ((self.high <= WIDEST * self.low) | (not self.is_rate))

    @property
    def is_faint(self) -> np.ndarray:
        return ~self.is_bound & ~self.is_sure

    @property
    def is_in_place(self) -> np.ndarray:
        """The upper bound, if any, that is low enough to be drawn at its value."""
        is_lowest = np.arange(self.y.size) == np.argmin(np.where(self.is_bound, 2 * self.y, self.y))
        return self.is_bound & is_lowest

    def marks(self, style: dict[str, Any]) -> Iterator[Marks]:
        """How the curve is drawn, so that no point looks more certain than it is."""
        x, y, faint = self.x, self.y, self.is_faint
        spans = np.maximum([y - self.low, self.high - y], 0)
        yield Marks(style, x, np.where(self.is_sure, y, np.nan), spans if spans.any() else None)
        marker = "." if style["marker"] == "none" else style["marker"]
        if faint.any():
            dim = style | {"linestyle": "none", "marker": marker, "alpha": FAINT}
            yield Marks(dim, x[faint], y[faint], np.minimum(spans, [0.9999 * y, spans[1]])[:, faint])
        triangles = style | {"linestyle": "none", "marker": "v", "markerfacecolor": style["color"]}
        yield Marks(triangles, x[self.is_in_place], y[self.is_in_place])
        # Any other bound would look like a floor, or like a curve that rises. It goes to the foot of the axes.
        others = x[self.is_bound & ~self.is_in_place]
        yield Marks(triangles | {"alpha": 2 * FAINT}, others, np.full(others.size, 0.015), is_at_foot=True)
