"""From the samples of a frame to the signal between them, and back."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, register
from ..core.split import Split, cyclic_extension, dft
from ..core.values import instance, integer
from .filters import Window
from .modem import strip_prefixes
from .shaped import ODDMKeys, SignalKeys, pulse_of

_KEYS = SignalKeys.defaults()
_PERIOD = 1024  # samples, of the Fourier series that gives the inverse of a Gaussian


class _Subcarriers:
    """Each row of M samples is one OFDM symbol: a sum of M tones under a rectangular pulse."""

    def __init__(self, grid: DelayDopplerGrid, oversampling: int) -> None:
        self._grid, self._factor = grid, oversampling
        self._positive, self._negative = (grid.num_delay_bins + 1) // 2, grid.num_delay_bins // 2
        self.num_samples = oversampling * grid.num_time_samples

    def _with_prefixes(self, rows: tf.Tensor, factor: int) -> tf.Tensor:
        grid = self._grid
        periods = tf.reshape(rows, [-1, factor * grid.period])
        extended = cyclic_extension(periods, factor * grid.num_leading_samples, 0)
        return tf.reshape(extended, [-1, factor * grid.num_time_samples])

    def up(self, s: Split) -> Split:
        def padded(x: tf.Tensor) -> tf.Tensor:
            gap = [[0, 0], [0, 0], [0, (self._factor - 1) * self._grid.num_delay_bins]]
            return tf.concat([tf.pad(x[..., : self._positive], gap), x[..., self._positive :]], axis=2)

        tones = dft(s.map(lambda x: strip_prefixes(self._grid, x))).map(padded)
        return dft(tones, inverse=True).map(lambda x: self._with_prefixes(x * self._factor**0.5, self._factor))

    def down(self, signal: Split) -> Split:
        grid, size = self._grid, self._factor * self._grid.num_delay_bins
        lead = self._factor * grid.num_leading_samples

        def rows(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(tf.reshape(x, [-1, lead + self._factor * grid.period])[:, lead:], [-1, size])

        def in_band(x: tf.Tensor) -> tf.Tensor:
            return tf.concat([x[:, : self._positive], x[:, size - self._negative :]], axis=1)

        samples = dft(dft(signal.map(rows)).map(in_band), inverse=True)
        return samples.map(lambda x: self._with_prefixes(x / self._factor**0.5, 1))


class _Filtered:
    """Each sample rides on a pulse. The convolution runs in blocks as long as the pulse, as matrix products."""

    def __init__(self, grid: DelayDopplerGrid, oversampling: int, pulse: Any, span: int) -> None:
        self._grid, self._factor, self._block = grid, oversampling, 2 * span
        doppler_filter = grid.waveform.doppler_filter()
        self._window = None if doppler_filter is None else Window(doppler_filter, grid.num_units)
        self._count = grid.num_time_samples if self._window is None else len(self._window.times)
        self._blocks, self.num_samples = -(-self._count // self._block), oversampling * (self._count + self._block)
        steps = np.arange(-span * oversampling, span * oversampling + 1)
        forward = backward = pulse.impulse(steps / oversampling)
        if pulse.nyquist_rolloff is None:  # its matched filter must also undo the overlap of the pulses
            f = pulse.frequencies(_PERIOD)
            backward = np.cos(2 * np.pi * np.outer(steps / oversampling, f)) @ (
                pulse.spectrum(f) / pulse.aliased_power(f)
            )
            backward /= _PERIOD
        # [sample of a block, oversampled sample of that block and of the next]
        places = np.arange(2 * self._block * oversampling) - oversampling * np.arange(self._block)[:, None]
        self._up, self._down = (
            np.where((places >= 0) & (places < len(steps)), x[np.clip(places, 0, len(steps) - 1)], 0.0)
            for x in (forward, backward / oversampling)
        )

    def _repeated(self, s: tf.Tensor, window: Window) -> tf.Tensor:
        half = len(window.times) // 2
        frame = cyclic_extension(s[:, self._grid.num_leading_samples :], half, max(0, half + 1 - window.size))
        return frame[:, : len(window.times)] * tf.constant(window.values, s.dtype)

    def _folded(self, s: tf.Tensor, window: Window) -> tf.Tensor:
        lead, padding = self._grid.num_leading_samples, -self._count % window.size
        weighted = tf.pad(s * tf.constant(window.values / window.energies, s.dtype), [[0, 0], [0, padding]])
        sums = tf.add_n(tf.split(weighted, (self._count + padding) // window.size, axis=1))
        first = (-lead - int(window.times[0])) % window.size
        return cyclic_extension(sums, 0, first + lead)[:, first:]

    def _one_up(self, s: tf.Tensor) -> tf.Tensor:
        block, blocks = self._block, self._blocks + 1
        s = s if self._window is None else self._repeated(s, self._window)
        rows = tf.reshape(tf.pad(s, [[0, 0], [block, blocks * block - self._count]]), [-1, blocks + 1, block])
        pairs = tf.reshape(tf.concat([rows[:, 1:], rows[:, :-1]], axis=2), [-1, 2 * block])
        signal = pairs @ tf.constant(np.vstack(np.hsplit(self._up, 2)), s.dtype)
        return tf.reshape(signal, [-1, blocks * block * self._factor])[:, : self.num_samples]

    def _one_down(self, signal: tf.Tensor) -> tf.Tensor:
        block, blocks, size = self._block, self._blocks + 1, self._block * self._factor
        rows = tf.reshape(tf.pad(signal, [[0, 0], [0, blocks * size - self.num_samples]]), [-1, size])
        both = rows @ tf.constant(np.vstack(np.hsplit(self._down, 2)).T, signal.dtype)
        both = tf.reshape(both, [-1, blocks, 2 * block])
        s = tf.reshape(both[:, :-1, :block] + both[:, 1:, block:], [-1, self._blocks * block])[:, : self._count]
        return s if self._window is None else self._folded(s, self._window)

    def up(self, s: Split) -> Split:
        return s.map(self._one_up)

    def down(self, signal: Split) -> Split:
        return signal.map(self._one_down)


@register
class PulseShaper(Layer):
    """The oversampled transmit signal of any waveform, from the samples of a `Modulator`.

    Parameters
    ----------
    grid : The frame geometry, with its waveform.
    oversampling : Samples of the signal for each sample of the frame.
    pulse : With ``"filtered"``, each sample rides on the waveform's own pulse, or else on a root raised cosine. With
        ``"rectangular"``, each row of M samples is an OFDM symbol: M subcarriers around 0 Hz, switched on and off with
        the symbol. ``"auto"`` is rectangular if each symbol has a prefix, and otherwise filtered.
    rolloff : Of the root raised cosine, unless the waveform has its own pulse.
    span : The filter is cut this many samples before and after its peak.

    Input
    -----
    s : ``[batch, grid.num_time_samples]``, complex. An axis of antennas may follow the batch, and stays.

    Output
    ------
    ``[batch, num_samples]``, complex, at the power of `s`. A filtered signal begins `span` samples early, and ends as
    much late. That of `ZakOTFS` is its whole window, without the prefix.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(16, 4, prefix_length=0, waveform=so.ODDM())
    >>> s, shaper = so.Modulator(grid)(np.ones((1, 4, 16))), so.PulseShaper(grid, oversampling=4)
    >>> shaper(s).shape.as_list(), np.allclose(shaper.to_samples(shaper(s)), s, atol=0.01)
    ([1, 384], True)
    """

    def __init__(
        self,
        grid: DelayDopplerGrid,
        oversampling: int = _KEYS.oversampling,
        pulse: str = _KEYS.pulse,
        rolloff: float = ODDMKeys.defaults().rolloff,
        span: int = _KEYS.span,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        self.grid: DelayDopplerGrid = instance("grid", grid, DelayDopplerGrid)
        self.oversampling, self.pulse = integer("oversampling", oversampling, 2), _KEYS.checked("pulse", pulse)
        self.rolloff, self.span = ODDMKeys.checked("rolloff", rolloff), _KEYS.checked("span", span)
        chosen = pulse_of(grid, pulse, self.rolloff, oversampling)
        self._map = _Subcarriers(grid, oversampling) if chosen is None else _Filtered(grid, oversampling, chosen, span)

    @property
    def num_samples(self) -> int:
        """Of the oversampled signal."""
        return self._map.num_samples

    def call(self, s: tf.Tensor) -> tf.Tensor:
        axes = [("time samples", self.grid.num_time_samples)]
        return self._each_antenna(lambda x: self._map.up(Split.of(x)).joined(), "s", s, self.cdtype, axes)

    def to_samples(self, signal: Any) -> tf.Tensor:
        """The inverse of a call. Of any other signal it keeps the part that lies in the frame's band."""
        axes = [("oversampled samples", self.num_samples)]
        return self._each_antenna(lambda x: self._map.down(Split.of(x)).joined(), "signal", signal, self.cdtype, axes)
