"""Reading a scenario."""

import contextlib
import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..channel.kinds.file import FileChannels
from ..core.keys import MAX_POINTS
from ..files.text import one_line
from ..waveform.filters import DefaultPrecursor
from .curves import Budget, Curve, Scenario, is_label
from .errors import ScenarioError, ScenarioWarning
from .registry import TABLE_NAMES, Factories, Registry
from .resolve import Resolver, Settings, not_an_axis, split_axes
from .source import as_toml, locate, parse, text_typos
from .system import System
from .tables import MAX_CURVES, Sweep
from .typos import ignored_keys, unit_typos, why_idle

_SYSTEM_TABLES = [name for name in TABLE_NAMES if name not in ("sweep", "plot")]


def link_table(top: Settings, sweep: Settings, num_units: int) -> Settings:
    """What a system takes from the top of the file and from ``[sweep]``. Later keys stand only where they are set."""
    # The other metrics follow from the counts, so they are no part of the system.
    tallied = [name for name in ("rate", "sensing") if name in sweep["metrics"]]
    later = {"same_frames": sweep["same_frames"], "metrics": tallied}
    return {
        "seed": top["seed"],
        "precision": top["precision"],
        "snr": sweep["snr"],
        "importance_sampling": sweep["importance_sampling"],
        "batch_size": Sweep.model_construct(**sweep).frames_a_batch(num_units),
    } | {key: value for key, value in later.items() if value}


def check_rate(is_coded: bool, num_outer_iter: int, num_refinements: int | None) -> None:
    """Refuse the rate of a detector that has learnt from the decoder, which can exceed the channel's capacity."""
    if num_outer_iter > 1 or (is_coded and num_refinements):
        raise ValueError(
            "LLRs that include a decoder's feedback give no achievable rate. Use the metric 'rate' on a "
            "curve without a code, or without num_outer_iter and num_refinements."
        )


def check_points(resolver: Resolver, sweep: Settings) -> None:
    """Refuse a point that is asked for twice, and targets that contradict each other."""
    targets = [key for key in ("find_ber", "find_bler", "target_ber", "target_bler") if sweep[key]]
    if len(targets) > 1 and targets[0].startswith("find"):
        raise resolver.error("sweep", targets[0], None, f"decides where a curve ends. Remove sweep.{targets[1]}.")
    for key in ("snr_db", "values"):
        if len(set(sweep[key])) < len(sweep[key]):
            problem = f"repeats a value in {sweep[key][:12]}. If those are decimal commas, write 7.5."
            raise resolver.error("sweep", key, None, problem)


