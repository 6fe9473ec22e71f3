"""``sionna-otfs verify``: a second opinion on a scenario's curves, on their own settings.

The four checks of a curve run as one small sweep, so they use a run's own workers and counts.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .detection.kinds import EP
from .report.terminal import Progress
from .results.gains import Point, ratio, target_of
from .results.metrics import Batch, Metric, with_metrics
from .results.notes import rises
from .results.record import PointResult, SystemResult
from .results.statistics import FEW_FRAMES, Interval
from .run import run_on
from .scenario.curves import Budget, Curve, Scenario
from .scenario.errors import ScenarioError
from .scenario.system import System
from .sweep.frames import curves_named, system_at
from .sweep.pools import Pool

_LEAST_BINS = 4  # on each axis, so that a path can still move a symbol to another bin
AGREE, DISAGREE, UNDECIDED, NOT_JUDGED = "agree", "DISAGREE", "need more frames", "not judged"
AGREE_WHEN_SHRUNK = "agree only on a smaller frame"

_CLOSE = 2.0  # two rates agree once their ratio is known to be within this factor of 1
# A run compares at dozens of points, so a disagreement must hold at three standard errors, and not only at two.
_CAUTION = 1.5
CHECKS = (
    "detector and dense reference",
    "importance and plain sampling",
    "predicted and counted errors",
    "BER and SNR",
)
MOST_UNITS = 128  # for the dense reference, whose cost grows with their cube

_MOST_SNRS = 4
_UNITS_A_POINT, _FEWEST_FRAMES, _MOST_FRAMES = 2**19, 256, 8192  # 512 frames of 64 x 16
_DENSE_FRAMES = 512
# The factors by which two rates may differ. A detector's is worth some 0.4 dB under fading; a code makes the curve
# steeper. The scaling of LLRs is a fit that holds to within a half. Importance sampling is exact, but has heavy tails.
_UNCODED, _CODED, _PREDICTION, _SAMPLING = 1.25, 1.5, 1.5, 1.1
_MANY_ERRORS = 100  # predicted bit errors, of which some must occur
_SEARCH_ERRORS = 50  # frames in error, with which a ratio of two rates is known to within the factor of 2 that agrees
_NEAR_TARGET = 10  # the factor above a target error rate, up to which a check counts as made at that target


def _changed(system: System, **tables: dict[str, Any]) -> System:
    """With these keys of its tables replaced."""
    return replace(
        system, settings=system.settings | {name: system.settings[name] | keys for name, keys in tables.items()}
    )


def _independent(system: System) -> System:
    """Without metrics, with a stream for each SNR, and on a channel that does not follow the way of sampling."""
    link = {key: value for key, value in system.settings["link"].items() if key not in ("metrics", "same_frames")}
    own = replace(system, settings=system.settings | {"link": link})
    has_choice = "gaussian" in system.settings["channel"] and "channel" not in system.plugins
    return _changed(own, channel={"gaussian": system.span.is_gaussian}) if has_choice else own


def _with_dense_detector(system: System) -> System:
    """The textbook's algorithm on the full matrix, with its full number of iterations. By default it is EP."""
    kind = system.detector.dense_reference or "ep"
    table: dict[str, Any] = {"kind": kind, "solver": "textbook"}
    if kind == "ep":
        own = system.settings["detector"].get("num_iter", 0) if system.detector.dense_reference else 0
        table["num_iter"] = max(own, EP.defaults().num_iter)
    plugins = {name: plugin for name, plugin in system.plugins.items() if name != "detector"}
    return replace(system, settings=system.settings | {"detector": table}, plugins=plugins)


