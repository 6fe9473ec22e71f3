"""Proposal distributions that are the true one times ``exp(-energy)``, for the energy that part of a frame receives.

A family of them is a mixture. It draws coefficients, and gives each member's density over the true one.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ...core.dense import inverse_factor
from ...core.layer import unfold
from ...core.split import Split, power
from ...mapping.alphabet import log_sum
from .sources import Shapes

_MAX_OWN_FACTOR = 65  # rows, up to which elimination beats XLA's blocked Cholesky factorisation


def energy_form(shapes: Shapes, times: np.ndarray) -> tf.Tensor:
    """``[frame, K, K]``: the A for which ``v^H A v`` is the taps' power, averaged over `times`."""
    first, second = (tf.matmul(tf.math.conj(x), x, transpose_b=True) for x in (shapes.basis(times), shapes.responses))
    return first * second / times.size


def image_forms(shapes: Shapes, times: np.ndarray, signals: np.ndarray) -> tf.Tensor:
    """``[frame, signal, K, K]``: likewise the energy that is received of ``signals[signal, time, row, tap]``."""
    count, num_times, rows, num_taps = signals.shape
    size = shapes.responses.shape[1]
    images = tf.reshape(shapes.responses, [-1, num_taps]) @ tf.constant(signals.reshape(-1, num_taps).T)
    images = tf.reshape(images, [-1, size, count, num_times, rows]) * shapes.basis(times)[:, :, None, :, None]
    images = tf.transpose(tf.reshape(images, [-1, size, count, num_times * rows]), [0, 2, 1, 3])
    return tf.matmul(tf.math.conj(images), images, transpose_b=True)


def _inverse_factors(matrices: tf.Tensor) -> tf.Tensor:
    size = matrices.shape[-1]
    flat = tf.reshape(matrices, [-1, size, size])
    if size <= _MAX_OWN_FACTOR:
        factors = inverse_factor(Split.of(flat), 1.0).joined()
    else:
        identity = tf.zeros_like(flat) + np.eye(size)
        factors = tf.linalg.triangular_solve(tf.linalg.cholesky(flat), identity)
    return tf.reshape(factors, [-1, *matrices.shape[1:]])


def log_chances(lower: dict[tuple[int, int], Split], has_direct: bool) -> tf.Tensor:
    """`FormProposals.log_chances` of very many small forms, which are given entry by entry of their lower triangle."""
    entries, size, product = dict(lower), max(lower)[0] + 1, 1.0
    for step in range(size - has_direct):  # Gaussian elimination of I + A
        pivot = 1 + tf.maximum(entries[step, step].re, 0.0)
        product *= pivot
        for row in range(step + 1, size):
            for column in range(step + 1, row + 1):
                update = entries[column, step].conj_times(entries[row, step]).scaled(1 / pivot)
                entries[row, column] = entries[row, column].minus(update)
    return -tf.math.log(product) - (entries[size - 1, size - 1].re if has_direct else 0.0)


def _rows(x: tf.Tensor, chosen: tf.Tensor) -> tf.Tensor:
    """For each frame, its chosen member of ``x[frame or 1, member, ...]``."""
    first = tf.range(tf.shape(chosen)[0]) % tf.shape(x)[0] * x.shape[1]
    return tf.gather(tf.reshape(x, [-1, *x.shape[2:]]), first + chosen)


