"""Files of named arrays: NumPy's, MATLAB's and HDF5. Each limit is checked before the memory is taken.

A file's content is a tree, of which nothing is read before it is asked for. A struct is a dictionary, and a cell array
or struct array is a list. Both hold functions that open their entries. A leaf is an `Array`, or a sentence that says
why the entry cannot be read.
"""

import contextlib
import io
import math
import mmap
import multiprocessing
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
import psutil
import scipy  # which loads scipy.io, a slow import, on first use

from .text import listed, naming, parsing

MAX_ENTRIES = 2**23  # channels times paths: 256 MiB of gains, delays and Doppler shifts in double precision
_MAX_STRUCT_BYTES = 2**29  # SciPy unpacks a struct whole. This is room for those paths, and for as much other data
_MAX_ELEMENTS = 2**20  # of a struct or cell array, each of which takes tens of microseconds
_MAX_ITEM_BYTES = 256  # a label of 64 characters
_MAX_TEXT = 1000  # characters of a setting
_OVERHEAD = 40  # an empty array takes 8 bytes in a .mat file, and up to this many times that in Python
_MAT_HEADER = 128  # bytes
_COMPRESSED, _OPAQUE = 15, 17  # a .mat file's numbers for a compressed variable, and for the class of a table or string
# SciPy's process needs no threads, no modules from the working folder, and no report of its own crash.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "PYTHONSAFEPATH": "1", "PYTHONFAULTHANDLER": ""}
_OBJECT = "is a MATLAB object, such as a table. Convert it with table2struct or struct, or export it with writetable."
_HDF5 = "HDF5 or MATLAB 7.3 file"
_UNREADABLE = {
    (b"\x1f\x8b",): "It is compressed with gzip. Unpack it first.",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "It is a pickle, which could run code. Save the arrays with numpy.savez.",
    (b"# Created by Octave",): "It is in Octave's text format. Save it with save('-v7', ...).",
}


class Array(NamedTuple):
    """Numbers or text, of which only the shape has been read."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


Struct = dict[str, Callable[[], Any]]
Node = Struct | list[Callable[[], Any]] | Array | str
Result = TypeVar("Result")


def _holds(what: str) -> str:
    return f"holds {what}. Save plain numeric arrays."


def _too_many(shape: tuple[int, ...]) -> str | None:
    """Why a cell array or struct array of this shape is not opened, if it is not."""
    count, advice = math.prod(shape), "Save numeric matrices in its place."
    return f"has {count:,} elements, over the limit of {_MAX_ELEMENTS:,}. {advice}" if count > _MAX_ELEMENTS else None


def numbers_of(node: Node, name: str, limit: int, before: int = 0) -> np.ndarray:
    """The values of a leaf, if they and the `before` of other leaves of that name are at most `limit`."""
    if not isinstance(node, Array):
        raise ValueError(f"{name} {node if isinstance(node, str) else _holds('a struct or cells')}")
    if (count := before + math.prod(node.shape)) > limit:
        raise ValueError(f"{name} holds {count:,} numbers, over the limit of {limit:,}. Save fewer.")
    if (array := node.read()).dtype.kind not in "biufc":
        raise ValueError(f"{name} {_holds('text')}")
    return array.astype(float) if array.dtype == np.float16 else array  # which cannot hold a delay in seconds


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type. The file then stands at the first value."""
    is_first = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(file)


def _npy_node(opened: Callable[[], Any]) -> Node:
    def read(function: Callable[[IO[bytes]], Any]) -> Any:
        with parsing("NumPy file"), opened() as file:
            return function(file)

    shape, _, dtype = read(npy_header)
    if dtype.kind not in "biufcUS" or dtype.itemsize > _MAX_ITEM_BYTES:
        return _holds(f"values of the type {str(dtype)[:60]}")
    return Array(shape, partial(read, partial(np.lib.format.read_array, allow_pickle=False)))


def _is_references(item: Any) -> bool:
    return hasattr(item, "dtype") and "ref" in (item.dtype.metadata or ())


def _hdf5_problem(item: Any) -> str | None:
    """Why the values of a dataset are not read, if they are not."""
    from h5py import h5t

    if item.external or item.is_virtual:
        return _holds("a link to another file")
    if math.prod(item.chunks or ()) > MAX_ENTRIES >= item.size:  # a chunk is unpacked whole
        return _holds("a chunk far larger than its data")
    if _is_references(item):
        return _too_many(item.shape)
    parts = [item.dtype["real"], item.dtype["imag"]] if item.dtype.names == ("real", "imag") else [item.dtype]
    # h5py widens a damaged type of number until its components overlap, and HDF5 then writes past the array's end.
    is_packed = sum(part.itemsize for part in parts) == item.dtype.itemsize
    if is_packed and all(part.kind in "iufc" for part in parts) and item.id.get_type() == h5t.py_create(item.dtype):
        return None
    return _holds("an unknown type of number, or text")


