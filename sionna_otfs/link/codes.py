"""The codes."""

import functools
import math
import re
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator

import sionna_otfs as so

from ..core.keys import Count, Range, Whole, key
from ..core.kind import Kind, Memory, System
from ..core.values import Value, integer
from ..mapping.modulations import bits_per_symbol, checked_modulation

MAX_RATE = 0.95  # of Sionna's encoder, which leaves room for the standard's 948/1024 to be rounded up


def _from_fraction(rate: Any) -> Any:
    found = re.fullmatch(r" *(\d+\.?\d*) */ *([1-9]\d*) *", rate) if isinstance(rate, str) else None
    return float(found[1]) / float(found[2]) if found else rate


class CodeKind(Kind):
    """The base of a kind of ``[code]``. `build` returns an `LDPCCode`, an `NRCode` or a `CustomCode`.

    Examples
    --------
    >>> class Short(so.CodeKind):
    ...     def build(self, system):
    ...         return so.LDPCCode(rate=0.5, codeword_length=160)
    >>> system = so.load_scenario({"code": {"kind": "short"}}, codes={"short": Short}).curves[0].systems[None]
    >>> system.code.size(system.num_bits)
    CodeSize(num_codewords=4, k=80, n=160)
    """

    def tables(self, tables: dict[str, dict[str, Any]], given: frozenset[str]) -> dict[str, dict[str, Any]]:
        """A curve's tables, with any key written out that follows from the code and is not `given`."""
        return tables


class NoCode(CodeKind):
    """No code."""

    def build(self, system: System) -> None:
        return None

    def sentence(self, system: System) -> str:
        return "The bits are not coded."


class Coded(CodeKind):
    """A code whose decoder may iterate with the detector."""

    num_outer_iter: Annotated[Whole, Range(1, cap=20)] = key(
        1, "The number of passes through the detector and the decoder"
    )

    def check(self, system: System) -> None:
        if self.num_outer_iter > 1 and "detector" in system.waveform.parts and not system.detector.takes_priors:
            raise ValueError(
                f"code.num_outer_iter={self.num_outer_iter} needs a detector that takes priors. "
                'Use detector.kind = "ep".'
            )

    def facts(self, system: System) -> dict[str, str]:
        sizes = system.sizes()
        return {"code": f"{sizes['num_codewords']} codeword(s), {sizes['num_info_bits']} information bits a frame"}

    def memory(self, system: System) -> Memory:
        return Memory(60 * system.num_bits)

    def link_options(self, system: System) -> dict[str, Any]:
        return {"num_outer_iter": self.num_outer_iter}


class LDPC(Coded):
    """Sionna's 5G LDPC code."""

    rate: Annotated[float, BeforeValidator(_from_fraction), Range(0.2, MAX_RATE)] = key(
        0.5, 'The code rate, as a number or as a fraction such as `"948/1024"`'
    )
    num_iter: Count = key(
        20, "The largest number of decoder iterations. Decoding ends sooner once the parity checks hold"
    )
    codeword_length: Count | None = key(
        None, "Coded bits in a codeword. By default a frame holds as few codewords as the standard allows"
    )
    bit_interleaver: bool = key(
        True, "From 8 points on, put the information bits on each symbol's most reliable bits, as TS 38.212 does"
    )

    def sorts_bits(self, system: System) -> bool:
        """Whether the bit interleaver acts on this system."""
        modulation = system.settings["scheme"].get("modulation")
        return modulation is not None and self.build(system).sorts_bits(bits_per_symbol(checked_modulation(modulation)))

    def build(self, system: System) -> Any:
        return so.LDPCCode(self.rate, self.num_iter, self.codeword_length, self.bit_interleaver)

    def sentence(self, system: System) -> str:
        order = "the standard's bit interleaver" if self.sorts_bits(system) else "a random interleaver"
        return f"The code is 5G's LDPC code [@ts38212], with {order} and belief propagation."


_KEYS = LDPC.defaults()
# By the largest k, the most parity bits n - k from which 20 iterations cannot recover the punctured information bits,
# even without noise. It is from erasure decoding of each of the standard's graphs, and concerns only rates over 0.9.
_TOO_FEW_PARITY_BITS = {18: 1, 30: 2, 48: 3, 60: 4, 78: 5, 96: 6, 120: 7, 180: 10, 256: 14}


class CodeSize(NamedTuple):
    """The codewords in a frame, and the information bits and coded bits of each."""

    num_codewords: int
    k: int
    n: int


def _check_fit(n: int, num_bits: int) -> int:
    if n > num_bits:
        raise ValueError(f"A codeword of {n} bits does not fit in a frame of {num_bits}. Use a shorter codeword.")
    return num_bits // n


