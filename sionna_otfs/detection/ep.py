"""Expectation propagation."""

from functools import partial
from typing import Any

import tensorflow as tf

from ..channel.time_domain import frame_mean
from ..core.chunks import Tensors
from ..core.layer import register
from ..mapping.alphabet import AxisLikelihood, Likelihood, Moments
from ..mapping.scheme import Scheme
from .chunked import IterativeDetector, Received
from .kinds.linear import EP
from .propagation.calibration import calibrated, own_share
from .propagation.detector import SolvingDetector

_KEYS = EP.defaults()


@register
class EPDetector(IterativeDetector, SolvingDetector):
    r"""Expectation propagation between the channel and the exact posterior of each subframe.

    Each unit has a Gaussian prior of mean m and variance v, at first 0 and the mean energy of a unit. An iteration:

    1. Take the LMMSE estimate $u = m + S H^H (y - H m) / N_0$, with $S = (H^H H / N_0 + \text{diag}(1 / v))^{-1}$.
    2. Remove each unit's own prior. That leaves an estimate z of variance w, with $1 / w = 1 / S_{ii} - 1 / v$ and
       $z / w = u / S_{ii} - m / v$.
    3. Find each subframe's posterior over its legal codewords, $p(x) \propto \exp(-\sum_i |z_i - x_i|^2 / w_i)$.
    4. Divide it by step 2's result: $1 / v' = 1 / \text{Var}[x] - 1 / w$ and
       $m' / v' = \text{E}[x] / \text{Var}[x] - z / w$.
    5. Damp that new prior with the old one.
    6. Stop if the prior has settled. The LLRs are those of the last step 3.

    It works for every scheme and constellation, and is differentiable. The manual's page on detectors gives each
    solver's form of these steps.

    Parameters
    ----------
    scheme : Any.
    num_iter : The largest number of iterations. The banded solver takes step 1 half as often, and the other steps
        three times after each.
    damping : The weight of a new prior with conjugate gradients, above 0 and up to 1. The other solvers take 0.2.
    solver : ``"cg"`` keeps one variance for the frame or for each transmit antenna, and costs in proportion to $M N P$.
        With dense constellations it has an error floor. ``"banded"`` keeps a variance for each unit, at $M N P^2$.
        ``"auto"`` starts with the first, and gives the frames that it leaves limited by interference to the second.
        ``"dense"`` is the textbook algorithm on the full matrix, for up to 2,048 units over all transmit antennas.
        On `OFDM` and `DFTSpreadOFDM` it works symbol by symbol, at $N M^3$, and ``"auto"`` takes it. So it does on a
        frame of up to 32 units, unless you set `damping`, `tolerance`, `max_steps` or `trainable_damping`.
    calibrate : Scale the LLRs down so that they predict their errors. The raw ones are too sure.
    tolerance : The first iteration's conjugate gradients stop when their error is this share of the
        estimate's own. Later iterations tighten it.
    max_steps : A frame whose conjugate gradients need more steps in an iteration goes to the banded solver.
    trainable_damping : Learn a `damping` for each iteration.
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
    unsolved : ``[batch]``: True for a frame that needed the banded solver and was too large for it. With ``"cg"``, True
        where `max_steps` were too few.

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

    takes_priors = True

    def __init__(
        self,
        scheme: Scheme,
        num_iter: int = _KEYS.num_iter,
        damping: float = _KEYS.damping,
        *,
        solver: str = _KEYS.solver,
        calibrate: bool = _KEYS.calibrate,
        tolerance: float = _KEYS.tolerance,
        max_steps: int = _KEYS.max_steps,
        trainable_damping: bool = False,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, _KEYS, num_iter, damping, trainable_damping, hard_out=hard_out, **kwargs)
        self._set_solver(_KEYS, solver, calibrate, damping=damping, tolerance=tolerance, max_steps=max_steps)
        if trainable_damping and (used := self._solver_used) in ("banded", "dense"):
            raise ValueError(f"The {used} solver has a fixed damping. trainable_damping needs conjugate gradients.")

    def _detect(self, received: Received, frames: Tensors, shared: Tensors, found: Tensors | None) -> Tensors:
        subframes = self._layout(received.num_tx)
        bit_prior = self._codewords(shared["points"], subframes).prior(frames["prior"]) if "prior" in frames else None

        def posterior(likelihood: Likelihood | AxisLikelihood) -> Moments:
            """Step 3, in the solver's number format."""
            dtype = likelihood.re.dtype
            points = tf.cast(shared["points"], tf.complex128 if dtype == tf.float64 else tf.complex64)
            prior = None if bit_prior is None else tf.nest.map_structure(lambda x: tf.cast(x, dtype), bit_prior)
            return self._codewords(points, subframes).moments(likelihood, prior)

        outputs = self._solve(received, lambda solver, before: solver.ep(posterior, shared["damping"], before), found)
        inv_var = frame_mean(outputs["inv_var"] + outputs.get("im_inv_var", outputs["inv_var"]))[:, 0, 0, 0] / 2
        outputs["feedback"] = inv_var / tf.maximum(outputs["first_inv_var"], 1e-15) - 1
        return outputs | ({"own_share": own_share(subframes, received)} if self.scheme.num_index_bits else {})

    def call(
        self, y: tf.Tensor, h: tf.Tensor, no: Any = None, prior: tf.Tensor | None = None, return_unsolved: bool = False
    ) -> Any:
        outputs = self._run(y, h, no, **({} if prior is None else {"prior": partial(self._prior, prior)}))
        llrs, known = self._llrs(outputs), 0.0 if prior is None else outputs.unstacked(outputs["prior"])
        if self.calibrate and (prior is not None or not self._gives_bits):  # by itself it changes no sign
            llrs = known + calibrated(self.scheme, llrs - known, outputs["feedback"], outputs.get("own_share"))
        return self._with_unsolved(self._output(llrs), outputs, return_unsolved)
