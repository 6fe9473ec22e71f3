"""Importance sampling against independent simulations."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import sionna_otfs as so
from tests import reference
from tests.link.test_importance import TINY, weighted_frames
from tests.support import assert_mean, error_rates, random_paths, standard_error

BPSK_TRUTH = 7.8e-7  # +- 5%


def test_ml_on_a_small_frame_meets_an_independent_simulation():
    """`benchmarks.small_frames` gives 3.26e-6 +- 5%. Fading the frame's energy alone finds a third of that."""
    scheme = so.IndexModulation(TINY, "doppler")
    link = so.Link(scheme, random_paths(TINY), so.MLDetector(scheme, hard_out=True), "symbol")
    run = tf.function(lambda: link.simulate(1024, 26.0, importance_sampling=True), jit_compile=True)
    rates = [error_rates(*trial[:2]) * trial.weight.numpy() for trial in (run() for _ in range(16))]
    assert abs(np.mean(rates) - 3.26e-6) < 3 * np.hypot(standard_error(np.ravel(rates)), 0.026 * 3.26e-6) < 1.9e-6


def test_listing_the_competing_codewords_meets_an_independent_simulation():
    """`benchmarks.small_frames` gives the BER. No frame in error may carry much of it."""
    grid = so.DelayDopplerGrid(4, 2)
    scheme = so.IndexModulation(grid, "none", modulation="bpsk")
    link = so.Link(scheme, random_paths(grid), so.MLDetector(scheme, hard_out=True), "symbol")
    run = tf.function(lambda: link.simulate(1024, 30.0, importance_sampling=True), jit_compile=True)
    rates = np.ravel([error_rates(*trial[:2]) * trial.weight.numpy() for trial in (run() for _ in range(6))])
    assert abs(rates.mean() - BPSK_TRUTH) < 3 * standard_error(rates) < 0.4 * BPSK_TRUTH


@pytest.mark.parametrize("options", [{"k_factor_db": 3.0}, {"num_paths": 8}])
def test_weights_undo_the_mean_shift_of_the_noise(options):
    """Towards its nearest codeword, the noise passes half the distance with the chance that Q gives."""
    grid = so.DelayDopplerGrid(2, 1, prefix_length=8)
    scheme = so.IndexModulation(grid, "none", modulation="bpsk")
    frames, weight = weighted_frames(scheme, random_paths(grid, **options), 3000, 8.0)
    matrices = np.array([reference.dense_channel(grid, h) for h in frames.h.numpy()])
    x, y = frames.x.numpy()[:, 0], frames.y.numpy()[:, 0]
    noise, half = y - np.einsum("fsu,fu->fs", matrices, x), matrices[..., 0] * x[:, :1]
    size = np.linalg.norm(half, axis=1)
    crosses = -np.sum(noise.conj() * half, axis=1).real > size**2
    assert crosses.mean() > 5 * np.mean(weight * crosses)
    assert_mean(weight, 1.0)
    excess = weight * (crosses - stats.norm.sf(size * np.sqrt(2 * 10**0.8)))
    assert abs(excess.mean()) < 4 * standard_error(excess) < 0.5 * np.mean(weight * crosses)
