"""The solvers that EP and LMMSE choose from. Each is a value, and "auto" is one that holds two others."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from ...channel.operator import frame_mean
from ...core.dense import diagonal
from ...core.split import Split, select
from ...mapping.alphabet import Likelihood
from ...mapping.codewords import Subframes
from ..chunked import Received
from .array import ArrayStep
from .dense import (
    DenseStep,
    axis_likelihood,
    component_mean,
    dense_iterations,
    first_inv_vars,
    to_blocks,
    unit_likelihood,
)
from .local import LocalStep
from .places import AVERAGED, DensePlaces, Joint, Posterior, place_iterations
from .pooled import IterativeStep, pooled_iterations
from .weak_modes import WeakModeStep, banded_iterations
from .windows import WindowStep

_LMMSE_OUTSIDE = 30.0  # its estimate is exact in any window, so it bears that much more interference than EP does
_GRADIENT_STEPS = 20  # a gradient keeps every step in memory, and each solve starts where the last one ended
_STRONG = 300  # the SNR of a frame above which weak modes matter to LMMSE, and a banded factor is the cheaper way


class Solved(NamedTuple):
    """What a solver found. The last four are ``[frame]``."""

    evidence: dict[str, tf.Tensor]  # as `Posterior.evidence` gives it
    mean: Split  # the LMMSE estimate, as blocks. From the banded solver's EP, the mean of its last prior
    variance: tf.Tensor  # of that prior
    feedback: tf.Tensor  # what the later iterations added to the likelihood's inverse variance, over the first's
    is_banded: tf.Tensor  # 1 where the banded solver found it, and else 0
    unsolved: tf.Tensor  # 1 where the solver gave up


class Problem(NamedTuple):
    """One chunk of frames. It asks for one iteration of EP for each `damping`, or without any for the LMMSE estimate.

    A gradient solves it again, with the first result as `found`. A solver whose own steps have no gradient can then
    take others that end near the same result.
    """

    subframes: Subframes
    received: Received
    found: Solved | None
    posterior: Posterior
    damping: Any
    live: Any = True  # [frame]: those whose result is needed

    def solved(self, likelihood: Any, inv_vars: Any = None, **fields: Any) -> Solved:
        """With zeros for the fields that are not given. `inv_vars` are the first and the last mean inverse variance."""
        zero = tf.zeros_like(self.received.no[:, 0, 0])
        zeros = tf.zeros([zero.shape[0], *self.subframes.units.shape], zero.dtype)
        if not isinstance(likelihood, Joint):
            likelihood = likelihood._replace(inv_var=likelihood.inv_var + tf.zeros_like(likelihood.re))
        if inv_vars is not None:
            first, last = (tf.reshape(x, [-1]) for x in inv_vars)
            fields["feedback"] = last / tf.maximum(first, 1e-15) - 1
        solved = Solved(self.posterior.evidence(likelihood), Split(zeros, zeros), *[zero] * 4)
        by_frame = {name: tf.reshape(x, [-1]) for name, x in fields.items() if name != "mean"}
        return tf.nest.map_structure(lambda x: tf.cast(x, zero.dtype), solved._replace(**fields | by_frame))


class Solver(Protocol):
    def __call__(self, problem: Problem) -> Solved: ...


def iterative_step(subframes: Subframes, received: Received) -> IterativeStep:
    """The step that suits the antennas and the scheme's waveform."""
    if received.antennas != (1, 1):
        return ArrayStep(subframes, received)
    grid = subframes.grid
    return (IterativeStep if grid.waveform.spreads_evenly(grid) else LocalStep)(subframes, received)


