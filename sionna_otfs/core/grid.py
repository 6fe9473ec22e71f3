"""The frame's geometry, what a waveform is, and the one that a grid has by default."""

from dataclasses import dataclass, fields
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from .keys import Count, Keys, Range, Whole, key, spelling
from .values import Value, instance, integer, real


@dataclass(frozen=True)
class Waveform(Value):
    """One unitary map between a frame of symbols and its time samples. Pass it to the grid as `waveform`.

    A subclass defines `to_samples` and `to_units` in TensorFlow operations that XLA can compile. If it has
    parameters, it is a frozen dataclass of numbers and text. The modem, the link, EP, LMMSE, ML, the genie, the
    bound and PAPR then work with it. `check_contract` tests it.

    Attributes
    ----------
    keeps_delay_bins : True if column l of the samples depends on column l of the frame alone. Zero padding and
        the embedded pilot need that.
    keeps_symbols : True if row n of the samples depends on row n of the frame alone. The grid then puts a prefix on
        each row, and EP and LMMSE solve each row exactly.
    has_subcarriers : True if each unit is also one tone, which fades on its own. Importance sampling seeks those fades.
    frame_formats : The grid's formats that it allows, or None for any.

    Examples
    --------
    A single carrier sends the symbols as they are:

    >>> class SingleCarrier(so.Waveform):
    ...     def to_samples(self, grid, x):
    ...         return x
    ...
    ...     def to_units(self, grid, s):
    ...         return s
    >>> grid = so.DelayDopplerGrid(2, 2, prefix_length=1, waveform=SingleCarrier())
    >>> so.Modulator(grid)(np.array([[[1, 2], [3, 4]]])).numpy().real.tolist()
    [[4.0, 1.0, 2.0, 3.0, 4.0]]
    """

    keeps_delay_bins: ClassVar[bool] = False
    keeps_symbols: ClassVar[bool] = False
    has_subcarriers: ClassVar[bool] = False
    frame_formats: ClassVar[tuple[str, ...] | None] = None

    def to_samples(self, grid: Any, x: Any) -> Any:
        """From complex frames ``[..., N, M]`` to samples of the same shape and dtype, which are sent row by row."""
        raise NotImplementedError(f"{type(self).__name__} must define to_samples(grid, x).")

    def to_units(self, grid: Any, s: Any) -> Any:
        """The inverse of `to_samples`."""
        raise NotImplementedError(f"{type(self).__name__} must define to_units(grid, s).")

    def prefix_phases(self, grid: Any) -> np.ndarray | None:
        """``[prefix_length]``: factors of modulus 1 on the prefix's samples, or None for a cyclic prefix."""
        return None

    def spreads_evenly(self, grid: Any) -> bool:
        """Whether every unit meets the channel at all times and frequencies alike. EP and LMMSE are faster if so."""
        return False

    def check(self, grid: Any) -> None:
        """Raise a `ValueError` for a grid that the waveform does not fit."""

    def channel_warning(self, grid: Any, max_delay: float | None, max_doppler: float | None) -> str | None:
        """A warning for a channel whose largest delay, in seconds, or Doppler shift, in hertz, does not suit it."""
        return None

    def _resolved(self, grid: Any) -> dict[str, Any]:
        """The values that its parameters take on this grid, where they are computed."""
        return {}

    def delay_filter(self) -> Any:
        """The pulse of `ODDM` and `ZakOTFS`. With None it is the root raised cosine of the link's `rolloff`."""
        return None

    def doppler_filter(self) -> Any:
        """The filter whose spectrum is the window of `ZakOTFS` in time. With None, the frame is sent once as it is."""
        return None

    def pulse_rolloff(self) -> float | None:
        """That of its own `delay_filter`, if it has one and that is a root raised cosine."""
        return None if self.delay_filter() is None else self.delay_filter().nyquist_rolloff


@dataclass(frozen=True)
class OTFS(Waveform):
    r"""Orthogonal time frequency space modulation.

    `ISFFT` and the Heisenberg transform reduce to one DFT over the Doppler bins:

    $$ s[n M + l] = \frac{1}{\sqrt{N}} \sum_k x[k, l] \, e^{j 2 \pi n k / N} $$

    That is the transform of rectangular pulses. In a link, each of these samples then rides on a root raised cosine
    with the link's `rolloff`.

    References
    ----------
    Hadani et al. (2017).

    Examples
    --------
    A symbol in delay bin 0 and Doppler bin 2 is a train of pulses, which rotate by half a cycle each:

    >>> grid = so.DelayDopplerGrid(2, 4, prefix_length=0, waveform=so.OTFS())
    >>> x = np.zeros((1, 4, 2))
    >>> x[0, 2, 0] = 1
    >>> s = so.Modulator(grid)(x)
    >>> [round(2 * sample.real) for sample in s[0].numpy().tolist()]
    [1, 0, -1, 0, 1, 0, -1, 0]
    """

    keeps_delay_bins = _is_otfs = True

    def spreads_evenly(self, grid: Any) -> bool:
        return True

    def to_samples(self, grid: Any, x: Any) -> Any:
        from .split import Split, doppler_dft  # here, so that scenarios are checked without TensorFlow

        return doppler_dft(Split.of(x), inverse=True).joined()

    def to_units(self, grid: Any, s: Any) -> Any:
        from .split import Split, doppler_dft

        return doppler_dft(Split.of(s)).joined()


