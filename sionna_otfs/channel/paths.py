"""Path models: where the gains, delays and Doppler shifts of a channel come from."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.utils import complex_normal

from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, cast, register, with_antennas
from ..core.state import private_stream
from ..core.values import choice, instance, real
from .antennas import Antennas, antenna_axes, as_array, checked_antennas
from .base import MAX_DRAWS, Channel, power_of_set
from .from_file import ChannelFile
from .kinds.in_samples import Random
from .span import PROFILES, SLACK, doppler_shift

_KEYS = Random.defaults()


class Paths(NamedTuple):
    """The paths of a batch of channels, each field ``[batch, L]``, or ``[batch, rx, tx, L]`` with antennas.

    Attributes
    ----------
    gain : Complex, at the first sample after the prefix.
    delay : In seconds.
    doppler : In hertz.

    Examples
    --------
    >>> gain, delay, doppler = so.RandomPaths(num_paths=3, max_delay=2e-6)(5)
    >>> gain.shape.as_list(), bool(np.max(delay) <= 2e-6)
    ([5, 3], True)
    """

    gain: Any
    delay: Any
    doppler: Any


def as_paths(paths: Any, cdtype: tf.DType, rdtype: tf.DType) -> Paths:
    """Checked tensors. A loaded Keras model hands named tuples on as lists, so any triple will do."""
    if not isinstance(paths, tuple | list) or len(paths) != 3:
        raise TypeError(f"Expected sionna_otfs.Paths(gain, delay, doppler), not a {type(paths).__name__}.")
    fields = [cast(name, field, dtype) for name, field, dtype in zip(Paths._fields, paths, (cdtype, rdtype, rdtype))]
    if any(field.shape.rank not in (2, 4) or not field.shape.is_compatible_with(fields[0].shape) for field in fields):
        shapes = ", ".join(f"{name} {field.shape.as_list()}" for name, field in zip(Paths._fields, fields))
        raise ValueError(
            f"The fields of Paths must all have the shape [batch, num_paths], or all [batch, rx, tx, num_paths], "
            f"not {shapes}."
        )
    return Paths(*fields)


def as_returned(paths: Paths, antennas: Antennas | None, num_paths: int) -> Paths:
    """From fields with the axes rx and tx to the shapes that a channel of these `antennas` returns."""
    return Paths(*(tf.reshape(field, [-1, *antenna_axes(antennas), num_paths]) for field in paths))


def _per_path(name: str, values: Sequence[float], num_paths: int) -> np.ndarray:
    array = np.array([real(name, value) for value in values])
    if array.size != num_paths:
        raise ValueError(f"{name} holds {array.size} values for num_paths={num_paths}. Give one for each path.")
    return array


def with_summary(layer: Layer, source: ChannelFile) -> str:
    return f"<{type(layer).__name__} name={layer.name}\n{textwrap.indent(repr(source), '  ')}>"


@register
class RandomPaths(Channel):
    """Rayleigh paths with Jakes's Doppler shifts, drawn anew for each frame.

    Gains are CN(0, 1/L), delays uniform on ``[0, max_delay]``, and Doppler shifts ``nu_max cos(theta)``
    with theta uniform.

    With a Rice factor K, a direct path follows them as path L + 1, with K times their power together. It has no delay,
    or the least of `delays`, and a random phase. Between arrays it is a plane wave from a random angle at each end,
    on antennas that are half a wavelength apart.

    Parameters
    ----------
    num_paths : L.
    carrier_frequency : In hertz.
    speed : In metres per second.
    max_delay : In seconds. Give this or `delays`.
    delays : A fixed delay for each path, in seconds.
    delay_offset : In each frame, each of `delays` grows by a uniform draw from 0 to this many seconds.
    power_profile : A linear mean power for each path, scaled to sum to 1.
    fractional_delay : If False, delays are whole samples of `grid`: drawn evenly, or rounded if fixed.
    fractional_doppler : If False, Doppler shifts are rounded to the bins of `grid`.
    grid : Needed by the two switches.
    k_factor_db : K in decibels, or None for no direct path.
    direct_doppler : The direct path's shift in hertz. By default ``nu_max cos(pi / 4)``, as in TDL-D.
    antennas : `Antennas`. Those of one user share their delays and, by default, their Doppler shifts.

    Input
    -----
    batch_size : int

    Output
    ------
    paths : `Paths`

    References
    ----------
    Qian et al. (2023), Section V.

    Examples
    --------
    >>> model = so.RandomPaths(4, carrier_frequency=4e9, speed=300 / 3.6, max_delay=4 / 960e3)
    >>> round(model.max_doppler), model(8).gain.shape.as_list()
    (1112, [8, 4])
    """

    source: ChannelFile | None = None  # set by `load_paths`

    def __init__(
        self,
        num_paths: int = _KEYS.num_paths,
        carrier_frequency: float = _KEYS.motion[0],
        speed: float = _KEYS.motion[1],
        max_delay: float | None = None,
        *,
        delays: Sequence[float] | None = None,
        delay_offset: float = 0.0,
        power_profile: Sequence[float] | None = None,
        fractional_delay: bool = _KEYS.fractional_delay,
        fractional_doppler: bool = _KEYS.fractional_doppler,
        grid: DelayDopplerGrid | None = None,
        k_factor_db: float | None = None,
        direct_doppler: float | None = None,
        antennas: Antennas | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        self.num_paths, self.antennas = _KEYS.checked("num_paths", num_paths), checked_antennas(antennas)
        self.carrier_frequency = real("carrier_frequency", carrier_frequency, above=True)
        self.speed = real("speed", speed)
        self.delays = None if delays is None else _per_path("delays", delays, num_paths)
        self.delay_offset = real("delay_offset", delay_offset)
        if delay_offset and self.delays is None:
            raise ValueError(f"delay_offset={delay_offset:g} moves fixed delays. Pass delays too, or only max_delay.")
        latest = 0.0 if self.delays is None else self.delays.max() + self.delay_offset
        if max_delay is None and self.delays is not None:
            max_delay = latest
        if max_delay is None:
            raise ValueError("RandomPaths needs max_delay in seconds, such as 4 / grid.bandwidth, or fixed delays.")
        self.max_delay = real("max_delay", max_delay)
        if latest > self.max_delay:
            raise ValueError(f"delays reach {latest:g} s, past max_delay={max_delay:g}. Leave max_delay out.")
        self.power_profile = None if power_profile is None else _per_path("power_profile", power_profile, num_paths)
        if self.power_profile is not None and not self.power_profile.any():
            raise ValueError("power_profile is all zero. Its values are linear powers, not decibels.")
        self.fractional_delay, self.fractional_doppler = bool(fractional_delay), bool(fractional_doppler)
        self.grid = None if grid is None else instance("grid", grid, DelayDopplerGrid)
        if grid is None and not (fractional_delay and fractional_doppler):
            raise ValueError("To put delays or Doppler shifts on the grid, RandomPaths needs it: pass grid=grid.")
        self.k_factor_db = _KEYS.checked("k_factor_db", k_factor_db)
        self.direct_doppler = None if direct_doppler is None else real("direct_doppler", direct_doppler, -math.inf)
        if direct_doppler is not None and k_factor_db is None:
            raise ValueError("direct_doppler needs a direct path. Pass k_factor_db too.")

    def __repr__(self) -> str:
        return super().__repr__() if self.source is None else with_summary(self, self.source)

    __str__ = __repr__

    @classmethod
    def from_profile(cls, name: str, carrier_frequency: float, speed: float, **kwargs: Any) -> "RandomPaths":
        """The delays and powers of ``"EPA"``, ``"EVA"`` or ``"ETU"``, with one Doppler shift a path."""
        delays, powers = PROFILES[choice("name", name, PROFILES)]
        profile = [10 ** (power / 10) for power in powers]
        return cls(
            len(delays),
            carrier_frequency,
            speed,
            delays=[d * 1e-9 for d in delays],
            power_profile=profile,
            **kwargs,
        )

    @property
    def max_doppler(self) -> float:
        """The largest Doppler shift that can be drawn, in hertz."""
        shift = max(doppler_shift(self.speed, self.carrier_frequency), abs(self.direct_doppler or 0.0))
        if self.fractional_doppler or self.grid is None:
            return shift
        return round(shift / self.grid.doppler_resolution) * self.grid.doppler_resolution

    @property
    def powers(self) -> np.ndarray:
        """The mean power of each path, the direct one last."""
        profile = np.ones(self.num_paths) if self.power_profile is None else self.power_profile
        if self.k_factor_db is not None:
            profile = np.append(profile, profile.sum() * 10 ** (self.k_factor_db / 10))
        return profile / profile.sum()

    def plane_wave(self, batch_size: int | tf.Tensor) -> tf.Tensor:
        """``[batch, 1]`` or ``[batch, rx, tx, 1]``, complex128: the direct path's gain, but for its power."""
        antennas = as_array(self.antennas)
        cycles = config.tf_rng.uniform([3, batch_size, 1, antennas.num_users], dtype=tf.float64)
        own, arrival, departure = tf.unstack(tf.repeat(cycles, antennas.tx_per_user, axis=3))
        rows, columns = np.arange(antennas.num_rx)[:, None], np.arange(antennas.num_tx) % antennas.tx_per_user
        angles = np.pi * (2 * own + tf.cos(np.pi * arrival) * rows + tf.cos(np.pi * departure) * columns)
        return tf.reshape(tf.complex(tf.cos(angles), tf.sin(angles)), [-1, *antenna_axes(self.antennas), 1])

    def _delay_in_use(self) -> float:
        if type(self) is not RandomPaths or self.delays is None or self.powers.all():  # a subclass may have other gains
            return self.max_delay
        return float(self.delays[self.powers[: self.num_paths] > 0].max()) + self.delay_offset

    def _delivered_power(self, to_taps: Any) -> float:
        """The gains are independent, so only the delays need drawing. The standard error is below 0.01 dB."""
        if type(self) is not RandomPaths:
            return super()._delivered_power(to_taps)
        with private_stream():
            _, delay, doppler = (tf.reshape(x, [-1, self.powers.size]) for x in self(max(16, 2**14 // self.num_paths)))
        energies = to_taps.energies(delay * (self.powers > 0), doppler)
        return float(np.mean(energies.numpy() @ self.powers))

    def _direct(self, like: tf.Tensor) -> Paths:
        """Its gain is still to be scaled."""
        shift = doppler_shift(self.speed, self.carrier_frequency) * math.sqrt(0.5)
        shift = shift if self.direct_doppler is None else self.direct_doppler
        delay = 0 * like[..., :1] if self.delays is None else tf.reduce_min(like, axis=-1, keepdims=True)
        return Paths(
            tf.cast(with_antennas(self.plane_wave(tf.shape(like)[0]), 4), self.cdtype), delay, 0 * delay + shift
        )

    def _delay(self, uniform: tf.Tensor) -> tf.Tensor:
        rate = None if self.fractional_delay or self.grid is None else self.grid.bandwidth
        if self.delays is not None and self.delay_offset:
            moved = tf.constant(self.delays, self.rdtype) + uniform * self.delay_offset
            return moved if rate is None else tf.round(moved * rate) / rate
        if self.delays is not None:
            fixed = self.delays if rate is None else np.round(self.delays * rate) / rate
            return tf.zeros_like(uniform) + tf.constant(fixed, self.rdtype)
        if rate is None:
            return uniform * self.max_delay
        last = math.floor(self.max_delay * rate + SLACK)
        return tf.minimum(tf.floor(uniform * (last + 1)), last) / rate

    def call(self, batch_size: int | tf.Tensor) -> Paths:
        antennas = as_array(self.antennas)
        shape = [batch_size, *antennas.shape, self.num_paths]

        def by_user(low: float, high: float) -> tf.Tensor:
            drawn = config.tf_rng.uniform([batch_size, 1, antennas.num_users, self.num_paths], low, high, self.rdtype)
            return tf.tile(tf.repeat(drawn, antennas.tx_per_user, axis=2), [1, antennas.num_rx, 1, 1])

        gain, delay = antennas.mixed(complex_normal(shape, precision=self.precision)), self._delay(by_user(0, 1))
        if antennas.shared_doppler:
            angle = by_user(-np.pi, np.pi)
        else:
            angle = config.tf_rng.uniform(shape, -np.pi, np.pi, self.rdtype)
        doppler = doppler_shift(self.speed, self.carrier_frequency) * tf.cos(angle)
        if self.k_factor_db is not None:
            gain, delay, doppler = (tf.concat(both, -1) for both in zip((gain, delay, doppler), self._direct(delay)))
        gain *= tf.constant(np.sqrt(self.powers), self.cdtype)
        if not self.fractional_doppler and self.grid is not None:
            doppler = tf.round(doppler / self.grid.doppler_resolution) * self.grid.doppler_resolution
        return as_returned(Paths(gain, delay, doppler), self.antennas, self.powers.size)


@register
class FixedPaths(Channel):
    """Paths that you give: one channel for every frame, or a set from which each frame draws one.

    Parameters
    ----------
    gain : Complex, ``[L]``, ``[num_channels, L]``, or ``[num_channels, rx, tx, L]`` with antennas.
    delay : In seconds, of the same shape.
    doppler : In hertz, of the same shape.
    num_users : That share the transmit antennas.

    Input
    -----
    batch_size : int

    Output
    ------
    paths : `Paths`

    Examples
    --------
    >>> channel = so.FixedPaths(gain=[0.8, 0.6j], delay=[0, 2e-6], doppler=[400, -250])
    >>> channel(2).doppler.numpy().tolist()
    [[400.0, -250.0], [400.0, -250.0]]
    """

    source: ChannelFile | None = None  # set by `load_paths`

    def __init__(
        self, gain: Any, delay: Any, doppler: Any, *, num_users: int = 1, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        fields = as_paths([np.atleast_2d(field) for field in (gain, delay, doppler)], tf.complex128, tf.float64)
        self.gain, self.delay, self.doppler = (field.numpy() for field in fields)
        for name in Paths._fields:
            if not getattr(self, name).size or not np.isfinite(getattr(self, name)).all():
                raise ValueError(f"{name} must hold finite numbers, and at least one, not {getattr(self, name)}.")
        if self.delay.min() < 0:
            raise ValueError(f"A delay is {self.delay.min():g} s. Shift the delays so that none is negative.")
        num_rx, num_tx = self.gain.shape[1:-1] or (1, 1)
        antennas = Antennas(num_tx, num_rx, num_users=num_users)
        self.num_users, self.antennas = antennas.num_users, antennas if self.gain.ndim == 4 else None
        self.max_delay, self.max_doppler = float(self.delay.max()), float(np.abs(self.doppler).max())

    def __repr__(self) -> str:
        return with_summary(self, self.source or ChannelFile(*self.by_pair()[:3]))

    def by_pair(self) -> Paths:
        """The arrays, with a row for each pair of antennas of each channel."""
        return Paths(*(field.reshape(-1, field.shape[-1]) for field in (self.gain, self.delay, self.doppler)))

    __str__ = __repr__

    def _delay_in_use(self) -> float:
        is_plain = type(self) is FixedPaths  # a subclass may have other gains
        return float(np.max(self.delay[self.gain != 0], initial=0.0)) if is_plain else self.max_delay

    def _stored_power(self, to_taps: Any, most: int) -> float | None:
        if type(self) is not FixedPaths:
            return None
        paths = self.by_pair()
        return power_of_set(paths.gain, lambda rows: to_taps(Paths(*(field[rows] for field in paths))), to_taps, most)

    def _delivered_power(self, to_taps: Any) -> float:
        stored = self._stored_power(to_taps, MAX_DRAWS)
        return super()._delivered_power(to_taps) if stored is None else stored

    def call(self, batch_size: int | tf.Tensor) -> Paths:
        rows = config.tf_rng.uniform([batch_size], 0, len(self.gain), dtype=tf.int32)
        fields = as_paths((self.gain, self.delay, self.doppler), self.cdtype, self.rdtype)
        return Paths(*(tf.gather(field, rows) for field in fields))
