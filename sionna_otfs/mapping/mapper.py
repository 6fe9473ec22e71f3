"""From bits to frames, and from equalised frames back to bits."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import tensorflow as tf

from ..core.layer import Axes, cast, has_antennas, register
from ..core.values import choice
from .alphabet import Likelihood
from .codewords import Subframes, subframes_of
from .constellation import SchemeLayer, Trainable
from .scheme import Scheme

# What a receiver asks of a layer that is set to return bits: those, the LLRs behind them, or its best LLRs.
Wanted = Literal["output", "soft", "exact"]
_SURE = 40.0  # an LLR whose probability rounds to 1, even in double precision


@register
class IMMapper(SchemeLayer):
    """Maps bits to a frame, with the scheme's pilot if it has one.

    It takes any `Scheme`. The bits fill the subframes along the delay axis first. With index modulation, a subframe's
    bits start with the index bits, most significant first. The symbol bits of the active blocks follow, in the order
    of the blocks. In dual mode, those of the other blocks come last.

    Parameters
    ----------
    scheme : The scheme.
    constellation : A `TrainableConstellation` or `TrainableCodebook`, in place of the scheme's own values.

    Input
    -----
    bits : ``[batch, scheme.num_bits]`` or ``[batch, stream, scheme.num_bits]``, 0 or 1. Each stream has the antennas
        that the scheme spans, which is usually one.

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
        scheme: Scheme,
        *,
        constellation: Trainable | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, constellation=constellation, precision=precision, **kwargs)

    def _streams(self, name: str, x: Any, label: str) -> tuple[tf.Tensor, Subframes, list[int]]:
        """The checked bits or LLRs of all streams in a row, their subframes, and the shape of their frames."""
        scheme, has_streams = self.scheme, has_antennas(x, 2)
        x = self._tensor(name, x, self.rdtype, [*[("antennas", None)] * has_streams, (label, scheme.num_bits)])
        subframes = subframes_of(scheme, scheme.num_tx * math.prod(x.shape[1:-1]))
        antennas = [subframes.num_tx] if has_streams or scheme.num_tx > 1 else []
        return tf.reshape(x, [-1, subframes.num_bits]), subframes, [-1, *antennas, *scheme.grid.shape]

    def call(self, bits: tf.Tensor) -> tf.Tensor:
        bits, subframes, shape = self._streams("bits", bits, "bits")
        if tf.executing_eagerly() and (stray := np.setdiff1d(bits, [0, 1])).size:
            raise ValueError(f"bits must be 0 or 1, but they include {stray[0]}. Threshold LLRs first.")
        bits = tf.reshape(tf.cast(bits, tf.int32), [-1, subframes.num_subframes, self.scheme.num_bits_per_subframe])
        x = tf.reshape(self._codewords(self._points(), subframes).frames(bits), shape)
        return x if self.scheme.pilot is None else x + self._pilots(shape[1:-2])

    def moments(self, llrs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The soft frame: each unit's mean and variance, for independent bits with these LLRs."""
        llrs, subframes, shape = self._streams("llrs", llrs, "LLRs")
        codewords = self._codewords(self._points(), subframes)
        prior = codewords.prior(tf.clip_by_value(llrs, -_SURE, _SURE))
        nothing = tf.zeros([tf.shape(llrs)[0], *subframes.units.shape], llrs.dtype)
        moments = codewords.moments(Likelihood(nothing, nothing, nothing), prior)
        re, im, variance = (
            tf.reshape(subframes.to_frames(x), shape) for x in (moments.re, moments.im, moments.variance)
        )
        return tf.complex(re, im) + self._pilots(shape[1:-2]), variance


class BitsLayer(SchemeLayer):
    """A layer whose output is bits or their LLRs."""

    def __init__(self, scheme: Scheme, *, hard_out: bool = False, **kwargs: Any) -> None:
        super().__init__(scheme, **kwargs)
        self.hard_out = bool(hard_out)
        self._wanted: Wanted = "output"
        # The least noise that the arithmetic resolves, relative to the received power.
        self._noise_floor = 1e-12 if self.precision == "double" else 1e-6

    def _prior(self, prior: Any, antennas: Axes = ()) -> tf.Tensor:
        """Checked LLRs. Infinite ones, for known bits, become large."""
        prior = self._tensor("prior", prior, self.rdtype, [*antennas, ("LLRs", self.scheme.num_bits)])
        return tf.where(tf.math.is_inf(prior), 1e4 * tf.sign(prior), prior)

    def _demapped(self, y: tf.Tensor, no: Any, prior: tf.Tensor | None = None, maxlog: bool = False) -> tf.Tensor:
        subframes = subframes_of(self.scheme, math.prod(y.shape[1:-2]))
        streams = [len(subframes.streams)] if y.shape.rank > 3 else []
        if no is not None and len(getattr(no, "shape", ())) == y.shape.rank:
            no = cast("no", no, self.rdtype)
        else:
            no = tf.reshape(self._noise(no, y), [-1] + [1] * (y.shape.rank - 1))
        inv_var = tf.broadcast_to(1 / tf.maximum(no, self._noise_floor), tf.shape(y))
        if prior is not None:
            prior = tf.reshape(self._prior(prior, [("antennas", size) for size in streams]), [-1, subframes.num_bits])
        fields = (2 * inv_var * tf.math.real(y), 2 * inv_var * tf.math.imag(y), inv_var)
        codewords = self._codewords(self._points(), subframes)
        llrs = codewords.llrs(
            Likelihood(*map(subframes.to_blocks, fields)),
            None if prior is None else codewords.prior(prior),
            maxlog=maxlog,
        )
        return tf.reshape(llrs, [-1, *streams, self.scheme.num_bits])

    @contextlib.contextmanager
    def _giving(self, wanted: Wanted) -> Iterator[None]:
        """A user's subclass has a `call` of its own, so this cannot be an argument."""
        self._wanted = wanted
        try:
            yield
        finally:
            self._wanted = "output"

    @property
    def _gives_bits(self) -> bool:
        return self.hard_out and self._wanted == "output"

    def _output(self, llrs: tf.Tensor) -> tf.Tensor:
        """A NaN stays a NaN, so that it is not mistaken for a bit."""
        return tf.where(tf.math.is_nan(llrs), llrs, tf.cast(llrs > 0, self.rdtype)) if self._gives_bits else llrs


@register
class IMDemapper(BitsLayer):
    """Demaps ``y = x + noise`` by the posterior of each subframe over its codewords.

    Parameters
    ----------
    scheme : The scheme.
    method : ``"app"`` for exact LLRs, or ``"maxlog"``, whose hard output is the likeliest subframe.
    hard_out : Return bits in place of LLRs.
    constellation : A `TrainableConstellation` or `TrainableCodebook`, in place of the scheme's own values.

    Input
    -----
    y : ``[batch, N, M]``, complex. With antennas, every input and output has an antenna axis after the batch.
    no : The noise variance: a scalar, ``[batch]`` or ``[batch, N, M]``. With `hard_out` it may be left out.
    prior : Optional LLRs, ``[batch, scheme.num_bits]``. The output includes them, as Sionna's does.

    Output
    ------
    ``[batch, scheme.num_bits]``: LLRs, log P(1)/P(0), or bits.

    Examples
    --------
    The first and the last of four units are active, which the index bits 10 stand for:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(4, 1), "delay", 4, 1, 2, "bpsk")
    >>> so.IMDemapper(scheme, hard_out=True)(np.array([[[0.9, 0.1, -0.2, -1.1]]])).numpy().tolist()
    [[1.0, 0.0, 0.0, 1.0]]
    """

    def __init__(
        self,
        scheme: Scheme,
        method: str = "app",
        *,
        hard_out: bool = False,
        constellation: Trainable | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, hard_out=hard_out, constellation=constellation, precision=precision, **kwargs)
        self.method = choice("method", method, ("app", "maxlog"))

    def call(self, y: tf.Tensor, no: Any = None, prior: tf.Tensor | None = None) -> tf.Tensor:
        y = self._frame("y", y, self.scheme.grid.shape, [("antennas", None)] * has_antennas(y, 3))
        if self.scheme.pilot is not None:
            y -= self._pilots(y.shape[1:-2])
        if no is None and self.hard_out and prior is None:
            no = 0.0
        return self._output(self._demapped(y, no, prior, maxlog=self.method == "maxlog"))
