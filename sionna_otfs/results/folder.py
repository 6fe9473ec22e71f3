"""The results folder: one run at a time, files that are replaced whole or not at all, and none of the user's lost.

A manifest holds the checksums of the files whose names the program picks. Only a file that it vouches for is replaced.
"""

import contextlib
import errno
import hashlib
import itertools
import json
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import filelock
from pydantic import TypeAdapter

from ..scenario.errors import ScenarioError
from .record import RECORD_NAME, TABLE_NAME, Results, load_results

MANIFEST_NAME = ".checksums.json"
_RETRY_SECONDS = 5.0  # a virus scanner holds a new file for well under a second
_LEASE_SECONDS = 20.0  # a network file system may stall for some seconds, and a live run must not lose its lease then
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # from Lustre without flock, and NFS without its lock daemon


class _InUse(ScenarioError):
    """Another program has the file open. Windows then refuses to replace or to move it."""


def _move(source: Path, target: Path, held: Path, wait: bool) -> None:
    """`held` is the one of the two that another program may have open."""
    deadline = time.monotonic() + (_RETRY_SECONDS if wait else 0)
    while True:
        try:
            return os.replace(source, target)
        except PermissionError as error:
            if time.monotonic() >= deadline:
                fix = "Close any program that has it open, then run the same command again."
                raise _InUse(f"Cannot replace {held}: {error.strerror}. {fix}") from None
        time.sleep(_RETRY_SECONDS / 100)


def check_new(paths: Iterable[Path]) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise ScenarioError(f"{path} exists, and is not overwritten. Remove it, or give another --out.")
        if not os.access(path.parent, os.W_OK):
            raise ScenarioError(f"{path.parent} is no folder that can be written to. Create it, or give another --out.")


def _spare_name(path: Path) -> Path:
    """A name for an older `path` that nothing has: ``ber-old.png``, then ``ber-old-2.png``."""
    endings = itertools.chain(["old"], (f"old-{number}" for number in itertools.count(2)))
    return next(name for end in endings if not os.path.lexists(name := path.with_stem(f"{path.stem}-{end}")))


@contextlib.contextmanager
def drafts(paths: list[Path], wait: bool = True) -> Iterator[Path]:
    """A folder for files of these names. They move to their places at the end, so that a failure leaves none.

    If a place is in use even after a `wait`, its draft stays beside it.
    """
    with tempfile.TemporaryDirectory(prefix=".part-", dir=paths[0].parent) as folder:
        yield Path(folder)
        for path in paths:
            with (draft := Path(folder, path.name)).open("r+b") as file:
                os.fsync(file.fileno())
            try:
                _move(draft, path, path, wait)
            except _InUse as error:
                if not wait:
                    raise
                kept = draft.replace(path.with_name(f".{path.name}.part"))
                raise _InUse(f"{error} Its new content is in {kept.name}.") from None


def write_atomically(path: Path, content: bytes, wait: bool = True) -> None:
    """Replace `path`, and `wait` a little if it is in use. After any failure it still holds what it held."""
    try:
        with drafts([path], wait) as folder:
            (folder / path.name).write_bytes(content)
    except OSError as error:
        raise ScenarioError(
            f"Cannot write {path}: {error.strerror}. What was saved before is intact. Fix that, "
            "then run the same command again."
        ) from None


def _manifest(folder: Path) -> dict[str, list[str]]:
    """By name, the checksums that a file may have. One that is missing or damaged vouches for nothing."""
    try:
        return TypeAdapter(dict[str, list[str]]).validate_json((folder / MANIFEST_NAME).read_bytes())
    except (OSError, ValueError):
        return {}


def _checksum(path: Path) -> str | None:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def write_own(folder: Path, files: dict[str, bytes], wait: bool = True) -> None:
    """Write these files, by name. One that is in the way is kept under a spare name, unless the manifest knows it."""
    manifest, kept = _manifest(folder), []
    for name, content in files.items():
        old, new = _checksum(path := folder / name), hashlib.sha256(content).hexdigest()
        is_own = old in (*manifest.get(name, ()), new)
        if os.path.lexists(path) and not is_own:
            _move(path, spare := _spare_name(path), path, wait)
            kept.append(f"{name} as {spare.name}")
        manifest[name] = [old, new] if old and is_own else [new]  # it comes first, and a crash may leave the old file
    if kept:
        reason = "They were edited, or not written by this release of sionna-otfs"
        warnings.warn(f"Kept files in {folder} under other names: {', '.join(kept)}. {reason}.", stacklevel=2)
    for name, content in ({MANIFEST_NAME: json.dumps(manifest).encode()} | files).items():
        write_atomically(folder / name, content, wait)


def stored_results(folder: Path) -> Results | None:
    """What an earlier run left, if any did."""
    if (folder / RECORD_NAME).exists():
        return load_results(folder)
    if os.path.lexists(folder / TABLE_NAME):
        raise ScenarioError(
            f"{folder} holds a {TABLE_NAME} that a run would overwrite, and no {RECORD_NAME}. Use another folder."
        )
    return None


def set_aside(folder: Path, names: Iterable[str]) -> Path:
    """Move a run into a new subfolder: the files of these `names`, and those of the manifest.

    The record goes last, so an interruption leaves a run that can go on.
    """
    (old := _spare_name(folder / "results")).mkdir()
    present = os.listdir(folder)
    for name in dict.fromkeys([*names, *_manifest(folder), MANIFEST_NAME, TABLE_NAME, RECORD_NAME]):
        if name in present:
            (folder / name).rename(old / name)
    return old


def save(folder: Path, results: Results, last: bool = True) -> None:
    """Write the record, then the table that follows from it. A file that is in use is left to the `last` save."""
    with contextlib.nullcontext() if last else contextlib.suppress(_InUse):
        write_atomically(folder / RECORD_NAME, results.to_json().encode(), last)
        write_own(folder, {TABLE_NAME: results.to_csv().encode()}, last)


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
