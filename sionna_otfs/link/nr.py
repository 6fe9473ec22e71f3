"""5G's transport block: its modulation and coding schemes and its sizes. No TensorFlow is needed."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import sionna_otfs as so

from ..core.keys import Count, Range, Whole, key
from ..core.kind import System
from ..core.values import Value
from ..mapping.modulations import checked_modulation, name_of
from .codes import LDPC, MAX_RATE, Coded, CodeSize

# TS 38.214, Tables 5.1.3.1-1 to 5.1.3.1-4: by the bits of a symbol, the code rates times 1024 in the order of the index
_TABLES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679), 4: (340, 378, 434, 490, 553, 616, 658)}
    | {6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948)},
    2: {2: (120, 193, 308, 449, 602), 4: (378, 434, 490, 553, 616, 658)}
    | {6: (466, 517, 567, 616, 666, 719, 772, 822, 873), 8: (682.5, 711, 754, 797, 841, 885, 916.5, 948)},
    3: {2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602), 4: (340, 378, 434, 490, 553, 616)}
    | {6: (438, 466, 517, 567, 616, 666, 719, 772)},
    4: {2: (120, 193, 449), 4: (378, 490, 616), 6: (466, 517, 567, 616, 666, 719, 772, 822, 873)}
    | {8: (682.5, 711, 754, 797, 841, 885, 916.5, 948), 10: (805.5, 853, 900.5, 948)},
}
# Table 5.1.3.2-1: the sizes of a small transport block
_SMALL_SIZES = (
    *(*range(24, 192, 8), *range(192, 384, 16), *range(384, 576, 24), *range(576, 768, 32), 768, 808, 848, 888, 928),
    *(984, 1032, 1064, *range(1128, 1352, 32), *range(1352, 1928, 64), 1928, *range(2024, 2280, 64), 2280),
    *(*range(2408, 2856, 64), 2856, 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824),
)


class NR(Coded):
    """5G's transport block, chosen by its MCS. It sets `scheme.modulation`."""

    mcs: Annotated[Whole, Range()] = key(..., "The index of the modulation and coding scheme")
    table: Annotated[Whole, Range(1, len(_TABLES))] = key(
        1, "Its table in TS 38.214: 1 goes up to 64-QAM, 2 to 256-QAM and 4 to 1024-QAM, and 3 has the lowest rates"
    )
    num_iter: Count = key(LDPC.defaults().num_iter, "The largest number of decoder iterations")

    def tables(self, tables: dict[str, dict[str, Any]], given: frozenset[str]) -> dict[str, dict[str, Any]]:
        if "modulation" not in tables["scheme"] or "scheme.modulation" in given:
            return tables
        return tables | {"scheme": tables["scheme"] | {"modulation": self.build(None).modulation}}

    def check(self, system: System) -> None:
        super().check(system)
        if (modulation := system.settings["scheme"].get("modulation")) is not None:
            system.code.check_modulation(modulation)

    def build(self, system: System) -> Any:
        return so.NRCode(self.mcs, self.table, self.num_iter)

    def facts(self, system: System) -> dict[str, str]:
        code, block = system.code, system.code.layout(system.num_bits)
        return {
            "code": f"{code.modulation} at a rate of {1024 * code.rate:g}/1024, in a transport block of {block.size} "
            f"bits and {len(block.lengths)} code block(s)"
        }

    def sentence(self, system: System) -> str:
        return "Each frame holds one 5G transport block [@ts38212][@ts38214], with LDPC coding and belief propagation."


class TransportBlock(NamedTuple):
    """Its information bits, each code block's bits with their CRCs, and the bits that are sent of each code block."""

    size: int
    k: int
    lengths: list[int]
    base_graph: int


