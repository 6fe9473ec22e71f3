"""Error rates with intervals taken over frames, and the sums by which two curves are compared on the same frames.

Frame i of a point belongs to group i mod G, and the record holds each group's sums of the weighted bit and block
error rates. Groups are independent of each other, and two points with the same random stream have the same frames in
the same groups. So the groups' sums give the covariance of two error rates, even where one point has run more frames
than the other, and their size does not grow with the frames.

The sums are kept as text: ``[rate, group]`` in little-endian float32, compressed by zlib and written in Base64.
An empty text means that they are not known.
"""

import base64
import zlib
from dataclasses import dataclass, field, fields
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from .migrations import GRADED_WEIGHTS

_GROUPS = 64  # a variance is then known to 18%, which widens an interval by 2%
_FEWEST = 16
_GROUPS_A_CURVE = 6400  # over all its points. Each takes up to 11 bytes
FEW_FRAMES = 10  # fewer effective frames than this behind an estimate cause a warning
_TAIL = 0.025
_BEYOND_PEAK = 2  # allows for the weights' heavy tail. With 1, the 95% intervals of EP and LMMSE covered only 90%
# A frame of this weight or more has not faded. If such frames carry half of an estimate, plain sampling has the
# smaller variance. One error of that kind may be luck, so on its own it must carry nine tenths.
UNFADED_WEIGHT, _FLOOR_SHARE, _LONE_FLOOR_SHARE = 2.0, 0.5, 0.9


def _packed(sums: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(sums.astype("<f4").tobytes())).decode()


def unpacked(groups: str) -> np.ndarray:
    """``[bit or block error rate, group]``. Raises a `ValueError` for a damaged text."""
    try:
        content = zlib.decompressobj().decompress(base64.b64decode(groups), 8 * _GROUPS)
    except zlib.error:
        content = b""
    sums = np.frombuffer(content, "<f4").reshape(2, -1).astype(float)
    if sums.shape[1] < _FEWEST or _GROUPS % sums.shape[1] or not np.isfinite(sums).all():
        raise ValueError("the sums of its groups of frames are damaged")
    return sums


def folded(values: np.ndarray, count: int) -> np.ndarray:
    """The sums of `count` groups, from frames or from more groups on the last axis."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % count)])
    return padded.reshape(*values.shape[:-1], -1, count).sum(axis=-2)


def groups_of(bit_rates: np.ndarray, block_rates: np.ndarray) -> str:
    """From the weighted rates of consecutive frames."""
    return _packed(folded(np.stack([bit_rates, block_rates]), _GROUPS))


def joined(first: str, frames: int, second: str) -> str:
    """The groups of `frames` frames and of those that follow them."""
    if not first or not second:
        return ""
    sums = unpacked(first), np.roll(unpacked(second), frames, axis=1)
    count = min(one.shape[1] for one in sums)
    return _packed(folded(sums[0], count) + folded(sums[1], count))


def fitted(groups: str, num_points: int) -> str:
    """With fewer groups, or none, if a curve has so many points that its record would grow by over 100 kB."""
    count = _GROUPS
    while count * num_points > _GROUPS_A_CURVE:
        count //= 2
    if count == _GROUPS or not groups:
        return groups
    return _packed(folded(unpacked(groups), count)) if count >= _FEWEST else ""


def deviations(groups: str, frames: int, is_block: bool) -> np.ndarray:
    """``[group]``: what each group adds to the relative error of a rate that is not 0."""
    sums = unpacked(groups)[int(is_block)]
    sizes = frames // sums.size + (np.arange(sums.size) < frames % sums.size)
    return sums / max(sums.sum(), np.finfo(float).tiny) - sizes / frames


@dataclass(frozen=True)
class Sums:
    """What an interval needs of each frame's weighted error rate."""

    total: float = 0.0
    squares: float = 0.0
    peak: float = 0.0
    hits: int = 0

    @classmethod
    def of(cls, values: np.ndarray) -> "Sums":
        total, squares = float(values.sum()), float(np.square(values).sum())
        return cls(total, squares, float(values.max()), int(np.count_nonzero(values)))

    def __add__(self, other: "Sums") -> "Sums":
        peak = max(self.peak, other.peak)
        return Sums(self.total + other.total, self.squares + other.squares, peak, self.hits + other.hits)

    @property
    def effective_frames(self) -> float:
        """The effective sample size: the squared sum of the frames' values over the sum of their squares."""
        return self.total**2 / self.squares if self.squares else 0.0


