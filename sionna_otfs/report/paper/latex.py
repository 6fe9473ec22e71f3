"""Labels as LaTeX, so that each shows as it was written, and a figure for pgfplots with its data in the same file."""

import functools
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from pylatexenc import latexencode

from ..series import Marks

# After \\ brackets and a star would be read as its options, and after ! or ? a backtick would turn those upside down.
_SIGNS = {ord("|"): r"\textbar"} | {ord(sign): f"{{{sign}}}" for sign in "[]*`"}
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


@functools.cache
def _encoder() -> latexencode.UnicodeToLatexEncoder:
    """Cyrillic letters stay as they are, since their commands need a preamble that few papers have."""
    known = {code: text for code, text in latexencode.get_builtin_uni2latex_dict().items() if not 0x400 <= code < 0x530}
    rule = latexencode.UnicodeToLatexConversionRule(latexencode.RULE_DICT, known | _SIGNS)
    return latexencode.UnicodeToLatexEncoder(conversion_rules=[rule], unknown_char_warning=False)


def latex(text: str) -> str:
    r"""Warns of characters that pdfLaTeX cannot set.

    >>> print(latex("50% & $x_1"))
    50\% \& \$x\_1
    """
    escaped = _encoder().unicode_to_latex("".join(filter(str.isprintable, " ".join(text.split()))))
    if foreign := re.sub(r"[ -~]", "", escaped):
        warnings.warn(
            f"pdfLaTeX may not set {foreign[:20]} in {text!r}. Use LuaLaTeX or XeLaTeX with a font that has them.",
            stacklevel=2,
        )
    return with_mathematics(re.sub("-(?=-)", "-{}", escaped))


def with_mathematics(text: str) -> str:
    """With the definitions of the SNR as formulas."""
    return re.sub(r"\b1/N0\b", "$1/N_0$", re.sub(r"\bEb/N0\b", "$E_b/N_0$", text))


def markdown(text: str) -> str:
    r"""
    >>> print(markdown("a|b *c*"))
    a\|b \*c\*
    """
    return re.sub(r"[\\`*_\[\]<>|$&~#]", r"\\\g<0>", " ".join(text.split()))


def _options(style: dict[str, Any]) -> str:
    from matplotlib.colors import to_rgb  # slow to import

    red, green, blue = to_rgb(style["color"])
    colour = f"{{rgb,1:red,{red:.3f};green,{green:.3f};blue,{blue:.3f}}}"
    marker, dashes = style["marker"], style["linestyle"]
    if isinstance(dashes, tuple):
        dashes = "dash pattern=" + " ".join(f"{('on', 'off')[n % 2]} {x}pt" for n, x in enumerate(dashes[1]))
    mark = "triangle*" if marker in _TRIANGLES else _MARKS.get(marker, "asterisk")
    fill = "white" if style.get("markerfacecolor", "white") == "white" else colour
    marks = f"solid, fill={fill}" + (f", rotate={_TRIANGLES[marker]}" if marker in _TRIANGLES else "")
    opacity = f", opacity={style['alpha']}" if "alpha" in style else ""
    return f"color={colour}, {_DASHES.get(dashes, dashes)}, mark={mark}, mark options={{{marks}}}{opacity}"


def _plot(marks: Marks, axes: Any) -> Iterator[str]:
    y = marks.y
    if marks.is_at_foot:
        y = (axes.transAxes + axes.transData.inverted()).transform(np.c_[y, y])[:, 1]
    if not np.isfinite(y).any():
        return
    options = f"forget plot, {_options(marks.style)}"
    if marks.spans is None:
        yield f"\\addplot[{options}] table {{\nx y"
    else:
        bars = "error bars/.cd, y dir=both, y explicit, error bar style={solid, thin}"
        bars += ", error mark options={rotate=90, mark size=3pt, solid, thin}"  # wider than the markers
        yield f"\\addplot[{options}, {bars}] table[x=x, y=y, y error minus=minus, y error plus=plus] {{\nx y minus plus"
    spans = [] if marks.spans is None else list(np.nan_to_num(marks.spans))
    yield from (" ".join(f"{value:.7g}" for value in row) for row in zip(marks.x, y, *spans))
    yield "};"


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
        x_label = axes.get_xlabel() if axes.xaxis.label.get_parse_math() else latex(axes.get_xlabel())
        options = [
            f"at={{({number % columns * width:.3f}in,{-(number // columns) * height:.3f}in)}}, scale only axis",
            f"width={width - _LEFT_INCHES - 0.12:.3f}in, height={height - _BELOW_INCHES:.3f}in",
            f"xmin={left:.7g}, xmax={right:.7g}, ymin={low:.7g}, ymax={high:.7g}",
            f"ymode={'log' if is_log else 'normal'}",
            f"xlabel={{{x_label}}}, ylabel={{{latex(axes.get_ylabel())}}}",
            f"title={{{latex(axes.get_title())}}}, title style={{yshift=-6pt}}",
            "grid=both, major grid style={black!20}, minor grid style={black!8}, unbounded coords=jump",
            "every axis plot/.append style={semithick, mark size=1.5pt}",
        ]
        has_legend = number == (rows - 1) * columns
        if has_legend:
            middle = (columns * width - 0.12) / 2 - _LEFT_INCHES
            options.append(f"legend columns={min(figure.legend_columns, len(legend))}, legend cell align=left")
            place = f"at={{(0,0)}}, xshift={middle:.3f}in, yshift=-0.42in, anchor=north"
            options.append(f"legend style={{{place}, draw=none, font=\\scriptsize, column sep=3pt}}")
        lines += [r"\begin{axis}[", *(f"  {option}," for option in options), "]"]
        for label, points, style in curves:
            lines += [f"% {latex(label)}", *(line for marks in points.marks(style) for line in _plot(marks, axes))]
        for label, style in legend if has_legend else ():
            lines += [f"\\addlegendimage{{{_options(style)}}}", f"\\addlegendentry{{{latex(label)}}}"]
        lines.append(r"\end{axis}")
    return "\n".join([*lines, "\\end{tikzpicture}%\n"])
