"""Writes plots and texts under names that the program picks, and never over a file of the user's.

Each file carries a digest of itself. So one that is intact can be replaced, wherever it has been copied, and a
file that the user has made or edited cannot pass for it.
"""

import hashlib
import itertools
import os
import re
import struct
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..scenario.curves import Scenario
from ..sweep.record.folder import spare_name, write_atomically
from ..sweep.record.results import Results
from .paper.methods import methods
from .plots import plot_results, quantities, save_figure

SUFFIXES = (".png", ".pdf", ".svg")
_MAX_BYTES = 2**26  # far above any plot, so that no large file is read just to learn that it is none
# The first release wrote no digest. Its plots are Matplotlib's and 6 inches wide, which is 1200 pixels or 432 points.
_UNSEALED = re.compile(rb"\A\x89PNG.{8}IHDR\x00\x00\x04\xb0.*Matplotlib|\A%PDF.*MediaBox \[ 0 0 432 .*Matplotlib", re.S)


def _split(content: bytes, suffix: str) -> tuple[bytes, bytes]:
    """A file's bytes before and after the place for its digest, which is just ahead of the format's end marker."""
    if suffix in (".md", ".bib"):
        return content, b""
    closing = b"startxref" if content.startswith(b"%PDF") else b"</svg>"
    place = len(content) - 12 if content.startswith(b"\x89PNG") else content.rfind(closing)
    return content[:place], content[place:]


def _seal(head: bytes, tail: bytes, suffix: str) -> bytes:
    digest = hashlib.sha256(head + tail).hexdigest().encode()
    if head.startswith(b"%PDF") or suffix == ".bib":
        return b"%sionna-otfs " + digest + b"\n"
    if not head.startswith(b"\x89PNG"):
        return b"<!-- sionna-otfs " + digest + b" -->\n"
    chunk = b"tEXtsionna-otfs\0" + digest
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))


def _content(path: Path) -> bytes:
    """Empty for anything that cannot be one of the program's plots."""
    try:
        is_plain = path.is_file() and not path.is_symlink() and path.stat().st_size < _MAX_BYTES
        return path.read_bytes() if is_plain else b""
    except OSError:
        return b""


def _is_sealed(path: Path) -> bool:
    head, tail = _split(_content(path), path.suffix)
    size = len(_seal(head, tail, path.suffix))
    return head[-size:] == _seal(head[:-size], tail, path.suffix)


def _metrics(results: Results) -> list[str]:
    """``ber``, ``bler`` where a curve is coded, and each metric that a curve has."""
    rows = results.rows()
    is_coded = any(system.sizes["num_codewords"] for curve in results.curves for system in curve.systems)
    names = [name for name in quantities(results) if name != "bler" or is_coded]
    return [name for name in names if any(row.get(name) or row.get(f"{name}_high") for row in rows)]


def _is_first_releases(path: Path, results: Results) -> bool:
    """Whether `path` looks like what that release drew of `results`. Nothing can show that it is."""
    if all(curve.revision > 1 for curve in results.curves) or _is_sealed(path):
        return False
    return path.stem in _metrics(results) and bool(_UNSEALED.match(_content(path)))


def _names(path: Path) -> Iterator[Path]:
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))


def _write_sealed(path: Path, content: bytes) -> Path:
    free = next(name for name in _names(path) if not os.path.lexists(name) or _is_sealed(name))
    if free != path:
        warnings.warn(
            f"{path} was edited, or not written by sionna-otfs, so it is kept. The new one is {free}.", stacklevel=3
        )
    head, tail = _split(content, path.suffix)
    write_atomically(free, head + _seal(head, tail, path.suffix) + tail)
    return free


def save_methods(scenario: Scenario, results: Results, folder: Path) -> None:
    """The description of a run, and the works that it cites."""
    for name, text in zip(("methods.md", "methods.bib"), methods(scenario, results)):
        _write_sealed(folder / name, f"{text}\n".encode())


def save_sealed(figure: Any, path: Path, results: Results | None = None) -> Path:
    """Write `figure` to `path`, or beside it if the user has a file there. `results` are those of its folder."""
    if results is not None and _is_first_releases(path, results):
        path.rename(spare_name(path))
    with tempfile.TemporaryDirectory() as scratch:
        save_figure(figure, draft := Path(scratch, path.name))
        return _write_sealed(path, draft.read_bytes())


def save_plots(results: Results, folder: Path) -> None:
    """A run's plots, in each format."""
    for number, metric in enumerate(_metrics(results)):
        with warnings.catch_warnings():
            if number:  # the first has all the labels, and has warned of them
                warnings.filterwarnings("ignore", "No installed font")
            figure = plot_results(results, metric=metric)
        for suffix in SUFFIXES:
            save_sealed(figure, folder / f"{metric}{suffix}", results)


def own_plots(folder: Path, results: Results | None) -> list[Path]:
    """The plots and methods that runs have left in `folder`, which holds `results`."""
    names = quantities(*filter(None, [results]))
    patterns = [*(f"{name}*{suffix}" for name in names for suffix in SUFFIXES), "methods*.md", "methods*.bib"]
    paths = sorted({path for pattern in patterns for path in folder.glob(pattern)})
    return [path for path in paths if _is_sealed(path) or (results is not None and _is_first_releases(path, results))]
