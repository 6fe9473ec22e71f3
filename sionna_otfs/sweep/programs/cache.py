"""Keeps compiled programs on disk, so that a later run need not compile them. This module loads without TensorFlow.

XLA does the storing, and recognises a program by its whole content. We choose the folder, and keep it small. XLA would
run a damaged program as it finds it, so each gets a checksum in a file beside it.
"""

import contextlib
import hashlib
import importlib.util
import os
import platform
import re
import warnings
import zlib
from pathlib import Path

VARIABLE = "SIONNA_OTFS_CACHE"
_MAX_BYTES = 5e8  # a curve takes 3 to 10 MB
_PREFIX = "sionna_otfs_"
_CHECKSUM = ".crc"


def _processor() -> list[str]:
    """Machines that share a home folder need not have the same instructions."""
    try:
        facts = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [platform.node()]
    return re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", facts, re.MULTILINE) or [platform.node()]


def _compiler() -> str:
    """A hash of what else decides a program's machine code."""
    found = importlib.util.find_spec("tensorflow")
    installed = found and found.origin and (found.origin, os.stat(found.origin).st_mtime)
    facts = installed, _processor(), os.environ.get("XLA_FLAGS"), os.environ.get("TF_XLA_FLAGS")
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def _folder() -> Path | None:
    chosen = os.environ.get(VARIABLE)
    if chosen in ("", "off") or "tf_xla_persistent_cache" in os.environ.get("TF_XLA_FLAGS", ""):
        return None
    try:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "sionna_otfs"
        folder = Path(chosen or default).expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):  # a container may have no home folder
        return None
    if os.name == "posix" and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        warnings.warn(
            f"Others may write to {folder}, so compiled programs are not kept there, and runs start more slowly. Set "
            f"{VARIABLE} to a folder of your own, with `chmod 700`.",
            stacklevel=2,
        )
        return None
    return folder if os.access(folder, os.W_OK) else None


def _checksum(program: Path) -> bytes:
    """Reading it does not count as a use."""
    facts, content = program.stat(), program.read_bytes()
    os.utime(program, ns=(facts.st_atime_ns, facts.st_mtime_ns))
    return b"%d %d" % (len(content), zlib.crc32(content))


def _remove(program: Path) -> None:
    for file in (program, program.with_suffix(_CHECKSUM)):
        file.unlink(missing_ok=True)


class Cache:
    """The cache of one run's workers. If its folder cannot be used, they compile as they would without one."""

    def __init__(self) -> None:
        self.folder, self._prefix = _folder(), _PREFIX + _compiler()
        self._shrink(_MAX_BYTES)
        for program in self._programs():
            with contextlib.suppress(OSError):
                if program.with_suffix(_CHECKSUM).read_bytes() == _checksum(program):
                    continue
            try:
                _remove(program)
            except OSError:
                self.folder = None

    def _programs(self) -> list[Path]:
        """Those that this run's workers can load."""
        return list(self.folder.glob(f"{self._prefix}*XLA_CPU_JIT*.pb")) if self.folder else []

    def _shrink(self, size: float) -> None:
        """Keep the programs that were used last."""
        found = self.folder.glob(f"{_PREFIX}*XLA_CPU_JIT*") if self.folder else ()
        with contextlib.suppress(OSError):  # another run may be doing the same
            files = {file: file.stat() for file in found if file.suffix != _CHECKSUM}
            for file in sorted(files, key=lambda file: -max(files[file].st_atime, files[file].st_mtime)):
                if (size := size - files[file].st_size) <= 0:
                    _remove(file)

    def seal(self) -> None:
        """Give each new program its checksum. The next run removes one that has none."""
        for program in self._programs():
            if not (checksum := program.with_suffix(_CHECKSUM)).exists():
                with contextlib.suppress(OSError):  # the disk is full, or another run has removed it
                    checksum.write_bytes(_checksum(program))
                    for file in (program, checksum):
                        file.chmod(0o600)  # whatever the umask allows others

    def environment(self) -> dict[str, str]:
        """The variables that make a new process use it."""
        if self.folder is None:
            return {}
        quoted = re.sub(r'["\\]', r"\\\g<0>", str(self.folder))
        options = {"directory": f'"{quoted}"', "prefix": self._prefix, "device_types": "CPU"}
        flags = [f"--tf_xla_persistent_cache_{name}={value}" for name, value in options.items()]
        return {
            "TF_XLA_FLAGS": " ".join([*flags, os.environ.get("TF_XLA_FLAGS", "")]).strip(),
            # The order of a set of names can decide the order of a graph's nodes.
            "PYTHONHASHSEED": os.environ.get("PYTHONHASHSEED", "0"),
        }

    def discard(self) -> None:
        """Empty it and go on without it. XLA does not recover from a damaged file or a full disk."""
        self._shrink(0)
        self.folder = None
