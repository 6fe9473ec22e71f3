"""Numbers as people and spreadsheets write them."""

import re
import unicodedata

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
_SPACED_GROUP = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]")


def trimmed(cell: str) -> str:
    """The cell without the spaces around it, without invisible marks, and with accents in one form."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip()


def number(text: str) -> complex | None:
    """The cell's value, with either decimal mark, or None if it has none.

    >>> number("1,5 - 2i"), number("1 250"), number("1 2")
    ((1.5-2j), (1250+0j), None)
    """
    plain = _SPACED_GROUP.sub("", unicodedata.normalize("NFKC", text)).lower()
    if re.search(r"[\d.]\s+[\d.]", plain):
        return None
    plain = re.sub(r"\s", "", plain).replace(",", ".").replace("\u2212", "-").replace("+-", "-")
    plain = re.sub(r"\*?[ij](\)?)$", r"j\1", plain)
    if plain.startswith("(") and "j" not in plain:  # NumPy brackets complex numbers, and accountants negative ones
        return None
    try:
        return complex(plain)
    except ValueError:
        return None


def count_numbers(cells: list[str]) -> int:
    return sum(number(cell) is not None for cell in cells)


class Numbers:
    """Reads the cells of one table, and watches that their commas and points can mean only one thing."""

    def __init__(self, usual_mark: str) -> None:
        self._unusual = "," if usual_mark == "." else "."
        self._first: dict[str, tuple[int, str]] = {}
        self._all_grouped = True

    def read(self, text: str, line: int, name: str) -> complex:
        if "." in text and "." not in self._first:
            self._first["."] = line, text[:40]
        if "," in text and "," not in self._first:
            self._first[","] = line, text[:40]
        if self._all_grouped and self._unusual in text:
            self._all_grouped = bool(_GROUPED.fullmatch(text))
        try:
            return float(text.replace(",", "."))
        except ValueError:
            value = number(text)
        if value is not None:
            return value
        if not text:
            raise ValueError(f"Line {line}: {name} is empty. Fill it in, or remove the row.")
        if text.startswith("("):
            fix = ". Write it without brackets, and with a minus if negative."
        elif re.fullmatch(r"[-+]?\d[\d.,]*[.,]\d+[.,]\d+", text):
            fix = ". Write it without separators of thousands."
        else:
            fix = ", which is not a number such as 0.5 or 1+2i."
        raise ValueError(f"Line {line}: {name} is {text[:40]!r}{fix}")

    def check_marks(self) -> None:
        """Refuse a comma or a point that could be either a decimal mark or a separator of thousands."""
        if len(self._first) > 1:
            (one, comma), (other, point) = self._first[","], self._first["."]
            raise ValueError(
                f"Line {one} has {comma!r} and line {other} has {point!r}. "
                "Use one decimal mark throughout, and no separator of thousands."
            )
        if self._unusual in self._first and self._all_grouped:
            line, text = self._first[self._unusual]
            raise ValueError(
                f"Line {line}: {text!r} may be a decimal or have a separator of thousands. "
                "Write it with a fourth decimal, or without the separator."
            )
