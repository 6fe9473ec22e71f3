"""OFDM's channel estimators, with an error variance that holds all their error.

Sionna's counts only the noise on the pilots. A moving channel adds two terms: interference between the
subcarriers, on pilots and data alike, and what interpolation misses between the pilots.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm

from ..core.grid import DelayDopplerGrid
from ..core.layer import fold, unfold
from ..core.split import power

_JAKES = np.cos(np.pi * (np.arange(12) + 0.5) / 24)  # equally likely Doppler shifts, as shares of the largest
_LEAST_NOISE = 1e-6  # of the channel's power, which keeps the smoother's weights within single precision


class _Levels(NamedTuple):
    """Powers on a subcarrier."""

    channels: tf.Tensor  # [batch, tx]
    interference: tf.Tensor  # [batch], from all antennas
    noise: tf.Tensor  # [batch], with the interference

    @property
    def channel(self) -> tf.Tensor:
        return tf.reduce_sum(self.channels, axis=1)


def _straight_lines(size: int, pilots: np.ndarray) -> np.ndarray:
    """``[place, pilot]``: Sionna's weights, which continue the outer lines to both ends."""
    if pilots.size == 1:
        return np.ones((size, 1))
    left = np.clip(np.searchsorted(pilots, np.arange(size)) - 1, 0, pilots.size - 2)
    along = ((np.arange(size) - pilots[left]) / np.diff(pilots)[left])[:, None]
    return (1 - along) * np.eye(pilots.size)[left] + along * np.eye(pilots.size)[left + 1]