class _Reader:
    def __init__(self, content: Settings, text: str, folder: Path, registry: Registry) -> None:
        self.resolver, self._files, self._registry = Resolver(content, text, registry), FileChannels(folder), registry
        self._folder = folder
        self.warnings = list(text_typos(text))
        self._flat: dict[str, str] = {}  # by label, why sweep.over has no effect on a curve

    def _table(self, name: str, number: int, changes: Settings | None = None) -> Settings:
        table = self.resolver.table(name, number, changes)
        given = self.resolver.shared(name) | self.resolver.curves[number].get(name, {}) | (changes or {})
        if name == "channel" and "precursor" not in given:
            table["precursor"] = DefaultPrecursor(table["precursor"])
        return table if name != "channel" else self.resolver.without(name, number, table, self._idle_keys(table))

    def _idle_keys(self, channel: Settings) -> dict[str, str]:
        try:
            return self.resolver.part("channel", channel).idle_keys(self._files)
        except ValueError as error:
            raise ScenarioError(f"channel.file: {error}") from None

    def _system(self, tables: dict[str, Settings], sweep: Settings, given: frozenset[str]) -> System:
        file = self.resolver.part("channel", tables["channel"]).read(self._files, tables["grid"])
        tables = self.resolver.part("code", tables["code"]).tables(tables, given)
        tables = dict(self.resolver.part("waveform", tables["waveform"]).tables(tables))
        tables = self.resolver.part("csi", tables["csi"]).tables(tables)
        if tables["amplifier"]["backoff_db"] is None:  # a system without one is what it was before the table existed
            del tables["amplifier"]
        if file is not None:
            tables["channel"] = tables["channel"] | {"digest": file.digest}  # a changed file is a changed system
        codebook = (
            self.resolver.part("scheme", tables["scheme"]).read(self._folder) if "kind" in tables["scheme"] else None
        )
        if codebook is not None:
            tables["scheme"] = tables["scheme"] | {"digest": codebook.digest}
        if not tables["sync"]["enabled"]:
            del tables["sync"]  # so that the settings are those from before the table existed
        units = tables["grid"]["num_delay_bins"] * tables["grid"]["num_doppler_bins"]
        pairs = tables["antennas"]["num_tx"] * tables["antennas"]["num_rx"]
        tables["link"] = link_table(self.resolver.top, sweep, units * pairs)
        if "detector" in tables and self.resolver.part("detector", tables["detector"]).is_bound:
            tables["link"]["importance_sampling"] = False
            tables["link"].pop("metrics", None)
        if "rate" in tables["link"].get("metrics", ()):
            code, refinements = tables["code"], tables["csi"].get("num_refinements")
            check_rate(code["kind"] != "none", code.get("num_outer_iter", 1), refinements)
        plugins = {
            name: self._registry.plugins(name)[table["kind"]] for name, table in tables.items() if "plugin" in table
        }
        try:
            settings = json.loads(json.dumps(tables, allow_nan=False))
        except (TypeError, ValueError):
            raise ValueError("A plugin's options must be finite numbers, text, booleans or lists of them.") from None
        system = System(settings, file, plugins, codebook, given)
        with warnings.catch_warnings(record=True) as caught:  # the waveform's, which then name the scenario
            warnings.simplefilter("always", UserWarning)
            system.check()
        self.warnings += [str(one.message) for one in caught if issubclass(one.category, UserWarning)]
        self.warnings += [*unit_typos(system), *system.warnings()]
        return system

    def _axis(self, sweep: Settings, number: int, label: str, tables: dict[str, Settings]) -> tuple[str, str] | None:
        over, error = sweep["over"], self.resolver.error
        check_points(self.resolver, sweep)
        if (over is None) != (not sweep["values"]):
            raise error("sweep", "values" if over is None else "over", None, "needs both sweep.over and sweep.values.")
        if over is None:
            return None
        if problem := not_an_axis(over, tables):
            raise error("sweep", "over", None, f"is {over[:80]!r}, {problem}")
        table, _, key = over.partition(".")
        if table in self.resolver.part("waveform", tables["waveform"]).unused:
            problem = f"which curve {number + 1} does not have, since it is {tables['waveform']['kind'].upper()}."
            raise error("sweep", "over", None, f"is {over!r}, {problem}")
        own = self.resolver.curves[number]
        if (value := own.get(table, {}).get(key)) is not None and sweep["values"] != [value]:
            fix = f"Remove it, or give this curve a point of its own with sweep.values = [{value!r}]."
            raise error(table, key, number, f"is set for curve {label!r}, but sweep.over would override it. {fix}")
        if table == "channel" and (reason := self._idle_keys(tables["channel"]).get(key)):
            self._flat[label] = reason
        return table, key

    def _further_keys(self, number: int, swept: Settings) -> dict[str, Settings]:
        """By table, the changes that the further keys of sweep.over make to a curve."""
        changes: dict[str, Settings] = {}
        tables = {name: self._table(name, number) for name in _SYSTEM_TABLES} if swept else {}
        for name, value in swept.items():
            if problem := not_an_axis(name, tables, is_first=False):
                raise self.resolver.error("sweep", "over", None, f"holds {name[:80]!r}, {problem}")
            table, _, key = name.partition(".")
            if key in self.resolver.curves[number].get(table, {}):
                fix = "Remove it, or give this curve a sweep.over without that key."
                raise self.resolver.error(table, key, number, f"is set, but sweep.over would override it. {fix}")
            changes.setdefault(table, {})[key] = value
        return changes

    def check_effect(self, over: str | None, curves: list[Curve]) -> None:
        """Refuse an x axis that changes no curve. One flat curve beside others may be meant as a baseline."""
        for label, reason in self._flat.items():
            problem = f"has no effect on curve {label!r}, since {reason}"
            if len(self._flat) == len(curves):
                raise self.resolver.error("sweep", "over", None, f"is {over!r}, which {problem}. Choose another key.")
            self.warnings.append(f"sweep.over = {over!r} {problem}. That curve is the same at every value.")

    def sweeps(self) -> list[tuple[Settings, list[Settings]]]:
        """For each ``[[curve]]``: its sweep with the first key of `over`, and the combinations of the others."""
        axes = [split_axes(self.resolver, number) for number in range(len(self.resolver.curves))]
        if (count := sum(len(further) for _, further in axes)) > MAX_CURVES:
            raise ScenarioError(f"{count} curves are over the limit of {MAX_CURVES}. Split the scenario.")
        sweeps = [(self.resolver.table("sweep", number, first), more) for number, (first, more) in enumerate(axes)]
        points = sum(len(sweep["snr_db"]) * max(1, len(sweep["values"])) * len(more) for sweep, more in sweeps)
        if points > MAX_POINTS:
            raise ScenarioError(f"{points} points are over the limit of {MAX_POINTS}. Split the scenario.")
        if len({sweep["over"] for sweep, _ in sweeps}) > 1:
            raise ScenarioError("The curves differ in sweep.over, but share one x axis. Set it once, in [sweep].")
        return sweeps

    def curves(self, number: int, sweep: Settings, combinations: list[Settings]) -> list[Curve]:
        """Those that one ``[[curve]]`` stands for."""
        curves = [self._curve(number, sweep, swept) for swept in combinations]
        for name in combinations[0]:
            if reason := why_idle(name, _merged(curves).systems.values()):
                self.warnings.append(f"{name} in sweep.over has no effect on curve {number + 1}, since {reason}.")
        return curves

    def _curve(self, number: int, sweep: Settings, swept: Settings) -> Curve:
        resolver, own, further = self.resolver, self.resolver.curves[number], self._further_keys(number, swept)
        tables = {name: self._table(name, number, further.get(name)) for name in _SYSTEM_TABLES}
        waveform = resolver.part("waveform", tables["waveform"])
        label = own.get("label", waveform.label(tables))
        if not is_label(label):
            raise resolver.error(None, "label", number, f"must be one line of text in quotes, not {label!r}.")
        label += "".join(f", {name} = {value}" for name, value in swept.items())
        axis, systems = self._axis(sweep, number, label, tables), {}
        given = frozenset(f"{table}.{key}" for table, key, *_ in resolver.given(number)).union(
            swept, [sweep["over"]] if axis else []
        )
        for value in sweep["values"] or [None]:
            changed = {}
            if axis is not None:
                changed[axis[0]] = self._table(axis[0], number, further.get(axis[0], {}) | {axis[1]: _whole(value)})
            try:
                systems[value] = self._system(tables | changed, sweep, given)
            except (ValueError, TypeError) as error:
                where = "" if axis is None else f" at {sweep['over']} = {value:g}"
                raise ScenarioError(f"curve {label!r}{where}: {error}") from None
        if axis is not None and (reason := why_idle(sweep["over"], systems.values())):
            self._flat.setdefault(label, reason)
        plot = {key: value for key, value in resolver.table("plot", number).items() if value is not None}
        points = [snr + 0.0 for snr in sweep["snr_db"]]
        return Curve(label, systems, points, Budget.of(sweep), plot, sweep["metrics"], swept)


