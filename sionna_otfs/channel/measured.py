"""Measured and ray-traced paths, and measured power-delay profiles, as channels."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ..core.grid import DelayDopplerGrid
from ..core.layer import register
from ..core.values import instance, real
from ..files.names import Renaming
from .antennas import Antennas, antenna_axes, as_array
from .base import Channel
from .from_file import ChannelFile, Motion, PathReader, normalized
from .paths import FixedPaths, Paths, RandomPaths, with_summary
from .sionna_models.draws import antennas_of
from .span import SPEED_OF_LIGHT


@register
class ProfileSet(Channel):
    """Power-delay profiles, of which each frame draws one. Its paths then fade as those of `RandomPaths` do.

    Parameters
    ----------
    power : ``[num_profiles, L]``: each path's mean power, which is used as given. A path of no power is padding.
    delay : In seconds, of the same shape.
    doppler : Each path's maximum Doppler shift in hertz, or one for all. For a direct path it is the shift itself.
    direct : True for a line-of-sight path, of constant amplitude and random phase. By default all paths are Rayleigh.
    antennas : `Antennas`. In a frame, all pairs of antennas have the same profile.

    Input
    -----
    batch_size : int

    Output
    ------
    paths : `Paths`

    Examples
    --------
    >>> channel = so.ProfileSet(power=[[0.5, 0.5], [0.9, 0.1]], delay=[[0, 1e-6], [0, 2e-6]], doppler=200.0)
    >>> channel.max_delay, channel(8).gain.shape.as_list()
    (2e-06, [8, 2])
    """

    source: ChannelFile | None = None  # set by `load_paths`

    def __init__(
        self,
        power: Any,
        delay: Any,
        doppler: Any,
        *,
        direct: Any = None,
        antennas: Antennas | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        given = [np.atleast_2d(np.asarray(field, float)) for field in (power, delay, doppler, direct)]
        if any(field.ndim > 2 or field.shape not in ((1, 1), given[0].shape) for field in given) or not given[0].size:
            shapes = ", ".join(str(field.shape) for field in given[:3])
            raise ValueError(f"power, delay and doppler must have one shape [num_profiles, num_paths], not {shapes}.")
        self.power, self.delay, self.doppler, marks = map(np.array, np.broadcast_arrays(*given))
        if not np.isfinite([self.power, self.delay, self.doppler]).all() or min(self.power.min(), self.delay.min()) < 0:
            raise ValueError("power and delay must be finite and not negative, and doppler finite. Powers are linear.")
        self.direct, self.antennas = marks > 0, antennas
        self.max_delay, self.max_doppler = float(self.delay.max()), float(np.abs(self.doppler).max())
        # Paths of equal powers, whose largest Doppler shift is 1 Hz.
        self._unit = RandomPaths(self.power.shape[1], SPEED_OF_LIGHT, 1.0, 0.0, antennas=antennas, precision=precision)

    def __repr__(self) -> str:
        return super().__repr__() if self.source is None else with_summary(self, self.source)

    __str__ = __repr__

    def call(self, batch_size: int | tf.Tensor) -> Paths:
        count, pairs = self.power.shape[1], antenna_axes(self.antennas)
        rows = config.tf_rng.uniform([batch_size, *[1] * len(pairs)], 0, len(self.power), dtype=tf.int32)
        size, delay, doppler = (
            tf.gather(tf.constant(field, self.rdtype), rows)
            for field in (np.sqrt(self.power), self.delay, self.doppler)
        )
        gain, zeros, cosine = self._unit(batch_size)
        gain *= math.sqrt(count)
        if self.direct.any():
            waves = tf.reshape(self._unit.plane_wave(batch_size * count), [-1, count, *pairs])
            waves = tf.cast(tf.transpose(waves, [0, *range(2, 2 + len(pairs)), 1]), self.cdtype)
            is_direct = tf.gather(self.direct, rows)
            gain, cosine = tf.where(is_direct, waves, gain), tf.where(is_direct, tf.ones_like(cosine), cosine)
        return Paths(gain * tf.cast(size, self.cdtype), delay + zeros, doppler * cosine)


def _motion(carrier_frequency: float | None, speed: float | None, velocity: Sequence[float] | None) -> Motion:
    carrier = None if carrier_frequency is None else real("carrier_frequency", carrier_frequency, above=True)
    if velocity is None:
        return Motion(carrier, None if speed is None else real("speed", speed))
    if speed is not None or np.shape(velocity) not in ((2,), (3,)):
        raise ValueError(f"Give either speed, or velocity as (x, y) or (x, y, z) in m/s, not velocity={velocity!r}.")
    components = [real("velocity", component, -np.inf) for component in (*velocity, 0)][:3]
    speed = float(np.linalg.norm(components))
    return Motion(carrier, speed, tuple(component / (speed or 1) for component in components))


def file_model(
    source: ChannelFile, precision: str | None = None, antennas: Antennas | None = None
) -> FixedPaths | RandomPaths | ProfileSet:
    """The path model for what a file gave. Only power-delay profiles take `antennas`."""
    model: FixedPaths | RandomPaths | ProfileSet
    options: dict[str, Any] = {"antennas": antennas, "precision": precision}
    if source.motion is None:
        shape = -1, *antenna_axes(source.antennas), source.gain.shape[1]
        fields = (field.reshape(shape) for field in (source.gain, source.delay, source.doppler))
        model = FixedPaths(*fields, num_users=as_array(source.antennas).num_users, precision=precision)
    elif source.is_random_paths:
        powers, scattered = source.gain[0] ** 2, slice(None if source.direct is None else -1)
        if source.direct is not None:
            options["k_factor_db"] = 10 * np.log10(powers[-1] / powers[scattered].sum())
            options["direct_doppler"] = source.doppler[0, -1]
        options |= {"delays": source.delay[0, scattered].tolist(), "power_profile": powers[scattered].tolist()}
        model = RandomPaths(len(options["delays"]), *source.motion, **options)
    else:
        model = ProfileSet(source.gain**2, source.delay, source.doppler, direct=source.direct, **options)
    model.source = source
    return model


def load_paths(
    file: str | Path,
    *,
    normalize: bool = False,
    normalize_delays: bool = False,
    grid: DelayDopplerGrid | None = None,
    carrier_frequency: float | None = None,
    speed: float | None = None,
    velocity: Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
    precision: str | None = None,
) -> FixedPaths | RandomPaths | ProfileSet:
    """Read paths from a CSV, .xlsx, .npz, .mat or HDF5 file. Print the result to see how it was read.

    Columns, or arrays, carry their unit in their name: ``delay_s``, ``_ms``, ``_us``, ``_ns`` or ``_bins``;
    ``doppler_hz``, ``_khz`` or ``_bins``; and either a complex ``gain``, or ``gain_real`` and ``gain_imag``, or
    ``gain_db`` with ``phase_deg`` or ``phase_rad``. A ``channel`` column, or arrays of shape
    ``[channel, path]``, give a set of channels from which each frame draws one. Delays and powers alone are a
    power-delay profile, and give `RandomPaths`, or a `ProfileSet` if there are several. The files of MATLAB,
    DeepMIMO, QuaDRiGa and Sionna RT are read by their own names and axes. Any guess comes with a warning.

    Parameters
    ----------
    file : The name of a file of up to 8,388,608 paths.
    normalize : Scale all gains by one factor, so that the mean power over the channels is 1.
    normalize_delays : Count each channel's delays from its first path.
    grid : Gives the size of a bin, for delays and Doppler shifts in bins.
    carrier_frequency : In hertz, for a file without Doppler shifts.
    speed : The receiver's speed in metres per second, for a power-delay profile.
    velocity : The receiver's velocity as (x, y, z) in metres per second, for a file with angles of arrival.
    columns : From a heading of the file to what it stands for, such as ``{"Tau": "delay_ns"}``, or to ``"ignore"``.
    """
    motion = _motion(carrier_frequency, speed, velocity)
    grid = None if grid is None else instance("grid", grid, DelayDopplerGrid)
    reader = PathReader(Path(file), Renaming(columns))
    if reader.has_doppler and motion != Motion():
        raise ValueError(
            f"{file} has its own Doppler shifts, so {motion.settings} would have no effect. "
            "Leave them out, or remove the file's Doppler shifts."
        )
    return file_model(reader.channels(grid, motion, normalize, normalize_delays), precision)


def paths_from_rt(paths: Any, *, normalize: bool = False, precision: str | None = None) -> FixedPaths:
    """The result of Sionna RT's ``PathSolver``, with any arrays. Several transmitters become users.

    Gains are in baseband, and each link's delays count from its first path. Padding is dropped. With
    several receivers, each frame draws one of those that any path reaches.

    Parameters
    ----------
    paths : A ``sionna.rt.Paths``.
    normalize : Scale all gains by one factor, so that the mean power of a pair of antennas is 1. Without it
        the gains include the path loss, and the SNR is that at the transmitter.
    """
    gain, delay = paths.cir(normalize_delays=True, out_type="numpy")
    gain, antennas = gain[..., 0], antennas_of((1, *gain.shape[1:]))
    # Under a synthetic array, all antennas have the same delays and Doppler shifts.
    delay, doppler = (
        np.broadcast_to(x if x.ndim == 5 else x[:, None, :, None], gain.shape)
        for x in (delay, np.reshape(paths.doppler.numpy(), delay.shape))
    )
    valid = delay >= 0  # Sionna RT marks padding by a delay of -1
    if not valid.any():
        raise ValueError("The ray tracer found no path. Move the receiver, or raise max_depth.")
    if not (reached := valid.any(axis=(1, 2, 3, 4))).all():
        message = f"No path reaches {np.count_nonzero(~reached)} of the {len(gain)} receivers. They are left out."
        warnings.warn(message, stacklevel=2)
    order = np.argsort(~valid, axis=4, kind="stable")[..., : valid.sum(axis=4).max()]
    shape = [-1, *antenna_axes(antennas), order.shape[4]]
    gain, delay, doppler = (
        np.take_along_axis(np.where(valid, x, 0), order, axis=4)[reached].reshape(shape) for x in (gain, delay, doppler)
    )
    if normalize:
        gain = normalized(gain.reshape(-1, shape[-1])).reshape(shape)
    return FixedPaths(gain, delay, doppler, num_users=as_array(antennas).num_users, precision=precision)
