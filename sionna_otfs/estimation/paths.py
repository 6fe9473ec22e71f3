"""Finds paths one by one on a grid, and refines them together off it. A `Model` says how they are observed."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..channel.kinds.base import PULSE
from ..channel.paths import Paths
from ..channel.span import check_span
from ..channel.taps import PathsToTaps
from ..core.chunks import Chunked, Tensors
from ..core.dense import inverse_factor, large_inverse_factor
from ..core.layer import register
from ..core.split import Split, power, select
from ..mapping.scheme import Scheme
from ..waveform.ambiguity import phasor, raised_cosine
from .kinds import PathSearch
from .ranges import delay_warning
from .smoothed import SmoothedEstimator

_OVERSAMPLING = 4  # of the search. A peak then loses under 0.4 dB, and lies well within Newton's reach
_TESTS_A_CELL = 4  # a search off the grid finds a false peak about this much more often than one on it
_CONVERGED = 0.02  # a step that gains less than this many noise variances is the last
_FIRST_DAMPING = 1e-3
_FEW_PATHS = 10  # a step's cost grows with the cube of the slots, so further ones are added only once these are full
SLOPE_STEP = 1e-5  # in bins, for derivatives
_KEYS = PathSearch.defaults()
_MAX_STEPS = 12


class PathSet(NamedTuple):
    """The paths of some frames, relative to the noise."""

    values: tf.Tensor  # [frame, real gain or imaginary gain or delay in samples or Doppler shift in bins, path]
    is_used: tf.Tensor  # [frame, 1, path]


class Model:
    """The observations of some frames, in double precision and with a noise variance of 1."""

    channel_power: tf.Tensor  # [frame]: roughly that of all paths together

    def residual(self, found: PathSet) -> tf.Tensor:
        """``[frame, ...]``: the observations, less what these paths give."""
        raise NotImplementedError

    def normal_equations(self, found: PathSet) -> tuple[tf.Tensor, tf.Tensor]:
        """J^T J and J^T times the residual, for the Jacobian J over the flattened `found.values`."""
        raise NotImplementedError

    def peak(self, residual: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """At the best of `Search.places`: the matched filter's output, a unit path's energy, and that place."""
        raise NotImplementedError


class Search:
    """For delays of up to `latest` samples and shifts of up to `fastest` bins.

    A peak becomes a path if noise alone reaches it with a chance under `false_alarm`. With None, every peak does.
    """

    def __init__(self, latest: float, fastest: float, max_paths: int, false_alarm: float | None, steps: int) -> None:
        self._max_paths, self._max_steps = max_paths, steps
        self._low, self._high = (
            np.array(x)[:, None] for x in ([-np.inf, -np.inf, 0, -fastest], [np.inf, np.inf, latest, fastest])
        )
        tests = _TESTS_A_CELL * (1 + latest) * (1 + 2 * fastest)
        self._threshold = 0.0 if false_alarm is None else math.log(tests / false_alarm)
        self.delays, self.shifts = (
            np.linspace(low, high, 1 + math.ceil(_OVERSAMPLING * (high - low)))
            for low, high in ((0, latest), (-fastest, fastest))
        )
        self.places = np.stack(np.meshgrid(self.delays, self.shifts, indexing="ij"), axis=2).reshape(-1, 2)

    def _refined(self, model: Model, found: PathSet, live: tf.Tensor) -> PathSet:
        """By Levenberg and Marquardt's method."""
        # A prior on each gain, with the power of all paths, keeps two close ones from growing against each other.
        slots = found.values.shape[2]
        factor_of = large_inverse_factor if slots > _FEW_PATHS else inverse_factor
        prior = 1 / (model.channel_power + 1)[:, None] * np.repeat([1, 1, 0, 0], slots)

        def flat(values: tf.Tensor) -> tf.Tensor:
            return tf.reshape(values, [-1, 4 * slots])

        def cost(paths: PathSet) -> tf.Tensor:
            squares = power(model.residual(paths))
            penalty = tf.reduce_sum(prior * flat(paths.values) ** 2, 1)
            return tf.reduce_sum(squares, list(range(1, squares.shape.rank))) + penalty

        def step(live: tf.Tensor, old: PathSet, least: tf.Tensor, damping: tf.Tensor) -> tuple[Any, ...]:
            gram, gradient = model.normal_equations(old)
            gradient = tf.reshape(gradient[..., 0] - prior * flat(old.values), old.values.shape)
            is_held = ((old.values <= self._low) & (gradient <= 0)) | ((old.values >= self._high) & (gradient >= 0))
            free = flat(tf.cast(~is_held, tf.float64))
            loading = damping[:, None] * tf.linalg.diag_part(gram) + prior + 1e-9
            factor = factor_of(gram * free[:, None] * free[..., None] + tf.linalg.diag(loading), 1e-12)
            move = tf.matmul(factor, factor @ (free * flat(gradient))[..., None], transpose_a=True)
            new = old._replace(
                values=tf.clip_by_value(old.values + tf.reshape(move, old.values.shape), self._low, self._high)
            )
            gain = least - cost(new)
            is_better = live & (gain > 0)
            return (
                live & (tf.abs(gain) > _CONVERGED),
                *select(is_better, (new, least - gain, damping / 10), (old, least, damping * 30)),
            )

        least = cost(found)
        start = live, found, least, _FIRST_DAMPING + 0 * least
        return tf.while_loop(lambda live, *_: tf.reduce_any(live), step, start, maximum_iterations=self._max_steps)[1]

    def __call__(self, model: Model) -> PathSet:
        def add(count: tf.Tensor, live: tf.Tensor, old: PathSet) -> tuple[Any, ...]:
            peak, energy, place = model.peak(model.residual(old))
            live &= power(peak) > self._threshold * energy
            path = tf.concat([tf.stack(Split.of(peak), axis=1) / energy[:, None], place], axis=1)
            slot = tf.one_hot(count, old.values.shape[2], dtype=tf.float64)
            new = select(live, PathSet(old.values + path[..., None] * slot, old.is_used + slot), old)
            return count + 1, live, self._refined(model, new, live)

        frames, count = model.channel_power.shape[0], 0
        live, none = tf.ones([frames], tf.bool), tf.zeros([frames, 4, 0], tf.float64)
        found = PathSet(none, none[:, :1])
        for slots in sorted({min(_FEW_PATHS, self._max_paths), self._max_paths}):
            start = count, live, PathSet(*(tf.pad(x, [(0, 0), (0, 0), (0, slots - count)]) for x in found))
            limit = {"maximum_iterations": slots - count}
            count, (_, live, found) = slots, tf.while_loop(lambda _, live, __: tf.reduce_any(live), add, start, **limit)
        return found


