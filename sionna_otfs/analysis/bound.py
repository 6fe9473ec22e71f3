"""The union bound on the BER of ML detection."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats
from sionna.phy import config

from ..channel.antennas import as_array, transmit_powers
from ..channel.base import as_source, average_power
from ..channel.kinds.base import PULSE
from ..channel.paths import as_paths
from ..channel.span import taps_needed
from ..channel.taps import PathsToTaps
from ..core.values import instance, integer
from ..detection.kinds import BoundKeys, check_bound
from ..estimation.csi_errors import GaussianCSIError
from ..mapping.scheme import Scheme, Stack, reference_energy
from ..waveform.filters import precursor_for
from .pairs import Pairs, every_pair, pair_source

_KEYS = BoundKeys.defaults()
_RANK_TOLERANCE = 1e-10
_TERMS_AT_ONCE = 2**21
_BISECTIONS, _NODES = 8, 16  # they give a probability to about 0.1%


class UnionBound(NamedTuple):
    """The result of `union_bound`. Arrays have the shape of `snr_db`.

    Attributes
    ----------
    ber : The bound.
    ber_low, ber_high : The 95% interval of the sampling over pairs and path geometries.
    diversity_order : The least rank of any pair's difference matrix, times the receive antennas. From a sample it can
        only be too high.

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


def _delayed(to_taps: PathsToTaps, frames: np.ndarray) -> np.ndarray:
    """From ``[..., M N]`` to ``[..., sample, P]``: what each tap receives of them."""
    grid = to_taps.grid
    samples = np.asarray(grid.waveform.to_samples(grid, tf.constant(frames.reshape(-1, *grid.shape))))
    delayed = samples.reshape(frames.shape).take(grid.delayed_samples(to_taps.num_taps), axis=-1)  # in row order
    return delayed if (phases := grid.delayed_phases(to_taps.num_taps)) is None else delayed * phases


def _images(to_taps: PathsToTaps, responses: np.ndarray, doppler: np.ndarray, delayed: np.ndarray) -> np.ndarray:
    """``[geometry, pair, sample, L]``: what each path of one transmit antenna receives."""
    grid = to_taps.grid
    if grid.is_windowed:  # the window weights each tap differently
        places, weights = to_taps._aliases(grid.sample_times())
        rotations = np.exp(2j * np.pi * doppler[..., None, None] * places / grid.bandwidth)
        return np.einsum("gdup,glp,pru,glru->gdul", delayed, responses, weights, rotations, optimize=True)
    times = (grid.sample_times() - grid.num_leading_samples) / grid.bandwidth
    received = delayed.reshape(len(delayed), -1, to_taps.num_taps) @ responses.swapaxes(1, 2)
    received = received.reshape(*delayed.shape[:3], -1)
    received *= np.exp(2j * np.pi * times[:, None] * doppler[:, None, None])
    return received


def _inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.conj().swapaxes(-1, -2) @ second


def _log_pairwise(values: np.ndarray, snr: np.ndarray, form: str) -> np.ndarray:
    """``[snr, ...]``: the log of the pairwise error probability, from two exponentials that stand in for Q."""
    scaled = snr.reshape(-1, *[1] * values.ndim) * values
    floor = 1.0 if form == "approximation" else (values == 0)
    first, second = (-np.log(floor + scaled / divisor).sum(axis=-1) for divisor in (4, 3))
    return np.logaddexp(first - np.log(12), second - np.log(4))


def _metric_eigenvalues(seen: np.ndarray, leaked: np.ndarray, no: np.ndarray) -> np.ndarray:
    """``[snr, ..., n]``: those of ML's metric, as a quadratic form in the gains, their errors and the noise.

    With the known channel K = H + E, the metric of the competing frame minus that of the sent frame x is
    ``|K d|^2 + 2 Re((K d)^H (n - E x))``. `seen` maps the gains and the errors to K d, and `leaked` the errors to E x.
    """
    gram = _inner(seen, seen)
    values, vectors = np.linalg.eigh(gram)
    size, cross = gram.shape[-1], _inner(leaked, seen)
    form = np.zeros((*gram.shape[:-2], 2 * size, 2 * size), complex)  # only its lower triangle is read
    form[..., size - cross.shape[-2] : size, :size] = -cross
    form += form.conj().swapaxes(-1, -2)
    form[..., :size, :size] += gram
    noise = np.zeros_like(form)
    noise[..., size:, :size] = np.sqrt(values.clip(0))[..., None] * vectors.conj().swapaxes(-1, -2)
    return np.stack([np.linalg.eigvalsh(form + np.sqrt(one) * noise) for one in no])


