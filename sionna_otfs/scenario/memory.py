"""Whether a scenario fits in this machine's memory."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from .curves import Scenario
from .errors import ScenarioError
from .system import System

_PROCESS_BYTES = 1.4 * 2**30  # TensorFlow, Sionna, and what a worker compiles before it is replaced


def _chunk_size(system: System) -> int:
    size = system.settings.get("detector", {}).get("chunk_size")
    return size if isinstance(size, int) and size > 0 else 1  # a plugin's option of that name may be anything


def estimate(system: System, chunk_size: int | None = None) -> tuple[float, float]:
    """A generous estimate of a worker's bytes: those it needs anyway, and those for each frame of a batch."""
    word, (per_frame, per_chunk) = 16 if system.settings["link"]["precision"] == "double" else 8, system.memory()
    return _PROCESS_BYTES + word * per_chunk * (chunk_size or _chunk_size(system)), word * per_frame


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of those above it, in both versions of cgroups."""
    try:
        groups = [line.split(":", 2)[1:] for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(next((path for names, path in groups if controller in names.split(",")), "/").lstrip("/"))
        # A container may mount only the lower end of that path, and then has its limit at the top.
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # the group has no such file, or it says "max"
                yield int((root / "sys/fs/cgroup" / controller / group / name).read_text())


def available_memory(root: Path = Path("/")) -> float:
    """Bytes that new processes can use, within the limit of a container or a Slurm job."""
    return min([psutil.virtual_memory().available, *_cgroup_limits(root)])


def _advice(system: System, share: float) -> str:
    """The setting that makes a worker fit into `share` bytes."""
    (fixed, per_frame), least = estimate(system), estimate(system, chunk_size=1)[0]
    batch = per_frame * system.batch_size
    if fixed - least > batch and least + batch <= share:
        return (
            f"Set detector.chunk_size to {int((share - batch - _PROCESS_BYTES) // (least - _PROCESS_BYTES))} or less."
        )
    if (fitting := int((share - fixed) // per_frame)) > 0:
        return f"Set sweep.batch_size to {fitting} or less."
    if (fitting := int((share - least) // per_frame)) > 0:
        return f"Leave detector.chunk_size out, and set sweep.batch_size to {fitting} or less."
    return "Use a smaller frame, fewer taps or EP." if share > _PROCESS_BYTES else "Even the smallest frame needs more."


def check_memory(scenario: Scenario, workers: int) -> None:
    """Refuse a scenario that `workers` processes cannot hold in this machine's memory."""
    available, count = available_memory(), max(workers, 1)
    for curve in scenario.curves:
        for system in curve.systems.values():
            fixed, per_frame = estimate(system)
            if (needed := count * (fixed + per_frame * system.batch_size)) > available:
                advice = _advice(system, available / count)
                raise ScenarioError(
                    f"curve {curve.label!r} needs about {needed / 2**30:.1f} GiB of memory on {count} worker(s), and "
                    f"{available / 2**30:.1f} GiB are available. {advice}{' Or use fewer workers.' * (count > 1)}"
                )
