"""The table of SNRs and gains at a target error rate."""

import difflib
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...scenario.errors import ScenarioError
from .crossing import Crossing, Point, crossing, gain

DEFAULT_BER = 1e-3
_EMPTY = math.nan, math.nan, math.nan


class Line(NamedTuple):
    """A curve at one value `x` of ``sweep.over``. `head` holds the first cells of its row."""

    head: dict[str, Any]
    x: float | None
    snr_definition: str
    is_bound: bool
    points: list[Point]
    ebno_offset_db: float | None  # Eb/N0 minus its SNR, if that is known
    sender: Any  # the settings that decide that offset


def target_of(ber: float | None, bler: float | None) -> tuple[str, float]:
    """The name of the rate that is asked for, and its value."""
    if ber is not None and bler is not None:
        raise ScenarioError(f"Give one target, not both ber={ber!r} and bler={bler!r}.")
    name, rate = ("bler", bler) if bler is not None else ("ber", DEFAULT_BER if ber is None else ber)
    if not isinstance(rate, numbers.Real) or not 0 < rate < 1:
        raise ScenarioError(f"{name} must be an error rate between 0 and 1, such as 1e-3, not {rate!r}.")
    return name, float(rate)


def _check_label(against: str | None, labels: list[str]) -> None:
    if against is not None and against not in labels:
        guess = next(iter(difflib.get_close_matches(str(against), labels, 1)), None)
        advice = f"Did you mean {guess!r}?" if guess else f"The curves are {', '.join(map(repr, labels))}."
        raise ScenarioError(f"There is no curve {against!r} to compare against. {advice}")


def _cells(name: str, *values: float) -> dict[str, float | None]:
    return {name + end: x if math.isfinite(x) else None for end, x in zip(("", "_low", "_high"), values)}


def _saving_db(line: Line, baseline: Line) -> float | None:
    """The gain of `line` in Eb/N0, minus the difference of the two SNRs."""
    if line.ebno_offset_db is not None and baseline.ebno_offset_db is not None:
        return baseline.ebno_offset_db - line.ebno_offset_db
    return 0.0 if (line.sender, line.snr_definition) == (baseline.sender, baseline.snr_definition) else None


def gain_rows(
    lines: Sequence[Line], against: str | None, ber: float | None, bler: float | None, paired: bool, definition: str
) -> list[dict[str, Any]]:
    """What `Results.gains` returns. The gains' `definition` of the SNR is Eb/N0, or else that of all the lines."""
    name, rate = target_of(ber, bler)
    _check_label(against, list(dict.fromkeys(line.head["curve"] for line in lines)))
    found = [
        Crossing(None, ["a bound has no BLER"])
        if line.is_bound and name == "bler"
        else crossing(line.points, rate, name == "bler")
        for line in lines
    ]
    baselines = {line.x: (line, own) for line, own in zip(lines, found) if line.head["curve"] == against}
    rows = []
    for line, own in zip(lines, found):
        in_snr: Sequence[float] = _EMPTY
        in_ebno: Sequence[float] = _EMPTY
        notes, is_paired = list(own.notes), None
        if own.snr_db is not None and against is not None:
            baseline, other = baselines.get(line.x, (None, None))
            if baseline is line:
                in_snr = in_ebno = 0.0, 0.0, 0.0
            elif baseline is None or other is None or other.snr_db is None:
                notes.append(f"no gain, since {against!r} has no SNR to compare with")
            else:
                *in_snr, pairing = gain(own, other, paired)
                is_paired = pairing == "paired"
                notes += [pairing] if ":" in pairing else []
                if (saving := _saving_db(line, baseline)) is None:
                    notes.append(
                        "no gain in Eb/N0, since the energy per bit is not recorded: run again in the same folder, "
                        'or give a model of your own snr="ebno"'
                    )
                else:
                    in_ebno = [x + saving for x in in_snr]
        rows.append(
            line.head
            | _cells("snr_db", *(_EMPTY if own.snr_db is None else (own.snr_db, *own.interval)))
            | _cells("gain_db", *(in_ebno if definition == "ebno" else in_snr))
            | {"snr_definition": line.snr_definition, "paired": is_paired, "note": "; ".join(notes)}
            | {"gain_definition": definition}
            | _cells("ebno_gain_db", *in_ebno)
        )
    return rows
