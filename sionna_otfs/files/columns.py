"""Where a file keeps its paths: in the rows of a table, or along some axes of the arrays in some struct."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import MAX_ENTRIES, Array, Node, Struct, numbers_of, read_arrays
from .names import FADING, Renaming, Selection, likeness, select, with_units
from .tables import Table, numeric, read_table
from .text import listed

_MAX_TABLE_BYTES = 2**26
_MAX_DEPTH = 6  # DeepMIMO's dataset{bs}.user{ue}.path_params has five levels
_MAX_FRUITLESS = 2000  # entries of one variable that are searched before it is given up
_SIONNA_RANKS = ((5, 3), (5, 5), (6, 3), (6, 5), (6, 6), (7, 4), (7, 6))  # of the gains and the delays
_SAME_DB = 0.1  # TR 38.901 rounds its powers to this

Arrays = dict[str, np.ndarray]  # by role
Record = dict[str, Any]  # by role or setting: an array, a list of them for a cell array, or the words of a setting


@dataclass
class Columns:
    """The numbers of a file of paths.

    Attributes
    ----------
    names : The part that each heading plays.
    values : By role, a vector with an entry for each path.
    channel : Which channel each path belongs to. With antennas, each pair of them counts as a channel.
    lines : The line of each path in a table.
    is_matlab : Whether MATLAB wrote the arrays. It counts their elements from 1.
    antennas : Those of the receiver, the users, and the antennas of each user.
    notes : What was left out, and how the rest was read.
    warnings : The same, where the author may have meant something else.
    regrouped : Whether the channels come from anything but a matrix or a full column named ``channel``.
    """

    names: Selection
    values: Arrays
    channel: np.ndarray
    lines: Sequence[int] = ()
    is_matlab: bool = False
    antennas: tuple[int, ...] = (1, 1, 1)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    regrouped: bool = False

    def refuse(self, wrong: np.ndarray, role: str, problem: str) -> None:
        """Raise an error for the first path that is `wrong`, if any is, with its place and its value for that role."""
        if not wrong.any():
            return
        path, first = int(wrong.argmax()), int(self.is_matlab)
        value, channel = self.values[role][path], self.channel[path]
        place = f"Line {self.lines[path]}" if self.lines else f"Path {path + first}"
        if not self.lines and not self.names.labels and self.channel.any():
            within = np.count_nonzero(self.channel[:path] == channel)
            place = f"Channel {channel // math.prod(self.antennas) + first}, path {within + first}"
        raise ValueError(f"{place}: {self.names.heading[role]} is {value if value.imag else value.real:g}. {problem}")


def check_padding(counts: np.ndarray) -> None:
    """Refuse channels with these numbers of paths, if they exceed the limit once each is as long as the longest."""
    if (size := len(counts) * int(counts.max(initial=0))) > MAX_ENTRIES:
        raise ValueError(
            f"Padding {len(counts):,} channels to the longest, of {counts.max():,} paths, takes {size:,}, over the "
            f"limit of {MAX_ENTRIES:,} paths in all. Keep fewer channels or paths."
        )


def _restart(table: Table, delay: np.ndarray, others: list[int]) -> str:
    """Where the delays start anew, if they do: wherever another column changes, as a label does, or wherever it returns
    to its first value, as the number of a path does."""
    for place in others:
        cells = np.array(table.columns[place], object)
        changes = cells[1:] != cells[:-1]
        starts = cells[1:] == cells[0] if changes.all() else changes
        if starts.any() and (np.diff(delay) <= 0)[starts].all():
            return f"in step with {table.headings[place][:40]!r}"
    falls = np.diff(delay) < 0
    is_anew = falls[:-1].any() and (delay[1:][falls] == delay[0]).all()
    return f"on line {table.lines[falls.argmax() + 1]}" if is_anew else ""


def _row_warnings(table: Table, values: Arrays, others: list[int], is_labelled: bool) -> Iterator[str]:
    """Where the rows may be something else than the paths of the channels that they are read as."""
    for row in table.above:
        if not row.is_comment and len(numeric(row.cells)) >= max(2, len(values)):
            yield f"Line {row.line} looks like a path, but stands above the headings. It is left out."
            break
    for row in table.comments if not likeness(table.headings[:1])[2] else ():  # in text, a mark may be part of the cell
        if len(row.cells) == len(table.headings) and re.match(r"[#%]\S", row.cells[0]):
            yield f"Line {row.line} is left out as a comment. If it is a path, put its first cell in quotes."
            break
    if len(table.lines) < 3:
        return
    if len(values) > 2 and all(np.isclose(x[:-1].sum(), x[-1], rtol=1e-6, atol=0) for x in values.values()):
        yield (
            f"Line {table.lines[-1]} is the sum of the rows above it, but is read as a path. "
            "If it is a row of totals, remove it."
        )
    if not is_labelled and "delay" in values and (where := _restart(table, values["delay"].real, others)):
        yield (
            f"All rows are read as one channel, but the delays start anew {where}. "
            "If there are several channels, label them in a column named channel."
        )


def _from_table(path: Path, renaming: Renaming) -> Columns:
    def rank(cells: list[str]) -> tuple[int, ...]:
        return found if (found := likeness(renaming(cells)))[2] > 1 else ()

    unnamed = f"No row names the columns. Start with one such as gain,delay_ns,doppler_hz. {renaming.advice}"
    table = read_table(path, rank, _MAX_TABLE_BYTES, strict=unnamed)
    table.headings = headings = with_units(renaming(table.headings), table.units)
    names = select(list(filter(None, headings)))
    places = list(map(headings.index, names.labels))
    counts = Counter(filter(all, zip(*(table.columns[place] for place in places))))
    check_padding(np.array(list(counts.values())))  # before the slow checks of each label and number
    labels, channel = table.groups(places, "channel")
    values = dict(zip(names.heading, table.numbers(list(map(headings.index, names.heading.values())))))
    others = [place for place, heading in enumerate(headings) if not heading or heading in names.ignored]
    names.ignored += [
        f"column {n + 1}, which has no heading" for n in others if not headings[n] and any(table.columns[n])
    ]
    names.ignored += [f"sheet {name}" for name in table.other_sheets]
    columns = Columns(names, values, channel, table.lines, warnings=table.warnings, regrouped=table.is_merged)
    if titles := [row.line for row in table.above if not row.is_comment]:
        columns.notes.append(f"Left out above the headings: line {listed(titles)}.")
    if table.comments:
        columns.notes.append(f"Left out as comments: line {listed(row.line for row in table.comments)}.")
    with np.errstate(all="ignore"):
        columns.warnings += _row_warnings(table, values, others, any(map(any, labels)))
    return columns


def _words(node: Node, depth: int = 2) -> Iterator[str]:
    """The texts and single numbers in a setting such as MATLAB's DopplerSpectrum, in lower case."""
    if isinstance(node, dict | list) and depth:
        for child in node.values() if isinstance(node, dict) else node:
            yield from _words(child(), depth - 1)
    elif isinstance(node, Array) and math.prod(node.shape) == 1:
        value = node.read().item()
        yield value.strip().lower() if isinstance(value, str) else str(bool(value)).lower()
    else:
        yield "neither a character array nor a number"


