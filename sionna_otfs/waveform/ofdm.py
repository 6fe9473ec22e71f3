"""Orthogonal frequency division multiplexing, plain and spread by a DFT."""

from dataclasses import dataclass
from typing import Any

from ..core.grid import Waveform


@dataclass(frozen=True)
class OFDM(Waveform):
    r"""Orthogonal frequency division multiplexing: row n of the frame is a symbol, and column m a subcarrier.

    $$ s[n M + l] = \frac{1}{\sqrt{M}} \sum_m x[n, m] \, e^{j 2 \pi (m - \lfloor M / 2 \rfloor) l / M} $$

    The lowest frequency comes first, as in Sionna, and each symbol has a cyclic prefix whatever the grid's
    `frame_format`. With index modulation this is OFDM-IM. `OFDMLink` is the same signal with Sionna's own receivers.

    Examples
    --------
    The subcarrier at 0 Hz in the second of two symbols, each with a prefix of one sample:

    >>> grid = so.DelayDopplerGrid(4, 2, prefix_length=1, waveform=so.OFDM())
    >>> x = np.zeros((1, 2, 4))
    >>> x[0, 1, 2] = 1
    >>> [round(2 * sample.real) for sample in so.Modulator(grid)(x)[0].numpy().tolist()]
    [0, 0, 0, 0, 0, 1, 1, 1, 1, 1]
    """

    keeps_symbols = has_subcarriers = True

    def _transform(self, grid: Any, x: Any, inverse: bool) -> Any:
        import tensorflow as tf  # here, so that scenarios are checked without it

        from ..core.split import Split, dft

        def rolled(rows: Split, first: int) -> Split:
            return rows.map(lambda x: tf.concat([x[..., first:], x[..., :first]], axis=-1))

        rows, middle = Split.of(x), grid.num_delay_bins // 2
        return (rolled(dft(rows), -middle) if inverse else dft(rolled(rows, middle), inverse=True)).joined()

    def to_samples(self, grid: Any, x: Any) -> Any:
        return self._transform(grid, x, inverse=False)

    def to_units(self, grid: Any, s: Any) -> Any:
        return self._transform(grid, s, inverse=True)


@dataclass(frozen=True)
class DFTSpreadOFDM(Waveform):
    """OFDM whose symbols are first spread over all M subcarriers by a DFT, as in the uplink of LTE.

    The two transforms cancel. So each row of the frame is sent as it is, on a single carrier, and has a cyclic prefix
    whatever the grid's `frame_format`. A unit meets all frequencies, but only the time of its own symbol.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(2, 2, prefix_length=1, waveform=so.DFTSpreadOFDM())
    >>> so.Modulator(grid)(np.array([[[1, 2], [3, 4]]])).numpy().real.tolist()
    [[2.0, 1.0, 2.0, 4.0, 3.0, 4.0]]
    """

    keeps_symbols = keeps_delay_bins = True

    def to_samples(self, grid: Any, x: Any) -> Any:
        return x

    def to_units(self, grid: Any, s: Any) -> Any:
        return s
