"""What mappers and detectors need of a scheme: its subframes, its codewords, and their posterior."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from .alphabet import AxisLikelihood, Likelihood, Moments, below, bit_llrs, bits_to_labels
from .modulations import label_bits
from .scheme import Scheme, Stack

_MOST_VARIANCE = 1e12  # the variance of an observation that carries no information
# With the variances divided by this and the prior multiplied, exact LLRs are this many times the max-log ones.
_SHARPENING = 2.0**12


class Subframes(Stack):
    """Moves between the stacked frames, ``[frame, tx x N, M]``, and blocks, ``[frame, block, unit, subframe]``."""

    def __init__(self, scheme: Scheme, num_tx: int | None = None) -> None:
        super().__init__(scheme, num_tx)
        self.units = self.unit_indices().transpose(1, 2, 0)
        self._places = np.full(self.num_units, self.units.size, np.int32)
        self._places[self.units.ravel()] = np.arange(self.units.size)

    def to_blocks(self, frames: tf.Tensor) -> tf.Tensor:
        return tf.gather(tf.reshape(frames, [-1, self.num_units]), self.units, axis=1)

    def to_frames(self, blocks: tf.Tensor) -> tf.Tensor:
        """Units outside the subframes are 0."""
        flat = tf.reshape(blocks, [-1, self.units.size])
        if self.units.size < self._places.size:
            flat = tf.pad(flat, [[0, 0], [0, 1]])
        return tf.gather(flat, self._places.reshape(self.shape), axis=1)

    def by_subframe(self, llrs: tf.Tensor) -> tf.Tensor:
        """From ``[frame, num_bits]`` to ``[frame, bit, subframe]``."""
        return tf.transpose(tf.reshape(llrs, [-1, self.num_subframes, self.scheme.num_bits_per_subframe]), [0, 2, 1])

    def by_frame(self, llrs: tf.Tensor) -> tf.Tensor:
        """The inverse of `by_subframe`."""
        return tf.reshape(tf.transpose(llrs, [0, 2, 1]), [-1, self.num_bits])


subframes_of = functools.lru_cache(maxsize=16)(Subframes)


def label_priors(llrs: tf.Tensor) -> tf.Tensor:
    """From ``[frame, bit, subframe]`` to log-probabilities ``[frame, label, subframe]``.

    The likeliest has 0, so that large LLRs do not round the others away.
    """
    bits, for_ones = label_bits(llrs.shape[1]), tf.nn.relu(llrs)
    table = tf.cast(tf.concat([bits, bits - 1], axis=1), llrs.dtype)
    return tf.einsum("cb,fbj->fcj", table, tf.concat([llrs - for_ones, for_ones], axis=1))


class Codewords:
    """The interface. Likelihoods and moments are blocks, as `Subframes` lays them out."""

    def __init__(self, subframes: Subframes, points: tf.Tensor) -> None:
        self._subframes, self._scheme, self._points = subframes, subframes.scheme, points

    def frames(self, bits: tf.Tensor) -> tf.Tensor:
        """From integer ``bits[frame, subframe, p]`` to ``[frame, N, M]``."""
        raise NotImplementedError

    def tables(self) -> list[tf.Tensor]:
        """For each stream, ``[codeword, unit]``: all its codewords, flattened. There must be a codebook."""
        return [self._points] * len(self._subframes.streams)

    def prior(self, llrs: tf.Tensor) -> Any:
        """From ``[frame, num_bits]`` to the tensors that the next two methods take."""
        raise NotImplementedError

    def moments(self, likelihood: Likelihood | AxisLikelihood, prior: Any = None) -> Moments:
        """The moments of each unit's posterior."""
        raise NotImplementedError

    def llrs(self, likelihood: Likelihood | AxisLikelihood, prior: Any = None, *, maxlog: bool = False) -> tf.Tensor:
        """``[frame, num_bits]``. The signs of max-log LLRs are the bits of the likeliest subframe."""
        raise NotImplementedError


class ListedCodewords(Codewords):
    """Evaluates every codeword in `points`, ``[codeword, unit]``. Probabilities and moments are matrix products."""

    def _placed(self, words: tf.Tensor) -> tf.Tensor:
        """From ``[frame, subframe, unit]`` to frames."""
        return self._subframes.to_frames(tf.transpose(words, [0, 2, 1]))

    def frames(self, bits: tf.Tensor) -> tf.Tensor:
        return self._placed(tf.gather(self._points, bits_to_labels(bits)))

    def prior(self, llrs: tf.Tensor) -> tf.Tensor:
        return label_priors(self._subframes.by_subframe(llrs))

    def _scores(self, likelihood: Likelihood | AxisLikelihood, prior: tf.Tensor | None) -> tf.Tensor:
        """``[frame, codeword, subframe]``: the log-posterior, up to a constant."""
        re, im = tf.math.real(self._points), tf.math.imag(self._points)
        energies = [re * re, im * im] if isinstance(likelihood, AxisLikelihood) else [re * re + im * im]
        if likelihood.inv_var.shape[2] == 1:  # all units share it
            energies = [tf.reduce_sum(x, axis=1, keepdims=True) for x in energies]
        fields = [x[:, 0] + tf.zeros_like(likelihood.re[:, 0, :1]) for x in likelihood]
        scores = tf.einsum("cu,fuj->fcj", tf.concat([re, im, *(-x for x in energies)], 1), tf.concat(fields, 1))
        return scores if prior is None else scores + prior

    def moments(self, likelihood: Likelihood | AxisLikelihood, prior: tf.Tensor | None = None) -> Moments:
        scores = self._scores(likelihood, prior)
        weights = tf.exp(below(scores, tf.stop_gradient(tf.reduce_max(scores, axis=1, keepdims=True))))
        re, im = tf.math.real(self._points), tf.math.imag(self._points)
        sums = tf.einsum("cu,fcj->fuj", tf.concat([re, im, re * re + im * im, tf.ones_like(re[:, :1])], 1), weights)
        by_axis = tf.einsum("cu,fcj->fuj", re * re, weights)  # separate, so that XLA drops it if it is unused
        return Moments(*((x / sums[:, -1:])[:, None] for x in (*tf.split(sums[:, :-1], 3, axis=1), by_axis)))

    def llrs(
        self, likelihood: Likelihood | AxisLikelihood, prior: tf.Tensor | None = None, *, maxlog: bool = False
    ) -> tf.Tensor:
        return self._subframes.by_frame(bit_llrs(self._scores(likelihood, prior), 1, maxlog))


