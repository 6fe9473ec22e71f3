"""What the receiver knows of the channel, as scenarios say it."""

from typing import Annotated, Any, ClassVar

import sionna_otfs as so

from ..channel.antennas import check_estimable
from ..core.keys import Range, Size, Whole, key
from ..core.kind import Kind, Memory, System
from ..mapping.scheme import IndexModulation

_ESTIMATE_NOISE = "Estimate the noise variance too"


def check_smoothing(scheme: IndexModulation, max_doppler: float) -> None:
    """Refuse a Doppler shift that a pilot sample in each symbol cannot follow."""
    limit = scheme.grid.doppler_resolution * scheme.grid.num_doppler_bins / 2
    if max_doppler >= limit:
        raise ValueError(
            f"max_doppler={max_doppler:.0f} Hz is not below half the symbol rate, {limit:.0f} Hz. "
            "Use a wider subcarrier spacing."
        )


class EstimatorKind(Kind):
    """The base of a kind of ``[csi]``. `build` returns what `Link` takes as `csi`, such as an `Estimator`."""

    is_perfect: ClassVar[bool] = False
    moves_delays: ClassVar[bool] = False

    def assumed_doppler(self, system: System) -> float | None:
        """The largest Doppler shift that the receiver allows for."""
        return system.channel.largest_doppler(system)

    def check(self, system: System) -> None:
        if system.scheme.pilot is None:
            raise ValueError(f'csi.kind={system.kind("csi")!r} needs a pilot. Set pilot.kind = "embedded".')
        check_estimable(system.antennas)

    def link_options(self, system: System) -> dict[str, Any]:
        return {name: value for name, value in self if name in ("estimate_noise", "num_refinements")}


class Perfect(EstimatorKind):
    """The true taps."""

    is_perfect = True

    def check(self, system: System) -> None:
        pass

    def build(self, system: System) -> None:
        return None


class Bounded(EstimatorKind):
    """The paper's bounded error on each gain, delay and Doppler shift."""

    epsilon: Annotated[float, Range(0, 0.9)] = key(0.1, "The largest relative error")

    moves_delays = True

    def check(self, system: System) -> None:
        if not system.channel.has_paths:
            raise ValueError(
                "csi.kind='bounded' perturbs each path's Doppler shift, which TDL and CDL hide. Use 'random'."
            )

    def build(self, system: System) -> Any:
        return so.CSIError(self.epsilon)


class Threshold(EstimatorKind):
    """Each bin behind the pilot that stands out of the noise is a path on the grid."""

    threshold: Size = key(3.0, "In standard deviations of the noise")
    estimate_noise: bool = key(False, _ESTIMATE_NOISE)

    def build(self, system: System) -> Any:
        return so.ThresholdEstimator(system.scheme, system.num_taps, self.threshold)


class Smoothed(EstimatorKind):
    """An LMMSE fit of each tap over the frame, off the grid. OFDM has it too."""

    max_doppler_hz: Size | None = key(None, "By default the channel's")
    num_refinements: Annotated[Whole, Range(cap=10)] = key(0, "Times that the taps are fitted again to the decisions")
    estimate_noise: bool = key(False, _ESTIMATE_NOISE)

    def assumed_doppler(self, system: System) -> float | None:
        return super().assumed_doppler(system) if self.max_doppler_hz is None else self.max_doppler_hz

    def known_doppler(self, system: System) -> float:
        if (doppler := self.assumed_doppler(system)) is None:
            raise ValueError("csi.kind='smoothed' needs csi.max_doppler_hz with your own channel.")
        return doppler

    def check(self, system: System) -> None:
        doppler = self.known_doppler(system)
        super().check(system)
        check_smoothing(system.scheme, doppler)

    def memory(self, system: System) -> Memory:
        size = system.num_taps * (2 * self.known_doppler(system) / system.grid.doppler_resolution + 10)
        return Memory(per_chunk=4 * size * (system.grid.num_units + 2 * size) * bool(self.num_refinements))

    def build(self, system: System) -> Any:
        limits = system.span.max_delay, self.known_doppler(system)
        return so.SmoothedEstimator(system.scheme, *limits, num_taps=system.num_taps)


class LS(EstimatorKind):
    """Sionna's least squares with linear interpolation, for OFDM."""

    def check(self, system: System) -> None:
        raise ValueError(
            f"csi.kind='ls' is not for {system.kind('waveform').upper()}. Use perfect, bounded, threshold, smoothed."
        )