@dataclass(frozen=True)
class Moments:
    """Sums over frames of the weighted values that a metric measures, and of their products in pairs."""

    totals: tuple[float, ...] = ()
    products: tuple[float, ...] = ()  # only for a metric that has an interval

    @classmethod
    def of(cls, values: np.ndarray, has_interval: bool) -> "Moments":
        """From ``[frame, value]``."""
        products = np.ravel(values.T @ values).tolist() if has_interval else []
        return cls(tuple(float(column.sum()) for column in values.T), tuple(products))

    def __add__(self, other: "Moments") -> "Moments":
        pairs = (self.totals, other.totals), (self.products, other.products)
        return Moments(*(tuple(a + b for a, b in zip_longest(*pair, fillvalue=0.0)) for pair in pairs))


class Estimate(NamedTuple):
    """A metric's value and its 95% confidence interval. A field that the metric lacks is None."""

    value: float | None = None
    low: float | None = None
    high: float | None = None


class Interval(NamedTuple):
    """An error rate and its 95% confidence interval."""

    value: float
    low: float
    high: float


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    from scipy.special import gammaincinv  # slow to import

    return float(gammaincinv(mean**2 / variance, probability) * variance / mean)


def interval(
    sums: Sums,
    frames: int,
    max_weight: float = 1.0,
    worst_rate: float = 0.5,
    unseen_rate: float = 0.0,
    is_weighted: bool = False,
    tail: float = _TAIL,
) -> Interval:
    """An interval for the mean over frames of a weighted error rate. It misses on each side with the chance `tail`.

    The ends are quantiles of gamma distributions with the sample's mean and variance, which follow the skew
    of bursts. The upper end adds one more frame, as bad as the worst seen. With k frames in error, all k
    were milder than the median with probability 2^-k, so by that share the added frame is the worst possible.
    With `is_weighted`, k is their effective number, and the added frame is twice the worst. Where frames of full
    weight may err unseen, at a rate of `unseen_rate` each, it is at least one of those.
    Where nearly all frames err, weights can lift their mean over 1 by chance. It is then taken as 1. Only the
    union bound, which has no weights, can exceed 1.
    """
    if not sums.hits:
        bound = min(1.0, max_weight * -np.expm1(np.log(2 * tail) / frames))  # no bit errs unless its frame does
        return Interval(0.0, 0.0, float(bound))
    mean = sums.total / frames
    variance = (sums.squares / frames - mean**2) / (frames - 1) if frames > 1 else 0.0
    if variance <= 1e-12 * mean**2:  # frames that are all alike show no spread of their own
        variance = (mean * min(1.0, 2 / frames)) ** 2
    peak, seen = (_BEYOND_PEAK * sums.peak, sums.effective_frames) if is_weighted else (sums.peak, sums.hits)
    worst = max(peak, unseen_rate * max_weight)
    mean = mean if max_weight == 1 else min(mean, 1.0)
    extra = (worst + max(0.0, worst_rate * max_weight - worst) * 0.5**seen) / frames
    high = _gamma_quantile(mean + extra, variance + extra**2, 1 - tail)
    return Interval(mean, _gamma_quantile(mean, variance, tail), min(high, 1.0) if mean <= 1 else high)


@dataclass(frozen=True)
class UserTally:
    """The part of a `Tally` that is one user's."""

    bit_errors: int = 0
    bit_rate: Sums = field(default_factory=Sums)

    def __add__(self, other: "UserTally") -> "UserTally":
        return UserTally(self.bit_errors + other.bit_errors, self.bit_rate + other.bit_rate)