@dataclass(frozen=True)
class NRCode(Value):
    """5G's transport block: CRC, segmentation, LDPC code, rate matching and bit interleaver, as in TS 38.212.

    Each stream of a frame holds one transport block, so a link's block error rate is that of transport blocks. Its size
    follows from the bits of the frame and the code rate. A scheme with index bits or a codebook takes that rate too.
    The bits fill the frame in order. There is one transmission, and no scrambling, which random bits do not need.

    Parameters
    ----------
    mcs : The index of the modulation and coding scheme. The scheme must have its `modulation`.
    table : Of TS 38.214, section 5.1.3.1. Table 1 goes up to 64-QAM, 2 to 256-QAM and 4 to 1024-QAM. Table 3 has the
        lowest rates.
    num_iter : As for `LDPCCode`.

    Examples
    --------
    >>> code = so.NRCode(mcs=20)
    >>> code.modulation, 1024 * code.rate, code.size(44_928).k
    ('64qam', 567.0, 25104)
    """

    mcs: int
    table: int = 1
    num_iter: int = LDPC.defaults().num_iter

    def __post_init__(self) -> None:
        for name in ("mcs", "table", "num_iter"):
            self._set(name, NR.checked(name, getattr(self, name)))
        if self.mcs >= len(self._rows):
            raise ValueError(f"MCS {self.mcs} is not in table {self.table}. Use 0 to {len(self._rows) - 1}.")

    @property
    def _rows(self) -> list[tuple[int, float]]:
        return [(bits, rate) for bits, rates in _TABLES[self.table].items() for rate in rates]

    @property
    def modulation(self) -> str:
        """The constellation's name, as a scheme takes it."""
        bits = self._rows[self.mcs][0]
        return "qpsk" if bits == 2 else f"{2**bits}qam"

    @property
    def rate(self) -> float:
        """The target code rate."""
        return self._rows[self.mcs][1] / 1024

    def check_modulation(self, modulation: Any) -> None:
        """Refuse another constellation than that of the MCS."""
        if (given := checked_modulation(modulation)) != self.modulation:
            raise ValueError(
                f"MCS {self.mcs} of table {self.table} is for {self.modulation}, and the modulation is "
                f"{name_of(given)}. "
                f"Use {self.modulation!r}, which a scenario does if it leaves the modulation out, or another MCS."
            )

    def layout(self, num_bits: int) -> TransportBlock:
        """In a frame of `num_bits`, by TS 38.214, section 5.1.3.2, and TS 38.212, sections 5.2.2 and 5.4.2.1."""
        bits, rate = self._rows[self.mcs][0], self.rate
        symbols, count = num_bits // bits, 1
        if (wanted := symbols * bits * rate) <= _SMALL_SIZES[-1]:
            step = 2 ** max(3, int(wanted).bit_length() - 7)
            size = next(size for size in _SMALL_SIZES if size >= wanted // step * step)
        else:
            step = 2 ** (int(wanted - 24).bit_length() - 6)
            with_crc = max(3840, step * math.floor((wanted - 24) / step + 0.5)) + 24
            count = (
                math.ceil(with_crc / 3816) if rate <= 1 / 4 else math.ceil(with_crc / 8424) if with_crc > 8448 else 1
            )
            size = 8 * count * math.ceil(with_crc / (8 * count)) - 24
        k = size + (16 if size <= 3824 else 24) if count == 1 else (size + 24) // count + 24
        lengths = [bits * ((symbols + number) // count) for number in range(count)]
        if k > MAX_RATE * lengths[0]:
            raise ValueError(
                f"MCS {self.mcs} puts {k} bits, with their CRC, into {lengths[0]} coded bits. That rate is over "
                f"{MAX_RATE}, which 5G does not decode. Use a lower MCS or a larger frame."
            )
        return TransportBlock(
            size, k, lengths, 2 if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25 else 1
        )

    def size(self, num_bits: int) -> CodeSize:
        """The transport block as one codeword."""
        block = self.layout(num_bits)
        return CodeSize(1, block.size, sum(block.lengths))

    def blocks(self, size: CodeSize, precision: str, hard_out: bool = False) -> tuple[Any, ...]:
        """As for `LDPCCode`. The bits are those before the bit interleaver."""
        from .transport import TransportCoder  # here, so that scenarios are checked without TensorFlow

        coder = TransportCoder(self.layout(size.n), self.num_iter, precision, hard_out)
        return coder.encode, coder.decode, coder.posterior
