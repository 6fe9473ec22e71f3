"""What `Link` and `OFDMLink` share: the channel, the SNR definitions and the call that Sionna makes."""

import itertools
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.channel import ChannelModel

from ..channel.antennas import Antennas, antenna_axes, as_array, checked_antennas, described, transmit_powers
from ..channel.base import ChannelSource, as_source, average_power, mean_power, warn_of_power
from ..channel.impairments import oscillator_layers
from ..channel.kinds.base import PULSE
from ..channel.oscillator import NO_WEIGHTS, Impairments, Synchronization, shift_at_receiver
from ..channel.paths import Paths, as_paths
from ..channel.prefix import PrefixWarning, ShortPrefix, in_words
from ..channel.sionna_models.adapter import SionnaChannel
from ..channel.span import check_span, taps_needed
from ..channel.taps import ApplyTaps, PathsToTaps, by_sample, by_tap
from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, cast, with_antennas
from ..core.split import Split
from ..core.values import choice, instance, integer
from ..detection.detector import Attempt
from ..estimation.csi_errors import DrawnError
from ..mapping.scheme import SNR_DEFINITIONS
from ..waveform.amplifier import PowerAmplifier
from ..waveform.filters import precursor_for
from ..waveform.kinds import NO_IMPAIRMENTS
from ..waveform.modem import Modulator
from .amplifier import OperatingPoint
from .importance.proposals import Cells
from .importance.sampler import ArraySampler, ErrorModel, Sampler
from .importance.sources import source_of
from .layout import Layout
from .payload import Payload, nan_where
from .synchronizer import Synchronizer, synchronized


class Trial(NamedTuple):
    """A batch of simulated frames.

    Attributes
    ----------
    bits : The information bits: ``[batch, num_bits]``, or ``[batch, num_codewords, k]`` with a code.
    bits_hat : Decisions or LLRs, of the same shape. NaN for a broken frame: one whose channel, estimate or
        noise variance is not finite, or for which the detector or the decoder returned a NaN.
    weight : ``[batch]``: each frame's importance weight; 1 without importance sampling.
    channel_power : ``[batch]``: the mean power of the true channel.
    csi_error : ``[batch]``: the mean squared error of the channel that the receiver used.

    With antennas, the bits have an axis tx after the batch, and the last two are means over the pairs of antennas.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(16, 4))
    >>> link = so.Link(scheme, so.FixedPaths([1], [0], [0]), so.GenieDetector(scheme), "symbol")
    >>> trial = link.simulate(2, 10.0)
    >>> trial.bits_hat.shape.as_list(), trial.weight.numpy().tolist()
    ([2, 40], [1.0, 1.0])
    """

    bits: Any
    bits_hat: Any
    weight: Any
    channel_power: Any
    csi_error: Any


class Frames(NamedTuple):
    """A batch of frames as a receiver meets them.

    Attributes
    ----------
    bits : The information bits, as in `Trial`.
    sent_bits : ``[batch, num_bits]``: those that the frame carries, after any code and its interleaver.
    x, y : ``[batch, N, M]``: the frame that was sent, and what was received of it.
    h : ``[batch, grid.num_time_samples, P]``: the true taps, with any impairments and an amplifier's Bussgang gain.
    no : ``[batch]``: the noise variance.

    With antennas, the bits and `x` have an axis tx after the batch, `y` one rx, and `h` both.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(16, 4))
    >>> link = so.Link(scheme, so.FixedPaths([1], [0], [0]), so.GenieDetector(scheme), "symbol")
    >>> frames = link.frames(8, 10.0)
    >>> frames.y.shape.as_list(), frames.h.shape.as_list(), round(float(frames.no[0]), 3)
    ([8, 4, 16], [8, 72, 5], 0.1)
    """

    bits: Any
    sent_bits: Any
    x: Any
    y: Any
    h: Any
    no: Any


class Fading(NamedTuple):
    """A batch of channels."""

    h: tf.Tensor
    paths: Paths | None
    weight: tf.Tensor
    is_faded: tf.Tensor | None = None  # [batch], under importance sampling
    bits: tf.Tensor | None = None  # that the frames must carry, if importance sampling draws them too
    noise: tf.Tensor | None = None  # [batch, time sample]: likewise, for a noise variance of 1
    rotation: tf.Tensor | None = None  # the oscillator's factor on the taps, which `h` is without


