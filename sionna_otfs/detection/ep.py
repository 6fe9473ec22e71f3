"""Expectation propagation, and the linear detectors, which are its first iteration."""

import math
import warnings
from dataclasses import replace
from typing import Any

import tensorflow as tf

from ..core.chunks import Tensors
from ..core.layer import register
from ..core.split import Split
from ..mapping.codewords import Codewords, subframes_of
from ..mapping.mapper import Wanted
from ..mapping.scheme import Scheme, Stack
from .calibration import calibrated, own_share
from .chunked import ChunkedDetector, IterativeDetector, Received
from .detector import Attempt, Detection
from .kinds import (
    EP,
    LMMSE,
    WIDE_WINDOW,
    Solving,
    check_solver,
    sample_window,
    solver_steps,
    solver_used,
    solver_warning,
    window_size,
)
from .solver.choice import (
    Auto,
    Banded,
    ConjugateGradients,
    Dense,
    Places,
    Problem,
    Solved,
    Solver,
    Textbook,
    Windows,
    warn_of_unsolved,
)
from .solver.places import Posterior

# OFDM's conjugate gradients have a weaker preconditioner, which understates their error and takes more steps.
_WINDOWS_TOLERANCE, _WINDOWS_STEPS = 0.1, 4
_FEW_TAPS = 16  # the banded solver then takes about ten times as long as conjugate gradients
# Units over all transmit antennas. So few are too uneven for one inverse covariance, and cheap to solve exactly.
_FEW_PLACES = 512
# The SNR of a frame below which a costly solver decodes no more codewords: up to 64-QAM, with more points, and with
# more transmit than receive antennas
_STRONG, _STRONG_IF_DENSE, _STRONG_IF_OVERLOADED = 300, 100, 3
_BY_FRAME = Solved._fields[2:]
_EP = EP.defaults()
_LMMSE = LMMSE.defaults()


class SolvingDetector(ChunkedDetector):
    """A detector that stands on the LMMSE estimate."""

    reports_unsolved, is_approximate, _maxlog = True, True, False

    def _set_solver(self, keys: Solving, solver: str, calibrate: bool, **of_cg: Any) -> None:
        """`of_cg` are the settings that only conjugate gradients use."""
        self.solver, self.calibrate = keys.checked("solver", solver), bool(calibrate)
        self.tolerance, self.max_steps = (keys.checked(name, of_cg[name]) for name in ("tolerance", "max_steps"))
        is_tuned = any(value != getattr(keys, name) for name, value in of_cg.items())
        self._tunes_cg = is_tuned or getattr(self, "trainable_damping", False)
        check_solver(self.solver, self.scheme, 1, (1, 1))
        for name, value in of_cg.items():
            if value != getattr(keys, name) and (reason := keys.unused(name, self._solver_used)):
                warnings.warn(f"{name}={value} has no effect, since {reason}.", stacklevel=3)
        if message := solver_warning(self.solver, self.scheme):
            warnings.warn(message, stacklevel=3)

    @property
    def _solver_used(self) -> str:
        return solver_used(self.solver, self.scheme, self._tunes_cg)

    def _check_channel(self, antennas: tuple[int, ...], num_taps: int) -> None:
        check_solver(self.solver, self.scheme, num_taps, antennas)

    def _solver(self, antennas: tuple[int, ...], num_taps: int) -> Solver:
        scheme, is_ep, is_auto = self.scheme, self.takes_priors, self.solver == "auto"
        first, *second = solver_steps(self.solver, scheme, self._tunes_cg, antennas, num_taps, is_ep)
        plain, steps = ConjugateGradients(self.tolerance, self.max_steps), _WINDOWS_STEPS * self.max_steps
        if first == "windows":
            size = window_size(scheme) if scheme.grid.waveform.has_subcarriers else sample_window(scheme, num_taps)
            windows = Windows(size or 0, self.tolerance * (_WINDOWS_TOLERANCE if is_ep else 1), steps)
            wider: dict[str, Solver] = {"windows": replace(windows, size=WIDE_WINDOW), "dense": Dense()}
            exact = Textbook(stops_settled=True, by_unit=True)
            return Auto(replace(windows, is_strict=True), wider.get(second[0], exact)) if second else windows
        if second:
            return Auto(replace(plain, is_strict=True, hands_over=True), Banded(plain))
        # Conjugate gradients report the frames that would have gained from another solver.
        would_gain = scheme.num_tx == 1 or (is_ep and antennas[1] > antennas[0])
        named: dict[str, Solver] = {"cg": replace(plain, is_strict=is_auto and would_gain), "banded": Banded(plain)}
        named |= {"textbook": Textbook(stops_settled=is_auto and scheme.grid.waveform.keeps_symbols)}
        named |= {"dense": Dense(), "places": Places(steps)}
        return named[first]

    @property
    def _is_built_in(self) -> bool:
        """A user's subclass may do more with the result, so it must be called as a whole."""
        return type(self).__module__.startswith("sionna_otfs.")

    def _attempts(self, antennas: tuple[int, ...], num_taps: int) -> list[Attempt]:
        solver = self._solver(antennas, num_taps) if self._is_built_in else None
        steps = [solver.first, solver.second] if isinstance(solver, Auto) else [solver]
        return [Attempt(step, self._frames_per_chunk) for step in steps]

    def _attempts_with_decoder(self, antennas: tuple[int, ...], num_taps: int) -> list[Attempt]:
        solver = self._solver(antennas, num_taps) if self._is_built_in else None
        if isinstance(solver, Places) and (frames := Stack(self.scheme, antennas[1])).num_units <= _FEW_PLACES:
            exact = Dense() if frames.lists_words else Textbook()
            return [Attempt(solver, least_snr=_STRONG_IF_OVERLOADED), Attempt(exact)]
        quick = solver.first if isinstance(solver, Auto) else solver
        if isinstance(quick, ConjugateGradients) and quick.is_strict and num_taps > _FEW_TAPS:
            quick = replace(quick, hands_over=False)
        elif not (isinstance(quick, Windows) and quick.is_strict):
            return []
        later = [Attempt(solver.second, self._frames_per_chunk)] if isinstance(solver, Auto) else []
        least = _STRONG if self.scheme.num_bits_per_symbol <= 6 else _STRONG_IF_DENSE
        return [Attempt(quick, least_snr=least), *later]

    def _detection(self, y: tf.Tensor, h: tf.Tensor, wanted: Wanted, attempt: Attempt, **more: Any) -> Detection:
        if not self._is_built_in:
            return super()._detection(y, h, wanted, attempt, **more)
        solver = attempt.solver or self._solver(tuple(h.shape[1:-2]) or (1, 1), h.shape[-1])
        with self._giving(wanted):
            return self._detected(y, h, solver=solver, **more)

    def _detected(self, y: Any, h: Any, no: Any, prior: Any = None, solver: Solver | None = None) -> Detection:
        raise NotImplementedError

    def _solve(
        self, received: Received, frames: Tensors, shared: Tensors, found: Any, solver: Any, damping: Any
    ) -> Tensors:
        """`found` is what this returned before, if a gradient is being taken."""
        subframes = subframes_of(self.scheme, received.num_tx)

        def codewords(dtype: tf.DType) -> Codewords:
            points = tf.cast(shared["points"], tf.complex128 if dtype == tf.float64 else tf.complex64)
            return self._codewords(points, subframes)

        if found is not None:
            found = Solved({}, Split(found["mean_re"], found["mean_im"]), *map(found.get, _BY_FRAME))
        posterior = Posterior(subframes, codewords, frames.get("prior"), self.rdtype, self._maxlog)
        solver = solver or self._solver(received.antennas, received.taps.re.shape[1])
        evidence, mean, *by_frame = solver(Problem(subframes, received, found, posterior, damping))
        return evidence | {"mean_re": mean.re, "mean_im": mean.im} | dict(zip(_BY_FRAME, by_frame))


