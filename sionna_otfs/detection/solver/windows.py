"""The LMMSE step of OFDM, at a cost that grows linearly with the subcarriers.

Conjugate gradients on each symbol's samples give the exact estimate. Its covariance needs an inverse, but interference
decays with the distance between two subcarriers. So that inverse is taken in *windows* of subcarriers, which overlap by
half. Each window counts what is still unknown of the subcarriers outside it as noise, and only its middle half is kept.

The units of DFT-spread OFDM are the samples themselves, which interfere only within the taps. Its windows hold samples.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorflow as tf

from ...channel.operator import inner, operator_of, to_samples, to_units
from ...core.dense import gram, inverse, inverse_factor, product
from ...core.split import Split
from ...mapping.codewords import Subframes
from ..chunked import Received
from .places import Joint, Step
from .pooled import conjugate_gradients

_STANDARD_ERRORS = 6  # of a symbol's residual. Noise alone passes that in under one symbol of 100,000


def _times(rows: Split, matrix: np.ndarray) -> Split:
    re, im = Split.constant(matrix, rows.re.dtype)
    return Split(rows.re @ re - rows.im @ im, rows.re @ im + rows.im @ re)


def _subcarrier_band(taps: Split, distances: np.ndarray) -> Split:
    """``[pair x symbol x d, m]``, by a DFT over each symbol's samples and one over the taps."""
    _, num_taps, symbols, count = taps.re.shape
    kernel = np.exp(-2j * np.pi * np.outer(np.arange(count), distances) / count) / count
    spectra = _times(taps.map(lambda x: tf.reshape(x, [-1, count])), kernel)
    spectra = spectra.map(lambda x: tf.linalg.matrix_transpose(tf.reshape(x, [-1, num_taps, symbols * distances.size])))
    delays = np.exp(-2j * np.pi * np.outer(np.arange(num_taps), np.arange(count) - count // 2) / count)
    return _times(spectra.map(lambda x: tf.reshape(x, [-1, num_taps])), delays)


def _sample_band(taps: Split, distances: np.ndarray) -> Split:
    """Likewise for units that are the samples themselves. The distances count from the middle tap."""
    _, num_taps, _, count = taps.re.shape
    delays = distances[:, None] + num_taps // 2
    places = delays.clip(0, num_taps - 1) * count + (np.arange(count) + delays) % count
    by_symbol = taps.map(lambda x: tf.reshape(tf.transpose(x, [0, 2, 1, 3]), [-1, num_taps * count]))
    return by_symbol.map(lambda x: tf.gather(x, places, axis=1) * ((delays >= 0) & (delays < num_taps)))


class WindowStep:
    """A `PlaceStep` with windows of `size` subcarriers.

    A frame is rough if the interference from outside a window exceeds `most_outside` times the noise.
    """

    def __init__(self, subframes: Subframes, received: Received, size: int, tolerance: float, max_steps: int) -> None:
        (symbols, count), (num_rx, num_tx), no = subframes.grid.shape, received.antennas, received.no
        self._grid, self._limits = replace(subframes.grid, num_doppler_bins=1), (tolerance**2, max_steps)
        self._symbols, self._size, self._frames, num_taps = symbols, size, no.shape[0], received.taps.re.shape[1]
        # For conjugate gradients, each symbol is a frame of its own.
        taps = received.taps.map(lambda x: tf.reshape(x, [self._frames, -1, symbols * count]))
        taps = taps.map(lambda x: tf.reshape(self._by_symbol(x), [-1, num_taps, 1, count]))
        self._channel, self._no = operator_of(self._grid, taps, received.antennas), no
        self._no_by_symbol = tf.repeat(no, symbols, axis=0)[..., None]
        self._y = to_samples(
            self._grid, received.y.map(lambda x: self._by_symbol(tf.reshape(x, [self._frames, num_rx, -1])))
        )

        # The gain from unit m to what is received at m + d, [frame, rx, tx, symbol, d, m]
        distances, pairs = np.arange(1 - size, size), [self._frames, num_rx, num_tx]
        band_of = _subcarrier_band if subframes.grid.waveform.has_subcarriers else _sample_band
        band = band_of(received.taps, distances).map(lambda x: tf.reshape(x, [*pairs, symbols, -1, count]))
        whole = tf.reduce_sum(tf.reshape(received.taps.power(), [*pairs, num_taps, symbols, count]), axis=[3, 5])
        self._far = tf.nn.relu(whole - tf.reduce_sum(band.power(), axis=[4, 5])) / count  # [frame, rx, tx, symbol]
        self._near = band.power() * (distances != 0)[:, None]
        self._sources = (np.arange(count) - distances[:, None]) % count + count * np.arange(distances.size)[:, None]
        columns = band.map(
            lambda x: tf.reshape(tf.transpose(x, [0, 1, 4, 2, 3, 5]), [self._frames, -1, num_tx, symbols * count])
        )
        self._own = gram(columns).scaled(1 / no[..., None])

        # A window's subcarriers, with the middle ones last: [subcarrier, window]
        offsets = np.roll(np.arange(size) - size // 4, size // 4)
        self._members = (offsets[:, None] + np.arange(0, count, size // 2)) % count
        entries = (offsets[:, None, None] - offsets[:, None] + size - 1) * count + self._members
        self._is_off_diagonal = 1 - np.eye(size)[:, None, :, None, None, None]
        windows = band.map(lambda x: tf.gather(tf.reshape(x, [*pairs, symbols, -1]), entries, axis=4))
        # [frame, row, rx, column, tx, symbol, window]
        self._windows = windows.map(lambda x: tf.transpose(x, [0, 4, 1, 5, 2, 3, 6]))

    def _by_symbol(self, x: tf.Tensor) -> tf.Tensor:
        """From ``[frame, antenna, place]`` to ``[frame x symbol, antenna, subcarrier]``."""
        by_symbol = tf.transpose(tf.reshape(x, [self._frames, x.shape[1], self._symbols, -1]), [0, 2, 1, 3])
        return tf.reshape(by_symbol, [-1, *by_symbol.shape[2:]])

    def _by_frame(self, x: tf.Tensor) -> tf.Tensor:
        by_frame = tf.transpose(tf.reshape(x, [self._frames, self._symbols, *x.shape[1:]]), [0, 2, 1, 3])
        return tf.reshape(by_frame, [self._frames, x.shape[1], -1])

    def _in_windows(self, x: tf.Tensor) -> tf.Tensor:
        """From ``[frame, ..., place]`` to ``[frame, subcarrier, ..., symbol, window]``."""
        found = tf.gather(tf.reshape(x, [*x.shape[:-1], self._symbols, -1]), self._members, axis=-1)
        rank = found.shape.rank
        return tf.transpose(found, [0, rank - 2, *range(1, rank - 2), rank - 1])

    def _covariance(self, inv_cov: Split, variance: tf.Tensor) -> tuple[Split, tf.Tensor]:
        """Of each place, if the units outside its window have this `variance`; and the most interference of those."""
        frames, size, num_rx, _, num_tx, symbols, _ = self._windows.re.shape
        by_symbol = tf.reshape(variance, [frames, 1, num_tx, symbols, 1, -1])
        sent = tf.reshape(tf.reduce_sum(self._near * by_symbol, axis=2), [frames, num_rx, symbols, -1])
        arriving = tf.add_n(tf.unstack(tf.gather(sent, self._sources, axis=3), axis=3))
        arriving += tf.reduce_sum(self._far * tf.reduce_mean(by_symbol, axis=[4, 5]), axis=2)[..., None]
        inside = self._windows.power() * self._is_off_diagonal * self._in_windows(variance)[:, None, None]
        inside = tf.add_n(tf.unstack(tf.reshape(inside, [frames, size, num_rx, size * num_tx, symbols, -1]), axis=3))
        outside = tf.nn.relu(self._in_windows(tf.reshape(arriving, [frames, num_rx, -1])) - inside)
        rows = self._windows.scaled(tf.math.rsqrt(self._no[..., None, None] + outside)[:, :, :, None, None])
        normal = gram(rows.map(lambda x: tf.reshape(x, [frames, size * num_rx, size * num_tx, -1])))
        identity = np.eye(size)[:, None, :, None, None, None]
        priors = inv_cov.map(lambda x: tf.reshape(self._in_windows(x)[:, :, :, None] * identity, normal.re.shape))
        half = size * num_tx // 2
        factor = inverse_factor(normal.plus(priors), 1e-3).part(slice(None), slice(half, None), slice(half, None))
        factor = factor.map(
            lambda x: tf.transpose(tf.reshape(x, [frames, half, size // 2, num_tx, -1]), [0, 1, 3, 4, 2])
        )

        def by_place(x: tf.Tensor) -> tf.Tensor:
            x = tf.reshape(x, [frames, num_tx, num_tx, symbols, -1])[..., : self._grid.num_delay_bins]
            return tf.reshape(x, [frames, num_tx, num_tx, -1])

        return gram(factor).map(by_place), tf.reduce_max(outside, axis=[1, 2, 3, 4])

    def __call__(self, prior: Joint, start: Split, variance: tf.Tensor, most_outside: float = 1.0) -> Step:
        (covariance, outside), grid, channel = self._covariance(prior.inv_cov, variance), self._grid, self._channel
        no = self._no_by_symbol

        def vector(x: Split) -> tf.Tensor:
            return tf.stack(x.map(self._by_symbol), axis=1)

        def times(matrix: Split) -> Callable[[tf.Tensor], tf.Tensor]:
            num_tx = matrix.re.shape[1]
            by_symbol = matrix.map(lambda x: self._by_symbol(tf.reshape(x, [self._frames, num_tx**2, -1])))
            by_symbol = by_symbol.map(lambda x: tf.reshape(x, [-1, num_tx, num_tx, x.shape[2]]))
            return lambda x: tf.stack(product(by_symbol, Split(x[:, 0], x[:, 1])), axis=1)

        def sent(x: tf.Tensor) -> tf.Tensor:
            return channel.apply(to_samples(grid, Split(x[:, 0], x[:, 1])))

        def matched(samples: tf.Tensor) -> tf.Tensor:
            return tf.stack(to_units(grid, channel.adjoint(samples)), axis=1) / no

        with_prior, jacobi, spread = map(times, (prior.inv_cov, inverse(self._own.plus(prior.inv_cov)), covariance))
        first = vector(start)
        residual = matched(self._y - sent(first)) + vector(prior.weighted) - with_prior(first)
        step, _, left = conjugate_gradients(
            lambda x: matched(sent(x)) + with_prior(x),
            jacobi,
            lambda x, _: inner(x, spread(x)),
            residual,
            *self._limits,
        )
        # A last step on the diagonal spares the nearly certain units, whose small errors step 2 would magnify.
        mean = first + step + jacobi(left)
        # Decisions that are sure and wrong have no variance, but they leave a residual in their symbol.
        unexplained = self._y - sent(mean)
        excess = tf.reshape(inner(unexplained, unexplained) / no - 1, [self._frames, -1])
        is_rough = tf.reduce_max(excess, axis=1) > _STANDARD_ERRORS / np.sqrt(self._y.shape[2] * self._y.shape[3])
        is_rough |= outside > most_outside * self._no[:, 0, 0]
        return Step.of(prior, Split(*tf.unstack(mean, axis=1)).map(self._by_frame), covariance, is_rough)
