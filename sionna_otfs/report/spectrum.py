"""The spectrum, peaks, ACLR and EVM of a scenario's curves."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..core.values import real
from ..results.folder import write_own
from ..results.record import csv_text
from ..scenario.curves import Curve, Scenario
from ..scenario.errors import ScenarioError
from ..scenario.reader import load_scenario
from ..sweep.frames import system_at
from .figure import STYLE, prepare, show_as_written
from .plots import AXIS_NAMES, SUFFIXES, rendered
from .series import COLOURS, DASHES, MARKERS
from .terminal import show

_SAMPLES = 2**20  # of all frames of a curve together, before oversampling
_FLOOR_DB = -80  # the lowest level that the plots show. A linear transmitter has little but rounding errors below it


class Measured(NamedTuple):
    """One system's transmitter."""

    row: dict[str, Any]
    psd: tuple[np.ndarray, np.ndarray]  # over the frequency in units of the sample rate
    paprs: np.ndarray


def _one(curve: Curve, x: float | None, over: str | None, frames: int | None, factor: int, width: Any) -> Measured:
    from ..analysis.spectrum import transmit_signal  # these import TensorFlow
    from ..core.state import private_stream
    from ..sweep.batches import borrowed_config, built

    system = curve.systems[x]
    grid = system.grid
    count = max(1, min(2000, _SAMPLES // (grid.num_time_samples * system.num_tx))) if frames is None else frames
    with borrowed_config(system), private_stream():
        signal = transmit_signal(built(system), count, factor)
        channel = grid.bandwidth * (grid.band_factor(system.channel.rolloff) if width is None else width)
        row = {"curve": curve.label} | ({over: x} if over else {})
        row |= {
            "channel_bandwidth_hz": channel,
            "aclr_db": signal.aclr_db(channel),
            "evm_db": signal.evm_db,
            "papr_db": float(np.quantile(signal.papr(), 0.99)),
            "bussgang_gain": abs(signal.bussgang_gain),
            "output_backoff_db": signal.output_backoff_db,
        }
    frequencies, density = signal.psd()
    return Measured(row, (frequencies / grid.bandwidth, density), np.sort(signal.papr()))


def _draw(scenario: Scenario, measured: dict[str, dict[float | None, Measured]], value: float | None) -> Any:
    """The figure, whose `rows` hold the numbers."""
    over = scenario.over
    with matplotlib.rc_context(STYLE):
        figure: Any = Figure(figsize=(7.5, 6.2 + 0.2 * -(-len(measured) // 3)), layout="constrained")
        (psd, papr), bottom = figure.subplots(2, 2)
        prepare(psd, "Frequency over the sample rate", "Power spectral density (dB)", False)
        prepare(papr, "PAPR before any amplifier (dB)", "Share of frames above it", True)
        for axes, name in zip(bottom, ("ACLR (dB)", "EVM (dB)")):
            prepare(axes, AXIS_NAMES.get(over, over) if over else "Curve, in the legend's order", name, False)
        for number, (label, by_value) in enumerate(measured.items()):
            style = {"color": COLOURS[number % len(COLOURS)], "linewidth": 1.1}
            style["linestyle"] = DASHES[(number + number // len(DASHES)) % len(DASHES)]
            marker = {"marker": MARKERS[number % len(MARKERS)], "markerfacecolor": "none"}
            shown = by_value[next(iter(by_value)) if value is None else value]
            psd.plot(*shown.psd, **style)
            papr.plot(shown.paprs, np.linspace(1, 0, len(shown.paprs), endpoint=False), **style)
            for axes, key in zip(bottom, ("aclr_db", "evm_db")):
                values = np.clip([one.row[key] for one in by_value.values()], _FLOOR_DB, -_FLOOR_DB)
                axes.plot(list(by_value) if over else [number + 1], values, **style, **marker, label=label)
                if not over:
                    axes.set_xticks(range(1, len(measured) + 1))
        psd.set(xlim=(-2.5, 2.5), ylim=(_FLOOR_DB, 8))
        if over:
            psd.set_title(f"At {over} = {shown.row[over]:g}", fontsize="medium")
        legend = figure.legend(
            bottom[0].get_lines(), list(measured), loc="outside lower center", ncols=3, frameon=False
        )
        show_as_written([figure.suptitle(scenario.title), *legend.get_texts()])
    figure.rows = [one.row for by_value in measured.values() for one in by_value.values()]
    return figure


def plot_spectrum(
    scenario: Scenario | str | Path | Mapping[str, Any],
    *,
    num_frames: int | None = None,
    oversampling: int = 8,
    channel_width: float | None = None,
    value: float | None = None,
) -> Any:
    """A Matplotlib figure of each curve's power spectral density, PAPR, ACLR and EVM. Its `rows` hold the numbers.

    It simulates only the transmitters, on the same random numbers each time. ACLR and EVM are drawn against
    ``sweep.over``, if there is one.

    Parameters
    ----------
    scenario : Anything that `load_scenario` takes, or its result.
    num_frames : For each system. By default as many as hold a million samples, up to 2,000.
    oversampling : As for `PulseShaper`.
    channel_width : Of the ACLR's channels, over the sample rate. By default each curve's occupied band.
    value : The one of ``sweep.values`` at which the spectrum and the PAPR are drawn. By default the first.
    """
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    curves = [curve for curve in scenario.curves if not next(iter(curve.systems.values())).sizes()["is_bound"]]
    if not curves:
        raise ScenarioError("The scenario has only bounds, which send no signal. Add a simulated curve.")
    for curve in curves if value is not None else ():
        system_at(scenario, curve, value)
    try:
        width = None if channel_width is None else real("channel_width", channel_width, above=True)
        options = scenario.over, num_frames, oversampling, width
        measured = {curve.label: {x: _one(curve, x, *options) for x in curve.systems} for curve in curves}
    except ValueError as error:
        raise ScenarioError(str(error)) from None
    return _draw(scenario, measured, value)


def save_spectrum(scenario: Scenario, folder: Path, stream: TextIO, **options: Any) -> None:
    """Write the plot in each format and the table into `folder`, and print the table."""
    figure = plot_spectrum(scenario, **options)
    folder.mkdir(parents=True, exist_ok=True)
    plots = {f"spectrum{suffix}": rendered(figure, f"spectrum{suffix}") for suffix in SUFFIXES}
    write_own(folder, plots | {"spectrum.csv": csv_text(list(figure.rows[0]), figure.rows).encode()})
    cells = [[f"{round(x, 2):.8g}" if isinstance(x, float) else x or "" for x in row.values()] for row in figure.rows]
    show(stream, cells, list(figure.rows[0]))
    print(f"Saved in {folder}", file=stream)
