"""CSV and other delimited text."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from ..columns import Columns, listed
from ..limits import check_entries, check_padding
from ..names import Renaming, is_channel, likeness
from .cells import count_numbers
from .table import MAX_TITLE_ROWS, NO_HEADINGS, Row, heading_rank, is_comment, read_table

_DELIMITERS = ",;\t| "
_MARKS = ("#", "%", "/")  # of comments
_MAX_HEADING_CHARACTERS = 20_000
_MAX_LINE_CHARACTERS = 2**20

Line = tuple[int, str]


def _blocks(text: str) -> Iterator[list[str]]:
    """The lines, some thousands at a time, since a list of all would take many times the text's memory."""
    start = 0
    while start < len(text):
        limit = start + _MAX_LINE_CHARACTERS
        end = len(text) if len(text) <= limit else text.rfind("\n", start, limit) + 1
        if not end:
            raise ValueError(
                f"Line {text.count(chr(10), 0, start) + 1} has over {_MAX_LINE_CHARACTERS:,} characters. "
                "Write one path a line."
            )
        yield io.StringIO(text[start:end]).readlines()
        start = end


def _lines(text: str, after: int = 0) -> Iterator[Line]:
    return itertools.islice(enumerate(itertools.chain.from_iterable(_blocks(text)), 1), after, None)


def _spaced(line: str, delimiter: str) -> str:
    return line.replace("\t", " ") if delimiter == " " else line


def _cells(line: str, delimiter: str) -> list[str]:
    line = _spaced(line[:_MAX_HEADING_CHARACTERS], delimiter).rstrip("\n")
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _holds_rows(cell: str, delimiter: str) -> bool:
    return "\n" in cell and count_numbers(re.split(f"[{delimiter}\n]", cell)[:1000]) > 1


def _rows(lines: Iterator[Line], delimiter: str) -> Iterator[Row]:
    """The cells of each row. A quote may hold line ends, but not rows of numbers."""
    taken: list[int] = []

    def feed() -> Iterator[str]:
        for number, line in lines:
            taken.append(number)
            yield _spaced(line, delimiter)

    with contextlib.suppress(csv.Error):  # a cell outgrew the reader's limit
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if len(taken) > 1 and any(_holds_rows(cell, delimiter) for cell in cells):
                break
            yield taken[0], cells
            taken.clear()
    if len(taken) > 1:
        raise ValueError(f"Line {taken[0]} opens a quote that runs on over the rows below. Close it, or remove it.")
    if taken:
        raise ValueError(f"Line {taken[0]} has a cell of over {csv.field_size_limit():,} characters. Shorten it.")


def _find_headings(top: list[Line], renaming: Renaming) -> tuple[str, int]:
    """The delimiter, and the line that names the columns."""
    ranked = [
        (rank, delimiter, number)
        for delimiter in _DELIMITERS
        for number, line in top
        if delimiter in _spaced(line, delimiter) and (rank := heading_rank(renaming(_cells(line, delimiter))))
    ]
    if not ranked:
        raise ValueError(NO_HEADINGS + renaming.advice)
    # Where another delimiter will do, the spaces are those within headings such as "gain real".
    delimited = {number for _, delimiter, number in ranked if delimiter != " "}
    ranked = [
        (rank, delimiter, number) for rank, delimiter, number in ranked if delimiter != " " or number not in delimited
    ]
    return max(ranked, key=lambda item: item[0])[1:]


def _check_padding(text: str, delimiter: str, headings: list[str]) -> None:
    """Refuse too much padding from a count of the labels, which is ten times faster than reading the rows."""
    places = [place for place, heading in enumerate(headings) if is_channel(heading)]
    if len(places) != 1:
        return
    labels: Counter[str] = Counter()
    for block in _blocks(text):
        with contextlib.suppress(csv.Error):  # reading the rows will name it
            rows = csv.reader(block, delimiter=delimiter, skipinitialspace=True)
            labels.update(row[places[0]] for row in rows if len(row) >= len(headings) and row[0][:1] not in _MARKS)
    del labels[""], labels[headings[places[0]]]
    check_padding(len(labels), max(labels.values(), default=0))


def read_csv(text: str, renaming: Renaming) -> Columns:
    """The table in `text`, whatever its delimiter."""
    if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text):
        raise ValueError("It is JSON, which fixes no units. Save it as CSV, with headings such as delay_ns,power_db.")
    check_entries(count := text.count("\n"), f"It has {count:,} lines")
    top = list(itertools.islice(_lines(text), MAX_TITLE_ROWS))
    delimiter, start = _find_headings(top, renaming)
    headings = renaming(_cells(top[start - 1][1], delimiter))
    first = next(
        (line for _, line in _lines(text, start) if line.strip(f"{delimiter} \n") and not is_comment(line)), ""
    )
    if delimiter == " " and headings[0] in ("#", "%") and len(first.split()) < len(list(filter(None, headings))):
        del headings[0]  # numpy.savetxt writes its header as a comment
    _check_padding(text, delimiter, headings)
    comments: list[int] = []
    row_like: list[int] = []

    def uncommented() -> Iterator[Line]:
        for number, line in _lines(text, start):
            # Where every row starts with #, that is part of a label such as #1.
            if is_comment(line) and (first or not re.match(r"#\w", line)):
                comments.append(number)
                if re.match(r"[#%]\S", line) and len(_cells(line, delimiter)) == len(headings):
                    row_like.append(number)
            else:
                yield number, line

    above = [(number, _cells(line, delimiter)) for number, line in top[: start - 1] if not is_comment(line)]
    columns = read_table(above, headings, _rows(uncommented(), delimiter), "," if delimiter == ";" else ".")
    if comments:
        columns.notes.append(f"Left out as comments: line {listed(comments)}.")
    if row_like and not likeness(headings[:1])[1]:  # in a column of text, the mark may be part of the cell
        columns.warnings.append(
            f"Line {row_like[0]} is left out as a comment. If it is a path, put its first cell in quotes."
        )
    return columns
