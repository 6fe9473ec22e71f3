"""The kinds of ``[waveform]`` in a scenario."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import sionna_otfs as so

from ..core.grid import DelayDopplerGrid, Waveform
from ..core.kind import Kind, Memory, System
from .filters import precursor_for
from .shaped import ODDMKeys, ZakKeys, pulse_of

Tables = dict[str, dict[str, Any]]

NO_IMPAIRMENTS = "Add a frequency offset to the paths' Doppler shifts, or use ODDM"
_SCHEME_NAMES = {"delay": "DeIM", "doppler": "DoIM", "unit": "Random IM", "dual": "Dual-mode IM", "none": None}
_SCHEME_NAMES |= {"spatial": "SM"}


class WaveformKind(Kind):
    """The base of a kind of ``[waveform]``. It defines `waveform`, and `build` returns the whole link.

    A kind with a transceiver of its own, as OFDM has, overrides the other methods too.

    Attributes
    ----------
    parts : The other tables whose kinds it checks and builds.
    unused : The tables that it ignores, each with what takes its place.

    Examples
    --------
    >>> class Chirps(so.WaveformKind):
    ...     def waveform(self, system):
    ...         return so.AFDM(max_doppler=2 * system.span.max_doppler)
    >>> tables = {"waveform": {"kind": "chirps"}, "detector": {"kind": "ep"}}
    >>> so.load_scenario(tables, waveforms={"chirps": Chirps}).curves[0].label
    'CHIRPS DeIM, EP'
    """

    parts: ClassVar[tuple[str, ...]] = ("channel", "scheme", "pilot", "csi", "detector", "code")
    unused: ClassVar[dict[str, str]] = {}

    def waveform(self, system: System) -> Waveform:
        """The value for the grid. It may ask for `system.span`, but not for `system.grid`."""
        raise NotImplementedError

    def tables(self, tables: Tables) -> Tables:
        """Of a curve's tables, the keys that decide its counts."""
        return tables

    def label(self, tables: Tables) -> str:
        """For a curve that has none."""
        name, kind = tables["waveform"]["kind"].upper(), tables["scheme"]["kind"]
        scheme = _SCHEME_NAMES.get(kind, kind.capitalize())
        signal = name if scheme is None else f"{name} {scheme}".removeprefix("OTFS ")
        return f"{signal}, {tables['detector']['kind'].upper()}".replace("_", " ")

    def grid(self, system: System, bare: DelayDopplerGrid) -> DelayDopplerGrid:
        """From a grid that has only its sizes and the length of its prefix."""
        return replace(bare, frame_format=system.settings["grid"]["frame_format"], waveform=self.waveform(system))

    def num_bits(self, system: System) -> tuple[int, int]:
        """The bits that a frame sends, and how many of them are index bits."""
        return system.scheme.num_bits, system.scheme.num_index_bits

    def resolved(self, system: System) -> dict[str, Any]:
        """The values of those of its keys that it computes."""
        return {}

    def traits(self, system: System) -> dict[str, bool]:
        """What a result must know to read its counts."""
        return {"is_bound": system.detector.is_bound, "knows_channel": system.csi.is_perfect}

    def check(self, system: System) -> None:
        if system.impairments:
            system.grid.require_no_window("[impairments]", NO_IMPAIRMENTS)
        if keys := system.settings.get("amplifier"):
            if self.traits(system)["is_bound"]:
                raise ValueError('The union bound is for a linear transmitter. Use detector.kind = "genie".')
            pulse_of(system.grid, keys["pulse"], system.channel.rolloff, keys["oversampling"])

    def link_options(self, system: System) -> dict[str, Any]:
        if not (keys := dict(system.settings.get("amplifier", {}))):
            return {}
        return {"before_channel": [so.PowerAmplifier(max_phase=math.radians(keys.pop("max_phase_deg")), **keys)]}

    def warnings(self, system: System) -> Iterator[str]:
        yield from filter(None, [system.grid.waveform.channel_warning(system.grid, *system.span[:2])])

    def idle(self, name: str, system: System) -> str | None:
        table = name.partition(".")[0]
        if table in self.unused:
            return f"{system.kind('waveform').upper()} has {self.unused[table]} in place of [{table}]"
        if name in ("sweep.importance_sampling", "sweep.target_bler") and self.traits(system)["is_bound"]:
            return "a bound simulates no frames"
        if table == "amplifier" and table not in system.settings:
            return "there is no amplifier without amplifier.backoff_db"
        if name == "amplifier.phase_exponent" and not system.settings[table]["max_phase_deg"]:
            return "amplifier.max_phase_deg is 0"
        if name == "grid.frame_format" and system.grid.waveform.keeps_symbols:
            return f"{system.kind('waveform').upper()} has a prefix on every symbol"
        if name == "waveform.guard" and system.kind(table) == "afdm" and system.settings[table]["c1"] is not None:
            return "waveform.c1 sets the chirp's rate"
        return None

    def memory(self, system: System) -> Memory:
        oversampling = system.settings.get("amplifier", {}).get("oversampling", 0)
        return Memory(30 * system.grid.num_time_samples + 6 * oversampling * system.grid.occupied_samples)

    def build(self, system: System) -> Any:
        return system.link()


