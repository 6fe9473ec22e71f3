"""What the libraries below us need: versions that were tested, and the order in which the ray tracer loads.

Sionna's PyTorch releases, sionna-rt and sionna-no-rt all install under one import name. On Linux, TensorFlow makes the
symbols of its own LLVM global. Dr.Jit then loads the system's LLVM, which binds to some of them and crashes the
process. Loading that library first, bound to itself, prevents it.
"""

import contextlib
import ctypes
import glob
import importlib
import importlib.util
import os
import re
import sys
from importlib import metadata
from typing import Any

_REPAIR = (
    "Install sionna_otfs in a new environment, or repair this one: "
    'pip uninstall sionna sionna-no-rt sionna-rt && pip install "sionna>=1.2.2,<2"'
)
_VARIABLE = "DRJIT_LIBLLVM_PATH"


def check_tensorflow(version: str) -> None:
    """Raise unless the tests have run on `version`. With 2.19, a program that was read from disk gave a BER of 0.5."""
    if not version.startswith("2.21."):
        raise ImportError(
            f"sionna_otfs needs TensorFlow 2.21, but found {version}. Other versions can give wrong results in "
            'silence. Run: pip install "tensorflow>=2.21,<2.22"'
        )


def check_sionna(version: str) -> None:
    """Raise unless `version` is on Sionna's TensorFlow line."""
    if version.split(".")[0] != "1":
        raise ImportError(
            f"sionna_otfs needs Sionna's TensorFlow line (1.2.2 or later, below 2), but found {version}. {_REPAIR}"
        )


def check_sionna_files() -> None:
    """Import Sionna, and raise if another of its distributions has overwritten or removed what we need."""
    try:
        sionna = importlib.import_module("sionna")
    except ImportError as error:
        raise ImportError(f"Sionna cannot be imported: {error}\n{_REPAIR}") from error
    # sionna-rt brings an __init__.py without a version, which does no harm.
    check_sionna(getattr(sionna, "__version__", "1"))
    spec = importlib.util.find_spec("sionna.phy")
    if spec is None or spec.origin is None:
        raise ImportError(f"Sionna's files are missing, as happens when sionna-no-rt is uninstalled. {_REPAIR}")


def installed(*distributions: str) -> dict[str, str]:
    """The versions of those `distributions` that are installed, found without importing them."""
    versions = {}
    for name in distributions:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


def _candidates() -> list[str]:
    """The library that the user has named, or else the default one and then the system's, newest first."""
    if _VARIABLE in os.environ:
        return [os.environ[_VARIABLE]]
    found = [path for path in glob.glob("/usr/lib/*/libLLVM*.so.*") if not os.path.islink(path)]
    found.sort(key=lambda path: [int(number) for number in re.findall(r"\d+", os.path.basename(path))], reverse=True)
    return ["libLLVM.so", *found]


class _BeforeDrJit:
    """An import finder that finds nothing. It only acts just before Dr.Jit loads."""

    def find_spec(self, name: str, *_: Any) -> None:
        if name != "drjit" or "tensorflow" not in sys.modules:
            return
        for library in _candidates():
            with contextlib.suppress(OSError):  # if none loads, Dr.Jit says what is missing
                ctypes.CDLL(library, os.RTLD_DEEPBIND)
                os.environ[_VARIABLE] = library  # so that Dr.Jit takes the same one
                return


def protect_ray_tracer() -> None:
    """From now on, the ray tracer may be imported in any order."""
    if hasattr(os, "RTLD_DEEPBIND"):
        sys.meta_path.insert(0, _BeforeDrJit())
