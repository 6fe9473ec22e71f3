"""The results folder: one run at a time, and files that are replaced whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from .errors import ScenarioError
from .results import RECORD_NAME, Results, load_results


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path`. After any failure it still holds what it held."""
    draft = path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise ScenarioError(
            f"Cannot write {path}: {error.strerror}. What was saved before is intact. Mend that, "
            "then run the same command again."
        ) from None


def stored_results(folder: Path) -> Results | None:
    """What an earlier run left, if any did."""
    if (folder / RECORD_NAME).exists():
        return load_results(folder)
    for name in ("results.csv", "ber.png", "ber.pdf"):
        if (folder / name).exists():
            raise ScenarioError(
                f"{folder} holds a {name} without its {RECORD_NAME}, and a run would overwrite it. Use another folder."
            )
    return None


def save(folder: Path, results: Results) -> None:
    """Write the record, then the table that follows from it."""
    write_atomically(folder / RECORD_NAME, results.to_json().encode())
    write_atomically(folder / "results.csv", results.to_csv().encode())


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system frees the lock when its process ends, however that happens."""
    lock = filelock.FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ScenarioError(f"Another run is writing to {folder}. Wait for it, or give another --out folder.") from None
    except OSError as error:
        raise ScenarioError(
            f"Cannot use {folder} as a results folder: {error.strerror}. Give another --out folder."
        ) from None
    try:
        yield
    finally:
        lock.release()