class _Search:
    """Finds the channel among a file's variables, structs and cells, and reads no more than it needs."""

    def __init__(self, renaming: Renaming) -> None:
        self._found: dict[str, tuple[Selection, list[Record]]] = {}
        self._unread: dict[str, str] = {}  # by place, why it was not searched
        self._fields: dict[tuple[str, ...], Selection | None] = {}  # of each struct that was met
        self._renaming, self._fruitless, self._entries = renaming, 0, Counter[str]()

    def _visit(self, node: Node, where: str, depth: int) -> None:
        self._fruitless = 0 if depth == 1 else self._fruitless + 1
        if isinstance(node, str):
            self._unread[where] = node
        if isinstance(node, dict):
            if (headings := tuple(self._renaming(node))) not in self._fields:
                self._fields[headings] = select(headings, has_settings=True) if likeness(headings)[0] else None
            if names := self._fields[headings]:
                return self._take(dict(zip(headings, node.values())), where, names)
        if isinstance(node, dict | list) and depth < _MAX_DEPTH:
            for name, child in node.items() if isinstance(node, dict) else (("", child) for child in node):
                if depth and self._fruitless > _MAX_FRUITLESS:
                    self._unread[where] = "has too many entries to search. Save the paths on their own."
                    break
                self._visit(child(), f"{where}.{name}".strip("."), depth + 1)

    def _numbers(self, node: Node, where: str) -> np.ndarray:
        if (array := numbers_of(node, where, MAX_ENTRIES, self._entries[where])).dtype == bool:
            raise ValueError(f"{where} holds truth values. Save plain numeric arrays.")
        self._entries[where] += array.size
        return array

    def _take(self, struct: Struct, where: str, names: Selection) -> None:
        self._fruitless = 0
        first, records = self._found.setdefault(where, (names, []))
        if (first.name, first.heading, first.settings) != (names.name, names.heading, names.settings):
            raise ValueError(f"The structs in {where} differ in their fields. Give them all the same.")
        record: Record = {setting: set(_words(struct[heading]())) for setting, heading in names.settings.items()}
        for role, heading in names.heading.items():
            node, read = struct[heading](), partial(self._numbers, where=f"{where}.{heading}".lstrip("."))
            record[role] = [read(cell()) for cell in node] if isinstance(node, list) else read(node)
        for heading in names.labels:  # such a name may also be that of something else, as in channel = 'EVA'
            label = struct[heading]()
            record[heading] = (
                label.read() if isinstance(label, Array) and math.prod(label.shape) <= MAX_ENTRIES else label
            )
        records.append(record)

    def __call__(self, file: Struct) -> tuple[str, Selection, list[Record]]:
        """The place of the structs that hold the channel, or "" for the file itself, their names and content."""
        self._visit(file, "", 0)
        # Beside its users' channels, DeepMIMO keeps those between its base stations.
        places = [where for where in self._found if "basestation" not in where.split(".")] or list(self._found)
        if len(places) > 1:
            raise ValueError(f"{listed(places)} each hold a channel. Save one of them on its own.")
        unread = {f"{where}.": f"{where} {problem}" for where, problem in self._unread.items()}
        if not places:
            advice = f"Name them, for example, gain, delay_ns and doppler_hz. {self._renaming.advice}"
            raise ValueError(
                f"No gain and delay with a unit are among its variables ({listed(max(self._fields, key=likeness))}). "
                f"{next(iter(unread.values()), advice)}"
            )
        (where,), (names, records) = places, self._found[places[0]]
        for place, problem in unread.items():
            if f"{where}.".startswith(place):  # some of the channels may be missing
                raise ValueError(problem)
        names.ignored += [name for name in self._renaming(file) if where and name != where.split(".")[0]]
        names.ignored += [other for other in self._found if other != where]
        return where, names, records


