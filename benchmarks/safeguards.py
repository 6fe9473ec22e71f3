"""What each safeguard of EP buys: `python -m benchmarks.safeguards [WORDS ...]`, for those whose name has such words.

Each is switched off alone, and the result is compared with the default's on the same frames. Those are the frames of
`benchmarks.dense`, then frames between arrays, and then importance-sampled frames of the paper's link, whose errors are
too rare for the first to show. The constants become variables here, so that a system is compiled only once. Those that
set the size of an array cannot, so they are tried on just a few systems that use them.

Each entry below is the BER without a safeguard over that with it: the geometric mean over the cases, and the largest.
One antenna is the 396 cases without OFDM, and a low BER is 6 cases of the paper's link at 20 to 30 dB.

| Without | One antenna | Low BER | Time |
|---|---|---|---|
| Raising v to the variance that the residual implies | 1.45, 373 | 1.00, 1.0 | |
| The banded solver | 1.37, 360 | 1.00, 1.0 | |
| The cap of 0.7 w on Var[x] | 1.00, 11 | 1.00, 1.0 | |
| Abandoning conjugate gradients as soon as v fails to halve | 1.02, 11 | 1.00, 1.0 | |
| The lower interference threshold for small frames | 1.01, 3.3 | 1.00, 1.0 | |
| The tighter tolerance at a high SNR | 1.00, 2.1 | 1.19, 2.8 | |
| The banded solver's lower limit of 0.01 w on Var[x] | 1.00, 1.0 | 1.00, 1.0 | |
| Its three steps of inverse iteration, in place of one | 1.00, 1.8 | 1.00, 1.0 | |
| Its three updates for each LMMSE estimate, in place of one | 1.01, 1.6 | 1.00, 1.0 | |
| Stopping once m converges | 1.00, 1.1 | 0.97, 1.0 | 2.4 at a low BER |
| Skipping the damping when v is tiny | 1.00, 1.2 | 1.00, 1.0 | 1.6 |
| Staying with conjugate gradients below 15 dB | 1.00, 1.2 | 1.00, 1.0 | |
| Tightening the tolerance in each iteration | 1.00, 1.2 | 0.98, 1.0 | |

The other safeguards change the mean ratio by at most 2%, and raise no case's BER by more than 30%:

- The term 2e includes the solver's error in the LLRs, which the BER does not show.
- The check on R guards against a growing oscillation of a few units, which is too rare to affect these cases.
- A minimum variance for each antenna prevents a division by zero.
- The higher noise floor with more streams than receive antennas protects the banded solver from rounding. These cases
  do
  not need it, but with `solver="banded"`, QPSK on 3 x 2 makes over ten times as many errors at 60 dB without it (`make
  long`).
- The banded solver's two stopping rules skip iterations that would change nothing.
- In the tolerance, the lower limit of 1/3 avoids needless steps at a high SNR. That of 1/8 ensures that the tolerance
  can still be met
  when `num_iter` is large.

The next changes alter array sizes and need recompiling, so each is measured on two systems that it affects, with 36
  cases:

| With | BER ratio: mean, largest |
|---|---|
| One weak mode, in place of 8 or more | 1.23, 9.2 |
| One variance for a frame of OCDM, in place of pools | 1.06, 2.4 |
| One segment for the whole frame, whose cost grows with the square of its length | 1.01, 1.3 |
| Two probe vectors, in place of up to 32. They affect the LLRs' magnitudes more than their signs. | 1.00, 1.0 |
"""

import importlib
import itertools
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs.detection.solver import local
from tests.support import error_rates, random_paths

from .common import PAPER, table
from .dense import FRAMES, SNRS, SPEEDS, SYSTEMS, scheme_of

