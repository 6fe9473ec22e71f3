"""The satellite channels of 3GPP."""

import math
from dataclasses import replace
from typing import Annotated

from ...core.keys import Range, key
from ...core.kind import System
from ..impairments.orbit import Orbit
from ..impairments.settings import Impairments
from .standard import TDL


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
        shift = (
            "The satellite is at an altitude of {altitude_km} km and an elevation of {elevation_deg} degrees. "
            "Pre-compensation leaves the share {residual_doppler} of its Doppler shift and of that shift's drift."
            if self.residual_doppler
            else "Pre-compensation removes the satellite's own Doppler shift."
        )
        return f"{super().sentence(system).replace('tr38901', 'tr38811')} {shift}"
