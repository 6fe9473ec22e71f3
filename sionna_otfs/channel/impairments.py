"""Layers that rotate the phase of the received samples."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, has_antennas, register, with_antennas
from ..core.values import instance
from ..waveform.ambiguity import phasor
from .oscillator import Impairments


class Oscillator(Layer):
    """Multiplies the samples of all antennas by one phasor."""

    def __init__(self, grid: DelayDopplerGrid, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid: DelayDopplerGrid = instance("grid", grid, DelayDopplerGrid)

    def cycles(self, batch_size: int | tf.Tensor, num_samples: int | None = None) -> tf.Tensor:
        """``[batch or 1, num_samples]``, float64: the phase over 2 pi, from 0. By default it covers one frame."""
        raise NotImplementedError

    def rotated(self, r: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The output, and the phasor that made it, ``[batch or 1, grid.num_time_samples]``."""
        antennas = [("antennas", None)] * has_antennas(r, 2)
        r = self._tensor("r", r, self.cdtype, [*antennas, ("time samples", self.grid.num_time_samples)])
        rotation = tf.cast(phasor(self.cycles(tf.shape(r)[0])), self.cdtype)
        return tf.ensure_shape(r * with_antennas(rotation, r.shape.rank), r.shape), rotation

    def call(self, r: tf.Tensor) -> tf.Tensor:
        return self.rotated(r)[0]


@register
class FrequencyOffset(Oscillator):
    """A carrier frequency offset: ``r[u] exp(j 2 pi offset u Ts)``, with u = 0 at the start of the prefix.

    Parameters
    ----------
    grid : The frame geometry.
    frequency_offset : In hertz.
    frequency_drift : In hertz per second. The offset grows at this rate from u = 0 on.

    Input
    -----
    r : ``[batch, grid.num_time_samples]``, complex. An axis of antennas may follow the batch.

    Output
    ------
    Of the same shape.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(4, 1, prefix_length=0)
    >>> np.round(so.FrequencyOffset(grid, grid.subcarrier_spacing)(np.ones((1, 4))).numpy().imag + 0.0).tolist()
    [[0.0, 1.0, 0.0, -1.0]]
    """

    def __init__(
        self, grid: DelayDopplerGrid, frequency_offset: float, frequency_drift: float | None = None, **kwargs: Any
    ) -> None:
        super().__init__(grid, **kwargs)
        checked = Impairments(frequency_offset, frequency_drift=frequency_drift)
        self.frequency_offset, self.frequency_drift = checked.frequency_offset, checked.frequency_drift

    def cycles(self, batch_size: int | tf.Tensor, num_samples: int | None = None) -> tf.Tensor:
        samples, rate = np.arange(num_samples or self.grid.num_time_samples)[None], self.grid.bandwidth
        return tf.constant(samples * (self.frequency_offset + (self.frequency_drift or 0) * samples / rate / 2) / rate)


@register
class PhaseNoise(Oscillator):
    """Wiener phase noise: from 0 at the first sample, steps with a variance of ``2 pi linewidth Ts``.

    Each frame has a walk of its own, which all its antennas share.

    Parameters
    ----------
    grid : The frame geometry.
    linewidth : In hertz, between the 3 dB points of the carrier's Lorentzian spectrum.

    Its input and output are those of `FrequencyOffset`.

    Examples
    --------
    It rotates the samples, and leaves their size alone:

    >>> grid = so.DelayDopplerGrid(16, 4)
    >>> r = so.PhaseNoise(grid, linewidth=100.0)(np.ones((1, grid.num_time_samples)))
    >>> np.allclose(np.abs(r), 1), np.allclose(r, 1)
    (True, False)
    """

    def __init__(self, grid: DelayDopplerGrid, linewidth: float, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        self.linewidth = Impairments(linewidth=linewidth).linewidth

    def cycles(self, batch_size: int | tf.Tensor, num_samples: int | None = None) -> tf.Tensor:
        deviation = np.sqrt(self.linewidth / (2 * np.pi * self.grid.bandwidth))
        count = num_samples or self.grid.num_time_samples
        steps = config.tf_rng.normal([batch_size, count], 0.0, deviation, tf.float64)
        return tf.ensure_shape(tf.cumsum(steps, axis=1, exclusive=True), [None, count])


def oscillator_layers(grid: DelayDopplerGrid, impairments: Impairments | None, precision: str) -> list[Oscillator]:
    """Those that the `impairments` stand for."""
    faults = impairments or Impairments()
    wanted = (FrequencyOffset, faults.frequency_offset, faults.frequency_drift), (PhaseNoise, faults.linewidth)
    return [cls(grid, *values, precision=precision) for cls, *values in wanted if any(values)]
