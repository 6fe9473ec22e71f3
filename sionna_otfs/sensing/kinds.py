"""A radar's targets, as scenarios say it."""

import math
from typing import Annotated, Any

import numpy as np

import sionna_otfs as so

from ..channel.kinds.base import Carrier, ChannelKind, PerPath, Span
from ..channel.span import CARRIER_FREQUENCY_GHZ, MAX_TAPS, SPEED_OF_LIGHT, doppler_shift
from ..core.keys import Decibels, Range, Ranges, Size, key
from ..core.kind import Memory, System

# Without a given prefix, the default window is this share of the delay bins. An embedded pilot's guard then still fits.
_DELAY_SHARE = 1 / 8
_MOST_BINS = 16  # of that window, and of the speeds to each side. The link's taps and the search's memory grow with it


def check_targets(ranges: Any, speeds: Any, powers_db: Any, max_range: float, max_speed: float) -> None:
    if not len(ranges) == len(speeds) == len(powers_db) > 0:
        counts = f"{len(ranges)} ranges, {len(speeds)} speeds and {len(powers_db)} powers"
        raise ValueError(f"There are {counts}. Give one of each for every target.")
    if max(ranges) > max_range or max(map(abs, speeds)) > max_speed:
        raise ValueError(
            f"The targets reach {max(ranges):g} m and {max(map(abs, speeds)):g} m/s, and the search only "
            f"{max_range:g} m and {max_speed:g} m/s. Raise the largest range or speed."
        )
    if len(set(zip(ranges, speeds))) < len(ranges):
        raise ValueError("Two targets have the same range and speed, so nothing can tell them apart. Remove one.")


class Targets(ChannelKind):
    """The echoes of point targets at a radar, each with a random phase. The metric `sensing` needs this kind."""

    ranges_m: Annotated[list[Size], PerPath, Ranges] = key(..., "The range of each target")
    speeds_mps: Annotated[list[Annotated[float, Range(-1e5, 1e5)]], PerPath, Ranges] = key(
        ..., "The speed of each target towards the radar"
    )
    powers_db: Annotated[list[Decibels], PerPath, Ranges] | None = key(
        None, "The powers of the echoes, by default equal. They are scaled to sum to 1"
    )
    carrier_frequency_ghz: Carrier = key(CARRIER_FREQUENCY_GHZ, "The carrier frequency")
    max_range_m: Size | None = key(
        None,
        "The largest range to search. By default all that a given prefix covers, or else an eighth of the delay bins",
    )
    max_speed_mps: Size | None = key(None, "The largest speed to search. By default half the Doppler bins to each side")

    has_targets = True

    def bins(self, system: System) -> tuple[float, float]:
        """In metres and metres per second. That of the speed leaves out any prefixes."""
        grid = system.settings["grid"]
        shift = 1e3 * grid["subcarrier_spacing_khz"] / grid["num_doppler_bins"]
        return SPEED_OF_LIGHT / 2 / system.bandwidth, shift / doppler_shift(2, 1e9 * self.carrier_frequency_ghz)

    def ends(self, system: System) -> tuple[float, float]:
        """In bins: one beyond the farthest target, and one beyond the fastest."""
        metres, speed = self.bins(system)
        return max(self.ranges_m) / metres + 1, max(map(abs, self.speeds_mps)) / speed + 1

    def _window(self, system: System) -> tuple[float, float]:
        """The default follows from the frame, since a window around the targets would hide the search's errors.

        For targets beyond it, it grows by whole multiples.
        """
        grid, ends = system.settings["grid"], self.ends(system)
        steps = math.ceil(_DELAY_SHARE * grid["num_delay_bins"]), grid["num_doppler_bins"] / 2
        delay, shift = (step * math.ceil(end / step) for end, step in zip(ends, np.minimum(steps, _MOST_BINS)))
        guard = system.settings.get("pilot", {}).get("guard_delay_bins")
        if given := [x for x in (grid["prefix_length"], guard, self.num_taps and self.num_taps - 1) if x is not None]:
            delay = max(min(*given, MAX_TAPS - 1) - 2 * self.precursor, ends[0])
        metres, speed = self.bins(system)
        return (
            float(delay * metres) if self.max_range_m is None else self.max_range_m,
            float(shift * speed) if self.max_speed_mps is None else self.max_speed_mps,
        )

    def span(self, system: System) -> Span:
        # As with any channel, the receiver of the data knows the largest shift. The radar does not use it.
        fastest = self.ends(system)[1] * self.bins(system)[1] if self.max_speed_mps is None else self.max_speed_mps
        shift = doppler_shift(2 * fastest, 1e9 * self.carrier_frequency_ghz)
        return Span(2 * self._window(system)[0] / SPEED_OF_LIGHT, shift, len(self.ranges_m))

    def check(self, system: System) -> None:
        check_targets(self.ranges_m, self.speeds_mps, self.powers_db or self.ranges_m, *self._window(system))
        if system.span.max_doppler > system.bandwidth / 2:
            raise ValueError("The largest speed shifts the echo by over half the sample rate. Lower it.")
        if "sensing" in system.settings["link"].get("metrics", ()):
            system.grid.check_taps(system.num_taps, "The radar", "or search a shorter range")
            check_countable(len(self.ranges_m), system.synchronization)
        super().check(system)

    def facts(self, system: System) -> dict[str, str]:
        metres, (farthest, fastest) = self.bins(system)[0], self._window(system)
        speed = system.grid.doppler_resolution / doppler_shift(2, 1e9 * self.carrier_frequency_ghz)
        text = f"bins of {metres:.4g} m and {speed:.4g} m/s, a search to {farthest:.4g} m and {fastest:.4g} m/s"
        return super().facts(system) | {"radar": text}

    def memory(self, system: System) -> Memory:
        own, taps = super().memory(system), system.grid.num_time_samples * system.num_taps
        return Memory(own.per_frame + 6 * taps, 24 * taps * len(self.ranges_m))

    def build(self, system: System) -> Any:
        carrier = 1e9 * self.carrier_frequency_ghz
        options = {"powers_db": self.powers_db, "max_doppler": system.span.max_doppler}
        return so.Targets(self.ranges_m, self.speeds_mps, carrier, *self._window(system), **options)

    def sentence(self, system: System) -> str:
        return "The receiver stands at the transmitter, and gets the echoes of point targets, each with a random phase."


_MOST_TARGETS = 6  # the metric tries every way to pair the estimates with the targets


def check_countable(num_targets: int, synchronization: Any) -> None:
    """Refuse a link whose estimates the metric cannot compare with its targets."""
    if synchronization:
        raise ValueError("Synchronisation would remove the delays and shifts that 'sensing' measures. Switch it off.")
    if num_targets > _MOST_TARGETS:
        raise ValueError(f"The metric 'sensing' takes up to {_MOST_TARGETS} targets, not {num_targets}. Use fewer.")
