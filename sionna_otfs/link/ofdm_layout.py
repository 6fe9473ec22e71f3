"""The OFDM baseline's frame, and its kind in a scenario."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

import sionna_otfs as so

from ..core.grid import DelayDopplerGrid
from ..core.keys import Ranges, Whole, key, spelling
from ..core.kind import Memory, System
from ..core.values import choice, instance, integer
from ..detection.kinds import WINDOW_VALUES
from ..estimation.kinds import Smoothed
from ..mapping.index.scheme import SCHEME
from ..mapping.modulations import bits_per_symbol
from ..waveform.kinds import Tables, WaveformKind

CSI_KINDS = ("perfect", "ls", "smoothed")  # a drawn error counts as the first, since it needs no pilot
# Pilots may be this share of Nyquist's interval, 1 / (2 max_doppler), apart. A frame holds only a few of them,
# and interpolation between so few fails before the limit.
_NYQUIST_SHARE = 0.75


def ofdm_grid(grid: DelayDopplerGrid) -> DelayDopplerGrid:
    """The same subcarriers and symbols, with the prefix on each symbol."""
    if instance("grid", grid, DelayDopplerGrid).prefix_length > grid.num_delay_bins:
        raise ValueError(
            f"OFDM cannot have a prefix of {grid.prefix_length} on {grid.num_delay_bins} subcarriers. "
            "Use more subcarriers."
        )
    return replace(grid, frame_format="symbol_cp", waveform=so.OFDM())


def _widest_gap(grid: DelayDopplerGrid, symbols: Sequence[int]) -> int:
    """Symbols from one pilot to the next. An end without a pilot counts twice, as if mirrored."""
    ordered = sorted(symbols)
    return int(np.diff([-ordered[0], *ordered, 2 * (grid.num_doppler_bins - 1) - ordered[-1]]).max())


def _allowed_gap(grid: DelayDopplerGrid, max_doppler: float | None) -> float:
    if not max_doppler:
        return math.inf
    return _NYQUIST_SHARE * grid.bandwidth / (2 * max_doppler * ofdm_grid(grid).symbol_length)


def _default_pilots(grid: DelayDopplerGrid, max_doppler: float | None) -> list[int]:
    """5 symbols in 16, end to end, or as many more as the Doppler shift needs, up to every second one."""
    total, allowed = grid.num_doppler_bins, max(2, _allowed_gap(grid, max_doppler))
    for count in range(max(1, round(5 * total / 16)), total + 1):
        symbols = np.linspace(0, total - 1, count).round().astype(int).tolist()
        if _widest_gap(grid, symbols) <= allowed:
            break
    return symbols


def sparse_pilots_warning(grid: DelayDopplerGrid, symbols: Sequence[int], max_doppler: float | None) -> str | None:
    """What to tell a user whose pilots cannot follow a Doppler shift of `max_doppler` hertz, if anything."""
    allowed = _allowed_gap(grid, max_doppler)
    if len(symbols) == 0 or _widest_gap(grid, symbols) <= allowed:
        return None
    advice = (
        f"Put one every {int(allowed)} symbols from the first to the last, or leave pilot_symbols out."
        if allowed >= 2
        else "Not even a pilot in every second symbol would do: use a wider subcarrier spacing."
    )
    return (
        f"OFDM's pilot symbols {list(map(int, symbols))} are too sparse for a Doppler shift of {max_doppler:.0f} Hz, "
        f"so the channel estimate sets an error floor. {advice}"
    )


def pilot_combs(num_subcarriers: int, num_tx: int) -> np.ndarray:
    """``[tx, M]``: True where each antenna sends its pilots, as in Sionna's Kronecker pattern."""
    if num_tx > num_subcarriers:
        raise ValueError(f"{num_tx} transmit antennas need a pilot each, and there are {num_subcarriers} subcarriers.")
    return np.arange(num_subcarriers) % num_tx == np.arange(num_tx)[:, None]


def sparse_combs_warning(grid: DelayDopplerGrid, num_taps: int, num_tx: int) -> str | None:
    """Likewise for antennas that have too few subcarriers each to follow the taps."""
    fewest = pilot_combs(grid.num_delay_bins, num_tx).sum(axis=1).min()
    if num_tx == 1 or fewest >= num_taps:
        return None
    return (
        f"Each of {num_tx} transmit antennas has only {fewest} of OFDM's pilots in a symbol for {num_taps} taps, so "
        f"the channel estimate sets an error floor. Use at least {num_tx * num_taps} subcarriers."
    )


def pilot_layout(
    grid: DelayDopplerGrid,
    receiver: str,
    csi: str,
    pilot_symbols: Sequence[int] | None,
    max_doppler: float | None = None,
) -> list[int]:
    """The symbols that carry pilots: by default none with perfect CSI, else enough for `max_doppler` in hertz."""
    if choice("csi", csi, CSI_KINDS) != "perfect" and receiver == "lmmse":
        raise ValueError(
            f"receiver='lmmse' needs the taps within each symbol, which csi={csi!r} cannot give. Use 'one_tap'."
        )
    last = grid.num_doppler_bins - 1
    if pilot_symbols is None:
        pilot_symbols = [] if csi == "perfect" else _default_pilots(grid, max_doppler)
    symbols = sorted({integer("A pilot symbol", symbol, 0, last) for symbol in pilot_symbols})
    if len(symbols) > last or (csi != "perfect" and not symbols):
        raise ValueError(
            f"pilot_symbols={symbols} must leave one of the {last + 1} symbols for data, "
            f"and csi={csi!r} needs one pilot."
        )
    return symbols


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

    def resolved(self, system: System) -> dict[str, Any]:
        return {"pilot_symbols": self._pilots(system)}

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
        matrices = WINDOW_VALUES * grid.num_units * system.num_tx if self.receiver == "lmmse" else 0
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
            "one_tap": "on each subcarrier that takes the interference between them as noise",
            "lmmse": "over each symbol that removes the interference between subcarriers",
        }[self.receiver]
        return f"The waveform is Sionna's OFDM, with an LMMSE equaliser {equalizer}."
