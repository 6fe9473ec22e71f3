"""Sizes and tabulated profiles of channels, which need no TensorFlow."""

import math

from ..core.grid import DelayDopplerGrid

SPEED_OF_LIGHT = 299_792_458.0
SLACK = 1e-3  # samples by which rounding may push a delay over a whole number
FAR_POWER = 2.0  # a delivered power this far from 1 earns a note. The default pulse alone loses at most 1 dB
MAX_PATHS = MAX_TAPS = 256  # in a scenario
CARRIER_FREQUENCY_GHZ, SPEED_KMH = 4, 300  # the paper's

# Delays in nanoseconds and powers in decibels, from 3GPP TS 36.104, annex B.2.
PROFILES = {
    "EPA": ((0, 30, 70, 90, 110, 190, 410), (0.0, -1.0, -2.0, -3.0, -8.0, -17.2, -20.8)),
    "EVA": (
        (0, 30, 150, 310, 370, 710, 1090, 1730, 2510),
        (0.0, -1.5, -1.4, -3.6, -0.6, -9.1, -7.0, -12.0, -16.9),
    ),
    "ETU": (
        (0, 50, 120, 200, 230, 500, 1600, 2300, 5000),
        (-1.0, -1.0, -1.0, 0.0, 0.0, 0.0, -3.0, -5.0, -7.0),
    ),
}

# From 3GPP TR 38.811, Tables 6.9.2-1 to 6.9.2-4: the Rayleigh paths' delays in units of the delay spread, their powers
# in decibels, and the power of any direct path, which has no delay.
SATELLITE_PROFILES = {
    "NTN-TDL-A": ((0, 1.0811, 2.8416), (0, -4.675, -6.482), None),
    "NTN-TDL-B": ((0, 0.7249, 0.7410, 5.7392), (0, -1.973, -4.332, -11.914), None),
    "NTN-TDL-C": ((0, 14.8124), (-10.618, -23.373), -0.394),
    "NTN-TDL-D": ((0, 0.5596, 7.3340), (-11.991, -9.887, -16.771), -0.284),
}

# The last delay of each 3GPP model, in units of its delay spread.
STANDARD_SPANS = {
    "TDL-A": 9.6586,
    "TDL-B": 4.7834,
    "TDL-C": 8.6523,
    "TDL-D": 12.525,
    "TDL-E": 20.6519,
    "CDL-A": 9.6586,
    "CDL-B": 4.7834,
    "CDL-C": 8.6523,
    "CDL-D": 12.525,
    "CDL-E": 20.6419,
} | {name: delays[-1] for name, (delays, _, _) in SATELLITE_PROFILES.items()}


def doppler_shift(speed: float, carrier_frequency: float) -> float:
    """The largest Doppler shift in hertz."""
    return speed * carrier_frequency / SPEED_OF_LIGHT


def taps_needed(bandwidth: float, max_delay: float, precursor: int) -> int:
    """Taps that hold delays up to `max_delay`, with `precursor` side lobes at both ends.

    >>> taps_needed(960e3, 4 / 960e3, precursor=2)
    9
    """
    return math.ceil(max_delay * bandwidth - SLACK) + 2 * precursor + 1


def check_span(grid: DelayDopplerGrid, max_delay: float, num_taps: int, precursor: int) -> None:
    """Refuse taps that end before the last path."""
    last = max_delay * grid.bandwidth + precursor
    if not last <= num_taps - 1 + SLACK:
        if not math.isfinite(last):
            raise ValueError(f"A delay is {max_delay} s. Delays must be finite.")
        needed = math.ceil(last - SLACK) + 1
        raise ValueError(
            f"A delay of {max_delay:.4g} s ({max_delay * grid.bandwidth:.4g} samples, plus a precursor of "
            f"{precursor}) lies beyond the {num_taps} taps. Raise num_taps to {needed} or more, and check "
            "that delays are in seconds."
        )
