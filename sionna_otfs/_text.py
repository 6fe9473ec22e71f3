"""Reading the text files that people write."""

import codecs
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Whole words of another script, or pieces of UTF-8: Windows-1252 would turn either into nonsense.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\xbf]{2}")


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, or a `ValueError` that says why not."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 2**20} MiB. Check that it is the right file.")
    return content


def _encodings(content: bytes) -> list[str]:
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    if not marked and b"\0" in content[:2]:
        marked = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    return marked[:1] or ["utf-8"] + ["cp1252"] * (not _NOT_WESTERN.search(content))


def read_text(path: Path, limit: int) -> str:
    """UTF-8, UTF-16, UTF-32 or else Windows-1252, with any line ends, as text with ``\\n``."""
    content = read_bytes(path, limit)
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
