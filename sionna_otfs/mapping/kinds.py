"""The kinds of ``[scheme]`` in a scenario."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ..core.keys import Count, FileName, Whole, key, spelling
from ..core.kind import Kind, System
from ..files.text import beside
from .codebook import CodebookScheme, SpatialModulation, UserSchemes, checked_codewords
from .index.scheme import IndexKeys, IndexModulation, ModulationKeys, SymbolKeys
from .scheme import Scheme


class CodebookFile(NamedTuple):
    """The codewords that a scenario read. The digest shows whether the file has changed."""

    codewords: tuple[np.ndarray, ...]  # of each file
    digest: str


class SchemeKind(Kind):
    """The base of a kind of ``[scheme]``. `build` returns a `Scheme` on ``system.grid``, with `placement`.

    Examples
    --------
    >>> class EveryOther(so.SchemeKind):
    ...     def build(self, system):
    ...         return so.IndexModulation(system.grid, patterns=[[0, 2], [1, 3]], **self.placement(system))
    >>> scenario = so.load_scenario({"scheme": {"kind": "other"}}, schemes={"other": EveryOther})
    >>> scenario.curves[0].systems[None].scheme.num_bits_per_subframe
    17
    """

    interleaved: bool = key(False, "Spread each subframe's delay bins, or OFDM's subcarriers, evenly over the frame")

    def placement(self, system: System) -> dict[str, Any]:
        """The two arguments that every scheme takes: `pilot` and `interleaved`."""
        return {"pilot": system.part("pilot").build(system), "interleaved": self.interleaved}

    def read(self, folder: Path) -> CodebookFile | None:
        """The codewords of a kind that has a file. `folder` is the scenario's."""
        return None

    def check(self, system: System) -> None:
        system.scheme.check_antennas(system.num_tx, system.settings["antennas"]["num_users"])

    def idle(self, name: str, system: System) -> str | None:
        if name == "scheme.interleaved" and system.scheme.subframe_shape[1] in (1, system.scheme.data_delay_bins.size):
            return "a subframe has only one delay bin, or spans all of them"
        return None


class _Indexed(SchemeKind):
    def build(self, system: System) -> Scheme:
        return IndexModulation(system.grid, system.kind("scheme"), **dict(self) | self.placement(system))

    def idle(self, name: str, system: System) -> str | None:
        if system.kind("scheme") == "none" and name.startswith("scheme.") and name[7:] not in ("kind", "modulation"):
            return "scheme.kind = 'none' has no subframes"
        return super().idle(name, system)


class Indexed(_Indexed, IndexKeys):
    """Index modulation over delay bins (DeIM), Doppler bins (DoIM) or units. `dual` is dual-mode; `none` has no IM."""

    def sentence(self, system: System) -> str:
        kind = system.kind("scheme")
        if kind == "none":
            return ""
        name, blocks = {
            "delay": ("Delay index modulation (DeIM) [@qian2023]", "delay bins"),
            "doppler": ("Doppler index modulation (DoIM) [@qian2023]", "Doppler bins"),
            "unit": ("Index modulation", "units"),
            "dual": ("Dual-mode index modulation", "units"),
        }[kind]
        if system.kind("waveform") in ("cp-ofdm", "OFDM"):  # DeIM and DoIM are names for the delay-Doppler grid
            blocks = {"delay": "subcarriers", "doppler": "symbols"}.get(kind, blocks)
            name = name if kind == "dual" else "Index modulation [@basar2013]"
        used = "carry the first of two constellations" if kind == "dual" else "are active"
        return f"{name} sends bits in the choice of the {blocks} of each subframe that {used}."


class Custom(_Indexed, SymbolKeys):
    """Index modulation with blocks of any shape."""

    blocks: list[list[Whole]] = key(
        ..., "The block number of each unit of a subframe, counted from 0, with a row for each Doppler bin"
    )

    def sentence(self, system: System) -> str:
        return "Index modulation sends bits in the choice of the blocks of each subframe that are active."


class Spatial(SchemeKind, ModulationKeys):
    """Spatial modulation: on each unit, index bits choose which of a user's transmit antennas send."""

    num_active: Count = key(1, "Active antennas on each unit")

    def build(self, system: System) -> Scheme:
        if (count := system.num_tx // system.settings["antennas"]["num_users"]) < 2:
            raise ValueError("Spatial modulation chooses among a user's transmit antennas. Raise antennas.num_tx.")
        return SpatialModulation(system.grid, count, self.num_active, self.modulation, **self.placement(system))

    def sentence(self, system: System) -> str:
        name = "Spatial modulation" if self.num_active == 1 else "A generalised form of spatial modulation"
        return f"{name} [@mesleh2008] sends bits in the choice of the transmit antennas that are active on each unit."


@lru_cache(maxsize=64)
def _codebook_file(path: Path, along: str | None, *_: int) -> CodebookFile:
    """The further arguments, the file's time and size, make the cache miss when the file changes."""
    codewords = checked_codewords(path, along)
    return CodebookFile((codewords,), hashlib.sha256(repr(codewords.shape).encode() + codewords.tobytes()).hexdigest())


class Codebook(SchemeKind):
    """Any codewords, from a file."""

    file: FileName | Annotated[list[FileName], Field(min_length=1)] = key(
        ...,
        "A .npz, .npy or .mat file of `[codeword, Doppler, delay]` or `[codeword, tx, Doppler, delay]`, relative to "
        "the scenario. Or a list with one for each user",
    )
    along: Annotated[Literal["delay", "doppler"], spelling()] | None = key(
        None, "For a matrix with a codeword in each row: the axis on which its units lie"
    )

    def read(self, folder: Path) -> CodebookFile:
        files = []
        for path in (beside(folder, name) for name in ([self.file] if isinstance(self.file, str) else self.file)):
            stamp = (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else ()
            files.append(_codebook_file(path.resolve(), self.along, *stamp))
        return CodebookFile(tuple(one.codewords[0] for one in files), " ".join(one.digest for one in files))

    def build(self, system: System) -> Scheme:
        schemes = [CodebookScheme(system.grid, words, **self.placement(system)) for words in system.codebook.codewords]
        return schemes[0] if isinstance(self.file, str) else UserSchemes(schemes)

    def sentence(self, system: System) -> str:
        return "Each subframe carries one word of a given codebook."
