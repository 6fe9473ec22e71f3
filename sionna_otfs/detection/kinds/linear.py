"""The detectors that are built on an LMMSE estimate."""

from collections.abc import Iterator
from typing import Annotated, Literal

from ...core.keys import Count, Share, key, spelling
from ...core.kind import Memory, System
from ...mapping.scheme import stacked
from ..limits import check_solver, fits_banded_solver, solver_used, solver_warning
from .base import Damping, InChunks

TEXTBOOK_DAMPING = 0.2  # as in Céspedes et al. A nearly certain component still gets a small variance at once
_OF_CG = "damping", "tolerance", "max_steps"
_TOLERANCE = "Conjugate gradients stop once the solver's error is this fraction of the estimation error"
_MAX_STEPS = 'The most steps of conjugate gradients. With `"auto"`, a frame that needs more goes to the banded solver'


class Solving(InChunks):
    solver: Annotated[Literal["auto", "cg", "banded", "dense"], spelling()] = key(
        "auto",
        "How the LMMSE equations are solved: by conjugate gradients, a banded factorisation or the full matrix. "
        '`"auto"` tries the first, and uses the second for the frames that need it. On OFDM and on tiny frames '
        "it takes the third",
    )
    calibrate: bool = key(
        True, "Scale the LLRs of later iterations down, so that their magnitudes match the actual error probabilities"
    )

    def used(self, system: System) -> str:
        """The solver, with "auto" resolved where the frame decides it."""
        tunes_cg = any(getattr(self, name, None) != getattr(self.defaults(), name, None) for name in _OF_CG)
        return solver_used(self.solver, system.scheme, tunes_cg)

    @staticmethod
    def unused(name: str, solver: str) -> str | None:
        """Why a solver has no use for a key."""
        if solver in ("auto", "cg") or name not in _OF_CG:
            return None
        return f"it is for conjugate gradients, and the solver is {solver!r}"

    def idle(self, name: str, system: System) -> str | None:
        table, _, own = name.partition(".")
        reason = (
            self.unused(own, solver_used(self.solver, system.scheme, tunes_cg=True)) if table == "detector" else None
        )
        return reason or super().idle(name, system)

    def warnings(self, system: System) -> Iterator[str]:
        yield from filter(None, [solver_warning(self.solver, system.scheme)])

    def check(self, system: System) -> None:
        check_solver(self.solver, system.scheme, system.num_taps, system.antenna_counts)

    def memory(self, system: System) -> Memory:
        size, units, antennas = super().memory(system).per_chunk, system.grid.num_units, system.antenna_counts
        if self.used(system) == "dense":
            block = system.grid.num_delay_bins if system.grid.waveform.keeps_symbols else units
            # H, and some six real matrices of four times the Gram matrix's size, in 64 bits
            size += units * block * (12 + 24 * antennas[1] / antennas[0])
        elif self.solver != "cg" and fits_banded_solver(stacked(system.scheme, antennas[1]), system.num_taps, antennas):
            size += units * (40 * max(system.num_taps, 9) * max(antennas) / antennas[0] + 600)  # with the weak modes
        return Memory(per_chunk=size)


class EP(Solving):
    """Expectation propagation: fast, and for every scheme and waveform."""

    num_iter: Count = key(10, "The largest number of iterations")
    damping: Damping = key(
        0.9, f"The weight of a new prior against the previous one. The banded and dense solvers use {TEXTBOOK_DAMPING}"
    )
    tolerance: Share = key(0.2, _TOLERANCE)
    max_steps: Count = key(50, _MAX_STEPS)

    layer, dense_reference = "EPDetector", "ep"
    takes_priors = True

    def sentence(self, system: System) -> str:
        return (
            "The detector is expectation propagation [@cespedes2014] with the exact posterior of each subframe, for "
            "at most {num_iter} iterations."
        )


class LMMSE(Solving):
    """The LMMSE estimate, then the exact posterior of each subframe."""

    tolerance: Share = key(1e-3, _TOLERANCE)
    max_steps: Count = key(500, _MAX_STEPS)

    layer, dense_reference = "LMMSEDetector", "lmmse"

    def idle(self, name: str, system: System) -> str | None:
        return (
            "the LLRs of a single iteration need no scaling"
            if name == "detector.calibrate"
            else super().idle(name, system)
        )

    def sentence(self, system: System) -> str:
        return "The detector takes the LMMSE estimate of the frame, and then the exact posterior of each subframe."


class MMSEML(LMMSE):
    """The LMMSE estimate, then the nearest legal subframe."""

    layer, dense_reference = "MMSEMLDetector", "mmse_ml"

    def sentence(self, system: System) -> str:
        return "The detector takes the LMMSE estimate of the frame, and then the nearest legal subframes [@qian2023]."
