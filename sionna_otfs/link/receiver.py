"""A receiver that works without a transmitter or a channel."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..channel.base import mean_power
from ..channel.prefix import ShortPrefix, whitened
from ..channel.taps import ApplyTaps
from ..core.chunks import Tensors, frames_per_chunk, in_chunks
from ..core.layer import Layer, has_antennas, register, with_antennas, without_antennas
from ..core.split import power, select
from ..core.values import instance, integer
from ..detection.detector import LLR_LIMIT, Attempt, CallableDetector, Detection, Detector, as_detector
from ..detection.solver.choice import warn_of_unsolved
from ..estimation.estimator import Estimate, Estimator, EstimatorSteps
from ..estimation.kinds import Smoothed, default_refinements
from ..mapping.mapper import IMMapper, Wanted
from ..mapping.scheme import Scheme
from ..waveform.modem import Demodulator, Modulator
from .codes import Coded
from .loop import Loop, Pass, fails_checks, has_nan, redone, run_until_decoded
from .payload import Code, payload_of, symbols_of

_CSI, _CODE = Smoothed.defaults(), Coded.defaults()
# Frames that stop early are taken in chunks, since a chunk runs until its last frame stops.
_UNITS_A_CHUNK, _CODED_CHUNK = 1024, 8  # Sionna's decoder vectorises over codewords
FAR_ABOVE = 3.0  # the ratio at which a receiver warns. On sound frames of 32 x 8 it stayed under 2.4 at any SNR
_LEAST_NOISE = 1e-4  # of the received power. A residual below that harms no constellation
_CHANCE = 1e-6  # that noise alone makes some delay bin of a frame look far above it


class Reception(NamedTuple):
    """All that a `Receiver` made of a batch.

    Attributes
    ----------
    bits : What calling the receiver returns.
    llrs : ``[batch, scheme.num_bits]``: the detector's last output, without the decoder's prior.
    h : The taps that it ended with, ``[batch, grid.num_time_samples, P]``.
    no : ``[batch]``: the noise variance, given or estimated.
    unsolved : ``[batch]``: True where the detector's solver gave up.
    residual : ``[batch]``: the power of what the taps and the decisions leave of `y`, over the power that the receiver
        expects. It is about 1 if its model holds. Above 3, an eager call warns.

    With antennas, the first two have an axis tx after the batch, and `h` has rx and tx.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(16, 8), pilot=so.EmbeddedPilot(guard_delay_bins=0))
    >>> frames = so.Link(scheme, so.FixedPaths([1j], [0], [0]), so.GenieDetector(scheme), precursor=0).frames(2, 40.0)
    >>> receiver = so.Receiver(so.MLJSAPD(scheme), csi=so.ThresholdEstimator(scheme, num_taps=1))
    >>> np.allclose(receiver.receive(frames.y, no=frames.no).h, 1j, atol=0.02)
    True
    """

    bits: Any
    llrs: Any
    h: Any
    no: Any
    unsolved: Any
    residual: Any = None


@register
class Receiver(Layer):
    """One loop of estimator, detector and decoder, from received frames to bits.

    In each pass the detector finds LLRs, the decoder improves them, and the estimator fits the channel again to the
    frame that they describe. There are ``max(1 + num_refinements, num_outer_iter)`` passes. A `Link` holds one as
    its `receiver`.

    Parameters
    ----------
    detector : A `Detector`, or anything called as ``detector(y, h, no=no)``.
    csi : An `Estimator`, or None if the taps will be given.
    code : An `LDPCCode`, `NRCode` or `CustomCode`. The detector must then return LLRs. `encode` shows the frame's bits.
    scheme : By default the detector's, or else the estimator's.
    num_tx : The transmit antennas whose channels the estimator is to find. More than 1 needs a `SmoothedEstimator`.
    num_refinements : Times that the estimator fits the channel again, to the decoder's output if there is a code and
        to the detector's if not. By default 0. For a `SmoothedEstimator` with any pilot but one antenna's embedded one
        on the delay-Doppler grid it is a limit, by default 25, and each frame stops when its taps settle.
    num_outer_iter : Above 1, the detector gets the decoder's LLRs as priors, in at least this many passes less one.
    hard_out : Return bits. By default a receiver with a code does, and one without returns what its detector does.
    window_offset : As for `Link`, if the prefix is shorter than the channel. By default 0.
    precision : By default the detector's.

    Input
    -----
    y : ``[batch, N, M]``, or ``[batch, rx, N, M]`` with antennas: the output of a `Demodulator`.
    h : The taps, as for `Detector`. Leave them out if there is an estimator.
    no : The noise variance, a scalar or ``[batch]``. Without it, the estimator finds it.
    x : The frame that was sent, for `GenieDetector` alone.

    Output
    ------
    Bits or LLRs: ``[batch, scheme.num_bits]``, or ``[batch, num_codewords, k]`` with a code. With antennas, an axis tx
    follows the batch. A frame for which any step gave a NaN is NaN throughout. `receive` returns the estimates too.

    Examples
    --------
    It is told neither the channel nor the noise:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(16, 8), pilot=so.EmbeddedPilot(guard_delay_bins=0))
    >>> frames = so.Link(scheme, so.FixedPaths([1j], [0], [0]), so.GenieDetector(scheme), precursor=0).frames(2, 20.0)
    >>> receiver = so.Receiver(so.MLJSAPD(scheme, hard_out=True), csi=so.ThresholdEstimator(scheme, num_taps=1))
    >>> int(np.sum(receiver(frames.y) != frames.bits))
    0
    """

    def __init__(
        self,
        detector: Any,
        csi: Estimator | None = None,
        code: Code | None = None,
        *,
        scheme: Scheme | None = None,
        num_tx: int = 1,
        num_refinements: int | None = None,
        num_outer_iter: int = _CODE.num_outer_iter,
        hard_out: bool | None = None,
        window_offset: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        adapted = as_detector(detector)
        super().__init__(precision=precision or adapted.precision, **kwargs)
        self.detector, self.code = detector, code
        self.window_offset = window_offset and integer("window_offset", window_offset, 0)
        self.csi = None if csi is None else instance("csi", csi, Estimator)
        self.scheme = instance("scheme", scheme or adapted.scheme or (csi and csi.scheme), Scheme)
        self.num_tx = max(integer("num_tx", num_tx), self.scheme.min_tx)
        count = default_refinements(self.stops_early) if num_refinements is None else num_refinements
        self.num_refinements = _CSI.checked("num_refinements", count)
        self.num_outer_iter = _CODE.checked("num_outer_iter", num_outer_iter)
        self.hard_out = (code is not None or adapted.hard_out) if hard_out is None else hard_out
        options = code, self.hard_out, self.num_outer_iter, symbols_of(self.scheme)
        self._payload = payload_of(self.scheme.num_bits, self.precision, *options)
        self._check_detector()
        self._check_estimator()
        self.mapper = IMMapper(self.scheme, constellation=adapted.constellation, precision=self.precision)

    @property
    def _adapted(self) -> Detector | CallableDetector:
        return as_detector(self.detector)

    @property
    def _steps(self) -> EstimatorSteps | None:
        return None if self.csi is None else self.csi._steps(self._prefix(self.csi.num_taps))

    def _prefix(self, num_taps: int) -> ShortPrefix | None:
        return ShortPrefix.of(self.scheme.grid, num_taps, self.window_offset)

    @property
    def stops_early(self) -> bool:
        """Whether each frame stops by itself once its estimate settles."""
        return self._steps is not None and self._steps.stops_early

    def _check_detector(self) -> None:
        detector, name = self._adapted, type(self.detector).__name__
        if detector.scheme not in (None, self.scheme):
            raise ValueError(f"{name} was built for {detector.scheme}, not for {self.scheme}. Use one scheme.")
        if detector.return_details:
            raise ValueError(f"A receiver needs bits alone from {name}. Build it with return_details=False.")
        if detector.hard_out and (self.code is not None or not self.hard_out):
            raise ValueError(f"This receiver needs LLRs. Build {name} with hard_out=False.")
        if self.num_outer_iter > 1 and not detector.takes_priors:
            raise ValueError(
                f"num_outer_iter={self.num_outer_iter} needs priors, and {name} takes none. Use EPDetector."
            )

    def _check_estimator(self) -> None:
        if self.csi is not None and self.csi.scheme != self.scheme:
            raise ValueError(f"The estimator was built for {self.csi.scheme}, not for {self.scheme}. Use one scheme.")
        if self.csi is not None:
            self.csi._check_antennas(self.num_tx)
        if self.num_refinements and not (self.csi and self.csi.takes_decisions):
            raise ValueError(
                f"num_refinements={self.num_refinements} needs a SmoothedEstimator as csi, or one of your own that "
                "sets takes_decisions."
            )

    def _build_without_record(self) -> None:
        """Only the receiver of a link from an older file has no record, and the link has built its layers."""

    def encode(self, bits: Any) -> tf.Tensor:
        """What `IMMapper` must send for this receiver to return `bits`: the interleaved codewords, filled with 0."""
        return self._payload.encode(tf.cast(bits, self.rdtype))

    def _llr_shape(self, num_tx: int) -> list[int]:
        return [len(self.scheme.streams(num_tx)), self.scheme.num_bits]

    def _loop(self, given: Tensors, is_array: bool, wanted: Wanted = "output", solver: Any = None) -> Loop:
        """For frames with an axis of antennas. The detector gets that axis only if the caller had one."""
        y, steps = given["y"], self._steps

        def outside(x: tf.Tensor, axes: int = 1) -> tf.Tensor:
            return without_antennas(x, axes * (not is_array))

        def detect(estimate: Estimate, prior: tf.Tensor | None) -> Detection:
            h = estimate.channel if steps is None else steps.taps(estimate)
            more = {name: outside(x) for name, x in (("prior", prior), ("x", given.get("x"))) if x is not None}
            no = estimate.effective_no + given["distortion"] if "distortion" in given else estimate.effective_no
            form = "soft" if wanted == "output" and loop.num_passes > 1 else wanted
            with whitened(self._prefix(h.shape[-1]), y, h, no, self.scheme._frame_power) as (white, taps):
                llrs, unsolved = self._adapted._detection(
                    outside(white), outside(taps, 2), form, Attempt(solver), no=no, **more
                )
            shape = [None, *self._llr_shape(h.shape[2])[not is_array :]]
            llrs = with_antennas(tf.ensure_shape(tf.cast(llrs, self.rdtype), shape), 3)
            return Detection(llrs if prior is None else llrs - prior, unsolved)

        def refine(old: Estimate, llrs: tf.Tensor) -> Estimate:
            assert self.csi is not None and steps is not None
            if self.csi.soft_decisions:
                return steps.next(old, y, "no" in given, **dict(zip(("x", "x_var"), self.mapper.moments(llrs))))
            return steps.next(old, y, "no" in given, x=self.mapper(llrs > 0))

        decode = self._payload.feedback if self._payload.feedback_decoder else None
        loop = Loop(detect, decode, refine, self.num_refinements, self.num_outer_iter)
        return loop

    def _first_estimate(self, given: Tensors) -> Estimate:
        if self._steps is None:
            return Estimate.known(given["h"], given["no"])
        return self._steps.first(given["y"], given.get("no"), self.num_tx)

    def _until_settled(self, given: Tensors, is_array: bool, solver: Any) -> Pass:
        def run(chunk: Tensors) -> Pass:
            shape = self._llr_shape(self.num_tx)
            return self._loop(chunk, is_array, solver=solver).run_until_settled(self._first_estimate(chunk), shape)

        frames = tf.nest.map_structure(tf.stop_gradient, given)
        size = max(frames_per_chunk(_UNITS_A_CHUNK, self.scheme.grid.num_units), _CODED_CHUNK * bool(self.code))
        last = run(frames) if tf.executing_eagerly() else in_chunks(run, frames, size)
        last = tf.nest.map_structure(tf.stop_gradient, last)
        return self._loop(given, is_array).detected(last) if self.trainable_weights else last  # for their gradient

    def _given(self, y: Any, h: Any, no: Any, x: Any, is_array: bool) -> Tensors:
        """The checked input, with axes for the antennas."""
        if (h is None) == (self.csi is None):
            raise ValueError("Receiver needs either the taps, as h=..., or an estimator, as csi=..., and not both.")
        grid = self.scheme.grid
        y = self._frame("y", y, grid.shape, [("receive antennas", None)] * is_array)
        given = {"y": with_antennas(y, 4)}
        if h is not None:
            pairs = [("receive antennas", y.shape[1]), ("transmit antennas", None)] * is_array
            given["h"] = with_antennas(self._taps(h, grid.num_time_samples, y, pairs), 5)
        if h is not None or no is not None:
            given["no"] = tf.ensure_shape(self._noise(no, y), y.shape[:1])
        if x is not None and self._adapted.needs_sent_frame:
            given["x"] = with_antennas(self._frame("x", x, grid.shape, [("transmit antennas", None)] * is_array), 4)
        return given

    def receive(self, y: Any, h: Any = None, no: Any = None, x: Any = None, *, needs_llrs: bool = False) -> Reception:
        """A `Reception`, from the same input as a call. With `needs_llrs`, its `llrs` are soft despite `hard_out`."""
        reception = self._reception(y, h, no, x, needs_llrs=needs_llrs, with_residual=True)
        if tf.executing_eagerly() and (high := np.extract(reception.residual > FAR_ABOVE, reception.residual)).size:
            warnings.warn(
                f"In {high.size} of {len(reception.no)} frames the residual is far above the noise, typically by "
                f"{10 * np.log10(np.median(high)):.0f} dB, so their bits and LLRs are not to be trusted. A wrong start "
                "or a frequency offset does that, and a Synchronizer removes both. Check also the noise variance, and "
                "the largest delay and Doppler shift.",
                stacklevel=2,
            )
        return reception

    def _attempts(self, antennas: tuple[int, ...], num_taps: int) -> list[Attempt]:
        """The ways to run all passes, if the decoder's checks can tell which frames need a costly solver."""
        has_checks = self._payload.has_checks and not self.trainable_weights
        return self._adapted._attempts_with_decoder(antennas, num_taps) if has_checks else []

    def _reception(
        self,
        y: Any,
        h: Any,
        no: Any,
        x: Any,
        *,
        needs_llrs: bool,
        with_residual: bool = False,
        distortion: Any = None,
        solver: Any = None,
    ) -> Reception:
        """A link knows which bits are wrong, so it needs no residual. Its `distortion` is noise on the data alone."""
        is_array = has_antennas(y, 3) or self.num_tx > 1
        given = self._given(y, h, no, x, is_array) | ({} if distortion is None else {"distortion": distortion})
        if self.csi is None:
            attempts = self._attempts(tuple(given["h"].shape[1:3]), given["h"].shape[-1])
        else:
            attempts = self._attempts((given["y"].shape[1], self.num_tx), self.csi.num_taps)
        attempts = [] if needs_llrs else attempts  # LLRs matter in every frame
        run = functools.partial(self._attempted, is_array, needs_llrs, with_residual, attempts)
        first, *later = [one.solver for one in attempts] if attempts and solver is None else [solver]
        quick = run(first, given)

        def again() -> Reception:
            exact = redone(functools.partial(run, later[0]), given, quick.unsolved, quick)
            return select(has_nan(exact.bits), quick, exact)

        reception = tf.cond(tf.reduce_any(quick.unsolved), again, lambda: quick) if later else quick
        warn_of_unsolved(reception.unsolved)
        return reception

    def _attempted(
        self,
        is_array: bool,
        needs_llrs: bool,
        with_residual: bool,
        attempts: list[Attempt],
        solver: Any,
        given: Tensors,
    ) -> Reception:
        """Of the `attempts`, each but the last leaves all strong frames unsolved that fail to decode."""
        if self.stops_early and self.num_refinements:
            last = self._until_settled(given, is_array, solver)
        elif self.num_outer_iter > 1 and self._payload.has_checks and not self.trainable_weights:
            loop_of = functools.partial(self._loop, is_array=is_array, solver=solver)
            last = run_until_decoded(loop_of, given, self._first_estimate(given), self._payload.decode)
        else:
            shape = self._llr_shape(given["h"].shape[2] if "h" in given else self.num_tx)
            is_trained = not self.hard_out or bool(self.trainable_weights)
            loop = self._loop(given, is_array, "soft" if needs_llrs else "output", solver)
            last = loop.run(self._first_estimate(given), shape, is_trained)
        h, ratio = given["h"] if self._steps is None else self._steps.taps(last.estimate), 0 * last.estimate.no
        if attempts:
            last = last._replace(decoded=self._payload.decode(last.llrs)) if isinstance(last.decoded, tuple) else last
            is_strong = self.scheme.mean_energy * mean_power(h) > attempts[0].least_snr * last.estimate.effective_no
            has_next = any(solver == attempt.solver for attempt in attempts[:-1])
            last = last._replace(unsolved=(last.unsolved | has_next) & is_strong & fails_checks(last))
        if with_residual:
            ratio = residual_ratio(self.mapper, given["y"], h, last, self._prefix(h.shape[-1]))
        outside = functools.partial(without_antennas, count=not is_array)
        llrs, h = outside(last.llrs), outside(outside(h))
        bits = self._payload.output(last._replace(llrs=llrs, decoded=tf.nest.map_structure(outside, last.decoded)))
        if needs_llrs and self._adapted.hard_out and self._adapted.decides_apart:
            llrs = outside(self._loop(given, is_array, "exact").detected(Pass(last.estimate)).llrs)
        return Reception(bits, llrs, h, last.estimate.no, last.unsolved, ratio)

    def call(self, y: Any, h: Any = None, no: Any = None, x: Any = None) -> tf.Tensor:
        if tf.executing_eagerly():
            return self.receive(y, h, no, x).bits
        return self._reception(y, h, no, x, needs_llrs=False).bits


