"""Tables and progress through rich: fitted to a terminal, and as plain, whole lines anywhere else."""

import contextlib
import io
import statistics
import time
from collections.abc import Sequence
from typing import TextIO

import rich.progress
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from ..sweep.schedule import Job

_ENDLESS = 10**6  # columns, so that no line of a log is folded
_SMOOTHING = 0.15  # of the time that has passed: the time constant with which the predicted end follows new estimates
_TERMINAL_SECONDS = 0.5
_LOG_SECONDS = 15.0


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


class Forecast:
    """How long a run will still take, to simulate and to compile. Times are in seconds, on the clock of `start`."""

    def __init__(self, start: float) -> None:
        self._start = self._asked = start
        self._end: float | None = None
        self._compiling: dict[str, tuple[str, float]] = {}  # by worker: the system, and since when
        self._compiled: list[float] = []  # how long each took

    def compiling(self, worker: str, key: str, now: float) -> None:
        """The worker has been given its first batch of this system."""
        self._compiling[worker] = key, now

    def returned(self, worker: str, seconds: float | None, now: float) -> None:
        """The worker has simulated a batch in these `seconds`, or has returned none."""
        if (begun := self._compiling.pop(worker, None)) and seconds is not None:
            self._compiled.append(max(0.0, now - begun[1] - seconds))

    def _estimate(self, jobs: list[Job], num_workers: int, now: float) -> float | None:
        left = [job.seconds_left() for job in jobs]
        # A batch that ends ahead of earlier ones is work done, but gives its point no frames yet.
        begun = [(job, seconds) for job, seconds in zip(jobs, left) if seconds is not None and not job.skipped]
        if not self._compiled or not begun:
            return None
        typical = statistics.fmean(job.point.tally.seconds + seconds for job, seconds in begun)
        work: dict[str, float] = {}
        for job, seconds in zip(jobs, left):
            if not job.done:
                work[job.system.key] = work.get(job.system.key, 0.0) + (typical if seconds is None else seconds)
        to_compile, ready = statistics.fmean(self._compiled), {job.system.key for job, _ in begun}
        waits = dict.fromkeys(work.keys() - ready, to_compile)
        for key, since in self._compiling.values():
            if key in waits:
                waits[key] = min(waits[key], max(0.0, to_compile - (now - since)))
        # Workers can share a system's frames, but not its compiling.
        longest = max((waits[key] + work[key] / num_workers for key in waits), default=0.0)
        return max(longest, (sum(work.values()) + sum(waits.values())) / num_workers)

    def seconds_left(self, jobs: list[Job], num_workers: int, now: float) -> float | None:
        """None until a batch has returned."""
        if (seconds := self._estimate(jobs, num_workers, now)) is None:
            return None
        weight = min(1.0, (now - self._asked) / max(_SMOOTHING * (now - self._start), 1e-9))
        is_stale = self._end is None or self._end < now or not seconds
        end = now + seconds if is_stale else weight * (now + seconds) + (1 - weight) * (self._end or 0.0)
        self._end, self._asked = end, now
        return end - now


def duration(seconds: float) -> str:
    """
    >>> duration(42), duration(600), duration(9000)
    ('42 s', '10 min', '2.5 h')
    """
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _harmless() -> contextlib.suppress:
    """The terminal may be gone, the log's disk full, or a label outside its encoding."""
    return contextlib.suppress(OSError, ValueError)


class Progress:
    """A bar on a terminal, lines in a log, or nothing if `stream` is None. Nothing here may end a run."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream, self._is_terminal = stream, stream is not None and stream.isatty()
        self._start = self._shown = time.monotonic()
        self.forecast = Forecast(self._start)
        self._bar: rich.progress.Progress | None = None

    def note(self, text: str) -> None:
        with _harmless():
            if self._bar is not None:
                self._bar.console.print(text, soft_wrap=True)
            elif self._stream is not None:
                self._stream.write(text + "\n")
                self._stream.flush()

    def clear(self) -> None:
        bar, self._bar = self._bar, None
        if bar is not None:
            with _harmless():
                bar.stop()

    def _draw(self, stream: TextIO, done: int, total: int, text: str) -> None:
        if self._bar is None:
            words = rich.progress.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True))
            self._bar = rich.progress.Progress(
                rich.progress.BarColumn(20), words, console=Terminal(stream), auto_refresh=False, transient=True
            )
            self._bar.add_task(text)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, total=total, description=text, refresh=True)

    def _time_left(self, jobs: list[Job], num_workers: int) -> str:
        try:
            seconds = self.forecast.seconds_left(jobs, num_workers, time.monotonic())
        except OverflowError:
            return "no end in sight"
        may_skip = any(job.waiting and not job.done for job in jobs)
        return "compiling" if seconds is None else f"{'up to about' if may_skip else 'about'} {duration(seconds)} left"

    def update(self, jobs: list[Job], num_workers: int, force: bool = False) -> None:
        now = time.monotonic()
        if self._stream is None or (
            not force and now - self._shown < (_TERMINAL_SECONDS if self._is_terminal else _LOG_SECONDS)
        ):
            return
        self._shown = now
        outlook = self._time_left(jobs, num_workers) if num_workers else "waiting for a worker"
        frames = sum(job.point.whole.frames + job.point.tail.frames for job in jobs)
        done = sum(job.done for job in jobs)
        text = f"{done}/{len(jobs)} points, {frames:,} frames, {duration(now - self._start)} gone, {outlook}"
        if self._is_terminal:
            with _harmless():
                self._draw(self._stream, done, len(jobs), text)
        else:
            self.note(text)
