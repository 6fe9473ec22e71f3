"""Draws the two figures of docs/comparisons.md that are no sweep's own, and prints that page's tables."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

import sionna_otfs as so
from sionna_otfs.report.plots import save_figure
from sionna_otfs.results.record import csv_text

DOCS = Path(__file__).parents[1]
TARGET, LINEAR_DB = 1e-3, 30
STYLES = [("#000000", "o"), ("#0072B2", "s"), ("#D55E00", "^")]


def needed_snr(rows: list[dict]) -> float:
    """Where the logarithm of the BER first crosses the target, or NaN."""
    snr, ber = np.array(sorted((row["snr_db"], row["ber"]) for row in rows if not row["upper_bound"])).T
    if not (after := np.argmax(ber < TARGET)):
        return np.nan
    return float(np.interp(np.log(TARGET), np.log(ber[[after, after - 1]]), snr[[after, after - 1]]))


def degradation() -> None:
    results = so.load_results(DOCS / "results" / "amplifier")
    with rc_context({"font.size": 9}):
        figure = Figure(figsize=(7.2, 3.2), layout="constrained")
        panels = figure.subplots(1, 2)
        for curve, (color, marker) in zip(results.curves, STYLES, strict=True):
            rows = [row for row in results.rows() if row["curve"] == curve.label]
            backoffs = sorted({row[results.over] for row in rows})
            needed = {x: needed_snr([row for row in rows if row[results.over] == x]) for x in backoffs}
            linear = needed.pop(LINEAR_DB)
            saturation = np.array([x + snr for x, snr in needed.items()])
            for axes, values in zip(panels, (saturation - linear, saturation)):
                axes.plot(list(needed), values, color=color, marker=marker, markerfacecolor="none", label=curve.label)
            print(
                f"{curve.label}: linear {linear:.2f} dB; at saturation", dict(zip(needed, saturation.round(2).tolist()))
            )
        for axes, name in zip(panels, ("Total degradation (dB)", "Eb/N0 plus back-off (dB)")):
            axes.set(xlabel="Input back-off (dB)", ylabel=name)
            axes.grid(linewidth=0.5, color="0.8")
        panels[0].legend()
        figure.suptitle("For a BER of 1e-3")
        save_figure(figure, DOCS / "degradation.png")


def spectrum() -> None:
    figure = so.plot_spectrum("spectrum")
    save_figure(figure, DOCS / "spectrum.png")
    print(csv_text(list(figure.rows[0]), figure.rows))


if __name__ == "__main__":
    degradation()
    spectrum()
