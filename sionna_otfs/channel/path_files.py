"""Reading measured paths from CSV, .npz and .mat files. Nothing in a file is ever executed."""

import csv
import io
import re
import unicodedata
import zipfile
from pathlib import Path

import numpy as np

from .._text import read_bytes, read_text

MAX_FILE_BYTES = 2**26
_MAX_UNPACKED_BYTES = 2**28
_UNITS = {
    "delay": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
    "doppler": {"hz": 1.0, "khz": 1e3},
    "phase": {"rad": 1.0, "deg": np.pi / 180},
}
_SYNONYMS = {"re": "real", "im": "imag", "imaginary": "imag", "sec": "s", "degrees": "deg", "tau": "delay"}
_QUANTITIES = {"gain", "power", "channel", *_UNITS}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")

Columns = dict[str, np.ndarray]


def _name(heading: str) -> str:
    """``"Delay (µs)"`` to ``"delay_us"``."""
    plain = unicodedata.normalize("NFKC", heading).lower().replace("\u03bc", "u").replace("°", " deg")
    return "_".join(_SYNONYMS.get(word, word) for word in re.findall(r"[a-z0-9]+", plain) if word != "shift")


def _is_wanted(name: str) -> bool:
    return name.split("_")[0] in _QUANTITIES


def _find_table(text: str) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the column names, and the numbered rows below them."""
    best: tuple[int, str, int, list[str]] = (1, "", 0, [])
    for delimiter in ",;\t| ":
        for number, line in enumerate(text.split("\n", 50)[:50]):
            names = [_name(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
            if (count := sum(map(_is_wanted, names))) > best[0]:
                best = (count, delimiter, number, names)
    _, delimiter, header, names = best
    if not names:
        raise ValueError("No row names the columns. Start with one such as: gain,delay_ns,doppler_hz")
    lines = text.split("\n")[header + 1 :]
    rows = enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), header + 2)
    return (
        delimiter,
        names,
        [(n, row) for n, row in rows if "".join(row).strip() and not row[0].startswith("# ")],
    )


def _check_decimal_mark(delimiter: str, cells: list[tuple[int, str]]) -> None:
    """Refuse numbers in which a comma or a point could be either a decimal mark or a separator of thousands."""
    commas, points = ([cell for cell in cells if mark in cell[1]] for mark in ",.")
    if commas and points:
        raise ValueError(
            f"Line {commas[0][0]} has {commas[0][1]!r} and line {points[0][0]} has {points[0][1]!r}. "
            "Use one decimal mark throughout, and no separator of thousands."
        )
    unusual = points if delimiter == ";" else commas
    if unusual and all(_GROUPED.fullmatch(text) for _, text in unusual):
        raise ValueError(
            f"Line {unusual[0][0]}: {unusual[0][1]!r} may be a decimal or have a separator of thousands. "
            "Write it with a fourth decimal, or without the separator."
        )


def _number(text: str, line: int, name: str) -> complex:
    plain = re.sub(r"\s", "", unicodedata.normalize("NFKC", text)).lower()
    plain = re.sub(r"\*?i(\)?)$", r"j\1", plain.replace(",", ".").replace("\u2212", "-").replace("+-", "-"))
    if plain.startswith("(") and "j" not in plain:  # NumPy brackets complex numbers, and accountants negative ones
        raise ValueError(f"Line {line}: {name} is {text!r}. Write it without brackets, and with a minus if negative.")
    try:
        return complex(plain)
    except ValueError:
        raise ValueError(f"Line {line}: {name} is {text!r}, which is not a number such as 0.5 or 1+2i.") from None


def _read_csv(path: Path) -> Columns:
    delimiter, names, rows = _find_table(read_text(path, MAX_FILE_BYTES))
    width = max(place for place, name in enumerate(names) if name) + 1
    for line, row in rows:
        if len(row) < width or "".join(row[len(names) :]).strip():
            raise ValueError(
                f"Line {line} has {len(row)} cells for {width} columns. Fill every column; with decimal commas, "
                "separate the cells by semicolons."
            )
    places = {name: place for place, name in enumerate(names) if _is_wanted(name)}
    if repeated := [name for name in places if names.count(name) > 1]:
        raise ValueError(f"Two columns are named {repeated[0]}. Remove one.")
    cells = {name: [(line, row[place].strip()) for line, row in rows] for name, place in places.items()}
    labels = cells.pop("channel", None)
    _check_decimal_mark(delimiter, [cell for column in cells.values() for cell in column])
    columns = {name: np.array([_number(text, line, name) for line, text in column]) for name, column in cells.items()}
    if labels is not None:
        numbers: dict[str, int] = {}
        columns["channel"] = np.array([numbers.setdefault(text, len(numbers)) for _, text in labels])
    return columns


def _read_arrays(path: Path) -> Columns:
    content = io.BytesIO(read_bytes(path, MAX_FILE_BYTES))
    try:
        if path.suffix.lower() == ".npz":
            if sum(item.file_size for item in zipfile.ZipFile(content).infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError("it unpacks to more than 256 MiB")
            content.seek(0)
            arrays = np.load(content, allow_pickle=False)
        else:
            from scipy.io import loadmat  # slow to import

            arrays = loadmat(content, squeeze_me=False)
        found = {_name(key): np.asarray(arrays[key]) for key in arrays if _is_wanted(_name(key))}
    except NotImplementedError:
        raise ValueError("MATLAB's format 7.3 cannot be read. Save the file with save(..., '-v7').") from None
    except Exception as error:  # the two readers raise many kinds for a damaged file
        raise ValueError(f"Not a {path.suffix} file of plain numeric arrays: {error}") from None
    for name, array in found.items():
        if array.dtype.kind not in "iufc" or array.ndim > 2:
            raise ValueError(f"{name} must be a numeric vector or matrix, not {array.dtype} of shape {array.shape}.")
    return {name: array.ravel() if 1 in array.shape or not array.ndim else array for name, array in found.items()}


def _real(columns: Columns, name: str) -> np.ndarray:
    if np.any(columns[name].imag):
        raise ValueError(f"{name} holds complex numbers, and must be real.")
    return columns[name].real


def _with_unit(columns: Columns, quantity: str) -> np.ndarray:
    names = {f"{quantity}_{unit}": scale for unit, scale in _UNITS[quantity].items()}
    present = [name for name in names if name in columns]
    if len(present) == 1:
        return _real(columns, present[0]) * names[present[0]]
    near = [name for name in columns if name.startswith(quantity)]
    problem = f"{' and '.join(present)} are both given" if present else f"There is no {quantity} column"
    if near and not present:
        problem = f"The column {near[0]} names no unit that is known"
    raise ValueError(f"{problem}. Give exactly one of {', '.join(names)}.")


def _gain(columns: Columns) -> np.ndarray:
    has_phase = any(name.startswith("phase") for name in columns)
    forms = [name for name in ("gain", "gain_real", "gain_db", "power_db") if name in columns]
    if len(forms) != 1 or ("gain_real" in columns) != ("gain_imag" in columns):
        raise ValueError(
            f"The gain needs exactly one of: gain; gain_real and gain_imag; gain_db and phase_deg or phase_rad. "
            f"The file has {', '.join(columns)}."
        )
    if forms == ["gain_real"]:
        return _real(columns, "gain_real") + 1j * _real(columns, "gain_imag")
    if forms == ["gain"] and not has_phase:
        return columns["gain"].astype(complex)
    size = _real(columns, "gain") if forms == ["gain"] else 10 ** (_real(columns, forms[0]) / 20)
    return size * np.exp(1j * _with_unit(columns, "phase"))


def pack_channels(fields: list[np.ndarray], channel: np.ndarray) -> list[np.ndarray]:
    """Vectors with an entry for each path to ``[channel, path]``, filled up with paths of no gain."""
    _, row, counts = np.unique(channel, return_inverse=True, return_counts=True)
    order = np.argsort(row, kind="stable")
    used = np.arange(counts.max()) < counts[:, None]
    packed = [np.zeros(used.shape, field.dtype) for field in fields]
    for target, field in zip(packed, fields):
        target[used] = field[order]
    return packed


def normalized(gain: np.ndarray) -> np.ndarray:
    """Gains ``[channel, path]`` under one scale that makes the mean power 1, so that the fading stays."""
    mean_power = np.mean(np.sum(np.abs(gain) ** 2, axis=1))
    if mean_power == 0:
        raise ValueError("All gains are 0, so they cannot be normalised.")
    return gain / np.sqrt(mean_power)


def _as_paths(columns: Columns) -> list[np.ndarray]:
    if len({column.shape for column in columns.values()}) > 1:
        raise ValueError(f"The shapes differ: {', '.join(f'{name} {x.shape}' for name, x in columns.items())}.")
    fields = [_gain(columns), _with_unit(columns, "delay"), _with_unit(columns, "doppler")]
    if not fields[0].size:
        raise ValueError("It holds no path.")
    for name, field in zip(("gain", "delay", "Doppler shift"), fields):
        if not np.isfinite(field).all():
            raise ValueError(f"A {name} is {field[~np.isfinite(field)][0]}. Remove that path.")
    if fields[1].min() < 0:
        raise ValueError(f"A delay is {fields[1].min():g} s. Shift the delays so that none is negative.")
    if "channel" in columns:
        return pack_channels([field.ravel() for field in fields], columns["channel"].ravel())
    return [np.atleast_2d(field) for field in fields]


def read_paths(path: str | Path) -> list[np.ndarray]:
    """Gains, delays in seconds and Doppler shifts in hertz, each ``[channel, path]``."""
    path = Path(path)
    try:
        return _as_paths(_read_arrays(path) if path.suffix.lower() in (".npz", ".mat") else _read_csv(path))
    except (ValueError, csv.Error) as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