class GridKeys(Keys):
    num_delay_bins: Count = key(64, "M, the number of delay bins. It is also the number of subcarriers")
    num_doppler_bins: Count = key(16, "N, the number of Doppler bins. It is also the number of symbols")
    subcarrier_spacing_khz: Annotated[float, Range(floor=1e-6, cap=1e9)] = key(
        15, "The bandwidth is M times this spacing"
    )
    prefix_length: Annotated[Whole, Range(cap=100_000)] | None = key(
        None,
        "Samples of cyclic prefix or zero padding. By default the number of channel taps minus 1, which covers them",
    )
    frame_format: Annotated[
        Literal["frame_cp", "symbol_cp", "zero_padding"],
        spelling("frame_cp", "symbol_cp", "zero_padding", rcp="frame_cp", zp="zero_padding"),
    ] = key("frame_cp", "One cyclic prefix for the frame (the default), one for each symbol, or empty delay bins")


_KEYS = GridKeys.defaults()


@dataclass(frozen=True)
class DelayDopplerGrid(Value):
    """The M x N grid of a frame, and how the frame is protected against delay spread.

    Parameters
    ----------
    num_delay_bins : M, which is also the number of subcarriers.
    num_doppler_bins : N, which is also the number of symbols.
    subcarrier_spacing : In hertz.
    prefix_length : Samples of cyclic prefix or zero padding. P - 1 cover a channel of P taps. With fewer, a link
        simulates the interference between symbols and frames.
    frame_format : ``"frame_cp"`` sends one cyclic prefix for the frame, ``"symbol_cp"`` one for each
        symbol, and ``"zero_padding"`` none: it keeps the last `prefix_length` delay bins empty. A waveform that
        `keeps_symbols`, such as `OFDM`, always uses ``"symbol_cp"``.
    waveform : The `Waveform` that turns a frame into time samples.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(64, 16, subcarrier_spacing=15e3, prefix_length=8)
    >>> grid.bandwidth, grid.num_time_samples, grid.doppler_resolution
    (960000.0, 1032, 937.5)
    """

    num_delay_bins: int = _KEYS.num_delay_bins
    num_doppler_bins: int = _KEYS.num_doppler_bins
    subcarrier_spacing: float = _KEYS.subcarrier_spacing_khz * 1e3
    prefix_length: int = 8
    frame_format: str = _KEYS.frame_format
    waveform: Waveform = OTFS()

    def __post_init__(self) -> None:
        for name in ("num_delay_bins", "num_doppler_bins", "frame_format"):
            self._set(name, _KEYS.checked(name, getattr(self, name)))
        self._set("subcarrier_spacing", real("subcarrier_spacing", self.subcarrier_spacing, above=True))
        self._set("prefix_length", integer("prefix_length", self.prefix_length, 0))
        self._check_waveform()
        if self.num_padded_bins >= self.num_delay_bins:
            raise ValueError(
                f"Zero padding of prefix_length={self.prefix_length} leaves none of the "
                f"num_delay_bins={self.num_delay_bins} for data. Use more delay bins or less padding."
            )

    def _check_waveform(self) -> None:
        waveform = self.waveform
        if isinstance(waveform, type):
            raise TypeError(f"waveform is the class {waveform.__name__}. Pass {waveform.__name__}(), with brackets.")
        names = {field.name for field in fields(instance("waveform", waveform, Waveform))}
        if stray := [name for name in vars(waveform) if name not in names and not name.startswith("_")]:
            raise TypeError(
                f"{type(waveform).__name__}.{stray[0]} would be lost in saving. Make the class a "
                "@dataclass(frozen=True), with that as a field."
            )
        if waveform.keeps_symbols:
            if self.frame_format == "zero_padding":
                raise ValueError(
                    f"{type(waveform).__name__} has a prefix on each symbol, and no padding. Leave frame_format out."
                )
            self._set("frame_format", "symbol_cp")
        if waveform.frame_formats and self.frame_format not in waveform.frame_formats:
            raise ValueError(
                f"{type(waveform).__name__} has no frame_format={self.frame_format!r}. "
                f"Use {' or '.join(map(repr, waveform.frame_formats))}."
            )
        if self.num_padded_bins:
            self.require_delay_bins("Zero padding", "Use a prefix")
        waveform.check(self)

    def require_delay_bins(self, who: str, advice: str) -> None:
        """Raise a `ValueError` if the waveform mixes the delay bins. `who` names the caller in the message."""
        if not self.waveform.keeps_delay_bins:
            raise ValueError(
                f"{who} needs a waveform that keeps the delay bins apart, as OTFS does, and "
                f"{type(self.waveform).__name__} mixes them. {advice}."
            )

    def require_no_window(self, who: str, advice: str) -> None:
        """Raise a `ValueError` if the waveform has a Doppler filter. `who` names the caller in the message."""
        if self.is_windowed:
            raise ValueError(
                f"{who} needs a frame that is sent once, and {type(self.waveform).__name__} repeats it under a window. "
                f"{advice}."
            )

    @property
    def is_otfs(self) -> bool:
        """Whether the waveform has the transform of `OTFS`, whose channel is a sparse convolution on the grid."""
        return vars(type(self.waveform)).get("_is_otfs", False)  # not inherited: a subclass may change the transform

    @property
    def is_windowed(self) -> bool:
        """Whether the waveform has a Doppler filter. It then sends a window of its repeated samples, and no prefix."""
        return self.waveform.doppler_filter() is not None

    @property
    def shape(self) -> tuple[int, int]:
        """(N, M), the last two axes of a frame."""
        return self.num_doppler_bins, self.num_delay_bins

    @property
    def num_units(self) -> int:
        """M N, the number of units in a frame. A unit is one delay bin of one Doppler bin."""
        return self.num_delay_bins * self.num_doppler_bins

    @property
    def bandwidth(self) -> float:
        """The sample rate in hertz."""
        return self.num_delay_bins * self.subcarrier_spacing

    @property
    def num_padded_bins(self) -> int:
        """Delay bins at the end of the frame that zero padding keeps empty."""
        return self.prefix_length if self.frame_format == "zero_padding" else 0

    @property
    def num_leading_samples(self) -> int:
        """Samples ahead of the first symbol, where the channel's time starts."""
        return self.prefix_length - self.num_padded_bins

    @property
    def symbol_length(self) -> int:
        """Samples from the start of one symbol to the start of the next."""
        return self.num_delay_bins + (self.prefix_length if self.frame_format == "symbol_cp" else 0)

    @property
    def period(self) -> int:
        """Samples over which the channel acts cyclically: those that share a prefix."""
        return self.num_delay_bins if self.frame_format == "symbol_cp" else self.num_units

    @property
    def num_time_samples(self) -> int:
        """Samples in a frame, prefixes included."""
        return self.num_leading_samples + (self.num_doppler_bins - 1) * self.symbol_length + self.num_delay_bins

    @property
    def occupied_samples(self) -> float:
        """The time that a frame takes, in samples: with its prefixes, or the length of a Doppler filter's window."""
        return self.waveform.doppler_filter().width * self.num_units if self.is_windowed else self.num_time_samples

    def band_factor(self, rolloff: float) -> float:
        """The occupied band over the sample rate. `rolloff` counts unless the waveform has a pulse of its own."""
        pulse = self.waveform.delay_filter()
        return 1 + rolloff if pulse is None else pulse.width

    @property
    def delay_resolution(self) -> float:
        """Seconds between delay bins."""
        return 1 / self.bandwidth

    @property
    def doppler_resolution(self) -> float:
        """Hertz between Doppler bins."""
        return self.bandwidth / (self.num_doppler_bins * self.symbol_length)

    def sample_times(self) -> np.ndarray:
        """``[M N]``: the index of each sample n M + l in the transmitted signal, which includes the prefixes."""
        symbol, within = np.divmod(np.arange(self.num_units), self.num_delay_bins)
        return self.num_leading_samples + symbol * self.symbol_length + within

    def delayed_samples(self, num_taps: int) -> np.ndarray:
        """``[M N, tap]``: for each received sample and tap, the index of the sent sample that the tap delays to it."""
        periods, within = np.divmod(np.arange(self.num_units)[:, None], self.period)
        return periods * self.period + (within - np.arange(num_taps)) % self.period

    def delayed_phases(self, num_taps: int) -> np.ndarray | None:
        """``[M N, tap]``: the prefix's phase factor on each of the `delayed_samples`. None for a cyclic prefix."""
        phases = self.waveform.prefix_phases(self) if self.num_leading_samples else None
        if phases is None:
            return None
        sent = np.arange(self.num_units)[:, None] % self.period - np.arange(num_taps)
        return np.append(phases, 1.0)[self.prefix_length + sent.clip(-self.prefix_length, 0)]

    def check_taps(self, num_taps: int, who: str = "This", advice: str = "or use a shorter channel") -> None:
        """Refuse a channel that is longer than the prefix. `who` names the caller in the message."""
        if num_taps - 1 > self.prefix_length:
            raise ValueError(
                f"{who} needs a prefix that covers the channel, and one of {self.prefix_length} samples is too short "
                f"for {num_taps} taps. Set prefix_length to at least {num_taps - 1}, {advice}."
            )

    def check_overlap(self, num_taps: int) -> None:
        """Refuse a prefix that is shorter than the channel, where a link cannot simulate that."""
        if self.is_windowed:
            self.check_taps(num_taps, "The model of Zak-OTFS")
        if num_taps > self.period:
            self.check_taps(num_taps, f"A channel that outlasts the {self.period} samples behind a prefix")
