"""Links between arrays: `python -m benchmarks.antennas [SECTION ...]`. `benchmarks.detectors` has their speed."""

from collections.abc import Iterator

import numpy as np
from sionna.phy import config

import sionna_otfs as so
from examples.scma import codebooks
from tests import reference
from tests.support import array_frames, error_rates

from .common import run_sections, table

# Liu, Chi, Huang and Ge (GitHub: LeiLiu-s-Lab/Random-Multiplexing), at 1/N0 = 8, 12 and 16 dB.
PUBLISHED = {so.OTFS(): (2.74e-2, 4.07e-3, 6.7e-4), so.AFDM(c1=67 / 2048, c2=1e-5): (2.68e-2, 4.03e-3, 6.7e-4)}
PUBLISHED_ML = {8: 4.0e-3, 12: 4.4e-4}  # GitHub: Adnan1928/MIMO-OFDM-IM_BER-Analytical-vs-Simulation
_COMPARED = "EP: BER, frames in error", "The reference", "Ratio"
# M, N, the modulation, tx, rx, each 1/N0 in dB, and the frames for each
DENSE = [
    (16, 8, "16qam", 4, 4, (14, 18, 21, 60), 100),
    (16, 8, "16qam", 2, 2, (18, 22, 60), 200),
    (16, 8, "256qam", 2, 2, (36, 42, 60), 100),
    (16, 8, "qpsk", 3, 2, (15, 25, 60), 50),
    (16, 16, "qpsk", 3, 2, (15, 25, 60), 50),
    (32, 16, "qpsk", 2, 2, (10,), 100),
    (32, 16, "16qam", 2, 2, (19,), 24),
]
SOLVERS = [("16qam", 2, 2, (17, 23)), ("64qam", 2, 2, (25, 34)), ("16qam", 4, 4, (17,)), ("qpsk", 3, 2, (16, 25, 40))]


def _published_link(waveform: so.Waveform) -> so.OTFSLink:
    """They scale each frame so that a transmit antenna delivers 1 in all, which is 1/2 on each receive antenna."""
    scheme = so.IndexModulation(so.DelayDopplerGrid(32, 32, prefix_length=6, waveform=waveform), "none")
    antennas, delays = so.Antennas(2, 2, 0.3, shared_doppler=False), [0, 0.3e-6, 0.67e-6, 0.95e-6, 1.5e-6]
    channel = so.RandomPaths(5, 4e9, 150 / 3.6, delays=delays, antennas=antennas)
    options = {"num_taps": 7, "precursor": 3, "normalize_taps": "frame", "user_powers_db": [10 * np.log10(0.5)]}
    return so.Link(scheme, channel, so.EPDetector(scheme, hard_out=True), "symbol", **options)


def published() -> None:
    links = {type(waveform).__name__: _published_link(waveform) for waveform in PUBLISHED}
    rows = so.run_sweep(links, [8, 12, 16], relative_precision=0.15, max_frames=8192, progress=False).rows()
    cells = [
        [
            row["curve"],
            f"{row['snr_db']:g}",
            f"{row['ber']:.2e} ({row['ber_low']:.2e} to {row['ber_high']:.2e})",
            f"{theirs:.2e}",
            f"{row['ber'] / theirs:.2f}",
            f"{row['frames']:,} {row['note'] or ''}",
        ]
        for row, theirs in zip(rows, np.ravel(list(PUBLISHED.values())), strict=True)
    ]
    table(["2 x 2", "1/N0 (dB)", "EP", "Published", "Ratio", "Frames"], cells)


def _compared(ours: np.ndarray, theirs: np.ndarray) -> list[str]:
    """From each frame's error rates: both BERs with their frames in error, and the ratio with its 95% interval."""
    chosen = np.random.default_rng(0).integers(len(ours), size=(1000, len(ours)))
    low, high = np.percentile(ours[chosen].sum(1) / np.maximum(theirs[chosen].sum(1), 1e-12), [2.5, 97.5])
    ratio = f"{ours.sum() / theirs.sum():.2f} ({low:.2f} to {min(high, 99):.2f})" if theirs.any() else ""
    return [*(f"{x.mean():.1e} in {np.count_nonzero(x)}" for x in (ours, theirs)), ratio]


