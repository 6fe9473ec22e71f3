"""The pilots as scenarios know them."""

import math
from typing import Annotated, Any

import sionna_otfs as so

from ..core.keys import Range, Whole, key
from ..core.kind import Kind, System


class PilotKind(Kind):
    """The base of a kind of ``[pilot]``. `build` returns what `IndexModulation` takes as `pilot`.

    Examples
    --------
    >>> class Loud(so.PilotKind):
    ...     def build(self, system):
    ...         return so.EmbeddedPilot(system.num_taps - 1, power_db=30)
    >>> so.load_scenario({"pilot": {"kind": "loud"}}, pilots={"loud": Loud}).curves[0].systems[None].scheme.pilot_energy
    1000.0
    """


class NoPilot(PilotKind):
    """No pilot."""

    def build(self, system: System) -> None:
        return None

    def sentence(self, system: System) -> str:
        return ""


class Embedded(PilotKind):
    """One symbol between empty delay bins."""

    guard_delay_bins: Annotated[Whole, Range()] | None = key(
        None, "Empty delay bins on each side of the pilot. By default the number of taps minus 1"
    )
    power_db: Annotated[float, Range(-math.inf, 100, floor=-100)] | None = key(
        None,
        "The pilot's energy relative to one data symbol. By default it gets the energy of the displaced data, or less "
        "if the amplifier would compress it",
    )

    def check(self, system: System) -> None:
        self.build(system).check_taps(system.scheme.grid, system.num_taps)

    def build(self, system: System) -> Any:
        guard = system.num_taps - 1 if self.guard_delay_bins is None else self.guard_delay_bins
        return so.EmbeddedPilot(guard, self.power_db)

    def sentence(self, system: System) -> str:
        guard, energy = self.build(system).guard(system.grid), 10 * math.log10(system.scheme.pilot_energy)
        return (
            f"One pilot is embedded between {guard} empty delay bins on each side [@raviteja2019], with an energy of "
            f"{energy:.1f} dB over a data symbol's."
        )


class Superimposed(PilotKind):
    """A known sequence that is added to the data, and takes no unit from it."""

    energy_share: Annotated[float, Range(0, 0.9, above=True)] | None = key(
        None,
        "The pilot's share of the energy. By default 0.1, or up to 0.7 for a small frame, a dense constellation or a "
        "channel with many unknowns",
    )

    def facts(self, system: System) -> dict[str, str]:
        share = system.scheme.pilot.share(system.scheme)
        return {"pilot": f"{share:.3g} of the energy, which costs {-10 * math.log10(1 - share):.2f} dB"}

    def build(self, system: System) -> Any:
        return so.SuperimposedPilot(self.energy_share)

    def sentence(self, system: System) -> str:
        share = system.scheme.pilot.share(system.scheme)
        return f"A pilot sequence is superimposed on the data [@yuan2021], with {100 * share:.3g}% of the energy."
