"""The table of a result."""

import re
from typing import Any, TextIO

from ..channel.snr import SNR_DEFINITIONS
from ..sweep.record.results import Results
from .terminal import show


def _rate(row: dict[str, Any], name: str) -> str:
    return "" if row[name] is None else f"{'<' if row['upper_bound'] else ''}{row[name]:.2e}"


def show_results(stream: TextIO, results: Results) -> None:
    """One line a point."""
    rows, over = results.rows(), [results.over] if results.over else []
    coded = any(system.sizes["num_codewords"] for curve in results.curves for system in curve.systems)
    lines = [
        [
            "curve",
            *over,
            "SNR (dB)",
            "BER",
            "95% interval",
            *["BLER"] * coded,
            "frames",
            "frame errors",
            "bit errors",
            "",
        ]
    ]
    for row in rows:
        snr = f"{SNR_DEFINITIONS[row['snr_definition']].split()[0]} {row['snr_db']:g}"
        counts = [str(row[name]) for name in ("frames", "frame_errors", "bit_errors")]
        note = "; ".join(filter(None, [row["note"], "unfinished" * (row["stopped_by"] == "unfinished")]))
        spread = "" if row["upper_bound"] else f"{row['ber_low']:.2e} to {row['ber_high']:.2e}"
        rates = [_rate(row, "ber"), spread, *[_rate(row, "bler")] * coded]
        lines.append([row["curve"], *(f"{row[name]:g}" for name in over), snr, *rates, *counts, note])
        for user in (name.removesuffix("_bit_errors") for name in row if re.fullmatch(r"user_\d+_bit_errors", name)):
            errors, ber, low, high = (row[f"{user}_{name}"] for name in ("bit_errors", "ber", "ber_low", "ber_high"))
            rates = [f"{ber:.2e}", f"{low:.2e} to {high:.2e}"] if errors else [f"<{ber:.2e}", ""]
            lines.append(
                [f"  {user.replace('_', ' ')}", *[""] * (len(over) + 1), *rates, *[""] * (coded + 2), str(errors), ""]
            )
    show(stream, lines[1:], lines[0])