def _complaints(system: System) -> float:
    """How many warnings it causes. Infinite if it, or its dense reference, is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            system.check()
            count = len({*system.warnings(), *(str(one.message) for one in caught)})
            _with_dense_detector(system).check()
        except ValueError:
            return math.inf
    return count


def _sizes(whole: int) -> set[int]:
    sizes = {size for size in range(1, min(whole, 2048) + 1) if whole % size == 0 or size.bit_count() == 1}
    return {size for size in sizes if size >= min(whole, _LEAST_BINS)}


def _shrunk(system: System, most_units: int) -> System | None:
    """On the largest frame of up to `most_units` over all transmit antennas, or else on the smallest that will do.

    The frame keeps its shape as nearly as it can, and causes as few warnings as possible. None if no frame fits both
    the settings and the dense reference.
    """
    m, n = system.grid.num_delay_bins, system.grid.num_doppler_bins

    def rank(shape: tuple[int, int]) -> tuple[float, ...]:
        units = math.prod(shape) * system.num_tx
        return units > most_units, abs(units - most_units), abs(math.log(shape[0] * n / (shape[1] * m)))

    best, fewest = None, math.inf
    for shape in sorted(((rows, columns) for rows in _sizes(m) for columns in _sizes(n)), key=rank):
        if best is not None and rank(shape)[0]:
            break
        small = _changed(system, grid=dict(zip(("num_delay_bins", "num_doppler_bins"), shape)))
        if (count := _complaints(small)) < fewest:
            best, fewest = small, count
        if not fewest or (best is not None and shape == (m, n)):
            break
    return best


class Verdict(NamedTuple):
    word: str
    evidence: str


def _is_beyond(found: Interval, allowed: float, is_two_sided: bool) -> bool:
    low = found.low * (found.low / found.value) ** (_CAUTION - 1) if found.low > 0 else 0.0
    high = found.high * (found.high / found.value) ** (_CAUTION - 1) if found.value > 0 else found.high
    return low > allowed or (is_two_sided and high < 1 / allowed)


def _shown(snr_db: float, found: Interval) -> str:
    if math.isinf(found.high):
        return f"over {found.low:.3g} at {snr_db:g} dB"
    if found.low <= 0:
        return f"under {found.high:.3g} at {snr_db:g} dB"
    return f"{found.value:.3g} ({found.low:.3g} to {found.high:.3g}) at {snr_db:g} dB"


def verdict(
    ratios: Mapping[float, Interval | None],
    name: str,
    allowed: float,
    is_two_sided: bool = True,
    others: Sequence[tuple[str, Mapping[float, Interval]]] = (),
) -> Verdict:
    """Two rates disagree if their ratio lies beyond the `allowed` factor at any SNR, or if one of the `others` does.

    They agree if it is close to 1 at some SNR, unless another SNR suggests, without proof, that it is far from 1.
    """
    for label, each in ((name, ratios), *others):
        if beyond := [_shown(snr, x) for snr, x in each.items() if x and _is_beyond(x, allowed, is_two_sided)]:
            return Verdict(DISAGREE, f"{label} is {', '.join(beyond)}")
    known = {snr: x for snr, x in ratios.items() if x is not None}
    close = {snr: x for snr, x in known.items() if x.high < _CLOSE and (x.low > 1 / _CLOSE or not is_two_sided)}
    suspect = {
        snr: x
        for snr, x in known.items()
        if snr not in close and (x.low > allowed or (is_two_sided and x.high < 1 / allowed))
    }
    if suspect:
        return Verdict(UNDECIDED, f"{name} is {', '.join(_shown(*item) for item in suspect.items())}")
    rest = ", ".join(f"{snr:g}" for snr in ratios if snr not in close)
    if not close:
        return Verdict(UNDECIDED, f"too few errors at {rest} dB")
    evidence = f"{name} is {_shown(*max(close.items()))}"
    return Verdict(AGREE, f"{evidence}; too few errors at {rest} dB" if rest else evidence)


class Predicted(Metric):
    """The counted bit errors, divided by those that the LLRs predict: 1 / (1 + exp |l|) for each bit."""

    name, needs_llrs = "counted_over_predicted", True

    def measure(self, batch: Batch) -> Any:
        import tensorflow as tf

        llrs, bits = (tf.reshape(x, [tf.shape(x)[0], -1]) for x in (batch.llrs, batch.frames.sent_bits))
        wrong = tf.cast((llrs > 0) != (bits > 0), llrs.dtype)
        return tf.reduce_sum(wrong, axis=1), tf.reduce_sum(tf.sigmoid(-tf.abs(llrs)), axis=1)

    def value(self, *means: float) -> float:
        return means[0] / max(means[1], 1e-30)


class Plan(NamedTuple):
    """What is run for one curve. `runs` are the curves of that sweep, by their role.

    A curve that has a target first runs the `search`, which chooses the SNRs of the others.
    """

    label: str
    system: System
    runs: dict[str, Curve]
    search: Curve | None = None

    def scenario(self) -> Scenario:
        return Scenario(self.label, "", None, list(self.runs.values()))


def _plan(label: str, given: System, points: list[float], frames: int | None, most_units: int) -> Plan:
    if given.sizes()["is_bound"]:
        return Plan(label, given, {})
    system = _independent(given)
    plain = _changed(system, link={"importance_sampling": False})
    count = frames or int(
        np.clip(_UNITS_A_POINT // (system.grid.num_units * system.num_pairs), _FEWEST_FRAMES, _MOST_FRAMES)
    )

    def run(role: str, own: System, size: int) -> Curve:
        return Curve(f"{label}, {role}", {None: own}, points, Budget(None, None, 0, size, None))

    (first,) = with_metrics(Scenario("", "", None, [run("plain sampling", plain, count)]), [Predicted()], ()).curves
    runs = {"plain": first}
    if system.settings["link"]["importance_sampling"]:
        other_seed = _changed(system, link={"seed": system.settings["link"]["seed"] + 1})
        runs["weighted"] = run("importance sampling", other_seed, count)
    if "detector" in system.settings and (small := _shrunk(plain, most_units)) is not None:
        cheaper = _DENSE_FRAMES * MOST_UNITS**2 // (small.grid.num_units * small.num_tx) ** 2
        count = frames or min(_MOST_FRAMES, max(_DENSE_FRAMES, cheaper))
        runs["dense"] = run("dense reference", _with_dense_detector(small), count)
        # On a frame that is small already, the program that is compiled for the plain run serves again.
        runs["own"] = run("small frame", first.systems[None] if small.key == plain.key else small, count)
    return Plan(label, given, runs)


def _search(plan: Plan, curve: Curve, frames: int | None) -> Curve | None:
    """For the curve's target, in the way in which it samples. It shares its compiled programs with that run."""
    ber, bler = curve.budget.find_ber or curve.budget.target_ber, curve.budget.find_bler or curve.budget.target_bler
    if not plan.runs or not (ber or bler):
        return None
    budget = Budget(
        _SEARCH_ERRORS, None, 0, frames or _MOST_FRAMES, None, find_ber=ber, find_bler=None if ber else bler
    )
    return Curve(f"{plan.label}, search", plan.runs.get("weighted", plan.runs["plain"]).systems, curve.snr_db, budget)


