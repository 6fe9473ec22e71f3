"""The LMMSE step between two arrays, with one error variance for each transmit antenna.

At each frequency of each segment the channel is a small matrix, rx by tx. Those give the traces and the preconditioner.
They are held as ``[frame, row, column, segment, frequency]``, since XLA is slow on many small matrices.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...channel.operator import ArrayChannel, frame_mean, inner, to_samples
from ...core.dense import inverse_factor
from ...core.layer import fold
from ...core.split import Split
from ...mapping.alphabet import Likelihood, Moments
from ...mapping.codewords import Subframes
from ..chunked import Received, damp
from .pooled import (
    ERROR_MARGIN,
    LEAST_SNR,
    TINY,
    IterativeStep,
    RealBasis,
    Solution,
    conjugate_gradients,
    most_interference_of,
    response,
)
from .weak_modes import ARRAY_MODES

_LEAST_VARIANCE = 1e-3  # times the antenna's energy, over the noise. Less changes nothing, and would upset the solver
_DENSE_INTERFERENCE = 0.05  # beyond QPSK the errors of several streams gather. With 3, 16-QAM errs twice as often
_SMALL = 512  # units of all antennas, up to which the banded solver keeps enough modes to gain from that
# On a larger frame the banded solver misses many weak modes, and it has no joint step. Below this SNR of a frame it
# makes up to ten times the errors of conjugate gradients. `python -m benchmarks.antennas solvers` compares the two.
_LARGE_LEAST_SNR = 400
_STEP = 0.8  # streams pull at each other. For 4 x 4 16-QAM, full steps erred half as often again
_DAMPING = 0.5  # anything from 0.2 to 1 gives the same errors to within 5%, and so do further updates
_FLOOR = 0.01  # of a posterior variance over the extrinsic one, as in the banded solver


class JointLikelihood(NamedTuple):
    """``log p(x) = 2 Re(weighted^H x) - x^H inv_cov x``, for the units x that all antennas send in one place."""

    weighted: Split  # [frame, tx, place]
    inv_cov: Split  # [frame, tx, tx, 1]


def inverse(matrix: Split) -> Split:
    """Of positive definite matrices."""
    factor = inverse_factor(matrix, 1e-300)
    rows = map(Split, *(tf.unstack(x, axis=1) for x in factor))
    return reduce(
        Split.plus, [row.map(lambda x: x[:, :, None]).conj_times(row.map(lambda x: x[:, None])) for row in rows]
    )


def diagonal(x: tf.Tensor) -> tf.Tensor:
    return tf.stack([x[:, row, row] for row in range(x.shape[1])], axis=1)


def product(matrix: Split, vector: Split) -> Split:
    """For vectors ``[frame, row, cell]``."""
    return matrix.times(vector.map(lambda x: x[:, None])).map(lambda x: tf.add_n(tf.unstack(x, axis=2)))


class ArrayStep(IterativeStep):
    """Solves ``(D G^H G D + no I) w = D G^H (r - G m)``, where D has the root of each antenna's variance.

    With more transmit than receive antennas, G has a null space, and that system takes ever more steps as the noise
    falls. So it then solves ``(G D D G^H + no I) u = r - G m``, which has none, and takes ``w = D G^H u``.

    A transmit antenna is a pool, and what it shares stands once for each of its periods, ``[frame, 1, period, 1]``.
    """

    _channel: ArrayChannel

    def __init__(self, subframes: Subframes, received: Received) -> None:
        grid, (num_rx, num_tx), num_taps = subframes.grid, received.antennas, received.taps.re.shape[1]
        self._subframes, self._grid, self._no, self._num_tx = subframes, grid, received.no[..., None], num_tx
        self._num_rx = num_rx
        self._channel = ArrayChannel(grid, received.taps, received.antennas)
        self._set_samples(to_samples(grid, received.y), num_tx)
        self._periods, self._basis = grid.num_units // grid.period, RealBasis(grid, num_taps, received.no.dtype)
        self.ones = tf.ones_like(self.zeros[:, :1, :, :1])
        self.energy = received.energy[..., None]
        scheme = subframes.scheme
        is_dense = num_tx > 1 and scheme.num_bits_per_symbol > 2 and scheme.num_data_units <= _SMALL
        self.most_interference = _DENSE_INTERFERENCE if is_dense else most_interference_of(subframes, self._no)
        self.least_snr = _LARGE_LEAST_SNR if num_tx > 1 and scheme.num_data_units > _SMALL else LEAST_SNR
        if scheme.num_data_units * (num_tx - num_rx) > ARRAY_MODES * num_tx:
            self.least_snr = np.inf  # the banded solver's modes cannot hold the null space, so it would gain nothing
        self.step = _STEP if num_tx > 1 else 1.0

        def of_antennas(by_pair: tf.Tensor) -> tf.Tensor:
            """``[frame, tx]``: a power, summed over the taps and the receive antennas."""
            return tf.reduce_sum(tf.reshape(frame_mean(by_pair), [-1, num_rx, num_tx]), axis=1) * num_taps

        length = self._basis.length
        segments = received.taps.map(lambda x: tf.reshape(x, [-1, num_taps, grid.num_units // length, length]))
        middles = segments.part(..., length // 2)
        self._leakage = of_antennas(middles.minus(segments.part(..., 0)).power()) / 3
        columns = response(middles, self._basis.frequencies)
        columns = columns.map(lambda x: tf.reshape(x, [-1, num_rx, num_tx, *x.shape[1:]]))
        seen = self._cell_mean(tf.add_n(tf.unstack(columns.power(), axis=1)))
        # Taps that meet on one sample add as amplitudes.
        self._energies = (seen if num_taps > grid.period else of_antennas(received.taps.power())) + 1e-12
        columns = columns.scaled(tf.sqrt(self._energies / (seen + 1e-12))[:, None, :, None, None])
        self._columns = columns = columns.map(lambda x: tf.cast(x, tf.float64))  # the inverse at 60 dB needs the digits
        products = columns.map(lambda x: x[:, :, :, None]).conj_times(columns.map(lambda x: x[:, :, None]))
        self._gram = products.map(lambda x: tf.add_n(tf.unstack(x, axis=1)))

    def _cell_mean(self, x: tf.Tensor) -> tf.Tensor:
        """The mean over the last two axes, which hold the segments and their frequencies."""
        return tf.reduce_mean(self._basis.weighted(x), axis=[-2, -1])

    def _by_period(self, by_antenna: tf.Tensor) -> tf.Tensor:
        return tf.repeat(tf.cast(by_antenna, self._no.dtype), self._periods, axis=1)[:, None, :, None]

    def pooled(self, blocks: tf.Tensor) -> tf.Tensor:
        by_subframe = tf.reduce_mean(blocks, axis=[1, 2])
        return self._by_period(tf.reduce_mean(tf.reshape(by_subframe, [blocks.shape[0], self._num_tx, -1]), axis=2))

    def overall(self, by_pool: tf.Tensor) -> tf.Tensor:
        """Weighted by the antennas' energies."""
        return frame_mean(by_pool * self._by_period(self._energies / tf.reduce_mean(self._energies, 1, keepdims=True)))

    def _inverses(self, variance: tf.Tensor, loadings: tf.Tensor) -> list[Split]:
        """Of ``D H^H H D + diag(loading)``, for `variance` ``[frame, tx]`` and each of several such `loadings`."""
        roots, identity = tf.sqrt(variance), np.eye(self._num_tx)[..., None, None]
        gram = self._gram.scaled((roots[:, :, None] * roots[:, None])[..., None, None])
        loadings = loadings[..., None, None, None] * identity
        inverses = inverse(gram.plus(Split(loadings, tf.zeros_like(loadings))).map(fold))
        return list(map(Split, *(tf.split(component, loadings.shape[0]) for component in inverses)))

    def _received_inverse(self, variance: tf.Tensor, loading: tf.Tensor) -> Split:
        """Of ``H D D H^H + loading I``, for `variance` ``[frame, tx]`` and `loading` ``[frame, 1]``."""
        rows = self._columns.scaled(tf.sqrt(variance)[:, None, :, None, None])
        products = rows.map(lambda x: x[:, None]).conj_times(rows.map(lambda x: x[:, :, None]))
        covariance = products.map(lambda x: tf.add_n(tf.unstack(x, axis=3)))
        loading = loading[..., None, None, None] * np.eye(self._num_rx)[..., None, None]
        return inverse(Split(covariance.re + loading, covariance.im))

    def _filter(self, matrices: Split) -> Callable[[tf.Tensor], tf.Tensor]:
        """The function that gives time samples this frequency response, each segment cyclically."""
        (even_re, odd_re), (even_im, odd_im) = (self._basis.gains(tf.cast(x, self._no.dtype)) for x in matrices)

        def mixed(waves: tf.Tensor) -> tf.Tensor:
            waves = tf.reshape(waves, [waves.shape[0], 2, *even_re.shape[2:]])

            def times(gains: tf.Tensor, *reversed_axes: int) -> tf.Tensor:
                inputs = tf.split(tf.reverse(waves, np.array(reversed_axes, np.int32)), gains.shape[1], axis=2)
                return tf.add_n([gains[:, None, :, at] * x for at, x in enumerate(inputs)])

            crossed = times(even_im, 1) - times(odd_re, 1, 4)
            return times(even_re) + times(odd_im, 4) + np.reshape([-1, 1], [2, 1, 1, 1]) * crossed

        return partial(self._basis.filter, function=mixed)

    def solve(
        self,
        residual: tf.Tensor,
        variance: tf.Tensor,
        tolerance: float | tf.Tensor,
        max_steps: int,
    ) -> Solution:
        channel, each = self._channel, variance[:, 0, :: self._periods, 0]
        each = tf.maximum(each, _LEAST_VARIANCE * self._no[..., 0, 0] / self._energies)
        each, noise, leakage = (tf.cast(x, tf.float64) for x in (each, self._no[..., 0, 0], self._leakage))
        is_overloaded = self._num_tx > self._num_rx
        loadings = [noise + 0 * each] if is_overloaded else [noise + 0 * each, noise + each * leakage]
        exact, *loaded = self._inverses(each, tf.stack(loadings))
        # The posterior's covariance over the priors' deviations. Its diagonal is the share of the variance left.
        kept = exact.map(lambda x: (noise[..., None] * self._cell_mean(x))[..., None])
        share = diagonal(kept.re)[..., 0]
        gain, spread = self._by_period((1 - share) / each), self._by_period((1 - share) / each * share)
        root = self._by_period(tf.sqrt(each))
        # An antenna's error counts against its own spread.
        unit = tf.math.rsqrt(tf.maximum(spread * root * root, TINY))

        def to_transmitter(u: tf.Tensor) -> tf.Tensor:
            return root * self._on_data(channel.adjoint(u))

        if is_overloaded:
            loading = noise + tf.reduce_sum(each * leakage, axis=1, keepdims=True) / self._num_rx
            # The residual times its preconditioned self estimates the squared error of w, over all antennas.
            weight = frame_mean(unit * unit) * (self._num_rx / self._num_tx)
            solution, error = conjugate_gradients(
                lambda u: channel.apply_scaled(to_transmitter(u), root) + self._no * u,
                self._filter(self._received_inverse(each, loading)),
                lambda residual, smoothed: weight * inner(residual, smoothed),
                residual,
                tolerance**2,
                max_steps,
            )
            solution = to_transmitter(solution)
        else:
            one_tap = self._filter(*loaded)
            solution, error = conjugate_gradients(
                lambda w: to_transmitter(channel.apply(root * w)) + self._no * w,
                lambda residual: self._on_data(one_tap(residual)),
                lambda _, smoothed: inner(unit * smoothed, unit * smoothed),
                to_transmitter(residual),
                tolerance**2,
                max_steps,
            )
        inflation = 1 + ERROR_MARGIN * error
        coupling = (kept, each[..., None], inflation) if self._num_tx > 1 else ()
        return Solution(solution / root, gain, spread * inflation, error <= tolerance**2, coupling)

    def no_coupling(self) -> tuple[Split, tf.Tensor, tf.Tensor]:
        """Of the shapes of a `Solution`'s, for a loop to start with."""
        zeros = tf.zeros([self._no.shape[0], self._num_tx, self._num_tx, 1], tf.float64)
        return Split(zeros, zeros), zeros[:, 0], self._no

    def joint(self, mean: tf.Tensor, correction: tf.Tensor, coupling: Any) -> JointLikelihood:
        """As `extrinsic`, but with the priors of all antennas in a place removed together."""
        kept, variance, inflation = coupling  # the first is the posterior's covariance, over the priors' deviations
        shape, roots = [mean.shape[0], self._num_tx, -1], tf.math.rsqrt(variance)
        prior_mean, correction = (
            self.frames(samples).map(lambda x: tf.reshape(tf.cast(x, tf.float64), shape))
            for samples in (mean, correction)
        )
        scale = roots[:, :, None] * roots[:, None] / tf.cast(inflation, tf.float64)
        total = inverse(kept)
        inv_cov = Split(total.re - np.eye(self._num_tx)[..., None], total.im).scaled(scale)
        weighted = product(inv_cov, prior_mean).plus(product(total.scaled(scale), correction.scaled(variance)))
        return JointLikelihood(weighted, inv_cov)

    def separated(self, posterior: Any, *last: Any) -> Likelihood:
        return separated(self._subframes, self.joint(*last), posterior, self._no.dtype)

    def likelihood(self, weighted: tf.Tensor, inv_var: tf.Tensor) -> Likelihood:
        count = self._subframes.scheme.num_subframes // self._num_tx
        by_subframe = tf.repeat(inv_var[:, :, :: self._periods, 0], count, axis=2)[:, None]
        return super().likelihood(weighted, by_subframe)


