"""Algorithms that have been corrected, so that counts from before and after can be told apart.

A change that alters a result for the same settings raises `REVISION` and adds a line to `CORRECTIONS`.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

Settings = dict[str, dict[str, Any]]

REVISION = 3


class Correction(NamedTuple):
    """One algorithm as it has been since `revision`, and whether the counts of a system depend on it."""

    revision: int
    name: str
    concerns: Callable[[Settings], bool]


def _uses(table: str, kind: str) -> Callable[[Settings], bool]:
    return lambda settings: settings.get(table, {}).get("kind") == kind


def _errs_outside_fades(settings: Settings) -> bool:
    """Up to revision 2, importance sampling sought only frames of little energy."""
    if not settings["link"].get("importance_sampling") or "grid" not in settings:
        return False
    is_small = settings["grid"]["num_delay_bins"] * settings["grid"]["num_doppler_bins"] <= 64
    return is_small or _uses("waveform", "ofdm")(settings) or not _uses("csi", "perfect")(settings)


def _misses_tones(settings: Settings) -> bool:
    """Up to revision 2, the union bound seldom drew the pairs that carry it on a small frame."""
    is_bound = _uses("detector", "union_bound")(settings)
    return is_bound and settings["grid"]["num_delay_bins"] * settings["grid"]["num_doppler_bins"] <= 256


CORRECTIONS = (
    Correction(3, "EP", _uses("detector", "ep")),
    Correction(2, "LMMSE", _uses("detector", "lmmse")),
    Correction(2, "MMSE-ML", _uses("detector", "mmse_ml")),
    Correction(2, "the threshold estimator", _uses("csi", "threshold")),
    Correction(2, "the smoothed estimator", _uses("csi", "smoothed")),
    Correction(2, "the LS estimator", _uses("csi", "ls")),
    Correction(3, "importance sampling", _errs_outside_fades),
    Correction(3, "the union bound", _misses_tones),
)


def corrections_since(revision: int, settings: Settings) -> list[Correction]:
    """What has been corrected in a system after `revision`."""
    return [one for one in CORRECTIONS if one.revision > revision and one.concerns(settings)]


def outdated(revisions: Collection[int], settings: Settings) -> str | None:
    """What is wrong with counts that come from these revisions, if anything."""
    since_oldest = corrections_since(min(revisions, default=REVISION), settings)
    if not since_oldest:
        return None
    is_mixed = since_oldest != corrections_since(max(revisions), settings)
    names = " and ".join(dict.fromkeys(one.name for one in since_oldest))
    return f"{'mixes counts from before and after' if is_mixed else 'counted before'} the correction of {names}"
