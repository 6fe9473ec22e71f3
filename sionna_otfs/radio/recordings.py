"""Recordings of complex samples: as SigMF, raw or .npy files, and at another rate.

They are read, filtered and written in pieces, so they may be of any length.
"""

import functools
import hashlib
import itertools
import json
import math
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from fractions import Fraction
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..files.arrays import npy_header
from ..files.text import decode, one_line
from ..results.folder import drafts
from ..scenario.errors import ScenarioError

META, DATA, NUMPY, FLOATS = ".sigmf-meta", ".sigmf-data", ".npy", "cf32_le"
ARCHIVES = {".sigmf": "tar", ".sigmf.gz": "gztar", ".sigmf.xz": "xztar", ".sigmf.zip": "zip"}
# The type that each name of a raw file stands for. GNU Radio writes floats under the first three.
RAW = dict.fromkeys((".cfile", ".dat", ".raw", ".cf32"), FLOATS) | {".cs16": "ci16_le", ".cs8": "ci8", ".cu8": "cu8"}
_LARGEST_TERM = 20_000  # of the ratio of the rates. It is then right to 25 ppm at worst, as a radio's clock is
_FASTEST = 1000  # times the link's rate. The filter's length and a block's memory grow with it
_BLOCK = 2**20  # samples at the higher rate that are filtered at once
# The filter reaches this many symbols to each side, over the roll-off. What it leaves out is then under -60 dB.
_REACH, _LEAST_ROLLOFF = 6, 0.05


class Recording(NamedTuple):
    num_samples: int
    num_antennas: int
    sample_rate: float | None  # None if the file does not say
    piece: Callable[[int, int], np.ndarray]  # from a start and a count within the file to [sample, antenna]

    def read(self, start: int, count: int) -> np.ndarray:
        """``[antenna, count]``, with 0 for what lies outside the file or is not finite."""
        samples = np.zeros((self.num_antennas, count), np.complex64)
        first, end = max(start, 0), min(start + count, self.num_samples)
        if first < end:
            samples[:, first - start : end - start] = self.piece(first, end - first).reshape(end - first, -1).T
        return np.where(np.isfinite(samples), samples, 0)

    def mirrored(self) -> "Recording":
        """With I and Q swapped, but for a constant phase."""
        return self._replace(piece=lambda start, count: self.piece(start, count).conj())


