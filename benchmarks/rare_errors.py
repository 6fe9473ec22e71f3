"""Whether curves down to 1e-6 are true, and how long they take: `python -m benchmarks.rare_errors [SECTION ...]`."""

from typing import Any

from .common import run_sections, table, timed_run

# ML on 4 x 4 at 22, 26 and 30 dB, from `benchmarks.small_frames`: the BER, and half its interval over the BER.
ML_REFERENCE = {
    "delay": [(1.40e-5, 0.053), (8.16e-7, 0.074), (4.75e-8, 0.074)],
    "doppler": [(3.03e-5, 0.030), (3.26e-6, 0.051), (4.33e-7, 0.083)],
}
BPSK = {
    "grid": {"frame_format": "symbol_cp"},
    "scheme": {"kind": "none", "modulation": "bpsk"},
    "detector": {"kind": "ep"},
}


def _timed(tables: dict[str, Any], **sweep: Any) -> tuple[list[dict[str, Any]], str]:
    """The rows, and the seconds that they took with the start-up."""
    rows, seconds = timed_run(tables | {"sweep": {"max_frames": 10**6} | sweep})
    return rows, f"{seconds:.0f}"


def _cell(row: dict[str, Any]) -> str:
    return f"{row['ber']:.2e} ({row['ber_low']:.2e} to {row['ber_high']:.2e})"


def small_frames() -> None:
    rows = []
    for kind, reference in ML_REFERENCE.items():
        grid = {"num_delay_bins": 4, "num_doppler_bins": 4}
        tables = {"grid": grid, "scheme": {"kind": kind}, "detector": {"kind": "ml"}}
        points, seconds = _timed(tables, snr_db=[22, 26, 30], importance_sampling=True, relative_precision=0.2)
        for point, (ber, share) in zip(points, reference):
            meets = point["ber_low"] <= ber * (1 + share) and ber * (1 - share) <= point["ber_high"]
            rows.append([kind, f"{point['snr_db']:g}", _cell(point), f"{ber:.2e} +- {share:.0%}", str(meets), seconds])
    table(["ML, 4 x 4", "1/N0 (dB)", "BER", "Reference", "The intervals meet", "Seconds for the curve"], rows)


def tdl_tail() -> None:
    tables = BPSK | {"channel": {"kind": "tdl-c"}}
    points, seconds = _timed(
        tables, snr="ebno", snr_db=[12, 15, 17.5], importance_sampling=True, relative_precision=0.2
    )
    rows = [[f"{point['snr_db']:g}", _cell(point), f"{point['frames']:,}", seconds] for point in points]
    table(["BPSK on TDL-C, Eb/N0 (dB)", "BER", "Frames", "Seconds for the curve"], rows)


def tdl_distributions() -> None:
    """Plain runs of both distributions, near a BER of 1e-3."""
    rows = []
    for kind, snr_db in (("tdl-c", 11), ("tdl-d", 8)):
        curves = [{"label": str(gaussian), "channel": {"gaussian": gaussian}} for gaussian in (False, True)]
        tables = BPSK | {"channel": {"kind": kind}, "curve": curves}
        points, _ = _timed(tables, snr="ebno", snr_db=snr_db, relative_precision=0.04)
        rows.append([kind.upper(), f"{snr_db}", *map(_cell, points)])
    table(["BPSK", "Eb/N0 (dB)", "Sionna's sinusoids", "Gaussian"], rows)


if __name__ == "__main__":
    run_sections(small_frames, tdl_tail, tdl_distributions)
