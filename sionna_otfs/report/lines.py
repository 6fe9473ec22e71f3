"""Draws one curve, so that no point looks more certain than it is."""

from typing import Any, NamedTuple

import numpy as np

from .series import Series

WIDEST = 3  # the upper end of an interval over the lower, up to which a point is joined to its neighbours
FAINT = 0.3
HOLLOW: dict[str, Any] = {"markersize": 5, "markerfacecolor": "white", "linewidth": 1.1}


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


def draw(axes: Any, points: Points, style: dict[str, Any]) -> None:
    x, y, colour = points.x, points.y, style["color"]
    axes.plot(x, np.where(points.is_sure, y, np.nan), **HOLLOW | style)
    spans = np.maximum([y - points.low, points.high - y], 0)
    if (sure := points.is_sure & spans.any(axis=0)).any():
        axes.errorbar(
            x[sure], y[sure], spans[:, sure], fmt="none", ecolor=colour, elinewidth=0.7, capsize=2, capthick=0.7
        )
    if (faint := points.is_faint).any():
        marker = "." if style["marker"] == "none" else style["marker"]
        dim = {"color": colour, "marker": marker, "linestyle": "none", "alpha": FAINT}
        axes.errorbar(x[faint], y[faint], spans[:, faint], elinewidth=0.5, **HOLLOW, **dim)
    # Any other bound would look like a floor, or like a curve that rises. It goes to the foot of the axes.
    triangles = {"color": colour, "marker": "v", "markersize": 5, "linestyle": "none"}
    axes.plot(x[points.is_in_place], y[points.is_in_place], **triangles)
    at_foot = x[points.is_bound & ~points.is_in_place]
    axes.plot(at_foot, np.full(at_foot.size, 0.015), transform=axes.get_xaxis_transform(), alpha=2 * FAINT, **triangles)
