"""What channel estimation costs, and how exact the paths are: `python -m benchmarks.estimation [SECTION ...]`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs.core.state import reset_generator
from tests import reference

from .common import PAPER, paths, run_sections, table

TARGET, BATCH, RESAMPLES = 1e-3, 64, 400
PLAIN = so.IndexModulation(PAPER, "none")
# name: (the scheme, the channel, the batches for a loss, those for a floor)
CASES: dict[str, tuple[so.IndexModulation, Callable[[], Any], int, int]] = {
    "DeIM": (so.IndexModulation(PAPER), paths, 24, 256),
    "QPSK": (PLAIN, paths, 24, 256),
    "16-QAM": (replace(PLAIN, modulation="16qam"), paths, 8, 32),
    "QPSK, 500 km/h": (PLAIN, lambda: paths(speed_kmh=500), 12, 64),
    "QPSK, TDL-C": (PLAIN, lambda: so.GaussianTDL("TDL-C", 300e-9, 4e9, 300 / 3.6), 12, 64),
    "QPSK, AFDM": (
        replace(PLAIN, grid=replace(PAPER, waveform=so.AFDM(max_doppler=paths().max_doppler))),
        paths,
        12,
        64,
    ),
    "QPSK, 2 x 2": (PLAIN, lambda: so.RandomPaths(max_delay=4 / PAPER.bandwidth, antennas=so.Antennas(2, 2)), 6, 16),
}


def _rates(scheme: so.IndexModulation, channel: Any) -> Callable[[float, int, bool], np.ndarray]:
    """From an Eb/N0 and a count of batches to each frame's weighted BER. Every call meets the same random numbers."""
    csi = scheme.pilot and so.SmoothedEstimator(scheme, channel.max_delay, channel.max_doppler)
    link = so.Link(scheme, channel, so.EPDetector(scheme, hard_out=True), csi=csi)

    @tf.function(jit_compile=True, autograph=False)
    def run(ebno_db: tf.Tensor, importance_sampling: bool) -> tf.Tensor:
        trial = link.simulate(BATCH, ebno_db, importance_sampling)
        wrong = tf.cast(tf.reshape(trial.bits != trial.bits_hat, [BATCH, -1]), tf.float64)
        return trial.weight * tf.reduce_mean(wrong, axis=1)

    def batch(ebno_db: float, number: int, importance_sampling: bool) -> np.ndarray:
        reset_generator(1, 0.0, number)
        return run(tf.constant(ebno_db, tf.float64), importance_sampling).numpy()

    return lambda ebno_db, count, is_weighted: np.hstack(
        [batch(ebno_db, number, is_weighted) for number in range(count)]
    )


def _crossings(rates: Callable[[float, int, bool], np.ndarray], near: float, count: int, gap: float) -> np.ndarray:
    """The Eb/N0 for the target, from two points around `near`: of all frames, and then of each resampling."""
    draws = np.random.default_rng(0).multinomial(count * BATCH, np.full(count * BATCH, 1 / (count * BATCH)), RESAMPLES)
    weights = np.vstack([np.ones(count * BATCH), draws]) / (count * BATCH)
    low, high = (np.log(weights @ rates(near + step, count, True) + 1e-12) for step in (-gap, gap))
    return near - gap + 2 * gap * (low - np.log(TARGET)) / (low - high)