@dataclass(frozen=True)
class ConjugateGradients:
    """One variance for the frame, or for each pool of its units, at a cost of M N P for each step.

    A frame is unsolved if they do not converge. With `is_strict`, so is one that the banded solver would serve better,
    and with `hands_over` they then spend no more time on it.
    """

    tolerance: float
    max_steps: int
    is_strict: bool = False
    hands_over: bool = False

    def __call__(self, problem: Problem) -> Solved:
        subframes, received, found, posterior, damping, _ = problem
        linear, limits = iterative_step(subframes, received), (self.tolerance, self.max_steps)
        if damping is None:
            energy, no = subframes.scheme.mean_energy, received.no[..., None]
            is_hard = energy * linear.energy > _STRONG * no
            is_skipped = is_hard & (self.hands_over and found is None)  # with nothing to solve, it takes no step
            solution = linear.solve(tf.where(is_skipped, 0 * no, linear.samples), energy * linear.ones, *limits)
            (likelihood, mean), converged = linear.lmmse(energy, solution), solution.converged
            fields: dict[str, Any] = {"mean": mean}
        else:
            start = found and (found.is_banded > 0, found.mean, found.variance)
            outcome = pooled_iterations(
                linear, subframes, received, posterior, damping, *limits, self.hands_over, start
            )
            likelihood, *inv_vars, is_hard, converged = outcome
            fields = {"inv_vars": inv_vars}
        meets_interference = subframes.num_data_units > 1
        unsolved = (is_hard | ~converged) & meets_interference if self.is_strict else ~converged
        return problem.solved(likelihood, unsolved=unsolved, **fields)


@dataclass(frozen=True)
class Banded:
    """An exact estimate, and a variance for each component, at a cost of M N P^2.

    Its `gradient` is that of conjugate gradients: of their whole solution for LMMSE, and for EP of one iteration from
    the last prior.
    """

    gradient: ConjugateGradients

    def __call__(self, problem: Problem) -> Solved:
        subframes, received, found, posterior, damping, live = problem
        if found is not None:
            return self.gradient(problem)
        step, no = WeakModeStep(subframes, received), received.no
        prior, is_banded = first_inv_vars(subframes, no.shape[0], no.dtype), tf.ones_like(no)
        if damping is None:
            last = step.extrinsic(step.fit(0 * prior, subframes.scheme.mean_energy + 0 * no), 0 * prior, prior)
            fields: dict[str, Any] = {
                "mean": to_blocks(subframes, last.estimate * last.inv_var / (last.inv_var + prior))
            }
        else:
            live = tf.reshape(live, [-1, 1, 1]) & (is_banded > 0)
            last, first = banded_iterations(subframes, step, posterior, prior, live, damping.shape[0])
            mean, variance = to_blocks(subframes, last.mean), component_mean(last.variance)
            fields = {
                "mean": mean,
                "variance": variance,
                "inv_vars": (first, frame_mean(unit_likelihood(subframes, *last[:2]).inv_var)),
            }
        return problem.solved(unit_likelihood(subframes, *last[:2]), is_banded=is_banded, **fields)


@dataclass(frozen=True)
class Auto:
    """The `first` solver, and then the `second` for the frames that it leaves unsolved."""

    first: Solver
    second: Solver

    def __call__(self, problem: Problem) -> Solved:
        quick = self.first(problem)
        if problem.found is not None:
            return quick
        needed = quick.unsolved > 0

        def solve() -> Solved:
            exact = self.second(problem._replace(live=needed))
            is_finite = tf.math.is_finite(frame_mean(next(iter(exact.evidence.values()))))[:, 0, 0, 0]
            return select(needed & is_finite, exact, quick)

        return tf.cond(tf.reduce_any(needed), solve, lambda: quick)


