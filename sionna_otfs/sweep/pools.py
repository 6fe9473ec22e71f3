"""Where tasks run: in this process, in local worker processes, or on a Dask cluster.

A pool has named workers, and takes one task at a time for each. TensorFlow loads with a worker's first task.
"""

import contextlib
import gc
import logging
import os
import pickle
import re
import signal
import sys
import threading
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from dataclasses import replace
from typing import Any

import psutil

from ..core.values import integer
from ..files.text import innermost, warning_line
from ..results.statistics import Tally
from ..scenario.curves import Scenario
from ..scenario.errors import CurveError, ScenarioError
from ..scenario.memory import available_memory, check_memory, estimate
from ..scenario.system import System
from .plugins import Payload
from .programs.cache import Cache
from .schedule import VERSION, Task

# TensorFlow's errors for a file that is cut short, damaged, gone or cannot be written.
_OF_FILES = "OutOfRange DataLoss Internal NotFound FailedPrecondition PermissionDenied ResourceExhausted Unknown"
_VECTOR_WIDTH = "--xla_cpu_prefer_vector_width"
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
_MAX_DEFAULT_WORKERS = 8


class StorageError(CurveError):
    """A failure for which the cache of compiled programs may be to blame."""


def _is_of_files(error: BaseException) -> bool:
    kind = type(error)
    return kind.__module__.startswith("tensorflow.") and kind.__name__.removesuffix("Error") in _OF_FILES.split()


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """What is made inside lives as long as the process. Searching it for garbage would cost a second or two."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _hide_gpus_without_xla() -> None:
    """A GPU that TensorFlow was not built for comes from a plug-in, such as Apple's Metal, and has no XLA."""
    import tensorflow as tf

    if tf.test.is_built_with_gpu_support() or not tf.config.get_visible_devices("GPU"):
        return
    try:
        tf.config.set_visible_devices([], "GPU")
    except RuntimeError:
        raise ScenarioError(
            "This GPU has no XLA, which a sweep needs, and this process has begun to use it. Set workers to 1 or more, "
            'or begin your program with tf.config.set_visible_devices([], "GPU").'
        ) from None
    warnings.warn("This GPU has no XLA, which a sweep needs, so the sweep runs on the CPU.", stacklevel=2)


def set_up_worker() -> None:
    """Before TensorFlow is imported."""
    # One thread: XLA's rounding depends on how many there are, and workers that share cores stall each other.
    os.environ["TF_NUM_INTRAOP_THREADS"] = "1"
    if _VECTOR_WIDTH not in (flags := os.environ.get("XLA_FLAGS", "")):  # XLA would use half of AVX-512's
        os.environ["XLA_FLAGS"] = f"{flags} {_VECTOR_WIDTH}=512".strip()
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # or the first worker takes all of a GPU's memory


def execute(task: Task, in_worker: bool = True) -> Tally | None:
    """Run a task here. None if it is a repeat, and this process is not the one that it was meant for."""
    if task.version != VERSION:
        raise ScenarioError(
            f"A worker has sionna_otfs {VERSION} and this run {task.version}. Install one version everywhere."
        )
    if in_worker:
        set_up_worker()
    try:
        with _without_collections() if in_worker and "tensorflow" not in sys.modules else contextlib.nullcontext():
            _hide_gpus_without_xla()
            from .batches import simulate  # imports TensorFlow

        return simulate(task)
    except Exception as error:
        place, message = traceback.extract_tb(error.__traceback__)[-1], str(error)
        if not isinstance(error, ScenarioError):
            where = f"{type(error).__name__} in {os.path.basename(place.filename)}, line {place.lineno}"
            message = f"{innermost(error)} ({where})." + (" --workers 0 shows the traceback." if in_worker else "")
        # In the main process, a fault that is no refusal of ours keeps its traceback.
        failure = (StorageError if _is_of_files(error) else CurveError)(message)
        raise failure from None if in_worker or isinstance(error, ScenarioError) else error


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


def worker_count(scenarios: list[Scenario], workers: int | None) -> int:
    """`workers` once the memory is checked, or by default one a core, as far as the memory goes."""
    from loky import cpu_count  # it knows of affinity and of containers

    if workers is None:
        systems = [system for one in scenarios for curve in one.curves for system in curve.systems.values()]
        needs = ((*estimate(system), system.batch_size) for system in systems)
        largest = max(fixed + per_frame * frames for fixed, per_frame, frames in needs)
        workers = max(1, min(cpu_count(), _MAX_DEFAULT_WORKERS, int(available_memory() // largest)))
    for scenario in scenarios:
        check_memory(scenario, integer("workers", workers, 0))
    return workers


def open_pool(scenarios: list[Scenario], workers: int | None, scheduler: str | None) -> contextlib.closing[Pool]:
    """The pool that the two arguments of `run_scenario` ask for."""
    if scheduler is None:
        count = worker_count(scenarios, workers)
        return contextlib.closing(LocalPool(count) if count else Pool())
    if workers is not None:
        raise ScenarioError(f"A scheduler brings its own workers. Leave out workers={workers}.")
    return contextlib.closing(DaskPool(scheduler))
