"""The paper's link and paired measurements on it."""

import itertools
import os
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any
from unittest import mock

import numpy as np
import tensorflow as tf

import sionna_otfs as so
from sionna_otfs.core.state import reset_generator
from sionna_otfs.sweep.programs import cache

PAPER = so.DelayDopplerGrid(64, 16)


def paths(grid: so.DelayDopplerGrid = PAPER, num_paths: int = 4, speed_kmh: float = 300) -> so.RandomPaths:
    return so.RandomPaths(num_paths, 4e9, speed_kmh / 3.6, 4 / grid.bandwidth)


def link(detector: type, scheme: so.IndexModulation | None = None, channel: Any = None, **options: Any) -> so.OTFSLink:
    """The paper's link unless told otherwise, with the SNR as 1/N0."""
    scheme = scheme or so.IndexModulation(PAPER)
    return so.OTFSLink(
        scheme, channel or paths(scheme.grid), detector(scheme, **{"hard_out": True} | options), "symbol"
    )


def sampler(model: Any, batch_size: int = 64, importance_sampling: bool = True) -> Callable[[float, int], np.ndarray]:
    """From an SNR and a count of batches to ``[error rate or weight, frame]``. Links of a scheme share frames."""

    @tf.function(jit_compile=True)
    def run(snr_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        trial = model.simulate(batch_size, snr_db, importance_sampling)
        return trial.bits != trial.bits_hat, trial.weight

    def batch(snr_db: float, number: int) -> np.ndarray:
        reset_generator(1, snr_db, number)
        wrong, weight = run(tf.constant(snr_db, tf.float64))
        return np.stack([wrong.numpy().mean(axis=1), weight])

    return lambda snr_db, count: np.hstack([batch(float(snr_db), number) for number in range(count)])


def timed_run(scenario: dict[str, Any], workers: int | None = None) -> tuple[list[dict[str, Any]], float]:
    """A sweep's rows and its seconds. It compiles anew, so that its time does not depend on what ran before it."""
    with mock.patch.dict(os.environ, {cache.VARIABLE: "off"}):
        start = time.perf_counter()
        rows = so.run_scenario(scenario, workers=workers, progress=False).rows()
        return rows, time.perf_counter() - start


def run_sections(*sections: Callable[[], None]) -> None:
    """Run those that the command line names, or all."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"No section {unknown.pop()}. The sections are {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def table(heading: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    """Print Markdown."""
    heading = list(heading)
    for row in itertools.chain([heading, ["---"] * len(heading)], rows):
        print(f"| {' | '.join(row)} |", flush=True)
    print(flush=True)
