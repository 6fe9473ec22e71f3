"""Schemes that are tables of codewords: any table, spatial modulation, and one scheme for each user."""

import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.grid import DelayDopplerGrid
from ..core.values import choice, instance, integer
from ..files.arrays import read_array
from .index.scheme import SCHEME, IndexModulation
from .modulations import checked_modulation
from .scheme import MAX_CODEBOOK_VALUES, Scheme

_LAYOUT = "[codeword, Doppler, delay]"


def _with_three_axes(array: np.ndarray, along: str | None) -> np.ndarray:
    if array.ndim == 2 and along is None:
        raise ValueError(
            f"The codewords are a matrix of {array.shape[0]} x {array.shape[1]}, and not {_LAYOUT}. If each row is a "
            'codeword, set along to "delay" or "doppler": the axis on which its units lie.'
        )
    if along is not None:
        is_delay = choice("along", along, ("delay", "doppler")) == "delay"
        array = np.expand_dims(array, 1 if is_delay else 2) if array.ndim == 2 else array
        if array.ndim == 3 and array.shape[1 if is_delay else 2] > 1:
            raise ValueError(f"along={along!r} is for a matrix, and the codewords are {array.shape}. Leave it out.")
    if array.ndim not in (3, 4) or not array.size:
        raise ValueError(
            f"The codewords must have the axes {_LAYOUT} or [codeword, tx, Doppler, delay], and not the shape "
            f"{array.shape}."
        )
    return array[:, 0] if array.ndim == 4 and array.shape[1] == 1 else array


def checked_codewords(codewords: Any, along: str | None) -> np.ndarray:
    """A copy that is complex and has three axes, or four with antennas, from an array or a file."""
    if isinstance(codewords, str | os.PathLike):
        codewords = read_array(Path(codewords), "codewords", MAX_CODEBOOK_VALUES)
    try:
        array = np.asarray(codewords).astype(complex, "C", "same_kind") + 0.0  # which leaves no negative zero
    except (TypeError, ValueError):
        raise ValueError(f"codewords must be an array of numbers {_LAYOUT}, not {str(codewords)[:60]!r}.") from None
    array = _with_three_axes(array, along)
    count, *_, last = array.shape
    hint = f" If the last axis counts the codewords, move it to the front: {_LAYOUT}." * (last > count)
    if count < 2 or count & (count - 1):
        below = 1 << count.bit_length() - 1
        fix = f"Drop those from row {below} on, counted from 0." if count > 2 else "Give at least two."
        raise ValueError(f"There are {count} codewords, and their count must be a power of two. {fix}{hint}")
    if hint and not last & (last - 1):
        warnings.warn(f"These are taken as {count} codewords of {last} delay bins each.{hint}", stacklevel=4)
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class CodebookScheme(Scheme):
    """Any set of up to 16,384 codewords for a subframe.

    That covers generalised, multi-mode and in-phase/quadrature index modulation, and sparse codes. It works with every
    detector but message passing and `MRCDetector`. `TrainableCodebook` learns the codewords.

    Parameters
    ----------
    grid : The frame geometry.
    codewords : ``[2^p, Doppler, delay]``, or ``[2^p, tx, Doppler, delay]`` to span transmit antennas. Row i is sent for
        the bits of i, most significant first, as it is given: nothing is scaled. Or a .npz, .npy or .mat file that
        holds this array alone, or under the name ``codewords``.
    along : ``"delay"`` or ``"doppler"``, if `codewords` is a matrix: the axis on which the units of each row lie.
    pilot, interleaved : As for `Scheme`.

    Examples
    --------
    One or both of two units carry BPSK:

    >>> words = [[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [1, -1], [-1, 1], [-1, -1]]
    >>> scheme = so.CodebookScheme(so.DelayDopplerGrid(8, 4), words, along="delay")
    >>> scheme.bits_per_unit, scheme.mean_energy, scheme.min_squared_distance
    (1.5, 0.75, 1.0)
    """

    codewords: Any = field(repr=False)
    along: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set("codewords", checked_codewords(self.codewords, self.along))
        self._set("along", None)  # the array now has all its axes
        self._set("num_tx", self.codewords.shape[1] if self.codewords.ndim == 4 else 1)
        super().__post_init__()

    def _check_codewords(self) -> None:
        self.require_codebook("CodebookScheme", "For a larger set with structure, subclass Scheme")
        self.codebook()

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        return self.grid, self.pilot, self.interleaved, self.codewords.shape, self.codewords.tobytes()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def subframe_shape(self) -> tuple[int, int]:
        """The last two axes of `codewords`."""
        return self.codewords.shape[-2:]

    @property
    def num_bits_per_subframe(self) -> int:
        """p, the number of bits that one subframe carries."""
        return len(self.codewords).bit_length() - 1

    def encode(self, bits: Any) -> np.ndarray:
        """From ``bits[subframe, p]`` to their codewords."""
        return self.codewords[np.asarray(bits, int) @ (1 << np.arange(self.num_bits_per_subframe)[::-1])]

    def _encoded(self, bits: np.ndarray) -> np.ndarray:
        return self.encode(bits)


