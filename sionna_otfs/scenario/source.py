"""Where a scenario comes from: a TOML file, a shipped name, or a dictionary in Python."""

import itertools
import numbers
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from ..files.text import decode, naming, read_bytes
from .errors import ScenarioError, code_of, nearest, syntax_hint
from .registry import TABLE_NAMES

MAX_FILE_BYTES = 2**20
_MAX_DEPTH = 20
_MAX_ITEMS = 10**6  # far above the limits on points and paths, since a plugin's option may be a table of numbers
_COUNTS = "max_frames|min_frames|target_frame_errors|batch_size|codeword_length|num_pairs|max_seconds"


def shipped() -> dict[str, Path]:
    """The scenarios that come with the package, by name."""
    files = resources.files("sionna_otfs.scenarios").iterdir()
    return dict(sorted((Path(file.name).stem, Path(str(file))) for file in files if file.name.endswith(".toml")))


def locate(source: str | Path) -> list[Path]:
    """A file, a shipped scenario by name, or all those whose names start with ``source-``."""
    path, names = Path(source), shipped()
    with naming(path, ScenarioError):
        if path.is_file():
            return [path]
    if str(source) in names:
        return [names[str(source)]]
    found = [file for name, file in names.items() if name.startswith(f"{source}-")]
    if not found:
        guess = nearest(path.stem, names)
        advice = f"Did you mean {guess}?" if guess else "`sionna-otfs list` shows the names."
        raise ScenarioError(f"{source} is neither a file nor the name of a shipped scenario. {advice}")
    return found


def parse(path: Path) -> tuple[dict[str, Any], str]:
    """The file's content and its text."""
    with naming(path, ScenarioError):
        text = decode(read_bytes(path, MAX_FILE_BYTES))
        try:
            return tomllib.loads(text), text
        except (ValueError, RecursionError) as error:
            found = re.search(r"at line (\d+)", str(error))
            number = int(found[1]) if found else len(text.rstrip().split("\n"))
            line = text.split("\n")[number - 1].strip(" \t")[:200]
            raise ValueError(f"line {number} is not valid TOML: {line} <- {syntax_hint(line, str(error))}") from None


def text_typos(text: str) -> Iterator[str]:
    """A warning for each likely mistake that only the text shows. ``[7,5, 8,5]`` is valid TOML, but is refused."""
    lines = [code_of(line) for line in text.split("\n")]
    curves = [number for number, line in enumerate(lines, 1) if re.match(r"\s*\[\[\s*curve\s*\]\]", line)]
    for number, line in enumerate(lines, 1):
        for key, whole in re.findall(rf"\b({_COUNTS})\s*=\s*([1-9]\d{{0,2}})\.000(?![\de])", line):
            yield f"line {number}: {key} = {whole}.000 is {whole}. If the point separates thousands, write {whole}000."
        header = re.match(r"\s*\[\s*(\w+)\s*\]", line)
        if header and header[1] in TABLE_NAMES and len(curves) > 1 and curves[0] < number:
            yield (
                f"line {number}: [{header[1]}] stands below a [[curve]], but applies to all curves. For that curve "
                f"alone, write [curve.{header[1]}]. For all, move it above the first."
            )
    code = "\n".join(lines)
    for match in re.finditer(r"=\s*(\[[-+\d.,\s]*\])", code):  # a list in which only some commas have a space
        if re.search(r"(?<![.\d])\d+,\d+(?![.\d])", match[1]) and re.search(r", +[-+]?\d", match[1]):
            number, values = code.count("\n", 0, match.start()) + 1, " ".join(match[1].split())[:200]
            advice = "may hold decimal commas. Write decimals as 7.5, and put a space after every comma between values."
            if "." not in values:
                raise ScenarioError(f"line {number}: {values[:60]} {advice}")
            yield f"line {number}: {values} is read as {len(values.strip('[], ').split(','))} values, but {advice}"


def line_of(text: str, table: str | None, key: str, curve: int | None) -> int | None:
    """The line that sets `key`, where a simple reading finds it."""
    wanted, section, count = ".".join(filter(None, [None if curve is None else "curve", table, key])), "", -1
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[+)\s*([\w.]+)\s*\]", line):
            section, count = header[2], count + (header[1] == "[[")
        assignment = re.match(r"\s*([\w.-]+)\s*=", line)
        path = f"{section}.{assignment[1]}".lstrip(".") if assignment else header and section
        if path == wanted and curve in (None, count):
            return number
    return None


def as_toml(value: Any, where: str = "", depth: int = 0) -> Any:
    """`value` with lists for sequences and arrays, Python's own numbers, and text for paths.

    >>> as_toml({"a": range(3), "b": (np.int64(1), np.float32(0.1))})
    {'a': [0, 1, 2], 'b': [1, 0.1]}
    """
    if depth > _MAX_DEPTH:
        raise ScenarioError(f"{where[:60]} is nested too deeply, or holds itself. Give it numbers, text and lists.")
    if isinstance(value, Mapping):
        if others := [key for key in value if not isinstance(key, str)]:
            raise ScenarioError(f"{where or 'The scenario'} has the key {others[0]!r}. Keys must be text.")
        return {str(key): as_toml(item, f"{where}.{key}".lstrip("."), depth + 1) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, np.floating):
        return float(str(value))  # the number that was written, not its nearest in single precision
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, bool | int | float | str | bytes):
        return value
    if isinstance(value, numbers.Real | Decimal):
        return float(value)
    if hasattr(value, "__array__"):
        value = np.asarray(value)
        if not value.ndim:
            return as_toml(value[()], where, depth + 1)
    elif not isinstance(value, Sequence):
        return value
    if (
        getattr(value, "size", 0) > _MAX_ITEMS
        or len(items := list(itertools.islice(value, _MAX_ITEMS + 1))) > _MAX_ITEMS
    ):
        raise ScenarioError(f"{where} holds over {_MAX_ITEMS:,} values. Give it fewer.")
    return [as_toml(item, where, depth + 1) for item in items]
