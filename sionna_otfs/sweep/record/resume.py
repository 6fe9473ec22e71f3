"""Joins a scenario to the results that its folder already holds."""

import platform
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace

from ... import __version__
from ...core.stack import installed
from ...scenario.curves import Curve, Scenario
from ...scenario.errors import ScenarioError
from ...scenario.system import System
from ..schedule import Job, line_up
from ..shipping.fingerprint import Fingerprints, is_another, why_uncertain
from .changes import differences
from .defaults import FORMER_DEFAULTS, former_defaults, with_defaults, written
from .derived import DERIVED
from .results import CurveResult, PointResult, Results, SystemResult
from .revisions import REVISION, corrections_since, deciding

_ADVICE = "Undo the change, give another --out folder, or start again with --fresh, which keeps the old record."
_FRESH = "--fresh starts again, and keeps the old record."

Tell = Callable[[str], None]


def _versions() -> dict[str, str]:
    libraries = installed("sionna-no-rt", "sionna", "tensorflow", "tensorflow-cpu", "keras", "numpy", "scipy")
    return {"sionna_otfs": __version__, "python": platform.python_version()} | libraries


def _revisions(system: SystemResult) -> set[int]:
    return {revision for point in system.points for revision in point.tally.revisions}


def _system_change(old: SystemResult, new: System, over: str | None, prints: Fingerprints) -> str | None:
    if old.settings.keys() & {"model"} != new.settings.keys() & {"model"}:
        return "one is a scenario's curve, and the other a model of your own"
    before, after = deciding(old.settings), deciding(new.settings)
    if change := next(differences(before, after, over), None):
        is_file = change.startswith("the digest of channel") and "columns" not in old.settings["channel"]
        return change + ". The file has changed, or an earlier release misread it" * is_file
    for table, fingerprint in prints.of(new).items():
        if is_another(old.plugins.get(table), fingerprint):
            return f"the {table} {new.kind(table)!r} has other code, or holds other values or another model"
    return None


def _change(stored: CurveResult, curve: Curve, over: str | None, prints: Fingerprints) -> str | None:
    """How the curve's system differs from the stored one, the x axis apart."""
    shared = [(old, curve.systems[old.x]) for old in stored.systems if old.x in curve.systems]
    pairs = shared or [(stored.systems[-1], next(iter(curve.systems.values())))]
    changes = (_system_change(old, new, over, prints) for old, new in pairs)
    return next(filter(None, changes), None)


def _has_counts(curve: CurveResult) -> bool:
    return any(point.tally.frames for system in curve.systems for point in system.points)


def _as_begun(curve: Curve, old: CurveResult) -> tuple[Curve, CurveResult]:
    """`curve` with the former defaults that `old` ran with, and `old` with them written out."""
    systems, stored = {}, {one.x: one for one in old.systems}
    for x, system in curve.systems.items():
        record = stored.get(x, old.systems[-1])
        former = former_defaults(system, old.revision) if "model" not in system.settings else {}
        former = {(table, key): value for (table, key), value in former.items() if table in record.settings}
        for (table, key), value in list(former.items()):
            if record.settings[table].get(key) is None:
                record = replace(record, settings=written(record.settings, table, key, value))
            elif record.settings[table][key] != value and (x in stored or table != "pilot"):  # its power can follow x
                del former[table, key]
        systems[x] = with_defaults(system, former)
        if x in stored or not stored.keys() & curve.systems.keys():
            stored[record.x] = record
    label, (before, after) = curve.label, (next(iter(one.values())) for one in (curve.systems, systems))
    if after is not before and label.startswith(automatic := before.waveform.label(before.settings)):
        label = after.waveform.label(after.settings) + label.removeprefix(automatic)
    return replace(curve, label=label, systems=systems), replace(old, systems=list(stored.values()))


def as_begun(scenario: Scenario, stored: Results | None, prints: Fingerprints, warn: Tell) -> Scenario:
    """`scenario` with the defaults that its stored curves were begun with. It writes those out in `stored`."""
    curves, labels = list(scenario.curves), {curve.label for curve in scenario.curves}
    left = [old for old in stored.curves if _has_counts(old)] if stored else []
    for place, curve in enumerate(scenario.curves):
        named = [old for old in left if old.label == curve.label]
        for old in named or [old for old in left if old.label not in labels]:
            begun, record = _as_begun(curve, old)
            if named or not _change(record, begun, scenario.over, prints):
                curves[place], old.systems = begun, record.systems
                left.remove(old)
                if kept := _kept(curve, begun):
                    warn(f"Curve {begun.label!r} keeps the former default {kept}. {_FRESH}")
                break
    return replace(scenario, curves=curves)


