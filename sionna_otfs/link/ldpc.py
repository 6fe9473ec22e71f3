"""Sionna's LDPC decoder, stopped as soon as a codeword's checks hold."""

import contextlib
import io
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder

from ..core.chunks import Chunked, Tensors

_CHUNK = 8  # codewords: as many as a vector register holds


class _Stopping(LDPC5GDecoder):
    """Sionna offers no public way to end its loop, so this overrides the loop's body."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        rows = self.pcm.tolil().rows
        self._checks = [
            np.array([row for row in rows if len(row) == degree], np.int32).T for degree in sorted(set(map(len, rows)))
        ]

    def _checks_hold(self, x_hat: tf.Tensor) -> tf.Tensor:
        """``[codeword]``, from LLRs ``[bit, codeword]``. A bit that is still unknown fails its checks."""
        signs = tf.sign(tf.stop_gradient(x_hat))
        parities = [tf.reduce_prod(tf.gather(signs, bits), axis=0) for bits in self._checks]
        return tf.reduce_min(tf.concat(parities, axis=0), axis=0) > 0

    def _bp_iter(self, msg_v2c: Any, msg_c2v: Any, llr_ch: Any, x_hat: Any, it: Any, num_iter: Any) -> Any:
        """A codeword that is done keeps its decisions, so that they do not depend on the others of its chunk."""
        *messages, new, it, num_iter = super()._bp_iter(msg_v2c, msg_c2v, llr_ch, x_hat, it, num_iter)
        new = tf.where(self._checks_hold(x_hat), x_hat, new)
        holds = self._checks_hold(new)
        marked = tf.clip_by_value(new, -1.0, 1.0) + tf.sign(new) * tf.cast(holds, new.dtype)
        return *messages, marked, tf.where(tf.reduce_all(holds), num_iter, it), num_iter


class StoppingDecoder:
    """From ``[codeword, n]`` LLRs to ``[codeword, k]``. Their signs are the decisions.

    Their sizes say only whether the codeword's checks hold: they are above 1 if so.
    """

    def __init__(self, encoder: Any, **options: Any) -> None:
        self._decoder = _Stopping(encoder, **options)
        self._chunked = Chunked(self._decode, _CHUNK)

    def _decode(self, frames: Tensors, shared: Tensors) -> Tensors:
        # What pads a chunk becomes the codeword of zeros, which needs no iterations.
        return {"llrs": self._decoder(frames["llrs"] + (frames["is_real"] - 1))}

    def __call__(self, llrs: tf.Tensor) -> tf.Tensor:
        order = tf.argsort(tf.stop_gradient(tf.reduce_sum(tf.tanh(tf.abs(llrs) / 2), axis=1)))  # the hard ones together
        decoded = self._chunked({"llrs": tf.gather(llrs, order), "is_real": tf.ones_like(llrs[:, :1])}, {})
        return tf.gather(decoded["llrs"], tf.argsort(order))


def quietly(encoder: Any, *arguments: Any, **options: Any) -> Any:
    """Build an LDPC `encoder`, which would print a remark on each rate over 948/1024."""
    with contextlib.redirect_stdout(io.StringIO()):
        return encoder(*arguments, **options)
