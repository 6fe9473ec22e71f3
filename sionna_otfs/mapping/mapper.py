"""Bits to delay-Doppler frames."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..core.layer import register
from .alphabet import Likelihood
from .constellation import SchemeLayer, TrainableConstellation
from .logdomain import bits_to_labels
from .scheme import IndexModulation

_SURE = 40.0  # an LLR that leaves no doubt, even in double precision


@register
class IMMapper(SchemeLayer):
    """Maps bits to a frame, with the scheme's pilot if it has one.

    Subframes follow each other delay first. In each come the index bits, most significant first, then the
    symbols of the active blocks in rising order, then in dual mode those of the other units.

    Parameters
    ----------
    scheme : The scheme.
    constellation : Learned points to use in place of Sionna's.

    Input
    -----
    bits : ``[batch, scheme.num_bits]`` or ``[batch, tx, scheme.num_bits]``, 0 or 1.

    Output
    ------
    x : ``[batch, N, M]`` or ``[batch, tx, N, M]``, complex.

    References
    ----------
    Qian et al. (2023), Section II and Table I.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(4, 1), "delay", 4, 1, 2, "bpsk")
    >>> so.IMMapper(scheme)(np.array([[1, 0, 0, 1]])).numpy().real.tolist()
    [[[1.0, 0.0, 0.0, -1.0]]]
    """

    _complex_input = False

    def __init__(
        self,
        scheme: IndexModulation,
        *,
        constellation: TrainableConstellation | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, constellation=constellation, precision=precision, **kwargs)

    def call(self, bits: tf.Tensor) -> tf.Tensor:
        x = self._each_antenna(self._mapped, "bits", bits, self.rdtype, [("bits", self.scheme.num_bits)])
        return x if self.scheme.pilot is None else x + self._pilots(x.shape[1:-2])

    def moments(self, llrs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The soft frame: each unit's mean and variance, for independent bits with these LLRs."""
        found = self._each_antenna(self._moments, "llrs", llrs, self.rdtype, [("LLRs", self.scheme.num_bits)])
        re, im, variance = tf.unstack(found, axis=-3)
        return tf.complex(re, im) + self._pilots(re.shape[1:-2]), variance

    def _moments(self, llrs: tf.Tensor) -> tf.Tensor:
        prior = self._subframes.prior(tf.clip_by_value(llrs, -_SURE, _SURE))
        nothing = tf.zeros([tf.shape(llrs)[0], *self._subframes.units.shape], llrs.dtype)
        moments = self._posterior(self._points()).moments(Likelihood(nothing, nothing, nothing), prior)
        fields = moments.re, moments.im, tf.maximum(moments.variance, 0.0)
        return tf.stack(list(map(self._subframes.to_frames, fields)), axis=1)

    def _mapped(self, bits: tf.Tensor) -> tf.Tensor:
        scheme, p1 = self.scheme, self.scheme.num_index_bits_per_subframe
        if tf.executing_eagerly() and (stray := np.setdiff1d(bits, [0, 1])).size:
            raise ValueError(f"bits must be 0 or 1, but they include {stray[0]}. Threshold LLRs first.")
        bits = tf.reshape(tf.cast(bits, tf.int32), [-1, scheme.num_subframes, scheme.num_bits_per_subframe])
        shape = [-1, scheme.num_subframes, scheme.num_slots, scheme.block_size, scheme.num_bits_per_symbol]
        # Labels count through [0, first constellation, second constellation].
        second_mode = np.arange(scheme.num_slots)[:, None] >= scheme.num_active
        labels = bits_to_labels(tf.reshape(bits[..., p1:], shape)) + 1 + second_mode * 2**scheme.num_bits_per_symbol
        if p1:
            slots = tf.minimum(self._subframes.patterns.slots(bits[..., :p1]), scheme.num_slots)
            labels = tf.gather(tf.pad(labels, [[0, 0], [0, 0], [0, 1], [0, 0]]), slots, batch_dims=2)
        labels = self._subframes.to_frames(tf.transpose(labels, [0, 2, 3, 1]))
        return tf.gather(tf.pad(tf.reshape(self._points(), [-1]), [[1, 0]]), labels)
