"""Plots that are fit for a paper."""

import io
import math
import os
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.keys import plain
from ..mapping.scheme import SNR_DEFINITIONS
from ..results.folder import write_atomically, write_own
from ..results.metrics import DERIVED, RATES, Sensing, quantities
from ..results.record import Results
from ..scenario.errors import ScenarioError
from ..scenario.tables import axis_limits
from .paper.latex import with_mathematics
from .paper.published import read_published
from .series import FAINT, WIDEST, Panels, Points, Series, panels_of, published_style, series_of, short_label, styles_of

SUFFIXES = (".png", ".pdf", ".svg")
_SHORT_LABEL = 24  # characters of a y label beside which more words still fit a panel's height
AXIS_NAMES = {
    "channel.speed_kmh": "Speed (km/h)",
    "channel.max_doppler_hz": "Largest Doppler shift (Hz)",
    "channel.max_doppler_bins": "Largest Doppler shift (bins)",
    "code.mcs": "MCS index",
    "detector.num_iter": "Iterations",
    "csi.epsilon": "Relative CSI error",
    "pilot.power_db": "Pilot energy over a data symbol's (dB)",
    "channel.num_paths": "Paths",
    "channel.elevation_deg": "Elevation (degrees)",
    "amplifier.backoff_db": "Input back-off (dB)",
}
_PANEL_INCHES = 3.5, 3.0
IEEE_INCHES = {"one-column": 3.5, "two-column": 7.16}

Files = str | os.PathLike | Sequence[Any] | Mapping[str, Any]


def _limits(name: str, given: Sequence[float] | None, logarithmic: bool) -> Any:
    try:
        return None if given is None else axis_limits(given, logarithmic=logarithmic)
    except ValueError as error:
        raise ScenarioError(f"{name} is {given!r}. {error}.") from None


def _own_limits(series: list[Series], key: str) -> Any:
    return next((one.plot[key] for one in series if key in one.plot), None)


def _rate_limits(curves: Collection[Points]) -> tuple[float, float]:
    """Room for every point that is drawn in its place, but not for the long bars of the faint ones."""
    values = np.concatenate([one.y[~one.is_bound | one.is_in_place] for one in curves])
    values = values[values > 0] if values.any() else np.ones(1)
    return values.min() / 3, values.max() * 2


def _legend(
    panels: Panels, styles: dict[str, Any], curves: Collection[Points], more: list[Any]
) -> list[tuple[str, Any]]:
    """The labels and their styles, with `more` after the curves'. A line that looks the same in each panel has one."""
    named = [(short_label(one, title), one.label) for title, group in panels for one in group]
    is_alike = all(styles[label] == styles[other] for short, label in named for same, other in named if same == short)
    entries = {short if is_alike else label: styles[label] for short, label in named}
    lack = "No estimate" if any(x.low[x.is_bound].any() for x in curves) else "No errors"  # if a floor may be hidden
    keys = {
        f"Uncertain by over a factor of {WIDEST}": ("o", FAINT, [x.is_faint for x in curves]),
        f"{lack}: 95% upper bound": ("v", 1.0, [x.is_in_place for x in curves]),
        f"{lack} (the table has the bound)": ("v", 2 * FAINT, [x.is_bound & ~x.is_in_place for x in curves]),
    }
    grey = {"color": "0.3", "markerfacecolor": "0.3", "linestyle": "none"}
    return [*entries.items(), *more] + [
        (label, grey | {"marker": marker, "alpha": alpha})
        for label, (marker, alpha, used) in keys.items()
        if np.concatenate(used).any()
    ]


def _published(given: Files, metric: str, over: str | None, is_logarithmic: bool, x_label: str) -> list[Any]:
    """The label, points and style of each curve in the files."""
    files = [given] if isinstance(given, str | os.PathLike) else given
    named = files.items() if isinstance(files, Mapping) else [(None, file) for file in files]
    drawn: list[Any] = []
    for name, file in named:
        curves = read_published(Path(file), name, metric, over, is_logarithmic)
        word = re.search("e[bs]n0|^1n0", plain(curves[0].x_heading).replace("no", "n0"))
        if not over and word and (word[0] == "ebn0") != x_label.startswith("Eb/N0"):
            warnings.warn(
                f"{file} has {curves[0].x_heading!r} on its x axis, and the plot has {x_label}. The curves are "
                "comparable only under one definition of the SNR: see sweep.snr.",
                stacklevel=3,
            )
        for one in curves:
            x, y = np.array(one.x), np.array(one.y)
            drawn.append((one.label, Points(x, y, y, y, np.zeros(x.size, bool), False), published_style(len(drawn))))
    return drawn


