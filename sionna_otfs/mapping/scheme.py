"""Which units of a frame carry what."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal, Protocol

import numpy as np
from pydantic import BeforeValidator

from ..core.grid import DelayDopplerGrid
from ..core.keys import Count, Keys, key, spelling
from ..core.values import Value, instance
from ..core.waveform import OTFS
from . import combinations
from .modulations import NAMED, bits_per_symbol, checked_modulation, has_zero

MAX_BLOCKS = 1024
_ALIASES = {"4qam": "qpsk", "qam4": "qpsk", "4psk": "qpsk", "2psk": "bpsk"} | {
    name[-3:] + name[:-3]: name for name in NAMED
}


def _as_written(modulation: Any) -> Any:
    try:
        checked = checked_modulation(modulation)
    except ValueError as error:
        raise ValueError(
            str(error).partition(", not '")[0].replace("modulation's", "Its").replace("modulation", "It").rstrip(".")
        ) from None
    return checked if isinstance(checked, str) else list(map(list, checked))


class SchemeKeys(Keys):
    kind: Annotated[
        Literal["delay", "doppler", "unit", "dual", "none"],
        spelling(
            deim="delay", doim="doppler", randomim="unit", imotfs="unit", dualmode="dual", otfs="none", plain="none"
        ),
    ] = key("delay", "What a block is. The first two are DeIM and DoIM")
    subframe_delay_bins: Count = key(4, "")
    subframe_doppler_bins: Count = key(4, "")
    num_active: Count = key(1, "Active blocks in a subframe")
    modulation: Annotated[str | list[list[float]], BeforeValidator(_as_written), spelling(**_ALIASES)] = key(
        "qpsk", f"One of {', '.join(NAMED)}; or any points in the order of their labels, as `[[real, imaginary], ...]`"
    )


SCHEME = SchemeKeys.defaults()


class Pilot(Protocol):
    """What a scheme needs to know of a pilot. `EmbeddedPilot` provides it."""

    @property
    def power_db(self) -> float | None: ...

    def guard(self, grid: DelayDopplerGrid) -> int: ...

    def position(self, grid: DelayDopplerGrid, alignment: int) -> tuple[int, int]: ...


class AddedPilot(Protocol):
    """Likewise of a pilot that is added to the data. `SuperimposedPilot` provides it."""

    def share(self, scheme: "IndexModulation") -> float: ...

    def frames(self, grid: DelayDopplerGrid, num_tx: int) -> np.ndarray: ...


@dataclass(frozen=True)
class IndexModulation(Value):
    """An index modulation scheme on a grid.

    The frame is cut into subframes, and each subframe into n blocks of which k are active. A subframe
    carries p1 = floor(log2 C(n, k)) bits in the choice of blocks, then the bits of their symbols.

    Parameters
    ----------
    grid : The frame geometry.
    kind : ``"delay"`` (DeIM: a block is one delay bin of the subframe), ``"doppler"`` (DoIM: one Doppler
        bin), ``"unit"`` (one unit), ``"dual"`` (one unit, and those not selected carry a second
        constellation) or ``"none"`` (plain OTFS, which ignores the next three arguments).
    subframe_delay_bins, subframe_doppler_bins : The subframe's size, which must divide the grid's.
    num_active : k.
    modulation : ``"bpsk"``, ``"qpsk"``, ``"16qam"`` to ``"1024qam"`` (32 and 128 points form a cross; 512 are not
        offered), or ``"8psk"`` to ``"64psk"``; any 2 to 1,024 complex points, in the order of their labels; or a Sionna
        `Constellation`. Points are scaled to a mean energy of 1.
    pilot : A `SuperimposedPilot` or an `EmbeddedPilot`. Subframes that touch its guard, or zero padding, stay empty.

    References
    ----------
    Qian et al. (2023), Section II.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(64, 16), "delay", 4, 4, num_active=1, modulation="qpsk")
    >>> scheme.num_bits, scheme.num_index_bits, scheme.spectral_efficiency
    (640, 128, 0.625)
    """

    grid: DelayDopplerGrid
    kind: str = SCHEME.kind
    subframe_delay_bins: int = SCHEME.subframe_delay_bins
    subframe_doppler_bins: int = SCHEME.subframe_doppler_bins
    num_active: int = SCHEME.num_active
    modulation: Any = SCHEME.modulation
    pilot: Pilot | AddedPilot | None = None

    def __post_init__(self) -> None:
        instance("grid", self.grid, DelayDopplerGrid)
        SCHEME.checked("kind", self.kind)
        self._set("modulation", checked_modulation(self.modulation))
        for name in ("subframe_delay_bins", "subframe_doppler_bins", "num_active"):
            self._set(name, 1 if self.kind == "none" else SCHEME.checked(name, getattr(self, name)))
        for axis in ("delay", "doppler"):
            size, whole = getattr(self, f"subframe_{axis}_bins"), getattr(self.grid, f"num_{axis}_bins")
            if whole % size:
                divisors = ", ".join(str(d) for d in range(1, min(whole, 64) + 1) if whole % d == 0)
                raise ValueError(
                    f"subframe_{axis}_bins={size} does not divide the grid's num_{axis}_bins={whole}. "
                    f"Use a divisor, such as {divisors}."
                )
        if self.num_blocks > MAX_BLOCKS:
            raise ValueError(f"A subframe of {self.num_blocks} blocks is over the limit of {MAX_BLOCKS}. Shrink it.")
        if self.num_active > self.num_blocks:
            raise ValueError(
                f"num_active={self.num_active} is more than the {self.num_blocks} blocks of a subframe. "
                f"Use 1 to {self.num_blocks}."
            )
        if self.num_slots < self.num_blocks and has_zero(self.modulation):
            raise ValueError(
                "A point of the modulation is 0, which looks like an empty unit. Move it, or use kind='none'."
            )
        if self.pilot is not None and (isinstance(self.pilot, type) or not (self._embedded or self._added)):
            raise TypeError(f"pilot must be a sionna_otfs.EmbeddedPilot or SuperimposedPilot, not {self.pilot!r}.")
        if self._embedded:
            self.grid.require_delay_bins("An embedded pilot", "Use a superimposed pilot")
        if not self.data_delay_bins.size:
            guard = 2 * self._embedded.guard(self.grid) + 1 if self._embedded else 0
            raise ValueError(
                f"No subframe of {self.subframe_delay_bins} delay bins fits beside a pilot and guard of {guard} "
                f"and zero padding of {self.grid.num_padded_bins} in {self.grid.num_delay_bins} delay bins. "
                "Use more delay bins, or a shorter guard."
            )

    @property
    def _embedded(self) -> Any:
        return self.pilot if hasattr(self.pilot, "position") else None

    @property
    def _added(self) -> Any:
        return self.pilot if hasattr(self.pilot, "frames") else None

    @property
    def has_superimposed_pilot(self) -> bool:
        """Whether the pilot is added to the data."""
        return self._added is not None

    @property
    def num_blocks(self) -> int:
        """n, the blocks in a subframe."""
        return self.subframe_delay_bins * self.subframe_doppler_bins // self.block_size

    @property
    def block_size(self) -> int:
        """Units in a block."""
        return {"delay": self.subframe_doppler_bins, "doppler": self.subframe_delay_bins}.get(self.kind, 1)

    @property
    def num_slots(self) -> int:
        """Blocks of a subframe that carry symbols: k, or n in dual mode."""
        return self.num_blocks if self.kind == "dual" else self.num_active

    @property
    def num_bits_per_symbol(self) -> int:
        """Bits on each unit that carries a symbol."""
        return bits_per_symbol(self.modulation)

    @property
    def num_index_bits_per_subframe(self) -> int:
        """p1."""
        return combinations.num_index_bits(self.num_blocks, self.num_active)

    @property
    def num_bits_per_subframe(self) -> int:
        """p1 + p2."""
        return self.num_index_bits_per_subframe + self.num_slots * self.block_size * self.num_bits_per_symbol

    @property
    def num_data_units(self) -> int:
        """Units that lie in a subframe, active or not."""
        return self.data_delay_bins.size * self.grid.num_doppler_bins

    @property
    def num_subframes(self) -> int:
        """J, the subframes that carry data."""
        return self.num_data_units // (self.num_blocks * self.block_size)

    @property
    def num_bits(self) -> int:
        """Bits in a frame."""
        return self.num_subframes * self.num_bits_per_subframe

    @property
    def num_index_bits(self) -> int:
        """Bits in a frame that select blocks."""
        return self.num_subframes * self.num_index_bits_per_subframe

    @property
    def spectral_efficiency(self) -> float:
        """Bits per grid unit, as the paper counts it. A link's figure also charges the prefix."""
        return self.num_bits / self.grid.num_units

    @property
    def occupancy(self) -> float:
        """The mean energy of a unit in a subframe."""
        return self.num_slots / self.num_blocks

    @property
    def pilot_position(self) -> tuple[int, int] | None:
        """An embedded pilot's (Doppler bin, delay bin)."""
        return self._embedded and self._embedded.position(self.grid, self.subframe_delay_bins)

    @property
    def pilot_energy(self) -> float:
        """The pilot's energy, where an active symbol has 1."""
        if self.pilot is None:
            return 0.0
        if self._added:
            return self.num_data_units * self.occupancy / (1 / self._added.share(self) - 1)
        if self._embedded.power_db is not None:
            return 10 ** (self._embedded.power_db / 10)
        displaced = replace(self, pilot=None).num_data_units - self.num_data_units
        return max(displaced, self.grid.num_doppler_bins) * self.occupancy

    @cached_property
    def data_delay_bins(self) -> np.ndarray:
        """The delay bins that subframes cover."""
        free = np.arange(self.grid.num_delay_bins) < self.grid.num_delay_bins - self.grid.num_padded_bins
        if self.pilot_position is not None:
            free &= np.abs(np.arange(free.size) - self.pilot_position[1]) > self._embedded.guard(self.grid)
        whole = free.reshape(-1, self.subframe_delay_bins).all(axis=1)
        bins = np.flatnonzero(np.repeat(whole, self.subframe_delay_bins))
        bins.flags.writeable = False
        return bins

    def data_mask(self) -> np.ndarray:
        """``[M]``: True for the `data_delay_bins`."""
        return np.isin(np.arange(self.grid.num_delay_bins), self.data_delay_bins)

    def unit_indices(self) -> np.ndarray:
        """``[subframe, block, unit]``: each unit's index l + k M in the flattened frame."""
        units = np.arange(self.grid.num_units, dtype=np.int32).reshape(self.grid.shape)[:, self.data_delay_bins]
        rows, columns = self.subframe_doppler_bins, self.subframe_delay_bins
        tiles = units.reshape(self.grid.num_doppler_bins // rows, rows, -1, columns).swapaxes(1, 2)
        if self.kind == "delay":
            tiles = tiles.swapaxes(2, 3)
        return tiles.reshape(-1, self.num_blocks, self.block_size)

    def index_bit_mask(self) -> np.ndarray:
        """``[num_bits]``: True for the bits that select blocks."""
        return np.arange(self.num_bits) % self.num_bits_per_subframe < self.num_index_bits_per_subframe

    def pilot_frame(self) -> np.ndarray:
        """``[N, M]``: the frame without its data."""
        return self.pilot_frames(1)[0]

    def pilot_frames(self, num_tx: int) -> np.ndarray:
        """``[tx, N, M]``: that of each transmit antenna."""
        if self._added:
            return np.sqrt(self.pilot_energy) * self._added.frames(self.grid, num_tx)
        frames = np.zeros((num_tx, *self.grid.shape))
        if self.pilot_position is not None:
            frames[:, *self.pilot_position] = np.sqrt(self.pilot_energy)
        return frames


def stacked(scheme: IndexModulation, num_tx: int) -> IndexModulation:
    """The layout of `num_tx` frames, one below the other along the Doppler axis. Their bits then follow each other."""
    if num_tx == 1:
        return scheme
    rows = num_tx * scheme.grid.num_doppler_bins
    return replace(scheme, grid=replace(scheme.grid, num_doppler_bins=rows, waveform=OTFS()))
