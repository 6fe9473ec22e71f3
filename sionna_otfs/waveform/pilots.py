"""The pilots, and their kinds in a scenario."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

import sionna_otfs as so

from ..core.grid import DelayDopplerGrid
from ..core.keys import Count, Range, Ranges, Whole, key
from ..core.kind import Kind, System
from ..core.values import integer
from ..mapping.scheme import Pilot, Scheme
from .chirps import AFDM
from .shaped import AmplifierKeys

# The energy of the superimposed pilot, as a number of data units: first for constellations of up to 8 points, and then
# for larger ones. With only 28 for QPSK or 114 for 16-QAM, the estimate failed to converge in one frame of 40.
_UNITS_OF_PILOT = 100, 256
# In a frame with fewer units than this, the unknown taps are so many for the samples that the pilot needs more energy.
# Without that, the estimate for 16-QAM failed in one frame of 70 on 512 units, and in one of 8 on 256. Giving the pilot
# more than 0.7 of the energy did not help further.
_ROOMY_FRAME, _SHARES = (256, 1024), (0.1, 0.7)
# The first fit's error grows with the channel's unknowns, and the figures above hold for up to this many. With 69 and
# no more energy, the estimate for 16-QAM failed in three frames of 16.
_FEW_UNKNOWNS = 64, 32
_FADING_UNITS = 4  # OFDM's faded units need this much more pilot for 16-QAM. With less, the floor was five times higher
_GAIN_ERROR = 0.005  # of the pilot's gain from the data's in an amplifier. It is 46 dB down, which 1024-QAM can bear
# What interpolation between a comb's symbols may miss, over the constellation's least squared distance. It is 20 dB
# below QPSK and 33 dB below 64-QAM, so that it hardly adds to the noise at which they work.
_MISSED = 1 / 200
_USUAL_SHIFT = 0.015  # of the subcarrier spacing, where the channel's is not known: 140 km/h at 3.5 GHz and 30 kHz


class Conditions(NamedTuple):
    """What the defaults of a pilot depend on in a link."""

    amplifier: AmplifierKeys | None
    num_taps: int
    max_doppler: float | None  # that the receiver allows for, in hertz
    num_tx: int
    is_estimated: bool
    is_coded: bool


def num_unknowns(grid: DelayDopplerGrid, num_taps: int, max_doppler: float, num_tx: int) -> int:
    """About how many complex numbers describe the taps that reach one receive antenna."""
    return round(num_tx * num_taps * (2 * max_doppler / grid.doppler_resolution + 1))


def with_suited_pilot(scheme: Scheme, link: Conditions) -> Scheme:
    """`scheme` itself, unless its pilot has a default that does not suit the link."""
    suited = scheme.pilot and scheme.pilot._suited(scheme, link)
    return scheme if suited == scheme.pilot else replace(scheme, pilot=suited)


class PilotKind(Kind):
    """The base of a kind of ``[pilot]``. `build` returns what `IndexModulation` takes as `pilot`.

    Examples
    --------
    >>> class Loud(so.PilotKind):
    ...     def build(self, system):
    ...         return so.EmbeddedPilot(system.num_taps - 1, power_db=30)
    >>> so.load_scenario({"pilot": {"kind": "loud"}}, pilots={"loud": Loud}).curves[0].systems[None].scheme.pilot_energy
    1000.0
    """

    def check(self, system: System) -> None:
        if system.scheme.pilot is not None:
            system.scheme.pilot.check_taps(system.grid, system.num_taps, system.num_tx if system.csi.reads_pilot else 1)


class NoPilot(PilotKind):
    """No pilot."""

    def build(self, system: System) -> None:
        return None

    def sentence(self, system: System) -> str:
        return ""


class Embedded(PilotKind):
    """One symbol for each transmit antenna, between empty units. It is for OTFS and its kin, and for AFDM."""

    guard_delay_bins: Annotated[Whole, Range()] | None = key(
        None, "The delays that the guard on each side holds, in samples. By default the number of taps minus 1"
    )
    power_db: Annotated[float, Range(-math.inf, 100, floor=-100)] | None = key(
        None,
        "The pilot's energy relative to one data symbol. By default it gets the energy of the displaced data, or less "
        "if the amplifier would compress it",
    )
    num_tx: Annotated[Whole, Range(1, cap=64)] | None = key(
        None, "The transmit antennas that have a pilot of their own. By default all, if an estimator reads them"
    )

    def build(self, system: System) -> Any:
        guard = system.num_taps - 1 if self.guard_delay_bins is None else self.guard_delay_bins
        return so.EmbeddedPilot(guard, self.power_db, self.num_tx)

    def facts(self, system: System) -> dict[str, str]:
        lost = 1 - system.scheme.num_data_units / replace(system.scheme, pilot=None).num_data_units
        return {"pilot": f"with its guards, it takes {lost:.1%} of the units from the data"}

    def sentence(self, system: System) -> str:
        source = "bemani2023" if system.kind("waveform") == "afdm" else "raviteja2019"
        return f"The pilot is embedded between guards [@{source}]."


class Superimposed(PilotKind):
    """A known sequence that is added to the data, and takes no unit from it."""

    energy_share: Annotated[float, Range(0, 0.9, above=True)] | None = key(
        None,
        "The pilot's share of the energy. By default 0.1, or up to 0.7 for a small frame, a dense constellation or a "
        "channel with many unknowns",
    )

    def facts(self, system: System) -> dict[str, str]:
        share = system.scheme.pilot.share(system.scheme)
        return {"pilot": f"{share:.3g} of the energy, which costs {-10 * math.log10(1 - share):.2f} dB"}

    def build(self, system: System) -> Any:
        return so.SuperimposedPilot(self.energy_share)

    def sentence(self, system: System) -> str:
        return "A pilot sequence is superimposed on the data [@yuan2021]."


class Comb(PilotKind):
    """Pilots on the subcarriers of some symbols, as 5G's demodulation reference signals are."""

    symbols: Annotated[list[Whole], Ranges] | None = key(
        None, "The numbers of the symbols that hold pilots, from 0. By default as many as the Doppler shift needs"
    )
    spacing: Count = key(2, "Subcarriers from one pilot to the next")

    def build(self, system: System) -> Any:
        return so.CombPilot(self.symbols, self.spacing)

    def facts(self, system: System) -> dict[str, str]:
        return {"pilot symbols": ", ".join(map(str, system.scheme.pilot.placed(system.scheme)))}

    def sentence(self, system: System) -> str:
        between = "data" if system.grid.waveform.has_subcarriers and self.spacing > 1 else "no data"
        return f"Some symbols hold a comb of pilot subcarriers, with {between} between them."


