"""Which panel a line goes into, and how it is drawn there."""

import math
from collections import Counter
from collections.abc import Callable, Hashable
from operator import attrgetter
from typing import Any

from ..scenario.tables import LINE_STYLES
from .series import Series

# Markers and dashes tell the curves apart in greyscale. The colours suit colour-blind readers.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^DPX*<>hp"
_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 2)))
_FULL_PANEL, _MAX_PANELS = 8, 6

Panels = list[tuple[str, list[Series]]]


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
    grey, dashes = ("0.45", "0.65")[number // len(_MARKERS) % 2], _DASHES[number % len(_DASHES)]
    return {"color": grey, "markerfacecolor": grey, "marker": _MARKERS[number % len(_MARKERS)], "linestyle": dashes}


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
            marker += twin * (max(markers.values()) + 1) + colour // len(_COLOURS)
            colour += twin * (max(colours.values()) + 1)
            styles[one.label] = {
                "color": one.plot.get("color", _COLOURS[colour % len(_COLOURS)]),
                "marker": one.plot.get(
                    "marker", "none" if one.is_bound and not has_settings else _MARKERS[marker % len(_MARKERS)]
                ),
                "linestyle": LINE_STYLES.get(one.plot.get("linestyle", ""), _DASHES[dashes % len(_DASHES)]),
            }
    return styles
