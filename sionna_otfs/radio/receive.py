"""From a recording to the file that it carries."""

import itertools
import math
import re
from array import array
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

from ..results.folder import check_new, drafts
from ..scenario.errors import ScenarioError
from ..scenario.system import System
from .recordings import Recording, check_rate, datatype_of, is_raw, open_recording, resampled, scratch_beside
from .transmit import Packet, Packing, crc_of

_LEAST_RATE = 0.95  # of the link's. The band that is lost then disturbs as noise at -13 dB does, which a code can bear
_LISTED = 5  # gaps that a report names


def _check_fit(path: Path, recording: Recording, rate: float, system: System) -> None:
    grid, num_rx = system.grid, system.antenna_counts[0]
    check_rate(rate, grid.bandwidth, _LEAST_RATE)
    if recording.num_antennas != num_rx:
        raise ScenarioError(
            f"{path} holds {recording.num_antennas} channel(s), and the link has {num_rx} receive antenna(s). "
            f"Set antennas.num_rx = {recording.num_antennas}."
        )
    if recording.num_samples < (needed := round(grid.num_time_samples * rate / grid.bandwidth)):
        raise ScenarioError(
            f"{path} holds only {recording.num_samples:,} samples, and a frame takes {needed:,} and its preamble. "
            "Record for longer."
        )


class _Signal:
    """The means over some frames."""

    def __init__(self) -> None:
        self.count, self._snr_db, self._offset = 0, 0.0, 0.0

    def add(self, frame: Any) -> None:
        self.count += 1
        self._snr_db += 10 * math.log10(max(frame.snr, 0.1))
        self._offset += frame.frequency_offset

    def __str__(self) -> str:
        snr, offset = self._snr_db / self.count, self._offset / self.count
        return f"an SNR of about {snr:.0f} dB and a frequency offset of {round(offset):,} Hz"


class _Assembly:
    """Writes each good frame of the first file that it meets to its place, and keeps only counts of the rest.

    Two files may share a size and a tag. A run of rising numbers is taken as one transmission, and if one of its frames
    contradicts what is written, the whole run is of another file.
    """

    def __init__(self, packing: Packing, file: BinaryIO, frames: Iterable[Any], num_samples: int) -> None:
        self._packing, self._file, self.size, self._tag, self.has_frame = packing, file, 0, 0, bytearray()
        self.good, self.failed, self.foreign, self.ends_in_frame = _Signal(), _Signal(), 0, False
        self._last, self._added, self._is_other = -1, array("L"), False  # of the current run
        good_until = -math.inf
        for frame in frames:
            if (packet := packing.unpacked(frame.bits)) is not None:
                good_until = frame.end
                self.good.add(frame)
                self._place(packet)
            elif frame.start < good_until:
                continue  # data that reaches several antennas alike passes for a preamble more often than noise does
            elif frame.end > num_samples:
                self.ends_in_frame = True
            else:
                self.failed.add(frame)

    def _place(self, packet: Packet) -> None:
        if not self.has_frame:
            self.size, self._tag = packet.size, packet.tag
            self.has_frame = bytearray(self._packing.num_frames(packet.size))
        if (packet.size, packet.tag) != (self.size, self._tag):
            self.foreign += 1
            return
        if packet.number <= self._last:
            self._added, self._is_other = array("L"), False
        self._last = packet.number
        self._file.seek(packet.number * self._packing.capacity)
        if self._is_other:
            self.foreign += 1
        elif not self.has_frame[packet.number]:
            self._file.write(packet.content)
            self.has_frame[packet.number] = 1
            self._added.append(packet.number)
        elif self._file.read(len(packet.content)) != packet.content:
            self._is_other = True
            self.foreign += 1 + len(self._added)
            for number in self._added:  # all lie before this frame, so none is the file's last
                self._file.seek(number * self._packing.capacity)
                self._file.write(bytes(self._packing.capacity))
                self.has_frame[number] = 0

    def is_corrupt(self) -> bool:
        """Whether it has all frames, and yet not the CRC that they state."""
        return all(self.has_frame) and not self._packing.is_tag_of(self._tag, self.size, crc_of(self._file))

    def missing(self) -> str:
        """In sentences."""
        capacity = self._packing.capacity
        gaps = [found.span() for found in itertools.islice(re.finditer(b"\0+", self.has_frame), _LISTED + 1)]
        spans = ", ".join(f"{a * capacity:,} to {min(b * capacity, self.size) - 1:,}" for a, b in gaps[:_LISTED])
        written = min(self.size, (self.has_frame.rindex(1) + 1) * capacity)
        sentences = {
            f"{self.has_frame.count(0):,} frame(s) are missing, with the bytes {spans}"
            f"{' and more' if len(gaps) > _LISTED else ''} of {self.size:,}, counted from 0.": True,
            "The recording ends within a frame.": self.ends_in_frame,
            f"{self.failed.count:,} frame(s) failed their CRC.": self.failed.count,
            "The gaps in the file hold zeros.": gaps[0][1] < len(self.has_frame),
            f"The file stops after {written:,} bytes.": written < self.size,
        }
        return " ".join(sentence for sentence, holds in sentences.items() if holds)


