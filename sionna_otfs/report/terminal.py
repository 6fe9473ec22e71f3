"""Output through rich: fitted to a terminal, and as plain, whole lines anywhere else."""

import io
from collections.abc import Sequence
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_ENDLESS = 10**6  # columns, so that no line of a log is folded


class Terminal(Console):
    """It reads no markup, since labels may hold brackets."""

    def __init__(self, stream: TextIO) -> None:
        is_terminal = stream.isatty()
        width = None if is_terminal else _ENDLESS
        super().__init__(
            file=stream,
            force_terminal=is_terminal,
            force_jupyter=False,  # in a notebook, rich would display the text itself and write nothing to the stream
            width=width,
            markup=False,
            emoji=False,
            highlight=False,
        )

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich itself would end the process


def columns(rows: Sequence[Sequence[str]], heading: Sequence[str] = (), ruled: bool = False) -> Table:
    """A table of texts."""
    table = Table(box=box.SIMPLE_HEAD if ruled else None, show_header=bool(heading), pad_edge=False, show_edge=False)
    for name in heading or [""] * len(rows[0]):
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def plain(table: Table) -> str:
    """The table's lines, however long."""
    Terminal(text := io.StringIO()).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def show(stream: TextIO, rows: Sequence[Sequence[str]], heading: Sequence[str] = ()) -> None:
    """Print a table."""
    if stream.isatty():
        Terminal(stream).print(columns(rows, heading, ruled=bool(heading)))
    else:
        print(plain(columns(rows, heading)), file=stream)
