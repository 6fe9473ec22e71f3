"""Simulating one batch, in whatever process a pool has chosen."""

import contextlib
import gc
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from ..channel.antennas import Antennas
from ..channel.base import PowerWarning
from ..channel.prefix import PrefixWarning
from ..core.programs import Program
from ..core.state import batch_streams, borrowed_state, numpy_states, reset_generator, seeded
from ..detection.detector import LLR_LIMIT
from ..link.base import BaseLink, Decided, Fading, Frames, Trial
from ..link.loop import has_nan
from ..results.metrics import Batch, Metric, metrics_of
from ..results.record import stream_of
from ..results.statistics import Sums, Tally
from ..scenario.errors import ScenarioError
from ..scenario.system import System
from .counting import Outcome, counted
from .own.models import runner
from .programs.stages import StagedLink
from .schedule import Task

Simulator = Callable[[float, int], Tally]

_lock = threading.Lock()  # Sionna has one random generator for the whole process
_compiled: dict[tuple[str, str, bool], Simulator] = {}


@contextlib.contextmanager
def borrowed_config(system: System) -> Iterator[None]:
    """Sionna's global state, in the system's precision and for this thread alone. It is put back afterwards."""
    with _lock, borrowed_state(system.settings["link"]["precision"]):
        yield


def _check_antennas(asked: Antennas, found: Antennas) -> None:
    if (asked.shape, asked.num_users) != (found.shape, found.num_users):
        raise ScenarioError(
            f"The channel has num_tx = {found.num_tx}, num_rx = {found.num_rx} and num_users = {found.num_users}. Put "
            f"those in [antennas], which has {asked.num_tx}, {asked.num_rx} and {asked.num_users}."
        )


def built(system: System) -> Any:
    """The system's link, bound or model."""
    # A plugin may draw weights or a set of channels as it is built. Every worker must draw the same.
    seeding = seeded(system.settings["link"]["seed"]) if system.plugins else contextlib.nullcontext()
    with seeding, warnings.catch_warnings():
        # The run says these itself, once and not on every worker.
        warnings.simplefilter("ignore", PowerWarning)
        warnings.simplefilter("ignore", PrefixWarning)  # a scenario's prefix is short only if it says so
        for said in system.warnings():
            warnings.filterwarnings("ignore", re.escape(said))
        model = system.build()
    if "channel" in system.plugins and isinstance(model, BaseLink):
        _check_antennas(system.antennas or Antennas(), model.antennas or Antennas())
    return model


def _measured(metric: Metric, batch: Batch, size: int) -> tf.Tensor:
    """``[frame, value]``."""
    found = metric.measure(batch)
    values = [tf.convert_to_tensor(x) for x in (found if isinstance(found, tuple | list) else [found]) if x is not None]
    if not values or any(not x.shape.is_compatible_with([size]) or x.dtype.is_complex for x in values):
        shown = ", ".join(f"{x.dtype.name} {x.shape}" for x in values) or "nothing"
        raise ScenarioError(
            f"The metric {metric.name!r} measured {shown} on {size} frames. It must return one real value for each "
            "frame, or a tuple of such."
        )
    return tf.stack([tf.cast(x, tf.float64) for x in values], axis=1)


def _as_llrs(output: tf.Tensor) -> tf.Tensor:
    """A function that stands in for a detector may return bits without saying so."""
    are_bits = tf.reduce_max(tf.abs(output * (output - 1))) <= 0
    return tf.where(are_bits & (tf.reduce_max(output) > 0), LLR_LIMIT * (2 * output - 1), output)