def _differing(arrays: Arrays, names: Selection, advice: str) -> ValueError:
    shapes = ", ".join(f"{names.heading[role]} {array.shape}" for role, array in arrays.items())
    return ValueError(f"The shapes differ: {shapes}. {advice}")


def _sionnas_axes(arrays: Arrays, columns: Columns) -> Arrays:
    """Sionna RT has ``[rx, rx antenna, tx, tx antenna, path, time]``, and its other models a batch before that."""
    shape = arrays["gain"].shape
    full = shape[: 6 if len(shape) == 7 else 5]
    for_all_antennas, for_all_links = (*full[:-4], full[-3], full[-1]), (*[1] * (len(full) - 3), full[-1])
    if any(array.shape not in (shape, full, for_all_antennas, for_all_links) for array in arrays.values()):
        advice = f"With Sionna's axes, the delays have the shape {for_all_antennas} or {full}."
        raise _differing(arrays, columns.names, advice)
    if shape[len(full) :] not in ((), (1,)):
        columns.notes.append("Of Sionna's time steps, the first is read. The Doppler shifts give the others.")
    shared = {role: x[..., None, :, None, :] for role, x in arrays.items() if x.ndim < len(full)}
    first = {role: x[..., 0] for role, x in arrays.items() if x.ndim > len(full)}
    return {role: np.broadcast_to(x, full).reshape(-1, *full[-4:]) for role, x in (arrays | shared | first).items()}


