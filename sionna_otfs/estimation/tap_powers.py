"""The power of each tap and of the noise on it, learned from the frame itself."""

import numpy as np
import tensorflow as tf

_STEPS = 3
_RATIOS = 10 ** np.arange(-3, 10, 0.15)  # of a tap's power to its noise. The steps cost under 0.2 in log-likelihood
# A path at the band's edge fills the weak basis functions about this much more than a flat spectrum does. Without the
# margin, a fifth of the frames at 1,500 km/h were taken for noise. With 30, phase noise there went unnoticed.
_EDGE_MARGIN = 10
_CHANCE = 1e-4  # that a frame with nothing but the given noise is taken to have more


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


def noise_levels(energies: tf.Tensor, gains: np.ndarray) -> tf.Tensor:
    """``[batch, tap, 1]``: the noise on each tap, in units of the given one. It is 1 unless the frame shows more.

    Phase noise, distortion and paths out of range all spread over the projections, as noise does. A fit that took them
    for the tap would amplify them through its weak basis functions. So each projection is given the variance
    ``level * (ratio * gain + 1)``, and a likelihood-ratio test compares the best level with 1. The arguments are
    those of `tap_powers`, with a gain of 0 for the projections that the channel leaves empty.
    """
    from scipy.special import chdtri  # slow to import

    num_taps, count = gains.shape
    variances = np.minimum(_EDGE_MARGIN * gains, gains.max(axis=1, keepdims=True))[..., None] * _RATIOS + 1
    spread = tf.constant(np.log(variances).sum(axis=1), energies.dtype)
    whitened = tf.einsum("btk,tkr->btr", tf.stop_gradient(energies), tf.constant(1 / variances, energies.dtype))
    levels = tf.maximum(whitened / count, 1.0)
    costs = spread + count * tf.math.log(levels) + whitened / levels  # minus the log-likelihood, for each ratio
    least = tf.reduce_min(costs, axis=2, keepdims=True)
    evidence = tf.reduce_min(spread + whitened, axis=2, keepdims=True) - least
    has_more = 2 * tf.reduce_sum(evidence, axis=1, keepdims=True) > chdtri(num_taps, _CHANCE)
    best = tf.gather(levels, tf.argmin(costs, axis=2)[..., None], batch_dims=2)
    return tf.where(has_more & (evidence > 1), best, tf.ones_like(best))  # a tap without evidence of its own keeps 1
