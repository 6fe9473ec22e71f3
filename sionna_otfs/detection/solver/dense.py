"""The textbook's expectation propagation, that of Céspedes et al. (2014), on the full matrix in double precision.

The real and the imaginary *component* of each unit have a Gaussian prior each. Vectors are ``[frame, component, 1]``:
the real components of all units, and then the imaginary ones. A component's `inv_var` is one over twice its variance.
K complex *columns* are held as ``[frame, row, 2 K]``, real components first, so that each product is one real one.
The steps have the numbers that they have in `EPDetector`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...channel.delay_doppler import stacked_matrix, symbol_matrices
from ...core.dense import large_inverse_factor
from ...core.grid import DelayDopplerGrid
from ...core.layer import fold
from ...core.split import Split, select
from ...mapping.alphabet import AxisLikelihood, Likelihood, Moments
from ...mapping.codewords import Subframes
from ...waveform.modem import modulated
from ..chunked import Received, damp
from ..kinds import TEXTBOOK_DAMPING

Posterior = Callable[[AxisLikelihood], Moments]

# Posterior variances, over the extrinsic one: the least that step 4 takes, and one that ends the iterations.
_TEXTBOOK_FLOOR, _TEXTBOOK_CERTAIN = 5e-7, 1e-6
_LITTLE_MOVE = 0.01  # a squared move of the posterior means, over their variance, that changes nothing


def to_components(blocks: Split) -> tf.Tensor:
    """The inverse of `to_blocks`."""
    return tf.reshape(tf.stack(blocks, axis=1), [blocks.re.shape[0], -1, 1])


def to_blocks(subframes: Subframes, components: tf.Tensor) -> Split:
    """The units that `components` hold."""
    return Split(*tf.unstack(tf.reshape(components, [-1, 2, *subframes.units.shape]), axis=1))


def component_mean(x: tf.Tensor) -> tf.Tensor:
    """``[frame, 1, 1]``: the mean over a frame."""
    return tf.reduce_mean(x, axis=[1, 2], keepdims=True)


def real_form(x: Split) -> tf.Tensor:
    """The matrix that acts on components as `x` acts on complex numbers."""
    return tf.concat([tf.concat([x.re, -x.im], axis=2), tf.concat([x.im, x.re], axis=2)], axis=1)


def inner_products(first: tf.Tensor, second: tf.Tensor) -> Split:
    """first^H second, ``[frame, K, R]``."""
    real, imaginary = (tf.split(rows, 2, axis=2) for rows in tf.split(tf.matmul(first, second, transpose_a=True), 2, 1))
    return Split(real[0] + imaginary[1], real[1] - imaginary[0])


def block_system(grid: DelayDopplerGrid, received: Received) -> tuple[Split, Split]:
    """H as ``[frame x block, row, column]`` and y as ``[frame x block, row]``. A block is a symbol or the frame."""
    taps, y = tf.nest.map_structure(lambda x: tf.cast(x, tf.float64), (received.taps, received.y))
    if not grid.waveform.keeps_symbols:
        matrix = Split.of(stacked_matrix(grid, taps, received.antennas))
        return matrix, y.map(lambda x: tf.reshape(x, matrix.re.shape[:2]))
    matrix = symbol_matrices(grid, taps, received.antennas).map(fold)
    samples = modulated(grid, y.map(lambda x: tf.reshape(x, [-1, received.antennas[0], *grid.shape])))
    return matrix, samples.map(lambda x: tf.reshape(tf.transpose(x, [0, 2, 1, 3]), matrix.re.shape[:2]))


class DenseStep:
    """The LMMSE step at a cost of (M N)^3, or of N M^3 if the waveform `keeps_symbols`, since H then has N blocks."""

    def __init__(self, subframes: Subframes, received: Received) -> None:
        (matrix, y), grid = block_system(subframes.grid, received), subframes.grid
        size = grid.num_delay_bins if grid.waveform.keeps_symbols else grid.num_units
        antenna, blocks, within = np.unravel_index(
            subframes.units.ravel(), (received.num_tx, grid.num_units // size, size)
        )
        columns = antenna * size + within
        # [block, column]: the units of each. A block that a pilot leaves fewer is filled up with columns of 0.
        counts = np.bincount(blocks, minlength=grid.num_units // size)
        is_unit, order = np.arange(counts.max()) < counts[:, None], np.zeros((counts.size, counts.max()), int)
        order[is_unit] = np.lexsort((columns, blocks))
        self._order = np.hstack([order, order + columns.size])  # [block, component]
        self._back = np.argsort(np.where(np.tile(is_unit, 2), self._order, self._order.size), axis=None)[
            : 2 * columns.size
        ]
        no = tf.repeat(tf.cast(received.no, tf.float64), len(order), axis=0)
        chosen, frames = columns[order], received.no.shape[0]
        if is_unit.all():
            matrix = matrix.map(lambda x: tf.gather(x, chosen[0], axis=2))
        else:
            chosen, kept = np.tile(chosen, [frames, 1]), np.tile(is_unit, [frames, 1])[:, None]
            matrix = matrix.map(lambda x: tf.gather(x, chosen, axis=2, batch_dims=1) * kept)
        matrix = tf.concat(matrix, axis=2)
        self._gram = real_form(inner_products(matrix, matrix)) / no
        self._matched = tf.concat(inner_products(matrix, tf.stack(y, axis=2)), axis=1) / no

    def extrinsic(self, weighted: tf.Tensor, inv_var: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Steps 1 and 2 of `EPDetector`: z and 1 / w, from each prior's m / v and 1 / v."""
        weighted, inv_var = (fold(tf.gather(x, self._order, axis=1)) for x in (weighted, inv_var))
        factor = large_inverse_factor(self._gram + tf.linalg.diag(inv_var[..., 0]), 1e-12)
        mean = tf.matmul(factor, factor @ (self._matched + weighted), transpose_a=True)
        variance = tf.reduce_sum(tf.square(factor), axis=1)[..., None]
        extrinsic = tf.maximum(1 - variance * inv_var, 1e-12) / variance  # a unit that is not received has none
        return self._joined((mean / variance - weighted) / extrinsic), self._joined(extrinsic)

    def _joined(self, by_block: tf.Tensor) -> tf.Tensor:
        return tf.gather(tf.reshape(by_block, [-1, self._order.size, 1]), self._back, axis=1)


