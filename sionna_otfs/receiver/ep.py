"""Expectation propagation."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._values import integer, real
from ..layer import register
from ..mapping.alphabet import Likelihood, Moments
from ..mapping.scheme import IndexModulation
from ..split import Split, select
from .chunks import Tensors
from .detector import IterativeDetector, Received, damp
from .linear import LinearStep
from .time_domain import frame_mean, inner, to_samples

_CERTAIN = 1e-7  # a variance so small that damping could only slow things down
_STRONG = 12  # the SNR of a frame above which the tolerance tightens
_SETTLED = 0.02  # a move of the prior, relative to the noise at the demapper, that changes nothing
_MAX_SHARE = 0.7  # of the channel message's variance that the posterior may keep; at 1 the division fails
_FIRST_LOADING = 0.04  # over the number of points: the least noise assumed, relative to the interference
_TIGHTENING = 0.6  # of the tolerance and the loading's square root, from one round to the next


class _Gaussian(NamedTuple):
    """A belief about the transmitted samples."""

    mean: tf.Tensor  # planes
    variance: tf.Tensor  # [frame, 1, 1, 1]


class _State(NamedTuple):
    iteration: tf.Tensor
    live: tf.Tensor  # [frame, 1, 1, 1]
    prior: _Gaussian
    unexplained: tf.Tensor
    likelihood: Likelihood
    first_precision: tf.Tensor


def _calibrate(llrs: tf.Tensor, feedback: tf.Tensor, is_index: np.ndarray) -> tf.Tensor:
    """Shrink extrinsic LLRs by `feedback`, the share of their precision that the later rounds added.

    The first round's LLRs are calibrated. Later ones are too sure, because a wrong subframe cancels its own
    units' interference in its own favour. The two laws are fits of the cross-entropy over seven settings.
    """
    feedback = tf.clip_by_value(feedback, 0.0, 0.5)
    return tf.where(is_index, llrs * (1 - feedback) ** 1.5, llrs / (1 + 0.08 * feedback * tf.abs(llrs)))


@register
class EPDetector(IterativeDetector):
    """Expectation propagation between the time-domain taps and the exact posterior of each subframe.

    A round takes the LMMSE estimate under a Gaussian prior, removes that prior, finds each subframe's
    posterior over its legal patterns, and turns what that added into the next prior. A round costs in
    proportion to M N P. Each frame stops when its prior settles.

    It works for every scheme and constellation, and is differentiable. Its LLRs are corrected for the
    overconfidence that feedback brings, so that they predict its errors.

    Parameters
    ----------
    scheme : Any.
    num_iter : The most rounds.
    damping : The weight of a round's new prior, above 0 and up to 1.
    tolerance : The first round's conjugate gradients stop when their error is this share of the
        estimate's own. Later rounds and strong frames tighten it.
    max_steps : The most conjugate-gradient steps in a round.
    trainable_damping : Learn a damping for each round.
    hard_out, chunk_size, constellation, precision : As for `Detector`.

    Input
    -----
    y, h, no : As for `Detector`.
    prior : Optional LLRs from a decoder, ``[batch, scheme.num_bits]``. The output includes them, as
        Sionna's detectors do: subtract them for the extrinsic part.

    Output
    ------
    ``[batch, scheme.num_bits]``: LLRs, log P(1)/P(0), or their signs as bits.
    """

    def __init__(
        self,
        scheme: IndexModulation,
        num_iter: int = 10,
        damping: float = 0.9,
        *,
        tolerance: float = 0.2,
        max_steps: int = 50,
        trainable_damping: bool = False,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, num_iter, damping, trainable_damping, hard_out=hard_out, **kwargs)
        self.tolerance = real("tolerance", tolerance, 0, 1)
        self.max_steps = integer("max_steps", max_steps)

    def _divide(self, moments: Moments, weighted: tf.Tensor, precision: tf.Tensor) -> _Gaussian:
        """The Gaussian that has the posterior's moments once multiplied by the channel's message."""
        variance = frame_mean(moments.variance)
        mean = to_samples(self.scheme.grid, Split(moments.re, moments.im).map(self._subframes.to_frames))
        variance = tf.minimum(variance, _MAX_SHARE / tf.maximum(precision, 1e-15))
        scale = 1 / (1 - variance * precision)
        return _Gaussian(scale * (mean - variance * weighted), scale * variance)

    def _implied_variance(self, unexplained: tf.Tensor, no: tf.Tensor, energy: tf.Tensor) -> tf.Tensor:
        """The prior's error as the received samples show it, less three standard errors of their noise.

        It exposes a posterior that is confident and wrong, which would otherwise be a fixed point.
        """
        noise = no * (1 + 3 / np.sqrt(self.scheme.grid.num_units))
        return tf.minimum((inner(unexplained, unexplained) - noise) / tf.maximum(energy, 1e-15), self.scheme.occupancy)

    def _detect(self, received: Received, frames: Tensors, shared: Tensors) -> Tensors:
        linear, posterior = LinearStep(self._subframes, received), self._posterior(shared["points"])
        bit_prior = self._subframes.prior(frames["prior"]) if "prior" in frames else None
        no, energy = received.no[..., None], linear.spectrum.energy
        first_loading = _FIRST_LOADING / 2**self.scheme.num_bits_per_symbol * energy
        # The solver's error gathers in the delay bins at the ends of its segments. In a frame too strong for
        # noise to cause errors, that would be their main source.
        caution = tf.clip_by_value(tf.math.rsqrt(tf.maximum(energy / (_STRONG * no), 1.0)), 1 / 3, 1.0)

        def iterate(state: _State) -> tuple[_State]:
            old, tightening = state.prior, _TIGHTENING ** tf.cast(state.iteration, self.rdtype)
            loading = tf.maximum(no, first_loading * tightening**2 * old.variance)
            tolerance = self.tolerance * tf.maximum(caution * tightening, 1 / 8)
            solution = linear.solve(state.unexplained, old.variance, loading, tolerance, self.max_steps)
            weighted, precision = linear.extrinsic(old.mean, solution)
            likelihood = linear.likelihood(weighted, precision)
            new = self._divide(posterior.moments(likelihood, bit_prior), weighted, precision)
            weight = tf.where(new.variance > _CERTAIN, shared["damping"][state.iteration], 1.0)
            mean, variance = damp(new, old, weight)
            unexplained = linear.unexplained(mean)
            implied = self._implied_variance(unexplained, no, energy)
            # Even certain symbols get one more round, which checks each with the others removed.
            moving = inner(mean - old.mean, mean - old.mean) * precision > _SETTLED
            live = state.live & (moving | (implied > 2 * variance + _CERTAIN))
            likelihood = select(state.live, likelihood, state.likelihood)
            return (
                _State(
                    state.iteration + 1,
                    live,
                    _Gaussian(mean, tf.maximum(variance, implied)),
                    unexplained,
                    likelihood,
                    tf.where(state.iteration == 0, precision, state.first_precision),
                ),
            )

        zeros, ones = tf.zeros_like(linear.samples), tf.ones_like(no)
        nothing = Likelihood(*received.y.map(tf.zeros_like).map(self._subframes.to_blocks), ones)
        start = _State(
            tf.constant(0),
            ones > 0,
            _Gaussian(zeros, ones * self.scheme.occupancy),
            linear.samples,
            nothing,
            ones,
        )
        (end,) = tf.while_loop(
            lambda state: tf.reduce_any(state.live), iterate, (start,), maximum_iterations=self.num_iter
        )
        feedback = 1 - end.first_precision / tf.maximum(end.likelihood.precision, 1e-15)
        return end.likelihood._asdict() | {"feedback": feedback[:, 0, 0]}

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None, prior: tf.Tensor | None = None) -> tf.Tensor:
        more = {} if prior is None else {"prior": self._prior(prior)}
        outputs, known = self._run(y, h, no, **more), more.get("prior", 0.0)
        extrinsic = self._llrs(outputs | more) - known
        return self._output(known + _calibrate(extrinsic, outputs["feedback"], self.scheme.index_bit_mask()))
