"""The modulator and demodulator of any waveform, and the two transforms that OTFS is made of."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, register
from ..core.split import Split, cyclic_extension, dft, doppler_dft
from ..core.values import instance


def strip_prefixes(grid: DelayDopplerGrid, samples: tf.Tensor) -> tf.Tensor:
    """``[batch, num_time_samples, ...]`` to ``[batch, N, M, ...]``."""
    rest = samples.shape[2:].as_list()
    if grid.frame_format == "symbol_cp":
        return tf.reshape(samples, [-1, grid.num_doppler_bins, grid.symbol_length, *rest])[:, :, grid.prefix_length :]
    return tf.reshape(samples[:, grid.num_leading_samples :], [-1, *grid.shape, *rest])


def modulated(grid: DelayDopplerGrid, x: Split) -> Split:
    """The waveform's samples, ``[..., N, M]``. XLA drops the detour through complex numbers."""
    return Split.of(tf.ensure_shape(grid.waveform.to_samples(grid, x.joined()), x.re.shape))


def demodulated(grid: DelayDopplerGrid, s: Split) -> Split:
    """The inverse of `modulated`."""
    return Split.of(tf.ensure_shape(grid.waveform.to_units(grid, s.joined()), s.re.shape))


class _Modem(Layer):
    def __init__(self, grid: DelayDopplerGrid, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision=precision, **kwargs)
        self.grid: DelayDopplerGrid = instance("grid", grid, DelayDopplerGrid)


@register
class Modulator(_Modem):
    """The grid's waveform and its prefix. `Modulator` and `OTFSModulator` are the same class.

    Parameters
    ----------
    grid : The frame geometry. With zero padding, the last delay bins of `x` must be empty, as `IMMapper`
        leaves them.

    Input
    -----
    x : ``[batch, N, M]``, complex. An axis of antennas may follow the batch, and stays.

    Output
    ------
    s : ``[batch, grid.num_time_samples]``, complex, prefix first.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(64, 16, prefix_length=8)
    >>> so.Modulator(grid)(np.ones((2, 16, 64))).shape.as_list()
    [2, 1032]
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        axes = list(zip(("Doppler bins", "delay bins"), self.grid.shape))
        return self._each_antenna(self._modulated, "x", x, self.cdtype, axes)

    def _modulated(self, x: tf.Tensor) -> tf.Tensor:
        padded = self.grid.num_padded_bins
        if padded and tf.executing_eagerly() and x[..., -padded:].numpy().any():
            raise ValueError(f"Zero padding needs the last {padded} delay bins of x to be 0. Keep data out of them.")
        periods = [-1, self.grid.num_units // self.grid.period, self.grid.period]
        samples = tf.reshape(modulated(self.grid, Split.of(x)).joined(), periods)
        samples = cyclic_extension(samples, self.grid.num_leading_samples, 0)
        if self.grid.num_leading_samples and (phases := self.grid.waveform.prefix_phases(self.grid)) is not None:
            samples *= tf.constant(np.append(phases, np.ones(self.grid.period)), self.cdtype)
        return tf.reshape(samples, [-1, self.grid.num_time_samples])


@register
class Demodulator(_Modem):
    """The inverse of `Modulator`. `Demodulator` and `OTFSDemodulator` are the same class.

    Input
    -----
    r : ``[batch, grid.num_time_samples]``, complex. An axis of antennas may follow the batch, and stays.

    Output
    ------
    y : ``[batch, N, M]``, complex.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(8, 4)
    >>> x = np.arange(32.0).reshape(1, 4, 8)
    >>> np.allclose(so.Demodulator(grid)(so.Modulator(grid)(x)), x, atol=1e-4)
    True
    """

    def call(self, r: tf.Tensor) -> tf.Tensor:
        return self._each_antenna(
            self._demodulated, "r", r, self.cdtype, [("time samples", self.grid.num_time_samples)]
        )

    def _demodulated(self, r: tf.Tensor) -> tf.Tensor:
        return demodulated(self.grid, Split.of(strip_prefixes(self.grid, r))).joined()


OTFSModulator, OTFSDemodulator = Modulator, Demodulator


class _Symplectic(Layer):
    def __init__(self, grid: DelayDopplerGrid | None = None, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision=precision, **kwargs)
        self.grid = None if grid is None else instance("grid", grid, DelayDopplerGrid)

    def _checked(self, x: Any) -> Split:
        rows, columns = (None, None) if self.grid is None else self.grid.shape
        axes = [("Doppler bins or symbols", rows), ("delay bins or subcarriers", columns)]
        return Split.of(self._tensor("a frame", x, self.cdtype, axes))


@register
class ISFFT(_Symplectic):
    """From the delay-Doppler to the time-frequency domain: ``F_M X F_N^H`` in the paper's orientation.

    Parameters
    ----------
    grid : If given, frames are checked against it.

    Input
    -----
    x : ``[batch, N Doppler, M delay]``, complex.

    Output
    ------
    ``[batch, N symbols, M subcarriers]``, complex, with the subcarrier at 0 Hz first.

    References
    ----------
    Hadani et al. (2017).

    Examples
    --------
    One symbol spreads evenly over all subcarriers and symbols:

    >>> x = np.zeros((1, 2, 8))
    >>> x[0, 1, 3] = 1
    >>> np.allclose(np.abs(so.ISFFT()(x)), 1 / 4)
    True
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return dft(doppler_dft(self._checked(x), inverse=True)).joined()


@register
class SFFT(_Symplectic):
    """The inverse of `ISFFT`.

    Input
    -----
    x : ``[batch, N symbols, M subcarriers]``, complex.

    Output
    ------
    ``[batch, N Doppler, M delay]``, complex.

    References
    ----------
    Hadani et al. (2017).

    Examples
    --------
    >>> x = np.arange(16.0).reshape(1, 2, 8)
    >>> np.allclose(so.SFFT()(so.ISFFT()(x)), x, atol=1e-4)
    True
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return doppler_dft(dft(self._checked(x), inverse=True)).joined()
