"""Whole runs: a sweep with its folder, its progress and its plots."""

import contextlib
import queue
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .report.paper.methods import METHODS_NAMES, save_methods
from .report.plots import SUFFIXES, save_plots
from .report.terminal import Progress
from .results import folder
from .results.metrics import Metric, quantities, with_metrics
from .results.record import COLUMNS, RECORD_NAME, Results
from .scenario.curves import Scenario
from .scenario.errors import CurveError
from .scenario.reader import load_scenario
from .scenario.registry import Factories
from .scenario.tables import Top
from .sweep.plugins import Fingerprints
from .sweep.pools import Pool, open_pool
from .sweep.resume import resume
from .sweep.schedule import Job, Schedule, Task, sought

_SAVE_SECONDS = 1.0
_WAIT_SECONDS = 0.25  # between two checks for new workers


def _work(jobs: list[Job], pool: Pool, progress: Progress, save: Callable[[], None]) -> dict[str, CurveError]:
    """Run the jobs, and `save` now and then. Returns the error of each system that failed, by its key."""
    run_id, schedule, saved = uuid.uuid4().hex, Schedule(jobs), -_SAVE_SECONDS
    finished: queue.SimpleQueue[str] = queue.SimpleQueue()
    running: dict[str, tuple[Any, Job, Task]] = {}
    # Only building a user's own class shows whether it takes its options, so that comes first.
    unchecked = list({job.system.key: job for job in jobs if job.system.plugins and not job.done}.values())
    unchecked = unchecked if len({job.system.key for job in jobs}) > 1 else []
    packed = pool.pack(list({job.system.key: job.system for job in jobs if not job.done}.values()))
    compiled: dict[str, str] = {}  # the system of each worker's last batch
    failures: dict[str, CurveError] = {}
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
            is_repeat = compiled.pop(worker, None) == job.system.key
            system = replace(job.system, file=None, plugins={}, codebook=None) if is_repeat else packed[job.system.key]
            task = Task(
                run_id, job.label, system, job.point.snr_db, batch, frames, is_repeat=is_repeat, is_plain=job.is_plain
            )
            if not is_repeat:
                progress.forecast.compiling(worker, job.system.key, time.monotonic())
            running[worker] = pool.submit(worker, task), job, task
            running[worker][0].add_done_callback(lambda _, worker=worker: finished.put(worker))
        progress.update(jobs, len(workers))
        try:
            worker = finished.get(timeout=_WAIT_SECONDS)
        except queue.Empty:
            continue
        future, job, task = running.pop(worker)
        try:
            tally = pool.result(worker, future)
        except CurveError as error:
            # A batch that ran ahead of earlier ones may never count. If it comes to count, it is run again.
            is_due = not (job.done or job.waiting) and task.batch * job.system.batch_size <= job.point.whole.frames
            if is_due and job.system.key not in failures:
                failures[job.system.key] = error
                jobs = [other for other in jobs if other.system.key != job.system.key]
                schedule.drop(job.system.key)
                if not all(other.done for other in jobs):
                    progress.note(f"Curve {job.label!r} has failed, and the others go on. {error}")
            tally = None
        progress.forecast.returned(worker, tally.seconds if tally and task.frames else None, time.monotonic())
        if task.frames and tally is not None and job.system.key not in failures:
            compiled[worker] = job.system.key
            job.finish(task.batch, tally)
            progress.update(jobs, len(workers), force=first)
            first = False
        else:
            job.finish(task.batch, None)
        if time.monotonic() - saved > _SAVE_SECONDS:
            save()
            saved = time.monotonic()
    return failures


def _with_x(job: Job, over: str | None) -> str:
    table, _, key = (over or "").partition(".")
    return f" with {over} = {job.system.settings[table][key]}" if over else ""


def _failure(failures: dict[str, CurveError], jobs: list[Job], results: Results) -> CurveError:
    """One error that names each curve that failed."""
    failed = [job for job in jobs if job.system.key in failures and not job.done]
    lines = [f"curve {job.label!r}{_with_x(job, results.over)}: {failures[job.system.key]}" for job in failed]
    if any(job.system.key not in failures for job in jobs):
        lines.append("All other curves are finished.")
    error = CurveError("\n".join(dict.fromkeys(lines)))
    error.results, error.__cause__ = results, next(filter(None, (one.__cause__ for one in failures.values())), None)
    return error