class Priors(NamedTuple):
    weighted: tf.Tensor  # the mean over the variance
    inv_var: tf.Tensor


def axis_likelihood(subframes: Subframes, estimate: tf.Tensor, inv_var: tf.Tensor) -> AxisLikelihood:
    """Step 2's result, as blocks."""
    return AxisLikelihood(*to_blocks(subframes, 2 * inv_var * estimate), *to_blocks(subframes, inv_var))


def unit_likelihood(subframes: Subframes, estimate: tf.Tensor, inv_var: tf.Tensor) -> Likelihood:
    """Likewise, with the mean variance of a unit's two components."""
    inv_var = 2 / tf.add_n(to_blocks(subframes, 1 / inv_var))
    return Likelihood(*to_blocks(subframes, estimate).scaled(2 * inv_var), inv_var)


def posterior_moments(posterior: Posterior, likelihood: AxisLikelihood) -> tuple[tf.Tensor, tf.Tensor]:
    """Step 3: each component's mean, and twice its variance."""
    moments = posterior(likelihood)
    means = to_components(Split(moments.re, moments.im))
    return means, 2 * (to_components(Split(moments.re_energy, moments.energy - moments.re_energy)) - means * means)


def next_priors(
    old: Priors, estimate: tf.Tensor, inv_var: tf.Tensor, mean: tf.Tensor, variance: tf.Tensor, floor: float
) -> Priors:
    """Steps 4 and 5. Where the division leaves a variance that is not positive, the old prior stays."""
    total = 1 / tf.maximum(variance, floor / inv_var)
    new = Priors(total * mean - inv_var * estimate, total - inv_var)
    return damp(new, old, TEXTBOOK_DAMPING * tf.cast(new.inv_var > 0, total.dtype))


def first_inv_vars(subframes: Subframes, num_frames: int, dtype: tf.DType) -> tf.Tensor:
    """Those of the first priors, which have no mean and the mean energy of a unit."""
    return tf.fill([num_frames, 2 * subframes.units.size, 1], tf.constant(1 / subframes.scheme.mean_energy, dtype))


def dense_iterations(
    subframes: Subframes, step: DenseStep, posterior: Posterior, inv_var: tf.Tensor, num_iter: int, stop_settled: bool
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The last extrinsic estimate and its inverse variance, and the latter's mean in the first iteration."""

    def iterate(live: tf.Tensor, priors: Priors, old: tuple[tf.Tensor, ...], before: tf.Tensor) -> tuple[object, ...]:
        estimate, inv_var = step.extrinsic(*priors)
        means, variances = posterior_moments(posterior, axis_likelihood(subframes, estimate, inv_var))
        is_done = tf.reduce_all(variances * inv_var < _TEXTBOOK_CERTAIN, axis=[1, 2])
        if stop_settled:
            move, uncertainty = (tf.reduce_sum(x, axis=[1, 2]) for x in (2 * tf.square(means - before), variances))
            is_done |= move < _LITTLE_MOVE * uncertainty
        new = estimate, inv_var, tf.where(old[2] > 0, old[2], component_mean(inv_var))
        priors = select(live, next_priors(priors, estimate, inv_var, means, variances, _TEXTBOOK_FLOOR), priors)
        return live & ~is_done, priors, select(live, new, old), means

    zeros = tf.zeros_like(inv_var)
    start = tf.ones(inv_var.shape[:1], tf.bool), Priors(zeros, inv_var), (zeros, inv_var, zeros[:, :1]), zeros
    return tf.while_loop(lambda live, *_: tf.reduce_any(live), iterate, start, maximum_iterations=num_iter)[2]
