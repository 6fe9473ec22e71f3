"""AFDM and OCDM: one DFT over the whole frame, between two chirps."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.grid import Waveform
from ..core.values import integer, real


@dataclass(frozen=True)
class Chirped(Waveform):
    """``s[n] = exp(j 2 pi after[n]) sum_m x[m] exp(j 2 pi (before[m] + m n / L)) / sqrt(L)``, with L = M N."""

    def _cycles(self, grid: Any) -> tuple[np.ndarray, np.ndarray]:
        """`before` and `after`."""
        raise NotImplementedError

    def _transform(self, grid: Any, x: Any, inverse: bool) -> Any:
        import tensorflow as tf  # here, so that scenarios are checked without it

        from ..core.split import Split, dft

        before, after = (np.exp(2j * np.pi * (cycles % 1)) for cycles in self._cycles(grid))
        chirps = (after.conj(), before.conj()) if inverse else (before, after)
        first, last = (Split.constant(chirp, x.dtype.real_dtype) for chirp in chirps)
        flat = Split.of(x).map(lambda part: tf.reshape(part, [-1, grid.num_units]))
        return dft(flat.times(first), not inverse).times(last).map(lambda part: tf.reshape(part, tf.shape(x))).joined()

    def to_samples(self, grid: Any, x: Any) -> Any:
        return self._transform(grid, x, inverse=False)

    def to_units(self, grid: Any, s: Any) -> Any:
        return self._transform(grid, s, inverse=True)


@dataclass(frozen=True)
class AFDM(Chirped):
    r"""Affine frequency division multiplexing: a chirp for each unit, over the whole frame.

    With the frame flattened to the index m = l + k M, and L = M N:

    $$ s[n] = \frac{1}{\sqrt{L}} \sum_m x[m] \, e^{j 2 \pi (c_1 n^2 + c_2 m^2 + m n / L)} $$

    A path with a delay of d samples and a Doppler shift of k bins moves a symbol by ``k - 2 L c1 d`` units. One prefix
    for the frame is chirp-periodic: it continues that formula to negative n. With ``frame_format="symbol_cp"``, each
    M samples get a cyclic one.

    Parameters
    ----------
    c1 : By default ``(2 k + 1) / (2 L)``, which keeps apart the paths with Doppler shifts of up to k bins.
    c2 : By default ``1 / (2 pi L)``, which is irrational and below ``1 / (2 L)``, as full diversity asks.
    max_doppler : In hertz. k is this in bins, rounded up, plus the `guard`. A scenario gives its channel's. Without it,
        k is the most that leaves room for every delay within the prefix, which suits any channel that fits the frame.
    guard : Bins for the leakage of a Doppler shift that lies between two.

    References
    ----------
    Bemani et al. (2023).

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(64, 16, waveform=so.AFDM(max_doppler=1112.0))
    >>> grid.waveform.rates(grid)[0] * 2 * 1024
    7.0
    """

    c1: float | None = field(
        default=None, metadata={"about": "The chirp rate in time. By default it follows from `max_doppler` and `guard`"}
    )
    c2: float | None = field(
        default=None, metadata={"about": "The chirp rate over the units. By default 1 / (2 pi M N)"}
    )
    max_doppler: float | None = field(
        default=None, metadata={"about": "The largest Doppler shift in hertz. By default the channel's"}
    )
    guard: int = field(default=1, metadata={"about": "Extra Doppler bins for the leakage of fractional shifts"})

    def __post_init__(self) -> None:
        for name, low in (("c1", -math.inf), ("c2", -math.inf), ("max_doppler", 0)):
            if getattr(self, name) is not None:
                self._set(name, real(name, getattr(self, name), low))
        self._set("guard", integer("guard", self.guard, 0))

    def _needed(self, grid: Any) -> int | None:
        """The channel's Doppler bins on each side."""
        return None if self.max_doppler is None else math.ceil(self.max_doppler / grid.doppler_resolution - 1e-9)

    @staticmethod
    def _room(grid: Any) -> int:
        """The most Doppler bins on each side that leave room for every delay within the prefix."""
        return max(0, (grid.num_units // (grid.prefix_length + 1) - 1) // 2)

    def check(self, grid: Any) -> None:
        """Warn if the frame cannot keep apart all the delays and Doppler shifts."""
        needed, room = self._needed(grid), self._room(grid)
        if self.c1 is None and needed and needed + self.guard > room:
            warnings.warn(
                f"AFDM needs a Doppler span of {needed + self.guard} bins on each side, for {self.max_doppler:.0f} Hz "
                f"and a guard of {self.guard}, but {grid.num_units} units with a prefix of {grid.prefix_length} hold "
                f"only {room}. c1 is set for {room}, so paths may overlap and lose diversity. Use more units or a "
                "shorter prefix, or set c1.",
                stacklevel=2,
            )

    def rates(self, grid: Any) -> tuple[float, float]:
        """c1 and c2 on this grid."""
        size, needed, room = grid.num_units, self._needed(grid), self._room(grid)
        bins = room if needed is None else min(needed + self.guard, room)
        c1 = (2 * bins + 1) / (2 * size) if self.c1 is None else self.c1
        return c1, 1 / (2 * math.pi * size) if self.c2 is None else self.c2

    def _cycles(self, grid: Any) -> tuple[np.ndarray, np.ndarray]:
        (c1, c2), squares = self.rates(grid), np.arange(grid.num_units, dtype=float) ** 2
        return c2 * squares, c1 * squares

    def _resolved(self, grid: Any) -> dict[str, Any]:
        return dict(zip(("c1", "c2"), self.rates(grid))) | {"guard": None, "max_doppler": None}

    def spreads_evenly(self, grid: Any) -> bool:
        """Only if no two paths can move a symbol alike. Without `max_doppler`, 1 bin in 8 is allowed for."""
        size, needed = grid.num_units, self._needed(grid)
        reach = 2 * (math.ceil(grid.num_doppler_bins / 8) if needed is None else needed)
        shifts = 2 * size * self.rates(grid)[0] * np.arange(1, grid.prefix_length + 1)
        return bool(np.all(np.abs((shifts + size / 2) % size - size / 2) > reach))

    def prefix_phases(self, grid: Any) -> np.ndarray | None:
        times = np.arange(-grid.prefix_length, 0)
        phases = np.exp(2j * np.pi * self.rates(grid)[0] * (times**2 - (times % grid.num_units) ** 2))
        return None if grid.period < grid.num_units or np.allclose(phases, 1, 0, 1e-7) else phases


@dataclass(frozen=True)
class OCDM(Chirped):
    r"""Orthogonal chirp division multiplexing: shifts of one chirp, which sweeps the band once in the frame.

    It is the inverse discrete Fresnel transform. With the frame flattened to the index m = l + k M, L = M N, and
    o = 0 for an even L and 1/2 for an odd one:

    $$ s[n] = \frac{e^{j \pi / 4}}{\sqrt{L}} \sum_m x[m] \, e^{-j \pi (m + o - n)^2 / L} $$

    A path moves a symbol by its delay plus its Doppler shift, so two paths can meet, and units fade unevenly.

    References
    ----------
    Ouyang and Zhao (2016).

    Examples
    --------
    One symbol is a chirp, of equal power in all eight samples:

    >>> grid = so.DelayDopplerGrid(2, 4, prefix_length=0, waveform=so.OCDM())
    >>> x = np.zeros((1, 4, 2))
    >>> x[0, 1, 0] = 1
    >>> s = so.Modulator(grid)(x)
    >>> np.allclose(np.abs(s) ** 2, 1 / 8)
    True
    """

    def _cycles(self, grid: Any) -> tuple[np.ndarray, np.ndarray]:
        size = grid.num_units
        index, offset = np.arange(size), size % 2 / 2
        return 1 / 8 - (index + offset) ** 2 / (2 * size), -index * (index - 2 * offset) / (2 * size)
