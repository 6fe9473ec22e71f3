"""Where kinds are found: among the built-in ones, in packages' entry points, and in a caller's arguments."""

import pkgutil
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any, NamedTuple

from ..channel.kinds.base import ChannelKind
from ..channel.span import PROFILES, SATELLITE_PROFILES, STANDARD_SPANS
from ..core.keys import plain
from ..core.kind import Kind
from ..detection.kinds import DetectorKind
from ..estimation.kinds import EstimatorKind
from ..link.codes import CodeKind
from ..mapping.kinds import SchemeKind
from ..waveform.kinds import WaveformKind
from ..waveform.pilots import PilotKind
from .errors import ScenarioError
from .plain import plain_kind
from .tables import FIXED_TABLES

BUILT_IN = {
    "waveform": {
        "otfs": "core.grid:OTFS",
        "afdm": "waveform.chirps:AFDM",
        "ocdm": "waveform.chirps:OCDM",
        "otsm": "waveform.otsm:OTSM",
        "ofdm": "link.ofdm_layout:OFDM",
        "cp-ofdm": "waveform.kinds:Subcarriers",
        "dft-s-ofdm": "waveform.kinds:SpreadSubcarriers",
        "zak": "waveform.kinds:Zak",
        "oddm": "waveform.kinds:ODDM",
    },
    "scheme": {
        **dict.fromkeys(("delay", "doppler", "unit", "dual", "none"), "mapping.kinds:Indexed"),
        "custom": "mapping.kinds:Custom",
        "spatial": "mapping.kinds:Spatial",
        "codebook": "mapping.kinds:Codebook",
    },
    "pilot": {
        "none": "waveform.pilots:NoPilot",
        "embedded": "waveform.pilots:Embedded",
        "superimposed": "waveform.pilots:Superimposed",
        "comb": "waveform.pilots:Comb",
    },
    "channel": {
        "random": "channel.kinds.in_samples:Random",
        "fixed": "channel.kinds.in_samples:Fixed",
        "file": "channel.kinds.file:File",
        "targets": "sensing.kinds:Targets",
        "awgn": "channel.kinds.in_samples:Awgn",
        **dict.fromkeys(map(str.lower, PROFILES), "channel.kinds.standard:Profile"),
        **{name.lower(): f"channel.kinds.standard:{name[:3]}" for name in STANDARD_SPANS if "NTN" not in name},
        **dict.fromkeys(map(str.lower, SATELLITE_PROFILES), "channel.kinds.standard:SatelliteTDL"),
    },
    "csi": {
        "perfect": "estimation.kinds:Perfect",
        "bounded": "estimation.kinds:Bounded",
        "gaussian": "estimation.kinds:Gaussian",
        "threshold": "estimation.kinds:Threshold",
        "smoothed": "estimation.kinds:Smoothed",
        "paths": "estimation.kinds:PathSearch",
        "model-free": "estimation.kinds:ModelFree",
        "ls": "estimation.kinds:LS",
    },
    "detector": {
        "ep": "detection.kinds:EP",
        "mljsapd": "detection.kinds:MLJSAPD",
        "cmpd": "detection.kinds:CMPD",
        "mp": "detection.kinds:MP",
        "lmmse": "detection.kinds:LMMSE",
        "mmse_ml": "detection.kinds:MMSEML",
        "mrc": "detection.kinds:MRC",
        "ml": "detection.kinds:ML",
        "genie": "detection.kinds:Genie",
        "union_bound": "analysis.kinds:Bound",
    },
    "code": {
        "none": "link.codes:NoCode",
        "ldpc": "link.codes:LDPC",
        "nr": "link.nr:NR",
    },
}
# Other names that a scenario may use for them, without case or punctuation
ALIASES = {
    "pilot": {"dmrs": "comb"},
    "waveform": {"zakotfs": "zak", "ofdmim": "cp-ofdm"},
    "scheme": {"deim": "delay", "doim": "doppler", "randomim": "unit", "imotfs": "unit", "dualmode": "dual"}
    | dict.fromkeys(("otfs", "plain"), "none")
    | dict.fromkeys(("sm", "gsm", "spatialmodulation"), "spatial"),
}
Factories = Mapping[str, Callable[..., Any]]


