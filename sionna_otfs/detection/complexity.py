"""The operation counts of the paper's Table II, and those of EP and LMMSE."""

import math
from typing import NamedTuple

from ..core.grid import DelayDopplerGrid
from ..core.values import choice, instance, integer
from ..mapping.index.scheme import IndexModulation

_TYPICAL_STEPS = {"ep": 2, "lmmse": 12}


class OperationCounts(NamedTuple):
    """Operations in one iteration.

    Attributes
    ----------
    multiplications : The number of real multiplications.
    exponentials : The number of real exponentials.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(64, 16))
    >>> so.operation_counts(scheme, num_taps=9, detector="cmpd").exponentials
    147456
    """

    multiplications: int
    exponentials: int


def _cg_multiplications(grid: DelayDopplerGrid, num_taps: int, num_steps: int, has_prior: bool) -> float:
    """For each unit. A complex product takes 4, and an FFT of n points 2 log2(n) for each point."""
    channel, transform = 4 * num_taps, 2 * math.log2(grid.num_doppler_bins)
    preconditioner = 4 * math.log2(grid.num_delay_bins) + 2
    step = 2 * channel + preconditioner + 16  # two scalings, three inner products and three updates of a vector
    # The matched filter and the way to the units. With a prior, also its way to the samples and through the channel.
    return num_steps * step + preconditioner + (channel + transform) * (1 + has_prior)


def _linear_counts(scheme: IndexModulation, num_taps: int, is_ep: bool, solver: str, num_steps: int) -> OperationCounts:
    units, data = scheme.grid.num_units, scheme.num_data_units
    if solver == "cg":
        if not scheme.grid.is_otfs:
            raise ValueError(
                f"The counts of solver='cg' are for OTFS, not {type(scheme.grid.waveform).__name__}. Use 'dense'."
            )
        linear = units * _cg_multiplications(scheme.grid, num_taps, num_steps, is_ep)
    else:
        # A Cholesky factor of size n and its inverse take n^3 / 6 products each. EP's is real, and twice as large.
        linear = 8 * data**3 / 3 if is_ep else 4 * data**3 / 3 + 2 * units * data**2
    points = data * 2**scheme.num_bits_per_symbol * (2 if scheme.kind == "dual" else 1)
    patterns = scheme.num_subframes * 2**scheme.num_index_bits_per_subframe * (scheme.num_index_bits > 0)
    # Each point's distance takes 3 products, and its share of EP's mean and variance 3 more.
    return OperationCounts(round(linear + 3 * points * (1 + is_ep)), points + patterns)


def operation_counts(
    scheme: IndexModulation,
    num_taps: int,
    detector: str = "mljsapd",
    *,
    solver: str = "cg",
    num_steps: int | None = None,
) -> OperationCounts:
    r"""The work of one iteration of a detector, with one antenna at each end. LMMSE has only one.

    For MLJSAPD and CMPD this is Table II, with the row weight Z = N min(P, M). It counts the algorithms as printed.
    The layers here do less: nothing in them grows with Z squared.

    For EP and LMMSE it is the leading terms of the textbook's steps, for L units and Q points. Conjugate gradients take
    $L (8 P + 4 \log_2 M + 18)$ multiplications a step. The dense solver takes $8 L^3 / 3$ for EP, beside $2 L^3$ once a
    frame for $H^H H$, and $10 L^3 / 3$ in all for LMMSE. The posterior adds $6 L Q$ for EP and $3 L Q$ for LMMSE, and
    an exponential for each point of each unit and for each pattern of each subframe.

    Parameters
    ----------
    scheme : The scheme.
    num_taps : P, the number of channel taps.
    detector : ``"mljsapd"``, ``"cmpd"``, ``"ep"`` or ``"lmmse"``.
    solver : For EP and LMMSE: ``"cg"`` or ``"dense"``.
    num_steps : The conjugate-gradient steps in an iteration, which depend on the channel and the SNR. By default 2 for
        EP and 12 for LMMSE, which the paper's link takes on average between 10 and 16 dB.

    References
    ----------
    Qian et al. (2023), Table II.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(64, 16))
    >>> so.operation_counts(scheme, 9, "cmpd")
    OperationCounts(multiplications=4886528, exponentials=147456)
    >>> so.operation_counts(scheme, 9, "ep")
    OperationCounts(multiplications=374784, exponentials=4352)
    """
    grid = instance("scheme", scheme, IndexModulation).grid
    if choice("detector", detector, ("mljsapd", "cmpd", *_TYPICAL_STEPS)) in _TYPICAL_STEPS:
        steps = _TYPICAL_STEPS[detector] if num_steps is None else integer("num_steps", num_steps, 0)
        solver = choice("solver", solver, ("cg", "dense"))
        return _linear_counts(scheme, integer("num_taps", num_taps), detector == "ep", solver, steps)
    units, weight = (
        grid.num_units,
        grid.num_doppler_bins * min(integer("num_taps", num_taps), grid.num_delay_bins),
    )
    points, subframes = 2**scheme.num_bits_per_symbol, scheme.num_subframes
    blocks = scheme.num_blocks * subframes
    if detector == "cmpd":
        count = units * weight * (6 * (points + 1) + 1) + units * (2 * weight + 2 * points + 12)
    else:
        count = (
            units * weight * (8 * (points + 1) + weight + 1)
            + blocks * (2 * weight + blocks + 1)
            + 2 * subframes * weight
        )
    return OperationCounts(count, units * weight)
