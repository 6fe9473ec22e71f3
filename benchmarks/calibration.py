"""Fits the scalings of the LLRs, and checks them: `python -m benchmarks.calibration [SECTION ...]`.

`check` draws its frames from other seeds than the fits do, and with another frame size, format or scheme.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.optimize import least_squares, minimize
from scipy.special import expit
from sionna.phy import config

import sionna_otfs as so
from examples.plugins.otfs_extras.scheme import QuadratureIM
from sionna_otfs.detection.calibration import RAKE_FEATURES, IndexScaling, RakeScaling, Scaling

from .common import PAPER, paths, run_sections, table
from .schemes import gaussian, multiple_mode

BANDS = [0, 1, 2, 4, 6, 9]
EP_FEATURES = "feedback", "own_share"
CHIRPS = so.AFDM(max_doppler=paths().max_doppler)


class Setting(NamedTuple):
    scheme: so.Scheme
    points: list[tuple[int, int]]  # km/h, and 1/N0 in dB
    antennas: tuple[int, int] = (1, 1)  # tx, rx
    channel: Any = None  # by default the paper's

    def batches(self, speed: int, snr_db: int, units: int, seed: int) -> Iterator[so.Frames]:
        """That many units in all."""
        grid, config.seed = self.scheme.grid, seed + 1000 * speed + snr_db
        antennas = None if self.antennas == (1, 1) else so.Antennas(*self.antennas)
        channel = self.channel or so.RandomPaths(4, 4e9, speed / 3.6, 4 / grid.bandwidth, antennas=antennas)
        link = so.Link(
            self.scheme, channel, so.GenieDetector(self.scheme), "symbol", precursor=0 if self.channel else 2
        )
        size = 2**18 // (grid.num_units * self.antennas[0])
        return (link.frames(size, snr_db) for _ in range(units // 2**18))


def scheme(m: int, n: int, *arguments: Any, **of_grid: Any) -> so.IndexModulation:
    return so.IndexModulation(so.DelayDopplerGrid(m, n, **of_grid), *arguments)


def padded(m: int, n: int, *arguments: Any, **of_grid: Any) -> so.IndexModulation:
    return scheme(m, n, *arguments, frame_format="zero_padding", **of_grid)


def on_eva(m: int, n: int, points: list[tuple[int, int]]) -> Setting:
    """The link of the rake's authors, at the speed of the first point. One strong tap fades deeply within a frame."""
    grid = {"num_delay_bins": m, "num_doppler_bins": n, "frame_format": "zero_padding", "prefix_length": 4}
    channel = {"kind": "eva", "speed_kmh": points[0][0], "fractional_delay": False, "precursor": 0}
    tables = {"grid": grid, "scheme": {"kind": "none"}, "channel": channel, "detector": {"kind": "mrc"}}
    link = so.load_scenario(tables).curves[0].systems[None].build()
    return Setting(link.scheme, points, channel=link.channel)


