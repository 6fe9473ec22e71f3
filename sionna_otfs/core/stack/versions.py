"""Refuse an unusable Sionna or TensorFlow.

Sionna's PyTorch releases, sionna-rt and sionna-no-rt all install under one import name.
"""

import importlib
import importlib.util
from importlib import metadata

_REPAIR = (
    "Install sionna_otfs in a new environment, or repair this one: "
    'pip uninstall sionna sionna-no-rt sionna-rt && pip install "sionna>=1.2.2,<2"'
)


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
