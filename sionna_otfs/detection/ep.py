"""Expectation propagation."""

from functools import partial
from typing import Any

import tensorflow as tf

from ..channel.time_domain import frame_mean
from ..core.chunks import Tensors
from ..core.layer import register
from ..core.split import Split
from ..mapping.alphabet import Likelihood
from ..mapping.scheme import IndexModulation
from .chunked import IterativeDetector, Received
from .kinds.linear import EP
from .propagation.calibration import calibrate
from .propagation.per_unit import per_unit_rounds
from .propagation.pooled import Ending, pooled_rounds
from .solver.exact import ExactStep, part_mean, to_parts
from .solver.tiers import exact_where, has_exact_step, with_unsolved

_KEYS = EP.defaults()
_MAX_FEEDBACK = 8.0  # the most that the calibration was fitted on


@register
class EPDetector(IterativeDetector):
    """Expectation propagation between the time-domain taps and the exact posterior of each subframe.

    A round takes the LMMSE estimate under a Gaussian prior, removes that prior, finds each subframe's
    posterior over its legal patterns, and turns what that added into the next prior. Each frame stops when its
    prior settles.

    The rounds first keep one variance for the frame, and cost in proportion to $M N P$. A frame that this leaves
    limited by interference starts again with an exact solver and a variance for each unit, at $M N P^2$.
    Between arrays, the first rounds keep a variance for each transmit antenna.

    It works for every scheme and constellation, and is differentiable. Its LLRs are corrected for the
    overconfidence that feedback brings, so that they predict its errors.

    Parameters
    ----------
    scheme : Any.
    num_iter : The largest number of rounds. The exact solver gets half as many, with three updates in each.
    damping : The weight of a round's new prior while the frame has one variance, above 0 and up to 1.
    tolerance : The first round's conjugate gradients stop when their error is this share of the
        estimate's own. Later rounds and strong frames tighten it.
    max_steps : A frame whose conjugate gradients need more steps in a round is solved exactly.
    trainable_damping : Learn a damping for each round.
    hard_out, chunk_size, constellation, precision : As for `Detector`.

    Input
    -----
    y, h, no : As for `Detector`.
    prior : Optional LLRs from a decoder, ``[batch, scheme.num_bits]``. The output includes them, as
        Sionna's detectors do: subtract them for the extrinsic part.
    return_unsolved : Return `unsolved` too. Otherwise an eager call warns of such frames.

    Output
    ------
    llrs : ``[batch, scheme.num_bits]``: log P(1)/P(0), or their signs as bits.
    unsolved : ``[batch]``: True for a frame that needed the exact solver and could not have it. That takes up
        to 8,388,608 units times taps times pairs of antennas.

    References
    ----------
    Céspedes et al. (2014), with a subframe's posterior in place of a symbol's.

    Examples
    --------
    Two paths, and four frames at Eb/N0 = 30 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4))
    >>> channel = so.FixedPaths(gain=[1, 0.5], delay=[0, 8e-6], doppler=[0, 900])
    >>> bits, bits_hat = so.Link(scheme, channel, so.EPDetector(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    takes_priors = reports_unsolved = True

    def __init__(
        self,
        scheme: IndexModulation,
        num_iter: int = _KEYS.num_iter,
        damping: float = _KEYS.damping,
        *,
        tolerance: float = _KEYS.tolerance,
        max_steps: int = _KEYS.max_steps,
        trainable_damping: bool = False,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, _KEYS, num_iter, damping, trainable_damping, hard_out=hard_out, **kwargs)
        self.tolerance = _KEYS.checked("tolerance", tolerance)
        self.max_steps = _KEYS.checked("max_steps", max_steps)

    def _detect(self, received: Received, frames: Tensors, shared: Tensors) -> Tensors:
        subframes = self._layout(received.num_tx)
        bit_prior = subframes.prior(frames["prior"]) if "prior" in frames else None
        posterior = partial(self._posterior(shared["points"], subframes).moments, prior=bit_prior)
        ending = None
        if "kept_exact" in frames:
            mean = Split(frames["kept_re"], frames["kept_im"])
            ending = Ending(frames["kept_exact"][:, None, None, None] > 0, mean, frames["kept_variance"])
        has_exact = has_exact_step(subframes, received)
        pooled = pooled_rounds(
            subframes, received, posterior, shared["damping"], self.tolerance, self.max_steps, has_exact, ending
        )
        zeros = tf.zeros_like(pooled.likelihood.re)

        def outputs(likelihood: Likelihood, first_precision: tf.Tensor, mean: Split, variance: tf.Tensor) -> Tensors:
            feedback = frame_mean(likelihood.precision)[..., 0] / tf.maximum(first_precision, 1e-15) - 1
            by_unit = likelihood._replace(precision=likelihood.precision + zeros)
            kept = {"kept_re": mean.re, "kept_im": mean.im, "kept_variance": variance[..., None]}
            return by_unit._asdict() | kept | {"feedback": tf.clip_by_value(feedback[:, 0], 0.0, _MAX_FEEDBACK)}

        def exact(step: ExactStep) -> Tensors:
            precision = to_parts(Split(zeros, zeros)) + 1 / self.scheme.occupancy
            last, first_precision = per_unit_rounds(step, posterior, precision, pooled.is_hard[..., 0], self.num_iter)
            return outputs(step.likelihood(last), first_precision, step.to_blocks(last.mean), part_mean(last.variance))

        quick = outputs(pooled.likelihood, pooled.first_precision[..., 0], Split(zeros, zeros), 0 * received.no)
        return quick if ending is not None else exact_where(pooled.is_hard, quick, exact, subframes, received)

    def call(
        self, y: tf.Tensor, h: tf.Tensor, no: Any = None, prior: tf.Tensor | None = None, return_unsolved: bool = False
    ) -> Any:
        outputs = self._run(y, h, no, **({} if prior is None else {"prior": partial(self._prior, prior)}))
        llrs, known = self._llrs(outputs), 0.0 if prior is None else outputs.unstacked(outputs["prior"])
        if prior is not None or not self._gives_bits:  # the correction turns no sign by itself
            feedback = tf.reshape(outputs["feedback"], [-1] + [1] * (llrs.shape.rank - 1))
            llrs = known + calibrate(llrs - known, feedback, self.scheme.index_bit_mask())
        return with_unsolved(self._output(llrs), outputs, return_unsolved)
