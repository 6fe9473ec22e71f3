"""The sizes and energies of a frame, for a scenario's system and for a link alike. No TensorFlow is needed."""

import math
from typing import Any, NamedTuple

from ..channel.antennas import Antennas, as_array, transmit_powers
from ..channel.oscillator import Synchronization, preamble_length
from ..core.grid import DelayDopplerGrid
from ..mapping.scheme import Scheme, Stack, reference_energy
from .codes import CodeSize


class Layout(NamedTuple):
    """What a link sends in a frame. The bits, the code and the energies are those of one stream."""

    grid: DelayDopplerGrid
    num_taps: int
    rolloff: float
    antennas: Antennas | None
    user_powers_db: Any
    synchronization: Synchronization | None
    scheme: Scheme | None  # without one, each unit has an energy of 1
    num_bits: int
    code: CodeSize | None

    @property
    def num_streams(self) -> int:
        """How many times the frame carries `num_bits`."""
        return as_array(self.antennas).num_tx // (self.scheme.num_tx if self.scheme else 1)

    @property
    def num_info_bits(self) -> int:
        """Those of all streams."""
        return self.num_streams * (self.code.num_codewords * self.code.k if self.code else self.num_bits)

    @property
    def bits_a_unit(self) -> float:
        """The bits that all streams send, over the units of the grid."""
        return self.num_streams * self.num_bits / self.grid.num_units

    @property
    def spectral_efficiency(self) -> float:
        overhead = self.synchronization.overhead(self.grid, self.num_taps) if self.synchronization else 0
        return self.num_info_bits / (self.grid.occupied_samples + overhead)

    @property
    def band_factor(self) -> float:
        """The occupied band over the sample rate."""
        return self.grid.band_factor(self.rolloff)

    def energy(self, snr: str) -> float:
        """The E of SNR = E / N0, under the definition `snr`."""
        grid, sync = self.grid, self.synchronization
        on_grid, sent = self.scheme.frame_energies() if self.scheme else (grid.num_units, grid.num_time_samples)
        sent += (
            preamble_length(grid, self.num_taps, sync.preamble_length)
            * as_array(self.antennas).num_tx
            / self.num_streams
            if sync
            else 0
        )
        return reference_energy(snr, grid, on_grid, sent, self.num_info_bits // self.num_streams)

    def costs(self, snr: str) -> tuple[float, float]:
        """The `band_factor`, and Eb/N0 minus the SNR in decibels."""
        return self.band_factor, 10 * math.log10(self.energy("ebno") / self.energy(snr))

    def overload_warning(self) -> str | None:
        """For a scheme's detector that does not search all frames."""
        array, rate = as_array(self.antennas), self.num_info_bits / (self.num_streams * self.num_bits)
        return Stack(self.scheme, array.num_tx).overload_warning(array.num_rx, rate) if self.scheme else None

    def resolved(self) -> dict[str, dict[str, Any]]:
        """By table, the values that a link computes where its settings leave them open. None hides a key."""
        grid, scheme = self.grid, self.scheme
        found: dict[str, dict[str, Any]] = {
            "waveform": grid.waveform._resolved(grid),
            "channel": {"num_taps": self.num_taps},
        }
        found["grid"] = {"prefix_length": grid.prefix_length, "frame_format": grid.frame_format}
        if grid.is_windowed:
            found["grid"] = dict.fromkeys(found["grid"])
        if scheme is not None and scheme.num_subframe_units > 1:
            found["scheme"] = dict(zip(("subframe_doppler_bins", "subframe_delay_bins"), scheme.subframe_shape))
            found["scheme"]["num_blocks"] = getattr(scheme, "num_blocks", None)
        if scheme is not None and scheme.pilot is not None:
            found["pilot"] = scheme.pilot._resolved(scheme)
        if self.code:
            found["code"] = {"codeword_length": self.code.n, "codewords": self.code.num_codewords}
            found["code"]["rate"] = round(self.code.k / self.code.n, 4)
        return found

    def sizes(self) -> dict[str, Any]:
        """What a result records. The users are left out if they are one user at 0 dB."""
        array = as_array(self.antennas)
        users = {
            "num_users": array.num_users,
            "nominal_power": float(transmit_powers(array, self.user_powers_db).mean()),
        }
        return {
            "num_info_bits": self.num_info_bits,
            "num_index_bits": self.num_streams * self.scheme.num_index_bits if self.scheme and not self.code else 0,
            "num_codewords": self.num_streams * self.code.num_codewords if self.code else 0,
            "num_taps": self.num_taps,
            "prefix_length": self.grid.prefix_length,
            "spectral_efficiency": self.spectral_efficiency,
        } | {name: size for name, size in users.items() if size != 1}
