"""Finding a scenario file and parsing its TOML, with errors that say what was meant."""

import difflib
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from .._text import read_text
from .errors import ScenarioError

MAX_FILE_BYTES = 2**20
_HINTS = (
    (r"[\u201c\u201d\u2018\u2019\u201e]", 'It has curly quotes. Use plain ones: ".'),
    (r"[\u00a0\u202f\u200b\ufeff]", "It has a non-breaking or invisible space. Type a plain one."),
    (r"[\u2212\u2013]\s*\d", "It has a dash for a minus sign. Type a plain -."),
    (
        r"=[^\"'#\[]*\d,\d|\d,\d+\s*;",
        "It has a decimal comma or a separator of thousands. Write 7.5, or 10000.",
    ),
    (r"=\s*\"[^\"]*\\", "A backslash starts an escape in double quotes. Use single quotes."),
    (r"=\s*[-+]?[\d.]+\s*:", "Write a range as a list, such as [0, 2, 4]."),
    (r"=\s*[-+]?[\d.]+\s+[A-Za-z]", "Give the number alone: the unit is in the key's name."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true or false in lower case."),
    (r"=\s*\d*[A-Za-z]", 'Put text in quotes, such as "qpsk".'),
    (r"=.*(?<![\d])\.\d", "Write a 0 before the decimal point."),
)


def shipped() -> dict[str, Path]:
    """The scenarios that come with the package, by name."""
    files = resources.files("sionna_otfs.scenarios").iterdir()
    return dict(sorted((Path(file.name).stem, Path(str(file))) for file in files if file.name.endswith(".toml")))


def nearest(word: str, options: Any) -> str | None:
    """The option that `word` most resembles, if any does."""
    matches = difflib.get_close_matches(word.lower()[:100], sorted(options), n=1, cutoff=0.5)
    return matches[0] if matches else None


def locate(source: str | Path) -> list[Path]:
    """A file, a shipped scenario by name, or all those whose names start with ``source-``."""
    path, names = Path(source), shipped()
    try:
        if path.is_file():
            return [path]
    except OSError as error:
        raise ScenarioError(f"Cannot read {source}: {error.strerror}.") from None
    found = (
        [names[str(source)]]
        if str(source) in names
        else [p for name, p in names.items() if name.startswith(f"{source}-")]
    )
    if not found:
        guess = nearest(path.stem, names)
        advice = f"Did you mean {guess}?" if guess else "`sionna-otfs list` shows the names."
        raise ScenarioError(f"{source} is neither a file nor the name of a shipped scenario. {advice}")
    return found


def _check_lists(text: str) -> None:
    """``[7,5, 8,5]`` is valid TOML, but hardly means four points."""
    code = re.sub(r"\"[^\"\n]*\"|'[^'\n]*'|#[^\n]*", "", text)
    for match in re.finditer(r"=\s*(\[[-+\d,\s]*\])", code):
        if re.search(r"\d,\d", match[1]) and re.search(r", +[-+]?\d", match[1]):
            raise ScenarioError(
                f"line {code.count(chr(10), 0, match.start()) + 1}: {match[1][:60]} may hold decimal commas. "
                "Write decimals as 7.5, and put a space after every comma between values."
            )


def parse(path: Path) -> tuple[dict[str, Any], str]:
    """The file's content and its text."""
    try:
        text = read_text(path, MAX_FILE_BYTES)
    except ValueError as error:
        raise ScenarioError(str(error)) from None
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        lines, found = text.split("\n"), re.search(r"at line (\d+)", str(error))
        number = int(found[1]) if found else len(text.rstrip().split("\n"))
        line = lines[number - 1].strip()[:200]
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
        if "overwrite" in str(error) or "twice" in str(error):
            hint = "The key or table is given twice. Remove one."
        raise ScenarioError(f"line {number} is not valid TOML: {line}\n{hint or error}") from None
    _check_lists(text)
    return content, text


def line_of(text: str, table: str | None, key: str, curve: int | None) -> int | None:
    """The line that sets `key`, where a simple reading finds it."""
    section, count = "", -1
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[+)\s*([\w.]+)\s*\]", line):
            section, count = header[2], count + (header[1] == "[[")
            path = section
        elif assignment := re.match(r"\s*([\w.-]+)\s*=", line):
            path = f"{section}.{assignment[1]}".lstrip(".")
        else:
            continue
        if path == ".".join(filter(None, ["curve" if curve is not None else None, table, key])) and curve in (
            None,
            count,
        ):
            return number
    return None
