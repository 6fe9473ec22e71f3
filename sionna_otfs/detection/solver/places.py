"""Expectation propagation that takes the antennas' units in one *place* of the grid together.

Those units take the same paths, so they interfere far more than any others do, and their errors are correlated. A
Gaussian belief about a place therefore has a covariance across the antennas. With one antenna it is a variance.

Vectors are ``[frame, tx, place]``, and matrices ``[frame, tx, tx, place]``, where all places may share one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...core.dense import diagonal, inverse, large_inverse_factor, loaded, packed, product, unpacked
from ...core.layer import fold
from ...core.split import Split, select
from ...mapping.alphabet import AxisLikelihood, Likelihood, Moments, bit_llrs, softmax
from ...mapping.codewords import Codewords, Subframes, label_priors
from ..chunked import Received, damp
from .dense import block_system, inner_products, real_form

MAX_SHARE = 0.7  # of the extrinsic variance that the posterior may keep; at 1 the division fails
_SILENT = 1e-3  # of the mean energy: the first variance of a unit that is always empty. Less would lose digits
_CERTAIN, _LITTLE_MOVE = 1e-4, 0.01  # the posterior's variance over the extrinsic one, and its squared move over that


class Caution(NamedTuple):
    """How far a new prior is trusted."""

    damping: float
    floor: float  # the least share of the extrinsic variance that a posterior keeps, so that an error can be undone


# For a likelihood whose covariance is that of its own place, and for one that is an average over the frame. With the
# first, the latter freezes errors: SCMA on 6 x 1 then keeps a BER of 1e-2 at any SNR.
EXACT, AVERAGED = Caution(0.25, 0.01), Caution(0.35, 0.35)


class Joint(NamedTuple):
    """``log p(x) = 2 Re(weighted^H x) - x^H inv_cov x``, for the units x of each place."""

    weighted: Split
    inv_cov: Split

    @property
    def inv_var(self) -> tf.Tensor:
        """``[frame, 1, place]``: the mean over the antennas."""
        return tf.reduce_mean(diagonal(self.inv_cov.re), axis=1, keepdims=True)


class Belief(NamedTuple):
    """The posterior of each place."""

    mean: Split
    covariance: Split
    likelihood: Any  # from which `Posterior.evidence` makes the result
    sites: Any  # if the joint words are not listed: the prior that stands for each unit's own constellation


def _cast(structure: Any, dtype: tf.DType) -> Any:
    return tf.nest.map_structure(lambda x: tf.cast(x, dtype), structure)


def _outer(x: Split) -> Split:
    return x.map(lambda x: x[:, None]).conj_times(x.map(lambda x: x[:, :, None]))


class Posterior:
    """Step 3 of `EPDetector`, for a likelihood of each unit or of each place.

    `codewords` makes the scheme's `Codewords` in a number format, and `prior` holds a decoder's LLRs or is None.
    """

    def __init__(
        self, subframes: Subframes, codewords: Any, prior: tf.Tensor | None, dtype: tf.DType, maxlog: bool
    ) -> None:
        self._maxlog = maxlog
        self._subframes, self._codewords, self._llrs, self._dtype = subframes, codewords, prior, dtype
        self._prior = None if prior is None else codewords(dtype).prior(prior)
        self.is_listed, self._energies = subframes.lists_words, subframes.energies()
        if self.is_listed:
            self._list(codewords(dtype))

    def __call__(self, likelihood: Likelihood | AxisLikelihood) -> Moments:
        """Of each unit, in the likelihood's number format."""
        dtype = likelihood.re.dtype
        return self._codewords(dtype).moments(likelihood, None if self._prior is None else _cast(self._prior, dtype))

    def _list(self, codewords: Codewords) -> None:
        """Every way to fill a subframe on all antennas, with its values and their products as real features."""
        subframes, tables, scheme = self._subframes, codewords.tables(), self._subframes.scheme
        labels = np.indices([table.shape[0] for table in tables]).reshape(len(tables), -1)
        words = tf.concat([tf.gather(table, own) for table, own in zip(tables, labels)], axis=1)
        words = Split.of(tf.reshape(words, [labels.shape[1], subframes.num_tx, -1]))
        self._values = tf.reshape(tf.concat(words, axis=1), [labels.shape[1], -1])
        self._products = packed(_outer(words))  # [word, tx, tx, unit]
        self._places = scheme._subframe_units.T
        self._back = np.full(scheme.grid.num_units, self._places.size)
        self._back[self._places.ravel()] = np.arange(self._places.size)
        self._bits = [-1, len(tables), scheme.num_subframes, scheme.num_bits_per_subframe]
        self._word_prior = 0.0
        if self._llrs is not None:
            by_bit = tf.transpose(tf.reshape(self._llrs, self._bits), [0, 1, 3, 2])
            self._word_prior = label_priors(tf.reshape(by_bit, [by_bit.shape[0], -1, scheme.num_subframes]))

    def _by_subframe(self, x: tf.Tensor) -> tf.Tensor:
        """From ``[frame, ..., place]`` to ``[frame, feature, subframe]``."""
        return tf.reshape(tf.gather(x, self._places, axis=-1), [x.shape[0], -1, self._places.shape[1]])

    def _by_place(self, x: tf.Tensor, *axes: int) -> tf.Tensor:
        """The inverse of `_by_subframe`, with 0 outside the subframes."""
        flat = tf.pad(tf.reshape(x, [-1, self._places.size]), [[0, 0], [0, 1]])
        return tf.reshape(tf.gather(flat, self._back, axis=1), [x.shape[0], *axes, -1])

    def _scores(self, joint: Joint) -> tf.Tensor:
        """``[frame, word, subframe]``: the log-posterior, up to a constant."""
        weighted, inv_cov = 2 * tf.concat(joint.weighted, axis=1), packed(joint.inv_cov)
        scores = tf.einsum("cu,fuj->fcj", self._values, self._by_subframe(weighted)) + self._word_prior
        if inv_cov.shape[3] == 1:
            return scores - tf.einsum("cab,fabj->fcj", tf.reduce_sum(self._products, axis=3), inv_cov)
        return scores - tf.einsum(
            "cu,fuj->fcj", tf.reshape(self._products, [scores.shape[1], -1]), self._by_subframe(inv_cov)
        )

    def first_prior(self, num_frames: int, dtype: tf.DType) -> Joint:
        """With no mean, and the mean energy of each unit."""
        inv_var = 1 / np.maximum(self._energies, _SILENT * self._energies.mean())
        zeros = tf.zeros([num_frames, *inv_var.shape], dtype)
        nothing = tf.zeros([num_frames, len(inv_var), *inv_var.shape], dtype)
        return Joint(Split(zeros, zeros), loaded(Split(nothing, nothing), zeros + inv_var))

    def of_places(self, joint: Joint, sites: Any, caution: Caution) -> Belief:
        """Exact if the joint words are listed. Otherwise it is one more iteration of EP within each place."""
        if self.is_listed:
            joint, num_tx = _cast(joint, self._dtype), self._subframes.num_tx
            weights = softmax(self._scores(joint), 1)
            means = self._by_place(tf.einsum("cu,fcj->fuj", self._values, weights), 2 * num_tx)
            products = tf.einsum("cu,fcj->fuj", tf.reshape(self._products, [weights.shape[1], -1]), weights)
            mean = Split(*tf.split(means, 2, axis=1))
            return Belief(mean, unpacked(self._by_place(products, num_tx, num_tx)).minus(_outer(mean)), joint, sites)
        covariance = inverse(joint.inv_cov.plus(sites.inv_cov))
        variance, own = diagonal(covariance.re), diagonal(sites.inv_cov.re)
        weighted = product(covariance, joint.weighted.plus(sites.weighted)).scaled(1 / variance).minus(sites.weighted)
        inv_var = tf.maximum(1 / variance - own, 1e-6 * own)
        likelihood = Likelihood(*map(self._subframes.to_blocks, (*weighted.scaled(2), inv_var)))
        moments = self(likelihood)
        re, im, left = (tf.reshape(self._subframes.to_frames(x), own.shape) for x in (*moments[:2], moments.variance))
        total = 1 / tf.maximum(left, caution.floor / inv_var)
        new = Joint(Split(re, im).scaled(total).minus(weighted), loaded(covariance.map(tf.zeros_like), total - inv_var))
        # Where the division leaves a variance that is not positive, the old site stays.
        weight = caution.damping * tf.cast(total > inv_var, total.dtype)
        sites = Joint(damp(new.weighted, sites.weighted, weight), damp(new.inv_cov, sites.inv_cov, weight[:, None]))
        shrink = tf.sqrt(left / variance + 1e-12)
        return Belief(Split(re, im), covariance.scaled(shrink[:, None] * shrink[:, :, None]), likelihood, sites)

    def mean_covariance(self, belief: Belief) -> Split:
        """Over the places that hold data."""
        shares = np.asarray(self._energies.any(axis=0)) / self._subframes.scheme.num_data_units
        return belief.covariance.map(lambda x: tf.tensordot(x, tf.constant(shares[:, None], x.dtype), 1))

    def evidence(self, likelihood: Any) -> dict[str, tf.Tensor]:
        """The LLRs if the joint words are listed, and otherwise the fields of each unit's likelihood."""
        if not self.is_listed:
            return likelihood._asdict()
        likelihood = _cast(likelihood, self._dtype)
        if not isinstance(likelihood, Joint):
            return {"llrs": self._codewords(self._dtype).llrs(likelihood, self._prior, maxlog=self._maxlog)}
        _, streams, count, width = self._bits
        llrs = tf.reshape(bit_llrs(self._scores(likelihood), 1, self._maxlog), [-1, streams, width, count])
        return {"llrs": tf.reshape(tf.transpose(llrs, [0, 1, 3, 2]), [-1, self._subframes.num_bits])}


