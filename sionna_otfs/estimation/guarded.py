"""The fit of band-limited taps to a pilot that the data keeps clear of: a comb, a chirp, or several impulses.

The *readings* are the received units that the pilot reaches. They are ``C z`` plus noise, where z holds the
coefficients of all taps and C is a constant. Each tap's coefficients are rotated so that its columns of C are
orthogonal. Those of different taps nearly are, so the diagonal of ``C^H C`` gives the errors and preconditions
conjugate gradients.
"""

import numpy as np
import tensorflow as tf

from ..channel.operator import inner
from ..core.chunks import Chunked, Tensors, frames_per_chunk
from ..core.split import Split
from ..detection.solver.pooled import TINY, conjugate_gradients
from ..mapping.scheme import Scheme
from .samples import Fit, SampleFit

_DRAWS = 16  # of data and channels, which give each tap's leak into a reading to about 1 dB
_SOLVER_SHARE, _MAX_STEPS = 0.01, 60  # of the estimate's squared error that the solver may add
# The variances are those for known powers of the taps. With powers that are learned from the same readings, the error
# was 1.2 to 1.5 times as large, for each pilot from 0 to 50 dB.
_LEARNED = 1.3
_STANDARD_ERRORS = 4  # by which the residual must exceed the expected noise to count as more
_MOST_LEAK = 10  # over its mean. A path at the largest shift has 3 times that, and it gathers in the spare readings
_LEAST_NOISE = 1e-7  # of the received power, which is what single precision resolves


