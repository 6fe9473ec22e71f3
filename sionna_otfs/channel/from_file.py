"""From the numbers of a file to channels, given what it leaves open: the grid, and how the receiver moves."""

import hashlib
import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..core.grid import DelayDopplerGrid
from ..files.columns import Columns, check_padding, read_columns
from ..files.names import FADING, NAMES, POWERS, PREFIX, UNITS, Renaming, is_channel, plain_name
from ..files.text import listed, naming, one_line
from .antennas import Antennas, described
from .span import CARRIER_FREQUENCY_GHZ, SPEED_KMH, doppler_shift

_LIKE_SECONDS = 1e-3  # no delay in bins or nanoseconds is this small, and nearly every delay in seconds is
_LIKE_DEGREES = 8 * np.pi  # unwrapped phases in radians seldom pass a few cycles, while most phases in degrees do
_TOO_LARGE = 1e18  # the square of anything much larger overflows in single precision
_DIRECT_SHARE = 0.7  # of the largest Doppler shift: that of the direct path in TR 38.901, and in MATLAB's nrTDLChannel
# Headings that are not used, but may hold the rest of a real gain, or say how a profile fades.
_LIKE_PHASE = (
    f"^({PREFIX}(gain)?((phase)?angles?|ang|arg|argument|ph|phi|theta)(deg|rad|radians)?"
    f"|{NAMES['gain_imag']['gain_imag']}|q|gainq|phase(?!noise).*)$"
)
_OF_FADING = (
    "kfactor|^k(db)?$|rice|rician|^(has|is)?los(?!s)|lineofsight|directpath|doppler|fading|speed|velocity|carrier|corr"
    "|angles|antennas|shadow|delayprofile|normalizepathgains"
)


class ChannelFileWarning(UserWarning):
    """A file was read in a way that its author may not have meant."""


@dataclass(frozen=True)
class Motion:
    """How the receiver moves. None stands for what the user has not said.

    Attributes
    ----------
    carrier_frequency, speed : In hertz and metres per second.
    direction : A unit vector, in the coordinates of the file's angles.
    settings, direction_setting, carrier_setting : What the user calls the first two, the direction and the carrier.
    """

    carrier_frequency: float | None = None
    speed: float | None = None
    direction: tuple[float, ...] | None = None
    settings: str = "velocity (or speed) and carrier_frequency"
    direction_setting: str = "velocity"
    carrier_setting: str = "carrier_frequency"


def mean_power(gain: np.ndarray) -> float:
    """The power of gains ``[channel, path]``, summed over the paths and averaged over the channels."""
    return np.mean(np.sum(np.abs(gain) ** 2, axis=1))


def normalized(gain: np.ndarray) -> np.ndarray:
    """Gains ``[channel, path]`` under one scale that makes the mean power 1, so that the fading stays."""
    if (power := mean_power(gain)) == 0:
        raise ValueError("All gains are 0, so they cannot be normalised.")
    return gain / np.sqrt(power)


def _span(low: float, high: float, unit: str) -> str:
    return f"{low + 0:.5g} {unit}" if low == high else f"{low + 0:.5g} to {high + 0:.5g} {unit}"


