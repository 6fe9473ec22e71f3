"""An estimator's part in a receiver's iterations.

Frames have an axis of antennas here: `y` is ``[batch, rx, N, M]``, and the decisions are ``[batch, tx, N, M]``.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from ..core.layer import fold, unfold


class Estimate(NamedTuple):
    """What a receiver knows of a batch of channels. All but `channel` are ``[batch]``."""

    channel: Any  # in the estimator's own form, which `EstimatorSteps.taps` expands
    no: tf.Tensor  # the noise variance, given or estimated
    effective_no: tf.Tensor  # that plus the signal that leaks through the estimate's error
    has_settled: tf.Tensor  # it is hardly different from the estimate before
    is_final: tf.Tensor  # it would lead to the same decisions as those that it was made from

    @classmethod
    def known(cls, channel: Any, no: tf.Tensor) -> "Estimate":
        """For a channel that is given, and not estimated."""
        return cls(channel, no, no, *[tf.zeros_like(no, tf.bool)] * 2)


class EstimatorSteps:
    """Calls an `Estimator` for each receive antenna on its own.

    Attributes
    ----------
    takes_streams : Whether it can tell several transmit antennas apart.
    stops_early : Whether its estimates say when further iterations are needless.
    """

    takes_streams = stops_early = False

    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator

    def first(self, y: tf.Tensor, no: tf.Tensor | None, num_tx: int) -> Estimate:
        """From the pilot alone. Without `no`, it estimates the noise too."""
        if no is None:
            no = tf.reduce_mean(unfold(self._estimator.estimate_noise(fold(y)), y.shape[1:2]), axis=1)
        return self._estimated(y, no)

    def next(self, old: Estimate, y: tf.Tensor, knows_noise: bool, **decisions: tf.Tensor) -> Estimate:
        """From the pilot and the `decisions`, which are ``x`` and perhaps ``x_var``."""
        return self._estimated(y, old.no, **{name: tf.repeat(fold(x), y.shape[1], 0) for name, x in decisions.items()})

    def taps(self, estimate: Estimate) -> tf.Tensor:
        """``[batch, rx, tx, sample, tap]``."""
        return estimate.channel

    def _estimated(self, y: tf.Tensor, no: tf.Tensor, **decisions: tf.Tensor) -> Estimate:
        num_rx, each = y.shape[1], tf.repeat(no, y.shape[1])
        h, err_var = self._estimator(fold(y), no=each, **decisions)
        effective_no = tf.reduce_mean(unfold(self._estimator.effective_noise(each, err_var), [num_rx]), axis=1)
        return Estimate.known(unfold(h, (num_rx, 1)), no)._replace(effective_no=effective_no)