class OFDMEstimator:
    """Sionna's least squares on pilots that fill whole symbols, interpolated over the frame.

    ``combs[tx, M]`` marks the subcarriers of each transmit antenna's pilots, which share its energy.

    With `smoothed`, it interpolates by LMMSE from what `SmoothedEstimator` knows: the span of the taps and the largest
    Doppler shift, over both of which the prior spreads the frame's power evenly. Otherwise by Sionna's straight lines.
    """

    def __init__(
        self,
        grid: DelayDopplerGrid,
        resource_grid: ofdm.ResourceGrid,
        pilot_symbols: list[int],
        combs: np.ndarray,
        num_taps: int,
        max_doppler: float | None,
        smoothed: bool,
    ) -> None:
        if smoothed and max_doppler is None:
            raise ValueError("csi='smoothed' needs max_doppler in hertz, which this channel does not state.")
        self._grid, self._pilots, self._max_doppler, self._smoothed = grid, pilot_symbols, max_doppler, smoothed
        self._least_squares, self._combs = ofdm.LSChannelEstimator(resource_grid, "lin"), combs + 0.0
        (symbols, size), num_taps = grid.shape, min(num_taps, grid.num_delay_bins)
        self._lags = (np.arange(symbols)[:, None] - pilot_symbols) * grid.symbol_length / grid.bandwidth  # seconds
        modes = np.exp(-2j * np.pi * np.outer(np.arange(num_taps), np.arange(size) - size // 2) / size)
        self._modes, self._to_taps = modes, np.linalg.pinv(modes * combs[:, None])  # [tap, M] and [tx, M, tap]
        # For each antenna: the noise on its pilots and on what is made of them, over that on a subcarrier.
        self._pilot_noise = combs.mean(axis=1)
        if smoothed:
            self._noise_share = self._pilot_noise * np.sum(np.abs(self._to_taps) ** 2, axis=(1, 2))
        else:
            lines = [_straight_lines(size, np.flatnonzero(comb)) for comb in combs]
            self._noise_share = self._pilot_noise * [np.sum(line**2) / size for line in lines]
            self._line_errors = np.stack([modes[:, comb] @ line.T - modes for comb, line in zip(combs, lines)])
        seen = np.minimum(combs.sum(axis=1), num_taps)  # taps that its pilots can tell apart
        self._spare, self._unseen = len(pilot_symbols) * int(size - seen.sum()), 1 - seen / num_taps
        # Interference over the channel's power, for each square hertz of Jakes's largest Doppler shift.
        self._leakage = (np.pi / grid.subcarrier_spacing) ** 2 / 6

    def _levels(self, pilots: tf.Tensor, within_taps: tf.Tensor, no: tf.Tensor) -> _Levels:
        """The residual of the taps is noise and interference. Where noise hides the latter, Jakes's stands in."""
        counts, noise = len(self._pilots) * self._combs.sum(axis=1), no[:, None] * self._pilot_noise
        total, residual = (
            tf.reduce_sum(power(x) * self._combs[:, None], [2, 3]) for x in (pilots, pilots - within_taps)
        )
        channels = tf.maximum(total / counts - noise, noise / np.sqrt(counts))
        interference = tf.reduce_sum(channels, axis=1) * (self._leakage * (self._max_doppler or 0.0) ** 2)
        if self._spare:
            measured = tf.reduce_sum(residual / self._pilot_noise, axis=1) / self._spare - no
            # The prior is as uncertain as it is large.
            certainty = self._spare * (interference / (interference + no)) ** 2
            trust = 1.0 if self._max_doppler is None else certainty / (certainty + 1)
            # Phase noise and distortion are not in the prior. What lies four standard errors above it counts anyway.
            certain = measured - 4 * (measured + no) / np.sqrt(self._spare)
            interference = tf.maximum(interference + trust * (measured - interference), tf.nn.relu(certain))
        return _Levels(channels, interference, no + interference)

    def _wiener(self, noise: tf.Tensor) -> tf.Tensor:
        """``[batch, tx, symbol, pilot]``, for ``noise[batch, tx]`` over the channel's power."""
        correlation = np.sinc(2 * (self._max_doppler or 0.0) * self._lags)
        strengths, modes = np.linalg.eigh(correlation[self._pilots])
        gains = 1 / ((noise + _LEAST_NOISE)[..., None, None] + strengths.clip(0))
        # Folded, since oneDNN's product of [batch, 1, n, k] with one matrix writes out of bounds.
        return unfold(fold(gains * (correlation @ modes)) @ tf.constant(modes.T, gains.dtype), noise.shape[1:])

    def _missed(self, weights: tf.Tensor, levels: _Levels) -> tf.Tensor:
        """``[batch, tx, symbol]``: the share that `weights` miss, at the speed that the interference shows."""
        doppler = shown = tf.sqrt(levels.interference / levels.channel / self._leakage + 1e-12)
        if self._max_doppler is not None:
            # Paths at the largest shift interfere up to twice as much as Jakes's, and yet lie within its band.
            doppler = tf.minimum(shown, tf.maximum(shown / np.sqrt(2), self._max_doppler))
        angles = doppler[:, None, None, None, None] * (2 * np.pi * _JAKES[:, None, None, None] * self._lags)
        real, imag = (tf.reduce_sum(weights[:, None] * wave(angles), axis=4) for wave in (tf.cos, tf.sin))
        return tf.reduce_mean((1 - real) ** 2 + imag**2, axis=1) * (shown / doppler)[:, None, None] ** 2

    def __call__(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The gains ``[batch, tx, N, M]``, and their error with the antenna's interference, ``[batch, tx, N, 1]``."""
        response = tf.reshape(self._least_squares(y, no)[0], [-1, len(self._combs), *self._grid.shape])
        pilots = tf.gather(response, self._pilots, axis=2)
        taps = pilots @ tf.constant(self._to_taps, y.dtype)
        within_taps = taps @ tf.constant(self._modes, y.dtype)
        levels = self._levels(pilots, within_taps, no)
        noise = levels.noise[:, None] * self._noise_share
        steady = levels.channels * ((levels.interference / levels.channel)[:, None] + self._unseen)
        if self._smoothed:
            weights = self._wiener(noise / levels.channels)
            response = tf.cast(weights, y.dtype) @ within_taps
        else:
            weights = tf.constant(_straight_lines(len(self._lags), np.array(self._pilots))[None, None], no.dtype)
            steady += tf.reduce_mean(power(taps @ tf.constant(self._line_errors, y.dtype)), axis=[2, 3])
        error = levels.channels[..., None] * self._missed(weights, levels) + steady[..., None]
        return response, (error + noise[..., None] * tf.reduce_sum(weights**2, axis=3))[..., None]
