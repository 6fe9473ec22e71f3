"""Channels as sums of fixed shapes with Gaussian coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.utils import complex_normal

from ...channel.paths import Paths, RandomPaths, as_paths
from ...channel.sionna_models.gaussian_tdl import GaussianTDL
from ...channel.taps import PathsToTaps
from ...core.dense import inverse_factor
from ...core.layer import fold, unfold
from ...core.state import private_stream

_CANDIDATES = 32  # geometries that a frame chooses from. More gained little on 4 x 4 frames at 30 dB
_EVENLY = 0.4  # the share that picks any, for errors that do not need the whole frame to fade
_MAX_CHOOSING_PATHS = 12  # more of them hardly ever lie close together
_MAX_DRAWN = 64  # coefficients of a process. The work grows with their cube
_WEAKEST = 1e-4  # a coefficient's power. Beside 16 stronger ones, less matters only at error rates far below 1e-12
_TYPICAL_CHANNELS, _TYPICAL_SHAPES = 6, 8  # enough to rank error events, in a fraction of a second
# Along which of delay and Doppler the paths must lie close together for a fade. That of a whole frame needs both.
# A difference of codewords that is a pulse or a tone needs only one.
Overlaps = tuple[tuple[int, ...], ...]
WHOLE_FADE: Overlaps = ((0, 1),)
ANY_FADE: Overlaps = ((0, 1), (0,), (1,))


class Shapes(NamedTuple):
    """The taps ``h[t, p] = sum_k v_k basis(t)[k] responses[k, p]``. Both lead with an axis of frames, or of 1.

    The coefficients v are CN(0, 1), except that the last is held as it is if there is a direct path.
    """

    basis: Callable[[np.ndarray], tf.Tensor]  # functions of time: from samples of the frame to [frame, K, sample]
    responses: tf.Tensor  # [frame, K, P]
    has_direct: bool = False


class Draw(NamedTuple):
    """A batch of channels, but for the coefficients that a proposal draws."""

    shapes: Shapes
    white: tf.Tensor  # [frame, K] or [frame, rx, tx, K]: those coefficients under the true distribution
    geometry_ratio: tf.Tensor | float  # [frame]: the proposal's density of these shapes over the true one
    channel: Callable[[tf.Tensor], tuple[tf.Tensor, Paths | None]]  # from the coefficients to taps and paths


def pick(log_shares: tf.Tensor, batch_size: tf.Tensor) -> tf.Tensor:
    """``[batch]``: an index along the last axis of ``[batch or 1, n]``, with those probabilities."""
    bounds = tf.cumsum(tf.exp(log_shares), axis=1)[:, :-1]
    return tf.reduce_sum(tf.cast(config.tf_rng.uniform([batch_size, 1], dtype=tf.float64) >= bounds, tf.int32), axis=1)


class PathSource:
    """Rayleigh paths. Those that lie close together fade together, so the proposal also picks the geometry."""

    is_constant = False

    def __init__(self, channel: RandomPaths, to_taps: PathsToTaps) -> None:
        self._channel, self._to_taps, self.size = channel, to_taps, channel.powers.size
        self._has_direct = channel.k_factor_db is not None

    def _paths(self, batch_size: Any) -> Paths:
        return as_paths(self._channel(batch_size), tf.complex128, tf.float64)

    def _shapes(self, delay: tf.Tensor, doppler: tf.Tensor) -> Shapes:
        powers = self._channel.powers
        responses = self._to_taps.responses(delay * (powers > 0), doppler) * np.sqrt(powers)[:, None]
        return Shapes(lambda at: self._to_taps.rotations(doppler, at), responses, self._has_direct)

    def typical(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The basis functions and responses of the strongest shapes in a few channels: the same ones every time."""
        with private_stream():
            shapes = self._shapes(*self._paths(_TYPICAL_CHANNELS)[1:])
        strongest = np.argsort(-self._channel.powers, kind="stable")[:_TYPICAL_SHAPES]
        return shapes.basis(times).numpy()[:, strongest], shapes.responses.numpy()[:, strongest]

    def _log_chances_of_fade(
        self, delay: tf.Tensor, doppler: tf.Tensor, exponent: tf.Tensor, axes: tuple[int, ...]
    ) -> tf.Tensor:
        """``[frame, candidate]``, roughly: a bell stands in for the overlap of two paths."""
        grid, amplitudes = self._to_taps.grid, np.sqrt(self._channel.powers)
        places = delay * grid.bandwidth, doppler / grid.doppler_resolution
        squared_gaps = tf.add_n([tf.square(x[..., None] - x[..., None, :]) for x in (places[axis] for axis in axes)])
        overlaps = np.outer(amplitudes, amplitudes) / (1 + np.pi**2 / 6 * squared_gaps)
        matrices = np.eye(self.size) + exponent[:, None, None, None] * overlaps
        factors = inverse_factor(tf.reshape(matrices, [-1, self.size, self.size]), 1.0)
        return tf.reshape(2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(factors)), axis=1), [-1, _CANDIDATES])

    def draw(self, is_plain: tf.Tensor, exponent: tf.Tensor, overlaps: Overlaps) -> Draw:
        """A frame that is not plain picks its geometry from several, by the chance of a fade with those `overlaps`."""
        batch_size, geometry_ratio = tf.shape(is_plain)[0], 1.0
        if overlaps and 1 < self.size <= _MAX_CHOOSING_PATHS:
            fields = [tf.reshape(x, [-1, _CANDIDATES, self.size]) for x in self._paths(batch_size * _CANDIDATES)[1:]]
            chances = [self._log_chances_of_fade(fields[0], fields[1], exponent, axes) for axes in overlaps]
            shares = tf.add_n(list(map(tf.nn.softmax, chances))) / len(chances)
            log_shares = tf.math.log((1 - _EVENLY) * shares + _EVENLY / _CANDIDATES)
            chosen = tf.where(is_plain, 0, pick(log_shares, batch_size))
            delay, doppler, log_share = (tf.gather(x, chosen, batch_dims=1) for x in (*fields, log_shares))
            geometry_ratio = _CANDIDATES * tf.exp(log_share)
        else:
            _, delay, doppler = self._paths(batch_size)

        return self._draw(self._shapes(delay, doppler), delay, doppler)._replace(geometry_ratio=geometry_ratio)

    def draw_array(self, batch_size: tf.Tensor, transmit: np.ndarray) -> Draw:
        """The shapes are those of each frame, each of the `transmit` antennas, and each receive antenna."""
        _, delay, doppler = self._paths(batch_size)
        chosen = (fold(tf.transpose(tf.gather(x, transmit, axis=2), [0, 2, 1, 3]), 2) for x in (delay, doppler))
        return self._draw(self._shapes(*chosen), delay, doppler)

    def _draw(self, shapes: Shapes, delay: tf.Tensor, doppler: tf.Tensor) -> Draw:
        def channel(white: tf.Tensor) -> tuple[tf.Tensor, Paths]:
            gain = self._channel.antennas.mixed(white) if self._channel.antennas else white
            paths = Paths(gain * np.sqrt(self._channel.powers), delay, doppler)
            return self._to_taps(paths), paths

        white = complex_normal(tf.shape(delay), precision="double")
        if self._has_direct:
            direct, antennas = self._channel.plane_wave(tf.shape(delay)[0]), self._channel.antennas
            white = tf.concat([white[..., :-1], antennas.mixed(direct, inverse=True) if antennas else direct], axis=-1)
        return Draw(shapes, tf.ensure_shape(white, delay.shape), 1.0, channel)