def _reported(detection: Detection, return_unsolved: bool) -> Any:
    """The result, with the frames that the solver gave up on if they are asked for, and else with a warning."""
    if return_unsolved:
        return tuple(detection)
    warn_of_unsolved(detection.unsolved)
    return detection.llrs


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
    solver : ``"cg"`` keeps one variance for the frame, or one covariance across the transmit antennas, and costs in
        proportion to $M N P$. With dense constellations it has an error floor. ``"banded"`` keeps a variance for each
        unit, at $M N P^2$. ``"auto"`` starts with the first, and gives the frames that it leaves limited by
        interference to the second. With more transmit than receive antennas it keeps a prior for each place, for twice
        the iterations. On `OFDM` and `DFTSpreadOFDM` it works in windows of each symbol.
        ``"textbook"`` is the published algorithm on the full matrix, for up to 2,048 units over all transmit antennas,
        or on that of each OFDM symbol. ``"dense"`` is the same with a covariance across the antennas in each place.
        ``"auto"`` takes it on up to 32 units, unless you set `damping`, `tolerance`, `max_steps` or
        `trainable_damping`.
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
        num_iter: int = _EP.num_iter,
        damping: float = _EP.damping,
        *,
        solver: str = _EP.solver,
        calibrate: bool = _EP.calibrate,
        tolerance: float = _EP.tolerance,
        max_steps: int = _EP.max_steps,
        trainable_damping: bool = False,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, _EP, num_iter, damping, trainable_damping, hard_out=hard_out, **kwargs)
        self._set_solver(_EP, solver, calibrate, damping=damping, tolerance=tolerance, max_steps=max_steps)
        if trainable_damping and (used := self._solver_used) in ("banded", "dense", "textbook", "windows"):
            raise ValueError(f"The {used} solver has a fixed damping. trainable_damping needs conjugate gradients.")

    def _detect(self, received: Received, frames: Tensors, shared: Tensors, found: Any, solver: Any = None) -> Tensors:
        outputs = self._solve(received, frames, shared, found, solver, shared["damping"])
        if self.scheme.num_index_bits:
            outputs["own_share"] = own_share(subframes_of(self.scheme, received.num_tx), received)
        return outputs

    def call(
        self, y: tf.Tensor, h: tf.Tensor, no: Any = None, prior: tf.Tensor | None = None, return_unsolved: bool = False
    ) -> Any:
        return _reported(self._detected(y, h, no, prior), return_unsolved)

    def _detected(self, y: Any, h: Any, no: Any, prior: Any = None, solver: Solver | None = None) -> Detection:
        outputs = self._run(
            y,
            h,
            no,
            {"solver": solver},
            **({} if prior is None else {"prior": lambda h: self._prior(prior, self._stream_axes(h))}),
        )
        llrs, known = self._llrs(outputs), 0.0 if prior is None else outputs.unstacked(outputs["prior"])
        if self.calibrate and (prior is not None or not self._gives_bits):  # by itself it changes no sign
            llrs = known + calibrated(self.scheme, llrs - known, outputs["feedback"], outputs.get("own_share"))
        return Detection(self._output(llrs), outputs["unsolved"] > 0)


