"""The Monte Carlo runner."""

import contextlib
import queue
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import __version__
from .._values import integer
from . import folder
from .errors import ScenarioError
from .memory import available_memory, check_memory, estimate
from .plots import save_plots
from .plugins import Factories
from .pools import DaskPool, LocalPool, Pool
from .progress import Progress
from .results import Results
from .resume import resume
from .scenario import Scenario, load_scenario
from .schedule import Job, Schedule
from .statistics import FEW_FRAMES
from .tasks import Task

_SAVE_SECONDS = 1.0
_MAX_DEFAULT_WORKERS = 8


def _work(jobs: list[Job], pool: Pool, progress: Progress, save: Callable[[], None]) -> None:
    run_id, schedule, saved = uuid.uuid4().hex, Schedule(jobs), -_SAVE_SECONDS
    finished: queue.SimpleQueue[str] = queue.SimpleQueue()
    running: dict[str, tuple[Any, Job, Task]] = {}
    # Only building a user's own class shows whether it takes its options, so that comes first.
    unchecked = list({job.system.key: job for job in jobs if job.system.plugins and not job.done}.values())
    unchecked = unchecked if len({job.system.key for job in jobs}) > 1 else []
    first = True
    while not all(job.done for job in jobs):
        workers = pool.workers()
        for worker in [name for name in workers if name not in running]:
            if unchecked:
                job, batch, frames = unchecked.pop(), -1, 0
            elif assigned := schedule.assign(worker, workers):
                (job, batch), frames = assigned, assigned[0].frames_in(assigned[1])
            else:
                continue
            task = Task(run_id, job.label, job.system, job.point.snr_db, batch, frames, __version__)
            running[worker] = pool.submit(worker, task), job, task
            running[worker][0].add_done_callback(lambda _, worker=worker: finished.put(worker))
        progress.update(jobs, len(workers))
        try:
            worker = finished.get(timeout=0.25)
        except queue.Empty:
            continue
        future, job, task = running.pop(worker)
        tally = pool.result(worker, future)
        if task.frames and tally is not None:
            job.finish(task.batch, tally)
            progress.worked(tally.seconds)
            progress.update(jobs, len(workers), force=first)
            first = False
        else:
            job.finish(task.batch, None)
        if time.monotonic() - saved > _SAVE_SECONDS:
            save()
            saved = time.monotonic()


def _warn_of_few_frames(jobs: list[Job], warn: Callable[[str], None]) -> None:
    for job in jobs:
        effective = job.point.tally.bit_rate.effective_frames
        if job.system.settings["link"]["importance_sampling"] and 0 < effective < FEW_FRAMES:
            warn(
                f"Warning: few frames (about {effective:.0f}) carry the estimate of {job.label!r} at "
                f"{job.point.snr_db:g} dB, "
                "so its interval is itself uncertain. Raise the budget."
            )


def worker_count(scenarios: list[Scenario], workers: int | None) -> int:
    """`workers` once the memory is checked, or by default one a core, as far as the memory goes."""
    from loky import cpu_count  # it knows of affinity and of containers

    if workers is None:
        systems = [system for one in scenarios for curve in one.curves for system in curve.systems.values()]
        needs = ((*estimate(system), system.batch_size) for system in systems)
        largest = max(fixed + per_frame * frames for fixed, per_frame, frames in needs)
        workers = max(1, min(cpu_count(), _MAX_DEFAULT_WORKERS, int(available_memory() // largest)))
    for scenario in scenarios:
        check_memory(scenario, integer("workers", workers, 0))
    return workers


def open_pool(scenarios: list[Scenario], workers: int | None, scheduler: str | None) -> contextlib.closing[Pool]:
    """The pool that the two arguments of `run_scenario` ask for."""
    if scheduler is None:
        count = worker_count(scenarios, workers)
        return contextlib.closing(LocalPool(count) if count else Pool())
    if workers is not None:
        raise ScenarioError(f"A scheduler brings its own workers. Leave out workers={workers}.")
    return contextlib.closing(DaskPool(scheduler))


def run_on(
    pool: Pool, scenario: Scenario, out: Path | None, progress: Progress, warn: Callable[[str], None]
) -> Results:
    """`run_scenario` on a pool that is already open."""
    with contextlib.nullcontext() if out is None else folder.locked(out):
        results, jobs = resume(None if out is None else folder.stored_results(out), scenario, progress.note)

        def save() -> None:
            if out is not None:
                folder.save(out, results)

        save()
        begun = sum(job.point.tally.frames for job in jobs)
        progress.note(f"{scenario.name}: {len(jobs)} points" + (f", resuming from {begun:,} frames" if begun else ""))
        try:
            _work(jobs, pool, progress, save)
        finally:
            progress.clear()
            save()
            if out is not None:
                save_plots(results, out)
    _warn_of_few_frames(jobs, warn)
    return results


def run_scenario(
    scenario: Scenario | str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    quick: bool = False,
    progress: bool = True,
    detectors: Factories | None = None,
    channels: Factories | None = None,
) -> Results:
    """Run a sweep, or continue the one in `out`. This is ``sionna-otfs run``.

    The counts depend on the scenario alone, not on workers or interruptions, unless `max_seconds` stops a
    point. On Ctrl-C the table and plots are written before `KeyboardInterrupt` goes on.

    Parameters
    ----------
    scenario : A `Scenario`, or what `load_scenario` takes.
    out : The folder for the record, the table and the plots. Without it nothing is saved.
    workers : Processes on this machine, each on one thread. By default one a core, up to 8. 0 runs in
        this process, which suits a debugger. There each curve's compiled program stays in memory, and
        more threads round differently, which can turn a rare bit.
    scheduler : The address of a Dask scheduler, whose workers then do the work.
    quick : Stop each point after two batches.
    progress : Report to standard error.
    detectors, channels : As for `load_scenario`.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario, detectors=detectors, channels=channels)
    with open_pool([scenario], workers, scheduler) as pool:
        return run_on(
            pool,
            scenario.quick() if quick else scenario,
            None if out is None else Path(out),
            Progress(sys.stderr if progress else None),
            lambda text: warnings.warn(text, stacklevel=5),
        )
