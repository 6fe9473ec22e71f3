"""Tables as people and spreadsheets write them: text with any separator, and Excel's workbooks."""

import contextlib
import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .names import is_unit
from .text import decode, listed, parsing, read_bytes

_SEPARATORS = "\t;|, "  # the first is taken of those that fit equally well
_MAX_TITLE_ROWS, _MAX_COLUMNS = 200, 1000  # that are searched for the headings
_MAX_LINES, _MAX_LINE_CHARACTERS = 2**23, 2**20
_MAX_SHEET_ROWS = 2**20  # Excel's own limit
# Spreadsheets show a failed formula as #N/A or #DIV/0!, and a narrow cell as ####. Those are no comments.
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|NV\b|[A-Z/0]+[!?]|#{2,}[,;\t]))")
_RULE = re.compile(r"[:+]*[-=]{3}[-=:+ ]*|```\w*|-*")  # Markdown's and other ruled lines, and rows of nothing
_TOTAL = re.compile(r"(\S+ )?((sub)?totals?|sum|summe|gesamt|mean|average|avg|median|合计|总计):?", re.IGNORECASE)
# Terminal colours, HTML, Markdown's stars, and whatever follows a tab or a line end.
_DECORATION = re.compile(r"\x1b\[[\d;]*m|</?\w+>|&nbsp;|\*\*|[\t\n].*", re.DOTALL)
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")

Rank = Callable[[list[str]], tuple[int, ...]]


