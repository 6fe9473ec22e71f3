"""The settings of the oscillator, of a satellite's shift, and of the preamble. They load without TensorFlow."""

import math
from dataclasses import dataclass, fields
from typing import Annotated

from ..core.grid import DelayDopplerGrid
from ..core.keys import Keys, Range, Size, Whole, key
from ..core.values import Value, real
from .span import doppler_shift

_MOST_HZ = 1e12
EARTH_RADIUS = 6_371e3  # metres, as in TR 38.811
_GRAVITY = 6.6743e-11 * 5.9722e24  # the gravitational constant times the Earth's mass
# At 0 dB, 64 samples stand clear of the noise in a search over thousands of starts and offsets. With 32 they do not.
_USUAL_LENGTH = 64
_LEAST_A_TAP = 3  # samples: two for the fit of each tap and its slope, and one that is left to measure the noise
_USUAL_REACH = 4  # subcarrier spacings. At 15 kHz that covers a low orbit's shift at 2 GHz
FREQUENCY_STEP = 1 / 8  # Doppler bins, of the last search. A receiver must allow for this much more than the channel's
NO_WEIGHTS = "Importance sampling does not seek the frames that synchronisation loses. Switch one of them off."


class ImpairmentKeys(Keys):
    frequency_offset_hz: Annotated[float, Range(-_MOST_HZ, _MOST_HZ)] = key(
        0.0, "The carrier frequency offset at the receiver"
    )
    linewidth_hz: Annotated[float, Range(0, _MOST_HZ)] = key(
        0.0, "The 3 dB linewidth of the receiver's Wiener phase noise"
    )
    known: bool = key(True, "Whether perfect, bounded and Gaussian CSI include the offset and the phase noise")


@dataclass(frozen=True)
class Impairments(Value):
    """The faults of the receiver's oscillator. Pass it to `Link` or `OFDMLink` as `impairments`.

    The link puts `FrequencyOffset` and `PhaseNoise` first among its layers after the channel, and counts them as
    part of its true taps. An estimator has to find them as part of the channel.

    Parameters
    ----------
    frequency_offset : In hertz.
    linewidth : Of the Wiener phase noise, in hertz.
    known : Whether perfect CSI and `CSIError` include them. If not, the receiver gets the taps without them, which are
        right only at the frame's first sample.
    frequency_drift : The rate at which the offset grows from that sample on, in hertz per second.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(16, 4)
    >>> link = so.OFDMLink(grid, so.FixedPaths([1], [0], [0]), impairments=so.Impairments(frequency_offset=750.0))
    >>> link.max_doppler
    750.0
    """

    frequency_offset: float = 0.0
    linewidth: float = 0.0
    known: bool = True
    frequency_drift: float | None = None

    def __post_init__(self) -> None:
        for field, low in zip(fields(self), (-_MOST_HZ, 0)):
            self._set(field.name, real(field.name, getattr(self, field.name), low, _MOST_HZ))
        self._set("known", bool(self.known))
        self._set("frequency_drift", real("frequency_drift", self.frequency_drift or 0, -_MOST_HZ, _MOST_HZ) or None)


@dataclass(frozen=True)
class Orbit(Value):
    """A satellite on a circular orbit that passes straight over the terminal. The Earth's rotation is left out.

    Parameters
    ----------
    altitude : In metres.
    elevation : In radians above the horizon from which the satellite rises. Beyond pi / 2 it recedes.

    References
    ----------
    3GPP TR 38.811.

    Examples
    --------
    >>> orbit = so.Orbit(600e3, np.radians(50))
    >>> round(orbit.speed), round(orbit.doppler(2e9)), round(orbit.doppler_rate(2e9))
    (7562, 29635, -284)
    """

    altitude: float
    elevation: float

    def __post_init__(self) -> None:
        self._set("altitude", real("altitude", self.altitude, -math.inf))
        self._set("elevation", real("elevation", self.elevation, -math.inf))
        if self.altitude < 1e5:
            raise ValueError(f"No orbit is as low as altitude={self.altitude:g} m. Give it in metres, such as 600e3.")
        if not 0 <= self.elevation <= math.pi:
            raise ValueError(f"elevation={self.elevation:g} is not from 0 to pi. Give it in radians.")

    @property
    def _radius(self) -> float:
        return EARTH_RADIUS + self.altitude

    @property
    def speed(self) -> float:
        """Along the orbit, in metres per second."""
        return math.sqrt(_GRAVITY / self._radius)

    @property
    def distance(self) -> float:
        """From the terminal to the satellite, in metres."""
        across, up = EARTH_RADIUS * math.cos(self.elevation), EARTH_RADIUS * math.sin(self.elevation)
        return math.sqrt(self._radius**2 - across**2) - up

    @property
    def _approach_speed(self) -> float:
        return self.speed * EARTH_RADIUS / self._radius * math.cos(self.elevation)

    def doppler(self, carrier_frequency: float) -> float:
        """The shift in hertz: ``(v / c) R / (R + h) cos(elevation) f_c``."""
        return doppler_shift(self._approach_speed, real("carrier_frequency", carrier_frequency, above=True))

    def doppler_rate(self, carrier_frequency: float) -> float:
        """The shift's drift in hertz per second. It is negative, and largest overhead."""
        # The law of cosines for the distance, differentiated twice. `height` is the satellite's above the Earth's
        # centre, along the terminal's vertical.
        height = EARTH_RADIUS + self.distance * math.sin(self.elevation)
        acceleration = EARTH_RADIUS * height * (self.speed / self._radius) ** 2 - self._approach_speed**2
        return -doppler_shift(acceleration / self.distance, real("carrier_frequency", carrier_frequency, above=True))

    def impairments(self, carrier_frequency: float, residual: float = 1.0) -> Impairments:
        """For a link: the share `residual` of the shift and of its drift, which pre-compensation has left."""
        share = real("residual", residual, -1, 1)
        drift = share * self.doppler_rate(carrier_frequency)
        return Impairments(share * self.doppler(carrier_frequency), frequency_drift=drift)


