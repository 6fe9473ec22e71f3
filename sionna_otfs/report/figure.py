"""A figure with fonts that have its labels' characters, and no Type 3 font, since publishers refuse those."""

import contextlib
import functools
import math
import os
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.backends.backend_pdf import PdfPages, RendererPdf
from matplotlib.backends.backend_ps import RendererPS
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import Normal
from matplotlib.text import Text

from .paper.latex import pgfplots
from .series import Marks, Points

STYLE: Any = {"font.size": 9, "text.usetex": False}
_HOLLOW: dict[str, Any] = {"markersize": 5, "markerfacecolor": "white", "linewidth": 1.1}
# At a column's width a bar is often shorter than a marker is tall. So the marker is clear, and narrower than the caps.
_SMALL: dict[str, Any] = {"markersize": 3.6, "markerfacecolor": "none", "linewidth": 0.9, "markeredgewidth": 0.7}
_LEGEND_CHARACTERS = 14  # of small type in an inch
# Newer versions of matplotlib ship it. It draws a box for any character.
_LAST_RESORT = "Last Resort"
_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
_FONT_TYPES: Any = {RendererPdf.__module__: "pdf.fonttype", RendererPS.__module__: "ps.fonttype"}

Drawn = tuple[str, Points, dict[str, Any]]  # a curve's label, its points and its style


@functools.cache
def _add_new_fonts() -> None:
    """Matplotlib lists the fonts once and keeps the list on disk, so it misses those installed since."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(OSError, RuntimeError, ValueError, NotImplementedError):  # such as bitmap fonts
            font_manager.fontManager.addfont(path)


def _installed() -> dict[str, str]:
    """The file of each family's most regular upright face, the sans-serif families first."""
    _add_new_fonts()
    # Matplotlib's Computer Modern fonts hold mathematical signs under the codes of letters.
    fonts = [font for font in font_manager.fontManager.ttflist if font.style == "normal" and font.name[:2] != "cm"]
    files: dict[str, str] = {}
    for font in sorted(
        fonts, key=lambda font: (font.weight not in (400, "normal"), "Sans" not in font.name, font.name)
    ):
        files.setdefault(font.name, font.fname)
    return files


