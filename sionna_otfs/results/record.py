"""Results: the JSON record that a run keeps, and the table that follows from it."""

import csv
import functools
import io
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from ..scenario.errors import ScenarioError
from .gains import Line, Point, gain_rows
from .metrics import derived, quantities
from .migrations import FORMAT_VERSION, REVISION, Settings, migrate, outdated
from .notes import Note, notes, rises
from .statistics import Estimate, Tally, unpacked

FORMAT = "sionna-otfs-results"
RECORD_NAME, TABLE_NAME = "results.json", "results.csv"
_OTHER_FILES = {".csv": "a CSV table", ".xlsx": "a workbook", ".toml": "a scenario", ".mat": "a MATLAB file"}
_OTHER_FILES |= dict.fromkeys((".png", ".pdf", ".svg"), "a picture")
_BOOKKEEPING = ("plugin", "digest", "sizes", "values_a_frame", "bits_a_unit", "is_factory", "mode", "metrics")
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

Row = dict[str, Any]
_UnlessEmpty = Annotated[Tally, Field(exclude_if=lambda tally: not tally.frames)]


def stream_of(settings: Settings, snr_db: float) -> tuple[int, float]:
    """The seed and the SNR that start a point's random numbers."""
    return settings["link"]["seed"], 0.0 if settings["link"].get("same_frames") else snr_db


