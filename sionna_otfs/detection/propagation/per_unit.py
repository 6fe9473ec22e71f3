"""Expectation propagation as in the textbook, with a Gaussian prior for each part of each unit."""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from ...core.split import Split, select
from ...mapping.alphabet import AxisLikelihood, Moments
from ..chunked import damp
from ..solver.exact import ExactStep, Extrinsic, Fit, part_mean, to_parts

_UPDATES = 3  # of the priors for each fit, which costs as much as they do together
_DAMPING = 0.2  # the textbook's. A part that is sure gains precision at once all the same
_SUREST = 0.01  # the least posterior variance, over the extrinsic one. Less would slow the undoing of an error
_SETTLED = 0.02  # a squared move of the posterior means, over the extrinsic variance, that changes nothing
_CERTAIN = 1e-4  # likewise, a posterior variance


class _Priors(NamedTuple):
    weighted: tf.Tensor  # precision times mean
    precision: tf.Tensor


class _Beliefs(NamedTuple):
    priors: _Priors
    extrinsic: Extrinsic
    means: tf.Tensor  # of the posterior
    doubt: tf.Tensor  # the mean of the posterior variances over the extrinsic ones
    first_precision: tf.Tensor  # 0 until there is one


def _updated(old: _Priors, extrinsic: Extrinsic, mean: tf.Tensor, variance: tf.Tensor) -> _Priors:
    """Divide each posterior by the channel's message. Where that leaves no Gaussian, the old prior stays."""
    precision = 1 / tf.maximum(variance, _SUREST / extrinsic.precision)
    new = _Priors(precision * mean - extrinsic.precision * extrinsic.estimate, precision - extrinsic.precision)
    return damp(new, old, _DAMPING * tf.cast(new.precision > 0, precision.dtype))


def per_unit_rounds(
    step: ExactStep,
    posterior: Callable[[AxisLikelihood], Moments],
    precision: tf.Tensor,
    live: tf.Tensor,
    num_iter: int,
) -> tuple[Extrinsic, tf.Tensor]:
    """What the last update found, and the mean extrinsic precision in the first.

    The rounds serve the frames that are `live`, and start from priors of no mean and this precision.
    """

    def update(fit: Fit, old: _Beliefs) -> _Beliefs:
        extrinsic = step.extrinsic(fit, old.priors.weighted / old.priors.precision, old.priors.precision)
        fields = (2 * extrinsic.precision * extrinsic.estimate, extrinsic.precision)
        moments = posterior(AxisLikelihood(*(part for field in fields for part in step.to_blocks(field))))
        means = to_parts(Split(moments.re, moments.im))
        variances = 2 * (to_parts(Split(moments.re_energy, moments.energy - moments.re_energy)) - means * means)
        return _Beliefs(
            _updated(old.priors, extrinsic, means, variances),
            extrinsic,
            means,
            part_mean(tf.maximum(variances * extrinsic.precision, 0.0)),
            tf.where(old.first_precision > 0, old.first_precision, part_mean(extrinsic.precision)),
        )

    def iterate(live: tf.Tensor, old: _Beliefs) -> tuple[tf.Tensor, _Beliefs]:
        fit = step.fit(old.extrinsic.mean, old.extrinsic.variance)
        _, new = tf.while_loop(
            lambda index, _: index < _UPDATES,
            lambda index, beliefs: (index + 1, update(fit, beliefs)),
            (0, old),
            maximum_iterations=_UPDATES,
        )
        move = 2 * part_mean(tf.square(new.means - old.means) * new.extrinsic.precision)
        return live & (move > _SETTLED) & (new.doubt > _CERTAIN), select(live, new, old)

    zeros, variance = tf.zeros_like(precision), part_mean(1 / precision)
    start = _Beliefs(
        _Priors(zeros, precision),
        Extrinsic(zeros, precision, zeros, tf.tile(variance, [1, step.num_tx, 1])),
        zeros,
        *[0 * variance] * 2,
    )
    fits = (num_iter + 1) // 2  # their updates then outnumber the textbook's rounds by half
    _, end = tf.while_loop(lambda live, _: tf.reduce_any(live), iterate, (live, start), maximum_iterations=fits)
    return end.extrinsic, end.first_precision
