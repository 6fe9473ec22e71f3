"""Index modulation: which units of a subframe carry what."""

import numbers
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from ...core.grid import DelayDopplerGrid
from ...core.keys import Count, Keys, Whole, key, spelling
from ...core.values import choice
from .. import distances
from ..modulations import (
    NAMED,
    bits_per_symbol,
    checked_modulation,
    has_zero,
    min_distance,
    second_mode,
    standard_points,
)
from ..scheme import Pilot, Scheme
from . import combinations

_ALIASES = {"4qam": "qpsk", "qam4": "qpsk", "4psk": "qpsk", "2psk": "bpsk"} | {
    name[-3:] + name[:-3]: name for name in NAMED
}
MAX_PATTERNS = 4096
Table = tuple[tuple[int, ...], ...]
MAX_BLOCKS = 1024
KINDS = ("delay", "doppler", "unit", "dual", "none", "custom")


def _as_written(modulation: Any) -> Any:
    try:
        checked = checked_modulation(modulation)
    except ValueError as error:
        raise ValueError(
            str(error).partition(", not '")[0].replace("modulation's", "Its").replace("modulation", "It").rstrip(".")
        ) from None
    return checked if isinstance(checked, str) else list(map(list, checked))


class ModulationKeys(Keys):
    modulation: Annotated[str | list[list[float]], BeforeValidator(_as_written), spelling(**_ALIASES)] = key(
        "qpsk", f"One of {', '.join(NAMED)}; or any points in the order of their labels, as `[[real, imaginary], ...]`"
    )


class SymbolKeys(ModulationKeys):
    num_active: Count = key(1, "Active blocks in a subframe")
    patterns: list[list[Whole]] | None = key(
        None,
        "The active blocks for each value of the index bits, counted from 0. By default the first combinations "
        "in lexicographic order",
    )


class IndexKeys(SymbolKeys):
    subframe_delay_bins: Count = key(4, "Delay bins in a subframe. It must divide `grid.num_delay_bins`")
    subframe_doppler_bins: Count = key(4, "Doppler bins in a subframe. It must divide `grid.num_doppler_bins`")


SCHEME = IndexKeys.defaults()


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()


def _rows(name: str, table: Any, advice: str) -> Table:
    """Rows of equal length that hold whole numbers."""
    try:
        rows = [list(row) for row in (table.tolist() if isinstance(table, np.ndarray) else table)]
    except TypeError:
        rows = []
    if not rows or not rows[0]:
        raise ValueError(f"{name} must be a list of rows, such as [[0, 1], [2, 3]], not {str(table)[:60]}.")
    for number, row in enumerate(rows):
        if not all(map(_is_whole, row)):
            raise ValueError(f"Row {number} of {name} is {str(row)[:60]}. It must hold block numbers, from 0.")
        if len(row) != len(rows[0]):
            raise ValueError(f"Row {number} of {name} has {len(row)} entries, and row 0 has {len(rows[0])}. {advice}")
    return tuple(tuple(map(int, row)) for row in rows)


def checked_blocks(blocks: Any) -> Table:
    """``[Doppler, delay]``: each unit's block."""
    rows = _rows("blocks", blocks, "Give each Doppler bin of the subframe a number for every delay bin.")
    names, firsts, sizes = np.unique(rows, return_index=True, return_counts=True)
    for number, (name, first, size) in enumerate(zip(names, firsts, sizes)):
        where = f"Row {first // len(rows[0])} of blocks has block {name}"
        if name != number:
            raise ValueError(f"{where}, but the blocks must be numbered 0 to {len(names) - 1}, without a gap.")
        if size != sizes[0]:
            raise ValueError(f"{where}, which has {size} units, and block 0 has {sizes[0]}. Make all equally large.")
    return rows


