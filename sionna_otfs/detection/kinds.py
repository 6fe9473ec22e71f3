"""The kinds of ``[detector]``: each one's settings and limits, which its layer uses too. No TensorFlow is needed."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import sionna_otfs as so

from ..channel.antennas import Antennas, as_array, described
from ..core.keys import Count, Keys, Range, Share, Whole, key, spelling
from ..core.kind import Kind, Memory, System
from ..mapping.index.scheme import IndexModulation
from ..mapping.scheme import Scheme, Stack
from ..waveform.ofdm import OFDM
from .complexity import operation_counts

_EP = 'EPDetector (detector.kind = "ep")'  # advice, for a layer and for a scenario alike
Damping = Annotated[float, Range(0, 1, above=True)]
TEXTBOOK_DAMPING = 0.2  # as in Céspedes et al. A nearly certain component still gets a small variance at once
_OF_CG = "damping", "tolerance", "max_steps"
_TOLERANCE = "Conjugate gradients stop once the solver's error is this fraction of the estimation error"
_MAX_STEPS = 'The most steps of conjugate gradients. With `"auto"`, a frame that needs more goes to the banded solver'
_MAX_LISTED_INDEX_BITS = 13
_MAX_ARRAY_EDGES = 2**26  # of a frame's graph between arrays. Each takes about 60 bytes
_MAX_BANDED_ENTRIES = 2**23  # of units times taps. The factorisation takes about 300 bytes for each
_MAX_DENSE_SENT, _MAX_DENSE_RECEIVED = 2048, 8192  # units. Each real matrix then has 134 MB or more
_MAX_SYMBOL_ENTRIES = 2**24  # of the complex matrices of all a frame's symbols. The solver takes 200 bytes for each
# On frames of up to this many units the dense solver makes a sixth fewer errors, and compiles in a third of the time.
# On 64 units it gains 5%, and takes 5 to 20 times as long.
_TINY_FRAME = 32
# Up to this many units in a symbol, those of DFT-spread OFDM fade too unevenly to share a variance, and an OFDM frame
# that needs wider windows gets whole symbols. At 240, those take ten times as long.
_SHORT_SYMBOL, WIDE_WINDOW = 128, 32
WINDOW_VALUES = 1500  # that OFDM's windows hold for each unit and pair of antennas


class DetectorKind(Kind):
    """The base of a kind of ``[detector]``. `build` returns anything that is called as ``detector(y, h, no=no)``.

    Attributes
    ----------
    takes_priors : Whether it can iterate with a decoder.
    is_bound : True for a bound, which simulates no frames. `build` then returns a function from an SNR in decibels
        to a batch of independent, unbiased estimates of it.
    dense_reference : A kind, such as ``"ep"``. ``sionna-otfs verify`` runs that kind with the textbook solver, and
        checks that this detector is no worse.

    Examples
    --------
    >>> class Short(so.DetectorKind):
    ...     num_iter: int = 2
    ...
    ...     def build(self, system):
    ...         return so.EPDetector(system.scheme, self.num_iter)
    >>> scenario = so.load_scenario({"detector": {"kind": "short", "num_iter": 3}}, detectors={"short": Short})
    >>> scenario.curves[0].systems[None].build().detector.num_iter
    3
    """

    takes_priors: ClassVar[bool] = False
    is_bound: ClassVar[bool] = False
    dense_reference: ClassVar[str | None] = None

    def algorithm(self, layout: Any) -> str:
        """In words, if it depends on the link's frame. Its `sentence` finds that in ``system.resolved``."""
        return ""

    def memory(self, system: System) -> Memory:
        return Memory(per_chunk=4 * system.scheme._posterior_terms)


class InChunks(DetectorKind):
    """A `Detector` of this package. Its keys are the arguments of the class that is named `layer`."""

    chunk_size: Count | None = key(None, "How many frames are detected at once. It changes only speed and memory")

    layer: ClassVar[str]

    def idle(self, name: str, system: System) -> str | None:
        return "it only bounds the memory" if name == "detector.chunk_size" else None

    def build(self, system: System) -> Any:
        return getattr(so, self.layer)(system.scheme, hard_out=system.code is None, **dict(self))


