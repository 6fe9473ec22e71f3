"""Channels whose delays a scenario gives in samples."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np

import sionna_otfs as so

from ...core.keys import Decibels, Range, Ranges, Size, Whole, key
from ...core.kind import System
from ..span import FAR_POWER, MAX_PATHS
from .base import ChannelKind, PerPath, Precursor, Span
from .standard import Rayleigh

_LIKE_SECONDS = 1e-3  # samples
Signed = Annotated[float, Range(-1e18, 1e18)]  # a square of it fits single precision
_MAX_PATHS = 2**13  # of all the channels that are looked at


class _InSamples(ChannelKind):
    def has_whole_delays(self) -> bool:
        return not any(delay % 1 for delay in getattr(self, "delays_samples", ()))

    def idle(self, name: str, system: System) -> str | None:
        if name == "grid.subcarrier_spacing_khz" and not (
            system.span.max_doppler or system.assumed_doppler or system.impairments
        ):
            return "nothing moves, and the delays are in samples"
        return super().idle(name, system)

    def check(self, system: System) -> None:
        super().check(system)
        for name, values in self:
            if isinstance(values, list) and len(values) != system.span.num_paths:
                raise ValueError(
                    f"channel.{name} holds {len(values)} values for {system.span.num_paths} paths. Give one a path."
                )

    def warnings(self, system: System) -> Iterator[str]:
        if 0 < (longest := system.span.max_delay * system.bandwidth) < _LIKE_SECONDS:
            name = "delays_samples" if getattr(self, "delays_samples", None) else "max_delay_samples"
            yield (
                f"channel.{name} reaches only {longest:g}, which looks like seconds. If it is, multiply by the "
                f"{system.bandwidth:g} samples a second."
            )


class Awgn(_InSamples):
    """Noise alone."""

    precursor: Precursor = key(0, "A channel of one tap needs no precursor")

    def span(self, system: System) -> Span:
        return Span(0.0, 0.0)

    def build(self, system: System) -> Any:
        return so.FixedPaths([1.0], [0.0], [0.0])

    def sentence(self, system: System) -> str:
        return "The channel adds white Gaussian noise, and nothing else."


class Fixed(_InSamples):
    """The same paths in every frame."""

    gain_real: Annotated[list[Signed], PerPath, Ranges] = key(..., "The real part of each path's gain")
    gain_imag: Annotated[list[Signed], PerPath, Ranges] | None = key(
        None, "The imaginary part of each path's gain. By default 0"
    )
    delays_samples: Annotated[list[Size], PerPath, Ranges] = key(..., "The delay of each path")
    doppler_hz: Annotated[list[Signed], PerPath, Ranges] = key(..., "The Doppler shift of each path")

    def _paths(self, system: System) -> list[np.ndarray]:
        gain = np.array(self.gain_real) + 1j * np.array(self.gain_imag or 0.0)
        return [np.atleast_2d(x) for x in (gain, np.array(self.delays_samples) / system.bandwidth, self.doppler_hz)]

    def span(self, system: System) -> Span:
        return Span(max(self.delays_samples) / system.bandwidth, max(map(abs, self.doppler_hz)), len(self.gain_real))

    def facts(self, system: System) -> dict[str, str]:
        return super().facts(system) | power_facts(system, self._paths(system))

    def build(self, system: System) -> Any:
        return so.FixedPaths(*self._paths(system))

    def sentence(self, system: System) -> str:
        return "The channel has the same paths in every frame."


class Random(_InSamples, Rayleigh):
    """Rayleigh paths with Jakes's Doppler shifts and uniform delays, drawn anew for each frame."""

    num_paths: Annotated[Whole, Range(1, cap=MAX_PATHS)] = key(4, "The number of Rayleigh paths")
    max_delay_samples: Size = key(4, "The largest delay of a path")
    delays_samples: Annotated[list[Size], PerPath, Ranges] | None = key(
        None, "A fixed delay for each path, in place of `max_delay_samples`"
    )
    delay_offset_samples: Size = key(
        0, "In each frame, a uniform random offset from 0 to this value is added to each of `delays_samples`"
    )
    power_profile_db: Annotated[list[Decibels], PerPath, Ranges] | None = key(
        None, "The mean power of each path. By default they are equal"
    )

    def has_whole_delays(self) -> bool:
        are_whole = super().has_whole_delays() if self.delays_samples else not self.max_delay_samples
        return (are_whole and not self.delay_offset_samples) or not self.fractional_delay

    def check(self, system: System) -> None:
        if self.delay_offset_samples and not self.delays_samples:
            raise ValueError(
                f"channel.delay_offset_samples = {self.delay_offset_samples:g} moves fixed delays. "
                "Set channel.delays_samples too, or only channel.max_delay_samples."
            )
        super().check(system)

    def span(self, system: System) -> Span:
        longest = max(self.delays_samples or [self.max_delay_samples]) + self.delay_offset_samples
        return Span(longest / system.bandwidth, self.max_doppler(system), self.num_paths, is_gaussian=True)

    def idle(self, name: str, system: System) -> str | None:
        if name == "channel.max_delay_samples" and self.delays_samples:
            return "channel.delays_samples takes its place"
        return super().idle(name, system)

    def warnings(self, system: System) -> Iterator[str]:
        yield from super().warnings(system)
        powers = self.power_profile_db or [0]
        if min(powers) > 0 and max(powers) <= 1 and len(set(powers)) > 1:
            shown = powers[:12]
            yield f"channel.power_profile_db = {shown} looks like linear powers. If it is, write 10 log10 of each."

    def build(self, system: System) -> Any:
        return so.RandomPaths(
            self.num_paths,
            *self.motion_in(system),
            None if self.delays_samples else system.span.max_delay,
            delays=self.delays_samples and [delay / system.bandwidth for delay in self.delays_samples],
            delay_offset=self.delay_offset_samples / system.bandwidth,
            power_profile=self.power_profile_db and [10 ** (level / 10) for level in self.power_profile_db],
            **self.switches(system),
        )

    def sentence(self, system: System) -> str:
        return "Each frame meets new Rayleigh paths, whose Doppler shifts follow Jakes's model."


