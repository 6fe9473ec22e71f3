"""What a sweep measures beside the error rates. This module loads without TensorFlow."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..scenario.curves import Scenario
from ..scenario.errors import ScenarioError
from ..scenario.registry import identity
from ..scenario.system import System
from .statistics import Estimate, Moments

_TABLE = "metric "  # and its name: the table of a system's settings that stands for a user's metric
_STEP = 1e-3  # of a mean's standard error, over which the slope of a metric's value is taken


class Batch(NamedTuple):
    """What `Metric.measure` is given. For a model that is no link, the last two are None."""

    trial: Any
    frames: Any
    link: Any


class Metric:
    """A quantity that a sweep tallies, stores, resumes and plots. Pass instances as `metrics` to a run.

    A subclass sets `name` and defines `measure`. The sweep averages what that returns over all frames, with their
    importance weights, and reports `value` of those means. The 95% interval is from the delta method.

    Attributes
    ----------
    name : Of its column and its plot's files: small letters, digits and underscores.
    label : For the plot's axis. By default the name.
    is_logarithmic : Whether that axis is.
    has_interval : Whether it also gets the columns ``NAME_low`` and ``NAME_high``.

    Examples
    --------
    >>> class Outage(so.Metric):
    ...     name, label = "outage", "Share of frames 3 dB under the mean power"
    ...
    ...     def measure(self, batch):
    ...         return batch.trial.channel_power < 0.5
    >>> Outage().value(0.25)
    0.25
    """

    name: str = ""
    label: str = ""
    is_logarithmic: bool = True
    has_interval: bool = True

    def measure(self, batch: Batch) -> Any:
        """One real value for each frame, ``[batch]``, or a tuple of such, in TensorFlow operations.

        `batch.trial` is the `Trial`, `batch.frames` its `Frames`, and `batch.link` the link.
        """
        raise NotImplementedError

    def value(self, *means: float) -> float:
        """The metric, from the mean of each thing that `measure` returns. By default it is the one mean."""
        if len(means) != 1:
            raise ScenarioError(f"The metric {self.name!r} measures {len(means)} things. Join them in its `value`.")
        return means[0]


class NMSE(Metric):
    """The squared error of the channel that the receiver used, over the channel's power."""

    name, label, has_interval = "nmse", "NMSE of the channel estimate", False

    def measure(self, batch: Batch) -> Any:
        return batch.trial.csi_error, batch.trial.channel_power

    def value(self, *means: float) -> float:
        error, power = means
        return error / power


def estimate(metric: Metric, moments: Moments, frames: int) -> Estimate:
    """What is not finite, such as a ratio of zeros, is left out."""

    def value(means: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(metric.value(*means))

    means = np.array(moments.totals) / frames
    if not np.isfinite(centre := value(means)):
        return Estimate()
    if not metric.has_interval or frames < 2:
        return Estimate(centre)
    from scipy.special import stdtrit  # slow to import

    covariance = (np.reshape(moments.products, [means.size] * 2) / frames - np.outer(means, means)) / (frames - 1)
    steps = _STEP * np.sqrt(np.maximum(np.diag(covariance), 0))
    rises = np.array([value(means + step) - value(means - step) for step in np.diag(steps)])
    slopes = rises / np.where(steps > 0, 2 * steps, 1)
    margin = float(stdtrit(frames - 1, 0.975) * np.sqrt(np.maximum(slopes @ covariance @ slopes, 0)))
    return Estimate(centre, centre - margin, centre + margin) if np.isfinite(margin) else Estimate(centre)


def metrics_of(system: System) -> list[Metric]:
    """Those that the system's points tally."""
    sizes = system.sizes()
    built_in: list[Metric] = [] if sizes["is_bound"] or sizes["knows_channel"] else [NMSE()]
    return built_in + [system.target(table) for table in system.plugins if table.startswith(_TABLE)]


def _description(metric: Metric) -> dict[str, Any]:
    flags = {"is_logarithmic": bool(metric.is_logarithmic), "has_interval": bool(metric.has_interval)}
    return {"label": str(metric.label or metric.name)} | flags


def described(settings: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """By name, the attributes of each metric that a system with these settings may have. A record keeps no more."""
    own = {table.removeprefix(_TABLE): keys for table, keys in settings.items() if table.startswith(_TABLE)}
    return {NMSE.name: _description(NMSE())} | own


def _check(metrics: Sequence[Metric], columns: Collection[str]) -> None:
    if not isinstance(metrics, list | tuple) or not all(isinstance(metric, Metric) for metric in metrics):
        raise ScenarioError(f"metrics must be a list of instances of Metric, such as [Mine()], not {metrics!r}.")
    taken = set(columns)
    for metric in metrics:
        if not isinstance(metric.name, str) or not re.fullmatch(r"(?!user_\d)[a-z][a-z0-9_]{0,39}", metric.name):
            raise ScenarioError(
                f"{type(metric).__name__}.name is {metric.name!r}. Set it to a word of small letters, digits and "
                "underscores that does not begin like the column user_1_ber."
            )
        if clash := taken & (own := {metric.name, f"{metric.name}_low", f"{metric.name}_high"}):
            raise ScenarioError(f"The results have a column {min(clash)!r} already. Give the metric another name.")
        taken |= own


def with_metrics(scenario: Scenario, metrics: Sequence[Metric], columns: Collection[str]) -> Scenario:
    """Each metric becomes a plugin of each system but a bound, so it is shipped and recognised like any other."""
    _check(metrics, columns)
    plugins = {_TABLE + metric.name: metric for metric in metrics}
    tables = {
        table: {"kind": type(metric).__name__, "plugin": identity(metric)} | _description(metric)
        for table, metric in plugins.items()
    }

    def extended(system: System) -> System:
        if not plugins or system.sizes()["is_bound"]:
            return system
        return replace(system, settings=system.settings | tables, plugins=system.plugins | plugins)

    curves = [replace(one, systems={x: extended(y) for x, y in one.systems.items()}) for one in scenario.curves]
    return replace(scenario, curves=curves)
