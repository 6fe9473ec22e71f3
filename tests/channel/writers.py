"""Writes and reads channel files for the tests."""

import multiprocessing

import h5py
import numpy as np
import pytest

import sionna_otfs as so


def read(path, is_damaged=False, **options):
    """What `load_paths` reads. As a daemon it starts no process for SciPy, which only a damaged file needs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(multiprocessing.current_process(), "daemon", not is_damaged)
        return so.load_paths(path, **options).source


def cell_array(items):
    cells = np.empty((1, len(items)), object)
    for place, item in enumerate(items):
        cells[0, place] = item
    return cells


def struct_array(records):
    structs = np.empty((1, len(records)), [(name, object) for name in records[0]])
    for place, record in enumerate(records):
        structs[0, place] = tuple(record.values())
    return structs


def _references(file, items):
    group = file.require_group("#refs#")
    return np.array([[_store(group, str(len(group)), item).ref] for item in items], h5py.ref_dtype)


def _store(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            _store(node, key, item)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], "u2")), "char"
    elif (array := np.atleast_2d(value)).dtype.names:
        node, kind = group.create_group(name), "struct"
        for key in array.dtype.names:
            node[key] = _references(group.file, array[key].ravel())
    elif array.dtype == object:
        node, kind = group.create_dataset(name, data=_references(group.file, array.ravel())), "cell"
    elif not array.size:
        node, kind = group.create_dataset(name, data=np.array(array.shape, "u8")), "double"
        node.attrs["MATLAB_empty"] = 1
    else:
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        node, kind = group.create_dataset(name, data=array.T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_mat73(path, variables, extend=None):
    """In the layout of MATLAB's save(..., '-v7.3'), for what scipy.io.savemat takes."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _store(file, name, value)
        if extend:
            extend(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_xlsx(path, **sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
