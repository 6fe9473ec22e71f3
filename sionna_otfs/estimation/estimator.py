"""The base class of channel estimators, and their part in a receiver's iterations."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..channel.prefix import ShortPrefix
from ..core.layer import Layer, cast, fold, unfold, with_antennas
from ..core.split import Split, doppler_dft
from ..core.values import instance, integer
from ..mapping.scheme import Scheme
from ..waveform.modem import modulated
from .ranges import doppler_warning


class Estimate(NamedTuple):
    """What a receiver knows of a batch of channels. All but `channel` are ``[batch]``."""

    channel: Any  # in the estimator's own form, which `EstimatorSteps.taps` expands
    no: tf.Tensor  # the noise variance, given or estimated
    effective_no: tf.Tensor  # that plus the signal that leaks through the estimate's error
    has_settled: tf.Tensor  # it is hardly different from the estimate before
    is_final: tf.Tensor  # it would lead to the same decisions as those that it was made from

    @classmethod
    def known(cls, channel: Any, no: tf.Tensor) -> "Estimate":
        """For a channel that is given, and not estimated."""
        return cls(channel, no, no, *[tf.zeros_like(no, tf.bool)] * 2)


class EstimatorSteps:
    """Calls an `Estimator` for each receive antenna on its own.

    Frames have an axis of antennas here: `y` is ``[batch, rx, N, M]``, and the decisions are ``[batch, tx, N, M]``.

    Attributes
    ----------
    takes_streams : Whether it can tell several transmit antennas apart.
    stops_early : Whether its estimates say when further iterations are needless.
    """

    takes_streams = stops_early = False

    def __init__(self, estimator: Any, prefix: ShortPrefix | None = None) -> None:
        self._estimator, self._prefix = estimator, prefix

    def first(self, y: tf.Tensor, no: tf.Tensor | None, num_tx: int) -> Estimate:
        """From the pilot alone. Without `no`, it estimates the noise too."""
        if no is None:
            no = tf.reduce_mean(unfold(self._estimator.estimate_noise(fold(y)), y.shape[1:2]), axis=1)
        return self._estimated(y, no)

    def next(self, old: Estimate, y: tf.Tensor, knows_noise: bool, **decisions: tf.Tensor) -> Estimate:
        """From the pilot and the `decisions`, which are ``x`` and perhaps ``x_var``."""
        return self._estimated(y, old.no, **{name: tf.repeat(fold(x), y.shape[1], 0) for name, x in decisions.items()})

    def taps(self, estimate: Estimate) -> tf.Tensor:
        """``[batch, rx, tx, sample, tap]``."""
        return estimate.channel if self._prefix is None else self._prefix.in_receivers_time(estimate.channel)

    def _estimated(self, y: tf.Tensor, no: tf.Tensor, **decisions: tf.Tensor) -> Estimate:
        num_rx, each = y.shape[1], tf.repeat(no, y.shape[1])
        h, err_var = self._estimator(fold(y), no=each, **decisions)
        effective_no = tf.reduce_mean(unfold(self._estimator.effective_noise(each, err_var), [num_rx]), axis=1)
        return Estimate.known(unfold(h, (num_rx, 1)), no)._replace(effective_no=effective_no)


class Estimator(Layer):
    """The interface of every estimator: ``h, err_var = estimator(y, no=no)``.

    A subclass defines `estimate`. In time the pilot is one impulse a symbol, so the P samples that follow each
    impulse are the P taps, which `read_pilot` returns. `check_contract` tests it.

    Parameters
    ----------
    scheme : A scheme with an `EmbeddedPilot` for one antenna, on a waveform that keeps the delay bins.
    num_taps : P.

    Attributes
    ----------
    takes_decisions : Set it in a subclass that defines `refine`. A `Receiver` then calls that `num_refinements` times.
    soft_decisions : Whether `refine` gets each unit's posterior mean and variance, and not the likeliest frame.
    max_doppler : The largest Doppler shift that it allows for, in hertz, or None. A link warns of a faster channel.
    takes_superimposed : Set it in a subclass that serves any other pilot. That has none of the next two.
    pilot_times : ``[tap, symbol]``: the time sample at which each tap is read.
    noise_gain : The variance of a reading's noise, over `no`.

    Input
    -----
    y : ``[batch, N, M]``, complex.
    no : The noise variance, a scalar or ``[batch]``. Without it, `estimate_noise` supplies it.
    x, x_var : Optional, of the shape of `y`: the decided frame with its pilot, and the variance of each unit.

    Output
    ------
    h : ``[batch, grid.num_time_samples, P]``, complex.
    err_var : Of the same shape, real: each tap's expected squared error. Pass
        ``estimator.effective_noise(no, err_var)`` to the detector as its `no`.

    Examples
    --------
    For a channel that does not move, the mean of each tap's readings will do:

    >>> class Static(so.Estimator):
    ...     def estimate(self, y, no):
    ...         ones = np.ones((1, self.scheme.grid.num_time_samples, self.num_taps))
    ...         readings = self.read_pilot(y)  # [batch, tap, symbol]
    ...         err_var = no * self.noise_gain / readings.shape[2]
    ...         return tf.reduce_mean(readings, axis=2)[:, None] * ones, err_var[:, None, None] * ones
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8), pilot=so.EmbeddedPilot())
    >>> channel = so.FixedPaths(gain=[1.0], delay=[3e-6], doppler=[0.0])
    >>> frames = so.Link(scheme, channel, so.GenieDetector(scheme), "symbol", num_taps=9).frames(2, 40.0)
    >>> h, err_var = Static(scheme, num_taps=9)(frames.y, no=frames.no)
    >>> h.shape.as_list(), bool(np.mean(np.abs(h - frames.h) ** 2) < 1e-4)
    ([2, 264, 9], True)
    """

    takes_superimposed = takes_decisions = soft_decisions = False
    moves_delays = False  # it looks for paths, and not for taps
    max_doppler: Any = None

    def __init__(self, scheme: Scheme, num_taps: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scheme: Scheme = instance("scheme", scheme, Scheme)
        self.num_taps = integer("num_taps", num_taps)
        grid = scheme.grid
        if scheme.pilot is None:
            raise ValueError(f"{type(self).__name__} needs a pilot: pass pilot=EmbeddedPilot() to Scheme.")
        scheme.pilot.check_taps(grid, num_taps)
        self._reads_impulse = scheme.pilot._is_one_impulse(grid)
        if not self._reads_impulse:
            if not self.takes_superimposed:
                raise ValueError(
                    f"{type(self).__name__} reads an EmbeddedPilot of one transmit antenna, on the delay-Doppler grid. "
                    "For this one, use SmoothedEstimator."
                )
            return
        self._delay_bin = int(np.argmax(scheme.pilot_frame().any(axis=0)))
        self._impulses = (
            modulated(grid, Split.constant(scheme.pilot_frame(), tf.float64)).joined()[:, self._delay_bin].numpy()
        )
        if not np.allclose(np.abs(self._impulses), np.abs(self._impulses[0])):
            raise ValueError(
                f"{type(self).__name__} needs the pilot in every symbol alike, as OTFS spreads it, and "
                f"{type(grid.waveform).__name__} does not. Use a CombPilot or a SuperimposedPilot."
            )
        self.pilot_times = grid.sample_times().reshape(grid.shape)[:, self._delay_bin : self._delay_bin + num_taps].T
        self.noise_gain = grid.num_doppler_bins / scheme.pilot_energy
        # [sample, tap]: the weights of a mean over the samples into which each tap brings data
        self._data_weights = np.zeros((grid.num_time_samples, num_taps))
        carries_data = scheme.data_mask()[grid.delayed_samples(num_taps) % grid.num_delay_bins]
        self._data_weights[grid.sample_times()] = carries_data / scheme.num_data_units

    def read_pilot(self, y: tf.Tensor) -> tf.Tensor:
        """``[batch, tap, symbol]``: the taps, plus noise of variance ``no * noise_gain``."""
        grid, bins = self.scheme.grid, slice(self._delay_bin, self._delay_bin + self.num_taps)
        if grid.is_otfs:  # whose transform can be taken of these bins alone
            window = doppler_dft(Split.of(y[..., bins]), inverse=True).joined()
        else:
            window = modulated(grid, Split.of(y)).part(..., bins).joined()
        return tf.linalg.matrix_transpose(window) * tf.constant(1 / self._impulses, self.cdtype)

    def _reading_noise(self, readings: tf.Tensor) -> tf.Tensor:
        raise ValueError(f"{type(self).__name__} cannot estimate the noise. Pass no=..., or define estimate_noise(y).")

    def estimate_noise(self, y: tf.Tensor) -> tf.Tensor:
        """``[batch]``: the noise variance, from the part of the pilot's bins that the channel leaves empty."""
        return self._reading_noise(self.read_pilot(self._frame("y", y, self.scheme.grid.shape))) / self.noise_gain

    def _inputs(self, y: Any, no: Any) -> tuple[tf.Tensor, tf.Tensor]:
        y = self._frame("y", y, self.scheme.grid.shape)
        return y, self.estimate_noise(y) if no is None else self._noise(no, y)

    def effective_noise(self, no: Any, err_var: tf.Tensor) -> tf.Tensor:
        """``[batch]``: the noise, plus the data that leaks through the estimate's error."""
        if not self._reads_impulse:  # the pilot leaks too
            leak = tf.reduce_mean(tf.reduce_sum(tf.cast(err_var, self.rdtype), axis=-1), axis=-1)
            leak = tf.reduce_mean(tf.reduce_sum(with_antennas(leak, 3), axis=2), axis=1)
            return self._noise(no, leak) + self.scheme._frame_power * leak
        leak = tf.reduce_sum(tf.cast(err_var, self.rdtype) * self._data_weights, axis=[1, 2])
        return self._noise(no, err_var) + self.scheme.mean_energy * leak

    def estimate(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """``h, err_var`` from checked frames and ``no[batch]``. Both may be of any shape that broadcasts."""
        raise NotImplementedError(f"{type(self).__name__} must define estimate(y, no).")

    def refine(self, y: tf.Tensor, no: tf.Tensor, x: tf.Tensor, x_var: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """As `estimate`, given the decided frames `x` with their pilot, and the variance of each of their units."""
        raise NotImplementedError(f"{type(self).__name__} takes no decisions. Define refine(y, no, x, x_var).")

    def _steps(self, prefix: ShortPrefix | None = None) -> EstimatorSteps:
        return EstimatorSteps(self, prefix)

    def _check_antennas(self, num_tx: int) -> None:
        """Refuse transmit antennas that it, or its pilot, cannot tell apart."""
        assert self.scheme.pilot is not None
        self.scheme.pilot.check_taps(self.scheme.grid, self.num_taps, num_tx)
        if num_tx > 1 and not self._steps().takes_streams:
            raise ValueError(
                f"{type(self).__name__} cannot tell {num_tx} transmit antennas apart. Use SmoothedEstimator."
            )

    def _warnings(self, max_delay: float | None, max_doppler: float | None, num_tx: int) -> list[str | None]:
        """Of a link that is outside the estimator's range."""
        return [doppler_warning(self.scheme, self.max_doppler, max_doppler)]

    def call(self, y: tf.Tensor, no: Any = None, x: Any = None, x_var: Any = None) -> tuple[tf.Tensor, tf.Tensor]:
        y, no = self._inputs(y, no)
        if x is None:
            fields = self.estimate(y, no)
        else:
            x = self._frame("x", x, self.scheme.grid.shape)
            variance = tf.zeros_like(x, self.rdtype) + (0 if x_var is None else cast("x_var", x_var, self.rdtype))
            fields = self.refine(y, no, x, variance)
        sizes = [self.scheme.grid.num_time_samples, self.num_taps]
        h, err_var = (
            tf.ensure_shape(tf.broadcast_to(tf.cast(field, dtype), [tf.shape(y)[0], *sizes]), [y.shape[0], *sizes])
            for field, dtype in zip(fields, (self.cdtype, self.rdtype), strict=True)
        )
        return h, err_var