def _quadrigas_axes(arrays: Arrays, columns: Columns) -> Arrays:
    """``[rx antenna, tx antenna, path, snapshot]``, of which MATLAB drops the last axes if their length is 1."""
    shape = arrays["gain"].shape
    full = (*shape, 1, 1, 1)[:4]
    if len(shape) > 4 or any(array.shape not in (shape, full[2:]) for array in arrays.values()):
        advice = "QuaDRiGa's coeff is [rx, tx, path, snapshot], and its delay [path, snapshot]."
        raise _differing(arrays, columns.names, advice)
    columns.notes.append("The axes are QuaDRiGa's, and each snapshot is a channel.")
    whole = {role: np.broadcast_to(x if x.shape == full[2:] else x.reshape(full), full) for role, x in arrays.items()}
    return {role: np.moveaxis(x, 3, 0)[:, :, None] for role, x in whole.items()}


def _matrix(heading: str, array: np.ndarray) -> np.ndarray:
    """Without axes of length 1, if only the first axis and one other can be meant."""
    long = [length for length in array.shape[1:] if length != 1]
    if len(long) > 1 and (array.ndim > 3 or len(array) > 1):
        raise ValueError(f"{heading} has the shape {array.shape}, whose axes are unknown. Save it as [channel, path].")
    return array if array.ndim < 3 else array[0] if len(long) > 1 else array.reshape(len(array), *long or [1])


def _plain_axes(arrays: Arrays, columns: Columns, column_is_channels: bool) -> Arrays:
    """``[path]`` or ``[channel, path]``. A vector beside matrices, such as one of delays, holds for every channel."""
    names = columns.names
    arrays = {role: _matrix(names.heading[role], array) for role, array in arrays.items()}
    shared = {role: x.ravel() for role, x in arrays.items() if x.ndim < 2 or min(x.shape) <= 1}
    lengths, shapes = {x.size for x in shared.values()}, {x.shape for role, x in arrays.items() if role not in shared}
    if len(lengths) > 1 or len(shapes) > 1 or (shapes and not lengths <= set(*shapes)):
        raise _differing(arrays, names, "Give each a number for every path.")
    is_column = bool(shared) and all(arrays[role].shape[1:] == (1,) for role in shared)
    if not shapes:
        place = np.s_[:, None, None, None, None] if is_column and column_is_channels else np.s_[None, None, None, None]
        return {role: x[place] for role, x in shared.items()}
    (shape,), vectors = shapes, listed(names.heading[role] for role in shared)
    if shape[0] == shape[1] and is_column:
        raise ValueError(f"{vectors} may hold for the rows or the columns of {shape}. Give all one shape.")
    if lengths and lengths != {shape[1]}:
        arrays, shape = {role: array.T for role, array in arrays.items()}, shape[::-1]
        columns.warnings.append(f"To match {vectors}, the matrices are read as [path, channel].")
    if shared:
        columns.notes.append(f"Every channel has the same {vectors}.")
    arrays = {role: np.broadcast_to(x, shape) for role, x in (arrays | shared).items()}
    delay, is_open = arrays["delay"].real, not names.program.rows_are_channels and not names.labels
    if is_open and (delay[1:] > delay[:-1]).all() and not (delay[:, 1:] > delay[:, :-1]).all():
        columns.warnings.append(
            f"The matrices are read as {shape[0]} channels of {shape[1]} paths, but their delays rise down the "
            "columns. If each column is a channel, transpose them."
        )
    return {role: x[:, None, None, None] for role, x in arrays.items()}


