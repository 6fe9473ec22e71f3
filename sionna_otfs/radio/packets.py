"""A file's bytes as the information bits of frames. Each frame says which file it is of, and which part.

A frame holds, most significant byte first: the file's size in 4 bytes, the last byte of the file's CRC-32, the frame's
number in 3 bytes, its part of the file, and the CRC-32 of all that. The high bits that the numbers do not need hold
more of the file's CRC-32. A fixed pseudo-random sequence is added to the bits, so that a file of zeros sends the same
spectrum as any other.
"""

import zlib
from typing import BinaryIO, NamedTuple

import numpy as np

from ..scenario.errors import ScenarioError

_HEADER, _CRC = 8, 4  # bytes
_MOST_BYTES, _MOST_FRAMES = 2**32 - 1, 2**24
_SEED = 28  # of the scrambler. Recordings depend on it, so it must never change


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
