"""Orthogonal chirp division multiplexing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .chirps import Chirped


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
