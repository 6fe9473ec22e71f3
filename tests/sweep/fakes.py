"""Workers that simulate nothing, so that sweeps can be tested by the hundred."""

import contextlib
import os
import pickle
import random
import time
from concurrent.futures import Future
from unittest import mock

import numpy as np
import psutil

import sionna_otfs as so
from sionna_otfs import run
from sionna_otfs.results.statistics import Sums, Tally, groups_of
from sionna_otfs.scenario.errors import CurveError
from sionna_otfs.sweep.pools import Pool

BITS = 100
_kept = []


def errors_of(snr_db, batch, frames):
    """Each frame's bit errors. A frame errs with a probability of 10^(-snr_db / 10), in 1 to 10 of its bits."""
    draws = np.random.default_rng([int(10 * snr_db), batch]).random([frames, 2])
    return (draws[:, 0] < 10 ** (-snr_db / 10)) * (1 + (10 * draws[:, 1]).astype(int))


def rising():
    """Above 20 dB, the errors grow again as fast as they fell."""
    falling = errors_of
    return mock.patch(f"{__name__}.errors_of", lambda snr_db, *batch: falling(20 - abs(snr_db - 20), *batch))


def tally_of(task, **changes):
    if not task.frames:
        return Tally()
    errors = errors_of(task.snr_db, task.batch, task.frames)
    hits, rates = int(np.count_nonzero(errors)), (Sums.of(errors / BITS), Sums.of(1.0 * (errors > 0)))
    fields = {"weighted_channel_power": float(task.frames), "max_weight": 1.0, "seconds": 0.01}
    fields |= {"groups": groups_of(errors / BITS, errors > 0)} | changes
    in_index = int(errors.sum()) if task.system.settings.get("scheme", {}).get("kind") == "codebook" else 0
    return Tally(task.frames, hits, int(errors.sum()), in_index, hits, *rates, **fields)


def slow_tally(task):
    """For a Dask worker, which gets its task pickled."""
    time.sleep(0.02)
    return tally_of(pickle.loads(task))


def failing_tally(task):
    """The same, but for the curves whose labels say what they do."""
    if (label := pickle.loads(task).label) == "raises":
        raise CurveError("It broke.")
    return os._exit(1) if label == "dies" else slow_tally(task)


def growing_tally(task):
    """The same from a worker that keeps 10 MB of each task."""
    _kept.append(np.ones(10**7, np.uint8))
    return slow_tally(task)


def compiling_tally(task):
    """For a local worker, which grows by 400 MB with each system. It reports its process as the seconds."""
    if task.is_repeat and task.system.key not in _kept[::2]:
        return None, 0
    if not task.is_repeat:
        _kept.extend([task.system.key, np.ones(4 * 10**8, np.uint8)])
        time.sleep(1.1)  # loky looks at the memory once a second
    return tally_of(task, seconds=os.getpid()), psutil.Process().memory_info().rss


class Dying:
    """Ends the process that unpickles it: with a signal, or for a number below 0 with that exit code."""

    key = "of the system that it stands in for"

    def __init__(self, number):
        self.number = number

    def __reduce__(self):
        return _die, (self.number,)


def _die(number):
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os._exit(-number) if number < 0 else os.kill(os.getpid(), number)


class FakePool(Pool):
    """Its workers finish, lose their tasks, leave, come back and restart in an order that `seed` decides.

    After `patience` results it raises `KeyboardInterrupt`. `changes` go into every tally.
    """

    def __init__(self, size=1, seed=0, patience=None, **changes):
        self.tasks = []
        self._rng, self._patience, self._changes = random.Random(seed), patience, changes
        self._present = dict.fromkeys(map(str, range(size)), True)
        self._pending, self._compiled, self._turns = {}, {}, 0

    def workers(self):
        self._turns += 1
        assert self._turns < 50_000, "the run is stuck"
        name, luck = self._rng.choice(list(self._present)), self._rng.random()
        if luck < 0.15:
            self._present[name] = not self._present[name]
        if luck < 0.25:
            self._compiled.pop(name, None)
        if name in self._pending:
            future, task = self._pending.pop(name)
            is_lost = luck < 0.2 or (task.is_repeat and self._compiled.get(name) != task.system.key)
            if not is_lost:
                self._compiled[name] = task.system.key
            future.set_result(None if is_lost else tally_of(task, **self._changes))
        return [name for name, present in self._present.items() if present]

    def submit(self, worker, task):
        assert self._present[worker] and worker not in self._pending
        self.tasks.append(task)
        self._pending[worker] = Future(), task
        return self._pending[worker][0]

    def result(self, worker, future):
        if self._patience is not None:
            if not self._patience:
                raise KeyboardInterrupt
            self._patience -= 1
        return future.result()


@contextlib.contextmanager
def faked(pool=None, plots=False, methods=False):
    """Runs go to `pool`. They draw nothing unless asked, since a plot takes longer than all the rest."""
    changes = {"open_pool": lambda *_: contextlib.closing(pool or FakePool()), "_WAIT_SECONDS": 0}
    changes |= {} if plots else {"save_plots": lambda *_: None}
    changes |= {} if plots or methods else {"save_methods": lambda *_: None}
    with mock.patch.multiple(run, **changes):
        yield


def fake_run(scenario, out=None, pool=None, plots=False, **options):
    with faked(pool, plots):
        return so.run_scenario(scenario, out, **{"progress": False} | options)
