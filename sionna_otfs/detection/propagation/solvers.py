"""The solvers that EP and LMMSE choose from. Each serves one chunk of frames."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...channel.time_domain import frame_mean
from ...core.split import Split, select
from ...mapping.alphabet import AxisLikelihood, Likelihood, Moments
from ...mapping.subframes import Subframes
from ..chunked import Received
from ..limits import fits_banded_solver
from ..solver.columns import component_mean, to_blocks
from ..solver.dense import DenseStep
from ..solver.local import iterative_step
from ..solver.weak_modes import WeakModeStep
from .per_component import axis_likelihood, banded_iterations, dense_iterations, first_inv_vars
from .pooled import pooled_iterations

Posterior = Callable[[Likelihood | AxisLikelihood], Moments]

_STRONG = 300  # the SNR of a frame above which weak modes matter to LMMSE, and a banded factor is the cheaper way


class Solved(NamedTuple):
    """What a solver found. The first two hold blocks, and the others are ``[frame]``."""

    likelihood: Likelihood | AxisLikelihood  # of each unit, from the channel and the priors of all other units
    mean: Split  # the LMMSE estimate. From the banded solver's EP, the mean of its last prior
    variance: tf.Tensor  # of that prior
    first_inv_var: tf.Tensor  # the likelihood's mean inverse variance in the first iteration
    is_banded: tf.Tensor  # 1 where the banded solver found it, and else 0
    unsolved: tf.Tensor  # 1 where the solver gave up


class Solver:
    """The interface. `tolerance` and `max_steps` are those of conjugate gradients.

    A gradient runs the same method again. It passes the first run's result as `found`, so that a solver whose own
    steps have no gradient can take others that end near the same result.
    """

    def __init__(self, subframes: Subframes, received: Received, tolerance: float, max_steps: int) -> None:
        self._subframes, self._received, self._tolerance, self._max_steps = subframes, received, tolerance, max_steps
        self._mean_energy, self._zero = subframes.scheme.mean_energy, tf.zeros_like(received.no[:, 0, 0])

    def lmmse(self, found: Solved | None) -> Solved:
        """One estimate under a prior of no mean."""
        raise NotImplementedError

    def ep(self, posterior: Posterior, damping: tf.Tensor, found: Solved | None) -> Solved:
        """Up to one iteration for each `damping`."""
        raise NotImplementedError

    def _solved(self, likelihood: Any, **fields: Any) -> Solved:
        """With an inverse variance for each unit, and zeros for the fields that are not given."""
        zeros = tf.zeros_like(likelihood.re)
        solved = Solved(likelihood._replace(inv_var=likelihood.inv_var + zeros), Split(zeros, zeros), *[self._zero] * 4)
        by_frame = {name: tf.reshape(x, [-1]) for name, x in fields.items() if name != "mean"}
        solved = solved._replace(**fields | by_frame)
        return tf.nest.map_structure(lambda x: tf.cast(x, self._zero.dtype), solved)


class ConjugateGradients(Solver):
    """One variance for the frame, or for each pool of its units, at a cost of M N P for each step."""

    def _lmmse(self, skip_strong: bool) -> tuple[Solved, tf.Tensor]:
        """Also the frames that the banded solver would serve better."""
        linear, no = iterative_step(self._subframes, self._received), self._received.no[..., None]
        is_strong = self._mean_energy * linear.energy > _STRONG * no
        samples = tf.where(is_strong & skip_strong, tf.zeros_like(no), linear.samples)  # nothing to solve takes no step
        solution = linear.solve(samples, self._mean_energy * linear.ones, self._tolerance, self._max_steps)
        estimate = linear.frames(self._mean_energy * solution.correction).map(self._subframes.to_blocks)
        likelihood = linear.likelihood(*linear.extrinsic(linear.zeros, solution))
        return self._solved(likelihood, mean=estimate, unsolved=~solution.converged), is_strong | ~solution.converged

    def _ep(
        self, posterior: Posterior, damping: tf.Tensor, found: Solved | None, stop_stalled: bool
    ) -> tuple[Solved, tf.Tensor]:
        """Likewise."""
        start = found and (found.is_banded > 0, found.mean, found.variance)
        limits = self._tolerance, self._max_steps
        outcome = pooled_iterations(self._subframes, self._received, posterior, damping, *limits, stop_stalled, start)
        solved = self._solved(outcome.likelihood, first_inv_var=outcome.first_inv_var, unsolved=~outcome.converged)
        return solved, outcome.is_interfered | ~outcome.converged

    def lmmse(self, found: Solved | None) -> Solved:
        return self._lmmse(skip_strong=False)[0]

    def ep(self, posterior: Posterior, damping: tf.Tensor, found: Solved | None) -> Solved:
        return self._ep(posterior, damping, found, stop_stalled=False)[0]


class Banded(ConjugateGradients):
    """An exact estimate, and a variance for each component, at a cost of M N P^2.

    Its gradient is that of conjugate gradients: of their whole solution for LMMSE, and for EP of one iteration from
    the last prior.
    """

    def _banded_lmmse(self) -> Solved:
        step, no = WeakModeStep(self._subframes, self._received), self._received.no
        prior = first_inv_vars(self._subframes, no.shape[0], no.dtype)
        found = step.extrinsic(step.fit(0 * prior, self._mean_energy + 0 * no), 0 * prior, prior)
        estimate = to_blocks(self._subframes, found.estimate * found.inv_var / (found.inv_var + prior))
        return self._solved(step.likelihood(found), mean=estimate, is_banded=self._zero + 1)

    def _banded_ep(self, posterior: Posterior, num_iter: int, live: tf.Tensor) -> Solved:
        step, no = WeakModeStep(self._subframes, self._received), self._received.no
        prior, live = first_inv_vars(self._subframes, no.shape[0], no.dtype), tf.reshape(live, no.shape)
        last, first_inv_var = banded_iterations(self._subframes, step, posterior, prior, live, num_iter)
        ending = {"mean": to_blocks(self._subframes, last.mean), "variance": component_mean(last.variance)}
        return self._solved(step.likelihood(last), first_inv_var=first_inv_var, is_banded=self._zero + 1, **ending)

    def lmmse(self, found: Solved | None) -> Solved:
        return super().lmmse(found) if found else self._banded_lmmse()

    def ep(self, posterior: Posterior, damping: tf.Tensor, found: Solved | None) -> Solved:
        if found:
            return super().ep(posterior, damping, found)
        return self._banded_ep(posterior, damping.shape[0], self._zero == 0)


class Auto(Banded):
    """Conjugate gradients, and then the banded solver for the frames that need it."""

    _runs_banded = True

    @property
    def _has_banded(self) -> bool:
        return fits_banded_solver(self._subframes.scheme, self._received.taps.re.shape[1], self._received.antennas)

    def _where_needed(self, quick: Solved, needed: tf.Tensor, banded: Callable[[], Solved]) -> Solved:
        needed = tf.reshape(needed, [-1]) & (self._subframes.scheme.num_data_units > 1)  # one meets no interference
        quick = quick._replace(unsolved=tf.cast(needed, self._zero.dtype))
        if not (self._has_banded and self._runs_banded):
            return quick

        def solve() -> Solved:
            exact = banded()
            return select(needed & tf.math.is_finite(frame_mean(exact.likelihood.re))[:, 0, 0, 0], exact, quick)

        return tf.cond(tf.reduce_any(needed), solve, lambda: quick)

    def lmmse(self, found: Solved | None) -> Solved:
        return super().lmmse(found) if found else self._where_needed(*self._lmmse(self._has_banded), self._banded_lmmse)

    def ep(self, posterior: Posterior, damping: tf.Tensor, found: Solved | None) -> Solved:
        quick, needed = self._ep(posterior, damping, found, stop_stalled=self._has_banded)
        if found:
            return quick
        return self._where_needed(quick, needed, lambda: self._banded_ep(posterior, damping.shape[0], needed))


class FirstOfAuto(Auto):
    """Leaves the frames that need the banded solver marked as unsolved, for a caller that runs it by itself."""

    _runs_banded = False


class Dense(Solver):
    """The textbook algorithms on the full matrix, in double precision. Their gradient is exact."""

    _stop_settled = False

    def _start(self) -> tuple[DenseStep, tf.Tensor]:
        prior = first_inv_vars(self._subframes, self._zero.shape[0], tf.float64)
        return DenseStep(self._subframes, self._received), prior

    def lmmse(self, found: Solved | None) -> Solved:
        step, prior = self._start()
        estimate, inv_var = step.extrinsic(0 * prior, prior)
        mean = to_blocks(self._subframes, estimate * inv_var / (inv_var + prior))
        return self._solved(axis_likelihood(self._subframes, estimate, inv_var), mean=mean)

    def ep(self, posterior: Posterior, damping: tf.Tensor, found: Solved | None) -> Solved:
        (step, prior), stops = self._start(), (damping.shape[0], self._stop_settled)
        estimate, inv_var, first = dense_iterations(self._subframes, step, posterior, prior, *stops)
        return self._solved(axis_likelihood(self._subframes, estimate, inv_var), first_inv_var=first)


class BySymbol(Dense):
    """What "auto" means if the waveform keeps its symbols apart. Its units fade too unevenly to share a variance."""

    _stop_settled = True


SOLVERS = {"auto": Auto, "first of auto": FirstOfAuto, "cg": ConjugateGradients, "banded": Banded, "dense": Dense}


def warn_of_unsolved(unsolved: tf.Tensor) -> None:
    """Only an eager call can tell."""
    if tf.executing_eagerly() and np.any(unsolved):
        warnings.warn(
            f"The solver gave up on {np.count_nonzero(unsolved)} of {len(unsolved)} frames, which may hold needless "
            'errors. Use solver="auto", and a smaller frame or fewer taps.',
            stacklevel=3,
        )
