"""Ranges as MATLAB writes them: start:step:stop."""

import re
from decimal import Decimal
from typing import Any

_NUMBER = r"\s*([-+]?(?:\d{1,15}\.?\d{0,20}|\.\d{1,20})(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"\s*\[?{_NUMBER}(?::{_NUMBER})?:{_NUMBER}\]?\s*")


def _values(text: str, most: int) -> list[Any]:
    found = _RANGE.fullmatch(text.replace("\u2212", "-"))
    if found is None:
        if ":" in text:
            raise ValueError('Write a range as "start:step:stop", such as "0:2.5:20"')
        return [text]
    # In decimal arithmetic, so that "0:0.1:0.3" ends at 0.3 and a resumed run finds its points again.
    start, step, stop = (Decimal(part or 1) for part in found.groups())
    steps = (stop - start) / step if step else Decimal(-1)
    if steps < 0 or (steps % 1 and 0 < stop < step if steps < most else False):
        as_python = found[2] is not None and stop != 0 and (step - start) / stop > 0
        advice = f'Did you mean "{found[1]}:{found[3]}:{found[2]}"' if as_python else "Its step must lead to the stop"
        raise ValueError(f"A range is start:step:stop, as in MATLAB. {advice}{'?' * as_python}")
    if steps >= most:
        raise ValueError(f"That is over the limit of {most} values. Take a larger step")
    return [float(start + number * step) for number in range(int(steps) + 1)]


def expand(value: Any, most: int) -> Any:
    """A range, or a list with ranges in it, as a list of numbers. Anything else stays as it is.

    >>> expand(["0:5:12", 15, "18:20"], most=100)
    [0.0, 5.0, 10.0, 15, 18.0, 19.0, 20.0]
    """
    if not isinstance(value, list) and not (isinstance(value, str) and ":" in value):
        return value
    values: list[Any] = []
    for item in value if isinstance(value, list) else [value]:
        values += _values(item, most) if isinstance(item, str) and len(values) <= most else [item]
    return values