def plans(
    scenario: Scenario,
    label: str | None,
    value: float | None,
    snr_db: list[float] | None,
    frames: int | None,
    most_units: int,
) -> list[Plan]:
    """For each curve or the one with this `label`, at the given or the last `value` of ``sweep.over``."""
    if frames == 0 or most_units == 0 or not all(abs(snr) <= 200 for snr in snr_db or ()):
        raise ScenarioError("--frames and --units must be 1 or more, and each SNR within 200 dB of 0.")
    found = []
    for curve in curves_named(scenario, label):
        x = list(curve.systems)[-1] if value is None else value
        system = system_at(scenario, curve, x)
        own = sorted(curve.snr_db)
        spread = [own[round(place)] for place in np.linspace(0, len(own) - 1, _MOST_SNRS)]
        points = sorted({snr + 0.0 for snr in snr_db or spread})
        name = curve.label + ("" if x is None else f" at {scenario.over} = {x:g}")
        plan = _plan(name, system, points, frames, most_units)
        found.append(plan if snr_db else plan._replace(search=_search(plan, curve, frames)))
    return found


def _points(counts: SystemResult) -> list[Point]:
    return counts.line({}).points


def _ratios(first: SystemResult, second: SystemResult, is_block: bool = False) -> dict[float, Interval]:
    return {one.snr_db: ratio(one, other, is_block) for one, other in zip(_points(first), _points(second))}


