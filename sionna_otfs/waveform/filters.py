"""Pulse-shaping filters. Time is in samples and frequency in cycles a sample, and each filter has an energy of 1."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..core.grid import Waveform

# A Gaussian has no edge. It counts as wide as the band that leaves out this share of its energy.
_OUTSIDE = 1e-6
# The share of a path's energy that the default taps may leave out, averaged over the fractions of its delay.
_CUT_OFF = 1e-4
MAX_SIDE_TAPS = 64
_FRACTIONS = np.arange(8) / 8


@dataclass(frozen=True)
class Filter:
    """A real, even filter w."""

    def impulse(self, t: np.ndarray) -> np.ndarray:
        """w(t)."""
        raise NotImplementedError

    def spectrum(self, f: np.ndarray) -> np.ndarray:
        """The Fourier transform of w."""
        raise NotImplementedError

    @property
    def nyquist_rolloff(self) -> float | None:
        """Its roll-off, if it is a root raised cosine."""
        return None

    @property
    def width(self) -> float:
        """The band that it occupies, over the sample rate."""
        raise NotImplementedError

    def aliased_power(self, f: np.ndarray) -> np.ndarray:
        """The spectrum of white noise after this filter and sampling. It is flat for a root raised cosine."""
        reach = math.ceil(self.width) + 1
        return np.sum(self.spectrum((f % 1)[..., None] + np.arange(-reach, reach + 1)) ** 2, axis=-1)

    def frequencies(self, period: int) -> np.ndarray:
        """Nodes for an integral over the band. As a function of time, the result repeats with this period."""
        count = math.ceil(0.65 * self.width * period)  # 30% beyond the band, where a Gaussian is down to -90 dB
        return np.arange(-count, count + 1) / period

    def receive_spectrum(self, f: np.ndarray, whiten: bool = True) -> np.ndarray:
        """The matched filter, followed by the filter that makes its sampled noise white."""
        return self.spectrum(f) / np.sqrt(self.aliased_power(f) if whiten else 1.0)

    def response(self, t: np.ndarray) -> np.ndarray:
        """The filter and its whitened matched filter in series."""
        period = 8 * MAX_SIDE_TAPS
        f = self.frequencies(period)
        return np.cos(2 * np.pi * t[..., None] * f) @ (self.spectrum(f) * self.receive_spectrum(f)) / period


@cache
def side_taps(pulse: Filter) -> int | None:
    """Taps before the first path and after the last that hold all but -40 dB. None if it is over `MAX_SIDE_TAPS`."""
    taps = np.arange(-3 * MAX_SIDE_TAPS, 3 * MAX_SIDE_TAPS)
    powers = pulse.response(taps - _FRACTIONS[:, None]) ** 2
    distance = np.maximum(-taps, taps - np.ceil(_FRACTIONS)[:, None])
    return next((n for n in range(MAX_SIDE_TAPS + 1) if powers[distance > n].sum() <= _CUT_OFF * powers.sum()), None)


@dataclass(frozen=True)
class RootRaisedCosine(Filter):
    """With a roll-off of 0 it is the sinc."""

    rolloff: float

    def impulse(self, t: np.ndarray) -> np.ndarray:
        """Written as a sum of sincs, which has no poles to remove."""
        b = self.rolloff
        edges = (np.cos(np.pi * (t + side)) * np.sinc(b * t + side) for side in (0.25, -0.25))
        return (1 - b) * np.sinc((1 - b) * t) + b * sum(edges)

    def spectrum(self, f: np.ndarray) -> np.ndarray:
        if not self.rolloff:
            return ((f >= -0.5) & (f < 0.5)).astype(float)
        return np.sin(np.pi / 2 * np.clip(0.5 - (np.abs(f) - 0.5) / self.rolloff, 0, 1))

    @property
    def nyquist_rolloff(self) -> float:
        return self.rolloff

    @property
    def width(self) -> float:
        return 1 + self.rolloff

    def response(self, t: np.ndarray) -> np.ndarray:
        return np.sinc(t) * np.pi / 4 * (np.sinc(self.rolloff * t + 0.5) + np.sinc(self.rolloff * t - 0.5))


@dataclass(frozen=True)
class Gaussian(Filter):
    """``exp(-alpha t^2)``."""

    alpha: float

    @property
    def reach(self) -> float:
        """The time after which it stays below 1e-7 of its peak."""
        return math.sqrt(16 / self.alpha)

    def _shape(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-self.alpha * t**2)

    @cached_property
    def _norm(self) -> float:
        step = 1 / 16
        return math.sqrt(step * np.sum(self._shape(np.arange(-self.reach, self.reach, step)) ** 2))

    def impulse(self, t: np.ndarray) -> np.ndarray:
        return self._shape(t) / self._norm

    def spectrum(self, f: np.ndarray) -> np.ndarray:
        return math.sqrt(np.pi / self.alpha) * np.exp(-((np.pi * f) ** 2) / self.alpha) / self._norm

    @cached_property
    def width(self) -> float:
        f = np.linspace(4, 0, 8001)
        outside = np.cumsum(self.spectrum(f) ** 2)
        return round(2 * float(f[np.searchsorted(outside, _OUTSIDE * outside[-1])]), 3)


@dataclass(frozen=True)
class GaussianSinc(Gaussian):
    """``sinc(t) exp(-alpha t^2)``."""

    def _shape(self, t: np.ndarray) -> np.ndarray:
        return np.sinc(t) * super()._shape(t)

    def spectrum(self, f: np.ndarray) -> np.ndarray:
        erfc, scale = np.vectorize(math.erfc, otypes=[float]), np.pi / math.sqrt(self.alpha)
        return (erfc(scale * (np.abs(f) - 0.5)) - erfc(scale * (np.abs(f) + 0.5))) / (2 * self._norm)


class Window:
    """The spectrum of a Doppler filter at ``t / size``, centred on the frame's sample 0.

    The transmitter repeats the frame's L samples, and weights them with a window that is longer than L. The receiver
    weights what arrives with its own window, and adds the samples that lie L apart. We call that sum folding.

    Attributes
    ----------
    times : ``[T]``: the samples that are sent. Sample t repeats the frame's sample ``t mod size``.
    values : ``[T]``: the window there.
    energies : ``[T]``: the sum of its squares over the samples that are folded onto the same one.
    """

    def __init__(self, doppler_filter: Filter, size: int) -> None:
        half = math.floor(doppler_filter.width * size / 2)
        self.size, self.times = size, np.arange(-half, half + 1)
        self.values = doppler_filter.spectrum(self.times / size)
        self.energies = np.bincount(self.times % size, self.values**2)[self.times % size]

    def weights(self, lags: np.ndarray, whiten: bool = True) -> np.ndarray:
        """``[lag, T]``: the receiver's window, times the transmitter's as it arrives that many samples late.

        Dividing the matched window by the root of `energies` leaves the folded noise white.
        """
        late = np.interp(self.times - lags[:, None], self.times, self.values, left=0, right=0)
        return late * self.values / np.sqrt(self.energies if whiten else 1.0)

    def aliases(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both ``[R, sample]``: the places in `times` that fold onto these samples, and which of them exist."""
        count = len(self.times)
        places = (samples - self.times[0]) % self.size + self.size * np.arange(-(-count // self.size))[:, None]
        return np.minimum(places, count - 1), places < count

    def folded(self, x: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """From ``[..., T]`` to the sums ``[..., sample]``."""
        places, exists = self.aliases(samples)
        return np.sum(x[..., places] * exists, axis=-2)


class DefaultPrecursor(int):
    """A precursor that the user has not set. A waveform whose pulse has longer side lobes raises it."""


def precursor_for(waveform: Waveform, precursor: int) -> int:
    """`precursor` as it is, unless it is the default."""
    if not isinstance(precursor, DefaultPrecursor):
        return precursor
    needed = 0 if waveform.delay_filter() is None else side_taps(waveform.delay_filter())
    if needed is None:
        raise ValueError(
            f"The pulse of {waveform} needs more than {MAX_SIDE_TAPS} taps on each side to hold all but -40 dB. Use a "
            "larger roll-off, or set the channel's precursor to the number of side lobes that you want to keep."
        )
    return max(int(precursor), needed)