@dataclass(frozen=True, eq=False, repr=False)
class ChannelFile:
    """What was read. Print it for a summary.

    Attributes
    ----------
    gain, delay, doppler : ``[channel, path]``, in seconds and hertz, filled up with paths of no gain. For a
        power-delay profile, the root of each path's mean power and the largest Doppler shift. With antennas, each
        channel has a row for each pair of them.
    motion : For a power-delay profile, the carrier frequency and the speed that it fades at.
    used : The heading that gave each quantity.
    ignored : The other headings.
    notes : What else was left out, and what was assumed.
    direct : For a profile with Rice factors, which paths are direct. Those have a fixed amplitude and Doppler shift.
    antennas : The `Antennas`, if the file's arrays have axes for them.
    """

    gain: np.ndarray
    delay: np.ndarray
    doppler: np.ndarray
    motion: tuple[float, float] | None = None
    used: dict[str, str] = field(default_factory=dict)
    ignored: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    regrouped: bool = False
    direct: np.ndarray | None = None
    antennas: Antennas | None = None

    @property
    def is_profile(self) -> bool:
        return self.motion is not None

    @property
    def is_random_paths(self) -> bool:
        """Whether it is one profile with one largest Doppler shift, and at most one direct path, which comes first."""
        if not self.is_profile or len(self.gain) > 1:
            return False
        direct = np.zeros(self.gain.shape, bool) if self.direct is None else self.direct
        if direct.any() and (direct.sum() > 1 or not 1e-9 < self.gain[direct][0] ** 2 < 1 - 1e-9):  # K within 90 dB
            return False
        return bool(np.ptp(self.doppler[~direct]) == 0 and (self.delay[direct] == self.delay[~direct].min()).all())

    @cached_property
    def digest(self) -> str:
        """What a result records of the file.

        Stored results hold the digest of the numbers alone. Those were grouped by a matrix or by a column named
        ``channel``, or else were one channel, so any other grouping adds its shape and cannot pass for them.
        """
        digest = hashlib.sha256()
        for array in (self.gain, self.delay, self.doppler):
            digest.update(array.tobytes())
        if self.regrouped:
            digest.update(str(self.gain.shape).encode())
        if self.direct is not None or self.antennas:
            ends = self.antennas and (*self.antennas.shape, self.antennas.num_users)
            digest.update(f"{self.direct is not None and self.direct.tolist()} {ends}".encode())
        return digest.hexdigest()

    def facts(self) -> dict[str, str]:
        """The summary, by subject."""
        present = self.gain != 0 if self.gain.any() else np.ones(self.gain.shape, bool)
        counts, delay, doppler = present.sum(axis=1), 1e9 * self.delay[present], self.doppler[present]
        power, largest = float(mean_power(self.gain.astype(complex))), np.abs(doppler).max()
        paths = _span(counts.min(), counts.max(), "path" if counts.max() == 1 else "paths")
        number = len(counts) // (math.prod(self.antennas.shape) if self.antennas else 1)
        channels = f"{number:,} {'power-delay profile' if self.is_profile else 'channel'}{'' if number == 1 else 's'}"
        facts = {
            "paths": f"{channels} of {paths}, fading" if self.is_profile else f"{channels} of {paths}",
            "antennas": f"{described(self.antennas.shape)}, {self.antennas.num_users} user(s)" if self.antennas else "",
            "delays": _span(delay.min(), delay.max(), "ns"),
            "Doppler shifts": _span(*(-largest, largest) if self.is_profile else (doppler.min(), doppler.max()), "Hz"),
            "mean power": f"{power:.4g}" + (f" ({round(10 * np.log10(power), 1) + 0:g} dB)" if power else ""),
            "columns used": ", ".join(
                text if text == name else f"{text} as {name}" for name, text in self.used.items()
            ),
            "ignored": listed(self.ignored, most=20),
            "notes": " ".join(self.notes),
        }
        return {subject: text for subject, text in facts.items() if text}

    def __repr__(self) -> str:
        return "\n".join(f"{subject}: {text}" for subject, text in self.facts().items())


def _real(columns: Columns, role: str) -> np.ndarray:
    values, problem = columns.values[role], f"{columns.names.name[role]} holds complex numbers, and must be real."
    columns.refuse((values.imag != 0) & ~np.isnan(values), role, problem)
    return values.real


def _in_unknown_units(columns: Columns, quantity: str) -> list[str]:
    return columns.names.ignored_like(f"^{PREFIX}{quantity}(?!.*(spread|spectr|max|res|vel|acc))")


def _missing(columns: Columns, role: str) -> str:
    """Why no column fills this role, and which would."""
    names = columns.names
    near = [names.heading[role]] if role in names.heading else _in_unknown_units(columns, role)
    problem = f"The column {near[0][:40]} names no unit that is known" if near else f"There is no {role} column"
    return f"{problem}. Give exactly one of {', '.join(name for name in NAMES[role] if '_' in name)}."


