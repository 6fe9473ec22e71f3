"""What each receiver can take on, checked without TensorFlow so that a scenario is refused at once."""

from ..channel.antennas import described
from ..mapping.index.scheme import IndexModulation
from ..mapping.scheme import Scheme, stacked

_MAX_LISTED_INDEX_BITS = 13
_MAX_ARRAY_EDGES = 2**26  # of a frame's graph between arrays. Each takes about 60 bytes
_MAX_BANDED_ENTRIES = 2**23  # of units times taps. The factorisation takes about 300 bytes for each
_MAX_DENSE_SENT, _MAX_DENSE_RECEIVED = 2048, 8192  # units. Each real matrix then has 134 MB or more
_MAX_SYMBOL_ENTRIES = 2**24  # of the complex matrices of all a frame's symbols. The solver takes 200 bytes for each
# On frames of up to this many units the dense solver makes a sixth fewer errors, and compiles in a third of the time.
# On 64 units it gains 5%, and takes 5 to 20 times as long.
_TINY_FRAME = 32


def _check_sizes(who: str, scheme: Scheme, advice: str, *sizes: tuple[int, int, str]) -> None:
    if isinstance(scheme, IndexModulation):
        sizes += ((scheme.num_index_bits_per_subframe, _MAX_LISTED_INDEX_BITS, "index bits per subframe"),)
    else:
        scheme.require_codebook(who, advice.rstrip("."))
    for size, limit, what in sizes:
        if size > limit:
            raise ValueError(f"{who} takes up to {limit} {what}, and this scheme has {size}. {advice}")


def fits_banded_solver(frames: Scheme, num_taps: int, antennas: tuple[int, ...]) -> bool:
    """For the `stacked` frames of all transmit antennas."""
    return frames.num_data_units > 1 and frames.grid.num_units * num_taps * max(antennas) <= _MAX_BANDED_ENTRIES


def solver_used(solver: str, scheme: Scheme, tunes_cg: bool = False) -> str:
    """With "auto" resolved, where the frame decides it. A setting of conjugate gradients keeps them on a small one."""
    is_small = scheme.grid.num_units <= _TINY_FRAME and not tunes_cg
    return "dense" if solver == "auto" and (scheme.grid.waveform.keeps_symbols or is_small) else solver


def solver_warning(solver: str, scheme: Scheme) -> str | None:
    """For a solver that would handicap the waveform."""
    if solver not in ("cg", "banded") or not scheme.grid.waveform.keeps_symbols:
        return None
    return (
        f"solver={solver!r} uses one variance for units that fade differently in "
        f"{type(scheme.grid.waveform).__name__}, so it can make many times the errors of 'auto', which solves each "
        "symbol exactly."
    )


def check_solver(solver: str, scheme: Scheme, num_taps: int, antennas: tuple[int, ...]) -> None:
    """Refuse frames that the chosen solver of EP or LMMSE cannot take."""
    received, sent = (count * scheme.grid.num_units for count in antennas)
    if solver_used(solver, scheme) == "dense" and scheme.grid.waveform.keeps_symbols:
        if (entries := max(received, sent) * sent // scheme.grid.num_doppler_bins) > _MAX_SYMBOL_ENTRIES:
            raise ValueError(
                f"solver={solver!r} solves each symbol of {type(scheme.grid.waveform).__name__} exactly, and takes up "
                f"to {_MAX_SYMBOL_ENTRIES:,} matrix entries, not {entries:,}. A frame has N M^2 tx max(tx, rx) of "
                "them. Use fewer symbols, subcarriers or antennas, or the approximate solver='cg'."
            )
    elif solver == "dense" and (sent > _MAX_DENSE_SENT or received > _MAX_DENSE_RECEIVED):
        raise ValueError(
            f"solver='dense' takes up to {_MAX_DENSE_SENT:,} units over all transmit antennas and "
            f"{_MAX_DENSE_RECEIVED:,} over all receive antennas, not {sent:,} and {received:,}. "
            "Use a smaller frame, or 'auto'."
        )
    if solver == "banded" and not fits_banded_solver(stacked(scheme, antennas[1]), num_taps, antennas):
        raise ValueError(
            f"solver='banded' needs at least 2 data units, and at most {_MAX_BANDED_ENTRIES:,} for the product of "
            f"units, taps and antennas, which is {sent:,} x {num_taps} x {max(antennas)} here. Use 'auto'."
        )


def check_ml(scheme: Scheme, num_tx: int = 1) -> None:
    """Refuse a frame that is too large to search."""
    who = "MLDetector" + f" with {num_tx} transmit antennas, whose frames count as one," * (num_tx > 1)
    scheme = stacked(scheme, num_tx)
    sizes = (scheme.num_bits, 26, "bits per frame"), (scheme.grid.num_units, 128, "units per frame")
    _check_sizes(who, scheme, "Use EPDetector.", *sizes)


def check_union_bound(scheme: Scheme) -> None:
    """Refuse a frame whose pairs cannot be sampled."""
    _check_sizes("The union bound", scheme, "Use GenieDetector.", (scheme.grid.num_units, 4096, "units per frame"))


def require_blocks(who: str, scheme: Scheme) -> IndexModulation:
    """Refuse, for a detector that decides unit by unit, a scheme whose units have no constellation."""
    if not isinstance(scheme, IndexModulation):
        raise ValueError(f"{who} is for IndexModulation, and not for a {type(scheme).__name__}. Use EPDetector.")
    return scheme


def check_message_passing(scheme: Scheme, classical: bool = False) -> None:
    """Refuse a scheme that the factor graph does not describe."""
    scheme = require_blocks("Message passing", scheme)
    if not scheme.grid.is_otfs:
        raise ValueError(
            f"Message passing needs the sparse channel of OTFS, which {type(scheme.grid.waveform).__name__} lacks. "
            "Use EPDetector or LMMSEDetector."
        )
    if classical and scheme.num_blocks > 1:
        raise ValueError(
            f"MPDetector is for plain OTFS, but the scheme is kind={scheme.kind!r}. Use kind='none', or CMPD, "
            "which is the same iteration with empty units."
        )
    if scheme.kind == "dual":
        raise ValueError("Message passing cannot detect kind='dual'. Use EPDetector or LMMSEDetector.")


def check_array_graph(scheme: Scheme, antennas: tuple[int, ...], num_taps: int, max_edges: int | None) -> None:
    """Refuse message passing between arrays whose graph would not fit in memory."""
    each = min(num_taps * scheme.grid.num_doppler_bins, max_edges or _MAX_ARRAY_EDGES)
    edges = each * scheme.grid.num_units * antennas[0] * antennas[1]
    if antennas != (1, 1) and edges > _MAX_ARRAY_EDGES:
        raise ValueError(
            f"Message passing with {described(antennas)} has {edges:,} edges, over the limit of {_MAX_ARRAY_EDGES:,}. "
            "Use EPDetector, or set max_edges."
        )