class GuardedFit:
    """It gives its result in the coefficients of `samples`, whose refits continue from it."""

    def __init__(self, scheme: Scheme, samples: SampleFit, num_taps: int, num_tx: int) -> None:
        assert scheme.pilot is not None
        self._grid, self._readings = scheme.grid, np.flatnonzero(scheme.pilot._readings(scheme))
        self._sources, self._factors = self._grid.delayed_samples(num_taps), samples.factors
        sequences, deviations = samples.at_samples * np.sqrt(samples.shares.T), np.sqrt(samples.shares)
        pilots = np.hstack([self._delayed(pilot) for pilot in scheme.pilot_frames(num_tx)])
        columns = np.stack([self._units(sequences.T * delayed)[:, self._readings] for delayed in pilots.T])
        gains, rotations = np.linalg.eigh(columns.conj() @ columns.swapaxes(1, 2))
        columns = rotations.swapaxes(1, 2) @ columns  # [tx x tap, Q, reading]
        self._gains, self._to_sequences = gains.clip(0), deviations * rotations
        self._columns = columns.reshape(-1, self._readings.size)
        self._leaks = [np.tile(x, [num_tx, 1]) for x in self._leaks_of(scheme, sequences)]
        self._chunked = Chunked(self._fit, frames_per_chunk(8192, self._grid.num_units, 16))

    def _delayed(self, frame: np.ndarray) -> np.ndarray:
        """``[sample, tap]``: what each tap brings to each received sample."""
        sent = np.ravel(self._grid.waveform.to_samples(self._grid, tf.constant(frame[None], tf.complex128)))
        return sent[self._sources] * (1 if self._factors is None else self._factors)

    def _units(self, samples: np.ndarray) -> np.ndarray:
        frames = tf.constant(samples.reshape(-1, *self._grid.shape), tf.complex128)
        return np.reshape(self._grid.waveform.to_units(self._grid, frames), samples.shape)

    def _leaks_of(self, scheme: Scheme, sequences: np.ndarray) -> list[np.ndarray]:
        """For each tap of unit power: the data's power that its Doppler shifts carry along each column, and into a
        reading."""
        generator, along, mean = np.random.default_rng(0), 0.0, 0.0
        is_data = np.isin(np.arange(self._grid.num_units), scheme._subframe_units).reshape(self._grid.shape)
        for _ in range(_DRAWS):
            delayed = self._delayed(is_data * np.exp(2j * np.pi * generator.random(is_data.shape)))
            taps = sequences @ np.exp(2j * np.pi * generator.random((sequences.shape[1], delayed.shape[1])))
            leaks = self._units((taps * delayed).T)[:, self._readings]
            along += np.abs(leaks.conj() @ self._columns.T) ** 2 / (self._gains.ravel() + TINY)
            mean += np.mean(np.abs(leaks) ** 2, axis=1, keepdims=True)
        return [scheme.mean_energy * np.asarray(x) / _DRAWS for x in (along, mean)]

    def __call__(self, y: tf.Tensor, no: tf.Tensor) -> Fit:
        """`y` is ``[frame, rx, N, M]``."""
        return Fit(**self._chunked({"y": y, "no": no}, {}))

    def _fit(self, frames: Tensors, shared: Tensors) -> Tensors:
        (count, num_rx), dtype = frames["y"].shape[:2], frames["no"].dtype
        # Each receive antenna is a frame of its own, and is scaled to a received power of 1.
        y = Split.of(tf.reshape(frames["y"], [count * num_rx, -1]))
        level = tf.reduce_mean(y.power(), axis=1)[:, None, None] + 1e-30
        readings = tf.stack(y.map(lambda x: tf.gather(x, self._readings, axis=1)), axis=1) * tf.math.rsqrt(level)
        no = tf.maximum(tf.repeat(frames["no"], num_rx)[:, None, None] / level, _LEAST_NOISE)
        columns, gains = Split.constant(self._columns, dtype), tf.constant(self._gains, dtype)

        def times(x: tf.Tensor, adjoint: bool) -> tf.Tensor:
            """Of ``[frame, real or imaginary, ...]``."""
            rows = tf.reshape(x, [2 * x.shape[0], -1])
            a, b = (tf.reshape(tf.matmul(rows, part, transpose_b=adjoint), [x.shape[0], 2, -1]) for part in columns)
            product = a + tf.reverse(b, [1]) * ([[1], [-1]] if adjoint else [[-1], [1]])
            return tf.reshape(product, [-1, 2, *gains.shape]) if adjoint else product

        def tap_powers(noise: tf.Tensor) -> tf.Tensor:
            """From each tap's strong directions, into which the other taps leak least. None is ruled out."""
            total = np.sum(self._gains, axis=1, keepdims=True)
            of_noise = tf.reduce_sum(noise * gains, axis=2, keepdims=True)
            seen = tf.reduce_sum(tf.square(matched), axis=[1, 3])[..., None] - of_noise
            return tf.nn.relu(seen) / np.sum(self._gains**2, axis=1, keepdims=True) + of_noise / (4 * total**2)

        def solved(noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            """z, its variances, and how many of the readings it uses up."""
            powers = tap_powers(noise)
            loading = (noise / powers)[:, None]
            variances = noise / (gains + loading[:, 0])
            z, _, _ = conjugate_gradients(
                lambda x: times(times(x, False), True) + loading * x,
                lambda x: x / (gains + loading),
                lambda _, smoothed: inner(smoothed, smoothed),
                matched,
                _SOLVER_SHARE * tf.reduce_mean(variances[:, None], axis=[2, 3], keepdims=True) + TINY,
                _MAX_STEPS,
            )
            return z, variances, tf.reduce_sum(gains * variances / noise, axis=[1, 2], keepdims=True)

        # Phase noise, distortion and a short prefix leave more than the expected noise. The second fit allows for it.
        matched = times(readings, True)
        rough = tap_powers(no)[..., 0]
        along, mean = (rough @ tf.constant(x, dtype) for x in self._leaks)
        noise, expected = no + tf.reshape(along, [-1, *gains.shape]), no + mean[..., None]
        z, _, used = solved(noise)
        spare = tf.maximum(self._readings.size - used, 1.0)
        left = tf.reduce_sum(tf.square(readings - times(z, False)), axis=[1, 2], keepdims=True) / spare
        excess = tf.where(left > expected * (1 + _STANDARD_ERRORS * tf.math.rsqrt(spare)), left - expected, 0 * left)
        z, variances, _ = solved(noise + excess)

        to_sequences = Split.constant(self._to_sequences, dtype)
        a, b = (tf.einsum("tqj,fctj->fqct", part, z) for part in to_sequences)
        coefficients = (a + tf.reverse(b, [2]) * [[-1], [1]]) * tf.sqrt(level)[..., None]
        errors = tf.einsum("tqj,ftj->fqt", to_sequences.power(), variances) * (_LEARNED * level)
        # The data does not meet its own leak, so only what the leak cannot explain is passed on.
        excess = tf.nn.relu(excess - (_MOST_LEAK - 1) * mean[..., None])
        excess = tf.reduce_mean(tf.reshape(excess * level, [count, num_rx]), axis=1)
        shape = [count, num_rx, gains.shape[1], -1]
        by_frame = {"residual": frames["no"] + excess, "move": 0 * excess, "excess": excess}
        return {"coefficients": tf.reshape(coefficients, shape), "errors": tf.reshape(errors, shape)} | by_frame
