"""Expectation propagation on conjugate gradients, with one variance for a frame or for each pool of its units."""

import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from ...channel.time_domain import frame_mean, inner
from ...core.split import Split, select
from ...mapping.alphabet import Likelihood, Moments
from ...mapping.posterior import Subframes
from ..chunked import Received, damp
from ..solver.iterative import IterativeStep
from ..solver.local import iterative_step

_CERTAIN = 1e-7  # a variance so small that damping could only slow things down
_STRONG = 12  # the SNR of a frame above which the tolerance tightens
_SETTLED = 0.02  # a move of the prior, relative to the noise at the demapper, that changes nothing
_MAX_SHARE = 0.7  # of the channel message's variance that the posterior may keep; at 1 the division fails
_FIRST_LOADING = 0.04  # over the number of points: the least noise assumed, relative to the interference
_TIGHTENING = 0.6  # of the tolerance and the loading's square root, from one round to the next
_NOISY = 30  # the SNR of a frame below which noise hides whatever its weak modes lose
_SETBACK = 8.0  # noise variances by which a round may explain the frame worse than the best before it
_PROGRESS = 0.5  # rounds that are on their way to certainty shrink the prior's variance by more than this


class _Gaussian(NamedTuple):
    """A belief about what was sent."""

    mean: tf.Tensor
    variance: tf.Tensor  # for each pool


class Outcome(NamedTuple):
    """What the rounds have found. All but the likelihood are ``[frame, 1, 1, 1]``."""

    likelihood: Likelihood
    first_precision: tf.Tensor  # the likelihood's, after one round
    is_hard: tf.Tensor  # weak modes or the solver hold the frame back


class Ending(NamedTuple):
    """The last prior of frames that other rounds have detected. One round from it gives them a gradient."""

    is_known: tf.Tensor  # [frame, 1, 1, 1]
    mean: Split  # blocks
    variance: tf.Tensor


class _State(NamedTuple):
    iteration: tf.Tensor
    live: tf.Tensor  # [frame, 1, 1, 1]
    prior: _Gaussian
    unexplained: tf.Tensor  # r - G prior.mean
    outcome: Outcome
    least_misfit: tf.Tensor  # the mean power of `unexplained`, in the round that had the least


def _divide(linear: IterativeStep, moments: Moments, weighted: tf.Tensor, precision: tf.Tensor) -> _Gaussian:
    """The Gaussian that has the posterior's moments once multiplied by the channel's message."""
    mean = linear.belief(Split(moments.re, moments.im))
    variance = tf.minimum(linear.pooled(moments.variance), _MAX_SHARE / tf.maximum(precision, 1e-15))
    scale = 1 / (1 - variance * precision)
    return _Gaussian(scale * (mean - variance * weighted), scale * variance)


def pooled_rounds(
    subframes: Subframes,
    received: Received,
    posterior: Callable[[Likelihood], Moments],
    damping: tf.Tensor,
    tolerance: float,
    max_steps: int,
    may_give_up: bool,
    ending: Ending | None = None,
) -> Outcome:
    """Up to one round for each `damping`. With `may_give_up`, a hard frame stops as soon as it stalls."""
    scheme, linear = subframes.scheme, iterative_step(subframes, received)
    no, energy = received.no[..., None], linear.energy
    first_loading = _FIRST_LOADING / 2**scheme.num_bits_per_symbol * energy
    # The solver's error gathers in the delay bins at the ends of its segments. In a frame too strong for
    # noise to cause errors, that would be their main source.
    caution = tf.clip_by_value(tf.math.rsqrt(tf.maximum(energy / (_STRONG * no), 1.0)), 1 / 3, 1.0)
    leftover, num_samples = linear.leftover * no, math.prod(received.y.re.shape[1:])
    is_strong = scheme.occupancy * energy > _NOISY * no

    def implied_variance(misfit: tf.Tensor) -> tf.Tensor:
        """The prior's error as the received samples show it, less three standard errors of their noise.

        It exposes a posterior that is confident and wrong, which would otherwise be a fixed point.
        """
        excess = misfit - no * (1 + 3 / math.sqrt(num_samples))
        return tf.minimum(excess / tf.maximum(energy, 1e-15), scheme.occupancy)

    def iterate(state: _State) -> tuple[_State]:
        # The channel's message, from the LMMSE estimate under the prior
        old, tightening = state.prior, _TIGHTENING ** tf.cast(state.iteration, no.dtype)
        loading = tf.maximum(no, first_loading * tightening**2 * linear.overall(old.variance))
        allowed = tolerance * tf.maximum(caution * tightening, 1 / 8)
        solution = linear.solve(state.unexplained, old.variance, loading, allowed, max_steps)
        weighted, precision = linear.extrinsic(old.mean, solution)
        likelihood = linear.likelihood(weighted, precision)

        # The next prior, from the subframes' posterior
        new = _divide(linear, posterior(likelihood), weighted, precision)
        mean, variance = damp(new, old, tf.where(new.variance > _CERTAIN, linear.step * damping[state.iteration], 1.0))
        unexplained = linear.unexplained(mean)
        misfit = inner(unexplained, unexplained)
        implied = implied_variance(misfit)
        expected = linear.overall(variance)
        prior = _Gaussian(mean, tf.maximum(variance, implied + (variance - expected)))
        left, precision = linear.overall(prior.variance), linear.overall(precision)

        # Even certain symbols get one more round, which checks each with the others removed.
        moving = inner(mean - old.mean, mean - old.mean) * precision > _SETTLED
        live = state.live & (moving | (implied > 2 * expected + _CERTAIN))
        is_hard = (is_strong & (left * energy > leftover)) | ~solution.converged
        if may_give_up:
            live &= ~(is_hard & (left > _PROGRESS * linear.overall(old.variance)))
        if ending is not None:
            live &= ~ending.is_known
        # A few units can swing ever wider while the frame's variance stays small. Such a round is not kept.
        is_kept = ~(misfit > state.least_misfit + _SETBACK * no / num_samples)
        likelihood = select(is_kept, likelihood, state.outcome.likelihood)
        first_precision = tf.where(
            state.iteration == 0, frame_mean(likelihood.precision), state.outcome.first_precision
        )
        outcome = Outcome(likelihood, first_precision, is_hard)
        outcome, least_misfit = select(state.live, outcome, state.outcome), tf.minimum(misfit, state.least_misfit)
        return (_State(state.iteration + 1, live, prior, unexplained, outcome, least_misfit),)

    ones = tf.ones_like(no)
    nothing = linear.likelihood(linear.zeros, linear.ones)
    prior = _Gaussian(linear.zeros, linear.ones * scheme.occupancy)
    unexplained = linear.samples
    if ending is not None:
        last = _Gaussian(linear.belief(ending.mean), linear.ones * ending.variance)
        prior = select(ending.is_known, last, prior)
        unexplained = linear.unexplained(prior.mean)
    start = _State(tf.constant(0), ones > 0, prior, unexplained, Outcome(nothing, ones, ones < 0), 1e30 * ones)
    (end,) = tf.while_loop(
        lambda state: tf.reduce_any(state.live), iterate, (start,), maximum_iterations=damping.shape[0]
    )
    return end.outcome
