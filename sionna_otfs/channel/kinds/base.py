"""What all kinds of channel share."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import Field

from ...core.keys import Range, Share, Size, Whole, key, spelling
from ...core.kind import Kind, Memory, System
from ...waveform.filters import DefaultPrecursor
from ..oscillator import NO_WEIGHTS, Impairments, preamble_length
from ..span import CARRIER_FREQUENCY_GHZ, MAX_PATHS, MAX_TAPS, SPEED_KMH, check_span, doppler_shift

Carrier = Annotated[float, Range(above=True, cap=3000)]
Speed = Annotated[float, Range(cap=100_000)]
Precursor = Annotated[Whole, Range(cap=MAX_TAPS)]
PerPath = Field(min_length=1, max_length=MAX_PATHS)


class Span(NamedTuple):
    """What is known of a channel before it is built.

    Attributes
    ----------
    max_delay : In seconds.
    max_doppler : In hertz, or None if it is unknown.
    num_paths : For the memory estimate.
    is_gaussian : Whether it is `RandomPaths` or `GaussianTDL`, as importance sampling needs.

    Examples
    --------
    >>> span = so.load_scenario({"channel": {"kind": "eva"}}).curves[0].systems[None].span
    >>> round(span.max_delay * 1e9), round(span.max_doppler), span.num_paths
    (2510, 1112, 9)
    """

    max_delay: float
    max_doppler: float | None = None
    num_paths: int = 1
    is_gaussian: bool = False


def _idle_antenna_key(key: str, system: System) -> str | None:
    keys = system.settings["antennas"]
    has_array = {"tx_correlation": keys["num_tx"] > keys["num_users"], "rx_correlation": keys["num_rx"] > 1}
    if key in has_array and not has_array[key]:
        return f"{'each user' if key == 'tx_correlation' else 'the receiver'} has only one antenna"
    if key == "correlation" and not any(has_array[end] and keys[end] is None for end in has_array):
        return "each end has only one antenna, or a correlation of its own"
    return "there is only one pair of antennas" if key == "shared_doppler" and system.num_pairs == 1 else None


class ChannelKind(Kind):
    """The base of a kind of ``[channel]``, with the keys of the pulse. `build` returns a `Channel`.

    Examples
    --------
    >>> class Echo(so.ChannelKind):
    ...     delay_us: float = 1.0
    ...
    ...     def span(self, system):
    ...         return so.Span(max_delay=1e-6 * self.delay_us, max_doppler=0.0, num_paths=2)
    ...
    ...     def build(self, system):
    ...         return so.FixedPaths([0.8, 0.6], [0, 1e-6 * self.delay_us], [0, 0])
    >>> scenario = so.load_scenario({"channel": {"kind": "echo", "delay_us": 3}}, channels={"echo": Echo})
    >>> scenario.curves[0].systems[None].num_taps
    8
    """

    rolloff: Share = key(0.4, "The roll-off of the raised-cosine pulse")
    precursor: Precursor = key(
        2,
        "Samples of bulk delay, which keep the pulse's leading side lobes. The default grows with the pulse of "
        "Zak-OTFS or ODDM",
    )
    num_taps: Annotated[Whole, Range(1, cap=MAX_TAPS)] | None = key(
        None, "The number of channel taps. By default enough for the largest delay"
    )
    normalize_taps: Annotated[Literal["none", "average", "frame"], spelling()] = key(
        "none", "Scale the taps to a power of 1: by one factor, which keeps the fading, or frame by frame"
    )

    has_paths: ClassVar[bool] = True  # it returns `Paths`, and not only taps
    has_targets: ClassVar[bool] = False  # it builds `Targets`

    def span(self, system: System) -> Span:
        """Its largest delay and Doppler shift. It must not ask for `system.grid`, which is sized from it."""
        raise NotImplementedError

    def largest_doppler(self, system: System) -> float | None:
        """The largest shift that is drawn on `system.grid`."""
        return system.span.max_doppler

    def takes_antennas(self, system: System) -> bool:
        """Whether its `build` follows `system.antennas`."""
        return False

    def with_common_shift(self, oscillator: Impairments) -> Impairments:
        """The `oscillator`, plus any Doppler shift that all paths share and that `build` leaves out."""
        return oscillator

    def has_whole_delays(self) -> bool:
        """Whether every delay is sure to fall on a sample."""
        return False

    def idle(self, name: str, system: System) -> str | None:
        table, _, key = name.partition(".")
        if table == "antennas":
            return _idle_antenna_key(key, system)
        if table == "sync" and key != "enabled" and system.synchronization is None:
            return "sync.enabled is not true"
        if name == "impairments.known":
            if system.impairments is None:
                return "there is no frequency offset and no phase noise"
            if system.csi.reads_pilot and not system.csi.is_perfect:
                return "an estimator has to find the impairments itself"
        is_idle = name == "channel.rolloff" and self.has_whole_delays() and not system.csi.moves_delays
        is_idle &= "amplifier" not in system.settings
        return "the pulse matters only for delays between samples" if is_idle else None

    def idle_keys(self, files: Any) -> dict[str, str]:
        """The keys that its file has no use for, and why."""
        return {}

    def read(self, files: Any, grid: dict[str, Any]) -> Any:
        """What its file holds, if it has one. That becomes `system.file`."""
        return None

    def check(self, system: System) -> None:
        system.grid.check_overlap(system.num_taps)
        check_span(system.grid, system.span.max_delay, system.num_taps, self.precursor)
        if sync := system.synchronization:
            sync.check(
                system.grid, system.num_taps, system.impairments, system.csi.reads_pilot, system.csi.moves_delays
            )
            if system.settings["link"]["importance_sampling"]:
                raise ValueError(NO_WEIGHTS)
        if system.antennas and not self.takes_antennas(system):
            raise ValueError(
                f"This channel.kind={system.kind('channel')!r} has one antenna at each end. With [antennas], use "
                "random paths, a power-delay profile, a TDL or a CDL."
            )
        if "sensing" in system.settings["link"].get("metrics", ()) and not self.has_targets:
            raise ValueError(
                f"The metric 'sensing' needs ranges and speeds, which channel.kind={system.kind('channel')!r} does not "
                'have. Set channel.kind = "targets".'
            )
        if system.settings["link"]["importance_sampling"] and not system.span.is_gaussian:
            raise ValueError(
                f"Importance sampling needs Gaussian path gains, which channel.kind={system.kind('channel')!r} does "
                "not give. Use random, epa, eva, etu, a TDL or one power-delay profile, or set "
                "sweep.importance_sampling = false."
            )

    def facts(self, system: System) -> dict[str, str]:
        grid, (delay, doppler, *_) = system.grid, system.span
        text = f"{system.num_taps} taps, delays to {delay * grid.bandwidth:.3g} samples"
        if doppler is not None:
            text += f", Doppler to {doppler:.0f} Hz ({doppler / grid.doppler_resolution:.2f} bins)"
            text += f", or {doppler / grid.subcarrier_spacing:.3g} of the spacing"
        facts = {"channel": text}
        if sync := system.synchronization:
            facts["synchronisation"] = (
                f"a preamble of {preamble_length(grid, system.num_taps, sync.preamble_length)} samples, "
                f"{sync.overhead(grid, system.num_taps)} with its guards, a search to "
                f"{sync.reach(grid, system.impairments):.0f} Hz"
            )
        if system.impairments is None:
            return facts
        offset, linewidth = system.impairments.frequency_offset, system.impairments.linewidth
        oscillator = f"{offset:g} Hz off ({offset / grid.subcarrier_spacing:.3g} subcarriers), {linewidth:g} Hz wide"
        return facts | {"oscillator": oscillator}

    def memory(self, system: System) -> Memory:
        paths, is_weighted = system.span.num_paths, system.settings["link"]["importance_sampling"]
        # The images of the competing codewords or OFDM's units, and a factorisation for each proposal distribution.
        proposals = 2**15 + 100 * paths**2
        size = system.grid.num_time_samples * (6 * system.num_taps + 4 * paths) + proposals * is_weighted
        if sync := system.synchronization:  # a window and all offsets for each start, and further copies of the taps
            length = preamble_length(system.grid, system.num_taps, sync.preamble_length)
            offsets = 4 * length * sync.reach(system.grid, system.impairments) / system.bandwidth
            size += (sync.max_timing_offset + 3 * system.num_taps) * (2 * length + 3 * system.num_taps * offsets)
            size += 8 * system.grid.num_time_samples * system.num_taps
        return Memory(size)

    def link_options(self, system: System) -> dict[str, Any]:
        scaling = None if self.normalize_taps == "none" else self.normalize_taps
        ends = {"user_powers_db": system.settings["antennas"]["user_powers_db"], "impairments": system.impairments}
        ends |= {"synchronization": system.synchronization} if system.synchronization else {}
        pulse = {"rolloff": self.rolloff, "precursor": self.precursor}
        return pulse | {"num_taps": system.num_taps, "normalize_taps": scaling} | ends


PULSE = ChannelKind.model_construct(precursor=DefaultPrecursor(ChannelKind.defaults().precursor))


class Moving(ChannelKind):
    """A channel whose Doppler shifts follow from a speed."""

    carrier_frequency_ghz: Carrier = key(CARRIER_FREQUENCY_GHZ, "The carrier frequency")
    speed_kmh: Speed = key(SPEED_KMH, "The terminal's speed")
    max_doppler_hz: Size | None = key(None, "The largest Doppler shift, in place of a speed")
    max_doppler_bins: Annotated[float, Range(cap=1e5)] | None = key(
        None,
        "Likewise, in units of the subcarrier spacing over N. That is one Doppler bin, unless each symbol has a prefix",
    )

    def takes_antennas(self, system: System) -> bool:
        return True

    def _given_doppler(self, system: System) -> float | None:
        if self.max_doppler_bins is None:
            return self.max_doppler_hz
        grid = system.settings["grid"]  # not its prefix, so that all waveforms meet the same channel
        return self.max_doppler_bins * 1e3 * grid["subcarrier_spacing_khz"] / grid["num_doppler_bins"]

    @property
    def motion(self) -> tuple[float, float]:
        """The carrier frequency in hertz, and the speed in metres per second."""
        return self.carrier_frequency_ghz * 1e9, self.speed_kmh / 3.6

    def motion_in(self, system: System) -> tuple[float, float]:
        """`motion`, with the speed that gives a Doppler shift that is set."""
        carrier, shift = self.motion[0], self._given_doppler(system)
        return self.motion if shift is None else (carrier, shift / doppler_shift(1.0, carrier))

    def max_doppler(self, system: System) -> float:
        shift = self._given_doppler(system)
        return doppler_shift(*self.motion_in(system)[::-1]) if shift is None else shift

    def check(self, system: System) -> None:
        if None not in (self.max_doppler_hz, self.max_doppler_bins):
            raise ValueError("channel.max_doppler_hz and channel.max_doppler_bins say the same thing. Remove one.")
        super().check(system)

    def idle(self, name: str, system: System) -> str | None:
        if name in ("channel.speed_kmh", "channel.carrier_frequency_ghz") and self._given_doppler(system) is not None:
            return "the largest Doppler shift is given"
        is_still = name == "channel.carrier_frequency_ghz" and not self.speed_kmh
        return "nothing moves" if is_still else super().idle(name, system)