def _x_label(series: list[Series], over: str | None) -> str:
    if over:
        return AXIS_NAMES.get(over, over)
    definitions = {SNR_DEFINITIONS[one.rows[0]["snr_definition"]] for one in series}
    return f"{definitions.pop()} (dB)" if len(definitions) == 1 else "SNR (dB), as defined in the legend"


def _layout(results: Sequence[Results], metric: str, select: str, may_split: bool) -> tuple[Panels, dict[str, Any]]:
    """The panels, and each line's style. That is chosen among all curves, so that it is the same in every plot."""
    if len(axes_of := {one.over for one in results}) != 1:
        raise ScenarioError(
            f"These results do not share one x axis: {sorted(over or 'SNR' for over in axes_of)}. Plot them apart."
        )
    if metric in DERIVED:
        results = [replace(one, curves=[replace(x, derived=[metric]) for x in one.curves]) for one in results]
    everything = series_of(results, "")
    chosen = series_of(results, select) if select else everything
    column = f"{metric}_high" if metric in RATES else metric  # a rate may have only its bound
    kept = {one.label: replace(one, rows=[row for row in one.rows if row.get(column) is not None]) for one in chosen}
    groups = [
        (title, shown)
        for title, group in panels_of(chosen, may_split)
        if (shown := [kept[one.label] for one in group if kept[one.label].rows])
    ]
    if not groups:
        which = f" with {select!r} in its label" if select else ""
        raise ScenarioError(f"No curve{which} has a {metric.upper()} to draw.")
    styles = styles_of(panels_of(everything, may_split))
    # Curves of different panels may look alike, and a selection can bring them into one.
    if select and any(
        len({str(styles.get(one.label)) for one in group} - {"None"}) < len(group) for _, group in groups
    ):
        styles = styles_of(panels_of(chosen, may_split))
    return groups, styles


def _geometry(count: int, size: str | None) -> tuple[int, float, float]:
    """For so many panels: their columns, and the width and height in inches without the legend."""
    columns = 1 if size == "one-column" else min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    if size is not None:
        width = IEEE_INCHES[size]
        return columns, width, rows * min(0.75 * width / columns + 0.1, 3.2 if rows == 1 else 2.1)
    return (columns, 6.0, 4.0) if count == 1 else (columns, columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.3)