class Known(NamedTuple):
    """What a link's receiver is told."""

    h: tf.Tensor  # a receiver that reads pilots ignores it
    no: tf.Tensor


class Decided(NamedTuple):
    """What a link's receiver made of a batch."""

    bits_hat: tf.Tensor
    csi_error: tf.Tensor
    unsolved: tf.Tensor  # [batch]: the detector's solver gave up
    llrs: tf.Tensor  # of the sent bits, before any decoder. Unless they were asked for, they may be decisions


class Flags(NamedTuple):
    """The frames that a reader of the error rate should be told of, each ``[batch]``."""

    unsolved: tf.Tensor  # the detector's solver gave up
    floor_prone: tf.Tensor  # they show a cause of errors that importance sampling does not seek


def _layers(name: str, layers: Any) -> list[Any]:
    layers = list(layers) if isinstance(layers, list | tuple) else [layers]
    if strays := [layer for layer in layers if not callable(layer) or isinstance(layer, type)]:
        raise TypeError(f"{name} must be a list of layers, such as [FrequencyOffset(grid, 100.0)], not {strays[0]!r}.")
    return layers


def _through(name: str, layers: Sequence[Any], samples: tf.Tensor) -> tf.Tensor:
    for layer in layers:
        output = tf.convert_to_tensor(layer(samples))
        if not (output.dtype.is_complex and output.shape.is_compatible_with(samples.shape)):
            raise ValueError(
                f"{type(layer).__name__} in {name} turns complex samples of shape {samples.shape} into "
                f"{output.dtype.name} of shape {output.shape}. It must return complex samples of the same shape."
            )
        samples = tf.ensure_shape(tf.cast(output, samples.dtype), samples.shape)
    return samples


