"""Finds the bursts in a recording and decodes them, a block at a time."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.ndimage import binary_closing, uniform_filter1d

from ..core.split import power
from ..link.base import Frames, Known
from .recordings import Recording

_BLOCK = 4096  # starts that are tried at once
_FALSE_ALARM = 1e-8  # at each start. One costs only the time to decode a frame that fails its CRC
_SAMPLES_A_BATCH = 2**13


class Decoded(NamedTuple):
    bits: np.ndarray
    start: int  # the index of the preamble's first sample
    end: int  # the index of the sample after the frame
    frequency_offset: float
    snr: float  # the received power, less the noise, over the noise


def _compiled(function: Any) -> Any:
    """The partial stops TensorFlow from counting the functions of all calls as one that is traced too often."""
    return tf.function(functools.partial(function), jit_compile=True, autograph=False)


def _scaled(samples: np.ndarray) -> np.ndarray:
    """To a peak of 1, so that their squares fit single precision."""
    return (samples / max(np.abs(samples).max(), 1e-37)).astype(np.complex64)


def _is_present(samples: np.ndarray) -> np.ndarray:
    """A run of exact zeros stands for samples that are missing, and has no DC offset."""
    return binary_closing(samples != 0, np.ones([1] * (samples.ndim - 1) + [2])) | (samples != 0)


def _high_passed(samples: np.ndarray, size: int) -> np.ndarray:
    """Less the mean of the `size` nearest samples that are present."""
    weights = _is_present(samples).astype(float)
    mean = uniform_filter1d(samples.astype(complex), size) / np.maximum(uniform_filter1d(weights, size), 1 / size)
    return (samples - mean) * weights


class FrameReader:
    """For one link. It removes the constant that a radio adds to its samples, the DC offset."""

    def __init__(self, link: Any) -> None:
        self._link, self._synchronizer = link, link.synchronizer
        self._size = max(1, _SAMPLES_A_BATCH // link.synchronizer.burst_length)
        self._scores, self._found, self._bits = map(_compiled, (self._best_scores, link.synchronizer, self._received))
        header = link.synchronizer.burst(np.zeros((1, link.grid.num_time_samples)))[
            0, : link.synchronizer.header_length
        ]
        copies = np.column_stack([np.roll(header, tap) for tap in range(link.num_taps)])
        self._echoes = np.hstack([copies, copies * np.linspace(-1, 1, len(copies))[:, None]])  # the taps may change

    def _best_scores(self, r: tf.Tensor) -> tf.Tensor:
        count = _BLOCK + 2 * self._synchronizer.preamble_length
        return tf.reduce_max(self._synchronizer.scores(tf.cast(r[None], self._link.cdtype), count)[0], axis=1)

    def _preambles(self, recording: Recording) -> Iterator[int]:
        """The starts whose score is over the threshold, and the highest within a preamble's length."""
        near = self._synchronizer.preamble_length
        threshold = self._synchronizer.threshold(recording.num_antennas, _FALSE_ALARM)
        for first in range(-near, recording.num_samples, _BLOCK):
            samples = recording.read(first - near, _BLOCK + 3 * near + self._link.num_taps)
            found = self._scores(_scaled(_high_passed(samples, 2 * near))).numpy()
            for start in np.flatnonzero(found[near:-near] > threshold):
                if np.argmax(found[start : start + 2 * near + 1]) == near:
                    yield first + int(start)

    def _without_offset(self, r: np.ndarray) -> np.ndarray:
        """For ``r[burst, rx, sample]``.

        The mean also holds a little of the data, and subtracting that would leave a floor of errors. A fit
        of the preamble's echoes and a constant errs only by noise. Each estimate counts by its inverse variance.
        """
        is_present, times = _is_present(r), np.arange(len(self._echoes))
        mean = r.sum(2, keepdims=True) / np.maximum(is_present.sum(2, keepdims=True), 1)
        found = self._found(centred := (r - mean * is_present).astype(np.complex64))
        places = np.clip(found.start.numpy()[:, None, None] - times.size + times, 0, r.shape[2] - 1)
        header, counts = (np.take_along_axis(x, places, 2)[..., None] for x in (r, is_present))
        turn = np.exp(2j * np.pi * np.outer(found.frequency_offset, times) / self._link.grid.bandwidth)[
            :, None, :, None
        ]
        model = np.concatenate([np.ones_like(turn), turn * self._echoes], 3) * counts
        inverse = np.linalg.pinv(model)
        fit = inverse @ header
        variance = np.var(header - model @ fit, 2) * np.sum(np.abs(inverse[:, :, :1]) ** 2, 3)
        weight = variance / (np.var(centred, 2, keepdims=True) / r.shape[2] + variance + 1e-60)
        return (r - (weight * mean + (1 - weight) * fit[:, :, 0]) * is_present).astype(np.complex64)

    def _received(self, samples: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The bits and the SNR."""
        link = self._link
        level = tf.reduce_mean(power(samples), axis=[1, 2]) + 1e-30
        samples *= tf.cast(tf.math.rsqrt(level), link.cdtype)[:, None, None]
        y, no = link.demodulate(samples if link.antennas else samples[:, 0]), no / level
        unknown = tf.zeros([self._size, *link._axes, link.grid.num_time_samples, link.num_taps], link.cdtype)
        bits = link.decide(Frames(None, None, None, y, unknown, no), Known(unknown, no), False).bits_hat
        return tf.reshape(bits, [self._size, -1]), 1 / no - 1

    def __call__(self, recording: Recording) -> Iterator[Decoded]:
        """One for each preamble, in the recording's order."""
        synchronizer, margin, starts = self._synchronizer, self._link.num_taps, self._preambles(recording)
        while batch := [start - margin for start in itertools.islice(starts, self._size)]:
            bursts = [_scaled(recording.read(first, synchronizer.burst_length + 2 * margin)) for first in batch]
            found = self._found(self._without_offset(np.resize(bursts, (self._size, *bursts[0].shape))))
            fields = *self._bits(found.samples, found.no), found.start, found.frequency_offset
            for first, bits, snr, start, offset in zip(batch, *(field.numpy() for field in fields)):
                start = first + int(start)
                ends = start - synchronizer.header_length, start + self._link.grid.num_time_samples
                yield Decoded(bits, *ends, float(offset), float(snr))
