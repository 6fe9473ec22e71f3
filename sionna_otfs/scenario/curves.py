"""The curves and points that a scenario asks for."""

from dataclasses import dataclass, field, replace
from typing import Any

from .system import System
from .tables import Sweep

_QUICK_BATCHES = 2


@dataclass(frozen=True)
class Budget:
    """The stopping rules. A point stops at the first that it meets. The first two apply only after `min_frames`.

    `target_ber` and `target_bler` stop a curve: the SNRs above a point that has ended below one are skipped.
    With `find_ber` or `find_bler`, only the two points around that rate run until a rule stops them.
    """

    target_frame_errors: int | None
    relative_precision: float | None
    min_frames: int
    max_frames: int
    max_seconds: float | None
    target_ber: float | None = None
    target_bler: float | None = None
    find_ber: float | None = None
    find_bler: float | None = None

    @classmethod
    def of(cls, sweep: dict[str, Any]) -> "Budget":
        """From a resolved ``[sweep]``."""
        keys = Sweep.model_construct(**sweep)
        limits = keys.min_frames, keys.max_frames, keys.max_seconds, keys.target_ber, keys.target_bler
        return cls(keys.frame_errors, keys.relative_precision, *limits, keys.find_ber, keys.find_bler)


def is_label(label: Any) -> bool:
    """Whether it is one line of text."""
    return isinstance(label, str) and bool(label.strip()) and min(label) >= " "


@dataclass(frozen=True)
class Curve:
    """One curve: a system for each value on the x axis, or for None when SNR is the x axis."""

    label: str
    systems: dict[float | None, System]
    snr_db: list[float]
    budget: Budget
    plot: dict[str, Any] = field(default_factory=dict)  # the keys of [plot] that are set
    metrics: list[str] = field(default_factory=list)  # the built-in ones that are asked for
    swept: dict[str, Any] = field(default_factory=dict)  # its values of the further keys of sweep.over


@dataclass(frozen=True)
class Scenario:
    """A checked scenario, from `load_scenario`.

    Attributes
    ----------
    name : The file's name without its suffix.
    title : The title of the plots.
    over : The setting on the x axis, such as ``"channel.speed_kmh"``, or None for SNR.
    curves : Each with its `label`, `snr_db`, `budget` and `systems`.
    chose_snr : Whether it sets ``sweep.snr``. If not, gains are in Eb/N0.

    Examples
    --------
    >>> scenario = so.load_scenario("quickstart")
    >>> [curve.label for curve in scenario.curves], scenario.over
    (['MLJSAPD', 'CMPD', 'EP'], None)
    """

    name: str
    title: str
    over: str | None
    curves: list[Curve]
    chose_snr: bool = False

    def quick(self) -> "Scenario":
        """This scenario with at most two batches per point, as a preview. A full run can continue from its counts."""

        def capped(curve: Curve) -> Curve:
            cap = _QUICK_BATCHES * min(system.batch_size for system in curve.systems.values())
            return replace(curve, budget=replace(curve.budget, max_frames=min(curve.budget.max_frames, cap)))

        return replace(self, curves=[capped(curve) for curve in self.curves])
