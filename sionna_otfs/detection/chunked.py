"""What the built-in detectors share: scaling, and work on a few frames at a time under XLA."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from ..channel.delay_doppler import symbol_taps
from ..channel.operator import frame_mean, operator_of, to_samples, to_units
from ..core.chunks import Chunked, Tensors, frames_per_chunk
from ..core.keys import Keys
from ..core.layer import fold, unfold
from ..core.split import Split
from ..mapping.alphabet import AxisLikelihood, Likelihood
from ..mapping.codewords import subframes_of
from ..mapping.scheme import Scheme
from .detector import Detector

_DEMAPPING_TERMS = 2**18
_OVERLOADED_FLOOR = 50  # more streams than antennas leave a null space, where rounding outweighs any less noise


class Received(NamedTuple):
    """A chunk of frames without their pilot, each scaled so that channel and noise power sum to 1."""

    y: Split  # [frame, rx x N, M]
    taps: Split  # [frame x rx x tx, tap, N, M], prefixes removed
    energy: tf.Tensor  # [frame, 1, 1]: the mean power of all the taps that reach a receive antenna
    no: tf.Tensor  # [frame, 1, 1]
    antennas: tuple[int, ...]  # (rx, tx)

    @property
    def num_tx(self) -> int:
        return self.antennas[1]


class Outputs(dict[str, tf.Tensor]):
    """What a detector found for a batch. The transmit antennas' frames, blocks or bits are stacked."""

    transmit: tuple[int, ...] = ()  # the number of streams, if the input had axes for antennas

    def unstacked(self, x: tf.Tensor) -> tf.Tensor:
        """With that axis again, for an `x` whose second axis is the stacked one."""
        return tf.reshape(x, [-1, *self.transmit, x.shape[1] // math.prod(self.transmit), *x.shape[2:]])


class ChunkedDetector(Detector):
    """Its work is compiled with XLA even when it is called eagerly."""

    def __init__(self, scheme: Scheme, *, hard_out: bool = False, chunk_size: int | None = None, **kwargs: Any) -> None:
        super().__init__(scheme, hard_out=hard_out, chunk_size=chunk_size, **kwargs)
        self._frames_per_chunk = self.chunk_size or frames_per_chunk(self._units_per_chunk(), scheme.grid.num_units)
        self._chunked = Chunked(self._detect_chunk, self._frames_per_chunk, self._detect_chunk)
        frames = self.chunk_size or frames_per_chunk(_DEMAPPING_TERMS, scheme._posterior_terms, 32)
        self._demapper = Chunked(self._demap_chunk, frames)

    def _units_per_chunk(self) -> int:
        return 1024

    def _detect(self, received: Received, frames: Tensors, shared: Tensors, found: Tensors | None) -> Tensors:
        """The algorithm. It returns the fields of each unit's `Likelihood`, as blocks.

        A gradient runs it again, and then passes what it returned before as `found`.
        """
        raise NotImplementedError

    def _shared(self) -> Tensors:
        return {"points": self._points()}

    def _received(self, y: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> Tensors:
        taps = symbol_taps(self.scheme.grid, h).map(lambda x: unfold(x, h.shape[1:3]))
        y = tf.reshape(y, [-1, math.prod(y.shape[1:-1]), y.shape[-1]])
        return {
            "y_re": tf.math.real(y),
            "y_im": tf.math.imag(y),
            "taps_re": taps.re,
            "taps_im": taps.im,
            "no": no[:, None, None],
        }

    def _detect_chunk(self, frames: Tensors, shared: Tensors, found: Tensors | None = None, **options: Any) -> Tensors:
        grid, taps, no = self.scheme.grid, Split(frames["taps_re"], frames["taps_im"]), frames["no"]
        antennas, num_tx = tuple(taps.re.shape[1:3]), taps.re.shape[2]
        energy = frame_mean(taps.power())[..., 0] * (taps.re.shape[-3] * num_tx)
        scale = tf.math.rsqrt(tf.maximum(tf.stop_gradient(energy + no), 1e-30))
        taps = taps.scaled(scale[..., None, None, None]).map(lambda x: fold(x, 2))
        y = Split(frames["y_re"], frames["y_im"]).scaled(scale)
        if self.scheme.pilot is not None:
            pilots = np.tile(np.vstack(list(self.scheme.pilot_frames(num_tx))), [no.shape[0], 1, 1])
            pilots = to_samples(grid, Split.constant(pilots, self.rdtype))
            y = y.minus(to_units(grid, operator_of(grid, taps, antennas).apply(pilots)))
        is_overloaded = num_tx > antennas[0]
        no = tf.maximum(no * scale * scale, self._noise_floor * (_OVERLOADED_FLOOR if is_overloaded else 1))
        return self._detect(Received(y, taps, energy * scale * scale, no, antennas), frames, shared, found, **options)

    def _run(
        self, y: Any, h: Any, no: Any, options: dict[str, Any] | None = None, **more: Callable[[tf.Tensor], tf.Tensor]
    ) -> Outputs:
        """`_detect` gets the `options`. Each of `more` checks a further input, given the checked taps."""
        y, h, no = self._checked(y, h, no)
        given = {name: checked(h) for name, checked in more.items()}
        if transmit := tuple(size or 1 for _, size in self._stream_axes(h)):
            given = {name: tf.concat(tf.unstack(x, axis=1), axis=1) for name, x in given.items()}
        else:
            h = h[:, None, None]  # from here on, one antenna is an array of one
        self._check_channel(tuple(h.shape[1:3]), h.shape[-1])
        outputs = Outputs(self._in_chunks(self._received(y, h, no) | given, **options or {}) | given)
        outputs.transmit = transmit
        return outputs

    def _in_chunks(self, frames: Tensors, **options: Any) -> Tensors:
        if self._frames_per_chunk == 1:
            return self._chunked(frames, self._shared(), **options)
        # A chunk iterates until its last frame stops, so frames of like SNR go together.
        first = Split(frames["taps_re"], frames["taps_im"]).part(..., 0).power()
        strength = tf.reduce_sum(first, axis=list(range(1, first.shape.rank)))
        order = tf.argsort(tf.stop_gradient(strength / (frames["no"][:, 0, 0] + 1e-30)))
        outputs = self._chunked({name: tf.gather(x, order) for name, x in frames.items()}, self._shared(), **options)
        return {name: tf.gather(x, tf.argsort(order)) for name, x in outputs.items()}

    def _demap_chunk(self, frames: Tensors, shared: Tensors, maxlog: bool) -> Tensors:
        subframes = subframes_of(self.scheme, frames["re"].shape[-1] // self.scheme.num_subframes * self.scheme.num_tx)
        kind = AxisLikelihood if "im_inv_var" in frames else Likelihood
        codewords = self._codewords(shared["points"], subframes)
        prior = codewords.prior(frames["prior"]) if "prior" in frames else None
        more = {name: x for name, x in frames.items() if name == "block_scores"}  # which message passing finds
        return {"llrs": codewords.llrs(kind(*map(frames.get, kind._fields)), prior, maxlog=maxlog, **more)}

    def _llrs(self, outputs: Outputs, maxlog: bool = False) -> tf.Tensor:
        """Demap the result of `_run`. With no iterations to stop, larger chunks pay here."""
        if "llrs" in outputs:
            return outputs.unstacked(outputs["llrs"])
        needed = {name: x for name, x in outputs.items() if name in (*AxisLikelihood._fields, "prior", "block_scores")}
        return outputs.unstacked(self._demapper(needed, {"points": self._points()}, maxlog=maxlog)["llrs"])

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None) -> Any:
        return self._output(self._llrs(self._run(y, h, no)))


class IterativeDetector(ChunkedDetector):
    """A detector with damped iterations."""

    def __init__(
        self, scheme: Scheme, keys: Keys, num_iter: int, damping: float, trainable_damping: bool, **kwargs: Any
    ) -> None:
        super().__init__(scheme, **kwargs)
        self.num_iter = keys.checked("num_iter", num_iter)
        self.damping = keys.checked("damping", damping)
        self.trainable_damping = bool(trainable_damping)
        if trainable_damping:
            start = min(self.damping, 0.99)
            logit = keras.initializers.Constant(np.log(start / (1 - start)))
            self.damping_logits = self.add_weight(shape=(self.num_iter,), initializer=logit)

    @property
    def damping_schedule(self) -> tf.Tensor:
        """``[num_iter]``: the weight of the new message in each iteration."""
        if self.trainable_damping:
            return tf.sigmoid(self.damping_logits.value)
        return tf.constant([self.damping] * self.num_iter, self.rdtype)

    def _shared(self) -> Tensors:
        return super()._shared() | {"damping": self.damping_schedule}


def damp(new: Any, old: Any, weight: tf.Tensor) -> Any:
    """``weight new + (1 - weight) old``, tensor by tensor."""
    return tf.nest.map_structure(lambda a, b: weight * a + (1 - weight) * b, new, old)
