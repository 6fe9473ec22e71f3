"""A channel from a file."""

import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from ...core.grid import DelayDopplerGrid
from ...core.keys import FileName, Range, key
from ...core.kind import System
from ...files.arrays import MAX_ENTRIES
from ...files.names import Renaming
from ...files.text import beside
from ..antennas import as_array
from ..from_file import ChannelFile, Motion, PathReader
from ..span import MAX_TAPS, taps_needed
from .base import Carrier, ChannelKind, Span, Speed
from .in_samples import power_facts

_DIRECTION = ("heading_deg", "climb_deg")
_MAX_HELD_ENTRIES = 4 * MAX_ENTRIES  # 1 GiB


class FileChannels:
    """The channel files of one scenario. Each is read once, however many curves and points use it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._readers: dict[tuple[str, str], PathReader] = {}
        self._channels: dict[tuple[Any, ...], ChannelFile] = {}

    def reader(self, name: str, columns: dict[str, str] | None) -> PathReader:
        if (known := (name, str(columns))) not in self._readers:
            self._readers[known] = PathReader(beside(self._folder, name), Renaming(columns, "channel.columns"))
        return self._readers[known]

    def channels(self, reader: PathReader, *options: Any) -> ChannelFile:
        """`PathReader.channels`."""
        if (known := (reader, *options)) not in self._channels:
            if sum(held.gain.size for held in self._channels.values()) >= _MAX_HELD_ENTRIES:
                raise ValueError(
                    f"The curves and points together hold over {_MAX_HELD_ENTRIES:,} paths from files. "
                    "Keep fewer channels, or split the scenario."
                )
            self._channels[known] = reader.channels(*options)
        return self._channels[known]


class File(ChannelKind):
    """Measured or ray-traced paths, or power-delay profiles."""

    file: FileName = key(..., "The file's path, relative to the scenario file")
    columns: dict[str, str] | None = key(None, 'What the file\'s headings stand for, such as `{ Tau = "delay_ns" }`')
    normalize: bool = key(False, "Scale all gains by one factor, to a mean power of 1")
    normalize_delays: bool = key(False, "Count each channel's delays from its first path")
    carrier_frequency_ghz: Carrier | None = key(None, "The carrier frequency, for a file without Doppler shifts")
    speed_kmh: Speed | None = key(None, "The receiver's speed, for a file without Doppler shifts")
    heading_deg: Annotated[float, Range(-360, 360)] | None = key(
        None, "The azimuth of the direction of travel, for a file with angles of arrival"
    )
    climb_deg: Annotated[float, Range(-90, 90)] | None = key(None, "The elevation of that direction")

    def idle_keys(self, files: FileChannels) -> dict[str, str]:
        reader = files.reader(self.file, self.columns)
        if reader.has_doppler:
            keys = "speed_kmh", "carrier_frequency_ghz", *_DIRECTION
            return dict.fromkeys(keys, f"{self.file} has its own Doppler shifts")
        return dict.fromkeys(() if reader.has_angles else _DIRECTION, f"{self.file} has no angles of arrival")

    def _motion(self) -> Motion:
        carrier, speed, direction = self.carrier_frequency_ghz, self.speed_kmh, None
        if (self.heading_deg, self.climb_deg) != (None, None):
            heading, climb = math.radians(self.heading_deg or 0), math.radians(self.climb_deg or 0)
            direction = math.cos(heading) * math.cos(climb), math.sin(heading) * math.cos(climb), math.sin(climb)
        carrier_key = "channel.carrier_frequency_ghz"
        names = f"channel.speed_kmh and {carrier_key}", "channel.heading_deg", carrier_key
        return Motion(carrier and carrier * 1e9, speed and speed / 3.6, direction, *names)

    def _bin_grid(self, reader: PathReader, grid: dict[str, Any]) -> DelayDopplerGrid:
        """The grid that sizes the file's bins. It is the same for OTFS and OFDM, so that both meet one channel."""
        sizes = grid["num_delay_bins"], grid["num_doppler_bins"], grid["subcarrier_spacing_khz"] * 1e3
        if grid["frame_format"] != "symbol_cp":  # only there does the prefix lengthen a symbol
            return DelayDopplerGrid(*sizes, 0)
        bandwidth, prefix = sizes[0] * sizes[2], grid["prefix_length"]
        longest = min(float(reader.delays(bandwidth, self.normalize_delays).max()), MAX_TAPS / bandwidth)
        taps = self.num_taps or taps_needed(bandwidth, longest, self.precursor)
        return DelayDopplerGrid(*sizes, taps - 1 if prefix is None else prefix, "symbol_cp")

    def read(self, files: FileChannels, grid: dict[str, Any]) -> ChannelFile:
        reader = files.reader(self.file, self.columns)
        bins = self._bin_grid(reader, grid) if reader.in_bins else None
        return files.channels(reader, bins, self._motion(), self.normalize, self.normalize_delays)

    def span(self, system: System) -> Span:
        file = system.file
        largest = float(file.delay.max()), float(np.abs(file.doppler).max())
        return Span(*largest, file.gain.shape[1], file.is_random_paths)

    def takes_antennas(self, system: System) -> bool:
        return system.file.is_profile or system.file.antennas is not None

    def check(self, system: System) -> None:
        file, asked = system.file, as_array(system.antennas)
        if (own := file.antennas) and (own.shape, own.num_users) != (asked.shape, asked.num_users):
            raise ValueError(
                f"{self.file} has axes for antennas. Set antennas = {{num_tx = {own.num_tx}, num_rx = {own.num_rx}, "
                f"num_users = {own.num_users}}}, or save the paths of one pair."
            )
        if file.direct is not None and system.waveform.traits(system)["is_bound"]:
            raise ValueError(
                f'The union bound takes no direct path, and {self.file} has one. Use detector.kind = "genie".'
            )
        super().check(system)

    def idle(self, name: str, system: System) -> str | None:
        file = system.file
        if file.antennas and name.startswith("antennas.") and name.endswith(("correlation", "shared_doppler")):
            return f"{self.file} has the paths of each pair of antennas"
        if name == "channel.normalize" and file.is_profile and not self.normalize:
            return "power-delay profiles are always scaled to a mean power of 1"
        if name == "channel.carrier_frequency_ghz" and "max_doppler_hz" in file.used and self.speed_kmh is None:
            return f"{self.file} has its own largest Doppler shift"
        of_motion = ("channel.carrier_frequency_ghz", "channel.heading_deg", "channel.climb_deg")
        return "nothing moves" if name in of_motion and self.speed_kmh == 0 else super().idle(name, system)

    def facts(self, system: System) -> dict[str, str]:
        file, facts = system.file, super().facts(system) | {"file": self.file}
        facts |= {f"  {subject}": text for subject, text in file.facts().items()}
        if file.is_profile:
            return facts
        aside = "" if self.normalize else " channel.normalize = true only scales the paths' powers to a sum of 1."
        return facts | power_facts(system, [file.gain, file.delay, file.doppler], aside)

    def build(self, system: System) -> Any:
        from ..measured import file_model  # imports TensorFlow

        return file_model(system.file, antennas=system.antennas)

    def sentence(self, system: System) -> str:
        content = "new Rayleigh paths from a power-delay profile" if system.file.is_profile else "a channel"
        return f"Each frame meets {content} of a given set."
