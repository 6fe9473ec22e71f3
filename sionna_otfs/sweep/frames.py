"""Writes a scenario's frames to a file, for other tools to read."""

import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..results.folder import check_new, write_atomically
from ..results.record import stream_of
from ..scenario.curves import Curve, Scenario
from ..scenario.errors import ScenarioError
from ..scenario.memory import available_memory
from ..scenario.system import System

_COPIES = 3  # the arrays, a writer's copy of one, and the file's content
_MAT_BYTES = 2**31  # of one variable


def curves_named(scenario: Scenario, label: str | None) -> list[Curve]:
    """The one that ``--curve`` names, or else all."""
    if found := [curve for curve in scenario.curves if label in (None, curve.label)]:
        return found
    labels = ", ".join(repr(curve.label) for curve in scenario.curves)
    raise ScenarioError(f"{scenario.name} has no curve {label!r}. Pass --curve with one of {labels}.")


def system_at(scenario: Scenario, curve: Curve, value: float | None) -> System:
    """The one that ``--value`` names."""
    if value in curve.systems:
        return curve.systems[value]
    if scenario.over is None:
        raise ScenarioError(f"{scenario.name} has no sweep.over. Leave --value out.")
    raise ScenarioError(f"Pass --value with one of {scenario.over} = {', '.join(f'{x:g}' for x in curve.systems)}.")


def chosen(scenario: Scenario, label: str | None, value: float | None) -> tuple[Curve, System]:
    """One system that has frames. The label and the value may be left out where there is only one."""
    curve, *others = curves = curves_named(scenario, label)
    if others:
        labels = ", ".join(repr(one.label) for one in curves)
        raise ScenarioError(f"{scenario.name} has several curves. Pass --curve with one of {labels}.")
    if value is None and len(curve.systems) == 1:
        (value,) = curve.systems
    if (system := system_at(scenario, curve, value)).sizes()["is_bound"]:
        raise ScenarioError(f"Curve {curve.label!r} is a bound, which has no frames. Choose another.")
    return curve, system


def _check_file(path: Path, system: System, frames: int) -> None:
    if path.suffix not in (".npz", ".mat"):
        raise ScenarioError(f"Cannot write {path}: its name must end in .npz or .mat.")
    check_new([path])
    word, grid = 16 if system.settings["link"]["precision"] == "double" else 8, system.grid
    taps = word * grid.num_time_samples * system.num_taps * system.num_pairs
    each = taps + 2 * (word * grid.num_units + system.num_bits) * system.num_pairs
    most = int(min(available_memory() / (_COPIES * each), _MAT_BYTES / taps if path.suffix == ".mat" else math.inf))
    if frames > most:
        raise ScenarioError(
            f"{frames:,} frames take {frames * each / 2**30:.1f} GiB, and {most:,} are the most that fit in this "
            f"machine's memory and in a {path.suffix} file. Ask for fewer frames or SNRs."
        )


def _simulated(system: System, points: list[float], count: int) -> dict[str, np.ndarray]:
    import tensorflow as tf  # after the checks, which are quick

    from ..core.state import reset_generator
    from .batches import borrowed_config, built

    arrays: dict[str, np.ndarray] = {}
    size = system.batch_size
    with borrowed_config(system):
        link = built(system)
        run = tf.function(lambda snr: link.frames(size, snr), [tf.TensorSpec([], tf.float64)], jit_compile=True)
        for number, snr_db in enumerate(points):
            for start in range(0, count, size):
                reset_generator(*stream_of(system.settings, snr_db), start // size)
                for name, field in run(snr_db)._asdict().items():
                    values = field.numpy()[: count - start]
                    if not np.isfinite(values).all():
                        raise ScenarioError(
                            f"{name} is not finite at {snr_db:g} dB. Check the channel's gains and delays."
                        )
                    if name not in arrays:
                        dtype = np.uint8 if name.endswith("bits") else values.dtype
                        arrays[name] = np.empty([len(points) * count, *values.shape[1:]], dtype)
                    arrays[name][number * count + start :][: len(values)] = values
    return arrays | {"snr_db": np.repeat(points, count)}


def save_frames(
    scenario: Scenario, path: Path, count: int, label: str | None, value: float | None, snr_db: list[float] | None
) -> dict[str, Any]:
    """Write `count` frames of one curve at each SNR, and return what was written."""
    curve, system = chosen(scenario, label, value)
    points = curve.snr_db if snr_db is None else [snr + 0.0 for snr in snr_db]
    if count < 1 or not all(abs(snr) <= 200 for snr in points):
        raise ScenarioError(f"--frames must be 1 or more and each SNR within 200 dB of 0, not {count} and {points}.")
    _check_file(path, system, count * len(points))
    content: dict[str, Any] = _simulated(system, points, count)
    grid = system.grid
    content |= {name: getattr(grid, name) for name in ("subcarrier_spacing", "prefix_length", "frame_format")}
    content["settings"] = json.dumps(system.settings)
    file = io.BytesIO()
    if path.suffix == ".npz":
        np.savez(file, **content)
    else:
        from scipy.io import savemat  # slow to import

        # MATLAB's integers saturate and round, which would spoil a user's arithmetic.
        savemat(file, content | {"prefix_length": float(grid.prefix_length)}, oned_as="column")
    write_atomically(path, file.getvalue())
    return content
