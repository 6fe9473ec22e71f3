"""A figure as LaTeX for pgfplots, with its data in the same file."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb

from ..lines import FAINT, Points
from .escapes import latex

Drawn = tuple[str, Points, dict[str, Any]]  # a curve's label, its points and its style

_MARKS = {
    "none": "none",
    "o": "*",
    ".": "*",
    "s": "square*",
    "^": "triangle*",
    "D": "diamond*",
    "d": "diamond*",
    "p": "pentagon*",
    "P": "oplus*",
    "X": "otimes*",
    "h": "halfcircle*",
    "*": "star",
    "x": "x",
    "+": "+",
}
_TRIANGLES = {"v": 180, "<": 90, ">": 270}
_DASHES = {"-": "solid", "--": "dashed", "-.": "dashdotted", ":": "dotted", "none": "only marks"}
_LEFT_INCHES, _BELOW_INCHES = 0.6, 0.55  # of a pair of axes, for its ticks and labels


def _options(style: dict[str, Any]) -> str:
    red, green, blue = to_rgb(style["color"])
    colour, marker, dashes = (
        f"{{rgb,1:red,{red:.3f};green,{green:.3f};blue,{blue:.3f}}}",
        style["marker"],
        style["linestyle"],
    )
    if isinstance(dashes, tuple):
        dashes = "dash pattern=" + " ".join(f"{('on', 'off')[n % 2]} {x}pt" for n, x in enumerate(dashes[1]))
    mark = "triangle*" if marker in _TRIANGLES else _MARKS.get(marker, "asterisk")
    fill = "white" if style.get("markerfacecolor", "white") == "white" else colour
    marks = f"solid, fill={fill}" + (f", rotate={_TRIANGLES[marker]}" if marker in _TRIANGLES else "")
    opacity = f", opacity={style['alpha']}" if "alpha" in style else ""
    return f"color={colour}, {_DASHES.get(dashes, dashes)}, mark={mark}, mark options={{{marks}}}{opacity}"


def _plot(style: dict[str, Any], x: np.ndarray, y: np.ndarray, ends: Sequence[np.ndarray] = ()) -> Iterator[str]:
    if not np.isfinite(y).any():
        return
    bars = ", error bars/.cd, y dir=both, y explicit, error bar style={solid, thin}" * bool(ends)
    columns = "[x=x, y=y, y error minus=minus, y error plus=plus]" * bool(ends)
    yield f"\\addplot[forget plot, {_options(style)}{bars}] table{columns} {{"
    yield "x y" + " minus plus" * bool(ends)
    spans: Any = np.nan_to_num(np.maximum([y - ends[0], ends[1] - y], 0)) if ends else []
    yield from (" ".join(f"{value:.7g}" for value in row) for row in zip(x, y, *spans))
    yield "};"


def _curve(label: str, points: Points, style: dict[str, Any], foot: float) -> Iterator[str]:
    """As `draw` shows it. `foot` is the height of the marks for upper bounds."""
    x, y, faint = points.x, points.y, points.is_faint
    yield f"% {latex(label)}"
    ends = (points.low, points.high) if (points.low < points.high).any() else ()
    yield from _plot(style, x, np.where(points.is_sure, y, np.nan), ends)
    dim = style | {"linestyle": "none", "alpha": FAINT, "marker": "." if style["marker"] == "none" else style["marker"]}
    yield from _plot(dim, x[faint], y[faint], [np.maximum(end[faint], y[faint] * 1e-4) for end in ends])
    triangles = style | {"linestyle": "none", "marker": "v", "markerfacecolor": style["color"]}
    yield from _plot(triangles, x[points.is_in_place], y[points.is_in_place])
    at_foot = x[points.is_bound & ~points.is_in_place]
    yield from _plot(triangles | {"alpha": 2 * FAINT}, at_foot, np.full(at_foot.size, foot))


def pgfplots(figure: Any) -> str:
    """The curves that `plot_results` drew, with the size, limits and axis labels that the figure has now."""
    panels, legend = figure.panels, figure.legend_entries
    rows, columns = panels[0][0].get_subplotspec().get_geometry()[:2]
    width, height = figure.get_size_inches()
    width, height = width / columns, (height - figure.legend_inches) / rows
    lines = [r"% The preamble needs \usepackage{pgfplots}.", r"\begin{tikzpicture}[font=\footnotesize]"]
    lines.append(r"\pgfplotsset{compat=1.14}")
    for number, (axes, curves) in enumerate(panels):
        (left, right), (low, high), is_log = axes.get_xlim(), axes.get_ylim(), axes.get_yscale() == "log"
        options = [
            f"at={{({number % columns * width:.3f}in,{-(number // columns) * height:.3f}in)}}, scale only axis",
            f"width={width - _LEFT_INCHES - 0.12:.3f}in, height={height - _BELOW_INCHES:.3f}in",
            f"xmin={left:.7g}, xmax={right:.7g}, ymin={low:.7g}, ymax={high:.7g}",
            f"ymode={'log' if is_log else 'normal'}",
            f"xlabel={{{latex(axes.get_xlabel())}}}, ylabel={{{latex(axes.get_ylabel())}}}",
            f"title={{{latex(axes.get_title())}}}, title style={{yshift=-6pt}}",
            "grid=both, major grid style={black!20}, minor grid style={black!8}, unbounded coords=jump",
            "every axis plot/.append style={semithick, mark size=1.8pt}",
        ]
        has_legend = number == (rows - 1) * columns
        if has_legend:
            middle = (columns * width - 0.12) / 2 - _LEFT_INCHES
            options.append(f"legend columns={min(figure.legend_columns, len(legend))}, legend cell align=left")
            place = f"at={{(0,0)}}, xshift={middle:.3f}in, yshift=-0.42in, anchor=north"
            options.append(f"legend style={{{place}, draw=none, font=\\scriptsize, column sep=3pt}}")
        lines += [r"\begin{axis}[", *(f"  {option}," for option in options), "]"]
        foot = low * math.pow(high / low, 0.015) if is_log else low
        lines += [line for label, points, style in curves for line in _curve(label, points, style, foot)]
        for label, style in legend if has_legend else ():
            lines += [f"\\addlegendimage{{{_options(style)}}}", f"\\addlegendentry{{{latex(label)}}}"]
        lines.append(r"\end{axis}")
    return "\n".join([*lines, "\\end{tikzpicture}%\n"])
