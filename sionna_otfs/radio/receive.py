"""From a recording to the file that it carries."""

import itertools
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

from ..scenario.errors import ScenarioError
from ..scenario.system import System
from ..sweep.record.folder import check_new
from .packets import Packing
from .recordings import Recording, drafts, open_recording

_MAX_DRIFT = 0.1  # samples by which another rate may move a frame's end
_LISTED = 5  # gaps that a report names


def _check_fit(path: Path, recording: Recording, system: System) -> None:
    grid, rate, num_rx = system.grid, recording.sample_rate, system.antenna_counts[0]
    if rate is not None and not abs(rate / grid.bandwidth - 1) * grid.num_time_samples <= _MAX_DRIFT:
        raise ScenarioError(
            f"{path} has a sample rate of {rate:,.10g} Hz, and the link's is {grid.bandwidth:,.10g} Hz. Record at that "
            "rate or resample to it, and check that the scenario is the transmitter's."
        )
    if recording.num_antennas != num_rx:
        raise ScenarioError(
            f"{path} holds {recording.num_antennas} channel(s), and the link has {num_rx} receive antenna(s). "
            f"Set antennas.num_rx = {recording.num_antennas}."
        )
    if recording.num_samples < grid.num_time_samples:
        raise ScenarioError(
            f"{path} holds only {recording.num_samples:,} samples, and a frame takes {grid.num_time_samples:,} and its "
            "preamble. Record for longer."
        )


class _Assembly:
    """Writes each good frame of the first file that it meets to its place, and keeps only counts of the rest."""

    def __init__(self, packing: Packing, file: BinaryIO, frames: Iterable[Any], num_samples: int) -> None:
        self._capacity, self.size, self.has_frame = packing.capacity, 0, bytearray()
        self.preambles = self.failed = self.foreign = 0
        self.ends_in_frame, self._snr, self._offset, own = False, 0.0, 0.0, None
        good_until = -math.inf
        for frame in frames:
            packet = packing.unpacked(frame.bits)
            if packet is None and frame.start < good_until:
                continue  # data that reaches several antennas alike passes for a preamble more often than noise does
            self.preambles += 1
            self._snr += 10 * math.log10(max(frame.snr, 0.1))
            self._offset += frame.frequency_offset
            if packet is None:
                self.ends_in_frame |= frame.end > num_samples
                self.failed += frame.end <= num_samples
                continue
            good_until = frame.end
            if own is None:
                own, self.size, self.has_frame = packet[:2], packet.size, bytearray(packing.num_frames(packet.size))
            if packet[:2] != own:
                self.foreign += 1
                continue
            self.has_frame[packet.number] = 1
            file.seek(packet.number * self._capacity)
            file.write(packet.content)

    @property
    def signal(self) -> str:
        snr, offset = self._snr / self.preambles, self._offset / self.preambles
        return f"an SNR of about {snr:.0f} dB and a frequency offset of {round(offset):,} Hz"

    def missing(self) -> str:
        """In sentences."""
        gaps = [found.span() for found in itertools.islice(re.finditer(b"\0+", self.has_frame), _LISTED + 1)]
        spans = [f"{a * self._capacity:,} to {min(b * self._capacity, self.size) - 1:,}" for a, b in gaps[:_LISTED]]
        written = min(self.size, (self.has_frame.rindex(1) + 1) * self._capacity)
        return (
            f"{self.has_frame.count(0):,} frame(s) are missing, with the bytes {', '.join(spans)}"
            + " and more" * (len(gaps) > _LISTED)
            + f" of {self.size:,}, counted from 0."
            + " The recording ends within a frame." * self.ends_in_frame
            + f" {self.failed:,} frame(s) failed their CRC." * bool(self.failed)
            + " The gaps in the file hold zeros." * (gaps[0][1] < len(self.has_frame))
            + f" The file stops after {written:,} bytes." * (written < self.size)
        )


def _why_nothing(path: Path, recording: Recording, link: Any, found: _Assembly) -> str:
    rate = f", that the sample rate is {link.grid.bandwidth:,.10g} Hz" * (recording.sample_rate is None)
    checks = f"Check that the scenario is the transmitter's{rate}, and that"
    if not found.preambles:
        return (
            f"No frame was found in the {recording.num_samples:,} samples of {path}: no preamble stands out of the "
            f"noise. {checks} the frequency offset is within sync.max_frequency_offset_hz = "
            f"{link.synchronizer.max_frequency_offset:.0f}."
        )
    if not found.failed:
        return f"{path} ends within its first frame. Record for longer."
    return (
        f"{path} holds {found.preambles:,} likely preamble(s), at {found.signal}, but no frame passes its CRC. "
        f"{checks} [channel] covers the real delays and Doppler shifts. If the SNR is low, use a code."
    )


def receive(system: System, path: Path, out: Path) -> tuple[str, bool]:
    """Write what the recording holds of a file. Returns a report, and whether the file is whole."""
    packing, recording = Packing(system.sizes()["num_info_bits"]), open_recording(path)
    _check_fit(path, recording, system)
    check_new([out])

    from ..sweep.batches import borrowed_config, built  # after the checks, which need no TensorFlow
    from .frames import decoded_frames

    with borrowed_config(system), drafts([out]) as folder, (folder / out.name).open("wb") as file:
        link = built(system)
        found = _Assembly(packing, file, decoded_frames(recording, link), recording.num_samples)
        if not found.has_frame:
            raise ScenarioError(_why_nothing(path, recording, link, found))
    count, total = found.has_frame.count(1), len(found.has_frame)
    lines = [f"Received {count:,} of {total:,} frame(s), at {found.signal}."]
    lines += [f"{found.foreign:,} frame(s) of another file were left out."] * bool(found.foreign)
    lines += (
        [f"Saved all {found.size:,} bytes in {out}"] if count == total else [found.missing(), f"Saved a part in {out}"]
    )
    return "\n".join(lines), count == total