class BaseLink(Layer, keras.Model):
    """A transmitter, a channel and a receiver. This class is the channel, and a subclass supplies both ends.

    A batch passes the stages `draw`, `known`, `decide` and `compare`. The first calls `transmit` and `demodulate`.
    """

    _complex_input = False
    payload: Payload  # the subclass sets it
    _extra_config = (
        *("num_taps", "rolloff", "precursor", "normalize_taps", "user_powers_db"),
        *("impairments", "before_channel", "after_channel", "synchronization", "window_offset"),
    )

    def __init__(
        self,
        grid: DelayDopplerGrid,
        channel: Any,
        snr: str,
        *,
        num_taps: int | None = None,
        rolloff: float = PULSE.rolloff,
        precursor: int = PULSE.precursor,
        normalize_taps: str | None = None,
        user_powers_db: Sequence[float] | None = None,
        impairments: Impairments | None = None,
        before_channel: Sequence[Any] = (),
        after_channel: Sequence[Any] = (),
        synchronization: Synchronization | None = None,
        window_offset: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.grid, self.snr = grid, choice("snr", snr, SNR_DEFINITIONS)
        self.channel = SionnaChannel(channel) if isinstance(channel, ChannelModel) else channel
        self.antennas: Antennas | None = checked_antennas(self._source.antennas)
        self._array, self._axes = as_array(self.antennas), antenna_axes(self.antennas)
        self._powers = transmit_powers(self._array, user_powers_db)
        self.user_powers_db = None if user_powers_db is None else np.ravel(user_powers_db).astype(float)
        self.impairments = None if impairments is None else instance("impairments", impairments, Impairments)
        self._oscillator = oscillator_layers(grid, self.impairments, self.precision)
        if self._oscillator:
            grid.require_no_window("Impairments", NO_IMPAIRMENTS)
        self.synchronization = synchronization and instance("synchronization", synchronization, Synchronization)
        self.before_channel = _layers("before_channel", before_channel)
        self.after_channel = _layers("after_channel", after_channel)
        self._has_floor = bool(self.before_channel or self.after_channel)  # they can distort a frame of any strength
        self.precursor = precursor = integer("precursor", precursor_for(grid.waveform, precursor), 0)
        self._max_delay = max_delay = self._source._delay_in_use()
        if num_taps is None:
            if max_delay is None:
                raise ValueError(f"{type(channel).__name__} has no max_delay attribute. Give it one, or pass num_taps.")
            num_taps = taps_needed(grid.bandwidth, max_delay, precursor)
        self.to_taps = PathsToTaps(grid, num_taps, rolloff, precursor, precision=self.precision)
        self.num_taps, self.rolloff = self.to_taps.num_taps, self.to_taps.rolloff
        if max_delay is not None:
            check_span(grid, max_delay, num_taps, precursor)
        self._source._check_fit(self.to_taps)
        self.window_offset = self._placed_window(window_offset)
        self._has_floor |= self._prefix is not None
        if message := grid.waveform.channel_warning(grid, max_delay, self._source.max_doppler):
            warnings.warn(message, stacklevel=3)
        if sum(isinstance(layer, PowerAmplifier) for layer in self.before_channel) > 1:
            raise ValueError("before_channel holds more than one PowerAmplifier. One serves all antennas, so keep one.")
        if any(isinstance(layer, PowerAmplifier) for layer in self.after_channel):
            raise ValueError(
                "A PowerAmplifier belongs to the transmitter. Move it from after_channel to before_channel."
            )
        if self.amplifier is not None:
            self.amplifier.shaper(grid, self.rolloff)  # which refuses a pulse that does not fit
        self.apply_taps = ApplyTaps(precision=self.precision)
        self.normalize_taps = normalize_taps
        if normalize_taps is not None:
            choice("normalize_taps", normalize_taps, PULSE.choices("normalize_taps")[1:])
        # What the taps' power is multiplied by, unless each frame has a factor of its own.
        self._power_factor = 1 / average_power(self._source, self.to_taps) if normalize_taps == "average" else 1.0
        if normalize_taps is None:
            warn_of_power(self._source, self.to_taps)

    def _placed_window(self, offset: int | None) -> int | None:
        """None if the prefix covers the channel."""
        if not ShortPrefix.of(self.grid, self.num_taps, offset and integer("window_offset", offset, 0)):
            return None
        if offset is None:
            prefix, share = ShortPrefix.placed(self._source, self.to_taps)
            offset = prefix.offset
            warnings.warn(
                f"The prefix of {self.grid.prefix_length} samples is shorter than the channel: "
                f"{in_words(prefix, share)}. "
                f"If that is meant, pass window_offset={offset}. If not, set prefix_length={self.num_taps - 1}.",
                PrefixWarning,
                stacklevel=4,
            )
        return int(offset)

    @property
    def _prefix(self) -> ShortPrefix | None:
        return ShortPrefix.of(self.grid, self.num_taps, self.window_offset)

    @property
    def _source(self) -> ChannelSource:
        return as_source(self.channel)

    @property
    def amplifier(self) -> PowerAmplifier | None:
        """The one in `before_channel`, if there is one."""
        return next((layer for layer in self.before_channel if isinstance(layer, PowerAmplifier)), None)

    @property
    def _operating_point(self) -> OperatingPoint | None:
        """It is measured when it is first needed, and again if the amplifier's settings have changed."""
        if self.amplifier is None:
            return None
        settings, (measured_at, point) = self.amplifier.get_config(), vars(self).get("_measured", (None, None))
        if settings != measured_at:
            with tf.init_scope():
                shaper = self.amplifier.shaper(self.grid, self.rolloff, self.precision)
                point = OperatingPoint.measured(self.amplifier, shaper, self._amplifier_input)
            self.__dict__["_measured"] = settings, point  # past Keras, which would track the layers in it
        return point

    @property
    def bussgang_gain(self) -> complex:
        """The amplifier's gain for this link's frames, or 1 without one. It is measured once, on 65,536 samples."""
        return 1 + 0j if self._operating_point is None else self._operating_point.gain

    @property
    def _shift_at_receiver(self) -> float | None:
        return shift_at_receiver(self.grid, self._source.max_doppler, self.impairments, self.synchronization)

    def _pilots(self) -> tuple[Any, float | None]:
        """Each antenna's frame with nothing but the pilot, or None, and the shift that the receiver allows for."""
        raise NotImplementedError

    @cached_property
    def synchronizer(self) -> Synchronizer | None:
        """The layer that finds each frame, if the link has `synchronization`."""
        if self.synchronization is None:
            return None
        with tf.init_scope():
            (frames, assumed), grid = self._pilots(), self.grid
            return Synchronizer(
                grid,
                self.num_taps,
                self.synchronization.reach(grid, self.impairments),
                (self._shift_at_receiver or 0.0) if assumed is None else assumed,
                pilots=None if frames is None else Modulator(grid, precision="double")(frames).numpy(),
                preamble_length=self.synchronization.preamble_length,
                precursor=self.precursor,
                precision=self.precision,
            )

    @property
    def layout(self) -> Layout:
        """The sizes and energies of its frames."""
        ends = self.antennas, self.user_powers_db, self.synchronization
        bits = getattr(self, "scheme", None), self.payload.num_bits, self.payload.size
        return Layout(self.grid, self.num_taps, self.rolloff, *ends, *bits)

    @property
    def _stream_axes(self) -> tuple[int, ...]:
        return (self.layout.num_streams,) if self._axes else ()

    @property
    def num_info_bits(self) -> int:
        """Information bits in a frame, over all transmit antennas."""
        return self.layout.num_info_bits

    @property
    def spectral_efficiency(self) -> float:
        """Information bits per second and hertz of sample rate. The time includes prefixes, or Zak-OTFS's window."""
        return self.layout.spectral_efficiency

    @property
    def occupied_bandwidth(self) -> float:
        """The band that the pulse occupies, in hertz: the sample rate times 1 plus the roll-off."""
        return self.grid.bandwidth * self.layout.band_factor

    @property
    def occupied_spectral_efficiency(self) -> float:
        """Information bits per second and hertz of `occupied_bandwidth`."""
        return self.spectral_efficiency / self.layout.band_factor

    def noise_variance(self, snr_db: Any) -> tf.Tensor:
        """N0 for an SNR in decibels, under the link's definition."""
        return self.layout.energy(self.snr) * tf.exp(cast("the SNR", snr_db, self.rdtype) * (-np.log(10) / 10))

    def sizes(self) -> dict[str, Any]:
        return self.layout.sizes() | {"is_bound": False, "knows_channel": self.csi in (None, "perfect")}

    @property
    def _unit_energies(self) -> tuple[float, float]:
        """The mean energy of a unit's data, and what a superimposed pilot adds to it."""
        return 1.0, 0.0

    def check_importance_sampling(self) -> None:
        if self.synchronization:
            raise ValueError(NO_WEIGHTS)
        source_of(self.channel, self.to_taps)

    def _error_model(self) -> ErrorModel:
        raise NotImplementedError

    def _cells(self, symbols: Any) -> Cells:
        """The subcarriers of these OFDM symbols."""
        size = self.grid.num_delay_bins
        return Cells(self.grid.sample_times()[np.asarray(symbols) * size + size // 2], size)

    def _drawn(self, batch_size: tf.Tensor) -> Fading:
        weight = tf.ones([batch_size], tf.float64)
        drawn = self._source._paths_or_taps(batch_size, self.to_taps)
        paths = None if tf.is_tensor(drawn) else as_paths(drawn, tf.complex128, tf.float64)
        h = drawn if paths is None else self.to_taps(paths)
        if h.shape.rank in (3, 5) and tuple(h.shape[1:-2]) != self._axes:
            raise ValueError(
                f"The channel returned {described(tuple(h.shape[1:-2]))}, but its `antennas` attribute says "
                f"{described(self._axes)}. Set that to the right Antennas(num_tx, num_rx)."
            )
        axes = list(zip(("receive antennas", "transmit antennas"), self._axes))
        return Fading(self._taps(h, self.grid.num_time_samples, weight, axes), paths, weight)

    @tf.autograph.experimental.do_not_convert
    def _importance_sampled(self, batch_size: tf.Tensor, no: tf.Tensor) -> Fading:
        if self.normalize_taps == "frame" or self.synchronization:
            self.check_importance_sampling()
            return self._drawn(batch_size)
        given, no = (self.channel, self.to_taps, self._error_model()), no / self._power_factor
        if self._axes:  # the proposal distributions for an array are others
            return Fading(*ArraySampler(*given, self._powers)(batch_size, no))
        return Fading(*Sampler(*given)(batch_size, no / self._powers[0]))

    def _user_powers(self, h: tf.Tensor) -> tf.Tensor:
        """``[batch, tx]``: the mean power of the taps of each antenna's user."""
        users = tf.split(with_antennas(h, 5), self._array.num_users, axis=2)
        return tf.repeat(tf.stack(list(map(mean_power, users)), axis=1), self._array.tx_per_user, axis=1)

    def _normalized(self, fading: Fading) -> Fading:
        """The taps and the paths behind them, scaled alike, and then by the users' powers."""
        if self.normalize_taps is None and self.user_powers_db is None:
            return fading
        powers = tf.constant(self._power_factor * self._powers[None], self.rdtype)
        if self.normalize_taps == "frame":
            levels = self._user_powers(fading.h)
            powers *= 1 / tf.where(levels > 0, levels, tf.ones_like(levels))  # a frame with no power stays as it is
        scale = with_antennas(tf.reshape(tf.sqrt(powers), [-1, *self._axes[1:], 1]), fading.h.shape.rank - 1)
        paths = fading.paths and fading.paths._replace(gain=fading.paths.gain * tf.cast(scale, tf.complex128))
        return fading._replace(h=Split.of(fading.h).scaled(scale[..., None]).joined(), paths=paths)

    def _with_amplifier(self, fading: Fading) -> Fading:
        """With its gain in the taps and in the paths behind them."""
        if self.amplifier is None:
            return fading
        paths = fading.paths and fading.paths._replace(gain=fading.paths.gain * self.bussgang_gain)
        gain = Split.constant(np.array(self.bussgang_gain), self.rdtype)
        return fading._replace(h=by_sample(by_tap(fading.h).times(gain)), paths=paths)

    @cached_property
    def _mean_powers(self) -> np.ndarray:
        """``[tx]``: that of the taps of each transmit antenna, over all frames."""
        with tf.init_scope():
            return self._powers * (1.0 if self.normalize_taps else average_power(self._source, self.to_taps))

    def known(self, frames: Frames, fading: Fading) -> Known:
        """The taps and the noise variance that the receiver is told."""
        h, no = fading.h, frames.no
        if self._operating_point is not None:
            no = self._operating_point.noise(frames.y, no)
        if isinstance(self.csi, DrawnError):
            powers = (self._mean_powers if self.csi.nmse else self._powers) * abs(self.bussgang_gain) ** 2
            h = self.csi._known_taps(h, fading.paths, self.to_taps, powers.reshape(self._axes[1:]))
            no += self.csi.nmse * sum(self._unit_energies) * float(powers.sum())
        knows_oscillator = self._oscillator and self.impairments and self.impairments.known
        return Known(h * fading.rotation if knows_oscillator else h, no)

    def _csi_error(self, known: tf.Tensor, frames: Frames) -> tf.Tensor:
        if self.csi in (None, "perfect") and (self.impairments is None or self.impairments.known):
            return tf.zeros_like(frames.no)
        return tf.cast(mean_power(tf.cast(known, self.cdtype) - frames.h), self.rdtype)

    def transmit(self, sent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """From the bits to send to x and its time samples."""
        raise NotImplementedError

    def demodulate(self, r: tf.Tensor) -> tf.Tensor:
        """From the received samples to y."""
        raise NotImplementedError

    def decide(self, frames: Frames, known: Known, needs_llrs: bool = False, solver: Any = None) -> Decided:
        """From y to the LLRs or decisions of the information bits. A sweep may pass any selection of a batch."""
        raise NotImplementedError

    def attempts(self) -> list[Attempt]:
        """The ways in which a sweep runs `decide`, each on the frames that the one before left unsolved."""
        return [Attempt()]

    def _amplifier_input(self, batch_size: int) -> tf.Tensor:
        """``[batch x tx, time sample]``: random frames as they enter the amplifier, or the channel if there is none."""
        s = self.transmit(self.payload.draw(batch_size, self._stream_axes)[1])[1]
        layers = list(itertools.takewhile(lambda layer: layer is not self.amplifier, self.before_channel))
        return tf.reshape(_through("before_channel", layers, s), [-1, self.grid.num_time_samples])

    def _propagate(self, s: tf.Tensor, fading: Fading, no: tf.Tensor) -> tuple[tf.Tensor, Fading]:
        """The received samples, and the `fading` with the oscillator's rotation."""
        layers = [self._operating_point if layer is self.amplifier else layer for layer in self.before_channel]
        s = _through("before_channel", layers, s)
        apply_taps: Any = self.apply_taps
        if self.synchronization and self.synchronizer:
            parts = self.synchronizer, self.apply_taps, self._oscillator, self.synchronization.max_timing_offset
            r, h, rotation = synchronized(*parts, s, fading.h, no)
            return _through("after_channel", self.after_channel, r), fading._replace(h=h, rotation=rotation)
        if self._prefix is not None:  # the frames before and after have random bits, and need no code
            other = self.transmit(self.payload.random(tf.shape(s)[0], *self._stream_axes, self.payload.num_bits))[1]
            apply_taps = partial(self._prefix.received, apply_taps, _through("before_channel", layers, other))
        if fading.noise is None:
            r = apply_taps(s, fading.h, no=no)
        else:
            r = apply_taps(s, fading.h) + tf.cast(tf.sqrt(no), self.cdtype)[:, None] * tf.cast(
                fading.noise, self.cdtype
            )
        for layer in self._oscillator:
            r, rotation = layer.rotated(r)
            rotation = with_antennas(rotation[..., None], fading.h.shape.rank)
            fading = fading._replace(rotation=rotation if fading.rotation is None else rotation * fading.rotation)
        return _through("after_channel", self.after_channel, r), fading

    def draw(
        self, batch_size: int | tf.Tensor, snr_db: Any, importance_sampling: bool = False
    ) -> tuple[Frames, Fading]:
        """A batch of `Frames`, and the channels that they met, with their paths and importance weights."""
        if not tf.is_tensor(batch_size):
            integer("batch_size", batch_size)
        batch_size = tf.cast(batch_size, tf.int32)
        given = self.noise_variance(snr_db)
        no = self._noise(given, tf.zeros([batch_size]))
        fading = (
            self._importance_sampled(batch_size, tf.reshape(given, [-1]))
            if importance_sampling
            else self._drawn(batch_size)
        )
        fading = self._with_amplifier(self._normalized(fading))
        if fading.bits is None:
            bits, sent = self.payload.draw(batch_size, self._stream_axes)
        else:
            bits = sent = tf.cast(fading.bits, self.rdtype)
        x, s = self.transmit(sent)
        r, fading = self._propagate(s, fading, no)
        h = fading.h if fading.rotation is None else tf.ensure_shape(fading.h * fading.rotation, fading.h.shape)
        y = self.demodulate(r if self._prefix is None else self._prefix.rotated(r))
        return Frames(bits, sent, x, y, h, no), fading

    def frames(self, batch_size: int | tf.Tensor, snr_db: Any) -> Frames:
        """The `Frames` that `simulate` would detect from the same random state."""
        return self.draw(batch_size, snr_db, False)[0]

    def _build_without_record(self) -> None:
        """A link needs no input, so tracing it builds all its layers."""
        tf.function(lambda: self.simulate(1, 0.0)).get_concrete_function()

    def simulate(self, batch_size: int | tf.Tensor, snr_db: Any, importance_sampling: bool = False) -> Trial:
        """Run a batch and return a `Trial`. The channel is drawn first, so links that start from the same
        random state and batch size see the same fading."""
        frames, fading = self.draw(batch_size, snr_db, importance_sampling)
        return self.compare(frames, fading, self.decide(frames, self.known(frames, fading)))[0]

    def compare(self, frames: Frames, fading: Fading, decided: Decided) -> tuple[Trial, Flags]:
        """The `Trial`, and the frames that a reader of its error rate should be told of."""
        bits_hat, csi_error, unsolved = decided[:3]
        channel_power = mean_power(fading.h)
        if self.amplifier is not None:  # its compression is no loss of the channel's
            channel_power, csi_error = (x / abs(self.bussgang_gain) ** 2 for x in (channel_power, csi_error))
        bits_hat = nan_where(~tf.math.is_finite(channel_power + csi_error + frames.no), bits_hat)
        trial = Trial(frames.bits, bits_hat, fading.weight, channel_power, csi_error)
        return trial, Flags(unsolved, self._is_floor_prone(trial, fading, frames.no))

    def _is_floor_prone(self, trial: Trial, fading: Fading, no: tf.Tensor) -> tf.Tensor:
        """Frames that erred without a fade, or where more data leaks through the estimate's error than noise.

        A receiver's own floor can be too rare to show in a short run, so there all frames count.
        """
        if fading.is_faded is None:
            return tf.zeros_like(no, tf.bool)
        wrong = tf.abs(trial.bits - tf.cast(trial.bits_hat > 0, trial.bits.dtype))
        erred = tf.reduce_sum(wrong, axis=list(range(1, wrong.shape.rank))) > 0
        leaks = self._unit_energies[0] * self._powers.size * trial.csi_error > no
        return (erred & ~fading.is_faded) | leaks | self._has_floor

    def call(self, batch_size: int | tf.Tensor, ebno_db: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """``bits, bits_hat``. Sionna names the second argument; it is the SNR under the link's definition."""
        return self.simulate(batch_size, ebno_db)[:2]
