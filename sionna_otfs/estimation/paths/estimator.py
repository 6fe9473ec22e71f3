"""Estimation of the paths themselves."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from ...channel.kinds.base import PULSE
from ...channel.paths import Paths
from ...channel.span import check_span
from ...channel.taps import PathsToTaps, phasor, raised_cosine
from ...core.chunks import Chunked, Tensors
from ...core.layer import register
from ...core.split import Split, power
from ...mapping.scheme import Scheme
from ..kinds import PathSearch
from ..ranges import delay_warning
from ..smoothed import SmoothedEstimator
from .search import SLOPE_STEP, Model, PathSet, Search

_KEYS = PathSearch.defaults()
_MAX_STEPS = 12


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
