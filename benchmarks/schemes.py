"""Codebooks and schemes with their own posterior: `python -m benchmarks.schemes [speed] [ml] [llrs] [tails]`."""

import itertools
import time

import numpy as np
import tensorflow as tf
from scipy.special import expit
from sionna.phy import config

import sionna_otfs as so
from examples.plugins.otfs_extras.scheme import QuadratureIM
from tests.support import complex_normal

from .common import PAPER, link, paths, run_sections, sampler, table


def gaussian(grid: so.DelayDopplerGrid, count: int, *shape: int, energy: float = 1.0) -> so.CodebookScheme:
    words = complex_normal(np.random.default_rng(1), count, *shape)
    return so.CodebookScheme(grid, words * np.sqrt(energy / np.mean(abs(words) ** 2)))


def listed(scheme: so.Scheme) -> so.CodebookScheme:
    return so.CodebookScheme(scheme.grid, scheme.codebook())


def multiple_mode(grid: so.DelayDopplerGrid) -> so.CodebookScheme:
    orders = list(itertools.permutations(np.exp(1j * np.pi * np.arange(4) / 4)))[:16]
    words = [np.multiply(order, signs) for order in orders for signs in itertools.product([1, -1], repeat=4)]
    return so.CodebookScheme(grid, words, along="delay")


def speed() -> None:
    """The paper's link with EP at 1/N0 = 10 dB, timed alternately. The best of five batches of each counts."""
    deim = so.IndexModulation(PAPER)
    schemes = {
        "DeIM": deim,
        "256 Gaussian codewords on 4 x 4": gaussian(PAPER, 256, 4, 4, energy=deim.mean_energy),
        "256 codewords of multiple-mode IM on 4 x 1": multiple_mode(PAPER),
        "DeIM as 1,024 codewords": listed(deim),
        "4,096 Gaussian codewords on 4 x 4": gaussian(PAPER, 4096, 4, 4, energy=deim.mean_energy),
        "`QuadratureIM`, with its own posterior": QuadratureIM(PAPER),
    }
    runs = {name: sampler(link(so.EPDetector, one), 128, False) for name, one in schemes.items()}
    seconds = dict.fromkeys(runs, np.inf)
    for _, (name, run) in itertools.product(range(6), runs.items()):
        start = time.process_time()
        run(10, 1)
        seconds[name] = min(seconds[name], time.process_time() - start)
    table(["Scheme", "Speed, over DeIM's"], ([name, f"{seconds['DeIM'] / x:.2f}"] for name, x in seconds.items()))


def ml() -> None:
    """EP's errors over ML's, on the same importance-sampled frames of 8 x 2 with 16 Gaussian codewords on 2 x 2."""
    scheme, rows = gaussian(so.DelayDopplerGrid(8, 2), 16, 2, 2), []
    links = link(so.MLDetector, scheme), link(so.EPDetector, scheme)
    runs = [sampler(one, 1024) for one in links]
    for snr_db, batches in ((5, 2), (10, 4), (15, 8), (20, 16)):
        best, *others = (run(snr_db, batches).prod(axis=0) for run in runs)
        rows.append([f"{snr_db} dB", f"{best.mean():.1e}"])
        for rates in others:
            ratio = rates.mean() / best.mean()
            rows[-1].append(f"{ratio:.2f} +- {2 * np.std(rates - ratio * best) / best.mean() / best.size**0.5:.2f}")
    table(["1/N0", "BER of ML", "EP over ML"], rows)


def llrs() -> None:
    """The errors of EP over those that its LLRs predict, by their size. The scaling was fitted on other links."""
    grid, bands, rows = so.DelayDopplerGrid(32, 8), [(0, 2), (2, 4), (4, 6), (6, 9)], []
    for name, scheme in {
        "256 Gaussian codewords on 4 x 4": gaussian(grid, 256, 4, 4),
        "16 Gaussian codewords on 2 x 1": gaussian(grid, 16, 1, 2),
        "Multiple-mode IM": multiple_mode(grid),
        "`QuadratureIM`": QuadratureIM(grid),
        "Random IM C(16,3)": so.IndexModulation(grid, "unit", num_active=3),
        "Diagonal blocks": so.IndexModulation(grid, "custom", blocks=(np.arange(4) - np.arange(4)[:, None]) % 4),
    }.items():
        config.seed, model = 1, so.Link(scheme, paths(grid), so.EPDetector(scheme))
        run = tf.function(lambda ebno_db, model=model: model(384, ebno_db), jit_compile=True)
        bits, found = np.hstack([run(tf.constant(ebno_db)) for ebno_db in (4.0, 7.0, 10.0)]).reshape(2, -1)
        chosen = [(abs(found) >= low) & (abs(found) < high) for low, high in bands]
        rows.append([name, *(f"{np.sum((found > 0)[x] != bits[x]) / expit(-abs(found[x])).sum():.2f}" for x in chosen)])
    table(["Scheme", *(f"{low} to {high}" for low, high in bands)], rows)


def tails() -> None:
    """The bound, and ML by importance sampling, on 4 x 4 with two paths. Each scheme is also run as a codebook."""
    grid, rows = so.DelayDopplerGrid(4, 4, prefix_length=1), []
    channel = so.RandomPaths(2, 4e9, 300 / 3.6, delays=[0, 1 / grid.bandwidth])
    for name, scheme in {
        "DeIM": so.IndexModulation(grid),
        "Random IM on 4 x 1": so.IndexModulation(grid, "unit", 4, 1, 1, "bpsk"),
        "BPSK": so.IndexModulation(grid, "none", modulation="bpsk"),
    }.items():
        for one in (scheme, listed(scheme)):
            config.seed = 1
            bound = so.union_bound(one, channel, 30, num_channels=512, precursor=0)
            model = so.Link(one, channel, so.MLDetector(one, hard_out=True), "symbol", precursor=0)
            rates = sampler(model, 512)(30, 32).prod(axis=0)
            spreads = bound.ber_high / bound.ber - 1, 2 * rates.std() / rates.mean() / np.sqrt(rates.size)
            cells = (f"{x:.2e} +- {spread:.0%}" for x, spread in zip((bound.ber, rates.mean()), spreads))
            rows.append([name if one is scheme else "as a codebook", *cells])
    table(["Scheme", "Bound at 30 dB", "ML"], rows)


if __name__ == "__main__":
    run_sections(speed, ml, llrs, tails)