@dataclass(frozen=True)
class EmbeddedPilot(Pilot):
    """One pilot symbol, with empty delay bins on both sides. Pass it to `IndexModulation` as `pilot`.

    The guard spans all Doppler bins, because a fractional Doppler shift leaks into every one. The pilot
    sits near the middle of the delay axis, or next to the zero padding, which then also serves as its guard.

    On `AFDM` it is the first chirp. A delay of one sample moves a symbol by 2 M N c1 = 2 k + 1 chirps, so the guard on
    each side has ``(guard_delay_bins + 1) (2 k + 1) - 1`` of them. Give `AFDM` its `max_doppler`, which keeps k small.

    Parameters
    ----------
    guard_delay_bins : Empty delay bins on each side. A channel of P taps needs P - 1. The default is the
        grid's `prefix_length`, the span of the longest channel that the frame can take.
    power_db : The pilot's energy over that of an active data symbol. By default it gets the mean energy of
        the data that it displaces, so that the frame's energy stays the same. A link with a `PowerAmplifier` lowers
        that default until the amplifier compresses the pilot no more than it does the data.
    num_tx : The transmit antennas that have a pilot of their own. Neighbours share the guard between them. By default
        1, which a link with an estimator raises to its own number.

    References
    ----------
    Raviteja et al. (2019), and for AFDM Bemani et al. (2023).

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(64, 16), pilot=so.EmbeddedPilot())
    >>> scheme.num_bits, scheme.pilot_position, scheme.pilot_energy
    (440, (8, 32), 80.0)
    """

    guard_delay_bins: int | None = None
    power_db: float | None = None
    num_tx: int | None = None

    @property
    def _count(self) -> int:
        return self.num_tx or 1

    def __post_init__(self) -> None:
        for name in ("guard_delay_bins", "power_db", "num_tx"):
            self._set(name, Embedded.checked(name, getattr(self, name)))

    def guard(self, grid: DelayDopplerGrid) -> int:
        """Empty delay bins on each side of the pilot."""
        return grid.prefix_length if self.guard_delay_bins is None else self.guard_delay_bins

    def position(self, grid: DelayDopplerGrid, alignment: int) -> tuple[int, int]:
        """The (Doppler bin, delay bin) that displaces the fewest subframes of `alignment` delay bins."""
        if isinstance(grid.waveform, AFDM):
            return 0, 0
        advice = "Use a comb pilot" if grid.waveform.keeps_symbols else "Use a superimposed pilot"
        grid.require_delay_bins("Except on AFDM, an embedded pilot", advice)
        guard, bins = self.guard(grid), grid.num_delay_bins
        others = (self._count - 1) * (guard + 1)
        needed = guard + 1 + others + max(guard, grid.num_padded_bins)
        if needed > bins:
            who = f"One pilot for each of {self._count} antennas" if others else "A pilot"
            raise ValueError(
                f"{who} with a guard of {guard} on each side needs {needed} delay bins, but the grid has "
                f"{bins}, and the data need some too. Use more delay bins, or a shorter guard."
            )
        if grid.num_padded_bins:
            return grid.num_doppler_bins // 2, bins - needed + guard
        start = min(max((bins - others) // 2 - guard, 0), bins - needed) // alignment * alignment
        return grid.num_doppler_bins // 2, start + guard

    def _chirp_spans(self, grid: Any) -> tuple[int, int]:
        """For AFDM: the chirps of the guard on each side, and k, the Doppler bins that it allows on each side."""
        step = 2 * grid.num_units * grid.waveform.rates(grid)[0]
        if grid.frame_format != "frame_cp" or step < 1 - 1e-6:
            raise ValueError(
                f"AFDM's embedded pilot needs frame_format='frame_cp' and 2 M N c1 of at least 1, not "
                f"{grid.frame_format!r} and {step:g}. Use those, or a superimposed pilot."
            )
        reach = math.ceil((self.guard(grid) + 1) * step - 1e-6) - 1
        if (needed := (self._count + 1) * (reach + 1) - 1) >= grid.num_units:
            raise ValueError(
                f"AFDM's embedded pilot and its guard need {needed} chirps, and the frame has {grid.num_units}. Use a "
                "larger frame, give AFDM the channel's max_doppler, or use a superimposed pilot."
            )
        return reach, int(step + 1e-6 - 1) // 2

    def _line(self, scheme: Scheme) -> tuple[np.ndarray, np.ndarray, int]:
        """Each unit's place on the axis along which a delay moves it, the pilots' places, and the guard."""
        grid, first = scheme.grid, self.position(scheme.grid, scheme.subframe_shape[1])[1]
        if isinstance(grid.waveform, AFDM):
            guard = self._chirp_spans(grid)[0]
            places = (np.arange(grid.num_units).reshape(grid.shape) + guard) % grid.num_units - guard
        else:
            places, guard = np.indices(grid.shape)[1], self.guard(grid)
        return places, first + (guard + 1) * np.arange(self._count), guard

    def _taken(self, scheme: Scheme) -> np.ndarray:
        places, pilots, guard = self._line(scheme)
        return (pilots[0] - guard <= places) & (places <= pilots[-1] + guard)

    def _readings(self, scheme: Scheme) -> np.ndarray:
        places, pilots, guard = self._line(scheme)
        # A delay moves a symbol to later delay bins, but to earlier chirps.
        late = self._chirp_spans(scheme.grid)[1] if isinstance(scheme.grid.waveform, AFDM) else guard
        return (pilots[0] + late - guard <= places) & (places <= pilots[-1] + late)

    def _energy(self, scheme: Scheme) -> float:
        if self.power_db is not None:
            return 10 ** (self.power_db / 10)
        displaced = replace(scheme, pilot=None).num_data_units - scheme.num_data_units
        return max(displaced, scheme.grid.num_doppler_bins) * scheme.mean_energy

    def _sent(self, scheme: Scheme, num_tx: int) -> np.ndarray:
        frames, row = np.zeros((num_tx, scheme.grid.num_units)), self.position(scheme.grid, scheme.subframe_shape[1])[0]
        frames[range(num_tx), row * scheme.grid.num_delay_bins + np.resize(self._line(scheme)[1], num_tx)] = 1
        return frames.reshape(num_tx, *scheme.grid.shape)

    def _resolved(self, scheme: Scheme) -> dict[str, Any]:
        guard = {
            "guard_chirps" if isinstance(scheme.grid.waveform, AFDM) else "guard_delay_bins": self._line(scheme)[2]
        }
        return {
            "guard_delay_bins": None,
            "num_tx": self.num_tx,
            "power_db": 10 * math.log10(scheme.pilot_energy),
        } | guard

    def _is_one_impulse(self, grid: DelayDopplerGrid) -> bool:
        return grid.waveform.keeps_delay_bins and self._count == 1

    def check_taps(self, grid: DelayDopplerGrid, num_taps: int, num_tx: int = 1) -> None:
        """Refuse a channel that would carry data, or another antenna's pilot, into the pilot's bins."""
        if num_taps - 1 > self.guard(grid):
            raise ValueError(
                f"A guard of {self.guard(grid)} delay bins is shorter than the channel's {num_taps} taps need. "
                f"Set guard_delay_bins to at least {num_taps - 1}."
            )
        if num_tx > self._count:
            raise ValueError(f"This pilot cannot tell {num_tx} transmit antennas apart. Give it num_tx={num_tx}.")

    def _doppler_warning(self, scheme: Scheme, max_doppler: float) -> str | None:
        grid, is_chirp = scheme.grid, isinstance(scheme.grid.waveform, AFDM)
        bins = self._chirp_spans(grid)[1] + 1 / 2 if is_chirp else grid.num_doppler_bins / 2
        if max_doppler < (limit := bins * grid.doppler_resolution):
            return None
        return (
            f"The estimator reads an embedded pilot, which cannot tell Doppler shifts apart beyond {limit:.0f} Hz, and "
            f"the channel's reach {max_doppler:.0f} Hz. The BER will have a high floor. Use a "
            f"{'larger c1' if is_chirp else 'wider subcarrier spacing'}."
        )

    def _suited(self, scheme: Scheme, link: Conditions) -> Pilot:
        if self.num_tx is None and link.num_tx > 1 and link.is_estimated:
            for_all = replace(self, num_tx=link.num_tx)
            return for_all._suited(replace(scheme, pilot=for_all), link)
        if self.power_db is not None or link.amplifier is None or not scheme.grid.waveform.keeps_delay_bins:
            return self  # a chirp has no peaks to compress
        energy = _uncompressed_energy(scheme, link.amplifier)
        return replace(self, power_db=round(10 * float(np.log10(energy)), 1)) if energy < scheme.pilot_energy else self


@dataclass(frozen=True)
class SuperimposedPilot(Pilot):
    """A known sequence that is added to the data, so that it displaces none. Pass it to `IndexModulation` as `pilot`.

    Every unit outside zero padding gets the same amplitude and a pseudo-random phase. So the pilot is white in time
    under any waveform. Each transmit antenna has a sequence of its own. The data keeps its energy, and Eb/N0
    includes the pilot's energy too. A `Link` with a `SmoothedEstimator` then iterates estimation and detection.

    Parameters
    ----------
    energy_share : The pilot's part of the frame's energy. By default it is a tenth, which raises Eb/N0 by 0.46 dB.
        For a small frame or a large constellation the default grows, up to 0.7, so that the first estimate is good
        enough. It is 0.2 for 16-QAM on 64 x 16, and 0.61 for QPSK on 16 x 8. A link without a code raises the default
        further for a channel with many unknowns, and for 16-QAM on OFDM.

    References
    ----------
    Yuan et al. (2021) add a pilot to the data of OTFS and iterate. The sequence and the fit here are our own.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(64, 16), pilot=so.SuperimposedPilot())
    >>> scheme.num_bits, round(scheme.pilot_energy, 1)
    (640, 28.4)
    """

    energy_share: float | None = None

    is_superimposed = True

    def __post_init__(self) -> None:
        self._set("energy_share", Superimposed.checked("energy_share", self.energy_share))

    def share(self, scheme: Any, boost: float = 1.0) -> float:
        """`energy_share`, or its default for this scheme if the pilot needs `boost` times its usual energy."""
        is_dense, units = scheme.num_bits_per_symbol > 3, scheme.num_data_units
        needed = boost * _UNITS_OF_PILOT[is_dense] * max(1, _ROOMY_FRAME[is_dense] / units)
        return self.energy_share or float(np.clip(needed / (needed + units), *_SHARES))

    def frames(self, grid: DelayDopplerGrid, num_tx: int) -> np.ndarray:
        """``[tx, N, M]``, each with an energy of 1."""
        # NumPy promises to keep the stream of this generator, and of no newer one.
        frames = np.exp(2j * np.pi * np.random.RandomState(0).random_sample((num_tx, *grid.shape)))
        frames[..., grid.num_delay_bins - grid.num_padded_bins :] = 0
        return frames / np.linalg.norm(frames[0])

    def _energy(self, scheme: Scheme) -> float:
        return scheme.num_data_units * scheme.mean_energy / (1 / self.share(scheme) - 1)

    def _sent(self, scheme: Scheme, num_tx: int) -> np.ndarray:
        return self.frames(scheme.grid, num_tx)

    def _resolved(self, scheme: Scheme) -> dict[str, Any]:
        return {"energy_share": self.share(scheme)}

    def _suited(self, scheme: Scheme, link: Conditions) -> Pilot:
        if link.is_coded:  # a decoder rescues a rough first fit
            return self
        unknowns = num_unknowns(scheme.grid, link.num_taps, link.max_doppler or 0.0, link.num_tx)
        is_dense = scheme.num_bits_per_symbol > 3
        boost = max(1, unknowns / _FEW_UNKNOWNS[is_dense])
        boost *= _FADING_UNITS if is_dense and scheme.grid.waveform.keeps_symbols else 1
        share = self.share(scheme, boost)
        return replace(self, energy_share=round(share, 3)) if share > self.share(scheme) else self


@dataclass(frozen=True)
class CombPilot(Pilot):
    """Pilots on the subcarriers of some symbols, in the manner of 5G's demodulation reference signals.

    It is for `OFDM` and `DFTSpreadOFDM` with any scheme, and `SmoothedEstimator` reads it. On OFDM the subcarriers
    between the pilots carry data. On DFT-spread OFDM they stay empty. The pilots get the mean energy of the units that
    they take. They form a Zadoff-Chu sequence, which each transmit antenna shifts cyclically by a delay of its own.

    Parameters
    ----------
    symbols : The numbers of the symbols that hold pilots, from 0. By default they are spread evenly, and are as few as
        follow the Doppler shift closely enough for the constellation. A link with an estimator fills that shift in.
    spacing : Subcarriers from one pilot to the next. A symbol needs a pilot for each tap of each transmit antenna.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(48, 14, waveform=so.OFDM())
    >>> scheme = so.IndexModulation(grid, "none", pilot=so.CombPilot(symbols=[2, 11]))
    >>> scheme.num_data_units, scheme.pilot_energy
    (624, 48.0)
    """

    symbols: Sequence[int] | None = None
    spacing: int = Comb.defaults().spacing

    def __post_init__(self) -> None:
        self._set("spacing", Comb.checked("spacing", self.spacing))
        if self.symbols is not None:
            if np.ndim(self.symbols) != 1 or not len(self.symbols):
                raise ValueError(f"symbols must list at least one symbol, such as [2, 11], not {self.symbols!r}.")
            self._set("symbols", tuple(sorted({integer("A pilot symbol", symbol, 0) for symbol in self.symbols})))

    def _holds_data(self, grid: DelayDopplerGrid) -> bool:
        """Whether its symbols do."""
        return grid.waveform.has_subcarriers and self.spacing > 1

    def _following(self, scheme: Scheme, max_doppler: float) -> tuple[int, ...]:
        total, allowed = scheme.grid.num_doppler_bins, _MISSED * scheme._symbols[1]
        most = total if self._holds_data(scheme.grid) else max(1, total // 2)
        # Fewer than these cannot follow the shift at all, and half as many again nearly always do.
        fewest = min(most, max(1, int(2 * max_doppler / scheme.grid.doppler_resolution)))
        for count in range(fewest, most + 1, 1 + fewest // 16):
            symbols = tuple(((np.arange(count) + 0.5) * total / count).astype(int).tolist())
            if _missed(scheme.grid, symbols, max_doppler, allowed) <= allowed:
                break
        return symbols

    def placed(self, scheme: Scheme) -> tuple[int, ...]:
        """The symbols that hold pilots in this scheme's frame."""
        grid = scheme.grid
        if not grid.waveform.keeps_symbols:
            raise ValueError(
                f"A comb pilot is for OFDM and DFT-spread OFDM, not for {type(grid.waveform).__name__}. Use an "
                "embedded or a superimposed pilot."
            )
        symbols = tuple(self.symbols or self._following(scheme, _USUAL_SHIFT * grid.subcarrier_spacing))
        if symbols[-1] >= grid.num_doppler_bins:
            raise ValueError(
                f"The pilot's symbol {symbols[-1]} is not in a frame of {grid.num_doppler_bins} symbols. Use numbers "
                f"from 0 to {grid.num_doppler_bins - 1}."
            )
        if len(symbols) == grid.num_doppler_bins and not self._holds_data(grid):
            raise ValueError(f"The pilot fills all {len(symbols)} symbols. Leave one for data, or use more symbols.")
        return symbols

    def _taken(self, scheme: Scheme) -> np.ndarray:
        taken = np.zeros(scheme.grid.shape, bool)
        taken[self.placed(scheme), :: self.spacing if self._holds_data(scheme.grid) else 1] = True
        return taken

    def _energy(self, scheme: Scheme) -> float:
        return float(self._taken(scheme).sum() * scheme.mean_energy)

    def _resolved(self, scheme: Scheme) -> dict[str, Any]:
        return {"symbols": list(self.placed(scheme))}

    def _sent(self, scheme: Scheme, num_tx: int) -> np.ndarray:
        frames, teeth = (
            np.zeros((num_tx, *scheme.grid.shape), complex),
            np.arange(scheme.grid.shape[1])[:: self.spacing],
        )
        count, shifts = teeth.size, np.arange(num_tx)[:, None, None] / num_tx
        index = np.arange(count)
        frames[:, self.placed(scheme), :: self.spacing] = np.exp(
            -1j * np.pi * index * ((index + count % 2) / count + 2 * shifts)
        )
        if not scheme.grid.waveform.has_subcarriers:  # the units are the symbol's samples
            frames = np.fft.ifft(frames)
        return frames / np.linalg.norm(frames[0])

    def check_taps(self, grid: DelayDopplerGrid, num_taps: int, num_tx: int = 1) -> None:
        """Refuse a channel with more taps, over all transmit antennas, than a symbol has pilots."""
        needed = num_taps * num_tx
        if (count := grid.num_delay_bins // self.spacing) < needed:
            fits = grid.num_delay_bins // needed
            fix = (
                f"a spacing of {fits}, or at least {needed * self.spacing}" if fits else f"a spacing of 1 and {needed}"
            )
            raise ValueError(
                f"A spacing of {self.spacing} leaves {count} pilots in a symbol, and {num_taps} taps from {num_tx} "
                f"transmit antenna(s) need {needed}. Use {fix} subcarriers."
            )

    def _doppler_warning(self, scheme: Scheme, max_doppler: float) -> str | None:
        symbols, allowed = self.placed(scheme), _MISSED * scheme._symbols[1]
        if _missed(scheme.grid, symbols, max_doppler, allowed) <= 10 * allowed:  # about the noise that it can bear
            return None
        better = self._following(scheme, max_doppler)
        fix = (
            f"Use {list(better)}, which is the default"
            if len(better) > len(symbols)
            else "Use a wider subcarrier spacing"
        )
        return (
            f"The pilot symbols {list(symbols)} are too sparse for this constellation at a Doppler shift of "
            f"{max_doppler:.0f} Hz, so the channel estimate may set an error floor. {fix}."
        )

    def _suited(self, scheme: Scheme, link: Conditions) -> Pilot:
        if self.symbols is not None or link.max_doppler is None:
            return self
        symbols = self._following(scheme, link.max_doppler)
        return self if symbols == self.placed(scheme) else replace(self, symbols=symbols)


def _missed(grid: DelayDopplerGrid, symbols: Sequence[int], max_doppler: float, noise: float) -> float:
    """The share of a gain with a flat Doppler spectrum that LMMSE interpolation between these symbols misses.

    A tenth of the `noise` is assumed on the pilots, which a comb's many subcarriers average down.
    """
    lags = np.arange(grid.num_doppler_bins)[:, None] - symbols
    correlation = np.sinc(2 * max_doppler * lags * grid.symbol_length / grid.bandwidth)
    weights = np.linalg.solve(correlation[list(symbols)] + noise / 10 * np.eye(len(symbols)), correlation.T)
    return float(1 - np.mean(np.sum(weights * correlation.T, axis=0)))


def _uncompressed_energy(scheme: Scheme, amplifier: AmplifierKeys) -> float:
    """The most energy, up to the default, at which an embedded pilot meets the gain that the data meets.

    The pilot is one impulse in each symbol. If the amplifier clips those, the estimate is that of another channel.
    """
    energies = scheme.pilot_energy * 10 ** (-np.arange(500) / 100)  # in steps of 0.1 dB
    mean_power = (energies + scheme.num_data_units * scheme.mean_energy) / scheme.grid.num_units
    # Bussgang's gain for Gaussian data, whose power has an exponential distribution
    powers, weights = np.polynomial.laguerre.laggauss(64)
    of_data = amplifier.gain(np.outer(scheme.mean_energy / mean_power, powers)) @ (powers * weights)
    errors = np.abs(amplifier.gain(energies / scheme.grid.num_doppler_bins / mean_power) / of_data - 1)
    return float(energies[np.argmax(errors <= errors.min() + _GAIN_ERROR)])
