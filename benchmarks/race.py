"""This checkout's speed over that of another commit: `python -m benchmarks.race COMMIT [LINK ...]`.

A link is one of `SYSTEMS`, or of each side's own `benchmarks.detectors`. It runs as that side's workers would run it.
The two alternate, so that a busy machine slows them alike. `start-up` is a short `sionna-otfs run`, from the command to
its end, and `eager` the calls of a notebook. `baselines` stands for all of `SYSTEMS`.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .common import table

ROOT = Path(__file__).parents[1]
LAPS, _LONG = 12, 10  # a link whose laps have taken that many seconds stops after three
LINKS = [
    "start-up",
    "eager",
    "EP",
    "EP, plain 256-QAM, 30 dB",
    "EP, 2 x 2 antennas",
    "EP, 4 x 4 antennas",
    "EP, plain QPSK, superimposed pilot",
    "MLJSAPD",
    "CMPD",
    "baselines",
]
RSS_PER_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024  # macOS counts bytes, and Linux KiB
SHORT_RUN = 'detector.kind = "ep"\nsweep = {snr = "symbol", snr_db = [4, 8, 12], max_frames = 256}\n'
_OFDM, _NR = {"waveform": {"kind": "ofdm-im"}}, {"num_delay_bins": 624, "num_doppler_bins": 14}
_ON_TDL = {"grid": _NR | {"subcarrier_spacing_khz": 30}, "channel": {"kind": "tdl-c", "delay_spread_ns": 300}}
_PLAIN = {"scheme": {"kind": "none", "modulation": "16qam"}}
# The tables, 1/N0 in dB, and the frames of a batch
SYSTEMS = {
    "OFDM-IM": (_OFDM, 12, 64),
    "OFDM-IM, 2 x 2": (_OFDM | {"antennas": {"num_tx": 2, "num_rx": 2}}, 12, 16),
    "OFDM-IM, 256 subcarriers": (_OFDM | {"grid": {"num_delay_bins": 256}}, 12, 4),
    "OFDM, 624 x 14, EP": (_OFDM | _ON_TDL | _PLAIN, 20, 1),
    "OFDM, 624 x 14, LMMSE": (_OFDM | _ON_TDL | _PLAIN | {"detector": {"kind": "lmmse"}}, 20, 1),
    "OFDMLink, 624 x 14, LMMSE": (_ON_TDL | {"waveform": {"kind": "ofdm", "receiver": "lmmse"}}, 20, 1),
    "OTFS, 624 x 14, 64-QAM, LDPC, estimated": (
        _ON_TDL
        | {"scheme": {"kind": "none", "modulation": "64qam"}, "code": {"kind": "ldpc"}}
        | {"pilot": {"kind": "embedded"}, "csi": {"kind": "smoothed"}},
        22,
        4,
    ),
    "Plain QPSK, 2 x 2": ({"scheme": {"kind": "none"}, "antennas": {"num_tx": 2, "num_rx": 2}}, 10, 16),
    "Three turbo passes, 16-QAM": (_PLAIN | {"code": {"kind": "ldpc", "num_outer_iter": 3}}, 15, 64),
}
# It may use only what every commit has. For each line that it reads, it prints a batch's seconds and the peak memory.
TIMER = """
import json, resource, sys, time
from sionna_otfs.sweep import pools

getattr(pools, "set_up_worker", lambda: None)()
import sionna_otfs as so, tensorflow as tf
from benchmarks.detectors import compiled, timed
from sionna.phy import config

if system := json.loads(sys.argv[1]):
    tables = {"detector": {"kind": "ep"}, "sweep": {"snr": "symbol"}} | system[0]
    link = so.load_scenario(tables).curves[0].systems[None].build()
    step = tf.function(lambda: tf.not_equal(*link(system[2], float(system[1]))), jit_compile=True)
else:
    step = compiled(sys.argv[2])
