"""Whatever `info` accepts, runs and has no false floor: `python -m benchmarks.cover [--seed N] [--workers N]`.

It draws a pairwise cover: systems among which every two settings meet, unless the scenario reader refuses them
together. The settings are the registered kinds, so a new kind or an installed plugin joins by itself. Most of those
systems hold a baseline, so a second cover has only the receivers that we recommend.

Each system runs with its defaults up to 60 dB. Its BER must fall, and must not rise again. Without a baseline, a floor
may be at most ten times that of the same link with perfect CSI and dense EP. The runs are kept in results/cover, so an
interrupted one continues.
"""

import argparse
import functools
import itertools
import os
import random
import sys
import typing
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import sionna_otfs as so
from sionna_otfs.mapping.modulations import CROSS, NAMED, SQUARE
from sionna_otfs.scenario.registry import FAMILIES, Registry
from sionna_otfs.scenario.tables import FIXED_TABLES

from .common import table

Tables = dict[str, dict[str, Any]]
Setting = tuple[str, int]  # a factor, and the number of one of its levels
Choice = dict[str, int]
Row = dict[str, Any]

REGISTRY = Registry()
SNR_DB = [-10, 15, 30, 60]
SWEEP = {"snr_db": SNR_DB, "batch_size": 16, "max_frames": 96, "relative_precision": 0.02, "same_frames": True}
GRIDS = [(16, 4), (12, 1), (4, 2), (4, 1)]  # a system gets the first that it accepts, since ML takes few bits
# Keys for any kind that has them. They make the channel short, and fill in what has no default.
KEYS: Tables = {
    "channel": {"precursor": 1, "max_delay_samples": 1, "delay_spread_ns": 100},
    "nr": {"mcs": 3},
    "custom": {"blocks": [[0, 1, 1, 0]], "patterns": [[1], [0]]},
    "targets": {"ranges_m": [0, 400], "speeds_mps": [10, -20], "max_range_m": 400, "max_speed_mps": 20},
    "fixed": {"gain_real": [0.8, 0.6], "delays_samples": [0, 0.7], "doppler_hz": [300, -500]},
}
PATHS = "gain_db,phase_deg,delay_ns,doppler_hz\n-2,0,0,300\n-4.4,90,3000,-500\n"
FILES = {"channel": "paths.csv", "scheme": "codebook.npy"}
_MUST_MEET: tuple[str, ...] = (
    "mljsapd 2to3",
    "smoothed 2to2",
    "mrc random",
    "ml ldpc",
    "afdm superimposed",
    "ofdm weighted",
)
_MUST_MEET += ("comb smoothed", "afdm embedded", "nr short-prefix")
# These keep the floor that their literature shows, or have an error in the CSI that the user asks for.
BASELINES = {
    "waveform": ("ofdm",),  # with its one-tap equaliser
    "detector": ("mljsapd", "cmpd", "mp", "lmmse", "mmse_ml", "mrc", "union_bound"),
    "csi": ("threshold", "model-free", "ls", "bounded", "gaussian"),
}
# The second cover. Its frame is the smallest on which a superimposed pilot gets no warning.
RECOMMENDED = {
    "detector": ("ep",),
    "csi": ("perfect", "smoothed", "paths"),
    "scheme": ("delay", "none"),
    "channel": ("random", "awgn", "tdl-a"),
}
_RECOMMENDED_GRID = 16, 8
_MOST_FLOOR = 10  # over the reference's
# The run spends its time compiling, which these flags cut to a third.
QUICK_COMPILING = (
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
)
_TRIES = 6  # systems on which a pair is tried before it counts as refused


def _choices(table: str, key: str) -> list[list[Tables]]:
    return [[{table: {key: value}}] for value in typing.get_args(FIXED_TABLES[table].model_fields[key].annotation)]


def _kinds(family: str, folder: Path) -> list[list[Tables]]:
    """Names that share one class, such as the TDLs, make one level. Each scheme is one, interleaved or not."""
    levels = dict[Any, list[Tables]]()
    for name in REGISTRY.names(family):
        keys = KEYS.get(family, {}) | KEYS.get(name, {}) | {"file": str(folder / FILES.get(family, ""))}
        own = {key: value for key, value in keys.items() if key in REGISTRY.kind(family, name).model_fields}
        if family == "scheme":
            levels[name] = [{family: {"kind": name} | own | more} for more in ({}, {"interleaved": True})]
        else:
            levels.setdefault(REGISTRY.loaded(family, name), []).append({family: {"kind": name} | own})
    return list(levels.values())