def residual_ratio(mapper: IMMapper, y: tf.Tensor, h: tf.Tensor, last: Pass, prefix: ShortPrefix | None) -> tf.Tensor:
    """``[batch]``: the residual's power over that of the noise and of the errors that the receiver allows for.

    `y` and `h` have the axes of antennas. The frame is the soft one, so LLRs that admit their errors raise both powers.
    """
    y, h, llrs = (tf.stop_gradient(x) for x in (y, h, last.llrs))
    are_bits = tf.reduce_max(tf.abs(llrs * (llrs - 1))) <= 0
    mean, variance = mapper.moments(tf.where(are_bits, LLR_LIMIT * (2 * llrs - 1), llrs))
    scheme, grid = mapper.scheme, mapper.scheme.grid
    with tf.init_scope():
        modulate, demodulate = (cls(grid, precision=mapper.precision) for cls in (Modulator, Demodulator))
        apply_taps = ApplyTaps(precision=mapper.precision)
    s, foreign = modulate(mean), 0.0
    if prefix is None:
        r = apply_taps(s, h)
    else:  # the frames before and after are unknown
        r = prefix.rotated(prefix.received(apply_taps, tf.zeros_like(s), s, h))
        foreign = tf.reduce_mean(prefix.split(h, scheme._frame_power)[1], axis=[1, 2, 3])
    by_delay = tf.reduce_mean(power(y - demodulate(r)), axis=[1, 2])
    residual, received = tf.reduce_mean(by_delay, axis=1), tf.reduce_mean(power(y), axis=[1, 2, 3])
    if scheme.pilot is not None and scheme.pilot._is_one_impulse(grid) and prefix is None:
        # A noise estimate from the wrong bins explains any mean residual. The stray pilot still stands out of it.
        from scipy.special import gammainccinv  # slow to import

        usual = gammainccinv(grid.num_doppler_bins, _CHANCE / grid.num_delay_bins) / grid.num_doppler_bins
        residual = tf.maximum(residual, tf.reduce_max(by_delay, axis=1) * min(1.0, FAR_ABOVE / usual))
    undecided = mean_power(h) * tf.reduce_sum(tf.reduce_mean(variance, axis=[2, 3]), axis=1)
    expected = tf.minimum(last.estimate.effective_no + undecided + foreign, received)
    return tf.stop_gradient(residual / (expected + _LEAST_NOISE * received + 1e-30))