def _with_axes(arrays: Arrays, columns: Columns, is_alone: bool) -> Arrays:
    """As ``[channel, rx antenna, user, tx antenna, path]``. The names and the number of axes tell the convention."""
    gain, delay, program = arrays["gain"], arrays["delay"], columns.names.program
    # Five axes [channel, 1, 1, path, 1] throughout are a matrix whose further axes were never squeezed out.
    is_matrix = gain.shape == delay.shape and (*gain.shape[1:3], *gain.shape[4:]) == (1, 1, 1)
    if gain.size and (gain.ndim, delay.ndim) in _SIONNA_RANKS and (program.name == "Sionna" or not is_matrix):
        return _sionnas_axes(arrays, columns)
    # Renamed, QuaDRiGa's arrays are still known by a matrix of delays beside four axes of gains, or by the name coeff.
    is_coeff = columns.names.heading["gain"] == "coeff"
    is_renamed = gain.ndim > 2 and delay.shape == (*gain.shape, 1)[2:4] and (is_coeff or min(delay.shape) > 1)
    is_renamed |= is_coeff and gain.ndim == 4 and gain.shape == delay.shape
    if gain.size and (program.name == "QuaDRiGa" or is_renamed):
        return _quadrigas_axes(arrays, columns)
    return _plain_axes(arrays, columns, is_alone and (not columns.is_matlab or program.rows_are_channels))


def _fading(record: Record, arrays: Arrays, names: Selection) -> Arrays:
    """How a power-delay profile fades, with a number for each path. A single Rice factor is that of the first."""
    for setting, known in (("dopplerspectrum", {"jakes"}), ("fadingdistribution", {"rayleigh", "rician"})):
        if others := record.get(setting, known) - known - {"true", "false"}:
            heading = names.settings[setting]
            raise ValueError(f"{heading} is {listed(sorted(others))}. Only {listed(sorted(known))} can be simulated.")
    for setting, usual in (("normalizepathgains", "true"), ("delayprofile", "custom")):
        if record.get(setting, {usual}) != {usual} and names.settings[setting] not in names.ignored:
            names.ignored.append(names.settings[setting])
    power, delay, rice, fading = arrays["gain"], arrays["delay"], names.heading.get("k_factor", ""), {}
    count, length = power.shape[0], power.shape[-1]
    no_rice = -np.inf if names.name.get("k_factor") == "tap_k_factor_db" else 0.0
    for role in filter(record.__contains__, FADING):
        given, fading[role] = np.asarray(record[role]).real, np.full((count, length), no_rice)
        if given.size == 1 or (given.shape == (count, 1) and count != length):
            fading[role][:, : 1 if role == "k_factor" else None] = given.reshape(-1, 1)
        elif given.shape == (count, length) or (given.size == length != count and length in given.shape):
            fading[role][:] = given.reshape(-1, length)
        else:
            raise _differing({role: given, "gain": fading[role]}, names, "Give it one number, or one for every path.")
    switch = record.get("fadingdistribution", set()) | record.get("hasloscluster", set())
    if switch & {"rician", "true"} and not rice:
        raise ValueError("It has a direct path, but no Rice factor. Save KFactor or KFactorFirstTap with it.")
    if rice and switch & {"rayleigh", "false"}:  # MATLAB keeps the factor, and does not use it
        fading["k_factor"][:] = no_rice
    elif rice.lower().endswith("cluster") and length > 1:
        # info() of a CDL channel lists the direct part of the first cluster as a path of its own.
        is_split = np.abs((power[..., 0] - power[..., 1]).ravel() - fading["k_factor"][:, 0]) < _SAME_DB
        fading["k_factor"][is_split & (delay[..., 0] == delay[..., 1]).ravel(), 0] = np.inf
    return fading


def _laid_out(record: Record, roles: list[str], columns: Columns, is_alone: bool) -> Arrays:
    arrays = {role: record[role] for role in roles}
    # A single 0 holds for all paths. Any other single number might be the largest shift.
    if is_still := "doppler" in arrays and arrays["doppler"].size == 1 and not arrays["doppler"].any():
        del arrays["doppler"]
    arrays = _with_axes(arrays, columns, is_alone)
    if is_still:
        arrays["doppler"] = np.zeros(arrays["gain"].shape)
    return arrays | _fading(record, arrays, columns.names)


