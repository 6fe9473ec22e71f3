"""The base class of channel models, and the power that a channel delivers through the pulse.

That is not the sum of its paths' powers: a delay between two samples loses energy, and paths that are close in delay
add as amplitudes.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ..core.layer import Layer
from ..core.split import Split
from ..core.state import private_stream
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


class PowerWarning(UserWarning):
    """The SNR at the receiver is not the one that was set."""


def warn_of_power(channel: Any, to_taps: Any) -> None:
    """Warn if the paths that a `ChannelSource` has stored deliver a power far from 1."""
    mean = channel._stored_power(to_taps, PROBE_SIZE)
    if mean is not None and not 1 / FAR_POWER <= mean <= FAR_POWER:
        level = f"{10 * math.log10(mean):+.1f} dB" if mean else "no power"
        warnings.warn(
            f"The channel's taps deliver {level} on average, so the SNR at the receiver is not the one that you set. "
            'For 0 dB, set normalize_taps to "average", which keeps the fading, or to "frame".',
            PowerWarning,
            stacklevel=4,
        )


class ChannelSource:
    """All that a link asks of a channel. The defaults suit anything that is called with a batch size.

    `to_taps` is the link's `PathsToTaps`.
    """

    max_delay: Any
    max_doppler: Any = None
    antennas: Any = None
    _hides_paths = False  # it is known to return taps

    def _paths_or_taps(self, batch_size: Any, to_taps: Any) -> Any:
        return self(batch_size)  # type: ignore[operator]

    def _delay_in_use(self) -> float | None:
        """`max_delay`, without the paths of no gain."""
        return getattr(self, "max_delay", None)

    def _check_fit(self, to_taps: Any) -> None:
        """Refuse taps that cannot hold the channel, for a reason that `max_delay` does not show."""

    def _stored_power(self, to_taps: Any, most: int) -> float | None:
        """The mean power of the taps of up to `most` channels that it holds in memory, if it holds any."""
        return None

    def _delivered_power(self, to_taps: Any) -> float:
        """The mean power of its taps."""
        return self._sampled_power(to_taps, MAX_DRAWS)

    def _sampled_power(self, to_taps: Any, most: int) -> float:

        def powers() -> tf.Tensor:
            drawn = self._paths_or_taps(min(4 * PROBE_SIZE, chunk_size(to_taps)), to_taps)
            return mean_power(tf.cast(drawn, to_taps.cdtype) if tf.is_tensor(drawn) else to_taps(drawn))

        return sampled_power(powers, most)


class _CallableChannel(ChannelSource):
    """Lets a function, or an object of another class, stand in for a `Channel`."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self.max_delay, self.max_doppler, self.antennas = (
            getattr(function, name, None) for name in ("max_delay", "max_doppler", "antennas")
        )

    def __call__(self, batch_size: Any) -> Any:
        return self._function(batch_size)


def as_source(channel: Any) -> ChannelSource:
    """Refuses what cannot be called."""
    if not callable(channel):
        raise TypeError(
            f"channel must be a path model or a Sionna ChannelModel, not a {type(channel).__name__}. "
            "Wrap fixed paths in FixedPaths(gain, delay, doppler)."
        )
    return channel if isinstance(channel, ChannelSource) else _CallableChannel(channel)


class Channel(Layer, ChannelSource):
    """A source of channels, called with a batch size. A subclass sets `max_delay` and defines `call`.

    It must draw from ``sionna.phy.config.tf_rng``, as `sionna.phy.utils.complex_normal` does, so that a sweep can
    seed it, and XLA must be able to compile it. `check_contract` tests it.

    Attributes
    ----------
    max_delay : In seconds. A link sizes its taps from it.
    max_doppler : In hertz, if it is known. OFDM's pilots follow it.
    antennas : `Antennas`, if the output has the axes ``[batch, rx, tx, ...]``.

    Input
    -----
    batch_size : int

    Output
    ------
    `Paths`, each field ``[batch, L]``, or taps, ``[batch, grid.num_time_samples, P]``.

    Examples
    --------
    One Rayleigh path that does not move:

    >>> from sionna.phy.utils import complex_normal
    >>> class Flat(so.Channel):
    ...     max_delay = max_doppler = 0.0
    ...
    ...     def call(self, batch_size):
    ...         zero = tf.zeros([batch_size, 1])
    ...         return so.Paths(complex_normal([batch_size, 1]), zero, zero)
    >>> Flat()(8).gain.shape.as_list()
    [8, 1]
    """

    _complex_input = False

    def call(self, batch_size: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define call(batch_size).")
