"""Finding a scenario file and parsing its TOML, with errors that say what was meant."""

import difflib
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from ...core.text import read_text
from ..errors import ScenarioError
from .hints import syntax_hint
from .typos import COMMA_ADVICE, lists_with_commas

MAX_FILE_BYTES = 2**20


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
    """``[7,5, 8,5]`` is valid TOML, but hardly means four points. With a decimal point it is only warned of."""
    for number, values in lists_with_commas(text):
        if "." not in values:
            raise ScenarioError(f"line {number}: {values[:60]} {COMMA_ADVICE}")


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
        line = lines[number - 1].strip(" \t")[:200]
        hint = syntax_hint(line, str(error))
        raise ScenarioError(f"line {number} is not valid TOML: {line} <- {hint}") from None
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
