"""What a sweep measures beside the error rates. This module loads without TensorFlow."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..scenario.curves import Scenario
from ..scenario.errors import ScenarioError
from ..scenario.registry import identity
from ..scenario.system import System
from .statistics import Estimate, Moments, Sums, Tally, interval

_TABLE = "metric "  # and its name: the table of a system's settings that stands for a user's metric
_STEP = 1e-3  # of a mean's standard error, over which the slope of a metric's value is taken
RATES = {"ber": "Bit error rate", "bler": "Block error rate"}
DERIVED = ("throughput", "time")  # they follow from the counts, so a finished run can be asked for them


class Batch(NamedTuple):
    """What `Metric.measure` is given. For a model that is no link, all but the first are None."""

    trial: Any
    frames: Any
    link: Any
    llrs: Any = None
    paths: Any = None  # the true `Paths`, if the channel gives any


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
    needs_llrs : Whether `measure` reads `batch.llrs`: those of ``batch.frames.sent_bits``, before any decoder.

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
    needs_llrs: bool = False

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

    def moments_of(self, values: np.ndarray) -> Moments:
        """What a sweep keeps of the weighted ``[frame, value]``."""
        return Moments.of(values, self.has_interval)

    def estimate_from(self, moments: Moments, frames: int) -> Estimate:
        """The value and its interval. What is not finite, such as a ratio of zeros, is left out."""

        def value(means: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                return float(self.value(*means))

        means = np.array(moments.totals) / frames
        if not np.isfinite(centre := value(means)):
            return Estimate()
        if not self.has_interval or frames < 2:
            return Estimate(centre)
        from scipy.special import stdtrit  # slow to import

        covariance = (np.reshape(moments.products, [means.size] * 2) / frames - np.outer(means, means)) / (frames - 1)
        steps = _STEP * np.sqrt(np.maximum(np.diag(covariance), 0))
        rises = np.array([value(means + step) - value(means - step) for step in np.diag(steps)])
        slopes = rises / np.where(steps > 0, 2 * steps, 1)
        margin = float(stdtrit(frames - 1, 0.975) * np.sqrt(np.maximum(slopes @ covariance @ slopes, 0)))
        return Estimate(centre, centre - margin, centre + margin) if np.isfinite(margin) else Estimate(centre)


class NMSE(Metric):
    """The squared error of the channel that the receiver used, over the channel's power."""

    name, label, has_interval = "nmse", "NMSE of the channel estimate", False

    def measure(self, batch: Batch) -> Any:
        return batch.trial.csi_error, batch.trial.channel_power

    def value(self, *means: float) -> float:
        error, power = means
        return error / power


class Rate(Metric):
    """The generalised mutual information between the sent bits and their LLRs, in bits for each grid unit.

    A bit b with the LLR l loses ``log2(1 + exp(-s (2 b - 1) l))`` of its 1 bit, at the best scale s. That scale is the
    best for all frames of a point together, so the loss is tallied at each of a fixed set of scales. It is the loss
    that importance sampling weights, since only that is rare.
    """

    name, label, is_logarithmic, needs_llrs = "rate", "Achievable rate (bits per grid unit)", False, True
    # From LLRs of 10,000 that are often wrong, to LLRs that are 64 times too small. A spline through the losses at
    # these scales misses the least one by under 0.001 bit.
    _EXPONENTS = np.arange(-14, 7)
    _LARGEST_LLR = 2.0**14  # an infinite one of the wrong sign would cost all bits at every scale

    def __init__(self, bits_a_unit: float = 1.0) -> None:
        self._bits_a_unit = bits_a_unit

    def measure(self, batch: Batch) -> Any:
        import tensorflow as tf

        llrs, bits = (tf.reshape(x, [tf.shape(x)[0], -1, 1]) for x in (batch.llrs, batch.frames.sent_bits))
        llrs = tf.clip_by_value(llrs, -self._LARGEST_LLR, self._LARGEST_LLR)
        scaled = llrs * (1 - 2 * tf.cast(bits, llrs.dtype)) * 2.0**self._EXPONENTS
        losses = tf.reduce_mean(tf.nn.softplus(scaled), axis=1) / np.log(2)
        return tf.unstack(losses, self._EXPONENTS.size, axis=1)

    def moments_of(self, values: np.ndarray) -> Moments:
        """Only one scale counts in the end, so the products of two scales are not kept."""
        return Moments(*(tuple(x.sum(axis=0).tolist()) for x in (values, values**2)))

    def estimate_from(self, moments: Moments, frames: int) -> Estimate:
        from scipy.interpolate import CubicSpline  # slow to import

        totals, squares = np.array(moments.totals), np.array(moments.products)
        place = int(np.argmin(totals))
        total, square = totals[place], squares[place]
        if square > 0 and 0 < place < totals.size - 1:
            near = slice(max(0, place - 2), place + 3)
            fine = self._EXPONENTS[place] + np.linspace(-1, 1, 65)
            found = np.exp(CubicSpline(self._EXPONENTS[near], np.log([totals[near], squares[near]]), axis=1)(fine))
            total, square = found[:, np.argmin(found[0])]
        # The loss comes in bursts as bit errors do, so it takes their interval.
        sums = Sums(total, square, square / total, frames) if square > 0 else Sums()
        loss = interval(sums, frames, worst_rate=1.0, is_weighted=True)
        return Estimate(*(self._bits_a_unit * max(0.0, 1 - float(x)) for x in (total / frames, loss.high, loss.low)))


