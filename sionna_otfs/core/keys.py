"""Settings that are declared once, for the layers' constructors and for scenario files alike."""

import math
import re
import types
import typing
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from annotated_types import Ge, GroupedMetadata, Gt, Le
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from .values import choice, integer, real

MAX_POINTS = 5000
_NUMBER = r"\s*([-+]?(?:\d{1,15}\.?\d{0,20}|\.\d{1,20})(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"\s*\[?{_NUMBER}(?::{_NUMBER})?:{_NUMBER}\]?\s*")


@dataclass(frozen=True)
class Range(GroupedMetadata):
    """The numbers from `low`, or `above` it, to `high`. A scenario also keeps within `floor` and `cap`."""

    low: float = 0
    high: float = math.inf
    above: bool = False
    cap: float = math.inf
    floor: float = -math.inf

    def __iter__(self) -> Iterator[object]:
        if (low := max(self.low, self.floor)) > -math.inf:
            yield Gt(low) if self.above else Ge(low)
        if (high := min(self.high, self.cap)) < math.inf:
            yield Le(high)


def plain(word: str) -> str:
    """`word` without case or punctuation: ``"16-QAM"`` is ``"16qam"``."""
    return re.sub(r"[\s_/-]", "", unicodedata.normalize("NFKC", word).lower())


def spelling(*names: str, **aliases: str) -> BeforeValidator:
    """Lets a scenario write a word in any case. `names` are those with punctuation of their own."""
    known = {plain(name): name for name in names} | aliases
    return BeforeValidator(lambda word: known.get(plain(word), plain(word)) if isinstance(word, str) else word)


def _file_name(name: str) -> str:
    if name and min(name) < " ":
        raise ValueError("In double quotes a backslash starts an escape, such as \\n. Use single quotes, or /")
    if not name.strip():
        raise ValueError("It must name a file")
    return name


FileName = Annotated[str, AfterValidator(_file_name)]
Whole = Annotated[int, BeforeValidator(lambda x: int(x) if isinstance(x, float) and x.is_integer() else x)]
Count = Annotated[Whole, Range(1, cap=100_000)]
Positive = Annotated[float, Range(above=True, cap=1e9)]
Size = Annotated[float, Range(cap=1e9)]
Share = Annotated[float, Range(0, 1)]
Decibels = Annotated[float, Range(-200, 200)]
Ranges = BeforeValidator(lambda value: expand(value, MAX_POINTS))


def key(default: Any, meaning: str) -> Any:
    """A field of `Keys`. A default of ``...`` makes it required."""
    return Field(default, description=meaning)


def _unwrapped(annotation: Any) -> tuple[Any, list[Any]]:
    """The type inside an optional or annotated one, and its annotations."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin not in (Annotated, typing.Union, types.UnionType):
        return annotation, []
    inner, notes = _unwrapped(parts[0])
    return inner, [*notes, *parts[1:] * (origin is Annotated)]


class Keys(BaseModel):
    """The keys of one table, with their defaults, limits and meanings."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True)

    @classmethod
    def defaults(cls) -> Self:
        """The keys at their defaults, for a constructor's signature."""
        return cls.model_construct()

    @classmethod
    def choices(cls, name: str) -> tuple[str, ...]:
        """The words that a key takes, if it takes only some."""
        inner = _unwrapped(cls.model_fields[name].annotation)[0]
        return typing.get_args(inner) if typing.get_origin(inner) is Literal else ()

    @classmethod
    def takes_number(cls, name: str) -> bool:
        """Whether a key may be a single number."""
        return _unwrapped(cls.model_fields[name].annotation)[0] in (int, float, Any)

    @classmethod
    def checked(cls, name: str, value: Any) -> Any:
        """A constructor's argument, if it is within the limits of the key of that name."""
        field = cls.model_fields[name]
        inner, notes = _unwrapped(field.annotation)
        if value is None and field.default is None:
            return None
        if words := cls.choices(name):
            return choice(name, value, words)
        (limits,) = (note for note in (*notes, *field.metadata) if isinstance(note, Range))
        if inner is int:
            return integer(name, value, int(limits.low), limits.high)
        return real(name, value, limits.low, limits.high, above=limits.above)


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