def _detector(plan: Plan, counts: dict[str, SystemResult]) -> Verdict:
    system = plan.system
    if "detector" not in system.settings:
        return Verdict(NOT_JUDGED, "this receiver solves its equations directly")
    if "dense" not in counts:
        return Verdict(NOT_JUDGED, "these settings allow no frame that is small enough for the dense reference")
    pair, reference = (counts["own"], counts["dense"]), system.detector.dense_reference
    name = f"dense {(reference or 'ep').upper().replace('_', '-')}'s"
    blocks = [(f"the ratio of its BLER to {name}", _ratios(*pair, True))]
    word, evidence = verdict(
        _ratios(*pair), f"the ratio of its BER to {name}", _UNCODED if system.code is None else _CODED, False, blocks
    )
    if reference is None:
        word, evidence = NOT_JUDGED, f"{system.kind('detector')} has no dense reference; {evidence}"
    small, whole = (one.grid for one in (plan.runs["dense"].systems[None], system))
    if small.shape == whole.shape:
        return Verdict(word, evidence)
    before, after = (f"{one.num_delay_bins} x {one.num_doppler_bins}" for one in (whole, small))
    evidence += f"; on a frame shrunk from {before} to {after}"
    if word != AGREE:
        return Verdict(word, evidence)
    return Verdict(
        AGREE_WHEN_SHRUNK,
        f"{evidence}, which has {small.num_units:,} of its {whole.num_units:,} units. That checks the algorithm, but "
        "does not show that the detector is as good, or has no floor, on your frame. --units allows a larger one",
    )


def _sampling(counts: dict[str, SystemResult]) -> Verdict:
    if "weighted" not in counts:
        return Verdict(NOT_JUDGED, "the curve uses plain sampling")
    return verdict(
        _ratios(counts["weighted"], counts["plain"]),
        "the ratio of the BERs with and without importance sampling",
        _SAMPLING,
    )


def _counted_over_predicted(point: PointResult) -> Interval | None:
    """The ratio, or None if there are too few effective frames for its interval, which assumes normal means."""
    moments, (value, low, high) = point.tally.metrics[Predicted.name], point.metrics[Predicted.name]
    counted, predicted = (
        total**2 / max(square, 1e-300) for total, square in zip(moments.totals, moments.products[::3])
    )
    if value is None or low is None or high is None:
        return None
    if counted >= FEW_FRAMES:
        return Interval(value, max(low, 0.0), high)
    is_missed = predicted >= FEW_FRAMES and moments.totals[1] >= _MANY_ERRORS and value < 1
    return Interval(value, 0.0, high + 1 / predicted) if is_missed else None


def _prediction(system: System, plain: SystemResult) -> Verdict:
    ratios = {point.snr_db: _counted_over_predicted(point) for point in plain.points}
    word, evidence = verdict(ratios, "the ratio of counted to predicted errors", _PREDICTION)
    if word == DISAGREE and system.code is None and not system.settings["csi"].get("num_refinements"):
        return Verdict(
            NOT_JUDGED, f"{evidence}. The magnitudes of the LLRs do not affect this curve, but would with a code"
        )
    return Verdict(word, evidence)


