"""What the built-in detectors share: scaling, and work on a few frames at a time under XLA."""

from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from ..channel.delay_doppler import symbol_taps
from ..channel.time_domain import TimeChannel, frame_mean, to_samples, to_units
from ..core.chunks import Chunked, Tensors
from ..core.keys import Keys
from ..core.split import Split
from ..mapping.alphabet import Likelihood
from ..mapping.scheme import IndexModulation
from .detector import Detector

_DEMAPPING_TERMS = 2**18


class Received(NamedTuple):
    """A chunk of frames without their pilot, each scaled so that channel and noise power sum to 1."""

    y: Split  # [frame, N, M]
    taps: Split  # [frame, tap, N, M], prefixes removed
    energy: tf.Tensor  # [frame, 1, 1]: the mean power of the taps together
    no: tf.Tensor  # [frame, 1, 1]


class ChunkedDetector(Detector):
    """Its work is compiled with XLA even when it is called eagerly, once for each batch size."""

    def __init__(
        self, scheme: IndexModulation, *, hard_out: bool = False, chunk_size: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(scheme, hard_out=hard_out, chunk_size=chunk_size, **kwargs)
        self._frames_per_chunk = self.chunk_size or max(1, min(16, self._units_per_chunk() // scheme.grid.num_units))
        self._chunked = Chunked(self._detect_chunk, self._frames_per_chunk)
        terms = scheme.grid.num_units * scheme.num_slots * 2**scheme.num_bits_per_symbol
        frames = self.chunk_size or max(1, min(32, _DEMAPPING_TERMS // terms))
        self._demappers = tuple(Chunked(partial(self._demap_chunk, maxlog=maxlog), frames) for maxlog in (False, True))

    def _units_per_chunk(self) -> int:
        return 1024

    def _detect(self, received: Received, frames: Tensors, shared: Tensors) -> Tensors:
        """The algorithm. It returns the fields of each unit's `Likelihood`, as blocks."""
        raise NotImplementedError

    def _shared(self) -> Tensors:
        return {"points": self._points()}

    def _received(self, y: Any, h: Any, no: Any) -> Tensors:
        y, h, no = self._checked(y, h, no)
        taps, no = symbol_taps(self.scheme.grid, h), no[:, None, None]
        return {
            "y_re": tf.math.real(y),
            "y_im": tf.math.imag(y),
            "taps_re": taps.re,
            "taps_im": taps.im,
            "no": no,
        }

    def _detect_chunk(self, frames: Tensors, shared: Tensors) -> Tensors:
        taps, no = Split(frames["taps_re"], frames["taps_im"]), frames["no"]
        energy = frame_mean(taps.power())[..., 0] * taps.re.shape[1]
        scale = tf.math.rsqrt(tf.maximum(tf.stop_gradient(energy + no), 1e-30))
        taps, y = taps.scaled(scale[:, None]), Split(frames["y_re"], frames["y_im"]).scaled(scale)
        if self.scheme.pilot is not None:
            grid = self.scheme.grid
            pilot = to_samples(grid, Split.constant(self.scheme.pilot_frame()[None], self.rdtype))
            y = y.minus(to_units(grid, TimeChannel(grid, taps).apply(pilot)))
        received = Received(y, taps, energy * scale * scale, tf.maximum(no * scale * scale, self._noise_floor))
        return self._detect(received, frames, shared)

    def _run(self, y: Any, h: Any, no: Any, **more: tf.Tensor) -> Tensors:
        frames = self._received(y, h, no) | more
        if self._frames_per_chunk == 1:
            return self._chunked(frames, self._shared())
        # A chunk iterates until its last frame stops, so frames of like SNR go together.
        strength = tf.reduce_sum(Split(frames["taps_re"], frames["taps_im"]).part(..., 0).power(), axis=[1, 2])
        order = tf.argsort(tf.stop_gradient(strength / (frames["no"][:, 0, 0] + 1e-30)))
        outputs = self._chunked({name: tf.gather(x, order) for name, x in frames.items()}, self._shared())
        return {name: tf.gather(x, tf.argsort(order)) for name, x in outputs.items()}

    def _demap_chunk(self, frames: Tensors, shared: Tensors, maxlog: bool) -> Tensors:
        llrs = self._posterior(shared["points"]).llrs(
            Likelihood(*(frames[name] for name in Likelihood._fields)),
            self._subframes.prior(frames["prior"]) if "prior" in frames else None,
            maxlog=maxlog,
            block_scores=frames.get("block_scores"),
        )
        return {"llrs": llrs}

    def _llrs(self, outputs: Tensors, maxlog: bool = False) -> tf.Tensor:
        """Demap the result of `_run`. With no iterations to stop, larger chunks pay here."""
        needed = {name: x for name, x in outputs.items() if name in (*Likelihood._fields, "prior", "block_scores")}
        return self._demappers[maxlog](needed, {"points": self._points()})["llrs"]

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None) -> Any:
        return self._output(self._llrs(self._run(y, h, no)))


class IterativeDetector(ChunkedDetector):
    """A detector with damped iterations."""

    def __init__(
        self, scheme: IndexModulation, keys: Keys, num_iter: int, damping: float, trainable_damping: bool, **kwargs: Any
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
