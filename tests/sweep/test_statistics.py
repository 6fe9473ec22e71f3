import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sionna_otfs as so
from sionna_otfs.results.record import PointResult
from sionna_otfs.results.statistics import Sums, Tally, interval
from sionna_otfs.scenario.curves import Budget
from sionna_otfs.sweep.schedule import Job, stop_reason


def weighted(rates, **more):
    """1,000 frames, of which those in error have these weighted rates and 1% of their bits wrong."""
    values = np.pad(rates, (0, 1000 - len(rates)))
    return Tally(1000, bit_rate=Sums.of(values), block_rate=Sums.of(100 * values), max_weight=5.0, **more)


def test_errors_without_a_fade_widen_the_interval_to_what_the_plain_frames_allow():
    rates = np.full(400, 1e-7)
    faded, prone = weighted(rates), weighted(rates, floor_prone_frames=1)
    assert faded.ber.high < 1.2 * faded.ber.value and prone.ber[:2] == faded.ber[:2]
    exact = stats.binomtest(0, 200).proportion_ci().high  # of the frames that keep the true distribution
    assert (prone.bler.high, prone.ber.high) == pytest.approx((exact, exact / 100), rel=0.02)


def test_a_heavy_tail_widens_the_interval_however_many_light_frames_err():
    heavy = weighted(np.append(np.full(400, 1e-9), [1e-5, 1e-5]))
    assert heavy.ber.high > 1000 * heavy.ber.value


def test_many_frames_give_the_normal_interval(rng):
    values = rng.uniform(0, 0.1, 20_000)
    value, low, high = interval(Sums.of(values), values.size)
    np.testing.assert_allclose([value - low, high - value], 1.96 * stats.sem(values), rtol=0.03)


def test_no_errors_give_the_rule_of_three():
    assert interval(Sums(), 1000) == pytest.approx((0, 0, 0.003), rel=0.01)


def test_frame_error_counts_match_clopper_and_pearson():
    exact = stats.binomtest(5, 4000).proportion_ci()
    assert interval(Sums.of(np.arange(4000) < 5), 4000, worst_rate=1)[1:] == pytest.approx(tuple(exact), rel=0.01)


@given(st.lists(st.integers(0, 64), min_size=1, max_size=30))
def test_an_interval_holds_its_estimate(errors):
    value, low, high = interval(Sums.of(np.array(errors) / 64), len(errors))
    assert 0 <= low <= value < high <= 1 or value == high == 1
    assert (low < value) == any(errors)


def tally(frames, hits, seconds=0.0):
    return Tally(frames, bit_rate=Sums.of(0.1 * (np.arange(frames) < hits)), max_weight=1.0, seconds=seconds)


@pytest.mark.parametrize(
    ("counts", "reason"),
    [
        (tally(100, 10), None),
        (tally(40, 40), None),
        (tally(900, 60), "target_frame_errors"),
        (tally(50, 45), "relative_precision"),
        (tally(1000, 0), "max_frames"),
        (tally(10, 0, 61), "max_seconds"),
    ],
)
def test_stopping_rules(counts, reason):
    assert stop_reason(Budget(60, 0.2, 50, 1000, 60), counts) == reason


@given(st.permutations(range(6)))
def test_the_order_in_which_batches_finish_does_not_matter(order):
    system = so.load_scenario({"sweep": {"batch_size": 10}}).curves[0].systems[None]
    job = Job("", system, Budget(6, None, 0, 60, None), PointResult(0.0))
    for batch in order:
        job.finish(batch, tally(10, batch))
    assert (job.point.tally.frames, job.point.tally.bit_rate.hits) == (40, 6)