class Solving(InChunks):
    solver: Annotated[Literal["auto", "cg", "banded", "dense", "textbook"], spelling()] = key(
        "auto",
        "How the LMMSE equations are solved: by conjugate gradients, a banded factorisation or the full matrix. "
        '`"textbook"` is `"dense"` without a covariance across the transmit antennas. `"auto"` chooses by the '
        "waveform, the size and each frame's need",
    )
    calibrate: bool = key(
        True, "Scale the LLRs of later iterations down, so that their magnitudes match the actual error probabilities"
    )

    @property
    def _tunes_cg(self) -> bool:
        return any(getattr(self, name, None) != getattr(self.defaults(), name, None) for name in _OF_CG)

    def used(self, system: System) -> str:
        """The solver, with "auto" resolved where the frame decides it."""
        return solver_used(self.solver, system.scheme, self._tunes_cg, system.antenna_counts)

    @staticmethod
    def unused(name: str, solver: str) -> str | None:
        """Why a solver has no use for a key."""
        if solver in ("auto", "cg") or (solver == "windows" and name != "damping") or name not in _OF_CG:
            return None
        return f"it is for conjugate gradients, and the solver is {solver!r}"

    def idle(self, name: str, system: System) -> str | None:
        table, _, own = name.partition(".")
        reason = (
            self.unused(own, solver_used(self.solver, system.scheme, tunes_cg=True)) if table == "detector" else None
        )
        return reason or super().idle(name, system)

    def warnings(self, system: System) -> Iterator[str]:
        yield from filter(None, [solver_warning(self.solver, system.scheme), system.layout.overload_warning()])

    def check(self, system: System) -> None:
        check_solver(self.solver, system.scheme, system.num_taps, system.antenna_counts)

    def memory(self, system: System) -> Memory:
        size, units, antennas = super().memory(system).per_chunk, system.grid.num_units, system.antenna_counts
        if self.used(system) == "windows":
            size += WINDOW_VALUES * units * antennas[1]
        elif self.used(system) in ("dense", "textbook"):
            block = system.grid.num_delay_bins if system.grid.waveform.keeps_symbols else units
            # H, and some six real matrices of four times the Gram matrix's size, in 64 bits
            size += units * block * (12 + 24 * antennas[1] / antennas[0])
        elif self.solver != "cg" and fits_banded_solver(Stack(system.scheme, antennas[1]), system.num_taps, antennas):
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

    def algorithm(self, layout: Any) -> str:
        scheme, array = layout.scheme, as_array(layout.antennas)
        steps = solver_steps(self.solver, scheme, self._tunes_cg, array.shape, layout.num_taps, True)
        if steps[0] == "textbook":
            return "expectation propagation [@cespedes2014] on the full channel matrix, with each subframe's posterior"
        each = "a variance for each unit" if array.num_tx == 1 else "a covariance across the antennas on each unit"
        shared = "one variance" if array.num_tx == 1 else "one covariance across the antennas"
        is_even = array.shape != (1, 1) or scheme.grid.waveform.spreads_evenly(scheme.grid)
        pool = "the frame" if is_even else "each group of units that fade alike"
        how = {
            "cg": f"keeps {shared} for {pool} and solves its linear step by conjugate gradients",
            "banded": "keeps a variance for each unit and solves its linear step by a banded factorisation",
            "dense": f"keeps {each} and inverts the full channel matrix",
            "places": f"keeps {each} and solves its linear step by conjugate gradients",
            "windows": f"keeps {each} and takes its variances from overlapping windows of each symbol",
        }[steps[0]]
        again = {"banded": "with a variance for each unit", "windows": "in wider windows"}.get(
            steps[-1], "on whole symbols"
        )
        second = f", and that detects a frame again {again} if interference remains" if len(steps) > 1 else ""
        return f"a variant of expectation propagation [@cespedes2014] that {how}{second}"

    def sentence(self, system: System) -> str:
        return f"The detector is {system.resolved['algorithm']}."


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


class Messages(InChunks):
    """The keys and checks that MLJSAPD, CMPD and MP share."""

    num_iter: Count = key(10, "The largest number of iterations")
    damping: Damping = key(0.4, "The weight of a new message against the previous one. 1 means no damping")
    threshold: Share = key(
        0.1, "A unit has converged once one of its values has a probability of at least 1 minus this"
    )
    max_edges: Count | None = key(
        None, "Keep only this many of each symbol's strongest edges in the factor graph. By default all"
    )

    def warnings(self, system: System) -> Iterator[str]:
        yield from filter(None, [system.layout.overload_warning()])

    def check(self, system: System) -> None:
        check_message_passing(system.scheme)
        if system.antennas:
            check_array_graph(system.scheme, system.antennas.shape, system.num_taps, self.max_edges)

    def memory(self, system: System) -> Memory:
        grid, levels = system.grid, math.sqrt(2**system.scheme.num_bits_per_symbol)
        edges = min(system.num_taps * grid.num_doppler_bins, self.max_edges or math.inf)
        return Memory(per_chunk=super().memory(system).per_chunk + grid.num_units * edges * (8 + 2 * levels))


