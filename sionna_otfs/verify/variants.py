"""The systems that a curve is compared with."""

import math
import warnings
from dataclasses import replace
from typing import Any

from ..detection.kinds import EP
from ..scenario.system import System

_LEAST_BINS = 4  # on each axis, so that a path can still move a symbol to another bin


def changed(system: System, **tables: dict[str, Any]) -> System:
    """With these keys of its tables replaced."""
    return replace(
        system, settings=system.settings | {name: system.settings[name] | keys for name, keys in tables.items()}
    )


def independent(system: System) -> System:
    """Without metrics, with a stream for each SNR, and on a channel that does not follow the way of sampling."""
    link = {key: value for key, value in system.settings["link"].items() if key not in ("metrics", "same_frames")}
    own = replace(system, settings=system.settings | {"link": link})
    has_choice = "gaussian" in system.settings["channel"] and "channel" not in system.plugins
    return changed(own, channel={"gaussian": system.span.is_gaussian}) if has_choice else own


def with_dense_detector(system: System) -> System:
    """The textbook's algorithm on the full matrix, with its full number of iterations. By default it is EP."""
    kind = system.detector.dense_reference or "ep"
    table: dict[str, Any] = {"kind": kind, "solver": "dense"}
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
            with_dense_detector(system).check()
        except ValueError:
            return math.inf
    return count


def _sizes(whole: int) -> set[int]:
    sizes = {size for size in range(1, min(whole, 2048) + 1) if whole % size == 0 or size.bit_count() == 1}
    return {size for size in sizes if size >= min(whole, _LEAST_BINS)}


def shrunk(system: System, most_units: int) -> System | None:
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
        small = changed(system, grid=dict(zip(("num_delay_bins", "num_doppler_bins"), shape)))
        if (count := _complaints(small)) < fewest:
            best, fewest = small, count
        if not fewest or (best is not None and shape == (m, n)):
            break
    return best
