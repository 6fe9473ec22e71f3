"""Curves from elsewhere, such as another paper's, read from a table."""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.keys import plain
from ...files.names import with_units
from ...files.tables import Table, number, numeric, read_table, trimmed
from ...files.text import naming, one_line
from ...scenario.errors import ScenarioError

_MAX_BYTES, _MAX_CURVES = 2**20, 20
_HIGHEST_RATE = 1.1  # a rate of 1 that was read off a plot may lie a little above it
_NO_VALUE = ("", "-", "\u2013", "\u2014", "nan", "na", "n/a", "#n/a", "null", "none")
_SNR = re.compile(r"^(snr|e[bs]n[0o]|1n[0o])(in)?(db)?$|^x$|^db$")
_REMARK = re.compile("note|comment|remark|source|stopped")
_QUANTITIES = {"ber": r"\bber\b|bit error rat", "bler": r"\b(bler|fer)\b|(block|frame) error rat", "nmse": r"\bnmse\b"}
_EXAMPLE = "Write the headings curve,snr_db,ber and then one point a line."


class Published(NamedTuple):
    """One curve, in the order of `x`."""

    label: str
    x: list[float]
    y: list[float]
    x_heading: str


def _plain_cell(cell: str) -> str:
    """With ``2 x 10^-3``, ``5 dB`` and ``10%`` written as numbers."""
    cell = trimmed(cell)
    if found := re.fullmatch(r"(?:([\d.,]+) *[x*\u00d7] *)?10\^[({]?([-+\u2212]?\d+)[)}]?", cell):
        return f"{found[1] or 1}e{found[2]}"
    return re.sub(r"(?i)^([-+\u2212]?[\d.,]+) *dB$", r"\1", re.sub(r"^([\d.,]+) *%$", r"\1e-2", cell))


def _names(heading: str, quantity: str) -> bool:
    pattern = _QUANTITIES.get(quantity, rf"\b{re.escape(quantity.replace('_', ' '))}\b")
    return bool(re.search(pattern, heading.lower().replace("_", " ")))


def _is_x(heading: str, over: str | None) -> bool:
    word = re.sub(r"[(\[].*|[${}\\#%]", "", plain(heading))
    return word in (plain(over), plain(over.partition(".")[2]), "x") if over else bool(_SNR.search(word))


def _rank(cells: list[str], over: str | None) -> tuple[int, ...]:
    """A row names the columns if it names the x axis. Its other cells may be numbers, such as the curves' speeds."""
    axes = [cell for cell in cells if _is_x(cell, over)]
    if not axes or len(list(filter(None, cells))) < 2 or (numeric(cells) and cells[0] not in axes):
        return ()
    return True, any(plain(cell) != "db" for cell in axes), any(_names(x, one) for x in cells for one in _QUANTITIES)


def _holds_labels(word: str, cells: list[str]) -> bool:
    """Whether the column has several texts, of which one stands for several rows."""
    texts = [cell for cell in cells if cell.lower() not in _NO_VALUE]
    has_groups = 1 < len(set(texts)) < len(cells) and not numeric(texts)
    return word in ("name", "scheme", "series") or (has_groups and not _REMARK.search(word))


def _pairs(headings: list[str], used: list[int], metric: str, over: str | None) -> list[tuple[int, int]]:
    """The column of x and of y for each curve, among those that are `used` by numbers."""
    if not any(headings):
        if len(used) != 2:
            raise ValueError(f"It has {len(used)} columns of numbers and no headings. {_EXAMPLE}")
        return [(used[0], used[1])]
    if unnamed := [place for place in used if place and not headings[place]]:
        raise ValueError(f"Column {unnamed[0] + 1} has no heading. If commas are decimal marks too, separate by ;.")
    used = [place for place in used if headings[place]] if len(used) > 2 else used  # a row number has none
    axes = [place for place in used if _is_x(headings[place], over)]
    others = [place for place in used if place not in axes]
    named = [place for place in others if _names(headings[place], metric)]
    ends = [place for place in named if re.search(r"[_ ](low|high)$", headings[place].lower())]
    named = [place for place in named if plain(headings[place]) == plain(metric)] or sorted({*named} - {*ends})
    axes = axes or [place for place in others if place not in named][:1]
    values = named or [place for place in others if place not in axes]
    if not named and (wrong := [headings[x] for x in values if any(_names(headings[x], one) for one in _QUANTITIES)]):
        raise ValueError(
            f"It has the column {wrong[0]!r}, and the plot shows the {metric.upper()}. Choose that metric."
        )
    if not axes or not values or number(headings[axes[0]]) is not None:
        raise ValueError(f"It needs a column for the x axis and one for the {metric.upper()}, not a row. {_EXAMPLE}")
    if len(axes) > 1 and [place + 1 for place in axes] != values:
        raise ValueError(f"Both {headings[axes[0]]!r} and {headings[axes[1]]!r} may be the x axis. Remove one.")
    return list(zip(axes, values)) if len(axes) > 1 else [(axes[0], place) for place in values]


