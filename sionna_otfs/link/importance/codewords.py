r"""A proposal distribution over every competing codeword, for frames of so few bits that all can be listed.

Let $d_j$ be the sent frame minus codeword j, and $b_j$ the number of bits in which the two differ. The proposal
picks j in proportion to $b_j P_j$, where $P_j$ is the mean over the gains of $\exp(-|H d_j|^2 / 4 N_0)$. It draws the
gains from their true density times that exponential, and gives the noise the mean $-H d_j / 2$, which lies on the
boundary between the two codewords. Summed over j, its density over the true one is

$$ \sum_j b_j \exp((|y - H x|^2 - |y - H x_j|^2) / 2 N_0) \big/ \sum_j b_j P_j. $$

When ML errs, one exponent is positive. So no error, whichever codeword causes it, weighs more than the union bound.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.utils import complex_normal

from ...core.chunks import Tensors, in_chunks
from ...core.split import Split
from ...mapping.alphabet import bits_to_labels
from ...mapping.modulations import label_bits
from ...mapping.scheme import Scheme
from .events import delayed_units
from .proposals import FormProposals, log_chances
from .sources import Shapes

_MAX_GAINS = 6  # that it draws, since the work grows with their square. It holds the others as they are


class Proposed(NamedTuple):
    """A batch of frames, some of which come from this proposal."""

    coefficients: tf.Tensor  # [frame, K]
    noise: tf.Tensor  # [frame, time sample], of variance 1 under the true distribution
    ratio: tf.Tensor  # [frame]: the proposal's density over the true one


class CodewordProposal:
    """For the frames of `scheme` on a channel of `num_taps`."""

    def __init__(self, scheme: Scheme, num_taps: int) -> None:
        self._grid, self._bits, codewords = scheme.grid, label_bits(scheme.num_bits) + 0.0, scheme._every_frame()
        self._codewords = np.vstack([codewords.real.T, codewords.imag.T])  # [2 unit, codeword]
        self._delayed = delayed_units(scheme.grid, np.arange(scheme.grid.num_units), num_taps)

    def _images(self, matrices: tf.Tensor, sent: tf.Tensor) -> Split:
        """From ``[K, sample, unit]`` to ``[K, sample, codeword]``: what is received of each difference."""
        re, im = Split.of(tf.reshape(matrices, [-1, matrices.shape[2]]))
        differences = tf.gather(self._codewords, [sent], axis=1) - self._codewords
        images = Split(tf.concat([re, -im], 1) @ differences, tf.concat([im, re], 1) @ differences)
        return images.map(lambda x: tf.reshape(x, [*matrices.shape[:2], -1]))

    def _one_frame(self, has_held: bool, chunk: Tensors) -> Tensors:
        frame = {name: x[0] for name, x in chunk.items()}
        images, size = self._images(frame["matrices"], frame["sent"]), frame["matrices"].shape[0]
        lower = {
            (row, column): images.part(row).conj_times(images.part(column)).map(lambda x: tf.reduce_sum(x, 0))
            for row in range(size)
            for column in range(row + 1)
        }
        wrong_bits = tf.reduce_sum(tf.abs(self._bits.T - tf.gather(self._bits.T, [frame["sent"]], axis=1)), axis=0)
        log_bounds = tf.math.log(wrong_bits) + log_chances(lower, has_held)  # beside a direct path they underflow
        bounds = tf.cumsum(tf.nn.softmax(log_bounds))
        chosen = tf.reduce_sum(tf.cast(bounds[:-1] <= frame["uniform"] * bounds[-1], tf.int32))
        image = images.map(lambda x: tf.gather(x, chosen, axis=2)).joined()
        form = tf.matmul(tf.math.conj(image), image, transpose_b=True)
        drawn = FormProposals(form[None, None], has_held).draw(chunk["gains"], tf.zeros([1], tf.int32))[0]
        gains = tf.where(frame["is_own"], drawn, frame["gains"])
        noise = frame["noise"] - tf.cast(frame["is_own"], drawn.dtype) * tf.reduce_sum(gains[:, None] * image, axis=0)
        received = Split.of(gains[:, None, None]).times(images).map(lambda x: tf.reduce_sum(x, 0))
        exponents = -2 * tf.reduce_sum(received.dot(received.plus(Split.of(noise[:, None]))), axis=0)
        log_ratio = tf.reduce_logsumexp(tf.math.log(wrong_bits) + exponents) - tf.reduce_logsumexp(log_bounds)
        ratio = tf.exp(tf.minimum(log_ratio, 600.0))
        return {"gains": gains[None], "noise": noise[None], "ratio": ratio[None]}

    def __call__(
        self, shapes: Shapes, coefficients: tf.Tensor, bits: tf.Tensor, no: tf.Tensor, is_own: tf.Tensor
    ) -> Proposed:
        """Draws the frames of `is_own`, whose `coefficients` must come from the true distribution."""
        batch_size, size, times = tf.shape(coefficients)[0], coefficients.shape[1], self._grid.sample_times()
        # [frame, K, sample, unit], scaled so that an image's energy is the exponent of the Chernoff bound.
        matrices = tf.einsum("fkp,usp->fksu", shapes.responses, self._delayed) * shapes.basis(times)[..., None]
        matrices *= tf.cast(tf.math.rsqrt(4 * no) + tf.zeros([batch_size], no.dtype), matrices.dtype)[
            :, None, None, None
        ]
        count, gains = min(size - shapes.has_direct, _MAX_GAINS), coefficients
        if count < size:  # the held ones together act as one direct path of gain 1
            held = tf.reduce_sum(matrices[:, count:] * coefficients[:, count:, None, None], axis=1, keepdims=True)
            matrices = tf.concat([matrices[:, :count], held], axis=1)
            gains = tf.pad(coefficients[:, :count], [[0, 0], [0, 1]], constant_values=1)
        noise = complex_normal([batch_size, self._grid.num_time_samples], precision="double")
        frames = {
            "matrices": matrices,
            "gains": gains,
            "sent": bits_to_labels(tf.cast(bits, tf.int32)),
            "noise": tf.gather(noise, times, axis=1),
            "uniform": config.tf_rng.uniform([batch_size], dtype=tf.float64),
            "is_own": is_own,
        }
        found = in_chunks(lambda chunk: self._one_frame(count < size, chunk), frames, 1)
        noise += (found["noise"] - frames["noise"]) @ np.eye(self._grid.num_time_samples, dtype=complex)[times]
        return Proposed(tf.concat([found["gains"][:, :count], coefficients[:, count:]], axis=1), noise, found["ratio"])