def capped(covariance: Split, inv_cov: Split) -> Split:
    """A posterior's `covariance`, scaled down until it has at most `MAX_SHARE` of the likelihood's in any direction."""
    shares = product(covariance, inv_cov)
    size = tf.reduce_sum(diagonal(shares.re), axis=1) + 1e-9
    powers = shares.scaled(1 / size[:, None, None])
    for _ in range(3):  # the trace of the eighth power stands in for the largest eigenvalue
        powers = product(powers, powers)
    largest = size * tf.clip_by_value(tf.reduce_sum(diagonal(powers.re), axis=1), 1e-12, 1.0) ** (1 / 8)
    return covariance.scaled(MAX_SHARE / tf.maximum(largest, MAX_SHARE)[:, None, None])


class Step(NamedTuple):
    """What steps 1 and 2 of `EPDetector` make of a prior for each place."""

    likelihood: Joint
    mean: Split  # the LMMSE estimate
    variance: tf.Tensor  # that of each unit's estimate
    is_rough: tf.Tensor  # [frame]: an exact step would do better

    @classmethod
    def of(cls, prior: Joint, mean: Split, covariance: Split, is_rough: tf.Tensor) -> "Step":
        total = inverse(covariance)
        likelihood = Joint(product(total, mean).minus(prior.weighted), total.minus(prior.inv_cov))
        return cls(likelihood, mean, diagonal(covariance.re), is_rough)