class SyncKeys(Keys):
    enabled: bool = key(False, "Send a preamble, and let the receiver find each frame's start and frequency offset")
    preamble_length: Annotated[Whole, Range(1, cap=4096)] | None = key(
        None, f"In samples. By default the largest of {_USUAL_LENGTH}, M and four times the number of taps"
    )
    max_timing_offset: Annotated[Whole, Range(cap=100_000)] = key(
        256, "In a sweep, each frame is delayed by a random number of samples, up to this limit"
    )
    max_frequency_offset_hz: Size | None = key(
        None,
        f"The largest offset to search for. By default {_USUAL_REACH} subcarrier spacings, "
        "or the link's offset if larger",
    )


_KEYS = SyncKeys.defaults()


def preamble_length(grid: DelayDopplerGrid, num_taps: int, given: int | None) -> int:
    """The `given` length if it will do, or the default.

    An embedded pilot cannot tell offsets apart that differ by a subcarrier spacing, so the default grows with M.
    """
    usual = min(max(_USUAL_LENGTH, grid.num_delay_bins, 4 * num_taps), grid.num_time_samples)
    length = usual if given is None else SyncKeys.checked("preamble_length", given)
    if not _LEAST_A_TAP * num_taps <= length <= grid.num_time_samples:
        raise ValueError(
            f"A preamble of {length} samples must be at least {_LEAST_A_TAP * num_taps} long for {num_taps} taps, and "
            f"no longer than the frame's {grid.num_time_samples}. Change preamble_length, or use a larger frame."
        )
    return length


def guard_lengths(num_taps: int) -> tuple[int, int]:
    """The zeros after the preamble and after the frame. The first keep data out of the search over nearby starts."""
    return 2 * num_taps, num_taps


@dataclass(frozen=True)
class Synchronization(Value):
    """Pass it to `Link` or `OFDMLink` as `synchronization`, and the receiver has to find each frame.

    The link then sends a preamble before each frame, delays both by a random number of samples, and puts a
    `Synchronizer` behind the channel and its `Impairments`. Eb/N0 and the spectral efficiency count the preamble.

    Parameters
    ----------
    preamble_length : In samples, each with an energy of 1. By default 64, or M or four times the taps if that is more.
    max_timing_offset : The largest of the random delays, in samples.
    max_frequency_offset : Of the search, in hertz. By default 4 subcarrier spacings, or the link's offset if larger.

    Examples
    --------
    An offset of 2.5 subcarrier spacings does no harm:

    >>> options = {"impairments": so.Impairments(37.5e3), "synchronization": so.Synchronization()}
    >>> link = so.OFDMLink(so.DelayDopplerGrid(32, 4), so.FixedPaths([1], [0], [0]), csi="ls", **options)
    >>> bits, bits_hat = link(2, 25.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    preamble_length: int | None = None
    max_timing_offset: int = _KEYS.max_timing_offset
    max_frequency_offset: float | None = None

    def __post_init__(self) -> None:
        for name in ("preamble_length", "max_timing_offset"):
            self._set(name, _KEYS.checked(name, getattr(self, name)))
        self._set("max_frequency_offset", _KEYS.checked("max_frequency_offset_hz", self.max_frequency_offset))

    def overhead(self, grid: DelayDopplerGrid, num_taps: int) -> int:
        """The samples that it adds to each frame."""
        return preamble_length(grid, num_taps, self.preamble_length) + sum(guard_lengths(num_taps))

    def reach(self, grid: DelayDopplerGrid, impairments: Impairments | None) -> float:
        """`max_frequency_offset`, or its default."""
        offset = abs(impairments.frequency_offset) if impairments else 0.0
        usual = min(max(_USUAL_REACH * grid.subcarrier_spacing, offset), grid.bandwidth / 2)
        reach = usual if self.max_frequency_offset is None else self.max_frequency_offset
        if not offset <= reach <= grid.bandwidth / 2:
            raise ValueError(
                f"The search for the frequency offset reaches {reach:.0f} Hz. It must cover the link's {offset:.0f} "
                f"Hz, and stay within half the sample rate, {grid.bandwidth / 2:.0f} Hz. Change one of them."
            )
        return reach

    def check(
        self, grid: DelayDopplerGrid, num_taps: int, impairments: Impairments | None, reads_pilot: bool, paths: bool
    ) -> None:
        """Refuse a link that cannot use it. `paths` says whether its CSI is made of paths, and not of taps."""
        grid.require_no_window("Synchronisation", "Use another waveform, such as ODDM")
        grid.check_taps(num_taps, "Synchronisation")
        self.overhead(grid, num_taps)
        self.reach(grid, impairments)
        if paths:
            raise ValueError(
                "Synchronisation moves all delays, which CSI that is made of paths does not allow for. Use the "
                "smoothed estimator, or perfect or Gaussian CSI."
            )
        if impairments is not None and not impairments.known and not reads_pilot:
            raise ValueError(
                "Synchronisation leaves an unknown phase, so impairments that are not known need an estimator. Use one."
            )


def shift_at_receiver(
    grid: DelayDopplerGrid, max_doppler: float | None, impairments: Impairments | None, sync: Synchronization | None
) -> float | None:
    """The largest shift that the receiver meets, from the channel's."""
    if max_doppler is None:
        return None
    if sync is not None:
        return max_doppler + FREQUENCY_STEP * grid.doppler_resolution
    return max_doppler if impairments is None else max_doppler + abs(impairments.frequency_offset)
