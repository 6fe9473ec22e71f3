"""The LMMSE step for any conditioning, with an error variance for each component of each unit.

Wherever a moving channel's response passes through zero, G has a singular value near zero. These few *weak
modes* hold most of the error at a high SNR, and they spread it unevenly over the units. So they are found and
kept exactly, and only the other modes are summed up in one variance for each transmit antenna.

Vectors here hold the units' real and imaginary components, ``[frame, component, 1]``.
A component's `inv_var` is that of a complex number, so its variance is ``1 / (2 inv_var)``.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...channel.operator import operator_of, to_samples, to_units
from ...core.dense import inverse_factor
from ...core.grid import DelayDopplerGrid
from ...core.split import Split, select
from ...mapping.codewords import Subframes
from ...waveform.modem import demodulated
from ..chunked import Received
from .banded import BandedChannel
from .dense import (
    Posterior,
    Priors,
    axis_likelihood,
    component_mean,
    inner_products,
    next_priors,
    posterior_moments,
    real_form,
    to_blocks,
    to_components,
)

_MAX_MODE_ENTRIES = 2**21  # of units times modes, which bounds the work on the modes of a large frame
_ARRAY_MODES, _ARRAY_MODE_ENTRIES = 128, 2**17  # a small frame gains from as many as it can afford
_ITERATIONS = 3  # each shrinks the strong modes' share by their power over the shift, a thousand or more
# In units of the last place. Rounding moves an eigenvalue by some 16, and the shift must outweigh that. Several streams
# can have a whole null space, over which those errors add up.
_LEAST_SHIFT, _SHIFT_A_NULL, _NULL_SPACE_SHIFT = 32, 8, 256
_PROBE_ENTRIES = 2**13  # of units times probes, which puts a trace within about 3%
# Posterior variances, over the extrinsic one: the least that step 4 takes, and one that ends the iterations.
_FLOOR, _CERTAIN = 0.01, 1e-4  # a lower floor would slow the undoing of an error
_UPDATES = 3  # of the priors for each banded solution, which costs as much as they do together
_SETTLED = 0.02  # a squared move of the posterior means, over the extrinsic variance, that changes nothing


def combine(columns: tf.Tensor, weights: Split) -> tf.Tensor:
    """The columns times the matrix `weights`, ``[frame, K, R]``."""
    rows = [tf.concat([weights.re, weights.im], 2), tf.concat([-weights.im, weights.re], 2)]
    return columns @ tf.cast(tf.concat(rows, 1), columns.dtype)


def orthonormal(columns: tf.Tensor) -> tf.Tensor:
    """Gram-Schmidt. The inner products square the columns' condition number, so they are taken in 64 bits."""
    double = tf.cast(columns, tf.float64)
    factor = inverse_factor(inner_products(double, double), 1e-30)
    return combine(columns, Split(factor.re, -factor.im).map(tf.linalg.matrix_transpose))