def factors(folder: Path) -> dict[str, list[list[Tables]]]:
    """By factor, its levels, of which the first is the default. A level's variants take turns."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / FILES["channel"]).write_text(PATHS)
    np.save(folder / FILES["scheme"], np.random.default_rng(0).normal(size=(8, 1, 4, 2)) @ [0.7, 0.7j])
    psk = [name for name in NAMED if name not in SQUARE | CROSS]
    modulations = [["qpsk"], ["bpsk"], [name for name, bits in SQUARE.items() if bits > 2], list(CROSS), psk]
    offset, noise = {"frequency_offset_hz": 100.0}, {"linewidth_hz": 1.0}
    impairments = [[offset], [noise], [offset | noise | {"known": False}]]
    return {family: _kinds(family, folder) for family in FAMILIES} | {
        "format": _choices("grid", "frame_format"),
        "modulation": [[{"scheme": {"modulation": name}} for name in level] for level in modulations],
        "antennas": [
            [{"antennas": {"num_tx": tx, "num_rx": rx}}] for tx, rx in ((1, 1), (1, 2), (2, 1), (2, 2), (2, 3))
        ],
        "impairments": [[{}], *([{"impairments": keys} for keys in level] for level in impairments)],
        "prefix": [[{}], [{"grid": {"prefix_length": 2}}]],
        "amplifier": [[{}], [{"amplifier": {"backoff_db": backoff}} for backoff in (6, 12)]],
        "sync": [[{}], [{"sync": {"enabled": True}}]],
        "sampling": [[{"sweep": {"importance_sampling": value}}] for value in (False, True)],
    }


def _recommended(every: dict[str, list[list[Tables]]]) -> dict[str, list[list[Tables]]]:
    """Of these factors, the levels that hold no baseline."""

    def is_kept(table: str, keys: dict[str, Any]) -> bool:
        kind = keys.get("kind")
        return kind is None or (kind in RECOMMENDED.get(table, [kind]) and kind not in BASELINES.get(table, ()))

    def kept(level: list[Tables]) -> list[Tables]:
        return [one for one in level if all(itertools.starmap(is_kept, one.items())) and not _is_uncorrected(one)]

    levels = {name: list(filter(None, map(kept, levels))) for name, levels in every.items()}
    # A system starts from the first levels, and one with an estimator tests more.
    estimated = {name: [*levels[name][1:], levels[name][0]] for name in ("pilot", "csi")}
    return levels | estimated | {"sampling": every["sampling"][:1]}


def _is_uncorrected(tables: Tables) -> bool:
    return not tables.get("impairments", {}).get("known", True)


def _merged(*parts: Tables) -> Tables:
    merged: Tables = {}
    for name, keys in itertools.chain.from_iterable(part.items() for part in parts):
        merged[name] = merged.get(name, {}) | keys
    return merged


def system_of(tables: Tables) -> so.System | None:
    """None if `info` refuses it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return so.load_scenario(tables).curves[0].systems[None]
        except so.ScenarioError:
            return None


def _pairs(choice: Choice) -> set[tuple[Setting, Setting]]:
    return set(itertools.combinations(sorted(choice.items()), 2))


