"""The echoes of known frames. Delays are in samples, shifts in bins, and all numbers in double precision."""

import numpy as np
import tensorflow as tf

from ..channel.paths import Paths
from ..channel.taps import PathsToTaps, phasor
from ..core.split import Split, power
from ..estimation.paths.search import SLOPE_STEP, Model, PathSet
from ..waveform.modem import modulated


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
    """The exact echoes, through the same taps as a link's channel."""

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