def trimmed(cell: str) -> str:
    """The cell without the spaces around it, without invisible marks, and with accents and spaces in one form."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u00a0\u202f]", " ", _INVISIBLE.sub("", cell)))
    return cell.strip()


def number(text: str) -> complex | None:
    """The cell's value, with either decimal mark, or None if it has none.

    >>> number("1,5 - 2i"), number("1 250"), number("1 2")
    ((1.5-2j), (1250+0j), None)
    """
    try:
        return float(text.replace(",", "."))
    except ValueError:
        plain = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", unicodedata.normalize("NFKC", text)).lower()
    # NumPy brackets complex numbers, and accountants negative ones.
    if re.search(r"[\d.]\s+[\d.]|^\s*\([^ij]*$", plain):
        return None
    plain = re.sub(r"\s", "", plain).replace(",", ".").replace("\u2212", "-").replace("+-", "-")
    try:
        return complex(re.sub(r"\*?[ij](\)?)$", r"j\1", plain))
    except ValueError:
        return None


def numeric(cells: Sequence[str]) -> list[str]:
    """Those that are numbers. One that ends in a comma is rather a part of a list."""
    return [cell for cell in cells[:_MAX_COLUMNS] if not cell.endswith(",") and number(cell) is not None]


def _likeness(label: str) -> str:
    """The same for labels that were probably meant to be one: "A" and "a", or "1" and "1.0"."""
    text = unicodedata.normalize("NFKC", _DECORATION.sub("", label))
    whole = re.fullmatch(r"\+?0*(\d+?)([.,]0*)?", text)
    return whole[1] if whole else "".join(text.casefold().split()).strip(".,;:!")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


@dataclass
class Table:
    """The cells of a table, as text.

    Attributes
    ----------
    headings, units : For each column. Either may be empty.
    above, comments : The rows above the headings, and the comments below them.
    lines, columns : The line of each row, and the cells of each column.
    unusual_mark : The decimal mark that the separator makes unlikely.
    other_sheets : The names of those that were passed over.
    warnings : What was read in a way that the author may not have meant.
    is_merged : Whether `groups` has filled in labels.
    """

    headings: list[str]
    above: list[Row]
    unusual_mark: str
    other_sheets: list[str]
    units: list[str] = field(default_factory=list)
    comments: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    columns: list[list[str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    is_merged: bool = False

    def error(self, row: int, place: int, problem: str) -> ValueError:
        """An error that quotes one cell."""
        cell, heading = self.columns[place][row], self.headings[place] or f"column {place + 1}"
        return ValueError(f"Line {self.lines[row]}: {heading} is {repr(cell[:40]) if cell else 'empty'}{problem}")

    def numbers(self, places: list[int], missing: Collection[str] = ()) -> list[np.ndarray]:
        """These columns as complex numbers. A cell that is among the `missing` in lower case gives NaN."""
        found = []
        for place in places:
            values = [math.nan if cell.lower() in missing else number(cell) for cell in self.columns[place]]
            if None in values:
                cell = self.columns[place][row := values.index(None)]
                if cell.startswith("("):
                    raise self.error(row, place, ". Write it without brackets, and with a minus if negative.")
                if re.fullmatch(r"[-+]?\d[\d.,]*[.,]\d+[.,]\d+", cell):
                    raise self.error(row, place, ". Write it without separators of thousands.")
                raise self.error(row, place, ", which is not a number such as 0.5. Correct it, or remove the row.")
            found.append(np.array(values, complex))
        self._check_marks(places)
        return found

    def _check_marks(self, places: list[int]) -> None:
        """Refuse a comma or a point that could be either a decimal mark or a separator of thousands."""

        def marked(mark: str) -> Iterator[tuple[int, str]]:
            return ((line, cell) for at in places for line, cell in zip(self.lines, self.columns[at]) if mark in cell)

        comma, point = next(marked(","), None), next(marked("."), None)
        if comma and point:
            raise ValueError(
                f"Line {comma[0]} has {comma[1][:40]!r} and line {point[0]} has {point[1][:40]!r}. "
                "Use one decimal mark throughout, and no separator of thousands."
            )
        first = comma if self.unusual_mark == "," else point
        if first and all(_GROUPED.fullmatch(cell) for _, cell in marked(self.unusual_mark)):
            raise ValueError(
                f"Line {first[0]}: {first[1][:40]!r} may be a decimal or have a separator of thousands. "
                "Write it with a fourth decimal, or without the separator."
            )

    def _labels(self, places: list[int], noun: str) -> list[tuple[str, ...]]:
        """Each row's cells in these columns. Where each label is written only once, an empty cell repeats it."""
        given = [self.columns[place] for place in places]
        filled = [
            list(itertools.accumulate(column, lambda above, cell: cell or above, initial=""))[1:] for column in given
        ]
        for place, column, whole in zip(places, given, filled):
            heading, fix = self.headings[place], f"Give every row its {noun}."
            if any(whole) and not whole[0]:
                raise ValueError(f"{heading} is empty above line {self.lines[whole.count('')]}. {fix}")
            if whole != column:
                if any(cells == above for cells, above in zip(list(zip(*given))[1:], zip(*filled))):
                    raise self.error(column.index(""), place, f". {fix}")
                self.is_merged = True
                self.warnings.append(
                    f"{heading} is empty on line {self.lines[column.index('')]}. Such rows are read as part of the "
                    f"{noun} above them, as merged cells are."
                )
        return list(zip(*filled)) or [()] * len(self.lines)

    def groups(self, places: list[int], noun: str) -> tuple[list[tuple[str, ...]], np.ndarray]:
        """The labels in these columns, in the order of their first rows, and the number of each row's label.

        A `noun`, such as "channel", is what a label stands for. Rows of totals and near misses of a label are refused.
        """
        numbers: dict[tuple[str, ...], int] = {}
        group = np.array([numbers.setdefault(cells, len(numbers)) for cells in self._labels(places, noun)], int)
        _, firsts, counts = np.unique(group, return_index=True, return_counts=True)
        alike: dict[tuple[str, ...], tuple[tuple[str, ...], int]] = {}
        for cells, row in zip(numbers, firsts):
            other, line = alike.setdefault(tuple(map(_likeness, cells)), (cells, self.lines[row]))
            if other != cells:
                raise ValueError(
                    f"The {noun} is {' '.join(other)[:40]!r} on line {line} and {' '.join(cells)[:40]!r} on line "
                    f"{self.lines[row]}. Spell one {noun} in one way, and two {noun}s in clearly different ways."
                )
        worded = [row for cells, row in zip(numbers, firsts) if any(cells) and number(cells[0]) is None]
        is_odd = len(worded) == 1 and len(group) > len(numbers) > 1
        lone = [(row, places[0]) for row in worded if counts[group[row]] == 1]
        totals = [(row, place) for row, place in lone if is_odd or _TOTAL.fullmatch(self.columns[place][row])]
        if 0 not in places:
            totals += [(row, 0) for row, cell in enumerate(self.columns[0]) if _TOTAL.fullmatch(cell)]
        if totals:
            raise self.error(*totals[0], ", which looks like a row of totals or a note. Remove the row.")
        return list(numbers), group


class _BadLine(ValueError):
    """A line that cannot be split at a separator. Another separator may still fit."""


