"""Which batch a free worker gets, and which finished batches count.

A point takes its batches strictly in order and stops at the first that meets its budget. Batches that ran
beyond that are dropped, so the counts do not depend on the workers or on interruptions. For the same reason,
under a target error rate a point begins only when those at lower SNRs have ended above the target. A search for
an error rate takes one batch at a time, of the point that the counts so far call for.

If its counts show an error floor, a point gives up importance sampling and starts again as a plain run. That too is
decided batch by batch, in order.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from .. import __version__
from ..results.metrics import metrics_of
from ..results.migrations import REVISION
from ..results.record import PointResult
from ..results.statistics import FEW_FRAMES, Tally, fitted
from ..scenario.curves import Budget
from ..scenario.system import System

VERSION = f"{__version__} (revision {REVISION})"
_MAX_LEAD = 256  # batches that may wait for an earlier one


@dataclass(frozen=True)
class Task:
    """The first `frames` frames of one batch of one point.

    A repeat is for a worker that has compiled the system, and has only its settings. The rest can be large.
    """

    run_id: str
    label: str
    system: System
    snr_db: float
    batch: int
    frames: int
    version: str = VERSION
    is_repeat: bool = False
    is_plain: bool = False  # without importance sampling, whatever the system's settings say


def _error_target(budget: Budget, tally: Tally) -> float:
    """The frames in error that stop a point. There is no such limit while an error floor is suspected."""
    return math.inf if tally.shows_floor or tally.may_hide_floor else budget.target_frame_errors or math.inf


def stop_reason(budget: Budget, tally: Tally) -> str | None:
    """The key that stops a point with these counts, if any does."""
    if tally.frames >= budget.min_frames:
        if tally.bit_rate.hits >= _error_target(budget, tally):
            return "target_frame_errors"
        if budget.relative_precision and tally.relative_precision <= budget.relative_precision:
            return "relative_precision"
    if tally.frames >= budget.max_frames:
        return "max_frames"
    return "max_seconds" if budget.max_seconds and tally.seconds >= budget.max_seconds else None


def reached_target(budget: Budget, tally: Tally) -> str | None:
    """The key that ends a curve at a point with these final counts, if any does. No errors meet any target."""
    # Where a floor may be hidden, the mean of the counts can be far too low, so the upper bound must meet the target.
    ber, bler = (rate.high if tally.may_hide_floor else rate.value for rate in (tally.ber, tally.bler))
    slack = 1 + 1e-12  # so that a rate at the target meets it, however its sum was rounded
    if budget.target_ber and ber <= budget.target_ber * slack:
        return "target_ber"
    # The union bound has a BER but no blocks.
    has_blocks = tally.block_errors or not tally.bit_rate.hits
    if budget.target_bler and has_blocks and bler <= budget.target_bler * slack:
        return "target_bler"
    return None


def sought(budget: Budget) -> tuple[str, float] | None:
    """The key that tells a curve to find an error rate, and that rate."""
    return next(((key, rate) for key in ("find_ber", "find_bler") if (rate := getattr(budget, key))), None)


class Side(NamedTuple):
    """Where a point lies beside the rate that is sought."""

    is_under: bool  # its estimate is at or below that rate
    is_sure: bool  # its whole confidence interval lies on one side of the rate


def side_of(budget: Budget, tally: Tally) -> Side:
    rate, sums = (tally.ber, tally.bit_rate) if budget.find_ber else (tally.bler, tally.block_rate)
    target = budget.find_ber or budget.find_bler or 0.0
    is_over = rate.low > target and sums.effective_frames >= FEW_FRAMES
    return Side(rate.value <= target, is_over or rate.high < target)


def expected_frames(budget: Budget, tally: Tally) -> float:
    """Where a point that has begun will probably stop."""
    limits = [float(budget.max_frames)]
    if tally.bit_rate.hits:
        limits.append(max(budget.min_frames, tally.frames * _error_target(budget, tally) / tally.bit_rate.hits))
    if budget.relative_precision:
        limits.append(
            max(budget.min_frames, tally.frames * (tally.relative_precision / budget.relative_precision) ** 2)
        )
    if budget.max_seconds and tally.seconds:
        limits.append(tally.frames * budget.max_seconds / tally.seconds)
    return max(min(limits), tally.frames)


class Job:
    """The work on one point, of a curve that has `num_points`."""

    def __init__(self, label: str, system: System, budget: Budget, point: PointResult, num_points: int = 1) -> None:
        self.label, self.system, self.budget, self.point = label, system, budget, point
        self._metrics, self._num_points = metrics_of(system), num_points
        self.running: set[int] = set()
        self.waiting = False  # for the points below it
        self.above: Job | None = None
        self.search: Search | None = None
        self._early: dict[int, Tally] = {}
        self._outdated: set[int] = set()  # running batches that are weighted, though the point no longer is
        # A cut batch counts only at the frame cap. Under a higher cap it is run again.
        cut_short = point.tail.frames and point.tally.frames < budget.max_frames
        point.stopped_by = stop_reason(budget, point.whole if cut_short else point.tally)
        self._leave_floor()

    def _leave_floor(self) -> None:
        if not self.done and self.point.whole.shows_floor:
            vars(self.point).update(abandoned=self.point.whole, whole=Tally(), tail=Tally(), metrics={})
            self._early, self._outdated = {}, set(self.running)

    @property
    def is_plain(self) -> bool:
        """Whether the point has given up importance sampling."""
        return self.point.abandoned.frames > 0

    @property
    def done(self) -> bool:
        return self.point.stopped_by is not None

    @property
    def skipped(self) -> bool:
        return self.point.stopped_by in ("target_ber", "target_bler") or (self.done and not self.point.tally.frames)

    @property
    def _position(self) -> int:
        return self.point.whole.frames // self.system.batch_size

    def frames_in(self, batch: int) -> int:
        return min(self.system.batch_size, self.budget.max_frames - batch * self.system.batch_size)

    def next_batch(self) -> int | None:
        """The first batch that may be needed and that no worker has."""
        if self.done or self.waiting:
            return None
        batches = range(self._position, self._position + _MAX_LEAD)
        batch = next((batch for batch in batches if batch not in self.running and batch not in self._early), None)
        return batch if batch is not None and self.frames_in(batch) > 0 else None

    def finish(self, batch: int, tally: Tally | None) -> None:
        """Take a batch's counts, or None if it was lost."""
        self.running.discard(batch)
        if batch in self._outdated:
            self._outdated.remove(batch)
        elif tally is not None:
            self._early[batch] = replace(tally, revisions=(REVISION,), groups=fitted(tally.groups, self._num_points))
        if self.search is not None:
            return self.search.go_on()
        while self.count_next():
            pass
        self.hand_on()

    def count_next(self) -> bool:
        """Add the next batch to the point's counts, if it has arrived and is needed."""
        if is_due := not self.done and self._position in self._early:
            point, tally = self.point, self._early.pop(self._position)
            whole, tail = (
                (point.whole + tally, Tally()) if tally.frames == self.system.batch_size else (point.whole, tally)
            )
            total = whole + tail
            found = {
                one.name: one.estimate_from(total.metrics[one.name], total.frames)
                for one in self._metrics
                if one.name in total.metrics
            }
            # One update, so that Ctrl-C cannot leave a batch counted twice.
            vars(point).update(whole=whole, tail=tail, stopped_by=stop_reason(self.budget, total), metrics=found)
            self._leave_floor()
        return is_due

    def hand_on(self) -> None:
        """If this point has ended, let the next one begin, or skip all above it."""
        job, reason = self, None
        while job.done and not job.waiting and job.above is not None:
            reason = reason or reached_target(job.budget, job.point.tally)
            job = job.above
            job.waiting, job.point.stopped_by = False, job.point.stopped_by or reason

    def seconds_left(self) -> float | None:
        """None before the first batch."""
        tally = self.point.tally
        if self.done or not tally.frames:
            return 0.0 if self.done else None
        return (expected_frames(self.budget, tally) - tally.frames) * tally.seconds / tally.frames


