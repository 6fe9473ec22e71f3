"""The last step of synchronisation: the offset at which the pilot's echo best fits the estimator's Doppler band."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...channel.doppler_basis import NEGLIGIBLE
from ...channel.impairments.synchronization import FREQUENCY_STEP
from ...core.grid import DelayDopplerGrid
from ...core.split import power

_PREAMBLE_ERROR = 1 / 4  # cycles over the preamble: five standard deviations of its estimate, for 64 samples at 0 dB
_BLOCK_CYCLES = 1 / 24  # of the largest offset in a block of samples that is summed. That loses 0.03 dB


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