def _superimposed_row(name: str) -> list[str]:
    scheme, channel, count, floor_count = CASES[name]
    perfect, estimated = (_rates(replace(scheme, pilot=pilot), channel()) for pilot in (None, so.SuperimposedPilot()))
    near = _crossings(perfect, 11.0, 4, 4.0)[0]
    bare = _crossings(perfect, _crossings(perfect, near, 4, 1.0)[0], count, 0.5)
    loss = _crossings(estimated, bare[0] + 1, count, 0.5) - bare
    floors = [estimated(ebno_db, floor_count // share, False) for ebno_db, share in ((24.0, 4), (30.0, 1))]
    return [
        name,
        f"{bare[0]:.1f}",
        "{:.2f} ({:.2f} to {:.2f})".format(loss[0], *np.percentile(loss[1:], [2.5, 97.5])),
        *(f"{x.mean():.1e}, {np.count_nonzero(x)} of {x.size:,}" for x in floors),
    ]


def superimposed() -> None:
    heading = ["Link", "Eb/N0 with perfect CSI (dB)", "Loss (dB)", "24 dB: BER, frames in error", "30 dB"]
    table(heading, map(_superimposed_row, CASES))


def one_path() -> None:
    """Root mean squared errors over those of the Cramer-Rao bound."""
    scheme, model = so.IndexModulation(PAPER, pilot=so.EmbeddedPilot()), paths()
    estimator, rows = so.PathEstimator(scheme, model.max_delay, model.max_doppler), []
    for delay, doppler in ((1.3, 700.0), (2.0, 0.0), (3.5, -1000.0)):
        path = 1.0, delay / PAPER.bandwidth, doppler
        link = so.Link(scheme, so.FixedPaths(*path), so.GenieDetector(scheme), "symbol", num_taps=9)
        for snr_db in (10, 20, 30):
            config.seed = snr_db
            frames = link.frames(1000, snr_db)
            gain, *found = (field.numpy() for field in estimator.paths(frames.y, frames.no))
            errors = [x[np.arange(len(x)), np.argmax(abs(gain), 1)] - true for x, true in zip(found, path[1:])]
            bounds = reference.cramer_rao(scheme, *path, 10 ** (-snr_db / 10))
            ratios = [f"{np.sqrt(np.mean(x**2) / bound):.2f}" for x, bound in zip(errors, bounds)]
            rows.append([f"{delay}, {doppler:.0f}", f"{snr_db}", *ratios, f"{np.mean(gain[:, 1] != 0):.1%}"])
    table(["Delay (samples), shift (Hz)", "1/N0 (dB)", "Delay", "Doppler shift", "Frames with a second path"], rows)


def many_paths() -> None:
    """The NMSE in decibels: of the smoothed estimator, of the path estimator, and as the latter expects it."""
    scheme, rows = so.IndexModulation(PAPER, pilot=so.EmbeddedPilot()), []
    for name, model in (("4 paths", paths()), ("TDL-C", so.GaussianTDL("TDL-C", 300e-9, 4e9, 300 / 3.6))):
        link = so.Link(scheme, model, so.GenieDetector(scheme), "symbol")
        estimators = [
            cls(scheme, model.max_delay, model.max_doppler) for cls in (so.SmoothedEstimator, so.PathEstimator)
        ]
        for snr_db in (0, 10, 20, 30, 60):
            config.seed = snr_db
            frames = link.frames(256, snr_db)
            (smoothed, _), (h, err_var) = (estimator(frames.y, no=frames.no) for estimator in estimators)
            errors = np.abs(smoothed - frames.h) ** 2, np.abs(h - frames.h) ** 2, err_var
            levels = [10 * np.log10(np.mean(x) / np.mean(np.abs(frames.h) ** 2)) for x in errors]
            rows.append([name, f"{snr_db}", *(f"{level:.1f}" for level in levels)])
    table(["Channel", "1/N0 (dB)", "Smoothed", "Paths", "Its err_var"], rows)


def feedback() -> None:
    """The NMSE in dB of an embedded pilot's estimate, by the decisions that refine it, on the same frames."""
    scheme, channel, code = so.IndexModulation(PAPER, "none", pilot=so.EmbeddedPilot()), paths(), so.LDPCCode(0.5)
    detector, csi = so.EPDetector(scheme), so.SmoothedEstimator(scheme, channel.max_delay, channel.max_doppler)
    receivers = {
        "The pilot alone": so.Receiver(detector, csi, code),
        "The detector's decisions too": so.Receiver(detector, csi, num_refinements=1),
        "The decoder's decisions too": so.Receiver(detector, csi, code, num_refinements=1),
    }

    def nmse(receiver: so.Receiver, snr_db: float) -> str:
        config.seed = 1
        sent = so.Link(scheme, channel, detector, "symbol", code=code).frames(64, snr_db)
        error = receiver.receive(sent.y, no=sent.no).h - sent.h
        return f"{10 * np.log10(np.mean(np.abs(error) ** 2) / np.mean(np.abs(sent.h) ** 2)):.1f}"

    rows = [[name, nmse(receiver, 4.0), nmse(receiver, 7.0)] for name, receiver in receivers.items()]
    table(["The taps are fitted to", "1/N0 = 4 dB", "7 dB"], rows)


if __name__ == "__main__":
    run_sections(feedback, superimposed, one_path, many_paths)
