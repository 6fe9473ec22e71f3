"""Some links of `benchmarks.detectors` over the first one named: `python -m benchmarks.speed yardstick EP CMPD`.

With TF_NUM_INTRAOP_THREADS=1 they run as a sweep's worker runs them. `python -m benchmarks.speed` times whole sweeps.
"""

import sys

import numpy as np

from .common import table, timed_run
from .detectors import CASES, compiled, take_turns
from .yardstick import yardstick_step

_FRAMES = 32_768


def ratios(names: list[str]) -> None:
    if unknown := set(names) - {"yardstick", *CASES}:
        sys.exit(f"No link {unknown.pop()!r}. The links are yardstick, {', '.join(map(repr, CASES))}.")
    laps = take_turns({name: yardstick_step() if name == "yardstick" else compiled(name) for name in names}, 20)
    rates = {name: (CASES[name][1] if name in CASES else 64) / np.array([x[0] for x in laps[name]]) for name in names}
    rows = [[name, f"{np.median(x):.0f}", f"{np.median(x / rates[names[0]]):.3g}"] for name, x in rates.items()]
    table(["Link", "Frames/s", f"x {names[0]}"], rows)


def workers() -> None:
    """One point of EP. A run of a single batch gives the start-up, which the rate leaves out."""

    def seconds(count: int, frames: int) -> float:
        sweep = {"snr_db": 12, "max_frames": frames, "target_frame_errors": 10**9}
        return timed_run({"detector": {"kind": "ep"}, "sweep": sweep}, count)[1]

    starts = {count: seconds(count, 64 * count) for count in (1, 2)}
    rates = {count: count * (_FRAMES - 64) / (seconds(count, count * _FRAMES) - starts[count]) for count in starts}
    rows = [
        [str(count), f"{starts[count]:.0f}", f"{rate:.0f}", f"{rate / rates[1]:.2f}"] for count, rate in rates.items()
    ]
    table(["Workers", "Start-up (s)", "Frames/s", "x one worker"], rows)


if __name__ == "__main__":
    ratios(sys.argv[1:]) if sys.argv[1:] else workers()
