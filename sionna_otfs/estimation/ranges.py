"""The channels that each estimator can follow. Scenarios and links both check them here, without TensorFlow."""

import numpy as np

from ..channel.doppler_basis import NEGLIGIBLE, band_limited_basis
from ..core.grid import DelayDopplerGrid
from ..mapping.scheme import Scheme
from ..waveform.filters import Window
from ..waveform.pilots import num_unknowns

_MOST_ENTRIES = 2**25  # each takes about 100 bytes while the link is built
_SPARE_SEQUENCES = 5  # that a tap's basis has beyond its Doppler bins
_ROUNDING = 1.001  # a limit that was typed with four digits counts as the channel's own
# Unknowns over samples. With QPSK at 30 dB, links of 0.13 and 0.15 made no error, and those from 0.23 up had floors.
_MOST_LOAD = 0.16
# By the bits of a symbol. With 9 taps, 8-PSK keeps a floor of 8e-4 on 128 units, and 16-QAM one of 6e-5 on 768.
_FEWEST_UNITS = {1: 128, 2: 128, 3: 256, 4: 800}


def check_smoothing(scheme: Scheme, max_doppler: float) -> None:
    """An embedded pilot samples each tap once a symbol, so refuse a shift that would look like a smaller one."""
    grid, limit = scheme.grid, scheme.grid.doppler_resolution * scheme.grid.num_doppler_bins / 2
    if max_doppler >= limit and scheme.pilot_position is not None and grid.waveform.keeps_delay_bins:
        raise ValueError(
            f"max_doppler={max_doppler:.0f} Hz is not below half the symbol rate, {limit:.0f} Hz. "
            "Use a wider subcarrier spacing."
        )


def check_readings(scheme: Scheme, num_taps: int, max_doppler: float, num_tx: int) -> None:
    """Refuse a pilot between guards whose matrix of readings by coefficients is too large."""
    assert scheme.pilot is not None
    readings = int(scheme.pilot._readings(scheme).sum())
    coefficients = num_unknowns(scheme.grid, num_taps, max_doppler, num_tx) + _SPARE_SEQUENCES * num_taps * num_tx
    if readings * coefficients > _MOST_ENTRIES:
        raise ValueError(
            f"The estimator would fit about {coefficients:,} coefficients to {readings:,} readings of the pilot, and "
            f"their product may be at most {_MOST_ENTRIES:,}. Use a smaller frame, or fewer taps or transmit antennas."
        )


def check_noise_bins(grid: DelayDopplerGrid, max_doppler: float, advice: str) -> None:
    """Refuse to estimate the noise from an embedded pilot whose readings a band-limited channel can fill."""
    size = band_limited_basis(grid.num_time_samples, max_doppler / grid.bandwidth).shape[1]
    if size >= grid.num_doppler_bins:
        raise ValueError(
            f"Doppler shifts of up to {max_doppler:.0f} Hz can fill all {grid.num_doppler_bins} Doppler bins, which "
            f"leaves none to measure the noise in. {advice}, or use more Doppler bins or a slower channel."
        )


def doppler_warning(scheme: Scheme, assumed: float | None, actual: float | None) -> str | None:
    """For a channel with shifts of up to `actual`, and an estimator that allows for `assumed`, both in hertz."""
    if actual is None or scheme.pilot is None:
        return None
    if of_pilot := scheme.pilot._doppler_warning(scheme, actual):
        return of_pilot
    if assumed is not None and actual > _ROUNDING * assumed:
        return (
            f"The estimator allows for Doppler shifts of up to {assumed:.0f} Hz, and the channel's reach {actual:.0f} "
            "Hz with any frequency offset. The BER may have a floor. Raise the estimator's largest Doppler shift."
        )
    return None


def delay_warning(assumed: float, actual: float | None) -> str | None:
    """Likewise for delays, in seconds."""
    if actual is None or actual <= _ROUNDING * assumed:
        return None
    return (
        f"The estimator looks for delays of up to {assumed:.3g} s, and the channel's reach {actual:.3g} s. The BER "
        "may have a floor. Raise the estimator's max_delay."
    )


def superimposed_warning(scheme: Scheme, num_taps: int, max_doppler: float, num_tx: int) -> str | None:
    """For a fit to a superimposed pilot that has too many unknowns."""
    grid = scheme.grid
    unknowns = num_unknowns(grid, num_taps, max_doppler, num_tx)
    if not scheme.has_superimposed_pilot or unknowns <= _MOST_LOAD * grid.num_units:
        return None
    return (
        f"The estimator has about {unknowns} unknowns for {num_tx * num_taps} taps with Doppler shifts of up to "
        f"{max_doppler:.0f} Hz, and only {grid.num_units} samples. With a superimposed pilot the BER may then have a "
        "high floor. Use more delay bins, a wider subcarrier spacing, or fewer taps or transmit antennas."
    )


def constellation_warning(scheme: Scheme) -> str | None:
    """For an uncoded link, if its pilot is superimposed."""
    if not scheme.has_superimposed_pilot:
        return None
    bits, units = scheme.num_bits_per_symbol, scheme.num_data_units
    start = f"The estimator's first fit to a superimposed pilot is too rough to decide {2**bits} points"
    if scheme.grid.waveform.keeps_symbols:
        return (
            f"{start} where {type(scheme.grid.waveform).__name__} fades, so the BER may have a floor, which is high "
            "beyond QPSK. Use a comb pilot."
        )
    if bits > 4:
        return f"{start}, so the BER will have a high floor. Use an embedded pilot, or a code."
    if units < _FEWEST_UNITS[bits]:
        return f"{start} in some frames of only {units} units, so the BER may have a floor. Use more units, or a code."
    return None


def tap_basis(grid: DelayDopplerGrid, max_doppler: float, num_taps: int, precursor: int) -> np.ndarray:
    """``[sample, Q]``, real: white coefficients give a tap whose Doppler spectrum is flat up to `max_doppler`.

    With a Doppler filter, the gain is band-limited over the whole window, and the tap is that gain folded.
    """
    frequency, doppler_filter = max_doppler / grid.bandwidth, grid.waveform.doppler_filter()
    if doppler_filter is None:
        return band_limited_basis(grid.num_time_samples, frequency)
    window = Window(doppler_filter, grid.num_units)
    gains = band_limited_basis(len(window.times), frequency).T
    # Each tap has slightly different weights. One basis serves all, from the taps between the side lobes.
    lags = np.unique(np.linspace(0, max(0, num_taps - 1 - 2 * precursor), 3).round())
    samples = np.arange(grid.num_time_samples) - grid.num_leading_samples - precursor
    folded = np.vstack([window.folded(weights * gains, samples) for weights in window.weights(lags)])
    sequences, strengths, _ = np.linalg.svd(folded.T, full_matrices=False)
    strengths *= np.sqrt(len(samples) / np.sum(strengths**2))  # for a mean power of 1
    kept = strengths**2 > NEGLIGIBLE * len(samples)
    return sequences[:, kept] * strengths[kept]


def check_noise_space(grid: DelayDopplerGrid, basis: np.ndarray, advice: str) -> None:
    """Refuse to estimate the noise from an embedded pilot whose readings the `tap_basis` can fill."""
    if basis.shape[1] >= grid.num_doppler_bins:
        raise ValueError(
            f"With its Doppler filter, the channel can fill all {grid.num_doppler_bins} Doppler bins, which leaves "
            f"none to measure the noise in. {advice}, or use more Doppler bins or a slower channel."
        )
