"""What each safeguard of EP buys: `python -m benchmarks.safeguards`.

Each is switched off alone, and the result is compared with the default's on the same frames. Those are the frames of
`benchmarks.dense`, then frames between arrays, and then importance-sampled frames of the paper's link, whose errors are
too rare for the first to show. The constants become variables here, so that a system is compiled only once.
"""

import importlib
import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from tests.support import error_rates, random_paths

from .common import PAPER, table
from .dense import FRAMES, SNRS, SPEEDS, SYSTEMS, scheme_of

NEVER = 1e12
# The value of each constant that switches its safeguard off
OFF = {
    "A tolerance that shrinks with the iterations": {"propagation.pooled._TIGHTENING": 1},
    "A tighter tolerance in strong frames": {"propagation.pooled._STRONG": NEVER},
    "The solver's error counts as noise": {
        f"solver.{name}.ERROR_MARGIN": 0 for name in ("iterative", "local", "array")
    },
    "A cap on the posterior variance": {"propagation.pooled._MAX_SHARE": 0.999},
    "No damping once the variance is tiny": {"propagation.pooled._UNDAMPED": 0},
    "A variance of at least what the residual shows": {"propagation.pooled._STANDARD_ERRORS": NEVER},
    "Stopping once the prior settles": {"propagation.pooled._SETTLED": -1},
    "Dropping an iteration whose residual grew": {"propagation.pooled._SETBACK": NEVER},
    "Weak frames stay with conjugate gradients": {"propagation.pooled._NOISY": 0},
    "Stalled frames go to the banded solver at once": {"propagation.pooled._PROGRESS": NEVER},
    "The banded solver itself": {"propagation.pooled._NOISY": NEVER},
    "Small frames go to it sooner": {"solver.iterative._UNITS_PER_INTERFERENCE": 1e-6},
    "Small arrays beyond QPSK go to it sooner": {"solver.array._DENSE_INTERFERENCE": 3},
    "Shorter steps between arrays": {"solver.array._STEP": 1},
    "A least variance for each antenna": {"solver.array._LEAST_VARIANCE": 1e-12},
    "Banded: a higher floor on the variance": {"propagation.per_component._FLOOR": 5e-7},
    "Banded: three updates for each solution": {"propagation.per_component._UPDATES": 1},
    "Banded: stopping once the means settle": {"propagation.per_component._SETTLED": -1},
    "Banded: stopping once they are certain": {"propagation.per_component._CERTAIN": -1},
}
ARRAYS = [(16, 8, "qpsk", 2, 2), (16, 8, "16qam", 2, 2), (16, 4, "16qam", 4, 4), (16, 4, "qpsk", 3, 2)]


def as_variables() -> dict[str, tuple[tf.Variable, Any]]:
    """Each constant's variable, and its default."""
    found = {}
    for path in {path for changes in OFF.values() for path in changes}:
        place, name = f"sionna_otfs.detection.{path}".rsplit(".", 1)
        default = getattr(module := importlib.import_module(place), name)
        found[path] = tf.Variable(default, False, dtype=tf.int32 if name == "_UPDATES" else tf.float32), default
        setattr(module, name, found[path][0])
    return found


def systems() -> Iterator[tuple[str, so.IndexModulation, list[Any]]]:
    """The group and scheme of each, and its cells as the arguments of `drawn`."""
    for system in SYSTEMS:
        count = max(8, FRAMES[system[:2]])
        yield "dense", scheme_of(*system), [(*cell, count, None) for cell in itertools.product(SPEEDS, SNRS)]
    for m, n, modulation, *antennas in ARRAYS:
        cells = [(300, snr_db, 32, so.Antennas(*antennas)) for snr_db in (10, 15, 20, 30, 50)]
        yield "arrays", scheme_of(m, n, "frame_cp", "none", modulation), cells
    for scheme in (so.IndexModulation(PAPER), so.IndexModulation(PAPER, "none")):
        yield "tails", scheme, [(300, snr_db, 128, None) for snr_db in (20, 25, 30)]


def drawn(scheme: so.IndexModulation, is_tail: bool, speed: int, snr_db: int, count: int, antennas: Any) -> Any:
    grid = scheme.grid
    channel = random_paths(grid, 4, speed, grid.prefix_length / 2, antennas=antennas)
    link = so.Link(scheme, channel, so.GenieDetector(scheme), "symbol", precursor=grid.prefix_length // 4)
    frames, fading = link._frames(count, snr_db, is_tail)
    return frames, fading.weight.numpy()


def measured() -> dict[str, dict[str, np.ndarray]]:
    """For each variant and group: ``[BER, one error's share of it or CPU seconds, cell]``."""
    variables, found = as_variables(), {}
    for number, (group, scheme, cells) in enumerate(systems()):
        config.seed, detector = 1000 * (number + 1), so.EPDetector(scheme, hard_out=True)
        batches = [drawn(scheme, group == "tails", *cell) for cell in cells]
        detector(batches[0][0].y, batches[0][0].h, batches[0][0].no, None, True)
        for name, changes in ({"": {}} | OFF).items():
            for path, (variable, default) in variables.items():
                variable.assign(changes.get(path, default))
            for sent, weight in batches:
                start = time.process_time()
                rates = error_rates(sent.bits, detector(sent.y, sent.h, sent.no, None, True)[0]) * weight
                least = 0 if group == "tails" else 1 / np.size(sent.bits)
                found.setdefault(name, {}).setdefault(group, []).append(
                    (rates.mean(), least, time.process_time() - start)
                )
    return {name: {group: np.transpose(cells) for group, cells in groups.items()} for name, groups in found.items()}


def summary(groups: dict[str, np.ndarray], default: dict[str, np.ndarray]) -> list[str]:
    """Ten errors are added to both sides of a ratio, so that a cell of very few cannot decide it."""
    columns = []
    for group, (ber, least, _) in groups.items():
        ratios = (ber + 10 * least) / (default[group][0] + 10 * least)
        columns.append(f"{np.exp(np.log(ratios).mean()):.2f}, {ratios.max():.1f}")
    return [*columns, *(f"{groups[x][2].sum() / default[x][2].sum():.2f}" for x in ("dense", "tails"))]


if __name__ == "__main__":
    results = measured()
    heading = ["Without", "Errors: one antenna", "Arrays", "Tails", "Time: one antenna", "Tails"]
    table(heading, ([name, *summary(results[name], results[""])] for name in OFF))
