"""A transport block from Sionna's CRC and LDPC blocks.

Sionna's `TBEncoder` joins the same blocks. But it refuses the rates that need repetition, and its decoder neither stops
early nor returns the LLRs that a receiver's loop needs.
"""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from .ldpc import StoppingDecoder, quietly


class _BufferEncoder(LDPC5GEncoder):
    """It gives the first `n` bits of the circular buffer, or all of them, whatever rate that makes."""

    def __init__(self, k: int, n: int, base_graph: int, precision: str) -> None:
        self._length = min(n, 2 * k)  # a rate that Sionna takes with either graph. The code does not depend on it
        super().__init__(k, self._length, bg=f"bg{base_graph}", precision=precision)
        self.buffer_length = self.n_ldpc - 2 * self.z - (self.k_ldpc - k)
        self._length = min(n, self.buffer_length)

    @property
    def n(self) -> int:
        return self._length


class TransportCoder:
    """For a `TransportBlock`. Its methods take ``[block, bit]``."""

    def __init__(self, block: Any, num_iter: int, precision: str, hard_out: bool) -> None:
        self._block, self._count, self._hard_out = block, len(block.lengths), hard_out
        self._crcs = [
            CRCEncoder(name, precision=precision) for name in ("CRC16" if block.size <= 3824 else "CRC24A", "CRC24B")
        ]
        self._encoder = encoder = quietly(_BufferEncoder, block.k, max(block.lengths), block.base_graph, precision)
        options = {"num_iter": num_iter, "hard_out": False, "precision": precision}
        options["prune_pcm"] = encoder.n < encoder.buffer_length  # Sionna's pruning fails if there is nothing to prune
        self._decoder = (StoppingDecoder if hard_out else LDPC5GDecoder)(encoder, **options)
        self._soft_decoder = LDPC5GDecoder(encoder, return_infobits=False, **options)
        # For each sent bit, its place among the code blocks' buffers. And [repetition, place]: the sent bits of each.
        turns = np.concatenate([np.arange(length) for length in block.lengths])
        self._places = np.repeat(np.arange(self._count), block.lengths) * encoder.n + turns % encoder.n
        self._copies = np.full((turns.max() // encoder.n + 1, self._count * encoder.n), turns.size)
        self._copies[turns // encoder.n, self._places] = np.arange(turns.size)

    def _sent(self, buffers: tf.Tensor) -> tf.Tensor:
        return tf.gather(tf.reshape(buffers, [-1, self._copies.shape[1]]), self._places, axis=1)

    def _combined(self, llrs: tf.Tensor) -> tf.Tensor:
        copies = tf.gather(tf.pad(llrs, [[0, 0], [0, 1]]), self._copies, axis=1)
        return tf.reshape(tf.add_n(tf.unstack(copies, axis=1)), [-1, self._encoder.n])

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        bits = self._crcs[0](bits)
        if self._count > 1:
            bits = self._crcs[1](tf.reshape(bits, [-1, self._block.k - 24]))
        return self._sent(self._encoder(bits))

    def decode(self, llrs: tf.Tensor) -> tf.Tensor:
        """With `hard_out`, the sizes are above 1 if the checks of all code blocks hold."""
        decoded = tf.reshape(self._decoder(self._combined(llrs)), [-1, self._count, self._block.k])
        if self._hard_out:
            decoded = tf.sign(decoded) * tf.maximum(tf.reduce_min(tf.abs(decoded[..., :1]), axis=1, keepdims=True), 0.5)
        carried = self._block.k - (24 if self._count > 1 else 0)
        return tf.reshape(decoded[..., :carried], [-1, self._count * carried])[:, : self._block.size]

    def posterior(self, llrs: tf.Tensor) -> tf.Tensor:
        return self._sent(self._soft_decoder(self._combined(llrs)))