def _merged(curves: list[Curve]) -> Curve:
    """The first, with the systems of all."""
    return replace(curves[0], systems=dict(enumerate(system for one in curves for system in one.systems.values())))


def _whole(value: Any) -> Any:
    return int(value) if float(value).is_integer() else value


@contextlib.contextmanager
def _naming(path: Path | None) -> Iterator[None]:
    try:
        yield
    except ScenarioError as error:
        raise ScenarioError(
            one_line(f"{error}" if not path or str(path) in str(error) else f"{path}: {error}")
        ) from None


def _checked(path: Path | None, content: Settings, text: str, registry: Registry) -> tuple[Scenario, list[str]]:
    reader = _Reader(content, text, path.parent if path else Path(), registry)
    sweeps = reader.sweeps()
    families = [reader.curves(number, *sweep) for number, sweep in enumerate(sweeps)]
    curves, over = [curve for family in families for curve in family], sweeps[0][0]["over"]
    reader.resolver.check_all_used()
    labels = [curve.label for curve in curves]
    for label in labels:
        if labels.count(label) > 1:
            raise ScenarioError(f"Two curves have the label {label!r}. Give each its own.")
    reader.check_effect(over, curves)
    messages = [*reader.warnings, *ignored_keys(reader.resolver, list(map(_merged, families)))]
    chose_snr = any("snr" in level.get("sweep", {}) for level in (content, *reader.resolver.curves))
    return Scenario(path.stem if path else "scenario", reader.resolver.top["title"], over, curves, chose_snr), messages


