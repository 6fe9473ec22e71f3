"""Results: the JSON record that a run keeps, and the table that follows from it."""

import csv
import functools
import io
import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from ...scenario.errors import ScenarioError
from ..groups import unpacked
from ..metrics import NMSE, described, estimate
from ..statistics import Estimate, Moments, Tally
from ..tasks import stream_of
from .changes import key_name
from .costs import stored_band_factor, stored_ebno_offset_db
from .crossing import Point
from .derived import DERIVED, derived
from .gains import Line, gain_rows
from .notes import Note, notes, rises
from .revisions import REVISION, outdated

FORMAT = "sionna-otfs-results"
FORMAT_VERSION = 3
RECORD_NAME = "results.json"
_FIX = "Restore it, or use another folder."
_OTHER_FILES = {".csv": "a CSV table", ".xlsx": "a workbook", ".toml": "a scenario", ".mat": "a MATLAB file"}
_OTHER_FILES |= dict.fromkeys((".png", ".pdf", ".svg"), "a picture")
_BOOKKEEPING = ("plugin", "digest", "sizes", "values_a_frame", "bits_a_unit", "is_factory", "mode", "metrics")
_MARK = " [uncorrected counts]"
COLUMNS = [
    "curve",
    "snr_db",
    "ber",
    "ber_low",
    "ber_high",
    "frames",
    "frame_errors",
    "bit_errors",
    "upper_bound",
    "snr_definition",
    "index_bit_errors",
    "symbol_bit_errors",
    "index_ber",
    "symbol_ber",
    "bler",
    "bler_low",
    "bler_high",
    "block_errors",
    "nmse",
    "spectral_efficiency",
    "effective_frames",
    "stopped_by",
    "note",
    "occupied_spectral_efficiency",
]


_UnlessEmpty = Annotated[Tally, Field(exclude_if=lambda tally: not tally.frames)]


@dataclass
class PointResult:
    """The counts at one SNR. A last batch that `max_frames` cut short is kept apart, to be run again whole.

    `abandoned` holds the counts of importance sampling that showed an error floor. The point then restarts without it.
    `metrics` holds the value of each, by name, so that a record can be read without the metrics' classes.
    """

    snr_db: float
    whole: _UnlessEmpty = field(default_factory=Tally)
    tail: _UnlessEmpty = field(default_factory=Tally)
    stopped_by: str | None = None
    abandoned: _UnlessEmpty = field(default_factory=Tally)
    metrics: dict[str, Estimate] = field(default_factory=dict)

    @property
    def tally(self) -> Tally:
        return self.whole + self.tail


@dataclass
class SystemResult:
    """The points of one system: a whole curve, or one value `x` of its x axis.

    `plugins` holds the fingerprints of the user's detector and channel, by table. `band_factor` and `ebno_offset_db`
    are the `System.costs`, which older records lack.
    """

    x: float | None
    settings: dict[str, dict[str, Any]]
    sizes: dict[str, Any]
    points: list[PointResult] = field(default_factory=list)
    plugins: dict[str, str] = field(default_factory=dict)
    band_factor: float | None = None
    ebno_offset_db: float | None = None

    def noted_points(self) -> list[tuple[PointResult, Tally, list[Note]]]:
        """The points that have frames, in order, with their counts and their notes."""
        points = sorted(self.points, key=lambda point: point.snr_db)
        tallies = {point.snr_db: tally for point in points if (tally := point.tally).frames}
        rising, found = {} if self.sizes["is_bound"] else rises(tallies), []
        for point in points:
            if point.snr_db in tallies:
                tally = tallies[point.snr_db]
                own = notes(self.settings, self.sizes, tally, point.abandoned.frames)
                found.append((point, tally, [*own, rising[point.snr_db]] if point.snr_db in rising else own))
        return found


@dataclass
class CurveResult:
    """`revision` is the one in which the curve was begun. It keeps the frame that the defaults gave then."""

    label: str
    budget: dict[str, Any]
    systems: list[SystemResult] = field(default_factory=list)
    revision: int = REVISION
    plot: dict[str, Any] = field(default_factory=dict)
    derived: list[str] = field(default_factory=list)  # the metrics that its rows show
    swept: dict[str, Any] = field(default_factory=dict)  # its values of the further keys of sweep.over


