"""The fit of band-limited taps to all samples of a frame, given the mean and variance of what was sent.

Each tap of each pair of antennas is a sum of Q sequences. The mean is a superimposed pilot or the decided data,
and is close to white. So the normal equations are nearly diagonal: their diagonal gives the taps' powers and the
errors, and a few steps of conjugate gradients give the solution.

Coefficients are ``[frame, rx, Q, real or imaginary x tx x tap]``. Their variances have half of that last axis.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..channel.doppler_basis import NEGLIGIBLE
from ..channel.operator import inner
from ..channel.prefix import ShortPrefix
from ..channel.taps import from_components
from ..core.chunks import Chunked, Tensors, frames_per_chunk
from ..core.grid import DelayDopplerGrid
from ..core.split import Split, cyclic_extension
from ..detection.solver.pooled import TINY, conjugate_gradients
from ..mapping.scheme import Scheme
from ..waveform.modem import modulated
from .tap_powers import tap_powers

_SOLVER_SHARE, _MAX_STEPS = 0.05, 40  # of the estimate's squared error that the solver may add
_MOST_LOAD = 0.9  # of the samples that the coefficients may use up
_MOST_OVERSHOOT = 0.6  # it saves an iteration or two in a faded frame. From 1, the iterations diverge
_FAR_ABOVE = 2  # a residual over the noise that the fit expects. Wrong decisions in the waterfall seldom reach it


class Fit(NamedTuple):
    """An estimate of the taps."""

    coefficients: tf.Tensor
    errors: tf.Tensor  # their variances
    residual: tf.Tensor  # [frame]: the noise variance that the fit's residual implies
    move: tf.Tensor  # [frame]: the squared change of the taps that reach an antenna, from the fit before
    excess: tf.Tensor  # [frame]: what the residual has beyond the noise and the undecided data, if that is much


def _doubled(variances: tf.Tensor) -> tf.Tensor:
    return tf.concat([variances, variances], axis=3)


def _power(coefficients: tf.Tensor) -> tf.Tensor:
    return Split(*tf.split(coefficients, 2, axis=3)).power()


def _total(x: tf.Tensor) -> tf.Tensor:
    """For each receive antenna."""
    return tf.reduce_sum(x, axis=[2, 3], keepdims=True)


class _Design:
    """The map A from coefficients to received samples, ``[frame, real or imaginary, rx, sample]``."""

    def __init__(self, grid: DelayDopplerGrid, basis: np.ndarray, sent: Split, num_taps: int, factors: Any) -> None:
        frames, num_tx = sent.re.shape[:2]
        past = sent.map(lambda x: cyclic_extension(tf.reshape(x, [frames, num_tx, -1, grid.period]), num_taps - 1, 0))
        starts = range(num_taps - 1, -1, -1)
        delayed = past.map(lambda x: tf.stack([x[..., at : at + grid.period] for at in starts], axis=2))
        delayed = delayed.map(lambda x: tf.reshape(x, [frames, num_tx, num_taps, grid.num_units]))
        if factors is not None:
            delayed = delayed.times(Split.constant(factors.T, sent.re.dtype))
        self._delayed = tf.reshape(tf.stack(delayed, axis=1), [frames, -1, grid.num_units])
        # XLA would fold a plain transpose into the product, which then takes several times as long.
        places = np.arange(2 * num_tx * num_taps * grid.num_units, dtype=np.int32).reshape(-1, grid.num_units).T
        self._transposed = tf.gather(tf.reshape(self._delayed, [frames, -1]), places, axis=1)
        self._basis = tf.constant(basis.T, sent.re.dtype)

    def apply(self, coefficients: tf.Tensor) -> tf.Tensor:
        (frames, num_rx, size, width), (re, im) = coefficients.shape, tf.split(coefficients, 2, axis=3)
        rows = tf.stack([tf.concat([re, -im], axis=3), tf.concat([im, re], axis=3)], axis=1)
        terms = tf.reshape(tf.reshape(rows, [frames, -1, width]) @ self._delayed, [frames, 2, num_rx, size, -1])
        return tf.add_n([term * row for term, row in zip(tf.unstack(terms, axis=3), tf.unstack(self._basis))])

    def matched(self, samples: tf.Tensor) -> tf.Tensor:
        """A^H, over the number of samples."""
        frames, _, num_rx, count = samples.shape
        rows = tf.reshape(samples[:, :, :, None] * self._basis, [frames, -1, count])
        products = rows @ self._transposed / count
        components = tf.unstack(tf.reshape(products, [frames, 2, num_rx, self._basis.shape[0], -1]), axis=1)
        (re_re, re_im), (im_re, im_im) = (tf.split(x, 2, axis=3) for x in components)
        return tf.concat([re_re + im_im, im_re - re_im], axis=3)


class SampleFit:
    """For the `basis` of `band_limited_basis`, and the frames of a scheme."""

    def __init__(self, scheme: Scheme, basis: np.ndarray, num_taps: int, prefix: ShortPrefix | None) -> None:
        self._grid = grid = scheme.grid
        self._num_taps, self._is_guarded = num_taps, not scheme.has_superimposed_pilot
        self.factors = grid.delayed_phases(num_taps) if prefix is None else prefix.factors()
        _, strengths, rotation = np.linalg.svd(
            basis[grid.sample_times()] / np.sqrt(grid.num_units), full_matrices=False
        )
        kept = strengths**2 > NEGLIGIBLE
        self._basis = basis @ rotation[kept].T / strengths[kept]  # orthonormal over the samples that are received
        self.at_samples = self._basis[grid.sample_times() if prefix is None else prefix.sample_times()]
        self.shares = strengths[kept, None] ** 2
        self._chunked = Chunked(self._refit, frames_per_chunk(1024, grid.num_units))

    def start(self, y: tf.Tensor, no: tf.Tensor, num_tx: int, energy: float) -> Fit:
        """What is known before the pilot is read: the power. `y` is ``[frame, rx, N, M]``, and a unit has `energy`."""
        received = tf.reduce_mean(Split.of(y).power(), axis=[2, 3], keepdims=True)
        gain = tf.maximum(received - no[:, None, None, None], received / 10) / energy
        errors = gain * (self.shares / np.full(num_tx * self._num_taps, num_tx * self._num_taps))
        return Fit(0 * _doubled(errors), errors, no, no, 0 * no)

    def refit(self, fit: Fit, y: tf.Tensor, no: tf.Tensor, mean: tf.Tensor, variance: tf.Tensor) -> Fit:
        """Given the `mean` of the frames, ``[frame, tx, N, M]``, and their mean `variance`, ``[frame, tx]``."""
        given = {"y": y, "no": no, "mean": mean, "variance": variance, "old": fit.coefficients, "errors": fit.errors}
        return Fit(**self._chunked(given, {}))

    def _refit(self, frames: Tensors, shared: Tensors) -> Tensors:
        grid, count = self._grid, self._grid.num_units
        received, sent = (
            modulated(grid, Split.of(frames[name])).map(lambda x: tf.reshape(x, [*x.shape[:2], count]))
            for name in ("y", "mean")
        )
        # Everything is scaled to a received power of 1.
        level = inner(*[tf.stack(received, axis=1)] * 2) + 1e-30
        received, old = (x * tf.math.rsqrt(level) for x in (tf.stack(received, axis=1), frames["old"]))
        energy, variance = (
            tf.repeat(x, self._num_taps, axis=1)[:, None, None]
            for x in (tf.reduce_mean(sent.power(), axis=2) + 1e-12, frames["variance"])
        )
        design = _Design(grid, self.at_samples, sent, self._num_taps, self.factors)

        def power_of(residual: tf.Tensor) -> tf.Tensor:
            return 2 * tf.reduce_mean(tf.square(residual), axis=[1, 3])[..., None, None]

        # The prior: each tap's power, from the estimates that the diagonal alone gives
        residual = received - design.apply(old)
        gradient, before = design.matched(residual), power_of(residual) + 1e-12
        unit = before / (count * energy)  # the variance of those estimates
        prior = self.shares * unit * tap_powers(_power(old + gradient / _doubled(energy)) / unit, self.shares, 1)

        # The LMMSE estimate, with the part of the data that is unknown as noise
        leak = _total((_power(old) + frames["errors"] / level) * variance)
        if self._is_guarded:  # unsure units are mostly the faded ones, which leak far less. The residual shows how much
            leak = tf.minimum(leak, before)
        noise = tf.maximum(frames["no"][:, None, None, None] / level + leak, 1e-8)
        loading = _doubled(noise / count / prior)
        diagonal = _doubled(energy) + loading
        step, _, _ = conjugate_gradients(
            lambda x: design.matched(design.apply(x)) + loading * x,
            lambda x: x / diagonal,
            lambda _, smoothed: inner(smoothed, smoothed),
            gradient - loading * old,
            _SOLVER_SHARE * tf.reduce_mean(noise / count / diagonal, axis=[1, 2, 3], keepdims=True) + TINY,
            _MAX_STEPS,
        )

        # Its error. Decisions that are sure and wrong show in the residual.
        load = tf.minimum(_total(_doubled(energy) / diagonal) / (2 * count), _MOST_LOAD)
        left = power_of(residual - design.apply(step)) / (1 - load)
        errors = 1 / (energy * (1 - load) * count / tf.maximum(noise, left) + 1 / prior)
        # Uncertain decisions follow the old error, so about as much of it stays as this step removes. Go further.
        lag = tf.where(_total(_power(old)) > 0, leak / tf.maximum(noise, before), 0 * leak)
        errors += lag * _power(step)
        step *= 1 + tf.minimum(2 * lag, _MOST_OVERSHOOT)
        excess = tf.where(left > _FAR_ABOVE * noise, left - noise, 0 * left)
        by_frame = {"residual": left, "move": _total(_power(step)), "excess": excess}
        return {"coefficients": (old + step) * tf.sqrt(level), "errors": errors * level} | {
            name: tf.reduce_mean(x * level, axis=[1, 2, 3]) for name, x in by_frame.items()
        }

    def taps(self, fit: Fit) -> tf.Tensor:
        """``[frame, rx, tx, sample, tap]``."""
        (_, num_rx, size, width), sizes = fit.coefficients.shape, (len(self._basis), self._num_taps)
        rows = tf.transpose(
            tf.reshape(fit.coefficients, [-1, size, 2, width // (2 * sizes[1]), sizes[1]]), [0, 3, 2, 4, 1]
        )
        components = tf.reshape(rows, [-1, size]) @ tf.constant(self._basis.T, rows.dtype)
        h = from_components(tf.reshape(components, [-1, 2 * sizes[1], sizes[0]]))
        return tf.reshape(h, [-1, num_rx, width // (2 * sizes[1]), *sizes])

    def tap_errors(self, fit: Fit) -> tf.Tensor:
        """``[frame, rx, tx, tap]``: each one's mean over the frame."""
        shape = [-1, fit.errors.shape[1], fit.errors.shape[3] // self._num_taps, self._num_taps]
        return tf.reshape(tf.reduce_sum(fit.errors, axis=2), shape)