PlaceStep = Callable[[Joint, Split, tf.Tensor], Step]  # it also gets the last estimate, and the last posterior variance


class DensePlaces:
    """A `PlaceStep` on the full matrix, in double precision."""

    def __init__(self, subframes: Subframes, received: Received) -> None:
        matrix, y = block_system(subframes.grid, received)
        self._blocks, matrix = matrix.re.shape[0] // received.no.shape[0], tf.concat(matrix, axis=2)
        no = tf.repeat(tf.cast(received.no, tf.float64), self._blocks, axis=0)
        self._gram = real_form(inner_products(matrix, matrix)) / no
        self._matched = tf.concat(inner_products(matrix, tf.stack(y, axis=2)), axis=1) / no

    def _by_block(self, x: tf.Tensor) -> tf.Tensor:
        """From ``[frame, ..., place]`` to ``[frame x block, ..., place]``."""
        return fold(tf.stack(tf.split(x, self._blocks, axis=-1), axis=1))

    def _by_frame(self, x: tf.Tensor) -> tf.Tensor:
        return tf.concat(tf.unstack(tf.reshape(x, [-1, self._blocks, *x.shape[1:]]), axis=1), axis=-1)

    def __call__(self, prior: Joint, start: Split, variance: tf.Tensor) -> Step:
        weighted, inv_cov = tf.nest.map_structure(self._by_block, prior)
        (_, num_tx, size), units = weighted.re.shape, self._gram.shape[1] // 2
        inv_cov = inv_cov.map(lambda x: tf.reshape(x[:, :, None] * np.eye(size)[:, None], [-1, units, units]))
        factor = large_inverse_factor(self._gram + real_form(inv_cov), 1e-12)
        sums = self._matched + tf.reshape(tf.concat(weighted, axis=1), self._matched.shape)
        mean = tf.reshape(tf.matmul(factor, factor @ sums, transpose_a=True), [-1, 2, num_tx, size])
        columns = tf.reshape(factor, [-1, 2 * units, 2, num_tx, size])
        covariance = tf.einsum("frcap,frbp->fcabp", columns, columns[:, :, 0])
        mean, covariance = (Split(*tf.unstack(self._by_frame(x), axis=1)) for x in (mean, covariance))
        return Step.of(prior, mean, covariance, tf.zeros(mean.re.shape[0], tf.bool))


