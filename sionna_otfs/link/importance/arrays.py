"""Importance sampling between two arrays.

An error needs the signal of one transmit antenna, or the difference of two correlated neighbours, to fade at all
receive antennas. Such a *beam* is a channel of one antenna on each of the receiver's independent *branches*, so the
proposals for one antenna serve: each frame, beam and branch stands in for a frame.
"""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ...channel.antennas import Antennas
from ...channel.taps import PathsToTaps
from .proposals import Cells
from .sampler import ErrorModel, Sampled, Sampler, plain_frames
from .sources import pick


def _beams(antennas: Antennas) -> np.ndarray:
    """``[beam, tx]``: each with an energy of 1 on each antenna that it uses."""
    singles = np.eye(antennas.num_tx)
    return np.vstack([singles, (singles[:-1] - singles[1:])[np.diag(antennas.tx_matrix, 1) > 0]])


class ArraySampler(Sampler):
    """`powers` are those of the transmit antennas."""

    def __init__(self, channel: Any, to_taps: PathsToTaps, errors: ErrorModel, powers: np.ndarray) -> None:
        antennas = channel.antennas
        local = errors.local._replace(num_branches=antennas.num_rx) if isinstance(errors.local, Cells) else None
        super().__init__(channel, to_taps, errors._replace(local=local))
        (rx_factor, tx_factor), beams = antennas.factors(), _beams(antennas)
        directions, self._first_antennas = beams @ tx_factor, np.argmax(beams, axis=1)
        gains = np.sum(directions**2, axis=1)
        self._directions = directions / np.sqrt(gains)[:, None] + 0j
        self._strengths = np.outer(gains * powers[self._first_antennas], np.sum(rx_factor**2, axis=0))  # [beam, branch]

    def __call__(self, batch_size: tf.Tensor, no: tf.Tensor) -> Sampled:
        (num_beams, num_branches), size = self._strengths.shape, self._source.size
        is_plain, draw = plain_frames(batch_size), self._source.draw_array(batch_size, self._first_antennas)
        exponent = self._exponent(no)[:, None] * self._strengths.ravel()
        if not self._source.is_constant or self._errors.local is not None:
            exponent = tf.broadcast_to(exponent, [batch_size, self._strengths.size])
        family = self._family(draw.shapes, tf.reshape(exponent, [-1, 1]))

        def along_beams(coefficients: tf.Tensor) -> tf.Tensor:
            return tf.einsum("bt,frtk->fbrk", self._directions, coefficients)

        member, white = pick(family.log_shares, batch_size), along_beams(draw.white)
        drawn = family.proposals.draw(tf.reshape(white, [-1, size]), tf.repeat(member, self._strengths.size))
        beam = config.tf_rng.uniform([batch_size], 0, num_beams, tf.int32)
        is_chosen = tf.one_hot(tf.where(is_plain, -1, beam), num_beams, dtype=tf.float64)[..., None, None]
        change = (tf.reshape(drawn, tf.shape(white)) - white) * tf.cast(is_chosen, white.dtype)
        coefficients = draw.white + tf.einsum("bt,fbrk->frtk", self._directions, change)
        log_ratios = family.proposals.log_ratios(tf.reshape(along_beams(coefficients), [-1, size]))
        log_ratios = tf.reduce_sum(tf.reshape(log_ratios, [-1, num_beams, num_branches, family.is_deep.size]), axis=2)
        terms = tf.reduce_mean(tf.exp(tf.minimum(family.log_shares + log_ratios, 600.0)), axis=1)
        return self._weighted(draw, coefficients, terms, family.is_deep)