def _dense_rows() -> Iterator[list[str]]:
    for m, n, modulation, num_tx, num_rx, snrs, count in DENSE:
        scheme = so.IndexModulation(so.DelayDopplerGrid(m, n), "none", modulation=modulation)
        detector, exact = so.EPDetector(scheme), reference.DenseEP(scheme, num_tx)
        for snr_db in snrs:
            config.seed = snr_db
            sent = array_frames(scheme, count, snr_db, num_tx, num_rx, correlation=0.5)
            theirs = [exact(y, H, no)[1] for y, H, no in zip(sent.y, sent.H, sent.no)]
            both = detector(sent.y, sent.h, no=sent.no), np.reshape(theirs, sent.bits.shape)
            cells = _compared(*(error_rates(sent.bits, x) for x in both))
            yield [f"{num_tx} x {num_rx}, {modulation}, {m} x {n}", f"{snr_db}", f"{count}", *cells]


def dense() -> None:
    """On the same frames, with a correlation of 0.5 at both ends."""
    table(["Antennas, symbols, frame", "1/N0 (dB)", "Frames", *_COMPARED], _dense_rows())


def _spanning_rows() -> Iterator[list[str]]:
    grid = so.DelayDopplerGrid(16, 4)
    scma = so.UserSchemes([so.CodebookScheme(grid, words, along="delay") for words in codebooks()])
    for name, scheme, num_rx, snr_db, count, solver in (
        ("Spatial modulation, 4 x 2", so.SpatialModulation(grid, 4), 2, 12, 1024, "textbook"),
        ("SCMA, 6 x 1", scma, 1, 12, 128, "dense"),
        ("SCMA, 6 x 2", scma, 2, 4, 128, "dense"),
    ):
        config.seed = 1
        sent = array_frames(scheme, count, snr_db, scheme.min_tx, num_rx, num_users=scheme.min_tx // scheme.num_tx)
        both = (so.EPDetector(scheme, solver=own)(sent.y, sent.h, no=sent.no) for own in ("auto", solver))
        yield [name, f"{snr_db}", f"{count}", *_compared(*(error_rates(sent.bits, x) for x in both)), solver]


def spanning() -> None:
    """Schemes that span antennas or users, on 16 x 4 and the paper's paths."""
    table(["Scheme", "1/N0 (dB)", "Frames", *_COMPARED, "Its solver"], _spanning_rows())


def ofdm_im() -> None:
    """2 of 4 interleaved subcarriers with QPSK, on 2 x 2 and ten still taps."""
    grid = so.DelayDopplerGrid(64, 1, prefix_length=16, waveform=so.OFDM())
    scheme = so.IndexModulation(grid, "unit", 4, 1, 2, interleaved=True)
    channel = so.RandomPaths(10, speed=0, delays=np.arange(10) / grid.bandwidth, antennas=so.Antennas(2, 2))
    link = so.Link(scheme, channel, so.EPDetector(scheme), "ebno", precursor=0)
    points = list(PUBLISHED_ML)
    rows = so.run_sweep(
        {"EP": link}, points, relative_precision=0.1, max_frames=10**5, workers=0, progress=False
    ).rows()
    cells = [
        [f"{ebno_db}", f"{row['ber']:.2e} ({row['ber_low']:.2e} to {row['ber_high']:.2e})", f"{theirs:.1e}"]
        for row, (ebno_db, theirs) in zip(rows, PUBLISHED_ML.items())
    ]
    table(["Eb/N0 (dB)", "EP", "Published ML"], cells)


def _solver_rows() -> Iterator[list[str]]:
    for modulation, num_tx, num_rx, snrs in SOLVERS:
        scheme = so.IndexModulation(so.DelayDopplerGrid(32, 16), "none", modulation=modulation)
        detectors = [so.EPDetector(scheme, solver=solver) for solver in ("cg", "banded", "auto")]
        for snr_db in snrs:
            config.seed = snr_db
            sent = array_frames(scheme, 48, snr_db, num_tx, num_rx, correlation=0.5)
            found = (detector(sent.y, sent.h, no=sent.no, return_unsolved=True)[0] for detector in detectors)
            rates = (f"{error_rates(sent.bits, llrs).mean():.1e}" for llrs in found)
            yield [f"{num_tx} x {num_rx}, {modulation}", f"{snr_db}", *rates]


def solvers() -> None:
    """EP's BER with each solver, on the same 48 frames of 32 x 16."""
    table(["Antennas, symbols", "1/N0 (dB)", "cg", "banded", "auto"], _solver_rows())


if __name__ == "__main__":
    run_sections(published, dense, spanning, ofdm_im, solvers)
