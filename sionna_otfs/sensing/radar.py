"""A radar whose signal is a frame of data."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..channel.kinds.base import PULSE
from ..channel.paths import Paths, as_paths
from ..channel.span import SPEED_OF_LIGHT, check_span, doppler_shift, taps_needed
from ..channel.taps import PathsToTaps
from ..core.chunks import Chunked, Tensors, frames_per_chunk
from ..core.dense import inverse_factor
from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, register
from ..core.split import Split, power
from ..core.values import instance, integer, real
from ..estimation.kinds import PathSearch
from ..estimation.paths import SLOPE_STEP, Model, PathSet, Search
from ..waveform.ambiguity import phasor
from ..waveform.filters import precursor_for
from ..waveform.modem import modulated

_KEYS = PathSearch.defaults()
_MAX_STEPS = 40  # two targets within a bin separate slowly. One target stops after about three
_UNITS_A_CHUNK = 1024
_GUARD = 8  # Doppler bins that are searched beyond the window. The side lobes of a faster echo are under -28 dB in it
_SPARE = 2  # echoes from outside the window that can be fitted without taking a target's place
# A peak outside the window counts for this share of its power. It still beats its own side lobes, at -13 dB, while the
# noise and the ambiguous peaks of a sparse frame do not beat a target in the window.
_OUTER_WEIGHT = 1 / 4
_CLUTTER = 2  # a residual of this many times the noise is no chance, even on a frame of 32 samples
_EDGE = 0.25  # bins by which the noise may move a target out of the window, before it is left out


def _taps(to_taps: PathsToTaps, delay: tf.Tensor, shift: tf.Tensor) -> tf.Tensor:
    """``[path, received sample, tap]``: those of each path alone, with a gain of 1."""
    grid, (delay, shift) = to_taps.grid, (tf.reshape(tf.cast(x, tf.float64), [-1, 1]) for x in (delay, shift))
    h = to_taps(Paths(tf.ones_like(delay), delay / grid.bandwidth, shift * grid.doppler_resolution))
    return tf.gather(h, grid.sample_times(), axis=1)


def samples_of(to_taps: PathsToTaps, frames: tf.Tensor) -> tf.Tensor:
    """``[frame, sample]``: in time, without the prefixes."""
    grid = to_taps.grid
    return tf.reshape(modulated(grid, Split.of(tf.cast(frames, tf.complex128))).joined(), [-1, grid.num_units])


def delayed_copies(to_taps: PathsToTaps, sent: tf.Tensor) -> tf.Tensor:
    """``[frame, sample, tap]``: the sent sample that each tap brings to each received one."""
    copies = tf.gather(sent, to_taps.grid.delayed_samples(to_taps.num_taps), axis=1)
    phases = to_taps.grid.delayed_phases(to_taps.num_taps)
    return copies if phases is None else copies * phases


class MatchedFilter:
    """For each pair of these delays and shifts. It takes a path's taps as a pulse times a function of time."""

    def __init__(self, to_taps: PathsToTaps, delays: np.ndarray, shifts: np.ndarray) -> None:
        grid, first = to_taps.grid, to_taps.precursor
        self._pulses = _taps(to_taps, delays, 0 * delays).numpy()[:, grid.num_units // 2]
        self._waves = np.array([_taps(to_taps, [0.0], [shift]).numpy()[0, :, first] for shift in shifts])
        self._waves /= _taps(to_taps, [0.0], [0.0]).numpy()[0, grid.num_units // 2, first]  # the pulses have that gain
        lags = (np.arange(to_taps.num_taps) - first) * grid.doppler_resolution / grid.bandwidth
        self._lag_phases = np.exp(2j * np.pi * np.outer(lags, shifts))

    def __call__(self, copies: tf.Tensor, received: tf.Tensor) -> tf.Tensor:
        """``[frame, delay, shift]``: the correlation with each echo."""
        products = tf.linalg.matrix_transpose(tf.math.conj(copies) * received[..., None])
        return tf.constant(self._pulses.conj()) @ (products @ tf.constant(self._waves.conj().T) * self._lag_phases)

    def energies(self, copies: tf.Tensor) -> tf.Tensor:
        """``[frame, delay, shift]``: of each echo. The shift matters only where Zak-OTFS's window overlaps itself."""
        gram = tf.matmul(copies, copies, adjoint_a=True)
        energies = tf.reduce_sum(tf.constant(self._pulses.conj()) @ gram * self._pulses, axis=2, keepdims=True)
        return tf.math.real(energies) * np.mean(np.abs(self._waves) ** 2, axis=1) + 1e-100


class EchoShapes:
    """The exact echoes, through the same taps as a link's channel.

    Delays are in samples, shifts in bins, and all numbers in double precision.
    """

    def __init__(self, to_taps: PathsToTaps) -> None:
        self.to_taps = to_taps
        # Gains refer to the middle of the frame, where an error in the shift does not disturb them.
        moving = _taps(to_taps, [0.0], [SLOPE_STEP]).numpy()[0, :, to_taps.precursor]
        self.middle = float(np.angle(moving.sum()) / (2 * np.pi * SLOPE_STEP))

    def __call__(self, copies: tf.Tensor, delay: tf.Tensor, shift: tf.Tensor) -> tf.Tensor:
        """``[frame, path, sample]``, for a gain of 1."""
        h = tf.reshape(_taps(self.to_taps, delay, shift), [-1, delay.shape[1], *copies.shape[1:]])
        return tf.reduce_sum(h * copies[:, None], axis=3) * phasor(-self.middle * shift)[..., None]

    def jacobian(self, copies: tf.Tensor, values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The sum of the echoes, and its derivatives ``[frame, value, real and then imaginary samples]``."""
        re, im, delay, shift = tf.unstack(values, axis=1)
        moved = tf.concat([delay, delay + SLOPE_STEP, delay], 1), tf.concat([shift, shift, shift + SLOPE_STEP], 1)
        (own, later, faster), gain = tf.split(self(copies, *moved), 3, axis=1), tf.complex(re, im)[..., None]
        rows = [own, 1j * own, *(gain * (other - own) / SLOPE_STEP for other in (later, faster))]
        return tf.reduce_sum(gain * own, axis=1), tf.concat(Split.of(tf.concat(rows, axis=1)), axis=2)


class EchoModel(Model):
    """Received samples, of which the sent ones are known. The peaks at `places` compete with these `weights`."""

    def __init__(
        self,
        shapes: EchoShapes,
        matched: MatchedFilter,
        places: np.ndarray,
        weights: np.ndarray,
        sent: tf.Tensor,
        received: tf.Tensor,
    ) -> None:
        self._shapes, self._matched, self._places, self._weights = shapes, matched, places, weights
        self._copies, self._received = delayed_copies(shapes.to_taps, sent), received
        self.channel_power = tf.reduce_sum(power(received), axis=1) / (tf.reduce_sum(power(sent), axis=1) + 1e-100)

    def residual(self, found: PathSet) -> tf.Tensor:
        re, im, delay, shift = tf.unstack(found.values, axis=1)
        echoes = tf.complex(re, im)[..., None] * self._shapes(self._copies, delay, shift)
        return self._received - tf.reduce_sum(echoes, axis=1)

    def normal_equations(self, found: PathSet) -> tuple[tf.Tensor, tf.Tensor]:
        echo, rows = self._shapes.jacobian(self._copies, found.values)
        rows *= tf.tile(found.is_used[:, 0, :, None], [1, 4, 1])
        residual = tf.concat(Split.of(self._received - echo), axis=1)
        return tf.matmul(rows, rows, transpose_b=True), rows @ residual[..., None]

    def peak(self, residual: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        heights = power(self._matched(self._copies, residual)) / self._matched.energies(self._copies)
        heights = tf.reshape(heights, [-1, len(self._places)])
        place = tf.gather(self._places, tf.argmax(heights * self._weights, axis=1))
        echo = self._shapes(self._copies, place[:, :1], place[:, 1:])[:, 0]
        return tf.reduce_sum(tf.math.conj(echo) * residual, axis=1), tf.reduce_sum(power(echo), axis=1) + 1e-100, place


class Echoes(NamedTuple):
    """The targets that a `Radar` has found, each field ``[batch, max_targets]``, in the order of their finding.

    Attributes
    ----------
    gain : Complex, as in `Paths`. It is 0 where no target was found.
    range : In metres.
    speed : Towards the radar, in metres per second.

    Examples
    --------
    >>> echoes = so.Echoes(gain=np.array([[0.5j, 0]]), range=np.array([[80.0, 0]]), speed=np.array([[-3.0, 0]]))
    >>> echoes.range[echoes.gain != 0].tolist()
    [80.0]
    """

    gain: Any
    range: Any
    speed: Any


@register
class Radar(Layer):
    """Finds each target's range and speed off the grid, from the echo of a frame that it knows.

    It stands at the transmitter, so a target at the range R and the speed v has the delay ``2 R / c`` and the Doppler
    shift ``2 v f_c / c``. The search is that of `PathEstimator`, on all samples of the frame: it adds the highest peak
    of the matched filter as a target, and then refines all targets together. It takes any scheme and waveform.

    Echoes from outside the window are fitted too and then left out, so that their side lobes do not pass for targets.

    Parameters
    ----------
    grid : The frame geometry and the waveform. Its prefix must cover `max_range`.
    carrier_frequency : In hertz.
    max_range, max_speed : The window, in metres and in metres per second.
    max_targets : The largest number that it finds.
    false_alarm : About the chance that a frame gets a target that is only noise. With None, it finds `max_targets`,
        and those may include a strong echo from outside the window.
    rolloff, precursor, num_taps : Those of the link.

    Attributes
    ----------
    ranges, speeds : The axes of `range_doppler_map`, in steps of at most a quarter bin.
    range_resolution, speed_resolution : The size of a bin.

    Input
    -----
    y : ``[batch, N, M]``: the received frames.
    x : Of the same shape: the sent frames, with any pilot.
    no : The noise variance, a scalar or ``[batch]``.

    Output
    ------
    echoes : `Echoes`

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(16, 8))
    >>> targets = so.Targets([900.0], [-40.0], carrier_frequency=4e9, max_range=2000.0, max_speed=100.0)
    >>> frames = so.Link(scheme, targets, so.GenieDetector(scheme), "symbol").frames(1, 60.0)
    >>> echoes = so.Radar(scheme.grid, 4e9, 2000.0, 100.0, max_targets=1)(frames.y, frames.x, frames.no)
    >>> round(float(echoes.range[0, 0])), round(float(echoes.speed[0, 0]))
    (900, -40)
    """

    def __init__(
        self,
        grid: DelayDopplerGrid,
        carrier_frequency: float,
        max_range: float,
        max_speed: float,
        *,
        max_targets: int = _KEYS.max_paths,
        false_alarm: float | None = _KEYS.false_alarm,
        rolloff: float = PULSE.rolloff,
        precursor: int = PULSE.precursor,
        num_taps: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.grid: DelayDopplerGrid = instance("grid", grid, DelayDopplerGrid)
        self.carrier_frequency = real("carrier_frequency", carrier_frequency, above=True)
        self.max_range, self.max_speed = real("max_range", max_range), real("max_speed", max_speed)
        self.max_targets = integer("max_targets", max_targets, 1, 64)
        self.false_alarm = None if false_alarm is None else _KEYS.checked("false_alarm", false_alarm)
        self.range_resolution = SPEED_OF_LIGHT / 2 * grid.delay_resolution
        self.speed_resolution = grid.doppler_resolution / doppler_shift(2, self.carrier_frequency)
        if doppler_shift(2 * self.max_speed, self.carrier_frequency) > grid.bandwidth / 2:
            raise ValueError(f"max_speed={max_speed:g} m/s shifts the echo by over half the sample rate. Lower it.")
        precursor = precursor_for(grid.waveform, precursor)
        max_delay, self.precursor = 2 * self.max_range / SPEED_OF_LIGHT, integer("precursor", precursor, 0)
        count = taps_needed(grid.bandwidth, max_delay, precursor) if num_taps is None else num_taps
        grid.check_taps(count, "The radar", "or search a shorter range")
        self._to_taps = PathsToTaps(grid, count, rolloff, precursor, precision="double")
        self.num_taps, self.rolloff = self._to_taps.num_taps, self._to_taps.rolloff
        check_span(grid, max_delay, self.num_taps, precursor)
        window = self.max_range / self.range_resolution, self.max_speed / self.speed_resolution
        inner = Search(*window, self.max_targets, None, _MAX_STEPS)
        self.ranges, self.speeds = inner.delays * self.range_resolution, inner.shifts * self.speed_resolution
        self._shapes, self._window = EchoShapes(self._to_taps), np.array(window)
        self._matched = MatchedFilter(self._to_taps, inner.delays, inner.shifts)
        # A target that is held at the window's edge fits no echo beyond it, and several would grow against each other.
        reach = self.num_taps - 1 - precursor, min(window[1] + _GUARD, grid.bandwidth / 2 / grid.doppler_resolution)
        if self.false_alarm is None:
            self._search = outer = Search(*reach, self.max_targets, None, _MAX_STEPS)
        else:  # the chance is for the window alone
            area = (1 + reach[0]) * (1 + 2 * reach[1]) / (1 + window[0]) / (1 + 2 * window[1])
            self._search = outer = Search(*reach, self.max_targets + _SPARE, self.false_alarm * area, _MAX_STEPS)
        is_inside = np.all(np.abs(outer.places) <= self._window + _EDGE / 2, axis=1)
        weights = np.where(is_inside, 1, _OUTER_WEIGHT)
        self._peaks = MatchedFilter(self._to_taps, outer.delays, outer.shifts), outer.places, weights
        chunk_size = frames_per_chunk(_UNITS_A_CHUNK, grid.num_units, 8)
        self._find, self._bound = (Chunked(function, chunk_size) for function in (self._found, self._variances))

    def _samples(self, name: str, frames: Any) -> tf.Tensor:
        return tf.stop_gradient(samples_of(self._to_taps, self._frame(name, frames, self.grid.shape)))

    def _found(self, frames: Tensors, shared: Tensors) -> Tensors:
        def search(level: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            """With `level` times the given noise: the targets' values, and the power that they leave over it."""
            scale = tf.cast(tf.math.rsqrt(level), tf.complex128)[:, None]
            model = EchoModel(self._shapes, *self._peaks, frames["sent"], frames["received"] * scale)
            found = self._search(model)
            values = found.values * tf.sqrt(level)[:, None, None] ** np.array([[1.0], [1], [0], [0]])
            return values, tf.reduce_mean(power(model.residual(found)), axis=1)

        ones = tf.ones(frames["sent"].shape[0], tf.float64)
        if self.false_alarm is None:
            return {"values": search(ones)[0]}

        def again(_: tf.Tensor, level: tf.Tensor, __: tf.Tensor) -> tuple[tf.Tensor, ...]:
            values, left = search(level)
            return tf.reduce_any(left > _CLUTTER), level * tf.where(left > _CLUTTER, left, 1), values

        # An echo that is too late or too fast to be fitted acts as more noise, so a target must stand out of that too.
        start = True, ones, tf.zeros([ones.shape[0], 4, self.max_targets + _SPARE], tf.float64)
        values = tf.while_loop(lambda is_cluttered, *_: is_cluttered, again, start, maximum_iterations=2)[2]
        re, im, delay, shift = tf.unstack(values, axis=1)
        is_kept = (re**2 + im**2 > 0) & (delay <= self._window[0] + _EDGE) & (tf.abs(shift) <= self._window[1] + _EDGE)
        slots = tf.where(is_kept, tf.cumsum(tf.cast(is_kept, tf.int32), axis=1, exclusive=True), -1)
        return {"values": values @ tf.one_hot(slots, self.max_targets, dtype=tf.float64)}

    def call(self, y: tf.Tensor, x: tf.Tensor, no: Any = None) -> Echoes:
        received, sent = self._samples("y", y), self._samples("x", x)
        rounding = (1e-18 if self.precision == "double" else 1e-11) * tf.reduce_mean(power(received), axis=1)
        noise = tf.maximum(tf.cast(self._noise(no, received), tf.float64), rounding + 1e-60)
        deviation = tf.cast(tf.sqrt(noise), tf.complex128)[:, None]
        found = self._find({"sent": sent, "received": received / deviation}, {})
        re, im, delay, shift = tf.unstack(tf.stop_gradient(found["values"]), axis=1)
        gain = tf.complex(re, im) * tf.stop_gradient(deviation) * phasor(-self._shapes.middle * shift)
        places = delay * self.range_resolution, shift * self.speed_resolution
        return Echoes(tf.cast(gain, self.cdtype), *(tf.cast(place, self.rdtype) for place in places))

    def range_doppler_map(self, y: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """``[batch, speeds, ranges]``: the matched filter's power, scaled so that a lone target peaks at its own."""
        copies = delayed_copies(self._to_taps, self._samples("x", x))
        gains = power(self._matched(copies, self._samples("y", y))) / self._matched.energies(copies) ** 2
        return tf.cast(tf.linalg.matrix_transpose(gains), self.rdtype)

    def _variances(self, frames: Tensors, shared: Tensors) -> Tensors:
        _, rows = self._shapes.jacobian(delayed_copies(self._to_taps, frames["sent"]), frames["values"])
        information = 2 * tf.matmul(rows, rows, transpose_b=True)
        scales = tf.math.rsqrt(tf.linalg.diag_part(information) + 1e-100)
        factor = inverse_factor(information * scales[:, None] * scales[..., None], 1e-16)
        return {"variances": tf.reshape(tf.reduce_sum(factor**2, axis=1) * scales**2, frames["values"].shape)}

    def cramer_rao_bound(self, x: tf.Tensor, paths: Paths, no: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """The least standard deviations of each target's range and speed that an unbiased estimate can have.

        Each is ``[batch, target]``, for the frames `x` and the true `paths`. They are the roots of the diagonal of
        ``((2 / N0) Re(D^H D))^-1``, where D holds the echo's derivatives by all gains, delays and Doppler shifts.
        """
        sent, (gain, delay, doppler) = self._samples("x", x), as_paths(paths, tf.complex128, tf.float64)
        if tf.executing_eagerly():
            check_span(self.grid, float(np.max(delay)), self.num_taps, self.precursor)
        shift = doppler / self.grid.doppler_resolution
        gain *= phasor(self._shapes.middle * shift)
        values = tf.stack([tf.math.real(gain), tf.math.imag(gain), delay * self.grid.bandwidth, shift], axis=1)
        values += tf.zeros([tf.shape(sent)[0], 1, 1], tf.float64)  # one set of paths may serve all frames
        variances = self._bound({"sent": sent, "values": values}, {})["variances"]
        bins = tf.cast(tf.sqrt(variances), self.rdtype) * tf.sqrt(self._noise(no, sent))[:, None, None]
        return bins[:, 2] * self.range_resolution, bins[:, 3] * self.speed_resolution

    @cached_property
    def _whole_bins(self) -> MatchedFilter:
        count = self.grid.num_doppler_bins
        with tf.init_scope():
            return MatchedFilter(
                self._to_taps, np.arange(self.num_taps - self.precursor), np.fft.fftfreq(count) * count
            )

    def peak_sidelobe(self, x: tf.Tensor) -> tf.Tensor:
        """``[batch]``: the power of the highest side lobe of each frame's ambiguity function, over its peak's.

        It looks at all Doppler bins, and at the whole delays that the taps hold. The side lobes of the pulse and of the
        frame's length are 0 there, so what remains is due to the data.
        """
        copies = delayed_copies(self._to_taps, self._samples("x", x))
        lobes = power(self._whole_bins(copies, copies[..., self.precursor]))
        lobes = tf.reshape(lobes, [-1, lobes.shape[1] * lobes.shape[2]])
        return tf.cast(tf.reduce_max(tf.pad(lobes[:, 1:], [[0, 0], [0, 1]]), axis=1) / lobes[:, 0], self.rdtype)
