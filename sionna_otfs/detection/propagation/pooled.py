"""Expectation propagation on conjugate gradients, with one variance for a frame or for each pool of its units.

The steps have the numbers that they have in `EPDetector`. docs/detection.md says what each safeguard buys.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from ...channel.time_domain import frame_mean, inner
from ...core.split import Split, select
from ...mapping.alphabet import Likelihood, Moments
from ...mapping.subframes import Subframes
from ..chunked import Received, damp
from ..solver.iterative import IterativeStep
from ..solver.local import iterative_step
from .streams import separated

_TIGHTENING, _TIGHTEST = 0.6, 1 / 8  # of the tolerance, from one iteration to the next and in all
_STRONG, _MOST_CAUTION = 12, 1 / 3  # the SNR of a frame above which the tolerance tightens further, and by how much
_MAX_SHARE = 0.7  # of the extrinsic variance that the posterior may keep; at 1 the division fails
_UNDAMPED = 1e-7  # a variance so small that damping could only slow things down
_STANDARD_ERRORS = 3.0  # of the residual's power, that may be chance
_SETTLED = 0.02  # a move of the prior, relative to the noise at the demapper, that changes nothing
_SETBACK = 8.0  # noise variances by which an iteration may explain the frame worse than the best before it
_UNCERTAIN = 0.01  # a frame's summed posterior variances, over the extrinsic one. An undecided unit adds about 1
_PROGRESS = 0.5  # iterations that are on their way to certainty shrink the prior's variance by more than this


class _Gaussian(NamedTuple):
    """A belief about what was sent."""

    mean: tf.Tensor
    variance: tf.Tensor  # for each pool


class Outcome(NamedTuple):
    """What the iterations have found. All but the likelihood are ``[frame, 1, 1, 1]``."""

    likelihood: Likelihood
    first_inv_var: tf.Tensor  # the likelihood's, after one iteration
    is_interfered: tf.Tensor  # weak modes leave more interference than a variance for each pool can describe
    converged: tf.Tensor  # conjugate gradients met their tolerance


class _State(NamedTuple):
    iteration: tf.Tensor
    live: tf.Tensor  # [frame, 1, 1, 1]
    prior: _Gaussian
    residual: tf.Tensor  # r - G prior.mean
    outcome: Outcome
    least_residual: tf.Tensor  # its mean power, in the iteration that had the least
    streams: Any  # with several of them, the outcome's uncertainty, and the arguments of `ArrayStep.joint`


def _divided(linear: IterativeStep, moments: Moments, weighted: tf.Tensor, inv_var: tf.Tensor) -> _Gaussian:
    """Step 4: the Gaussian that has the posterior's moments once multiplied by the extrinsic message."""
    mean = linear.belief(Split(moments.re, moments.im))
    variance = tf.minimum(linear.pooled(moments.variance), _MAX_SHARE / tf.maximum(inv_var, 1e-15))
    scale = 1 / (1 - variance * inv_var)
    return _Gaussian(scale * (mean - variance * weighted), scale * variance)


