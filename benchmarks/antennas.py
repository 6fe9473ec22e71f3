"""Links between arrays: `python -m benchmarks.antennas [SECTION ...]`. `benchmarks.detectors` has their speed."""

import numpy as np
from sionna.phy import config

import sionna_otfs as so
from tests import reference
from tests.support import array_frames, error_rates

from .common import run_sections, table

# Liu, Chi, Huang and Ge (GitHub: LeiLiu-s-Lab/Random-Multiplexing), at 1/N0 = 8, 12 and 16 dB.
PUBLISHED = {so.OTFS(): (2.74e-2, 4.07e-3, 6.7e-4), so.AFDM(c1=67 / 2048, c2=1e-5): (2.68e-2, 4.03e-3, 6.7e-4)}
DENSE_SNRS, DENSE_FRAMES = (14, 18, 22, 30, 45, 60), 100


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


def dense() -> None:
    """16-QAM on 16 x 8 with a correlation of 0.5, on the same frames."""
    scheme = so.IndexModulation(so.DelayDopplerGrid(16, 8), "none", modulation="16qam")
    detector = so.EPDetector(scheme)

    def row(num_tx: int, num_rx: int, snr_db: int) -> list[str]:
        config.seed, exact = snr_db, reference.DenseEP(scheme, num_tx)
        sent = array_frames(scheme, DENSE_FRAMES, snr_db, num_tx, num_rx, correlation=0.5)
        llrs, unsolved = detector(sent.y, sent.h, no=sent.no, return_unsolved=True)
        theirs = [exact(y, H, no)[1] for y, H, no in zip(sent.y, sent.H, sent.no)]
        rates = [error_rates(sent.bits, np.reshape(x, sent.bits.shape)) for x in (llrs, theirs)]
        cells = [f"{x.mean():.1e} in {np.count_nonzero(x)} frames" for x in rates]
        return [f"{num_tx} x {num_rx}", f"{snr_db}", *cells, f"{np.count_nonzero(unsolved)}"]

    cases = [(*antennas, snr_db) for antennas in ((4, 4), (2, 2), (3, 2)) for snr_db in DENSE_SNRS]
    table(["Antennas, tx x rx", "1/N0 (dB)", "EP", "Dense EP", "Unsolved frames"], (row(*case) for case in cases))


if __name__ == "__main__":
    run_sections(published, dense)