class Cover:
    """A greedy pairwise cover, or without `pairwise` a few systems among which each setting occurs.

    With `recommended`, no system holds a baseline.

    Attributes
    ----------
    systems : The tables of each.
    refused : The pairs that no accepted system was found for, or that it ignores, as OFDM does the detector.
    """

    def __init__(self, folder: Path, seed: int = 0, pairwise: bool = True, recommended: bool = False) -> None:
        self.factors, self._rng = factors(folder), random.Random(seed)
        self._grids = [_RECOMMENDED_GRID] if recommended else GRIDS
        if recommended:
            self.factors = _recommended(self.factors)
        self.systems: list[Tables] = []
        self._accepted = functools.cache(self._try)
        self._turns = {(name, level): 0 for name, levels in self.factors.items() for level in range(len(levels))}
        self.refused = {pair for pair in itertools.combinations(sorted(self._turns), 2) if pair[0][0] != pair[1][0]}
        least, chosen = {setting: self._least(setting) for setting in self._turns}, list[Choice]()
        default = dict.fromkeys(self.factors, 0)
        # The pairs of the largest factors go first, since the others fit in beside them. Those that are left get a
        # second chance, when there are more systems to start from.
        sizes = {name: len(levels) for name, levels in self.factors.items()}
        for pair in 2 * sorted(sorted(self.refused), key=lambda pair: -sizes[pair[0][0]] * sizes[pair[1][0]]):
            if pair not in self.refused or not (pairwise or 0 in map(self._turns.get, pair)):
                continue
            near = [choice for choice in chosen if any(choice[name] == level for name, level in pair)]
            starts = [default | least[pair[0]] | least[pair[1]], *self._rng.sample(near, min(len(near), _TRIES))]
            start = next((one for one in (start | dict(pair) for start in starts) if pair in self._covered(one)), None)
            if start is not None:
                chosen.append(self._improved(start, pair))
                self._keep(chosen[-1])

    def _try(self, *variants: tuple[str, int, int]) -> tuple[Tables, Choice] | None:
        """The tables, and the settings that have an effect."""
        parts = {name: self.factors[name][level][variant] for name, level, variant in variants}
        for delay, doppler in self._grids:
            grid = {"num_delay_bins": delay, "num_doppler_bins": doppler}
            tables = _merged({"grid": grid, "scheme": {"subframe_doppler_bins": min(doppler, 2)}}, *parts.values())
            known = {"kind", *REGISTRY.kind("scheme", tables["scheme"]["kind"]).model_fields}
            tables["scheme"] = {key: value for key, value in tables["scheme"].items() if key in known}
            if system := system_of(tables):
                kept = system.settings | {"sweep": system.settings["link"]}
                return tables, {
                    name: level
                    for name, level, _ in variants
                    if all(keys.items() <= kept.get(table, {}).items() for table, keys in parts[name].items())
                }
        return None

    def _found(self, choice: Choice) -> tuple[Tables, Choice] | None:
        """With the variants whose turn it is, or else with the first of each level."""
        turns = [(name, at, self._turns[name, at] % len(self.factors[name][at])) for name, at in sorted(choice.items())]
        return self._accepted(*turns) or self._accepted(*((name, at, 0) for name, at, _ in turns))

    def _covered(self, choice: Choice) -> set[tuple[Setting, Setting]]:
        found = self._found(choice)
        return _pairs(found[1]) & self.refused if found else set()

    def _least(self, setting: Setting) -> Choice:
        """The setting, with one more if it needs that, as an estimator needs a pilot."""
        for other in [setting, *self._turns]:
            if self._found(dict.fromkeys(self.factors, 0) | (choice := dict([other, setting]))):
                return {name: level for name, level in choice.items() if level}
        raise ValueError(f"No system is accepted with {self.factors[setting[0]][setting[1]]}. Add its keys to KEYS.")

    def _improved(self, choice: Choice, pair: tuple[Setting, Setting]) -> Choice:
        """One factor after another takes the accepted level that covers the most new pairs."""
        for name in 2 * self._rng.sample(free := [name for name in self.factors if name not in dict(pair)], len(free)):
            options = [choice | {name: level} for level in range(len(self.factors[name]))]
            count = len(self._covered(choice))
            for option in sorted(options, key=lambda option: -len(_pairs(option) & self.refused)):
                if len(_pairs(option) & self.refused) <= count:
                    break
                if pair in (covered := self._covered(option)) and len(covered) > count:
                    choice = option
                    break
        return choice

    def _keep(self, choice: Choice) -> None:
        tables, effective = self._found(choice) or ({}, {})
        self.systems.append(tables)
        self.refused -= _pairs(effective)
        for setting in effective.items():
            self._turns[setting] += 1


def label(tables: Tables) -> str:
    """The settings in a few words."""
    grid, antennas = tables["grid"], tables["antennas"]
    words = [tables[name]["kind"] for name in FAMILIES]
    words += [
        tables["scheme"].get("modulation", ""),
        grid["frame_format"],
        f"{antennas['num_tx']}to{antennas['num_rx']}",
    ]
    impairments = tables.get("impairments", {})
    if _is_uncorrected(tables):
        words.append("uncorrected")
    elif impairments:
        words.append("phase-noise" if "linewidth_hz" in impairments else "offset")
    words += [table for table in ("amplifier", "sync") if table in tables]
    words += ["short-prefix"] if "prefix_length" in grid else []
    words += ["interleaved"] * tables["scheme"].get("interleaved", False)
    return " ".join(filter(None, words + ["weighted"] * tables["sweep"]["importance_sampling"]))


def _rises(before: Row, after: Row) -> bool:
    """By the intervals, or else by four standard errors of the frames in error, which shows more at a low BER."""
    more, both = after["frame_errors"] - before["frame_errors"], after["frame_errors"] + before["frame_errors"]
    is_higher = None not in (after["ber"], before["ber"]) and after["ber"] > before["ber"]  # a bound alone has no BER
    has_more_frames = after["frames"] == before["frames"] and more > 4 * both**0.5 and is_higher
    return after["ber_low"] > before["ber_high"] or has_more_frames