def _row(curve: CurveResult, system: SystemResult, point: PointResult, tally: Tally, own: list[Note]) -> dict[str, Any]:
    sizes, settings = system.sizes, system.settings
    ber, effective = tally.ber, tally.bit_rate.effective_frames
    band = system.band_factor or stored_band_factor(settings)
    efficiency = band and sizes["spectral_efficiency"] / band
    row: dict[str, Any] = dict.fromkeys(COLUMNS) | {
        "curve": curve.label,
        "snr_db": point.snr_db,
        "ber": ber.value,
        "ber_low": ber.low,
        "ber_high": ber.high,
        "frames": tally.frames,
        "frame_errors": tally.frame_errors,
        "bit_errors": tally.bit_errors,
        "upper_bound": not tally.has_estimate,
        "snr_definition": settings["link"]["snr"],
        "spectral_efficiency": sizes["spectral_efficiency"],
        "effective_frames": effective,
        "stopped_by": point.stopped_by or "unfinished",
        "note": "; ".join(note.text for note in own),
        "occupied_spectral_efficiency": efficiency,
    }
    if sizes["is_bound"]:
        return row
    row |= dict(zip(("bler", "bler_low", "bler_high"), tally.bler), block_errors=tally.block_errors)
    if not sizes["num_codewords"]:
        index_bits, bits = sizes["num_index_bits"], sizes["num_info_bits"]
        row |= {
            "index_bit_errors": tally.index_bit_errors,
            "symbol_bit_errors": tally.bit_errors - tally.index_bit_errors,
        }
        if row["index_bit_errors"]:
            row["index_ber"] = tally.weighted_index_errors / (tally.frames * index_bits)
        if row["symbol_bit_errors"]:
            row["symbol_ber"] = (tally.bit_rate.total * bits - tally.weighted_index_errors) / (
                tally.frames * (bits - index_bits)
            )
    for number, user in enumerate(tally.users, 1):
        values = *tally.user_ber(user), user.bit_errors
        row |= {
            f"user_{number}_{name}": value for name, value in zip(("ber", "ber_low", "ber_high", "bit_errors"), values)
        }
    if tally.may_hide_floor:  # the mean of the counts may be a hundred times too low, but their interval holds
        row |= {name: None for name in row if name.endswith(("ber", "bler"))}
    metrics = point.metrics
    if curve.derived:
        more = derived(point.whole, point.tail, settings["link"]["batch_size"], efficiency)
        metrics = {name: found for name, found in more.items() if name in curve.derived} | metrics
    for name, found in metrics.items():
        ends = ("", "_low", "_high") if (DERIVED | described(settings))[name]["has_interval"] else ("",)
        row |= {name + end: value for end, value in zip(ends, found)}
    return row


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}"
    # A spreadsheet would run these as formulas.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _flat(settings: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The settings under the names that a scenario gives them."""
    return {
        key_name(table, key): value
        for table, keys in settings.items()
        for key, value in keys.items()
        if key not in _BOOKKEEPING and not table.startswith("metric ")
    }