class Subcarriers(WaveformKind):
    """OFDM with any scheme and detector. A delay bin is a subcarrier, and a Doppler bin is a symbol."""

    def waveform(self, system: System) -> Waveform:
        return so.OFDM()

    def tables(self, tables: Tables) -> Tables:
        return tables | {"grid": tables["grid"] | {"frame_format": "symbol_cp"}}

    def label(self, tables: Tables) -> str:
        return super().label(tables).replace("CP-OFDM", "OFDM" if tables["scheme"]["kind"] == "none" else "OFDM-IM")

    def sentence(self, system: System) -> str:
        return "The waveform is OFDM."


class SpreadSubcarriers(Subcarriers):
    """DFT-spread OFDM: a single carrier, with a prefix on each symbol."""

    def waveform(self, system: System) -> Waveform:
        return so.DFTSpreadOFDM()

    def sentence(self, system: System) -> str:
        return "The waveform is DFT-spread OFDM."


class _Shaped(WaveformKind):
    """A waveform whose own pulse takes the place of the channel's."""

    def _made(self) -> Any:
        raise NotImplementedError

    def waveform(self, system: System) -> Waveform:
        return self._made()

    def tables(self, tables: Tables) -> Tables:
        channel, waveform = tables["channel"], self._made()
        pulse = {"rolloff": waveform.pulse_rolloff(), "precursor": precursor_for(waveform, channel["precursor"])}
        return tables | {"channel": channel | {name: value for name, value in pulse.items() if value is not None}}

    def idle(self, name: str, system: System) -> str | None:
        if name == "channel.rolloff":
            return f"{system.kind('waveform').upper()} has a pulse of its own, which [waveform] sets"
        return super().idle(name, system)


class Zak(_Shaped, ZakKeys):
    """Zak-OTFS, with a filter along delay and one along Doppler. It sends no prefix."""

    def _made(self) -> Any:
        return so.ZakOTFS(**{name: getattr(self, name) for name in ZakKeys.model_fields})

    def resolved(self, system: System) -> dict[str, Any]:
        if self.pulse == "rrc":
            return {}
        return {"delay_alpha": self._made().delay_filter().alpha, "doppler_alpha": self._made().doppler_filter().alpha}

    def label(self, tables: Tables) -> str:
        return super().label(tables).replace("ZAK", "Zak-OTFS")

    def sentence(self, system: System) -> str:
        whitens = "" if self.pulse == "rrc" else ", whose noise it whitens"
        return f"The waveform is Zak-OTFS [@das2025], and the receiver has its matched filters{whitens}."


class ODDM(_Shaped, ODDMKeys):
    """Orthogonal delay-Doppler division multiplexing: the samples of OTFS on root-raised-cosine sub-pulses."""

    def _made(self) -> Any:
        return so.ODDM(self.rolloff)

    def sentence(self, system: System) -> str:
        return "The waveform is digital ODDM [@lin2025], with a root-raised-cosine sub-pulse."
