"""At an error floor, importance sampling gives way to plain sampling."""

import contextlib
import io
import tempfile
from unittest import mock

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sionna_otfs as so
from sionna_otfs.report.tables import show_results
from sionna_otfs.results.statistics import Sums, Tally
from tests import reference
from tests.sweep import fakes
from tests.sweep.fakes import FakePool, fake_run

FLOOR = 0.01  # of the frames


def glitching(scheme, **_):
    """One tap, but it loses the first bit whenever the channel's phase lies in a narrow sector."""

    def detect(y, h, no):
        llrs = -tf.reshape(tf.math.real(y * tf.math.conj(h[:, :1])), [-1, 16])
        is_lost = (tf.abs(tf.math.angle(h[:, 0])) < np.pi * FLOOR) & (np.arange(16) == 0)
        return tf.where(is_lost, -llrs, llrs)

    return detect


def test_a_floor_gets_the_counts_of_a_plain_run_and_a_fade_keeps_its_weights(tmp_path):
    scenario = {
        "grid": {"num_delay_bins": 8, "num_doppler_bins": 2},
        "scheme": {"kind": "none", "modulation": "bpsk"},
        "channel": {"num_paths": 1, "max_delay_samples": 0, "precursor": 0, "speed_kmh": 0},
        "detector": {"kind": "mine"},
    }

    def run(out=None, **sweep):
        sweep |= {"snr_db": [15, 60], "relative_precision": 0.2, "max_frames": 50_000}
        options = {"workers": 0, "progress": False, "detectors": {"mine": glitching}}
        with mock.patch("sionna_otfs.run.save_plots"):
            return so.run_scenario(scenario | {"sweep": sweep}, out, **options)

    (fade, floor), (_, plain) = run(tmp_path, importance_sampling=True).rows(), run().rows()
    assert floor | {"note": ""} == plain and floor["ber_low"] < FLOOR / 16 < floor["ber_high"]
    abandoned = so.load_results(tmp_path).curves[0].systems[0].points[1].abandoned
    assert floor["note"] == f"plain sampling: after {abandoned.frames} weighted frames the errors showed a floor"
    assert fade["note"] == "" and fade["ber_low"] < reference.rayleigh_ber(10**1.5) + FLOOR / 16 < fade["ber_high"]
    assert fade["bit_errors"] > 5 * fade["ber"] * 16 * fade["frames"]


def weighted_tally(task, plain=fakes.tally_of):
    """Every frame errs in a deep fade, and batch 5 also holds an error in a frame that has not faded."""
    if task.is_plain or not task.frames or not task.system.settings["link"]["importance_sampling"]:
        return plain(task)
    unfaded = Sums.of(np.array([0.05 * (task.batch == 5)]))
    rates = Sums.of(np.full(task.frames, 1e-9)) + unfaded, Sums.of(np.full(task.frames, 1e-8))
    return Tally(
        task.frames, task.frames, task.frames, 0, 0, *rates, max_weight=5.0, unfaded_rate=unfaded, floor_prone_frames=1
    )


POOLS = st.tuples(st.integers(1, 5), st.integers(0, 1000))


@pytest.mark.filterwarnings("ignore:.*few frames")
@settings(phases=[Phase.generate])
@given(POOLS, st.lists(st.tuples(POOLS, st.integers(0, 15), st.sampled_from([10, 22, 24, 200])), max_size=3))
def test_the_change_to_plain_sampling_depends_on_no_worker_interruption_or_earlier_budget(pool, interruptions):
    def run(out, pool, **more):
        sweep = {"snr_db": [3, 6], "batch_size": 4, "target_frame_errors": 12, "max_frames": 200}
        return fake_run({"sweep": sweep | {"importance_sampling": True} | more}, out, pool).rows()

    with tempfile.TemporaryDirectory() as out, mock.patch.object(fakes, "tally_of", weighted_tally):
        for earlier, patience, most in interruptions:
            with contextlib.suppress(KeyboardInterrupt):
                run(out, FakePool(*earlier, patience), max_frames=most)
        rows, plain = run(out, FakePool(*pool)), run(None, FakePool(), importance_sampling=False)
    assert [row | {"note": ""} for row in rows] == [row | {"note": ""} for row in plain]
    assert all("after 24 weighted frames" in row["note"] for row in rows)


@pytest.mark.filterwarnings("ignore:.*few frames carry")
def test_a_point_that_may_hide_a_floor_runs_on_and_gives_only_a_bound():
    sweep = {"snr_db": [3, 6], "batch_size": 4, "target_frame_errors": 4, "max_frames": 20, "importance_sampling": True}

    def tally_of(task, plain=fakes.tally_of):
        return plain(task) if task.snr_db == 3 else weighted_tally(task)

    with mock.patch.object(fakes, "tally_of", tally_of), pytest.warns(UserWarning, match="6 dB: .*Raise sweep.max"):
        results = fake_run({"sweep": sweep})
    sure, row = results.rows()
    assert (row["frames"], row["stopped_by"], row["upper_bound"]) == (20, "max_frames", True)
    assert row["note"] == "too few frames to rule out a floor: upper bound"
    assert row["ber"] is row["bler"] is row["symbol_ber"] is None and row["ber_high"] > 1e-3
    (found,) = results.gains(ber=sure["ber"] / 10)
    assert found["snr_db"] is None and "only an upper bound at 6 dB" in found["note"]
    show_results(text := io.StringIO(), results)
    assert f"<{row['ber_high']:.2e}" in text.getvalue()
    (axes,) = so.plot_results(results).axes
    assert axes.figure.legends[0].get_texts()[-1].get_text().startswith("No estimate")
    with mock.patch.object(fakes, "tally_of", weighted_tally), pytest.warns(UserWarning, match="rule out a floor"):
        assert len(fake_run({"sweep": sweep | {"target_ber": 1e-6}}).rows()) == 2  # though the mean is 1e-9
    assert [line.get_marker() for line in axes.lines if 6 in line.get_xdata()[np.isfinite(line.get_ydata())]] == ["v"]


@given(st.lists(st.floats(1e-3, 5), min_size=1, max_size=30))
def test_a_weighted_rate_never_exceeds_one(weights):
    sums = Sums.of(np.array(weights))
    tally = Tally(len(weights), bit_rate=sums, block_rate=sums, max_weight=5.0)
    for value, low, high in (tally.bler, tally.ber):
        assert 0 <= low < value <= high <= 1 and value == pytest.approx(min(np.mean(weights), 1))
