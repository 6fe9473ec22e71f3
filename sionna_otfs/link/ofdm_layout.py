"""The frame of the OFDM baseline."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._values import choice, instance, integer
from ..grid import DelayDopplerGrid


def ofdm_grid(grid: DelayDopplerGrid) -> DelayDopplerGrid:
    """The same subcarriers and symbols, with the prefix on each symbol."""
    if instance("grid", grid, DelayDopplerGrid).prefix_length > grid.num_delay_bins:
        raise ValueError(
            f"OFDM cannot have a prefix of {grid.prefix_length} on {grid.num_delay_bins} subcarriers. "
            "Use more subcarriers."
        )
    return replace(grid, frame_format="symbol_cp")


def pilot_layout(grid: DelayDopplerGrid, receiver: str, csi: str, pilot_symbols: Sequence[int] | None) -> list[int]:
    """The symbols that carry pilots: by default none with perfect CSI, else every third or so, end to end."""
    choice("receiver", receiver, ("one_tap", "lmmse"))
    if choice("csi", csi, ("perfect", "ls", "smoothed")) != "perfect" and receiver == "lmmse":
        raise ValueError(
            f"receiver='lmmse' needs the taps within each symbol, which csi={csi!r} cannot give. Use 'one_tap'."
        )
    last = grid.num_doppler_bins - 1
    if pilot_symbols is None:
        pilot_symbols = (
            []
            if csi == "perfect"
            else np.linspace(0, last, max(1, round(5 * (last + 1) / 16))).round().astype(int).tolist()
        )
    symbols = sorted({integer("A pilot symbol", symbol, 0, last) for symbol in pilot_symbols})
    if len(symbols) > last or (csi != "perfect" and not symbols):
        raise ValueError(
            f"pilot_symbols={symbols} must leave one of the {last + 1} symbols for data, "
            f"and csi={csi!r} needs one pilot."
        )
    return symbols
