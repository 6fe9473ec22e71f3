"""All that is known of what earlier releases stored.

`migrate` gives a record today's form as it loads. What depends on the scenario is applied when a run resumes.

A change that gives other counts for the same scenario raises `REVISION`. A corrected algorithm also gets a line in
`CORRECTIONS`. A changed default needs no more, unless the record does not hold its value: see `FORMER_DEFAULTS`.
"""

import contextlib
import functools
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.keys import Keys
from ..scenario.plain import plain_kind
from ..scenario.reader import load_scenario
from ..scenario.registry import FAMILIES, built_in_kinds
from ..scenario.system import System
from ..scenario.tables import FIXED_TABLES, Sweep
from ..waveform.shaped import ZakKeys, ZakOTFS

Settings = dict[str, dict[str, Any]]
Values = dict[tuple[str, str], Any]  # by table and key

FORMAT_VERSION = 3
REVISION = 8
GRADED_WEIGHTS = 3  # since this revision, weights take all sizes, so that a heavy tail shows as few effective frames

RENAMED_KINDS: dict[tuple[str, str], str] = {("waveform", "ofdm-im"): "cp-ofdm"}  # by table and former name
# Records and fingerprints know each of our classes by its first public name, and a function by its first module.
FIRST_NAMES = {"Link": "OTFSLink", "Modulator": "OTFSModulator", "Demodulator": "OTFSDemodulator"}
BEFORE_THE_CHANNELS = ("snr", "max_doppler")  # a fingerprint lists the channel's arguments after these of a link
FIRST_MODULES = {
    "delay_doppler_matrix": "channel.delay_doppler",
    "load_paths": "channel.measured",
    "load_scenario": "scenario.reader",
    "operation_counts": "detection.message_passing.complexity",
    "papr": "analysis.papr",
    "papr_ccdf": "analysis.papr",
    "paths_from_rt": "channel.measured",
    "transmit_signal": "analysis.spectrum",
    "union_bound": "analysis.bound",
}

# Chunks only bound the memory, and a file's digest tells what it holds wherever it lies.
_IDLE = ("detector.chunk_size", "scheme.file", "scheme.along", "channel.file", "channel.columns", "link.values_a_frame")


def default(table: str, values: dict[str, Any], key: str) -> Any:
    """What `key` is when a table with these values leaves it out. None if it has no default."""
    if table in FAMILIES:
        kinds = built_in_kinds(table)
        if key == "kind":
            return next(iter(kinds))
        model: type[Keys] = kinds.get(values.get("kind", "")) or plain_kind(table)
    else:
        model = Sweep if table == "link" else FIXED_TABLES.get(table, Keys)
    field = model.model_fields.get(key)
    return None if field is None or field.is_required() else field.get_default(call_default_factory=True)


def differences(old: Settings, new: Settings) -> Iterator[tuple[str, str, Any, Any]]:
    """The table, key and two values of each setting that can change the counts, and differs.

    A key that is younger than the record counts as its default. So a new key's default must do what was done before.
    """
    for table in dict.fromkeys([*old, *new]):
        before, after = old.get(table, {}), new.get(table, {})
        for key in dict.fromkeys([*before, *after]):
            was = before[key] if key in before else default(table, after, key)
            is_idle = f"{table}.{key}" in _IDLE and "plugin" not in after  # a plugin's option may mean anything
            if was != after.get(key) and not is_idle:
                yield table, key, was, after.get(key)


def with_lasting_names(settings: Settings) -> Settings:
    """With today's names of kinds, and with each plugin that is one of our own classes named without its module."""
    found = {table: dict(keys) for table, keys in settings.items()}
    for table, keys in found.items():
        if ours := re.fullmatch(r"sionna_otfs(?:\.[\w.]+)?:(.+)", keys.get("plugin", "")):
            keys["plugin"] = f"sionna_otfs:{FIRST_NAMES.get(ours[1], ours[1])}"
        elif "plugin" not in keys and (table, keys.get("kind")) in RENAMED_KINDS:
            keys["kind"] = RENAMED_KINDS[table, keys["kind"]]
    return found


def is_comparable(stored: str | None, fingerprint: str) -> bool:
    """Whether a stored fingerprint would equal today's if the plugin were the same.

    The first ones were of bytecode. Those that begin with "source" took in the private attributes of our classes.
    """
    scheme = (stored or "").partition(":")[0]
    return scheme in ("public", "derived") or (scheme == "source" and fingerprint.startswith("public"))