def _skipped(jobs: list[Job], over: str | None) -> Iterator[str]:
    """For each curve that has met its target, the points that it has not run."""
    skipped = [job for job in jobs if job.skipped and not sought(job.budget)]
    for label in dict.fromkeys(job.label for job in skipped):
        own = [job for job in skipped if job.label == label]
        places = ", ".join(f"{job.point.snr_db:g} dB{_with_x(job, over)}" for job in own)
        yield f"Curve {label!r} has met sweep.{own[0].point.stopped_by}. Skipped: {places}."


def _problems(jobs: list[Job], results: Results) -> Iterator[str]:
    """Each thing that is wrong on a curve, once."""
    notes = {id(point): own for _, system in results.systems() for point, _, own in system.noted_points()}
    found: dict[tuple[str, str], list[tuple[Job, str]]] = {}
    for job in jobs:
        for note in notes.get(id(job.point), []):
            if note.advice:
                found.setdefault((job.label, note.advice), []).append((job, note.text))
    for (label, advice), ((job, text), *others) in found.items():
        more = f" (and alike at {len(others)} more)" if others else ""
        yield f"Curve {label!r} at {job.point.snr_db:g} dB{_with_x(job, results.over)}{more}: {text}. {advice}"


def _not_found(scenario: Scenario, results: Results) -> Iterator[str]:
    """Each curve that has not found the error rate which it was told to find."""
    for curve, counts in zip(scenario.curves, results.curves):
        if found := sought(curve.budget):
            for row in replace(results, curves=[counts]).gains(ber=curve.budget.find_ber, bler=curve.budget.find_bler):
                if row["snr_db"] is None:
                    place = f" with {results.over} = {row[results.over]:g}" if results.over else ""
                    yield f"Curve {curve.label!r}{place} has not found sweep.{found[0]}: {row['note']}."


def _tell(progress: Progress, notes: Iterable[str], cautions: Iterable[str]) -> None:
    for text in notes:
        progress.note(text)
    for text in cautions:
        warnings.warn(text, stacklevel=2)


def check_folder(scenario: Scenario, out: Path, fresh: bool) -> None:
    """Raise what a run in `out` would raise before its first batch."""
    with folder.locked(out):
        if not (fresh and (out / RECORD_NAME).exists()):
            resume(folder.stored_results(out), scenario, Fingerprints())


def start_afresh(out: Path, progress: Progress) -> None:
    """Move the run that `out` holds, even a damaged one, into a subfolder."""
    with folder.locked(out):
        if (out / RECORD_NAME).exists():
            plots = [name + suffix for name in quantities() for suffix in SUFFIXES]
            progress.note(f"The earlier results are now in {folder.set_aside(out, [*plots, *METHODS_NAMES])}")