@dataclass(frozen=True)
class LDPCCode(Value):
    """Sionna's 5G LDPC code.

    Parameters
    ----------
    rate : From 1/5 to 0.95, as Sionna's encoder takes. The standard's highest is 948/1024.
    num_iter : The decoder's limit of iterations. In a link that returns bits, a codeword stops once its checks hold.
    codeword_length : n. By default a frame is cut into as few codewords as the standard allows.
    bit_interleaver : Put the information bits on the most reliable bits of each symbol, as TS 38.212 does in section
        5.4.2.2, and spread whole symbols over the frame. Without it, and with BPSK, QPSK or a codebook, the bits are
        spread at random.

    Examples
    --------
    >>> so.LDPCCode(rate=0.5).size(40_000)
    CodeSize(num_codewords=3, k=6666, n=13333)
    """

    rate: float = _KEYS.rate
    num_iter: int = _KEYS.num_iter
    codeword_length: int | None = None
    # It has no effect on most links, so a sweep records it with those that it changes, and not in their fingerprint.
    bit_interleaver: bool = field(default=_KEYS.bit_interleaver, metadata={"fingerprint": False})

    def __post_init__(self) -> None:
        for name in ("rate", "num_iter", "codeword_length"):
            self._set(name, _KEYS.checked(name, getattr(self, name)))
        self._set("bit_interleaver", bool(self.bit_interleaver))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """The inverse of `get_config`. A model that was saved without `bit_interleaver` had none."""
        return super().from_config({"bit_interleaver": False} | config)

    def sorts_bits(self, bits_per_symbol: int) -> bool:
        """Whether the bit interleaver acts on symbols of this size. The bits of smaller ones are equally reliable."""
        return self.bit_interleaver and bits_per_symbol > 2

    def size(self, num_bits: int) -> CodeSize:
        """The layout in a frame of `num_bits`."""
        most = 8448 if self.rate > 0.334 else 3824  # only the smaller base graph goes below rate 1/3
        n = self.codeword_length or num_bits // math.ceil(num_bits * self.rate / most)
        k = min(max(round(n * self.rate), math.ceil(n / 5)), math.floor(n * MAX_RATE))
        if k > most and self.rate >= 1 / 3:  # a given length, which the larger base graph serves from exactly 1/3
            k, most = max(k, math.ceil(n / 3)), 8448
        elif 4 * k <= n:
            most = 3840
        if not 12 <= k <= most:
            raise ValueError(
                f"Rate {self.rate:g} on {n} coded bits gives k={k}, and 5G LDPC needs 12 to {most} at this rate. "
                "Change the frame or codeword_length."
            )
        if n - k <= next((few for largest, few in _TOO_FEW_PARITY_BITS.items() if k <= largest), 0):
            raise ValueError(
                f"Rate {self.rate:g} on {n} coded bits leaves {n - k} parity bits, too few for 5G LDPC's decoder even "
                "without noise. Use a rate of 0.9 or less, or a codeword of 300 bits or more."
            )
        return CodeSize(_check_fit(n, num_bits), k, n)

    def blocks(self, size: CodeSize, precision: str, hard_out: bool = False) -> tuple[Any, ...]:
        """The encoder, the decoder, and the decoder that returns codeword LLRs. With `hard_out`, only signs count."""
        from sionna.phy.fec import ldpc  # here, so that scenarios are checked without TensorFlow

        from .ldpc import StoppingDecoder, quietly

        encoder = quietly(ldpc.LDPC5GEncoder, size.k, size.n, precision=precision)
        options = {"num_iter": self.num_iter, "hard_out": False, "precision": precision}
        final = (StoppingDecoder if hard_out else ldpc.LDPC5GDecoder)(encoder, **options)
        return encoder, final, ldpc.LDPC5GDecoder(encoder, return_infobits=False, **options)


@dataclass(frozen=True)
class CustomCode:
    """Any Sionna encoder and decoder. A link that holds one cannot be saved whole.

    Parameters
    ----------
    encoder : ``[..., k]`` bits to ``[..., n]``.
    decoder : ``[..., n]`` LLRs to ``[..., k]`` bits or LLRs.
    k, n : Information bits and coded bits in a codeword.
    feedback_decoder : ``[..., n]`` LLRs to ``[..., n]`` posterior LLRs, for iterations with the detector.

    Examples
    --------
    >>> from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder
    >>> encoder = ConvEncoder(rate=1 / 2, constraint_length=3)
    >>> code = so.CustomCode(encoder, ViterbiDecoder(encoder=encoder), k=20, n=40)
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(16, 4))
    >>> link = so.Link(scheme, so.FixedPaths([1], [0], [0]), so.GenieDetector(scheme), code=code)
    >>> link.frames(2, 10.0).bits.shape.as_list()
    [2, 1, 20]
    """

    encoder: Any
    decoder: Any
    k: int
    n: int
    feedback_decoder: Any = None

    def size(self, num_bits: int) -> CodeSize:
        """The layout in a frame of `num_bits`."""
        n = integer("n", self.n)
        return CodeSize(_check_fit(n, num_bits), integer("k", self.k, 1, n), n)

    def blocks(self, size: CodeSize, precision: str) -> tuple[Any, ...]:
        """The encoder, the decoder, and the decoder that returns codeword LLRs."""
        import tensorflow as tf

        # Many of Sionna's blocks rely on AutoGraph, which Keras does not apply inside a model.
        blocks = (self.encoder, self.decoder, self.feedback_decoder)
        return tuple(block and tf.function(functools.partial(block)) for block in blocks)
