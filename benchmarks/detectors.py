"""Speed, compile time, memory and BER of whole links at 1/N0 = 12 dB: `python -m benchmarks.detectors`.

All links and the yardstick alternate in one process, so that a busy machine slows them alike. Each peak
memory comes from a process of its own.
"""

import functools
import os
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

import sionna_otfs as so
from sionna_otfs.core.state import reset_generator
from tests import reference
from tests.support import frames

from .common import PAPER, link, paths, table, timed_run
from .yardstick import yardstick_step

SNR_DB, LAPS = 12.0, 10
PILOTED = so.IndexModulation(PAPER, pilot=so.EmbeddedPilot())
# A dense constellation's speed depends on the SNR, through the share of frames that EP solves exactly.
DENSE_SNRS = {f"EP, plain 256-QAM, {snr_db} dB": float(snr_db) for snr_db in (12, 30, 42)}


def dense_link() -> so.OTFSLink:
    return link(so.EPDetector, so.IndexModulation(PAPER, "none", modulation="256qam"))


def estimating_link(cls: type) -> so.OTFSLink:
    channel = paths()
    estimator = cls(PILOTED, channel.max_delay, channel.max_doppler)
    return so.OTFSLink(PILOTED, channel, so.EPDetector(PILOTED, hard_out=True), "symbol", csi=estimator)


def superimposed_link(kind: str) -> so.OTFSLink:
    scheme, channel = so.IndexModulation(PAPER, kind, pilot=so.SuperimposedPilot()), paths()
    estimator = so.SmoothedEstimator(scheme, channel.max_delay, channel.max_doppler)
    return so.OTFSLink(scheme, channel, so.EPDetector(scheme, hard_out=True), "symbol", csi=estimator)


def guarded_link(waveform: str, pilot: str) -> so.OTFSLink:
    tables = {"waveform": {"kind": waveform}, "pilot": {"kind": pilot}, "csi": {"kind": "smoothed"}}
    return so.load_scenario(tables | {"scheme": {"kind": "none"}}).curves[0].systems[None].build()


def with_waveform(waveform: so.Waveform) -> so.OTFSLink:
    return link(so.EPDetector, so.IndexModulation(replace(PAPER, waveform=waveform)))


def standard(cls: type, profile: str) -> so.OTFSLink:
    return link(so.EPDetector, channel=cls(profile, 300e-9, 4e9, 300 / 3.6))


def coded_link(passes: int = 1) -> so.OTFSLink:
    scheme = so.IndexModulation(PAPER)
    return so.OTFSLink(scheme, paths(), so.EPDetector(scheme), "symbol", code=so.LDPCCode(), num_outer_iter=passes)


def array_link(num_tx: int, num_rx: int, scheme: so.Scheme | None = None) -> so.OTFSLink:
    antennas = so.Antennas(num_tx, num_rx)
    return link(so.EPDetector, scheme, so.RandomPaths(4, 4e9, 300 / 3.6, 4 / PAPER.bandwidth, antennas=antennas))


def amplified_link() -> so.OTFSLink:
    scheme = so.IndexModulation(PAPER)
    return so.OTFSLink(
        scheme, paths(), so.EPDetector(scheme, hard_out=True), "symbol", before_channel=[so.PowerAmplifier(6)]
    )


def rake_link() -> so.OTFSLink:
    return so.load_scenario("rake").curves[0].systems[None].build()


def wide_link(waveform: so.Waveform) -> so.OTFSLink:
    """52 of 5G's resource blocks at 30 kHz, on TDL-C, with a code."""
    scheme = so.IndexModulation(so.DelayDopplerGrid(624, 14, 30e3, 56, waveform=waveform), "none", modulation="16qam")
    channel = so.GaussianTDL("TDL-C", 300e-9, 4e9, 300 / 3.6)
    return so.OTFSLink(scheme, channel, so.EPDetector(scheme), "symbol", code=so.LDPCCode())


def sized(detector: type, m: int, n: int) -> so.OTFSLink:
    return link(detector, so.IndexModulation(so.DelayDopplerGrid(m, n)))


