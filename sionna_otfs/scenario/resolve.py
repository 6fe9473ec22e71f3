"""From a file's tables to each curve's: its own settings over the shared ones, defaults, and the keys of sweep.over."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from ..core.keys import Keys, expand, plain
from .errors import ScenarioError, nearest, value_hint
from .plain import parameters
from .registry import ALIASES, FAMILIES, TABLE_NAMES, Registry, built_in, built_in_kinds, identity, known_keys
from .source import line_of
from .tables import FIXED_TABLES, MAX_CURVES, Top

Settings = dict[str, Any]


def _nearest_key(key: str, options: Any) -> str:
    shifts = [name for name in sorted(options) if name.startswith("max_doppler") and "doppler" in key.lower()]
    guess = " or ".join(shifts) or nearest(key, options)
    return f"Did you mean {guess}?" if guess else f"The keys are {', '.join(sorted(options)) or 'none'}."


def _suggestion(table: str | None, key: str, options: set[str]) -> str:
    homes = [name for name in TABLE_NAMES if name != table and key in known_keys(name)]
    if homes:
        return f"It belongs in [{homes[0]}]."
    if table is not None and key in Top.model_fields:
        return "It belongs at the top of the file, before any table."
    return _nearest_key(key, options)


class Resolver:
    """Resolves the tables of one scenario.

    A curve that changes a table's kind inherits only the keys that the new kind has.
    """

    def __init__(self, content: Settings, text: str, registry: Registry) -> None:
        self._content, self._text, self._registry = content, text, registry
        self._users: dict[tuple[str, str], set[int]] = {}
        self._idle: dict[tuple[str, str], str] = {}
        self._check_keys(content, {*Top.model_fields, "curve"}, None)
        self.top = self._validate(Top, {k: v for k, v in content.items() if k in Top.model_fields}, None, {}, None)
        self.curves = content.get("curve") or [{}]
        if not isinstance(self.curves, list) or not all(isinstance(curve, dict) for curve in self.curves):
            raise self.error(None, "curve", None, "must be written [[curve]], with two brackets.")
        for number, curve in enumerate(self.curves):
            self._check_keys(curve, {"label"}, number)

    def error(self, table: str | None, key: str, curve: int | None, problem: str) -> ScenarioError:
        line = line_of(self._text, table, key, curve)
        place = ", ".join(filter(None, [f"line {line}" if line else "", "" if curve is None else f"curve {curve + 1}"]))
        message = f"{table}.{key} {problem}" if table else f"{key} {problem}"
        return ScenarioError(f"{place}: {message}" if place else message)

    def _check_keys(self, level: Settings, others: set[str], curve: int | None) -> None:
        known = {*TABLE_NAMES, *others}
        for key, value in level.items():
            if key not in known:
                raise self.error(None, key, curve, f"is not known here. {_suggestion(None, key, known)}")
            if key in TABLE_NAMES and not isinstance(value, dict):
                fix = f"Write {key}.kind = ... or [{key}]."
                raise self.error(None, key, curve, f"must be a table, not {value!r}. {fix}")

    def _validate(
        self, model: type[Keys], values: Settings, table: str | None, own: Settings, curve: int | None
    ) -> Settings:
        try:
            return model.model_validate(values).model_dump()
        except ValidationError as error:
            first = error.errors()[0]
        key, given = str(first["loc"][0]), first["input"]
        if first["type"] == "missing":
            problem = "is missing."
        else:
            message = first["msg"].replace("Input", "It").removeprefix("Value error, ")
            hint = value_hint(table, key, given, first["type"], in_list=len(first["loc"]) > 1)
            problem = f"is {given!r:.80}. {message}{'' if message.endswith('?') else '.'} {hint}".rstrip()
        raise self.error(table, key, curve if key in own else None, problem)

    def _kind(self, table: str, given: Any, curve: int | None) -> str:
        for source in (built_in, self._registry.plugins):
            for name in source(table):
                if isinstance(given, str) and plain(given) == plain(name):
                    return name
        if isinstance(given, str) and plain(given) in ALIASES.get(table, {}):
            return ALIASES[table][plain(given)]
        names = self._registry.names(table)
        advice = f"Did you mean {guess}? " if (guess := nearest(str(given), names)) else ""
        raise self.error(table, "kind", curve, f"is {given!r}. {advice}The kinds are {', '.join(names)}.")

    def table(self, table: str, curve: int, changes: Settings | None = None) -> Settings:
        """The table as curve number `curve` sees it, after `changes`."""
        base, own = self.shared(table), self.curves[curve].get(table, {}) | (changes or {})
        values, head = base | own, {}
        if table in FIXED_TABLES:
            model = FIXED_TABLES[table]
        else:
            default = next(iter(built_in(table)))
            kind = self._kind(table, values.pop("kind", default), curve if "kind" in own else None)
            base_kind = self._kind(table, base.get("kind", default), None)
            model, head = self._registry.kind(table, kind), {"kind": kind}
            if self._registry.is_plugin(table, kind):
                head["plugin"] = identity(self._registry.plugins(table)[kind])
            if kind != base_kind:
                values = {key: value for key, value in values.items() if key in own or key in model.model_fields}
        keys = self._keys(table, model, head)
        for key in sorted(values.keys() - (values.keys() if keys is None else keys)):
            place = curve if key in own else None
            if "plugin" in head:
                raise self.error(table, key, place, f"is not an option of {head['kind']!r}. {_nearest_key(key, keys)}")
            raise self._unknown(table, key, place, head.get("kind"))
        for key in values:
            self._users.setdefault((table, key), set()).add(curve)
        return head | self._validate(model, values, table, own, curve)

    def _keys(self, table: str, model: type[Keys], head: Settings) -> set[str] | None:
        """None for a plain class that takes any."""
        if model.model_config["extra"] == "forbid":
            return set(model.model_fields)
        named = parameters(self._registry.loaded(table, head["kind"]))
        return None if named is None else {*model.model_fields, *named}

    def _unknown(self, table: str, key: str, curve: int | None, kind: str | None) -> ScenarioError:
        if key not in known_keys(table):
            return self.error(table, key, curve, f"is not a known key. {_suggestion(table, key, known_keys(table))}")
        kinds = [name for name, model in built_in_kinds(table).items() if key in model.model_fields]
        subject = f"kind {kind!r}" if kind else "any curve"
        fix = f"Remove it, or use kind {' or '.join(kinds[:4])}."
        return self.error(table, key, curve, f"does not apply to {subject}. {fix}")

    def part(self, table: str, values: Settings) -> Any:
        """A resolved table as its `Kind`."""
        options = {key: value for key, value in values.items() if key not in ("kind", "plugin")}
        return self._registry.kind(table, values["kind"]).model_construct(**options)

    def without(self, table: str, curve: int, values: Settings, idle: dict[str, str]) -> Settings:
        """`values` with None for the keys in `idle`, which says why each has no effect on this curve."""
        for key, reason in idle.items():
            self._idle[table, key] = f"has no effect, since {reason}. Remove it."
            if self.curves[curve].get(table, {}).get(key) is not None:
                raise self.error(table, key, curve, self._idle[table, key])
            self._users.get((table, key), set()).discard(curve)
        return values | dict.fromkeys(idle)

    def shared(self, table: str) -> Settings:
        """The keys of a table that stand above all curves."""
        return self._content.get(table, {})

    def given(self, curve: int) -> Iterator[tuple[str, str, Any, bool]]:
        """Each table, key and value that the file gives this curve, and whether the curve sets it itself."""
        for table in TABLE_NAMES:
            own = self.curves[curve].get(table, {})
            for key, value in (self.shared(table) | own).items():
                if key == "kind" or curve in self._users.get((table, key), ()):
                    yield table, key, value, key in own

    def check_all_used(self) -> None:
        """Refuse a key of the file's tables that every curve has dropped."""
        for table in TABLE_NAMES:
            for key in self.shared(table):
                if key != "kind" and not self._users.get((table, key)):
                    if (table, key) in self._idle:
                        raise self.error(table, key, None, self._idle[table, key])
                    raise self._unknown(table, key, None, None)


