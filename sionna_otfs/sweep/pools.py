"""Where tasks run: in this process, in local worker processes, or on a Dask cluster.

A pool has named workers, and takes one task at a time for each.
"""

import logging
import os
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor, Future
from typing import Any

import cloudpickle
import psutil

from .errors import ScenarioError
from .statistics import Tally
from .tasks import Task, execute

_MAX_DEATHS = 3  # in a row, after which the task and not the machine is to blame
_CONNECT_SECONDS = 10


class Pool:
    """Runs each task at once, in this process."""

    def workers(self) -> list[str]:
        return ["main"]

    def submit(self, worker: str, task: Task) -> Any:
        """A future with `add_done_callback`."""
        future: Future[Tally] = Future()
        future.set_result(execute(task, in_worker=False))
        return future

    def result(self, worker: str, future: Any) -> Tally | None:
        """None if the task was lost with its worker."""
        return future.result()

    def close(self) -> None:
        """End whatever still runs."""


def _prepare_worker(parent: int) -> None:
    """Silence TensorFlow, leave Ctrl-C to the main process, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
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


class LocalPool(Pool):
    """Worker processes on this machine.

    XLA never frees a compiled program. loky replaces a worker that has grown by 300 MB, which keeps the
    memory flat over any number of curves.
    """

    def __init__(self, size: int) -> None:
        self._names = [f"worker {number + 1}" for number in range(size)]
        self._executors: dict[str, Any] = {}
        self._deaths = dict.fromkeys(self._names, 0)
        warnings.filterwarnings("ignore", "A worker (stopped|was restarted) while some jobs were given")

    def workers(self) -> list[str]:
        return self._names

    def submit(self, worker: str, task: Task) -> Any:
        from loky import ProcessPoolExecutor

        # A new process inherits the mask, so Ctrl-C cannot reach it before it has learned to ignore that.
        mask = getattr(signal, "pthread_sigmask", None)
        before = mask(signal.SIG_BLOCK, [signal.SIGINT]) if mask else ()
        try:
            if worker not in self._executors:
                self._executors[worker] = ProcessPoolExecutor(1, initializer=_prepare_worker, initargs=(os.getpid(),))
            return self._executors[worker].submit(execute, task)
        except BrokenExecutor as error:  # it died while idle
            future: Future[Tally] = Future()
            future.set_exception(error)
            return future
        finally:
            if mask:
                mask(signal.SIG_SETMASK, before)

    def result(self, worker: str, future: Any) -> Tally | None:
        try:
            tally = future.result()
        except BrokenExecutor:
            self._executors.pop(worker).shutdown(kill_workers=True)
            self._deaths[worker] += 1
            if self._deaths[worker] < _MAX_DEATHS:
                return None
            raise ScenarioError(
                f"A worker died {_MAX_DEATHS} times in a row, most likely for lack of memory. Use fewer workers or a "
                "smaller sweep.batch_size; --workers 0 shows TensorFlow's own messages."
            ) from None
        self._deaths[worker] = 0
        return tally

    def close(self) -> None:
        for executor in self._executors.values():
            executor.shutdown(kill_workers=True)


class DaskPool(Pool):
    """The workers of a running Dask scheduler. They may come and go; Dask moves a lost task to another."""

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
        self._address, self._names, self._asked = address, list[str](), -1.0

    def _gone(self, error: BaseException) -> ScenarioError:
        return ScenarioError(
            f"The cluster at {self._address} failed: {error}. Progress is saved; run the same command again."
        )

    def workers(self) -> list[str]:
        if time.monotonic() - self._asked > 1:
            try:
                self._names, self._asked = sorted(self._client.nthreads()), time.monotonic()
            except Exception as error:  # a closed client raises plain exceptions
                raise self._gone(error) from None
        return self._names

    def submit(self, worker: str, task: Task) -> Any:
        # Pickled here, so that Dask neither looks inside the task nor needs to import a user's classes.
        try:
            return self._client.submit(
                _execute_pickled,
                cloudpickle.dumps(task),
                workers=[worker],
                allow_other_workers=True,
                pure=False,
            )
        except Exception as error:
            raise self._gone(error) from None

    def result(self, worker: str, future: Any) -> Tally | None:
        try:
            return future.result()
        except self._lost as error:
            raise self._gone(error) from None

    def close(self) -> None:
        self._client.close()


def _execute_pickled(task: bytes) -> Tally:
    return execute(cloudpickle.loads(task))
