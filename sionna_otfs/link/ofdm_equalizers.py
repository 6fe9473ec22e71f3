"""OFDM's equalisers beyond one tap on one antenna."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from sionna.phy import mapping, mimo

from ..core.chunks import Tensors
from ..core.dense import ridge
from ..core.split import Split, dft


def _whitened(y: tf.Tensor, response: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Sionna's y, h and s for each unit. Single precision cannot invert these matrices at a high SNR."""
    scale = tf.cast(tf.math.rsqrt(noise), y.dtype)
    fields = tf.transpose(y * scale, [0, 2, 3, 1]), tf.transpose(response * scale[:, :, None], [0, 3, 4, 1, 2])
    return *(tf.cast(field, tf.complex128) for field in fields), tf.eye(y.shape[1], dtype=tf.complex128)


def across_antennas(y: tf.Tensor, response: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Sionna's LMMSE equaliser on each subcarrier: the unbiased estimates and their variances, ``[batch, tx, N, M]``.

    `y` is ``[batch, rx, N, M]``, `response` ``[batch, rx, tx, N, M]``, and `noise` broadcasts to `y`.
    """
    x, variance = mimo.lmmse_equalizer(*_whitened(y, response, noise), whiten_interference=False, precision="double")
    return tf.cast(tf.transpose(x, [0, 3, 1, 2]), y.dtype), tf.cast(tf.transpose(variance, [0, 3, 1, 2]), noise.dtype)


def canceller(points: np.ndarray) -> Callable[..., tf.Tensor]:
    """Sionna's MMSE-PIC: from the arguments of `across_antennas` and a decoder's LLRs to extrinsic ones like them."""
    bits = len(points).bit_length() - 1
    constellation = mapping.Constellation("custom", bits, tf.constant(points), precision="double")
    detector = mimo.MMSEPICDetector("bit", "app", constellation=constellation, precision="double")

    def cancel(y: tf.Tensor, response: tf.Tensor, noise: tf.Tensor, prior: tf.Tensor) -> tf.Tensor:
        by_unit = tf.transpose(tf.reshape(prior, [-1, *response.shape[2:], bits]), [0, 2, 3, 1, 4])
        white_y, white_h, covariance = _whitened(y, response, noise)
        llrs = detector(white_y, white_h, covariance[None, None, None], tf.cast(by_unit, tf.float64))
        return tf.reshape(tf.cast(tf.transpose(llrs, [0, 3, 1, 2, 4]), prior.dtype), [-1, *prior.shape[1:]])

    return cancel


def whole_symbols(frames: Tensors, shared: Tensors) -> Tensors:
    """LMMSE over all subcarriers and antennas of each symbol, which removes the interference between subcarriers.

    It takes ``y[frame, rx, N, M]``, ``taps[frame, rx, tx, N, M, P]`` and ``no[frame]``.
    """
    taps = frames["taps"]
    _, num_rx, num_tx, symbols, size, num_taps = taps.shape
    subcarriers = np.arange(size) - size // 2
    # The samples that each subcarrier leaves in the FFT window, then their DFT.
    delays = np.exp(-2j * np.pi * np.outer(subcarriers, np.arange(num_taps)) / size)
    tones = np.exp(2j * np.pi * np.outer(subcarriers, np.arange(size)) / size) / np.sqrt(size)
    columns = tf.matmul(tf.constant(delays, taps.dtype), tf.reshape(taps, [-1, size, num_taps]), transpose_b=True)
    columns = tf.roll(dft(Split.of(columns * tf.constant(tones, taps.dtype))).joined(), size // 2, axis=-1)
    matrix = tf.transpose(tf.reshape(columns, [-1, num_rx, num_tx, symbols, size, size]), [0, 3, 1, 5, 2, 4])
    scale = tf.cast(tf.math.rsqrt(tf.repeat(frames["no"], symbols)), taps.dtype)[:, None]
    x, errors = ridge(
        tf.reshape(matrix, [-1, num_rx * size, num_tx * size]) * scale[..., None],
        tf.reshape(tf.transpose(frames["y"], [0, 2, 1, 3]), [-1, num_rx * size]) * scale,
    )
    unbiased = {"x": x / tf.cast(1 - errors, x.dtype), "no": errors / (1 - errors)}
    return {
        name: tf.transpose(tf.reshape(x, [-1, symbols, num_tx, size]), [0, 2, 1, 3]) for name, x in unbiased.items()
    }