def _takes_no_number(name: str) -> bool:
    table, _, key = name.partition(".")
    owners = built_in_kinds(table).values() if table in FAMILIES else [FIXED_TABLES[table]]
    answers = [owner.takes_number(key) for owner in owners if key in owner.model_fields]
    return key in ("kind", "plugin") or (bool(answers) and not any(answers))


def _further_values(name: str, given: Any) -> list[Any]:
    values = expand(given, MAX_CURVES)
    if not isinstance(values, list) or not values or not all(isinstance(x, str | int | float) for x in values):
        raise ValueError(f"Give {name} a list of numbers or words, such as [1, 2]")
    values = [int(x) if isinstance(x, float) and x.is_integer() else x for x in values]
    if len(set(values)) < len(values):
        raise ValueError(f"It repeats a value of {name}. Remove one")
    return values


def split_axes(resolver: Resolver, number: int) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The changes that leave a curve's ``[sweep]`` with one key, and each combination of the other keys' values."""
    own = resolver.curves[number].get("sweep", {})
    over, values = ((resolver.shared("sweep") | own).get(key) for key in ("over", "values"))
    if not isinstance(over, list):
        return {}, [{}]
    if not over or not all(isinstance(name, str) for name in over) or len(set(over)) < len(over):
        problem = f'is {over!r:.80}. It must name each key once, as in ["channel.speed_kmh", "scheme.num_active"].'
        raise resolver.error("sweep", "over", number if "over" in own else None, problem)
    try:
        is_nested = isinstance(values, list) and all(isinstance(x, list | str) for x in values)
        if len(over) == 1 and not (is_nested and len(values or ()) == 1):
            return {"over": over[0]}, [{}]
        if not isinstance(values, list) or not is_nested or len(values) != len(over):
            raise ValueError(f"It must hold a list for each of the {len(over)} keys, such as [[30, 300], [1, 2]]")
        further = list(map(_further_values, over[1:], values[1:]))
        if math.prod(map(len, further)) > MAX_CURVES:
            raise ValueError(f"That is over the limit of {MAX_CURVES} curves. Split the scenario")
    except ValueError as error:
        place = number if "values" in own else None
        raise resolver.error("sweep", "values", place, f"is {values!r:.80}. {error}.") from None
    return {"over": over[0], "values": values[0]}, [dict(zip(over[1:], x)) for x in itertools.product(*further)]


def not_an_axis(over: str, tables: dict[str, Settings], is_first: bool = True) -> str | None:
    """Why `over` names nothing that can take a value for each point, if it does not. The first key needs numbers."""
    table, _, key = over.partition(".")
    if (key or table) in ("snr_db", "snr") and table in ("sweep", "snr_db", "snr"):
        return "but SNR is the x axis when sweep.over is left out. Remove it, and list the SNRs in sweep.snr_db."
    if over in Top.model_fields or table == "sweep":
        fix = "For other random numbers, run the scenario once for each seed." if over == "seed" else "Remove it."
        return f"which says how to simulate and is not a setting of the system, so it cannot be the x axis. {fix}"
    if "plugin" in tables.get(table, {}) and key not in ("kind", "plugin", ""):
        return None
    keys = {f"{name}.{key}" for name in tables for key in known_keys(name) | set(tables[name])}
    if over in keys:
        if is_first and _takes_no_number(over):
            return "which does not take a single number. To compare its values, give each its own [[curve]]."
        return None
    keys = {name for name in keys if not _takes_no_number(name)}
    guess = next((name for name in sorted(keys) if name.endswith(f".{over}")), nearest(over, keys))
    if guess is None:
        return f"which is not a setting. Name a key of one of {', '.join(tables)}, as in channel.speed_kmh."
    return f"which is not a setting. Did you mean {guess}?"
