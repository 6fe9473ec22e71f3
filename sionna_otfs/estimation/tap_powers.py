"""The power of each tap, learned from the frame itself."""

import numpy as np
import tensorflow as tf

_STEPS = 3


def tap_powers(energies: tf.Tensor, gains: np.ndarray, count: float) -> tf.Tensor:
    """Fixed-point steps towards the most likely power of each tap, in units of the noise.

    Along axis 2, `energies` are the squares of a tap's projections on its basis functions. Each has the variance
    ``power * gain + 1``, and the `gains` of a tap sum to `count`.
    """
    powers = (tf.reduce_sum(energies, axis=2, keepdims=True) + 1) / count
    for _ in range(_STEPS):
        variances = powers * gains + 1
        seen = powers * gains / variances
        found = tf.reduce_sum(seen * (energies / variances), axis=2, keepdims=True)
        powers *= found / tf.maximum(tf.reduce_sum(seen, axis=2, keepdims=True), 1e-15)
    return powers + 1 / (4 * count)  # no tap is ever ruled out
