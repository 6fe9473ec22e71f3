"""How often the interval of importance sampling holds the truth: `python -m benchmarks.coverage [CASE ...]`.

The truth is a long plain run, which is kept in results/coverage, or for the tails of small frames an independent
simulation. Each SNR value has a random stream of its own, so values a millionth of a decibel apart are seeds that
share one compiled link.
"""

import sys
import warnings
from typing import Any

import numpy as np

import sionna_otfs as so

from .common import table

SEEDS = 100
TINY, SMALL = ({"num_delay_bins": m, "num_doppler_bins": n} for m, n in ((4, 4), (16, 8)))
PLAIN, EP, ML = {"kind": "none"}, {"kind": "ep"}, {"kind": "ml"}
TWO_UNITS = {"grid": TINY, "scheme": {"kind": "unit", "num_active": 2}, "detector": ML}
BPSK = {"grid": TINY | {"num_doppler_bins": 2}, "scheme": PLAIN | {"modulation": "bpsk"}, "detector": ML}
THRESHOLD = {"pilot": {"kind": "embedded"}, "csi": {"kind": "threshold"}, "detector": EP}
# name: (the tables, 1/N0 in dB, the most frames of a seed, the most frames of the plain run or else the true BER)
# The true BERs are those that `benchmarks.small_frames` prints, to within 7%.
CASES: dict[str, tuple[dict[str, Any], float, int, float]] = {
    "ml": ({"grid": TINY, "scheme": {"kind": "doppler"}, "detector": ML}, 20, 16_384, 4_000_000),
    "units-27": (TWO_UNITS, 27, 200_000, 1.07e-5),
    "units-32": (TWO_UNITS, 32, 200_000, 5.8e-7),
    "bpsk": (BPSK, 30, 200_000, 7.8e-7),
    "ep": ({"grid": SMALL, "detector": EP}, 19, 2048, 1_000_000),
    "ofdm": ({"grid": SMALL, "waveform": {"kind": "ofdm"}, "channel": {"speed_kmh": 3}}, 40, 2048, 4_000_000),
    "coded": ({"grid": SMALL, "scheme": PLAIN, "detector": EP, "code": {"kind": "ldpc"}}, 14, 2048, 600_000),
    "threshold": (THRESHOLD, 30, 512, 150_000),
    "floor": (THRESHOLD | {"grid": {"num_delay_bins": 32, "num_doppler_bins": 8}}, 40, 8192, 100_000),
    "lmmse": ({"grid": SMALL, "scheme": PLAIN, "detector": {"kind": "lmmse"}}, 25, 2048, 600_000),
    "mp": ({"grid": SMALL, "scheme": PLAIN, "detector": {"kind": "mp"}}, 24, 512, 100_000),
    "tdl": (
        {"grid": SMALL, "scheme": PLAIN, "detector": EP, "channel": {"kind": "tdl-d", "gaussian": True}},
        14,
        2048,
        600_000,
    ),
}


def _truth(name: str) -> tuple[float, str, str]:
    """The BER, and the cells that show it and its source."""
    tables, snr_db, _, given = CASES[name]
    if given < 1:
        return given, f"{given:.2e}", "NumPy"
    plain = {"snr_db": snr_db, "relative_precision": 0.07, "max_frames": given}
    (one,) = so.run_scenario(tables | {"sweep": plain}, f"results/coverage/{name}", progress=False).rows()
    return one["ber"], f"{one['ber']:.2e} ({one['ber_low']:.2e} to {one['ber_high']:.2e})", f"{one['frames']:,} frames"


def row(name: str) -> list[str]:
    (tables, snr_db, most, _), (truth, *cells) = CASES[name], _truth(name)
    sweep = {"snr_db": snr_db + 1e-6 * np.arange(SEEDS), "relative_precision": 0.25, "max_frames": most}
    results = so.run_scenario(tables | {"sweep": sweep | {"importance_sampling": True}}, progress=False)
    rows, points = results.rows(), results.curves[0].systems[0].points
    # From the counts, since a row has no estimate where a floor may be hidden.
    ber, low, high, frames = np.transpose([(*point.tally.ber, point.tally.frames) for point in points])
    return [
        name,
        f"{snr_db}",
        *cells,
        f"{np.count_nonzero((low <= truth) & (truth <= high))}",
        f"{np.mean(ber):.2e}",
        f"{np.median(frames):,.0f}",
        f"{np.median(high / low):.2g}",
        f"{sum(one['stopped_by'] == 'relative_precision' for one in rows)}",
        f"{sum('plain sampling' in one['note'] for one in rows)}",
    ]


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"No case {unknown.pop()}. The cases are {', '.join(CASES)}.")
    warnings.filterwarnings("ignore", ".*few frames")
    heading = ["Case", "1/N0 (dB)", "True BER", "From", f"Covered, of {SEEDS}", "Mean of the seeds"]
    table(
        [*heading, "Frames of a seed", "Upper end / lower", "Reached 25%", "Changed to plain"],
        map(row, sys.argv[1:] or CASES),
    )
