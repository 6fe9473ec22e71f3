"""Where tasks run: in this process, in local worker processes, or on a Dask cluster.

A pool has named workers, and takes one task at a time for each.
"""

import logging
import os
import pickle
import re
import signal
import sys
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import BrokenExecutor, Future
from dataclasses import replace
from typing import Any

import psutil

from ..files.text import warning_line
from ..scenario.errors import CurveError, ScenarioError
from ..scenario.system import System
from .programs.cache import Cache
from .shipping.payloads import Payload
from .statistics import Tally
from .tasks import Task
from .worker import StorageError, execute

_MAX_DEATHS = 3  # in a row, after which the task and not the machine is to blame
_GROWTH = 3e8  # bytes since a worker's first batch, after which it takes no further system
# loky would replace a worker at once at that size, and the next would compile the same system again. It now steps in
# only for a plugin that leaks.
_WORKER_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "4e9"}
_CONNECT_SECONDS = 10
_POLL_SECONDS = 1.0
_FETCH_SECONDS = 5.0
# With these, a Dask worker that reaches its memory limit is replaced. Otherwise it stops short of it, and waits.
NO_PAUSE = "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False DASK_DISTRIBUTED__WORKER__MEMORY__SPILL=False"
# A terminal sends these to every process of a run. The main process answers them, and ends the others.
_TERMINAL_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGHUP") if hasattr(signal, name)]


class Pool:
    """Runs each task at once, in this process."""

    def workers(self) -> list[str]:
        """Those that can take a task now."""
        return ["main"]

    def pack(self, systems: list[System]) -> dict[str, System]:
        """By their keys, the systems as the workers can receive them."""
        return {system.key: system for system in systems}

    def submit(self, worker: str, task: Task) -> Any:
        """A future with `add_done_callback`."""
        future: Future[Tally | None] = Future()
        try:
            future.set_result(execute(task, in_worker=False))
        except CurveError as error:
            future.set_exception(error)
        return future

    def result(self, worker: str, future: Any) -> Tally | None:
        """None if the task was lost with its worker. Raises `CurveError` if the task is to blame."""
        return future.result()

    def close(self) -> None:
        """End whatever still runs."""


class _RemotePool(Pool):
    """Runs tasks in other processes."""

    def pack(self, systems: list[System]) -> dict[str, System]:
        plugins = {(table, one.kind(table)): plugin for one in systems for table, plugin in one.plugins.items()}
        payloads = {name: Payload(*name, plugin) for name, plugin in plugins.items()}
        return {
            one.key: replace(one, plugins={table: payloads[table, one.kind(table)] for table in one.plugins})
            for one in systems
        }