def pooled_iterations(
    subframes: Subframes,
    received: Received,
    posterior: Callable[[Likelihood], Moments],
    damping: tf.Tensor,
    tolerance: float,
    max_steps: int,
    stop_stalled: bool,
    start: tuple[tf.Tensor, Split, tf.Tensor] | None,
) -> Outcome:
    """Up to one iteration for each `damping`.

    With `stop_stalled`, a strong frame that needs another solver stops as soon as it stalls. A weaker one goes on,
    because its later iterations usually converge, and then make fewer errors than that solver. `start` marks frames,
    ``[frame]``, that get just one iteration, from a prior of the given mean and variance.
    """
    scheme = subframes.scheme
    linear: Any = iterative_step(subframes, received)
    no, energy, has_streams = received.no[..., None], linear.energy, received.num_tx > 1
    # The solver's error gathers in the delay bins at the ends of its segments. In a frame too strong for
    # noise to cause errors, that would be their main source.
    caution = tf.clip_by_value(tf.math.rsqrt(tf.maximum(energy / (_STRONG * no), 1.0)), _MOST_CAUTION, 1.0)
    num_samples, is_strong = math.prod(received.y.re.shape[1:]), scheme.mean_energy * energy > linear.least_snr * no

    def implied_variance(residual_power: tf.Tensor) -> tf.Tensor:
        """The prior's error as the received samples show it, less three standard errors of their noise.

        It exposes a posterior that is confident and wrong, which would otherwise be a fixed point.
        """
        excess = residual_power - no * (1 + _STANDARD_ERRORS / math.sqrt(num_samples))
        return tf.minimum(excess / tf.maximum(energy, 1e-15), scheme.mean_energy)

    def iterate(state: _State) -> tuple[_State]:
        # Steps 1 and 2
        old, tightening = state.prior, _TIGHTENING ** tf.cast(state.iteration, no.dtype)
        allowed = tolerance * tf.maximum(caution * tightening, _TIGHTEST)
        solution = linear.solve(state.residual, old.variance, allowed, max_steps)
        weighted, inv_var = linear.extrinsic(old.mean, solution)
        likelihood = linear.likelihood(weighted, inv_var)

        # Steps 3 to 5
        moments = posterior(likelihood)
        new = _divided(linear, moments, weighted, inv_var)
        mean, variance = damp(new, old, tf.where(new.variance > _UNDAMPED, linear.step * damping[state.iteration], 1.0))
        residual = linear.residual(mean)
        residual_power = inner(residual, residual)
        implied, expected = implied_variance(residual_power), linear.overall(variance)
        prior = _Gaussian(mean, tf.maximum(variance, implied + (variance - expected)))
        left, inv_var = linear.overall(prior.variance), linear.overall(inv_var)

        # Step 6. Even certain symbols get one more iteration, which checks each with the others removed.
        moving = inner(mean - old.mean, mean - old.mean) * inv_var > _SETTLED
        live = state.live & (moving | (implied > 2 * expected + 1e-7)) & ~runs_once
        is_interfered = is_strong & (left * energy > linear.most_interference * no)
        if stop_stalled:
            is_stalled = left > _PROGRESS * linear.overall(old.variance)
            live &= ~(is_strong & is_stalled & (is_interfered | ~solution.converged))
        # A few units can swing ever wider while the frame's variance stays small. Such an iteration is not kept.
        is_kept = ~(residual_power > state.least_residual + _SETBACK * no / num_samples)
        likelihood = select(is_kept, likelihood, state.outcome.likelihood)
        first = tf.where(state.iteration == 0, frame_mean(likelihood.inv_var), state.outcome.first_inv_var)
        outcome = select(state.live, Outcome(likelihood, first, is_interfered, solution.converged), state.outcome)
        least = tf.minimum(residual_power, state.least_residual)
        streams = state.streams
        if has_streams:
            uncertainty = frame_mean(moments.variance) * inv_var * subframes.units.size
            latest = uncertainty, old.mean, solution.correction, solution.coupling
            streams = select(state.live & is_kept, latest, streams)
        return (_State(state.iteration + 1, live, prior, residual, outcome, least, streams),)

    ones = tf.ones_like(no)
    prior, residual, runs_once = _Gaussian(linear.zeros, linear.ones * scheme.mean_energy), linear.samples, ones < 0
    if start is not None:
        runs_once, variance = (tf.reshape(x, no.shape) for x in (start[0], start[2]))
        prior = select(runs_once, _Gaussian(linear.belief(start[1]), linear.ones * variance), prior)
        residual = linear.residual(prior.mean)
    nothing = Outcome(linear.likelihood(linear.zeros, linear.ones), ones, ones < 0, ones > 0)
    streams = (ones, linear.zeros, linear.zeros, linear.no_coupling()) if has_streams else ()
    first = _State(tf.constant(0), ones > 0, prior, residual, nothing, 1e30 * ones, streams)
    (end,) = tf.while_loop(
        lambda state: tf.reduce_any(state.live), iterate, (first,), maximum_iterations=damping.shape[0]
    )
    if not has_streams:
        return end.outcome
    pooled, is_uncertain = end.outcome.likelihood, end.streams[0] > _UNCERTAIN
    pooled = pooled._replace(inv_var=pooled.inv_var + tf.zeros_like(pooled.re))

    def by_place() -> Likelihood:
        return select(is_uncertain, separated(subframes, linear.joint(*end.streams[1:]), posterior, no.dtype), pooled)

    return end.outcome._replace(likelihood=tf.cond(tf.reduce_any(is_uncertain), by_place, lambda: pooled))
