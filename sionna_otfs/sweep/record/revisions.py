"""Algorithms that have been corrected, so that counts from before and after can be told apart.

A change that alters a result for the same settings raises `REVISION` and adds a line to `CORRECTIONS`.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from ...link.importance.limits import has_many_near_codewords, lists_codewords

Settings = dict[str, dict[str, Any]]

REVISION = 7


class Correction(NamedTuple):
    """One algorithm as it has been since `revision`, and whether the counts of a system depend on it.

    `concerns` gets the system's settings, with its sizes as one more table.
    """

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


def _has_many_near_codewords(settings: Settings) -> bool:
    """Up to revision 3, importance sampling left out the error events in which several small blocks move at once."""
    scheme, antennas = settings.get("scheme", {}), settings.get("antennas", {})
    if not settings["link"].get("importance_sampling") or "kind" not in scheme or not _uses("code", "none")(settings):
        return False
    if antennas.get("num_tx", 1) * antennas.get("num_rx", 1) > 1 or settings["channel"].get("num_paths") == 1:
        return False
    units = settings["grid"]["num_delay_bins"] * settings["grid"]["num_doppler_bins"]
    width, height = scheme["subframe_delay_bins"], scheme["subframe_doppler_bins"]
    block = {"delay": height, "doppler": width}.get(scheme["kind"], 1)
    if lists_codewords(block, units, settings["sizes"]["num_info_bits"]):
        return True
    # The events are sought in a window of 4 x 4 units, or of one subframe if that is larger.
    rows, columns = (min(4, settings["grid"][f"num_{axis}_bins"]) for axis in ("doppler", "delay"))
    subframes, active = max(1, rows // height) * max(1, columns // width), scheme["num_active"]
    moves = subframes * min(active, width * height // block - active)
    return scheme["kind"] not in ("none", "dual") and moves > 1 and has_many_near_codewords(block, units)


def _misses_tones(settings: Settings) -> bool:
    """Up to revision 2, the union bound seldom drew the pairs that carry it on a small frame."""
    is_bound = _uses("detector", "union_bound")(settings)
    return is_bound and settings["grid"]["num_delay_bins"] * settings["grid"]["num_doppler_bins"] <= 256


def _may_be_misread(settings: Settings) -> bool:
    """Up to revision 3, a file of arrays could lose its Rice factor and Doppler shift, or have its axes mistaken.

    A record has the key `columns` once a later revision has read its file, and has found the same channels in it.
    """
    channel = settings.get("channel", {})
    is_table = str(channel.get("file")).lower().endswith((".csv", ".tsv", ".txt", ".xlsx"))
    return channel.get("kind") == "file" and "columns" not in channel and not is_table


def _iterates_differently(settings: Settings) -> bool:
    """Up to revision 3, an embedded pilot's refinements ignored the decoder. A superimposed pilot's stopped before an
    estimated noise had settled, and went past their limit to serve the decoder's passes."""
    if not _uses("csi", "smoothed")(settings) or _uses("waveform", "ofdm")(settings):
        return False
    refinements, passes = settings["csi"].get("num_refinements") or 0, settings["code"].get("num_outer_iter", 1)
    if _uses("pilot", "superimposed")(settings):
        return bool(settings["csi"].get("estimate_noise")) or refinements < passes - 1
    return refinements > 0 and not _uses("code", "none")(settings)


def _has_rescaled_llrs(settings: Settings) -> bool:
    """Up to revision 3, the rake's LLRs were raw, and EP's with index modulation had one scaling for all channels.

    Their signs are the same as before, so only a decoder or a superimposed pilot's iterations can tell.
    """
    if not (_uses("detector", "mrc")(settings) or _uses("detector", "ep")(settings)):
        return False
    is_soft = _uses("pilot", "superimposed")(settings) and not _uses("csi", "perfect")(settings)
    is_rescaled = _uses("detector", "mrc")(settings) or not _uses("scheme", "none")(settings)
    return is_rescaled and (is_soft or not _uses("code", "none")(settings))


def _solves_streams(settings: Settings) -> bool:
    """Up to revision 4, EP on conjugate gradients ignored that the streams in one place of the grid interfere most.

    Up to revision 5, "auto" also gave noisy frames to the banded solver, which made more errors on them, and
    conjugate gradients failed at a high SNR with more transmit than receive antennas.
    The dense solver had none of these faults, and "auto" takes that for the two waveforms of OFDM symbols.
    """
    if not _uses("detector", "ep")(settings) or settings.get("antennas", {}).get("num_tx", 1) == 1:
        return False
    is_by_symbol = _uses("waveform", "ofdm-im")(settings) or _uses("waveform", "dft-s-ofdm")(settings)
    solver = settings["detector"].get("solver", "auto")
    return solver != "dense" and not (solver == "auto" and is_by_symbol)