def key_name(table: str, key: str) -> str:
    """The name that a scenario uses for a stored setting."""
    if table == "link":
        return key if key in ("seed", "precision") else f"sweep.{key}"
    return f"the digest of {table}.file" if key == "digest" else f"{table}.{key}"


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

    `plugins` holds the fingerprints of the user's parts, by table. `band_factor` and `ebno_offset_db` are the
    `System.costs`, where those are known.
    """

    x: float | None
    settings: Settings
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
                own = list(notes(self.settings, self.sizes, tally, point.abandoned.frames))
                found.append((point, tally, [*own, rising[point.snr_db]] if point.snr_db in rising else own))
        return found

    def line(self, head: Row) -> Line:
        """As a comparison with another curve needs it. `head` holds the first cells of its row."""
        link, points = self.settings["link"], []
        for point, tally, own in self.noted_points():
            stream = *stream_of(self.settings, point.snr_db), link["batch_size"]
            texts = [note.text for note in own] + ([] if point.stopped_by else ["unfinished"])
            points.append(Point(point.snr_db, tally, stream, texts))
        sender = [self.settings.get(table) for table in ("model", "grid", "waveform", "scheme", "pilot", "sync")]
        sender += [self.sizes.get(size) for size in ("num_info_bits", "num_taps")]
        return Line(head, self.x, link["snr"], self.sizes["is_bound"], points, self.ebno_offset_db, sender)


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

    def points(self) -> list[PointResult]:
        return [point for system in self.systems for point in system.points]

    def corrections(self) -> list[str]:
        """The notes of its points that have counts from before a correction of an algorithm."""
        points = ((point, system) for system in self.systems for point in system.points)
        found = (outdated(point.tally.revisions, system.settings, system.sizes) for point, system in points)
        return list(dict.fromkeys(filter(None, found)))


def _interval(name: str, values: Iterable[float | None]) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), values))


def _split_by_index(tally: Tally, index_bits: int, bits: int) -> Row:
    """A rate without errors stays empty."""
    index, symbol = tally.index_bit_errors, tally.bit_errors - tally.index_bit_errors
    weighted = tally.bit_rate.total * bits - tally.weighted_index_errors
    return {
        "index_bit_errors": index,
        "symbol_bit_errors": symbol,
        "index_ber": tally.weighted_index_errors / (tally.frames * index_bits) if index else None,
        "symbol_ber": weighted / (tally.frames * (bits - index_bits)) if symbol else None,
    }


def _row(curve: CurveResult, system: SystemResult, point: PointResult, tally: Tally, own: list[Note]) -> Row:
    sizes, link = system.sizes, system.settings["link"]
    efficiency = system.band_factor and sizes["spectral_efficiency"] / system.band_factor
    row: Row = dict.fromkeys(COLUMNS) | _interval("ber", tally.ber)
    row |= {
        "curve": curve.label,
        "snr_db": point.snr_db,
        "frames": tally.frames,
        "frame_errors": tally.frame_errors,
        "bit_errors": tally.bit_errors,
        "upper_bound": not tally.has_estimate,
        "snr_definition": link["snr"],
        "spectral_efficiency": sizes["spectral_efficiency"],
        "effective_frames": tally.bit_rate.effective_frames,
        "stopped_by": point.stopped_by or "unfinished",
        "note": "; ".join(note.text for note in own),
        "occupied_spectral_efficiency": efficiency,
    }
    if sizes["is_bound"]:
        return row
    row |= _interval("bler", tally.bler) | {"block_errors": tally.block_errors}
    if not sizes["num_codewords"]:
        row |= _split_by_index(tally, sizes["num_index_bits"], sizes["num_info_bits"])
    for number, user in enumerate(tally.users, 1):
        row |= _interval(f"user_{number}_ber", tally.user_ber(user)) | {f"user_{number}_bit_errors": user.bit_errors}
    if tally.may_hide_floor:  # the mean of the counts may be a hundred times too low, but their interval holds
        row |= {name: None for name in row if name.endswith(("ber", "bler"))}
    more = derived(curve.derived, point.whole, point.tail, link["batch_size"], efficiency)
    for name, found in (more | point.metrics).items():
        row |= _interval(name, found if quantities(system.settings)[name]["has_interval"] else found[:1])
    return row


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}"
    # A spreadsheet would run these as formulas.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def csv_text(names: list[str], rows: list[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def _flat(settings: Settings) -> dict[str, Any]:
    """The settings under the names that a scenario gives them."""
    return {
        key_name(table, key): value
        for table, keys in settings.items()
        for key, value in keys.items()
        if key not in _BOOKKEEPING and not table.startswith("metric ")
    }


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

    def systems(self) -> list[tuple[CurveResult, SystemResult]]:
        """Each curve at each value of ``sweep.over``, in the order of the rows."""
        return [(curve, one) for curve in self.curves for one in sorted(curve.systems, key=lambda one: one.x or 0)]

    @property
    def is_coded(self) -> bool:
        """Whether any curve has a code."""
        return any(system.sizes["num_codewords"] for _, system in self.systems())

    def _head(self, curve: CurveResult, system: SystemResult) -> Row:
        return {"curve": curve.label} | ({self.over: system.x} if self.over else {})

    def rows_of(self, curve: CurveResult, system: SystemResult) -> list[Row]:
        """The `rows` of one of the `systems`."""
        head = self._head(curve, system) | curve.swept
        return [_row(curve, system, *point) | head for point in system.noted_points()]

    def rows(self) -> list[Row]:
        """The rows of ``results.csv``, which `pandas.DataFrame` takes as they are. Empty cells are None."""
        return [row for one in self.systems() for row in self.rows_of(*one)]

    def gains(
        self, against: str | None = None, ber: float | None = None, *, bler: float | None = None, paired: bool = True
    ) -> list[Row]:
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
        lines = [system.line(self._head(curve, system)) for curve, system in self.systems()]
        definitions = {line.snr_definition for line in lines}
        definition = definitions.pop() if self.chose_snr and len(definitions) == 1 else "ebno"
        return gain_rows(lines, against, ber, bler, paired, definition)

    def quantities(self) -> dict[str, dict[str, Any]]:
        """By name, the `label`, `is_logarithmic` and `has_interval` of each rate and metric that a row may have."""
        return quantities(*(system.settings for _, system in self.systems()))

    def _columns(self, rows: list[Row], more: Iterable[str] = ()) -> list[str]:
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
        found = [(row, _flat(one.settings)) for curve, one in self.systems() for row in self.rows_of(curve, one)]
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


def load_results(path: str | Path) -> Results:
    """Read a results folder, or its ``results.json``. Raises `ScenarioError`."""
    path = Path(path)
    if path.name == TABLE_NAME and path.with_name(RECORD_NAME).exists():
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
        if record["format_version"] <= FORMAT_VERSION:
            migrate(record)
            results = _adapter().validate_python(record)
            results.rows()
            for groups in filter(None, (point.tally.groups for curve in results.curves for point in curve.points())):
                unpacked(groups)
            return results
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Give the folder of a run.") from None
    except (ValueError, KeyError, TypeError, AttributeError, ZeroDivisionError) as error:
        first = error.errors()[0] if isinstance(error, ValidationError) else None
        problem = f"{'.'.join(map(str, first['loc']))}: {first['msg']}" if first else error
        fix = "Restore it, or use another folder."
        raise ScenarioError(f"{path} is not a record of results ({problem}). {fix}") from None
    raise ScenarioError(
        f"{path} has format {record['format_version']}, and this version reads up to {FORMAT_VERSION}. "
        "Upgrade sionna_otfs."
    )