class Search:
    """Finds the two points of one system between which an error rate lies, and runs only those to their end.

    From the lowest SNR up, a point runs until its interval lies on one side of the rate, and the first that lies under
    it is the last. Then the two points around the rate get their whole budget, as others do if the rate moves to them.
    """

    def __init__(self, line: list[Job], key: str) -> None:
        self._line, self._key = line, key
        self._sides: dict[Job, tuple[int, Side]] = {}

    def _side(self, job: Job) -> Side:
        point = job.point
        frames = point.whole.frames + (point.tail.frames if job.done else 0)  # an open point's tail is run again
        if job not in self._sides or self._sides[job][0] != frames:
            tally = point.tally if job.done else point.whole
            self._sides[job] = frames, side_of(job.budget, tally) if frames else Side(False, False)
        return self._sides[job][1]

    def _wanted(self) -> Job | None:
        under = []
        for number, job in enumerate(self._line):
            side = self._side(job)
            if not (job.done or side.is_sure):
                return job
            if side.is_under:
                under.append(number)
            # A budget that is too small to be sure at one SNR would be spent on all the higher ones too.
            if side.is_under and (side.is_sure or len(under) > 1 or not job.point.tally.bit_rate.hits):
                break
        around = self._line[under[0] - 1 : under[0] + 1] if under and under[0] else []
        return next((job for job in around if not job.done), None)

    def go_on(self) -> None:
        while (wanted := self._wanted()) is not None and wanted.count_next():
            pass
        for job in self._line:
            job.waiting = job is not wanted
            if wanted is None:
                job.point.stopped_by = job.point.stopped_by or self._key