def errors(llrs: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    """``[seen or predicted, band]``, for LLRs that are positive where they are right."""
    each = weights * np.stack([llrs < 0, expit(-abs(llrs))])
    return np.array([np.histogram(abs(llrs), BANDS, weights=one)[0] for one in each])


class Cell(NamedTuple):
    """A weighted sample of the subframes at one speed and SNR."""

    scheme: so.Scheme
    llrs: np.ndarray  # [subframe, bit], raw, and positive where they are right
    features: np.ndarray  # [feature, subframe]: of their frames
    weights: np.ndarray  # [subframe, 1]


def sampled(layout: so.Scheme, llrs: np.ndarray, features: np.ndarray) -> Cell:
    """Up to 2,000 subframes of each of four sorts, by their worst LLR. Those above 200 reach no band."""
    llrs = llrs.reshape(-1, layout.num_bits_per_subframe)
    features = np.repeat(features, len(llrs) // features.shape[1], axis=1)
    sorts = np.digitize(llrs.min(axis=1), [-12, -6, 0, 20, 200])
    chances = np.minimum(1, 2000 / np.bincount(sorts)[sorts]) * (sorts < 5)
    kept = np.random.default_rng(0).random(len(llrs)) < chances
    return Cell(layout, llrs[kept], features[:, kept], 1 / chances[kept, None])


def raw(cls: type, setting: Setting, names: Sequence[str], units: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each point: ``llrs[frame, bit]``, and the detector's outputs of these names, ``[name, frame]``."""
    detector = cls(setting.scheme, calibrate=False)
    for point in setting.points:
        llrs, features = [], []
        for sent in setting.batches(*point, units, seed=0):
            outputs = detector._run(sent.y, sent.h, sent.no)
            signed = detector._llrs(outputs, maxlog=cls is so.MRCDetector) * (2 * sent.bits - 1)
            llrs.append(np.reshape(signed, [len(sent.no), -1]))
            features.append([np.maximum(outputs[name], 0) for name in names])
        yield np.vstack(llrs), np.hstack(features)


def fit(make: Callable[..., Any], start: list[float], cls: type, names: Sequence[str], settings: list[Setting]) -> None:
    """Least squares on the log ratios of seen to predicted errors. Errors come in bursts of about four."""
    cells = [sampled(one.scheme, *drawn) for one in settings for drawn in raw(cls, one, names, 2**20)]

    def scaled(values: np.ndarray, cell: Cell) -> np.ndarray:
        return make(*values.tolist())(
            cell.scheme, *(tf.constant(x, tf.float64) for x in (cell.llrs, *cell.features))
        ).numpy()

    def residuals(values: np.ndarray) -> np.ndarray:
        found = []
        for cell in cells:  # bands that overlap keep the sums smooth
            llrs = scaled(values, cell)
            places = np.interp(abs(llrs), [0.5, 1.5, 3, 5, 7.5, 10.5], range(6))
            shares = np.maximum(1 - abs(places - np.arange(5)[:, None, None]), 0) * cell.weights
            found.append([np.sum(shares * x, axis=(1, 2)) + 1 for x in (llrs < 0, expit(-abs(llrs)))])
        seen, predicted = np.hstack(found)
        weights = np.resize([1, 1, 1, 1, 2 if cls is so.EPDetector else 1], seen.size)  # EP misses the last band most
        return weights * np.log(seen / predicted) / np.sqrt(8 / (seen + predicted) + 0.005)

    # EP's scaling must vanish with the feedback, so that LLRs stay exact on a flat channel.
    least = np.isin(range(len(start)), [1, 5]) * 0.6 * (cls is so.EPDetector)
    best = least_squares(residuals, start, bounds=(least, np.inf), x_scale=start, diff_step=0.02, max_nfev=12).x.round(
        2
    )
    print(make(*best.tolist()))
    for cell in cells:
        seen, predicted = errors(scaled(best, cell), cell.weights)
        print(f"  errors over those predicted: {np.round(seen / predicted, 2)}", flush=True)


def plain() -> None:
    """EP without index modulation. The symbol bits of three schemes that have it add to the sample."""
    settings = [
        Setting(scheme(32, 16, "delay", 4, 4, 2), [(100, 6), (300, 10), (800, 13)]),
        Setting(scheme(32, 8, "unit", 4, 1, 1, frame_format="symbol_cp"), [(100, 6), (300, 10), (800, 14)]),
        Setting(scheme(32, 8, "doppler", 4, 4, 3, "16qam"), [(100, 14), (300, 18), (800, 22)]),
        Setting(
            scheme(32, 16, "none", 1, 1, 1, "64qam", frame_format="symbol_cp"),
            [(300, 16), (100, 24), (300, 27), (800, 29)],
        ),
    ]
    cells = []
    for one in settings:
        for llrs, feedback in raw(so.EPDetector, one, ["feedback"], 2**18):
            chosen = ~one.scheme.index_bit_mask() & (abs(llrs) < 60)  # larger ones reach no band
            cells.append((llrs[chosen], np.broadcast_to(np.minimum(feedback.T, 8), llrs.shape)[chosen]))

    def loss(values: np.ndarray) -> float:
        """Squared log ratios, over their variance: Poisson's, plus 10% for bursts."""
        seen, predicted = np.hstack([errors(Scaling(*abs(values).tolist())(*cell).numpy()) for cell in cells]) + 1
        return float(np.sum(np.log(seen / predicted) ** 2 / (2 / (seen + predicted) + 0.01)))

    best = minimize(loss, [0.1, 1.0, 0.5], method="Nelder-Mead", options={"xatol": 0.01, "fatol": 0.5})
    print(Scaling(*abs(best.x).round(2).tolist()))


def index_scaling(*values: float) -> IndexScaling:
    return IndexScaling(Scaling(*values[:4]), Scaling(*values[4:8]), values[8])


def blocks() -> None:
    """EP with index modulation of blocks."""
    settings = [
        Setting(scheme(32, 16), [(100, 6), (300, 8), (300, 11), (600, 10)]),
        Setting(scheme(64, 16, frame_format="symbol_cp"), [(250, 7), (300, 9), (350, 10), (300, 12)]),
        Setting(scheme(32, 16, "delay", 4, 4, 2), [(300, 8), (600, 12)]),
        Setting(scheme(32, 16, "doppler", 4, 4, 3), [(300, 11), (300, 14)]),
        Setting(scheme(32, 8, "unit", 4, 1, 1, frame_format="symbol_cp"), [(300, 9)]),
        Setting(scheme(32, 8, "delay", 4, 4, 3, "16qam"), [(300, 18)]),
        Setting(scheme(32, 16, waveform=CHIRPS), [(300, 6), (300, 9)]),
        Setting(scheme(16, 16), [(300, 3), (300, 6)], (2, 2)),
        Setting(scheme(16, 16), [(300, 2), (300, 5)], (1, 2)),
        Setting(scheme(16, 16), [(300, 0), (300, 2)], (3, 4)),
    ]
    fit(index_scaling, [0.8, 0.8, 0.4, 0.4, 0.2, 0.7, 0.7, 1.4, 0.12], so.EPDetector, EP_FEATURES, settings)


def codewords() -> None:
    """EP with any other scheme that has index bits."""
    grid = so.DelayDopplerGrid(32, 16)
    settings = [
        Setting(scheme(32, 16, "unit", 4, 1, 1), [(300, 9), (100, 12)]),
        Setting(scheme(32, 16, "unit", 4, 4, 2), [(300, 10), (600, 13)]),
        Setting(scheme(32, 16, "dual", 4, 1, 2), [(300, 11), (300, 15)]),
        Setting(gaussian(grid, 64, 2, 4), [(300, 4), (300, 7)]),
        Setting(gaussian(grid, 16, 2, 1), [(300, 9), (600, 14)]),
        Setting(QuadratureIM(grid, 2, 3), [(300, 11), (300, 14)]),
        Setting(multiple_mode(so.DelayDopplerGrid(16, 16)), [(300, 4), (300, 8)], (2, 2)),
    ]
    fit(index_scaling, [0.4, 1.0, 0.55, 0.5, 0.15, 1.0, 0.58, 0.2, 0.04], so.EPDetector, EP_FEATURES, settings)


def rake() -> None:
    """The rake, without index modulation and with it."""
    settings = [
        Setting(padded(32, 16, "none"), [(300, 6), (300, 11), (100, 14), (600, 16)]),
        Setting(padded(32, 16, "none", 1, 1, 1, "16qam"), [(300, 12), (300, 18), (500, 23)]),
        Setting(padded(32, 8, "none", 1, 1, 1, "64qam", waveform=so.OTSM()), [(300, 20), (300, 27)]),
        on_eva(64, 32, [(400, 8), (400, 11), (400, 13), (400, 15)]),
    ]
    fit(RakeScaling, [0.85, 0.3, 400, 1.4, 3, 0.3], so.MRCDetector, RAKE_FEATURES, settings)
    settings = [
        Setting(padded(32, 16), [(300, 6), (100, 10), (300, 12), (600, 14)]),
        Setting(padded(32, 8, "doppler", 4, 4, 3, waveform=so.OTSM()), [(300, 8), (300, 14)]),
        Setting(padded(32, 16, "delay", 4, 4, 2), [(300, 9), (500, 14)]),
    ]
    fit(RakeScaling, [1.2, 0.4, 400, 1, 1.3, 0.4], so.MRCDetector, RAKE_FEATURES, settings)


def check() -> None:
    """Errors over the errors that the LLRs predict, by the size of the LLR, with the standard error of the last."""
    deim, ep, mrc = so.IndexModulation(PAPER), so.EPDetector, so.MRCDetector
    settings = [
        ("EP, DeIM C(4,1)", ep, Setting(deim, [(300, 10)])),
        ("EP, DeIM C(4,3)", ep, Setting(replace(deim, num_active=3), [(300, 12)])),
        ("EP, DoIM C(4,3)", ep, Setting(replace(deim, kind="doppler", num_active=3), [(300, 13)])),
        ("EP, DeIM on AFDM", ep, Setting(scheme(64, 16, waveform=CHIRPS), [(300, 9)])),
        ("EP, DeIM, 1 x 2", ep, Setting(scheme(32, 16), [(300, 4)], (1, 2))),
        ("EP, DeIM, 2 x 2", ep, Setting(scheme(32, 16), [(300, 5)], (2, 2))),
        ("EP, DoIM C(4,1), 32 x 8 at 100 km/h", ep, Setting(scheme(32, 8, "doppler"), [(100, 6)])),
        ("EP, plain 16-QAM", ep, Setting(scheme(64, 16, "none", 1, 1, 1, "16qam"), [(300, 20)])),
        ("Rake, QPSK", mrc, Setting(padded(64, 16, "none"), [(300, 8), (300, 14)])),
        ("Rake, 16-QAM", mrc, Setting(padded(64, 16, "none", 1, 1, 1, "16qam"), [(300, 20)])),
        ("Rake, DeIM C(4,1)", mrc, Setting(padded(64, 16), [(300, 10)])),
        ("Rake, its authors' link", mrc, on_eva(64, 64, [(500, 12)])),
        ("MLJSAPD, DeIM C(4,1)", so.MLJSAPD, Setting(deim, [(300, 10)])),
        ("CMPD, DeIM C(4,1)", so.CMPD, Setting(deim, [(300, 10)])),
    ]

    def rows() -> Iterator[list[str]]:
        for name, cls, setting in settings:
            detector, units = cls(setting.scheme), 2**22 if cls in (ep, mrc) else 2**20
            for point in setting.points:
                signed = (detector(x.y, x.h, no=x.no) * (2 * x.bits - 1) for x in setting.batches(*point, units, 10**7))
                seen, predicted = np.stack([errors(frame) for llrs in signed for frame in llrs.numpy()], axis=2)
                ratios = seen.sum(axis=1) / predicted.sum(axis=1)
                spread = np.linalg.norm(seen[-1] - ratios[-1] * predicted[-1]) / predicted[-1].sum()
                yield [f"{name}, {point[1]} dB", *(f"{x:.2f}" for x in ratios[:-1]), f"{ratios[-1]:.2f} ± {spread:.2f}"]

    table(["Size of the LLR", *(f"{low} to {high}" for low, high in itertools.pairwise(BANDS))], rows())


if __name__ == "__main__":
    run_sections(plain, blocks, codewords, rake, check)
