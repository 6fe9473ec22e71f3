"""What a reader should know of a point before trusting it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..channel.span import FAR_POWER
from .migrations import Settings, outdated
from .statistics import FEW_FRAMES, Tally

_CHANCE = 1e-6  # the probability that fading alone gives a point the note on the channel's power
_IDLE_BOUND = 100  # a useful union bound also passes 1 at its lowest SNRs, but not by this much
_FALSE_RISE = 0.01  # a bound on the chance that a curve which never rises is said to. See `rises`


class Note(NamedTuple):
    """The text for a point's row, and what a run adds to it in a warning. With no advice there is no warning."""

    text: str
    advice: str = ""


def _far_power_db(tally: Tally, nominal_power: float) -> str | None:
    """The mean power of the taps, if it is further from the nominal one than fading explains."""
    power = tally.weighted_channel_power / tally.frames / nominal_power
    if 1 / FAR_POWER <= power <= FAR_POWER:
        return None
    from scipy.special import gammainc  # slow to import

    # Flat Rayleigh fading spreads the most. The sum of its frames' powers follows a gamma distribution.
    if _CHANCE < gammainc(tally.frames, tally.frames * power) < 1 - _CHANCE:
        return None
    return f"{10 * math.log10(power):+.1f} dB" if power > 0 else "0"


def notes(settings: Settings, sizes: dict[str, Any], tally: Tally, abandoned: int = 0) -> Iterator[Note]:
    """The notes on a point that has frames. It may have given up importance sampling after `abandoned` others."""
    is_weighted = settings["link"]["importance_sampling"]
    if not tally.bit_rate.hits:
        yield Note("no errors: upper bound")
    elif tally.has_estimate and (effective := tally.bit_rate.effective_frames) < FEW_FRAMES:
        advice = "The interval is itself uncertain: run more frames." if is_weighted else ""
        yield Note(f"few frames carry the estimate (about {effective:.0f})", advice)
    if sizes["is_bound"] and tally.bit_rate.total > _IDLE_BOUND * tally.frames:
        advice = "It sums over all competing codewords, so it needs a frame of few bits. Use the genie for larger ones."
        yield Note("the bound is far over 1 and says nothing", advice)
    # The bound draws no taps. Importance sampling runs only on models of unit power, and blurs the mean.
    if not (sizes["is_bound"] or is_weighted) and (level := _far_power_db(tally, sizes.get("nominal_power", 1))):
        advice = 'The SNR assumes 0 dB. Unless that is intended, set that key to "average" or "frame".'
        yield Note(f"the channel delivers a power of {level}: see channel.normalize_taps", advice)
    if count := tally.unsolved_frames:
        text = f"the detector's solver gave up on {count} frame{'s' if count > 1 else ''}"
        yield Note(f"{text}; use the solver auto, and a smaller frame or fewer taps", "The BER may be too high.")
    if abandoned:
        yield Note(f"plain sampling: after {abandoned} weighted frames the errors showed a floor")
    elif tally.may_hide_floor:
        yield Note("too few frames to rule out a floor: upper bound", "Raise sweep.max_frames for an estimate.")
    if age := outdated(tally.revisions, settings, sizes):
        yield Note(age)  # a run warns of this as it begins


def rises(tallies: Mapping[float, Tally]) -> dict[float, Note]:
    """By SNR, a note for each point whose BER is surely higher than at some lower SNR.

    That is so if the intervals of the two points do not overlap. Those of the BLER count too if the estimate of the BER
    has risen, since a point with few errors bounds its BLER far more tightly than its BER. If neither true rate ever
    rises, a note needs one of the 4 n ends of the intervals of n points to be wrong. Each end gets the chance
    `_FALSE_RISE` / (4 n) of that, so the bound holds for any number of points, and also if they share their frames.
    """
    found: dict[float, Note] = {}
    best: list[tuple[float, float, float]] = [(math.inf, 0.0, 0.0)] * 2  # each rate's least upper end, its BER and SNR
    for snr_db, tally in sorted(tallies.items()):
        rates = tally.rates(_FALSE_RISE / (4 * len(tallies)))
        ber = rates[0].value
        if lower := [at_db for rate, (high, was, at_db) in zip(rates, best) if rate.low > high and ber > was]:
            found[snr_db] = Note(
                f"the BER rises with the SNR: it is lower at {lower[0]:g} dB",
                "Less noise should not cause more errors. The receiver may trust a model that lacks something which "
                "the link has, such as an impairment or the error of its channel estimate.",
            )
        best = [min(old, (rate.high, ber, snr_db)) for old, rate in zip(best, rates)]
    return found
