"""The settings of the preamble and of the search for it. This module loads without TensorFlow."""

from dataclasses import dataclass
from typing import Annotated

from ...core.grid import DelayDopplerGrid
from ...core.keys import Keys, Range, Size, Whole, key
from ...core.values import Value
from .settings import Impairments

# At 0 dB, 64 samples stand clear of the noise in a search over thousands of starts and offsets. With 32 they do not.
_USUAL_LENGTH = 64
_LEAST_A_TAP = 3  # samples: two for the fit of each tap and its slope, and one that is left to measure the noise
_USUAL_REACH = 4  # subcarrier spacings. At 15 kHz that covers a low orbit's shift at 2 GHz
FREQUENCY_STEP = 1 / 8  # Doppler bins, of the last search. A receiver must allow for this much more than the channel's
NO_WEIGHTS = "Importance sampling does not seek the frames that synchronisation loses. Switch one of them off."


class SyncKeys(Keys):
    enabled: bool = key(False, "Send a preamble, and let the receiver find each frame's start and frequency offset")
    preamble_length: Annotated[Whole, Range(1, cap=4096)] | None = key(
        None, f"In samples. By default the largest of {_USUAL_LENGTH}, M and four times the number of taps"
    )
    max_timing_offset: Annotated[Whole, Range(cap=100_000)] = key(
        256, "In a sweep, each frame is delayed by a random number of samples, up to this limit"
    )
    max_frequency_offset_hz: Size | None = key(
        None,
        f"The largest offset to search for. By default {_USUAL_REACH} subcarrier spacings, "
        "or the link's offset if larger",
    )


_KEYS = SyncKeys.defaults()


def preamble_length(grid: DelayDopplerGrid, num_taps: int, given: int | None) -> int:
    """The `given` length if it will do, or the default.

    An embedded pilot cannot tell offsets apart that differ by a subcarrier spacing, so the default grows with M.
    """
    usual = min(max(_USUAL_LENGTH, grid.num_delay_bins, 4 * num_taps), grid.num_time_samples)
    length = usual if given is None else SyncKeys.checked("preamble_length", given)
    if not _LEAST_A_TAP * num_taps <= length <= grid.num_time_samples:
        raise ValueError(
            f"A preamble of {length} samples must be at least {_LEAST_A_TAP * num_taps} long for {num_taps} taps, and "
            f"no longer than the frame's {grid.num_time_samples}. Change preamble_length, or use a larger frame."
        )
    return length


def guard_lengths(num_taps: int) -> tuple[int, int]:
    """The zeros after the preamble and after the frame. The first keep data out of the search over nearby starts."""
    return 2 * num_taps, num_taps


@dataclass(frozen=True)
class Synchronization(Value):
    """Pass it to `Link` or `OFDMLink` as `synchronization`, and the receiver has to find each frame.

    The link then sends a preamble before each frame, delays both by a random number of samples, and puts a
    `Synchronizer` behind the channel and its `Impairments`. Eb/N0 and the spectral efficiency count the preamble.

    Parameters
    ----------
    preamble_length : In samples, each with an energy of 1. By default 64, or M or four times the taps if that is more.
    max_timing_offset : The largest of the random delays, in samples.
    max_frequency_offset : Of the search, in hertz. By default 4 subcarrier spacings, or the link's offset if larger.

    Examples
    --------
    An offset of 2.5 subcarrier spacings does no harm:

    >>> options = {"impairments": so.Impairments(37.5e3), "synchronization": so.Synchronization()}
    >>> link = so.OFDMLink(so.DelayDopplerGrid(32, 4), so.FixedPaths([1], [0], [0]), csi="ls", **options)
    >>> bits, bits_hat = link(2, 25.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    preamble_length: int | None = None
    max_timing_offset: int = _KEYS.max_timing_offset
    max_frequency_offset: float | None = None

    def __post_init__(self) -> None:
        for name in ("preamble_length", "max_timing_offset"):
            self._set(name, _KEYS.checked(name, getattr(self, name)))
        self._set("max_frequency_offset", _KEYS.checked("max_frequency_offset_hz", self.max_frequency_offset))

    def overhead(self, grid: DelayDopplerGrid, num_taps: int) -> int:
        """The samples that it adds to each frame."""
        return preamble_length(grid, num_taps, self.preamble_length) + sum(guard_lengths(num_taps))

    def reach(self, grid: DelayDopplerGrid, impairments: Impairments | None) -> float:
        """`max_frequency_offset`, or its default."""
        offset = abs(impairments.frequency_offset) if impairments else 0.0
        usual = min(max(_USUAL_REACH * grid.subcarrier_spacing, offset), grid.bandwidth / 2)
        reach = usual if self.max_frequency_offset is None else self.max_frequency_offset
        if not offset <= reach <= grid.bandwidth / 2:
            raise ValueError(
                f"The search for the frequency offset reaches {reach:.0f} Hz. It must cover the link's {offset:.0f} "
                f"Hz, and stay within half the sample rate, {grid.bandwidth / 2:.0f} Hz. Change one of them."
            )
        return reach

    def check(
        self, grid: DelayDopplerGrid, num_taps: int, impairments: Impairments | None, reads_pilot: bool, paths: bool
    ) -> None:
        """Refuse a link that cannot use it. `paths` says whether its CSI is made of paths, and not of taps."""
        grid.require_no_window("Synchronisation", "Use another waveform, such as ODDM")
        self.overhead(grid, num_taps)
        self.reach(grid, impairments)
        if paths:
            raise ValueError(
                "Synchronisation moves all delays, which CSI that is made of paths does not allow for. Use the "
                "smoothed estimator, or perfect or Gaussian CSI."
            )
        if impairments is not None and not impairments.known and not reads_pilot:
            raise ValueError(
                "Synchronisation leaves an unknown phase, so impairments that are not known need an estimator. Use one."
            )


def shift_at_receiver(
    grid: DelayDopplerGrid, max_doppler: float | None, impairments: Impairments | None, sync: Synchronization | None
) -> float | None:
    """The largest shift that the receiver meets, from the channel's."""
    if max_doppler is None:
        return None
    if sync is not None:
        return max_doppler + FREQUENCY_STEP * grid.doppler_resolution
    return max_doppler if impairments is None else max_doppler + abs(impairments.frequency_offset)