def checked_patterns(patterns: Any, num_blocks: int) -> Table:
    """``[label, k]``: the active blocks, in rising order."""
    rows = _rows("patterns", patterns, "Make them equally long, or use a CodebookScheme.")
    seen: dict[tuple[int, ...], int] = {}
    for number, row in enumerate(rows):
        where = f"Row {number} of patterns is {list(row)}"
        if not 0 <= min(row) <= max(row) < num_blocks:
            raise ValueError(f"{where}, but a subframe has the blocks 0 to {num_blocks - 1}. Count them from 0.")
        if len(set(row)) < len(row):
            raise ValueError(f"{where}, which names a block twice. List the numbers of the active blocks, once each.")
        if (first := seen.setdefault(tuple(sorted(row)), number)) != number:
            raise ValueError(f"{where}, the same blocks as row {first}. Give each label its own pattern.")
    if len(rows) != (kept := min(MAX_PATTERNS, 1 << len(rows).bit_length() - 1)):
        raise ValueError(
            f"patterns has {len(rows)} rows, and needs a power of two up to {MAX_PATTERNS}. "
            f"Drop those from row {kept} on, counted from 0."
        )
    return tuple(seen)


@dataclass(frozen=True)
class _Positional:
    """As the last base of `IndexModulation`, it puts these arguments before the pilot."""

    grid: DelayDopplerGrid
    kind: str = KINDS[0]
    subframe_delay_bins: int = SCHEME.subframe_delay_bins
    subframe_doppler_bins: int = SCHEME.subframe_doppler_bins
    num_active: int = SCHEME.num_active
    modulation: Any = SCHEME.modulation


