"""The table of a result."""

import re
from typing import Any, TextIO

from ..mapping.scheme import SNR_DEFINITIONS
from ..sweep.record.results import Results
from .terminal import show

_WEIGHTED = (
    "* Raw counts of importance sampling, which draws bad frames more often than they occur. The rates are weighted\n"
    "  to undo that, so they are not the ratios of these counts."
)


def _rate(row: dict[str, Any], name: str) -> str:
    if row[f"{name}_high"] is None:
        return ""
    return f"{row[name]:.2e}" if row[name] else f"<{row[f'{name}_high']:.2e}"


def _spread(row: dict[str, Any], name: str) -> str:
    return f"{row[f'{name}_low']:.2e} to {row[f'{name}_high']:.2e}" if row[name] else ""


def show_results(stream: TextIO, results: Results) -> None:
    """One line a point."""
    rows, over = results.rows(), [results.over] if results.over else []
    coded = any(system.sizes["num_codewords"] for curve in results.curves for system in curve.systems)
    metrics = [name for name in results._metrics() if name != "nmse" and any(name in row for row in rows)]
    lines = [
        [
            "curve",
            *over,
            "SNR (dB)",
            "BER",
            "95% interval",
            *["BLER"] * coded,
            *metrics,
            "frames",
            "frame errors",
            "bit errors",
            "",
        ]
    ]
    weighted = {
        (curve.label, system.x, point.snr_db)
        for curve in results.curves
        for system in curve.systems
        for point in system.points
        if point.tally.frames and point.tally.max_weight != 1
    }
    for row in rows:
        star = "*" * ((row["curve"], row[over[0]] if over else None, row["snr_db"]) in weighted)
        snr = f"{SNR_DEFINITIONS[row['snr_definition']].split()[0]} {row['snr_db']:g}"
        counts = [str(row["frames"]), *(f"{row[name]}{star}" for name in ("frame_errors", "bit_errors"))]
        note = "; ".join(filter(None, [row["note"], "unfinished" * (row["stopped_by"] == "unfinished")]))
        rates = [_rate(row, "ber"), _spread(row, "ber"), *[_rate(row, "bler")] * coded]
        rates += ["" if row.get(name) is None else f"{row[name]:.4g}" for name in metrics]
        lines.append([row["curve"], *(f"{row[name]:g}" for name in over), snr, *rates, *counts, note])
        for user in (name.removesuffix("_bit_errors") for name in row if re.fullmatch(r"user_\d+_bit_errors", name)):
            errors, rates = row[f"{user}_bit_errors"], [_rate(row, f"{user}_ber"), _spread(row, f"{user}_ber")]
            lines.append(
                [
                    f"  {user.replace('_', ' ')}",
                    *[""] * (len(over) + 1),
                    *rates,
                    *[""] * (coded + len(metrics) + 2),
                    f"{errors}{star}",
                    "",
                ]
            )
    show(stream, lines[1:], lines[0])
    if weighted:
        print(_WEIGHTED, file=stream)
