import numpy as np
import pytest
from scipy import stats

import sionna_otfs as so
from tests.support import DOUBLE, PAPER, assert_mean, random_paths


def test_the_three_distributions():
    model = random_paths(PAPER, 2, power_profile=[3, 1])
    gain, delay, doppler = (field.numpy() for field in model(5000))
    assert model.max_doppler == pytest.approx(300 / 3.6 * 4e9 / 299_792_458)
    distributions = [
        (np.abs(gain[:, 0]) ** 2, stats.expon(scale=0.75)),
        (gain[:, 1].imag, stats.norm(scale=np.sqrt(0.25 / 2))),
        (delay.ravel() * PAPER.bandwidth, stats.uniform(0, 4)),
        (doppler.ravel() / model.max_doppler, stats.arcsine(-1, 2)),
    ]
    for values, distribution in distributions:
        assert stats.kstest(values, distribution.cdf).pvalue > 1e-4


def test_each_switch_puts_its_own_quantity_on_the_grid():
    _, delay, doppler = random_paths(PAPER, fractional_delay=False, grid=PAPER, **DOUBLE)(500)
    values, counts = np.unique(np.round(delay * PAPER.bandwidth, 9), return_counts=True)
    assert values.tolist() == [0, 1, 2, 3, 4] and stats.chisquare(counts).pvalue > 1e-4
    assert np.unique(doppler).size == 2000
    _, delay, doppler = random_paths(PAPER, fractional_doppler=False, grid=PAPER, **DOUBLE)(500)
    assert np.unique(doppler).tolist() == [-937.5, 0, 937.5] and np.unique(delay).size == 2000


def test_each_fixed_delay_gets_an_offset_of_its_own():
    tables = {"channel": {"num_paths": 3, "delays_samples": [0, 1, 3], "delay_offset_samples": 0.8}}
    link = so.load_scenario(tables | {"detector": {"kind": "genie"}}).curves[0].systems[None].build()
    offsets = link.channel(4000).delay.numpy() * PAPER.bandwidth - [0, 1, 3]
    assert stats.kstest(offsets.ravel(), stats.uniform(0, 0.8).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(offsets.T)[0, 1]) < 4 / np.sqrt(4000) and link.num_taps == 9
    options = {"delays": [0.0], "delay_offset": 1 / PAPER.bandwidth, "fractional_delay": False, "grid": PAPER}
    assert set(np.round(so.RandomPaths(1, **options)(64).delay[:, 0] * PAPER.bandwidth, 5)) == {0, 1}
    with pytest.raises(ValueError, match="Pass delays too"):
        so.RandomPaths(max_delay=1e-6, delay_offset=1e-6)
    with pytest.raises(so.ScenarioError, match="delays_samples too"):
        so.load_scenario({"channel": {"delay_offset_samples": 1}})


@pytest.mark.parametrize(("name", "spread_ns"), [("EPA", 43), ("EVA", 357), ("ETU", 991)])
def test_profiles_have_their_known_delay_spreads(name, spread_ns):
    model = so.RandomPaths.from_profile(name, 4e9, 30.0, **DOUBLE)
    variance = np.cov(model(1).delay[0], aweights=model.powers, bias=True)
    assert round(1e9 * np.sqrt(variance)) == spread_ns


def test_fixed_paths_draw_whole_channels():
    gain, _, doppler = so.FixedPaths([[1, 2], [3, 4]], np.zeros((2, 2)), [[10, 20], [30, 40]])(50)
    np.testing.assert_array_equal(10 * gain.numpy().real, doppler)
    assert np.unique(doppler, axis=0).tolist() == [[10, 20], [30, 40]]


def test_csi_errors_fill_the_papers_bound():
    paths = random_paths(PAPER, **DOUBLE)(2000)
    errors = [np.abs(true / guess - 1).ravel() / 0.2 for true, guess in zip(paths, so.CSIError(0.2, **DOUBLE)(paths))]
    assert max(error.max() for error in errors) <= 1
    for error, mean in zip(errors, (2 / 3, 1 / 2, 1 / 2)):  # the disc, and the interval twice
        assert_mean(error, mean)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: so.RandomPaths(4, 4e9, 80.0), "needs max_delay"),
        (lambda: random_paths(PAPER, fractional_delay=False), "pass grid=grid"),
        (lambda: random_paths(PAPER, power_profile=[1, 2]), "2 values for num_paths=4"),
        (lambda: random_paths(PAPER, 2, power_profile=[0, -3]), "power_profile.*-3"),
        (lambda: so.FixedPaths([1, 2], [0], [0, 0]), r"delay \[1, 1\]"),
        (lambda: so.FixedPaths([1], [-1e-6], [0]), "none is negative"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(ValueError, match=message):
        make()
