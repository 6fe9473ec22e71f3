"""The settings in `sweep.over`: the first is the x axis, and each combination of the others is a curve."""

import itertools
import math
from typing import Any

from ..core.keys import expand
from .registry import FAMILIES, built_in_kinds, known_keys
from .resolve import Resolver
from .tables import FIXED_TABLES, MAX_CURVES, Top
from .text.source import nearest

Tables = dict[str, dict[str, Any]]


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


def not_an_axis(over: str, tables: Tables, is_first: bool = True) -> str | None:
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