def place_iterations(
    step: PlaceStep, posterior: Posterior, prior: Joint, num_iter: int, caution: Caution = EXACT
) -> tuple[Any, ...]:
    """EP from this first `prior`: the last likelihood, the first and last mean inverse variance, and `is_rough`."""
    dtype, mean_energy = prior.weighted.re.dtype, posterior._subframes.scheme.mean_energy

    def total(x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(x, axis=[1, 2])

    def iterate(live: tf.Tensor, prior: Joint, start: Split, before: Any, old: Any) -> tuple[Any, ...]:
        joint, estimate, _, is_rough = step(prior, start, before[1])
        belief = posterior.of_places(joint, prior, caution)
        mean, covariance = _cast(belief[:2], dtype)
        variance, new = tf.nn.relu(diagonal(covariance.re)), belief.sites
        if posterior.is_listed:
            floor = caution.floor / (tf.nn.relu(joint.inv_var) + 1 / mean_energy)
            both = inverse(capped(loaded(covariance, floor), joint.inv_cov))
            new = damp(
                Joint(product(both, mean).minus(joint.weighted), both.minus(joint.inv_cov)), prior, caution.damping
            )
        is_done = tf.reduce_max(variance * joint.inv_var, axis=[1, 2]) < _CERTAIN
        is_done |= total(mean.minus(before[0]).power()) < _LITTLE_MOVE * total(variance)
        inv_var = tf.reduce_mean(joint.inv_var, axis=[1, 2])
        found = _cast(belief.likelihood, dtype), tf.where(old[1] > 0, old[1], inv_var), inv_var, is_rough
        return live & ~is_done, select(live, new, prior), estimate, (mean, variance), select(live, found, old)

    nothing, count = prior.weighted, prior.weighted.re.shape[0]
    first = nothing, 1 / diagonal(prior.inv_cov.re)
    blocks = [posterior._subframes.to_blocks(nothing.re)] * 3
    unknown = (
        prior if posterior.is_listed else Likelihood(*blocks),
        *[tf.zeros(count, dtype)] * 2,
        tf.zeros(count, tf.bool),
    )
    start = tf.ones(count, tf.bool), prior, nothing, first, unknown
    return tf.while_loop(lambda live, *_: tf.reduce_any(live), iterate, start, maximum_iterations=num_iter)[4]
