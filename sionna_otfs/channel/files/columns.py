"""What every format is read into."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .limits import check_padding
from .names import Selection


@dataclass
class Columns:
    """The numbers of a file, in its own units.

    Attributes
    ----------
    names : The part that each heading plays.
    values : By name, a vector with an entry for each path.
    channel : Which channel each path belongs to. With antennas, each pair of them counts as a channel.
    lines : The line of each path in a table.
    first : The number of the first element of an array: 1 in MATLAB, and 0 in Python.
    antennas : Those of the receiver, the users, and the antennas of each user.
    notes : What was left out, and how the rest was read.
    warnings : The same, where the author may have meant something else.
    regrouped : Whether the channels come from anything but a matrix or a full column named ``channel``.
    """

    names: Selection
    values: dict[str, np.ndarray]
    channel: np.ndarray
    lines: Sequence[int] = ()
    first: int = 0
    antennas: tuple[int, ...] = (1, 1, 1)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    regrouped: bool = False

    def place(self, path: int) -> str:
        """Where in the file the path of that number stands."""
        if self.lines:
            return f"Line {self.lines[path]}"
        if self.names.labels or not self.channel.any():
            return f"Path {path + self.first}"
        within = np.count_nonzero(self.channel[:path] == self.channel[path])
        return f"Channel {self.channel[path] // math.prod(self.antennas) + self.first}, path {within + self.first}"


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few, with commas.

    >>> listed(range(5), most=3)
    '0, 1, 2 and 2 more'
    """
    texts = [" ".join(str(item).split())[:60] for item in items]
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def pack_channels(fields: list[np.ndarray], channel: np.ndarray, num_pairs: int) -> list[np.ndarray]:
    """Vectors with an entry for each path to ``[channel and pair of antennas, path]``, with paths of no gain added."""
    reached, number = np.unique(channel // num_pairs, return_inverse=True)
    counts = np.bincount(number * num_pairs + channel % num_pairs, minlength=len(reached) * num_pairs)
    check_padding(len(counts), int(counts.max()))
    order = np.argsort(channel, kind="stable")
    used = np.arange(counts.max()) < counts[:, None]
    packed = [np.zeros(used.shape, vector.dtype) for vector in fields]
    for target, vector in zip(packed, fields):
        target[used] = vector[order]
    return packed
