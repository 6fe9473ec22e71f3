"""Files that are too large or damaged. Each limit is checked before the memory is taken."""

import contextlib
from collections.abc import Iterator

MAX_TEXT_BYTES = 2**26
MAX_ENTRIES = 2**23  # channels times paths: 256 MiB of gains, delays and Doppler shifts in double precision
MAX_STRUCT_BYTES = 2**29  # SciPy unpacks a struct whole. This is room for those paths, and for as much other data


def check_entries(count: int, what: str) -> None:
    """Refuse more paths than the limit, padding included."""
    if count > MAX_ENTRIES:
        raise ValueError(f"{what}, over the limit of {MAX_ENTRIES:,} paths in all. Keep fewer channels or paths.")


def check_padding(num_channels: int, longest: int) -> None:
    """Refuse channels that exceed the limit once each is as long as the longest."""
    size = num_channels * longest
    check_entries(size, f"Padding {num_channels:,} channels to the longest, of {longest:,} paths, takes {size:,}")


class Damaged(ValueError):
    """The file does not keep to its format."""

    def __init__(self, kind: str, detail: object) -> None:
        super().__init__(f"The {kind} is damaged or cut short ({' '.join(str(detail).split())[:100]}). Save it again.")


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Around calls into a format's library. These raise errors of a dozen classes for a damaged file."""
    try:
        yield
    except Damaged:
        raise
    except Exception as error:
        raise Damaged(kind, error) from None