def _scaled(columns: Columns, role: str) -> np.ndarray:
    """In seconds, hertz or radians, or else in bins. The values must suit the unit that the heading states."""
    name = columns.names.name.get(role, "")
    quantity, _, unit = name.partition("_")
    if not unit:
        raise ValueError(_missing(columns, role))
    values, heading = _real(columns, role), columns.names.heading[role]
    sizes = np.abs(np.nan_to_num(values.astype(float)))
    most = np.nan_to_num(values).max() if role == "delay" else sizes.max()
    if name == "delay_s" and plain_name(heading) == "delay" and most >= 1:
        raise ValueError(f"{heading} reaches {most:g}, which cannot be seconds. Name it with its unit, as delay_ns.")
    if name in ("delay_bins", "delay_ns") and 0 < most < _LIKE_SECONDS:
        problem = f"{heading} counts {unit}, but reaches only {most:g}. If those are seconds, name it delay_s."
        if unit == "bins":
            raise ValueError(problem)
        columns.warnings.append(problem)
    if unit == "rad" and most > _LIKE_DEGREES:
        columns.warnings.append(f"{heading} reaches {most:g} radians. If those are degrees, name it {quantity}_deg.")
    if name == "phase_deg" and most <= 2 * np.pi and np.count_nonzero(sizes % 1) > 2:
        columns.warnings.append(f"{heading} stays within {most:g} degrees. If those are radians, name it phase_rad.")
    return values.astype(float) if unit == "bins" else values * UNITS[unit][1]


def _magnitude(columns: Columns) -> np.ndarray:
    name, values = columns.names.name["gain"], _real(columns, "gain")
    if name == "power_linear":
        columns.refuse(values < 0, "gain", "A linear power cannot be negative. If it is in decibels, name it power_db.")
        return np.sqrt(values.astype(float))
    if name in ("power_dbm", "loss_db"):
        values = values.astype(float) - 30 if name == "power_dbm" else -values.astype(float)
    return values if name == "gain" else 10 ** (values / 20)


def _gain(columns: Columns) -> np.ndarray:
    """Complex, or for a power-delay profile the roots of the powers."""
    names = columns.names
    name, heading = names.name.get("gain"), names.heading.get("gain")
    if name == "power":
        raise ValueError(f"The column {heading} names no unit. Name it power_db, power_dbm or power_linear.")
    if name is None or (name == "gain_real") != ("gain_imag" in names.name):
        raise ValueError(
            "The gain needs exactly one of: gain; gain_real and gain_imag; gain_db and phase_deg or phase_rad. "
            f"The file has {listed([*names.heading.values(), *names.ignored])}."
        )
    if name == "gain_real":
        return _real(columns, "gain") + 1j * _real(columns, "gain_imag")
    given = columns.values["gain"]
    is_complex = name == "gain" and bool(np.nan_to_num(given.imag).any())
    if name == "gain" and not is_complex and not (given.real > 0).any() and (given.real < -1).sum() > 1:
        columns.warnings.append(f"{heading} is read as amplitudes. If it is in decibels, name it gain_db.")
    if "phase" in names.name:
        phasor = np.exp(1j * _scaled(columns, "phase"))
        if not is_complex:
            return _magnitude(columns) * phasor
        mismatch = np.abs(given - np.abs(given) * phasor) > 0.02 * np.abs(given)  # a degree, for rounded phases
        columns.refuse(mismatch, "phase", "That is not the phase of its complex gain. Remove one of the two.")
    if not is_complex and (others := names.ignored_like(_LIKE_PHASE)):
        raise ValueError(
            f"{others[0][:40]!r} may hold the phase or the imaginary part of {heading}. Name it phase_deg, "
            "phase_rad or gain_imag if so, aoa_deg if it is an angle of arrival, or else remove it."
        )
    return _magnitude(columns) if name in POWERS else given.astype(complex)


def _arrival(columns: Columns) -> np.ndarray:
    """``[path, 3]``: unit vectors from the receiver to where each path comes from."""
    azimuth = _scaled(columns, "azimuth").astype(float)
    if vertical := columns.names.name.get("vertical"):
        angle = _scaled(columns, "vertical").astype(float)
        elevation = angle if vertical.startswith("elevation") else np.pi / 2 - angle
        fix = "An elevation runs from -90 to 90 degrees, and a zenith angle from 0 to 180. Name it by which it is."
        columns.refuse(np.abs(elevation) > np.pi / 2 + 1e-3, "vertical", fix)
    else:
        columns.notes.append("With no zenith or elevation angle, all paths arrive in the horizontal plane.")
        elevation = np.zeros(azimuth.shape)
    return np.stack([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], 1)


