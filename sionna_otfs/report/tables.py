"""A result's table for the terminal, and its table of gains, also as CSV, Markdown and LaTeX."""

import math
import re
import string
from collections.abc import Callable
from typing import NamedTuple, TextIO

from ..mapping.scheme import SNR_DEFINITIONS
from ..results.metrics import RATES
from ..results.record import Results, Row, csv_text
from .paper.latex import latex, markdown
from .terminal import show

_WEIGHTED = (
    "* Raw counts of importance sampling, which draws bad frames more often than they occur. The rates are weighted\n"
    "  to undo that, so they are not the ratios of these counts."
)
FORMATS = {".csv": "csv", ".md": "markdown", ".tex": "latex"}
_IN_EBNO = "Gain in Eb/N0 (dB)"
_SHOWN_DB = 0.005  # a smaller difference is lost in the table's two decimals
_FLOAT = string.Template(r"""% The preamble needs \usepackage{booktabs}.
\begin{table}
\centering\footnotesize\setlength{\tabcolsep}{3pt}
\caption{$caption}\label{tab:gains}
\begin{tabular}{l$columns}
\toprule
$heading \\
\midrule
$rows
\bottomrule
\end{tabular}
$notes\end{table}
""")


def _rate(row: Row, name: str) -> str:
    if row[f"{name}_high"] is None:
        return ""
    return f"{row[name]:.2e}" if row[name] else f"<{row[f'{name}_high']:.2e}"


def _ber(row: Row, name: str) -> dict[str, str]:
    spread = f"{row[f'{name}_low']:.2e} to {row[f'{name}_high']:.2e}" if row[name] else ""
    return {"BER": _rate(row, name), "95% interval": spread}


def show_results(stream: TextIO, results: Results) -> None:
    """One line a point, and one for each of its users."""
    lines, over = [], [results.over] if results.over else []
    metrics = [name for name in results.quantities() if name not in (*RATES, "nmse")]
    for curve, system in results.systems():
        weighted = [point.snr_db for point in system.points if point.tally.max_weight != 1]
        for row in results.rows_of(curve, system):
            star = "*" if row["snr_db"] in weighted else ""
            line = {"curve": curve.label, **{name: f"{row[name]:g}" for name in over}, **_ber(row, "ber")}
            line["SNR (dB)"] = f"{SNR_DEFINITIONS[row['snr_definition']].split()[0]} {row['snr_db']:g}"
            line |= {"BLER": _rate(row, "bler"), "frames": str(row["frames"])}
            line |= {name: "" if row[name] is None else f"{row[name]:.4g}" for name in metrics if name in row}
            line |= {f"{name} errors": f"{row[f'{name}_errors']}{star}" for name in ("frame", "bit")}
            line[""] = "; ".join(filter(None, [row["note"], "unfinished" if row["stopped_by"] == "unfinished" else ""]))
            lines.append(line)
            for user in re.findall(r"\buser_(\d+)_bit_errors", " ".join(row)):
                errors = f"{row[f'user_{user}_bit_errors']}{star}"
                lines.append({"curve": f"  user {user}", **_ber(row, f"user_{user}_ber"), "bit errors": errors})
    heading = ["curve", *over, "SNR (dB)", "BER", "95% interval", *(["BLER"] if results.is_coded else [])]
    heading += [name for name in metrics if any(name in line for line in lines)]
    heading += ["frames", "frame errors", "bit errors", ""]
    show(stream, [[line.get(name, "") for name in heading] for line in lines], heading)
    if any(line["bit errors"].endswith("*") for line in lines):
        print(_WEIGHTED, file=stream)


class GainTable(NamedTuple):
    """`target` is the name of a rate and its value."""

    rows: list[Row]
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

    def _cells(
        self, text: Callable[[str], str], number: Callable[[float], str], pairing: bool = True
    ) -> list[list[str]]:
        """The heading and the rows, without the notes."""
        names, gains, lines = list(self.rows[0]), self._gains(), []
        is_mixed = len({row["snr_definition"] for row in self.rows}) > 1

        def estimate(row: Row, name: str, title: str) -> list[tuple[str, str]]:
            value, spread = "baseline" if name in gains and row["curve"] == self.against else "", ""
            if row[name] is not None and not value:
                ends = (row[name + end] for end in ("_low", "_high"))
                low, high = (number(side * math.inf if x is None else x) for side, x in zip((-1, 1), ends))
                value, spread = number(row[name]), f"{low} to {high}"
            return [(title, value), ("95% interval", spread)]

        for row in self.rows:
            definition = SNR_DEFINITIONS[row["snr_definition"]]
            line = [("Curve", text(row["curve"])), *((x, f"{row[x]:g}") for x in names[1 : names.index("snr_db")])]
            line += [("Definition", text(definition))] if is_mixed else []
            line += estimate(row, "snr_db", f"{'SNR' if is_mixed else definition} (dB)")
            line += [cell for name, title in gains.items() for cell in estimate(row, name, title)]
            line += [("Paired", {True: "yes", False: "no", None: ""}[row["paired"]])] if gains and pairing else []
            lines.append([cell for _, cell in line])
        return [[text(title) for title, _ in line], *lines]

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
        heading, *lines = self._cells(latex, lambda x: f"${x:z.2f}$".replace("inf", r"\infty"), pairing=False)
        own = ["; ".join(x for x in row["note"].split("; ") if not x.startswith("unpaired")) for row in self.rows]
        notes = list(dict.fromkeys(filter(None, own)))
        for line, note in zip(lines, own):
            line[0] += f"\\textsuperscript{{{notes.index(note) + 1}}}" if note else ""
        mantissa, exponent = f"{self.target[1]:e}".split("e")
        rate = ("" if float(mantissa) == 1 else f"{float(mantissa):g} \\times ") + f"10^{{{int(exponent)}}}"
        return _FLOAT.substitute(
            caption=self._caption(latex, f"${rate}$"),
            columns="r" * (len(heading) - 1),
            heading=" & ".join(heading),
            rows="\n".join(" & ".join(cell or "--" for cell in line) + r" \\" for line in lines),
            notes="".join(f"\\par\\raggedright\\textsuperscript{{{n}}}{latex(x)}\n" for n, x in enumerate(notes, 1)),
        )
