"""The SNR at which a curve reaches a target error rate, and the gain of one curve over another.

The logarithm of the rate is interpolated linearly between two points, as a plot draws it. The SNR's interval contains
every SNR at which that line's confidence band includes the target. A curve that bends between the points crosses the
target at another SNR than the line does, so the interval is widened towards that side.
"""

import difflib
import itertools
import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..scenario.errors import ScenarioError
from .statistics import FEW_FRAMES, Interval, Tally, deviations, folded

_STEPS = 256  # from one point to the next, at which the line's interval is compared with the target
_BEND_MARGIN = 1.5  # a parabola through points on one side finds only three quarters of the bend of Q(x)
_NOTABLE_BEND = 0.1  # dB
_SHORT_STEP = 1.0  # dB, over which Q(x) leaves its chord by under 0.03 dB
_Z = 1.96

Deviations = dict[Hashable, np.ndarray]  # by random stream, what each group of frames adds to an error
DEFAULT_BER = 1e-3
_EMPTY = math.nan, math.nan, math.nan


class Point(NamedTuple):
    """Two points can share frames only if they have the same `stream`."""

    snr_db: float
    tally: Tally
    stream: Hashable
    notes: Sequence[str] = ()


class Level(NamedTuple):
    """The logarithm of a point's rate, or else of its upper bound, and how far its interval reaches to each side."""

    point: Point
    value: float
    down: float
    up: float
    effective_frames: float
    deviations: Deviations

    @classmethod
    def of(cls, point: Point, is_block: bool) -> "Level":
        tally = point.tally
        rate, sums = (tally.bler, tally.block_rate) if is_block else (tally.ber, tally.bit_rate)
        rate = rate if tally.has_estimate else rate._replace(value=rate.high)
        value, low, high = (math.log(max(x, 1e-300)) for x in rate)
        own = {point.stream: deviations(tally.groups, tally.frames, is_block)} if tally.groups else {}
        return cls(point, value, value - low, max(high - value, 0.0), sums.effective_frames, own)


class Crossing(NamedTuple):
    """In decibels. Without an `snr_db`, the notes say why. An end that the points do not bound is infinite."""

    snr_db: float | None
    notes: list[str]
    down: float = math.inf  # the interval's width below the SNR, from sampling error alone
    up: float = math.inf
    bend: float = 0.0  # how far the curve's own crossing may lie from the line's
    deviations: Deviations | None = None
    effective_frames: float = 0.0
    frames: int = 0

    @property
    def interval(self) -> tuple[float, float]:
        assert self.snr_db is not None
        return _widened(self.snr_db - self.down, self.snr_db + self.up, self.bend)


def _widened(low: float, high: float, bend: float) -> tuple[float, float]:
    return low + min(bend, 0.0), high + max(bend, 0.0)


def correlation(first: Deviations, second: Deviations) -> float:
    """The correlation of two estimates' errors. A random stream that only one of them uses adds none."""
    count = min(x.size for x in (*first.values(), *second.values()))
    one, other = ({stream: folded(x, count) for stream, x in each.items()} for each in (first, second))
    scale = math.sqrt(sum(x @ x for x in one.values()) * sum(x @ x for x in other.values()))
    return float(sum(x @ other[stream] for stream, x in one.items() if stream in other) / scale) if scale else 0.0


def _reach(first: Level, second: Level, target: float, side: int, extend: bool) -> float | None:
    """The first SNR from `first` towards `second` at which the line's confidence band excludes the target.

    `side` is 1 if that interval must lie under the target, and -1 if over it. With `extend`, the line goes on as far
    again.
    """
    share = np.linspace(0, 1 + extend, (1 + extend) * _STEPS + 1)
    near = (1 - share) * np.where((share <= 1) == (side > 0), first.up, first.down)
    far = share * (second.up if side > 0 else second.down)
    related = 0.0
    if first.point.stream == second.point.stream:
        related = correlation(first.deviations, second.deviations) if first.deviations and second.deviations else 1.0
    margin = np.sqrt(np.maximum(near**2 + far**2 + 2 * related * near * far, 0))
    excess = side * ((1 - share) * first.value + share * second.value - target) + margin
    if not (excess < 0).any():
        return None
    step = int(np.argmax(excess < 0))
    found = np.interp(0, excess[[step, step - 1]], share[[step, step - 1]]) if step else 0.0
    return first.point.snr_db + float(found) * (second.point.snr_db - first.point.snr_db)