class SampleType(NamedTuple):
    """How each of I and Q is stored: a value x is ``zero + x * full_scale``."""

    component: np.dtype
    full_scale: int
    zero: int

    @classmethod
    def named(cls, name: str) -> "SampleType":
        """From SigMF's name."""
        if not (found := re.fullmatch(r"c(f32|f64|[iu]8|[iu]16|[iu]32)(_le|_be)?", str(name))):
            problem = "its samples are real" if re.match(r"r[fiu]\d", str(name)) else "SigMF has no such name"
            raise ScenarioError(f"The type {name} will not do: {problem}. Use cf32_le, ci16_le, ci8 or cu8.")
        kind, bits = found[1][0], int(found[1][1:])
        scale = 1 if kind == "f" else 2 ** (bits - 1)
        return cls(np.dtype(f"{'>' if found[2] == '_be' else '<'}{kind}{bits // 8}"), scale, scale * (kind == "u"))

    def decoded(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a file of another type may hold any pattern of bits
            return ((values.astype(float) - self.zero) / self.full_scale).view(complex)

    def encoded(self, samples: np.ndarray) -> bytes:
        values = samples.astype(complex).ravel().view(float) * self.full_scale + self.zero
        return (values if self.component.kind == "f" else values.round()).astype(self.component).tobytes()


def _suffix(path: Path) -> str:
    return next((suffix for suffix in ARCHIVES if path.name.endswith(suffix)), path.suffix)


def is_archive(path: Path) -> bool:
    return _suffix(path) in ARCHIVES


def is_raw(path: Path) -> bool:
    return _suffix(path) not in (META, DATA, NUMPY, *ARCHIVES)


def datatype_of(path: Path, stated: str | None) -> str:
    """The type of the samples in a raw file of this name, or in a new file."""
    if stated and path.suffix == NUMPY:
        raise ScenarioError(f"{path} holds NumPy's complex numbers. Leave out --datatype {stated}.")
    if not stated and is_raw(path) and path.suffix not in RAW:
        raise ScenarioError(
            f"The name {path} must end in {', '.join([META, *ARCHIVES, NUMPY, *RAW])}. For raw samples under another "
            "name, give their type, such as --datatype ci16_le."
        )
    return stated or RAW.get(path.suffix, FLOATS)


def _numpy_recording(path: Path) -> Recording:
    with path.open("rb") as file:
        (shape, is_fortran, dtype), offset = npy_header(file), file.tell()
    if not math.prod(shape):
        return Recording(0, 1, None, lambda *_: np.zeros(0))
    sizes = [size for size in shape[:: -1 if is_fortran else 1] if size != 1] or [1]  # the slowest axis first
    if dtype.kind != "c" or len(sizes) > 2:
        raise ValueError(f"it holds {dtype} of shape {list(shape)}. Save complex [samples] or [samples, antennas]")
    length, stored = max(sizes), (path.stat().st_size - offset) // dtype.itemsize
    antennas = math.prod(sizes) // length

    def values(start: int, count: int) -> np.ndarray:
        return np.fromfile(path, dtype, count, offset=offset + start * dtype.itemsize)

    if sizes[0] == length:
        count = min(length, stored // antennas)
        return Recording(count, antennas, None, lambda start, count: values(start * antennas, count * antennas))

    def by_row(start: int, count: int) -> np.ndarray:
        return np.column_stack([values(row * length + start, count) for row in range(antennas)])

    return Recording(min(length, max(0, stored - (antennas - 1) * length)), antennas, None, by_row)


def _metadata(content: bytes) -> dict[str, Any]:
    """Whole numbers may be written with a point, as some programs write every number."""

    def number(text: str) -> float:
        return int(float(text)) if float(text).is_integer() else float(text)

    try:
        metadata = json.loads(decode(content), parse_float=number)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} of its metadata is not valid JSON ({error.msg}). Correct it") from None
    if not isinstance(metadata, dict) or "core:datatype" not in metadata.get("global", {}):
        raise ValueError('its "global" object has no "core:datatype". Add one, such as "cf32_le"')
    if not isinstance(count := metadata["global"].get("core:num_channels", 1), int) or count < 1:
        raise ValueError(f"its core:num_channels is {count!r}. Write a whole number from 1, without quotes")
    return {"captures": []} | metadata


def raw_recording(
    data: Path, datatype: str, num_antennas: int, headers: Iterable[tuple[int, int]] = (), trailing: int = 0
) -> Recording:
    """Each of `headers` is a sample's index and the number of other bytes before it. `trailing` bytes end the file."""
    kind = SampleType.named(datatype)
    width = 2 * kind.component.itemsize * num_antennas
    starts, sizes = np.array([(0, 0), *sorted(headers)], np.int64).T
    skipped = np.cumsum(sizes)
    # A file that was cut short may end within a sample, or before its last header.
    ends = np.minimum((data.stat().st_size - trailing - skipped) // width, np.append(starts[1:], 2**62))

    def piece(start: int, count: int) -> np.ndarray:
        low, high = np.searchsorted(starts, [start, start + count - 1], "right")
        parts = [
            np.fromfile(data, kind.component, 2 * num_antennas * (end - first), offset=int(first * width + skip))
            for (first, end), skip in zip(
                itertools.pairwise([start, *starts[low:high], start + count]), skipped[low - 1 :]
            )
        ]
        return kind.decoded(np.concatenate(parts))

    return Recording(int(ends[ends > starts].max(initial=0)), num_antennas, None, piece)


def _dataset(meta: PurePosixPath | Path, metadata: dict[str, Any]) -> Any:
    """The file of samples that belongs to this metadata."""
    return meta.parent / metadata["global"].get("core:dataset", meta.with_suffix(DATA).name)


def _archived(path: Path, scratch: Path | None) -> tuple[dict[str, Any], Path, int, int]:
    """The metadata, a file that holds the samples, and the numbers of other bytes before and after them."""
    is_zip = path.suffix == ".zip"
    archive: Any = zipfile.ZipFile(path) if is_zip else tarfile.TarFile.open(path)
    with archive:
        names, opened = (archive.namelist(), archive.open) if is_zip else (archive.getnames(), archive.extractfile)
        members = {PurePosixPath(name): name for name in names}
        metas = [member for member in members if member.match(f"[!.]*{META}")]  # macOS adds hidden twins
        if len(metas) != 1:
            raise ValueError(f"it holds {len(metas)} recordings. Unpack it, and name one {META} file")
        metadata = _metadata(opened(members[metas[0]]).read())
        if (dataset := _dataset(metas[0], metadata)) not in members:
            raise ValueError(f"its samples, {dataset}, are missing. Pack them with their metadata")
        if path.suffix == ".sigmf":
            member = archive.getmember(members[dataset])
            return metadata, path, member.offset_data, path.stat().st_size - member.offset_data - member.size
        assert scratch is not None
        with (scratch / "samples").open("wb") as file:  # a compressed file cannot be read in any order
            shutil.copyfileobj(opened(members[dataset]), file)
    return metadata, scratch / "samples", 0, 0


def _sigmf_recording(path: Path, scratch: Path | None, datatype: str | None) -> Recording:
    """The checksum is not read: a file that was cut short has another, and each frame has a CRC of its own."""
    if is_archive(path):
        metadata, data, before, after = _archived(path, scratch)
    else:
        metadata, before, after = _metadata(path.with_suffix(META).read_bytes()), 0, 0
        if not (data := _dataset(path, metadata)).is_file():
            raise ValueError(f"its samples, {data.name}, are missing. Put them in the same folder")
    fields, captures = metadata["global"], metadata["captures"]
    if isinstance(rate := fields.get("core:sample_rate"), bool) or not isinstance(rate, int | float | None):
        raise ValueError(f"its core:sample_rate is {rate!r}. Write a number of samples a second, without quotes")
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    origin = min([fields.get("core:offset", 0), *starts])  # a part of a longer recording may count from its start
    headers = [(start - origin, capture.get("core:header_bytes", 0)) for start, capture in zip(starts, captures)]
    layout = fields.get("core:num_channels", 1), [(0, before), *headers], fields.get("core:trailing_bytes", 0) + after
    return raw_recording(data, datatype or fields["core:datatype"], *layout)._replace(sample_rate=rate)


def open_recording(
    path: Path, scratch: Path | None = None, datatype: str | None = None, num_antennas: int = 1
) -> Recording:
    """A compressed archive needs the folder `scratch`. `num_antennas` is that of a raw file, which does not state it.

    Raises a `ScenarioError` for a recording that cannot be read or is empty.
    """
    raw_type = datatype_of(path, datatype)
    try:
        if is_raw(path) or not (path.stat().st_size or path.suffix == META):
            recording = raw_recording(path, raw_type, num_antennas)
        else:
            recording = _numpy_recording(path) if path.suffix == NUMPY else _sigmf_recording(path, scratch, datatype)
    except OSError as error:
        raise ScenarioError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from None
    except Exception as error:  # a damaged file can fail in the readers in many ways
        raise ScenarioError(one_line(f"Cannot read {path}: {str(error).rstrip('.')}.")) from None
    if not recording.num_samples:
        raise ScenarioError(f"{path} is empty: it holds no samples. Record it again.")
    return recording


def files_of(path: Path) -> list[Path]:
    """Those that a recording of this name consists of."""
    return [path.with_suffix(META), path.with_suffix(DATA)] if path.suffix in (META, DATA) else [path]


def scratch_beside(path: Path) -> tempfile.TemporaryDirectory[str]:
    """The system's folder for temporary files may lie in memory, which a long recording would fill."""
    return tempfile.TemporaryDirectory(prefix=".part-", dir=path.parent)


def write_recording(
    path: Path,
    pieces: Iterable[np.ndarray],
    shape: tuple[int, int],
    sample_rate: float,
    description: str,
    datatype: str = FLOATS,
) -> None:
    """From `pieces` of ``[sample, antenna]``, which together have that `shape`. No file is open when it is moved."""
    suffix, kind, checksum = _suffix(path), SampleType.named(datatype), hashlib.sha512()
    stem, is_sigmf = path.name.removesuffix(suffix), suffix != NUMPY and not is_raw(path)
    with drafts(files_of(path)) as folder:
        home = folder / stem if suffix in ARCHIVES else folder
        home.mkdir(exist_ok=True)
        with (home / (stem + DATA if is_sigmf else path.name)).open("wb") as file:
            if suffix == NUMPY:
                header = {"descr": "<c8", "fortran_order": False, "shape": shape if shape[1] > 1 else shape[:1]}
                np.lib.format.write_array_header_1_0(file, header)
            for piece in pieces:
                file.write(content := kind.encoded(piece))
                checksum.update(content)
        if is_sigmf:
            from sigmf import SigMFFile

            fields = {"datatype": datatype, "sample_rate": sample_rate, "num_channels": shape[1]}
            fields |= {"description": description, "recorder": f"sionna-otfs {__version__}"}
            fields |= {"sha512": checksum.hexdigest()}  # given the data file, SigMFFile would keep it mapped
            meta = SigMFFile(global_info={f"core:{name}": value for name, value in fields.items()})
            meta.add_capture(0)
            meta.tofile(home / (stem + META))
        if suffix in ARCHIVES:
            os.replace(shutil.make_archive(str(home), ARCHIVES[suffix], folder, stem), folder / path.name)


def check_rate(rate: float, link_rate: float, least_share: float) -> None:
    if not least_share * link_rate <= rate <= _FASTEST * link_rate:
        raise ScenarioError(
            f"The sample rate is {rate:,.10g} Hz, and this link needs {link_rate:,.10g} Hz or up to {_FASTEST:,} times "
            "that. Use such a rate, and check that it is in hertz and that both ends have the same scenario."
        )


def reach_of(rolloff: float) -> int:
    """The symbols on each side of the filter's peak."""
    return math.ceil(_REACH / max(rolloff, _LEAST_ROLLOFF))


def _root_raised_cosine(samples_a_symbol: int, rolloff: float) -> np.ndarray:
    count = 2 * reach_of(rolloff) * samples_a_symbol
    edge = np.clip((np.fft.rfftfreq(count, 1 / samples_a_symbol) - 0.5) / max(rolloff, 1e-9) + 0.5, 0, 1)
    taps = np.fft.fftshift(np.fft.irfft(np.cos(np.pi / 2 * edge)))
    return np.append(taps, taps[0]).astype(np.float32)


def resampled(recording: Recording, rate: float, link_rate: float, rolloff: float) -> Recording:
    """At `rate`. Either that or the recording's own is the `link_rate`, of one sample for each symbol.

    Each end filters with the root of the link's pulse, so that both together give it.
    """
    assert recording.sample_rate is not None
    low, high = sorted((recording.sample_rate, rate))
    few, many = Fraction(low / high).limit_denominator(_LARGEST_TERM).as_integer_ratio()
    if few == many:
        return recording
    from scipy.signal import resample_poly  # slow to import

    up, down = (many, few) if rate == high else (few, many)
    rolloff = min(rolloff, high / link_rate - 1)  # a wider pulse would not fit into the sampled band
    taps = _root_raised_cosine(up if rate != link_rate else down, rolloff)
    # Blocks and their margins are whole periods, each of which turns `down` samples into `up`.
    periods, margin = math.ceil(_BLOCK / many), math.ceil(taps.size / 2 / up / down)
    size = periods * up

    @functools.lru_cache(2)
    def block(number: int) -> np.ndarray:
        samples = recording.read((number * periods - margin) * down, (periods + 2 * margin) * down)
        needed = math.ceil(recording.num_samples / down) - number * periods + 2 * margin  # fewer in the last block
        return resample_poly(samples.T[: needed * down], up, down, window=taps)[margin * up :][:size]

    def piece(start: int, count: int) -> np.ndarray:
        numbers = range(start // size, (start + count - 1) // size + 1)
        return np.concatenate([block(n)[max(start - n * size, 0) : start + count - n * size] for n in numbers])

    return Recording(math.ceil(recording.num_samples * up / down), recording.num_antennas, rate, piece)