class Sensing(Metric):
    """One column of the metric ``"sensing"``. `shared` holds the radar's work on a batch for all of them."""

    LABELS: ClassVar[dict[str, str]] = {
        "range_rmse": "Range RMSE (m), bound dotted",
        "range_bound": "Cramer-Rao bound of the range (m)",
        "speed_rmse": "Speed RMSE (m/s), bound dotted",
        "speed_bound": "Cramer-Rao bound of the speed (m/s)",
        "sidelobe_db": "Peak side lobe (dB)",
    }
    BOUNDS: ClassVar[dict[str, str]] = {"range_rmse": "range_bound", "speed_rmse": "speed_bound"}  # drawn as dots

    def __init__(self, name: str, shared: dict[str, Any]) -> None:
        self.name, self.label, self._shared = name, self.LABELS[name], shared
        self.is_logarithmic, self.has_interval = not name.endswith("db"), not name.endswith("bound")

    @classmethod
    def columns(cls) -> list[Metric]:
        shared: dict[str, Any] = {}
        return [cls(name, shared) for name in cls.LABELS]

    def measure(self, batch: Batch) -> Any:
        from ..sensing.targets import scores  # which imports TensorFlow

        if self._shared.get("y") is not batch.frames.y:
            self._shared.update(scores(batch.link, batch.frames, batch.paths), y=batch.frames.y)
        return self._shared[self.name]

    def value(self, *means: float) -> float:
        return float(np.sqrt(means[0]) if self.is_logarithmic else 10 * np.log10(means[0]))


def metrics_of(system: System) -> list[Metric]:
    """Those that the system's points tally."""
    sizes = system.sizes()
    built_in: list[Metric] = [] if sizes["is_bound"] or sizes["knows_channel"] else [NMSE()]
    if Rate.name in system.settings["link"].get("metrics", ()):
        built_in.append(Rate(system.bits_a_unit))
    if "sensing" in system.settings["link"].get("metrics", ()):
        built_in += Sensing.columns()
    return built_in + [system.target(table) for table in system.plugins if table.startswith(_TABLE)]


def _description(label: str, is_logarithmic: bool = True, has_interval: bool = True) -> dict[str, Any]:
    return {"label": str(label), "is_logarithmic": bool(is_logarithmic), "has_interval": bool(has_interval)}


def _described(metric: Metric) -> dict[str, Any]:
    return _description(metric.label or metric.name, metric.is_logarithmic, metric.has_interval)


_BUILT_IN = {
    **{name: _description(label) for name, label in RATES.items()},
    **{metric.name: _described(metric) for metric in (NMSE(), Rate(), *Sensing.columns())},
    "throughput": _description("Throughput (bit/s/occupied Hz)", is_logarithmic=False),
    "time": _description("Time for a frame (s)", has_interval=False),
}


def quantities(*settings: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """By name, the attributes of each rate and metric that systems with these settings may have."""
    tables = {table: keys for one in settings for table, keys in one.items() if table.startswith(_TABLE)}
    return _BUILT_IN | {table.removeprefix(_TABLE): keys for table, keys in tables.items()}


def _check(metrics: Sequence[Metric], columns: Collection[str]) -> None:
    if not isinstance(metrics, list | tuple) or not all(isinstance(metric, Metric) for metric in metrics):
        raise ScenarioError(
            f"metrics must be a list of instances of Metric, such as [Mine()], not {metrics!r}. "
            "A scenario names the built-in ones in sweep.metrics."
        )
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
    asked = [name for curve in scenario.curves for name in curve.metrics]
    _check(metrics, [*columns, *asked, *(Sensing.LABELS if "sensing" in asked else ())])
    plugins = {_TABLE + metric.name: metric for metric in metrics}
    tables = {
        table: {"kind": type(metric).__name__, "plugin": identity(metric)} | _described(metric)
        for table, metric in plugins.items()
    }

    def extended(system: System) -> System:
        if not plugins or system.sizes()["is_bound"]:
            return system
        return replace(system, settings=system.settings | tables, plugins=system.plugins | plugins)

    curves = [replace(one, systems={x: extended(y) for x, y in one.systems.items()}) for one in scenario.curves]
    return replace(scenario, curves=curves)


def derived(names: list[str], whole: Tally, tail: Tally, batch_size: int, efficiency: float | None) -> dict[str, Any]:
    """The estimates of these `DERIVED` metrics. A batch that is cut short, the `tail`, takes as long as a whole one.

    `efficiency` is that of the occupied band, so that a wider pulse does not pass for a faster link.
    """
    found = {}
    if "time" in names:
        found["time"] = Estimate((whole.seconds + tail.seconds) / (whole.frames + (batch_size if tail.frames else 0)))
    if "throughput" in names and efficiency is not None:
        value, low, high = (whole + tail).bler
        found["throughput"] = Estimate(*(efficiency * max(0.0, 1 - lost) for lost in (value, high, low)))
    return found