def faults(rows: list[Row], reference: Row | None, is_warned_of: bool) -> Iterator[str]:
    """Of a system's rows, from the lowest SNR up. A warning may excuse a high BER, but never one that rises."""
    if len(rows) < len(SNR_DB):
        yield "did not run"
        return
    low, *others, high = rows
    is_idle_bound = "far over" in high["note"]
    if min(row["ber_high"] for row in (*others, high)) >= low["ber_low"] and not (is_warned_of or is_idle_bound):
        yield "does not fall"
    if not is_idle_bound and any(itertools.starmap(_rises, itertools.combinations(rows, 2))):
        yield "rises"
    if reference is not None and high["bit_errors"]:
        # Three errors more than were counted is as many as chance can hide.
        floor = (reference["ber"] or 0) + 3 / (reference["frames"] * reference["bits"])
        if high["ber_low"] > _MOST_FLOOR * floor:
            yield f"has a floor, where the reference has {reference['ber'] or 0:.2g}"


def _is_warned_of(tables: Tables) -> bool:
    system = system_of(tables)
    return system is not None and bool(system.warnings())


def _may_have_floor(tables: Tables) -> bool:
    is_baseline = any(tables[table]["kind"] in kinds for table, kinds in BASELINES.items())
    is_told_wrongly = _is_uncorrected(tables) and tables["csi"]["kind"] == "perfect"
    return is_baseline or is_told_wrongly or _is_warned_of(tables)


def _reference(tables: Tables) -> Tables:
    """The same link at the highest SNR, with perfect CSI and dense EP."""
    ideal = {"csi": {"kind": "perfect"}, "detector": {"kind": "ep", "solver": "dense"}}
    known = {"impairments": {"known": True}} if "impairments" in tables else {}
    return _merged(tables | ideal, known, {"sweep": {"snr_db": SNR_DB[-1:]}})


def _fewer_frames(tables: Tables) -> Tables:
    """An estimate that is warned of seldom settles. Each frame then takes all passes, and needs the slowest solver."""
    is_slow = tables["pilot"]["kind"] == "superimposed" and tables["csi"]["kind"] == "smoothed"
    return {"sweep": {"max_frames": SWEEP["batch_size"]}} if is_slow and _is_warned_of(tables) else {}


def _run(systems: dict[str, Tables], out: Path, workers: int | None) -> dict[str, list[Row]]:
    """The rows of each, with the bits of a frame."""
    curves = [_merged(tables, _fewer_frames(tables)) | {"label": name} for name, tables in systems.items()]
    try:
        rows = so.run_scenario({"sweep": SWEEP, "curve": curves}, out, workers=workers).rows() if curves else []
    except so.ScenarioError as error:
        print(error)
        rows = so.load_results(out).rows()
    bits = {name: {"bits": system_of(tables).sizes()["num_info_bits"]} for name, tables in systems.items()}
    return {name: [row | bits[name] for row in rows if row["curve"] == name] for name in systems}


def _check(cover: Cover, folder: Path, workers: int | None, words: list[str]) -> bool:
    systems = {label(tables): tables for tables in cover.systems}
    systems = {name: tables for name, tables in systems.items() if not words or set(words) & set(name.split())}
    rows = _run(systems, folder / "run", workers)
    held = {name: tables for name, tables in systems.items() if not _may_have_floor(tables)}
    erring = {name: _reference(held[name]) for name in held if rows[name] and rows[name][-1]["bit_errors"]}
    references, faulty = _run(erring, folder / "references", workers), []
    for name, tables in systems.items():
        reference = next(iter(references.get(name, [])), None)
        found = list(faults(rows[name], reference, _is_warned_of(tables)))
        if name in erring and reference is None:
            found.append("its reference did not run")
        if found:
            faulty.append(
                [
                    name,
                    ", ".join(found),
                    ", ".join(f"{row['ber_high'] if row['ber'] is None else row['ber']:.2g}" for row in rows[name]),
                ]
            )
    print(f"{len(systems) - len(faulty)} of {len(systems)} systems pass. {len(held)} of them may have no floor.\n")
    table(["System", "Fault", f"BER at {SNR_DB} dB"], faulty)
    return not faulty


def main(seed: int, workers: int | None, only: str | None, words: list[str]) -> int:
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
    warnings.simplefilter("ignore")
    folder, passed = Path(f"results/cover/{seed}").resolve(), []
    if only != "all":
        passed.append(_check(Cover(folder, seed, recommended=True), folder / "recommended", workers, words))
    if only != "recommended":
        cover = Cover(folder, seed)
        for pair in _MUST_MEET:
            assert any(set(pair.split()) <= set(label(one).split()) for one in cover.systems), f"{pair} is refused"
        passed.append(_check(cover, folder / "all", workers, words))
    return not all(passed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--only", choices=["recommended", "all"], help="one of the two covers")
    parser.add_argument("words", nargs="*", help="run only the systems whose label has one of these, such as comb")
    sys.exit(main(**vars(parser.parse_args())))