NEVER, _COUNTS = 1e12, ("_UPDATES", "_ITERATIONS")
_LEAST_SNRS = ("solver.pooled.LEAST_SNR", "solver.array.LEAST_SNR", "solver.array._LARGE_LEAST_SNR")
# The value of each constant that switches its safeguard off
OFF = {
    "A tolerance that shrinks with the iterations": {"solver.pooled._TIGHTENING": 1},
    "A tighter tolerance in strong frames": {"solver.pooled._STRONG": NEVER},
    "A limit on that factor": {"solver.pooled._MOST_CAUTION": 0},
    "A limit on both factors together": {"solver.pooled._TIGHTEST": 0},
    "The solver's error counts as noise": {f"solver.{name}.ERROR_MARGIN": 0 for name in ("pooled", "local", "array")},
    "A cap on the posterior variance": {f"solver.{name}.MAX_SHARE": 0.999 for name in ("pooled", "places")},
    "No damping once the variance is tiny": {"solver.pooled._UNDAMPED": 0},
    "A variance of at least what the residual shows": {"solver.pooled._STANDARD_ERRORS": NEVER},
    "Stopping once the prior settles": {"solver.pooled._SETTLED": -1},
    "Dropping an iteration whose residual grew": {"solver.pooled._SETBACK": NEVER},
    "Weak frames stay with conjugate gradients": dict.fromkeys(_LEAST_SNRS, 0),
    "Stalled frames go to the banded solver at once": {"solver.pooled._PROGRESS": NEVER},
    "The banded solver itself": dict.fromkeys(_LEAST_SNRS, NEVER),
    "Small frames go to it sooner": {"solver.pooled._UNITS_PER_INTERFERENCE": 1e-6},
    "Small arrays beyond QPSK go to it sooner": {"solver.array._DENSE_INTERFERENCE": 3},
    "Shorter steps between arrays": {"solver.array._STEP": 1},
    "A least variance for each antenna": {"solver.array._LEAST_VARIANCE": 1e-12},
    "A higher noise floor with more streams than antennas": {"chunked._OVERLOADED_FLOOR": 1},
    "Banded: three inverse iterations, not one": {"solver.weak_modes._ITERATIONS": 1},
    "Banded: a higher floor on the variance": {"solver.weak_modes._FLOOR": 5e-7},
    "Banded: three updates for each solution": {"solver.weak_modes._UPDATES": 1},
    "Banded: stopping once the means settle": {"solver.weak_modes._SETTLED": -1},
    "Banded: stopping once they are certain": {"solver.weak_modes._CERTAIN": -1},
}
ARRAYS = [(16, 8, "qpsk", 2, 2), (16, 8, "16qam", 2, 2), (16, 4, "16qam", 4, 4), (16, 4, "qpsk", 3, 2)]
_BANDED = [(8, 4, "frame_cp", "none", "256qam"), (32, 8, "symbol_cp", "none", "64qam")]
_UNEVEN = [(32, 8, "frame_cp", "none", "64qam", "OCDM"), (16, 8, "symbol_cp", "none", "qpsk", "OCDM")]
_LONG = [(16, 8, "frame_cp", "none", "qpsk"), (32, 8, "frame_cp", "unit", "16qam")]
# What replaces each size, and the systems on which it is tried
SIZES = {
    "Banded: 1 weak mode, not 8 or more": ({"solver.weak_modes._num_modes": lambda *_: 1}, _BANDED),
    "Banded: 2 probes, not up to 32": ({"solver.weak_modes._PROBE_ENTRIES": 0}, _BANDED),
    "One variance for a frame, not for each pool": ({"solver.local._OVERLAP": 0}, _UNEVEN),
    "One segment for a frame, not several": ({"solver.pooled.segment_length": lambda grid, _: grid.period}, _LONG),
}


def as_variables(variants: dict[str, dict[str, Any]]) -> dict[str, tuple[tf.Variable, Any]]:
    """Each constant's variable, and its default."""
    found = {}
    for path in {path for changes in variants.values() for path in changes}:
        place, name = f"sionna_otfs.detection.{path}".rsplit(".", 1)
        default = getattr(module := importlib.import_module(place), name)
        found[path] = tf.Variable(default, False, dtype=tf.int32 if name in _COUNTS else tf.float32), default
        setattr(module, name, found[path][0])
    return found


def cells_of(system: tuple[Any, ...]) -> list[Any]:
    return [(*cell, max(8, FRAMES[system[:2]]), None) for cell in itertools.product(SPEEDS, SNRS)]


def systems() -> Iterator[tuple[str, so.IndexModulation, list[Any]]]:
    """The group and scheme of each, and its cells as the arguments of `drawn`."""
    for system in (one for one in SYSTEMS if "OFDM" not in one[-1]):  # windows have none of these safeguards
        yield "dense", scheme_of(*system), cells_of(system)
    for m, n, modulation, *antennas in ARRAYS:
        cells = [(300, snr_db, 32, so.Antennas(*antennas)) for snr_db in (10, 15, 20, 30, 50)]
        yield "arrays", scheme_of(m, n, "frame_cp", "none", modulation), cells
    for scheme in (so.IndexModulation(PAPER), so.IndexModulation(PAPER, "none")):
        yield "tails", scheme, [(300, snr_db, 128, None) for snr_db in (20, 25, 30)]


