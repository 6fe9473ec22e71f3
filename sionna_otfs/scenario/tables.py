"""The tables of a scenario file that have no kinds."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ..channel.antennas import AntennaKeys
from ..channel.oscillator import ImpairmentKeys, SyncKeys
from ..core.grid import GridKeys
from ..core.keys import MAX_POINTS, Count, Decibels, Keys, Positive, Range, Whole, expand, key, plain, spelling
from ..waveform.shaped import AmplifierKeys

MAX_UNITS = 2**20
MAX_CURVES = 200
_BATCH_UNITS, _LARGEST_BATCH = 2**16, 256  # a larger batch runs no faster, and overshoots a stopping rule
_FRAME_ERRORS = 100
LINE_STYLES = {"solid": "-", "dashed": "--", "dashdot": "-.", "dotted": ":", "none": "none"}


def _as_list(value: Any) -> Any:
    return expand(value if isinstance(value, list) else [value], MAX_POINTS)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Rate = Annotated[float, Field(gt=0, lt=1)]
_MetricName = Annotated[Literal["rate", "throughput", "time", "sensing"], spelling()]


class Top(Keys):
    title: str = key("", "The title of the plots")
    seed: Annotated[Whole, Range()] = key(1, "The seed of all random numbers")
    precision: Annotated[Literal["single", "double"], spelling()] = key("single", "The floating-point precision")
    format_version: Literal[1] = key(1, "The version of the scenario format")


class Sweep(Keys):
    snr: Annotated[Literal["symbol", "average", "ebno"], spelling(**{"1n0": "symbol"}, ebn0="ebno")] = key(
        "symbol", "The definition of the SNR: 1/N0 (the default), the average SNR per grid unit, or Eb/N0"
    )
    snr_db: Annotated[list[Decibels], BeforeValidator(_as_list), Field(min_length=1, max_length=MAX_POINTS)] = key(
        [0, 4, 8, 12, 16], 'The SNRs to simulate: a list, or a range `"start:step:stop"`'
    )
    over: str | None = key(
        None,
        "A numeric key to put on the x axis, such as `channel.speed_kmh`. Each SNR then gets its own line. With a list "
        "of keys, the first is the x axis, and each combination of the others gets its own curve",
    )
    values: Annotated[list[float], BeforeValidator(_as_list), Field(max_length=MAX_POINTS)] = key(
        [], "The values of the key in `over`, or a list of values for each key. Each value is compiled separately"
    )
    target_frame_errors: Annotated[Whole, Range(1)] | None = key(
        None, f"Stop a point at this many frame errors. By default {_FRAME_ERRORS}, unless `relative_precision` is set"
    )
    relative_precision: Rate | None = key(
        None, "Stop a point when half the width of its 95% confidence interval is this fraction of the BER"
    )
    min_frames: Annotated[Whole, Range()] = key(
        0, "Simulate at least this many frames before either rule above stops a point"
    )
    max_frames: Annotated[Whole, Range(1)] = key(10_000, "Stop a point at this many frames")
    max_seconds: Positive | None = key(None, "Stop a point after this much time, summed over workers and runs")
    target_ber: Rate | None = key(None, "Once a point has ended at or below this BER, skip the curve's higher SNRs")
    target_bler: Rate | None = key(None, "As `target_ber`, for the block error rate")
    find_ber: Rate | None = key(
        None, "Find the SNR for this BER: only the two points around it run in full, and the others stop early"
    )
    find_bler: Rate | None = key(None, "As `find_ber`, for the block error rate")
    same_frames: bool = key(
        False,
        "Use the same random numbers at every SNR. This narrows the confidence interval of the gain between two curves",
    )
    metrics: Annotated[list[_MetricName], BeforeValidator(_listed)] = key(
        [], 'More columns and plots: any of `"rate"`, `"throughput"`, `"time"` and `"sensing"`'
    )
    importance_sampling: bool = key(
        False,
        "Draw deep fades more often than they occur, and weight the frames to undo that. For Rayleigh paths and TDL",
    )
    batch_size: Count | None = key(
        None,
        f"Frames in a batch. By default {_BATCH_UNITS:,} / (M N num_tx num_rx), from 1 to {_LARGEST_BATCH}. "
        "The random numbers depend on it, so it cannot change when a run is resumed",
    )

    @property
    def frame_errors(self) -> int | None:
        return self.target_frame_errors or (None if self.relative_precision else _FRAME_ERRORS)

    def frames_a_batch(self, num_units: int) -> int:
        return self.batch_size or max(1, min(_LARGEST_BATCH, _BATCH_UNITS // num_units))


def _color(name: str) -> str:
    from matplotlib.colors import is_color_like  # slow to import

    if not is_color_like(name):
        raise ValueError('It must be a colour that Matplotlib knows, such as "red", "C1" or "#0072B2"')
    return name


def _marker(name: str) -> str:
    from matplotlib.markers import MarkerStyle

    if name not in MarkerStyle.markers:
        raise ValueError('It must be one of Matplotlib\'s markers, such as "o", "s", "^", "x" or "none"')
    return name


def _line_style(name: Any) -> str:
    for word, symbol in LINE_STYLES.items():
        if isinstance(name, str) and (name == symbol or plain(name) == word):
            return word
    raise ValueError(f"It must be one of {', '.join(LINE_STYLES)}")


def axis_limits(limits: Any, logarithmic: bool = False) -> list[float]:
    """`limits`, if they are the two ends of an axis."""
    floor = 0 if logarithmic else -1e300
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = floor
    if not floor < low < high < 1e300:
        example = "above 0, the lower first, such as [1e-6, 1]" if logarithmic else "the lower first, such as [0, 30]"
        raise ValueError(f"It must be two numbers, {example}")
    return [low, high]


_Rates = Annotated[list[float], AfterValidator(lambda limits: axis_limits(limits, logarithmic=True))]


class Plot(Keys):
    color: Annotated[str, AfterValidator(_color)] | None = key(
        None, "Any Matplotlib colour. By default each scheme has its own"
    )
    linestyle: Annotated[str, BeforeValidator(_line_style)] | None = key(
        None, f"One of {', '.join(LINE_STYLES)}. By default each receiver has its own"
    )
    marker: Annotated[str, AfterValidator(_marker)] | None = key(None, "Any Matplotlib marker")
    panel: str | None = key(None, 'The title of the curve\'s panel. `""` for all curves keeps them in one')
    xlim: Annotated[list[float], AfterValidator(axis_limits)] | None = key(
        None, "The lower and upper limits of the x axis"
    )
    ylim: _Rates | None = key(None, "The lower and upper limits of the BER axis")
    bler_ylim: _Rates | None = key(None, "The lower and upper limits of the BLER axis")
    nmse_ylim: _Rates | None = key(None, "The lower and upper limits of the NMSE axis")


FIXED_TABLES: dict[str, type[Keys]] = {
    "grid": GridKeys,
    "antennas": AntennaKeys,
    "impairments": ImpairmentKeys,
    "amplifier": AmplifierKeys,
    "sync": SyncKeys,
    "sweep": Sweep,
    "plot": Plot,
}
