"""Writes docs/keys.md from the keys' own descriptions."""

from collections.abc import Sequence
from pathlib import Path

from sionna_otfs.report.info import TOP, table_rows
from sionna_otfs.scenario.registry import TABLE_NAMES, Registry

PAGE = Path(__file__).parents[1] / "keys.md"
_INTRODUCTION = """# Scenario keys

Every key of a [scenario file](scenarios.md), with its default. `sionna-otfs kinds` prints the same, with the kinds
of your plugins. In a table with kinds, `kind` chooses one, and the first is the default."""


def _section(name: str, heading: Sequence[str], rows: list[list[str]]) -> str:
    """All cells but the last are code."""
    lines = [[*(f"`{cell}`" * bool(cell) for cell in row[:-1]), row[-1]] for row in rows]
    table = "\n".join(f"| {' | '.join(line)} |" for line in [heading, ["---"] * len(heading), *lines])
    return f"## {'Top of the file' if name == TOP else f'`[{name}]`'}\n\n{table}"


def page() -> str:
    sections = (_section(name, *table_rows(name, Registry(), plugins=False)) for name in (TOP, *TABLE_NAMES))
    return "\n\n".join([_INTRODUCTION, *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
