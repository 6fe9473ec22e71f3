"""A scheme that is given as a table of its codewords."""

import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.values import choice
from ..files.arrays import read_array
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
    if array.ndim != 3 or not array.size:
        raise ValueError(f"The codewords must have the axes {_LAYOUT}, and not the shape {array.shape}.")
    return array


def checked_codewords(codewords: Any, along: str | None) -> np.ndarray:
    """A copy that is complex and has three axes, from an array or a file."""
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
    codewords : ``[2^p, Doppler, delay]``. Row i is sent for the bits of i, most significant first, as it is given:
        nothing is scaled. Or a .npz, .npy or .mat file that holds this array alone, or under the name ``codewords``.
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
        self._set("along", None)  # the array now has three axes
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
        return self.codewords.shape[1:]

    @property
    def num_bits_per_subframe(self) -> int:
        """p, the number of bits that one subframe carries."""
        return len(self.codewords).bit_length() - 1

    def encode(self, bits: Any) -> np.ndarray:
        """From ``bits[subframe, p]`` to their codewords."""
        return self.codewords[np.asarray(bits, int) @ (1 << np.arange(self.num_bits_per_subframe)[::-1])]

    def _encoded(self, bits: np.ndarray) -> np.ndarray:
        return self.encode(bits)
