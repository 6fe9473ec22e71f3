"""The channels of 3GPP, on the ground and from a satellite."""

import math
from dataclasses import replace
from typing import Annotated, Any

import sionna_otfs as so

from ...core.keys import Range, Size, key
from ...core.kind import Memory, System
from ..antennas import as_array, check_standard_antennas
from ..oscillator import Impairments, Orbit
from ..span import PROFILES, STANDARD_SPANS
from .base import Moving, Span

_MOST_CLUSTERS = 24
_RAYS_AND_SINES = 41  # values for each cluster and sample, where Sionna's model is called at every sample


class Rayleigh(Moving):
    """A channel that is `RandomPaths`."""

    fractional_delay: bool = key(True, "If false, delays are whole samples")
    fractional_doppler: bool = key(True, "If false, Doppler shifts are rounded to the bins")
    k_factor_db: Annotated[float, Range(-100, 100)] | None = key(
        None, "The Rice factor: the power of an added direct path, relative to that of all other paths together"
    )
    direct_doppler_hz: Annotated[float, Range(-1e9, 1e9)] | None = key(
        None, "The direct path's Doppler shift. By default the largest shift times cos(45 degrees)"
    )

    def max_doppler(self, system: System) -> float:
        return max(super().max_doppler(system), abs(self.direct_doppler_hz or 0.0))

    def check(self, system: System) -> None:
        if self.direct_doppler_hz is not None and self.k_factor_db is None:
            raise ValueError("channel.direct_doppler_hz needs a direct path. Set channel.k_factor_db too.")
        super().check(system)

    def has_whole_delays(self) -> bool:
        return not self.fractional_delay

    def switches(self, system: System) -> dict[str, Any]:
        switches: dict[str, Any] = {
            "fractional_delay": self.fractional_delay,
            "fractional_doppler": self.fractional_doppler,
        }
        switches |= {"k_factor_db": self.k_factor_db, "direct_doppler": self.direct_doppler_hz}
        return switches | {"grid": system.grid, "antennas": system.antennas}

    def largest_doppler(self, system: System) -> float:
        step = system.grid.doppler_resolution
        return self.max_doppler(system) if self.fractional_doppler else round(self.max_doppler(system) / step) * step


class Profile(Rayleigh):
    """The delays and powers of TS 36.104, with one Doppler shift for each path."""

    def span(self, system: System) -> Span:
        delays, _ = PROFILES[system.kind("channel").upper()]
        return Span(max(delays) * 1e-9, self.max_doppler(system), len(delays), is_gaussian=True)

    def build(self, system: System) -> Any:
        return so.RandomPaths.from_profile(
            system.kind("channel").upper(), *self.motion_in(system), **self.switches(system)
        )

    def sentence(self, system: System) -> str:
        return (
            f"Each frame meets new Rayleigh paths with the delays and powers of {system.kind('channel').upper()} "
            "[@ts36104], and with one Doppler shift each from Jakes's model."
        )


class CDL(Moving):
    """Sionna's clustered delay lines of TR 38.901."""

    delay_spread_ns: Size = key(300, "The RMS delay spread")

    has_paths = False

    def span(self, system: System) -> Span:
        longest = STANDARD_SPANS[system.kind("channel").upper()] * self.delay_spread_ns * 1e-9
        return Span(longest, self.max_doppler(system), _MOST_CLUSTERS)

    def check(self, system: System) -> None:
        super().check(system)
        check_standard_antennas(system.kind("channel"), as_array(system.antennas), system.span.is_gaussian)

    def _built(self, cls: Any, system: System) -> Any:
        return cls(
            system.kind("channel").upper(),
            self.delay_spread_ns * 1e-9,
            *self.motion_in(system),
            antennas=system.antennas,
        )

    def memory(self, system: System) -> Memory:
        sampled_in_full = system.settings["link"]["precision"] == "double"
        more = system.grid.num_time_samples * _MOST_CLUSTERS * _RAYS_AND_SINES * sampled_in_full
        return Memory(super().memory(system).per_frame + more)

    def build(self, system: System) -> Any:
        return self._built(so.StandardChannel, system)

    def sentence(self, system: System) -> str:
        return f"The channel is {system.kind('channel').upper()} [@tr38901]."


class TDL(CDL):
    """The tapped delay lines of TR 38.901."""

    gaussian: bool | None = key(
        None, "Draw a Gaussian process in place of Sionna's sum of sinusoids. By default only with importance sampling"
    )

    def _is_gaussian(self, system: System) -> bool:
        return system.settings["link"]["importance_sampling"] if self.gaussian is None else self.gaussian

    def span(self, system: System) -> Span:
        return super().span(system)._replace(is_gaussian=self._is_gaussian(system))

    def check(self, system: System) -> None:
        if system.settings["link"]["importance_sampling"] and not self._is_gaussian(system):
            raise ValueError("Importance sampling needs the Gaussian process. Remove channel.gaussian = false.")
        super().check(system)

    def facts(self, system: System) -> dict[str, str]:
        distribution = "a Gaussian process" if self._is_gaussian(system) else "Sionna's sum of sinusoids"
        return super().facts(system) | {"fading": distribution}

    def memory(self, system: System) -> Memory:
        return Moving.memory(self, system) if self._is_gaussian(system) else super().memory(system)

    def build(self, system: System) -> Any:
        return self._built(so.GaussianTDL if self._is_gaussian(system) else so.StandardChannel, system)

    def sentence(self, system: System) -> str:
        fading = "a Gaussian process" if self._is_gaussian(system) else "a sum of sinusoids"
        return f"{super().sentence(system)[:-1]}, whose taps each fade as {fading}."


class SatelliteTDL(TDL):
    """The tapped delay lines of TR 38.811 for a satellite. `speed_kmh` is the terminal's."""

    altitude_km: Annotated[float, Range(100, 100_000)] = key(600, "The altitude of the circular orbit")
    elevation_deg: Annotated[float, Range(0, 180)] = key(
        50, "The satellite's elevation. Above 90 degrees the satellite moves away"
    )
    residual_doppler: Annotated[float, Range(-1, 1)] = key(
        0, "The share of the satellite's Doppler shift and drift that pre-compensation leaves. 1 is all of it"
    )

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.altitude_km * 1e3, math.radians(self.elevation_deg))

    def with_common_shift(self, oscillator: Impairments) -> Impairments:
        left = self.orbit.impairments(self.motion[0], self.residual_doppler)
        offset = oscillator.frequency_offset + left.frequency_offset
        return replace(oscillator, frequency_offset=offset, frequency_drift=left.frequency_drift)

    def idle(self, name: str, system: System) -> str | None:
        if name in ("channel.altitude_km", "channel.elevation_deg") and not self.residual_doppler:
            return "pre-compensation removes the satellite's whole Doppler shift unless channel.residual_doppler is set"
        is_needed = name == "channel.carrier_frequency_ghz" and self.residual_doppler
        return None if is_needed else super().idle(name, system)

    def facts(self, system: System) -> dict[str, str]:
        orbit, carrier = self.orbit, self.motion[0]
        text = (
            f"{orbit.distance / 1e3:.0f} km away, a shift of {orbit.doppler(carrier):.0f} Hz that drifts by "
            f"{orbit.doppler_rate(carrier):.0f} Hz/s. The share {self.residual_doppler:g} counts as a frequency offset"
        )
        return super().facts(system) | {"satellite": text}

    def sentence(self, system: System) -> str:
        left = "part of" if self.residual_doppler else "none of"
        channel = super().sentence(system).replace("tr38901", "tr38811")
        return f"{channel} Pre-compensation leaves {left} the satellite's own Doppler shift."