def _trusted_the_noise(settings: Settings) -> bool:
    """Up to revision 6, estimators took N0 for all the noise, and amplified whatever else their model lacked.

    A user's link may have any layers on its samples, and an estimator with any range.
    """
    csi, impairments = settings.get("csi", {}), settings.get("impairments", {})
    if csi.get("kind") in ("threshold", "model-free"):  # they were told of a distortion that their pilot does not meet
        return "amplifier" in settings
    if csi.get("kind") not in ("smoothed", "paths", "ls", "SmoothedEstimator", "PathEstimator"):
        return False
    causes = (impairments.get(name) for name in ("linewidth_hz", "before_channel", "after_channel"))
    is_narrowed = csi.get("max_doppler_hz") is not None or csi["kind"] == "PathEstimator"
    return any(causes) or is_narrowed or "amplifier" in settings or "sync" in settings


def _has_tiny_frame(settings: Settings) -> bool:
    """Up to revision 6, EP's "auto" kept one variance even for a frame of 32 units, and made needless errors there."""
    if not _uses("detector", "ep")(settings) or settings["detector"].get("solver", "auto") != "auto":
        return False
    is_by_symbol = settings["waveform"]["kind"] in ("ofdm-im", "dft-s-ofdm", "OFDM", "DFTSpreadOFDM")
    return settings["grid"]["num_delay_bins"] * settings["grid"]["num_doppler_bins"] <= 32 and not is_by_symbol


CORRECTIONS = (
    Correction(7, "EP on tiny frames", _has_tiny_frame),
    Correction(7, "the estimators' noise level", _trusted_the_noise),
    Correction(7, "the radar's search", lambda settings: "sensing" in settings["link"].get("metrics", ())),
    Correction(7, "a fault with TensorFlow 2.19", lambda settings: "ran_on_tensorflow_2_19" in settings["sizes"]),
    Correction(6, "EP with several transmit antennas", _solves_streams),
    Correction(4, "the scaling of the LLRs", _has_rescaled_llrs),
    Correction(4, "the receiver's iterations", _iterates_differently),
    Correction(4, "the reading of channel files", _may_be_misread),
    Correction(3, "EP", _uses("detector", "ep")),
    Correction(2, "LMMSE", _uses("detector", "lmmse")),
    Correction(2, "MMSE-ML", _uses("detector", "mmse_ml")),
    Correction(2, "the threshold estimator", _uses("csi", "threshold")),
    Correction(2, "the smoothed estimator", _uses("csi", "smoothed")),
    Correction(2, "the LS estimator", _uses("csi", "ls")),
    Correction(3, "importance sampling", _errs_outside_fades),
    Correction(3, "the union bound", _misses_tones),
    Correction(4, "importance sampling", _has_many_near_codewords),
)


def deciding(settings: Settings) -> Settings:
    """Without the tables that only describe a model of the user's. Its fingerprint stands for them."""
    kept = [table for table in settings if table in ("model", "link") or table.startswith("metric ")]
    return {table: settings[table] for table in kept} if "model" in settings else settings


def corrections_since(revision: int, settings: Settings, sizes: dict[str, Any]) -> list[Correction]:
    """What has been corrected in a system after `revision`."""
    # Only those from revision 7 on can read the tables that describe a link of the user's.
    whole, own = (tables | {"sizes": sizes} for tables in (settings, deciding(settings)))
    return [one for one in CORRECTIONS if one.revision > revision and one.concerns(whole if one.revision > 6 else own)]


def outdated(revisions: Collection[int], settings: Settings, sizes: dict[str, Any]) -> str | None:
    """What is wrong with counts that come from these revisions, if anything."""
    since_oldest = corrections_since(min(revisions, default=REVISION), settings, sizes)
    if not since_oldest:
        return None
    is_mixed = since_oldest != corrections_since(max(revisions), settings, sizes)
    names = " and ".join(dict.fromkeys(one.name for one in since_oldest))
    return f"{'mixes counts from before and after' if is_mixed else 'counted before'} the correction of {names}"
