"""Linear detection."""

from typing import Any

import tensorflow as tf

from .._values import integer, real
from ..layer import register
from ..mapping.scheme import IndexModulation
from .chunks import Tensors
from .detector import Detector, Received
from .linear import LinearStep
from .time_domain import to_units


@register
class LMMSEDetector(Detector):
    """The LMMSE estimate, then the exact posterior of each subframe::

        x_hat = v H^H (v H H^H + no I)^-1 y

    where v is the mean energy of a unit. This is the first round of `EPDetector`, solved to a tolerance.
    In dual mode it is the LLR detector of that scheme. The demapper takes the estimate's bias and error
    variance to be the same for all units of a frame.

    Parameters
    ----------
    scheme : Any.
    tolerance : Conjugate gradients stop when their error is this share of the estimate's own.
    max_steps : The most steps. Any error that remains is counted as noise.
    hard_out, chunk_size, constellation, precision : As for `Detector`, whose input and output it has.
    """

    _maxlog = False

    def __init__(
        self,
        scheme: IndexModulation,
        *,
        tolerance: float = 1e-3,
        max_steps: int = 500,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, hard_out=hard_out, **kwargs)
        self.tolerance = real("tolerance", tolerance, 0, 1)
        self.max_steps = integer("max_steps", max_steps)

    def _detect(self, received: Received, frames: Tensors, shared: Tensors) -> Tensors:
        linear = LinearStep(self._subframes, received)
        no = received.no[..., None]
        variance = tf.ones_like(no) * self.scheme.occupancy
        solution = linear.solve(linear.samples, variance, no, self.tolerance, self.max_steps)
        likelihood = linear.likelihood(*linear.extrinsic(tf.zeros_like(linear.samples), solution))
        return likelihood._asdict() | {"estimate": to_units(self.scheme.grid, variance * solution.correction).joined()}

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None) -> tf.Tensor:
        return self._output(self._llrs(self._run(y, h, no), self._maxlog))

    def equalize(self, y: tf.Tensor, h: tf.Tensor, no: Any) -> tf.Tensor:
        """x_hat, ``[batch, N, M]``, without the pilot."""
        return self._run(y, h, no)["estimate"]