def _prepare_worker(parent: int) -> None:
    """Silence TensorFlow, leave Ctrl-C to the main process, and do not outlive it."""
    for number in _TERMINAL_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    warnings.formatwarning = lambda message, *_, **__: warning_line(message) + "\n"
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    # C++ logs go straight to descriptor 2, some before any setting is read. Python keeps a copy of it.
    sys.stderr = os.fdopen(os.dup(2), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    for name in ("tensorflow", "absl"):
        logging.getLogger(name).addFilter(lambda record: record.levelno >= logging.ERROR)

    def watch() -> None:
        while os.getppid() == parent and psutil.pid_exists(parent):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _cause_of_death(error: BrokenExecutor) -> str:
    """From the exit code, which loky gives only in its message."""
    found = re.search(r"\{(\w+)\((-?\d+)\)", str(error))
    debug = "`python -X faulthandler -m sionna_otfs run ... --workers 0` shows where, with TensorFlow's own messages."
    if found is None:
        return f"for no cause that the system names. {debug}"
    if found[1] == "SIGKILL":
        return "killed by SIGKILL, most likely for lack of memory. Use fewer workers or a smaller sweep.batch_size."
    if found[1] in ("SIGSEGV", "SIGBUS", "SIGILL", "SIGFPE", "SIGABRT"):
        crash = "a segmentation fault" if found[1] == "SIGSEGV" else "a crash"
        return f"of {crash} ({found[1]}) in compiled code, such as TensorFlow or a plugin's library. {debug}"
    if int(found[2]) < 0:
        return f"ended by {found[1]} from outside. Look for a limit of the system or of the job scheduler."
    return f"with exit code {found[2]}. {debug}"


def _execute_and_measure(task: Task) -> tuple[Tally | None, int]:
    return execute(task), psutil.Process().memory_info().rss


class LocalPool(_RemotePool):
    """Worker processes on this machine.

    XLA never frees a compiled program. So a worker that has grown is replaced when it moves to another system,
    which keeps the memory flat over any number of curves and compiles none twice.
    """

    def __init__(self, size: int) -> None:
        self._names = [f"worker {number + 1}" for number in range(size)]
        self._executors: dict[str, Any] = {}
        self._deaths: Counter[tuple[str, str, str]] = Counter()  # of a worker on one system of one run
        self._tasks: dict[str, Task] = {}
        self._sizes: dict[str, tuple[int, int]] = {}  # bytes after the first batch, and after the last
        self._cache = Cache()
        self._with_cache: set[str] = set()  # the workers that use it
        warnings.filterwarnings("ignore", "A worker (stopped|was restarted) while some jobs were given")

    def workers(self) -> list[str]:
        return self._names

    def _retire(self, worker: str) -> None:
        self._executors.pop(worker).shutdown(kill_workers=True)
        self._sizes.pop(worker, None)
        self._with_cache.discard(worker)

    def submit(self, worker: str, task: Task) -> Any:
        from loky import ProcessPoolExecutor

        self._tasks[worker] = task
        first, last = self._sizes.get(worker, (0, 0))
        if not task.is_repeat and last - first > _GROWTH:
            self._retire(worker)
        # A new process inherits the mask, so these cannot reach it before it has learned to ignore them.
        mask = getattr(signal, "pthread_sigmask", None)
        before = mask(signal.SIG_BLOCK, _TERMINAL_SIGNALS) if mask else ()
        try:
            if worker not in self._executors:
                environment = _WORKER_ENVIRONMENT | self._cache.environment()
                self._executors[worker] = ProcessPoolExecutor(
                    1, initializer=_prepare_worker, initargs=(os.getpid(),), env=environment
                )
                self._with_cache |= {worker} if self._cache.folder else set()
            return self._executors[worker].submit(_execute_and_measure, task)
        except BrokenExecutor as error:  # it died while idle
            future: Future[Tally | None] = Future()
            future.set_exception(error)
            return future
        finally:
            if mask:
                mask(signal.SIG_SETMASK, before)

    def result(self, worker: str, future: Any) -> Tally | None:
        system = worker, self._tasks[worker].run_id, self._tasks[worker].system.key
        try:
            tally, size = future.result()
        except StorageError:
            if worker not in self._with_cache:
                raise
            self._cache.discard()
            self._retire(worker)
            return None
        except BrokenExecutor as error:
            self._retire(worker)
            self._deaths[system] += 1
            if self._deaths[system] == _MAX_DEATHS - 1:
                self._cache.discard()  # before the last try, in case a damaged program is to blame
            if self._deaths[system] < _MAX_DEATHS:
                return None
            raise CurveError(f"A worker died {_MAX_DEATHS} times in a row, {_cause_of_death(error)}") from None
        if not self._tasks[worker].is_repeat:
            self._cache.seal()
        if tally is not None:
            self._deaths[system] = 0
            self._sizes[worker] = self._sizes.get(worker, (size,))[0], size
        return tally

    def close(self) -> None:
        for executor in self._executors.values():
            executor.shutdown(kill_workers=True)
        self._cache.seal()


class DaskPool(_RemotePool):
    """The workers of a running Dask scheduler, which may come, go and pause.

    A task is tied to its worker, and is withdrawn if that leaves. Left to Dask, it can wait for good beside a new one.
    """

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise ScenarioError(
                'A scheduler needs Dask. Install the extra: pip install ".[dask]" in the clone.'
            ) from None
        self._lost = (OSError, distributed.CancelledError, distributed.KilledWorker)
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ScenarioError(
                f"No Dask scheduler answers at {address}: {error}. Start one with `dask scheduler`."
            ) from None
        self._address, self._names, self._asked = address, list[str](), -_POLL_SECONDS
        self._paused: set[str] = set()
        self._held: dict[str, tuple[Any, Task]] = {}  # by worker, until it is done or withdrawn
        self._blamed: set[str] = set()  # workers whose task has ended too many others
        self._losses: Counter[tuple[str, str, float, int]] = Counter()
        warnings.filterwarnings("ignore", "Sending large graph")  # a system's paths and plugins, once a worker

    def _gone(self, error: BaseException) -> ScenarioError:
        return ScenarioError(
            f"The cluster at {self._address} failed: {error}. Progress is saved; run the same command again."
        )

    def _poll(self) -> None:
        self._client.nthreads()  # raises if the scheduler is gone, where the next call would give its last answer
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        self._names = sorted(name for name, facts in workers.items() if facts["status"] == "running")
        paused = {name for name, facts in workers.items() if facts["status"] == "paused"}
        for name in sorted(paused - self._paused):
            warnings.warn(
                f"Dask has paused the worker {name}, which is near its memory limit. It may never resume, since "
                f"compiled programs are not freed. To have it replaced instead, start it with {NO_PAUSE}.",
                stacklevel=2,
            )
        self._paused = paused
        for name, (future, task) in list(self._held.items()):
            if name not in workers or (name in paused and self._names):
                del self._held[name]
                future.cancel()
                batch = task.run_id, task.system.key, task.snr_db, task.batch
                self._losses[batch] += name not in workers
                if self._losses[batch] >= _MAX_DEATHS:
                    self._blamed.add(name)

    def workers(self) -> list[str]:
        if time.monotonic() - self._asked > _POLL_SECONDS:
            try:
                self._poll()
            except Warning:
                raise
            except Exception as error:  # a closed client raises plain exceptions
                raise self._gone(error) from None
            self._asked = time.monotonic()
        return self._names

    def submit(self, worker: str, task: Task) -> Any:
        # Pickled here, so that Dask does not look inside the task.
        try:
            future = self._client.submit(_execute_pickled, pickle.dumps(task), workers=[worker], pure=False)
        except Exception as error:
            raise self._gone(error) from None
        self._held[worker] = future, task
        return future

    def result(self, worker: str, future: Any) -> Tally | None:
        while worker in self._held:
            try:
                tally = future.result(timeout=_FETCH_SECONDS)
            except TimeoutError:  # the worker may have left with the result
                self.workers()
            except self._lost as error:
                raise self._gone(error) from None
            except CurveError:
                del self._held[worker]
                raise
            else:
                del self._held[worker]
                return tally
        if worker in self._blamed:
            self._blamed.remove(worker)
            raise CurveError(
                f"{_MAX_DEATHS} workers have ended on the same batch. Their logs say whether they crashed or passed "
                "their --memory-limit."
            )
        return None

    def close(self) -> None:
        self._client.close()


def _execute_pickled(task: bytes) -> Tally | None:
    return execute(pickle.loads(task))
