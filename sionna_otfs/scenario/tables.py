"""The tables of a scenario file that have no kinds."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ..channel.antennas import AntennaKeys
from ..channel.oscillator import ImpairmentKeys, SyncKeys
from ..core.grid import GridKeys
from ..core.keys import MAX_POINTS, Count, Decibels, Keys, Positive, Range, Whole, expand, key, spelling
from ..waveform.shaped import AmplifierKeys
from .styles import Plot

MAX_UNITS = 2**20
MAX_CURVES = 200
_BATCH_UNITS, _LARGEST_BATCH = 2**16, 256  # a larger batch runs no faster, and overshoots a stopping rule
_FRAME_ERRORS = 100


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


FIXED_TABLES: dict[str, type[Keys]] = {
    "grid": GridKeys,
    "antennas": AntennaKeys,
    "impairments": ImpairmentKeys,
    "amplifier": AmplifierKeys,
    "sync": SyncKeys,
    "sweep": Sweep,
    "plot": Plot,
}