def _real_paths(columns: Columns, gain: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """Which entries are paths. DeepMIMO pads with NaN, and Sionna RT with a gain of 0 at a delay of -1."""
    real = ~((np.isnan(delay) & (np.isnan(gain) | (gain == 0))) | ((delay < 0) & (gain == 0)))
    for role, values in columns.values.items():
        name = columns.names.name[role]
        checked = real & ~((values == -np.inf) & (name in POWERS[:3])) & ~(np.isinf(values) & (role == "k_factor"))
        if name in ("tap_k_factor_linear", "max_doppler_hz"):
            columns.refuse(real & (values.real < 0), role, "It cannot be negative.")
        columns.refuse(checked & ~np.isfinite(values), role, "Give a finite number, or remove that path.")
        columns.refuse(checked & (np.abs(values.astype(complex)) > _TOO_LARGE), role, "Check its unit.")
    columns.refuse(real & ~(np.abs(gain) <= _TOO_LARGE), "gain", "Check its unit.")
    columns.refuse(real & (delay < 0), "delay", "Shift the delays so that none is negative.")
    if not real.any():
        raise ValueError("It holds no path, only padding.")
    if not real.all():
        columns.notes.append(f"Left out as padding: {np.count_nonzero(~real):,} of the {real.size:,} entries.")
        channel = columns.channel // math.prod(columns.antennas)
        before, after = len(np.unique(channel)), len(np.unique(channel[real]))
        if after < before:
            columns.warnings.append(f"{before - after} of the {before} channels have no path. They are left out.")
    return real


def _remark_on_names(columns: Columns) -> None:
    names = columns.names
    if unused := names.ignored_like(_OF_FADING if names.is_profile else "doppleracc"):
        columns.warnings.append(f"These may change the channel's statistics, but are not used: {listed(unused)}.")
    if names.is_profile and len(np.unique(columns.channel)) == columns.channel.size > 1:
        columns.warnings.append("Each path is read as a profile of its own. For one profile, give them one channel.")
    if program := names.program.name:
        remarks = columns.warnings if program.startswith("DeepMIMO") else columns.notes  # whose names are common
        read_as = listed(f"{names.heading[role]} as {name}" for role, name in names.name.items())
        remarks.append(f"The names are those of {program}, so it is read with {read_as}.")
    if names.labels and columns.channel.any():
        columns.regrouped |= [plain_name(label) for label in names.labels] != ["channel"]
        if not is_channel(names.labels[0]):
            columns.warnings.append(f"Each {' with '.join(names.labels)} is read as a channel of its own.")


def _converted(columns: Columns) -> Columns:
    """Without padding, in SI units or bins, with complex gains, and with the angles joined into an ``arrival``."""
    names = columns.names
    _remark_on_names(columns)
    with np.errstate(all="ignore"):  # whatever is not finite is refused with its place
        values = {"gain": _gain(columns), "delay": _scaled(columns, "delay")}
        if "doppler" in names.name or _in_unknown_units(columns, "doppler"):
            values["doppler"] = _scaled(columns, "doppler")
        if "azimuth" in names.name:
            values["arrival"] = _arrival(columns)
        values |= {role: _real(columns, role).astype(float) for role in (*FADING, "range_rate") if role in names.name}
        real = _real_paths(columns, values["gain"], values["delay"])
    if names.is_profile and values.keys() & {"doppler", "arrival", "range_rate"}:
        raise ValueError(f"{_missing(columns, 'phase')} For a fading channel, keep only the delays and powers.")
    kept = slice(None) if real.all() else real
    return replace(
        columns, values={role: x[kept] for role, x in values.items()}, channel=columns.channel[kept], lines=()
    )


def _unless_speed(columns: Columns, role: str, motion: Motion) -> np.ndarray | None:
    """The file's values for a role that says how fast the paths change, unless the user's speed replaces them."""
    if role in columns.values and motion.speed is not None:
        heading = columns.names.heading[role]
        columns.warnings.append(
            f"The speed that you gave takes the place of {heading}. To use that, leave the speed out."
        )
    return columns.values.get(role) if motion.speed is None else None


def _derived_doppler(columns: Columns, motion: Motion) -> np.ndarray:
    """The Doppler shifts of a file that has none."""
    carrier, notes = motion.carrier_frequency, columns.notes
    if (rates := _unless_speed(columns, "range_rate", motion)) is not None:
        heading = columns.names.heading["range_rate"]
        if carrier is None:
            raise ValueError(
                f"{heading} needs a carrier frequency to give Doppler shifts. Give {motion.carrier_setting}."
            )
        notes.append(f"The Doppler shifts are those of {heading} at {carrier / 1e9:g} GHz.")
        return -doppler_shift(1.0, carrier) * rates  # a path that grows longer lowers the frequency
    if motion.speed == 0:
        notes.append("At a speed of 0, no path has a Doppler shift.")
        return np.zeros(columns.channel.shape)
    if "arrival" not in columns.values:
        raise ValueError(f"{_missing(columns, 'doppler')} Or give angles of arrival as aoa_deg, or set the speed to 0.")
    if motion.speed is None or carrier is None:
        raise ValueError(f"It has angles of arrival but no Doppler shifts. To derive them, give {motion.settings}.")
    if motion.direction is None:
        columns.warnings.append(
            f"The receiver is taken to move towards an azimuth of 0. To choose, give {motion.direction_setting}."
        )
    direction = motion.direction or (1.0, 0.0, 0.0)
    velocity = listed(f"{round(motion.speed * part, 9) + 0:.4g}" for part in direction)
    notes.append(f"The Doppler shifts are those at ({velocity}) m/s and {carrier / 1e9:g} GHz.")
    return doppler_shift(motion.speed, carrier) * (columns.values["arrival"] @ direction)


def _fading(columns: Columns, motion: Motion) -> tuple[tuple[float, float], np.ndarray]:
    """The carrier frequency and the speed of a power-delay profile, and each path's largest Doppler shift."""
    carrier = motion.carrier_frequency or CARRIER_FREQUENCY_GHZ * 1e9
    if (largest := _unless_speed(columns, "max_doppler", motion)) is not None:
        heading = columns.names.heading["max_doppler"]
        columns.notes.append(f"With no phase, the paths fade with Jakes's spectrum, up to the shift in {heading}.")
        return (carrier, float(largest.max()) / doppler_shift(1.0, carrier)), largest
    speed = SPEED_KMH / 3.6 if motion.speed is None else motion.speed
    stated = {f"{3.6 * speed:.4g} km/h": motion.speed, f"{carrier / 1e9:g} GHz": motion.carrier_frequency}
    columns.notes.append(f"With no phase, the paths fade at {' and '.join(stated)}.")
    if speed and (assumed := " and ".join(text for text, given in stated.items() if given is None)):
        columns.warnings.append(
            f"The power-delay profile is taken to fade at {assumed}. To choose, give {motion.settings}."
        )
    return (carrier, speed), np.full(columns.channel.shape, doppler_shift(speed, carrier))


def _with_direct_paths(columns: Columns, fields: list[np.ndarray]) -> list[np.ndarray]:
    """Channels, gains, delays and shifts with each Rician path split in two, and which paths are direct."""
    (channel, gain, delay, largest), is_db = fields, columns.names.name["k_factor"].endswith("_db")
    with np.errstate(over="ignore"):
        k = 10 ** (columns.values["k_factor"] / 10) if is_db else columns.values["k_factor"]
    if not (rician := k > 0).any():
        return fields
    # comm.RicianChannel, whose factor is linear, has a direct path without a shift unless it is given one.
    shift = columns.values.get("direct_doppler", largest * (_DIRECT_SHARE if is_db else 0))
    shifts = listed(np.unique(shift[rician]))
    columns.notes.append(f"Rician paths are split into a direct part, at {shifts} Hz, and the rest.")
    scattered = channel, gain / np.sqrt(1 + k), delay, largest, np.zeros_like(rician)
    direct = channel, gain * np.sqrt(1 - 1 / (1 + k)), delay, shift, rician
    return [np.concatenate([one[k < np.inf], other[rician]]) for one, other in zip(scattered, direct)]


def _packed(channel: np.ndarray, fields: list[np.ndarray], num_pairs: int) -> list[np.ndarray]:
    """Vectors with an entry for each path to ``[channel and pair of antennas, path]``, with paths of no gain added."""
    reached, number = np.unique(channel // num_pairs, return_inverse=True)
    check_padding(counts := np.bincount(number * num_pairs + channel % num_pairs, minlength=len(reached) * num_pairs))
    order, used = np.argsort(channel, kind="stable"), np.arange(counts.max()) < counts[:, None]
    packed = [np.zeros(used.shape, vector.dtype) for vector in fields]
    for target, vector in zip(packed, fields):
        target[used] = vector[order]
    return packed


class PathReader:
    """Reads a file once, and gives its channels for any grid and motion. Each warning is given once.

    Attributes
    ----------
    has_doppler, has_angles : Whether the file has Doppler shifts, and whether it has angles of arrival in their place.
    in_bins : By role, the headings of the columns that need a grid.
    """

    def __init__(self, path: Path, renaming: Renaming) -> None:
        with naming(path):
            self._columns = _converted(read_columns(path, renaming))
        self._path, self._warned, names = path, set[str](), self._columns.names
        self.has_doppler, self.has_angles = "doppler" in names.name, "azimuth" in names.name
        self.in_bins = {role: names.heading[role] for role, name in names.name.items() if name.endswith("_bins")}

    def delays(self, bandwidth: float, normalize_delays: bool) -> np.ndarray:
        """In seconds, for each path."""
        delay, (num_rx, num_users, per_user) = self._columns.values["delay"], self._columns.antennas
        if normalize_delays:
            of_user, heard = self._columns.channel // per_user, self._columns.values["gain"] != 0
            channel = of_user // (num_rx * num_users) * num_users + of_user % num_users  # all antennas of one link
            first = np.full(channel.max() + 1, np.inf)
            np.minimum.at(first, channel[heard], delay[heard])
            delay = np.where(heard, delay - first[channel], 0.0)
        return delay / bandwidth if "delay" in self.in_bins else delay

    def channels(
        self, grid: DelayDopplerGrid | None, motion: Motion, normalize: bool, normalize_delays: bool
    ) -> ChannelFile:
        """`grid` is needed for bins, and `motion` where the file has no Doppler shifts."""
        columns = replace(self._columns, notes=[*self._columns.notes], warnings=[*self._columns.warnings])
        names, notes, (num_rx, num_users, per_user) = columns.names, columns.notes, columns.antennas
        with naming(self._path):
            antennas = Antennas(num_users * per_user, num_rx, num_users=num_users)
            if names.is_profile and antennas.shape != (1, 1):
                raise ValueError("It has axes for antennas, but no phases. Add them, or keep one pair of antennas.")
            if self.in_bins and grid is None:
                raise ValueError(
                    f"The file gives {listed(self.in_bins.values())} in bins, whose size depends on the grid. "
                    "Pass grid=DelayDopplerGrid(...)."
                )
            grid, fading, doppler = grid or DelayDopplerGrid(), None, columns.values.get("doppler")
            if "delay" in self.in_bins:
                notes.append(f"A delay bin is {1e9 * grid.delay_resolution:.5g} ns.")
            if doppler is None:
                fading, doppler = (
                    _fading(columns, motion) if names.is_profile else (None, _derived_doppler(columns, motion))
                )
            elif "doppler" in self.in_bins:
                doppler = doppler * grid.doppler_resolution
                notes.append(f"A Doppler bin is {grid.doppler_resolution:.5g} Hz.")
            fields = [columns.channel, columns.values["gain"], self.delays(grid.bandwidth, normalize_delays), doppler]
            channel, *fields = _with_direct_paths(columns, fields) if "k_factor" in names.name else fields
            gain, delay, doppler, *direct = _packed(channel, fields, math.prod(columns.antennas))
            if names.is_profile and names.program.name.startswith("MATLAB") and len(gain) > 1:
                gain = np.concatenate([normalized(row[None]) for row in gain])
                notes.append("Each profile is scaled to a power of 1, as MATLAB scales it.")
            elif normalize or names.is_profile:
                gain, power = normalized(gain), mean_power(gain)
                notes.append(f"The gains are scaled from a mean power of {power:.4g}.")
        for caution in columns.warnings:
            if caution not in self._warned:
                self._warned.add(caution)
                warnings.warn(one_line(f"{self._path}: {caution}"), ChannelFileWarning, stacklevel=3)
        used = {name: names.heading[role] for role, name in names.name.items()}
        used |= {"channel": " with ".join(names.labels)} if names.labels else {}
        remarks = tuple(names.ignored), tuple(dict.fromkeys([*columns.warnings, *notes])), columns.regrouped
        ends = None if antennas.shape == (1, 1) else antennas
        return ChannelFile(gain, delay, doppler, fading, used, *remarks, direct[0] if direct else None, ends)
