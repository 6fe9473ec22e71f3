"""The base class of channel models."""

from typing import Any

from ..core.layer import Layer


class Channel(Layer):
    """A source of channels, called with a batch size. A subclass sets `max_delay` and defines `call`.

    It must draw from ``sionna.phy.config.tf_rng``, as `sionna.phy.utils.complex_normal` does, so that a sweep can
    seed it, and XLA must be able to compile it. `check_contract` tests it.

    Attributes
    ----------
    max_delay : In seconds. A link sizes its taps from it.
    max_doppler : In hertz, if it is known. OFDM's pilots follow it.
    antennas : `Antennas`, if the output has the axes ``[batch, rx, tx, ...]``.

    Input
    -----
    batch_size : int

    Output
    ------
    `Paths`, each field ``[batch, L]``, or taps, ``[batch, grid.num_time_samples, P]``.

    Examples
    --------
    One Rayleigh path that does not move:

    >>> from sionna.phy.utils import complex_normal
    >>> class Flat(so.Channel):
    ...     max_delay = max_doppler = 0.0
    ...
    ...     def call(self, batch_size):
    ...         zero = tf.zeros([batch_size, 1])
    ...         return so.Paths(complex_normal([batch_size, 1]), zero, zero)
    >>> Flat()(8).gain.shape.as_list()
    [8, 1]
    """

    _complex_input = False
    max_delay: float
    max_doppler: Any = None
    antennas: Any = None

    def call(self, batch_size: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define call(batch_size).")
