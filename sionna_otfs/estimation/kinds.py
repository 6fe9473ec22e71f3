"""What the receiver knows of the channel, as scenarios say it."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

import sionna_otfs as so

from ..channel.oscillator import shift_at_receiver
from ..core.keys import Range, Size, Whole, key
from ..core.kind import Kind, Memory, System
from .ranges import (
    check_noise_bins,
    check_noise_space,
    check_readings,
    check_smoothing,
    constellation_warning,
    doppler_warning,
    superimposed_warning,
    tap_basis,
)

_ESTIMATE_NOISE = "Estimate the noise variance too"
_MOST_REFINEMENTS = 25  # most frames stop after two to four. The few that need more would be a floor


def default_refinements(stops_early: bool) -> int:
    return _MOST_REFINEMENTS if stops_early else 0


class EstimatorKind(Kind):
    """The base of a kind of ``[csi]``. `build` returns what `Link` takes as `csi`, such as an `Estimator`.

    Examples
    --------
    >>> class Strict(so.EstimatorKind):
    ...     def build(self, system):
    ...         return so.ThresholdEstimator(system.scheme, system.num_taps, threshold=4.0)
    >>> tables = {"pilot": {"kind": "embedded"}, "csi": {"kind": "strict"}}
    >>> so.load_scenario(tables, estimators={"strict": Strict}).curves[0].systems[None].build().csi.threshold
    4.0
    """

    is_perfect: ClassVar[bool] = False
    reads_pilot: ClassVar[bool] = True
    moves_delays: ClassVar[bool] = False
    takes_superimposed: ClassVar[bool] = False

    def assumed_doppler(self, system: System) -> float | None:
        """The largest Doppler shift that the receiver allows for."""
        largest = system.channel.largest_doppler(system)
        return shift_at_receiver(system.grid, largest, system.impairments, system.synchronization)

    def tables(self, tables: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        """A curve's tables, with any default of its own written out that follows another table."""
        return tables

    def check(self, system: System) -> None:
        pilot, is_by_symbol = system.scheme.pilot, system.grid.waveform.keeps_symbols
        if pilot is None:
            best = "comb" if is_by_symbol else "embedded"
            raise ValueError(f'csi.kind={system.kind("csi")!r} needs a pilot. Set pilot.kind = "{best}".')
        if system.scheme.pilot_position is not None and is_by_symbol and system.grid.num_doppler_bins > 1:
            raise ValueError(
                f"An embedded pilot lies in only one symbol of {system.kind('waveform').upper()}, so it cannot "
                'follow the channel. Set pilot.kind = "comb" and csi.kind = "smoothed".'
            )
        if not (self.takes_superimposed or pilot._is_one_impulse(system.grid)):
            raise ValueError(
                f"csi.kind={system.kind('csi')!r} reads an embedded pilot of one transmit antenna, on the "
                "delay-Doppler "
                'grid. For this one, use "smoothed".'
            )

    def warnings(self, system: System) -> Iterator[str]:
        if system.scheme.pilot is not None and self.reads_pilot:
            actual = EstimatorKind.assumed_doppler(self, system)
            yield from filter(None, [doppler_warning(system.scheme, self.assumed_doppler(system), actual)])

    def link_options(self, system: System) -> dict[str, Any]:
        return {name: value for name, value in self if name in ("estimate_noise", "num_refinements")}


class Perfect(EstimatorKind):
    """The true taps."""

    is_perfect, reads_pilot = True, False

    def check(self, system: System) -> None:
        pass

    def build(self, system: System) -> None:
        return None

    def sentence(self, system: System) -> str:
        return "The receiver knows the channel and the noise variance."