def run_on(pool: Pool, scenario: Scenario, out: Path | None, progress: Progress) -> Results:
    """`run_scenario` on a pool that is already open."""
    with contextlib.nullcontext(lambda: None) if out is None else folder.locked(out) as check_lock:
        stored, prints = None if out is None else folder.stored_results(out), Fingerprints(needed=out is not None)
        scenario, results, jobs, notes, cautions = resume(stored, scenario, prints)
        _tell(progress, notes, cautions)

        def save(last: bool = True) -> None:
            if out is not None:
                check_lock()
                folder.save(out, results, last)

        save()
        begun = sum(job.point.tally.frames for job in jobs)
        points = f"{len(jobs)} points" if len(jobs) != 1 else "1 point"
        progress.note(f"{scenario.name}: {points}" + (f", resuming from {begun:,} frames" if begun else ""))
        try:
            failures = _work(jobs, pool, progress, lambda: save(last=False))
        finally:
            progress.clear()
            save()
            if out is not None:
                prints.excuse_own_changes()
                save_plots(results, out)
                save_methods(scenario, results, out)
    _tell(progress, _skipped(jobs, results.over), _problems(jobs, results))
    if failures:
        raise _failure(failures, jobs, results)
    _tell(progress, [], _not_found(scenario, results))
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
    fresh: bool = False,
    waveforms: Factories | None = None,
    estimators: Factories | None = None,
    pilots: Factories | None = None,
    codes: Factories | None = None,
    schemes: Factories | None = None,
    metrics: Sequence[Metric] = (),
) -> Results:
    """Run a sweep, or continue the one in `out`. This is ``sionna-otfs run``.

    The counts depend on the scenario alone, not on workers or interruptions, unless `max_seconds` stops a
    point. On Ctrl-C the table and plots are written before `KeyboardInterrupt` goes on. A curve that fails does not
    stop the others. They are finished and saved, and then a `ScenarioError` names it. Its `results` hold the counts.

    Parameters
    ----------
    scenario : A `Scenario`, or what `load_scenario` takes.
    out : The folder for the record, the table and the plots. Without it nothing is saved.
    workers : Processes on this machine, each on one thread. By default one a core, up to 8. 0 runs in
        this process, which suits a debugger. There each curve's compiled program stays in memory, and
        more threads round differently, which can flip a rare bit.
    scheduler : The address of a Dask scheduler, whose workers then do the work.
    quick : Stop each point after two batches.
    progress : Report to standard error.
    detectors, channels, waveforms, estimators, pilots, codes, schemes : As for `load_scenario`.
    fresh : Start again. What `out` holds of an earlier run moves to its subfolder ``results-old``.
    metrics : Your own, each a `Metric`. They are part of each curve's system, so a resumed run needs the same ones.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(
            scenario,
            detectors=detectors,
            channels=channels,
            waveforms=waveforms,
            estimators=estimators,
            pilots=pilots,
            codes=codes,
            schemes=schemes,
        )
    scenario = with_metrics(scenario, metrics, COLUMNS)
    report, out = Progress(sys.stderr if progress else None), None if out is None else Path(out)
    with open_pool([scenario], workers, scheduler) as pool:
        if fresh and out is not None:
            start_afresh(out, report)
        return run_on(pool, scenario.quick() if quick else scenario, out, report)


def run_sweep(
    models: Mapping[str, Any],
    snr_db: Any,
    out: str | Path | None = None,
    *,
    snr: str = "ebno",
    title: str = "",
    seed: int = Top.defaults().seed,
    custom_objects: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    quick: bool = False,
    progress: bool = True,
    fresh: bool = False,
    metrics: Sequence[Metric | str] = (),
    **sweep: Any,
) -> Results:
    """`run_scenario` for your own models, with the same intervals, workers, resuming and plots.

    Each model is built and tried in this process first. Workers then get a copy of it, or call its factory.

    Parameters
    ----------
    models : By each curve's label: a `Link` or `OFDMLink`; any other model that is called as
        ``bits, bits_hat = model(batch_size, snr_db)``, such as Sionna's `sim_ber` takes; a function or class that
        makes one without arguments; or the path of a ``.keras`` file that holds one. `bits_hat` may be bits or
        LLRs. The first axis counts frames, and the last the bits of a block.
    snr_db : The points: any sequence, or a range such as ``"0:2:20"``.
    snr : What the SNR of a model means, for the record and the plot. A link has its own.
    title, seed : As in a scenario.
    custom_objects : Your classes in the ``.keras`` files, by name, unless they are registered with Keras.
    metrics : Each a `Metric`, or one of the names that ``sweep.metrics`` takes.
    out, workers, scheduler, quick, progress, fresh : As for `run_scenario`.
    sweep : Other keys of a scenario's ``[sweep]``, such as `batch_size`, `max_frames`, `relative_precision`,
        `target_ber` and `importance_sampling`.
    """
    from .sweep.own.models import model_scenario  # imports TensorFlow

    given: list[Any] = list(metrics) if isinstance(metrics, list | tuple) else [metrics]
    sweep |= {"snr_db": snr_db, "snr": snr, "metrics": [one for one in given if isinstance(one, str)]}
    scenario = model_scenario(models, {"title": title, "seed": seed}, sweep, custom_objects)
    own = [one for one in given if not isinstance(one, str)]
    return run_scenario(
        scenario, out, workers=workers, scheduler=scheduler, quick=quick, progress=progress, fresh=fresh, metrics=own
    )
