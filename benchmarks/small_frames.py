"""The BER of ML on a small OTFS frame, in NumPy alone: `python -m benchmarks.small_frames [CASE ...]`.

It is the truth for `benchmarks.coverage` and `benchmarks.rare_errors` at error rates that no plain run reaches, and
uses none of the library's code but the scheme's sizes. The channel is the paper's: 4 Rayleigh paths, delays of up to
4 samples and 300 km/h. On one core, 150,000 frames of 4 x 4 take about five minutes.

Each frame picks a competing codeword in proportion to its Chernoff bound. It draws the gains under which that
codeword is hard to tell from the one sent, and moves the noise half way to it. The weight of a frame in error is then
at most the union bound, so the sample's standard error can be trusted.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import sionna_otfs as so
from tests import reference

from .common import table

PATHS, TAPS, PRECURSOR, MAX_DELAY = 4, 9, 2, 4
MAX_DOPPLER = 300 / 3.6 * 4e9 / 299_792_458
# name: (delay and Doppler bins, the scheme's keys, 1/N0 in dB, frames)
CASES: dict[str, tuple[tuple[int, int], dict[str, Any], float, int]] = {
    "bpsk": ((4, 2), {"kind": "none", "modulation": "bpsk"}, 30, 300_000),
    "units-27": ((4, 4), {"kind": "unit", "num_active": 2}, 27, 600_000),
    "units-32": ((4, 4), {"kind": "unit", "num_active": 2}, 32, 600_000),
} | {f"{kind}-{db}": ((4, 4), {"kind": kind}, db, 150_000) for kind in ("delay", "doppler") for db in (22, 26, 30)}


def _normal(rng: np.random.Generator, size: int) -> np.ndarray:
    return (rng.normal(size=size) + 1j * rng.normal(size=size)) / np.sqrt(2)


def _path_matrices(grid: so.DelayDopplerGrid, delay: np.ndarray, doppler: np.ndarray) -> np.ndarray:
    """``[path, sample, unit]``: what each path of mean power delivers of each unit, after the cyclic prefix."""
    lags = np.arange(grid.num_units)[:, None] - np.arange(TAPS)
    pulses = np.array([[reference.raised_cosine(tap - PRECURSOR - at, 0.4) for tap in range(TAPS)] for at in delay])
    taps = pulses[:, None] * np.exp(2j * np.pi * doppler[:, None, None] * lags / grid.bandwidth)
    return np.einsum("lup,upa->lua", taps, reference.waveform_matrix(grid)[lags % grid.num_units]) / np.sqrt(PATHS)


def weighted_error_rates(
    scheme: so.IndexModulation, snr_db: float, count: int, rng: np.random.Generator
) -> Iterator[float]:
    messages, no = reference.all_messages(scheme.num_bits), 10 ** (-snr_db / 10)
    codewords = np.array([reference.map_bits(scheme, message).ravel() for message in messages])
    for sent in rng.integers(len(messages), size=count):
        delay, doppler = MAX_DELAY * rng.random(PATHS), MAX_DOPPLER * np.cos(2 * np.pi * rng.random(PATHS))
        matrices, differences = _path_matrices(scheme.grid, delay, doppler), codewords[sent] - codewords
        images = (differences @ matrices.reshape(-1, differences.shape[1]).T).reshape(len(messages), PATHS, -1)
        factors = np.linalg.cholesky(np.eye(PATHS) + images.conj() @ images.swapaxes(1, 2) / (4 * no))
        wrong = np.mean(messages != messages[sent], axis=1)
        bounds = wrong / np.prod(np.diagonal(factors, axis1=1, axis2=2).real, axis=1) ** 2
        chosen = rng.choice(len(messages), p=bounds / bounds.sum())
        gain = np.linalg.solve(factors[chosen].conj().T, _normal(rng, PATHS))
        received = gain @ images
        noise = np.sqrt(no) * _normal(rng, received.shape[1]) - received[chosen] / 2
        metrics = np.sum(np.abs(received + noise) ** 2, axis=1) / no
        weight = bounds.sum() / np.sum(wrong * np.exp((metrics[sent] - metrics) / 2))
        yield weight * wrong[np.argmin(metrics)]


def row(name: str) -> list[str]:
    sizes, keys, snr_db, count = CASES[name]
    scheme = so.IndexModulation(so.DelayDopplerGrid(*sizes), **keys)
    rates = np.fromiter(weighted_error_rates(scheme, snr_db, count, np.random.default_rng(1)), float)
    return [name, f"{snr_db}", f"{rates.mean():.3e} +- {1.96 * rates.std() / rates.mean() / np.sqrt(count):.1%}"]


if __name__ == "__main__":
    table(["Case", "1/N0 (dB)", "BER, with its 95% interval"], map(row, sys.argv[1:] or CASES))
