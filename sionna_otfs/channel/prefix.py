"""A prefix that is shorter than the channel.

The receiver opens its window `offset` samples late, so that the prefix covers the taps from that one on. Its sample u
is then ``sum_p h[u, p] s[u + offset - p]``, where s continues into the frames before and after. It moves the last
`offset` samples of each window to the front. That undoes the shift, as the phase correction of Sionna's demodulator
does.

The result is the usual cyclic channel, but for the taps that reach beyond the symbol and its prefix. Those are missing
from the symbol's own signal, which the detector is told exactly. They bring a neighbour's samples, which count as
noise.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.split import Split, power
from ..core.state import private_stream
from ..waveform.modem import demodulated, modulated
from .base import PROBE_SIZE, as_source, chunk_size
from .taps import ApplyTaps, PathsToTaps, by_sample, by_tap

_DRAWS, _MOST_CHUNKS = 8 * PROBE_SIZE, 8  # channels that give the taps' mean powers, and a bound on that work
_RESOLVED = 1e-6  # the least noise that a detector in single precision takes, over the received power
_is_allowed_for = contextvars.ContextVar("is_allowed_for", default=False)


class PrefixWarning(UserWarning):
    """The prefix is shorter than the channel, which may not be meant."""


def check_prefix(grid: DelayDopplerGrid, num_taps: int) -> None:
    """Refuse taps that are longer than the prefix, unless a receiver has allowed for that."""
    if not _is_allowed_for.get():
        grid.check_taps(num_taps, "A detector by itself", "or call it through a Link or a Receiver")


class ShortPrefix(NamedTuple):
    """A receiver's window on a channel of `num_taps`."""

    grid: DelayDopplerGrid
    num_taps: int
    offset: int

    @classmethod
    def of(cls, grid: DelayDopplerGrid, num_taps: int, offset: int | None) -> "ShortPrefix | None":
        """None if the prefix covers all taps."""
        if num_taps - 1 <= grid.prefix_length:
            return None
        grid.check_overlap(num_taps)
        if (offset or 0) > (most := num_taps - 1 - grid.prefix_length):
            raise ValueError(f"window_offset={offset} leaves part of the prefix unused. Use 0 to {most}.")
        return cls(grid, num_taps, offset or 0)

    @classmethod
    def placed(cls, channel: Any, to_taps: PathsToTaps) -> tuple["ShortPrefix", float]:
        """The window that leaves the least of the channel's mean power as interference, and that share."""
        source, size = as_source(channel), min(_DRAWS, chunk_size(to_taps))
        grid, num_taps, powers = to_taps.grid, to_taps.num_taps, np.zeros(to_taps.num_taps)
        with private_stream():
            for _ in range(min(_MOST_CHUNKS, _DRAWS // size)):
                drawn = source._paths_or_taps(size, to_taps)
                h = np.asarray(drawn if tf.is_tensor(drawn) else to_taps(drawn))
                powers += np.sum(np.abs(h[..., h.shape[-2] // 2, :]).reshape(-1, num_taps) ** 2, axis=0)
        late = np.arange(num_taps) - np.arange(num_taps - grid.prefix_length)[:, None]
        # A tap that is d samples outside keeps the amplitude 1 - d / period, and the rest of its power interferes.
        kept = 1 - np.maximum(np.maximum(-late, late - grid.prefix_length), 0) / grid.period
        shares = (1 - kept**2) @ powers / max(powers.sum(), 1e-300)
        return cls(grid, num_taps, int(shares.argmin())), float(shares.min())

    def sample_times(self) -> np.ndarray:
        """``[M N]``: the receiver's sample that takes each place of the frame."""
        return np.roll(self.grid.sample_times().reshape(-1, self.grid.period), self.offset, axis=1).ravel()

    def _sources(self) -> np.ndarray:
        """``[M N, tap]``: the sample that each tap brings, counted from the end of its own prefix."""
        within = (np.arange(self.grid.num_units) - self.offset) % self.grid.period + self.offset
        return within[:, None] - np.arange(self.num_taps)

    def _covers(self) -> np.ndarray:
        return (self._sources() >= -self.grid.prefix_length) & (self._sources() < self.grid.period)

    def factors(self) -> np.ndarray:
        """``[M N, tap]``: in place of the grid's `delayed_phases`. A tap that brings a neighbour's sample has 0."""
        phases = self.grid.delayed_phases(self.num_taps)
        return self._covers() * np.where(self._sources() < 0, 1 if phases is None else phases, 1)

    def _order(self) -> np.ndarray:
        order = np.arange(self.grid.num_time_samples)
        order[self.grid.sample_times()] = self.sample_times()
        return order

    def _on_all_samples(self, values: np.ndarray) -> np.ndarray:
        """From ``[M N, tap]`` to ``[tap, time sample]``."""
        spread = np.zeros((self.num_taps, self.grid.num_time_samples), values.dtype)
        spread[:, self.grid.sample_times()] = values.T
        return spread

    def received(
        self, apply_taps: ApplyTaps, other: tf.Tensor, s: tf.Tensor, h: tf.Tensor, no: Any = None
    ) -> tf.Tensor:
        """As `apply_taps`, between the end and the start of an `other` frame."""
        lead = self.num_taps - 1
        signal = tf.concat([other[..., other.shape[-1] - lead + self.offset :], s, other[..., : self.offset]], axis=-1)
        taps = by_tap(h).map(lambda x: tf.pad(x, [*[[0, 0]] * (x.shape.rank - 1), [lead, 0]]))
        return apply_taps(signal, by_sample(taps), no=no)[..., lead:]

    def rotated(self, r: tf.Tensor) -> tf.Tensor:
        """The received samples, as the demodulator takes them."""
        return tf.gather(r, self._order(), axis=-1) if self.offset else r

    def in_receivers_time(self, h: tf.Tensor) -> tf.Tensor:
        """Taps that an estimator has read off `rotated` samples. Their last few continue in a straight line."""
        ahead = np.arange(h.shape[-2]) + self.offset
        last = np.minimum(ahead, h.shape[-2] - 1)
        return 2 * tf.gather(h, last, axis=-2) - tf.gather(h, 2 * last - ahead, axis=-2) if self.offset else h

    def split(self, h: tf.Tensor, energy: float) -> tuple[tf.Tensor, tf.Tensor]:
        """From ``h[batch, rx, tx, sample, tap]``: the cyclic taps of a symbol's own signal, and ``[batch, rx, N, M]``,
        the power that its neighbours bring to each sample if theirs have this `energy`."""
        taps, phases = by_tap(h).map(self.rotated), self.grid.delayed_phases(self.num_taps)
        own = self._on_all_samples(self.factors() / (1 if phases is None else phases))  # the detector applies those
        foreign = tf.reduce_sum(taps.power() * self._on_all_samples(energy * ~self._covers()), axis=[2, 3])
        foreign = tf.reshape(tf.gather(foreign, self.grid.sample_times(), axis=2), [-1, h.shape[1], *self.grid.shape])
        factors = Split.constant(own, taps.re.dtype)
        return by_sample(taps.scaled(factors.re) if phases is None else taps.times(factors)), foreign


@contextlib.contextmanager
def whitened(
    prefix: ShortPrefix | None, y: tf.Tensor, h: tf.Tensor, no: tf.Tensor, energy: float
) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
    """The `y` and `h` for a detector. Each sample is weighted so that its noise and interference sum to `no`."""
    if prefix is not None:
        grid, (own, foreign) = prefix.grid, prefix.split(h, energy)
        floor = no[:, None, None, None] + _RESOLVED * tf.reduce_mean(power(y), axis=[1, 2, 3], keepdims=True) + 1e-30
        weights = tf.stop_gradient(tf.math.rsqrt(1 + foreign / floor))
        y = demodulated(grid, modulated(grid, Split.of(y)).scaled(weights)).joined()
        places = prefix._on_all_samples(np.arange(grid.num_units)[:, None])[0]
        by_time = tf.gather(tf.reshape(weights, [-1, y.shape[1], 1, 1, grid.num_units]), places, axis=4)
        h = by_sample(by_tap(own).scaled(by_time))
    token = _is_allowed_for.set(prefix is not None)
    try:
        yield y, h
    finally:
        _is_allowed_for.reset(token)


def in_words(prefix: ShortPrefix, share: float) -> str:
    """What `ShortPrefix.placed` found."""
    last, level = (
        prefix.offset + prefix.grid.prefix_length,
        f" ({10 * np.log10(share):.0f} dB)" if share > 1e-12 else "",
    )
    return (
        f"it covers the taps {prefix.offset} to {last} of {prefix.num_taps}, and {100 * round(share, 12):.2g}% of the "
        f"power{level} becomes interference"
    )