def line_up(jobs: list[Job]) -> None:
    """Under a target, make the points of one system wait for one another, from the lowest SNR up."""
    line = sorted(jobs, key=lambda job: job.point.snr_db)
    if found := sought(line[0].budget):
        if found[0] == "find_bler" and line[0].system.sizes()["is_bound"]:
            return  # it has no blocks, so it runs as if nothing were sought
        search = Search(line, found[0])
        for job in line:
            job.search = search
        search.go_on()
    elif line[0].budget.target_ber or line[0].budget.target_bler:
        for below, above in itertools.pairwise(line):
            below.above, above.waiting = above, True
        line[0].hand_on()


class Schedule:
    """Keeps each worker on one system for as long as that has work, so that it compiles a system once."""

    def __init__(self, jobs: list[Job]) -> None:
        self._open: dict[str, list[Job]] = {}
        for job in jobs:
            self._open.setdefault(job.system.key, []).append(job)
        self._current: dict[str, str] = {}

    def assign(self, worker: str, workers: list[str]) -> tuple[Job, int] | None:
        """The next batch for `worker`, one of the live `workers`."""
        taken = [self._current.get(other) for other in workers if other != worker]
        own = self._current.get(worker)
        if own in self._open and (found := self._take(own)):
            return found
        for key in sorted(self._open, key=taken.count):
            if found := self._take(key):
                self._current[worker] = key
                return found
        return None

    def drop(self, key: str) -> None:
        """Give out no more batches of this system."""
        self._open.pop(key, None)

    def _take(self, key: str) -> tuple[Job, int] | None:
        self._open[key] = [job for job in self._open[key] if not job.done]
        # Points alternate, so that a partial result is a whole rough curve.
        for job in sorted(self._open[key], key=lambda job: (len(job.running), job.point.whole.frames)):
            if (batch := job.next_batch()) is not None:
                job.running.add(batch)
                return job, batch
        if not self._open[key]:
            del self._open[key]
        return None
