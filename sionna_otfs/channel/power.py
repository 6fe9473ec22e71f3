"""The power that a channel delivers through the pulse, which is not the sum of its paths' powers.

A delay between two samples loses energy, and paths that are close in delay add as amplitudes.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.channel import tr38901

from ..core.layer import fold
from ..core.split import power
from .paths import FixedPaths, Paths, RandomPaths
from .sionna_models.adapter import SionnaChannel
from .sionna_models.draws import PROBE_SIZE
from .sionna_models.probe import private_stream
from .sionna_models.system_level import is_system_level
from .span import FAR_POWER
from .taps import PathsToTaps, by_tap

_CHUNK_VALUES = 2**22  # complex values at a time: 64 MiB in double precision
_MAX_DRAWS = 2**16  # they give the mean of one Rayleigh path to 0.4%
_MAX_3GPP_DRAWS = 2**13  # each takes a few milliseconds
_MIN_BATCHES = 6
_SNAPSHOTS, _SNAPSHOT_CYCLES = 16, 30.0  # cycles of the largest Doppler shift, in which even a cluster's rays part
_PRECISE = 0.005  # a standard error of 0.02 dB, which no curve shows
_IMPRECISE = 0.05  # 0.2 dB, which one does


def mean_power(h: tf.Tensor) -> tf.Tensor:
    """``[batch]``: the power of taps, summed over the taps and averaged over time and over any antennas."""
    return tf.reduce_sum(by_tap(h).power(), axis=list(range(1, h.shape.rank))) / math.prod(h.shape[1:-1])


def _chunk_size(to_taps: PathsToTaps, num_paths: int = 1) -> int:
    return max(1, _CHUNK_VALUES // (to_taps.grid.num_time_samples * max(num_paths, to_taps.num_taps)))


def _power_of_set(channel: FixedPaths | SionnaChannel, to_taps: PathsToTaps, most: int) -> float:
    """Exact for up to `most` channels. Of a larger set, `most` are picked in proportion to their paths' power."""
    gain, *geometry = channel.by_pair() if isinstance(channel, FixedPaths) else channel.sample
    nominal = np.sum(np.abs(gain).reshape(len(gain), -1) ** 2, axis=1, dtype=float)
    rows, weights = np.arange(len(gain)), np.full(len(gain), 1 / len(gain))
    if len(gain) > most and nominal.any():
        rows = np.searchsorted(np.cumsum(nominal), (np.arange(most) + 0.5) / most * nominal.sum())
        weights = nominal.mean() / nominal[rows] / most
    size, powers = _chunk_size(to_taps, gain.shape[1]), []
    for chunk in np.split(rows, range(size, len(rows), size)):
        if isinstance(channel, FixedPaths):
            h = to_taps(Paths(*(field[chunk] for field in (gain, *geometry))))
        else:
            delay = geometry[0][chunk]
            in_time = (delay <= to_taps.max_delay) | (not is_system_level(channel.model))
            h = to_taps.from_gains(gain[chunk, :, : to_taps.grid.num_time_samples] * in_time[..., None], delay)
        powers.append(mean_power(h))
    return float(weights @ np.concatenate(powers))


def _power_of_rayleigh_paths(channel: RandomPaths, to_taps: PathsToTaps) -> float:
    """The gains are independent, so only the delays need drawing. The standard error is below 0.01 dB."""
    with private_stream():
        paths = Paths(*(tf.reshape(x, [-1, channel.powers.size]) for x in channel(max(16, 2**14 // channel.num_paths))))
    energies = tf.reduce_sum(power(to_taps.responses(paths.delay * (channel.powers > 0), paths.doppler)), axis=2)
    return float(np.mean(energies.numpy() @ channel.powers))


def _powers_of_3gpp_model(channel: SionnaChannel, to_taps: PathsToTaps) -> tf.Tensor:
    """Their paths are uncorrelated and stationary. So powers add, and times far apart are as good as new draws."""
    rate = max(channel.max_doppler or 0.0, 1.0) / _SNAPSHOT_CYCLES
    gains, delays = map(fold, channel.draw(PROBE_SIZE, _SNAPSHOTS, rate, evenly=True))
    late = delays > to_taps.max_delay
    delays = tf.where(late, tf.zeros_like(delays), delays)
    energies = tf.reduce_sum(power(to_taps.responses(delays, tf.zeros_like(delays))), axis=2)
    powers = tf.reduce_mean(power(tf.cast(gains, tf.complex128)), axis=2)
    return tf.reduce_sum(tf.where(late, tf.zeros_like(powers), powers * energies), axis=1)


def _powers_of_any_channel(channel: Any, to_taps: PathsToTaps) -> tf.Tensor:
    size = min(4 * PROBE_SIZE, _chunk_size(to_taps))
    drawn = channel(size, to_taps=to_taps) if isinstance(channel, SionnaChannel) else channel(size)
    return mean_power(tf.cast(drawn, to_taps.cdtype) if tf.is_tensor(drawn) else to_taps(drawn))


def _sampled_power(draw: Callable[[], tf.Tensor], most: int) -> float:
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


def _is_set(channel: Any) -> bool:
    return type(channel) is FixedPaths or (isinstance(channel, SionnaChannel) and channel.is_dataset)


def average_power(channel: Any, to_taps: PathsToTaps) -> float:
    """The mean power of the channel's taps. It is the same in every process, and uses up no random numbers."""
    if _is_set(channel):
        mean = _power_of_set(channel, to_taps, _MAX_DRAWS)
    elif type(channel) is RandomPaths:  # a subclass may have other gains
        mean = _power_of_rayleigh_paths(channel, to_taps)
    elif isinstance(channel, SionnaChannel) and type(channel.model).__module__.startswith(tr38901.__name__):
        mean = _sampled_power(partial(_powers_of_3gpp_model, channel, to_taps), _MAX_3GPP_DRAWS)
    else:
        mean = _sampled_power(partial(_powers_of_any_channel, channel, to_taps), _MAX_DRAWS)
    if not 0 < mean < math.inf:
        raise ValueError(f"The channel's taps have a mean power of {mean}, which no factor makes 1. Check its gains.")
    return mean


def warn_of_power(channel: Any, to_taps: PathsToTaps) -> None:
    """Warn if stored paths or a Sionna model deliver a power far from 1. Other callables are not probed."""
    if type(channel) is not FixedPaths and not isinstance(channel, SionnaChannel):
        return
    mean = _power_of_set(channel, to_taps, PROBE_SIZE)
    if not 1 / FAR_POWER <= mean <= FAR_POWER:
        level = f"{10 * math.log10(mean):+.1f} dB" if mean else "no power"
        warnings.warn(
            f"The channel's taps deliver {level} on average, so the SNR at the receiver is not the one that you set. "
            'For 0 dB, set normalize_taps to "average", which keeps the fading, or to "frame".',
            stacklevel=4,
        )
