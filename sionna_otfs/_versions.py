"""Refuse the PyTorch line of Sionna, which installs over the same import name."""

from importlib import metadata


def check_sionna(version: str) -> None:
    """Raise unless `version` is on Sionna's TensorFlow line."""
    if version.split(".")[0] != "1":
        raise ImportError(
            f"sionna_otfs needs Sionna's TensorFlow line (1.2.2 or later, below 2), but found {version}. Run: "
            'pip uninstall sionna sionna-no-rt && pip install "sionna-no-rt>=1.2.2,<2"'
        )


def installed(*distributions: str) -> dict[str, str]:
    """The versions of those `distributions` that are installed, found without importing them."""
    versions = {}
    for name in distributions:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions
