"""From a ratio at each SNR to one verdict."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..sweep.statistics import Interval

AGREE, DISAGREE, UNDECIDED, NOT_JUDGED = "agree", "DISAGREE", "need more frames", "not judged"
AGREE_WHEN_SHRUNK = "agree only on a smaller frame"

_CLOSE = 2.0  # two rates agree once their ratio is known to be within this factor of 1
# A run compares at dozens of points, so a disagreement must hold at three standard errors, and not only at two.
_CAUTION = 1.5


class Verdict(NamedTuple):
    word: str
    evidence: str


def _is_beyond(found: Interval, allowed: float, is_two_sided: bool) -> bool:
    low = found.low * (found.low / found.value) ** (_CAUTION - 1) if found.low > 0 else 0.0
    high = found.high * (found.high / found.value) ** (_CAUTION - 1) if found.value > 0 else found.high
    return low > allowed or (is_two_sided and high < 1 / allowed)


def _shown(snr_db: float, found: Interval) -> str:
    if math.isinf(found.high):
        return f"over {found.low:.3g} at {snr_db:g} dB"
    if found.low <= 0:
        return f"under {found.high:.3g} at {snr_db:g} dB"
    return f"{found.value:.3g} ({found.low:.3g} to {found.high:.3g}) at {snr_db:g} dB"


def verdict(
    ratios: Mapping[float, Interval | None],
    name: str,
    allowed: float,
    is_two_sided: bool = True,
    others: Sequence[tuple[str, Mapping[float, Interval]]] = (),
) -> Verdict:
    """Two rates disagree if their ratio lies beyond the `allowed` factor at any SNR, or if one of the `others` does.

    They agree if it is close to 1 at some SNR, unless another SNR suggests, without proof, that it is far from 1.
    """
    for label, each in ((name, ratios), *others):
        if beyond := [_shown(snr, x) for snr, x in each.items() if x and _is_beyond(x, allowed, is_two_sided)]:
            return Verdict(DISAGREE, f"{label} is {', '.join(beyond)}")
    known = {snr: x for snr, x in ratios.items() if x is not None}
    close = {snr: x for snr, x in known.items() if x.high < _CLOSE and (x.low > 1 / _CLOSE or not is_two_sided)}
    suspect = {
        snr: x
        for snr, x in known.items()
        if snr not in close and (x.low > allowed or (is_two_sided and x.high < 1 / allowed))
    }
    if suspect:
        return Verdict(UNDECIDED, f"{name} is {', '.join(_shown(*item) for item in suspect.items())}")
    rest = ", ".join(f"{snr:g}" for snr in ratios if snr not in close)
    if not close:
        return Verdict(UNDECIDED, f"too few errors at {rest} dB")
    return Verdict(AGREE, f"{name} is {_shown(*max(close.items()))}" + f"; too few errors at {rest} dB" * bool(rest))