def _values(table: Table, pairs: list[tuple[int, int]]) -> dict[int, np.ndarray]:
    """By column, real numbers with NaN for an empty cell. Every y has its x."""
    places = sorted({place for pair in pairs for place in pair})
    values = dict(zip(places, table.numbers(places, _NO_VALUE)))
    for across, up in pairs:
        for place in across, up:
            if (wrong := ~np.isnan(values[up]) & ~(np.isfinite(values[place]) & np.isreal(values[place]))).any():
                raise table.error(int(wrong.argmax()), place, ", which is not a finite, real number.")
    for place in places:
        is_percent = ["%" in table.headings[place] and not cell.endswith("e-2") for cell in table.columns[place]]
        values[place] = values[place].real / np.where(is_percent, 100, 1)
    return values


def _check_one_curve(x: np.ndarray, y: np.ndarray, lines: np.ndarray, is_labelled: bool, has_more: bool) -> None:
    """Refuse points that are of several curves. `has_more` says whether a column that is not used might part them."""
    order = np.argsort(x, kind="stable")
    rises, steps = np.diff(y[order]), np.diff(x)
    if (repeats := order[1:][(np.diff(x[order]) == 0) & (rises != 0)]).size:
        raise ValueError(f"Line {lines[repeats[0]]} has a second value at {x[repeats[0]]:g}. {_EXAMPLE}")
    turns = np.count_nonzero(np.diff(np.sign(rises[rises != 0])))
    restarts = steps * steps[:1] < 0
    if not is_labelled and restarts.any() and (turns or (np.diff(lines)[restarts] > 1).any()):
        line = lines[restarts.argmax() + 1]
        raise ValueError(f"The x axis starts anew on line {line}. If it is one curve, sort it. If not: {_EXAMPLE}")
    if not is_labelled and has_more and turns > 2:
        raise ValueError(f"Its points zigzag, so another column may tell several curves apart. {_EXAMPLE}")


def _curves(table: Table, name: str, metric: str, over: str | None, is_logarithmic: bool) -> Iterator[Published]:
    if not table.lines:
        raise ValueError(f"It has no line with two numbers. {_EXAMPLE}")
    table.headings = headings = with_units(table.headings, table.units)
    words = list(map(plain, headings))
    places = [place for place, word in enumerate(words) if word in ("curve", "label", "legend")][:1]
    places = places or [place for place, word in enumerate(words) if _holds_labels(word, table.columns[place])]
    used = [place for place, cells in enumerate(table.columns) if place not in places and numeric(cells)]
    pairs = _pairs(headings, used, metric, over)
    values, (labels, group), lines = _values(table, pairs), table.groups(places, "curve"), np.array(table.lines)
    for across, up in pairs:
        is_guessed = not over and not _is_x(headings[across], over) and len(lines) > 1
        if is_guessed and values[across].min() >= 0 and values[across].max() < 1:
            raise ValueError(f"Column {across + 1} is taken for the SNR, but seems to hold rates. {_EXAMPLE}")
        own = "" if len(pairs) == 1 and _names(headings[up], metric) else headings[up]
        if plain(own) == "y":  # WebPlotDigitizer writes X and Y for each curve, under its name
            above = table.above[-1].cells if table.above else []
            own = "".join(above[across : across + 1]) if len(above) > 1 else ""
        for member, cells in enumerate(labels):
            rows = np.flatnonzero((group == member) & ~np.isnan(values[up]))
            x, y, label = values[across][rows], values[up][rows], ", ".join(filter(None, [name, *cells, own]))
            is_shown = y != 0 if is_logarithmic else np.isfinite(y)  # 0 means that no error was seen
            is_high = (y > _HIGHEST_RATE) & (metric in ("ber", "bler") and "bound" not in label.lower())
            if (wrong := (y < 0) & is_logarithmic | is_high & is_high[is_shown].all()).any():
                line, cell = lines[rows[wrong][0]], table.columns[up][rows[wrong][0]]
                raise ValueError(f"Line {line}: {cell!r} is not a valid {metric.upper()}. Write it as in 1e-3.")
            if is_high.any():
                table.warnings.append(f"{label} exceeds 1, as only a bound can. For per cent, put % in the heading.")
            _check_one_curve(x, y, lines[rows], bool(places) or pairs[0][0] != pairs[-1][0], len(used) > len(values))
            x, firsts = np.unique(x[is_shown], return_index=True)
            if x.size:
                yield Published(label, x.tolist(), y[is_shown][firsts].tolist(), headings[across])


def read_published(
    path: Path, name: str | None, metric: str, over: str | None, is_logarithmic: bool
) -> list[Published]:
    """The curves of a file. Their labels begin with `name`, by default the file's."""
    with naming(path, ScenarioError):
        table = read_table(path, partial(_rank, over=over), _MAX_BYTES, spelt=_plain_cell)
        curves = list(_curves(table, path.stem if name is None else name, metric, over, is_logarithmic))
        if not 0 < len(curves) <= _MAX_CURVES:
            raise ValueError(f"It holds {len(curves)} curves that can be drawn. Give from 1 to {_MAX_CURVES}.")
    for message in table.warnings:
        warnings.warn(one_line(f"{path}: {message}"), stacklevel=4)
    return curves