class Bounded(EstimatorKind):
    """The paper's bounded error on each gain, delay and Doppler shift."""

    epsilon: Annotated[float, Range(0, 0.9)] = key(0.1, "The largest relative error")

    moves_delays, reads_pilot = True, False

    def check(self, system: System) -> None:
        if not system.channel.has_paths:
            raise ValueError(
                "csi.kind='bounded' perturbs each path's Doppler shift, which TDL and CDL hide. "
                "Use csi.kind='gaussian', or channel.kind='random'."
            )

    def build(self, system: System) -> Any:
        return so.CSIError(self.epsilon)

    def sentence(self, system: System) -> str:
        return (
            "The receiver knows each path's gain, delay and Doppler shift up to a bounded relative error [@qian2023]."
        )


class Gaussian(EstimatorKind):
    """A Gaussian error on each tap, for any waveform and channel."""

    nmse_db: Annotated[float, Range(-200, 0)] = key(-20, "The error's mean power relative to the channel's")

    reads_pilot = False

    def check(self, system: System) -> None:
        pass

    def build(self, system: System) -> Any:
        return so.GaussianCSIError(self.nmse_db)

    def sentence(self, system: System) -> str:
        return "The receiver knows the channel's taps up to a Gaussian error."


class Threshold(EstimatorKind):
    """Each bin behind the pilot that stands out of the noise is a path on the grid."""

    threshold: Size = key(3.0, "The least magnitude of a path's bin, in standard deviations of the noise")
    estimate_noise: bool = key(False, _ESTIMATE_NOISE)

    def build(self, system: System) -> Any:
        return so.ThresholdEstimator(system.scheme, system.num_taps, self.threshold)

    def sentence(self, system: System) -> str:
        return "The receiver takes each bin behind the pilot that exceeds a threshold as a path [@raviteja2019]."


class ModelFree(EstimatorKind):
    """The response to the pilot, read off the grid, is the channel. It is meant for Zak-OTFS."""

    doppler_bins: Annotated[Whole, Range(cap=100_000)] | None = key(
        None, "How many Doppler bins to read on each side of the pilot. By default all"
    )
    estimate_noise: bool = key(False, _ESTIMATE_NOISE)

    def assumed_doppler(self, system: System) -> float | None:
        if self.doppler_bins is None:
            return super().assumed_doppler(system)
        return self.doppler_bins * system.grid.doppler_resolution

    def build(self, system: System) -> Any:
        return so.ModelFreeEstimator(system.scheme, system.num_taps, self.doppler_bins)

    def sentence(self, system: System) -> str:
        return "The receiver reads the response to the pilot off the grid, and takes it as the channel [@das2025]."


class _BandLimited(EstimatorKind):
    max_doppler_hz: Size | None = key(
        None,
        "The largest Doppler shift to allow for. By default the channel's, plus any frequency offset. With phase noise "
        "it is at least one Doppler bin",
    )
    estimate_noise: bool = key(False, _ESTIMATE_NOISE)

    def assumed_doppler(self, system: System) -> float | None:
        if self.max_doppler_hz is not None:
            return self.max_doppler_hz
        shift, grid = super().assumed_doppler(system), system.grid
        if shift is None or not system.settings["impairments"]["linewidth_hz"] or "pilot" in system.waveform.unused:
            return shift
        # The phase wanders even if the channel stands still. One bin follows all but a sixth of that error.
        return max(shift, min(1, grid.num_doppler_bins / 4) * grid.doppler_resolution)

    def known_doppler(self, system: System) -> float:
        if (doppler := self.assumed_doppler(system)) is None:
            raise ValueError(f"csi.kind={system.kind('csi')!r} needs csi.max_doppler_hz with your own channel.")
        return doppler

    def check(self, system: System) -> None:
        doppler = self.known_doppler(system)
        super().check(system)
        check_smoothing(system.scheme, doppler)
        if not system.scheme.pilot._is_one_impulse(system.grid):
            check_readings(system.scheme, system.num_taps, doppler, system.num_tx)
        elif self.estimate_noise:
            check_noise_bins(system.grid, doppler, "Set csi.estimate_noise = false")
            basis = tap_basis(system.grid, doppler, system.num_taps, system.channel.precursor)
            check_noise_space(system.grid, basis, "Set csi.estimate_noise = false")


