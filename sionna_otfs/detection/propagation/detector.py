"""What EP and LMMSE share: the choice of a solver."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import tensorflow as tf

from ...core.chunks import Tensors
from ...core.split import Split
from ...mapping.alphabet import Likelihood
from ...mapping.scheme import stacked
from ..chunked import ChunkedDetector, Outputs, Received
from ..detector import Attempt
from ..kinds.linear import Solving
from ..limits import check_solver, fits_banded_solver, solver_used, solver_warning
from .solvers import SOLVERS, BySymbol, Solved, Solver, warn_of_unsolved

_BY_FRAME = Solved._fields[2:]


class SolvingDetector(ChunkedDetector):
    """A detector that stands on the LMMSE estimate."""

    reports_unsolved = True

    def _set_solver(self, keys: Solving, solver: str, calibrate: bool, **of_cg: Any) -> None:
        """`of_cg` are the settings that only conjugate gradients use."""
        self.solver, self.calibrate = keys.checked("solver", solver), bool(calibrate)
        self.tolerance, self.max_steps = (keys.checked(name, of_cg[name]) for name in ("tolerance", "max_steps"))
        is_tuned = any(value != getattr(keys, name) for name, value in of_cg.items())
        self._tunes_cg = is_tuned or getattr(self, "trainable_damping", False)
        self._check_channel((1, 1), 1)
        for name, value in of_cg.items():
            if value != getattr(keys, name) and (reason := keys.unused(name, self._solver_used)):
                warnings.warn(f"{name}={value} has no effect, since {reason}.", stacklevel=3)
        if message := solver_warning(self.solver, self.scheme):
            warnings.warn(message, stacklevel=3)

    @property
    def _solver_used(self) -> str:
        return solver_used(self.solver, self.scheme, self._tunes_cg)

    def _check_channel(self, antennas: tuple[int, ...], num_taps: int) -> None:
        check_solver(self.solver, self.scheme, num_taps, antennas)

    def _attempts(self, antennas: tuple[int, ...], num_taps: int) -> list[Attempt]:
        """The two steps of "auto". A user's subclass may do more with the result, so it runs as one."""
        has_banded = fits_banded_solver(stacked(self.scheme, antennas[1]), num_taps, antennas)
        is_built_in = type(self).__module__.startswith("sionna_otfs.")
        if not (self._solver_used == "auto" and has_banded and is_built_in):
            return super()._attempts(antennas, num_taps)
        modes = (partial(self._as_if, "solver", name) for name in ("first of auto", "banded"))
        return [Attempt(mode, self._frames_per_chunk) for mode in modes]

    def _solve(self, received: Received, method: Callable[[Solver, Solved | None], Solved], found: Any) -> Tensors:
        """Run a `method` of the solver. `found` is what this returned before, if a gradient is being taken."""
        is_by_symbol = self.solver == "auto" and self.scheme.grid.waveform.keeps_symbols
        chosen = BySymbol if is_by_symbol else SOLVERS[self._solver_used]
        solver = chosen(self._layout(received.num_tx), received, self.tolerance, self.max_steps)
        if found is not None:
            blocks = Likelihood(*map(found.get, Likelihood._fields)), Split(found["mean_re"], found["mean_im"])
            found = Solved(*blocks, *map(found.get, _BY_FRAME))
        likelihood, mean, *by_frame = method(solver, found)
        return likelihood._asdict() | {"mean_re": mean.re, "mean_im": mean.im} | dict(zip(_BY_FRAME, by_frame))

    def _with_unsolved(self, result: tf.Tensor, outputs: Outputs, return_unsolved: bool) -> Any:
        """`result`, with the frames that the solver gave up on if they are asked for, and else with a warning."""
        unsolved = outputs["unsolved"] > 0
        if return_unsolved:
            return result, unsolved
        warn_of_unsolved(unsolved)
        return result