class _InTableII(Messages):
    def facts(self, system: System) -> dict[str, str]:
        if system.antennas:
            return {}
        multiplications, exponentials = operation_counts(system.scheme, system.num_taps, self.layer.lower())
        return {"Table II": f"{multiplications:,} multiplications and {exponentials:,} exponentials per iteration"}


class MLJSAPD(_InTableII):
    """The paper's Algorithm 1, which passes messages between symbols, blocks and patterns. For OTFS."""

    activity_rule: Annotated[Literal["product", "sum"], spelling()] = key(
        "product",
        "How the messages of a block's units are combined: belief propagation multiplies them, and the paper adds them",
    )

    layer = "MLJSAPD"

    def idle(self, name: str, system: System) -> str | None:
        is_idle = name == "detector.activity_rule" and system.scheme.block_size == 1
        return "each block is a single unit" if is_idle else super().idle(name, system)

    def sentence(self, system: System) -> str:
        return "The detector is MLJSAPD [@qian2023]."


class CMPD(_InTableII):
    """The paper's Algorithm 2, which passes messages between symbols and uses the blocks only at the end. For OTFS."""

    layer = "CMPD"

    def sentence(self, system: System) -> str:
        return "The detector is CMPD [@qian2023]."


class MP(Messages):
    """Classical message passing, for OTFS without index modulation."""

    layer = "MPDetector"

    def check(self, system: System) -> None:
        check_message_passing(system.scheme, classical=True)
        super().check(system)

    def sentence(self, system: System) -> str:
        return "The detector is message passing [@raviteja2018]."


def check_rake(scheme: Scheme, antennas: tuple[int, ...] = (1, 1), num_taps: int = 1) -> None:
    """Refuse a frame whose delay bins cannot be taken one after another."""
    require_blocks("MRCDetector", scheme)
    if antennas != (1, 1):
        raise ValueError(f"MRCDetector is for one antenna at each end, not {described(antennas)}. Use {_EP}.")
    scheme.grid.require_delay_bins("MRCDetector", f"Use {_EP}")
    if scheme.grid.frame_format != "zero_padding":
        raise ValueError(
            f"MRCDetector is for zero-padded frames, not frame_format={scheme.grid.frame_format!r}. "
            f"Set frame_format to 'zero_padding', or use {_EP}."
        )
    scheme.grid.check_taps(num_taps, "MRCDetector", f"or use {_EP}")


class MRC(InChunks):
    """The iterative rake of Thaj and Viterbo, for zero-padded OTFS and OTSM."""

    num_iter: Count = key(50, "The largest number of iterations")
    damping: Damping | None = key(
        None, "The weight of the hard decisions in each update. By default 1, and less for more than 16 points"
    )
    one_tap_start: bool = key(True, "Start from a one-tap equaliser's decisions")
    calibrate: bool = key(True, "Scale the LLRs down, so that their magnitudes match the actual error probabilities")

    layer = "MRCDetector"

    @staticmethod
    def default_damping(scheme: Scheme) -> float:
        """The damping that Thaj and Viterbo's code sets or advises."""
        return 1.0 if scheme.num_bits_per_symbol <= 4 else 0.25 if scheme.num_bits_per_symbol <= 6 else 0.05

    def check(self, system: System) -> None:
        check_rake(system.scheme, system.antenna_counts, system.num_taps)

    def memory(self, system: System) -> Memory:
        return Memory(per_chunk=super().memory(system).per_chunk + system.grid.num_units * (2 * system.num_taps + 12))

    def sentence(self, system: System) -> str:
        return "The detector is the iterative rake [@thaj2020]."


class ML(InChunks):
    """Exact maximum likelihood, for small frames."""

    layer, dense_reference = "MLDetector", "ep"

    def check(self, system: System) -> None:
        check_ml(system.scheme, system.num_tx)

    def sentence(self, system: System) -> str:
        return "The detector is exact maximum likelihood over the whole frame."


class Genie(InChunks):
    """A matched filter for each unit, with all interference removed."""

    layer = "GenieDetector"

    def sentence(self, system: System) -> str:
        return "A genie removes all interference before a matched filter, so this curve is only a reference."


