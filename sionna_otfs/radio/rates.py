"""Changes of the sample rate. Each end filters with the root of the link's pulse, so that both together give it."""

import functools
import math
from fractions import Fraction

import numpy as np

from ..scenario.errors import ScenarioError
from .recordings import Recording

_LARGEST_TERM = 20_000  # of the ratio of the rates. It is then right to 25 ppm at worst, as a radio's clock is
_FASTEST = 1000  # times the link's rate. The filter's length and a block's memory grow with it
_BLOCK = 2**20  # samples at the higher rate that are filtered at once
# The filter reaches this many symbols to each side, over the roll-off. What it leaves out is then under -60 dB.
_REACH, _LEAST_ROLLOFF = 6, 0.05


def check_rate(rate: float, link_rate: float, least_share: float) -> None:
    if not least_share * link_rate <= rate <= _FASTEST * link_rate:
        raise ScenarioError(
            f"The sample rate is {rate:,.10g} Hz, and this link needs {link_rate:,.10g} Hz or up to {_FASTEST:,} times "
            "that. Use such a rate, and check that it is in hertz and that both ends have the same scenario."
        )


def reach_of(rolloff: float) -> int:
    """The symbols on each side of the filter's peak."""
    return math.ceil(_REACH / max(rolloff, _LEAST_ROLLOFF))


def _root_raised_cosine(samples_a_symbol: int, rolloff: float) -> np.ndarray:
    count = 2 * reach_of(rolloff) * samples_a_symbol
    edge = np.clip((np.fft.rfftfreq(count, 1 / samples_a_symbol) - 0.5) / max(rolloff, 1e-9) + 0.5, 0, 1)
    taps = np.fft.fftshift(np.fft.irfft(np.cos(np.pi / 2 * edge)))
    return np.append(taps, taps[0]).astype(np.float32)


def resampled(recording: Recording, rate: float, link_rate: float, rolloff: float) -> Recording:
    """At `rate`. Either that or the recording's own is the `link_rate`, of one sample for each symbol."""
    assert recording.sample_rate is not None
    low, high = sorted((recording.sample_rate, rate))
    few, many = Fraction(low / high).limit_denominator(_LARGEST_TERM).as_integer_ratio()
    if few == many:
        return recording
    from scipy.signal import resample_poly  # slow to import

    up, down = (many, few) if rate == high else (few, many)
    rolloff = min(rolloff, high / link_rate - 1)  # a wider pulse would not fit into the sampled band
    taps = _root_raised_cosine(up if rate != link_rate else down, rolloff)
    # Blocks and their margins are whole periods, each of which turns `down` samples into `up`.
    periods, margin = math.ceil(_BLOCK / many), math.ceil(taps.size / 2 / up / down)
    size = periods * up

    @functools.lru_cache(2)
    def block(number: int) -> np.ndarray:
        samples = recording.read((number * periods - margin) * down, (periods + 2 * margin) * down)
        needed = math.ceil(recording.num_samples / down) - number * periods + 2 * margin  # fewer in the last block
        return resample_poly(samples.T[: needed * down], up, down, window=taps)[margin * up :][:size]

    def piece(start: int, count: int) -> np.ndarray:
        numbers = range(start // size, (start + count - 1) // size + 1)
        return np.concatenate([block(n)[max(start - n * size, 0) : start + count - n * size] for n in numbers])

    return Recording(math.ceil(recording.num_samples * up / down), recording.num_antennas, rate, piece)
