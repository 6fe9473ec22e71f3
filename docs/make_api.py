"""Writes api.md from the docstrings: `python docs/make_api.py`."""

import inspect
import re
from pathlib import Path
from typing import Any

import sionna_otfs as so

GROUPS = {
    "grid": "Frames and layers",
    "layer": "Frames and layers",
    "mapping": "Mapping",
    "waveform": "Waveform",
    "channel": "Channel",
    "receiver": "Receivers",
    "analysis": "Analysis",
    "link": "Links",
    "sweep": "Sweeps",
}


def _signature(function: Any) -> str:
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name not in ("self", "cls")]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def _markdown(docstring: str) -> str:
    text = re.sub(r"^(\w[\w ]*)\n-{3,}\n", r"**\1**\n\n", docstring, flags=re.M)
    text = re.sub(r"^([\w, ]+) : ", r"- `\1`: ", text, flags=re.M)
    text = re.sub(r"^(>>> .*?)(?=\n\n|\Z)", r"```pycon\n\1\n```", text, flags=re.M | re.S)
    return re.sub(r"``([^`\n]+)``", r"`\1`", text).replace("::\n", ":\n")


def _members(cls: type) -> list[str]:
    """The documented methods and properties, with those inherited from classes that are not public."""
    lines = {}
    for owner in cls.__mro__:
        if owner.__module__.startswith("sionna_otfs") and (owner is cls or owner.__name__ not in so.__all__):
            for name, member in vars(owner).items():
                function = (
                    getattr(member, "fget", None)
                    or getattr(member, "func", None)
                    or getattr(member, "__func__", member)
                )
                if (
                    inspect.isfunction(function)
                    and function.__doc__
                    and name[0] != "_"
                    and not name.endswith("_config")
                ):
                    call = _signature(function) if function is member or isinstance(member, classmethod) else ""
                    lines.setdefault(name, f"- `{name}{call}`: {_markdown(' '.join(function.__doc__.split()))}")
    return ["**Members**", "\n".join(lines.values())] if lines else []


def reference() -> str:
    parts = ["# API reference", "Generated from the docstrings by `docs/make_api.py`. All names are in `sionna_otfs`."]
    for name in so.__all__:
        item = getattr(so, name)
        if (heading := f"## {GROUPS[item.__module__.split('.')[1]]}") not in parts:
            parts.append(heading)
        is_class = isinstance(item, type)
        if is_class and issubclass(item, tuple | Exception):
            call = ""
        else:
            call = _signature(item.__init__ if is_class else item)
        parts += [f"### {name}", f"```text\n{name}{call}\n```", _markdown(inspect.cleandoc(item.__doc__))]
        parts += _members(item) if is_class else []
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference())
