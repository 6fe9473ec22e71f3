"""The taps, seen from the grid."""

from functools import partial, reduce
from typing import Any

import numpy as np
import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.split import Split, cyclic_extension, doppler_dft
from ..core.values import instance
from ..waveform.modem import demodulated, modulated, strip_prefixes
from .taps import by_tap

MAX_DENSE_UNITS = 8192


def align_to_input(arrays: list[tf.Tensor]) -> tf.Tensor:
    """Stack arrays ``[frame, row, received delay]``, one a tap, as ``[frame, tap, row, sent delay]``."""
    bins = arrays[0].shape[-1]
    return tf.stack([cyclic_extension(x, 0, len(arrays) - 1)[..., tap : tap + bins] for tap, x in enumerate(arrays)], 1)


def doppler_spectra(taps: Split) -> Split:
    """Taps ``[frame, tap, N, M]`` to their DFT over the symbols, ``[frame, tap, Doppler shift, sent delay]``."""
    spectra = doppler_dft(taps).scaled(1 / np.sqrt(taps.re.shape[2]))
    return spectra.map(lambda x: align_to_input(tf.unstack(x, axis=1)))


def symbol_taps(grid: DelayDopplerGrid, h: tf.Tensor) -> Split:
    """``h[batch, sample, tap]`` without its prefixes, as ``[batch, tap, N, M]``, which act cyclically.

    Any axes of antennas become part of the batch. A tap that reaches into a prefix that is not cyclic takes on the
    prefix's phase.
    """
    num_taps = h.shape[-1]
    rows = by_tap(h).map(lambda x: strip_prefixes(grid, tf.reshape(x, [-1, grid.num_time_samples])))
    taps = rows.map(lambda x: tf.reshape(x, [-1, num_taps, *grid.shape]))
    phases = grid.delayed_phases(num_taps)  # AutoGraph cannot convert a := inside a comparison, and warns of it
    if phases is None:
        return taps
    return taps.times(Split.constant(phases.T.reshape(-1, *grid.shape), taps.re.dtype))


def stacked_matrix(grid: DelayDopplerGrid, taps: Split, antennas: tuple[int, ...]) -> tf.Tensor:
    """``[frame, rx x M N, tx x M N]``, from `symbol_taps` that lead with ``frame x rx x tx``."""
    (num_rx, num_tx), size = antennas, grid.num_units
    blocks = tf.reshape(dense_matrix(grid, taps), [-1, num_rx, num_tx, size, size])
    return tf.reshape(tf.transpose(blocks, [0, 1, 3, 2, 4]), [-1, num_rx * size, num_tx * size])


def wrap_phases(grid: DelayDopplerGrid, num_taps: int) -> np.ndarray:
    """``[tap, N, M]``: the phase that a unit takes on when a tap delays it into a later symbol."""
    symbols = (np.arange(num_taps)[:, None, None] + np.arange(grid.num_delay_bins)) // grid.num_delay_bins
    if grid.frame_format == "symbol_cp":
        symbols = 0 * symbols
    return np.exp(-2j * np.pi * symbols * np.arange(grid.num_doppler_bins)[:, None] / grid.num_doppler_bins)