class Family(NamedTuple):
    """`plural` names its group of entry points, and its argument of `run_scenario`."""

    plural: str
    base: type[Kind]


FAMILIES = {
    "waveform": Family("waveforms", WaveformKind),
    "scheme": Family("schemes", SchemeKind),
    "pilot": Family("pilots", PilotKind),
    "channel": Family("channels", ChannelKind),
    "csi": Family("estimators", EstimatorKind),
    "detector": Family("detectors", DetectorKind),
    "code": Family("codes", CodeKind),
}
TABLE_NAMES = (*FIXED_TABLES, *FAMILIES)


class Packed:
    """A plugin on its way to a worker."""

    def open(self) -> Any:
        raise NotImplementedError


def load(target: Any) -> Any:
    """The class or function itself, from that or from its ``module:name``."""
    if isinstance(target, Packed):
        target = target.open()
    return pkgutil.resolve_name(target) if isinstance(target, str) else target


def identity(target: Any) -> str:
    """The name of a plugin, as a result records it."""
    if isinstance(target, str):
        return target
    named = target if hasattr(target, "__qualname__") else type(target)
    return f"{named.__module__}:{named.__qualname__}"


def built_in(table: str) -> dict[str, str]:
    """By name, the ``module:name`` of each."""
    return {name: f"sionna_otfs.{target}" for name, target in BUILT_IN[table].items()}


def description(table: str, loaded: Any) -> type[Kind]:
    """The `Kind` of a plugin: the plugin itself if it is one, and otherwise one that wraps it."""
    if not (isinstance(loaded, type) and issubclass(loaded, Kind)):
        return plain_kind(table, loaded)
    if not issubclass(loaded, FAMILIES[table].base):
        raise ScenarioError(f"{loaded.__name__} is for [{table}], so it must subclass {FAMILIES[table].base.__name__}.")
    return loaded


def built_in_kinds(table: str) -> dict[str, type[Kind]]:
    return {name: description(table, load(target)) for name, target in built_in(table).items()}


def known_keys(table: str) -> set[str]:
    """The keys of a table, over all its built-in kinds."""
    if table in FIXED_TABLES:
        return set(FIXED_TABLES[table].model_fields)
    return {"kind"}.union(*(kind.model_fields for kind in built_in_kinds(table).values()))


class Registry:
    """The kinds that one scenario can name. `given` holds the caller's own, by the family's plural."""

    def __init__(self, **given: Factories | None) -> None:
        self._given = {table: dict(given.get(family.plural) or {}) for table, family in FAMILIES.items()}
        self._found: dict[str, dict[str, Any]] = {}
        for table, factories in self._given.items():
            for name, factory in factories.items():
                if plain(name) in map(plain, BUILT_IN[table]):
                    raise ScenarioError(f"The {table} kind {name!r} is built in. Give yours another name.")
                if not callable(factory):
                    raise ScenarioError(f"The {table} {name!r} must be a class or function, not {factory!r}.")

    def plugins(self, table: str) -> dict[str, Any]:
        """By name, a class or function, or the ``module:name`` of an entry point."""
        if table not in self._found:
            points = metadata.entry_points(group=f"sionna_otfs.{FAMILIES[table].plural}")
            self._found[table] = {point.name: point.value for point in points} | self._given[table]
        return self._found[table]

    def names(self, table: str) -> list[str]:
        return list(dict.fromkeys([*BUILT_IN[table], *self.plugins(table)]))

    def is_plugin(self, table: str, name: str) -> bool:
        return name not in BUILT_IN[table]

    def loaded(self, table: str, name: str) -> Any:
        """The class or function behind a name."""
        target = self.plugins(table)[name] if self.is_plugin(table, name) else built_in(table)[name]
        try:
            return load(target)
        except Exception as error:
            raise ScenarioError(
                f"The {table} {name!r} cannot be loaded from {target}: {error}. Fix or reinstall its package."
            ) from None

    def kind(self, table: str, name: str) -> type[Kind]:
        return description(table, self.loaded(table, name))
