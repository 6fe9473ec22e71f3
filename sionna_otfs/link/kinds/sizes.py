"""What a result records of a frame, for a scenario's system and for a link alike."""

import math
from typing import Any

from ...channel.antennas import Antennas, as_array, transmit_powers
from ...channel.impairments.synchronization import Synchronization, preamble_length
from ...channel.snr import reference_energy
from ...core.grid import DelayDopplerGrid
from ...mapping.scheme import Scheme


def ebno_offset_db(
    snr: str, grid: DelayDopplerGrid, scheme: Scheme | None, sync: Synchronization | None, num_taps: int, info_bits: int
) -> float:
    """Eb/N0 minus the SNR of the definition `snr`, for one antenna's bits. With no scheme, each unit has energy 1."""
    on_grid, sent = (grid.num_units, grid.num_time_samples) if scheme is None else scheme.frame_energies()
    sent += preamble_length(grid, num_taps, sync.preamble_length) if sync else 0
    return 10 * math.log10(sent / info_bits / reference_energy(snr, grid, on_grid, sent, info_bits))


def frame_sizes(
    grid: DelayDopplerGrid,
    num_taps: int,
    antennas: Antennas | None,
    user_powers_db: Any,
    overhead: int,
    *,
    info_bits: int,
    index_bits: int,
    codewords: int,
) -> dict[str, Any]:
    """The three counts are those of one transmit antenna. The users are left out if they are one user at 0 dB."""
    powers = transmit_powers(as_array(antennas), user_powers_db)
    users = {"num_users": as_array(antennas).num_users, "nominal_power": float(powers.mean())}
    return {
        "num_info_bits": powers.size * info_bits,
        "num_index_bits": 0 if codewords else powers.size * index_bits,
        "num_codewords": powers.size * codewords,
        "num_taps": num_taps,
        "prefix_length": grid.prefix_length,
        "spectral_efficiency": powers.size * info_bits / (grid.occupied_samples + overhead),
    } | {name: size for name, size in users.items() if size != 1}