def couplings(grid: DelayDopplerGrid, taps: Split) -> Split:
    """The non-zero part of OTFS's H, from `symbol_taps`.

    Entry ``[frame, p, j, k, l]`` carries x[k, l] into y[j, (l + p) mod M]. Taps that are a multiple of M
    apart join the same two units, and are summed.
    """
    rows, bins = grid.shape
    num_taps = taps.re.shape[1]
    shifts = ((np.arange(rows)[:, None] - np.arange(rows)) % rows).astype(np.int32)
    edges = doppler_spectra(taps).map(lambda x: tf.gather(x, shifts, axis=2))
    edges = edges.times(Split.constant(wrap_phases(grid, num_taps)[:, None], taps.re.dtype))
    if num_taps <= bins:
        return edges
    edges = edges.map(lambda x: tf.pad(x, [[0, 0], [0, -num_taps % bins], [0, 0], [0, 0], [0, 0]]))
    return edges.map(lambda x: tf.reduce_sum(tf.reshape(x, [-1, -(-num_taps // bins), bins, rows, rows, bins]), 1))


def unit_images(grid: DelayDopplerGrid, taps: Split, units: tf.Tensor) -> Split:
    """``[frame, unit, M N]``: the samples that are received of a 1 on each of these units of the flattened frame."""
    return _images(grid, taps, tf.reshape(tf.one_hot(units, grid.num_units, dtype=taps.re.dtype), [-1, *grid.shape]))


def symbol_matrices(grid: DelayDopplerGrid, taps: Split, antennas: tuple[int, ...]) -> Split:
    """``[frame, symbol, rx x M, tx x M]``: from the units of each symbol to its received samples.

    They are all of the channel if the waveform `keeps_symbols`. The taps are as for `stacked_matrix`.
    """
    (num_rx, num_tx), (symbols, size) = antennas, grid.shape
    images = _images(grid, taps, tf.tile(tf.eye(size, dtype=taps.re.dtype)[:, None], [1, symbols, 1]))
    images = images.map(lambda x: tf.reshape(x, [-1, num_rx, num_tx, size, symbols, size]))
    shape = [-1, symbols, num_rx * size, num_tx * size]
    return images.map(lambda x: tf.reshape(tf.transpose(x, [0, 4, 1, 5, 2, 3]), shape))


def _images(grid: DelayDopplerGrid, taps: Split, ones: tf.Tensor) -> Split:
    """``[frame, signal, M N]``: the samples that are received of the real frames ``ones[signal, N, M]``."""
    sent = modulated(grid, Split(ones, tf.zeros_like(ones))).map(lambda x: tf.reshape(x, [-1, grid.num_units]))
    flat = taps.map(lambda x: tf.reshape(x, [-1, x.shape[1], 1, grid.num_units]))
    delayed = (sent.map(partial(tf.gather, indices=at, axis=1)) for at in grid.delayed_samples(taps.re.shape[1]).T)
    return reduce(Split.plus, [flat.part(slice(None), tap).times(one) for tap, one in enumerate(delayed)])


def dense_matrix(grid: DelayDopplerGrid, taps: Split) -> tf.Tensor:
    """``[frame, M N, M N]``, from `symbol_taps`."""
    rows, bins = grid.shape
    if not grid.is_otfs:
        images = unit_images(grid, taps, tf.range(grid.num_units)).map(lambda x: tf.reshape(x, [-1, rows, bins]))
        columns = tf.reshape(demodulated(grid, images).joined(), [-1, grid.num_units, grid.num_units])
        return tf.linalg.matrix_transpose(columns)
    edges = tf.transpose(couplings(grid, taps).joined(), [0, 2, 3, 1, 4])  # [frame, j, k, p, l]
    depth = edges.shape[3]
    edges = tf.reshape(tf.pad(edges, [[0, 0]] * 3 + [[0, 1], [0, 0]]), [-1, rows, rows, (depth + 1) * bins])
    tap = np.minimum((np.arange(bins)[:, None] - np.arange(bins)) % bins, depth)  # [received, sent]
    blocks = tf.gather(edges, (tap * bins + np.arange(bins)).astype(np.int32), axis=3)
    return tf.reshape(tf.transpose(blocks, [0, 1, 3, 2, 4]), [-1, grid.num_units, grid.num_units])


def delay_doppler_matrix(grid: DelayDopplerGrid, h: Any) -> tf.Tensor:
    """The dense H of ``y = H x``, for any waveform, with frames flattened to the index l + k M.

    Parameters
    ----------
    grid : The frame geometry, of at most 8,192 units.
    h : ``[batch, grid.num_time_samples, P]`` or ``[batch, rx, tx, grid.num_time_samples, P]``, complex.

    Returns
    -------
    ``[batch, M N, M N]``, of the dtype of `h`. With antennas, their frames follow each other on both axes.
    """
    instance("grid", grid, DelayDopplerGrid)
    if grid.num_units > MAX_DENSE_UNITS:
        raise ValueError(
            f"A dense matrix of {grid.num_units} units is over the limit of {MAX_DENSE_UNITS}. Use ApplyTaps."
        )
    h = tf.convert_to_tensor(h)
    if h.shape.rank not in (3, 5) or h.shape[-2] != grid.num_time_samples or not h.dtype.is_complex:
        raise ValueError(
            f"h must be complex, of shape [batch, {grid.num_time_samples} time samples, taps], with any "
            f"axes rx and tx after the batch, not {h.dtype.name} {h.shape.as_list()}."
        )
    grid.check_taps(h.shape[-1], "The channel's matrix")
    return stacked_matrix(grid, symbol_taps(grid, h), tuple(h.shape[1:-2]) or (1, 1))
