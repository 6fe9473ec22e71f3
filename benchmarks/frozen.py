"""Whether a change has moved any count: `python -m benchmarks.frozen [--write]`.

It runs small links that span the features, and compares their bit errors with those in frozen.json. A change that is
meant to move some of them writes that file again. Another processor may round differently, and so move a few errors.
"""

import json
import os
import sys
import warnings
from pathlib import Path

import sionna_otfs as so

from .common import table
from .cover import QUICK_COMPILING

STORED = Path(__file__).with_suffix(".json")
PLAIN = {"kind": "none"}
EMBEDDED, SMOOTHED = {"kind": "embedded", "power_db": 20}, {"kind": "smoothed"}
SHARED = {
    "grid": {"num_delay_bins": 32, "num_doppler_bins": 8},
    "detector": {"kind": "ep"},
    "sweep": {"snr_db": [6, 14], "batch_size": 16, "max_frames": 32, "min_frames": 32},
}
LINKS = {
    "EP": {},
    "MLJSAPD": {"detector": {"kind": "mljsapd"}},
    "CMPD, DoIM": {"detector": {"kind": "cmpd"}, "scheme": {"kind": "doppler"}},
    "rake": {"detector": {"kind": "mrc"}, "scheme": PLAIN, "grid": {"frame_format": "zero_padding"}},
    "ML, weighted": {
        "detector": {"kind": "ml"},
        "grid": {"num_delay_bins": 4, "num_doppler_bins": 4},
        "sweep": {"importance_sampling": True},
    },
    "bound": {"detector": {"kind": "union_bound"}, "grid": {"num_delay_bins": 4, "num_doppler_bins": 4}},
    "banded": {"scheme": PLAIN | {"modulation": "64qam"}, "sweep": {"snr_db": [24]}},
    "AFDM, LMMSE": {"waveform": {"kind": "afdm"}, "detector": {"kind": "lmmse", "solver": "cg"}},
    "OCDM, dual mode": {"waveform": {"kind": "ocdm"}, "scheme": {"kind": "dual"}, "detector": {"solver": "cg"}},
    "Zak-OTFS, model-free": {
        "waveform": {"kind": "zak"},
        "pilot": EMBEDDED,
        "csi": {"kind": "model-free"},
        "detector": {"kind": "genie"},
    },
    "OFDM-IM": {"waveform": {"kind": "cp-ofdm"}},
    "OFDM, LS, TDL": {"waveform": {"kind": "ofdm"}, "csi": {"kind": "ls"}, "channel": {"kind": "tdl-c"}},
    "OFDM, LMMSE": {"waveform": {"kind": "ofdm", "receiver": "lmmse"}},
    "OFDM, 2 x 2, turbo": {
        "waveform": {"kind": "ofdm"},
        "antennas": {"num_tx": 2, "num_rx": 2},
        "code": {"kind": "ldpc", "num_outer_iter": 2},
        "sweep": {"snr_db": [0]},
    },
    "2 x 2": {"antennas": {"num_tx": 2, "num_rx": 2}, "scheme": PLAIN, "detector": {"solver": "cg"}},
    "two users, genie": {
        "antennas": {"num_tx": 2, "num_rx": 2, "num_users": 2, "user_powers_db": [0, -3]},
        "detector": {"kind": "genie"},
    },
    "smoothed, refined": {"pilot": EMBEDDED, "csi": SMOOTHED | {"num_refinements": 1}, "detector": {"solver": "cg"}},
    "superimposed": {
        "pilot": {"kind": "superimposed", "energy_share": 0.2},
        "csi": SMOOTHED,
        "detector": {"kind": "lmmse", "solver": "cg"},
    },
    "turbo": {
        "code": {"kind": "ldpc", "num_outer_iter": 2},
        "scheme": PLAIN,
        "detector": {"solver": "cg"},
        "sweep": {"snr_db": [3]},
    },
    "bounded error, phase noise": {
        "csi": {"kind": "bounded"},
        "impairments": {"linewidth_hz": 20, "frequency_offset_hz": 100},
        "detector": {"kind": "genie"},
    },
    "amplifier, synchronised": {
        "amplifier": {"backoff_db": 4},
        "sync": {"enabled": True},
        "detector": {"kind": "genie"},
    },
}


def counts() -> dict[str, list[float]]:
    """By link, its BER at each SNR."""
    rows = so.run_scenario(SHARED | {"curve": [x | {"label": name} for name, x in LINKS.items()]}, workers=1).rows()
    return {
        name: [float(f"{x['ber']:.6g}") if not x["upper_bound"] else 0 for x in rows if x["curve"] == name]
        for name in LINKS
    }


if __name__ == "__main__":
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
    warnings.simplefilter("ignore")
    found = counts()
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    moved = [[name, str(stored.get(name)), str(rates)] for name, rates in found.items() if stored.get(name) != rates]
    table(["Link that moved", "Stored BERs", "Today's"], moved)
    if "--write" in sys.argv:
        STORED.write_text(json.dumps(found, indent=1) + "\n")
    sys.exit(bool(moved) and "--write" not in sys.argv)
