"""The scaling that makes LLRs predict their errors. benchmarks/calibration.py fits its constants.

An iterative detector's LLRs are too sure, because a wrong decision cancels its own interference in its own favour. A
few numbers of each frame say how much:

- the *feedback*: the SINR that EP's later iterations added, over that of the first, whose LLRs need no scaling;
- the *own share*: the fraction of a subframe's interference that falls on its own units;
- the rake's *gain*: its SINR over that of an LMMSE estimate;
- the rake's *interference*: the SINR that a matched filter would add to that estimate's, over the latter;
- the rake's *evenness*: the harmonic mean of the channel's power over time, over the arithmetic mean.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..channel.operator import operator_of, to_samples, to_units
from ..core.split import Split
from ..mapping.codewords import Subframes
from ..mapping.scheme import Scheme
from .chunked import Received

# The most that the fits have met. Beyond it the divisor stays, or the LLRs of a strong frame would stop growing.
_MAX_FEEDBACK, _MAX_GAIN, _MAX_LLR = 8.0, 8.0, 200.0
_LITTLE_INTERFERENCE = 0.05  # a tenth of what the channels of the fit have at their lowest SNR
RAKE_FEATURES = ("gain", "interference", "evenness")


class Scaling(NamedTuple):
    """``L / (1 + size feedback^of_feedback |L|^of_llr share^of_share)``."""

    size: float
    of_feedback: float
    of_llr: float
    of_share: float = 0.0

    def __call__(self, llrs: Any, feedback: Any, share: Any = 1.0, largest: float = np.inf) -> Any:
        # The small terms keep the powers' gradients finite.
        by_frame = self.size * (feedback + 1e-9) ** self.of_feedback * (share + 1e-3) ** self.of_share
        return llrs / (1 + by_frame * (tf.minimum(abs(llrs), largest) + 1e-9) ** self.of_llr)


def _flipped(llrs: tf.Tensor, chance: tf.Tensor) -> tf.Tensor:
    """The LLRs of bits that are also flipped with this `chance`: the box-plus of the two."""
    size, other = tf.abs(llrs), -tf.math.log(chance / (1 - chance) + 1e-30)
    size = tf.minimum(size, other) + tf.math.softplus(-size - other) - tf.math.softplus(-tf.abs(size - other))
    return tf.where(chance > 1e-30, tf.sign(llrs) * tf.nn.relu(size), llrs)


class IndexScaling(NamedTuple):
    """For a scheme with index bits. A wrong pattern makes symbol bits wrong too."""

    index_bits: Scaling
    symbol_bits: Scaling
    spill: float  # of the chance of a wrong index bit that the scaling uncovers, each symbol bit gains this share

    def __call__(self, scheme: Scheme, llrs: tf.Tensor, feedback: tf.Tensor, share: tf.Tensor) -> tf.Tensor:
        """For ``llrs[frame, bit]``, and the other two as ``[frame]``."""
        by_subframe = tf.reshape(
            llrs, [-1, llrs.shape[1] // scheme.num_bits_per_subframe, scheme.num_bits_per_subframe]
        )
        is_index, frame = scheme._is_index_bit, (feedback[:, None, None], share[:, None, None], _MAX_LLR)
        index, symbols = (tf.gather(by_subframe, np.flatnonzero(mask), axis=2) for mask in (is_index, ~is_index))
        scaled = self.index_bits(index, *frame)
        before, after = (tf.sigmoid(-tf.reduce_min(tf.abs(x), axis=2, keepdims=True)) for x in (index, scaled))
        symbols = _flipped(self.symbol_bits(symbols, *frame), self.spill * tf.nn.relu(after - before))
        places = np.argsort(np.argsort(~is_index, kind="stable"))
        return tf.reshape(tf.gather(tf.concat([scaled, symbols], axis=2), places, axis=2), [-1, llrs.shape[1]])


class RakeScaling(NamedTuple):
    """``L / (1 + w (D - 1))``, with a weight w that goes to 0 where there is no interference, and

    ``D = base + gain^of_gain (bits of a symbol / occupancy)^of_scheme (size evenness^of_evenness + |L| / bend)``.
    """

    base: float
    size: float
    bend: float  # errors come in bursts, which no LLR of a single unit can rule out
    of_gain: float
    of_evenness: float
    of_scheme: float

    def __call__(self, scheme: Scheme, llrs: tf.Tensor, *features: tf.Tensor) -> tf.Tensor:
        """For ``llrs[frame, bit]``, and the `RAKE_FEATURES` as ``[frame]``."""
        gain, interference, evenness = (tf.stop_gradient(tf.nn.relu(x[:, None])) for x in features)
        factor = (
            tf.minimum(gain, _MAX_GAIN) ** self.of_gain
            * (scheme.num_bits_per_symbol / scheme.mean_energy) ** self.of_scheme
        )
        divisor = self.base + factor * (
            self.size * evenness**self.of_evenness + tf.minimum(tf.abs(llrs), _MAX_LLR) / self.bend
        )
        return llrs / (1 + (divisor - 1) * interference / (interference + _LITTLE_INTERFERENCE))


PLAIN_RAKE = RakeScaling(0.9, 0.48, 136.68, 1.17, 5.38, 0.15)
INDEXED_RAKE = RakeScaling(1.02, 0.47, 4284.22, 0.79, 1.3, 0.34)
PLAIN = Scaling(0.11, 0.99, 0.58)
# A block that moves can take its own interference for its signal, so its LLRs need far more scaling than any others.
OF_CODEWORDS = IndexScaling(Scaling(0.19, 0.9, 0.75, 0.4), Scaling(0.58, 0.6, 0.68, 1.0), 0.0)
OF_BLOCKS = IndexScaling(Scaling(1.21, 0.65, 0.57, 0.81), Scaling(0.23, 1.25, 0.52, 1.82), 0.04)


def own_share(subframes: Subframes, received: Received) -> tf.Tensor:
    """``[frame]``, from H^H H times a probe that fills one subframe of each stream with random phases."""
    grid, count, num_tx = subframes.grid, subframes.scheme.num_subframes, len(subframes.streams)
    chosen = np.arange(num_tx) * count + np.arange(num_tx) * count // num_tx  # apart, so that they hardly meet
    probe = np.zeros(subframes.num_units, complex)
    by_tx = subframes.units[..., chosen].reshape(-1, num_tx)
    units = by_tx[np.lexsort(np.divmod(by_tx[:, 0], grid.num_delay_bins))].ravel()  # whatever the blocks are
    probe[units] = np.exp(2j * np.pi * np.random.default_rng(0).random(units.size))
    frames = np.tile(probe.reshape(subframes.shape), [received.no.shape[0], 1, 1])
    sent, channel = Split.constant(frames, received.no.dtype), operator_of(grid, received.taps, received.antennas)
    image = to_units(grid, channel.adjoint(channel.apply(to_samples(grid, sent))))
    sent, image = (x.map(lambda x: tf.reshape(x, [-1, num_tx, subframes.num_units // num_tx])) for x in (sent, image))
    gain = tf.reduce_sum(sent.dot(image), axis=2, keepdims=True) * (num_tx / units.size)
    interference = image.minus(sent.scaled(gain)).power()
    own, total = (tf.reduce_sum(x, axis=[1, 2]) for x in (interference * sent.power(), interference))
    return own / (total + 1e-12)


def calibrated(scheme: Scheme, llrs: tf.Tensor, feedback: tf.Tensor, share: tf.Tensor | None) -> tf.Tensor:
    """EP's extrinsic `llrs`, ``[frame, bit]`` or ``[frame, tx, bit]``, scaled down."""
    flat, feedback = tf.reshape(llrs, [-1, np.prod(llrs.shape[1:])]), tf.clip_by_value(feedback, 0.0, _MAX_FEEDBACK)
    indexed = OF_BLOCKS if scheme._moves_blocks else OF_CODEWORDS
    flat = PLAIN(flat, feedback[:, None]) if share is None else indexed(scheme, flat, feedback, share)
    return tf.reshape(flat, [-1, *llrs.shape[1:]])
