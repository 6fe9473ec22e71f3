"""Averages over a constellation under a Gaussian likelihood, with probabilities held as logarithms."""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .modulations import label_bits

IMPOSSIBLE = -1e30  # finite, so that sums and gradients never meet inf - inf


def log_sum(values: tf.Tensor, axis: int, maxlog: bool = False, keepdims: bool = False) -> tf.Tensor:
    """log sum exp along `axis`, or its largest term."""
    peak = tf.reduce_max(values, axis, keepdims=True)
    if not maxlog and values.shape[axis] != 1:
        peak = tf.stop_gradient(peak)
        peak += tf.math.log(tf.reduce_sum(tf.exp(below(values, peak)), axis, keepdims=True))
    return peak if keepdims else tf.squeeze(peak, axis)


def below(values: tf.Tensor, peak: tf.Tensor) -> tf.Tensor:
    """`values - peak`, kept where its exponential is a normal number.

    XLA may compute `values` once for the peak and again here, with other rounding. At the magnitudes of a
    noiseless frame the two differ by enough to overflow, or to leave no term above zero.
    """
    return tf.clip_by_value(values - peak, -80.0, 20.0)


def softmax(values: tf.Tensor, axis: int) -> tf.Tensor:
    """Probabilities along `axis`, without the transposes of `tf.nn.softmax`."""
    weights = tf.exp(below(values, tf.stop_gradient(tf.reduce_max(values, axis, keepdims=True))))
    return weights / tf.reduce_sum(weights, axis, keepdims=True)


def log_add(first: tf.Tensor, second: tf.Tensor, maxlog: bool = False) -> tf.Tensor:
    """log(exp(first) + exp(second)), or the larger."""
    peak = tf.maximum(first, second)
    if maxlog:
        return peak
    peak = tf.stop_gradient(peak)
    return peak + tf.math.log(tf.exp(below(first, peak)) + tf.exp(below(second, peak)))


def bits_to_labels(bits: tf.Tensor) -> tf.Tensor:
    """The inverse of `label_bits`, along the last axis."""
    return tf.reduce_sum(bits * (1 << np.arange(bits.shape[-1], dtype=np.int32)[::-1]), axis=-1)