def _read(path: Path | None, content: Settings, text: str, registry: Registry) -> Scenario:
    try:
        scenario, messages = _checked(path, content, text, registry)
    except ScenarioError as error:
        # A stored scenario may rely on the former default: it may set that detector's keys, or compare it with EP.
        shared = content.get("detector", {})
        if not isinstance(shared, dict) or "kind" in shared:
            raise
        try:
            scenario, messages = _checked(path, content | {"detector": shared | {"kind": "mljsapd"}}, text, registry)
        except ScenarioError:
            raise error from None
        messages.append(f'detector.kind is taken to be "mljsapd". Write that, since with the default, EP: {error}')
    for message in dict.fromkeys(messages):
        warnings.warn(one_line(f"{path}: {message}" if path else message), ScenarioWarning, stacklevel=3)
    return scenario


def load_scenario(
    source: str | Path | Mapping[str, Any],
    *,
    detectors: Factories | None = None,
    channels: Factories | None = None,
    waveforms: Factories | None = None,
    estimators: Factories | None = None,
    pilots: Factories | None = None,
    codes: Factories | None = None,
    schemes: Factories | None = None,
) -> Scenario:
    """Read and check a scenario. Raises `ScenarioError`, and warns of likely typos. Only a plugin loads TensorFlow.

    Parameters
    ----------
    source : A TOML file, the name of a shipped scenario, or a dictionary of the same tables. That may hold
        any sequence, NumPy's numbers and arrays, and paths.
    detectors, channels, waveforms, estimators, pilots, codes, schemes : Your own kinds, by name. Each is a class or
        function, or a `Kind`. A detector is built as ``cls(scheme, **options)``, a channel or a scheme as
        ``cls(grid, **options)``, an estimator as ``cls(scheme, num_taps, **options)``, and the others as
        ``cls(**options)``.

    Examples
    --------
    >>> [curve.label for curve in so.load_scenario({"detector": {"kind": "EP"}}).curves]
    ['DeIM, EP']
    """
    registry = Registry(
        detectors=detectors,
        channels=channels,
        waveforms=waveforms,
        estimators=estimators,
        pilots=pilots,
        codes=codes,
        schemes=schemes,
    )
    if isinstance(source, Mapping):
        with _naming(None):
            return _read(None, as_toml(source), "", registry)
    path, *others = locate(source)
    if others:
        raise ScenarioError(f"{source} names {1 + len(others)} scenarios, such as {path.stem}. Load one at a time.")
    with _naming(path):
        content, text = parse(path)
        if not content:
            raise ScenarioError("The file holds no settings. Start from a shipped scenario: `sionna-otfs list`.")
        return _read(path, content, text, registry)
