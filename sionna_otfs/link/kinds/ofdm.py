"""The OFDM baseline."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import sionna_otfs as so

from ...core.grid import DelayDopplerGrid
from ...core.keys import Ranges, Whole, key, spelling
from ...core.kind import Memory, System
from ...estimation.kinds import Smoothed
from ...mapping.index.keys import SCHEME
from ...mapping.modulations import bits_per_symbol, in_words
from ..ofdm_layout import CSI_KINDS, ofdm_grid, pilot_combs, pilot_layout, sparse_combs_warning, sparse_pilots_warning
from .waveform import Tables, WaveformKind


def check_turbo(receiver: str, num_outer_iter: int) -> None:
    if num_outer_iter > 1 and receiver != "one_tap":
        raise ValueError(f"OFDM's receiver {receiver!r} takes no priors, which num_outer_iter needs. Use 'one_tap'.")


class OFDM(WaveformKind):
    """Sionna's OFDM. It takes only `modulation` from `[scheme]`, and no `[detector]`, `[pilot]` or `frame_format`."""

    receiver: Annotated[Literal["one_tap", "lmmse"], spelling("one_tap")] = key(
        "one_tap", "The second also removes the interference between subcarriers, and needs perfect CSI"
    )
    pilot_symbols: Annotated[list[Whole], Ranges] | None = key(
        None, "The numbers of the OFDM symbols that carry pilots. By default enough to track the Doppler shift"
    )

    parts = ("channel", "code")
    unused: ClassVar[dict[str, str]] = {"detector": "waveform.receiver", "pilot": "waveform.pilot_symbols"}

    def tables(self, tables: Tables) -> Tables:
        kept = {name: table for name, table in tables.items() if name not in self.unused}
        grid = {name: value for name, value in tables["grid"].items() if name != "frame_format"}
        return kept | {"grid": grid, "scheme": {"modulation": tables["scheme"].get("modulation", SCHEME.modulation)}}

    def label(self, tables: Tables) -> str:
        return f"OFDM, {self.receiver.replace('_', ' ')}"

    def grid(self, system: System, bare: DelayDopplerGrid) -> DelayDopplerGrid:
        return ofdm_grid(bare)

    def _pilots(self, system: System) -> list[int]:
        csi = system.kind("csi") if system.csi.reads_pilot else "perfect"
        return pilot_layout(system.grid, self.receiver, csi, self.pilot_symbols, system.assumed_doppler)

    def num_bits(self, system: System) -> tuple[int, int]:
        symbols = (system.grid.num_doppler_bins - len(self._pilots(system))) * system.grid.num_delay_bins
        return symbols * bits_per_symbol(system.settings["scheme"]["modulation"]), 0

    def traits(self, system: System) -> dict[str, bool]:
        return {"is_bound": False, "knows_channel": system.csi.is_perfect}

    def check(self, system: System) -> None:
        super().check(system)
        if system.kind("csi") not in (kinds := (*CSI_KINDS, "gaussian")):
            raise ValueError(f"csi.kind={system.kind('csi')!r} is not for OFDM. Use {', '.join(kinds)}.")
        if system.csi.reads_pilot:
            pilot_combs(system.grid.num_delay_bins, system.num_tx)
        if isinstance(system.csi, Smoothed):
            system.csi.known_doppler(system)
        if any(system.csi.link_options(system).values()):
            raise ValueError("OFDM has no csi.num_refinements or csi.estimate_noise. Set them on the OTFS curves.")
        check_turbo(self.receiver, system.settings["code"].get("num_outer_iter", 1))

    def warnings(self, system: System) -> Iterator[str]:
        if system.csi.reads_pilot:
            in_time = sparse_pilots_warning(system.grid, self._pilots(system), system.assumed_doppler)
            yield from filter(None, [in_time, sparse_combs_warning(system.grid, system.num_taps, system.num_tx)])

    def idle(self, name: str, system: System) -> str | None:
        if name.startswith("scheme.") and name != "scheme.modulation":
            return "OFDM takes only the modulation from [scheme]"
        return "OFDM has a prefix on every symbol" if name == "grid.frame_format" else super().idle(name, system)

    def facts(self, system: System) -> dict[str, str]:
        pilots = self._pilots(system)
        return {"pilot symbols": ", ".join(map(str, pilots))} if pilots else {}

    def memory(self, system: System) -> Memory:
        grid, points = system.grid, 2 ** bits_per_symbol(system.settings["scheme"]["modulation"])
        matrices = 16 * grid.num_units * grid.num_delay_bins * (self.receiver == "lmmse") * system.num_tx
        return Memory(super().memory(system).per_frame + 2 * grid.num_units * points, matrices)

    def build(self, system: System) -> Any:
        return so.OFDMLink(
            system.grid,
            system.channel.build(system),
            system.settings["scheme"]["modulation"],
            system.settings["link"]["snr"],
            receiver=self.receiver,
            csi=system.csi.build(system) if system.kind("csi") == "gaussian" else system.kind("csi"),
            pilot_symbols=self._pilots(system),  # those that the system's sizes count on
            max_doppler=system.settings["csi"].get("max_doppler_hz"),
            code=system.code,
            **system.part("code").link_options(system),
            **system.channel.link_options(system),
            **self.link_options(system),
        )

    def sentence(self, system: System) -> str:
        equalizer = {
            "one_tap": "An LMMSE equaliser on each subcarrier takes the interference between them as noise.",
            "lmmse": "An LMMSE equaliser over each whole symbol removes the interference between subcarriers.",
        }[self.receiver]
        pilots = self._pilots(system) if self.pilot_symbols is None else self.pilot_symbols
        placed = f" The symbols {', '.join(map(str, pilots))}, counted from 0, hold pilots." * bool(pilots)
        modulation = in_words(system.settings["scheme"]["modulation"])
        return f"The waveform is Sionna's OFDM [@hoydis2022], with {modulation}.{placed} {equalizer}"