def bit_llrs(scores: tf.Tensor, axis: int, maxlog: bool) -> tf.Tensor:
    """Turn the log-probabilities of the labels along `axis` (not negative) into the LLRs of their bits."""
    bits = label_bits(scores.shape[axis].bit_length() - 1)
    if bits.shape[1] > 3:  # summing out each half of the bits first reads the scores twice, and not once a bit
        halves = [2 ** (bits.shape[1] // 2), 2 ** -(-bits.shape[1] // 2)]
        table = tf.reshape(scores, [-1, *scores.shape[1:axis], *halves, *scores.shape[axis + 1 :]])
        return tf.concat([bit_llrs(log_sum(table, other, maxlog), axis, maxlog) for other in (axis + 1, axis)], axis)
    by_value = np.argsort(bits.T, axis=1, kind="stable").astype(np.int32)  # zeros first
    zero, one = (log_sum(tf.gather(scores, half, axis=axis), axis + 1, maxlog) for half in np.split(by_value, 2, 1))
    return one - zero


class Likelihood(NamedTuple):
    """``log p(x) = re Re(x) + im Im(x) - inv_var |x|^2``, which is 0 for an empty unit.

    Observing z = x + noise of variance v gives ``(2 Re(z), 2 Im(z), 1) / v``. Products of likelihoods are
    sums of these fields.
    """

    re: tf.Tensor
    im: tf.Tensor
    inv_var: tf.Tensor

    def at(self, re: tf.Tensor, im: tf.Tensor) -> tf.Tensor:
        """The log-likelihood of the point ``re + j im``."""
        return self.re * re + self.im * im - self.inv_var * (re * re + im * im)

    @property
    def im_inv_var(self) -> tf.Tensor:
        return self.inv_var


class AxisLikelihood(NamedTuple):
    """A `Likelihood` with separate inverse variances for the real and the imaginary component."""

    re: tf.Tensor
    im: tf.Tensor
    inv_var: tf.Tensor
    im_inv_var: tf.Tensor

    def at(self, re: tf.Tensor, im: tf.Tensor) -> tf.Tensor:
        """The log-likelihood of the point ``re + j im``."""
        return (self.re - self.inv_var * re) * re + (self.im - self.im_inv_var * im) * im


class Moments(NamedTuple):
    """E[Re x], E[Im x], E[|x|^2] and E[(Re x)^2]."""

    re: tf.Tensor
    im: tf.Tensor
    energy: tf.Tensor
    re_energy: tf.Tensor

    @property
    def variance(self) -> tf.Tensor:
        return tf.maximum(self.energy - self.re * self.re - self.im * self.im, 0.0)


class Evidence(NamedTuple):
    """The posterior of a unit, given that it carries a constellation point and is not empty."""

    peak: tf.Tensor  # the log-likelihood of the likeliest point
    share: tf.Tensor  # that point's probability
    moments: Moments

    @property
    def log_total(self) -> tf.Tensor:
        """The log of the summed likelihoods."""
        return self.peak - tf.math.log(self.share)

    def weighted(self, probability: tf.Tensor | float) -> Moments:
        """The moments of a unit that carries a point with this probability, and is empty otherwise."""
        return Moments(*(moment * probability for moment in self.moments))


def _add(terms: list[tf.Tensor]) -> tf.Tensor:
    return reduce(operator.add, terms)


def _tabled_evidence(field: tf.Tensor, inv_var: tf.Tensor, points: np.ndarray) -> Evidence:
    """The evidence in one real dimension, by a matrix product. XLA would repeat a long written-out sum for
    each moment."""
    column = tf.constant(points.reshape(-1, *[1] * field.shape.rank), field.dtype)
    scores = column * (field - column * inv_var)
    peak = tf.reduce_max(scores, axis=0)
    weights = tf.reshape(tf.exp(below(scores, peak)), [points.size, -1])
    sums = tf.constant(points ** np.arange(3)[:, None], field.dtype) @ weights
    total, mean, energy = (tf.reshape(row, tf.shape(peak)) for row in tf.unstack(sums))
    return Evidence(peak, 1 / total, Moments(mean / total, tf.zeros_like(peak), *[energy / total] * 2))


def _axis_evidence(field: tf.Tensor, inv_var: tf.Tensor, levels: list[float]) -> Evidence:
    """The evidence in one real dimension with the points +-`levels`."""
    if len(levels) > 2:
        return _tabled_evidence(field, inv_var, np.concatenate([levels, np.negative(levels)]))
    zeros = tf.zeros_like(field)
    scores = [level * tf.abs(field) - level**2 * inv_var for level in levels]
    if len(levels) == 1:
        sign = tf.tanh(levels[0] * field)
        energy = zeros + levels[0] ** 2
        return Evidence(scores[0], (1 + tf.abs(sign)) / 2, Moments(levels[0] * sign, zeros, energy, energy))
    peak = reduce(tf.maximum, scores)
    weights = [tf.exp(below(score, peak)) for score in scores]
    mirrored = [tf.exp(-2 * level * tf.abs(field)) for level in levels]
    pairs = [weight * (1 + mirror) for weight, mirror in zip(weights, mirrored)]
    size = _add([level * weight * (1 - mirror) for level, weight, mirror in zip(levels, weights, mirrored)])
    energy = _add([level**2 * pair for level, pair in zip(levels, pairs)])
    share = 1 / _add(pairs)
    return Evidence(peak, share, Moments(tf.where(field < 0, -size, size) * share, zeros, *[energy * share] * 2))


class Alphabet:
    """One constellation.

    Parameters
    ----------
    points : ``[label]``, complex.
    standard : The same points in NumPy if they are BPSK or square QAM, which factor into I and Q.
    """

    def __init__(self, points: tf.Tensor, standard: np.ndarray | None) -> None:
        self.re, self.im = tf.math.real(points), tf.math.imag(points)
        self.size: int = points.shape[0]
        self.is_real = standard is not None and not standard.imag.any()
        self._levels = None if standard is None else np.unique(np.abs(standard.real)).tolist()
        self._standard = standard

    @property
    def has_long_axes(self) -> bool:
        """Whether this is square QAM of 16 points or more, for which `axis_log_likelihoods` saves work."""
        return self._levels is not None and len(self._levels) > 1

    def axis_log_likelihoods(self, likelihood: Likelihood | AxisLikelihood) -> tf.Tensor:
        """From blocks to ``[frame, block, unit and axis, label, subframe]``. A label's even bits choose the real
        part, and its odd bits the imaginary part."""
        assert self._standard is not None
        num_bits = (self.size.bit_length() - 1) // 2
        labels = label_bits(num_bits) @ (2 * 4 ** np.arange(num_bits)[::-1])
        levels = tf.constant(self._standard.real[labels, None], likelihood.re.dtype)
        fields = tf.stack([likelihood.re, likelihood.im], axis=3)[..., None, :]
        scores = levels * (fields - levels * likelihood.inv_var[..., None, None, :])
        return tf.reshape(scores, [-1, scores.shape[1], 2 * scores.shape[2], *scores.shape[4:]])

    def log_likelihoods(self, likelihood: Likelihood | AxisLikelihood, axis: int) -> tf.Tensor:
        """The log-likelihood of each point, along a new `axis` (not negative)."""
        shape = [-1] + [1] * (likelihood.re.shape.rank - axis)
        expanded = type(likelihood)(*(tf.expand_dims(field, axis) for field in likelihood))
        return expanded.at(tf.reshape(self.re, shape), tf.reshape(self.im, shape))

    def weighted_sums(self, weights: tf.Tensor, axis: int) -> Moments:
        """The sums that make the moments under `weights`, whose `axis` runs over the points."""
        shape = [-1] + [1] * (weights.shape.rank - axis - 1)
        values = (self.re, self.im, self.re * self.re + self.im * self.im, self.re * self.re)
        return Moments(*(tf.reduce_sum(weights * tf.reshape(value, shape), axis) for value in values))

    def evidence(self, likelihood: Likelihood | AxisLikelihood) -> Evidence:
        """Element by element."""
        if self._levels is None:
            scores = self.log_likelihoods(likelihood, 0)
            peak = tf.reduce_max(scores, 0)
            weights = tf.exp(below(scores, peak))
            share = 1 / tf.reduce_sum(weights, 0)
            return Evidence(peak, share, Moments(*(moment * share for moment in self.weighted_sums(weights, 0))))
        i = _axis_evidence(likelihood.re, likelihood.inv_var, self._levels)
        if self.is_real:
            return i
        q = _axis_evidence(likelihood.im, likelihood.im_inv_var, self._levels)
        moments = Moments(i.moments.re, q.moments.re, i.moments.energy + q.moments.energy, i.moments.energy)
        return Evidence(i.peak + q.peak, i.share * q.share, moments)
