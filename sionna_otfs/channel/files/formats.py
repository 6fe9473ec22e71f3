"""Tells a file's format by its first bytes, since suffixes are often wrong."""

import io
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

from ...core.text import decode, read_limited
from .binary.layout import read_arrays
from .binary.matlab import HEADER_BYTES, read_matlab
from .binary.search import Array, Node, Struct, not_numbers
from .columns import Columns
from .limits import MAX_TEXT_BYTES, Damaged, reading
from .names import Renaming
from .tabular.text import read_csv
from .tabular.workbook import read_workbook

_MAX_ITEM_BYTES = 256  # a label of 64 characters
_HDF5 = b"\x89HDF\r\n\x1a\n"
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "It is an .xls or a password-protected workbook. Save it as .xlsx, or export it as CSV.",
    b"\x93NUMPY": "A .npy file names no arrays. Save them with numpy.savez(file, gain=..., delay_ns=..., ...).",
    b"\x1f\x8b": "It is compressed with gzip. Unpack it first.",
    b"\x80\x04\x95": "It is a pickle, which could run code. Save the arrays with numpy.savez.",
    b"\x80\x05\x95": "It is a pickle, which could run code. Save the arrays with numpy.savez.",
    b"# Created by Octave": "It is in Octave's text format. Save it with save('-v7', ...).",
}


def _npy(archive: zipfile.ZipFile, member: str) -> Node:
    def read() -> np.ndarray:
        with reading(".npz file"), archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with reading(".npz file"), archive.open(member) as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(
            file
        )
    is_plain = dtype.kind in "biufcUS" and dtype.itemsize <= _MAX_ITEM_BYTES
    return Array(shape, read) if is_plain else not_numbers(f"values of the type {str(dtype)[:60]}")


def _read_zip(file: io.BufferedReader, renaming: Renaming) -> Columns:
    with reading("archive"):
        archive = zipfile.ZipFile(file)
    members = archive.namelist()
    if "xl/workbook.xml" in members:
        return read_workbook(file, archive, renaming)
    arrays: Struct = {member[:-4]: partial(_npy, archive, member) for member in members if member.endswith(".npy")}
    if members and not arrays:
        raise ValueError("It is neither .npz nor .xlsx. Export a spreadsheet as CSV, and unpack any other archive.")
    return read_arrays(arrays, renaming, is_matlab=False)


def _read(file: io.BufferedReader, path: Path, renaming: Renaming) -> Columns:
    start, suffix = file.peek(HEADER_BYTES)[:HEADER_BYTES], path.suffix.lower()
    for mark, fix in _UNREADABLE.items():
        if start.startswith(mark):
            raise ValueError(fix)
    version = start[HEADER_BYTES - 4 :]
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_zip(file, renaming)
    if start.startswith(_HDF5) or version in (b"\x00\x02IM", b"\x02\x00MI"):
        from .binary.hdf5 import read_hdf5  # h5py is slow to import

        return read_hdf5(file, renaming, is_matlab=not start.startswith(_HDF5))
    if version in (b"\x00\x01IM", b"\x01\x00MI") or (suffix == ".mat" and 0 in start[:4]):
        return read_matlab(path, renaming)
    if suffix in (".mat", ".npz", ".xlsx", ".h5") and (0 in start or not start):
        raise Damaged(f"{suffix} file", "it does not start as one")
    return read_csv(decode(read_limited(file, path, MAX_TEXT_BYTES), path), renaming)


def read_columns(path: Path, renaming: Renaming) -> Columns:
    """The numbers of a file in any of the formats."""
    try:
        with path.open("rb") as file:
            columns = _read(file, path, renaming)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    renaming.check(columns.names)
    columns.notes += renaming.notes
    return columns
