"""A link's settings, in the tables that a scenario has. They describe it; its fingerprint is what identifies it."""

import dataclasses
import hashlib
import inspect
from typing import Any

import numpy as np

from ...channel.antennas import AntennaKeys
from ...link.base import BaseLink
from ...link.ofdm import OFDMLink
from ...mapping.index.scheme import IndexModulation
from ...scenario.registry import built_in_kinds, identity

Tables = dict[str, dict[str, Any]]

_ELSEWHERE = ("scheme", "grid", "pilot", "antennas", "precision", "hard_out")  # in other tables, or without effect
_LISTED = 256  # values of an array. A larger one is recorded by its shape and a digest
_DEPTH = 3  # of parts within parts


def _arguments(part: Any) -> dict[str, Any]:
    """Those of its constructor that it keeps under their own names."""
    if dataclasses.is_dataclass(part):
        names = [field.name for field in dataclasses.fields(part)]
    else:
        names = list(inspect.signature(type(part).__init__).parameters)[1:]
    return {name: getattr(part, name) for name in names if name not in _ELSEWHERE and hasattr(part, name)}


def _plain(value: Any, depth: int = 0) -> Any:
    """As JSON holds it. A complex number becomes its two components."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float | complex | np.generic | np.ndarray):
        array = np.asarray(value)
        if array.size > _LISTED or array.dtype.kind not in "biufc" or not np.isfinite(array).all():
            digest = (
                hashlib.sha256(array.tobytes()).hexdigest()[:16]
                if array.size > _LISTED and array.dtype != object
                else ""
            )
            return f"an array of shape {list(array.shape)} {digest}".strip() if array.ndim else str(value)
        return (np.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array).tolist()
    if isinstance(value, list | tuple):
        return [_plain(item, depth) for item in value] if len(value) <= _LISTED else f"a list of {len(value)}"
    return _table(value, depth + 1) if depth < _DEPTH else identity(value)


def _table(part: Any, depth: int = 0) -> dict[str, Any]:
    name = identity(part).partition(":")[2].rpartition(".")[2]
    return {"kind": name} | {key: _plain(value, depth) for key, value in _arguments(part).items()}


def _detector(detector: Any) -> dict[str, Any] | None:
    """A built-in one has the same keys as in a scenario."""
    for name, kind in built_in_kinds("detector").items():
        if identity(detector).startswith("sionna_otfs.") and getattr(kind, "layer", None) == type(detector).__name__:
            return {"kind": name} | {key: _plain(getattr(detector, key, None)) for key in kind.model_fields}
    return None


def link_settings(link: BaseLink) -> tuple[Tables, dict[str, str]]:
    """The tables, and the docstring of each part that has no `Kind` in a scenario."""
    grid, oscillator = link.grid, link.impairments
    tables: Tables = {
        "grid": {
            "num_delay_bins": grid.num_delay_bins,
            "num_doppler_bins": grid.num_doppler_bins,
            "subcarrier_spacing_khz": grid.subcarrier_spacing / 1e3,
            "prefix_length": grid.prefix_length,
            "frame_format": grid.frame_format,
        },
        "antennas": {key: _plain(getattr(link._array, key, link.user_powers_db)) for key in AntennaKeys.model_fields},
        "impairments": {
            "frequency_offset_hz": oscillator.frequency_offset if oscillator else 0.0,
            "linewidth_hz": oscillator.linewidth if oscillator else 0.0,
            "known": oscillator.known if oscillator else True,
        }
        | ({"frequency_drift": oscillator.frequency_drift} if oscillator and oscillator.frequency_drift else {})
        | {
            name: _plain(list(layers))
            for name in ("before_channel", "after_channel")
            if (layers := getattr(link, name))
        },
        "code": {"kind": "none"},
    }
    if sync := link.synchronization:
        tables["sync"] = {"enabled": True, "preamble_length": sync.preamble_length}
        tables["sync"] |= {"max_timing_offset": sync.max_timing_offset}
        tables["sync"] |= {"max_frequency_offset_hz": sync.max_frequency_offset}
    parts: dict[str, Any] = {
        "channel": link.channel,
        "code": link.code,
        "csi": None if isinstance(link.csi, str) else link.csi,
    }
    tables["csi"] = {"kind": link.csi if isinstance(link.csi, str) else "perfect"}
    if isinstance(link, OFDMLink):
        tables["waveform"] = {"kind": "ofdm", "receiver": link.receiver, "pilot_symbols": _plain(link.pilot_symbols)}
        tables["scheme"] = {"modulation": _plain(link.modulation)}
    else:
        parts |= {"waveform": grid.waveform, "scheme": link.scheme, "pilot": link.scheme.pilot}
        tables |= {"pilot": {"kind": "none"}, "detector": _detector(link.detector) or {}}
        parts["detector"] = None if tables["detector"] else link.detector
        if type(link.scheme) is IndexModulation:
            keys = built_in_kinds("scheme")[parts.pop("scheme").kind].model_fields
            tables["scheme"] = {key: _plain(getattr(link.scheme, key)) for key in ("kind", *keys)}
    parts = {table: part for table, part in parts.items() if part is not None}
    tables |= {table: _table(part) for table, part in parts.items()}
    tables["channel"] |= {key: getattr(link, key) for key in ("rolloff", "precursor", "num_taps")}
    tables["channel"]["normalize_taps"] = link.normalize_taps or "none"
    if "code" in parts:
        tables["code"]["num_outer_iter"] = link.num_outer_iter
    if "csi" in parts and not isinstance(link, OFDMLink):
        tables["csi"] |= {"num_refinements": link.num_refinements, "estimate_noise": link.estimate_noise}
    documented = {table: part if inspect.isroutine(part) else type(part) for table, part in parts.items()}
    return tables, {table: part.__doc__ or "" for table, part in documented.items()}


def link_values(link: BaseLink, tables: Tables) -> dict[str, Any]:
    """What `System.resolved` gives of a scenario's link."""
    found: dict[str, Any] = link.layout.resolved()
    found["channel"] |= {"max_doppler_hz": link._source.max_doppler, "max_doppler": None}
    keys = dict(tables.get("detector", {}))
    kind: Any = built_in_kinds("detector").get(keys.pop("kind", ""))
    if kind is not None:
        found["algorithm"] = kind.model_construct(**keys).algorithm(link.layout)
    return found
