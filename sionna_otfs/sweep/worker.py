"""Runs a task where a pool has sent it. TensorFlow loads with the first one."""

import contextlib
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Iterator

from ..files.text import innermost
from ..scenario.errors import CurveError, ScenarioError
from .statistics import Tally
from .tasks import VERSION, Task

_TRACEBACK = " --workers 0 shows the traceback."
# TensorFlow's errors for a file that is cut short, damaged, gone or cannot be written.
_OF_FILES = "OutOfRange DataLoss Internal NotFound FailedPrecondition PermissionDenied ResourceExhausted Unknown"


class StorageError(CurveError):
    """A failure for which the cache of compiled programs may be to blame."""


def _is_of_files(error: BaseException) -> bool:
    kind = type(error)
    return kind.__module__.startswith("tensorflow.") and kind.__name__.removesuffix("Error") in _OF_FILES.split()


def _explained(error: BaseException) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{type(error).__name__} in {os.path.basename(place.filename)}, line {place.lineno}"
    return f"{innermost(error)} ({where})."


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


def execute(task: Task, in_worker: bool = True) -> Tally | None:
    """Run a task here. None if it is a repeat, and this process is not the one that it was meant for."""
    if task.version != VERSION:
        raise ScenarioError(
            f"A worker has sionna_otfs {VERSION} and this run {task.version}. Install one version everywhere."
        )
    if in_worker:
        # One thread: XLA's rounding depends on how many there are, and workers that share cores stall each other.
        os.environ["TF_NUM_INTRAOP_THREADS"] = "1"
        os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # or the first worker takes all of a GPU's memory
    try:
        with _without_collections() if in_worker and "tensorflow" not in sys.modules else contextlib.nullcontext():
            _hide_gpus_without_xla()
            from .batches import simulate  # imports TensorFlow

        return simulate(task)
    except Exception as error:
        message = str(error) if isinstance(error, ScenarioError) else _explained(error) + _TRACEBACK * in_worker
        # In the main process, a fault that is no refusal of ours keeps its traceback.
        failure = (StorageError if _is_of_files(error) else CurveError)(message)
        raise failure from None if in_worker or isinstance(error, ScenarioError) else error
