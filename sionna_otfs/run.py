"""Whole runs: a sweep with its folder, its progress and its plots."""

import contextlib
import copy
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .report.figures import own_plots, save_methods, save_plots
from .report.progress import Progress
from .scenario.curves import Scenario
from .scenario.errors import CurveError, ScenarioError
from .scenario.reader import load_scenario
from .scenario.registry import Factories
from .scenario.tables import Top
from .sweep.metrics import Metric, with_metrics
from .sweep.pools import Pool
from .sweep.record import folder
from .sweep.record.results import COLUMNS, RECORD_NAME, Results, SystemResult, load_results
from .sweep.record.resume import as_begun, resume
from .sweep.runner import open_pool, work
from .sweep.schedule import Job
from .sweep.shipping.fingerprint import Fingerprints
from .sweep.stopping import sought


def _with_x(settings: dict[str, Any], over: str | None) -> str:
    table, _, key = (over or "").partition(".")
    return f" with {over} = {settings[table][key]}" if over else ""


def _failure(failures: dict[str, CurveError], jobs: list[Job], results: Results) -> CurveError:
    """One error that names each curve that failed."""
    failed = [job for job in jobs if job.system.key in failures and not job.done]
    have_others = any(job.system.key not in failures for job in jobs)
    lines = [
        f"curve {job.label!r}{_with_x(job.system.settings, results.over)}: {failures[job.system.key]}" for job in failed
    ]
    error = CurveError("\n".join([*dict.fromkeys(lines), *["All other curves are finished."] * have_others]))
    error.results, error.__cause__ = results, next(filter(None, (one.__cause__ for one in failures.values())), None)
    return error


def _by_system(jobs: list[Job], results: Results) -> Iterator[tuple[SystemResult, list[Job]]]:
    """Each stored system that the scenario still has, with its jobs."""
    by_point = {id(job.point): job for job in jobs}
    for system in (system for curve in results.curves for system in curve.systems):
        if own := [by_point[id(point)] for point in system.points if id(point) in by_point]:
            yield system, own


def _report(jobs: list[Job], results: Results, progress: Progress) -> None:
    """Name the skipped points, and warn once of each thing that is wrong on a curve."""

    def place(job: Job) -> str:
        return f"{job.point.snr_db:g} dB{_with_x(job.system.settings, results.over)}"

    skipped: dict[str, list[Job]] = {}
    problems: dict[tuple[str, str], list[tuple[Job, str]]] = {}
    for system, own in _by_system(jobs, results):
        notes = {point.snr_db: found for point, _, found in system.noted_points()}
        for job in own:
            if job.skipped:
                skipped.setdefault(job.label, []).append(job)
            for note in notes.get(job.point.snr_db, []):
                if note.advice:
                    problems.setdefault((job.label, note.advice), []).append((job, note.text))
    for label, own in skipped.items():
        if not sought(own[0].budget):
            progress.note(
                f"Curve {label!r} has met sweep.{own[0].point.stopped_by}. Skipped: {', '.join(map(place, own))}."
            )
    for (label, advice), ((job, text), *others) in problems.items():
        more = f" (and alike at {len(others)} more)" * bool(others)
        _warn(f"Curve {label!r} at {place(job)}{more}: {text}. {advice}")


def _report_searches(results: Results, scenario: Scenario) -> None:
    """Warn of each curve that has not found the error rate which it was told to find."""
    for curve in scenario.curves:
        if found := sought(curve.budget):
            own = replace(results, curves=[one for one in results.curves if one.label == curve.label])
            for row in own.gains(ber=curve.budget.find_ber, bler=curve.budget.find_bler):
                if row["snr_db"] is None:
                    place = f" with {results.over} = {row[results.over]:g}" if results.over else ""
                    _warn(f"Curve {curve.label!r}{place} has not found sweep.{found[0]}: {row['note']}.")


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def check_folder(scenario: Scenario, out: Path, fresh: bool) -> None:
    """Raise what a run in `out` would raise before its first batch."""
    with folder.locked(out):
        if not (fresh and (out / RECORD_NAME).exists()):
            stored, prints = folder.stored_results(out), Fingerprints()
            resume(stored, as_begun(scenario, stored, prints, lambda _: None), prints, lambda _: None, lambda _: None)


def start_afresh(out: Path, progress: Progress) -> None:
    """Move the run that `out` holds, even a damaged one, into a subfolder."""
    with folder.locked(out):
        if (out / RECORD_NAME).exists():
            try:
                stored = load_results(out)
            except ScenarioError:
                stored = None
            progress.note(f"The earlier results are now in {folder.set_aside(out, own_plots(out, stored))}")


def run_on(pool: Pool, scenario: Scenario, out: Path | None, progress: Progress) -> Results:
    """`run_scenario` on a pool that is already open."""
    with contextlib.nullcontext(lambda: None) if out is None else folder.locked(out) as check_lock:
        stored, prints = None if out is None else folder.stored_results(out), Fingerprints(needed=out is not None)
        before = copy.deepcopy(stored)
        scenario = as_begun(scenario, stored, prints, _warn)
        results, jobs = resume(stored, scenario, prints, progress.note, _warn)
        results.chose_snr = scenario.chose_snr
        for system, own in _by_system(jobs, results):
            system.band_factor, system.ebno_offset_db = own[0].system.costs()
        if out is not None and before is not None:
            folder.keep_edited_table(out, before)
        for text in prints.warnings():
            _warn(text)

        def save(last: bool = True) -> None:
            if out is not None:
                check_lock()
                folder.save(out, results, last)

        save()
        begun = sum(job.point.tally.frames for job in jobs)
        points = f"{len(jobs)} points" if len(jobs) != 1 else "1 point"
        progress.note(f"{scenario.name}: {points}" + (f", resuming from {begun:,} frames" if begun else ""))
        try:
            failures = work(jobs, pool, progress, lambda: save(last=False))
        finally:
            progress.clear()
            save()
            if out is not None:
                prints.excuse_own_changes()
                save_plots(results, out)
                save_methods(scenario, results, out)
    _report(jobs, results, progress)
    if failures:
        raise _failure(failures, jobs, results)
    _report_searches(results, scenario)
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
    from .sweep.own.curves import model_scenario  # imports TensorFlow

    given: list[Any] = list(metrics) if isinstance(metrics, list | tuple) else [metrics]
    sweep |= {"snr_db": snr_db, "snr": snr, "metrics": [one for one in given if isinstance(one, str)]}
    scenario = model_scenario(models, {"title": title, "seed": seed}, sweep, custom_objects)
    return run_scenario(
        scenario,
        out,
        workers=workers,
        scheduler=scheduler,
        quick=quick,
        progress=progress,
        fresh=fresh,
        metrics=[one for one in given if not isinstance(one, str)],
    )