def _link_simulator(system: System, link: BaseLink, is_plain: bool) -> Simulator:
    sizes, size, metrics = system.sizes(), system.batch_size, metrics_of(system)
    is_weighted = system.settings["link"]["importance_sampling"] and not is_plain
    needs_llrs = any(metric.needs_llrs for metric in metrics)
    is_index = np.resize(link.scheme.index_bit_mask(), sizes["num_info_bits"]) if sizes["num_index_bits"] else False

    def compare(frames: Frames, fading: Fading, decided: Decided) -> Outcome:
        trial, flags = link.compare(frames, fading, decided)
        decisions = tf.cast(trial.bits_hat > 0, trial.bits.dtype)
        ones = tf.reduce_sum(tf.reshape(decisions, [size, -1]), axis=1)
        ones = tf.where(has_nan(trial.bits_hat), tf.constant(np.nan, ones.dtype), ones)
        batch = Batch(trial, frames, link, _as_llrs(decided.llrs) if needs_llrs else None, fading.paths)
        measured = [_measured(metric, batch, size) for metric in metrics]
        # Counting in NumPy is faster: XLA fuses long integer sums badly.
        return Outcome(
            trial.bits != decisions, ones, *flags, trial.weight, trial.csi_error, trial.channel_power, measured
        )

    def simulate(snr_db: float, frames: int) -> Tally:
        outcome = tf.nest.map_structure(lambda field: field.numpy()[:frames], run(snr_db, frames))
        return counted(system, outcome, max(1, sizes["num_codewords"]), is_index, metrics) if frames else Tally()

    before = numpy_states()
    # Only a user's own code may need AutoGraph, which takes seconds.
    run = StagedLink(
        link, size, compare, is_weighted=is_weighted, needs_llrs=needs_llrs, autograph=bool(system.plugins)
    )
    if numpy_states() != before:
        warnings.warn(
            "A part of your own draws from NumPy when it is called. Compiling freezes those numbers, so every batch "
            "gets the same. Draw from sionna.phy.config.tf_rng.",
            stacklevel=2,
        )
    return simulate


def _model_simulator(system: System, model: Any) -> Simulator:
    size, metrics = system.batch_size, metrics_of(system)
    run = runner(model, size, system.settings["model"]["mode"])

    def simulate(snr_db: float, frames: int) -> Tally:
        output = run(snr_db)
        if not frames:
            return Tally()
        batch = Batch(
            Trial(tf.constant(output[0]), tf.constant(output[1]), tf.ones(size, tf.float64), None, None), None, None
        )
        measured = [_measured(metric, batch, size).numpy()[:frames] for metric in metrics]
        bits, bits_hat = (field[:frames].reshape(frames, -1).astype(float) for field in output)
        ones = np.where(np.isnan(bits_hat).any(axis=1), np.nan, np.sum(bits_hat > 0, axis=1))
        zeros = np.zeros(frames)
        outcome = Outcome(bits != (bits_hat > 0), ones, zeros, zeros, zeros + 1, zeros, zeros + 1, measured)
        return counted(system, outcome, max(1, system.sizes()["num_codewords"]), False, metrics)

    return simulate


def _bound_simulator(bound: Any) -> Simulator:
    def simulate(snr_db: float, frames: int) -> Tally:
        estimates = bound(snr_db)[:frames]  # each stands for a frame
        return Tally(frames, bit_rate=Sums.of(estimates), max_weight=1.0) if frames else Tally()

    return simulate


def _new_simulator(system: System, is_plain: bool) -> Simulator:
    model = built(system)
    if system.sizes()["is_bound"]:
        return _bound_simulator(model)
    return _link_simulator(system, model, is_plain) if isinstance(model, BaseLink) else _model_simulator(system, model)


def _key(task: Task) -> tuple[str, str, bool]:
    return task.run_id, task.system.key, task.is_plain


def _simulator(task: Task) -> Simulator:
    if (key := _key(task)) not in _compiled:
        if any(other[:2] != key[:2] for other in _compiled):
            _compiled.clear()  # a worker stays on one system until it is done
        gc.collect()
        simulator = _new_simulator(task.system, task.is_plain)
        if not task.frames:
            return simulator
        simulator(task.snr_db, 0)  # compiles it, which must not use up a point's time budget
        _compiled[key] = simulator
    return _compiled[key]


def simulate(task: Task) -> Tally | None:
    """The counts of the task's frames. A task of no frames only checks that the system can be built."""
    settings = task.system.settings
    with borrowed_config(task.system):
        if task.is_repeat and _key(task) not in _compiled:
            return None
        simulator = _simulator(task)
        if not task.frames:
            return Tally()
        stream = *stream_of(settings, task.snr_db), task.batch
        with batch_streams(*stream) if settings.get("model", {}).get("mode") == "eager" else contextlib.nullcontext():
            reset_generator(*stream)
            start = time.perf_counter() - Program.seconds_compiling
            tally = simulator(task.snr_db, task.frames)
        return replace(tally, seconds=time.perf_counter() - Program.seconds_compiling - start)
