"""Default EP and LMMSE against their dense references: `python -m benchmarks.dense [SYSTEM ...]`.

Each constellation meets each frame format, each frame size meets each format, and each constellation runs
with and without index modulation. The last systems have other waveforms than OTFS. Every system is run at every
speed and SNR. Numbers select systems, from 0.
"""

import itertools
import sys

import numpy as np
from sionna.phy import config

import sionna_otfs as so
from tests.paired import ALLOWED, Pair, compare

from .common import table

SPEEDS, SNRS = (0, 300, 1000), (10, 20, 30, 40, 50, 60)
# In a cell. The reference costs (M N)^3.
FRAMES = {(8, 4): 400, (16, 8): 96, (32, 8): 32, (64, 16): 4, (64, 2): 96, (160, 1): 48, (320, 1): 24}
SYSTEMS = [
    (8, 4, "frame_cp", "none", "256qam"),
    (8, 4, "symbol_cp", "delay", "qpsk"),
    (8, 4, "zero_padding", "doppler", "16qam"),
    (8, 4, "frame_cp", "none", "bpsk"),
    (16, 8, "frame_cp", "delay", "64qam"),
    (16, 8, "symbol_cp", "none", "16qam"),
    (16, 8, "zero_padding", "doppler", "bpsk"),
    (16, 8, "frame_cp", "none", "qpsk"),
    (32, 8, "frame_cp", "unit", "16qam"),
    (32, 8, "symbol_cp", "delay", "bpsk"),
    (32, 8, "zero_padding", "doppler", "256qam"),
    (32, 8, "symbol_cp", "none", "64qam"),
    (64, 16, "zero_padding", "delay", "qpsk"),
    (64, 16, "symbol_cp", "none", "256qam"),
    (64, 16, "frame_cp", "none", "256qam"),
    (16, 8, "zero_padding", "none", "64qam"),
    (32, 8, "frame_cp", "none", "64qam", "AFDM"),
    (32, 8, "frame_cp", "none", "64qam", "OCDM"),
    (32, 8, "frame_cp", "none", "64qam", "OTSM"),
    (16, 8, "frame_cp", "delay", "8psk", "AFDM"),
    (16, 8, "symbol_cp", "none", "qpsk", "OCDM"),
    (16, 8, "zero_padding", "doppler", "16qam", "OTSM"),
    (64, 2, "symbol_cp", "unit", "qpsk", "OFDM"),
    (64, 2, "symbol_cp", "none", "16qam", "OFDM"),
    (64, 2, "symbol_cp", "none", "256qam", "OFDM"),
    (320, 1, "symbol_cp", "none", "64qam", "OFDM"),
    (160, 1, "symbol_cp", "none", "64qam", "DFTSpreadOFDM"),
]


def scheme_of(
    m: int, n: int, frame_format: str, kind: str, modulation: str, waveform: str = "OTFS"
) -> so.IndexModulation:
    prefix = 4 if frame_format == "zero_padding" and m == 8 else 8  # 8 would leave no room for data
    grid = so.DelayDopplerGrid(m, n, prefix_length=prefix, frame_format=frame_format, waveform=getattr(so, waveform)())
    return so.IndexModulation(grid, kind, 4, 1 if kind == "unit" else min(n, 4), 3, modulation)


def summary(name: str, cells: dict[tuple[int, int], Pair]) -> list[str]:
    """Cells within the limit, inside the paired interval and neither; and the errors from 30 dB, where floors show."""
    outside = {cell: pair for cell, pair in cells.items() if not pair.is_within(*ALLOWED[name])}
    failed = [cell for cell, pair in outside.items() if not pair.is_undecided]
    for (speed, snr_db), pair in outside.items():
        rates = " against ".join(f"{x.mean():.1e} in {np.count_nonzero(x)} frames" for x in pair)
        print(f"  {name} at {speed} km/h and {snr_db} dB: {rates}", file=sys.stderr)
    ours, dense = np.mean([pair for (_, snr_db), pair in cells.items() if snr_db >= 30], axis=(0, 2))
    return [f"{len(cells) - len(outside)}, {len(outside) - len(failed)}, {len(failed)}", f"{ours:.1e}, {dense:.1e}"]


def row(number: int) -> list[str]:
    scheme = scheme_of(*SYSTEMS[number])
    detectors = {"ep": so.EPDetector(scheme), "lmmse": so.LMMSEDetector(scheme)}
    cells = {}
    for speed, snr_db in itertools.product(SPEEDS, SNRS):
        config.seed = int(np.random.SeedSequence([number, speed, snr_db]).generate_state(1)[0])
        cells[speed, snr_db] = compare(detectors, speed, snr_db, FRAMES[SYSTEMS[number][:2]])
    summaries = [summary(name, {cell: pairs[name] for cell, pairs in cells.items()}) for name in detectors]
    return ["{} x {}, ".format(*SYSTEMS[number]) + ", ".join(SYSTEMS[number][2:]), *itertools.chain(*summaries)]


if __name__ == "__main__":
    heading = ["System", "EP's cells", "BER: ours, dense", "LMMSE's cells", "BER: ours, dense"]
    table(heading, map(row, map(int, sys.argv[1:] or range(len(SYSTEMS)))))