def _why_nothing(path: Path, assumed: str, link: Any, found: _Assembly) -> str:
    checks = f"Check that the scenario is the transmitter's{assumed}, and that"
    if found.failed.count:
        return (
            f"{path} holds {found.failed.count:,} likely preamble(s), at {found.failed}, but no frame passes its CRC. "
            f"{checks} [channel] covers the real delays and Doppler shifts. If the SNR is low, use a code."
        )
    if found.ends_in_frame:
        return f"{path} ends within its first frame. Record for longer."
    return (
        f"No frame was found in {path}: no preamble stands out of the noise. {checks} the frequency offset is within "
        f"sync.max_frequency_offset_hz = {link.synchronizer.max_frequency_offset:.0f}."
    )


def _assembled(link: Any, packing: Packing, recording: Recording, file: BinaryIO) -> tuple[_Assembly, bool]:
    """From the first reading that gives a good frame, or else the most preambles. Also whether that is the mirror."""
    from .frames import FrameReader

    reader, tries = FrameReader(link), []
    for is_mirrored in (False, True):
        found = _Assembly(
            packing, file, reader(recording.mirrored() if is_mirrored else recording), recording.num_samples
        )
        if found.has_frame:
            return found, is_mirrored
        tries.append((found, is_mirrored))
    return max(tries, key=lambda one: (one[0].failed.count, one[0].ends_in_frame))


def receive(
    system: System, path: Path, out: Path, rate: float | None = None, datatype: str | None = None
) -> tuple[str, bool]:
    """Write what the recording holds of a file. Returns a report, and whether the file is whole."""
    packing, link_rate = Packing(system.sizes()["num_info_bits"]), system.grid.bandwidth
    check_new([out])
    with scratch_beside(out) as scratch:
        recording = open_recording(path, Path(scratch), datatype, system.antenna_counts[0])
        rate = next(one for one in (rate, recording.sample_rate, link_rate) if one is not None)
        _check_fit(path, recording, rate, system)
        assumed = f", that --sample-rate is {rate:.10g}" if recording.sample_rate is None else ""
        assumed += f", that --datatype is {datatype_of(path, datatype)}" if is_raw(path) else ""

        from ..sweep.batches import borrowed_config, built  # after the checks, which need no TensorFlow

        with borrowed_config(system), drafts([out]) as folder, (folder / out.name).open("w+b") as file:
            link = built(system)
            recording = resampled(recording._replace(sample_rate=rate), link_rate, link_rate, link.rolloff)
            found, is_mirrored = _assembled(link, packing, recording, file)
            if not found.has_frame:
                raise ScenarioError(_why_nothing(path, assumed, link, found))
            if found.is_corrupt():
                raise ScenarioError(
                    f"The frames in {path} do not give the file's CRC, so nothing was saved. They are of several files "
                    f"of {found.size:,} bytes, or the file changed while it was sent. Record one file at a time."
                )
    count, total = found.has_frame.count(1), len(found.has_frame)
    lines = [f"Received {count:,} of {total:,} frame(s), at {found.good}."]
    if is_mirrored:
        lines.append("The recording has I and Q swapped, which mirrors its spectrum. That was undone.")
    if found.foreign:
        lines.append(f"{found.foreign:,} frame(s) of another file were left out.")
    lines += (
        [f"Saved all {found.size:,} bytes in {out}"] if count == total else [found.missing(), f"Saved a part in {out}"]
    )
    return "\n".join(lines), count == total
