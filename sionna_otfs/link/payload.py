"""The bits of a frame: drawn, encoded and interleaved, and the way back.

Any leading axes are those of the batch and of the transmit antennas. The sizes are those of one antenna.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.mapping import BinarySource

from ..detection.detector import LLR_LIMIT
from ..mapping.index.scheme import IndexModulation
from ..mapping.modulations import label_bits, min_distance, standard_points
from ..mapping.scheme import Scheme
from .codes import CustomCode, LDPCCode
from .loop import Pass, has_nan
from .nr import NRCode

Code = LDPCCode | NRCode | CustomCode


def nan_where(broken: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """`x`, with NaN throughout the frames that are `broken`."""
    return tf.where(tf.reshape(broken, [-1] + [1] * (x.shape.rank - 1)), tf.constant(np.nan, x.dtype), x)


class Symbols(NamedTuple):
    """The constellation of a frame's symbols, and ``[symbol, bit]``: the places of their bits among the frame's."""

    modulation: Any
    points: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, modulation: Any, is_index_bit: np.ndarray) -> "Symbols":
        points = standard_points(modulation)
        return cls(modulation, points, np.flatnonzero(~is_index_bit).reshape(-1, len(points).bit_length() - 1))

    def weaknesses(self) -> np.ndarray:
        """For each bit of a label, how often the nearest points differ in it. In QAM it doubles every two bits."""
        labels, nearest = label_bits(self.places.shape[1]), min_distance(self.points)
        closeness = np.exp(4 - 4 * np.abs(self.points[:, None] - self.points) ** 2 / nearest)
        return np.round([closeness[bit[:, None] != bit].sum() for bit in labels.T], 6)


def symbols_of(scheme: Scheme) -> Symbols | None:
    """None for a scheme whose units have no constellation."""
    return Symbols.of(scheme.modulation, scheme.index_bit_mask()) if isinstance(scheme, IndexModulation) else None


def _by_reliability(shuffled: np.ndarray, symbols: Symbols, lengths: list[int]) -> np.ndarray:
    """The place in the frame of each coded bit, with the bit interleaver of TS 38.212, section 5.4.2.2.

    A codeword's first bits, which are its information bits, go to the most reliable bit of each of its symbols, and so
    on. Whole symbols and single index bits are spread over the frame, in the order of the `shuffled` numbers.
    """
    turns, ranks = shuffled.copy(), np.full(shuffled.size, -1)
    turns[symbols.places] = shuffled[symbols.places[:, :1]]
    ranks[symbols.places] = np.argsort(np.argsort(symbols.weaknesses(), kind="stable"))
    places = np.argsort(turns, kind="stable")
    for codeword in np.split(places, np.cumsum(lengths))[:-1]:
        own = codeword[in_symbol := ranks[codeword] >= 0]
        codeword[in_symbol] = own[np.argsort(ranks[own], kind="stable")]
    return places


class Payload:
    """Uncoded bits, ``[..., num_bits]``."""

    feedback_decoder: Any = None
    size: Any = None  # the `CodeSize`
    num_codewords = 0
    has_bit_interleaver = has_checks = False

    def __init__(self, num_bits: int, precision: str, hard_out: bool) -> None:
        self.num_bits = self.num_info_bits = num_bits
        self._source, self._hard_out = BinarySource(precision=precision), hard_out

    def random(self, batch_size: tf.Tensor, *shape: int) -> tf.Tensor:
        return tf.ensure_shape(self._source([batch_size, *shape]), [None, *shape])

    def draw(self, batch_size: tf.Tensor, transmit: tuple[int, ...]) -> tuple[tf.Tensor, tf.Tensor]:
        """The information bits, and the bits to send. `transmit` holds the number of antennas, or is empty."""
        bits = self.random(batch_size, *transmit, self.num_bits)
        return bits, bits

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        """The bits to send."""
        return bits

    def decode(self, llrs: tf.Tensor) -> tf.Tensor:
        return llrs

    def feedback(self, llrs: tf.Tensor) -> tf.Tensor:
        """What the code adds to `llrs`, in the order of the frame."""
        return tf.zeros_like(llrs)

    def output(self, last: Pass) -> tf.Tensor:
        """The information bits or their LLRs. Clipping, decoding and thresholding would each hide a NaN."""
        decoded = self.decode(last.llrs) if isinstance(last.decoded, tuple) else last.decoded
        return nan_where(
            last.broken | has_nan(decoded), tf.cast(decoded > 0, decoded.dtype) if self._hard_out else decoded
        )


class CodedPayload(Payload):
    """Codewords, ``[..., num_codewords, k]``, spread over the frame by one fixed interleaver."""

    def __init__(self, num_bits: int, precision: str, hard_out: bool, code: Code, symbols: Symbols | None) -> None:
        super().__init__(num_bits, precision, hard_out)
        if not isinstance(code, Code):
            raise TypeError(f"code must be a sionna_otfs.LDPCCode, NRCode or CustomCode, not a {type(code).__name__}.")
        self.size = code.size(num_bits)
        self.num_codewords = self.size.num_codewords
        self.num_info_bits, self._num_coded = self.num_codewords * self.size.k, self.num_codewords * self.size.n
        self.has_checks = hard_out and type(code) in (LDPCCode, NRCode)
        options = {"hard_out": True} if self.has_checks else {}
        self._encoder, self._decoder, self.feedback_decoder = code.blocks(self.size, precision, **options)
        if (length := self._encoder(tf.zeros([1, self.size.k])).shape[-1]) != self.size.n:
            raise ValueError(f"The encoder turns k={self.size.k} bits into {length}, not n={self.size.n}. Correct n.")
        if isinstance(code, CustomCode):
            self._check_decoders(precision)
        if isinstance(code, NRCode):  # it fills the frame in order
            self._order, lengths = np.arange(num_bits), code.layout(num_bits).lengths
            if symbols:
                code.check_modulation(symbols.modulation)
        else:  # Sionna's interleaver sorts random numbers on every call, so its permutation is taken once
            shuffled = RandomInterleaver(seed=1, precision="double")(np.arange(num_bits, dtype=float)[None])
            self._order, lengths = shuffled[0].numpy().astype(np.int32), [self.size.n] * self.num_codewords
            self.has_bit_interleaver = bool(
                isinstance(code, LDPCCode) and symbols and code.sorts_bits(symbols.places.shape[1])
            )
        if symbols and (self.has_bit_interleaver or isinstance(code, NRCode)):
            self._order = np.argsort(_by_reliability(self._order, symbols, lengths)).astype(np.int32)

    def _check_decoders(self, precision: str) -> None:
        k, n = self.size.k, self.size.n
        llrs = tf.TensorSpec([1, n], tf.float64 if precision == "double" else tf.float32)
        for name, decoder, size, wanted in (
            ("decoder", self._decoder, k, f"the k={k} information bits"),
            ("feedback_decoder", self.feedback_decoder, n, f"LLRs of all n={n} coded bits"),
        ):
            length = size if decoder is None else decoder.get_concrete_function(llrs).structured_outputs.shape[-1]
            if length not in (None, size):
                raise ValueError(f"The {name} returns {length} values for a codeword. It must return {wanted}.")

    def _interleave(self, codewords: tf.Tensor, filler: tf.Tensor) -> tf.Tensor:
        coded = tf.cast(tf.reshape(codewords, [-1, *filler.shape[1:-1], self._num_coded]), filler.dtype)
        return tf.gather(tf.concat([coded, filler], axis=-1), self._order, axis=-1)

    def _codewords(self, llrs: tf.Tensor) -> tf.Tensor:
        coded = tf.gather(llrs, np.argsort(self._order)[: self._num_coded], axis=-1)
        return tf.reshape(tf.clip_by_value(coded, -LLR_LIMIT, LLR_LIMIT), [-1, self.size.n])

    def draw(self, batch_size: tf.Tensor, transmit: tuple[int, ...]) -> tuple[tf.Tensor, tf.Tensor]:
        bits = self.random(batch_size, *transmit, self.num_codewords, self.size.k)
        filler = self.random(batch_size, *transmit, self.num_bits - self._num_coded)
        return bits, self._interleave(self._encoder(tf.reshape(bits, [-1, self.size.k])), filler)

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        if bits.shape.rank < 3 or bits.shape[-2:] != [self.num_codewords, self.size.k]:
            raise ValueError(
                f"bits must be [batch, {self.num_codewords} codewords, k={self.size.k}], not {bits.shape}."
            )
        filler = tf.zeros([tf.shape(bits)[0], *bits.shape[1:-2], self.num_bits - self._num_coded], bits.dtype)
        return self._interleave(self._encoder(tf.reshape(bits, [-1, self.size.k])), filler)

    def decode(self, llrs: tf.Tensor) -> tf.Tensor:
        decoded = tf.cast(self._decoder(self._codewords(llrs)), llrs.dtype)
        return tf.reshape(decoded, [-1, *llrs.shape[1:-1], self.num_codewords, self.size.k])

    def feedback(self, llrs: tf.Tensor) -> tf.Tensor:
        codewords = self._codewords(llrs)
        added = tf.cast(self.feedback_decoder(codewords), llrs.dtype) - codewords
        return self._interleave(added, tf.zeros_like(llrs[..., self._num_coded :]))


def payload_of(
    num_bits: int,
    precision: str,
    code: Code | None,
    hard_out: bool,
    num_outer_iter: int,
    symbols: Symbols | None,
) -> Payload:
    """Refuses iterations with a decoder that gives no feedback."""
    sizes = num_bits, precision, hard_out
    payload = Payload(*sizes) if code is None else CodedPayload(*sizes, code, symbols)
    if num_outer_iter > 1 and payload.feedback_decoder is None:
        raise ValueError(f"num_outer_iter={num_outer_iter} needs an LDPCCode, an NRCode or a feedback_decoder.")
    return payload