def _hdf5_values(item: Any, is_matlab: bool) -> np.ndarray:
    with parsing(_HDF5):
        stored: Any = np.asarray(item[()])
        if stored.dtype.names:
            parts, stored = stored, stored["real"].astype(np.result_type(stored["real"], np.complex64))
            stored.imag = parts["imag"]
    return stored.T if is_matlab else stored


def _hdf5_node(group: Any, key: Any, is_matlab: bool) -> Node:
    """MATLAB stores an array with its axes reversed, and a struct array as an array of references for each field."""
    from h5py import Dataset, Group, HardLink

    with parsing(_HDF5):
        item = group[key]
        child = partial(_hdf5_node, item.file, is_matlab=is_matlab)
        if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs:
            return _holds("a sparse matrix") if "MATLAB_sparse" in item.attrs else _OBJECT
        if isinstance(item, Group):
            # Only hard links are sure to stay within this file.
            names = [name for name in item if isinstance(item.get(name, getlink=True), HardLink) and name[0] != "#"]
            if not names or not _is_references(item[names[0]]) or "MATLAB_class" in item[names[0]].attrs:
                return {name: partial(_hdf5_node, item, name, is_matlab) for name in names}
            if problem := next(filter(None, (_hdf5_problem(item[name]) for name in names)), None):
                return problem
            elements = zip(*(item[name][()].ravel() for name in names), strict=True)
            return [partial(dict, {name: partial(child, to) for name, to in zip(names, row)}) for row in elements]
        if item.attrs.get("MATLAB_empty", 0) or not isinstance(item, Dataset) or not item.size:
            return Array((0, 0), lambda: np.zeros((0, 0)))
        if problem := _hdf5_problem(item):
            return problem
        if _is_references(item):
            return [partial(child, to) for to in item[()].ravel()]
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            return Array((), partial(np.array, "".join(map(chr, item[:_MAX_TEXT, 0]))))
        return Array(item.shape[::-1] if is_matlab else item.shape, partial(_hdf5_values, item, is_matlab))


def _read_hdf5(path: Path, use: Callable[[Struct, bool], Result], is_matlab: bool) -> Result:
    import h5py  # slow to import

    with path.open("rb") as file:
        with parsing(_HDF5):
            opened = h5py.File(file, "r")
        with opened:
            root = _hdf5_node(opened, "/", is_matlab)
            return use(root if isinstance(root, dict) else {"": lambda: root}, is_matlab)


def _mat_node(value: Any) -> Node:
    """From what `loadmat` gives."""
    if type(value) is not np.ndarray:
        return _holds("a sparse matrix") if hasattr(value, "nnz") else _OBJECT
    if value.dtype.names and value.size == 1:
        return {name: partial(_mat_node, value[name].flat[0]) for name in value.dtype.names}
    if value.dtype.hasobject:
        items = value.reshape(-1, 1, order="F") if value.dtype.names else value.ravel("F")
        return _too_many(value.shape) or [partial(_mat_node, item) for item in items]
    array = np.array(" ".join(value.flat)) if value.dtype.kind == "U" else value
    return Array(array.shape, lambda: array)


class _MatVariable(NamedTuple):
    """A variable of a .mat file before version 7.3."""

    name: str
    shape: tuple[int, ...]
    kind: str  # MATLAB's class
    size: int  # in bytes, when it is unpacked
    file: Callable[[], bytes]  # gives a file that holds it

    def load(self, limit_memory: bool) -> Any:
        if limit_memory:
            with contextlib.suppress(ImportError, OSError, ValueError):  # Windows and macOS set no such limit
                import resource

                most = psutil.Process().memory_info().vms + _MAX_STRUCT_BYTES + _OVERHEAD * self.size
                resource.setrlimit(resource.RLIMIT_AS, (most, resource.getrlimit(resource.RLIMIT_AS)[1]))
        with parsing(".mat file"):
            return scipy.io.loadmat(io.BytesIO(self.file()), variable_names=[self.name])[self.name]

    def node(self, limit_memory: bool) -> Node:
        if self.kind in ("object", "function", "sparse"):
            return _holds("a sparse matrix") if self.kind == "sparse" else _OBJECT
        if self.kind not in ("struct", "cell", "char"):
            return Array(self.shape, partial(self.load, limit_memory))
        if self.size > _MAX_STRUCT_BYTES:
            return (
                f"unpacks to {self.size // 2**20:,} MiB, over the limit of {_MAX_STRUCT_BYTES // 2**20} MiB. "
                "Save the arrays that are needed on their own, or save it with '-v7.3'."
            )
        return (self.kind != "char" and _too_many(self.shape)) or _mat_node(self.load(limit_memory))


