"""Text: the files that people write, and the messages that they read."""

import contextlib
import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from charset_normalizer import from_bytes

# The lowest that fits is taken, since the library's own ranking prefers Windows-1252 for some short tables in UTF-8.
# The last two are UTF-16 without a byte order mark, which nearly any bytes fit. It must begin with ASCII.
_ENCODINGS = {"utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}


def one_line(text: str) -> str:
    """`text` with line ends and other control characters spelt out, for a message that quotes a file."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", lambda match: repr(match[0])[1:-1], text)


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few, with commas.

    >>> listed(range(5), most=3)
    '0, 1, 2 and 2 more'
    """
    texts = [" ".join(str(item).split())[:60] for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


@contextlib.contextmanager
def naming(path: Path, error_class: type[ValueError] = ValueError) -> Iterator[None]:
    """Around the reading of a file. An error becomes one line that names it."""
    try:
        yield
    except OSError as error:
        raise error_class(one_line(f"Cannot read {error.filename or path}: {error.strerror or error}.")) from None
    except ValueError as error:
        raise error_class(one_line(f"{path}: {error}")) from None


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Around a call into a format's library. These raise errors of a dozen classes for a damaged file."""
    try:
        yield
    except Exception as error:
        detail = " ".join(str(error).split())[:100]
        raise ValueError(f"The {kind} is damaged or cut short ({detail}). Save it again.") from None


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, if that is at most `limit` bytes."""
    content = bytearray()
    with path.open("rb") as file:
        while block := file.read(2**20):
            content += block
            if len(content) > limit:
                raise ValueError(
                    f"It is larger than the limit of {limit // 2**20} MiB. Check that it is the right file."
                )
    return bytes(content)


def decode(content: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends, as text with ``\\n``."""
    matches = from_bytes(content, threshold=math.inf, cp_isolation=list(_ENCODINGS), preemptive_behaviour=False)
    for match in sorted(matches, key=lambda match: _ENCODINGS[match.encoding]):
        is_broken = "\0" in (text := str(match)) or text.startswith("\xef\xbb\xbf")  # the mark of UTF-8, misread
        if not is_broken and (_ENCODINGS[match.encoding] < 2 or text[0].isascii()):
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError("It holds a NUL character, or is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def beside(folder: Path, name: str) -> Path:
    """A file that a scenario in `folder` names, even if that was written on Windows."""
    return folder / (name if os.path.exists(folder / name) else name.replace("\\", "/"))


def warning_line(message: object) -> str:
    """
    >>> warning_line(UserWarning("Two\\n  lines."))
    'Warning: Two lines.'
    """
    return f"Warning: {' '.join(str(message).split())}"


def innermost(error: BaseException) -> str:
    """An error's message on one line, without the stack that TensorFlow and Keras write into it."""
    lines = [line.strip() for line in str(error).replace("\x1b[1m", "").replace("\x1b[0m", "").split("\n")]
    noise = ("in user code", "File ", "Exception encountered", "Arguments received", "\u2022")
    kept = [
        line
        for previous, line in zip(["", *lines], lines)
        if line and not line.startswith(noise) and not previous.startswith("File ")
    ]
    return " ".join(kept)[:1500]