def _log_chance_below_zero(values: np.ndarray) -> np.ndarray:
    """Of a Gaussian quadratic form with these eigenvalues, by inverting its Laplace transform at the saddle point."""
    values = values / np.maximum(-values.min(axis=-1, keepdims=True), 1e-100)  # the first pole is then at 1
    point, step = np.full((*values.shape[:-1], 1), 0.5), 0.25
    for _ in range(_BISECTIONS):
        point += step * np.sign(1 / point + np.sum(values / (1 + point * values), axis=-1, keepdims=True))
        step /= 2
    shares, total = point * values / (1 + point * values), 0.0
    for slope in np.tan((np.arange(_NODES) + 0.5) * np.pi / (2 * _NODES)):
        total += ((1 - 1j * slope) * np.prod(1 / (1 + 1j * slope * shares), axis=-1)).real / (2 * _NODES)
    return np.log(np.maximum(total, 1e-300)) - np.log1p(point * values).sum(axis=-1)


def noise_variances(scheme: Scheme, snr: str, snr_db: np.ndarray) -> np.ndarray:
    """N0 for SNRs under the definition `snr`, without a code."""
    return reference_energy(snr, scheme.grid, *scheme.frame_energies(), scheme.num_bits) * 10 ** (-snr_db / 10)


class BoundTerms:
    """The terms of the bound for one link. `nmse` is that of a `GaussianCSIError`, or 0."""

    def __init__(
        self, scheme: Scheme, channel: Any, to_taps: PathsToTaps, form: str, nmse: float, user_powers_db: Any
    ) -> None:
        self._channel, self._to_taps, self._form = channel, to_taps, form
        self._antennas = antennas = as_array(getattr(channel, "antennas", None))
        self._stack = Stack(scheme, antennas.num_tx)
        self._amplitudes = np.sqrt(transmit_powers(antennas, user_powers_db))[:, None]
        self._error = nmse and np.sqrt(nmse * average_power(as_source(channel), to_taps) / to_taps.num_taps)
        self._branches = np.linalg.eigvalsh(antennas.rx_matrix)  # their powers. They fade independently

    def _sent(self, frames: np.ndarray) -> np.ndarray:
        """``[tx, geometry, pair, sample, P]``."""
        by_antenna = frames.reshape(*frames.shape[:2], self._stack.num_tx, -1) * self._amplitudes
        return _delayed(self._to_taps, np.moveaxis(by_antenna, 2, 0))

    def _pairwise(self, responses: Any, doppler: Any, pairs: Pairs, no: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of each pair's error probability, ``[snr, geometry, pair]``, and its diversity order."""
        delayed = self._sent(pairs.difference)
        images = np.stack([_images(self._to_taps, *own) for own in zip(responses, doppler, delayed)], axis=-1)
        if self._antennas.is_correlated:
            images = images @ self._antennas.factors()[1]
        images = images.reshape(*images.shape[:3], -1)
        values = np.linalg.eigvalsh(_inner(images, images))  # those of the paper's Gamma, times each path's power
        values = np.where(values > _RANK_TOLERANCE * values[..., -1:], values, 0.0)
        values = np.concatenate([values * power for power in self._branches], axis=-1)
        if not self._error:
            return _log_pairwise(values, 1 / no, self._form), np.count_nonzero(values, axis=2)
        sent = self._sent(pairs.sent + self._stack.scheme.pilot_frames(self._stack.num_tx).ravel())
        seen, leaked = (self._error * np.concatenate(x, axis=-1) for x in (delayed, sent))
        forms = [
            _metric_eigenvalues(np.concatenate([images * np.sqrt(power), seen], axis=-1), leaked, no).repeat(count, -1)
            for power, count in zip(*np.unique(self._branches, return_counts=True))
        ]
        return _log_chance_below_zero(np.concatenate(forms, axis=-1)), np.count_nonzero(values, axis=2)

    def __call__(self, no: np.ndarray, num_channels: int, num_pairs: int) -> tuple[np.ndarray, int]:
        """``[snr, geometry]``: an unbiased estimate of the bound from each geometry; and the least rank seen."""
        stack, to_taps, paths = (
            self._stack,
            self._to_taps,
            as_paths(self._channel(num_channels), tf.complex128, tf.float64),
        )
        delay, doppler = (
            np.reshape(x, [num_channels, *self._antennas.shape, -1])[:, 0].swapaxes(0, 1) for x in paths[1:]
        )
        powers = getattr(self._channel, "powers", np.full(delay.shape[2], 1 / delay.shape[2]))
        responses = (
            np.stack([to_taps.responses(*map(tf.constant, x)) for x in zip(delay, doppler)]) * np.sqrt(powers)[:, None]
        )
        rng = np.random.default_rng(config.tf_rng.uniform_full_int([4], tf.uint32).numpy())
        source = pair_source(stack)
        every = every_pair(stack.streams[0]) if len(stack.streams) == 1 and 4**stack.num_bits <= num_pairs else None
        num_pairs = num_pairs if every is None else 4**stack.num_bits
        at_once = max(1, _TERMS_AT_ONCE // (stack.num_units * max(to_taps.num_taps, powers.size)))
        totals, rank = np.zeros((no.size, num_channels)), powers.size * math.prod(self._antennas.shape)
        for first in range(0, num_channels, max(1, at_once // num_pairs)):
            rows = slice(first, first + max(1, at_once // num_pairs))
            count = responses[:, rows].shape[1]
            for start in range(0, num_pairs, at_once):
                if every is None:
                    drawn = source.sample(count * min(at_once, num_pairs - start), rng)
                    pairs = Pairs(*(field.reshape(count, -1, *field.shape[1:]) for field in drawn))
                else:
                    pairs = Pairs(*(np.repeat(field[None, start : start + at_once], count, axis=0) for field in every))
                log_chances, ranks = self._pairwise(responses[:, rows], doppler[:, rows], pairs, no)
                totals[:, rows] += np.exp(np.minimum(log_chances + pairs.log_weight, 200)).sum(axis=2)
                rank = ranks[np.isfinite(pairs.log_weight)].min(initial=rank)
        return totals / num_pairs, int(rank)


def union_bound(
    scheme: Scheme,
    channel: Any,
    snr_db: Any,
    *,
    snr: str = "symbol",
    csi: GaussianCSIError | None = None,
    user_powers_db: Any = None,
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
    channel : `RandomPaths`, with any antennas. Of another path model only the delays and Doppler shifts are used, with
        gains of CN(0, 1/L).
    snr_db : A number or an array.
    snr : The SNR's definition, as for `Link`.
    csi : A `GaussianCSIError`, for ML that takes the wrong taps as true. Each pair's error probability is then exact.
    form : ``"approximation"``, or its limit ``"high_snr"``. The limit grows without bound as two paths
        approach each other, so it is meant for fixed delays.
    num_channels : Geometries to draw, at least 2.
    num_pairs : Pairs for each geometry. If that covers all ``4^num_bits``, the sum over pairs is exact;
        otherwise they are sampled without bias.
    user_powers_db, num_taps, rolloff, precursor : As for `Link`.

    References
    ----------
    Qian et al. (2023), Section III.
    """
    grid = instance("scheme", scheme, Scheme).grid
    _KEYS.checked("form", form)
    snr_db = np.asarray(snr_db, float)
    if not np.isfinite(snr_db).all():
        raise ValueError(f"snr_db must be finite, not {snr_db}.")
    if not (callable(channel) and hasattr(channel, "max_delay")) or hasattr(channel, "model"):
        raise TypeError(f"channel must be a path model such as RandomPaths, not a {type(channel).__name__}.")
    nmse = 0.0 if csi is None else instance("csi", csi, GaussianCSIError).nmse
    check_bound(scheme, channel, as_array(getattr(channel, "antennas", None)), form, csi is not None)
    precursor = precursor_for(grid.waveform, precursor)
    to_taps = PathsToTaps(
        grid, num_taps or taps_needed(grid.bandwidth, channel.max_delay, precursor), rolloff, precursor
    )
    scheme.grid.check_taps(to_taps.num_taps, "The union bound")
    no = noise_variances(scheme, snr, snr_db.ravel())
    sizes = integer("num_channels", num_channels, 2), _KEYS.checked("num_pairs", num_pairs)
    terms, rank = BoundTerms(scheme, channel, to_taps, form, nmse, user_powers_db)(no, *sizes)
    mean = terms.mean(axis=1).reshape(snr_db.shape)
    margin = stats.t.ppf(0.975, num_channels - 1) * stats.sem(terms, axis=1).reshape(snr_db.shape)
    return UnionBound(mean, np.maximum(mean - margin, 0.0), mean + margin, rank)
