"""Curves from users' own models, in place of a scenario's tables."""

from dataclasses import dataclass, field
from typing import Any

from ...core.grid import DelayDopplerGrid
from ...core.kind import Memory
from ...mapping.index.scheme import IndexModulation
from ...mapping.scheme import Scheme
from ...scenario.system import System


@dataclass(frozen=True)
class ModelSystem(System):
    """Its one plugin is the model or its factory. The table ``"model"`` holds what a probe of it found.

    A link also has a scenario's tables, which only describe it, and the `docstrings` of its parts by table.
    """

    docstrings: dict[str, str] = field(default_factory=dict)
    link_costs: tuple[float | None, float | None] = (None, None)
    link_values: dict[str, Any] = field(default_factory=dict)

    @property
    def resolved(self) -> dict[str, Any]:
        return self.link_values

    def costs(self) -> tuple[float | None, float | None]:
        return self.link_costs

    def warnings(self) -> list[str]:
        return []

    def sizes(self) -> dict[str, Any]:
        return self.settings["model"]["sizes"]

    @property
    def bits_a_unit(self) -> float:
        return self.settings["model"]["bits_a_unit"]

    @property
    def scheme(self) -> Scheme:
        """A link's index modulation, on a frame without pilot or padding."""
        grid = DelayDopplerGrid(*(self.settings["grid"][f"num_{axis}_bins"] for axis in ("delay", "doppler")))
        return IndexModulation(grid, **self.settings["scheme"])

    def memory(self) -> Memory:
        return Memory(self.settings["link"]["values_a_frame"])

    def build(self) -> Any:
        return self.target("model")() if self.settings["model"]["is_factory"] else self.target("model")
