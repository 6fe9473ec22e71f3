"""The LMMSE step between two arrays, with one covariance across the transmit antennas for all places of the grid.

At each frequency of each segment the channel is a small matrix, rx by tx. Those give the traces and the preconditioner.
They are held as ``[frame, row, column, segment, frequency]``, since XLA is slow on many small matrices.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from ...channel.operator import ArrayChannel, frame_mean, inner, to_samples
from ...core.dense import diagonal, gram, inverse, loaded, packed, product, unpacked
from ...core.split import Split
from ...mapping.alphabet import Likelihood
from ...mapping.codewords import Subframes
from ..chunked import Received
from .dense import real_form
from .places import AVERAGED, Joint, Posterior, Step, capped
from .pooled import (
    ERROR_MARGIN,
    LEAST_SNR,
    TINY,
    Gaussian,
    IterativeStep,
    RealBasis,
    Solution,
    conjugate_gradients,
    most_interference_of,
    response,
)

_LEAST_VARIANCE = 1e-3  # times the antenna's energy, over the noise. Less changes nothing, and would upset the solver
_DENSE_INTERFERENCE = 0.05  # beyond QPSK the errors of several streams gather. With 3, 16-QAM errs twice as often
_SMALL = 512  # units of all antennas, up to which the banded solver keeps enough modes to gain from that
# On a larger frame the banded solver misses many weak modes, and it has no joint step. Below this SNR of a frame it
# makes up to ten times the errors of conjugate gradients. `python -m benchmarks.antennas solvers` compares the two.
_LARGE_LEAST_SNR = 400
_ROUNDING = 1e-7  # of a posterior's covariance, which is a difference of two numbers near 1
_MATCHINGS = 4  # rounds in which a common prior is matched to those of the places
_PLACE_ERROR, _UNSOLVED = 1e-3, 0.1  # the whitened residual's power at which a solve stops, and has failed
_STEP = 0.8  # streams pull at each other. For 4 x 4 16-QAM, full steps erred half as often again


class ArrayStep(IterativeStep):
    """Solves ``(G^H G + no V^-1) d = G^H (r - G m)``, where V is the prior's covariance in each place.

    With more transmit than receive antennas, G has a null space, and that system takes ever more steps as the noise
    falls. So it then solves ``(G V G^H + no I) u = r - G m``, which has none, and takes ``d = V G^H u``.

    A "variance" here is V, `packed` as ``[frame, tx, tx, 1]``. A `Solution` has d as its correction, the inverse of the
    posterior's covariance and that of V as its gain, and the factor by which the solver's error spreads it.
    """

    _channel: ArrayChannel

    def __init__(self, subframes: Subframes, received: Received) -> None:
        grid, (num_rx, num_tx), num_taps = subframes.grid, received.antennas, received.taps.re.shape[1]
        self._subframes, self._grid, self._no, self._num_tx = subframes, grid, received.no[..., None], num_tx
        self._num_rx = num_rx
        self._channel = ArrayChannel(grid, received.taps, received.antennas)
        self._set_samples(to_samples(grid, received.y), num_tx)
        self._basis = RealBasis(grid, num_taps, received.no.dtype)
        self.ones = tf.ones_like(self._no) * np.eye(num_tx)[..., None]
        self.energy = received.energy[..., None]
        scheme = subframes.scheme
        is_dense = num_tx > 1 and scheme.num_bits_per_symbol > 2 and subframes.num_data_units <= _SMALL
        self.most_interference = _DENSE_INTERFERENCE if is_dense else most_interference_of(subframes, self._no)
        self.least_snr = _LARGE_LEAST_SNR if num_tx > 1 and subframes.num_data_units > _SMALL else LEAST_SNR
        self.step = _STEP if num_tx > 1 else 1.0

        def of_antennas(by_pair: tf.Tensor) -> tf.Tensor:
            """``[frame, tx]``: a power, summed over the taps and the receive antennas."""
            return tf.reduce_sum(tf.reshape(frame_mean(by_pair), [-1, num_rx, num_tx]), axis=1) * num_taps

        length = self._basis.length
        segments = received.taps.map(lambda x: tf.reshape(x, [-1, num_taps, grid.num_units // length, length]))
        middles = segments.part(..., length // 2)
        leakage = of_antennas(middles.minus(segments.part(..., 0)).power()) / 3
        self._noise, self._leakage = (tf.cast(x, tf.float64) for x in (received.no, leakage[..., None]))
        columns = response(middles, self._basis.frequencies)
        columns = columns.map(lambda x: tf.reshape(x, [-1, num_rx, num_tx, *x.shape[1:]]))
        seen = self._cell_mean(tf.add_n(tf.unstack(columns.power(), axis=1)))
        # Taps that meet on one sample add as amplitudes.
        self._energies = (seen if num_taps > grid.period else of_antennas(received.taps.power())) + 1e-12
        columns = columns.scaled(tf.sqrt(self._energies / (seen + 1e-12))[:, None, :, None, None])
        self._columns = columns = columns.map(lambda x: tf.cast(x, tf.float64))  # the inverse at 60 dB needs the digits
        self._gram = gram(columns)

    def _cell_mean(self, x: tf.Tensor) -> tf.Tensor:
        """The mean over the last two axes, which hold the segments and their frequencies."""
        return tf.reduce_mean(self._basis.weighted(x), axis=[-2, -1])

    def overall(self, variance: tf.Tensor) -> tf.Tensor:
        """Weighted by the antennas' energies."""
        weights = self._energies / tf.reduce_sum(self._energies, axis=1, keepdims=True)
        return tf.reduce_sum(diagonal(variance) * weights[..., None], axis=1)[..., None, None]

    sizes = overall

    def _mixer(self, matrix: Split) -> Callable[[tf.Tensor], tf.Tensor]:
        """The function that multiplies the antennas' samples by one matrix for each frame."""
        real = real_form(matrix.map(lambda x: tf.cast(x[..., 0], self._no.dtype)))
        return lambda x: tf.reshape(real @ tf.reshape(x, [*real.shape[:2], -1]), x.shape)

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

    def _normal(self, precision: Split) -> Split:
        """``G^H G + no V^-1`` at each frequency."""
        return self._gram.plus(precision.scaled(self._noise[..., None]).map(lambda x: x[..., None]))

    def _covariance(self, precision: Split) -> Split:
        """Of a place after the LMMSE step, if the prior of every place has this inverse covariance."""
        return inverse(self._normal(precision)).map(lambda x: (self._noise * self._cell_mean(x))[..., None])

    def _whitened(
        self, residual: tf.Tensor, prior: Split, with_prior: Any, *limits: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """``G^H u`` and its error. `with_prior` multiplies samples by V, and `prior` is V for the preconditioner."""
        rows, channel = self._columns, self._channel
        adjoint = Split(rows.re, -rows.im).map(lambda x: tf.transpose(x, [0, 2, 1, 3, 4]))
        received = product(product(rows, prior.map(lambda x: x[..., None])), adjoint)
        leaked = tf.reduce_sum(diagonal(prior.re) * self._leakage, axis=1, keepdims=True) / self._num_rx
        u, error, _ = conjugate_gradients(
            lambda u: channel.apply(with_prior(self._on_data(channel.adjoint(u)))) + self._no * u,
            self._filter(inverse(loaded(received, (self._noise + leaked)[..., None]))),
            inner,
            residual,
            *limits,
        )
        return self._on_data(channel.adjoint(u)), error

    def solve(self, residual: tf.Tensor, variance: tf.Tensor, tolerance: float | tf.Tensor, max_steps: int) -> Solution:
        channel, prior = self._channel, unpacked(variance).map(lambda x: tf.cast(x, tf.float64))
        precision = inverse(prior)
        covariance = self._covariance(precision)
        # An antenna's error counts against its own spread.
        share = diagonal(covariance.re) / diagonal(prior.re)
        weights = 1 / tf.maximum(share * (1 - share), TINY)
        if self._num_tx > self._num_rx:
            # The residual times its preconditioned self estimates the squared error of d, over all antennas.
            weight, with_prior = (
                tf.cast(frame_mean(weights) * (self._num_rx / self._num_tx), self._no.dtype),
                self._mixer(prior),
            )
            solution, error = self._whitened(residual, prior, with_prior, tolerance**2 / weight, max_steps)
            solution, error = with_prior(solution), weight * error
        else:
            one_tap = self._filter(inverse(loaded(self._normal(precision), self._leakage[..., None])))
            with_loading = self._mixer(precision.scaled(self._noise[..., None]))
            unit = tf.cast(tf.sqrt(weights / diagonal(prior.re)), self._no.dtype)
            unit = tf.gather(unit, np.arange(self._num_tx).repeat(self.zeros.shape[2] // self._num_tx), axis=1)[:, None]
            solution, error, _ = conjugate_gradients(
                lambda d: self._on_data(channel.adjoint(channel.apply(d))) + with_loading(d),
                lambda residual: self._on_data(one_tap(residual)),
                lambda _, smoothed: inner(unit * smoothed, unit * smoothed),
                self._on_data(channel.adjoint(residual)),
                tolerance**2,
                max_steps,
            )
        return Solution(solution, (inverse(covariance), precision), 1 + ERROR_MARGIN * error, error <= tolerance**2)

    def _samples_of(self, by_place: Split) -> tf.Tensor:
        return to_samples(self._grid, by_place.map(lambda x: tf.reshape(x, [-1, *self._subframes.shape])))

    def by_places(self, max_steps: int, prior: Joint, *_: Any) -> Step:
        """A `PlaceStep`: the exact estimate under a prior for each place, and one inverse covariance for all.

        That is the one of the common prior which leaves the places as much covariance as their own priors do.
        """
        dtype, (weighted, own) = self._no.dtype, tf.nest.map_structure(lambda x: tf.cast(x, tf.float64), prior)

        def mean(x: Split) -> Split:
            return x.map(lambda x: tf.reduce_mean(x, axis=3, keepdims=True))

        def matched(precision: Split, _: Split) -> tuple[Split, Split]:
            inv_cov = inverse(self._covariance(precision)).minus(precision)
            return inverse(mean(inverse(own.plus(inv_cov)))).minus(inv_cov), inv_cov

        variances = inverse(own)
        start = [inverse(mean(variances))] * 2
        precision, inv_cov = tf.while_loop(lambda *_: True, matched, tuple(start), maximum_iterations=_MATCHINGS)
        means, variances, inv_cov = (
            x.map(lambda x: tf.cast(x, dtype)) for x in (product(variances, weighted), variances, inv_cov)
        )

        def with_prior(samples: tf.Tensor) -> tf.Tensor:
            return self._samples_of(product(variances, self._by_place(samples)))

        residual = self.residual(self._samples_of(means))
        pull, error = self._whitened(residual, inverse(precision), with_prior, _PLACE_ERROR, max_steps)
        estimate = means.plus(product(variances, pull := self._by_place(pull)))
        inv_cov = inv_cov.map(lambda x: x + tf.zeros_like(variances.re))
        likelihood = Joint(product(inv_cov, estimate).plus(pull), inv_cov)
        return Step(likelihood, estimate, diagonal(variances.re), error[:, 0, 0, 0] > _UNSOLVED)

    def _by_place(self, samples: tf.Tensor) -> Split:
        return self.frames(samples).map(lambda x: tf.reshape(x, [samples.shape[0], self._num_tx, -1]))

    def lmmse(self, energy: float, solution: Solution) -> tuple[Likelihood, Split]:
        estimate, spread = self._by_place(solution.correction), solution.spread[..., 0]
        variance = diagonal(inverse(solution.gain[0]).re)
        total, inv_var = (
            tf.cast(x, spread.dtype) / spread for x in (1 / variance, 1 / variance - diagonal(solution.gain[1].re))
        )
        fields = *estimate.scaled(2 * total), inv_var + tf.zeros_like(estimate.re)
        return Likelihood(*map(self._subframes.to_blocks, fields)), estimate.map(self._subframes.to_blocks)

    def nothing(self, posterior: Posterior) -> tuple[Any, Any]:
        first = posterior.first_prior(self._no.shape[0], self._no.dtype)
        if posterior.is_listed:
            return Joint(first.weighted, unpacked(self.ones)), ()
        return Likelihood(*[self._subframes.to_blocks(first.weighted.re)] * 3), first

    def divided(self, old: Gaussian, solution: Solution, posterior: Posterior, sites: Any) -> tuple[Any, ...]:
        total, precision = (x.scaled(1 / tf.cast(solution.spread, tf.float64)) for x in solution.gain)
        inv_cov, dtype = total.minus(precision), self._no.dtype
        weighted = self._mixer(inv_cov)(old.mean) + self._mixer(total)(solution.correction)
        joint = Joint(self._by_place(weighted), inv_cov.map(lambda x: tf.cast(x, dtype)))
        belief = posterior.of_places(joint, sites, AVERAGED)
        covariance = posterior.mean_covariance(belief).map(lambda x: tf.cast(x, tf.float64))
        covariance = capped(loaded(covariance, _ROUNDING + 0 * covariance.re[:, :1, 0]), inv_cov)
        variance = inverse(inverse(covariance).minus(inv_cov))
        mean = self._samples_of(belief.mean)
        mean += self._mixer(variance)(self._mixer(inv_cov)(mean) - weighted)
        least = _LEAST_VARIANCE * self._no[..., 0] / self._energies[..., None]
        new = Gaussian(mean, packed(loaded(variance.map(lambda x: tf.cast(x, dtype)), least)))
        return belief.likelihood, joint.inv_var[..., None], new, belief.sites