def _end(levels: list[Level], target: float, side: int) -> float:
    """One end of the SNR's interval. `levels` begin with the two around the target, and lead away from it."""
    for first, second in itertools.pairwise(levels):
        if (found := _reach(first, second, target, side, extend=second is levels[-1])) is not None:
            return found
    return side * math.inf


def _bend(levels: list[Level], place: int, snr_db: float) -> float | None:
    """The shift of the crossing in dB, from parabolas through the points around it and a third. None without one."""
    estimates = []
    for start in (place - 2, place - 1):
        three = levels[start : start + 3] if start >= 0 else []
        others = [one for one in three if one is not levels[place - 1] and one is not levels[place]]
        if len(three) == 3 and others[0].effective_frames >= FEW_FRAMES:
            x = np.array([one.point.snr_db for one in three])
            weights = 1 / np.prod(x[:, None] - x + np.eye(3), axis=1)
            error = np.linalg.norm(weights * [(one.down + one.up) / (2 * _Z) for one in three])
            estimates.append((weights @ [one.value for one in three], max(float(error), 1e-12)))
    if not estimates:
        return None
    values, errors = np.transpose(estimates)
    curvature, error = np.average(values, weights=errors**-2), np.sum(errors**-2) ** -0.5
    curvature = np.sign(curvature) * max(abs(curvature) - error, 0.0)  # what chance explains is in the interval already
    (x0, y0), (x1, y1) = ((one.point.snr_db, one.value) for one in levels[place - 1 : place + 1])
    shift = _BEND_MARGIN * curvature * (snr_db - x0) * (snr_db - x1) * (x1 - x0) / (y0 - y1)
    return float(np.clip(shift, x0 - snr_db, x1 - snr_db))


def _why_not(points: Sequence[Point], levels: list[Level], is_under: bool) -> str:
    if is_under:
        return f"already under the target at {levels[0].point.snr_db:g} dB, its first estimate: add lower SNRs"
    if not levels:
        return (
            "its points are only upper bounds: add lower SNRs, or more frames" if points else "no frames were counted"
        )
    last = levels[-1].point.snr_db
    if beyond := next((point for point in points if point.snr_db > last), None):
        found = "only an upper bound" if beyond.tally.bit_rate.hits else "no errors"
        return (
            f"over the target at {last:g} dB, and {found} at {beyond.snr_db:g} dB: add points between, or more frames"
        )
    return f"still over the target at {last:g} dB, its last point: add higher SNRs"


def crossing(points: Sequence[Point], rate: float, is_block: bool) -> Crossing:
    """Where the `points`, in the order of their SNRs, first fall to the bit or block error `rate`."""
    target = math.log(rate)
    levels = [Level.of(point, is_block) for point in points if point.tally.has_estimate]
    place = next((number for number, one in enumerate(levels) if one.value <= target), None)
    if not place:
        return Crossing(None, [_why_not(points, levels, place == 0)])
    before, after = levels[place - 1 : place + 1]
    share, step = (before.value - target) / (before.value - after.value), after.point.snr_db - before.point.snr_db
    snr_db = before.point.snr_db + share * step
    low, high = _end(levels[place::-1], target, -1), _end(levels[place - 1 :], target, 1)
    bend = _bend(levels, place, snr_db)
    notes = [f"at {one.point.snr_db:g} dB: {note}" for one in (before, after) for note in one.point.notes]
    if not math.isfinite(high - low):
        notes.append("an end of the interval lies too far beyond the points: add SNRs, or more frames")
    elif low < levels[0].point.snr_db or high > levels[-1].point.snr_db:
        notes.append("an end of the interval is extrapolated")
    if bend is None and step > _SHORT_STEP:
        notes.append(f"the interval assumes that the curve is straight over {step:g} dB: add a point")
    elif bend and abs(bend) > _NOTABLE_BEND:
        notes.append(
            f"the curve bends between points {step:g} dB apart, which widens the interval by {abs(bend):.2f} dB"
        )
    if again := [one.point.snr_db for one in levels[place:] if one.value - one.down > target]:
        notes.append(f"over the target again at {again[0]:g} dB")
    own: Deviations = {}
    if before.deviations and after.deviations:
        count = min(x.size for one in (before, after) for x in one.deviations.values())
        for one, weight in ((before, 1 - share), (after, share)):
            stream = one.point.stream
            own[stream] = own.get(stream, 0) + weight * folded(one.deviations[stream], count)
    effective = 1 / ((1 - share) / before.effective_frames + share / after.effective_frames)
    frames = min(one.point.tally.frames for one in (before, after))
    return Crossing(snr_db, notes, snr_db - low, high - snr_db, bend or 0.0, own or None, effective, frames)


