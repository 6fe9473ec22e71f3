"""The pilots, and their kinds in a scenario."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

import sionna_otfs as so

from ..core.grid import DelayDopplerGrid
from ..core.keys import Range, Whole, key
from ..core.kind import Kind, System
from ..core.values import Value
from ..mapping.scheme import Scheme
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


class NoPilot(PilotKind):
    """No pilot."""

    def build(self, system: System) -> None:
        return None

    def sentence(self, system: System) -> str:
        return ""


class Embedded(PilotKind):
    """One symbol between empty delay bins."""

    guard_delay_bins: Annotated[Whole, Range()] | None = key(
        None, "Empty delay bins on each side of the pilot. By default the number of taps minus 1"
    )
    power_db: Annotated[float, Range(-math.inf, 100, floor=-100)] | None = key(
        None,
        "The pilot's energy relative to one data symbol. By default it gets the energy of the displaced data, or less "
        "if the amplifier would compress it",
    )

    def check(self, system: System) -> None:
        self.build(system).check_taps(system.scheme.grid, system.num_taps)

    def build(self, system: System) -> Any:
        guard = system.num_taps - 1 if self.guard_delay_bins is None else self.guard_delay_bins
        return so.EmbeddedPilot(guard, self.power_db)

    def sentence(self, system: System) -> str:
        guard, energy = self.build(system).guard(system.grid), 10 * math.log10(system.scheme.pilot_energy)
        return (
            f"One pilot is embedded between {guard} empty delay bins on each side [@raviteja2019], with an energy of "
            f"{energy:.1f} dB over a data symbol's."
        )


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
        share = system.scheme.pilot.share(system.scheme)
        return f"A pilot sequence is superimposed on the data [@yuan2021], with {100 * share:.3g}% of the energy."


@dataclass(frozen=True)
class EmbeddedPilot(Value):
    """One pilot symbol, with empty delay bins on both sides. Pass it to `IndexModulation` as `pilot`.

    The guard spans all Doppler bins, because a fractional Doppler shift leaks into every one. The pilot
    sits near the middle of the delay axis, or next to the zero padding, which then also serves as its guard.

    Parameters
    ----------
    guard_delay_bins : Empty delay bins on each side. A channel of P taps needs P - 1. The default is the
        grid's `prefix_length`, the span of the longest channel that the frame can take.
    power_db : The pilot's energy over that of an active data symbol. By default it gets the mean energy of
        the data that it displaces, so that the frame's energy stays the same. A link with a `PowerAmplifier` lowers
        that default until the amplifier compresses the pilot no more than it does the data.

    References
    ----------
    Raviteja et al. (2019).

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(64, 16), pilot=so.EmbeddedPilot())
    >>> scheme.num_bits, scheme.pilot_position, scheme.pilot_energy
    (440, (8, 32), 80.0)
    """

    guard_delay_bins: int | None = None
    power_db: float | None = None

    def __post_init__(self) -> None:
        for name in ("guard_delay_bins", "power_db"):
            self._set(name, Embedded.checked(name, getattr(self, name)))

    def guard(self, grid: DelayDopplerGrid) -> int:
        """Empty delay bins on each side of the pilot."""
        return grid.prefix_length if self.guard_delay_bins is None else self.guard_delay_bins

    def position(self, grid: DelayDopplerGrid, alignment: int) -> tuple[int, int]:
        """The (Doppler bin, delay bin) that displaces the fewest subframes of `alignment` delay bins."""
        guard, bins = self.guard(grid), grid.num_delay_bins
        needed = guard + 1 + max(guard, grid.num_padded_bins)
        if needed > bins:
            raise ValueError(
                f"A pilot with a guard of {guard} on each side needs {needed} delay bins, but the grid has "
                f"{bins}. Use more delay bins, or a shorter guard."
            )
        if grid.num_padded_bins:
            return grid.num_doppler_bins // 2, bins - needed + guard
        start = min(max(bins // 2 - guard, 0), bins - needed) // alignment * alignment
        return grid.num_doppler_bins // 2, start + guard

    def check_taps(self, grid: DelayDopplerGrid, num_taps: int) -> None:
        """Refuse a channel that would carry data into the pilot's bins."""
        if num_taps - 1 > self.guard(grid):
            raise ValueError(
                f"A guard of {self.guard(grid)} delay bins is shorter than the channel's {num_taps} taps need. "
                f"Set guard_delay_bins to at least {num_taps - 1}."
            )


@dataclass(frozen=True)
class SuperimposedPilot(Value):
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


def with_suited_pilot(scheme: Scheme, amplifier: AmplifierKeys | None, num_unknowns: int, is_coded: bool) -> Scheme:
    """`scheme` itself, unless its pilot has a default power that does not suit a link with these parts."""
    pilot = scheme.pilot
    if isinstance(pilot, EmbeddedPilot) and pilot.power_db is None and amplifier is not None:
        if (energy := _uncompressed_energy(scheme, amplifier)) < scheme.pilot_energy:
            return replace(scheme, pilot=replace(pilot, power_db=round(10 * float(np.log10(energy)), 1)))
    elif isinstance(pilot, SuperimposedPilot) and not is_coded:  # a decoder rescues a rough first fit
        is_dense = scheme.num_bits_per_symbol > 3
        boost = max(1, num_unknowns / _FEW_UNKNOWNS[is_dense])
        boost *= _FADING_UNITS if is_dense and scheme.grid.waveform.keeps_symbols else 1
        if (share := pilot.share(scheme, boost)) > pilot.share(scheme):
            return replace(scheme, pilot=replace(pilot, energy_share=round(share, 3)))
    return scheme