def _mat_variables(content: Any) -> Iterator[_MatVariable]:
    """SciPy does not tell the sizes, and cannot list a file with a table or a string. So it gets one at a time."""
    if 0 in content[:4]:  # version 4, which has no header and only matrices
        for name, shape, kind in scipy.io.whosmat(io.BytesIO(content)):
            yield _MatVariable(name, shape, kind, len(content), partial(bytes, content))
        return
    header, end = content[:_MAT_HEADER], _MAT_HEADER
    numbers = struct.Struct("<II" if header.endswith(b"IM") else ">II").unpack_from
    while (start := end) < len(content):
        element, length = numbers(content, start)
        if (end := start + 8 + length) > len(content):
            raise EOFError("a variable ends early")
        stored = content[start : min(end, start + 4096)]
        first = zlib.decompressobj().decompress(stored[8:], 128) if element == _COMPRESSED else stored
        if numbers(first, 16)[0] & 0xFF == _OPAQUE:
            name, shape, kind = re.findall(r"[A-Za-z]\w*", first[28:].decode("latin-1"))[0], (), "object"
        else:
            name, shape, kind = scipy.io.whosmat(io.BytesIO(header + stored))[0]
        alone = partial(lambda part: header + content[part], slice(start, end))
        if name != "__function_workspace__":  # where MATLAB keeps the data of its objects
            yield _MatVariable(name, shape, kind, numbers(first)[1], alone)


def _read_mat_here(path: Path, use: Callable[[Struct, bool], Result], limit_memory: bool) -> Result:
    with (
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        warnings.catch_warnings(action="error", category=UserWarning),  # that the numbers may be corrupt
    ):
        with parsing(".mat file"):
            variables: Struct = {one.name: partial(one.node, limit_memory) for one in _mat_variables(content)}
        return use(variables, True)


def _read_mat(path: Path, use: Callable[[Struct, bool], Result]) -> Result:
    """SciPy takes whatever memory a header asks for, and a damaged type of number can crash it. So it runs apart."""
    from loky import ProcessPoolExecutor  # slow to import

    if multiprocessing.current_process().daemon:  # such as a Dask worker, which Python allows no child
        return _read_mat_here(path, use, limit_memory=False)
    try:
        with ProcessPoolExecutor(1, env=_ENVIRONMENT) as executor:
            return executor.submit(_read_mat_here, path.absolute(), use, limit_memory=True).result()
    except (BrokenExecutor, MemoryError):
        raise ValueError("The .mat file is damaged or cut short (it crashed SciPy's reader). Save it again.") from None


def read_arrays(path: Path, use: Callable[[Struct, bool], Result]) -> Result | None:
    """What ``use(variables, is_matlab)`` returns while the file is open, or None for a file that may be a table.

    The format is told by the first bytes, since suffixes are often wrong.
    """
    with path.open("rb") as file:
        start, suffix = file.read(_MAT_HEADER) if file.seekable() else b"?", path.suffix.lower()
    for marks, fix in _UNREADABLE.items():
        if start.startswith(marks):
            raise ValueError(fix)
    if start.startswith(b"\x93NUMPY"):
        return use({"an array without a name": partial(_npy_node, partial(path.open, "rb"))}, False)
    if start.startswith(b"PK\x03\x04"):
        with parsing("archive"):
            archive = zipfile.ZipFile(path)
        with archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            variables: Struct = {name[:-4]: partial(_npy_node, partial(archive.open, name)) for name in members}
            return use(variables, False) if variables else None
    version = start[_MAT_HEADER - 4 :]
    if start.startswith(b"\x89HDF\r\n\x1a\n") or version in (b"\x00\x02IM", b"\x02\x00MI"):
        return _read_hdf5(path, use, is_matlab=not start.startswith(b"\x89HDF"))
    if version in (b"\x00\x01IM", b"\x01\x00MI") or (suffix == ".mat" and 0 in start[:4]):
        return _read_mat(path, use)
    if suffix in (".mat", ".npz", ".h5") and (0 in start or not start):
        raise ValueError(f"The {suffix} file is damaged or cut short (it does not start as one). Save it again.")
    return None


def read_array(path: Path, name: str, limit: int) -> np.ndarray:
    """The array of this name, or the only one, if it has up to `limit` values."""

    def only(variables: Struct, is_matlab: bool) -> np.ndarray:
        names = [one for one in variables if one.lower() == name] or list(variables)
        if len(names) != 1:
            raise ValueError(f"It holds {listed(names) or 'nothing'}. Save the array alone, or name it {name}.")
        return numbers_of(variables[names[0]](), names[0], limit)

    with naming(path):
        if (array := read_arrays(path, only)) is None:
            raise ValueError("It is not a .npz, .npy or .mat file. Save the array with numpy.savez or MATLAB's save.")
    return array
