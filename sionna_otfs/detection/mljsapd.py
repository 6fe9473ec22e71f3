"""The paper's Algorithm 1. Steps 1 and 6 to 9 are in `message_passing`; messages here are logarithms."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..core.layer import register
from ..mapping.alphabet import IMPOSSIBLE, log_add, log_sum
from ..mapping.index.scheme import IndexModulation
from . import kinds
from .message_passing import CERTAIN, MessagePassing

_KEYS = kinds.MLJSAPD.defaults()


class _UnitActivity(NamedTuple):
    """log q(1) and log q(0), ``[frame, block, unit, subframe]``."""

    on: tf.Tensor
    off: tf.Tensor


def unit_activity(unit_llrs: tf.Tensor, previous: _UnitActivity, damping: tf.Tensor) -> _UnitActivity:
    """Step 2: q, damped as a probability."""
    new, old = tf.math.log(damping), tf.math.log(tf.maximum(1 - damping, np.finfo(damping.dtype.name).tiny))
    normaliser = log_add(unit_llrs, tf.zeros_like(unit_llrs))
    return _UnitActivity(
        log_add(new + (unit_llrs - normaliser), old + previous.on),
        log_add(new - normaliser, old + previous.off),
    )


def block_activity(q: _UnitActivity) -> tf.Tensor:
    """Step 3: log w(1)/w(0), ``[frame, block, subframe]``."""
    return tf.reduce_sum(q.on - q.off, axis=2)


def constraint_messages(w: tf.Tensor, num_active: int) -> tf.Tensor:
    """Step 4: log psi(1)/psi(0), the odds that k - 1 and not k of the other blocks are active."""
    num_blocks = w.shape[1]
    if num_active == num_blocks:
        return tf.zeros_like(w) + CERTAIN
    impossible = tf.constant(IMPOSSIBLE, w.dtype)
    # [other block, frame, block, subframe], where a block never counts itself
    others = tf.where(
        np.eye(num_blocks, dtype=bool)[:, None, :, None], impossible, tf.transpose(w, [1, 0, 2])[:, :, None]
    )
    if num_active == 1:
        return -log_sum(others, 0)

    def convolve(counts: tf.Tensor, other: tf.Tensor) -> tf.Tensor:
        return tf.concat([counts[:1], log_add(counts[1:], counts[:-1] + other)], axis=0)

    none_yet = tf.stack([tf.zeros_like(w)] + [tf.zeros_like(w) + impossible] * num_active)
    counts = tf.foldl(convolve, others, none_yet)
    return counts[-2] - counts[-1]


def activity_messages(q: _UnitActivity, psi: tf.Tensor, rule: str) -> tf.Tensor:
    """Step 5: log u(1)/u(0), from the constraint and the block's other units."""
    block_size = q.on.shape[2]
    if rule == "product" or block_size == 1:
        return psi[:, :, None] + (block_activity(q)[:, :, None] - (q.on - q.off))
    itself, impossible = np.eye(block_size, dtype=bool)[:, :, None], tf.constant(IMPOSSIBLE, psi.dtype)
    on, off = (log_sum(tf.where(itself, impossible, side[:, :, None]), 3) for side in q)
    return psi[:, :, None] + on - off


@register
class MLJSAPD(MessagePassing):
    """Multi-layer joint symbol and activation pattern detection: Algorithm 1 of the paper.

    Besides the symbols, the factor graph has a node for each block's activity, and one that constrains the number of
    active blocks in each subframe. Each frame keeps the last iteration that raised its convergence indicator, and stops
    when every unit has converged. Hard decisions take the legal pattern whose blocks have the highest sum of log-odds,
    ``log w psi`` in the paper. LLRs are the exact subframe posterior under the kept iteration's Gaussian messages.

    Parameters
    ----------
    scheme : An `IndexModulation` of any kind but ``"dual"``.
    num_iter : The largest number of iterations.
    damping : The weight of a new message, above 0 and up to 1.
    activity_rule : How step 5 combines a block's other units: ``"product"``, as belief propagation does, or
        ``"sum"``, as the paper prints it.
    threshold : A unit has converged once one of its values has a probability of at least ``1 - threshold``.
    max_edges : Keep this many of each symbol's P N edges, or None for all. The rest count as Gaussian noise,
        whose mean and variance follow from the symbols' latest posteriors.
    return_details : Return ``(bits, MessagePassingDetails)``.
    trainable_damping : Learn a damping for each iteration.
    hard_out, chunk_size, constellation, precision : As for `Detector`, whose input and output it has.

    References
    ----------
    Qian et al. (2023), Algorithm 1.

    Examples
    --------
    Two paths, and four frames at Eb/N0 = 30 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4))
    >>> channel = so.FixedPaths(gain=[1, 0.5], delay=[0, 8e-6], doppler=[0, 900])
    >>> bits, bits_hat = so.Link(scheme, channel, so.MLJSAPD(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    def __init__(
        self,
        scheme: IndexModulation,
        num_iter: int = _KEYS.num_iter,
        damping: float = _KEYS.damping,
        *,
        activity_rule: str = _KEYS.activity_rule,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, num_iter, damping, hard_out=hard_out, **kwargs)
        self.activity_rule = _KEYS.checked("activity_rule", activity_rule)

    def _initial_memory(self, like: tf.Tensor) -> _UnitActivity:
        half = tf.zeros_like(like) + np.log(0.5)
        return _UnitActivity(half, half)

    def _activity(self, unit_llrs: tf.Tensor, memory: Any, damping: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, Any]:
        q = unit_activity(unit_llrs, memory, damping)
        w = block_activity(q)
        psi = constraint_messages(w, self.scheme.num_active)
        return activity_messages(q, psi, self.activity_rule), w + psi, q
