"""The receiver's loop of estimator, detector and decoder.

Each pass has three steps:

1. The detector turns the received frame, the channel estimate and the decoder's prior into extrinsic LLRs.
2. The decoder, if there is one, turns those into its own extrinsic LLRs, which are the next prior.
3. The estimator fits the channel again to the frame that the sum of both describes.

Step 3 runs `num_refinements` times. The detector gets the prior only if `num_outer_iter` is above 1.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from ..core.chunks import frames_per_chunk, in_chunks
from ..core.layer import with_antennas
from ..core.split import select
from ..detection.detector import Detection
from ..estimation.estimator import Estimate

_CHUNK_BITS = 2**13  # few frames need a second pass, and a larger chunk would be mostly padding


def has_nan(x: tf.Tensor) -> tf.Tensor:
    """``[batch]``: whether a frame's real values hold a NaN. XLA sums floats far faster than it joins booleans."""
    return tf.math.is_nan(tf.reduce_sum(tf.abs(x), axis=list(range(1, x.shape.rank))))


class Pass(NamedTuple):
    """What a pass leaves to the next."""

    estimate: Estimate
    llrs: Any = None  # the detector's, without the prior
    prior: Any = None  # the decoder's
    unsolved: Any = False  # [batch]: the detector's solver gave up
    broken: Any = False  # [batch]: a step gave a NaN, which a later one may have turned into a number
    decoded: Any = ()  # the decoder's output, if the loop has needed it


def _before_first(estimate: Estimate, llr_shape: list[int]) -> Pass:
    """The first pass has a prior of zeros. `llr_shape` is that of one frame's LLRs."""
    zeros = with_antennas(tf.zeros_like(estimate.no), 1 + len(llr_shape)) + tf.zeros(llr_shape, estimate.no.dtype)
    return Pass(estimate, zeros, zeros, *[tf.zeros_like(estimate.no, tf.bool)] * 2)


def _like(new: Any, old: Any) -> Any:
    """A loop's state must keep its shapes."""
    return tf.nest.map_structure(lambda x, like: tf.ensure_shape(x, like.shape), new, old)


class Loop(NamedTuple):
    """The three steps as functions, and how often they run."""

    detect: Callable[[Estimate, tf.Tensor | None], Detection]  # from an estimate and a prior
    decode: Callable[[tf.Tensor], tf.Tensor] | None
    refine: Callable[[Estimate, tf.Tensor], Estimate] | None  # from the old estimate and the posterior LLRs
    num_refinements: int
    num_outer_iter: int

    @property
    def num_passes(self) -> int:
        return max(1 + self.num_refinements, self.num_outer_iter)

    def detected(self, old: Pass) -> Pass:
        """Step 1."""
        llrs, unsolved = self.detect(old.estimate, old.prior if self.num_outer_iter > 1 else None)
        broken = old.broken | has_nan(llrs) | ~tf.math.is_finite(old.estimate.effective_no)
        return old._replace(llrs=llrs, unsolved=tf.broadcast_to(unsolved, tf.shape(broken)), broken=broken)

    def _decoded(self, old: Pass) -> Pass:
        """Step 2."""
        if self.decode is None:
            return old
        prior = self.decode(old.llrs)
        return old._replace(prior=prior, broken=old.broken | has_nan(prior))

    def _refined(self, old: Pass) -> Pass:
        """Step 3."""
        assert self.refine is not None
        return old._replace(estimate=self.refine(old.estimate, old.llrs + (0.0 if old.prior is None else old.prior)))

    def fed_back(self, number: tf.Tensor, old: Pass) -> Pass:
        """Steps 2 and 3 after the pass of this `number`, counted from 1."""
        new = self._decoded(old)
        if 0 < self.num_refinements < self.num_passes - 1:
            return tf.cond(number <= self.num_refinements, lambda: self._refined(new), lambda: new)
        return self._refined(new) if self.num_refinements else new

    def _unrolled(self, estimate: Estimate) -> Pass:
        state = self.detected(Pass(estimate))
        for number in range(1, self.num_passes):
            state = self._decoded(state)
            state = self.detected(self._refined(state) if number <= self.num_refinements else state)
        return state

    def run(self, estimate: Estimate, llr_shape: list[int], is_trained: bool) -> Pass:
        """All passes for all frames, in one loop so that each step is compiled once.

        XLA can take no gradient through that loop, so the passes of a receiver that `is_trained` are unrolled.
        """
        if is_trained or self.num_passes == 1:
            return self._unrolled(estimate)

        def next_pass(number: tf.Tensor, old: Pass) -> tuple[tf.Tensor, Pass]:
            new = self.detected(tf.cond(number > 0, lambda: _like(self.fed_back(number, old), old), lambda: old))
            return number + 1, _like(new, old)

        start = tf.constant(0), _before_first(estimate, llr_shape)
        return tf.while_loop(lambda *_: True, next_pass, start, maximum_iterations=self.num_passes)[1]

    def run_until_settled(self, estimate: Estimate, llr_shape: list[int]) -> Pass:
        """Each frame stops once its estimate says that more passes are needless. There is no gradient."""

        def next_pass(number: tf.Tensor, live: tf.Tensor, old: Pass) -> tuple[Any, ...]:
            decoded = self._decoded(self.detected(old))
            new = select(live & (number <= self.num_refinements), self._refined(decoded), decoded)
            is_done = new.estimate.is_final | (new.estimate.has_settled & (number >= self.num_outer_iter))
            return number + 1, _like(live & ~is_done, live), select(live, _like(new, old), old)

        start = tf.constant(1), tf.ones_like(estimate.no, tf.bool), _before_first(estimate, llr_shape)
        return tf.while_loop(
            lambda _, live, __: tf.reduce_any(live), next_pass, start, maximum_iterations=self.num_passes
        )[2]


