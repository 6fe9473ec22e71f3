"""The rows of `Results.gains` for the terminal, and as CSV, Markdown and LaTeX."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TextIO

from ...mapping.scheme import SNR_DEFINITIONS
from ...sweep.record.results import csv_text
from ..terminal import show
from .escapes import latex, markdown

FORMATS = {".csv": "csv", ".md": "markdown", ".tex": "latex"}
_IN_EBNO = "Gain in Eb/N0 (dB)"
_SHOWN_DB = 0.005  # a smaller difference is lost in the table's two decimals


class GainTable(NamedTuple):
    """`target` is the name of a rate and its value."""

    rows: list[dict[str, Any]]
    against: str | None
    target: tuple[str, float]

    def _gains(self) -> dict[str, str]:
        """The columns of gains that are shown, with their headings."""
        if self.against is None:
            return {}
        if any(row["snr_definition"] != row["gain_definition"] for row in self.rows):
            return {"gain_db": _IN_EBNO}
        pairs = [(row["gain_db"], row["ebno_gain_db"]) for row in self.rows if row["ebno_gain_db"] is not None]
        differ = any(abs(gain - in_ebno) >= _SHOWN_DB for gain, in_ebno in pairs)
        return {"gain_db": "Gain (dB)"} | ({"ebno_gain_db": _IN_EBNO} if differ else {})

    def _cells(self, text: Callable[[str], str], number: Callable[[float], str]) -> list[list[str]]:
        """The heading and the rows, without the notes."""
        names = list(self.rows[0])
        swept = names[1 : names.index("snr_db")]
        definitions = [SNR_DEFINITIONS[row["snr_definition"]] for row in self.rows]
        is_mixed = len(set(definitions)) > 1
        heading = ["Curve", *swept, *["Definition"] * is_mixed, f"{'SNR' if is_mixed else definitions[0]} (dB)"]
        gains = self._gains()
        heading += ["95% interval", *(cell for title in gains.values() for cell in (title, "95% interval"))]
        heading += ["Paired"] if gains else []

        def estimate(row: dict[str, Any], name: str) -> list[str]:
            if row[name] is None:
                return ["", ""]
            ends = (row[name + end] for end in ("_low", "_high"))
            low, high = (number(side * math.inf if x is None else x) for side, x in zip((-1, 1), ends))
            return [number(row[name]), f"{low} to {high}"]

        lines = [list(map(text, heading))]
        for row, definition in zip(self.rows, definitions):
            values = [f"{row[name]:g}" if isinstance(row[name], float) else str(row[name]) for name in swept]
            line = [*map(text, [row["curve"], *values, *[definition] * is_mixed]), *estimate(row, "snr_db")]
            for name in gains:
                line += ["baseline", ""] if row["curve"] == self.against else estimate(row, name)
            line += [{True: "yes", False: "no", None: ""}[row["paired"]]] if gains else []
            lines.append(line)
        return lines

    def _caption(self, text: Callable[[str], str], rate: str) -> str:
        gain = "" if self.against is None else f", and the gain over {text(self.against)}"
        return f"The SNR for a {self.target[0].upper()} of {rate}{gain}."

    def _with_notes(self, text: Callable[[str], str]) -> list[list[str]]:
        lines, notes = self._cells(text, lambda x: f"{x:z.2f}"), [text(row["note"]) for row in self.rows]
        return [[*line, note] for line, note in zip(lines, ["Note", *notes])] if any(notes) else lines

    def show(self, stream: TextIO) -> None:
        print(self._caption(str, f"{self.target[1]:g}"), file=stream)
        heading, *lines = self._with_notes(str)
        show(stream, lines, heading)

    def csv(self) -> str:
        return csv_text(list(self.rows[0]), self.rows)

    def markdown(self) -> str:
        heading, *lines = self._with_notes(markdown)
        table = "".join(f"| {' | '.join(line)} |\n" for line in (heading, ["---"] * len(heading), *lines))
        return f"{self._caption(markdown, f'{self.target[1]:g}')}\n\n{table}"

    def latex(self) -> str:
        """A float that needs only booktabs. Its notes stand under it."""

        heading, *lines = self._cells(latex, lambda x: f"${x:z.2f}$".replace("inf", r"\infty"))
        notes = list(dict.fromkeys(row["note"] for row in self.rows if row["note"]))
        for line, row in zip(lines, self.rows):
            line[0] += f"\\textsuperscript{{{notes.index(row['note']) + 1}}}" if row["note"] else ""
        mantissa, exponent = f"{self.target[1]:e}".split("e")
        rate = f"{float(mantissa):g} \\times " * (float(mantissa) != 1) + f"10^{{{int(exponent)}}}"
        return "\n".join(
            [
                r"% The preamble needs \usepackage{booktabs}.",
                r"\begin{table}",
                r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
                f"\\caption{{{self._caption(latex, f'${rate}$')}}}",
                f"\\begin{{tabular}}{{l{'r' * (len(heading) - 1)}}}",
                r"\toprule",
                " & ".join(heading) + r" \\",
                r"\midrule",
                *(" & ".join(cell or "--" for cell in line) + r" \\" for line in lines),
                r"\bottomrule",
                r"\end{tabular}",
                *(
                    f"\\par\\raggedright\\textsuperscript{{{number}}}{latex(note)}"
                    for number, note in enumerate(notes, 1)
                ),
                "\\end{table}\n",
            ]
        )
