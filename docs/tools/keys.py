"""Writes docs/keys.md from the keys' own descriptions."""

from collections.abc import Iterator
from pathlib import Path

from sionna_otfs.report.info import TOP, table_rows
from sionna_otfs.scenario.registry import TABLE_NAMES, Registry

PAGE = Path(__file__).parents[1] / "keys.md"
_INTRODUCTION = """# Scenario keys

Every key of a [scenario file](scenarios.md), with its default. `sionna-otfs kinds` prints the same, with the kinds
of your plugins. In a table with kinds, `kind` chooses one, and the first is the default."""


def _blocks(rows: list[list[str]]) -> Iterator[str]:
    """A paragraph for each kind, and a list of its keys. One that an earlier kind has is only named."""
    groups: list[tuple[str, list[str], list[str]]] = [("", [], [])]
    seen = set()
    for *kind, key, default, meaning in rows:
        if kind and kind[0] and not (key and groups[-1][0]):
            groups.append(("Every kind has:" if key else f"**`{kind[0]}`**: {meaning}", [], []))
        if (key, default, meaning) in seen:
            groups[-1][1].append(f"`{key}`")
        elif key:
            seen.add((key, default, meaning))
            groups[-1][2].append(f"- `{key}{f'={default}' if default else ''}`: {meaning}")
    for head, known, items in groups:
        yield f"{head} As above: {', '.join(known)}." if known else head
        yield "\n".join(items)


def page() -> str:
    blocks = [_INTRODUCTION]
    for name in (TOP, *TABLE_NAMES):
        blocks.append("## Top of the file" if name == TOP else f"## `[{name}]`")
        blocks += filter(None, _blocks(table_rows(name, Registry(), plugins=False)[1]))
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
