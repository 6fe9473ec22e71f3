"""Estimation and detection in turns, for a superimposed pilot."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from ..core.chunks import Tensors, in_chunks
from ..core.split import power, select
from ..estimation.smoothed import SmoothedEstimator
from ..estimation.superimposed import Fit
from ..mapping.mapper import IMMapper
from .base import has_nan

_SETTLED = 0.02  # a move of the taps, in noise variances at the detector, that is worth under 0.1 dB
_SURE = 0.01  # the summed variance of a frame's units, which is about its expected number of wrong symbols
_FIRST_NOISE = 0.1  # of the received power, where the noise is not known. The pilot's own error is larger anyway
_UNITS_A_CHUNK, _CODED_CHUNK = 1024, 8  # Sionna's decoder vectorises over codewords


class Detected(NamedTuple):
    """What the last turn found."""

    llrs: tf.Tensor  # without the prior
    prior: tf.Tensor  # from the decoder
    unsolved: tf.Tensor
    broken: tf.Tensor
    noise: tf.Tensor  # that the detector was told


class _Turn(NamedTuple):
    number: tf.Tensor
    live: tf.Tensor  # [frame]
    fit: Fit
    mean: tf.Tensor  # of the frames that were sent
    variance: tf.Tensor
    detected: Detected


class Turns(NamedTuple):
    """Each turn fits the taps to what is believed of the frame, and detects with them. A frame stops when they settle.

    Attributes
    ----------
    feedback : What the decoder adds to some LLRs, if there is one.
    detect : ``llrs, unsolved = detect(y, h, no=no, ...)``, in the link's shapes.
    pairs : The link's (rx, tx), or empty.
    """

    estimator: SmoothedEstimator
    mapper: IMMapper
    feedback: Callable[[tf.Tensor], tf.Tensor] | None
    detect: Callable[..., Any]
    pairs: tuple[int, ...]
    num_refinements: int
    num_outer_iter: int
    estimate_noise: bool

    def taps(self, fit: Fit) -> tf.Tensor:
        h = self.estimator.sample_fit.taps(fit)
        return h if self.pairs else h[:, 0, 0]

    def _detected(self, frames: Tensors, fit: Fit, no: tf.Tensor, old: Detected) -> Detected:
        noise = self.estimator.effective_noise(no, self.estimator.sample_fit.tap_errors(fit)[..., None, :])
        more = {"x": frames["x"]} if "x" in frames else {}
        more |= {"prior": old.prior} if self.num_outer_iter > 1 else {}
        llrs, unsolved = self.detect(frames["y"], self.taps(fit), no=noise, **more)
        llrs -= more.get("prior", 0.0)
        prior = self.feedback(llrs) if self.feedback else old.prior
        broken = old.broken | has_nan(llrs) | has_nan(prior) | ~tf.math.is_finite(noise)
        found = Detected(llrs, prior, tf.broadcast_to(unsolved, no.shape), broken, noise)
        return tf.nest.map_structure(lambda new, like: tf.ensure_shape(new, like.shape), found, old)

    def _is_done(self, old: _Turn, fit: Fit, old_no: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """Decisions that are sure, and explain the frame to within four standard errors, would come out again."""
        scheme, num_rx = self.mapper.scheme, fit.errors.shape[1]
        is_sure = tf.reduce_sum(old.variance, axis=1) * scheme.grid.num_units < _SURE
        is_explained = fit.misfit < old_no * (1 + 4 / math.sqrt(num_rx * scheme.grid.num_units))
        is_settled = (scheme.occupancy * fit.move <= _SETTLED * no) & (old.number >= self.num_outer_iter)
        return is_settled | (is_sure & is_explained)

    def _chunk(self, frames: Tensors) -> tuple[Fit, Detected]:
        scheme, given, (num_rx, num_tx) = self.mapper.scheme, frames["no"], self.pairs or (1, 1)
        y = tf.reshape(frames["y"], [-1, num_rx, *scheme.grid.shape])
        if self.estimate_noise:
            given = _FIRST_NOISE * tf.reduce_mean(power(y), axis=[1, 2, 3])

        def noise_of(fit: Fit, number: tf.Tensor) -> tf.Tensor:
            """The first fit's misfit is mostly the data."""
            return tf.where(number > 0, fit.misfit, given) if self.estimate_noise else given

        def turn(old: _Turn) -> tuple[_Turn]:
            old_no = noise_of(old.fit, old.number - 1)
            fit = self.estimator.sample_fit.refit(old.fit, y, old_no, old.mean, old.variance)
            no = noise_of(fit, old.number)
            live = old.live & ~self._is_done(old, fit, old_no, no)
            before = select(old.live, fit, old.fit), old.mean, old.variance, old.detected

            def detect() -> tuple[Any, ...]:
                found = self._detected(frames, fit, no, old.detected)
                mean, variance = self.mapper.moments(
                    tf.reshape(found.llrs + found.prior, [-1, num_tx, scheme.num_bits])
                )
                return select(live, (fit, mean, tf.reduce_mean(variance, axis=[2, 3]), found), before)

            return (_Turn(old.number + 1, live, *tf.cond(tf.reduce_any(live), detect, lambda: before)),)

        zeros = tf.zeros([given.shape[0], *self.pairs[1:], scheme.num_bits], given.dtype)
        false = tf.zeros_like(given, bool)
        nothing = Detected(zeros, zeros, false, false, given)
        start = _Turn(tf.constant(0), ~false, *self.estimator.before_detection(y, given, num_tx), nothing)
        count = max(1 + self.num_refinements, self.num_outer_iter)
        (end,) = tf.while_loop(lambda state: tf.reduce_any(state.live), turn, (start,), maximum_iterations=count)
        return end.fit, end.detected

    def __call__(self, frames: Tensors) -> tuple[Fit, Detected]:
        """From ``y``, ``no`` and the genie's ``x``. The results have no gradient."""
        frames = tf.nest.map_structure(tf.stop_gradient, frames)
        if tf.executing_eagerly():
            found = self._chunk(frames)
        else:
            size = max(1, min(16, _UNITS_A_CHUNK // self.mapper.scheme.grid.num_units))
            found = in_chunks(self._chunk, frames, max(size, _CODED_CHUNK * bool(self.feedback)))
        return tf.nest.map_structure(tf.stop_gradient, found)
