"""The power that a channel delivers through the pulse, which is not the sum of its paths' powers.

A delay between two samples loses energy, and paths that are close in delay add as amplitudes.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ..core.split import Split
from .sionna_models.probe import private_stream
from .span import FAR_POWER

_CHUNK_VALUES = 2**22  # complex values at a time: 64 MiB in double precision
PROBE_SIZE = 256  # channels, for a first look at a model
MAX_DRAWS = 2**16  # they give the mean of one Rayleigh path to 0.4%
_MIN_BATCHES = 6
_PRECISE = 0.005  # a standard error of 0.02 dB, which no curve shows
_IMPRECISE = 0.05  # 0.2 dB, which one does


def mean_power(h: tf.Tensor) -> tf.Tensor:
    """``[batch]``: the power of taps, summed over the taps and averaged over time and over any antennas."""
    by_tap = Split.of(h).map(tf.linalg.matrix_transpose)  # as taps are made, so that XLA drops the transpose
    by_sample = tf.add_n([Split(*tap).power() for tap in zip(*by_tap.map(lambda x: tf.unstack(x, axis=-2)))])
    return tf.reduce_sum(by_sample, axis=list(range(1, by_sample.shape.rank))) / math.prod(h.shape[1:-1])


def chunk_size(to_taps: Any, num_paths: int = 1) -> int:
    """Channels whose taps are made at once."""
    return max(1, _CHUNK_VALUES // (to_taps.num_samples * max(num_paths, to_taps.num_taps)))


def power_of_set(gain: np.ndarray, taps_of: Callable[[np.ndarray], tf.Tensor], to_taps: Any, most: int) -> float:
    """For stored ``gain[channel, path, ...]``, and a function from some of its rows to their taps.

    Exact for up to `most` channels. Of a larger set, `most` are picked in proportion to their paths' power.
    """
    nominal = np.sum(np.abs(gain).reshape(len(gain), -1) ** 2, axis=1, dtype=float)
    rows, weights = np.arange(len(gain)), np.full(len(gain), 1 / len(gain))
    if len(gain) > most and nominal.any():
        rows = np.searchsorted(np.cumsum(nominal), (np.arange(most) + 0.5) / most * nominal.sum())
        weights = nominal.mean() / nominal[rows] / most
    size = chunk_size(to_taps, gain.shape[1])
    powers = [mean_power(taps_of(chunk)) for chunk in np.split(rows, range(size, len(rows), size))]
    return float(weights @ np.concatenate(powers))


def sampled_power(draw: Callable[[], tf.Tensor], most: int) -> float:
    """The error is judged from whole batches, in which the rows of a topology or a dataset even out."""
    means: list[float] = []
    count, error = 0, math.inf
    with private_stream():
        while len(means) < _MIN_BATCHES or (error > _PRECISE and count < most):
            powers = draw().numpy()
            means.append(powers.mean(dtype=float))
            count += len(powers)
            error = np.std(means) / np.mean(means) / math.sqrt(max(1, len(means) - 1)) if any(means) else 0.0
    if error > _IMPRECISE:
        warnings.warn(
            f"The channel's power varies so much that {count} draws give its mean only to {error:.0%}. "
            'Switch off its path loss and shadowing, or use normalize_taps="frame".',
            stacklevel=2,
        )
    return float(np.mean(means))


def average_power(channel: Any, to_taps: Any) -> float:
    """The mean power of a `ChannelSource`'s taps. It is the same in every process, and uses up no random numbers."""
    if not 0 < (mean := channel._delivered_power(to_taps)) < math.inf:
        raise ValueError(f"The channel's taps have a mean power of {mean}, which no factor makes 1. Check its gains.")
    return mean


def warn_of_power(channel: Any, to_taps: Any) -> None:
    """Warn if the paths that a `ChannelSource` has stored deliver a power far from 1."""
    mean = channel._stored_power(to_taps, PROBE_SIZE)
    if mean is not None and not 1 / FAR_POWER <= mean <= FAR_POWER:
        level = f"{10 * math.log10(mean):+.1f} dB" if mean else "no power"
        warnings.warn(
            f"The channel's taps deliver {level} on average, so the SNR at the receiver is not the one that you set. "
            'For 0 dB, set normalize_taps to "average", which keeps the fading, or to "frame".',
            stacklevel=4,
        )