def _slope(counts: list[SystemResult]) -> Verdict:
    """Whether the BER rises with the SNR in any of these runs."""
    for one in counts:
        tallies = {point.snr_db: point.tally for point in _points(one)}
        if rising := rises(tallies):
            snr_db = max(rising)
            return Verdict(
                DISAGREE, f"at {snr_db:g} dB, where it is {tallies[snr_db].ber.value:.2g}, {rising[snr_db].text}"
            )
    points = _points(counts[0])
    if len(points) < 2:
        return Verdict(NOT_JUDGED, "there is only one SNR")
    if not any(point.tally.has_estimate for point in points):
        return Verdict(UNDECIDED, "no errors were counted")
    return Verdict(AGREE, f"the BER is not seen to rise from {points[0].snr_db:g} to {points[-1].snr_db:g} dB")


def _counts(pool: Pool, scenario: Scenario, progress: Progress) -> dict[str, SystemResult]:
    with warnings.catch_warnings():  # the verdicts allow for these, or say them
        warnings.filterwarnings("ignore", ".*(few frames carry|rule out a floor|BER rises|has not found)")
        return {curve.label: curve.systems[0] for curve in run_on(pool, scenario, None, progress).curves}


def _around_target(plan: Plan, search: Curve, found: SystemResult) -> tuple[Plan, str]:
    """The plan for the two SNRs around the target, and for the curve's highest, where a floor or a rise would show.

    The text is empty unless the frames are too few to count errors near the target.
    """
    name, target = target_of(search.budget.find_ber, search.budget.find_bler)
    points = _points(found)
    rates = [getattr(point.tally, name).value for point in points]
    is_under = [rate <= target for rate in rates]
    place = is_under.index(True) if any(is_under) else int(np.argmin(rates))
    around = points[max(place - 1, 0) : place + 1]
    snr_db, frames = sorted({point.snr_db for point in around} | {max(search.snr_db)}), around[-1].tally.frames
    runs = {
        role: replace(one, snr_db=snr_db, budget=replace(one.budget, max_frames=max(one.budget.max_frames, frames)))
        if role in ("plain", "weighted")  # the dense reference is too slow for more frames
        else replace(one, snr_db=snr_db)
        for role, one in plan.runs.items()
    }
    least = min((rate for rate, point in zip(rates, points) if point.tally.has_estimate), default=1.0)
    is_far = not around[-1].tally.has_estimate and least > _NEAR_TARGET * target
    return plan._replace(runs=runs), f"no {name.upper()} near the target of {target:g} was measured" if is_far else ""


def verdicts(pool: Pool, plan: Plan, progress: Progress) -> Iterator[tuple[str, Verdict]]:
    """Run the plan. Each check's name, with its verdict."""
    if not plan.runs:
        yield "all checks", Verdict(NOT_JUDGED, "a bound simulates no frames")
        return
    searched, shortfall = [], ""
    if search := plan.search:
        searched = list(_counts(pool, Scenario(plan.label, "", None, [search]), progress).values())
        plan, shortfall = _around_target(plan, search, *searched)
    by_label = _counts(pool, plan.scenario(), progress)
    counts = {role: by_label[curve.label] for role, curve in plan.runs.items()}
    found = [_detector(plan, counts), _sampling(counts), _prediction(plan.system, counts["plain"])]
    if shortfall:
        final = DISAGREE, NOT_JUDGED
        found = [x if x.word in final else Verdict(UNDECIDED, f"{shortfall}; {x.evidence}") for x in found]
    yield from zip(
        CHECKS, [*found, _slope([counts[role] for role in ("plain", "weighted") if role in counts] + searched)]
    )


def summary(words: list[str]) -> str:
    """One line that counts the verdicts."""
    order = AGREE, AGREE_WHEN_SHRUNK, DISAGREE, UNDECIDED, NOT_JUDGED
    text = f"Checks: {', '.join(f'{words.count(word)} {word.lower()}' for word in order if word in words)}."
    return f"{text} Raise --frames, or choose lower SNRs with --snr-db." if UNDECIDED in words else text
