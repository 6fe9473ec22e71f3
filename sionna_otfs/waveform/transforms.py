"""The symplectic finite Fourier transform and its inverse."""

from typing import Any

import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, register
from ..core.split import Split, dft, doppler_dft
from ..core.values import instance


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
