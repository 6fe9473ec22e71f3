"""Defaults that have changed. A stored run that left such a key out goes on with the value that it had."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...detection.kinds import MLJSAPD
from ...scenario.system import System
from .revisions import Settings


class FormerDefault(NamedTuple):
    """Before `revision`, a `table` of this `kind` had another default for `key`.

    `value` gives it for a system that leaves the key out, or None if that system is the same with today's default.
    """

    revision: int
    table: str
    kind: str
    key: str
    value: Callable[[System], Any]


def written(settings: Settings, table: str, key: str, value: Any) -> Settings:
    """With one key changed."""
    return settings | {table: settings[table] | {key: value}}


def _pilot_symbols(system: System) -> list[int] | None:
    """They were 5 in 16, whatever the Doppler shift."""
    count = system.grid.num_doppler_bins
    pilots = np.linspace(0, count - 1, max(1, round(5 * count / 16))).round().astype(int).tolist()
    former = replace(system, settings=written(system.settings, "waveform", "pilot_symbols", pilots))
    return pilots if system.csi.reads_pilot and former.num_bits != system.num_bits else None


def _pilot_power(system: System) -> float | None:
    """It followed from the scheme alone."""
    alone = system.part("scheme").build(system)
    if alone.pilot == system.scheme.pilot:
        return None
    return alone.pilot.share(alone) if alone.has_superimposed_pilot else float(10 * np.log10(alone.pilot_energy))


def _window(axis: int) -> Callable[[System], float]:
    """A radar searched up to one bin beyond its farthest target and its fastest one."""
    return lambda system: system.part("channel").ends(system)[axis] * system.part("channel").bins(system)[axis]


FORMER_DEFAULTS = (
    FormerDefault(2, "waveform", "ofdm", "pilot_symbols", _pilot_symbols),
    FormerDefault(7, "pilot", "embedded", "power_db", _pilot_power),
    FormerDefault(7, "pilot", "superimposed", "energy_share", _pilot_power),
    FormerDefault(
        7, "code", "ldpc", "bit_interleaver", lambda one: False if one.part("code").sorts_bits(one) else None
    ),
    FormerDefault(7, "csi", "paths", "max_paths", lambda _: 10),
    FormerDefault(7, "channel", "targets", "max_range_m", _window(0)),
    FormerDefault(7, "channel", "targets", "max_speed_mps", _window(1)),
    FormerDefault(7, "detector", "ep", "kind", lambda _: "mljsapd"),
)


def former_defaults(system: System, revision: int) -> dict[tuple[str, str], Any]:
    """By table and key, the defaults of `revision` that give this system another form than today's do."""
    found = {}
    for one in FORMER_DEFAULTS:
        table = system.settings.get(one.table, {})
        if revision < one.revision and table.get("kind") == one.kind and "plugin" not in table:
            today = one.kind if one.key == "kind" else type(system.part(one.table)).model_fields[one.key].default
            unset = replace(system, settings=written(system.settings, one.table, one.key, today))
            found[one.table, one.key] = one.value(unset)
    return {place: value for place, value in found.items() if value is not None}


def with_defaults(system: System, defaults: dict[tuple[str, str], Any]) -> System:
    """`system` as if these were the defaults. The keys that its scenario sets stay."""
    settings = system.settings
    for (table, key), value in defaults.items():
        if f"{table}.{key}" in system.given:
            continue
        if key == "kind":
            own = {name: x for name, x in settings[table].items() if f"{table}.{name}" in system.given}
            settings = settings | {table: MLJSAPD.defaults().model_dump() | own}
        settings = written(settings, table, key, value)
    return system if settings is system.settings else replace(system, settings=settings)