class _Stored(NamedTuple):
    """A system, as the conditions of `CORRECTIONS` ask about it."""

    settings: Settings
    sizes: dict[str, Any]

    def get(self, name: str, otherwise: Any = None) -> Any:
        table, _, key = name.partition(".")
        return self.settings.get(table, {}).get(key, otherwise)

    def uses(self, table: str, *kinds: str) -> bool:
        return self.get(f"{table}.kind") in [RENAMED_KINDS.get((table, kind), kind) for kind in kinds]

    @property
    def units(self) -> int:
        return self.get("grid.num_delay_bins") * self.get("grid.num_doppler_bins")


def _errs_outside_fades(one: _Stored) -> bool:
    """Importance sampling sought only frames of little energy."""
    is_prone = one.units <= 64 or one.uses("waveform", "ofdm") or not one.uses("csi", "perfect")
    return one.get("link.importance_sampling") and is_prone


def _has_many_near_codewords(one: _Stored) -> bool:
    """Importance sampling left out the error events in which several blocks of one or two units move at once."""
    if not (one.get("link.importance_sampling") and one.get("scheme.kind") and one.uses("code", "none")):
        return False
    if one.get("antennas.num_tx", 1) * one.get("antennas.num_rx", 1) > 1 or one.get("channel.num_paths") == 1:
        return False
    width, height, active = (
        one.get(f"scheme.{key}", 1) for key in ("subframe_delay_bins", "subframe_doppler_bins", "num_active")
    )
    block = height if one.uses("scheme", "delay") else width if one.uses("scheme", "doppler") else 1
    # The events are sought in a window of 4 x 4 units, or of one subframe if that is larger.
    rows, columns = (min(4, one.get(f"grid.num_{axis}_bins")) for axis in ("doppler", "delay"))
    moves = max(1, rows // height) * max(1, columns // width) * min(active, width * height // block - active)
    is_listed = one.sizes["num_info_bits"] <= 12 and one.units <= 32
    return block <= 2 and one.units <= 256 and (is_listed or (moves > 1 and not one.uses("scheme", "none", "dual")))


def _may_be_misread(one: _Stored) -> bool:
    """A file of arrays could lose its Rice factor and Doppler shift, or have its axes mistaken.

    A record has the key `columns` once a later revision has read its file, and has found the same channels in it.
    """
    is_table = str(one.get("channel.file")).lower().endswith((".csv", ".tsv", ".txt", ".xlsx"))
    return one.uses("channel", "file") and "columns" not in one.settings["channel"] and not is_table


def _iterates_differently(one: _Stored) -> bool:
    """An embedded pilot's refinements ignored the decoder. A superimposed pilot's stopped before an estimated noise
    had settled, and went past their limit to serve the decoder's passes."""
    if not one.uses("csi", "smoothed") or one.uses("waveform", "ofdm"):
        return False
    refinements = one.get("csi.num_refinements") or 0
    if one.uses("pilot", "superimposed"):
        return one.get("csi.estimate_noise") or refinements < one.get("code.num_outer_iter", 1) - 1
    return refinements > 0 and not one.uses("code", "none")


def _has_rescaled_llrs(one: _Stored) -> bool:
    """The rake's LLRs were raw, and EP's with index modulation had one scaling for all channels.

    Their signs are the same as before, so only a decoder or a superimposed pilot's iterations can tell.
    """
    is_rescaled = one.uses("detector", "mrc") or (one.uses("detector", "ep") and not one.uses("scheme", "none"))
    is_soft = one.uses("pilot", "superimposed") and not one.uses("csi", "perfect")
    return is_rescaled and (is_soft or not one.uses("code", "none"))


def _ep_solver(one: _Stored) -> str | None:
    """The one that EP ran with. "auto" took the dense solver for the two waveforms of OFDM symbols."""
    solver = one.get("detector.solver", "auto") if one.uses("detector", "ep") else None
    is_by_symbol = one.uses("waveform", "ofdm-im", "dft-s-ofdm", "OFDM", "DFTSpreadOFDM")
    return "dense" if solver == "auto" and is_by_symbol else solver


def _trusted_the_noise(one: _Stored) -> bool:
    """Estimators took N0 for all the noise, and amplified whatever else their model lacked.

    A user's link may have any layers on its samples, and an estimator with any range.
    """
    if one.uses("csi", "threshold", "model-free"):  # they were told of a distortion that their pilot does not meet
        return "amplifier" in one.settings
    causes = [one.get(f"impairments.{name}") for name in ("linewidth_hz", "before_channel", "after_channel")]
    causes += [one.get("csi.max_doppler_hz") is not None, "amplifier" in one.settings, "sync" in one.settings]
    is_fitted = one.uses("csi", "smoothed", "paths", "ls", "SmoothedEstimator")
    return one.uses("csi", "PathEstimator") or (is_fitted and any(causes))


def _solved_whole_symbols(one: _Stored) -> bool:
    """EP and LMMSE took a full matrix for each of OFDM's symbols, however long."""
    is_auto = one.uses("detector", "ep", "lmmse", "mmse_ml") and one.get("detector.solver", "auto") == "auto"
    size = one.get("grid.num_delay_bins")
    if one.uses("waveform", "dft-s-ofdm", "DFTSpreadOFDM"):
        return is_auto and size * one.get("antennas.num_tx", 1) > 128
    is_ofdm = (is_auto and one.uses("waveform", "ofdm-im", "OFDM")) or one.get("waveform.receiver") == "lmmse"
    return is_ofdm and size >= 16


def _took_the_banded_solver(one: _Stored) -> bool:
    """The default solver took it for any number of taps, even for frames that the decoder would have corrected."""
    is_auto = one.uses("detector", "ep", "lmmse", "mmse_ml") and one.get("detector.solver", "auto") == "auto"
    return is_auto and one.sizes["num_codewords"] > 0 and one.sizes["num_taps"] > 16


# The revision that corrected an algorithm, its name in a note, and whether the counts of a system depend on it
CORRECTIONS: list[tuple[int, str, Callable[[_Stored], bool]]] = [
    (
        8,
        "EP with several transmit antennas",
        lambda one: one.uses("detector", "ep") and one.get("antennas.num_tx", 1) > 1,
    ),
    (8, "the solver of OFDM", _solved_whole_symbols),
    (8, "the choice of the banded solver", _took_the_banded_solver),
    (8, "the decoder's passes", lambda one: one.get("code.num_outer_iter", 1) > 1),
    (7, "EP on tiny frames", lambda one: _ep_solver(one) == "auto" and one.units <= 32),
    (7, "the estimators' noise level", _trusted_the_noise),
    (7, "the radar's search", lambda one: "sensing" in one.get("link.metrics", ())),
    (7, "a fault with TensorFlow 2.19", lambda one: "ran_on_tensorflow_2_19" in one.sizes),
    (4, "the scaling of the LLRs", _has_rescaled_llrs),
    (4, "the receiver's iterations", _iterates_differently),
    (4, "the reading of channel files", _may_be_misread),
    (3, "EP", lambda one: one.uses("detector", "ep")),
    (2, "LMMSE", lambda one: one.uses("detector", "lmmse")),
    (2, "MMSE-ML", lambda one: one.uses("detector", "mmse_ml")),
    (2, "the threshold estimator", lambda one: one.uses("csi", "threshold")),
    (2, "the smoothed estimator", lambda one: one.uses("csi", "smoothed")),
    (2, "the LS estimator", lambda one: one.uses("csi", "ls")),
    (3, "importance sampling", _errs_outside_fades),
    (3, "the union bound", lambda one: one.uses("detector", "union_bound") and one.units <= 256),
    (4, "importance sampling", _has_many_near_codewords),
]


def corrections_since(revision: int, settings: Settings, sizes: dict[str, Any]) -> list[str]:
    """The names of what has been corrected in a system after `revision`."""
    if "model" in settings:
        revision = max(revision, 6)  # the earlier conditions cannot read the tables that describe a user's link
    return [name for since, name, concerns in CORRECTIONS if since > revision and concerns(_Stored(settings, sizes))]


def outdated(revisions: Collection[int], settings: Settings, sizes: dict[str, Any]) -> str | None:
    """What is wrong with counts that come from these revisions, if anything."""
    if not (names := corrections_since(min(revisions, default=REVISION), settings, sizes)):
        return None
    is_mixed = names != corrections_since(max(revisions), settings, sizes)
    age = "mixes counts from before and after" if is_mixed else "counted before"
    return f"{age} the correction of {' and '.join(dict.fromkeys(names))}"


def _written(settings: Settings, values: Values) -> Settings:
    for (table, key), value in values.items():
        settings = settings | {table: settings.get(table, {}) | {key: value}}
    return settings


def _pilot_symbols(system: System) -> list[int] | None:
    """They were 5 in 16, whatever the Doppler shift."""
    count = system.grid.num_doppler_bins
    pilots = np.linspace(0, count - 1, max(1, round(5 * count / 16))).round().astype(int).tolist()
    former = replace(system, settings=_written(system.settings, {("waveform", "pilot_symbols"): pilots}))
    return pilots if system.csi.reads_pilot and former.num_bits != system.num_bits else None


def _pilot_power(system: System) -> float | None:
    """It followed from the scheme alone."""
    alone = system.part("scheme").build(system)
    if alone.pilot == system.scheme.pilot:
        return None
    return alone.pilot.share(alone) if alone.has_superimposed_pilot else float(10 * np.log10(alone.pilot_energy))


def _window(axis: int) -> Callable[[System], float]:
    """A radar searched up to one bin beyond its farthest target and its fastest one."""
    return lambda system: system.part("channel").ends(system)[axis] * system.part("channel").bins(system)[axis]


# The defaults whose values a record does not hold, since they were computed or the key did not exist. Each has the
# revision that changed it, its table, kind and key, and its former value for a system, or None if that is today's.
FORMER_DEFAULTS: list[tuple[int, str, str, str, Callable[[System], Any]]] = [
    (2, "waveform", "ofdm", "pilot_symbols", _pilot_symbols),
    (7, "pilot", "embedded", "power_db", _pilot_power),
    (7, "pilot", "superimposed", "energy_share", _pilot_power),
    (7, "code", "ldpc", "bit_interleaver", lambda one: False if one.part("code").sorts_bits(one) else None),
    (7, "channel", "targets", "max_range_m", _window(0)),
    (7, "channel", "targets", "max_speed_mps", _window(1)),
]


def former_defaults(system: System, revision: int) -> Values:
    """Those of the `FORMER_DEFAULTS` in `revision` that give this system another form than today's do."""
    found, settings = {}, system.settings
    for since, table, kind, key, former in FORMER_DEFAULTS:
        if revision < since and "model" not in settings and _Stored(settings, {}).uses(table, kind):
            unset = _written(settings, {(table, key): default(table, settings[table], key)})
            found[table, key] = former(replace(system, settings=unset))
    return {place: value for place, value in found.items() if value is not None}


def with_defaults(system: System, defaults: Values) -> System:
    """`system` as if these were the defaults. The keys that its scenario sets stay."""
    unset = {place: value for place, value in defaults.items() if ".".join(place) not in system.given}
    return replace(system, settings=_written(system.settings, unset)) if unset else system


def written_out(stored: Settings, system: System, revision: int) -> Settings:
    """The `stored` settings of `system`, with the former defaults for which they hold no value."""
    former, record = former_defaults(system, revision), _Stored(stored, {})
    return _written(stored, {place: x for place, x in former.items() if record.get(".".join(place)) is None})


def with_stored_values(system: System, stored: Settings, revision: int) -> System:
    """`system`, in which each key that its scenario leaves out has the value with which it was begun in `revision`.

    In today's revision no default has changed, so a key that differs was deleted. That is a change of the system.
    """
    if revision >= REVISION or "model" in stored or "model" in system.settings:
        return system
    settings, computed = dict(system.settings), [(table, key) for _, table, _, key, _ in FORMER_DEFAULTS]
    for table in (stored.keys() & settings.keys()) - {"link"}:
        old, new = stored[table], settings[table]
        if {"plugin", "digest"} & {*old, *new}:
            continue  # its code or its file is loaded already
        if old.get("kind") != new.get("kind"):
            if table == "waveform" or "kind" not in old or f"{table}.kind" in system.given:
                continue  # the waveform decides which tables there are
            new = {key: default(table, old, key) for key in ("kind", *built_in_kinds(table)[old["kind"]].model_fields)}
        kept = {key: old[key] for key in new.keys() & old.keys() if (table, key) not in computed}
        own = {key: x for key, x in settings[table].items() if f"{table}.{key}" in (*system.given, *_IDLE)}
        settings[table] = new | kept | own
    if settings != system.settings:
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            (begun := replace(system, settings=settings)).check()  # other keys may have changed, too
            return begun
    return system


def _band_factor(settings: Settings) -> float | None:
    """The occupied band over the sample rate. None if only a plugin knows the pulse."""
    if not (waveform := settings.get("waveform")) or "plugin" in waveform:
        return None
    if ZakKeys.model_fields.keys() <= waveform.keys():
        return ZakOTFS(**{key: waveform[key] for key in ZakKeys.model_fields}).delay_filter().width
    return 1 + (settings["channel"] | waveform)["rolloff"]  # ODDM has one of its own


@functools.cache
def _plainest() -> Settings:
    return load_scenario({"channel": {"kind": "awgn"}}).curves[0].systems[None].settings


def _ebno_offset_db(settings: Settings, sizes: dict[str, Any], revision: int) -> float | None:
    """Eb/N0 minus the SNR. None if the energy is that of a model, a plugin or a codebook's file."""
    if settings["link"]["snr"] == "ebno":
        return 0.0
    # The other tables change only the number of information bits, and may need a file or a plugin that is not at hand.
    sender = {x: settings[x] for x in settings.keys() & {"grid", "waveform", "scheme", "pilot", "antennas", "sync"}}
    if "model" in settings or any(table.keys() & {"plugin", "digest"} for table in sender.values()):
        return None
    channel = {("link", "snr"): settings["link"]["snr"], ("channel", "num_taps"): sizes["num_taps"]}
    tables = _written(_plainest() | sender, channel)
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        system = System(written_out(tables, System(tables), revision))
        if (offset := system.costs()[1]) is not None:
            return offset + 10 * math.log10(system.sizes()["num_info_bits"] / sizes["num_info_bits"])
    return None


def _from_format_1(system: dict[str, Any]) -> None:
    """It has no revisions or traits. All its counts are from revision 1."""
    one = _Stored(system["settings"], system["sizes"])
    system["sizes"] |= {"is_bound": one.uses("detector", "union_bound"), "knows_channel": one.uses("csi", "perfect")}
    for point in system["points"]:
        for name in point.keys() & {"whole", "tail"}:
            point[name]["revisions"] = [1]


def _from_format_2(system: dict[str, Any]) -> None:
    """It has sums of its own for the NMSE, and another name for `floor_prone_frames`."""
    for point in system["points"]:
        counted = np.zeros(2)
        for name in point.keys() & {"whole", "tail", "abandoned"}:
            tally = point[name]
            tally["floor_prone_frames"] = tally.pop("unaimed_frames", 0)
            totals = tally.pop("weighted_csi_error"), tally["weighted_channel_power"]
            if not system["sizes"]["knows_channel"] and tally["frames"]:
                tally["metrics"] = {"nmse": {"totals": totals}}
                counted += totals if name != "abandoned" else 0
        point["metrics"] = {"nmse": [float(counted[0] / counted[1])]} if counted[1] else {}


def migrate(record: dict[str, Any]) -> None:
    """Give the content of a ``results.json`` today's form."""
    # TensorFlow 2.19 misread the programs on disk. A record does not say which points it ran, so all are in doubt.
    versions = [run.get(name, "") for run in record["versions"] for name in ("tensorflow", "tensorflow-cpu")]
    for curve in record["curves"]:
        for system in curve["systems"]:
            settings = system["settings"] = with_lasting_names(system["settings"])
            for upgrade in (_from_format_1, _from_format_2)[record["format_version"] - 1 :]:
                upgrade(system)
            revision = curve.setdefault("revision", 1)
            if any(version.startswith("2.19.") for version in versions):
                system["sizes"]["ran_on_tensorflow_2_19"] = True
            if system.get("band_factor") is None:
                system["band_factor"] = _band_factor(settings)
                system["ebno_offset_db"] = _ebno_offset_db(settings, system["sizes"], revision)
            # 1/N0 is the default of scenarios alone, so any other definition was chosen.
            if "model" in settings or settings["link"]["snr"] != "symbol":
                record["chose_snr"] = True