step()
seconds = 0
for line in sys.stdin:
    if seconds < 1:  # a short batch is slowed by the other side's, which has taken the caches
        step()
    config.seed = int(line)
    seconds, peak = timed(step)[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(seconds, peak, flush=True)
"""
EAGER = """
import resource, time, sionna_otfs as so

def new():
    return so.load_scenario({"detector": {"kind": "ep"}}).curves[0].systems[None].build()

link = new()
for model, batch_size in ((link, 64), (link, 50), (new(), 64)):
    start = time.perf_counter()
    model(batch_size, 10.0)[1].numpy()
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def _options(tree: Path, **variables: str) -> dict:
    environment = os.environ | {"PYTHONPATH": str(tree), "TF_NUM_INTRAOP_THREADS": "1"} | variables
    return {"cwd": tree, "env": environment, "stderr": subprocess.DEVNULL, "text": True}


def _lap(timer: subprocess.Popen, seed: int) -> list[float]:
    print(seed, file=timer.stdin, flush=True)
    return list(map(float, timer.stdout.readline().split())) or sys.exit(f"A side cannot run {timer.args[-1]!r}.")


def _row(name: str, laps: np.ndarray) -> list[str]:
    """`laps` is [lap, side, 2], with the seconds and the peak memory."""
    theirs, ours = laps[..., 0].T
    low, middle, high = np.percentile(theirs / ours, [25, 50, 75])
    seconds = (f"{np.median(side):.3g}" for side in (theirs, ours))
    memory = ", ".join(f"{peak / RSS_PER_GB:.2f}" for peak in laps[..., 1].max(0))
    return [name, *seconds, f"{middle:.2f} ({low:.2f} to {high:.2f})", memory]


def _link(name: str, trees: list[Path]) -> Iterator[list[str]]:
    command, pipes = (
        [sys.executable, "-c", TIMER, json.dumps(SYSTEMS.get(name)), name],
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    with (
        subprocess.Popen(command, **pipes, **_options(trees[0])) as theirs,
        subprocess.Popen(command, **pipes, **_options(trees[1])) as ours,
    ):
        laps: list[list[list[float]]] = []
        while len(laps) < LAPS and (len(laps) < 3 or np.sum(laps, axis=(0, 1))[0] < _LONG):
            laps.append([_lap(side, len(laps)) for side in (theirs, ours)])
    yield _row(name, np.array(laps))


def _eager(trees: list[Path]) -> Iterator[list[str]]:
    printed = [subprocess.check_output([sys.executable, "-c", EAGER], **_options(tree)) for tree in trees]
    calls = np.array([text.split() for text in printed], float).reshape(2, 3, 2)
    for number, name in enumerate(("The first eager call", "A new batch size", "An equal new link")):
        yield _row(name, calls[None, :, number])


def _short_run(tree: Path, cache: Path) -> tuple[float, int]:
    """The seconds, and the peak memory of the largest of its processes."""
    with tempfile.TemporaryDirectory() as folder:
        (scenario := Path(folder) / "short.toml").write_text(SHORT_RUN)
        command = [sys.executable, "-m", "sionna_otfs", "run", str(scenario), "--out", f"{folder}/out"]
        start = time.perf_counter()
        run = subprocess.Popen(command, stdout=subprocess.DEVNULL, **_options(tree, SIONNA_OTFS_CACHE=str(cache)))
        _, run.returncode, usage = os.wait4(run.pid, 0)
        if run.returncode:
            sys.exit(f"The short run fails in {tree}.")
        return time.perf_counter() - start, usage.ru_maxrss


def _start_up(trees: list[Path], scratch: Path) -> Iterator[list[str]]:
    caches = [[scratch / f"cache {lap} {side}" for side in range(2)] for lap in range(3)]
    first, again = (np.array([list(map(_short_run, trees, pair)) for pair in caches]) for _ in range(2))
    yield _row("A short run", first)
    yield _row("The same run again", again)


def main(commit: str, *names: str) -> None:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        trees = [Path(scratch) / "theirs", ROOT]
        files.extractall(trees[0], filter="data")
        whole = {"start-up": _start_up(trees, Path(scratch)), "eager": _eager(trees)}
        chosen = [x for name in names or LINKS for x in (SYSTEMS if name == "baselines" else [name])]
        races = (whole.get(name) or _link(name, trees) for name in chosen)
        heading = ["Link", f"{commit} (s)", "Ours (s)", "Speed-up, with quartiles", "Peak memory of each (GB)"]
        table(heading, (row for race in races for row in race))


if __name__ == "__main__":
    main(*sys.argv[1:] or sys.exit(__doc__))
