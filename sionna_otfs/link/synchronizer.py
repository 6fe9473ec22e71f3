"""Finds a frame's start and its carrier offset. Frequencies are in cycles a sample here."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.utils import complex_normal

from ..channel import oscillator as synchronization
from ..channel.doppler_basis import NEGLIGIBLE
from ..channel.impairments import Oscillator
from ..channel.kinds.base import PULSE
from ..channel.oscillator import FREQUENCY_STEP
from ..channel.taps import ApplyTaps
from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, has_antennas, register, with_antennas, without_antennas
from ..core.split import power
from ..core.values import instance, integer, real
from ..waveform.ambiguity import phasor

_SEED = 38  # of the preamble. Recordings depend on it, so it must never change
_COARSE_STEP, _FINE_STEP = 1 / 2, 1 / 32  # in cycles over the preamble. Midway the first loses 0.9 dB
_SIDE_LOBE = 0.02  # the expected power of a tap before the first path or after the last, beside the other taps'
_LEAST_NOISE = 1e-5  # of the received power, which single precision can still tell from rounding
_PREAMBLE_ERROR = 1 / 4  # cycles over the preamble: five standard deviations of its estimate, for 64 samples at 0 dB
_BLOCK_CYCLES = 1 / 24  # of the largest offset in a block of samples that is summed. That loses 0.03 dB


class Synchronized(NamedTuple):
    """What a `Synchronizer` has found. All but the first are ``[batch]``.

    Attributes
    ----------
    samples : ``[batch, grid.num_time_samples]``: the frame without its offset, for a `Demodulator`.
    start : The index of its first sample in the input.
    frequency_offset : In hertz. It includes any Doppler shift that the paths have in common.
    no : The noise variance, from the preamble.

    Examples
    --------
    >>> synchronizer = so.Synchronizer(so.DelayDopplerGrid(16, 4, prefix_length=0), 1, 20e3, precursor=0)
    >>> burst = synchronizer.burst(np.ones((1, 64)))
    >>> found = synchronizer(np.pad(burst, [(0, 0), (10, 10)]))
    >>> int(found.start[0]) - synchronizer.header_length, np.allclose(found.samples, 1, atol=1e-3)
    (10, True)
    """

    samples: Any
    start: Any
    frequency_offset: Any
    no: Any


def cut(r: tf.Tensor, starts: tf.Tensor, count: int) -> tf.Tensor:
    """``[batch, rx, ..., count]``: ``r[batch, rx, sample]`` from each of ``starts[batch, ...]``, or else 0."""
    places = tf.clip_by_value(starts[..., None] + tf.range(count), -1, r.shape[2])
    return tf.gather(tf.pad(r, [[0, 0], [0, 0], [1, 1]]), places + 1, axis=2, batch_dims=1)


def correction(frequency: tf.Tensor, count: int, dtype: tf.DType) -> tf.Tensor:
    """``[batch, 1, count]``: the factor that removes an offset."""
    return tf.cast(phasor(-tf.cast(frequency, tf.float64)[:, None, None] * np.arange(count)), dtype)


@register
class Synchronizer(Layer):
    """Finds a frame's start and its carrier offset from a preamble, and returns the frame without that offset.

    The preamble has a constant amplitude and pseudo-random phases, so it tells all offsets up to half the sample rate
    apart. The search has three steps:

    1. Correlate with the preamble at each start and on a coarse grid of offsets, and sum the power over the taps.
    2. Refine the offset, and then place the taps where they best explain the preamble.
    3. If there is a pilot, which spans the frame, move the offset until the paths lie within `max_doppler`.

    The result is the same at any gain. It has no gradient by the start or the offset.

    Parameters
    ----------
    grid : The frame geometry.
    num_taps : P, the receiver's.
    max_frequency_offset : Of the search, in hertz.
    max_doppler : In hertz, for step 3. The estimator must allow for as much, and for an eighth of a bin at least.
    pilots : ``[tx, grid.num_time_samples]``: what the modulator makes of each antenna's pilot alone, for step 3.
    preamble_length : As for `Synchronization`.
    precursor : The taps at each end that hold only the pulse's side lobes.

    Attributes
    ----------
    header_length, burst_length : The samples that `burst` puts before the frame, and those of its whole output.

    Input
    -----
    r : ``[batch, samples]``, complex: each row holds one burst, anywhere. An axis of antennas may follow the batch.

    Output
    ------
    found : `Synchronized`

    Examples
    --------
    A frame that comes 137 samples late and 37 kHz off:

    >>> synchronizer = so.Synchronizer(so.DelayDopplerGrid(32, 4), num_taps=5, max_frequency_offset=60e3)
    >>> r = np.pad(synchronizer.burst(np.ones((1, 136))), [(0, 0), (137, 50)])
    >>> found = synchronizer(r * np.exp(2j * np.pi * 37e3 / 480e3 * np.arange(r.shape[1])))
    >>> int(found.start[0]) - synchronizer.header_length, round(float(found.frequency_offset[0]), -3)
    (135, 37000.0)

    It starts the frame 2 samples early, which puts the one path on the tap behind the precursor.
    """

    def __init__(
        self,
        grid: DelayDopplerGrid,
        num_taps: int,
        max_frequency_offset: float,
        max_doppler: float = 0.0,
        *,
        pilots: Any = None,
        preamble_length: int | None = None,
        precursor: int = PULSE.precursor,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.grid: DelayDopplerGrid = instance("grid", grid, DelayDopplerGrid)
        self.num_taps, self.max_doppler = integer("num_taps", num_taps), real("max_doppler", max_doppler)
        self.precursor = integer("precursor", precursor, 0, num_taps - 1)
        self.max_frequency_offset = real("max_frequency_offset", max_frequency_offset, 0, grid.bandwidth / 2)
        self.preamble_length = length = synchronization.preamble_length(grid, num_taps, preamble_length)
        self.pilots = None if pilots is None else np.atleast_2d(np.asarray(pilots, complex))
        if self.pilots is not None and (self.pilots.shape[1:] != (grid.num_time_samples,) or not self.pilots.any()):
            raise ValueError(f"pilots must be [tx, {grid.num_time_samples}] and not all 0, not {self.pilots.shape}.")
        self._gap, self._tail = synchronization.guard_lengths(num_taps)
        self.header_length = length + self._gap
        self.burst_length = self.header_length + grid.num_time_samples + self._tail
        # NumPy promises to keep the stream of this generator, and of no newer one.
        self._preamble = np.exp(2j * np.pi * np.random.RandomState(_SEED).random_sample(length))
        self._window = length + num_taps - 1  # samples that the preamble reaches
        reach = min((self.max_frequency_offset + self.max_doppler) / grid.bandwidth, 0.5)
        self._coarse = steps_to(reach, _COARSE_STEP / length)
        self._fine = steps_to(_COARSE_STEP / length, _FINE_STEP / length)

        copies = np.stack([np.pad(self._preamble, (tap, num_taps - 1 - tap)) for tap in range(num_taps)], axis=1)
        self._whitening = np.linalg.inv(np.linalg.qr(copies)[1])  # the copies are only nearly orthogonal
        inner = np.minimum(np.arange(num_taps), np.arange(num_taps)[::-1]) >= min(precursor, (num_taps - 1) // 2)
        profile = np.where(inner, 1.0, _SIDE_LOBE)
        self._echo_space, strengths, _ = np.linalg.svd(copies * np.sqrt(profile / profile.sum()), full_matrices=False)
        self._strengths = strengths**2
        moving = np.hstack([copies, copies * np.linspace(-1, 1, self._window)[:, None]])
        self._noise_space = np.linalg.svd(moving)[0][:, 2 * num_taps :]
        self._pilot_search = None
        if self.pilots is not None:
            self._pilot_search = PilotSearch(grid, self.pilots, num_taps, self.max_doppler, length)

    def burst(self, s: Any) -> tf.Tensor:
        """What to send: the preamble, some zeros, the modulator's output `s`, and zeros into which it can ring out."""
        header = tf.constant(np.pad(self._preamble, (0, self._gap)), self.cdtype)

        def with_header(frames: tf.Tensor) -> tf.Tensor:
            padded = tf.pad(frames, [[0, 0], [self.header_length, self._tail]])
            return padded + tf.pad(header, [[0, self.burst_length - self.header_length]])

        return self._each_antenna(with_header, "s", s, self.cdtype, [("time samples", self.grid.num_time_samples)])

    def _projected(self, r: tf.Tensor, space: np.ndarray) -> tf.Tensor:
        return power(tf.tensordot(r, tf.constant(space.conj(), self.cdtype), 1))

    def scores(self, r: tf.Tensor, num_starts: int) -> tf.Tensor:
        """``[batch, start, offset]``: the share of the power of ``r[batch, rx, sample]`` that a preamble explains."""
        length, taps = self.preamble_length, self.num_taps
        waves = self._preamble[:, None] * np.exp(2j * np.pi * np.outer(np.arange(length), self._coarse))
        windows = tf.gather(r, np.arange(num_starts + taps - 1)[:, None] + np.arange(length), axis=2)
        correlations = tf.tensordot(windows, tf.constant(waves.conj(), self.cdtype), 1)
        by_tap = tf.stack([correlations[:, :, tap : tap + num_starts] for tap in range(taps)], axis=4)
        by_tap *= tf.constant(np.exp(-2j * np.pi * np.outer(self._coarse, np.arange(taps))), self.cdtype)
        fits = tf.reduce_sum(self._projected(by_tap, self._whitening), axis=[1, 4])
        levels = tf.reduce_sum(power(r), axis=1)
        energies = tf.reduce_sum(tf.gather(levels, np.arange(num_starts)[:, None] + np.arange(self._window), axis=1), 2)
        return fits / (energies[..., None] + 1e-30)

    def threshold(self, num_rx: int, chance: float) -> float:
        """The score that white noise exceeds with this chance, at one start and any of the offsets."""
        from scipy.special import betainccinv  # slow to import

        sizes = num_rx * self.num_taps, num_rx * (self.preamble_length - 1)
        return float(betainccinv(*sizes, chance / self._coarse.size))

    def _refined_frequency(self, r: tf.Tensor, start: tf.Tensor, frequency: tf.Tensor) -> tf.Tensor:
        received = cut(r, start, self._window) * correction(frequency, self._window, self.cdtype)
        waves = np.exp(2j * np.pi * np.outer(np.arange(self._window), self._fine))
        fits = tf.reduce_sum(self._projected(received, waves[..., None] * self._echo_space[:, None]), axis=[1, 3])
        return frequency + tf.gather(self._fine, tf.argmax(fits, axis=1))

    def _refined_start(self, r: tf.Tensor, start: tf.Tensor, frequency: tf.Tensor) -> tf.Tensor:
        """The posterior mean for Gaussian taps. Where several starts hold all paths, it is the middle one."""
        moves = np.arange(-self.num_taps, self.num_taps + 1, dtype=np.int32)
        received = cut(r, start[:, None] + moves, self._window)
        received *= correction(frequency, self._window, self.cdtype)[:, None]
        powers = tf.reduce_mean(self._projected(received, self._echo_space), axis=1)  # [batch, move, direction]
        fits, energies = tf.reduce_sum(powers, axis=2), tf.reduce_mean(tf.reduce_sum(power(received), axis=3), axis=1)
        best = tf.argmax(fits, axis=1)
        fit, energy = (tf.gather(x, best, batch_dims=1)[:, None] for x in (fits, energies))
        noise = tf.maximum(energy - fit, _LEAST_NOISE * energy + 1e-30) / (self._window - self.num_taps)
        snr = (fit / self.preamble_length / noise)[..., None] * self._strengths
        likelihoods = r.shape[1] * tf.reduce_sum(powers * snr / (1 + snr), axis=2) / noise
        return start + tf.cast(tf.round(local_mean(likelihoods, moves, self.num_taps)), tf.int32)

    def _levels(self, r: tf.Tensor, start: tf.Tensor, frequency: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The noise variance and the channel's power. The taps may change linearly during the preamble."""
        received = cut(r, start, self._window) * correction(frequency, self._window, self.cdtype)
        level = tf.reduce_mean(power(received), axis=[1, 2])
        no = tf.reduce_mean(self._projected(received, self._noise_space), axis=[1, 2])
        no = tf.maximum(no, _LEAST_NOISE * level + 1e-30)
        return no, tf.maximum((level - no) * self._window, no) / self.preamble_length

    def call(self, r: tf.Tensor) -> Synchronized:
        is_array = has_antennas(r, 2)
        r = with_antennas(self._tensor("r", r, self.cdtype, [*[("antennas", None)] * is_array, ("samples", None)]), 3)
        if (r.shape[2] or 0) < self.burst_length:
            raise ValueError(f"r has {r.shape[2]} samples, and one preamble and frame take {self.burst_length}.")
        size = tf.maximum(tf.reduce_max(tf.abs(tf.stop_gradient(r)), axis=[1, 2]), 1e-30)
        scaled = tf.stop_gradient(r) * tf.cast(1 / size, self.cdtype)[:, None, None]

        num_starts = r.shape[2] - self.burst_length + 1
        scores = tf.reshape(self.scores(scaled, num_starts), [-1, num_starts * self._coarse.size])
        best = tf.argmax(scores, axis=1, output_type=tf.int32)
        start, frequency = best // self._coarse.size, tf.gather(self._coarse, best % self._coarse.size)
        frequency = self._refined_frequency(scaled, start, frequency)
        start = self._refined_start(scaled, start, frequency)
        no, channel_power = self._levels(scaled, start, frequency)

        start, count = start + self.header_length, self.grid.num_time_samples
        if self._pilot_search is not None:
            longer = count + self.num_taps - 1
            frame = cut(scaled, start, longer) * correction(frequency, longer, self.cdtype)
            frequency += self._pilot_search(frame, no, channel_power)
        samples = without_antennas(cut(r, start, count) * correction(frequency, count, self.cdtype), not is_array)
        return Synchronized(samples, start, tf.cast(frequency * self.grid.bandwidth, self.rdtype), no * size**2)


def steps_to(reach: float, step: float) -> np.ndarray:
    """The multiples of `step` that cover -`reach` to `reach`."""
    count = math.ceil(reach / step - 1e-9)
    return step * np.arange(-count, count + 1)


def local_mean(log_weights: tf.Tensor, values: np.ndarray, reach: float) -> tf.Tensor:
    """``[batch]``, float64: the weighted mean of those `values` that lie within `reach` of the likeliest."""
    log_weights, values = tf.cast(log_weights, tf.float64), values.astype(float)
    is_near = tf.abs(values - tf.gather(values, tf.argmax(log_weights, axis=1))[:, None]) <= reach
    return tf.reduce_sum(tf.nn.softmax(tf.where(is_near, log_weights, -np.inf)) * values, axis=1)


class _Blocks(NamedTuple):
    """One antenna's pilot, cut into blocks. Those that hold none of it are left out."""

    places: np.ndarray  # [tap, block, sample]: in the received frame
    weights: np.ndarray  # [block, sample]: each block's matched filter, of unit norm
    directions: np.ndarray  # [block, offset, direction]: the eigenvectors of a tap's readings at each offset
    strengths: np.ndarray  # [direction]: their eigenvalues, for a tap of unit power


class PilotSearch:
    """The taps are taken as Gaussian, with a flat spectrum up to `max_doppler`. Frequencies are in cycles a sample."""

    def __init__(
        self, grid: DelayDopplerGrid, pilots: np.ndarray, num_taps: int, max_doppler: float, preamble_length: int
    ) -> None:
        self._num_taps, self._preamble_length = num_taps, preamble_length
        step = FREQUENCY_STEP * grid.doppler_resolution / grid.bandwidth
        self._band = max(max_doppler / grid.bandwidth, step) - step / 2
        self._reach = self._band + 4 * step  # of one mode of the posterior. Sparse pilots give it aliases
        self._offsets = steps_to(_PREAMBLE_ERROR / preamble_length + self._band, step)
        self._blocks = [self._cut(pilot) for pilot in np.unique(pilots, axis=0) if pilot.any()]

    def _cut(self, pilot: np.ndarray) -> _Blocks:
        size = max(1, int(_BLOCK_CYCLES / self._offsets[-1]))
        times = np.arange(-(-pilot.size // size) * size).reshape(-1, size)
        samples = np.pad(pilot, (0, times.size - pilot.size)).reshape(times.shape)
        energies = np.sum(np.abs(samples) ** 2, axis=1)
        kept = energies > NEGLIGIBLE * energies.max()
        times, samples, amplitudes = times[kept], samples[kept], np.sqrt(energies[kept])
        centres = np.average(times, axis=1, weights=np.abs(samples) ** 2)
        covariance = np.sinc(2 * self._band * (centres[:, None] - centres)) * np.outer(amplitudes, amplitudes)
        strengths, vectors = np.linalg.eigh(covariance)
        strong = strengths > NEGLIGIBLE * strengths.max()
        return _Blocks(
            np.minimum(times, pilot.size - 1) + np.arange(self._num_taps)[:, None, None],
            samples.conj() / amplitudes[:, None],
            vectors[:, None, strong] * np.exp(-2j * np.pi * np.outer(centres, self._offsets))[..., None],
            strengths[strong],
        )

    def _log_likelihoods(self, blocks: _Blocks, r: tf.Tensor, no: tf.Tensor, tap_power: tf.Tensor) -> tf.Tensor:
        readings = tf.reduce_sum(tf.gather(r, blocks.places, axis=2) * tf.constant(blocks.weights, r.dtype), axis=4)
        powers = tf.reduce_sum(power(tf.tensordot(readings, tf.constant(blocks.directions, r.dtype), 1)), axis=[1, 2])
        # Data that lies on the pilot is noise too.
        left = tf.reduce_sum(power(readings), axis=[1, 2, 3]) - tf.reduce_max(tf.reduce_sum(powers, axis=2), axis=1)
        noise = tf.maximum(no, left / math.prod(readings.shape[1:]))[:, None]
        snr = (tap_power[:, None] / noise)[..., None] * blocks.strengths
        return tf.reduce_sum(powers * snr / (1 + snr), axis=2) / noise

    def __call__(self, r: tf.Tensor, no: tf.Tensor, channel_power: tf.Tensor) -> tf.Tensor:
        """``[batch]``: what is left of the offset in ``r[batch, rx, sample]``, which reaches past the frame's end."""
        # Any tap may hold all the power. With an even share, paths at both edges of the band lose to their aliases.
        tap_power = channel_power / len(self._blocks)
        likelihoods = tf.add_n([self._log_likelihoods(blocks, r, no, tap_power) for blocks in self._blocks])
        # The preamble's estimate is the prior. It errs by its Cramer-Rao bound, and by the paths' own shifts.
        variance = 3 * no / (2 * np.pi**2 * self._preamble_length**3 * r.shape[1] * channel_power) + self._band**2
        prior = -tf.constant(self._offsets**2, no.dtype) / (2 * variance[:, None])
        return local_mean(likelihoods + prior, self._offsets, self._reach)


def _moved(h: tf.Tensor, error: tf.Tensor) -> tf.Tensor:
    """``[batch, rx, tx, sample, tap]`` as a receiver meets them that starts `error` samples late."""
    samples, taps = (error[:, None] + tf.range(size) for size in h.shape[3:])
    h = tf.gather(h, tf.clip_by_value(samples, 0, h.shape[3] - 1), axis=3, batch_dims=1)
    padded = tf.pad(h, [[0, 0]] * 4 + [[1, 1]])
    return tf.gather(padded, tf.clip_by_value(taps, -1, h.shape[4]) + 1, axis=4, batch_dims=1)


def synchronized(
    synchronizer: Synchronizer,
    apply_taps: ApplyTaps,
    oscillator: Sequence[Oscillator],
    max_timing_offset: int,
    s: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor | None]:
    """The frames that the synchroniser returns, their true taps, and the oscillator's factor on those.

    A channel gives taps only for a frame's own samples, so the preamble meets those of the frame's beginning.
    """
    grid, margin, is_single = synchronizer.grid, synchronizer.num_taps, s.shape.rank == 2
    s, h, batch_size, count = with_antennas(s, 3), with_antennas(h, 5), tf.shape(s)[0], grid.num_time_samples
    times = np.r_[: synchronizer.header_length, : synchronizer.burst_length - synchronizer.header_length]
    clean = apply_taps(synchronizer.burst(s), tf.gather(h, np.minimum(times, count - 1), axis=3))

    total = synchronizer.burst_length + max_timing_offset + 2 * margin
    delay = margin + config.tf_rng.uniform([batch_size], 0, max_timing_offset + 1, tf.int32)
    noise = complex_normal([batch_size, h.shape[1], total], precision=synchronizer.precision)
    r = cut(clean, -delay, total) + tf.cast(tf.sqrt(no), s.dtype)[:, None, None] * noise
    cycles = sum((layer.cycles(batch_size, total) for layer in oscillator), tf.zeros([batch_size, total], tf.float64))
    rotation = tf.ensure_shape(tf.cast(phasor(cycles), s.dtype), [None, total])[:, None]
    found = synchronizer(tf.ensure_shape(r * rotation, [None, h.shape[1], total]))

    removed = correction(found.frequency_offset / grid.bandwidth, count, s.dtype)[:, None, ..., None]
    taps = tf.ensure_shape(_moved(h, found.start - delay - synchronizer.header_length) * removed, h.shape)
    factor = without_antennas(cut(rotation, found.start, count)[:, None, ..., None], 2 * is_single)
    samples = without_antennas(tf.ensure_shape(found.samples, [s.shape[0], h.shape[1], count]), is_single)
    return samples, without_antennas(taps, 2 * is_single), factor if oscillator else None
