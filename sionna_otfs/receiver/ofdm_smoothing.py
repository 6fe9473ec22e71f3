"""An LMMSE interpolator for Sionna's OFDM channel estimator that compiles under XLA."""

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import BaseChannelInterpolator

from ..grid import DelayDopplerGrid


class SmoothingInterpolator(BaseChannelInterpolator):
    """Knows what `SmoothedEstimator` knows: the span of the taps and the largest Doppler shift.

    The prior spreads unit power evenly over both. Pilots fill whole OFDM symbols.
    """

    def __init__(
        self,
        grid: DelayDopplerGrid,
        pilot_symbols: list[int],
        num_taps: int,
        max_doppler: float,
        precision: str,
    ) -> None:
        super().__init__(precision=precision)
        symbols, subcarriers = grid.shape
        lags = np.arange(symbols)[:, None] - pilot_symbols
        in_time = np.sinc(2 * max_doppler * lags * grid.symbol_length / grid.bandwidth)  # [symbol, pilot]
        self._time_powers, self._time_modes = np.linalg.eigh(in_time[pilot_symbols])
        self._spreading = in_time @ self._time_modes
        frequencies = np.arange(subcarriers) - subcarriers // 2
        self._tap_modes = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(num_taps)) / subcarriers) / np.sqrt(
            subcarriers
        )
        self._tap_power = subcarriers / num_taps
        # Pilots also suffer inter-carrier interference.
        self._interference = (np.pi * max_doppler / grid.subcarrier_spacing) ** 2 / 6 + 1e-6

    def __call__(self, h_hat: tf.Tensor, err_var: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        modes, taps, spreading = (
            tf.constant(x, self.cdtype) for x in (self._time_modes, self._tap_modes, self._spreading)
        )
        pilots = tf.reshape(h_hat, [-1, modes.shape[0], taps.shape[0]])
        noise = tf.reshape(err_var[..., 0], [-1, 1]) + self._interference
        gains = self._tap_power / (self._tap_power * self._time_powers.clip(0) + noise)  # [batch, mode]
        coefficients = tf.matmul(modes, pilots @ tf.math.conj(taps), transpose_a=True) * tf.cast(
            gains[..., None], self.cdtype
        )
        response = tf.matmul(spreading @ coefficients, taps, transpose_b=True)
        error = 1 - tf.reduce_sum(gains[:, None] * self._spreading**2, axis=2, keepdims=True)
        error = tf.maximum(error, 0.0) + self._interference + tf.zeros_like(response, self.rdtype)
        return response[:, None, None, None, None], error[:, None, None, None, None]