def drawn(scheme: so.IndexModulation, is_tail: bool, speed: int, snr_db: int, count: int, antennas: Any) -> Any:
    grid = scheme.grid
    channel = random_paths(grid, 4, speed, grid.prefix_length / 2, antennas=antennas)
    link = so.Link(scheme, channel, so.GenieDetector(scheme), "symbol", precursor=grid.prefix_length // 4)
    frames, fading = link.draw(count, snr_db, is_tail)
    return frames, fading.weight.numpy()


def scores(detector: so.EPDetector, batches: list[Any], is_tail: bool = False) -> list[tuple[float, ...]]:
    """For each cell: the BER, one error's share of it, and the CPU seconds."""
    found = []
    for sent, weight in [batches[0], *batches]:  # the first call may compile
        start = time.process_time()
        rates = error_rates(sent.bits, detector(sent.y, sent.h, sent.no, None, True)[0]) * weight
        found.append((rates.mean(), 0 if is_tail else 1 / np.size(sent.bits), time.process_time() - start))
    return found[1:]


def measured(variants: dict[str, dict[str, Any]]) -> dict[str, dict[str, np.ndarray]]:
    """For each variant and group: the `scores`, ``[score, cell]``."""
    variables, found = as_variables(variants), {}
    for number, (group, scheme, cells) in enumerate(systems()):
        config.seed, detector = 1000 * (number + 1), so.EPDetector(scheme, hard_out=True)
        batches = [drawn(scheme, group == "tails", *cell) for cell in cells]
        for name, changes in (variants | {"": {}}).items():
            for path, (variable, default) in variables.items():
                variable.assign(changes.get(path, default))
            found.setdefault(name, {}).setdefault(group, []).extend(scores(detector, batches, group == "tails"))
    return {name: {group: np.transpose(cells) for group, cells in groups.items()} for name, groups in found.items()}


def resized(changes: dict[str, Any], tried: list[tuple[Any, ...]]) -> list[str]:
    """The errors and the time with other sizes, over those of the default."""
    default, changed = [], []
    for scheme, cells in ((scheme_of(*system), cells_of(system)) for system in tried):
        config.seed = 1
        batches = [drawn(scheme, False, *cell) for cell in cells]
        default += scores(so.EPDetector(scheme, hard_out=True), batches)
        with ExitStack() as stack:
            for path, value in changes.items():
                stack.enter_context(mock.patch(f"sionna_otfs.detection.{path}", value))
            local._pool_footprints.cache_clear()
            changed += scores(so.EPDetector(scheme, hard_out=True), batches)
        local._pool_footprints.cache_clear()
    return [errors(np.transpose(changed), np.transpose(default)), seconds(np.transpose(changed), np.transpose(default))]


def errors(changed: np.ndarray, default: np.ndarray) -> str:
    """Ten errors are added to both sides of a ratio, so that a cell of very few cannot decide it."""
    ratios = (changed[0] + 10 * default[1]) / (default[0] + 10 * default[1])
    return f"{np.exp(np.log(ratios).mean()):.2f}, {ratios.max():.1f}"


def seconds(changed: np.ndarray, default: np.ndarray) -> str:
    return f"{changed[2].sum() / default[2].sum():.2f}"


def summary(groups: dict[str, np.ndarray], default: dict[str, np.ndarray]) -> list[str]:
    times = (seconds(groups[group], default[group]) for group in ("dense", "tails"))
    return [*(errors(groups[group], default[group]) for group in groups), *times]


def chosen(variants: dict[str, Any]) -> dict[str, Any]:
    return {name: one for name, one in variants.items() if any(word in name for word in sys.argv[1:] or [""])}


if __name__ == "__main__":
    table(["With", "Errors", "Time"], ([name, *resized(*one)] for name, one in chosen(SIZES).items()))
    if variants := chosen(OFF):
        results = measured(variants)
        heading = ["Without", "Errors: one antenna", "Arrays", "Tails", "Time: one antenna", "Tails"]
        table(heading, ([name, *summary(results[name], results[""])] for name in variants))
