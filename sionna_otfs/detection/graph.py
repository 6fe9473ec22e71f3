"""The factor graph between observations and symbols, with all its edges or the strongest.

Edges are arranged by the symbol that they end in, so their last two axes are always its [N, M].
"""

from functools import reduce

import numpy as np
import tensorflow as tf

from ..channel.delay_doppler import align_to_input, couplings, doppler_spectra, wrap_phases
from ..channel.operator import RX, TX, Pairs, TimeChannel, to_samples, to_units
from ..core.split import Split, cyclic_extension, doppler_dft
from ..mapping.alphabet import Moments
from ..mapping.index.scheme import IndexModulation


def _sum_at_output(by_tap: tf.Tensor) -> tf.Tensor:
    """``[frame, tap, N, sent delay]`` to ``[frame, N, received delay]``."""
    _, num_taps, _, bins = by_tap.shape
    extended, last = cyclic_extension(by_tap, num_taps - 1, 0), num_taps - 1
    return tf.add_n([extended[:, tap, :, last - tap : last - tap + bins] for tap in range(num_taps)])


class Graph:
    """Holds the entry of H on each edge, and moves values between edges and nodes."""

    def __init__(self, scheme: IndexModulation, coupling: Split) -> None:
        if scheme.num_data_units < scheme.grid.num_units:
            coupling = coupling.scaled(tf.constant(scheme.data_mask(), coupling.re.dtype))
        self.coupling = coupling

    def remainder(self, symbols: Moments) -> tuple[Split, tf.Tensor | float]:
        """The mean and variance of what the edges that were left out add to each observation."""
        return Split(0.0, 0.0), 0.0

    def sum_at_observations(self, edges: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError

    def from_observations(self, observations: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError

    def sum_at_symbols(self, edges: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError

    def from_frames(self, values: tf.Tensor) -> tf.Tensor:
        """From one value for each frame."""
        by_frame = tf.stack([values] * (self.coupling.re.shape[0] // values.shape[0]), axis=1)
        return tf.reshape(by_frame, [-1] + [1] * (self.coupling.re.shape.rank - 1))

    def from_symbols(self, symbols: tf.Tensor) -> tf.Tensor:
        return symbols[(slice(None), *[None] * (self.coupling.re.shape.rank - 3))]


class FullGraph(Graph):
    """Every edge, as ``[frame, tap, received Doppler bin, N, M]``."""

    def __init__(self, scheme: IndexModulation, taps: Split) -> None:
        super().__init__(scheme, couplings(scheme.grid, taps))

    def sum_at_observations(self, edges: tf.Tensor) -> tf.Tensor:
        return _sum_at_output(tf.reduce_sum(edges, axis=3))

    def from_observations(self, observations: tf.Tensor) -> tf.Tensor:
        return align_to_input([observations] * self.coupling.re.shape[1])[:, :, :, None]

    def sum_at_symbols(self, edges: tf.Tensor) -> tf.Tensor:
        # XLA would merge two sums in a row into one that it cannot vectorise. The extra column stops that.
        return tf.reduce_sum(cyclic_extension(tf.reduce_sum(edges, axis=2), 0, 8), axis=1)[..., :-8]


class StrongestGraph(Graph):
    """The (tap, Doppler shift) pairs of the most energy in each frame, as ``[frame, edge, N, M]``."""

    def __init__(self, scheme: IndexModulation, taps: Split, num_edges: int) -> None:
        rows, bins = scheme.grid.shape
        num_taps = taps.re.shape[1]
        self._num_taps = min(num_taps, bins)
        folds = range(0, num_taps, bins)  # taps that are M apart make one edge
        spare = len(folds) * self._num_taps - num_taps
        spectra = doppler_spectra(taps).map(lambda x: tf.pad(x, [[0, 0], [0, spare], [0, 0], [0, 0]]))
        energies = tf.reshape(tf.reduce_mean(spectra.power(), axis=3), [-1, len(folds), self._num_taps * rows])
        energies = tf.reduce_sum(energies, axis=1)
        kept = tf.math.top_k(energies, num_edges).indices
        tap, shift = kept // rows, kept % rows
        spectra = spectra.map(lambda x: tf.reshape(x, [-1, (num_taps + spare) * rows, 1, bins]))
        phases = Split.constant(wrap_phases(scheme.grid, num_taps + spare), taps.re.dtype)

        def edges(first: int) -> Split:
            gains = spectra.map(lambda x: tf.gather(x, kept + first * rows, batch_dims=1))
            return gains.times(phases.map(lambda x: tf.gather(x, tap + first)))

        super().__init__(scheme, reduce(Split.plus, map(edges, folds)))
        dropped = 1 - tf.reduce_sum(tf.one_hot(kept, energies.shape[1], dtype=energies.dtype), axis=1)
        self._dropped_power = tf.reduce_sum(energies * dropped, axis=1)[:, None, None]
        dropped = tf.tile(tf.reshape(dropped, [-1, self._num_taps, rows, 1]), [1, len(folds), 1, 1])[:, :num_taps]
        self._grid = scheme.grid
        self._dropped = TimeChannel(scheme.grid, doppler_dft(doppler_dft(taps).scaled(dropped), inverse=True))
        # For each row of each edge, the row of [frame x tap x N] that observes it
        tables = tap + np.arange(kept.shape[0])[:, None] * self._num_taps
        self._observed_rows = tables[..., None] * rows + (np.arange(rows) + shift[..., None]) % rows

    def remainder(self, symbols: Moments) -> tuple[Split, tf.Tensor | float]:
        mean = to_units(self._grid, self._dropped.apply(to_samples(self._grid, Split(symbols.re, symbols.im))))
        return mean, self._dropped_power * tf.reduce_mean(symbols.variance, axis=[1, 2], keepdims=True)

    def sum_at_observations(self, edges: tf.Tensor) -> tf.Tensor:
        frames, _, rows, bins = edges.shape
        by_tap = tf.math.unsorted_segment_sum(edges, self._observed_rows, frames * self._num_taps * rows)
        return _sum_at_output(tf.reshape(by_tap, [frames, -1, rows, bins]))

    def from_observations(self, observations: tf.Tensor) -> tf.Tensor:
        by_tap = align_to_input([observations] * self._num_taps)
        return tf.gather(tf.reshape(by_tap, [-1, observations.shape[-1]]), self._observed_rows)

    def sum_at_symbols(self, edges: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(edges, axis=1)


class ArrayGraph(Graph):
    """A graph for each pair of antennas, joined at the stacked nodes. Edges lead with ``frame x rx x tx``."""

    def __init__(self, each: Graph, antennas: tuple[int, ...]) -> None:
        self._each, self._pairs, self.coupling = each, Pairs(antennas), each.coupling

    def remainder(self, symbols: Moments) -> tuple[Split, tf.Tensor | float]:
        mean, variance = self._each.remainder(Moments(*(self._pairs.spread(x, TX) for x in symbols)))
        if not tf.is_tensor(variance):
            return mean, variance
        return mean.map(lambda x: self._pairs.summed(x, RX)), self._pairs.summed(variance + 0 * mean.re, RX)

    def sum_at_observations(self, edges: tf.Tensor) -> tf.Tensor:
        return self._pairs.summed(self._each.sum_at_observations(edges), RX)

    def from_observations(self, observations: tf.Tensor) -> tf.Tensor:
        return self._each.from_observations(self._pairs.spread(observations, RX))

    def sum_at_symbols(self, edges: tf.Tensor) -> tf.Tensor:
        return self._pairs.summed(self._each.sum_at_symbols(edges), TX)

    def from_symbols(self, symbols: tf.Tensor) -> tf.Tensor:
        return self._each.from_symbols(self._pairs.spread(symbols, TX))


def factor_graph(scheme: IndexModulation, taps: Split, max_edges: int | None, antennas: tuple[int, ...]) -> Graph:
    """The graph with at most `max_edges` edges from each symbol to each receive antenna."""
    rows, bins = scheme.grid.shape
    if max_edges is None or max_edges >= min(taps.re.shape[1], bins) * rows:
        graph: Graph = FullGraph(scheme, taps)
    else:
        graph = StrongestGraph(scheme, taps, max_edges)
    return ArrayGraph(graph, antennas) if antennas != (1, 1) else graph