def delivered_power(system: System, paths: list[np.ndarray]) -> float:
    """The mean power of the taps of these gains, delays and Doppler shifts, before any `normalize_taps`.

    It is exact for a small set. Of a large one, some channels are picked in proportion to their paths' power.
    """
    nominal = np.sum(np.abs(paths[0].astype(complex)) ** 2, axis=1)
    rows, weights = np.arange(len(nominal)), np.full(len(nominal), 1 / len(nominal))
    if len(nominal) > (most := _MAX_PATHS // paths[0].shape[1]) and nominal.any():
        rows = np.searchsorted(np.cumsum(nominal), (np.arange(most) + 0.5) / most * nominal.sum())
        weights = nominal.mean() / nominal[rows] / most
    gain, delay, doppler = (field[rows[:most], :, None] for field in paths)
    grid, channel, taps = system.grid, system.settings["channel"], np.arange(system.num_taps)
    t, cycles = taps - channel["precursor"] - delay.astype(float) * grid.bandwidth, doppler / grid.bandwidth
    pulse = np.sinc(t) * np.pi / 4 * (np.sinc(channel["rolloff"] * t + 0.5) + np.sinc(channel["rolloff"] * t - 0.5))
    middle = (grid.num_time_samples - 1) / 2 - grid.num_leading_samples
    response = gain * pulse * np.exp(2j * np.pi * cycles * (middle - taps))
    # Two paths add as amplitudes for as long as their Doppler shifts keep them in step.
    coherence = np.sinc((cycles - cycles.swapaxes(1, 2)) * grid.num_time_samples)
    powers = np.sum((response @ response.conj().swapaxes(1, 2)).real * coherence, axis=(1, 2))
    return max(0.0, float(weights[:most] @ powers))


def power_facts(system: System, paths: list[np.ndarray], aside: str = "") -> dict[str, str]:
    """What to tell a user whose channel makes the receiver's SNR another than the one on the axis."""
    if (
        system.channel.normalize_taps != "none"
        or 1 / FAR_POWER <= (power := delivered_power(system, paths)) <= FAR_POWER
    ):
        return {}
    level = f"a power of {power:.3g} ({10 * np.log10(power):+.1f} dB)" if power else "no power"
    return {
        "note": f"the channel delivers {level}, which shifts the SNR at the receiver by as much. For 0 dB, set "
        f'channel.normalize_taps = "average", or "frame" for each frame.{aside}'
    }
