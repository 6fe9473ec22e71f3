"""From paths to time-varying taps, and applying taps to a signal."""

import math
from functools import reduce
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.channel import AWGN

from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, fold, has_antennas, register, unfold, with_antennas, without_antennas
from ..core.split import Split, cyclic_extension, power
from ..core.values import instance, integer
from ..waveform.ambiguity import ambiguity, cross_ambiguity, phasor, raised_cosine, sin_pi
from ..waveform.filters import Window, precursor_for
from .kinds.base import PULSE
from .paths import Paths, as_paths
from .span import SLACK, check_span


@register
class PathsToTaps(Layer):
    r"""Samples paths through a raised-cosine pulse.

    $$ h[u, p] = \sum_i g_i \, e^{j 2 \pi \nu_i (u - p) T_s} \, P_{rc}((p - p_0) T_s - \tau_i) $$

    Here $p_0$ is the precursor, and u = 0 is the first sample after the prefix. A delay outside the taps is an error.
    XLA cannot raise one, so there the taps of that frame are NaN. A path of no gain may have any delay.

    `ODDM` and `ZakOTFS` bring their own pulse, whose ambiguity function takes the place of $P_{rc}$. With `ZakOTFS` the
    taps are also weighted by the two windows, and those that lie M N samples apart are added.

    Parameters
    ----------
    grid : The frame geometry.
    num_taps : P.
    rolloff : Of the raised cosine, from 0 to 1. Leave it out if the waveform has its own pulse.
    precursor : Samples of bulk delay, which keep the pulse's leading side lobes. For a waveform with its own pulse, the
        default grows until the taps hold all but -40 dB.
    whiten : If False, the taps of Zak-OTFS's Gaussian filters are those behind the matched filter, whose noise is
        coloured. That is for comparing with formulas. Links always whiten.

    Attributes
    ----------
    num_samples : The number of times at which it needs a path's gain: the frame's samples, or those of the window.

    Input
    -----
    paths : `Paths`, each field ``[batch, L]``.

    Output
    ------
    h : ``[batch, grid.num_time_samples, num_taps]``, complex. Any axes rx and tx of `paths` follow the batch.

    References
    ----------
    Qian et al. (2023), Section II.

    Examples
    --------
    A path half way between two samples spreads over the taps around it:

    >>> grid = so.DelayDopplerGrid(16, 4)
    >>> path = so.FixedPaths(gain=[1], delay=[0.5 / grid.bandwidth], doppler=[0])
    >>> h = so.PathsToTaps(grid, num_taps=6, precursor=2)(path(1))
    >>> [round(float(tap), 2) for tap in h[0, 0].numpy().real]
    [0.04, -0.15, 0.61, 0.61, -0.15, 0.04]
    """

    _complex_input = False

    def __init__(
        self,
        grid: DelayDopplerGrid,
        num_taps: int = 9,
        rolloff: float = PULSE.rolloff,
        precursor: int = PULSE.precursor,
        *,
        whiten: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        self.grid: DelayDopplerGrid = instance("grid", grid, DelayDopplerGrid)
        self.num_taps = integer("num_taps", num_taps)
        self.rolloff = PULSE.checked("rolloff", rolloff)
        self.precursor = integer("precursor", precursor_for(grid.waveform, precursor), 0, num_taps - 1)
        grid.check_overlap(num_taps)
        self.whiten, self._pulse, own = bool(whiten), grid.waveform.delay_filter(), grid.waveform.pulse_rolloff()
        if self._pulse is not None and self.rolloff not in (PULSE.rolloff, own):
            raise ValueError(f"{grid.waveform} has a pulse of its own. Leave out rolloff={rolloff}.")
        self.rolloff = self.rolloff if own is None else own
        self.num_samples, self._start = grid.num_time_samples, -grid.num_leading_samples
        if grid.is_windowed:  # the receiver's window is late by the bulk delay
            self._window = window = Window(grid.waveform.doppler_filter(), grid.num_units)
            self._weights = window.weights(np.arange(num_taps) - self.precursor, self.whiten)
            self.num_samples, self._start = len(window.times), int(window.times[0]) + self.precursor

    @property
    def max_delay(self) -> float:
        """The delay of the last tap, in seconds."""
        return (self.num_taps - 1 - self.precursor) / self.grid.bandwidth

    def _centres(self, delay: tf.Tensor) -> tf.Tensor:
        return tf.cast(delay, tf.float64) * self.grid.bandwidth + self.precursor

    def _holds(self, delay: tf.Tensor) -> tf.Tensor:
        """Whether each delay lies within the taps."""
        centre = self._centres(delay)
        return (centre >= -SLACK) & (centre <= self.num_taps - 1 + SLACK)

    def _without_padding(self, delay: tf.Tensor, silent: tf.Tensor) -> tf.Tensor:
        """A path of no gain has no delay. Within the taps it keeps it, for the sake of its gain's gradient."""
        return tf.where(silent & ~self._holds(delay), tf.zeros_like(delay), delay)

    def _pulses(self, delay: tf.Tensor, cycles: tf.Tensor | None = None) -> tf.Tensor:
        """``[batch, L, P]`` in double precision. A waveform's own pulse also depends on the shift in `cycles`."""
        centre, inside = self._centres(delay), self._holds(delay)
        if tf.executing_eagerly():
            check_span(self.grid, float(np.max(delay, initial=0.0)), self.num_taps, self.precursor)
            if not np.all(inside):
                raise ValueError(f"A delay of {np.min(delay):.4g} s lies before the first tap. Shift the delays.")
        elif not _under_xla():
            message = f"A delay lies outside the {self.num_taps} taps. Raise num_taps; delays are in seconds."
            tf.debugging.Assert(tf.reduce_all(inside), [message, delay])
        if self._pulse is None or self._pulse.nyquist_rolloff is not None:
            lags = tf.range(self.num_taps, dtype=tf.float64) - centre[..., None]
            is_still = self._pulse is None or cycles is None
            pulses = raised_cosine(lags, self.rolloff) if is_still else ambiguity(lags, cycles, self.rolloff)
        else:
            shift = tf.zeros_like(centre) if cycles is None else cycles
            pulses = cross_ambiguity(self._pulse, centre, shift, self.num_taps, self.whiten)
        return tf.where(inside[..., None], pulses, tf.constant(np.nan, pulses.dtype))

    def responses(self, delay: tf.Tensor, doppler: tf.Tensor) -> tf.Tensor:
        """``[batch, L, P]``, complex128: the taps at u = 0 of each path with a gain of 1, before any window."""
        cycles = tf.cast(doppler, tf.float64)[..., None] / self.grid.bandwidth
        return tf.cast(self._pulses(delay, cycles), tf.complex128) * phasor(-cycles * np.arange(self.num_taps))

    def _aliases(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the `num_samples` times fold onto these samples, ``[R, sample]``, and their weights for each tap."""
        places, exists = self._window.aliases(at - self.grid.num_leading_samples - self.precursor)
        return places, self._weights[:, places] * exists

    def energies(self, delay: tf.Tensor, doppler: tf.Tensor) -> tf.Tensor:
        """``[batch, L]``: the mean power of the taps of each path with a gain of 1."""
        powers = power(self.responses(delay, doppler))
        if self.grid.is_windowed:  # where the window's ends overlap, a shift between two bins partly cancels itself
            weights = self._aliases(np.arange(self.grid.num_time_samples))[1]
            overlaps = np.einsum("pru,psu->rsp", weights, weights).reshape(-1, self.num_taps) / weights.shape[2]
            gaps = np.subtract.outer(*[np.arange(weights.shape[1])] * 2).ravel()
            bins = tf.cast(doppler, tf.float64)[..., None] / self.grid.doppler_resolution
            powers *= tf.tensordot(tf.math.real(phasor(bins * gaps)), overlaps, 1)
        return tf.reduce_sum(powers, axis=-1)

    def rotations(self, doppler: tf.Tensor, at: np.ndarray) -> tf.Tensor:
        """``[batch, L, sample]``: the factors on the `responses` at these samples.

        With a window they are those of the tap at zero delay, from which the others differ a little.
        """
        if not self.grid.is_windowed:
            return phasor(doppler[..., None] * ((at + self._start) / self.grid.bandwidth))
        places, weights = self._aliases(at)
        seconds = (places + self._start) / self.grid.bandwidth
        return tf.reduce_sum(phasor(doppler[..., None, None] * seconds) * (weights[self.precursor] + 0j), axis=-2)

    def folded_gains(self, gains: np.ndarray) -> np.ndarray:
        """As `rotations`, for all samples of the frame, from any functions of time ``[..., num_samples]``."""
        if not self.grid.is_windowed:
            return gains
        places, weights = self._aliases(np.arange(self.grid.num_time_samples))
        return np.sum(gains[..., places] * weights[self.precursor], axis=-2)

    def folded(self, h: tf.Tensor) -> tf.Tensor:
        """The frame's taps, from ``[batch, num_samples or 1, P]`` before the window. Without one they are the same."""
        if not self.grid.is_windowed:
            return h
        size, lead = self.grid.num_units, self.grid.num_leading_samples
        padding, first = -self.num_samples % size, (-lead - self._start) % size

        def fold_one(x: tf.Tensor) -> tf.Tensor:
            weighted = tf.pad(x * tf.constant(self._weights, x.dtype), [[0, 0], [0, 0], [0, padding]])
            sums = tf.add_n(tf.split(weighted, (self.num_samples + padding) // size, axis=2))
            return tf.linalg.matrix_transpose(cyclic_extension(sums, 0, first + lead)[..., first:])

        return by_tap(h).map(fold_one).joined()

    def call(self, paths: Paths) -> tf.Tensor:
        paths = as_paths(paths, tf.complex128, tf.float64)
        antennas = paths.gain.shape[1:-1]
        taps = by_tap(self._sampled(*(fold(field, len(antennas)) for field in paths)))
        return by_sample(taps.map(lambda x: unfold(x, antennas)))

    def _sampled(self, gain: tf.Tensor, delay: tf.Tensor, doppler: tf.Tensor) -> tf.Tensor:
        delay = self._without_padding(delay, tf.equal(gain, 0))
        # Sines are slow under XLA, so each rotation is the product of a coarse one and a fine one.
        samples, root = self.num_samples, math.isqrt(self.num_samples)
        fine = next((size for size in range(root, root // 3, -1) if samples % size == 0), root)
        coarse = np.arange(0, samples, fine) + self._start
        cycles = doppler[..., None] / self.grid.bandwidth
        weights = Split.of(tf.cast(gain[..., None] * self.responses(delay, doppler), self.cdtype))

        def sines(steps: np.ndarray, half_cycles: np.ndarray) -> tf.Tensor:
            """Both are broadcast to a matrix. One flat expression for cosines and sines is what XLA vectorises."""
            steps, half_cycles = np.broadcast_arrays(steps, half_cycles)
            flat = sin_pi(cycles * (2.0 * steps.ravel()) + half_cycles.ravel())
            return tf.reshape(tf.cast(flat, self.rdtype), [-1, *steps.shape])

        # Real matrix products, into which XLA cannot fuse the sines and compute them again for each sample.
        outer = sines(np.tile(coarse, 2)[:, None], np.repeat([[0.5, 1.0], [0.0, 0.5]], coarse.size, axis=0))
        rotations = outer @ sines(np.arange(fine), np.array([[0.5], [0.0]]))
        rows = 2 * tf.shape(gain)[1]  # path, then real or imaginary
        components = tf.matmul(
            tf.reshape(_real_form(weights), [-1, rows, 2 * self.num_taps]),
            tf.reshape(rotations, [-1, rows, coarse.size * fine]),
            transpose_a=True,
        )
        return self.folded(from_components(components[..., :samples]))

    def from_gains(self, gains: tf.Tensor, delay: tf.Tensor) -> tf.Tensor:
        """The taps of paths whose `gains`, ``[batch, L, sample]``, are given for each of `num_samples`."""
        return self.folded(self._before_folding(gains, delay))

    def _before_folding(self, gains: tf.Tensor, delay: tf.Tensor) -> tf.Tensor:
        gains = tf.cast(gains, self.cdtype)
        delay = self._without_padding(delay, tf.reduce_all(tf.equal(gains, 0), axis=2))
        return tf.matmul(gains, tf.cast(self._pulses(delay), self.cdtype), transpose_a=True)


def _real_form(x: Split) -> tf.Tensor:
    """``[batch, L, n]`` to ``[batch, L, 2, 2 n]``: what x makes of a real and of an imaginary component."""
    return tf.stack([tf.concat([x.re, x.im], 2), tf.concat([-x.im, x.re], 2)], axis=2)


def from_components(components: tf.Tensor) -> tf.Tensor:
    """Taps from ``[batch, 2 P, sample]``, the real components first."""
    return by_sample(Split(*tf.split(components, 2, axis=1)))


def by_tap(h: tf.Tensor) -> Split:
    """``[batch, tap, sample]``, which is how taps are made. XLA then drops the transposes there and here."""
    return Split.of(h).map(tf.linalg.matrix_transpose)


def by_sample(taps: Split) -> tf.Tensor:
    """The inverse of `by_tap`."""
    return taps.map(tf.linalg.matrix_transpose).joined()


def _under_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


@register
class ApplyTaps(Layer):
    """The channel: ``r[u] = sum_p h[u, p] s[u - p] + n[u]``, with silence before the frame.

    Input
    -----
    s : ``[batch, num_time_samples]``, complex.
    h : ``[batch, num_time_samples, P]``, complex. A batch of 1 serves every frame.
    no : The variance of the white complex noise, a scalar or ``[batch]``. Without it there is none.

    Output
    ------
    r : Of the shape of `s`.

    With antennas, `s` is ``[batch, tx, ...]``, `h` ``[batch, rx, tx, ...]`` and `r` ``[batch, rx, ...]``.

    References
    ----------
    Qian et al. (2023), Section II.

    Examples
    --------
    An echo of half the size, one sample late:

    >>> h = np.tile([1.0, 0.5], (1, 4, 1))
    >>> so.ApplyTaps()(np.array([[1.0, 0.0, 0.0, 2.0]]), h).numpy().real.tolist()
    [[1.0, 0.5, 0.0, 2.0]]
    """

    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision=precision, **kwargs)
        self._awgn = AWGN(precision=self.precision)

    def call(self, s: tf.Tensor, h: tf.Tensor, no: Any = None) -> tf.Tensor:
        is_array = has_antennas(s, 2) or has_antennas(h, 4)
        s = self._tensor("s", s, self.cdtype, [*[("transmit antennas", None)] * is_array, ("time samples", None)])
        h = self._taps(h, s.shape[-1], s, [("receive antennas", None), ("transmit antennas", s.shape[1])] * is_array)
        s, h = with_antennas(s, 3), with_antennas(h, 5)
        by_pair = self._convolved(fold(tf.stack([s] * h.shape[1], axis=1), 2), by_tap(h).map(lambda x: fold(x, 2)))
        r = tf.add_n(tf.unstack(tf.ensure_shape(tf.reshape(by_pair, tf.shape(h)[:4]), h.shape[:4]), axis=2))
        r = without_antennas(r, not is_array)
        return r if no is None else tf.ensure_shape(self._awgn(r, self._noise(no, r)), r.shape)

    def _convolved(self, s: tf.Tensor, taps: Split) -> tf.Tensor:
        samples, num_taps = tf.shape(s)[1], taps.re.shape[1]
        past = Split.of(s).map(lambda x: tf.pad(x, [[0, 0], [num_taps - 1, 0]]))
        starts = range(num_taps - 1, -1, -1)
        terms = [
            taps.part(slice(None), tap).times(past.part(..., slice(at, at + samples))) for tap, at in enumerate(starts)
        ]
        return tf.ensure_shape(reduce(Split.plus, terms).joined(), s.shape)