def plot_results(
    *results: Results,
    metric: str = "ber",
    select: str = "",
    title: str | None = None,
    xlim: Sequence[float] | None = None,
    ylim: Sequence[float] | None = None,
    panels: bool = True,
    size: str | None = None,
    published: Files = (),
) -> Any:
    """Draw one result or overlay several, with 95% intervals. Returns a matplotlib `Figure`.

    A colour stands for a scheme and a line style for a receiver, unless the scenario's ``[plot]`` says otherwise.
    The figure has no Type 3 font however it is saved, and its `savefig` also writes a ``.tex`` file for pgfplots.

    Parameters
    ----------
    results : From `run_scenario` or `load_results`.
    metric : ``"ber"``, ``"bler"``, ``"nmse"``, ``"rate"``, ``"throughput"``, ``"time"``, or your own `Metric`'s name.
    select : Draw only the curves whose label contains this.
    title : The figure's title. By default that of the scenario.
    xlim, ylim : The ends of the axes. By default the scenario's, or else room for all points.
    panels : If False, all curves share one pair of axes, however many they are.
    size : ``"one-column"`` or ``"two-column"``: that width on an IEEE page, with 8-point type and no title.
    published : CSV files of other curves, such as another paper's: one, a list, or a dictionary by label.
    """
    import matplotlib  # slow to import

    from .figure import STYLE, PaperFigure, prepare, show_as_written

    known = quantities(*(system.settings for one in results for _, system in one.systems()))
    if (quantity := known.get(metric)) is None:
        raise ScenarioError(f"metric must be one of {', '.join(map(repr, known))}, not {metric!r}.")
    if size not in (None, *IEEE_INCHES):
        raise ScenarioError(f"size must be one of {', '.join(map(repr, IEEE_INCHES))}, or None, not {size!r}.")
    is_logarithmic = quantity["is_logarithmic"]
    xlim, ylim = _limits("xlim", xlim, False), _limits("ylim", ylim, is_logarithmic)
    (groups, styles), over = _layout(results, metric, select, panels), results[0].over
    series = [one for _, group in groups for one in group]
    curves = {one.label: Points.of(one, over or "snr_db", metric, metric in RATES) for one in series}
    x_label = _x_label(series, over)
    y_label = quantity["label"]
    if quantity["has_interval"] and size is None:
        y_label += (", " if len(y_label) <= _SHORT_LABEL else ",\n") + "with 95% intervals"
    others = _published(published, metric, over, is_logarithmic, x_label)
    limits = _rate_limits([*curves.values(), *(points for _, points, _ in others)]) if is_logarithmic else None
    (columns, width, height), points = _geometry(len(groups), size), 9 if size is None else 8
    with matplotlib.rc_context(STYLE | {"font.size": points}):
        figure = PaperFigure(is_small=size is not None)
        for number, (heading, group) in enumerate(groups):
            own = [(one.label, curves[one.label], styles[one.label]) for one in group]
            axes = figure.add_panel(len(groups), columns, own + others)
            prepare(axes, x_label, "" if number % columns else y_label, is_logarithmic)
            axes.set_title(heading, fontsize=points)
            axes.tick_params(which="both", labelsize=points)
            for one in group if metric in Sensing.BOUNDS else ():
                bound = Points.of(one, over or "snr_db", Sensing.BOUNDS[metric], False)
                axes.plot(bound.x, bound.y, ":", color=styles[one.label]["color"], linewidth=0.9)
            axes.set_ylim(ylim or _own_limits(group, "ylim" if metric == "ber" else f"{metric}_ylim") or limits)
            axes.set_xlim(xlim or _own_limits(group, "xlim"))
        title = results[0].title if title is None and len(results) == 1 and size is None else title or ""
        has_headings = groups[0][0] or len(groups) > 1
        top = figure.suptitle(title, size=points + 1) if has_headings else axes.set_title(title, size=points + 1)
        entries = _legend(groups, styles, curves.values(), [(label, style) for label, _, style in others])
        legend = figure.add_legend(entries, width, height, is_tight=size is not None)
        labels = [text for one in figure.axes for text in (one.title, one.xaxis.label, one.yaxis.label)]
        show_as_written([top, *legend.get_texts(), *labels])
        for axes in figure.axes if size and not over else ():
            axes.set_xlabel(with_mathematics(x_label), parse_math=True)
    return figure


def rendered(figure: Any, name: str) -> bytes:
    """The content of a file of this name, in the format of its suffix."""
    import matplotlib

    from .figure import STYLE

    content, dpi = io.BytesIO(), 600 if figure.get_figwidth() in IEEE_INCHES.values() else 200
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # said once, on drawing
        figure.savefig(content, format=Path(name).suffix[1:].lower(), dpi=dpi)
    return content.getvalue()


def save_figure(figure: Any, path: Path) -> None:
    """Write `figure` over whatever `path` holds."""
    write_atomically(path, rendered(figure, path.name))


def save_plots(results: Results, folder: Path) -> None:
    """In each format: the BER, the BLER if a curve is coded, and each metric that a curve has."""
    rows, files = results.rows(), dict[str, bytes]()
    for metric in results.quantities():
        if (metric != "bler" or results.is_coded) and any(row.get(metric) or row.get(f"{metric}_high") for row in rows):
            with warnings.catch_warnings():
                if files:  # the first has all the labels, and has warned of them
                    warnings.filterwarnings("ignore", "No installed font")
                figure = plot_results(results, metric=metric)
            files |= {metric + suffix: rendered(figure, metric + suffix) for suffix in SUFFIXES}
    write_own(folder, files)