@dataclass(frozen=True)
class Textbook:
    """The textbook algorithms on the full matrix, in double precision. Their gradient is exact.

    With `by_unit`, the result has one variance for both components of a unit, as that of the other solvers has.
    """

    stops_settled: bool = False
    by_unit: bool = False

    def __call__(self, problem: Problem) -> Solved:
        subframes, received, _, posterior, damping, _ = problem
        step, prior = DenseStep(subframes, received), first_inv_vars(subframes, received.no.shape[0], tf.float64)
        if damping is None:
            estimate, inv_var = step.extrinsic(0 * prior, prior)
            fields: dict[str, Any] = {"mean": to_blocks(subframes, estimate * inv_var / (inv_var + prior))}
        else:
            stops = damping.shape[0], self.stops_settled
            estimate, inv_var, first = dense_iterations(subframes, step, posterior, prior, *stops)
            fields = {"inv_vars": (first, component_mean(inv_var))}
        likelihood = unit_likelihood if self.by_unit else axis_likelihood
        return problem.solved(likelihood(subframes, estimate, inv_var), **fields)


@dataclass(frozen=True)
class Dense:
    """EP on the full matrix, with a covariance for each place."""

    def __call__(self, problem: Problem) -> Solved:
        subframes, received, _, posterior, damping, _ = problem
        if damping is None:
            return Textbook()(problem)
        prior = posterior.first_prior(received.no.shape[0], tf.float64)
        joint, *inv_vars, _ = place_iterations(DensePlaces(subframes, received), posterior, prior, damping.shape[0])
        return problem.solved(joint, inv_vars)


@dataclass(frozen=True)
class Places:
    """EP for more streams than receive antennas: a prior for each place, at a cost of M N P for each step.

    Such frames converge slowly, so it takes twice the iterations.
    """

    max_steps: int

    def __call__(self, problem: Problem) -> Solved:
        subframes, received, found, posterior, damping, _ = problem
        max_steps = self.max_steps if found is None else min(self.max_steps, _GRADIENT_STEPS)
        step = functools.partial(ArrayStep(subframes, received).by_places, max_steps)
        prior = posterior.first_prior(received.no.shape[0], received.no.dtype)
        likelihood, *inv_vars, is_rough = place_iterations(step, posterior, prior, 2 * damping.shape[0], AVERAGED)
        return problem.solved(likelihood, inv_vars, unsolved=is_rough)


@dataclass(frozen=True)
class Windows:
    """For OFDM: a covariance for each place, at a cost of M N times the square of the windows' `size`.

    With `is_strict`, a frame that needs wider windows is unsolved.
    """

    size: int
    tolerance: float
    max_steps: int
    is_strict: bool = False

    def __call__(self, problem: Problem) -> Solved:
        subframes, received, found, posterior, damping, _ = problem
        max_steps = self.max_steps if found is None else min(self.max_steps, _GRADIENT_STEPS)
        step = WindowStep(subframes, received, self.size, self.tolerance, max_steps)
        prior = posterior.first_prior(received.no.shape[0], received.no.dtype)
        if damping is not None:
            likelihood, *inv_vars, is_rough = place_iterations(step, posterior, prior, damping.shape[0])
            return problem.solved(likelihood, inv_vars, unsolved=is_rough & self.is_strict)
        # Each round tells the windows how well the last one knew the subcarriers outside them.
        own = diagonal(prior.inv_cov.re)
        mean, variance, is_rough = tf.while_loop(
            lambda *_: True,
            lambda mean, variance, _: tuple(step(prior, mean, variance, _LMMSE_OUTSIDE)[1:]),
            (prior.weighted, 0 * own, tf.zeros(own.shape[0], tf.bool)),
            maximum_iterations=2,
        )
        fields = *mean.scaled(2 / variance), tf.maximum(1 / variance - own, 1e-6 * own)
        return problem.solved(
            Likelihood(*map(subframes.to_blocks, fields)),
            mean=mean.map(subframes.to_blocks),
            unsolved=is_rough & self.is_strict,
        )


def warn_of_unsolved(unsolved: tf.Tensor) -> None:
    """Only an eager call can tell."""
    if tf.executing_eagerly() and np.any(unsolved):
        warnings.warn(
            f"The solver gave up on {np.count_nonzero(unsolved)} of {len(unsolved)} frames, which may hold needless "
            'errors. Use solver="auto", and a smaller frame or fewer taps.',
            stacklevel=3,
        )