@dataclass(frozen=True)
class SpatialModulation(Scheme):
    """On each unit, index bits choose which transmit antennas send a symbol. The others stay silent.

    A unit's index bits come first, and then the bits of each active antenna's symbol, which has an energy of 1. With
    several active antennas this is generalised spatial modulation, and the patterns are those of `IndexModulation`.

    Parameters
    ----------
    grid : The frame geometry.
    num_tx : The transmit antennas.
    num_active : How many of them send on each unit.
    modulation : As for `IndexModulation`.
    pilot : As for `Scheme`.

    Examples
    --------
    >>> scheme = so.SpatialModulation(so.DelayDopplerGrid(8, 4), num_tx=4, modulation="bpsk")
    >>> scheme.bits_per_unit, scheme.encode(np.array([[1, 0, 1]])).real.ravel().tolist()
    (3.0, [0.0, 0.0, -1.0, 0.0])
    """

    num_tx: int = field()
    num_active: int = SCHEME.num_active
    modulation: Any = SCHEME.modulation

    subframe_shape = (1, 1)

    def __post_init__(self) -> None:
        self._set("num_active", integer("num_active", self.num_active, 1, integer("num_tx", self.num_tx, 2, 64)))
        self._set("modulation", checked_modulation(self.modulation))
        super().__post_init__()

    @cached_property
    def _across(self) -> IndexModulation:
        """The same choice, among the units of a row."""
        return IndexModulation(
            DelayDopplerGrid(self.num_tx, 1), "unit", self.num_tx, 1, self.num_active, self.modulation
        )

    def _check_codewords(self) -> None:
        self.require_codebook("SpatialModulation", "Use fewer active antennas or a smaller constellation")

    @property
    def num_bits_per_subframe(self) -> int:
        """The index bits and the symbol bits of a unit."""
        return self._across.num_bits_per_subframe

    @cached_property
    def _is_index_bit(self) -> np.ndarray:
        return self._across._is_index_bit

    def encode(self, bits: Any) -> np.ndarray:
        """From ``bits[unit, p]`` to ``[unit, tx, 1, 1]``."""
        return self._across.encode(bits).reshape(-1, *self.codeword_shape)

    _encoded = encode


@dataclass(frozen=True)
class UserSchemes(Scheme):
    """A scheme for each user of an uplink, as in sparse code multiple access. The channel must have as many users.

    The schemes have one grid and one pilot, a codebook that can be listed, and codewords of the same shape and number.
    The energies and the distance are those of all users, and `encode` and `codebook` are the first user's.

    Parameters
    ----------
    schemes : In the order of the users.

    Examples
    --------
    Two users share one unit, one on each axis:

    >>> grid = so.DelayDopplerGrid(8, 4)
    >>> users = so.UserSchemes([so.CodebookScheme(grid, [[[axis]], [[-axis]]]) for axis in (1, 1j)])
    >>> so.IMMapper(users)(np.zeros((1, 2, users.num_bits)))[0, :, 0, 0].numpy().tolist()
    [(1+0j), 1j]
    """

    grid: DelayDopplerGrid = field(init=False)
    schemes: Any

    def __post_init__(self) -> None:
        schemes = [instance("Each of schemes", one, Scheme) for one in self.schemes]
        forms = [
            (one.grid, one.pilot, one.interleaved, one.codeword_shape, one.num_bits_per_subframe) for one in schemes
        ]
        if len(set(forms)) != 1:
            raise ValueError(
                "UserSchemes needs schemes with one grid, pilot and interleaving, and with codewords of one shape and "
                f"number of bits. They have {[form[3:] for form in forms]}. Repeat a smaller subframe to fill a larger."
            )
        for name in ("grid", "pilot", "interleaved", "num_tx"):
            self._set(name, vars(self).get(name) or getattr(schemes[0], name))
        self._set("schemes", tuple(CodebookScheme(self.grid, one.codebook()) for one in schemes))
        super().__post_init__()

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """The inverse of `get_config`."""
        return super().from_config({name: item for name, item in config.items() if name != "grid"})

    @property
    def min_tx(self) -> int:
        """Those of all users."""
        return len(self.schemes) * self.num_tx

    def streams(self, num_tx: int) -> list[Scheme]:
        """The users' schemes."""
        if num_tx != self.min_tx:
            raise ValueError(
                f"The {len(self.schemes)} users' schemes span {self.min_tx} transmit antennas, and "
                f"the channel has {num_tx}. Give it that many, and num_users={len(self.schemes)}."
            )
        return list(self.schemes)

    def check_antennas(self, num_tx: int, num_users: int) -> None:
        """The channel needs a user for each scheme."""
        if len(self.streams(num_tx)) != num_users:
            raise ValueError(
                f"There are schemes for {len(self.schemes)} users, and the channel has {num_users}. Give it "
                f"num_users={len(self.schemes)}."
            )

    @property
    def subframe_shape(self) -> tuple[int, int]:
        """That of each user."""
        return self.schemes[0].subframe_shape

    @property
    def num_bits_per_subframe(self) -> int:
        """Those of each user."""
        return self.schemes[0].num_bits_per_subframe

    def encode(self, bits: Any) -> np.ndarray:
        """The first user's codewords."""
        return self.schemes[0].encode(bits)

    _encoded = encode

    def unit_energies(self) -> np.ndarray:
        """Each unit's energy, averaged over the codewords and the users."""
        return np.mean([one.unit_energies() for one in self.schemes], axis=0)

    @cached_property
    def min_squared_distance(self) -> float:
        """The least of any user."""
        return min(one.min_squared_distance for one in self.schemes)
