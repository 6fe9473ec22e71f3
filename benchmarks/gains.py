"""How often the interval of a gain holds the truth, and what pairing buys: `python -m benchmarks.gains [SECTION ...]`.

On one path, Gray QPSK is two BPSK signals of half the energy. So under 1/N0, BPSK gains exactly 3.01 dB on it at every
BER, whatever the fading.
"""

import warnings
from concurrent.futures import Future
from typing import Any

import numpy as np

import sionna_otfs as so
from sionna_otfs.core.state import reset_generator
from sionna_otfs.report.terminal import Progress
from sionna_otfs.results.record import stream_of
from sionna_otfs.run import run_on
from sionna_otfs.sweep.batches import _new_simulator
from sionna_otfs.sweep.pools import Pool
from sionna_otfs.sweep.schedule import Task

from .common import run_sections, table

SEEDS = 200
FLAT = {
    "grid": {"num_delay_bins": 8, "num_doppler_bins": 4},
    "channel": {"num_paths": 1, "max_delay_samples": 0, "precursor": 0, "speed_kmh": 0},
    "detector": {"kind": "genie"},
    "curve": [{"label": name, "scheme": {"kind": "none", "modulation": name}} for name in ("bpsk", "qpsk")],
}
COARSE = {"snr_db": "8:4:24", "target_ber": 1e-2, "batch_size": 128}
FINE = {"snr_db": "10:1:30", "find_ber": 1e-2, "target_frame_errors": 300}
SWEEPS: dict[str, dict[str, Any]] = {
    "Steps of 4 dB, 100 frames in error": COARSE,
    "The same with `same_frames`": COARSE | {"same_frames": True},
    "The same with importance sampling": COARSE | {"same_frames": True, "importance_sampling": True},
    "Steps of 1 dB, `find_ber`, 300 frames in error": FINE,
    "The same with `same_frames` too": FINE | {"same_frames": True},
}


class _Compiled(Pool):
    """Compiles each link once for all seeds."""

    def __init__(self) -> None:
        self._simulators: dict[Any, Any] = {}

    def submit(self, worker: str, task: Task) -> Any:
        settings, future = task.system.settings, Future()
        key = task.label, task.system.batch_size, settings["link"]["importance_sampling"], task.is_plain
        if key not in self._simulators:
            self._simulators[key] = _new_simulator(task.system, task.is_plain)
        reset_generator(*stream_of(settings, task.snr_db), task.batch)
        future.set_result(self._simulators[key](task.snr_db, task.frames))
        return future


def _ends(rows: list[dict[str, Any]], name: str) -> np.ndarray:
    ends = np.array([[row[f"{name}_low"], row[f"{name}_high"]] for row in rows], float)
    return np.where(np.isnan(ends), [-np.inf, np.inf], ends).T


def coverage() -> None:
    """At a BER of 1e-2 on flat Rayleigh fading."""
    pool, truths = _Compiled(), {"gain_db": 10 * np.log10(2), "snr_db": 10 * np.log10(0.98**2 / (1 - 0.98**2))}

    def row(name: str) -> list[str]:
        scenarios = (FLAT | {"seed": seed, "sweep": SWEEPS[name] | {"snr": "symbol"}} for seed in range(SEEDS))
        runs = [run_on(pool, so.load_scenario(one), None, Progress(None)) for one in scenarios]
        paired, unpaired = ([one.gains("qpsk", 1e-2, paired=flag)[0] for one in runs] for flag in (True, False))
        covered = [(low <= x) & (x <= high) for key, x in truths.items() for low, high in [_ends(paired, key)]]
        counts = [*map(np.sum, covered), sum(bool(one["paired"]) for one in paired)]
        widths = [np.median(np.diff(_ends(rows, "gain_db"), axis=0)) for rows in (paired, unpaired)]
        return [name, *map(str, counts), *(f"{width:.2f}" for width in widths)]

    heading = ["Sweep", f"Gain covered, of {SEEDS}", "SNR covered", "Paired", "Median width (dB)", "Unpaired"]
    table(heading, map(row, SWEEPS))


def pairing() -> None:
    """The gain of DeIM over DoIM at a BER of 1e-2, with EP on 32 x 8 and the paper's channel."""
    curves = [{"label": kind, "scheme": {"kind": kind}} for kind in ("deim", "doim")]
    tables = {"grid": {"num_delay_bins": 32, "num_doppler_bins": 8}, "detector": {"kind": "ep"}, "curve": curves}
    pool, equal = _Compiled(), {"min_frames": 2048, "max_frames": 2048}
    sweeps = {
        "Steps of 4 dB, 2,048 frames a point": {"snr_db": "4:4:16", "target_ber": 1e-2} | equal,
        "Steps of 4 dB, 1,000 frames in error": {"snr_db": "4:4:16", "target_ber": 1e-2, "target_frame_errors": 1000},
        "Steps of 1 dB, `find_ber` and `same_frames`": FINE | equal | {"snr_db": "4:1:16", "same_frames": True},
    }

    def row(name: str) -> list[str]:
        results = run_on(pool, so.load_scenario(tables | {"sweep": sweeps[name]}), None, Progress(None))
        rows = [results.gains("doim", 1e-2, paired=flag)[0] for flag in (True, False)]
        low, high = _ends(rows, "gain_db")
        return [name, f"{rows[0]['gain_db']:.2f}", *(f"{a:.2f} to {b:.2f}" for a, b in zip(low, high))]

    table(["Sweep", "Gain (dB)", "Paired", "Unpaired"], map(row, sweeps))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Curve")
    run_sections(coverage, pairing)
