"""Orthogonal time sequency multiplexing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.grid import Waveform

_MAX_SYMBOLS = 4096  # the transform is a dense matrix


@dataclass(frozen=True)
class OTSM(Waveform):
    r"""Orthogonal time sequency multiplexing: OTFS with the Walsh transform in place of the DFT.

    Row k of the frame rides on the Walsh sequence $w_k$, which changes its sign k times. N must be a power of two.

    $$ s[n M + l] = \frac{1}{\sqrt{N}} \sum_k x[k, l] \, w_k[n] $$

    References
    ----------
    Thaj et al. (2021).

    Examples
    --------
    A symbol in row 1 is a train of pulses that changes its sign once:

    >>> grid = so.DelayDopplerGrid(2, 4, prefix_length=0, waveform=so.OTSM())
    >>> x = np.zeros((1, 4, 2))
    >>> x[0, 1, 0] = 1
    >>> s = so.Modulator(grid)(x)
    >>> [round(2 * sample.real) for sample in s[0].numpy().tolist()]
    [1, 0, 1, 0, -1, 0, -1, 0]
    """

    keeps_delay_bins = True

    def spreads_evenly(self, grid: Any) -> bool:
        return True

    def check(self, grid: Any) -> None:
        size = grid.num_doppler_bins
        if size & (size - 1) or size > _MAX_SYMBOLS:
            raise ValueError(
                f"OTSM needs num_doppler_bins to be a power of two up to {_MAX_SYMBOLS}, not {size}. "
                f"Use {min(_MAX_SYMBOLS, 1 << (size.bit_length() - 1))}."
            )

    def to_samples(self, grid: Any, x: Any) -> Any:
        import tensorflow as tf  # here, so that scenarios are checked without it
        from scipy.linalg import hadamard

        from ..core.split import Split

        rows = hadamard(grid.num_doppler_bins)
        walsh = rows[np.argsort(np.count_nonzero(np.diff(rows), axis=1))] / np.sqrt(len(rows))
        return Split.of(x).map(lambda part: tf.constant(walsh, part.dtype) @ part).joined()

    def to_units(self, grid: Any, s: Any) -> Any:
        return self.to_samples(grid, s)  # the matrix is symmetric and orthogonal