@register
class LMMSEDetector(SolvingDetector):
    r"""The LMMSE estimate, then the exact posterior of each subframe.

    $$ \hat{x} = v H^H (v H H^H + N_0 I)^{-1} y $$

    Here v is the mean energy of a unit. In dual mode it is the LLR detector of that scheme.

    Parameters
    ----------
    scheme : Any.
    solver : ``"cg"`` solves by conjugate gradients, and demaps with one bias and error variance for all units that fade
        alike. ``"banded"`` solves exactly, and gives each unit its own, from the channel's weakest modes. ``"auto"``
        takes the first for a frame with an SNR under 25 dB, and the second above. ``"dense"`` inverts the full matrix,
        or that of each symbol on `OFDM` and `DFTSpreadOFDM`. On `OFDM`, ``"auto"`` works in windows of subcarriers.
    calibrate : As for `EPDetector`. A single iteration needs no scaling, so both values give the raw LLRs.
    tolerance : Conjugate gradients stop when their error is this share of the estimate's own.
    max_steps : A frame that needs more steps goes to the banded solver.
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

    def __init__(
        self,
        scheme: Scheme,
        *,
        solver: str = _LMMSE.solver,
        calibrate: bool = _LMMSE.calibrate,
        tolerance: float = _LMMSE.tolerance,
        max_steps: int = _LMMSE.max_steps,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, hard_out=hard_out, **kwargs)
        self._set_solver(_LMMSE, solver, calibrate, tolerance=tolerance, max_steps=max_steps)

    def _detect(
        self,
        received: Received,
        frames: Tensors,
        shared: Tensors,
        found: Any,
        solver: Any = None,
        is_joint: bool = False,
    ) -> Tensors:
        return self._solve(received, frames, shared, found, solver, tf.ones(1, self.rdtype) if is_joint else None)

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None, return_unsolved: bool = False) -> Any:
        return _reported(self._detected(y, h, no), return_unsolved)

    def _detected(self, y: Any, h: Any, no: Any, prior: Any = None, solver: Solver | None = None) -> Detection:
        # The antennas of one subframe are demapped together, as in the first iteration of EP.
        outputs = self._run(y, h, no, {"solver": solver, "is_joint": self.scheme.num_tx > 1})
        return Detection(self._output(self._llrs(outputs, self._maxlog)), outputs["unsolved"] > 0)

    def equalize(self, y: tf.Tensor, h: tf.Tensor, no: Any) -> tf.Tensor:
        """x_hat, of the shape of x, without the pilot."""
        outputs = self._run(y, h, no)
        subframes = subframes_of(self.scheme, self.scheme.num_tx * math.prod(outputs.transmit))
        frames = subframes.to_frames(tf.complex(outputs["mean_re"], outputs["mean_im"]))
        frames = tf.reshape(frames, [-1, *[subframes.num_tx] * len(outputs.transmit), *self.scheme.grid.shape])
        return _reported(Detection(frames, outputs["unsolved"] > 0), False)


@register
class MMSEMLDetector(LMMSEDetector):
    """MMSE equalisation, then for each subframe the codeword that is nearest to the unbiased estimate.

    It is the paper's baseline for ``kind="unit"``, and works on every scheme. Its LLRs are max-log. Its
    parameters are those of `LMMSEDetector`.

    References
    ----------
    Qian et al. (2023), who compare with it.

    Examples
    --------
    Two paths, and four frames at Eb/N0 = 30 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4), "unit", num_active=2)
    >>> channel = so.FixedPaths(gain=[1, 0.5], delay=[0, 8e-6], doppler=[0, 900])
    >>> bits, bits_hat = so.Link(scheme, channel, so.MMSEMLDetector(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    _maxlog = True
