"""This checkout's speed over that of another commit: `python -m benchmarks.race COMMIT [LINK ...]`.

Each side runs the links of its own `benchmarks.detectors`, on one thread as a sweep's worker does. The two alternate,
so that a busy machine slows them alike. The link `start-up` is a short `sionna-otfs run`, from the command to its end.
"""

import io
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
LAPS = 12
LINKS = [
    "start-up",
    "EP",
    "EP, plain 256-QAM, 30 dB",
    "EP, 2 x 2 antennas",
    "EP, 4 x 4 antennas",
    "EP, plain QPSK, superimposed pilot",
    "MLJSAPD",
    "CMPD",
]
RSS_PER_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024  # macOS counts bytes, and Linux KiB
SHORT_RUN = 'detector.kind = "ep"\nsweep = {snr = "symbol", snr_db = [4, 8, 12], max_frames = 256}\n'
# It may use only what every commit has. For each line that it reads, it prints a batch's seconds and the peak memory.
TIMER = """
import resource, sys
from benchmarks.detectors import compiled, timed
from sionna.phy import config

step = compiled(sys.argv[1])
for line in sys.stdin:
    step()
    config.seed = int(line)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(timed(step)[0], peak, flush=True)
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
    command, pipes = [sys.executable, "-c", TIMER, name], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        subprocess.Popen(command, **pipes, **_options(trees[0])) as theirs,
        subprocess.Popen(command, **pipes, **_options(trees[1])) as ours,
    ):
        laps = np.array([[_lap(side, lap) for side in (theirs, ours)] for lap in range(LAPS)])
    yield _row(name, laps)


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
        races = (_start_up(trees, Path(scratch)) if x == "start-up" else _link(x, trees) for x in names or LINKS)
        heading = ["Link", f"{commit} (s)", "Ours (s)", "Speed-up, with quartiles", "Peak memory of each (GB)"]
        table(heading, (row for race in races for row in race))


if __name__ == "__main__":
    main(*sys.argv[1:] or sys.exit(__doc__))
