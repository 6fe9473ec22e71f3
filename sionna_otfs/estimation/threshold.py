"""The estimators that read the taps off the grid: above a threshold, or without any model."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.layer import register
from ..core.split import Split, power
from ..mapping.scheme import Scheme
from .estimator import Estimator
from .kinds import ModelFree, Threshold

_KEYS = Threshold.defaults()
_LEAST_NOISE = 1e-10  # of the readings' power, which keeps their ratio within single precision
_POINTS_A_SYMBOL = 8  # the error rises and falls once between two readings
_NARROWEST = 1 / 32  # of a Doppler bin; below it the channel passes for static
_WIDENING = 2**0.5  # from one band to the next


@register
class ThresholdEstimator(Estimator):
    """Takes each bin behind the pilot that stands out of the noise for a path on the grid.

    That is exact for Doppler shifts on the grid. Others make the true channel differ between the end of
    the frame and its start, which paths on the grid cannot do. The error that follows lies mostly at the
    frame's ends, as `err_var` shows, and sets a floor: use `SmoothedEstimator` there.

    Parameters
    ----------
    scheme : A scheme with a pilot.
    num_taps : P.
    threshold : In standard deviations of the noise. Noise alone passes with probability
        ``exp(-threshold^2)``, about 1e-4 for the default.

    Its input and output are those of `Estimator`. `estimate_noise` uses the median of the pilot's bins,
    which needs most of them to be empty.

    References
    ----------
    Raviteja et al. (2019).

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8), pilot=so.EmbeddedPilot())
    >>> channel = so.FixedPaths(gain=[1.0], delay=[3e-6], doppler=[scheme.grid.doppler_resolution])
    >>> frames = so.Link(scheme, channel, so.GenieDetector(scheme), "symbol", num_taps=9).frames(2, 40.0)
    >>> h, err_var = so.ThresholdEstimator(scheme, num_taps=9)(frames.y, no=frames.no)
    >>> h.shape.as_list(), bool(np.mean(np.abs(h - frames.h) ** 2) < 1e-4)
    ([2, 264, 9], True)
    """

    def __init__(
        self,
        scheme: Scheme,
        num_taps: int = 9,
        threshold: float = _KEYS.threshold,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, num_taps, precision=precision, **kwargs)
        self.threshold = _KEYS.checked("threshold", threshold)
        self._off_grid_error = OffGridError(scheme.grid, self.pilot_times[:, 0], self.rdtype)

    def _bins(self, readings: tf.Tensor) -> tf.Tensor:
        return tf.signal.fft(readings) / self.scheme.grid.num_doppler_bins

    def _reading_noise(self, readings: tf.Tensor) -> tf.Tensor:
        count = self.pilot_times.size
        median = tf.sort(tf.reshape(power(self._bins(readings)), [-1, count]))[:, count // 2]
        return median * (self.scheme.grid.num_doppler_bins / np.log(2))

    def _found(self, bins: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Which bins it keeps."""
        return power(bins) > self.threshold**2 * noise

    def _errors(self, readings: tf.Tensor, bins: tf.Tensor, found: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """For a channel on the grid or off it, whichever explains the readings better. `noise` is a bin's."""
        count, zeros = self.scheme.grid.num_doppler_bins, tf.zeros_like(noise)
        # What is missed lies beside a path that another tap has found, or else stands two deviations out of the noise.
        excess, beside = tf.where(found, zeros, power(bins) - noise), tf.reduce_any(found, axis=1, keepdims=True)
        on_grid = (
            tf.reduce_sum(tf.where(found, noise, zeros), axis=2)
            + tf.nn.relu(tf.reduce_sum(tf.where(beside, excess, zeros), axis=2))
            + tf.nn.relu(tf.reduce_sum(tf.where(beside, zeros, excess), axis=2) - 2 * np.sqrt(count) * noise[..., 0])
        )
        if self.scheme.grid.is_windowed:  # its taps are periodic, as those of paths on the grid are
            return on_grid[:, None] + tf.zeros([self.scheme.grid.num_time_samples, 1], on_grid.dtype)
        level = tf.reduce_mean(power(readings), axis=[1, 2], keepdims=True)
        unit = tf.maximum(count * noise, _LEAST_NOISE * level + 1e-30)
        scale = tf.cast(tf.math.rsqrt(unit), self.cdtype)
        off_grid, likelihood = self._off_grid_error(
            readings * scale, tf.where(found, bins, tf.zeros_like(bins)) * scale
        )
        # On the grid, a bin is either noise or a path of its own power, at one of N places.
        energies = count * power(bins) / unit
        costs = tf.minimum(energies, tf.math.log(count * tf.maximum(energies, 1.0)) + 1)
        is_on_grid = -tf.reduce_sum(tf.where(found, costs, energies), axis=[1, 2]) > likelihood
        return tf.where(is_on_grid[:, None, None], on_grid[:, None], off_grid * unit)

    def estimate(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        grid = self.scheme.grid
        readings = self.read_pilot(y)
        bins, noise = self._bins(readings), no[:, None, None] / self.scheme.pilot_energy
        found = self._found(bins, noise)
        # Radians a sample for each Doppler bin; the upper half of the bins are negative shifts.
        rates = 2 * np.pi * np.fft.fftfreq(grid.num_doppler_bins) / grid.symbol_length
        gains = tf.where(found, bins, tf.zeros_like(bins)) * tf.constant(
            np.exp(-1j * self.pilot_times[:, :1] * rates), self.cdtype
        )
        rotations = tf.constant(np.exp(1j * np.arange(grid.num_time_samples)[:, None] * rates), self.cdtype)
        return tf.matmul(rotations, gains, transpose_b=True), self._errors(readings, bins, found, noise)


class OffGridError:
    """For taps that are first read at the samples `first_readings`, and then once a symbol.

    Paths on the grid make a channel that repeats with the frame. One that does not is misread, most of all at the
    frame's ends, and nothing shows at the readings themselves. So the same readings are interpolated again, by LMMSE,
    for a channel that is flat in Doppler up to the shift that explains them best. The expected error is the distance
    between the two estimates, plus the second one's variance.
    """

    def __init__(self, grid: DelayDopplerGrid, first_readings: np.ndarray, dtype: tf.DType) -> None:
        count, cell = grid.num_doppler_bins, max(1, grid.symbol_length // _POINTS_A_SYMBOL)
        # Time is in symbols from a tap's first reading, and the error is found at the middle of short cells.
        cells = (np.arange(grid.num_time_samples)[:, None] - first_readings) // cell
        times = (np.arange(cells.min(), cells.max() + 1) * cell + (cell - 1) / 2) / grid.symbol_length
        self._cells = (cells - cells.min() + np.arange(first_readings.size) * times.size).astype(np.int32)
        self._rotations = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(count), times))
        # In cycles a symbol, from the most that one reading a symbol can follow.
        bands = 0.5 / _WIDENING ** np.arange(int(np.log(count / 2 / _NARROWEST) / np.log(_WIDENING)) + 1)
        symbols, widths = np.arange(count), 2 * bands[:, None, None]
        strengths, modes = np.linalg.eigh(np.sinc(widths * (symbols[:, None] - symbols)))
        self._strengths = tf.constant(strengths.clip(0), dtype)  # [band, mode]
        self._modes = tf.constant(np.hstack(list(modes)), dtype)  # [symbol, band and mode]
        self._basis_functions = tf.constant(modes.swapaxes(1, 2) @ np.sinc(widths * (symbols[:, None] - times)), dtype)

    def __call__(self, readings: tf.Tensor, gains: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The error ``[batch, sample, tap]`` of the paths with these `gains`, and the readings' log-likelihood.

        Both inputs are ``[batch, tap, N]``, scaled so that a reading has noise of variance 1.
        """
        strengths, num_taps = self._strengths, readings.shape[1]
        components = Split.of(readings).map(lambda x: tf.reshape(x @ self._modes, [-1, num_taps, *strengths.shape]))
        excess = tf.reduce_sum(strengths * (components.power() - 1), axis=3, keepdims=True)
        powers = tf.maximum(excess / tf.reduce_sum(strengths**2, axis=1, keepdims=True), 0.0)
        variances = powers * strengths + 1  # [batch, tap, band, mode]
        likelihoods = -tf.reduce_sum(tf.math.log(variances) + components.power() / variances, axis=[1, 3])
        best = tf.argmax(likelihoods, axis=1)
        chosen = tf.one_hot(best, strengths.shape[0], dtype=strengths.dtype)[:, None, :, None]
        weights, functions = powers / variances * chosen, tf.gather(self._basis_functions, best)
        smooth = components.map(lambda x: tf.reduce_sum(weights * x, axis=2) @ functions).joined()
        residual = tf.maximum(1 - tf.reduce_sum(weights, axis=2) @ functions**2, 0.0)
        errors = power(gains @ tf.constant(self._rotations, gains.dtype) - smooth)
        errors += tf.reduce_sum(powers * chosen, axis=2) * residual
        errors = tf.reshape(errors, [-1, num_taps * errors.shape[2]])
        return tf.gather(errors, self._cells, axis=1), tf.reduce_max(likelihoods, axis=1)


@register
class ModelFreeEstimator(ThresholdEstimator):
    """Reads the response to one pilot off the grid, and takes it as the channel. It has no notion of paths.

    The response to any other unit follows by twisted convolution. That is exact if the response fits into one period
    of delay and Doppler, which the filters of `ZakOTFS` make nearly true. Without a Doppler filter, a shift between two
    bins leaks into all of them, and the error sets a floor.

    Parameters
    ----------
    scheme : A scheme with an `EmbeddedPilot`.
    num_taps : P, the delay bins that it reads.
    doppler_bins : It reads this many on each side of the pilot, and by default all. Each bin brings its noise, so it
        pays to read only the channel's largest shift and about two bins more.

    Its input and output are those of `Estimator`. `estimate_noise` is that of `ThresholdEstimator`.

    References
    ----------
    Das et al. (2025).

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(32, 16, waveform=so.ZakOTFS())
    >>> scheme = so.IndexModulation(grid, pilot=so.EmbeddedPilot())
    >>> channel = so.FixedPaths(gain=[1.0], delay=[3e-6], doppler=[700.0])
    >>> frames = so.Link(scheme, channel, so.GenieDetector(scheme), "symbol", num_taps=9).frames(2, 60.0)
    >>> h, err_var = so.ModelFreeEstimator(scheme, num_taps=9)(frames.y, no=frames.no)
    >>> h.shape.as_list(), bool(np.mean(np.abs(h - frames.h) ** 2) < 1e-6)
    ([2, 520, 9], True)
    """

    def __init__(
        self,
        scheme: Scheme,
        num_taps: int = 9,
        doppler_bins: int | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, num_taps, 0.0, precision=precision, **kwargs)
        self.doppler_bins = ModelFree.checked("doppler_bins", doppler_bins)
        if doppler_bins is not None:
            self.max_doppler = doppler_bins * scheme.grid.doppler_resolution

    def _found(self, bins: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        count = self.scheme.grid.num_doppler_bins
        distance = np.minimum(np.arange(count), count - np.arange(count))
        return tf.broadcast_to(distance <= (count if self.doppler_bins is None else self.doppler_bins), tf.shape(bins))
