"""One part of a system in words: the sentence of its `Kind`, or else the summary in its docstring."""

import inspect
import json
import re
from collections.abc import Collection
from typing import Any

from ...core.kind import Kind
from ...mapping.modulations import in_words
from ...scenario.plain import Plain
from ...scenario.registry import built_in_kinds
from ...scenario.system import System
from ...scenario.typos import why_idle
from ...sweep.own.system import ModelSystem
from .bibliography import keys_in
from .escapes import markdown

_NOUNS = {"csi": "receiver's CSI"}
_UNSAID = ("kind", "plugin", "digest", "chunk_size", "bit_interleaver")
_LONGEST = 160  # characters of a setting, such as a list of patterns


class Values(list[Any]):
    """Those that ``sweep.over`` gives a key."""


def shown(value: Any) -> str:
    """A number, a word or a list, as a sentence has it."""
    if isinstance(value, list):
        *others, last = map(shown, value or ["none"])
        return f"{', '.join(others)} {'or' if isinstance(value, Values) else 'and'} {last}" if others else last
    if isinstance(value, str | bool) or value is None:
        return markdown(str(value))
    return f"{value:,}" if isinstance(value, int) else f"{value:g}"


def settings_text(values: dict[str, Any]) -> str:
    """Those that are set, as a scenario writes them."""

    def written(value: Any) -> str:
        text = shown(value) if isinstance(value, Values | float) else json.dumps(value, ensure_ascii=False)
        return text.replace("`", "'") if len(text) <= _LONGEST else "(see results.json)"

    return ", ".join(f"`{key} = {written(value)}`" for key, value in values.items() if value not in (None, []))


def _from_docstring(table: str, name: str, docstring: str | None) -> str:
    text = inspect.cleandoc(docstring or "")
    summary = re.split(r"(?<!\bal)\.(?: (?=[A-Z])|$)", " ".join(text.split("\n\n")[0].split()))[0]
    if re.match(r"(?!Rayleigh|Rice|Rician|Gauss|Jakes|Zak)[A-Z](?:[a-z]+\b(?!'s)| )", summary):
        summary = summary[0].lower() + summary[1:]
    references = "".join(re.findall(r"^References\n-+\n(.*?)(?:\n\n|\Z)", text, re.M | re.S))
    keys = keys_in(references)
    source = "".join(f"[@{key}]" for key in keys) or (
        f"after {' '.join(references.split()).rstrip('.')}" * bool(references)
    )
    words = [f"The {_NOUNS.get(table, table)} is {markdown(name)}", f"({summary})" * bool(summary), source]
    return " ".join(filter(None, words)) + "."


def _filled(field: re.Match[str], values: dict[str, Any]) -> str:
    return (in_words if field[1] == "modulation" else shown)(values[field[1]]) if field[1] in values else field[0]


def _kind(system: System, table: str) -> Kind | None:
    if not isinstance(system, ModelSystem):
        return system.part(table)
    kind = built_in_kinds(table).get(system.kind(table)) if table not in system.docstrings else None
    return None if kind is None else kind.model_construct(**system.options(table))


def part_text(system: System, table: str, values: dict[str, Any], said: Collection[str] = ()) -> str:
    """`values` are the table's settings. Those that are not `said` elsewhere or by the sentence follow it."""
    kind, name, unsaid = _kind(system, table), system.kind(table), {*_UNSAID, *said}
    # An inherited sentence would describe the parent's algorithm.
    if kind is not None and "sentence" in vars(type(kind)):
        template = type(kind).sentence(kind, system)
        unsaid |= set(re.findall(r"\{(\w+)\}", template))
        text = re.sub(r"\{(\w+)\}", lambda found: _filled(found, values), template)
    elif isinstance(system, ModelSystem):
        text = _from_docstring(table, name, system.docstrings.get(table))
    else:
        target = system.target(table) if isinstance(kind, Plain) else type(kind)
        docstring = target.__doc__ if inspect.isclass(target) or inspect.isroutine(target) else None
        text = _from_docstring(table, name if table in system.plugins else name.upper(), docstring)
    fields = {} if kind is None else type(kind).model_fields
    # An option that is left off goes without saying, and so does a channel's switch at its default.
    plain = (0, 1) if table == "channel" else (0,)
    unsaid |= {key for key, field in fields.items() if field.default in plain and values.get(key) == field.default}
    if not isinstance(system, ModelSystem):
        unsaid |= {key for key in values if why_idle(f"{table}.{key}", [system])}
    further = settings_text({key: value for key, value in values.items() if key not in unsaid})
    units = ", in SI units" * (kind is None and table == "channel")
    return text + f" Further settings{units}: {further}." * bool(text and further)