class _Readings(Model):
    """Those of an embedded pilot, ``[frame, tap, symbol]``. `cycles` is each symbol's phase for a shift of one bin."""

    def __init__(self, readings: tf.Tensor, to_taps: PathsToTaps, cycles: np.ndarray, search: Search) -> None:
        self._readings, self._to_taps, self._cycles, self._search = readings, to_taps, cycles, search
        self.channel_power = tf.reduce_mean(tf.reduce_sum(power(readings), axis=1), axis=1)

    def _pulses(self, delay: Any) -> tf.Tensor:
        taps = tf.range(self._to_taps.num_taps, dtype=tf.float64) - self._to_taps.precursor
        return raised_cosine(taps - delay[..., None], self._to_taps.rolloff)

    def _waves(self, shift: Any) -> tf.Tensor:
        """Their phase is 0 in the middle of the frame, where an error in the shift does not disturb the gain."""
        return phasor(shift[..., None] * tf.constant(self._cycles - self._cycles.mean()))

    def residual(self, found: PathSet) -> tf.Tensor:
        re, im, delay, shift = tf.unstack(found.values, axis=1)
        waves = Split.of(tf.complex(re, im)[..., None] * self._waves(shift))
        return self._readings - waves.map(lambda x: tf.matmul(self._pulses(delay), x, transpose_a=True)).joined()

    def normal_equations(self, found: PathSet) -> tuple[tf.Tensor, tf.Tensor]:
        """Each column of J is a pulse times a wave, so its products factor."""
        re, im, delay, shift = tf.unstack(found.values, axis=1)
        pulses, waves, gain = self._pulses(delay), self._waves(shift), tf.complex(re, im)[..., None]
        slopes = (self._pulses(delay + SLOPE_STEP) - pulses) / SLOPE_STEP
        in_delay = tf.concat([x * found.is_used[:, 0, :, None] for x in (pulses, pulses, slopes, pulses)], axis=1)
        phase_slopes = 2j * np.pi * (self._cycles - self._cycles.mean())
        in_time = tf.concat(
            Split.of(tf.concat([waves, 1j * waves, gain * waves, gain * waves * phase_slopes], axis=1)), axis=2
        )
        gram = tf.matmul(in_delay, in_delay, transpose_b=True) * tf.matmul(in_time, in_time, transpose_b=True)
        residual = tf.concat(Split.of(self.residual(found)), axis=2)
        return gram, tf.reduce_sum((in_delay @ residual) * in_time, axis=2, keepdims=True)

    def peak(self, residual: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        search = self._search
        with tf.init_scope():
            pulses, waves = self._pulses(search.delays).numpy(), self._waves(search.shifts).numpy()
        energies = np.repeat(self._cycles.size * np.sum(pulses**2, axis=1), search.shifts.size)
        matched = tf.reshape(tf.constant(pulses + 0j) @ residual @ tf.constant(waves.conj().T), [-1, energies.size])
        best = tf.argmax(power(matched) / energies, axis=1)
        return tf.gather(matched, best, batch_dims=1), tf.gather(energies, best), tf.gather(search.places, best)


@register
class PathEstimator(SmoothedEstimator):
    """Finds each path's gain, delay and Doppler shift off the grid, from an `EmbeddedPilot`.

    It searches what the known paths leave of the pilot's readings, and adds the strongest peak as a path if noise
    would seldom reach it. All paths are then refined together by Levenberg and Marquardt's method. Paths that lie
    too close to be told apart at the frame's SNR come out as one.

    It is called as any `Estimator` and gives taps, and its `paths` gives the `Paths`.

    Parameters
    ----------
    scheme : A scheme with an `EmbeddedPilot`.
    max_delay, max_doppler, precursor, num_taps : As for `SmoothedEstimator`. No path is sought beyond the first two.
    max_paths : The largest number of paths that it finds. Those that it does not need have a gain of 0.
    false_alarm : About the chance that a frame gets a path that is only noise.
    rolloff : That of the channel.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8), pilot=so.EmbeddedPilot())
    >>> link = so.Link(scheme, so.FixedPaths([1.0], [3e-6], [700.0]), so.GenieDetector(scheme), num_taps=9)
    >>> frames = link.frames(1, 60.0)
    >>> gain, delay, doppler = so.PathEstimator(scheme, 8e-6, 1000.0, max_paths=2).paths(frames.y, frames.no)
    >>> int(np.count_nonzero(gain)), round(float(delay[0, 0]), 8), round(float(doppler[0, 0]), -1)
    (1, 3e-06, 700.0)
    """

    takes_superimposed = takes_decisions = False
    moves_delays = True

    def __init__(
        self,
        scheme: Scheme,
        max_delay: float,
        max_doppler: float,
        *,
        max_paths: int = _KEYS.max_paths,
        false_alarm: float = _KEYS.false_alarm,
        rolloff: float = PULSE.rolloff,
        precursor: int = PULSE.precursor,
        num_taps: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, max_delay, max_doppler, precursor=precursor, num_taps=num_taps, **kwargs)
        self.max_paths, self.false_alarm = (
            _KEYS.checked("max_paths", max_paths),
            _KEYS.checked("false_alarm", false_alarm),
        )
        grid = scheme.grid
        grid.require_no_window("PathEstimator", "Use SmoothedEstimator or ModelFreeEstimator")
        check_span(grid, self.max_delay, self.num_taps, precursor)
        self._to_taps = PathsToTaps(grid, self.num_taps, rolloff, precursor, precision=self.precision)
        self.rolloff = self._to_taps.rolloff
        latest, fastest = (
            min(self.max_delay, self._to_taps.max_delay) * grid.bandwidth,
            self.max_doppler / grid.doppler_resolution,
        )
        self._search = Search(latest, fastest, self.max_paths, self.false_alarm, _MAX_STEPS)
        # Every tap of a symbol holds the pilot that was sent at one time. In cycles for a shift of one bin:
        self._cycles = (self.pilot_times[0] - grid.num_leading_samples) * grid.doppler_resolution / grid.bandwidth
        self._chunked = Chunked(self._find, 4)

    def _warnings(self, max_delay: float | None, max_doppler: float | None, num_tx: int) -> list[str | None]:
        return [*super()._warnings(max_delay, max_doppler, num_tx), delay_warning(self.max_delay, max_delay)]

    def _find(self, frames: Tensors, shared: Tensors) -> Tensors:
        """From readings with a noise variance of 1."""
        model = _Readings(frames["readings"], self._to_taps, self._cycles, self._search)
        found = self._search(model)
        # A path's four real values take up the noise of two readings. A residual above the noise is a missed path.
        taken, left = 2 * tf.reduce_sum(found.is_used, axis=[1, 2]), power(model.residual(found))
        size = self.num_taps * self._cycles.size
        missed = tf.maximum(tf.reduce_sum(left, axis=[1, 2]) - (size - taken) - math.sqrt(size), 0.0)
        return {"values": found.values, "error": (tf.maximum(taken, 2.0) + missed) / size}

    def _found(self, y: tf.Tensor, no: tf.Tensor) -> tuple[Paths, tf.Tensor]:
        grid, readings = self.scheme.grid, tf.cast(self.read_pilot(y), tf.complex128)
        rounding = (1e-20 if self.precision == "double" else 1e-11) * tf.reduce_mean(power(readings), axis=[1, 2])
        noise = tf.maximum(tf.cast(no, tf.float64) * self.noise_gain, rounding + 1e-60)
        levels = self._noise_levels(readings, noise[:, None, None])[..., 0]
        excess, noise = noise * tf.reduce_mean(levels - 1, axis=1), noise * tf.reduce_max(levels, axis=1)
        deviation = tf.cast(tf.sqrt(noise), tf.complex128)[:, None]
        found = self._chunked({"readings": tf.stop_gradient(readings / deviation[..., None])}, {})
        re, im, delay, shift = tf.unstack(tf.stop_gradient(found["values"]), axis=1)
        gain = tf.complex(re, im) * deviation * phasor(-shift * self._cycles.mean())
        error = noise * tf.stop_gradient(found["error"]) + excess
        return Paths(gain, delay / grid.bandwidth, shift * grid.doppler_resolution), error

    def paths(self, y: tf.Tensor, no: Any = None) -> Paths:
        """``[batch, max_paths]`` in double precision, in the order in which they were found."""
        return self._found(*self._inputs(y, no))[0]

    def call(self, y: tf.Tensor, no: Any = None) -> tuple[tf.Tensor, tf.Tensor]:  # type: ignore[override]
        paths, error = self._found(*self._inputs(y, no))
        h = self._to_taps(paths)
        return h, tf.cast(error, self.rdtype)[:, None, None] + tf.zeros_like(h, self.rdtype)
