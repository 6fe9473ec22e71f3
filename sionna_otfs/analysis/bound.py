"""The union bound on the BER of ML detection."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats
from sionna.phy import config

from ..channel.kinds.base import PULSE
from ..channel.paths import as_paths
from ..channel.span import precursor_for, taps_needed
from ..channel.taps import PathsToTaps
from ..core.values import instance, integer
from ..detection.kinds import check_union_bound
from ..mapping.scheme import Scheme, reference_energy
from .kinds import BoundKeys
from .pairs import Pairs, every_pair, pair_source

_KEYS = BoundKeys.defaults()
_RANK_TOLERANCE = 1e-10
_TERMS_AT_ONCE = 2**21


class UnionBound(NamedTuple):
    """The result of `union_bound`. Arrays have the shape of `snr_db`.

    Attributes
    ----------
    ber : The bound.
    ber_low, ber_high : The 95% interval of the sampling over pairs and path geometries.
    diversity_order : The least rank of any pair's difference matrix. From a sample it can only be too high.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(4, 4)
    >>> channel = so.RandomPaths(2, delays=[0, 1 / grid.bandwidth])
    >>> bound = so.union_bound(so.IndexModulation(grid), channel, snr_db=[20, 30], num_channels=16)
    >>> bound.diversity_order, round(float(np.log10(bound.ber[0] / bound.ber[1])))
    (2, 2)
    """

    ber: np.ndarray
    ber_low: np.ndarray
    ber_high: np.ndarray
    diversity_order: int


def _eigenvalues(
    to_taps: PathsToTaps, responses: np.ndarray, doppler: np.ndarray, differences: np.ndarray
) -> np.ndarray:
    """``[geometry, pair, L]``: those of the paper's Gamma, times each path's power. Negligible ones are 0."""
    grid = to_taps.grid
    samples = np.asarray(grid.waveform.to_samples(grid, tf.constant(differences.reshape(-1, *grid.shape))))
    delayed = samples.reshape(differences.shape)[..., grid.delayed_samples(to_taps.num_taps)]
    if (phases := grid.delayed_phases(to_taps.num_taps)) is not None:
        delayed *= phases
    if grid.is_windowed:  # the window weights each tap differently
        places, weights = to_taps._aliases(grid.sample_times())
        rotations = np.exp(2j * np.pi * doppler[..., None, None] * places / grid.bandwidth)
        received = np.einsum("gdup,glp,pru,glru->gdul", delayed, responses, weights, rotations, optimize=True)
    else:
        times = (grid.sample_times() - grid.num_leading_samples) / grid.bandwidth
        received = (delayed.reshape(len(delayed), -1, to_taps.num_taps) @ responses.swapaxes(1, 2)).reshape(
            *delayed.shape[:3], -1
        )
        received = received * np.exp(2j * np.pi * times[:, None] * doppler[:, None, None])
    values = np.linalg.eigvalsh(received.conj().swapaxes(2, 3) @ received)
    return np.where(values > _RANK_TOLERANCE * values[..., -1:], values, 0.0)


def _log_pairwise(values: np.ndarray, snr: np.ndarray, form: str) -> np.ndarray:
    """``[snr, ...]``: the log of the pairwise error probability, from two exponentials that stand in for Q."""
    scaled = snr.reshape(-1, *[1] * values.ndim) * values
    floor = 1.0 if form == "approximation" else (values == 0)
    first, second = (-np.log(floor + scaled / divisor).sum(axis=-1) for divisor in (4, 3))
    return np.logaddexp(first - np.log(12), second - np.log(4))


def noise_variances(scheme: Scheme, snr: str, snr_db: np.ndarray) -> np.ndarray:
    """N0 for SNRs under the definition `snr`, without a code."""
    return reference_energy(snr, scheme.grid, *scheme.frame_energies(), scheme.num_bits) * 10 ** (-snr_db / 10)


def bound_terms(
    scheme: Scheme,
    channel: Any,
    to_taps: PathsToTaps,
    no: np.ndarray,
    form: str,
    num_channels: int,
    num_pairs: int,
) -> tuple[np.ndarray, int]:
    """``[snr, geometry]``: an unbiased estimate of the bound from each geometry; and the least rank seen."""
    _, delay, doppler = as_paths(channel(num_channels), tf.complex128, tf.float64)
    powers = getattr(channel, "powers", np.full(delay.shape[1], 1 / delay.shape[1]))
    responses = to_taps.responses(delay, doppler).numpy() * np.sqrt(powers)[:, None]
    rng = np.random.default_rng(config.tf_rng.uniform_full_int([4], tf.uint32).numpy())
    source = pair_source(scheme)
    every = every_pair(scheme) if 4**scheme.num_bits <= num_pairs else None
    num_pairs = min(num_pairs, 4**scheme.num_bits)
    at_once = max(1, _TERMS_AT_ONCE // (scheme.grid.num_units * max(to_taps.num_taps, powers.size)))
    totals, rank = np.zeros((no.size, num_channels)), powers.size
    for first in range(0, num_channels, max(1, at_once // num_pairs)):
        rows = slice(first, first + max(1, at_once // num_pairs))
        count = len(responses[rows])
        for start in range(0, num_pairs, at_once):
            if every is None:
                drawn = source.sample(count * min(at_once, num_pairs - start), rng)
                pairs = Pairs(*(field.reshape(count, -1, *field.shape[1:]) for field in drawn))
            else:
                pairs = Pairs(*(np.repeat(field[None, start : start + at_once], count, axis=0) for field in every))
            values = _eigenvalues(to_taps, responses[rows], doppler.numpy()[rows], pairs.difference)
            totals[:, rows] += np.exp(np.minimum(_log_pairwise(values, 1 / no, form) + pairs.log_weight, 200)).sum(
                axis=2
            )
            rank = np.count_nonzero(values, axis=2)[np.isfinite(pairs.log_weight)].min(initial=rank)
    return totals / num_pairs, int(rank)


def union_bound(
    scheme: Scheme,
    channel: Any,
    snr_db: Any,
    *,
    snr: str = "symbol",
    form: str = _KEYS.form,
    num_channels: int = 4096,
    num_pairs: int = _KEYS.num_pairs,
    num_taps: int | None = None,
    rolloff: float = PULSE.rolloff,
    precursor: int = PULSE.precursor,
) -> UnionBound:
    """The paper's bound: over all pairs of frames, the pairwise error probability times the share of wrong bits.

    Gains are Gaussian and averaged in closed form. Delays and Doppler shifts are averaged by drawing them.

    Parameters
    ----------
    scheme : Of up to 4,096 units, with up to 13 index bits a subframe or with a codebook.
    channel : `RandomPaths`. Of another path model only the delays and Doppler shifts are used, with gains
        of CN(0, 1/L).
    snr_db : A number or an array.
    snr : The SNR's definition, as for `Link`.
    form : ``"approximation"``, or its limit ``"high_snr"``. The limit grows without bound as two paths
        approach each other, so it is meant for fixed delays.
    num_channels : Geometries to draw, at least 2.
    num_pairs : Pairs for each geometry. If that covers all ``4^num_bits``, the sum over pairs is exact;
        otherwise they are sampled without bias.
    num_taps, rolloff, precursor : As for `Link`.

    References
    ----------
    Qian et al. (2023), Section III.
    """
    grid = instance("scheme", scheme, Scheme).grid
    check_union_bound(scheme)
    _KEYS.checked("form", form)
    snr_db = np.asarray(snr_db, float)
    if not np.isfinite(snr_db).all():
        raise ValueError(f"snr_db must be finite, not {snr_db}.")
    if not (callable(channel) and hasattr(channel, "max_delay")) or hasattr(channel, "model"):
        raise TypeError(f"channel must be a path model such as RandomPaths, not a {type(channel).__name__}.")
    if getattr(channel, "antennas", None) or getattr(channel, "k_factor_db", None) is not None:
        raise ValueError("The union bound is for one antenna at each end, and no direct path. Use GenieDetector.")
    precursor = precursor_for(grid.waveform, precursor)
    to_taps = PathsToTaps(
        grid, num_taps or taps_needed(grid.bandwidth, channel.max_delay, precursor), rolloff, precursor
    )
    no = noise_variances(scheme, snr, snr_db.ravel())
    sizes = integer("num_channels", num_channels, 2), _KEYS.checked("num_pairs", num_pairs)
    terms, rank = bound_terms(scheme, channel, to_taps, no, form, *sizes)
    mean = terms.mean(axis=1).reshape(snr_db.shape)
    margin = stats.t.ppf(0.975, num_channels - 1) * stats.sem(terms, axis=1).reshape(snr_db.shape)
    return UnionBound(mean, np.maximum(mean - margin, 0.0), mean + margin, rank)