def _extrinsic(joint: JointLikelihood, weighted: Split, inv_var: tf.Tensor) -> tuple[Split, tf.Tensor]:
    """Steps 1 and 2 for priors of this mean over variance, and this inverse variance. The result has the same form."""
    own = inv_var[:, None] * np.eye(inv_var.shape[1])[..., None]
    covariance = inverse(Split(joint.inv_cov.re + own, joint.inv_cov.im + 0 * own))
    total = 1 / diagonal(covariance.re)
    mean = product(covariance, joint.weighted.plus(weighted))
    return mean.scaled(total).minus(weighted), tf.maximum(total - inv_var, 1e-15)


def separated(
    subframes: Subframes, joint: JointLikelihood, posterior: Callable[[Likelihood], Moments], dtype: tf.DType
) -> Likelihood:
    """Each unit's likelihood, as blocks, with the soft decisions of its partners cancelled."""

    def as_blocks(weighted: Split, inv_var: tf.Tensor) -> Likelihood:
        fields = *weighted.scaled(2), inv_var + tf.zeros_like(weighted.re)
        return Likelihood(*(subframes.to_blocks(tf.cast(x, dtype)) for x in fields))

    def by_place(blocks: tf.Tensor) -> tf.Tensor:
        return tf.reshape(tf.cast(subframes.to_frames(blocks), tf.float64), joint.weighted.re.shape)

    ones = tf.ones_like(joint.weighted.re[..., :1])
    first = Split(0 * ones, 0 * ones), ones / subframes.scheme.mean_energy
    weighted, inv_var = _extrinsic(joint, *first)
    moments = posterior(as_blocks(weighted, inv_var))
    total = 1 / tf.maximum(by_place(moments.variance), _FLOOR / inv_var)
    new = Split(moments.re, moments.im).map(by_place).scaled(total).minus(weighted), total - inv_var
    # Where the division leaves a variance that is not positive, the first prior stays.
    return as_blocks(*_extrinsic(joint, *damp(new, first, _DAMPING * tf.cast(total > inv_var, tf.float64))))