def _check_sizes(who: str, scheme: Scheme, advice: str, *sizes: tuple[int, int, str]) -> None:
    if isinstance(scheme, IndexModulation):
        sizes += ((scheme.num_index_bits_per_subframe, _MAX_LISTED_INDEX_BITS, "index bits per subframe"),)
    else:
        scheme.require_codebook(who, advice.rstrip("."))
    for size, limit, what in sizes:
        if size > limit:
            raise ValueError(f"{who} takes up to {limit} {what}, and this scheme has {size}. {advice}")


def fits_banded_solver(frames: Stack, num_taps: int, antennas: tuple[int, ...]) -> bool:
    return frames.num_data_units > 1 and frames.num_units * num_taps * max(antennas) <= _MAX_BANDED_ENTRIES


def window_size(scheme: Scheme) -> int:
    """Of OFDM's windows. At a Doppler shift of a quarter of the spacing, half of it makes several times the errors."""
    return 8 if scheme.num_bits_per_symbol <= 4 else 16


def solver_used(solver: str, scheme: Scheme, tunes_cg: bool = False, antennas: tuple[int, ...] = (1, 1)) -> str:
    """With "auto" resolved, where the frame decides it. A setting of conjugate gradients keeps them on a small one."""
    grid = scheme.grid
    if solver != "auto":
        return solver
    if type(grid.waveform) is OFDM and grid.num_delay_bins >= 2 * window_size(scheme):
        return "windows"
    if grid.waveform.keeps_symbols:
        return (
            "dense" if grid.num_delay_bins * antennas[1] <= _SHORT_SYMBOL or grid.waveform.has_subcarriers else solver
        )
    return "dense" if grid.num_units <= _TINY_FRAME and not tunes_cg else solver


