"""The link of a scheme, on any waveform."""

import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from ..core.layer import Layer, register
from ..core.values import instance
from ..detection.detector import Attempt, as_detector
from ..estimation.csi_errors import DrawnError
from ..estimation.estimator import Estimator
from ..estimation.kinds import Smoothed
from ..estimation.ranges import constellation_warning
from ..mapping.scheme import Scheme
from ..waveform.modem import Demodulator, Modulator
from ..waveform.pilots import Conditions, with_suited_pilot
from .base import BaseLink, Decided, Frames, Known
from .codes import Coded
from .importance.sampler import ErrorModel, nearest_spans
from .payload import Code
from .receiver import Receiver

_CSI, _CODE = Smoothed.defaults(), Coded.defaults()


def _estimator(csi: DrawnError | Estimator | None) -> Estimator | None:
    """A drawn error needs the true channel, so it stays with the link."""
    return None if isinstance(csi, DrawnError) else csi


def _can_be_copied(part: Any) -> bool:
    """A copy would not share the weights, and a user's own part may hold more than its arguments."""
    return isinstance(part, Layer) and type(part).__module__.startswith("sionna_otfs.") and not part.weights


@register
class Link(BaseLink):
    """Random bits through mapper, modulator, channel, demodulator and `Receiver`, as a `keras.Model`.

    The waveform is that of the scheme's grid. `Link` and `OTFSLink` are the same class.

    Parameters
    ----------
    scheme : The scheme. With an estimator, a pilot's defaults are adapted to the link: see `link.scheme`.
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
    before_channel, after_channel : Lists of Keras layers, which each take and return the complex time samples,
        ``[batch, grid.num_time_samples]`` or ``[batch, antenna, grid.num_time_samples]``. The noise is added before the
        second list. The SNR counts the signal as it enters the first, and perfect CSI knows nothing of either. A
        `PowerAmplifier` in the first list is the exception: it acts on the oversampled signal, and the receiver knows
        its gain and the power of its distortion.
    synchronization : `Synchronization`, if the receiver has to find each frame. That happens before `after_channel`.
    window_offset : For a prefix that is shorter than the channel: the first tap that it covers. The receiver's window
        is that many samples late. By default it leaves the least interference, and a warning says how much that is.
    csi : None for perfect knowledge of the channel, a `CSIError`, a `GaussianCSIError`, or an estimator.
    estimate_noise : Let the estimator find the noise variance too.
    num_refinements, code, num_outer_iter, hard_out, precision : As for `Receiver`.

    Attributes
    ----------
    receiver : The `Receiver`, which also decodes frames from elsewhere.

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
        scheme: Scheme,
        channel: Any,
        detector: Any,
        snr: str = "ebno",
        *,
        csi: DrawnError | Estimator | None = None,
        estimate_noise: bool = _CSI.estimate_noise,
        num_refinements: int | None = None,
        code: Code | None = None,
        num_outer_iter: int = _CODE.num_outer_iter,
        hard_out: bool | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        grid, adapted = instance("scheme", scheme, Scheme).grid, as_detector(detector)
        super().__init__(grid, channel, snr, precision=precision or adapted.precision, **kwargs)
        scheme.check_antennas(self._array.num_tx, self._array.num_users)
        if not isinstance(csi, DrawnError | Estimator | None):
            raise TypeError(f"csi must be None, a CSIError, a GaussianCSIError or an estimator, not {csi!r}.")
        if isinstance(csi, Estimator) and csi.scheme == scheme:
            scheme, detector, csi = self._with_suited_pilot(scheme, detector, csi, code is not None)
        estimator = _estimator(csi)
        self.scheme, self.detector, self.csi, self.code = scheme, detector, csi, code
        self.estimate_noise = bool(estimate_noise)
        self.receiver = Receiver(
            detector,
            estimator,
            code,
            scheme=scheme,
            num_tx=self._powers.size,
            num_refinements=num_refinements,
            num_outer_iter=num_outer_iter,
            hard_out=hard_out,
            window_offset=self.window_offset,
            precision=self.precision,
        )
        self.num_refinements, self.num_outer_iter = self.receiver.num_refinements, self.receiver.num_outer_iter
        self.hard_out, self.mapper, self.payload = self.receiver.hard_out, self.receiver.mapper, self.receiver._payload
        adapted._check_channel(self._array.shape, self.num_taps)
        self._check_csi(estimator)
        if adapted.is_approximate and (message := self.layout.overload_warning()):
            warnings.warn(message, stacklevel=2)
        self.modulator = Modulator(grid, precision=self.precision)
        self.demodulator = Demodulator(grid, precision=self.precision)
        self._has_floor |= adapted.has_floor or self.receiver.stops_early  # its iterations can fail to find the taps

    def _with_suited_pilot(self, scheme: Scheme, detector: Any, csi: Estimator, is_coded: bool) -> tuple[Any, ...]:
        """The same three, or copies of them for a pilot whose defaults suit this link."""
        shift = self._shift_at_receiver if csi.max_doppler is None else csi.max_doppler
        amplifier = self.amplifier and self.amplifier.keys
        suited = with_suited_pilot(
            scheme, Conditions(amplifier, self.num_taps, shift, self._powers.size, True, is_coded)
        )
        if suited is scheme:
            return scheme, detector, csi
        parts = detector, csi
        if not all(_can_be_copied(part) and part.scheme == scheme for part in parts):
            warnings.warn(f"The pilot's defaults do not suit this link. Use {suited.pilot}.", stacklevel=4)
            return scheme, *parts
        warnings.warn(
            f"This link sends {suited.pilot}, which suits it, and has its own copies of the detector and the "
            "estimator. Build any other receiver of its frames on link.scheme.",
            stacklevel=4,
        )
        return suited, *(type(part).from_config(part.get_config() | {"scheme": suited}) for part in parts)

    def __setattr__(self, name: str, value: Any) -> None:
        """A part or a count that is replaced on the link is replaced in its receiver too."""
        super().__setattr__(name, value)
        if name in ("detector", "csi", "num_refinements", "num_outer_iter") and "receiver" in vars(self):
            setattr(self.receiver, name, _estimator(value) if name == "csi" else value)

    def _error_model(self) -> ErrorModel:
        scheme, streams = self.scheme, self.scheme.streams(self._array.num_tx)
        if self.code is None:
            local = self._cells(range(self.grid.num_doppler_bins)) if self.grid.waveform.has_subcarriers else scheme
            model = ErrorModel.uncoded(scheme._symbols[1], local)
        else:
            model = ErrorModel.coded(self.payload.num_info_bits / scheme.num_data_units, scheme.mean_energy)
        if scheme.num_tx == 1:
            return model
        outage = [np.eye(scheme.num_tx)]
        return model._replace(spans=[outage if self.code else nearest_spans(one, scheme) for one in streams])

    @property
    def _unit_energies(self) -> tuple[float, float]:
        scheme = self.scheme
        return scheme.mean_energy, scheme.pilot_energy / self.grid.num_units if scheme.has_superimposed_pilot else 0.0

    def _pilots(self) -> tuple[Any, float | None]:
        frames = None if self.scheme.pilot is None else self.scheme.pilot_frames(self._powers.size)
        return frames, self.receiver.csi and self.receiver.csi.max_doppler

    def _check_csi(self, estimator: Estimator | None) -> None:
        if self.synchronization:
            has_paths = estimator.moves_delays if estimator else self.csi is not None and self.csi.needs_paths
            self.synchronization.check(self.grid, self.num_taps, self.impairments, estimator is not None, has_paths)
        if isinstance(self.csi, DrawnError) and self.csi.needs_paths and self._source._hides_paths:
            raise ValueError(
                "CSIError perturbs each path's Doppler shift, which Sionna's models hide. Use RandomPaths, or "
                "GaussianCSIError."
            )
        if self.scheme.pilot is not None:
            self.scheme.pilot.check_taps(self.grid, self.num_taps)
        if estimator is None:
            if self.estimate_noise:
                raise ValueError("estimate_noise=True needs an estimator as csi.")
            return
        if estimator.num_taps != self.num_taps:
            raise ValueError(f"The estimator has {estimator.num_taps} taps and must have the link's {self.num_taps}.")
        messages = estimator._warnings(self._max_delay, self._shift_at_receiver, self._powers.size)
        if self.receiver.stops_early and self.code is None:
            messages.append(constellation_warning(self.scheme))
        for message in filter(None, messages):
            warnings.warn(message, stacklevel=3)

    def transmit(self, sent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        x = self.mapper(sent)
        return x, self.modulator(x)

    def demodulate(self, r: tf.Tensor) -> tf.Tensor:
        return self.demodulator(r)

    def attempts(self) -> list[Attempt]:
        if attempts := self.receiver._attempts(self._array.shape, self.num_taps):
            return attempts
        if self.receiver.num_refinements or self.receiver.num_outer_iter > 1:
            return super().attempts()  # each pass may need another solver
        return self.receiver._adapted._attempts(self._array.shape, self.num_taps)

    def decide(self, frames: Frames, known: Known, needs_llrs: bool = False, solver: Any = None) -> Decided:
        h, no = known.h if self.receiver.csi is None else None, None if self.estimate_noise else known.no
        distortion = None
        if self.amplifier is not None and self.receiver.csi is not None and self.receiver.csi._reads_impulse:
            # An embedded pilot's guard holds no data to distort, so its estimator neither meets nor measures that.
            no, distortion = None if no is None else frames.no, known.no - frames.no
        reception = self.receiver._reception(
            frames.y, h, no, frames.x, needs_llrs=needs_llrs, distortion=distortion, solver=solver
        )
        return Decided(reception.bits, self._csi_error(reception.h, frames), reception.unsolved, reception.llrs)


OTFSLink = Link
Link.__name__ = "OTFSLink"  # under which Keras has filed the weights of each link that a user's saved model holds