# name: (the link, frames in a batch, the literal algorithm that it is compared with)
CASES: dict[str, tuple[Callable[[], Any], int, str | None]] = {
    "EP": (lambda: link(so.EPDetector), 64, "mljsapd"),
    "LMMSE": (lambda: link(so.LMMSEDetector), 64, "mljsapd"),
    "MLJSAPD": (lambda: link(so.MLJSAPD), 64, "mljsapd"),
    "MLJSAPD, 12 edges": (lambda: link(so.MLJSAPD, max_edges=12), 64, "mljsapd"),
    "CMPD": (lambda: link(so.CMPD), 64, "cmpd"),
    "EP, Gaussian TDL-C": (lambda: standard(so.GaussianTDL, "TDL-C"), 64, None),
    "EP, Sionna's TDL-C": (lambda: standard(so.StandardChannel, "TDL-C"), 64, None),
    "EP, CDL-C": (lambda: standard(so.StandardChannel, "CDL-C"), 64, None),
    "EP, LDPC": (coded_link, 64, None),
    "EP, LDPC, three passes": (lambda: coded_link(3), 64, None),
    "EP, pilot, perfect CSI": (lambda: link(so.EPDetector, PILOTED), 64, None),
    "EP, pilot, smoothed CSI": (lambda: estimating_link(so.SmoothedEstimator), 64, None),
    "EP, pilot, estimated paths": (lambda: estimating_link(so.PathEstimator), 64, None),
    "EP, superimposed pilot": (lambda: superimposed_link("delay"), 64, None),
    "EP, plain QPSK": (lambda: link(so.EPDetector, so.IndexModulation(PAPER, "none")), 64, None),
    "EP, plain QPSK, superimposed pilot": (lambda: superimposed_link("none"), 64, None),
    "EP, plain QPSK, OFDM, comb pilot": (lambda: guarded_link("cp-ofdm", "comb"), 64, None),
    "EP, plain QPSK, AFDM, embedded pilot": (lambda: guarded_link("afdm", "embedded"), 64, None),
    **dict.fromkeys(DENSE_SNRS, (dense_link, 64, None)),
    "EP, AFDM": (lambda: with_waveform(so.AFDM(max_doppler=paths().max_doppler)), 64, None),
    "EP, OCDM": (lambda: with_waveform(so.OCDM()), 64, None),
    "EP, OTSM": (lambda: with_waveform(so.OTSM()), 64, None),
    "EP, Zak-OTFS": (lambda: with_waveform(so.ZakOTFS()), 64, None),
    "EP, ODDM": (lambda: with_waveform(so.ODDM()), 64, None),
    "EP, amplifier": (amplified_link, 64, None),
    "EP, 2 x 2 antennas": (lambda: array_link(2, 2), 16, None),
    "EP, 4 x 4 antennas": (lambda: array_link(4, 4), 4, None),
    "EP, plain QPSK, 4 x 4": (lambda: array_link(4, 4, so.IndexModulation(PAPER, "none")), 4, None),
    "EP, spatial modulation, 4 x 4": (lambda: array_link(4, 4, so.SpatialModulation(PAPER, 4)), 4, None),
    "EP, OFDM-IM": (lambda: with_waveform(so.OFDM()), 64, None),
    "MRC, 64 x 64": (rake_link, 16, None),
    "OFDM, one tap": (lambda: so.OFDMLink(PAPER, paths(), snr="symbol"), 64, None),
    "EP, OFDM-IM, 2 x 2": (lambda: array_link(2, 2, so.IndexModulation(replace(PAPER, waveform=so.OFDM()))), 16, None),
    "EP, OFDM, 16-QAM, 624 x 14": (lambda: wide_link(so.OFDM()), 2, None),
    "EP, DFT-spread OFDM, 16-QAM, 624 x 14": (lambda: wide_link(so.DFTSpreadOFDM()), 2, None),
    "EP, OTFS, 16-QAM, 624 x 14": (lambda: wide_link(so.OTFS()), 2, None),
    "EP, 512 x 128": (lambda: sized(so.EPDetector, 512, 128), 4, None),
}
MEMORY_ONLY = {
    "MLJSAPD, 1,024 frames a batch": (lambda: link(so.MLJSAPD), 1024, None),
    "MLJSAPD, 256 x 32": (lambda: sized(so.MLJSAPD, 256, 32), 8, None),
}


@functools.cache
def program(make: Callable[[], Any], batch_size: int) -> Callable[[tf.Tensor], tf.Tensor]:
    model = make()
    return tf.function(lambda snr_db: tf.not_equal(*model(batch_size, snr_db)), jit_compile=True)


def compiled(name: str) -> Callable[[], tf.Tensor]:
    make, batch_size, _ = (CASES | MEMORY_ONLY)[name]
    run = program(make, batch_size)
    return lambda: run(tf.constant(DENSE_SNRS.get(name, SNR_DB)))


