"""What a pulse looks like behind the receive filter, in TensorFlow."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

_WHITENING_REACH = 48  # samples, after which the whitening filter of any allowed Gaussian is below 1e-5
_SINE_SERIES = [(-1) ** k * np.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in reversed(range(11))]


def sin_pi(t: tf.Tensor) -> tf.Tensor:
    """sin(pi t), to the last digit. XLA vectorises a polynomial, and calls its own sine once for each value."""
    whole = tf.stop_gradient(tf.round(t))
    rest, sign = t - whole, 1 - 2 * (whole - 2 * tf.floor(whole / 2))
    return sign * rest * tf.math.polyval([tf.constant(term, t.dtype) for term in _SINE_SERIES], rest * rest)


def sinc(t: tf.Tensor) -> tf.Tensor:
    """sin(pi t) / (pi t), with a finite gradient at 0."""
    tiny = tf.abs(t) < 1e-8
    safe = tf.where(tiny, tf.ones_like(t), t)
    return tf.where(tiny, tf.ones_like(t), sin_pi(safe) / (np.pi * safe))


def raised_cosine(t: tf.Tensor, rolloff: float) -> tf.Tensor:
    """The pulse at `t` samples.

    ``cos(pi b t) / (1 - (2 b t)^2)`` is written as a sum of two sincs, which has no pole to remove.
    """
    return sinc(t) * (np.pi / 4) * (sinc(rolloff * t + 0.5) + sinc(rolloff * t - 0.5))


def phasor(cycles: tf.Tensor) -> tf.Tensor:
    """exp(j 2 pi cycles)."""
    return tf.complex(sin_pi(2 * cycles + 0.5), sin_pi(2 * cycles))


def ambiguity(t: tf.Tensor, cycles: tf.Tensor, rolloff: float) -> tf.Tensor:
    """A root raised cosine after a shift of `cycles` a sample, and the matched filter.

    It is the Fourier transform of the product of two spectra that lie the shift apart. From the middle outwards both
    are flat, then one falls, and then both do.
    """

    def integral(low: Any, high: Any, rate: float, origin: Any) -> tf.Tensor:
        """Of ``cos(pi rate (f - origin)) 2 cos(2 pi f t)``."""
        length, middle = tf.nn.relu(high - low), (low + high) / 2
        terms = (
            sin_pi(rate * (middle - origin) + x * middle + 0.5) * sinc((rate + x) * length / 2) for x in (2 * t, -2 * t)
        )
        return length * sum(terms)

    half, flat, edge = tf.abs(cycles) / 2, (1 - rolloff) / 2, (1 + rolloff) / 2
    first, last = tf.minimum(tf.abs(flat - half), edge - half), edge - half
    total = integral(0.0, first, 0.0, 0.0)
    if rolloff:
        second = tf.minimum(flat + half, last)
        both = sin_pi(half / rolloff + 0.5) * integral(second, last, 0.0, 0.0) + integral(
            second, last, 1 / rolloff, flat
        )
        total += integral(first, second, 0.5 / rolloff, flat - half) + both / 2
    return tf.cast(total, tf.complex128) * phasor(cycles * t / 2)


def cross_ambiguity(pulse: Any, centre: tf.Tensor, cycles: tf.Tensor, num_taps: int, whiten: bool) -> tf.Tensor:
    """``[..., P]``: a Gaussian `pulse` that is delayed to `centre` and shifted by `cycles`, after the receive filter.

    It is the integral of ``W(f - cycles) V(f) exp(j 2 pi f (p - centre))``, for the spectra W and V of the two filters.
    Both are smooth, so a sum over even steps is exact but for the aliases of their tails.
    """
    period, step = num_taps + math.ceil(2 * pulse.reach) + _WHITENING_REACH, 1 / (pulse.width + 1)
    f, t = pulse.frequencies(period), step * np.arange(-(count := math.ceil(pulse.reach / step)), count + 1)
    to_spectrum = step * pulse.impulse(t)[:, None] * np.exp(-2j * np.pi * np.outer(t, f))
    to_taps = (
        pulse.receive_spectrum(f, whiten)[:, None] * np.exp(2j * np.pi * np.outer(f, np.arange(num_taps))) / period
    )
    spectra = phasor(tf.reshape(cycles, [-1, 1]) * t) @ tf.constant(to_spectrum)
    taps = (spectra * phasor(tf.reshape(centre, [-1, 1]) * -f)) @ tf.constant(to_taps)
    return tf.ensure_shape(tf.reshape(taps, tf.concat([tf.shape(centre), [num_taps]], 0)), [*centre.shape, num_taps])