def _quoted_cells(lines: Iterator[str], separator: str, line: int) -> list[str]:
    """Those of the row that begins on this line. A quote may hold line ends, but not rows of numbers."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    with contextlib.suppress(csv.Error):  # a cell outgrew the reader's limit
        cells = next(reader)
        if reader.line_num == 1 or all(len(numeric(re.split(f"[{separator}\n]", x))) < 2 for x in cells if "\n" in x):
            return cells
    if reader.line_num == 1:
        raise _BadLine(f"Line {line} has a cell of over {csv.field_size_limit():,} characters. Shorten it.")
    raise _BadLine(f"Line {line} opens a quote that runs on over the rows below. Close it, or remove it.")


def _text_rows(text: str, separator: str, spelt: Callable[[str], str]) -> Iterator[Row]:
    text = text.replace("\t", " ") if separator == " " else text
    lines = enumerate((match[0] for match in re.finditer(".*\n|.+", text)), 1)
    for line, content in lines:
        if len(content) > _MAX_LINE_CHARACTERS:
            raise _BadLine(f"Line {line} has over {_MAX_LINE_CHARACTERS:,} characters. Give each quantity a column.")
        is_comment = bool(_COMMENT.match(content))
        if '"' in content or separator == " ":
            following = () if is_comment else (more for _, more in lines)
            cells = _quoted_cells(itertools.chain([content], following), separator, line)
        else:
            cells = content.split(separator)  # several times as fast
        yield Row(line, list(map(spelt, cells)), is_comment)


def _sheet_rows(sheet: Any, spelt: Callable[[str], str]) -> Iterator[Row]:
    """A formula counts with the value that was saved for it. A cell such as #1 beside others is a label."""
    with parsing("workbook"):
        sheet.reset_dimensions()  # some programs state a size that cuts rows off
        for line, values in zip(range(1, _MAX_SHEET_ROWS + 1), sheet.iter_rows(values_only=True)):
            cells = ["" if value is None else spelt(str(value)) for value in values[:_MAX_COLUMNS]]
            yield Row(line, cells, not any(cells[1:]) and bool(_COMMENT.match("".join(cells))))


def _sheets(content: bytes, limit: int) -> list[Any]:
    import openpyxl  # slow to import

    with parsing("archive"):
        sizes = {item.filename: item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist()}
    if "xl/workbook.xml" not in sizes:
        raise ValueError("It is an archive, but not .xlsx. Export a spreadsheet as CSV, and unpack any other archive.")
    if (size := sum(size for name, size in sizes.items() if "/media/" not in name)) > limit:
        raise ValueError(
            f"The workbook unpacks to {size // 2**20:,} MiB, over the limit of {limit // 2**20} MiB. "
            "Export the sheet as CSV."
        )
    with parsing("workbook"):
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False).worksheets


