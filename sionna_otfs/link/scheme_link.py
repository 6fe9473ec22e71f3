"""The link of a scheme, on any waveform."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from ..channel.antennas import check_estimable
from ..channel.impairments.settings import Impairments
from ..channel.kinds.base import PULSE
from ..channel.sionna_models.adapter import SionnaChannel
from ..channel.snr import reference_energy
from ..core.layer import fold, register, unfold
from ..core.values import instance
from ..detection.chunked import ChunkedDetector
from ..detection.genie import GenieDetector
from ..estimation.bounded import CSIError
from ..estimation.estimator import Estimator
from ..estimation.kinds import Smoothed, default_refinements
from ..estimation.smoothed import SmoothedEstimator
from ..mapping.constellation import frame_energies, min_distance, scheme_points
from ..mapping.demapper import BitsLayer
from ..mapping.mapper import IMMapper
from ..mapping.scheme import IndexModulation
from ..waveform.kinds import lock_doubt
from ..waveform.modem import OTFSDemodulator, OTFSModulator
from ..waveform.pilots import EmbeddedPilot
from .base import BaseLink, Fading, Frames, Reception, has_nan
from .codes import CustomCode, LDPCCode
from .importance.sampler import ErrorModel
from .kinds.codes import Coded
from .payload import LLR_LIMIT
from .turns import Turns

_CSI, _CODE = Smoothed.defaults(), Coded.defaults()


def _takes(detector: Any, argument: str) -> bool:
    return argument in inspect.signature(getattr(detector, "call", detector)).parameters


@register
class OTFSLink(BaseLink):
    """Random bits through mapper, modulator, channel, demodulator and detector, as a `keras.Model`.

    The waveform is that of the scheme's grid. `Link` and `OTFSLink` are the same class.

    Parameters
    ----------
    scheme : The scheme.
    channel : `RandomPaths`, `FixedPaths`, `StandardChannel` or a Sionna `ChannelModel`; or
        your own callable from a batch size to `Paths` or to taps, with a `max_delay` attribute in seconds.
        The link has the channel's `antennas`.
    detector : Anything called as ``detector(y, h, no=no)``.
    snr : What the SNR means. ``"symbol"``: 1/N0. ``"average"``: mean energy per grid unit over N0.
        ``"ebno"``: all energy sent, prefix and pilot included, per information bit over N0.
    num_taps : By default enough for the channel's largest delay and `precursor` side lobes at both ends.
    rolloff, precursor : As for `PathsToTaps`.
    normalize_taps : Scale the taps to a delivered power of 1. ``"average"`` uses one fixed factor, which keeps
        the fading. ``"frame"`` scales each frame, which leaves no fade for importance sampling to seek.
    user_powers_db : One for each user, which scales its taps after that. The SNR is that of a user at 0 dB.
    impairments : `Impairments` of the receiver's oscillator.
    csi : None for perfect knowledge of the channel, a `CSIError`, or an estimator.
    estimate_noise : Let the estimator find the noise variance too.
    num_refinements : Times that a `SmoothedEstimator` fits the channel again to the decided frame. By default 0.
        With a `SuperimposedPilot` it is a limit, by default 25, and each frame stops when its taps settle.
    code : An `LDPCCode` or `CustomCode`. The detector must then return LLRs.
    num_outer_iter : Passes through detector and decoder. More than 1 needs a detector that takes `prior`.
    hard_out : Return bits. By default a coded link does, and an uncoded one returns what its detector does.
    precision : By default the detector's.

    Input
    -----
    batch_size : int
    ebno_db : The SNR in decibels under the definition `snr`, a scalar or ``[batch]``.

    Output
    ------
    bits, bits_hat : ``[batch, scheme.num_bits]``, or ``[batch, num_codewords, k]`` with a code. With antennas,
        an axis tx follows the batch.

    Examples
    --------
    BPSK in noise alone has a BER of 0.079 at Eb/N0 = 0 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(16, 8, prefix_length=0), "none", modulation="bpsk")
    >>> link = so.Link(scheme, so.FixedPaths([1], [0], [0]), so.GenieDetector(scheme, hard_out=True), precursor=0)
    >>> bits, bits_hat = link(batch_size=1000, ebno_db=0.0)
    >>> round(float(np.mean(bits != bits_hat)), 2)
    0.08
    """

    def __init__(
        self,
        scheme: IndexModulation,
        channel: Any,
        detector: Any,
        snr: str = "ebno",
        *,
        num_taps: int | None = None,
        rolloff: float = PULSE.rolloff,
        precursor: int = PULSE.precursor,
        normalize_taps: str | None = None,
        user_powers_db: Sequence[float] | None = None,
        impairments: Impairments | None = None,
        csi: CSIError | Estimator | None = None,
        estimate_noise: bool = _CSI.estimate_noise,
        num_refinements: int | None = None,
        code: LDPCCode | CustomCode | None = None,
        num_outer_iter: int = _CODE.num_outer_iter,
        hard_out: bool | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        grid = instance("scheme", scheme, IndexModulation).grid
        precision = precision or getattr(detector, "precision", None)
        super().__init__(
            grid,
            channel,
            snr,
            num_taps,
            rolloff,
            precursor,
            normalize_taps,
            user_powers_db,
            impairments,
            precision=precision,
            **kwargs,
        )
        self.scheme, self.detector, self.csi = scheme, detector, csi
        self.estimate_noise = bool(estimate_noise)
        self._takes_turns = scheme.has_superimposed_pilot and isinstance(csi, SmoothedEstimator)
        count = default_refinements(self._takes_turns) if num_refinements is None else num_refinements
        self.num_refinements = _CSI.checked("num_refinements", count)
        self.num_outer_iter = _CODE.checked("num_outer_iter", num_outer_iter)
        self.hard_out = (code is not None or getattr(detector, "hard_out", False)) if hard_out is None else hard_out
        self._set_payload(scheme.num_bits, code)
        self._check_detector()
        self._check_csi()
        self.mapper = IMMapper(scheme, constellation=getattr(detector, "constellation", None), precision=precision)
        self.modulator = OTFSModulator(grid, precision=precision)
        self.demodulator = OTFSDemodulator(grid, precision=precision)
        self._energy = reference_energy(snr, grid, *frame_energies(scheme), self._payload.num_info_bits)
        self._occupancy = scheme.occupancy
        self._has_floor = self._takes_turns or getattr(detector, "has_floor", False)  # turns can fail to find the taps

    def _error_model(self) -> ErrorModel:
        if self.code is None:
            return ErrorModel.uncoded(min_distance(scheme_points(self.scheme)), self.scheme)
        return ErrorModel.coded(self._payload.num_info_bits / self.scheme.num_data_units, self._occupancy)

    def _check_detector(self) -> None:
        detector, name = self.detector, type(self.detector).__name__
        if not callable(detector) or isinstance(detector, type):
            raise TypeError(f"detector must be a detector such as EPDetector(scheme), not {detector!r}.")
        if getattr(detector, "scheme", self.scheme) != self.scheme:
            raise ValueError(f"{name} was built for {detector.scheme}, not the link's {self.scheme}. Use one scheme.")
        if self.antennas and isinstance(detector, ChunkedDetector):
            detector._check_antennas(self._pairs, self.num_taps)
        if getattr(detector, "return_details", False):
            raise ValueError(f"A link needs bits alone from {name}. Build it with return_details=False.")
        if getattr(detector, "hard_out", False) and (self.code is not None or not self.hard_out):
            raise ValueError(f"This link needs LLRs. Build {name} with hard_out=False.")
        self._check_feedback(self.num_outer_iter)
        if self.num_outer_iter > 1 and not _takes(detector, "prior"):
            raise ValueError(
                f"num_outer_iter={self.num_outer_iter} needs priors, and {name} takes none. Use EPDetector."
            )

    def _check_csi(self) -> None:
        csi = self.csi
        if not isinstance(csi, CSIError | Estimator | None):
            raise TypeError(f"csi must be None, a CSIError or an estimator, not {csi!r}.")
        if isinstance(csi, CSIError) and isinstance(self.channel, SionnaChannel):
            raise ValueError(
                "CSIError perturbs each path's Doppler shift, which Sionna's models hide. Use RandomPaths."
            )
        if isinstance(self.scheme.pilot, EmbeddedPilot):
            self.scheme.pilot.check_taps(self.grid, self.num_taps)
        if isinstance(csi, Estimator) and (csi.scheme != self.scheme or csi.num_taps != self.num_taps):
            raise ValueError(
                f"The estimator has {csi.num_taps} taps and must have the link's {self.num_taps}, and its scheme."
            )
        if isinstance(csi, Estimator) and not self._takes_turns:
            check_estimable(self.antennas)
        if self._takes_turns and self.code is None and (doubt := lock_doubt(self.scheme)):
            warnings.warn(doubt, stacklevel=3)
        if self.estimate_noise and not isinstance(csi, Estimator):
            raise ValueError("estimate_noise=True needs an estimator as csi.")
        if self.num_refinements and not getattr(csi, "takes_decisions", False):
            raise ValueError(f"num_refinements={self.num_refinements} needs a SmoothedEstimator as csi.")

    def _perturbed(self, error: CSIError, fading: Fading) -> tf.Tensor:
        if fading.paths is None:
            raise ValueError("CSIError needs a channel that returns Paths, not taps.")
        paths = error(fading.paths)
        # The receiver knows its own taps.
        return self.to_taps(paths._replace(delay=tf.minimum(paths.delay, self.to_taps.max_delay)))

    def _detect(self, y: tf.Tensor, h: tf.Tensor, **more: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | bool]:
        """The detector's output, and the frames on which it gave up. An eager detector warns of those itself."""
        if _takes(self.detector, "return_unsolved") and not tf.executing_eagerly():
            llrs, unsolved = self.detector(y, h, return_unsolved=True, **more)
        else:
            llrs, unsolved = self.detector(y, h, **more), False
        return tf.ensure_shape(tf.cast(llrs, self.rdtype), [None, *self._pairs[1:], self.scheme.num_bits]), unsolved

    def _over_receivers(self, values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(unfold(values, self._pairs[:1]), axis=1) if self.antennas else values

    def _estimated(self, estimator: Estimator, y: tf.Tensor, no: tf.Tensor, **decided: tf.Tensor) -> tuple[Any, Any]:
        """The taps and the noise to detect with. Each receive antenna is estimated on its own."""
        if self.antennas:
            y, no = fold(y), tf.repeat(no, self.antennas.num_rx)
            decided = {name: tf.repeat(fold(x), self.antennas.num_rx, axis=0) for name, x in decided.items()}
        h, err_var = estimator(y, no=no, **decided)
        return unfold(h, self._pairs), self._over_receivers(estimator.effective_noise(no, err_var))

    def _transmit(self, sent: tf.Tensor, h: tf.Tensor, no: tf.Tensor, noise: Any) -> tuple[tf.Tensor, tf.Tensor]:
        x = self.mapper(sent)
        return x, self.demodulator(self._through_channel(self.modulator(x), h, no, noise))

    def _detect_softly(self, y: tf.Tensor, h: tf.Tensor, **more: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | bool]:
        """`_detect`, with LLRs even from a detector that is set to return bits."""
        if isinstance(self.detector, BitsLayer):
            with self.detector._softly():
                return self._detect(y, h, **more)
        output, unsolved = self._detect(y, h, **more)
        return LLR_LIMIT * (2 * output - 1) if getattr(self.detector, "hard_out", False) else output, unsolved

    def _receive_in_turns(self, frames: Frames, genie: dict[str, tf.Tensor]) -> Reception:
        counts = self.num_refinements, self.num_outer_iter, self.estimate_noise
        feedback = self._payload.feedback if self._payload.feedback_decoder else None
        estimator = instance("csi", self.csi, SmoothedEstimator)
        turns = Turns(estimator, self.mapper, feedback, self._detect_softly, self._pairs, *counts)
        fit, (llrs, prior, unsolved, broken, noise) = turns({"y": frames.y, "no": frames.no} | genie)
        h = turns.taps(fit)
        if getattr(self.detector, "trainable_weights", None):  # they need a gradient
            more = {"prior": prior} if self.num_outer_iter > 1 else genie
            llrs = self._detect_softly(frames.y, h, no=noise, **more)[0] - more.get("prior", 0.0)
        return Reception(llrs, self._csi_error(h, frames), broken, unsolved)

    def _receive(self, frames: Frames, fading: Fading) -> Reception:
        y, no = frames.y, frames.no
        genie = {"x": frames.x} if isinstance(self.detector, GenieDetector) else {}
        if self._takes_turns:
            return self._receive_in_turns(frames, genie)
        h, noise, broken = self._known_taps(fading.h, fading), no, tf.zeros_like(no, tf.bool)
        if isinstance(self.csi, CSIError):
            h = self._known_taps(self._perturbed(self.csi, fading), fading)
        elif isinstance(self.csi, Estimator):
            if self.estimate_noise:
                no = self._over_receivers(self.csi.estimate_noise(fold(y, len(self._pairs[:1]))))
            h, noise = self._estimated(self.csi, y, no)
            for _ in range(self.num_refinements):
                llrs, _ = self._detect(y, h, no=noise, **genie)
                broken |= has_nan(llrs)
                h, noise = self._estimated(self.csi, y, no, x=self.mapper(llrs > 0))
            broken |= ~tf.math.is_finite(noise)
        llrs, unsolved = self._detect(y, h, no=noise, **genie)
        for _ in range(self.num_outer_iter - 1):
            prior = self._payload.feedback(llrs)
            broken |= has_nan(llrs) | has_nan(prior)
            llrs, unsolved = self._detect(y, h, no=noise, prior=prior)
            llrs -= prior
        return Reception(llrs, self._csi_error(h, frames), broken, unsolved)


Link = OTFSLink  # the class keeps the name under which saved models hold it