@dataclass(frozen=True)
class IndexModulation(Scheme, _Positional):
    """An index modulation scheme on a grid.

    The frame is cut into subframes, and each subframe into n blocks of which k are active. A subframe
    carries p1 = floor(log2 C(n, k)) bits in the choice of blocks, then the bits of their symbols.

    Parameters
    ----------
    grid : The frame geometry.
    kind : ``"delay"`` (DeIM: a block is one delay bin of the subframe), ``"doppler"`` (DoIM: one Doppler
        bin), ``"unit"`` (one unit), ``"dual"`` (one unit, and those not selected carry a second
        constellation), ``"custom"`` (see `blocks`) or ``"none"`` (plain OTFS, which ignores the next three arguments).
    subframe_delay_bins, subframe_doppler_bins : The subframe's size, which must divide the grid's.
    num_active : k, the number of active blocks in a subframe.
    modulation : ``"bpsk"``, ``"qpsk"``, ``"16qam"`` to ``"1024qam"`` (32 and 128 points form a cross; 512 are not
        offered), or ``"8psk"`` to ``"64psk"``; any 2 to 1,024 complex points, in the order of their labels; or a Sionna
        `Constellation`. Points are scaled to a mean energy of 1.
    pilot, interleaved : As for `Scheme`.
    patterns : For each value of the index bits, the active blocks, counted from 0. The rows set k, and their count
        is 2^p1, up to 4,096. By default the first 2^p1 combinations in lexicographic order.
    blocks : With ``kind="custom"``, ``[Doppler, delay]``: the number of each unit's block, from 0. It sets the
        subframe's size. A block's symbols fill its units row by row.

    References
    ----------
    Qian et al. (2023), Section II.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(64, 16), "delay", 4, 4, num_active=1, modulation="qpsk")
    >>> scheme.num_bits, scheme.num_index_bits, scheme.spectral_efficiency
    (640, 128, 0.625)

    Diagonal blocks, of which either the even or the odd ones are active:

    >>> diagonals = (np.arange(4) - np.arange(4)[:, None]) % 4
    >>> so.IndexModulation(scheme.grid, "custom", blocks=diagonals, patterns=[[0, 2], [1, 3]]).num_bits_per_subframe
    17
    """

    pilot: Pilot | None = None
    patterns: Any = field(default=None, kw_only=True)
    blocks: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        choice("kind", self.kind, KINDS)
        self._set("modulation", checked_modulation(self.modulation))
        for name in ("subframe_delay_bins", "subframe_doppler_bins", "num_active"):
            self._set(name, 1 if self.kind == "none" else SCHEME.checked(name, getattr(self, name)))
        if (self.blocks is None) == (self.kind == "custom"):
            raise ValueError(f"kind is {self.kind!r}, but kind='custom' and blocks go together. Give both or neither.")
        if self.blocks is not None:
            self._set("blocks", checked_blocks(self.blocks))
            self._take("subframe_doppler_bins", len(self.blocks), "blocks")
            self._take("subframe_delay_bins", len(self.blocks[0]), "blocks")
        if self.num_blocks > MAX_BLOCKS:
            raise ValueError(f"A subframe of {self.num_blocks} blocks is over the limit of {MAX_BLOCKS}. Shrink it.")
        if self.patterns is not None:
            if self.kind == "none":
                raise ValueError("kind='none' has no blocks to choose among. Leave out patterns, or use kind='unit'.")
            self._set("patterns", checked_patterns(self.patterns, self.num_blocks))
            self._take("num_active", len(self.patterns[0]), "patterns")
        if self.num_active > self.num_blocks:
            raise ValueError(
                f"num_active={self.num_active} is more than the {self.num_blocks} blocks of a subframe. "
                f"Use 1 to {self.num_blocks}."
            )
        super().__post_init__()

    def _take(self, name: str, value: int, source: str) -> None:
        """Set an argument that follows from `blocks` or `patterns`. The caller may have left it at its default."""
        if getattr(self, name) not in (value, getattr(SCHEME, name)):
            raise ValueError(f"{name} is {getattr(self, name)}, but {source} makes it {value}. Leave it out.")
        self._set(name, value)

    def _check_codewords(self) -> None:
        if self.num_slots < self.num_blocks and has_zero(self.modulation):
            raise ValueError(
                "A point of the modulation is 0, which looks like an empty unit. Move it, or use kind='none'."
            )

    @property
    def subframe_shape(self) -> tuple[int, int]:
        """The numbers of Doppler bins and of delay bins in a subframe."""
        return self.subframe_doppler_bins, self.subframe_delay_bins

    @property
    def num_blocks(self) -> int:
        """n, the blocks in a subframe."""
        return self.num_subframe_units // self.block_size

    @cached_property
    def block_size(self) -> int:
        """Units in a block."""
        if self.blocks is not None:
            return sum(row.count(0) for row in self.blocks)
        return {"delay": self.subframe_doppler_bins, "doppler": self.subframe_delay_bins}.get(self.kind, 1)

    def block_numbers(self) -> np.ndarray:
        """``[Doppler, delay]``: the block of each unit of a subframe."""
        if self.blocks is not None:
            return np.array(self.blocks)
        rows, columns = np.indices(self.subframe_shape)
        return {"delay": columns, "doppler": rows}.get(self.kind, rows * self.subframe_delay_bins + columns)

    @property
    def _block_units(self) -> np.ndarray:
        """``[block, unit]``: their places in a flattened subframe."""
        return np.argsort(self.block_numbers(), axis=None, kind="stable").reshape(self.num_blocks, -1)

    def unit_indices(self) -> np.ndarray:
        """``[subframe, block, unit]``: each unit's index l + k M in the flattened frame."""
        return self._subframe_units[:, self._block_units]

    @property
    def num_slots(self) -> int:
        """Blocks of a subframe that carry symbols: k, or n in dual mode."""
        return self.num_blocks if self.kind == "dual" else self.num_active

    @property
    def num_bits_per_symbol(self) -> int:
        """Bits on each unit that carries a symbol."""
        return bits_per_symbol(self.modulation)

    @property
    def num_index_bits_per_subframe(self) -> int:
        """p1, the number of bits that choose the active blocks of a subframe."""
        if self.patterns is not None:
            return len(self.patterns).bit_length() - 1
        return combinations.num_index_bits(self.num_blocks, self.num_active)

    @property
    def num_bits_per_subframe(self) -> int:
        """p1 + p2: the index bits and the symbol bits of a subframe."""
        return self.num_index_bits_per_subframe + self.num_slots * self.block_size * self.num_bits_per_symbol

    @cached_property
    def _is_index_bit(self) -> np.ndarray:
        return np.arange(self.num_bits_per_subframe) < self.num_index_bits_per_subframe

    @cached_property
    def _moves_blocks(self) -> bool:
        return self.block_size > 1

    @property
    def _posterior_terms(self) -> int:
        by_pattern = self.num_subframes * self.num_blocks * len(self.patterns or ())
        return self.num_slots * max(self.grid.num_units * 2**self.num_bits_per_symbol, by_pattern)

    def activity(self, labels: Any = None) -> np.ndarray:
        """``[label, block]``: 1 for the blocks that these values of the index bits make active. By default for all."""
        labels = range(2**self.num_index_bits_per_subframe) if labels is None else labels
        if self.patterns is None:
            return np.stack([combinations.pattern(label, self.num_blocks, self.num_active) for label in labels])
        return np.stack([np.isin(range(self.num_blocks), self.patterns[label]) for label in labels]).astype(np.int32)

    def points(self) -> np.ndarray:
        """``[mode, label]``: one constellation, or the two of dual mode, with unit mean energy together."""
        first = standard_points(self.modulation)
        if self.kind != "dual":
            return first[None]
        second, share = second_mode(self.modulation), self.num_active / self.num_blocks
        return np.stack([first, second]) / np.sqrt(share + (1 - share) * np.mean(np.abs(second) ** 2))

    def encode(self, bits: Any) -> np.ndarray:
        """From ``bits[subframe, p]`` to their codewords, in NumPy. `IMMapper` does this for frames."""
        bits, p1, points = np.asarray(bits, int), self.num_index_bits_per_subframe, self.points()
        labels = [sum(bit << place for place, bit in enumerate(row[:p1][::-1])) for row in bits.tolist()]
        blocks = combinations.slot_orders(self.activity(labels))[:, : self.num_slots]
        by_unit = bits[:, p1:].reshape(len(bits), self.num_slots, self.block_size, -1)
        modes = (np.arange(self.num_slots)[:, None] >= self.num_active) + 0
        symbols = points[modes, by_unit @ (1 << np.arange(self.num_bits_per_symbol)[::-1])]
        words = np.zeros((len(bits), self.num_subframe_units), complex)
        words[np.arange(len(bits))[:, None, None], self._block_units[blocks]] = symbols
        return words.reshape(-1, *self.subframe_shape)

    def _encoded(self, bits: np.ndarray) -> np.ndarray:
        return self.encode(bits)

    @property
    def occupancy(self) -> float:
        """The share of a subframe's units that carry a symbol, which is also their `mean_energy`."""
        return self.num_slots / self.num_blocks

    @cached_property
    def mean_energy(self) -> float:
        """The mean energy of a unit in a subframe."""
        return self.occupancy

    def unit_energies(self) -> np.ndarray:
        """``[Doppler, delay]``: each unit's energy, averaged over the codewords."""
        selected, other = [*np.mean(np.abs(self.points()) ** 2, axis=1), 0.0][:2]
        sizes = self.num_blocks, self.num_active
        rates = combinations.activity_rates(*sizes) if self.patterns is None else self.activity().mean(axis=0)
        return (rates * selected + (1 - rates) * other)[self.block_numbers()]

    @cached_property
    def min_squared_distance(self) -> float:
        """The minimum squared distance between two codewords. They differ in one symbol, or in their active blocks."""
        points = self.points()
        found = min(map(min_distance, points[: 1 + (self.num_slots > self.num_active)]))
        if self.num_index_bits_per_subframe:
            moved = 2.0  # the first two patterns in lexicographic order differ in no more blocks
            if self.patterns is not None:
                moved = distances.least(self.activity() + 0j)
            others = points[1] if len(points) > 1 else np.zeros(1)
            found = min(found, moved * self.block_size * np.min(np.abs(points[0][:, None] - others) ** 2))
        return float(f"{found:.12g}")

    @property
    def knows_distance(self) -> bool:
        """Always true: `min_squared_distance` is exact for index modulation."""
        return True

    @property
    def _symbols(self) -> tuple[int, float]:
        return self.points().size, min_distance(self.points())
