"""From a file to a recording, in frames of a format that the receiver shares.

A frame holds, most significant byte first: the file's size in 4 bytes, the last byte of the file's CRC-32, the frame's
number in 3 bytes, its part of the file, and the CRC-32 of all that. The high bits that the numbers do not need hold
more of the file's CRC-32. A fixed pseudo-random sequence is added to the bits, so that a file of zeros sends the same
spectrum as any other.
"""

import shutil
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..channel.oscillator import SyncKeys
from ..results.folder import check_new
from ..results.migrations import former_defaults, with_defaults
from ..scenario.curves import Scenario
from ..scenario.errors import ScenarioError
from ..scenario.system import System
from ..sweep.frames import chosen
from .recordings import (
    FLOATS,
    Recording,
    SampleType,
    check_rate,
    datatype_of,
    files_of,
    is_archive,
    raw_recording,
    reach_of,
    resampled,
    scratch_beside,
    write_recording,
)

_FRAMES_REVISION = 6  # the two ends may run different releases, so what shapes a frame keeps this revision's defaults
_HEADER, _CRC = 8, 4  # bytes
_MOST_BYTES, _MOST_FRAMES = 2**32 - 1, 2**24
_SEED = 28  # of the scrambler. Recordings depend on it, so it must never change
_SAMPLES_A_PIECE = 2**17
_PEAK = 0.7  # of the full scale. That leaves 3 dB for the peaks between the samples, which the radio's filters make


def radio_system(scenario: Scenario, label: str | None, value: float | None) -> System:
    """That of one curve, with synchronisation, and without what only a simulation has."""
    curve, system = chosen(scenario, label, value)
    if not system.csi.reads_pilot:
        raise ScenarioError(
            f"Curve {curve.label!r} has csi.kind={system.kind('csi')!r}, and a recording does not tell its channel. "
            'Set csi.kind = "smoothed", with pilot.kind = "embedded" unless the waveform is "ofdm".'
        )
    if system.settings.get("detector", {}).get("kind") == "genie":
        raise ScenarioError('The genie needs the frame that was sent. Use another detector, such as "ep".')
    link = {key: value for key, value in system.settings["link"].items() if key != "metrics"}
    sync = system.settings.get("sync") or dict(SyncKeys(enabled=True))
    system = replace(system, settings=system.settings | {"link": link | {"importance_sampling": False}, "sync": sync})
    try:
        former = former_defaults(system, _FRAMES_REVISION)
        system = with_defaults(system, {place: x for place, x in former.items() if place[0] in ("pilot", "code")})
        system.check()
    except ValueError as error:
        raise ScenarioError(f"Curve {curve.label!r} cannot be sent with a preamble: {error}") from None
    return system


def crc_of(file: BinaryIO) -> int:
    """The CRC-32 of all of it."""
    file.seek(crc := 0)
    while block := file.read(2**20):
        crc = zlib.crc32(block, crc)
    return crc


class Packet(NamedTuple):
    size: int  # of the whole file
    tag: int  # the file's CRC-32, of which a frame keeps as many low bits as it has room for
    number: int
    content: bytes