class Smoothed(_BandLimited):
    """An LMMSE fit of each tap over the frame, off the grid. It takes every pilot."""

    num_refinements: Annotated[Whole, Range(cap=100)] | None = key(
        None,
        "The most refits of the taps using the detected data. By default 0 for one antenna's embedded pilot on the "
        f"delay-Doppler grid, and otherwise {_MOST_REFINEMENTS}",
    )

    takes_superimposed = True

    def tables(self, tables: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        if self.num_refinements is not None:
            return tables
        pilot = tables.get("pilot", {})
        is_one = (pilot.get("num_tx") or tables["antennas"]["num_tx"]) == 1 and tables["waveform"]["kind"] != "afdm"
        count = default_refinements(pilot.get("kind") in ("superimposed", "comb", *(() if is_one else ("embedded",))))
        return tables | {"csi": tables["csi"] | {"num_refinements": count}}

    def warnings(self, system: System) -> Iterator[str]:
        yield from super().warnings(system)
        too_many = superimposed_warning(system.scheme, system.num_taps, self.known_doppler(system), system.num_tx)
        yield from filter(None, [too_many, None if system.code else constellation_warning(system.scheme)])

    def memory(self, system: System) -> Memory:
        size = system.num_taps * (2 * self.known_doppler(system) / system.grid.doppler_resolution + 10)
        if not (pilot := system.scheme.pilot)._is_one_impulse(system.grid):
            of_readings = 4 * size * pilot._readings(system.scheme).sum()
            return Memory(
                per_chunk=8 * system.grid.num_units * (system.num_taps + size / system.num_taps) + of_readings
            )
        return Memory(per_chunk=4 * size * (system.grid.num_units + 2 * size) * bool(self.num_refinements))

    def build(self, system: System) -> Any:
        limits = system.span.max_delay, self.known_doppler(system)
        return so.SmoothedEstimator(
            system.scheme, *limits, precursor=system.channel.precursor, num_taps=system.num_taps
        )

    def sentence(self, system: System) -> str:
        refits = ", and fits it again to the detected data" if self.num_refinements else ""
        noise = "" if self.estimate_noise else "the noise variance and "
        known = f"the pilot, knowing only {noise}the largest delay and Doppler shift"
        return f"The receiver estimates the channel by LMMSE from {known}{refits}."


class PathSearch(_BandLimited):
    """The paths' gains, delays and Doppler shifts, off the grid, from an embedded pilot."""

    max_paths: Annotated[Whole, Range(1, cap=64)] = key(
        32, "The largest number of paths to find. It takes only those that stand out of the noise"
    )
    false_alarm: Annotated[float, Range(0, 0.5, above=True)] = key(
        0.01, "The probability of taking a peak of the noise for a path"
    )

    moves_delays = True

    def check(self, system: System) -> None:
        system.grid.require_no_window("csi.kind='paths'", "Use 'smoothed' or 'model-free'")
        super().check(system)

    def build(self, system: System) -> Any:
        pulse = {"rolloff": system.channel.rolloff, "precursor": system.channel.precursor, "num_taps": system.num_taps}
        options: dict[str, Any] = {"max_paths": self.max_paths, "false_alarm": self.false_alarm} | pulse
        return so.PathEstimator(system.scheme, system.span.max_delay, self.known_doppler(system), **options)

    def sentence(self, system: System) -> str:
        return "The receiver estimates each path's gain, delay and Doppler shift from the pilot, off the grid."


class LS(EstimatorKind):
    """Sionna's least squares with linear interpolation, for OFDM."""

    def check(self, system: System) -> None:
        raise ValueError(
            f"csi.kind='ls' is not for {system.kind('waveform').upper()}. Use perfect, bounded, gaussian, threshold, "
            "smoothed, or waveform.kind='ofdm'."
        )

    def sentence(self, system: System) -> str:
        return "The receiver estimates the channel at the pilots by least squares, and interpolates it linearly."