def csv_text(names: list[str], rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def points_of(system: SystemResult) -> list[Point]:
    """Those that have frames, in order, with what decides their random numbers."""
    link, points = system.settings["link"], []
    for point, tally, own in system.noted_points():
        stream = *stream_of(system.settings, point.snr_db), link["batch_size"]
        texts = [note.text for note in own] + ([] if point.stopped_by else ["unfinished"])
        points.append(Point(point.snr_db, tally, stream, texts))
    return points


def _line(head: dict[str, Any], system: SystemResult) -> Line:
    settings, offset = system.settings, system.ebno_offset_db
    offset = stored_ebno_offset_db(settings, system.sizes) if offset is None else offset
    sender = [settings.get(table) for table in ("model", "grid", "waveform", "scheme", "pilot", "sync")]
    sender += [system.sizes.get(size) for size in ("num_info_bits", "num_taps")]
    return Line(head, system.x, settings["link"]["snr"], system.sizes["is_bound"], points_of(system), offset, sender)


@dataclass
class Results:
    """What a sweep has counted, from `run_scenario` or `load_results`.

    Attributes
    ----------
    title : The scenario's title.
    over : The setting on the x axis, or None for SNR.
    versions : The library versions of each run that contributed.
    curves : The resolved settings and the raw counts. `rows` is the way to read them.
    chose_snr : Whether the scenario set ``sweep.snr``.

    Examples
    --------
    >>> tables = {"grid": {"num_delay_bins": 8, "num_doppler_bins": 4}, "detector": {"kind": "genie"}}
    >>> results = so.run_scenario(tables | {"sweep": {"snr_db": 5, "max_frames": 64}}, workers=0, progress=False)
    >>> (row,) = results.rows()
    >>> row["frames"], row["ber_low"] < row["ber"] < row["ber_high"]
    (64, True)
    """

    title: str
    over: str | None
    versions: list[dict[str, str]] = field(default_factory=list)
    curves: list[CurveResult] = field(default_factory=list)
    chose_snr: bool = False

    def rows(self) -> list[dict[str, Any]]:
        """The rows of ``results.csv``, which `pandas.DataFrame` takes as they are. Empty cells are None."""
        return [
            _row(curve, system, *point) | ({self.over: system.x} if self.over else {}) | curve.swept
            for curve in self.curves
            for system in sorted(curve.systems, key=lambda system: system.x or 0)
            for point in system.noted_points()
        ]

    def gains(
        self, against: str | None = None, ber: float | None = None, *, bler: float | None = None, paired: bool = True
    ) -> list[dict[str, Any]]:
        """The SNR at which each curve reaches an error rate, and its gain over one of them, as ``sionna-otfs table``.

        There is a row for each curve, and for each value of ``sweep.over``. It has `curve`, `snr_db`, `gain_db`,
        `ebno_gain_db`, their 95% intervals under ``_low`` and ``_high``, `snr_definition`, `gain_definition`, `paired`
        and `note`. A curve whose points do not lie on both sides of the target has None, and its note says why.

        `gain_db` is in Eb/N0, so that no curve gains by sending more energy, unless the scenario has set one
        ``sweep.snr`` for all curves. `ebno_gain_db` is always in Eb/N0.

        Parameters
        ----------
        against : A curve's label. A positive gain needs less SNR than that curve.
        ber, bler : The target. By default a BER of 1e-3.
        paired : Narrow a gain's interval if the two curves ran on the same frames and their errors are correlated.
        """
        systems = [(curve, one) for curve in self.curves for one in sorted(curve.systems, key=lambda one: one.x or 0)]
        lines = [
            _line({"curve": curve.label} | ({self.over: one.x} if self.over else {}), one) for curve, one in systems
        ]
        definitions = {line.snr_definition for line in lines}
        # 1/N0 is the default of scenarios alone. Any other definition was chosen, even if the record does not say so.
        is_chosen = self.chose_snr or definitions != {"symbol"} or any("model" in one.settings for _, one in systems)
        definition = definitions.pop() if is_chosen and len(definitions) == 1 else "ebno"
        return gain_rows(lines, against, ber, bler, paired, definition)

    def _metrics(self) -> dict[str, dict[str, Any]]:
        """By name, the attributes of each metric that a curve may have."""
        systems = [system for curve in self.curves for system in curve.systems]
        return DERIVED | described({table: keys for system in systems for table, keys in system.settings.items()})

    def marked(self) -> "Results":
        """A copy that marks the label of each curve with counts from before a correction of an algorithm."""

        def marked(curve: CurveResult) -> CurveResult:
            points = ((point, system) for system in curve.systems for point in system.points)
            is_old = any(outdated(point.tally.revisions, system.settings, system.sizes) for point, system in points)
            return replace(curve, label=curve.label + _MARK) if is_old else curve

        return replace(self, curves=list(map(marked, self.curves)))

    def _columns(self, rows: list[dict[str, Any]], more: Iterable[str] = ()) -> list[str]:
        swept = [*filter(None, [self.over]), *(name for curve in self.curves for name in curve.swept), *more]
        return list(dict.fromkeys([*COLUMNS[:2], *swept, *COLUMNS[2:], *(name for row in rows for name in row)]))

    def to_dataframe(self) -> Any:
        """`rows` as a `pandas.DataFrame`, with a column such as ``detector.kind`` for each setting that differs.

        It needs pandas, which the extra ``sionna-otfs[pandas]`` installs.
        """
        try:
            import pandas
        except ImportError:
            raise ImportError("Results.to_dataframe needs pandas: pip install pandas. `rows` needs nothing.") from None
        found = [
            (row, _flat(system.settings))
            for curve in self.curves
            for system in sorted(curve.systems, key=lambda system: system.x or 0)
            for row in replace(self, curves=[replace(curve, systems=[system])]).rows()
        ]
        names = dict.fromkeys(name for _, settings in found for name in settings)
        varied = [name for name in names if any(own.get(name) != found[0][1].get(name) for _, own in found)]
        rows = [{name: settings.get(name) for name in varied} | row for row, settings in found]
        return pandas.DataFrame(rows, columns=self._columns(rows, varied))

    def to_csv(self) -> str:
        """The text of ``results.csv``."""
        rows = self.rows()
        return csv_text(self._columns(rows), rows)

    def to_json(self) -> str:
        """The text of ``results.json``."""
        record = {"format": FORMAT, "format_version": FORMAT_VERSION} | _adapter().dump_python(self)
        return json.dumps(record, separators=(",", ":"), allow_nan=False) + "\n"


@functools.cache
def _adapter() -> TypeAdapter[Results]:
    return TypeAdapter(Results)


def _migrate_from_1(record: dict[str, Any]) -> None:
    """Format 1 has no revisions, fingerprints or traits. All its counts are from revision 1."""
    for curve in record["curves"]:
        curve["revision"] = 1
        for system in curve["systems"]:
            settings, system["plugins"] = system["settings"], {}
            system["sizes"] |= {
                "is_bound": settings.get("detector", {}).get("kind") == "union_bound",
                "knows_channel": settings["csi"]["kind"] == "perfect",
            }
            for point in system["points"]:
                for name in point.keys() & {"whole", "tail"}:
                    point[name]["revisions"] = [1]


def _migrate_from_2(record: dict[str, Any]) -> None:
    """Format 2 has sums of its own for the NMSE, and another name for `floor_prone_frames`."""
    for system in (system for curve in record["curves"] for system in curve["systems"]):
        for point in system["points"]:
            moments, frames = Moments(), 0
            for tally in (point[name] for name in ("whole", "tail", "abandoned") if name in point):
                tally["floor_prone_frames"] = tally.pop("unaimed_frames", 0)
                totals = tally.pop("weighted_csi_error"), tally["weighted_channel_power"]
                if not system["sizes"]["knows_channel"] and tally["frames"]:
                    tally["metrics"] = {NMSE.name: {"totals": totals}}
                    if tally is not point.get("abandoned"):
                        moments, frames = moments + Moments(totals), frames + tally["frames"]
            point["metrics"] = {NMSE.name: estimate(NMSE(), moments, frames)} if frames else {}


def _mark_tensorflow(results: Results) -> None:
    """TensorFlow 2.19 misread the programs on disk. A record does not say which points it ran, so all are in doubt."""
    names = "tensorflow", "tensorflow-cpu"
    if any(run.get(name, "").startswith("2.19.") for run in results.versions for name in names):
        for system in (system for curve in results.curves for system in curve.systems):
            system.sizes["ran_on_tensorflow_2_19"] = True


def load_results(path: str | Path) -> Results:
    """Read a results folder, or its ``results.json``. Raises `ScenarioError`."""
    path = Path(path)
    if path.name == "results.csv" and path.with_name(RECORD_NAME).exists():
        path = path.parent
    path = path / RECORD_NAME if path.is_dir() else path
    if path.is_file() and path.suffix.lower() in _OTHER_FILES:
        raise ScenarioError(
            f"{path} is {_OTHER_FILES[path.suffix.lower()]}, not the record of a run. Give the folder of a run, or its "
            f"{RECORD_NAME}."
        )
    try:
        record = json.loads(path.read_bytes())
        if record["format"] != FORMAT:
            raise ValueError(f"its format is {record['format']!r}")
        if record["format_version"] == 1:
            _migrate_from_1(record)
        if record["format_version"] <= 2:
            _migrate_from_2(record)
        if record["format_version"] <= FORMAT_VERSION:
            results = _adapter().validate_python(record)
            _mark_tensorflow(results)
            results.rows()
            for point in (point for curve in results.curves for system in curve.systems for point in system.points):
                if groups := point.tally.groups:
                    unpacked(groups)
            return results
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Give the folder of a run.") from None
    except ValidationError as error:
        first = error.errors()[0]
        problem = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise ScenarioError(f"{path} is not a record of results ({problem}). {_FIX}") from None
    except (ValueError, KeyError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise ScenarioError(f"{path} is not a record of results ({error}). {_FIX}") from None
    raise ScenarioError(
        f"{path} has format {record['format_version']}, and this version reads up to {FORMAT_VERSION}. "
        "Upgrade sionna_otfs."
    )
