"""How far the threshold estimate is from the channel between the pilot's readings.

Paths on the grid make a channel that repeats with the frame. One that does not is misread, most of all at the
frame's ends, and nothing shows at the readings themselves. So the same readings are interpolated again, by LMMSE,
for a channel that is flat in Doppler up to the shift that explains them best. The expected error is the distance
between the two estimates, plus the second one's variance.
"""

import numpy as np
import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.split import Split, power

_POINTS_A_SYMBOL = 8  # the error rises and falls once between two readings
_NARROWEST = 1 / 32  # of a Doppler bin; below it the channel passes for static
_WIDENING = 2**0.5  # from one band to the next


class OffGridError:
    """For taps that are first read at the samples `first_readings`, and then once a symbol."""

    def __init__(self, grid: DelayDopplerGrid, first_readings: np.ndarray, dtype: tf.DType) -> None:
        count, cell = grid.num_doppler_bins, max(1, grid.symbol_length // _POINTS_A_SYMBOL)
        # Time is in symbols from a tap's first reading, and the error is found at the middle of short cells.
        cells = (np.arange(grid.num_time_samples)[:, None] - first_readings) // cell
        times = (np.arange(cells.min(), cells.max() + 1) * cell + (cell - 1) / 2) / grid.symbol_length
        self._cells = (cells - cells.min() + np.arange(first_readings.size) * times.size).astype(np.int32)
        self._rotations = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(count), times))
        # In cycles a symbol, from the most that one reading a symbol can follow.
        bands = 0.5 / _WIDENING ** np.arange(int(np.log(count / 2 / _NARROWEST) / np.log(_WIDENING)) + 1)
        symbols, widths = np.arange(count), 2 * bands[:, None, None]
        strengths, modes = np.linalg.eigh(np.sinc(widths * (symbols[:, None] - symbols)))
        self._strengths = tf.constant(strengths.clip(0), dtype)  # [band, mode]
        self._modes = tf.constant(np.hstack(list(modes)), dtype)  # [symbol, band and mode]
        self._basis_functions = tf.constant(modes.swapaxes(1, 2) @ np.sinc(widths * (symbols[:, None] - times)), dtype)

    def __call__(self, readings: tf.Tensor, gains: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The error ``[batch, sample, tap]`` of the paths with these `gains`, and the readings' log-likelihood.

        Both inputs are ``[batch, tap, N]``, scaled so that a reading has noise of variance 1.
        """
        strengths, num_taps = self._strengths, readings.shape[1]
        components = Split.of(readings).map(lambda x: tf.reshape(x @ self._modes, [-1, num_taps, *strengths.shape]))
        excess = tf.reduce_sum(strengths * (components.power() - 1), axis=3, keepdims=True)
        powers = tf.maximum(excess / tf.reduce_sum(strengths**2, axis=1, keepdims=True), 0.0)
        variances = powers * strengths + 1  # [batch, tap, band, mode]
        likelihoods = -tf.reduce_sum(tf.math.log(variances) + components.power() / variances, axis=[1, 3])
        best = tf.argmax(likelihoods, axis=1)
        chosen = tf.one_hot(best, strengths.shape[0], dtype=strengths.dtype)[:, None, :, None]
        weights, functions = powers / variances * chosen, tf.gather(self._basis_functions, best)
        smooth = components.map(lambda x: tf.reduce_sum(weights * x, axis=2) @ functions).joined()
        residual = tf.maximum(1 - tf.reduce_sum(weights, axis=2) @ functions**2, 0.0)
        errors = power(gains @ tf.constant(self._rotations, gains.dtype) - smooth)
        errors += tf.reduce_sum(powers * chosen, axis=2) * residual
        errors = tf.reshape(errors, [-1, num_taps * errors.shape[2]])
        return tf.gather(errors, self._cells, axis=1), tf.reduce_max(likelihoods, axis=1)