def timed(step: Callable[[], Any]) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    result = np.asarray(step())
    return time.perf_counter() - start, result


def take_turns(steps: dict[str, Callable[[], Any]], count: int) -> dict[str, list[tuple[float, np.ndarray]]]:
    laps: dict[str, list[tuple[float, np.ndarray]]] = {name: [] for name in steps}
    for lap in range(count):
        for name, step in steps.items():
            np.asarray(step())  # as in a sweep, a batch follows one of its own kind, which has warmed the memory
            reset_generator(1, SNR_DB, lap)
            laps[name].append(timed(step))
    return laps


def device() -> str:
    """The GPU that TensorFlow will use, or else the processor."""
    if gpus := tf.config.get_visible_devices("GPU"):
        return tf.config.experimental.get_device_details(gpus[0]).get("device_name", gpus[0].name)
    facts = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
    return f"{os.cpu_count()} cores of {named[1] if named else platform.processor() or platform.machine()}"


def peak_memory(name: str) -> str:
    command = [sys.executable, "-m", "benchmarks.detectors", name]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def literal_rate(algorithm: str) -> float:
    scheme, no = so.IndexModulation(PAPER), 10 ** (-SNR_DB / 10)
    sent = frames(scheme, 6, no, precision="double")
    pairs = list(zip(sent.y, so.delay_doppler_matrix(PAPER, sent.h).numpy()))
    return 6 / timed(lambda: [reference.message_passing(scheme, algorithm, *pair, no)[2] for pair in pairs])[0]


def curve_time() -> str:
    sweep = {
        "snr_db": list(range(0, 25, 2)),
        "importance_sampling": True,
        "relative_precision": 0.2,
        "max_frames": 10**5,
    }
    rows, seconds = timed_run({"detector": {"kind": "ep"}, "sweep": sweep})
    return (
        f"EP from 0 to 24 dB in steps of 2, down to BER {rows[-1]['ber']:.1e}, every point to +-20%: "
        f"{sum(row['frames'] for row in rows):,} frames in {seconds:.0f} s, start-up included."
    )


def main() -> None:
    print(f"sionna_otfs {so.__version__} with TensorFlow {tf.__version__} on {device()}\n", flush=True)
    with ThreadPoolExecutor(2) as pool:
        memory = dict(zip(CASES | MEMORY_ONLY, pool.map(peak_memory, CASES | MEMORY_ONLY)))
    steps = {"yardstick": yardstick_step()} | {name: compiled(name) for name in CASES}
    first = {name: timed(step)[0] for name, step in steps.items()}
    laps = take_turns(steps, LAPS)
    seconds = {name: np.array([lap[0] for lap in results]) for name, results in laps.items()}
    yardstick, literal = 64 / seconds["yardstick"], {name: literal_rate(name) for name in ("mljsapd", "cmpd")}
    rows = [["Yardstick", f"{np.median(yardstick):.0f}", "1", "", "", "", ""]]
    for name, (_, batch_size, algorithm) in CASES.items():
        rates = batch_size / seconds[name]
        rows.append(
            [
                name,
                f"{np.median(rates):.0f}",
                f"{np.median(rates / yardstick):.3g}",
                f"{np.median(rates) / literal[algorithm]:.0f}" if algorithm else "",
                f"{max(0, first[name] - np.median(seconds[name])):.0f}",
                memory[name],
                f"{np.mean([lap[1] for lap in laps[name]]):.2e}",
            ]
        )
    rows += [[name, "", "", "", "", memory[name], ""] for name in MEMORY_ONLY]
    table(["Link", "Frames/s", "x yardstick", "x NumPy", "Compile (s)", "Peak (GB)", "BER"], rows)
    ratio = np.median(seconds["EP, 512 x 128"] / 4 / 64 / (seconds["EP"] / 64))
    print(f"EP's time per grid unit at 512 x 128 is {ratio:.2f} times that at 64 x 16.", flush=True)
    print(curve_time())


def own_peak() -> float:
    """The most bytes that this process has used, on the GPU if it has one."""
    if tf.config.get_visible_devices("GPU"):
        return tf.config.experimental.get_memory_info("GPU:0")["peak"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # or the first process would take all of a GPU's memory
    if len(sys.argv) > 1:
        compiled(sys.argv[1])().numpy()
        print(f"{own_peak() / 1e9:.2f}")
    else:
        main()
