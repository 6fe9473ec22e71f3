"""What is wrong with a scenario: the errors that its user can fix, and hints at their likely causes."""

import difflib
import re
from typing import Any

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_QUOTED = r"\"(?:[^\"\\]|\\.)*\"|'[^']*'"
_AS_RANGE = 'Write a range in quotes, as "0:2:20" for start:step:stop, or list its values.'
_DECIMAL_COMMA = "It has a decimal comma or a separator of thousands. Write 7.5, or 10000."
_NO_ARITHMETIC = "TOML does no arithmetic. Write the result, such as 0.5 for 1/2 or 1e4 for 10^4."
_NO_UNIT = "Give the number alone: the unit is in the key's name."
_ARITHMETIC = rf"\(?{_NUMBER}\s*(?:[/^*\u00d7+-]|\*\*)\s*\(?[-+]?[\d.]"
_WITH_UNIT = rf"(?>{_NUMBER})\s*(?:[^\W\d_]|[%\u00b0])"
# Tried in order on a line without its comment, and with its texts in quotes emptied.
_SYNTAX = (
    (r"[\u201c\u201d\u2018\u2019\u201e]", 'It has curly quotes. Use plain ones: ".'),
    (r"[\u00a0\u202f\u200b\ufeff\u3000]", "It has a non-breaking or invisible space. Type a plain one."),
    (r"[\u2212\u2013]\s*\d", "It has a dash for a minus sign. Type a plain -."),
    (r"[\uff01-\uff5e]", "It has full-width characters. Type plain ones."),
    (r"^```", "That is a fence from Markdown. Remove it."),
    (r"^\s*(%|//|;)", "Start a comment with #."),
    (r"^[\w.\s]+:", "Put = between a key and its value."),
    (r"=\s*$", "The value is missing."),
    (r"=.*(range|linspace)\s*\(|=[^\"']*[\d.]\s*:\s*[-+]?[\d.]", _AS_RANGE),
    (r"=[^\[{]*\d,\d|\d,\d+\s*;|=\s*\d{1,3}([ .']\d{3}){2}|=\s*\d{1,3} \d{3}\b", _DECIMAL_COMMA),
    (r"[^\s;]\s*;\s*(%.*)?$", "Remove the semicolon, and start a comment with #."),
    (rf"[=\[,]\s*{_ARITHMETIC}", _NO_ARITHMETIC),
    (r"=\s*\d+-?(?i:qam|psk)", 'Put text in quotes, such as "16qam".'),
    (rf"[=\[,]\s*{_WITH_UNIT}", _NO_UNIT),
    (r"=\s*\(", "Write a list in square brackets, such as [0, 2, 4]."),
    (r"=\s*\[.*\d(\s+|\s*;\s*)[-+]?\d", "Put commas between the values of a list."),
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b", "Write true or false in lower case."),
    (r"=\s*(None|null)\b", "Leave the key out to give it no value."),
    (r"(?<!\"\")\"(?!\")(?<!\"\")|(?<!'')'(?!')(?<!'')", "A quote is not closed."),
    (r"=\s*\[?\s*(?!true\b|false\b)[^\W\d]", 'Put text in quotes, such as "qpsk".'),
    (r"=.*((?<!\d)\.\d|\d\.(?!\d))", "Write a digit on both sides of the decimal point, as in 0.5 or 5.0."),
    (r"[=\[,]\s*[-+]?0\d", "Write the number without leading zeros."),
)
_UNITS = {"ghz": ("gigahertz", 1e9), "khz": ("kilohertz", 1e3)}


class ScenarioError(ValueError):
    """A scenario, a results folder or a cluster cannot be used. The message says why, and what to do.

    Examples
    --------
    >>> try:
    ...     so.load_scenario({"channel": {"speed": 300}})
    ... except so.ScenarioError as error:
    ...     print("speed_kmh" in str(error))
    True
    """


class CurveError(ScenarioError):
    """A curve cannot be built, compiled or run. The other curves can go on.

    Attributes
    ----------
    results : What the run has counted, once it has ended.
    """

    results: Any = None


class ScenarioWarning(UserWarning):
    """A scenario is valid, but may not be what its author meant."""


def code_of(line: str) -> str:
    """The line without its comment, and with its texts in quotes emptied."""
    return re.sub(f"{_QUOTED}|#.*", lambda match: "" if match[0][0] == "#" else '""', line)


def syntax_hint(line: str, error: str) -> str:
    """Why the parser stopped at `line` with `error`."""
    if "overwrite" in error or "twice" in error or "Duplicate" in error:
        return "The key or table is given twice. Remove one."
    if "Unclosed array" in error and not re.search(r"=\s*\[.*\]", line):
        return "A list lacks a comma or its closing bracket, on this line or the one above."
    if re.search(r"=\s*\"[^\"]*\\", line):
        return "A backslash starts an escape in double quotes. Use single quotes."
    return next((hint for pattern, hint in _SYNTAX if re.search(pattern, code_of(line))), f"{error}.")


def _text_for_number(text: str) -> str:
    text = text.strip()
    if re.fullmatch(_NUMBER, text):
        return "Write it without quotes."
    if re.fullmatch(r"[-+]?\d+,\d+", text):
        return "Write it without quotes, and with a point for the decimal comma."
    if re.match(_ARITHMETIC, text):
        return _NO_ARITHMETIC
    if re.match(_WITH_UNIT, text):
        return _NO_UNIT
    return "Write a list without quotes, such as [0, 2, 4]." if re.match(rf"\[?{_NUMBER}[,;\s]", text) else ""


def value_hint(table: str | None, key: str, given: Any, problem: str, in_list: bool) -> str:
    """What was probably meant by a value that pydantic refused with an error of the type `problem`."""
    if problem == "value_error" and ":" in str(given):
        return ""  # the message about a range needs no hint
    wants_number = problem in ("float_type", "int_type")
    if isinstance(given, str) and key == "values" and not _text_for_number(given):
        return "The x axis takes numbers. To compare other values, give each its own [[curve]]."
    if isinstance(given, str) and (wants_number or problem == "list_type"):
        return _text_for_number(given)
    if isinstance(given, list) or (isinstance(given, str) and ":" in given):
        if in_list or table is None or problem.startswith("too_"):
            return ""
        if wants_number and table != "sweep":
            return f'To put several on the x axis, set sweep.over = "{table}.{key}" and list them in sweep.values.'
        return "It takes one value. To compare several, give each its own [[curve]]."
    if problem == "list_type":
        return f"Write it in brackets: [{given!r}]." if isinstance(given, int | float) else ""
    if problem == "bool_type":
        return "Write true or false, without quotes."
    if problem == "int_type" and isinstance(given, float) and round(given, 3) == given and 1 < given < 1000:
        is_count = key.endswith(("frames", "errors"))
        return f"If the point separates thousands, write {round(1000 * given)}." if is_count else ""
    unit, scale = _UNITS.get(key.rpartition("_")[2], ("", 0))
    if problem == "less_than_equal" and unit and isinstance(given, int | float) and scale <= given < 1e15:
        return f"The key is in {unit}: for {given:g} Hz, write {given / scale:g}."
    return ""


def nearest(word: str, options: Any) -> str | None:
    """The option that `word` most resembles, if any does."""
    matches = difflib.get_close_matches(word.lower()[:100], sorted(options), n=1, cutoff=0.5)
    return matches[0] if matches else None
