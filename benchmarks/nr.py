"""5G's parts: `python -m benchmarks.nr [code] [pilots] [winners]`.

`code` compares the transport block with Sionna's own on an AWGN channel, and `pilots` the pilots between guards with
perfect CSI. `winners` reads the table of docs/nr.md off the stored results.
"""

import contextlib
import io
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy.stats import binomtest
from sionna.phy import channel, config, mapping, nr

import sionna_otfs as so

from .common import table

WATERFALLS = {4: -1.0, 14: 7.1, 24: 15.5}  # 1/N0 in dB at which a block of 600 symbols sometimes fails
BLOCKS, FRAMES = 1000, 192
PILOTS = {
    "OFDM, comb": ("cp-ofdm", "comb", 1),
    "DFT-spread OFDM, comb": ("dft-s-ofdm", "comb", 1),
    "OFDM, comb, 2 x 2": ("cp-ofdm", "comb", 2),
    "AFDM, embedded": ("afdm", "embedded", 1),
    "AFDM, embedded, 2 x 2": ("afdm", "embedded", 2),
    "OTFS, embedded, 2 x 2": ("otfs", "embedded", 2),
}


def _bler(bits: tf.Tensor, decided: tf.Tensor) -> str:
    found = binomtest(int(np.any(np.reshape(bits != decided, [BLOCKS, -1]), axis=1).sum()), BLOCKS)
    return "{:.3f} ({:.3f} to {:.3f})".format(found.statistic, *found.proportion_ci())


def _code_row(mcs: int) -> list[str]:
    code, grid, config.seed = so.NRCode(mcs), so.DelayDopplerGrid(600, 1, prefix_length=0), 1
    scheme = so.IndexModulation(grid, "none", modulation=code.modulation)
    link = so.Link(scheme, so.FixedPaths([1], [0], [0]), so.GenieDetector(scheme), "symbol", code=code, precursor=0)
    size, no = scheme.num_bits_per_symbol, 10 ** (-WATERFALLS[mcs] / 10)
    with contextlib.redirect_stdout(io.StringIO()):
        encoder = nr.TBEncoder(link.num_info_bits, scheme.num_bits, code.rate, size)
    bits = mapping.BinarySource()([BLOCKS, link.num_info_bits])
    llrs = mapping.Demapper("app", "qam", size)(channel.AWGN()(mapping.Mapper("qam", size)(encoder(bits)), no), no)
    return [
        str(mcs),
        f"{WATERFALLS[mcs]} dB",
        _bler(*link(BLOCKS, WATERFALLS[mcs])),
        _bler(bits, nr.TBDecoder(encoder)(llrs)[0]),
    ]


def code() -> None:
    table(["MCS", "1/N0", "BLER", "Sionna's"], map(_code_row, WATERFALLS))


def _pilot_row(name: str) -> list[str]:
    waveform, pilot, count = PILOTS[name]
    tables = {"waveform": {"kind": waveform}, "pilot": {"kind": pilot}, "csi": {"kind": "smoothed"}}
    tables |= {
        "scheme": {"kind": "none"},
        "channel": {"speed_kmh": 120},
        "antennas": {"num_tx": count, "num_rx": count},
    }
    link = so.load_scenario(tables).curves[0].systems[None].build()
    perfect, snrs, bers, ratios = so.Receiver(link.detector), [4, 8, 12, 16, 20, 50], [], []
    for snr_db in snrs:
        config.seed = 1
        frames = link.frames(FRAMES, float(snr_db))
        decided = perfect(frames.y, frames.h, frames.no), link.receiver(frames.y, no=frames.no)
        bers.append([np.mean(frames.bits != x) for x in decided])
        h, err_var = link.csi(frames.y, no=frames.no, num_tx=count if count > 1 else None)
        ratios.append(np.mean(np.abs(h - frames.h) ** 2) / np.mean(err_var))
    known, estimated = (np.interp(2, -np.log10(np.add(x, 1e-9))[:-1], snrs[:-1]) for x in zip(*bers))
    return [name, f"{estimated - known:.2f}", f"{bers[-1][1]:.1e}", f"{min(ratios):.2f} to {max(ratios):.2f}"]


def pilots() -> None:
    table(["Link", "Loss in dB at a BER of 1e-2", "BER at 50 dB", "Error over err_var"], map(_pilot_row, PILOTS))


def _winners() -> Iterator[list[str]]:
    results = so.load_results(Path(__file__).parents[1] / "docs" / "results" / "nr")
    rates = {row["curve"]: 0.9 * row["spectral_efficiency"] for row in results.rows()}
    cells: dict[tuple[str, ...], dict[str, tuple[float, float]]] = {}
    for row in results.gains(bler=0.1):
        name, *setting = row["curve"].split(", ")
        cells.setdefault(tuple(setting), {})[name] = rates[row["curve"]], row["snr_db"]
    for setting, found in sorted(cells.items(), key=lambda item: int(item[0][0].split()[1])):
        gaps = {name: snr_db - 10 * np.log10(2**rate - 1) for name, (rate, snr_db) in found.items()}
        texts = [f"{rate:.2f} at {snr_db:.1f} ({gaps[name]:.1f})" for name, (rate, snr_db) in found.items()]
        yield [", ".join(setting), *texts]


def winners() -> None:
    table(["Setting", "OFDM", "DFT-s-OFDM", "OTFS", "DeIM", "AFDM"], _winners())


if __name__ == "__main__":
    parts = {"code": code, "pilots": pilots, "winners": winners}
    for name in sys.argv[1:] or parts:
        parts[name]()
