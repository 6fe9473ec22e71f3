"""Settings that are valid, but probably not what their author meant. Each gets a warning."""

from collections.abc import Iterable, Iterator
from typing import Any

from ..core.keys import plain
from .curves import Curve
from .resolve import Resolver
from .system import System

# For a key: the values between which another unit is more likely, that unit, and its size in the key's unit.
_OTHER_UNITS: dict[str, list[tuple[float, float, str, float]]] = {
    # 5G's spacings run from 15 to 960 kHz, and NB-IoT's is 3,750 Hz.
    "grid.subcarrier_spacing_khz": [(2000, 1e9, "hertz", 1e-3), (0, 0.25, "megahertz", 1e3)],
    # TR 38.901's delay spreads run from 10 to 1,000 ns.
    "channel.delay_spread_ns": [(0, 1e-3, "seconds", 1e9), (1e-3, 1.01, "microseconds", 1e3)],
    # Radio links end near 300 GHz, where the lowest mobile bands begin in megahertz.
    "channel.carrier_frequency_ghz": [(400, 1e9, "megahertz", 1e-3)],
}
# Where these change no count, the curve is still that of the value which was set. So they make a poor x axis, but
# mislead nobody: a channel that does not move is the same on every carrier.
_ALWAYS_HONOURED = (
    "grid.subcarrier_spacing_khz",
    "channel.carrier_frequency_ghz",
    "channel.heading_deg",
    "channel.climb_deg",
    "channel.rolloff",
    "detector.chunk_size",
)


def unit_typos(system: System) -> Iterator[str]:
    """Values that suit another unit than the key's."""
    for name, cases in _OTHER_UNITS.items():
        table, key = name.split(".")
        value = None if "plugin" in system.settings[table] else system.settings[table].get(key)
        for low, high, unit, size in cases:
            if value and low <= value < high:
                yield f"{name} = {value:g} looks like {unit}. If it is, write {value * size:g}."


def why_idle(name: str, systems: Iterable[System]) -> str | None:
    """Why a setting such as ``"scheme.num_active"`` has no effect, if it has none on any of these systems."""
    reasons = [next(filter(None, (part.idle(name, one) for part in one.parts)), None) for one in systems]
    return reasons[0] if all(reasons) else None


def _why_ignored(name: str, value: Any, curve: Curve) -> str | None:
    system = next(iter(curve.systems.values()))
    # A value that asks for what happens anyway, as scheme.kind = "none" does with OFDM.
    is_met = isinstance(value, str) and plain(value) in ("none", plain(system.grid.frame_format))
    is_met |= name == "sweep.importance_sampling" and not value
    is_replaced = name == "channel.rolloff" and system.grid.waveform.delay_filter() is not None
    return None if is_met or (name in _ALWAYS_HONOURED and not is_replaced) else why_idle(name, curve.systems.values())


def ignored_keys(resolver: Resolver, curves: list[Curve]) -> Iterator[str]:
    """A warning for each key that a curve sets and ignores, and for each shared key that no curve uses."""
    shared: dict[tuple[str, str], list[str | None]] = {}
    for number, curve in enumerate(curves):
        for table, key, value, is_own in resolver.given(number):
            reason = _why_ignored(f"{table}.{key}", value, curve)
            if reason and is_own:
                yield str(resolver.error(table, key, number, f"is ignored by {curve.label!r}, since {reason}."))
            if key in resolver.shared(table):
                shared.setdefault((table, key), []).append(reason)
    for (table, key), reasons in shared.items():
        if all(reasons):
            yield str(resolver.error(table, key, None, f"is ignored, since {reasons[0]}."))
