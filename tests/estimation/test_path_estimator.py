import numpy as np
import pytest

import sionna_otfs as so
from tests import reference
from tests.support import frames, random_paths

GRID = so.DelayDopplerGrid(32, 16, frame_format="symbol_cp")
SCHEME, MODEL, COUNT = so.IndexModulation(GRID, pilot=so.EmbeddedPilot()), random_paths(GRID), 200


@pytest.fixture(scope="module")
def estimator():
    return so.PathEstimator(SCHEME, MODEL.max_delay, MODEL.max_doppler, max_paths=6)


@pytest.mark.parametrize("no", [1e-1, 1e-3, 1e-6])
def test_one_path_is_found_at_the_cramer_rao_bound(estimator, no):
    path = 0.6 - 0.8j, 1.3 / GRID.bandwidth, -640.0
    sent = frames(SCHEME, COUNT, no, so.FixedPaths(*path))
    gain, *found = (field.numpy() for field in estimator.paths(sent.y, no))
    assert np.count_nonzero(gain[:, 1]) <= 8  # two are expected, and chance gives more than 8 once in 4,000
    np.testing.assert_allclose(gain[:, 0].mean(), path[0], atol=no**0.5 / 10)
    for values, true, bound in zip(found, path[1:], reference.cramer_rao(SCHEME, *path, no)):
        assert np.mean((values[:, 0] - true) ** 2) / bound == pytest.approx(1, abs=4 * (2 / COUNT) ** 0.5)


def test_paths_are_counted_and_noise_gives_none(estimator):
    paths = [1.0, 0.1j, -0.5], np.array([0.0, 2.4, 4.0]) / GRID.bandwidth, [1000.0, 200.0, -500.0]
    gain, delay, _ = estimator.paths(frames(SCHEME, COUNT, 1e-4, so.FixedPaths(*paths)).y, 1e-4)
    assert np.mean(np.count_nonzero(gain, axis=1) == 3) > 0.95
    np.testing.assert_allclose(np.median(np.sort(delay[:, :3]), axis=0) * GRID.bandwidth, [0, 2.4, 4], atol=0.01)
    assert np.count_nonzero(estimator.paths(frames(SCHEME, COUNT, 1e6, so.FixedPaths(*paths)).y, 1e6).gain) <= 8
    assert not np.any(estimator(np.zeros((COUNT, *GRID.shape)), no=0.0)[0])


@pytest.mark.parametrize("no", [1e-1, 1e-3])
def test_on_four_paths_it_beats_the_smoothed_estimator_and_knows_its_error(estimator, no):
    sent, smoothed = frames(SCHEME, COUNT, no, MODEL), so.SmoothedEstimator(SCHEME, MODEL.max_delay, MODEL.max_doppler)
    h, err_var = estimator(sent.y, no=no)
    error = np.mean(np.abs(h - sent.h) ** 2)
    assert error < 0.7 * np.mean(np.abs(smoothed(sent.y, no=no)[0] - sent.h) ** 2)
    assert 0.6 < error / np.mean(err_var) < 1.7


def test_phase_noise_is_not_amplified(estimator):
    link = so.Link(SCHEME, MODEL, so.GenieDetector(SCHEME), "symbol", impairments=so.Impairments(linewidth=10.0))
    sent = link.frames(COUNT, 60.0)
    h, err_var = estimator(sent.y, no=sent.no)
    error = np.sum(np.abs(h - sent.h) ** 2, axis=2).mean()
    assert error < 2 * np.pi * 10 * 16 / 15e3 / 6  # the variance of the phase around its mean, which a still fit leaves
    assert 0.4 < error / np.sum(err_var, axis=2).mean() < 2.5


def test_by_default_it_takes_as_many_paths_as_stand_out(rng):
    delays, shifts = np.meshgrid(np.arange(5) / GRID.bandwidth, [-2000.0, 0.0, 2000.0])
    sent = frames(SCHEME, 4, 1e-4, so.FixedPaths(np.exp(6j * rng.random(15)) / 4, delays.ravel(), shifts.ravel()))
    h = so.PathEstimator(SCHEME, MODEL.max_delay, 2500.0)(sent.y, no=1e-4)[0]
    assert np.sum(np.abs(h - sent.h) ** 2, axis=2).mean() < 1e-3  # ten paths would leave about a third of the power
