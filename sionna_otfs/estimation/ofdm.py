"""OFDM's channel estimators, with an error variance that holds all their error.

Sionna's counts only the noise on the pilots. A moving channel adds two parts: interference between the
subcarriers, on pilots and data alike, and what interpolation misses between the pilots.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm

from ..core.grid import DelayDopplerGrid
from ..core.split import power

_JAKES = np.cos(np.pi * (np.arange(12) + 0.5) / 24)  # equally likely Doppler shifts, as shares of the largest
_LEAST_NOISE = 1e-6  # of the channel's power, which keeps the smoother's weights within single precision


class _Levels(NamedTuple):
    """Powers on a subcarrier, each ``[batch]``."""

    channel: tf.Tensor
    interference: tf.Tensor
    noise: tf.Tensor  # with the interference


class OFDMEstimator:
    """Sionna's least squares on pilots that fill whole symbols, interpolated over the frame.

    With `smoothed`, by LMMSE from what `SmoothedEstimator` knows: the span of the taps and the largest Doppler
    shift, over both of which the prior spreads the frame's power evenly. Otherwise by Sionna's straight lines.
    """

    def __init__(
        self,
        grid: DelayDopplerGrid,
        resource_grid: ofdm.ResourceGrid,
        pilot_symbols: list[int],
        num_taps: int,
        max_doppler: float | None,
        smoothed: bool,
    ) -> None:
        if smoothed and max_doppler is None:
            raise ValueError("csi='smoothed' needs max_doppler in hertz, which this channel does not state.")
        self._grid, self._pilots, self._max_doppler, self._smoothed = grid, pilot_symbols, max_doppler, smoothed
        self._least_squares = ofdm.LSChannelEstimator(resource_grid, "lin")
        symbols, size = grid.shape
        self._lags = (np.arange(symbols)[:, None] - pilot_symbols) * grid.symbol_length / grid.bandwidth  # seconds
        cycles = np.outer(np.arange(size) - size // 2, np.arange(min(num_taps, size))) / size
        self._tap_modes = np.exp(-2j * np.pi * cycles) / np.sqrt(size)
        self._tap_share = self._tap_modes.shape[1] / size
        # Interference over the channel's power, for each square hertz of Jakes's largest Doppler shift.
        self._leakage = (np.pi / grid.subcarrier_spacing) ** 2 / 6

    def _levels(self, pilots: tf.Tensor, within_taps: tf.Tensor, no: tf.Tensor) -> _Levels:
        """What the taps cannot explain is noise and interference. Where noise hides the latter, Jakes's stands in."""
        count = len(self._pilots) * self._grid.num_delay_bins
        spare = count * (1 - self._tap_share)
        channel = tf.maximum(tf.reduce_mean(power(pilots), axis=[1, 2]) - no, no / np.sqrt(count))
        interference = channel * (self._leakage * (self._max_doppler or 0.0) ** 2)
        if spare:
            measured = tf.reduce_sum(power(pilots - within_taps), axis=[1, 2]) / spare - no
            # The prior is as uncertain as it is large.
            certainty = spare * (interference / (interference + no)) ** 2
            trust = 1.0 if self._max_doppler is None else certainty / (certainty + 1)
            interference = tf.maximum(interference + trust * (measured - interference), 0.0)
        return _Levels(channel, interference, no + interference)

    def _straight_lines(self) -> np.ndarray:
        """``[symbol, pilot]``: Sionna's weights, which continue the outer lines to the frame's ends."""
        symbols, pilots = np.arange(self._grid.num_doppler_bins), np.array(self._pilots)
        if pilots.size == 1:
            return np.ones((symbols.size, 1))
        left = np.clip(np.searchsorted(pilots, symbols) - 1, 0, pilots.size - 2)
        along = ((symbols - pilots[left]) / np.diff(pilots)[left])[:, None]
        return (1 - along) * np.eye(pilots.size)[left] + along * np.eye(pilots.size)[left + 1]

    def _wiener(self, levels: _Levels) -> tf.Tensor:
        """``[batch, symbol, pilot]``."""
        correlation = np.sinc(2 * (self._max_doppler or 0.0) * self._lags)
        strengths, modes = np.linalg.eigh(correlation[self._pilots])
        noise = self._tap_share * levels.noise / levels.channel + _LEAST_NOISE
        gains = 1 / (noise[:, None, None] + strengths.clip(0))
        return (gains * (correlation @ modes)) @ tf.constant(modes.T, gains.dtype)

    def _missed(self, weights: tf.Tensor, levels: _Levels) -> tf.Tensor:
        """``[batch, symbol]``: the channel's share that `weights` miss, at the speed that the interference shows."""
        doppler = shown = tf.sqrt(levels.interference / levels.channel / self._leakage + 1e-12)
        if self._max_doppler is not None:
            # Paths at the largest shift interfere up to twice as much as Jakes's, and yet lie within its band.
            doppler = tf.minimum(shown, tf.maximum(shown / np.sqrt(2), self._max_doppler))
        angles = doppler[:, None, None, None] * (2 * np.pi * _JAKES[:, None, None] * self._lags)
        real, imag = (tf.reduce_sum(weights[:, None] * wave(angles), axis=3) for wave in (tf.cos, tf.sin))
        return tf.reduce_mean((1 - real) ** 2 + imag**2, axis=1) * (shown / doppler)[:, None] ** 2

    def __call__(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The gains ``[batch, N, M]``, and their error with the interference, ``[batch, N, 1]``."""
        response = tf.reshape(self._least_squares(y, no)[0], [-1, *self._grid.shape])
        pilots, modes = tf.gather(response, self._pilots, axis=1), tf.constant(self._tap_modes, y.dtype)
        within_taps = tf.matmul(pilots @ tf.math.conj(modes), modes, transpose_b=True)
        levels = self._levels(pilots, within_taps, no)
        if self._smoothed:
            weights, noise = self._wiener(levels), self._tap_share * levels.noise
            response = tf.cast(weights, y.dtype) @ within_taps
        else:
            weights, noise = tf.constant(self._straight_lines()[None], no.dtype), levels.noise
        error = levels.channel[:, None] * self._missed(weights, levels) + levels.interference[:, None]
        return response, (error + noise[:, None] * tf.reduce_sum(weights**2, axis=2))[..., None]