def shared(first: Deviations, second: Deviations, frames: int, effective_frames: float) -> float:
    """The correlation that an interval may rely on. It is 0 unless the two errors are seen to go together."""
    from scipy.special import stdtrit  # slow to import

    count = min(frames, *(x.size for x in (*first.values(), *second.values())))
    found = correlation(first, second)
    if count < FEW_FRAMES or abs(found) * math.sqrt(count) < _Z:
        return 0.0
    # As a rate's interval allows for one more bad frame, this allows for one that errs on only one of the curves.
    found *= effective_frames / (effective_frames + 1)
    return float(1 - (1 - found) * (stdtrit(count - 2, 0.975) / _Z) ** 2)


def margin(first: float, second: float, related: float) -> float:
    """The margin of error of a difference, from the margins of its two terms and their correlation."""
    if math.isinf(first + second):
        return math.inf
    return math.sqrt(max(first**2 + second**2 - 2 * related * first * second, 0.0))


class Gain(NamedTuple):
    """In decibels, with its 95% interval. `pairing` is "paired", or says why it is not."""

    value: float
    low: float
    high: float
    pairing: str


def gain(own: Crossing, other: Crossing, may_pair: bool = True) -> Gain:
    """How much less SNR `own` needs than the `other`."""
    assert own.snr_db is not None and other.snr_db is not None
    related, pairing = 0.0, "unpaired"
    if may_pair and not (own.deviations and other.deviations):
        pairing += ": the record lacks the errors by group of frames that pairing needs"
    elif may_pair and own.deviations and other.deviations:
        sizes = min(own.frames, other.frames), min(own.effective_frames, other.effective_frames)
        if not own.deviations.keys() & other.deviations.keys():
            pairing += ": the points around the target have different random streams"
        elif related := shared(own.deviations, other.deviations, *sizes):
            pairing = "paired"
        else:
            pairing += ": the errors of the two curves show no correlation"
    value = other.snr_db - own.snr_db
    ends = value - margin(other.down, own.up, related), value + margin(other.up, own.down, related)
    return Gain(value, *_widened(*ends, other.bend - own.bend), pairing)


def ratio(first: Point, second: Point, is_block: bool = False) -> Interval:
    """With its 95% interval, which is paired where the two err on the same frames. Beside a bound it is one-sided."""
    one, other = Level.of(first, is_block), Level.of(second, is_block)
    value, is_known = one.value - other.value, [point.tally.has_estimate for point in (first, second)]
    related = 0.0
    if all(is_known) and one.deviations and other.deviations:
        sizes = min(first.tally.frames, second.tally.frames), min(one.effective_frames, other.effective_frames)
        related = shared(one.deviations, other.deviations, *sizes)
    low = math.exp(value - margin(one.down, other.up, related)) if is_known[0] else 0.0
    high = math.exp(value + margin(one.up, other.down, related)) if is_known[1] else math.inf
    return Interval(math.exp(value), low, high)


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
    labels = list(dict.fromkeys(line.head["curve"] for line in lines))
    if against is not None and against not in labels:
        guess = next(iter(difflib.get_close_matches(str(against), labels, 1)), None)
        advice = f"Did you mean {guess!r}?" if guess else f"The curves are {', '.join(map(repr, labels))}."
        raise ScenarioError(f"There is no curve {against!r} to compare against. {advice}")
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