def sample_window(scheme: Scheme, num_taps: int) -> int | None:
    """The size of DFT-spread OFDM's windows, which must outlast the taps, if one does."""
    sizes = (x for x in (WIDE_WINDOW // 2, WIDE_WINDOW) if 4 * num_taps < 3 * x <= scheme.grid.num_delay_bins)
    return next(sizes, None)


def solver_steps(
    solver: str, scheme: Scheme, tunes_cg: bool, antennas: tuple[int, ...], num_taps: int, is_ep: bool
) -> tuple[str, ...]:
    """The solver that all frames get, and any second one for the frames that it leaves unsolved."""
    frames, name = Stack(scheme, antennas[1]), solver_used(solver, scheme, tunes_cg, antennas)
    exact = "dense" if frames.lists_words else "textbook"
    if name == "windows":
        is_short = scheme.grid.num_delay_bins * antennas[1] <= _SHORT_SYMBOL
        return name, exact if is_short else name
    if name != "auto":
        return (exact if name == "dense" else name,)
    if is_ep and scheme.grid.waveform.keeps_symbols and sample_window(scheme, num_taps):
        return ("windows",)
    if is_ep and antennas[1] > antennas[0]:  # the banded solver's modes cannot hold a null space
        return ("cg",) if tunes_cg else ("places",)
    # The banded solver keeps no covariance across the antennas, which a subframe that spans them needs.
    is_used = scheme.num_tx == 1 and fits_banded_solver(frames, num_taps, antennas)
    return ("cg", "banded") if is_used else ("cg",)


def solver_warning(solver: str, scheme: Scheme) -> str | None:
    """For a solver that would handicap the waveform."""
    if solver not in ("cg", "banded") or not scheme.grid.waveform.keeps_symbols:
        return None
    return (
        f"solver={solver!r} uses one variance for units that fade differently in "
        f"{type(scheme.grid.waveform).__name__}, so it can make many times the errors of 'auto'."
    )


def check_solver(solver: str, scheme: Scheme, num_taps: int, antennas: tuple[int, ...]) -> None:
    """Refuse frames that the chosen solver of EP or LMMSE cannot take."""
    received, sent = (count * scheme.grid.num_units for count in antennas)
    if solver_used(solver, scheme, antennas=antennas) in ("dense", "textbook") and scheme.grid.waveform.keeps_symbols:
        if (entries := max(received, sent) * sent // scheme.grid.num_doppler_bins) > _MAX_SYMBOL_ENTRIES:
            raise ValueError(
                f"solver={solver!r} solves each symbol of {type(scheme.grid.waveform).__name__} exactly, and takes up "
                f"to {_MAX_SYMBOL_ENTRIES:,} matrix entries, not {entries:,}. A frame has N M^2 tx max(tx, rx) of "
                "them. Use fewer symbols, subcarriers or antennas, or solver='auto'."
            )
    elif solver in ("dense", "textbook") and (sent > _MAX_DENSE_SENT or received > _MAX_DENSE_RECEIVED):
        raise ValueError(
            f"solver='dense' takes up to {_MAX_DENSE_SENT:,} units over all transmit antennas and "
            f"{_MAX_DENSE_RECEIVED:,} over all receive antennas, not {sent:,} and {received:,}. "
            "Use a smaller frame, or 'auto'."
        )
    if solver == "banded" and (sent < 2 or sent * num_taps * max(antennas) > _MAX_BANDED_ENTRIES):
        raise ValueError(
            f"solver='banded' needs at least 2 data units, and at most {_MAX_BANDED_ENTRIES:,} for the product of "
            f"units, taps and antennas, which is {sent:,} x {num_taps} x {max(antennas)} here. Use 'auto'."
        )


def check_ml(scheme: Scheme, num_tx: int = 1) -> None:
    """Refuse a frame that is too large to search."""
    who = "MLDetector" + f" with {num_tx} transmit antennas, whose frames count as one," * (num_tx > 1)
    bits = scheme.num_bits * max(1, num_tx // scheme.num_tx)
    sizes = (bits, 26, "bits per frame"), (num_tx * scheme.grid.num_units, 128, "units per frame")
    _check_sizes(who, scheme, f"Use {_EP}.", *sizes)


def require_blocks(who: str, scheme: Scheme) -> IndexModulation:
    """Refuse, for a detector that decides unit by unit, a scheme whose units have no constellation."""
    if not isinstance(scheme, IndexModulation):
        raise ValueError(f"{who} is for IndexModulation, and not for a {type(scheme).__name__}. Use {_EP}.")
    return scheme


def check_message_passing(scheme: Scheme, classical: bool = False) -> None:
    """Refuse a scheme that the factor graph does not describe."""
    scheme = require_blocks("Message passing", scheme)
    if not scheme.grid.is_otfs:
        raise ValueError(
            f"Message passing needs the sparse channel of OTFS, which {type(scheme.grid.waveform).__name__} lacks. "
            f"Use {_EP}."
        )
    if classical and scheme.num_blocks > 1:
        raise ValueError(
            f"MPDetector is for plain OTFS, but the scheme is kind={scheme.kind!r}. Use kind='none', or CMPD, "
            "which is the same iteration with empty units."
        )
    if scheme.kind == "dual":
        raise ValueError(f"Message passing cannot detect kind='dual'. Use {_EP}.")


def check_array_graph(scheme: Scheme, antennas: tuple[int, ...], num_taps: int, max_edges: int | None) -> None:
    """Refuse message passing between arrays whose graph would not fit in memory."""
    each = min(num_taps * scheme.grid.num_doppler_bins, max_edges or _MAX_ARRAY_EDGES)
    edges = each * scheme.grid.num_units * antennas[0] * antennas[1]
    if antennas != (1, 1) and edges > _MAX_ARRAY_EDGES:
        raise ValueError(
            f"Message passing with {described(antennas)} has {edges:,} edges, over the limit of {_MAX_ARRAY_EDGES:,}. "
            f"Use {_EP}, or set max_edges."
        )


class BoundKeys(Keys):
    form: Annotated[Literal["approximation", "high_snr"], spelling("high_snr")] = key(
        "approximation", "The second form is the limit of the first at a high SNR, and is meant for fixed delays"
    )
    num_pairs: Annotated[Whole, Range(1, cap=2**20)] = key(
        64, "How many pairs of frames to draw for each set of delays and Doppler shifts"
    )


def check_bound(scheme: Scheme, channel: Any, antennas: Antennas, form: str, has_error: bool) -> None:
    """Refuse what the bound does not cover. `channel` is a path model or its kind."""
    _check_sizes("The union bound", scheme, "Use GenieDetector.", (scheme.grid.num_units, 4096, "units per frame"))
    scheme.check_antennas(antennas.num_tx, antennas.num_users)
    if antennas.num_tx > 1:
        scheme.require_codebook("The union bound with several transmit antennas", "Use GenieDetector")
    if getattr(channel, "k_factor_db", None) is not None or not antennas.shared_doppler:
        raise ValueError(
            "The union bound is for no direct path, and for antennas that share their Doppler shifts. "
            'Use GenieDetector (detector.kind = "genie").'
        )
    if has_error and form == "high_snr":
        raise ValueError("With an error in the CSI the bound has a floor, and no form 'high_snr'. Leave `form` out.")