class _Reading:
    """One way to find a table in a file: in one of its sheets, or with one of the separators."""

    def __init__(self, rows: Callable[[], Iterator[Row]], rank: Rank, sheet: str = "", separator: str = "") -> None:
        self._rows, self.sheet, self._separator = rows, sheet, separator
        self._top: list[Row] = []
        with contextlib.suppress(_BadLine):
            self._top.extend(self._filled(0, _MAX_TITLE_ROWS))
        ranks = [(rank(row.cells[:_MAX_COLUMNS]), not row.is_comment, -row.line) for row in self._top]
        self.rank, _, line = max(ranks, default=((), False, 0))
        self._headings = next((row for row in self._top if self.rank and row.line == -line), None)
        self._data = [row for row in self._top if len(numeric(row.cells)) > 1]
        num_digits = sum(map(str.isdigit, "".join(cell for row in self._data for cell in numeric(row.cells))))
        # Where another separator will do, the spaces are those within cells such as "gain real".
        is_whole = bool(self.rank and self._data)
        self.fit = is_whole and separator != " ", is_whole, num_digits

    def _filled(self, after: int, count: int | None = None) -> Iterator[Row]:
        rows = itertools.islice(self._rows(), count)
        return (row for row in rows if row.line > after and not _RULE.fullmatch("".join(row.cells)))

    def _guessed_headings(self) -> Row:
        """The row above the first numbers if it is as wide as they are, or else empty headings in its place."""
        widths = [len(row.cells) for row in self._data if not row.is_comment]
        if not widths:
            return Row(0, [""] * max((len(row.cells) for row in self._top), default=1), False)
        wide = [row for row in self._top if len(row.cells) >= min(widths)]
        first = next(place for place, row in enumerate(wide) if numeric(row.cells) and not row.is_comment)
        if first and not numeric(wide[first - 1].cells):
            return wide[first - 1]
        return Row(wide[first].line - 1, [""] * max(widths), False)

    def table(self, other_sheets: list[str], limit: int, is_strict: bool) -> Table:
        start, headings, _ = self._headings or self._guessed_headings()
        first = next((row for row in self._filled(start) if not row.is_comment), None)
        if self._separator == " " and headings[0] in ("#", "%") and (not first or len(first.cells) < len(headings)):
            headings = headings[1:]  # numpy.savetxt writes its header as a comment
        names = [" ".join(cell.split()) for cell in (headings[0].lstrip("#%/") or headings[0], *headings[1:])]
        above = [row for row in self._top if row.line < start]
        table = Table(names, above, "." if self._separator == ";" else ",", other_sheets)
        width = max((place + 1 for place, name in enumerate(names) if re.search(r"[^\W_]", name)), default=0)
        # In a sheet every cell has its place. Between spaces, none can be left empty.
        least = width if self._separator == " " or (is_strict and self._separator) else 0
        cells: list[str] = []
        footer = None
        for row in self._filled(start):
            text = "".join(row.cells)
            # Where every row starts with #, that is part of a label such as #1.
            if row.is_comment and (first or not re.match(r"#\w", text)):
                table.comments.append(row)
            elif not table.lines and not re.search(r"\d", text) and any(map(is_unit, row.cells)):
                table.units = row.cells
            elif text in row.cells and re.search(r"[^\W\d]{2}", text) and number(text) is None:
                footer = footer or row
            else:
                _check_row(row, headings, least, footer)
                cells += (row.cells + [""] * len(names))[: len(names)]
                table.lines.append(row.line)
                if len(cells) > limit:
                    raise ValueError(f"It has over {limit:,} cells. Remove the columns that are not needed.")
        table.columns = [cells[place :: len(names)] for place in range(len(names))]
        if footer:
            table.warnings.append(f"The text from line {footer.line} on is left out.")
        return table


def _check_row(row: Row, headings: list[str], least: int, footer: Row | None) -> None:
    apart = "If the rows below are another set, label each row in a column."
    if footer:
        text = "".join(footer.cells)[:40]
        raise ValueError(f"Line {footer.line} holds only {text!r}. Remove it, or start it with #. {apart}")
    if len(row.cells) < least or any(row.cells[len(headings) :]):
        raise ValueError(
            f"Line {row.line} has {len(row.cells)} cells for {least or len(headings)} columns. Fill every column, and "
            "if commas are decimal marks, separate the cells by semicolons."
        )
    if row.cells == headings:
        raise ValueError(f"Line {row.line} repeats the headings. Remove it. {apart}")


def read_table(path: Path, rank: Rank, limit: int, *, strict: str = "", spelt: Callable[[str], str] = trimmed) -> Table:
    """The table in a text file or workbook. The separator or sheet is the one that gives headings and most numbers.

    Parameters
    ----------
    rank : Highest for the row that names the columns, and empty for a row without known names. Its first entry says
        whether the row names all that is needed.
    limit : The most bytes that the file may have, after unpacking.
    strict : If given, every row must be complete, and this is the error for a table without known headings.
    spelt : Is applied to every cell.
    """
    content = read_bytes(path, limit)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an .xls or a password-protected workbook. Save it as .xlsx, or export it as CSV.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it does not keep
        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            readings = [_Reading(partial(_sheet_rows, x, spelt), rank, sheet=x.title) for x in _sheets(content, limit)]
        else:
            if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text := decode(content)):
                raise ValueError("It is JSON, which fixes no units. Save it as CSV, with the units in the headings.")
            if (count := text.count("\n")) > _MAX_LINES:
                raise ValueError(f"It has {count:,} lines, over the limit of {_MAX_LINES:,}. Keep fewer.")
            readings = [_Reading(partial(_text_rows, text, x, spelt), rank, separator=x) for x in _SEPARATORS]
        if len(sheets := [one.sheet for one in readings if one.sheet and any(one.rank[:1])]) > 1:
            raise ValueError(
                f"The sheets {listed(sheets)} all hold such a table. Keep one, or join them and label each row."
            )
        best = max(readings, key=lambda one: (one.sheet in sheets, bool(strict and one.rank), one.fit), default=None)
        if best is None or (strict and not best.rank):
            raise ValueError(strict or "It has no worksheet. Export the table as CSV.")
        return best.table([one.sheet for one in readings if one.sheet != best.sheet], limit, bool(strict))
