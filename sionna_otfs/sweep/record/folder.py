"""The results folder: one run at a time, and files that are replaced whole or not at all."""

import contextlib
import csv
import errno
import io
import itertools
import math
import os
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import filelock

from ...scenario.errors import ScenarioError
from .results import RECORD_NAME, Results, load_results

TABLE_NAME = "results.csv"
_RETRY_SECONDS = 5.0  # a virus scanner holds a new file for well under a second
_LEASE_SECONDS = 20.0  # a network file system may stall for some seconds, and a live run must not lose its lease then
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # from Lustre without flock, and NFS without its lock daemon
_NEWEST = "occupied_spectral_efficiency"  # a table without this column is from an earlier release
# Notes that a release may have written, and that a later one words differently or leaves out.
_FORMER_NOTE = re.compile(
    r"(counted before|mixes counts from before and after) the correction of [\w' -]+"
    r"|a floor may lie above the estimate|few frames carry the estimate \(about \d+\)"
    r"|may read low: importance sampling can miss errors outside fades"
    r"|raise detector\.max_steps|use a smaller frame or fewer taps"
)


class _InUse(ScenarioError):
    """Another program has the file open. Windows then refuses to replace it."""


def _replace(draft: Path, path: Path, patience: float) -> None:
    deadline = time.monotonic() + patience
    while True:
        try:
            return os.replace(draft, path)
        except PermissionError as error:
            if time.monotonic() >= deadline:
                raise _InUse(
                    f"Cannot replace {path}: {error.strerror}. Its new content is in {draft.name}. Close any program "
                    "that has it open, then run the same command again."
                ) from None
        time.sleep(_RETRY_SECONDS / 100)


def check_new(paths: Iterable[Path]) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise ScenarioError(f"{path} exists, and is not overwritten. Remove it, or give another --out.")
        if not os.access(path.parent, os.W_OK):
            raise ScenarioError(f"{path.parent} is no folder that can be written to. Create it, or give another --out.")


def write_atomically(path: Path, content: bytes, wait: bool = True) -> None:
    """Replace `path`, and `wait` a little if it is in use. After any failure it still holds what it held."""
    draft = path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path, _RETRY_SECONDS * wait)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise ScenarioError(
            f"Cannot write {path}: {error.strerror}. What was saved before is intact. Fix that, "
            "then run the same command again."
        ) from None


def stored_results(folder: Path) -> Results | None:
    """What an earlier run left, if any did."""
    if (folder / RECORD_NAME).exists():
        return load_results(folder)
    if os.path.lexists(folder / TABLE_NAME):
        raise ScenarioError(
            f"{folder} holds a {TABLE_NAME} that a run would overwrite, and no {RECORD_NAME}. Use another folder."
        )
    return None


def spare_name(path: Path) -> Path:
    """A name for an older `path` that nothing has: ``ber-old.png``, then ``ber-old-2.png``."""
    endings = itertools.chain(["old"], (f"old-{number}" for number in itertools.count(2)))
    return next(name for end in endings if not os.path.lexists(name := path.with_stem(f"{path.stem}-{end}")))


def _was_written_before(name: str, cell: str, row: dict[str, str]) -> bool:
    """Whether releases without the column `_NEWEST` wrote this `cell`, where today's `row` has another."""
    if name.startswith("throughput"):  # it was per hertz of the sample rate
        if not row[name]:
            return True
        today = float(cell) * float(row[_NEWEST]) / float(row["spectral_efficiency"])
        return math.isclose(today, float(row[name]), rel_tol=1e-8)  # a cell has ten digits
    is_rate = name.endswith(("ber", "bler"))
    if row["upper_bound"] == "true" and row["bit_errors"] != "0":  # there were estimates in spite of a hidden floor
        return is_rate or name == "upper_bound"
    return is_rate and row[name] == "0" and cell == row.get(f"{name}_high")  # the bound stood in for a rate of 0


def _follows_from(text: str, stored: Results) -> bool:
    """Whether this release or an earlier one could have written the table for that record."""
    (names, *lines), (known, *rows) = (csv.reader(io.StringIO(x, newline="")) for x in (text, stored.to_csv()))
    if len(lines) != len(rows) or names not in (known, [name for name in known if name != _NEWEST]):
        return False
    for line, row in zip(lines, (dict(zip(known, row)) for row in rows)):
        for name, cell in zip(names, line, strict=True):
            if name == "note":
                own = set(cell.split("; ")) - {"", *row[name].split("; ")}
                if not all(map(_FORMER_NOTE.fullmatch, own)):
                    return False
            elif cell != row[name] and (_NEWEST in names or not _was_written_before(name, cell, row)):
                return False
    return True


def keep_edited_table(folder: Path, stored: Results) -> None:
    """Move the table out of a run's way if it holds anything that does not follow from the record."""
    if not (path := folder / TABLE_NAME).is_file():
        return
    with contextlib.suppress(csv.Error, ValueError):  # no table, a row of another length, or text for a number
        if _follows_from(path.read_text("utf-8", "replace"), stored):
            return
    spare = path.rename(spare_name(path))
    warnings.warn(f"{path} differs from its record, as after an edit. It is kept as {spare.name}.", stacklevel=2)


def set_aside(folder: Path, plots: Iterable[Path]) -> Path:
    """Move a run into a new subfolder. The record goes last, so an interruption leaves a run that can go on."""
    old = spare_name(folder / "results")
    old.mkdir()
    for path in (*plots, folder / TABLE_NAME, folder / RECORD_NAME):
        if path.exists():
            path.rename(old / path.name)
    return old


def save(folder: Path, results: Results, last: bool = True) -> None:
    """Write the record, then the table that follows from it. A file that is in use is left to the `last` save."""
    with contextlib.nullcontext() if last else contextlib.suppress(_InUse):
        write_atomically(folder / RECORD_NAME, results.to_json().encode(), last)
        write_atomically(folder / TABLE_NAME, results.to_csv().encode(), last)


def _acquired(folder: Path) -> filelock.BaseFileLock:
    """The system's lock, which ends with its process. Where there is none, a lease that a live run keeps renewing."""
    try:
        lock = filelock.FileLock(folder / ".lock", fallback_to_soft=False)
        lock.acquire(blocking=False)
        return lock
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    # A dead run of this machine is recognised at once. One of another machine is known by its lease running out.
    lease = filelock.SoftFileLease(folder / ".lease", lease_duration=_LEASE_SECONDS)
    lease.acquire(timeout=1.5 * _LEASE_SECONDS)
    return lease


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[Callable[[], None]]:
    """Hold the folder. Gives a function that raises if another run has taken it over since."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquired(folder)
    except filelock.Timeout:
        raise ScenarioError(f"Another run is writing to {folder}. Wait for it, or give another --out folder.") from None
    except OSError as error:
        raise ScenarioError(
            f"Cannot use {folder} as a results folder: {error.strerror}. Give another --out folder."
        ) from None

    def check() -> None:
        if isinstance(lock, filelock.SoftFileLease) and lock.compromise:
            raise ScenarioError(f"This run has lost its lock on {folder}, as after a long pause. Start it again.")

    try:
        yield check
    finally:
        lock.release()