def _lacking(file: str, characters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(file)
    except (OSError, RuntimeError, ValueError):  # removed since it was listed
        return characters
    return {character for character in characters if not font.get_char_index(ord(character))}


def _families_for(text: str) -> list[str]:
    """Font families that together draw `text`, the usual ones first. Warns once of what none can draw."""
    families = list(rcParams["font.family"])
    lacking = {character for character in text if unicodedata.category(character) not in ("Cc", "Cf")}
    for family in families:
        lacking = _lacking(font_manager.findfont(font_manager.FontProperties(family=[family])), lacking)
    if not lacking:
        return families
    installed = _installed()
    gaps = {name: _lacking(file, lacking) for name, file in installed.items() if not name.startswith(_LAST_RESORT)}
    while gaps and lacking - gaps[best := min(gaps, key=lambda family: len(gaps[family] & lacking))]:
        families.append(best)
        lacking &= gaps[best]
    if lacking:
        shown = "".join(dict.fromkeys(character for character in text if character in lacking))[:20]
        warnings.warn(
            f"No installed font has the characters {shown}, so the plot shows boxes for them. Install one that "
            "does, such as one of Noto Sans, and draw it again with `sionna-otfs plot`.",
            stacklevel=4,
        )
        # Named outright, it draws its boxes without a warning for each.
        families += [family for family in installed if family.startswith(_LAST_RESORT)]
    return families


def show_as_written(texts: Sequence[Text]) -> None:
    """A user's words are no mathematics, and get fonts that have their characters."""
    families = _families_for("".join(text.get_text() for text in texts))
    for text in texts:
        text.set(parse_math=False, fontfamily=families)


def prepare(axes: Any, x_label: str, y_label: str, is_logarithmic: bool) -> None:
    axes.set(xlabel=x_label, ylabel=y_label, yscale="log" if is_logarithmic else "linear")
    axes.locator_params(axis="x", steps=[1, 2, 5, 10])
    axes.grid(which="major", linewidth=0.5, color="0.8")
    axes.grid(which="minor", linewidth=0.3, color="0.92")


def _draw(axes: Any, marks: Marks, is_small: bool) -> None:
    place = {"transform": axes.get_xaxis_transform()} if marks.is_at_foot else {}
    axes.plot(marks.x, marks.y, **(_SMALL if is_small else _HOLLOW) | marks.style, **place)
    if marks.spans is not None and np.isfinite(marks.y).any():
        alpha = marks.style.get("alpha")
        bars = {"elinewidth": 0.5} if alpha else {"elinewidth": 0.7, "capsize": 2, "capthick": 0.7}
        bars |= {"capsize": 3.2, "zorder": 3} if is_small and not alpha else {}
        axes.errorbar(marks.x, marks.y, marks.spans, fmt="none", ecolor=marks.style["color"], alpha=alpha, **bars)


class PaperFigure(Figure):
    """Matplotlib reads the type of font from a global setting as it saves, and its default is Type 3.

    It also keeps what was drawn, so that `savefig` can write a ``.tex`` file for pgfplots.
    """

    def __init__(self, is_small: bool = False) -> None:
        super().__init__(layout="constrained")
        self._is_small = is_small
        self.panels: list[tuple[Any, list[Drawn]]] = []

    def add_panel(self, count: int, columns: int, curves: list[Drawn]) -> Any:
        """The next of `count` pairs of axes, with these curves."""
        axes = self.add_subplot(math.ceil(count / columns), columns, len(self.panels) + 1)
        self.panels.append((axes, curves))
        for marks in (marks for _, points, style in curves for marks in points.marks(style)):
            _draw(axes, marks, self._is_small)
        return axes

    def add_legend(self, entries: list[tuple[str, Any]], width: float, height: float, is_tight: bool) -> Any:
        """Under axes of this size, in as many columns as fit. Measuring them is slow, so only a tight figure does."""
        look = _SMALL if self._is_small else _HOLLOW
        labels, handles = [label for label, _ in entries], [Line2D([], [], **look | style) for _, style in entries]
        most = 4 if is_tight else max(1, min(4, int(width * _LEGEND_CHARACTERS / (max(map(len, labels)) + 4))))
        gaps = {"handlelength": 2.8, "columnspacing": 1, "handletextpad": 0.5} if is_tight else {"handlelength": 3.5}
        for count in range(most, 0, -1):
            legend = self.legend(
                handles, labels, loc="outside lower center", ncols=count, frameon=False, fontsize=8, **gaps
            )
            if count == 1 or not is_tight:
                break
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")  # the fonts are chosen afterwards
                for text in legend.get_texts():
                    text.set_parse_math(False)
                if legend.get_window_extent().width <= width * self.dpi:
                    break
            legend.remove()
        self.legend_entries, self.legend_columns = entries, count
        self.legend_inches = 0.17 * math.ceil(len(labels) / count)
        self.set_size_inches(width, height + self.legend_inches)
        return legend

    def savefig(self, fname: Any, **options: Any) -> None:
        is_path = isinstance(fname, str | os.PathLike)
        if (options.get("format") or (Path(fname).suffix[1:] if is_path else "")).lower() == "tex":
            content = pgfplots(self).encode()
            Path(fname).write_bytes(content) if is_path else fname.write(content)
            return
        # A file of several pages embeds its fonts when it is closed, under the setting of that time.
        with matplotlib.rc_context({} if isinstance(fname, PdfPages) else _TRUETYPE):
            super().savefig(fname, **options)

    def draw(self, renderer: Any) -> None:
        """Where the setting could not be changed, the letters are drawn as outlines, which need no font."""
        setting = _FONT_TYPES.get(type(self.canvas).__module__)
        if setting is None or matplotlib.rcParams[setting] != 3:
            return super().draw(renderer)
        texts = [text for text in self.findobj(Text) if not text.get_path_effects()]
        for text in texts:
            text.set_path_effects([Normal()])
        try:
            super().draw(renderer)
        finally:
            for text in self.findobj(Text):  # a tick that was made meanwhile has copied its neighbour
                if all(type(effect) is Normal for effect in text.get_path_effects() or ()):
                    text.set_path_effects([])
