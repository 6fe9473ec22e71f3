"""Prepares the docstrings for mkdocstrings: one-line entries, links, citations, and the values of defaults."""

import dataclasses
import inspect
import re
from typing import Any

import griffe

import sionna_otfs as so

_SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.M)
_ENTRY = re.compile(r"^([\w, ]+) : ", re.M)
_CITATION = re.compile(r"([A-Z]\w+)(?: et al\.| and \w+) \((\d{4})\)")


def _linked(text: str) -> str:
    def link(found: re.Match[str]) -> str:
        return f"[{found[0]}][sionna_otfs.{getattr(so, found[1]).__qualname__}]" if found[1] in so.__all__ else found[0]

    def cite(found: re.Match[str]) -> str:
        return f"[{found[0]}](../glossary.md#{found[1].lower().replace('é', 'e')}-{found[2]})"

    return _CITATION.sub(cite, re.sub(r"(?<!`)`(\w+)`(?!`)", link, text))


def _section(title: str, body: str) -> str:
    """The source writes ``name : meaning``, where numpydoc has the type after the colon and the meaning below."""
    if title == "Examples":
        return f"{title}\n{'-' * len(title)}\n{body}"
    body = _ENTRY.sub(r"- **`\1`**: ", _linked(body))
    return f"**{title}:**\n\n{body}"


class Manual(griffe.Extension):
    """Its hooks are griffe's."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            lead, *parts = _SECTION.split(obj.docstring.value)
            obj.docstring.value = _linked(lead) + "".join(map(_section, parts[::2], parts[1::2]))

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """Many defaults are read from a kind's description, and a reader wants the value."""
        is_shown = func.name == "__init__" or func.name in so.__all__
        if is_shown and any(re.search(r"_[A-Z]|[A-Z]{2}|defaults", str(one.default)) for one in func.parameters):
            for name, parameter in inspect.signature(griffe.dynamic_import(func.path)).parameters.items():
                if parameter.default is not parameter.empty:
                    func.parameters[name].default = repr(parameter.default)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """Likewise for the fields of a dataclass."""
        if attr.parent.name in so.__all__ and attr.value is not None:
            field = getattr(getattr(so, attr.parent.name), "__dataclass_fields__", {}).get(attr.name)
            if field and field.default is not dataclasses.MISSING:
                attr.value = repr(field.default)
