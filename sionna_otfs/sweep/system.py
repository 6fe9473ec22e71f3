"""One simulated system: its sizes, its checks and its memory, all found without TensorFlow."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..channel.span import PROFILES, STANDARD_SPANS, check_span, doppler_shift, taps_needed
from ..grid import DelayDopplerGrid
from ..link.codes import LDPCCode
from ..link.ofdm_layout import ofdm_grid, pilot_layout
from ..mapping.scheme import BITS_PER_SYMBOL, IndexModulation
from ..receiver import limits
from ..waveform.pilots import EmbeddedPilot
from .tables import MAX_PATHS, MAX_TAPS, MAX_UNITS

_PROCESS_BYTES = 1.1 * 2**30  # TensorFlow, Sionna and a compiled link


@dataclass(frozen=True)
class System:
    """Everything that decides the counts of a batch, but for the SNR.

    Attributes
    ----------
    settings : The resolved tables, and under ``"link"`` the seed, precision, SNR definition, importance
        sampling and batch size. It is what a result records.
    paths : Gains, delays and Doppler shifts, if they come from a file.
    plugins : The user's detector and channel, by table.
    """

    settings: dict[str, dict[str, Any]]
    paths: list[np.ndarray] | None = None
    plugins: dict[str, Any] = field(default_factory=dict)

    def kind(self, table: str) -> str:
        return self.settings[table]["kind"]

    def options(self, table: str) -> dict[str, Any]:
        return {key: value for key, value in self.settings[table].items() if key not in ("kind", "plugin")}

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()

    @property
    def is_ofdm(self) -> bool:
        return self.kind("waveform") == "ofdm"

    @property
    def is_bound(self) -> bool:
        return not self.is_ofdm and self.kind("detector") == "union_bound"

    @property
    def has_gaussian_paths(self) -> bool:
        return self.kind("channel") == "random" or self.kind("channel").upper() in PROFILES

    @property
    def batch_size(self) -> int:
        return self.settings["link"]["batch_size"]

    @property
    def bandwidth(self) -> float:
        return self.settings["grid"]["num_delay_bins"] * self.settings["grid"]["subcarrier_spacing_khz"] * 1e3

    @property
    def max_delay(self) -> float:
        channel, name = self.settings["channel"], self.kind("channel").upper()
        if self.paths is not None:
            return float(self.paths[1].max())
        if name in PROFILES:
            return max(PROFILES[name][0]) * 1e-9
        if name in STANDARD_SPANS:
            return STANDARD_SPANS[name] * channel["delay_spread_ns"] * 1e-9
        return max(channel.get("delays_samples") or [channel.get("max_delay_samples", 0)]) / self.bandwidth

    @property
    def max_doppler(self) -> float | None:
        """None where only a plugin knows."""
        channel = self.settings["channel"]
        if self.paths is not None:
            return float(np.abs(self.paths[2]).max())
        if "plugin" in channel:
            return None
        if "speed_kmh" in channel:
            return doppler_shift(channel["speed_kmh"] / 3.6, channel["carrier_frequency_ghz"] * 1e9)
        return max(map(abs, channel.get("doppler_hz", [0.0])))

    @property
    def num_paths(self) -> int:
        channel, name = self.settings["channel"], self.kind("channel").upper()
        if self.paths is not None:
            return self.paths[0].shape[1]
        if name in PROFILES:
            return len(PROFILES[name][0])
        return 24 if name in STANDARD_SPANS else channel.get("num_paths", len(channel.get("gain_real", [1])))

    @property
    def num_taps(self) -> int:
        channel = self.settings["channel"]
        return channel["num_taps"] or taps_needed(self.bandwidth, self.max_delay, channel["precursor"])

    @cached_property
    def grid(self) -> DelayDopplerGrid:
        table = self.settings["grid"]
        prefix = self.num_taps - 1 if table["prefix_length"] is None else table["prefix_length"]
        grid = DelayDopplerGrid(
            table["num_delay_bins"], table["num_doppler_bins"], table["subcarrier_spacing_khz"] * 1e3, prefix
        )
        return ofdm_grid(grid) if self.is_ofdm else replace(grid, frame_format=table["frame_format"])

    @cached_property
    def scheme(self) -> IndexModulation:
        pilot = None
        if self.kind("pilot") == "embedded":
            table = self.settings["pilot"]
            guard = table["guard_delay_bins"]
            pilot = EmbeddedPilot(self.num_taps - 1 if guard is None else guard, table["power_db"])
        return IndexModulation(self.grid, **self.settings["scheme"], pilot=pilot)

    @property
    def code(self) -> LDPCCode | None:
        table = self.settings["code"]
        return None if table["kind"] == "none" else LDPCCode(table["rate"], table["num_iter"], table["codeword_length"])

    @property
    def num_bits(self) -> int:
        """Bits sent in a frame."""
        if not self.is_ofdm:
            return self.scheme.num_bits
        table = self.settings["waveform"]
        pilots = pilot_layout(self.grid, table["receiver"], self.kind("csi"), table["pilot_symbols"])
        symbols = (self.grid.num_doppler_bins - len(pilots)) * self.grid.num_delay_bins
        return symbols * BITS_PER_SYMBOL[self.settings["scheme"]["modulation"]]

    def sizes(self) -> dict[str, Any]:
        """What a result records of the frame."""
        size = None if self.code is None else self.code.size(self.num_bits)
        info_bits = self.num_bits if size is None else size.num_codewords * size.k
        return {
            "num_info_bits": info_bits,
            "num_index_bits": 0 if self.is_ofdm or size else self.scheme.num_index_bits,
            "num_codewords": 0 if size is None else size.num_codewords,
            "num_taps": self.num_taps,
            "prefix_length": self.grid.prefix_length,
            "spectral_efficiency": info_bits / self.grid.num_time_samples,
        }

    def memory(self) -> tuple[float, float]:
        """A generous estimate of a worker's bytes: those it needs anyway, and those for each frame of a batch."""
        grid, detector = self.grid, self.settings.get("detector", {})
        word = 16 if self.settings["link"]["precision"] == "double" else 8
        is_standard = self.kind("channel").upper() in STANDARD_SPANS
        per_frame = grid.num_time_samples * (6 * self.num_taps + self.num_paths * (45 if is_standard else 2) + 30)
        per_frame += 60 * self.num_bits * (self.code is not None)
        per_frame += 40 * self.num_paths**2 * self.settings["link"]["importance_sampling"]
        points = 2 ** BITS_PER_SYMBOL[self.settings["scheme"]["modulation"]]
        if self.is_ofdm:
            per_frame += 2 * grid.num_units * points
            per_chunk = 16 * grid.num_units * grid.num_delay_bins * (self.settings["waveform"]["receiver"] == "lmmse")
        else:
            per_chunk = 4 * grid.num_units * points * self.scheme.num_slots
            if "max_edges" in detector and "plugin" not in detector:
                edges = min(self.num_taps * grid.num_doppler_bins, detector["max_edges"] or np.inf)
                per_chunk += grid.num_units * edges * (8 + 2 * np.sqrt(points))
            if self.settings["csi"].get("num_refinements"):
                size = self.num_taps * (2 * (self.assumed_doppler or 0) / grid.doppler_resolution + 10)
                per_chunk += 4 * size * (grid.num_units + 2 * size)
        return _PROCESS_BYTES + word * per_chunk * (detector.get("chunk_size") or 1), word * per_frame

    @property
    def assumed_doppler(self) -> float | None:
        """The largest Doppler shift, as a smoothing estimator is told it."""
        given = self.settings["csi"].get("max_doppler_hz")
        return self.max_doppler if given is None else given

    def check(self) -> None:
        """Raise a `ValueError` for anything that the link would refuse."""
        units = self.settings["grid"]["num_delay_bins"] * self.settings["grid"]["num_doppler_bins"]
        for size, limit, what in (
            (units, MAX_UNITS, "grid units"),
            (self.num_taps, MAX_TAPS, "taps"),
            (self.num_paths, MAX_PATHS, "paths"),
        ):
            if size > limit:
                raise ValueError(f"{size} {what} are over the limit of {limit}. Use fewer, and check the units.")
        self._check_channel()
        self._check_csi()
        if not self.is_ofdm:
            self._check_detector()
        self.sizes()

    def _check_channel(self) -> None:
        channel = self.settings["channel"]
        self.grid.check_taps(self.num_taps)
        check_span(self.grid, self.max_delay, self.num_taps, channel["precursor"])
        for key in ("delays_samples", "power_profile_db", "gain_imag", "doppler_hz"):
            if "plugin" not in channel and channel.get(key) is not None and len(channel[key]) != self.num_paths:
                raise ValueError(
                    f"channel.{key} holds {len(channel[key])} values for {self.num_paths} paths. Give one a path."
                )
        if self.settings["link"]["importance_sampling"] and not self.has_gaussian_paths:
            raise ValueError(
                f"Importance sampling needs Gaussian path gains, which channel.kind={channel['kind']!r} does not give. "
                "Use random, epa, eva or etu, or set sweep.importance_sampling = false."
            )

    def _check_csi(self) -> None:
        csi, table = self.kind("csi"), self.settings["csi"]
        allowed = ("perfect", "ls", "smoothed") if self.is_ofdm else ("perfect", "bounded", "threshold", "smoothed")
        if csi not in allowed:
            raise ValueError(f"csi.kind={csi!r} is not for {self.kind('waveform').upper()}. Use {', '.join(allowed)}.")
        if csi == "bounded" and self.kind("channel").upper() in STANDARD_SPANS:
            raise ValueError(
                "csi.kind='bounded' perturbs each path's Doppler shift, which TDL and CDL hide. Use 'random'."
            )
        if csi == "smoothed" and self.assumed_doppler is None:
            raise ValueError("csi.kind='smoothed' needs csi.max_doppler_hz with your own channel.")
        if self.is_ofdm:
            if (
                table.get("num_refinements")
                or table.get("estimate_noise")
                or self.settings["code"].get("num_outer_iter", 1) > 1
            ):
                raise ValueError(
                    "OFDM has no csi.num_refinements, csi.estimate_noise or code.num_outer_iter. "
                    "Set them on the OTFS curves."
                )
            return
        if csi in ("threshold", "smoothed") and self.kind("pilot") == "none":
            raise ValueError(f'csi.kind={csi!r} needs a pilot. Set pilot.kind = "embedded".')
        if isinstance(self.scheme.pilot, EmbeddedPilot):
            self.scheme.pilot.check_taps(self.grid, self.num_taps)
        if csi == "smoothed":
            limits.check_smoothing(self.scheme, self.assumed_doppler or 0.0)

    def _check_detector(self) -> None:
        detector = self.kind("detector")
        if detector in ("mljsapd", "cmpd", "mp"):
            limits.check_message_passing(self.scheme, classical=detector == "mp")
        elif detector == "ml":
            limits.check_ml(self.scheme)
        elif self.is_bound:
            limits.check_union_bound(self.scheme)
            if not self.has_gaussian_paths or self.kind("csi") != "perfect" or self.code is not None:
                raise ValueError(
                    "The union bound is for Gaussian path gains, perfect CSI and no code. Change this curve's tables."
                )
        passes = self.settings["code"].get("num_outer_iter", 1)
        if passes > 1 and detector != "ep" and "detector" not in self.plugins:
            raise ValueError(
                f'code.num_outer_iter={passes} needs a detector that takes priors. Use detector.kind = "ep".'
            )
