"""The band and the energy of a system whose record is too old to hold them, from its stored settings."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...channel.kinds.base import Span
from ...scenario.system import System
from ...waveform.shaped import ZakKeys, ZakOTFS
from .revisions import Settings


@dataclass(frozen=True)
class _Transmitter(System):
    """A stored system without its channel, which may be a file or a plugin that is not at hand."""

    stored_sizes: dict[str, Any] = field(default_factory=dict)

    def sizes(self) -> dict[str, Any]:
        return self.stored_sizes

    @property
    def num_taps(self) -> int:
        return self.stored_sizes["num_taps"]

    @cached_property
    def span(self) -> Span:
        return Span(0.0, 0.0, 1, False)  # it sets AFDM's chirp, on which no energy depends


def stored_band_factor(settings: Settings) -> float | None:
    """The occupied band over the sample rate. None if only a plugin knows the pulse."""
    if not (waveform := settings.get("waveform")) or "plugin" in waveform:
        return None
    if ZakKeys.model_fields.keys() <= waveform.keys():
        return ZakOTFS(**{key: waveform[key] for key in ZakKeys.model_fields}).delay_filter().width
    return 1 + (settings["channel"] | waveform)["rolloff"]  # ODDM has one of its own


def stored_ebno_offset_db(settings: Settings, sizes: dict[str, Any]) -> float | None:
    """Eb/N0 minus the SNR. None if the energy is that of a model, a plugin or a codebook's file."""
    if settings["link"]["snr"] == "ebno":
        return 0.0
    tables = [settings.get(table, {}) for table in ("waveform", "scheme", "pilot")]
    if "model" in settings or any(table.keys() & {"plugin", "digest"} for table in tables):
        return None
    # Records of format 1 have no table of antennas. Of the channel, only its pulse is asked for.
    given = {"antennas": {"num_tx": 1, "num_rx": 1}} | settings | {"channel": {"kind": "awgn"}}
    return _Transmitter(given, stored_sizes=sizes).costs()[1]
