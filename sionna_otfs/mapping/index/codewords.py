"""The exact posterior of each subframe, at a cost that grows with its patterns and not with its codewords."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..alphabet import Alphabet, AxisLikelihood, Likelihood, Moments, bit_llrs, bits_to_labels, log_sum, softmax
from ..codewords import Codewords, Subframes
from ..modulations import label_bits
from .patterns import patterns_of
from .scheme import IndexModulation


class Prior(NamedTuple):
    """A decoder's LLRs, laid out by subframe."""

    index: tf.Tensor  # [frame, p1, subframe]
    labels: tf.Tensor  # [frame, slot, 1, unit, label, subframe], log-probabilities up to a constant


class IndexCodewords(Codewords):
    """`points` are ``[mode, label]``, and `standard` the same in NumPy if they are BPSK or square QAM."""

    _scheme: IndexModulation

    def __init__(self, subframes: Subframes, points: tf.Tensor, standard: np.ndarray | None) -> None:
        super().__init__(subframes, points)
        scheme, self._patterns = self._scheme, patterns_of(self._scheme)
        self.alphabets = [Alphabet(points[0], None if standard is None else standard[0])]
        self._slots = [slice(0, scheme.num_active)]
        if scheme.num_slots > scheme.num_active:
            self.alphabets.append(Alphabet(points[1], None))
            self._slots.append(slice(scheme.num_active, scheme.num_slots))

    def frames(self, bits: tf.Tensor) -> tf.Tensor:
        scheme, p1 = self._scheme, self._scheme.num_index_bits_per_subframe
        shape = [-1, self._subframes.num_subframes, scheme.num_slots, scheme.block_size, scheme.num_bits_per_symbol]
        # Labels count through [0, first constellation, second constellation].
        second_mode = np.arange(scheme.num_slots)[:, None] >= scheme.num_active
        labels = bits_to_labels(tf.reshape(bits[..., p1:], shape)) + 1 + second_mode * 2**scheme.num_bits_per_symbol
        if scheme.num_active < scheme.num_blocks:
            slots = tf.minimum(self._patterns.slots(bits[..., :p1]), scheme.num_slots)
            labels = tf.gather(tf.pad(labels, [[0, 0], [0, 0], [0, 1], [0, 0]]), slots, batch_dims=2)
        labels = self._subframes.to_frames(tf.transpose(labels, [0, 2, 3, 1]))
        return tf.gather(tf.pad(tf.reshape(self._points, [-1]), [[1, 0]]), labels)

    def tables(self) -> list[tf.Tensor]:
        values = np.append(0, self._scheme.points())
        labels = np.argmin(np.abs(self._scheme._sample[1][..., None] - values[::-1]), axis=2)
        points = tf.pad(tf.reshape(self._points, [-1]), [[1, 0]])[::-1]  # a point at 0 is found before the empty unit
        return [tf.gather(points, labels)] * len(self._subframes.streams)

    def prior(self, llrs: tf.Tensor) -> Prior:
        scheme, p1, llrs = self._scheme, self._scheme.num_index_bits_per_subframe, self._subframes.by_subframe(llrs)
        shape = [
            -1,
            scheme.num_slots,
            1,
            scheme.block_size,
            1,
            scheme.num_bits_per_symbol,
            self._subframes.num_subframes,
        ]
        bits = tf.constant(label_bits(scheme.num_bits_per_symbol)[..., None], llrs.dtype)
        return Prior(llrs[:, :p1], tf.reduce_sum(tf.reshape(llrs[:, p1:], shape) * bits, axis=5))

    def _label_scores(self, likelihood: Likelihood | AxisLikelihood, prior: Prior | None) -> list[tf.Tensor]:
        """For each mode, ``[frame, slot or 1, block, unit, label, subframe]``."""
        scores = [alphabet.log_likelihoods(likelihood, 3)[:, None] for alphabet in self.alphabets]
        if prior is None:
            return scores
        return [score + prior.labels[:, slots] for score, slots in zip(scores, self._slots)]

    def _by_slot(self, by_mode: list[tf.Tensor]) -> tf.Tensor:
        """Join ``[frame, slot or 1, block, subframe]`` of each mode."""
        sizes = [slots.stop - slots.start for slots in self._slots]
        return tf.concat([tf.tile(x, [1, size // x.shape[1], 1, 1]) for x, size in zip(by_mode, sizes)], axis=1)

    def moments(self, likelihood: Likelihood | AxisLikelihood, prior: Prior | None = None) -> Moments:
        parts = self._plain_moments(likelihood) if prior is None else self._moments_with_prior(likelihood, prior)
        return Moments(*(tf.add_n(terms) for terms in zip(*parts)))

    def _plain_moments(self, likelihood: Likelihood | AxisLikelihood) -> list[Moments]:
        modes = [alphabet.evidence(likelihood) for alphabet in self.alphabets]
        if self._scheme.num_active == self._scheme.num_blocks:
            return [modes[0].moments]
        unit_scores = modes[0].log_total - modes[1].log_total if len(modes) > 1 else modes[0].log_total
        active = self._patterns.activity(tf.reduce_sum(unit_scores, axis=2))[:, :, None]
        return [mode.weighted(probability) for mode, probability in zip(modes, (active, 1 - active))]

    def _moments_with_prior(self, likelihood: Likelihood | AxisLikelihood, prior: Prior) -> list[Moments]:
        scores = self._label_scores(likelihood, prior)
        slot_scores = self._by_slot([tf.reduce_sum(log_sum(score, 4), axis=3) for score in scores])
        placed = softmax(self._patterns.slot_posterior(slot_scores, prior.index, False), 2)[:, :, :, None, None]
        return [
            alphabet.weighted_sums(tf.reduce_sum(placed[:, slots] * softmax(score, 4), axis=1), 3)
            for alphabet, score, slots in zip(self.alphabets, scores, self._slots)
        ]

    def llrs(
        self,
        likelihood: Likelihood | AxisLikelihood,
        prior: Prior | None = None,
        *,
        maxlog: bool = False,
        block_scores: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """`block_scores` replace the evidence that the likelihood gives for each block being active."""
        scheme, index_prior = self._scheme, None if prior is None else prior.index
        by_axis = prior is None and len(self.alphabets) == 1 and self.alphabets[0].has_long_axes
        by_axis &= isinstance(likelihood, Likelihood)  # which has one variance for both axes
        if by_axis:
            scores = [self.alphabets[0].axis_log_likelihoods(likelihood)[:, None]]
        else:
            scores = self._label_scores(likelihood, prior)
        if scheme.num_blocks == 1:
            placed, llrs = [score[:, :, 0] for score in scores], []
        else:
            evidence = [log_sum(score, 4, maxlog, keepdims=True) for score in scores]
            by_mode = [tf.reduce_sum(units, axis=[3, 4]) for units in evidence]
            slot_scores = self._by_slot(by_mode if block_scores is None else [block_scores[:, None]])
            blocks = self._patterns.slot_posterior(slot_scores, index_prior, maxlog)[:, :, :, None, None]
            placed = [  # [frame, slot, unit, label, subframe]
                log_sum(blocks[:, slots] + (score - total), 2, maxlog)
                for score, total, slots in zip(scores, evidence, self._slots)
            ]
            has_index = scheme.num_index_bits_per_subframe > 0
            llrs = [self._patterns.index_llrs(slot_scores, index_prior, maxlog)] if has_index else []
        num_symbol_bits = scheme.num_bits_per_subframe - scheme.num_index_bits_per_subframe
        symbol_llrs = bit_llrs(tf.concat(placed, axis=1), 3, maxlog)
        if by_axis:  # the two axes' bits alternate
            by_unit = tf.reshape(symbol_llrs, [-1, 2, scheme.num_bits_per_symbol // 2, self._subframes.num_subframes])
            symbol_llrs = tf.transpose(by_unit, [0, 2, 1, 3])
        llrs.append(tf.reshape(symbol_llrs, [-1, num_symbol_bits, self._subframes.num_subframes]))
        return self._subframes.by_frame(tf.concat(llrs, axis=1))
