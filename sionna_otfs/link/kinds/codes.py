"""The codes."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

import sionna_otfs as so

from ...core.keys import Count, Range, Whole, key
from ...core.kind import Kind, Memory, System
from ...mapping.modulations import bits_per_symbol, checked_modulation

MAX_RATE = 0.95  # of Sionna's encoder, which leaves room for the standard's 948/1024 to be rounded up


def _from_fraction(rate: Any) -> Any:
    found = re.fullmatch(r" *(\d+\.?\d*) */ *([1-9]\d*) *", rate) if isinstance(rate, str) else None
    return float(found[1]) / float(found[2]) if found else rate


class CodeKind(Kind):
    """The base of a kind of ``[code]``. `build` returns an `LDPCCode` or a `CustomCode`.

    Examples
    --------
    >>> class Short(so.CodeKind):
    ...     def build(self, system):
    ...         return so.LDPCCode(rate=0.5, codeword_length=160)
    >>> system = so.load_scenario({"code": {"kind": "short"}}, codes={"short": Short}).curves[0].systems[None]
    >>> system.code.size(system.num_bits)
    CodeSize(num_codewords=4, k=80, n=160)
    """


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
        size = system.code.size(system.num_bits)
        spread = "The coded bits are spread over the frame at random."
        if self.sorts_bits(system):
            spread = "The standard's bit interleaver fills the symbols, which are spread over the frame at random."
        return (
            f"Each frame holds {size.num_codewords} codeword{'s' * (size.num_codewords > 1)} of the 5G LDPC code "
            f"[@ts38212], with k = {size.k} and n = {size.n} for a rate of {{rate}}. {spread} The decoder runs belief "
            "propagation for at most {num_iter} iterations."
        )
