"""The detectors that stand on an LMMSE estimate."""

from ...core.keys import Count, Share, key
from ...core.kind import Memory, System
from ...mapping.scheme import stacked
from ..limits import can_solve_exactly
from .base import Damping, InChunks

_TOLERANCE = "Conjugate gradients stop when their error is this share of the estimate's own"
_MAX_STEPS = "A frame that needs more of their steps is solved exactly"


class _Solving(InChunks):
    def memory(self, system: System) -> Memory:
        size = super().memory(system).per_chunk
        antennas = system.antennas.shape if system.antennas else (1, 1)
        if can_solve_exactly(stacked(system.scheme, system.num_tx), system.num_taps * max(antennas)):
            factor = 40 * max(system.num_taps, 9) * max(antennas) / antennas[0]
            size += system.grid.num_units * (factor + 600)  # with the weak modes
        return Memory(per_chunk=size)


class EP(_Solving):
    """Expectation propagation: fast, and for every scheme and waveform."""

    num_iter: Count = key(10, "The largest number of rounds")
    damping: Damping = key(0.9, "The weight of a round's new prior")
    tolerance: Share = key(0.2, _TOLERANCE)
    max_steps: Count = key(50, _MAX_STEPS)

    layer = "EPDetector"
    takes_priors = True


class LMMSE(_Solving):
    """The LMMSE estimate, then the exact posterior of each subframe."""

    tolerance: Share = key(1e-3, _TOLERANCE)
    max_steps: Count = key(500, _MAX_STEPS)

    layer = "LMMSEDetector"


class MMSEML(LMMSE):
    """The LMMSE estimate, then the nearest legal subframe."""

    layer = "MMSEMLDetector"
