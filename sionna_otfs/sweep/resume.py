"""Joins a scenario to the results that its folder already holds."""

import platform
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import NamedTuple

from .. import __version__
from ..core.stack import installed
from ..results import migrations
from ..results.metrics import DERIVED
from ..results.record import CurveResult, PointResult, Results, SystemResult, key_name
from ..scenario.curves import Curve, Scenario
from ..scenario.errors import ScenarioError
from .plugins import Fingerprints, is_another, why_uncertain
from .schedule import Job, line_up

_ADVICE = "Undo the change, give another --out folder, or start again with --fresh, which keeps the old record."
_FRESH = "--fresh starts again, and keeps the old record."


class Resumed(NamedTuple):
    """The scenario as its stored curves were begun, the results so far, a job for each point, and what to say."""

    scenario: Scenario
    results: Results
    jobs: list[Job]
    notes: list[str]
    warnings: list[str]


def _versions() -> dict[str, str]:
    libraries = installed("sionna-no-rt", "sionna", "tensorflow", "tensorflow-cpu", "keras", "numpy", "scipy")
    return {"sionna_otfs": __version__, "python": platform.python_version()} | libraries


def _deciding(settings: migrations.Settings) -> migrations.Settings:
    """Without the tables that only describe a model of the user's. Its fingerprint stands for them."""
    kept = [table for table in settings if table in ("model", "link") or table.startswith("metric ")]
    return {table: settings[table] for table in kept} if "model" in settings else settings


def _changes(stored: CurveResult, curve: Curve, over: str | None, prints: Fingerprints) -> Iterator[str]:
    """How the curve's systems differ from the stored ones, the x axis apart."""
    shared = [(old, curve.systems[old.x]) for old in stored.systems if old.x in curve.systems]
    for old, new in shared or [(stored.systems[-1], next(iter(curve.systems.values())))]:
        if ("model" in old.settings) != ("model" in new.settings):
            yield "one is a scenario's curve, and the other a model of your own"
        before = migrations.written_out(old.settings, new, stored.revision)
        after = migrations.with_lasting_names(new.settings)
        for table, key, was, now in migrations.differences(_deciding(before), _deciding(after)):
            if f"{table}.{key}" != over:
                change = f"{key_name(table, key)} was {was!r} and is now {now!r}"
                is_file = (table, key) == ("channel", "digest")
                yield f"{change}. The file has changed, or an earlier release misread it" if is_file else change
        for table, fingerprint in prints.of(new).items():
            if is_another(old.plugins.get(table), fingerprint):
                yield f"the {table} {new.kind(table)!r} has other code, or holds other values or another model"


def _as_begun(curve: Curve, old: CurveResult) -> Curve:
    """`curve` with the values that `old` ran with, for the keys that its scenario leaves out.

    A curve under another label keeps only former defaults. Any more would turn a new curve into one that was removed.
    """
    stored, label = {one.x: one for one in old.systems}, curve.label
    systems = {
        x: migrations.with_stored_values(system, stored.get(x, old.systems[-1]).settings, old.revision)
        for x, system in curve.systems.items()
    }
    before, after = (next(iter(one.values())) for one in (curve.systems, systems))
    if after is not before and label.startswith(automatic := before.waveform.label(before.settings)):
        label = after.waveform.label(after.settings) + label.removeprefix(automatic)
    if old.label in (curve.label, label):
        curve = replace(curve, label=old.label, systems=systems)
    former = {x: migrations.former_defaults(system, old.revision) for x, system in curve.systems.items()}
    return replace(curve, systems={x: migrations.with_defaults(one, former[x]) for x, one in curve.systems.items()})


def _matched(scenario: Scenario, left: dict[str, CurveResult], prints: Fingerprints) -> list[tuple[Curve, CurveResult]]:
    """Each curve as it was begun, with its stored counts. It takes those out of the ones that are `left`."""
    named, pairs = {curve.label: left.pop(curve.label) for curve in scenario.curves if curve.label in left}, []
    for curve in scenario.curves:
        for old in [named[curve.label]] if curve.label in named else list(left.values()):
            begun = _as_begun(curve, old)
            if not (change := next(_changes(old, begun, scenario.over, prints), None)):
                left.pop(old.label, None)
                pairs.append((begun, old))
                break
            if curve.label in named:
                raise ScenarioError(f"The folder holds a different system for curve {old.label!r}: {change}. {_ADVICE}")
        else:
            pairs.append((curve, CurveResult(curve.label, {})))
    if left and not any(old.systems for _, old in pairs):
        old = next(iter(left.values()))
        change = next(_changes(old, _as_begun(scenario.curves[0], old), scenario.over, prints))
        raise ScenarioError(f"The folder holds a different system, curve {old.label!r}: {change}. {_ADVICE}")
    return pairs