def fails_checks(state: Pass) -> tf.Tensor:
    """``[batch]``, from what a `StoppingDecoder` has decoded."""
    return tf.reduce_min(tf.abs(state.decoded[..., 0]), axis=list(range(1, state.decoded.shape.rank - 1))) <= 1


def redone(function: Callable[[Any], Any], inputs: Any, live: tf.Tensor, old: Any) -> Any:
    """`old`, with ``function(inputs)`` for the frames that are `live`. At least one must be. Both have `llrs`."""
    if tf.executing_eagerly():
        order = tf.where(live)[:, 0]
        new = function(tf.nest.map_structure(lambda x: tf.gather(x, order), inputs))
    else:
        order, count = tf.argsort(tf.cast(~live, tf.int32), stable=True), tf.reduce_sum(tf.cast(live, tf.int32))
        size = frames_per_chunk(_CHUNK_BITS, math.prod(old.llrs.shape[1:]), 8)
        new = in_chunks(function, tf.nest.map_structure(lambda x: tf.gather(x, order), inputs), size, count)
    places = tf.maximum(tf.cumsum(tf.cast(live, tf.int32)) - 1, 0)
    return _like(select(live, tf.nest.map_structure(lambda x: tf.gather(x, places), new), old), old)


def run_until_decoded(
    loop_of: Callable[[Any], Loop], given: Any, estimate: Estimate, decode: Callable[..., Any]
) -> Pass:
    """A frame leaves the loop once its checks hold, which `decode` shows as a `StoppingDecoder` does.

    `loop_of` makes the loop for any selection of the frames that are `given`. There is no gradient.
    """

    def checked(state: Pass) -> Pass:
        return state._replace(decoded=decode(state.llrs))

    def next_pass(number: tf.Tensor, old: Pass) -> tuple[tf.Tensor, Pass]:
        def of_chunk(chunk: tuple[Any, Pass]) -> Pass:
            loop = loop_of(chunk[0])
            return _like(checked(loop.detected(loop.fed_back(number, chunk[1]))), chunk[1])

        return number + 1, redone(of_chunk, (given, old), fails_checks(old), old)

    loop = loop_of(given)
    first = checked(loop.detected(Pass(estimate)))
    start = tf.constant(1), first._replace(prior=tf.zeros_like(first.llrs))
    return tf.while_loop(
        lambda number, state: (number < loop.num_passes) & tf.reduce_any(fails_checks(state)), next_pass, start
    )[1]
