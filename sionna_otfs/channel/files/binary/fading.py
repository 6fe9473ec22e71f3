"""The variables that say how a power-delay profile fades, as MATLAB's channels have them."""

import numpy as np

from ..columns import listed
from ..names import FADING, Selection
from .axes import Arrays, differing
from .search import Record

_SAME_DB = 0.1  # TR 38.901 rounds its powers to this


def _for_each_path(name: str, heading: str, given: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A single Rice factor is that of the first path. Any other single number holds for all."""
    count, length = shape[0], shape[-1]
    values = np.full((count, length), -np.inf if name == "tap_k_factor_db" else 0.0)
    if given.size == 1 or (given.shape == (count, 1) and count != length):
        values[:, : 1 if "k_factor" in name else None] = given.real.reshape(-1, 1)
    elif given.shape == values.shape or (given.size == length != count and length in given.shape):
        values[:] = given.real.reshape(-1, length)
    else:
        raise differing({heading: given, "the profiles": values}, "Give it one number, or one for every path.")
    return values


def fading_arrays(record: Record, arrays: Arrays, names: Selection) -> Arrays:
    """By heading, a number for each path of `arrays`. Raises for fading that cannot be simulated."""
    said = {setting: record[heading] for setting, heading in names.settings.items()}
    for setting, known in (("dopplerspectrum", {"jakes"}), ("fadingdistribution", {"rayleigh", "rician"})):
        if others := said.get(setting, known) - known - {"true", "false"}:
            heading = names.settings[setting]
            raise ValueError(f"{heading} is {listed(sorted(others))}. Only {listed(sorted(known))} can be simulated.")
    for setting, usual in (("normalizepathgains", "true"), ("delayprofile", "custom")):
        if said.get(setting, {usual}) != {usual} and names.settings[setting] not in names.ignored:
            names.ignored.append(names.settings[setting])
    power, delay, rice = arrays[names.heading("gain")], arrays[names.heading("delay")], names.heading("k_factor")
    switch = said.get("fadingdistribution", set()) | said.get("hasloscluster", set())
    if switch & {"rician", "true"} and not rice:
        raise ValueError("It has a direct path, but no Rice factor. Save KFactor or KFactorFirstTap with it.")
    fading = {
        heading: _for_each_path(name, heading, np.asarray(record[heading]), power.shape)
        for name, heading in names.used.items()
        if name in FADING
    }
    if rice and switch & {"rayleigh", "false"}:  # MATLAB keeps the factor, and does not use it
        fading[rice][:] = -np.inf if "tap_k_factor_db" in names.used else 0
    elif rice.lower().endswith("cluster") and power.shape[-1] > 1:
        # info() of a CDL channel lists the direct part of the first cluster as a path of its own.
        is_split = np.abs((power[..., 0] - power[..., 1]).ravel() - fading[rice][:, 0]) < _SAME_DB
        fading[rice][is_split & (delay[..., 0] == delay[..., 1]).ravel(), 0] = np.inf
    return fading