def _without_cells(record: Record, roles: list[str], names: Selection) -> list[Record]:
    """Fields that are cell arrays, as a record for each cell."""
    lengths = {len(record[role]) if isinstance(record[role], list) else None for role in roles}
    if len(lengths) > 1:
        fields = listed(names.heading[role] for role in roles)
        raise ValueError(f"{fields} must all be cell arrays of one length, or all be numeric arrays.")
    return [record] if None in lengths else [record | dict(zip(roles, row)) for row in zip(*map(record.get, roles))]


def _labelled(records: list[Record], counts: list[int], names: Selection) -> np.ndarray | None:
    """The number of each path's channel, if the file has a label for each path."""
    numbers = {}
    for heading in names.labels if len(records) == 1 or set(counts) == {1} else ():
        parts: list[Any] = [record.get(heading) for record in records]
        if len(parts) == 1 and isinstance(parts[0], list) and len(parts[0]) == counts[0]:
            raise ValueError(f"{heading} is a cell array. Number the channels in a numeric vector.")
        if all(isinstance(part, np.ndarray) and part.size == count for part, count in zip(parts, counts)):
            label = np.concatenate(parts, axis=None)
            if (label != label).any():
                raise ValueError(f"{heading} holds NaN. Give every path its channel.")
            numbers[heading] = np.unique(label, return_inverse=True)[1]
    names.ignored += [heading for heading in names.labels if heading not in numbers]
    names.labels = list(numbers)
    return np.unique(list(numbers.values()), axis=1, return_inverse=True)[1].ravel() if numbers else None


def _from_arrays(renaming: Renaming, file: Struct, is_matlab: bool) -> Columns:
    where, names, records = _Search(renaming)(file)
    columns = Columns(names, {}, np.zeros(0, int), is_matlab=is_matlab)
    roles = [role for role in names.name if role not in FADING]
    records, elements = [one for record in records for one in _without_cells(record, roles, names)], []
    for number, record in enumerate(records, is_matlab):
        try:
            elements.append(_laid_out(record, roles, columns, len(records) == 1))
        except ValueError as error:
            raise ValueError(f"Element {number}: {error}" if len(records) > 1 else error) from None
    shapes = [element["gain"].shape for element in elements]
    if len(antennas := {shape[1:4] for shape in shapes if shape[4]}) > 1:
        raise ValueError("Its elements differ in their numbers of antennas. Give them all the same.")
    if not antennas:
        return columns
    columns.antennas = antennas.pop()
    counts = np.concatenate([[shape[4]] * (shape[0] * math.prod(columns.antennas)) for shape in shapes]).astype(int)
    check_padding(counts)
    columns.values = {role: np.concatenate([element[role].ravel() for element in elements]) for role in names.name}
    columns.channel = np.repeat(np.arange(len(counts)), counts)
    if where:
        columns.notes.append(f"The paths are those in {where}.")
    if empty := np.count_nonzero(counts == 0):
        columns.warnings.append(f"{empty} of the {len(counts)} channels have no path. They are left out.")
    is_column = is_matlab and all(set(records[0][role].shape[1:]) == {1} for role in roles)
    labels = _labelled(records, [math.prod(shape) for shape in shapes], names)
    if labels is not None and columns.antennas == (1, 1, 1):
        columns.channel = labels
    elif set(counts) == {1} and len(counts) > 1 and (len(records) < len(counts) or names.program.rows_are_channels):
        columns.regrouped = True
        columns.notes.append(f"It is read as {len(counts) // math.prod(columns.antennas)} channels of one path.")
    elif counts.sum() > 1 and (set(counts) == {1} or (is_column and len(counts) == 1)):
        subject = f"{len(counts)} elements of {where or 'the cells'}" if len(counts) > 1 else "columns"
        columns.channel = np.zeros_like(columns.channel)
        columns.warnings.append(
            f"The {subject} are read as the paths of one channel. For channels of one path each, number them in a "
            "variable named channel."
        )
    return columns


def read_columns(path: Path, renaming: Renaming) -> Columns:
    """The numbers of a file in any of the formats, in its own units."""
    columns = read_arrays(path, partial(_from_arrays, renaming)) or _from_table(path, renaming)
    renaming.check(columns.names)
    if not columns.channel.size:
        raise ValueError("It holds no path.")
    columns.notes += renaming.notes
    return columns
