"""Scenarios: the curves and points that a file asks for."""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..channel.path_files import normalized, read_paths
from .checks import check_system
from .errors import ScenarioError
from .plugins import Factories, Plugins
from .resolve import Resolver, Settings
from .source import locate, nearest, parse
from .statistics import Budget
from .system import System
from .tables import MAX_CURVES, MAX_POINTS, TABLE_NAMES, known_keys

_QUICK_BATCHES = 2
_SCHEME_NAMES = {
    "delay": "DeIM",
    "doppler": "DoIM",
    "unit": "Random IM",
    "dual": "Dual-mode IM",
    "none": "OTFS",
}


@dataclass(frozen=True)
class Curve:
    """One curve: a system for each value on the x axis, or for None when SNR is the x axis."""

    label: str
    systems: dict[float | None, System]
    snr_db: list[float]
    budget: Budget


@dataclass(frozen=True)
class Scenario:
    """A checked scenario, from `load_scenario`.

    Attributes
    ----------
    name : The file's name without its suffix.
    title : For the plot.
    over : The setting on the x axis, such as ``"channel.speed_kmh"``, or None for SNR.
    curves : Each with its `label`, `snr_db`, `budget` and `systems`.
    """

    name: str
    title: str
    over: str | None
    curves: list[Curve]

    def quick(self) -> "Scenario":
        """The same with at most two batches a point: a first look, which a full run then extends."""

        def capped(curve: Curve) -> Curve:
            cap = _QUICK_BATCHES * min(system.batch_size for system in curve.systems.values())
            return replace(curve, budget=replace(curve.budget, max_frames=min(curve.budget.max_frames, cap)))

        return replace(self, curves=[capped(curve) for curve in self.curves])


