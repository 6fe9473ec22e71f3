"""A channel from a file."""

from typing import Annotated, Any

import numpy as np

from ...core.keys import FileName, Range, key
from ...core.kind import System
from ..antennas import as_array
from ..files.content import ChannelFile
from .base import Carrier, ChannelKind, Span, Speed
from .file_cache import FileChannels
from .in_samples import power_facts


def _content(system: System) -> ChannelFile:
    assert system.file is not None
    return system.file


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
        return files.idle_keys(dict(self))

    def read(self, files: FileChannels, grid: dict[str, Any]) -> ChannelFile:
        return files.channels(dict(self), grid)

    def span(self, system: System) -> Span:
        file = _content(system)
        largest = float(file.delay.max()), float(np.abs(file.doppler).max())
        return Span(*largest, file.gain.shape[1], file.is_random_paths)

    def takes_antennas(self, system: System) -> bool:
        return _content(system).is_profile or _content(system).antennas is not None

    def check(self, system: System) -> None:
        file, asked = _content(system), as_array(system.antennas)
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
        file = _content(system)
        if file.antennas and name.startswith("antennas.") and name.endswith(("correlation", "shared_doppler")):
            return f"{self.file} has the paths of each pair of antennas"
        if name == "channel.normalize" and file.is_profile and not self.normalize:
            return "power-delay profiles are always scaled to a mean power of 1"
        if name == "channel.carrier_frequency_ghz" and "max_doppler_hz" in file.used and self.speed_kmh is None:
            return f"{self.file} has its own largest Doppler shift"
        of_motion = ("channel.carrier_frequency_ghz", "channel.heading_deg", "channel.climb_deg")
        return "nothing moves" if name in of_motion and self.speed_kmh == 0 else super().idle(name, system)

    def facts(self, system: System) -> dict[str, str]:
        file, facts = _content(system), super().facts(system) | {"file": self.file}
        facts |= {f"  {subject}": text for subject, text in file.facts().items()}
        if file.is_profile:
            return facts
        aside = "" if self.normalize else " channel.normalize = true only scales the paths' powers to a sum of 1."
        return facts | power_facts(system, [file.gain, file.delay, file.doppler], aside)

    def build(self, system: System) -> Any:
        from ..measured import file_model  # imports TensorFlow

        return file_model(_content(system), antennas=system.antennas)

    def sentence(self, system: System) -> str:
        content = "new Rayleigh paths from a power-delay profile" if _content(system).is_profile else "a channel"
        return f"Each frame meets {content} of the file {{file}}."