def _cautions(asked: Curve, begun: Curve, old: CurveResult, prints: Fingerprints) -> Iterator[str]:
    """What the user should know before more is counted on a stored curve."""
    for x, system in begun.systems.items():
        for table, key, _, value in migrations.differences(asked.systems[x].settings, system.settings):
            if key in asked.systems[x].settings[table].keys() & system.settings[table].keys():
                yield f"It keeps the former value {table}.{key} = {value!r}, since the scenario leaves that key out."
    for stored in old.systems:
        revisions = {revision for point in stored.points for revision in point.tally.revisions}
        if revisions and stored.x in begun.systems:
            system = begun.systems[stored.x]
            settings = stored.settings if system.file is None else system.settings
            for name in migrations.corrections_since(min(revisions), settings, stored.sizes):
                yield f"It has counts from before the correction of {name}. Their points are marked."
            for table, fingerprint in prints.of(system).items():
                if reason := why_uncertain(stored.plugins.get(table), fingerprint):
                    yield f"The {table} {system.kind(table)!r} {reason}. It is taken to be the same."


def _continued(curve: Curve, old: CurveResult, prints: Fingerprints) -> tuple[CurveResult, list[Job]]:
    systems, jobs = {system.x: system for system in old.systems}, []
    num_points = len(curve.systems) * len(curve.snr_db)
    for x, system in curve.systems.items():
        settings = migrations.with_lasting_names(system.settings)
        own = systems.setdefault(x, SystemResult(x, settings, system.sizes()))
        if (was := own.sizes["num_info_bits"]) != (bits := system.sizes()["num_info_bits"]):
            raise ScenarioError(
                f"The folder holds frames of {was} bits for curve {curve.label!r}, and its settings now give {bits}. "
                "Give another --out folder, or start again with --fresh, which keeps the old record."
            )
        points = {point.snr_db: point for point in own.points}
        asked = [
            Job(curve.label, system, curve.budget, points.setdefault(snr, PointResult(snr)), num_points)
            for snr in curve.snr_db
        ]
        line_up(asked)
        own.points, own.plugins = list(points.values()), prints.of(system)
        own.band_factor, own.ebno_offset_db = system.costs()
        if system.file is not None or not all(job.done for job in asked):  # the same digest: the file was read right
            own.settings = settings
        jobs += asked
    shown = curve.plot, [name for name in DERIVED if name in curve.metrics], curve.swept
    return CurveResult(curve.label, asdict(curve.budget), list(systems.values()), old.revision, *shown), jobs


def resume(stored: Results | None, scenario: Scenario, prints: Fingerprints) -> Resumed:
    """Raises a `ScenarioError` if the `stored` results are those of other systems. No count is dropped."""
    stored = stored or Results(scenario.title, scenario.over)
    left = {curve.label: curve for curve in stored.curves if any(point.tally.frames for point in curve.points())}
    if left and stored.over != scenario.over:
        raise ScenarioError(
            f"The folder holds a sweep over {stored.over or 'SNR'}, "
            f"and this one is over {scenario.over or 'SNR'}. {_ADVICE}"
        )
    pairs = _matched(scenario, left, prints)
    results = Results(scenario.title, scenario.over, stored.versions, chose_snr=scenario.chose_snr)
    jobs, warnings = [], []
    for asked, (begun, old) in zip(scenario.curves, pairs):
        if cautions := dict.fromkeys(_cautions(asked, begun, old, prints)):
            warnings.append(f"Curve {begun.label!r}: {' '.join(cautions)} {_FRESH}")
        result, own = _continued(begun, old, prints)
        results.curves.append(result)
        jobs += own
    results.curves += left.values()
    notes = [f"Curve {label!r} is no longer in the scenario. Its results are kept." for label in left]
    if not all(job.done for job in jobs) and (versions := _versions()) not in results.versions:
        if results.versions:
            notes.append("Library versions differ from those of the earlier run. The record lists both.")
        results.versions.append(versions)
    scenario = replace(scenario, curves=[begun for begun, _ in pairs])
    return Resumed(scenario, results, jobs, notes, [*warnings, *dict.fromkeys(prints.warnings)])