class _Reader:
    def __init__(self, content: Settings, text: str, folder: Path, plugins: Plugins) -> None:
        self.resolver, self._folder, self._plugins = Resolver(content, text, plugins), folder, plugins
        self._files: dict[tuple[str, bool], tuple[list[np.ndarray], str]] = {}

    def _paths(self, channel: Settings) -> list[np.ndarray]:
        """The file's paths. Their digest joins the settings, so that a changed file is a changed system."""
        key = channel["file"], channel["normalize"]
        if key not in self._files:
            paths = read_paths(self._folder / channel["file"])
            paths[0] = normalized(paths[0]) if channel["normalize"] else paths[0]
            self._files[key] = paths, hashlib.sha256(b"".join(field.tobytes() for field in paths)).hexdigest()
        paths, channel["digest"] = self._files[key]
        return paths

    def _system(self, tables: dict[str, Settings], sweep: Settings) -> System:
        tables = {name: dict(table) for name, table in tables.items()}
        if tables["waveform"]["kind"] == "ofdm":
            del tables["detector"], tables["pilot"], tables["grid"]["frame_format"]
            tables["scheme"] = {"modulation": tables["scheme"]["modulation"]}
        units = tables["grid"]["num_delay_bins"] * tables["grid"]["num_doppler_bins"]
        is_bound = tables.get("detector", {}).get("kind") == "union_bound"
        tables["link"] = {
            "seed": self.resolver.top["seed"],
            "precision": self.resolver.top["precision"],
            "snr": sweep["snr"],
            "importance_sampling": sweep["importance_sampling"] and not is_bound,
            "batch_size": sweep["batch_size"] or max(1, min(256, 2**16 // units)),
        }
        paths = self._paths(tables["channel"]) if tables["channel"]["kind"] == "file" else None
        plugins = {
            name: self._plugins.kinds(name)[table["kind"]] for name, table in tables.items() if "plugin" in table
        }
        try:
            settings = json.loads(json.dumps(tables, allow_nan=False))
        except (TypeError, ValueError):
            raise ValueError("A plugin's options must be finite numbers, text, booleans or lists of them.") from None
        system = System(settings, paths, plugins)
        check_system(system)
        return system

    def _axis(self, sweep: Settings, number: int, tables: dict[str, Settings]) -> tuple[str, str] | None:
        over, error = sweep["over"], self.resolver.error
        for key in ("snr_db", "values"):
            if len(set(sweep[key])) < len(sweep[key]):
                raise error(
                    "sweep",
                    key,
                    None,
                    f"repeats a value in {sweep[key][:12]}. If those are decimal commas, write 7.5.",
                )
        if (over is None) != (not sweep["values"]):
            raise error("sweep", "values" if over is None else "over", None, "needs both sweep.over and sweep.values.")
        if over is None:
            return None
        table, _, key = over.partition(".")
        keys = {f"{name}.{key}" for name in tables for key in known_keys(name) | set(tables[name]) if key != "kind"}
        if over not in keys and "plugin" not in tables.get(table, {}):
            guess = next((name for name in sorted(keys) if name.endswith(f".{over}")), nearest(over, keys))
            raise error(
                "sweep",
                "over",
                None,
                f"is {over!r}, which is no setting. Did you mean {guess or 'channel.speed_kmh'}?",
            )
        if tables["waveform"]["kind"] == "ofdm" and table in ("detector", "pilot"):
            raise error("sweep", "over", None, f"is {over!r}, which curve {number + 1} does not have, being OFDM.")
        return table, key

    def sweeps(self) -> list[Settings]:
        count = len(self.resolver.curves)
        if count > MAX_CURVES:
            raise ScenarioError(f"{count} curves are over the limit of {MAX_CURVES}. Split the scenario.")
        sweeps = [self.resolver.table("sweep", number) for number in range(count)]
        points = sum(len(sweep["snr_db"]) * max(1, len(sweep["values"])) for sweep in sweeps)
        if points > MAX_POINTS:
            raise ScenarioError(f"{points} points are over the limit of {MAX_POINTS}. Split the scenario.")
        if len({sweep["over"] for sweep in sweeps}) > 1:
            raise ScenarioError("The curves differ in sweep.over, but share one x axis. Set it once, in [sweep].")
        return sweeps

    def curve(self, number: int, sweep: Settings) -> Curve:
        resolver, own = self.resolver, self.resolver.curves[number]
        tables = {name: resolver.table(name, number) for name in TABLE_NAMES if name != "sweep"}
        if tables["waveform"]["kind"] == "ofdm":
            for name in own.keys() & {"detector", "pilot"}:
                raise resolver.error(
                    None, name, number, "is for OTFS. OFDM has waveform.receiver and waveform.pilot_symbols."
                )
        label = own.get("label", _default_label(tables))
        if not isinstance(label, str) or not label.strip() or min(label) < " ":
            raise resolver.error(None, "label", number, f"must be one line of text in quotes, not {label!r}.")
        axis, systems = self._axis(sweep, number, tables), {}
        for value in sweep["values"] or [None]:
            changed = {} if axis is None else {axis[0]: resolver.table(axis[0], number, {axis[1]: _whole(value)})}
            try:
                systems[value] = self._system(tables | changed, sweep)
            except ValueError as error:
                where = "" if axis is None else f" at {sweep['over']} = {value:g}"
                raise ScenarioError(f"curve {label!r}{where}: {error}") from None
        errors, precision = sweep["target_frame_errors"], sweep["relative_precision"]
        if errors is None and precision is None:
            errors = 100
        budget = Budget(errors, precision, sweep["min_frames"], sweep["max_frames"], sweep["max_seconds"])
        return Curve(label, systems, [snr + 0.0 for snr in sweep["snr_db"]], budget)


def _whole(value: Any) -> Any:
    return int(value) if float(value).is_integer() else value


def _default_label(tables: dict[str, Settings]) -> str:
    if tables["waveform"]["kind"] == "ofdm":
        return f"OFDM, {tables['waveform']['receiver'].replace('_', ' ')}"
    return f"{_SCHEME_NAMES[tables['scheme']['kind']]}, {tables['detector']['kind'].upper().replace('_', ' ')}"


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ScenarioError as error:
        raise ScenarioError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _read(name: str, content: Settings, text: str, folder: Path, plugins: Plugins) -> Scenario:
    reader = _Reader(content, text, folder, plugins)
    sweeps = reader.sweeps()
    curves = [reader.curve(number, sweep) for number, sweep in enumerate(sweeps)]
    reader.resolver.check_all_used()
    labels = [curve.label for curve in curves]
    for label in labels:
        if labels.count(label) > 1:
            raise ScenarioError(f"Two curves have the label {label!r}. Give each its own.")
    return Scenario(name, reader.resolver.top["title"], sweeps[0]["over"], curves)


def load_scenario(
    source: str | Path | Mapping[str, Any],
    *,
    detectors: Factories | None = None,
    channels: Factories | None = None,
) -> Scenario:
    """Read and check a scenario, without importing TensorFlow. Raises `ScenarioError`.

    Parameters
    ----------
    source : A TOML file, the name of a shipped scenario, or a dictionary of the same tables.
    detectors : Your own kinds of detector. Each is built as ``cls(scheme, **options)``.
    channels : Your own kinds of channel. Each is built as ``cls(grid, **options)``.

    Examples
    --------
    >>> [curve.label for curve in load_scenario({"detector": {"kind": "EP"}}).curves]
    ['DeIM, EP']
    """
    plugins = Plugins(detectors, channels)
    if isinstance(source, Mapping):
        return _read("scenario", dict(source), "", Path(), plugins)
    path, *others = locate(source)
    if others:
        raise ScenarioError(f"{source} names {1 + len(others)} scenarios, such as {path.stem}. Load one at a time.")
    with _naming(path):
        content, text = parse(path)
        if not content:
            raise ScenarioError("The file holds no settings. Start from a shipped scenario: `sionna-otfs list`.")
        return _read(path.stem, content, text, path.parent, plugins)
