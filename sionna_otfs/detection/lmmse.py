"""Linear detection."""

from typing import Any

import tensorflow as tf

from ..core.chunks import Tensors
from ..core.layer import register
from ..core.split import Split
from ..mapping.alphabet import Likelihood
from ..mapping.scheme import IndexModulation
from .chunked import ChunkedDetector, Received
from .kinds.linear import LMMSE
from .solver.exact import ExactStep, to_parts
from .solver.local import iterative_step
from .solver.tiers import exact_where, has_exact_step, with_unsolved

_KEYS = LMMSE.defaults()
_STRONG = 300  # the SNR of a frame above which weak modes matter, and conjugate gradients cost more than a factor


@register
class LMMSEDetector(ChunkedDetector):
    r"""The LMMSE estimate, then the exact posterior of each subframe.

    $$ \hat{x} = v H^H (v H H^H + N_0 I)^{-1} y $$

    Here v is the mean energy of a unit. In dual mode it is the LLR detector of that scheme.

    A frame with an SNR under 25 dB is solved by conjugate gradients, and demapped with one bias and error
    variance for all units that fade alike. A stronger one is solved exactly, and each unit gets its own.

    Parameters
    ----------
    scheme : Any.
    tolerance : Conjugate gradients stop when their error is this share of the estimate's own.
    max_steps : A frame that needs more steps is solved exactly.
    hard_out, chunk_size, constellation, precision : As for `Detector`.

    Its input and output are those of `EPDetector`, without `prior`.

    Examples
    --------
    Two paths, and four frames at Eb/N0 = 30 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4))
    >>> channel = so.FixedPaths(gain=[1, 0.5], delay=[0, 8e-6], doppler=[0, 900])
    >>> bits, bits_hat = so.Link(scheme, channel, so.LMMSEDetector(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    reports_unsolved = True
    _maxlog = False

    def __init__(
        self,
        scheme: IndexModulation,
        *,
        tolerance: float = _KEYS.tolerance,
        max_steps: int = _KEYS.max_steps,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, hard_out=hard_out, **kwargs)
        self.tolerance = _KEYS.checked("tolerance", tolerance)
        self.max_steps = _KEYS.checked("max_steps", max_steps)

    def _detect(self, received: Received, frames: Tensors, shared: Tensors) -> Tensors:
        subframes, no = self._layout(received.num_tx), received.no[..., None]
        linear, variance = iterative_step(subframes, received), tf.ones_like(no) * self.scheme.occupancy
        is_strong = variance * linear.energy > _STRONG * no
        for_gradient = "kept_exact" in frames  # which goes through conjugate gradients in every frame
        is_skipped = is_strong & (has_exact_step(subframes, received) and not for_gradient)
        samples = tf.where(is_skipped, tf.zeros_like(no), linear.samples)  # nothing to solve takes no step
        solution = linear.solve(samples, variance * linear.ones, no, self.tolerance, self.max_steps)
        likelihood = linear.likelihood(*linear.extrinsic(linear.zeros, solution))
        estimate = linear.frames(variance * solution.correction)
        zeros = tf.zeros_like(likelihood.re)

        def outputs(likelihood: Likelihood, estimate: Split) -> Tensors:
            by_unit = likelihood._replace(precision=likelihood.precision + zeros)
            return by_unit._asdict() | {"estimate_re": estimate.re, "estimate_im": estimate.im}

        def exact(step: ExactStep) -> Tensors:
            mean = to_parts(Split(zeros, zeros))
            prior = mean + 1 / self.scheme.occupancy
            found = step.extrinsic(step.fit(mean, variance[..., 0]), mean, prior)
            biased = found.estimate * found.precision / (found.precision + prior)
            return outputs(step.likelihood(found), step.to_blocks(biased).map(subframes.to_frames))

        quick = outputs(likelihood, estimate)
        if for_gradient:
            return quick
        return exact_where(is_strong | ~solution.converged, quick, exact, subframes, received)

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None, return_unsolved: bool = False) -> Any:
        outputs = self._run(y, h, no)
        return with_unsolved(self._output(self._llrs(outputs, self._maxlog)), outputs, return_unsolved)

    def equalize(self, y: tf.Tensor, h: tf.Tensor, no: Any) -> tf.Tensor:
        """x_hat, of the shape of x, without the pilot."""
        outputs = self._run(y, h, no)
        return with_unsolved(
            outputs.unstacked(tf.complex(outputs["estimate_re"], outputs["estimate_im"])), outputs, False
        )