class ProcessSource:
    """A Gaussian process, whose shapes are the same in every frame. The weakest are left as they are drawn."""

    is_constant = True

    def __init__(self, channel: GaussianTDL, to_taps: PathsToTaps) -> None:
        self._process, self._dtype, self._to_taps = channel.process(to_taps), to_taps.cdtype, to_taps
        basis, responses, direct, _ = self._process
        powers = np.outer(np.mean(basis**2, axis=0), np.sum(responses**2, axis=0)).ravel()
        self._order = np.argsort(-powers, kind="stable")
        self._num_drawn = int(np.clip(np.count_nonzero(powers > _WEAKEST), min(powers.size, 16), _MAX_DRAWN))
        in_time, in_delay = np.divmod(self._order[: self._num_drawn], responses.shape[1])
        self._basis, self._responses = basis.T[in_time] + 0j, responses.T[in_delay] + 0j
        if direct is not None:
            self._basis, self._responses = (np.vstack(pair) for pair in zip((self._basis, self._responses), direct))
        self._basis, self.size = to_taps.folded_gains(self._basis), len(self._basis)

    def shapes(self) -> Shapes:
        responses, has_direct = tf.constant(self._responses[None]), self._process.direct is not None
        return Shapes(lambda at: tf.constant(self._basis[None, :, at]), responses, has_direct)

    def typical(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `PathSource.typical`."""
        count = min(self._num_drawn, _TYPICAL_SHAPES)
        return self._basis[None, :count, times], self._responses[None, :count]

    def draw(self, is_plain: tf.Tensor, exponent: tf.Tensor, overlaps: Overlaps) -> Draw:
        return self.draw_array(tf.shape(is_plain)[0], np.zeros(1, int))

    def draw_array(self, batch_size: tf.Tensor, transmit: np.ndarray) -> Draw:
        white, count, antennas = self._process.white(batch_size, "double"), self._num_drawn, self._process.antennas

        def channel(coefficients: tf.Tensor) -> tuple[tf.Tensor, None]:
            ordered = tf.cast(tf.concat([coefficients[..., :count], white[..., count:]], axis=-1), self._dtype)
            h = self._process.taps(tf.gather(ordered, np.argsort(self._order), axis=-1))
            return unfold(self._to_taps.folded(h), white.shape[1:-1]), None

        direct = np.ones(self.size - count)  # what mixing turns into a 1 on every pair of antennas
        if antennas:
            direct = np.outer(*(np.linalg.solve(x, np.ones(len(x))) for x in antennas.factors()))[..., None] * direct
        strongest = tf.concat([white[..., :count], tf.zeros_like(white[..., : direct.shape[-1]]) + direct], axis=-1)
        return Draw(self.shapes(), strongest, 1.0, channel)


def source_of(channel: Any, to_taps: PathsToTaps) -> PathSource | ProcessSource:
    """Raises a `ValueError` for a channel that is not Gaussian."""
    if isinstance(channel, RandomPaths):
        return PathSource(channel, to_taps)
    if isinstance(channel, GaussianTDL):
        return ProcessSource(channel, to_taps)
    raise ValueError(
        f"Importance sampling needs the Gaussian gains of RandomPaths or GaussianTDL, not {type(channel).__name__}."
    )