class Packing:
    """For frames of `num_bits` information bits."""

    def __init__(self, num_bits: int) -> None:
        self.capacity = num_bits // 8 - _HEADER - _CRC  # bytes of the file in each frame
        if self.capacity < 1:
            raise ScenarioError(
                f"A frame has {num_bits} information bits, and its header and CRC take {8 * (_HEADER + _CRC)}. "
                "Use a larger frame, or more bits for each symbol."
            )
        # NumPy promises to keep the stream of this generator, and of no newer one.
        self._scrambler = np.random.RandomState(_SEED).random_sample(num_bits) < 0.5

    def num_frames(self, size: int) -> int:
        """For a file of that many bytes."""
        count = max(1, -(-size // self.capacity))
        if size > _MOST_BYTES or count > _MOST_FRAMES:
            most = min(_MOST_BYTES, _MOST_FRAMES * self.capacity)
            raise ScenarioError(f"The file has {size:,} bytes, and these frames can number {most:,}. Split it.")
        return count

    def _places(self, size: int) -> int:
        """The power of 2 that holds the numbers of all frames."""
        return min(2 ** (max(size - 1, 0) // self.capacity).bit_length(), _MOST_FRAMES)

    def is_tag_of(self, tag: int, size: int, crc: int) -> bool:
        """Whether a received tag fits a file with this CRC-32. Older recordings have only its last byte."""
        return tag in (crc % (256 * _MOST_FRAMES // self._places(size)), crc % 256)

    def packed(self, packet: Packet) -> np.ndarray:
        """``[num_bits]``."""
        high, low = divmod(packet.tag, 256)
        place = (high * self._places(packet.size) + packet.number) % _MOST_FRAMES
        header = packet.size.to_bytes(4) + low.to_bytes(1) + place.to_bytes(3)
        body = header + packet.content.ljust(self.capacity, b"\0")
        checked = np.frombuffer(body + zlib.crc32(body).to_bytes(_CRC), np.uint8)
        return np.unpackbits(checked, count=self._scrambler.size) ^ self._scrambler

    def unpacked(self, bits: np.ndarray) -> Packet | None:
        """None if the CRC fails."""
        whole = np.packbits((bits > 0) ^ self._scrambler).tobytes()[: _HEADER + self.capacity + _CRC]
        if zlib.crc32(whole[:-_CRC]).to_bytes(_CRC) != whole[-_CRC:]:
            return None
        size, low, place = (int.from_bytes(whole[start:end]) for start, end in ((0, 4), (4, 5), (5, _HEADER)))
        high, number = divmod(place, self._places(size))
        if number * self.capacity >= max(size, 1):  # noise passes the CRC once in 2^32
            return None
        return Packet(size, 256 * high + low, number, whole[_HEADER:-_CRC][: size - number * self.capacity])


def _packets(source: Path, packing: Packing, size: int, count: int) -> Iterator[np.ndarray]:
    """The bits of up to `count` frames at a time."""
    with source.open("rb") as file:
        crc = crc_of(file)
        file.seek(0)
        for start in range(0, total := packing.num_frames(size), count):
            numbers = range(start, min(start + count, total))
            yield np.array([packing.packed(Packet(size, crc, n, file.read(packing.capacity))) for n in numbers])


def _samples(link: Any, bits: np.ndarray) -> np.ndarray:
    """``[sample, antenna]``: one burst after another."""
    import tensorflow as tf

    payload = link.payload
    own = [payload.num_codewords, payload.size.k] if payload.num_codewords else [payload.num_bits]
    sent = payload.encode(tf.constant(bits.reshape(-1, *link._stream_axes, *own), link.rdtype))
    bursts = link.synchronizer.burst(link.transmit(sent)[1]).numpy()
    return bursts.reshape(len(bits), -1, bursts.shape[-1]).swapaxes(1, 2).reshape(-1, link._powers.size)


def _pieces(recording: Recording) -> Iterator[np.ndarray]:
    for start in range(0, recording.num_samples, _SAMPLES_A_PIECE):
        yield recording.read(start, min(_SAMPLES_A_PIECE, recording.num_samples - start)).T


def transmit(system: System, source: Path, out: Path, rate: float | None = None, datatype: str | None = None) -> str:
    """Write the samples that carry the file, and return a report."""
    if not source.is_file():
        raise ScenarioError(f"{source} is no file. Name the one to send.")
    datatype, grid = datatype_of(out, datatype), system.grid
    check_rate(rate := grid.bandwidth if rate is None else rate, grid.bandwidth, least_share=1)
    check_new(files_of(out))
    assert system.synchronization is not None
    packing, size = Packing(system.sizes()["num_info_bits"]), source.stat().st_size
    frames = packing.num_frames(size)
    each = grid.num_time_samples + system.synchronization.overhead(grid, system.num_taps)
    width = 2 * SampleType.named(datatype).component.itemsize * rate / grid.bandwidth * (2 if is_archive(out) else 1)
    needed, free = round(frames * each * system.num_tx * (8 + width)), shutil.disk_usage(out.parent).free
    if needed > free:
        raise ScenarioError(f"The samples take {needed:,} bytes, and {out.parent} has {free:,}. Send a smaller file.")

    from ..sweep.batches import borrowed_config, built  # after the checks, which need no TensorFlow

    counts = f"{size:,} bytes in {frames:,} frame(s) of {each * rate / grid.bandwidth:,.0f} samples"
    with borrowed_config(system), scratch_beside(out) as scratch:
        link, symbols = built(system), Path(scratch, "symbols")
        # The pulses of the first and last symbols need room.
        silence = bytes(0 if rate == grid.bandwidth else 8 * system.num_tx * reach_of(link.rolloff))
        with symbols.open("wb") as file:  # the peak is known only once all frames are made
            file.write(silence)
            for bits in _packets(source, packing, size, max(1, _SAMPLES_A_PIECE // each)):
                file.write(_samples(link, bits).astype("<c8").tobytes())
            file.write(silence)
        signal = raw_recording(symbols, FLOATS, system.num_tx)._replace(sample_rate=grid.bandwidth)
        signal = resampled(signal, rate, grid.bandwidth, link.rolloff)
        scale = _PEAK / max(float(np.abs(piece).max()) for piece in _pieces(signal))
        write_recording(out, (scale * piece for piece in _pieces(signal)), signal[:2], rate, counts, datatype)
    return (
        f"Saved {counts} in {' and '.join(map(str, files_of(out)))}, as {datatype}.\n"
        f"Send them at {rate:,.10g} samples a second, which takes {signal.num_samples / rate:.3g} s. "
        f"Their peak amplitude is {_PEAK}, and a symbol of unit energy has the amplitude {scale:.4g}."
    )