def _kept(curve: Curve, begun: Curve) -> str:
    """The settings in which the two differ, as they are in the second."""
    pairs = [(one.settings, begun.systems[x].settings) for x, one in curve.systems.items()]
    places = [(one.table, one.key) for one in FORMER_DEFAULTS]
    found = (
        f"{table}.{key} = {then[table][key]!r}"
        for now, then in pairs
        for table, key in places
        if now.get(table, {}).get(key) != then.get(table, {}).get(key)
    )
    return " and ".join(dict.fromkeys(found))


def _match(
    stored: Results, scenario: Scenario, prints: Fingerprints, notify: Tell
) -> tuple[dict[str, CurveResult], list[CurveResult]]:
    """The stored curve for each label, and the stored curves that the scenario no longer has."""
    left = {curve.label: curve for curve in stored.curves if _has_counts(curve)}
    if left and stored.over != scenario.over:
        raise ScenarioError(
            f"The folder holds a sweep over {stored.over or 'SNR'}, "
            f"and this one is over {scenario.over or 'SNR'}. {_ADVICE}"
        )
    matched = {curve.label: left.pop(curve.label) for curve in scenario.curves if curve.label in left}
    for curve in scenario.curves:
        if curve.label in matched:
            if change := _change(matched[curve.label], curve, scenario.over, prints):
                raise ScenarioError(
                    f"The folder holds a different system for curve {curve.label!r}: {change}. {_ADVICE}"
                )
        elif same := [label for label, old in left.items() if not _change(old, curve, scenario.over, prints)]:
            matched[curve.label] = left.pop(same[0])  # only its label has changed
    if left and not matched:
        label, old = next(iter(left.items()))
        change = _change(old, scenario.curves[0], scenario.over, prints)
        raise ScenarioError(f"The folder holds a different system, curve {label!r}: {change}. {_ADVICE}")
    for label in left:
        notify(f"Curve {label!r} is no longer in the scenario. Its results are kept.")
    return matched, list(left.values())


def _cautions(curve: Curve, old: CurveResult, prints: Fingerprints) -> Iterator[str]:
    """What the user should know before more is counted on a stored curve."""
    for stored in old.systems:
        system = curve.systems.get(stored.x)
        if system is None:
            continue
        settings = stored.settings if system.file is None else system.settings
        for correction in corrections_since(min(_revisions(stored), default=REVISION), settings, stored.sizes):
            yield f"It has counts from before the correction of {correction.name}. Their points are marked."
        for table, fingerprint in prints.of(system).items():
            if _revisions(stored) and (reason := why_uncertain(stored.plugins.get(table), fingerprint)):
                yield f"The {table} {system.kind(table)!r} {reason}. It is taken to be the same."


def _continued(curve: Curve, old: CurveResult, prints: Fingerprints) -> tuple[CurveResult, list[Job]]:
    systems, jobs = {system.x: system for system in old.systems}, []
    num_points = len(curve.systems) * len(curve.snr_db)
    for x, system in curve.systems.items():
        own = systems.setdefault(x, SystemResult(x, system.settings, system.sizes()))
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
        if system.file is not None or not all(job.done for job in asked):  # the same digest: the file was read right
            own.settings = system.settings
        jobs += asked
    shown = curve.plot, [name for name in DERIVED if name in curve.metrics], curve.swept
    return CurveResult(curve.label, asdict(curve.budget), list(systems.values()), old.revision, *shown), jobs


def resume(
    stored: Results | None, scenario: Scenario, prints: Fingerprints, notify: Tell, warn: Tell
) -> tuple[Results, list[Job]]:
    """The results so far, and a job for each point that the scenario asks for. No count is dropped."""
    stored = stored or Results(scenario.title, scenario.over)
    matched, retired = _match(stored, scenario, prints, notify)
    results, jobs = Results(scenario.title, scenario.over, stored.versions), []
    for curve in scenario.curves:
        old = matched.get(curve.label, CurveResult(curve.label, {}))
        if cautions := dict.fromkeys(_cautions(curve, old, prints)):
            warn(f"Curve {curve.label!r}: {' '.join(cautions)} {_FRESH}")
        result, own = _continued(curve, old, prints)
        results.curves.append(result)
        jobs += own
    results.curves += retired
    if not all(job.done for job in jobs) and (versions := _versions()) not in results.versions:
        if results.versions:
            notify("Library versions differ from those of the earlier run. The record lists both.")
        results.versions.append(versions)
    return results, jobs