class FormProposals:
    """Members ``CN(0, (I + A)^-1)``, one for each of ``forms[frame, member, K, K]``. Fewer forms than frames repeat.

    A direct path is a last coefficient that is held as it is, which gives the others a mean.

    Attributes
    ----------
    log_chances : ``[frame or 1, member]``: of the mean of ``exp(-v^H A v)`` under the true distribution.
    """

    def __init__(self, forms: tf.Tensor, has_direct: bool) -> None:
        self._forms, self._has_direct = forms, has_direct
        self._factors = _inverse_factors(forms + np.eye(forms.shape[-1]))
        diagonals = tf.math.real(tf.linalg.diag_part(self._factors))
        self.log_chances = 2 * tf.reduce_sum(tf.math.log(diagonals[..., : forms.shape[-1] - has_direct]), axis=2)
        # The last pivot is 1 plus the energy that is left at the mean of a direct path of gain 1.
        self._least_energy = (diagonals[..., -1] ** -2 - 1) * has_direct
        self.log_chances -= self._least_energy

    def draw(self, white: tf.Tensor, member: tf.Tensor) -> tf.Tensor:
        factor = _rows(self._factors, member)
        if self._has_direct:
            white = tf.concat([white[:, :-1], white[:, -1:] / factor[:, -1:, -1]], axis=1)
        return tf.reduce_sum(tf.math.conj(factor) * white[..., None], axis=1)

    def log_ratios(self, coefficients: tf.Tensor) -> tf.Tensor:
        """``[frame, member]``."""
        v = tf.reshape(coefficients, [-1, tf.shape(self._forms)[0], 1, coefficients.shape[1]])
        energies = tf.reduce_sum(
            Split.of(v[..., None] * tf.math.conj(v[..., None, :])).dot(Split.of(self._forms)), [3, 4]
        )
        ratios = (power(v[..., -1]) - 1) * self._least_energy - energies - self.log_chances
        return tf.reshape(ratios, [-1, self._forms.shape[1]])


class Cells(NamedTuple):
    """The units of an OFDM frame."""

    times: np.ndarray  # the middle samples of its symbols
    num_subcarriers: int
    num_branches: int = 1  # frames in a row that fade on the same unit


class CellProposals:
    """For each of ``strengths[frame or 1, member]``, an even mixture of the fades of single `cells`."""

    def __init__(self, shapes: Shapes, cells: Cells, strengths: tf.Tensor) -> None:
        size, num_taps = cells.num_subcarriers, shapes.responses.shape[2]
        kernel = np.exp(-2j * np.pi * np.outer(np.arange(num_taps), np.arange(size)) / size)
        self._basis, self._spectra = shapes.basis(cells.times), shapes.responses @ tf.constant(kernel)
        self._strengths, self._count, self._branches = strengths, cells.times.size * size, cells.num_branches
        self._is_random = (np.arange(shapes.responses.shape[1]) < shapes.responses.shape[1] - shapes.has_direct) + 0.0

    def _by_cell(self, basis: tf.Tensor, spectra: tf.Tensor) -> tf.Tensor:
        return tf.reshape(tf.matmul(basis, spectra, transpose_a=True), [-1, 1, self._count])

    def draw(self, white: tf.Tensor, member: tf.Tensor) -> tf.Tensor:
        strength, groups = _rows(self._strengths, member)[:, None], tf.shape(member) // self._branches
        variation, spectrum = (
            _rows(
                tf.linalg.matrix_transpose(x),
                tf.repeat(config.tf_rng.uniform(groups, 0, x.shape[2], tf.int32), self._branches),
            )
            for x in (self._basis, self._spectra)
        )
        gains = variation * spectrum * self._is_random
        mean = tf.reduce_sum((variation * spectrum - gains) * white, axis=1, keepdims=True)
        scattered = tf.reduce_sum(gains * white, axis=1, keepdims=True)
        variance = tf.maximum(tf.reduce_sum(power(gains), axis=1, keepdims=True), 1e-30)
        shrink = tf.cast(tf.math.rsqrt(1 + strength * variance), tf.complex128)
        change = mean * (shrink * shrink - 1) + scattered * (shrink - 1)
        return white + tf.math.conj(gains) * change / tf.cast(variance, tf.complex128)

    def log_ratios(self, coefficients: tf.Tensor) -> tf.Tensor:
        """``[frame, member]``. Branches share theirs evenly."""
        energies = power(self._by_cell(self._basis * coefficients[..., None], self._spectra))
        variances, direct = (
            self._by_cell(power(self._basis) * part[:, None], power(self._spectra))
            for part in (self._is_random, 1 - self._is_random)
        )
        strengths = self._strengths[..., None]
        spreads = 1 + strengths * variances
        exponents = strengths * (direct * power(coefficients[:, -1:, None]) / spreads - energies)
        by_cell = tf.reduce_sum(unfold(exponents + tf.math.log(spreads), [self._branches]), axis=1)
        return tf.repeat((log_sum(by_cell, 2) - np.log(self._count)) / self._branches, self._branches, axis=0)