@dataclass(frozen=True)
class Tally:
    """The counts of some frames. Rates are sums over frames of the importance weight times the frame's rate."""

    frames: int = 0
    frame_errors: int = 0
    bit_errors: int = 0
    index_bit_errors: int = 0
    block_errors: int = 0
    bit_rate: Sums = field(default_factory=Sums)
    block_rate: Sums = field(default_factory=Sums)
    weighted_index_errors: float = 0.0
    weighted_channel_power: float = 0.0
    max_weight: float = 0.0
    seconds: float = 0.0
    unsolved_frames: int = 0  # on which the detector's solver gave up
    floor_prone_frames: int = 0  # which show a cause of errors other than fading, under importance sampling
    unfaded_rate: Sums = field(default_factory=Sums)  # the part of `bit_rate` from frames of `UNFADED_WEIGHT` or more
    revisions: tuple[int, ...] = ()  # of the algorithms that made the counts
    users: tuple[UserTally, ...] = ()  # if there are several
    metrics: dict[str, Moments] = field(default_factory=dict)  # by name
    groups: str = ""  # the sums of both rates over groups of frames, for comparisons in pairs

    def __add__(self, other: "Tally") -> "Tally":
        """The frames of `other` are those that follow."""
        names = [item.name for item in fields(self) if item.name != "metrics"]
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        sums["metrics"] = self.metrics | {
            name: self.metrics.get(name, Moments()) + x for name, x in other.metrics.items()
        }
        if self.frames and other.frames:
            sums["groups"] = joined(self.groups, self.frames, other.groups)
        sums["max_weight"] = max(self.max_weight, other.max_weight)
        sums["revisions"] = tuple(sorted(set(sums["revisions"])))
        sums["users"] = tuple(a + b for a, b in zip_longest(self.users, other.users, fillvalue=UserTally()))
        return Tally(**sums)

    def _unseen_rate(self, sums: Sums) -> float:
        """An error that importance sampling has missed is taken to be as bad as the mean block in error."""
        return sums.total / self.block_rate.total if self.floor_prone_frames and self.block_rate.total else 0.0

    @property
    def shows_floor(self) -> bool:
        """Whether the errors come from frames that have not faded, which importance sampling makes rarer."""
        share = _FLOOR_SHARE if self.unfaded_rate.hits > 1 else _LONE_FLOOR_SHARE
        return self.unfaded_rate.total > share * self.bit_rate.total

    @property
    def may_hide_floor(self) -> bool:
        """Whether there is reason to expect errors in frames that have not faded, and one would double the estimate."""
        return self.max_weight > 1 and self._unseen_rate(self.bit_rate) * self.max_weight > self.bit_rate.total

    @property
    def has_estimate(self) -> bool:
        """If not, the counts give only an upper bound: they hold no error, or may have missed most of the errors."""
        return self.bit_rate.hits > 0 and not self.may_hide_floor

    def _interval(self, sums: Sums, worst_rate: float, tail: float = _TAIL) -> Interval:
        is_weighted = self.max_weight != 1 and max(self.revisions, default=GRADED_WEIGHTS) >= GRADED_WEIGHTS
        return interval(sums, self.frames, self.max_weight, worst_rate, self._unseen_rate(sums), is_weighted, tail)

    def rates(self, tail: float) -> tuple[Interval, Interval]:
        """The BER and the BLER, with intervals that miss on each side with the chance `tail`."""
        return self._interval(self.bit_rate, 0.5, tail), self._interval(self.block_rate, 1.0, tail)

    @property
    def ber(self) -> Interval:
        return self._interval(self.bit_rate, worst_rate=0.5)

    @property
    def bler(self) -> Interval:
        return self._interval(self.block_rate, worst_rate=1.0)

    def user_ber(self, user: UserTally) -> Interval:
        return self._interval(user.bit_rate, worst_rate=0.5)

    @property
    def relative_precision(self) -> float:
        """Half the width of the BER's interval, over the BER."""
        ber = self.ber if self.bit_rate.hits else None
        return np.inf if ber is None else (ber.high - ber.low) / (2 * ber.value)