def _num_modes(subframes: Subframes, num_taps: int) -> int:
    """The response has about one zero for each cell of delay spread times Doppler spread.

    This allows for paths over half the taps, and Doppler shifts of up to an eighth of the symbol rate.
    Between arrays the determinant has more zeros, and the modes around them are weak too.
    """
    wanted = np.clip(subframes.shape[0] * (num_taps - 1) // 8, 8, 64)
    if subframes.num_tx > 1:
        wanted = min(_ARRAY_MODES, max(subframes.num_tx * wanted // 2, _ARRAY_MODE_ENTRIES // subframes.num_units))
    return int(min(wanted, subframes.num_data_units // 2, max(8, _MAX_MODE_ENTRIES // subframes.num_units)))


def _row(components: tf.Tensor) -> tf.Tensor:
    return tf.reshape(components, [components.shape[0], 1, -1])


def _as_column(samples: tf.Tensor) -> tf.Tensor:
    return tf.linalg.matrix_transpose(tf.reshape(samples, [samples.shape[0], 2, -1]))


def _as_samples(grid: DelayDopplerGrid, column: tf.Tensor) -> tf.Tensor:
    return tf.reshape(tf.linalg.matrix_transpose(column), [column.shape[0], 2, -1, grid.period])


def _levelled(received: Received) -> tuple[tf.Tensor, Split]:
    """``[frame, tx, 1]``: each transmit antenna's energy over their mean; and the taps, divided by its root."""
    if received.num_tx == 1:
        return tf.ones_like(received.no), received.taps
    taps = received.taps.map(lambda x: tf.reshape(x, [received.no.shape[0], *received.antennas, -1]))
    energies = tf.reduce_sum(taps.power(), axis=[1, 3])[..., None] + 1e-12
    levels = tf.maximum(energies / component_mean(energies), 1e-6)
    return levels, taps.scaled(tf.math.rsqrt(levels[:, None])).map(lambda x: tf.reshape(x, received.taps.re.shape))


class Fit(NamedTuple):
    """The channel's log-likelihood near the LMMSE estimate.

    With d = x - estimate and the weak modes U, it is ``2 slope^T d - d^T Q d``, where
    ``Q = R (I - U U^T + U weakness U^T) R`` and R has the root of each component's inverse variance.
    """

    estimate: tf.Tensor
    slope: tf.Tensor
    inv_var: tf.Tensor  # [frame, tx, 1]
    weakness: tf.Tensor  # [frame, mode, mode]


class Extrinsic(NamedTuple):
    """What a `Fit` makes of a Gaussian prior for each component of each unit."""

    estimate: tf.Tensor  # unbiased, from the channel and the priors of all other components
    inv_var: tf.Tensor  # the estimate's
    mean: tf.Tensor  # of the one Gaussian that stands for these priors in the next fit
    variance: tf.Tensor  # [frame, tx, 1]


class WeakModeStep:
    """Fits the likelihood of a chunk of frames. It is not meant to be differentiated.

    Within it, the samples of each transmit antenna are scaled so that all have equally strong taps.
    """

    def __init__(self, subframes: Subframes, received: Received) -> None:
        scheme, dtype = subframes.scheme, received.no.dtype
        self._subframes, self._grid, self._no, self.num_tx = subframes, subframes.grid, received.no, received.num_tx
        self._antennas = np.tile(subframes.units.ravel() // self._grid.num_units, 2)  # of each component
        self._levels, taps = _levelled(received)
        self._channel = operator_of(self._grid, taps, received.antennas)
        self._samples = to_samples(self._grid, received.y)
        self._is_data = np.resize(scheme.data_mask(), self._grid.period)
        self._banded = BandedChannel(self._grid, taps, self._is_data, received.antennas)
        last_place = np.finfo(dtype.name).eps * (received.energy + received.no)
        self._least_shift = (_LEAST_SHIFT if self.num_tx == 1 else _NULL_SPACE_SHIFT) * last_place

        generator, units = np.random.default_rng(0), subframes.num_units
        modes = self._weak_modes(generator.normal(size=(units, 2 * _num_modes(subframes, taps.re.shape[1]))))
        images = self._banded.apply(modes)
        gram = inner_products(images, images)
        if self.num_tx > 1:  # a needless shift leaves 256-QAM errors at 60 dB, so it is only for many null modes
            is_null = tf.linalg.diag_part(gram.re)[..., None] < self._least_shift
            num_null = tf.reduce_sum(tf.cast(is_null, dtype), axis=1, keepdims=True)
            self._least_shift = tf.clip_by_value(_SHIFT_A_NULL * num_null, _LEAST_SHIFT, _NULL_SPACE_SHIFT) * last_place
        self._mode_gram = real_form(gram)
        self._modes = self._on_units(modes)
        self._mode_columns = tf.linalg.matrix_transpose(self._modes)  # here, or each product would transpose them
        # Hutchinson's probes for the other modes. No two share a sample, so enough of them give the exact trace.
        count = int(np.clip(_PROBE_ENTRIES // units, 2, min(32, max(2, units))))
        phases = np.exp(2j * np.pi * generator.random((units, 1))) * (np.arange(units)[:, None] % count == range(count))
        probes = self._on_data(np.hstack([phases.real, phases.imag]))
        self._probes = probes - combine(modes, inner_products(modes, probes))

    def _on_data(self, columns: np.ndarray) -> tf.Tensor:
        columns = columns * np.resize(self._is_data, len(columns))[:, None]
        return tf.tile(tf.constant(columns[None], self._no.dtype), [self._no.shape[0], 1, 1])

    def _weak_modes(self, start: np.ndarray) -> tf.Tensor:
        """By inverse iteration on a subspace."""
        # A smaller shift would drown the stronger of the weak modes in the rounding errors of the weakest.
        factor = self._banded.factor(tf.maximum(self._least_shift[:, 0], 2e-5))
        return tf.while_loop(
            lambda index, _: index < _ITERATIONS,
            lambda index, modes: (index + 1, orthonormal(self._banded.solve(factor, modes))),
            (0, self._on_data(start)),
            maximum_iterations=_ITERATIONS,
        )[1]

    def _on_units(self, columns: tf.Tensor) -> tf.Tensor:
        """From columns over the samples to twice as many real rows over the components."""
        frames, grid = columns.shape[0], self._grid
        rows = Split(*tf.split(tf.linalg.matrix_transpose(columns), 2, axis=1))
        units = demodulated(grid, rows.map(lambda x: tf.reshape(x, [-1, *grid.shape])))
        places = self._subframes.units.ravel()
        re, im = units.map(lambda x: tf.gather(tf.reshape(x, [frames, -1, columns.shape[1]]), places, axis=2))
        return real_form(Split(re, -im))

    def _matched(self, samples: tf.Tensor) -> tf.Tensor:
        """G^H (r - G samples), as a column."""
        residual = self._samples - self._channel.apply(samples)
        return _as_column(self._channel.adjoint(residual) * tf.constant(self._is_data, samples.dtype))

    def _pooled(self, components: tf.Tensor) -> tf.Tensor:
        """``[frame, tx, 1]``: the mean for each transmit antenna."""
        if self.num_tx == 1:
            return component_mean(components)
        shares = np.eye(self.num_tx)[self._antennas] * self.num_tx / self._antennas.size
        return (components[..., 0] @ tf.constant(shares, components.dtype))[..., None]

    def _by_component(self, pooled: tf.Tensor) -> tf.Tensor:
        return pooled if self.num_tx == 1 else tf.gather(pooled, self._antennas, axis=1)

    def fit(self, mean: tf.Tensor, variance: tf.Tensor) -> Fit:
        """Around the LMMSE estimate under a prior with this mean, and this variance for each transmit antenna."""
        grid, count = self._grid, self._probes.shape[2] // 2
        shift = tf.maximum(self._no / (variance * self._levels), self._least_shift)
        roots = self._by_component(tf.sqrt(self._levels))
        samples = to_samples(grid, to_blocks(self._subframes, roots * mean).map(self._subframes.to_frames))
        sides = tf.concat([tf.reshape(x, [*x.shape[:2], 2, -1]) for x in (self._probes, self._matched(samples))], 3)
        solved = self._banded.solve(self._banded.factor(shift[..., 0]), tf.reshape(sides, [*sides.shape[:2], -1]))
        solved = tf.reshape(solved, sides.shape)
        samples += _as_samples(grid, solved[..., count])
        # With the slope taken from the samples, `extrinsic` undoes a raised shift and the factor's rounding errors.
        estimate, slope = (
            to_components(to_units(grid, x).map(self._subframes.to_blocks))
            for x in (samples, _as_samples(grid, self._matched(samples)))
        )
        # The strong modes count as modes of the one power that would leave the same error.
        probes, probed = (tf.reshape(x, [*shift.shape[:2], -1]) for x in (self._probes, solved[..., :count]))
        inverse = tf.reduce_mean(probes * probed, 2, keepdims=True) / tf.reduce_mean(probes**2, 2, keepdims=True)
        power = tf.maximum(1 / inverse - shift, 1e-6 * shift)
        weakness = self._mode_gram / component_mean(power)
        return Fit(estimate / roots, slope * roots / self._no, power * self._levels / self._no, weakness)

    def _gains(self, weakness: tf.Tensor, held: tf.Tensor) -> tf.Tensor:
        """W, for which the posterior covariance is ``(F + F U W U^T F) / inv_var``, with F = 1 - held.

        Woodbury's identity gives ``W = (R + weakness S)^-1 (I - weakness)``, with ``R = U^T held U`` and
        S = I - R. Multiplying both factors by S makes the first positive definite.
        """
        held_modes = tf.cast((self._modes * _row(held)) @ self._mode_columns, tf.float64)
        weakness, identity = tf.cast(weakness, tf.float64), tf.eye(weakness.shape[1], dtype=tf.float64)
        free = identity - held_modes
        factor = inverse_factor(free @ (held_modes + weakness @ free), 1e-12)
        return tf.cast(tf.matmul(factor, factor @ (free @ (identity - weakness)), transpose_a=True), held.dtype)

    def extrinsic(self, fit: Fit, mean: tf.Tensor, inv_var: tf.Tensor) -> Extrinsic:
        """For priors of this mean and inverse variance."""
        # How the posterior mean of each component moves away from the fit's estimate
        own, roots = (self._by_component(x) for x in (fit.inv_var, tf.sqrt(fit.inv_var / component_mean(fit.inv_var))))
        held, free = (share / (inv_var + own) for share in (inv_var, own))
        offset, drift = mean - fit.estimate, fit.slope / own
        gains = self._gains(fit.weakness, held)
        weights = tf.matmul(_row(roots * (free * drift + held * offset)), self._modes, transpose_b=True) @ gains
        drift += tf.reshape(weights @ self._modes, drift.shape) / roots

        # Take each component's own prior out of its posterior.
        leverage = tf.maximum(tf.ones_like(weights) @ (gains @ self._modes * self._modes), -0.5)
        leverage = tf.reshape(leverage, drift.shape)
        rest = tf.maximum(1 - held * leverage, 1e-7)
        estimate = fit.estimate + (drift - held * leverage * offset) / rest
        # Take the fit's inverse variance out of the mean posterior variance.
        odds = self._pooled(free) / self._pooled(held)
        next_mean = mean + (drift - offset) * (free - self._by_component(odds) * held)
        return Extrinsic(estimate, own * rest / (1 + free * leverage), next_mean, odds / fit.inv_var)


class _Beliefs(NamedTuple):
    priors: Priors
    extrinsic: Extrinsic
    means: tf.Tensor  # of the posterior
    uncertainty: tf.Tensor  # the mean of the posterior variances over the extrinsic ones
    first_inv_var: tf.Tensor  # 0 until there is one


def banded_iterations(
    subframes: Subframes, step: WeakModeStep, posterior: Posterior, inv_var: tf.Tensor, live: tf.Tensor, num_iter: int
) -> tuple[Extrinsic, tf.Tensor]:
    """For the frames that are `live`: the last extrinsic message, and its mean inverse variance in the first."""

    def update(fit: Fit, old: _Beliefs) -> _Beliefs:
        extrinsic = step.extrinsic(fit, old.priors.weighted / old.priors.inv_var, old.priors.inv_var)
        means, variances = posterior_moments(posterior, axis_likelihood(subframes, *extrinsic[:2]))
        return _Beliefs(
            next_priors(old.priors, extrinsic.estimate, extrinsic.inv_var, means, variances, _FLOOR),
            extrinsic,
            means,
            component_mean(tf.maximum(variances * extrinsic.inv_var, 0.0)),
            tf.where(old.first_inv_var > 0, old.first_inv_var, component_mean(extrinsic.inv_var)),
        )

    def iterate(live: tf.Tensor, old: _Beliefs) -> tuple[tf.Tensor, _Beliefs]:
        fit = step.fit(old.extrinsic.mean, old.extrinsic.variance)
        _, new = tf.while_loop(
            lambda index, _: index < _UPDATES, lambda index, beliefs: (index + 1, update(fit, beliefs)), (0, old)
        )
        move = 2 * component_mean(tf.square(new.means - old.means) * new.extrinsic.inv_var)
        return live & (move > _SETTLED) & (new.uncertainty > _CERTAIN), select(live, new, old)

    zeros, variance = tf.zeros_like(inv_var), component_mean(1 / inv_var)
    extrinsic = Extrinsic(zeros, inv_var, zeros, tf.tile(variance, [1, step.num_tx, 1]))
    start = _Beliefs(Priors(zeros, inv_var), extrinsic, zeros, 0 * variance, 0 * variance)
    fits = (num_iter + 1) // 2  # their updates then outnumber the textbook's iterations by half
    _, end = tf.while_loop(lambda live, _: tf.reduce_any(live), iterate, (live, start), maximum_iterations=fits)
    return end.extrinsic, end.first_inv_var