class UserCodewords(ListedCodewords):
    """With `points` for each user, ``[user, codeword, unit]``."""

    def tables(self) -> list[tf.Tensor]:
        return tf.unstack(self._points)

    def _each(self, method: Any, *arguments: Any) -> Any:
        """A `method` of `ListedCodewords` on each user's own subframes, which lie along the last axis."""
        alone, count = subframes_of(self._subframes.streams[0]), self._subframes.num_subframes

        def own(user: int, x: tf.Tensor | None) -> tf.Tensor | None:
            return x if x is None or x.shape[-1] < count else tf.split(x, self._points.shape[0], axis=-1)[user]

        found = [
            method(ListedCodewords(alone, points), *tf.nest.map_structure(functools.partial(own, user), arguments))
            for user, points in enumerate(self.tables())
        ]
        return tf.nest.map_structure(lambda *x: tf.concat(x, axis=-1), *found)

    def frames(self, bits: tf.Tensor) -> tf.Tensor:
        users, size, width = self._points.shape
        firsts = np.repeat(np.arange(users, dtype=np.int32) * size, self._scheme.num_subframes)
        return self._placed(tf.gather(tf.reshape(self._points, [-1, width]), bits_to_labels(bits) + firsts))

    def _scores(self, likelihood: Likelihood | AxisLikelihood, prior: tf.Tensor | None) -> tf.Tensor:
        return self._each(ListedCodewords._scores, likelihood, prior)

    def moments(self, likelihood: Likelihood | AxisLikelihood, prior: tf.Tensor | None = None) -> Moments:
        return self._each(ListedCodewords.moments, likelihood, prior)


class OwnCodewords(ListedCodewords):
    """Calls the scheme's own `posterior`."""

    def frames(self, bits: tf.Tensor) -> tf.Tensor:
        scheme = self._scheme
        if scheme.has_codebook:
            return super().frames(bits)
        words = tf.cast(scheme.encode(tf.reshape(bits, [-1, scheme.num_bits_per_subframe])), self._points.dtype)
        return self._placed(tf.reshape(words, [-1, self._subframes.num_subframes, self._subframes.units.shape[1]]))

    def prior(self, llrs: tf.Tensor) -> tf.Tensor:
        """``[frame x subframe, p]``."""
        return tf.reshape(llrs, [-1, self._scheme.num_bits_per_subframe])

    def _posterior(self, likelihood: Any, prior: tf.Tensor | None, sharpening: float = 1.0) -> tuple[tf.Tensor, ...]:
        def components(*fields: tf.Tensor) -> tf.Tensor:
            both = tf.stack([x + tf.zeros_like(likelihood.re) for x in fields], axis=-1)
            return tf.reshape(tf.transpose(both[:, 0], [0, 2, 1, 3]), [-1, *self._scheme.codeword_shape, 2])

        variance = 1 / tf.maximum(2 * components(likelihood.inv_var, likelihood.im_inv_var), 1 / _MOST_VARIANCE)
        z, width = components(likelihood.re, likelihood.im) * variance, self._scheme.num_bits_per_subframe
        prior = tf.zeros_like(z[:, 0, 0, :1]) + (tf.zeros([width], z.dtype) if prior is None else sharpening * prior)
        found = self._scheme.posterior(z, variance / sharpening, prior)
        for name, x, like in zip(("mean", "variance", "llrs"), found, (z, z, prior), strict=True):
            if x.dtype != like.dtype or not x.shape.is_compatible_with(like.shape):
                raise ValueError(
                    f"{type(self._scheme).__name__}.posterior() must return {name} as {like.dtype.name} {like.shape}, "
                    f"and not as {x.dtype.name} {x.shape}."
                )
        return found

    def moments(self, likelihood: Likelihood | AxisLikelihood, prior: tf.Tensor | None = None) -> Moments:
        shape = [-1, 1, *self._subframes.units.shape[:0:-1], 2]
        mean, variance = (
            tf.transpose(tf.reshape(x, shape), [4, 0, 1, 3, 2]) for x in self._posterior(likelihood, prior)[:2]
        )
        energy = variance + mean * mean
        return Moments(mean[0], mean[1], energy[0] + energy[1], energy[0])

    def llrs(
        self, likelihood: Likelihood | AxisLikelihood, prior: tf.Tensor | None = None, *, maxlog: bool = False
    ) -> tf.Tensor:
        sharpening = _SHARPENING if maxlog else 1.0
        return (
            tf.reshape(self._posterior(likelihood, prior, sharpening)[2], [-1, self._subframes.num_bits]) / sharpening
        )
