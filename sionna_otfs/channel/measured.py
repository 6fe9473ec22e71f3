"""Measured and ray-traced paths as channels."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .adapters import check_single_antenna
from .path_files import normalized, pack_channels, read_paths
from .paths import FixedPaths


def load_paths(file: str | Path, *, normalize: bool = False, precision: str | None = None) -> FixedPaths:
    """Read paths from a CSV, .npz or .mat file.

    Columns, or arrays, carry their unit in their name: ``delay_s``, ``_ms``, ``_us`` or ``_ns``;
    ``doppler_hz`` or ``_khz``; and either a complex ``gain``, or ``gain_real`` and ``gain_imag``, or
    ``gain_db`` with ``phase_deg`` or ``phase_rad``. A ``channel`` column, or arrays of shape
    ``[channel, path]``, give a set of channels from which each frame draws one.

    Parameters
    ----------
    file : Up to 64 MiB.
    normalize : Scale all gains by one factor, so that the mean power over the channels is 1.
    """
    gain, delay, doppler = read_paths(file)
    return FixedPaths(normalized(gain) if normalize else gain, delay, doppler, precision=precision)


def paths_from_rt(paths: Any, *, normalize: bool = False, precision: str | None = None) -> FixedPaths:
    """The result of Sionna RT's ``PathSolver``, for single antennas and one transmitter.

    Gains are in baseband, and each receiver's delays count from its first path. Padding is dropped. With
    several receivers, each frame draws one of those that any path reaches.

    Parameters
    ----------
    paths : A ``sionna.rt.Paths``.
    normalize : Scale all gains by one factor, so that the mean power over the receivers is 1. Without it
        the gains include the path loss, and the SNR is that at the transmitter.
    """
    gain, delay = paths.cir(normalize_delays=True, out_type="numpy")
    check_single_antenna((1, *gain.shape[1:]))
    shape = gain.shape[0], gain.shape[4]
    gain, delay, doppler = (np.reshape(field, shape) for field in (gain, delay, paths.doppler.numpy()))
    valid = delay >= 0  # Sionna RT marks padding by a delay of -1
    if not valid.any():
        raise ValueError("The ray tracer found no path. Move the receiver, or raise max_depth.")
    if unreached := np.count_nonzero(~valid.any(axis=1)):
        warnings.warn(f"No path reaches {unreached} of the {shape[0]} receivers. They are left out.", stacklevel=2)
    gain, delay, doppler = pack_channels([gain[valid], delay[valid], doppler[valid]], np.nonzero(valid)[0])
    return FixedPaths(normalized(gain) if normalize else gain, delay, doppler, precision=precision)
