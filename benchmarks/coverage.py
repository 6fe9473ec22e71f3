"""How often the interval of importance sampling holds the truth: `python -m benchmarks.coverage [CASE ...]`.

The truth is a long plain run, which is kept in results/coverage. Each SNR value has a random stream of its own, so
values a millionth of a decibel apart are seeds that share one compiled link.
"""

import sys
import warnings
from typing import Any

import numpy as np

import sionna_otfs as so

from .common import table

SEEDS = 100
TINY, SMALL = ({"num_delay_bins": m, "num_doppler_bins": n} for m, n in ((4, 4), (16, 8)))
PLAIN, EP = {"kind": "none"}, {"kind": "ep"}
# name: (the tables, 1/N0 in dB, the most frames of a seed, the most frames of the plain run)
CASES: dict[str, tuple[dict[str, Any], float, int, int]] = {
    "ml": ({"grid": TINY, "scheme": {"kind": "doppler"}, "detector": {"kind": "ml"}}, 20, 16_384, 4_000_000),
    "ep": ({"grid": SMALL, "detector": EP}, 19, 2048, 1_000_000),
    "ofdm": ({"grid": SMALL, "waveform": {"kind": "ofdm"}, "channel": {"speed_kmh": 3}}, 40, 2048, 4_000_000),
    "coded": ({"grid": SMALL, "scheme": PLAIN, "detector": EP, "code": {"kind": "ldpc"}}, 14, 2048, 600_000),
    "threshold": ({"detector": EP, "pilot": {"kind": "embedded"}, "csi": {"kind": "threshold"}}, 30, 512, 150_000),
    "lmmse": ({"grid": SMALL, "scheme": PLAIN, "detector": {"kind": "lmmse"}}, 25, 2048, 600_000),
    "mp": ({"grid": SMALL, "scheme": PLAIN, "detector": {"kind": "mp"}}, 24, 512, 100_000),
    "tdl": (
        {"grid": SMALL, "scheme": PLAIN, "detector": EP, "channel": {"kind": "tdl-d", "gaussian": True}},
        14,
        2048,
        600_000,
    ),
}


def row(name: str) -> list[str]:
    tables, snr_db, most, most_plain = CASES[name]
    plain = {"snr_db": snr_db, "relative_precision": 0.07, "max_frames": most_plain}
    (truth,) = so.run_scenario(tables | {"sweep": plain}, f"results/coverage/{name}", progress=False).rows()
    sweep = {"snr_db": snr_db + 1e-6 * np.arange(SEEDS), "relative_precision": 0.25, "max_frames": most}
    rows = so.run_scenario(tables | {"sweep": sweep | {"importance_sampling": True}}, progress=False).rows()
    ber, low, high, frames = (np.array([one[key] for one in rows]) for key in ("ber", "ber_low", "ber_high", "frames"))
    return [
        name,
        f"{snr_db}",
        f"{truth['ber']:.2e} ({truth['ber_low']:.2e} to {truth['ber_high']:.2e})",
        f"{truth['frames']:,}",
        f"{np.count_nonzero((low <= truth['ber']) & (truth['ber'] <= high))}",
        f"{ber.mean():.2e}",
        f"{np.median(frames):,.0f}",
        f"{np.median(high / low):.2g}",
    ]


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"No case {unknown.pop()}. The cases are {', '.join(CASES)}.")
    warnings.filterwarnings("ignore", ".*few frames")
    heading = ["Case", "1/N0 (dB)", "Plain BER", "Its frames", f"Covered, of {SEEDS}", "Mean of the seeds"]
    table([*heading, "Frames of a seed", "Upper end / lower"], map(row, sys.argv[1:] or CASES))
