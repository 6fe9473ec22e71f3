"""One simulated system: its settings, the kinds that they name, and the sizes that follow."""

import hashlib
import json
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sionna_otfs as so

from ..channel.antennas import Antennas
from ..channel.from_file import ChannelFile
from ..channel.kinds.base import ChannelKind, Span
from ..channel.oscillator import ImpairmentKeys, Impairments, Synchronization
from ..channel.span import MAX_PATHS, MAX_TAPS, taps_needed
from ..core.grid import DelayDopplerGrid
from ..core.kind import Kind, Memory
from ..detection.kinds import DetectorKind
from ..estimation.kinds import EstimatorKind
from ..link.layout import Layout
from ..mapping.kinds import CodebookFile
from ..mapping.scheme import Scheme
from ..waveform.kinds import WaveformKind
from ..waveform.pilots import Conditions, with_suited_pilot
from ..waveform.shaped import AmplifierKeys
from .registry import built_in, description, load
from .tables import MAX_UNITS

_NO_KEYS = ("kind", "plugin", "digest")


@dataclass(frozen=True)
class System:
    """One curve of a scenario, at one value of its x axis: all that decides the counts but the SNR.

    Attributes
    ----------
    settings : The resolved tables, and under ``"link"`` the seed, precision, SNR definition, importance
        sampling and batch size. It is what a result records.
    file : What the channel's file gave, if it has one.
    plugins : The user's own classes and functions, by table.
    codebook : What the scheme's file gave, if it has one.
    given : The keys that the scenario sets, such as ``"detector.kind"``. The others are at their defaults.

    Examples
    --------
    >>> system = so.load_scenario({"scheme": {"num_active": 2}}).curves[0].systems[None]
    >>> system.num_bits, system.num_taps, type(system.build().detector).__name__
    (1152, 9, 'EPDetector')
    """

    settings: dict[str, dict[str, Any]]
    file: ChannelFile | None = field(default=None, compare=False)  # its digest is among the settings
    plugins: dict[str, Any] = field(default_factory=dict)
    codebook: CodebookFile | None = field(default=None, compare=False)  # likewise
    given: frozenset[str] = field(default=frozenset(), compare=False)

    def kind(self, table: str) -> str:
        """The name of the table's kind."""
        return self.settings[table]["kind"]

    def options(self, table: str) -> dict[str, Any]:
        """The table's keys."""
        unlisted = _NO_KEYS if {"channel": self.file, "scheme": self.codebook}.get(table) else _NO_KEYS[:2]
        return {key: value for key, value in self.settings[table].items() if key not in unlisted}

    @cached_property
    def _targets(self) -> dict[str, Any]:
        return {}

    def target(self, table: str) -> Any:
        """The class or function that the table's kind was registered with."""
        if table not in self._targets:
            self._targets[table] = load(self.plugins[table] if table in self.plugins else self._built_in(table))
        return self._targets[table]

    def _built_in(self, table: str) -> str:
        return built_in(table)[self.kind(table)]

    def part(self, table: str) -> Any:
        """The table as its `Kind`."""
        return description(table, self.target(table)).model_construct(**self.options(table))

    @cached_property
    def waveform(self) -> WaveformKind:
        return self.part("waveform")

    @cached_property
    def channel(self) -> ChannelKind:
        return self.part("channel")

    @cached_property
    def csi(self) -> EstimatorKind:
        return self.part("csi")

    @cached_property
    def detector(self) -> DetectorKind:
        return self.part("detector")

    @property
    def parts(self) -> list[Kind]:
        return [self.waveform, *map(self.part, self.waveform.parts)]

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()

    @property
    def batch_size(self) -> int:
        """Frames in a batch."""
        return self.settings["link"]["batch_size"]

    @property
    def bandwidth(self) -> float:
        """The sample rate in hertz."""
        return self.settings["grid"]["num_delay_bins"] * self.settings["grid"]["subcarrier_spacing_khz"] * 1e3

    @cached_property
    def span(self) -> Span:
        """The channel's `max_delay` in seconds and `max_doppler` in hertz."""
        return self.channel.span(self)

    @cached_property
    def antennas(self) -> Antennas | None:
        """None for one at each end."""
        antennas = Antennas(
            **{key: value for key, value in self.settings["antennas"].items() if key != "user_powers_db"}
        )
        return None if antennas.shape == (1, 1) else antennas

    @cached_property
    def impairments(self) -> Impairments | None:
        """With any shift that all paths share. None for an ideal oscillator and no such shift."""
        offset, linewidth, known = (self.settings["impairments"][name] for name in ImpairmentKeys.model_fields)
        found = self.channel.with_common_shift(Impairments(offset, linewidth, known))
        return found if found.frequency_offset or found.linewidth or found.frequency_drift else None

    @cached_property
    def synchronization(self) -> Synchronization | None:
        """None if the receiver is told where each frame is."""
        if not (keys := self.settings.get("sync")):
            return None
        return Synchronization(keys["preamble_length"], keys["max_timing_offset"], keys["max_frequency_offset_hz"])

    @property
    def num_tx(self) -> int:
        """Transmit antennas."""
        return self.settings["antennas"]["num_tx"]

    @property
    def antenna_counts(self) -> tuple[int, int]:
        """(rx, tx)."""
        return self.settings["antennas"]["num_rx"], self.num_tx

    @property
    def num_pairs(self) -> int:
        """Of antennas."""
        return self.num_tx * self.settings["antennas"]["num_rx"]

    @property
    def assumed_doppler(self) -> float | None:
        """The largest Doppler shift that the receiver allows for."""
        return self.csi.assumed_doppler(self)

    @property
    def num_taps(self) -> int:
        """P."""
        return self.channel.num_taps or taps_needed(self.bandwidth, self.span.max_delay, self.channel.precursor)

    @cached_property
    def grid(self) -> DelayDopplerGrid:
        """With its waveform."""
        table = self.settings["grid"]
        prefix = self.num_taps - 1 if table["prefix_length"] is None else table["prefix_length"]
        sizes = table["num_delay_bins"], table["num_doppler_bins"], table["subcarrier_spacing_khz"] * 1e3
        return self.waveform.grid(self, DelayDopplerGrid(*sizes, prefix))

    @cached_property
    def scheme(self) -> Scheme:
        """With its pilot."""
        scheme, keys = self.part("scheme").build(self), self.settings.get("amplifier")
        if scheme.pilot is None:
            return scheme
        amplifier, is_coded = AmplifierKeys(**keys) if keys else None, self.kind("code") != "none"
        link = Conditions(amplifier, self.num_taps, self.assumed_doppler, self.num_tx, self.csi.reads_pilot, is_coded)
        return with_suited_pilot(scheme, link)

    @cached_property
    def code(self) -> Any:
        """An `LDPCCode`, an `NRCode`, a `CustomCode` or None."""
        return self.part("code").build(self)

    @property
    def num_bits(self) -> int:
        """Bits sent in a frame, by each transmit antenna."""
        return self.waveform.num_bits(self)[0]

    @cached_property
    def layout(self) -> Layout:
        """The sizes and energies of its frames."""
        ends = self.antennas, self.settings["antennas"]["user_powers_db"], self.synchronization
        scheme = self.scheme if "scheme" in self.waveform.parts else None
        code = None if self.code is None else self.code.size(self.num_bits)
        return Layout(self.grid, self.num_taps, self.channel.rolloff, *ends, scheme, self.num_bits, code)

    @cached_property
    def resolved(self) -> dict[str, Any]:
        """By table, the values that follow from the settings, and under ``"algorithm"`` the detector's in words."""
        found: dict[str, Any] = self.layout.resolved()
        found["channel"]["max_doppler_hz"] = self.span.max_doppler
        found["waveform"] |= self.waveform.resolved(self)
        return found | {"algorithm": self.detector.algorithm(self.layout) if "detector" in self.settings else ""}

    @property
    def bits_a_unit(self) -> float:
        """Bits sent by all transmit antennas, over the units of the grid."""
        return self.layout.bits_a_unit

    @property
    def occupied_spectral_efficiency(self) -> float:
        """Information bits per second and hertz of the band that the pulse occupies."""
        return self.layout.spectral_efficiency / self.layout.band_factor

    def costs(self) -> tuple[float | None, float | None]:
        """The occupied band over the sample rate, and Eb/N0 minus the SNR in decibels."""
        return self.layout.costs(self.settings["link"]["snr"])

    def build(self) -> Any:
        """The link, in Sionna's current precision."""
        return self.waveform.build(self)

    def link(self) -> Any:
        """What `build` returns, unless the waveform has a transceiver of its own."""
        if self.detector.is_bound:
            return self.detector.build(self)
        options = {name: value for part in self.parts for name, value in part.link_options(self).items()}
        channel, detector, csi = (part.build(self) for part in (self.channel, self.detector, self.csi))
        snr = self.settings["link"]["snr"]
        return so.Link(self.scheme, channel, detector, snr, csi=csi, code=self.code, hard_out=True, **options)

    def sizes(self) -> dict[str, Any]:
        """What a result records of the frame."""
        return self.layout.sizes() | self.waveform.traits(self)

    def memory(self) -> Memory:
        return Memory(*(self.num_pairs * sum(sizes) for sizes in zip(*(part.memory(self) for part in self.parts))))

    def check(self) -> None:
        """Raise a `ValueError` for anything that the link would refuse."""
        units = self.settings["grid"]["num_delay_bins"] * self.settings["grid"]["num_doppler_bins"]
        for size, limit, what in (
            (units, MAX_UNITS, "grid units"),
            (self.num_taps, MAX_TAPS, "taps"),
            (self.span.num_paths, MAX_PATHS, "paths"),
        ):
            if size > limit:
                raise ValueError(f"{size:.9g} {what} are over the limit of {limit}. Use fewer, and check the units.")
        for part in self.parts:
            part.check(self)
        self.sizes()

    def warnings(self) -> list[str]:
        """Of each setting that is valid but probably not meant."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            self.grid.waveform.check(self.grid)
        # Through the class, since a plugin may have a key of that name.
        return [
            *(str(one.message) for one in caught),
            *(x for part in self.parts for x in type(part).warnings(part, self)),
        ]
