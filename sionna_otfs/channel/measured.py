"""Measured and ray-traced paths as channels."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core.grid import DelayDopplerGrid
from ..core.values import instance, real
from .antennas import Antennas
from .files.content import ChannelFile, normalized
from .files.reader import Motion, PathReader
from .paths import FixedPaths, RandomPaths
from .sionna_models.draws import antennas_of


def _motion(carrier_frequency: float | None, speed: float | None, velocity: Sequence[float] | None) -> Motion:
    carrier = None if carrier_frequency is None else real("carrier_frequency", carrier_frequency, above=True)
    if velocity is None:
        return Motion(carrier, None if speed is None else real("speed", speed))
    if speed is not None or np.shape(velocity) not in ((2,), (3,)):
        raise ValueError(f"Give either speed, or velocity as (x, y) or (x, y, z) in m/s, not velocity={velocity!r}.")
    parts = [real("velocity", part, -np.inf) for part in (*velocity, 0)][:3]
    speed = float(np.linalg.norm(parts))
    return Motion(carrier, speed, tuple(part / (speed or 1) for part in parts))


def file_model(
    source: ChannelFile, precision: str | None = None, antennas: Antennas | None = None
) -> FixedPaths | RandomPaths:
    """The path model for what a file gave. Only a power-delay profile takes `antennas`."""
    model: FixedPaths | RandomPaths
    if source.motion is None:
        model = FixedPaths(source.gain, source.delay, source.doppler, precision=precision)
    else:
        delays, powers = source.delay[0].tolist(), (source.gain[0] ** 2).tolist()
        model = RandomPaths(
            len(delays), *source.motion, delays=delays, power_profile=powers, antennas=antennas, precision=precision
        )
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
    precision: str | None = None,
) -> FixedPaths | RandomPaths:
    """Read paths from a CSV, .xlsx, .npz, .mat or HDF5 file. Print the result to see how it was read.

    Columns, or arrays, carry their unit in their name: ``delay_s``, ``_ms``, ``_us``, ``_ns`` or ``_bins``;
    ``doppler_hz``, ``_khz`` or ``_bins``; and either a complex ``gain``, or ``gain_real`` and ``gain_imag``, or
    ``gain_db`` with ``phase_deg`` or ``phase_rad``. A ``channel`` column, or arrays of shape
    ``[channel, path]``, give a set of channels from which each frame draws one. Delays and powers alone are a
    power-delay profile, and give `RandomPaths`. Whatever has to be guessed earns a warning.

    Parameters
    ----------
    file : With up to 8,388,608 paths.
    normalize : Scale all gains by one factor, so that the mean power over the channels is 1.
    normalize_delays : Count each channel's delays from its first path.
    grid : Gives the size of a bin, for delays and Doppler shifts in bins.
    carrier_frequency : In hertz, for a file without Doppler shifts.
    speed : Of the receiver in metres per second, for a power-delay profile.
    velocity : Of the receiver, as (x, y, z) in metres per second, for a file with angles of arrival.
    """
    motion = _motion(carrier_frequency, speed, velocity)
    grid = None if grid is None else instance("grid", grid, DelayDopplerGrid)
    reader = PathReader(file)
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
    shape = [-1, *(antennas.shape if antennas else ()), order.shape[4]]
    gain, delay, doppler = (
        np.take_along_axis(np.where(valid, x, 0), order, axis=4)[reached].reshape(shape) for x in (gain, delay, doppler)
    )
    if normalize:
        gain = normalized(gain.reshape(-1, shape[-1])).reshape(shape)
    return FixedPaths(gain, delay, doppler, num_users=antennas.num_users if antennas else 1, precision=precision)
