"""A metric is tallied, stored, resumed and plotted."""

import json
from unittest import mock

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.results.statistics import Moments
from tests.sweep.fakes import FakePool, fake_run
from tests.sweep.plugins import OneTap

QUIET = {"workers": 0, "progress": False}


class Fade(so.Metric):
    name, label = "fade", "Chance of a fade"

    def __init__(self, depth=1e-3):
        self.depth = depth

    def measure(self, batch):
        return tf.abs(batch.frames.h[:, 0, 0]) ** 2 < self.depth


class Ratio(so.Metric):
    name, is_logarithmic = "ratio", False

    def measure(self, batch):
        return tf.reduce_sum(batch.trial.bits, axis=1), tf.reduce_sum(1 - batch.trial.bits, axis=1)

    def value(self, ones, zeros):
        return ones / zeros


def coins(batch_size, snr_db):
    bits = tf.cast(config.tf_rng.uniform([batch_size, 80]) < 0.25, tf.float32)
    return bits, bits


def test_a_metric_is_weighted_stored_resumed_and_plotted(tmp_path):
    def run(frames, metrics):
        scenario = {
            "grid": {"num_delay_bins": 8, "num_doppler_bins": 4},
            "channel": {"num_paths": 1, "max_delay_samples": 0, "precursor": 0, "speed_kmh": 0},
            "detector": {"kind": "mine"},
            "sweep": {"snr_db": 30, "importance_sampling": True, "min_frames": frames, "max_frames": frames},
        }
        return so.run_scenario(scenario, tmp_path, detectors={"mine": OneTap}, metrics=metrics, **QUIET)

    with mock.patch("sionna_otfs.run.save_plots"):
        (first,) = run(300, [Fade()]).rows()
    (row,) = run(4096, [Fade()]).rows()
    margin = (row["fade_high"] - row["fade_low"]) / 2  # two standard errors
    assert abs(row["fade"] + np.expm1(-1e-3)) < 2 * margin < min(3e-4, first["fade_high"] - first["fade_low"])
    assert so.load_results(tmp_path).rows() == [row] and (tmp_path / "fade.pdf").exists()
    assert (tmp_path / "results.csv").read_text().splitlines()[0].endswith("_efficiency,fade,fade_low,fade_high")
    assert main(["plot", str(tmp_path), "--metric", "fade", "--out", str(tmp_path / "mine.svg")]) == 0
    assert "Chance of a fade, with 95% intervals" in (tmp_path / "mine.svg").read_text()
    assert main(["plot", str(tmp_path), "--metric", "fate"]) == 2
    for others in ([], [Fade(1e-2)], [Fade(), Ratio()]):
        with pytest.raises(so.ScenarioError, match=r"different system.*metric"):
            run(8192, others)


def test_a_resumed_metric_of_any_model_equals_that_of_one_run(tmp_path):
    def run(out, frames, **options):
        with mock.patch("sionna_otfs.run.save_plots"):
            return so.run_sweep({"coins": coins}, [0], out, max_frames=frames, metrics=[Ratio()], **QUIET | options)

    run(tmp_path, 100)
    results = run(tmp_path, 300)
    (row,) = results.rows()
    assert row == run(None, 300).rows()[0] and abs(row["ratio"] - 1 / 3) < row["ratio_high"] - row["ratio_low"] < 0.025
    assert so.plot_results(results, metric="ratio").axes[0].get_yscale() == "linear"


def test_the_interval_of_a_ratio_of_correlated_means_covers_it(rng):
    def interval():
        zeros = rng.exponential(size=200)
        values = np.c_[2 * zeros + rng.normal(size=200) / 3, zeros]
        return Ratio().estimate_from(Moments.of(values[:50], True) + Moments.of(values[50:], True), 200)

    covered = np.mean([low < 2 < high for _, low, high in (interval() for _ in range(1000))])
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 1000)
    assert Ratio().estimate_from(Moments.of(np.zeros((3, 2)), True), 3) == (None, None, None)


def metric(**attributes):
    return type("Mine", (so.Metric,), {"name": "mine"} | attributes)()


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ([Ratio], "list of instances"),
        ([metric(name="../x")], "small letters"),
        ([metric(name="nmse")], "column 'nmse' already"),
        ([Ratio(), Ratio()], "column 'ratio' already"),
        ([metric(measure=lambda _, batch: batch.trial.bits)], r"measured float32 \(64, 80\)"),
        ([metric(measure=lambda _, batch: batch.trial.weight / 0)], "'mine' is not finite"),
        ([metric(measure=Ratio.measure)], "measures 2 things"),
    ],
)
def test_a_faulty_metric_is_refused(metrics, message):
    with pytest.raises(so.ScenarioError, match=message):
        so.run_sweep({"coins": coins}, [0], metrics=metrics, **QUIET)


@pytest.mark.filterwarnings("ignore:Curve")
def test_the_nmse_of_a_record_in_format_2_goes_on_from_its_sums(tmp_path):
    scenario = {"csi": {"kind": "bounded"}, "sweep": {"snr_db": 20, "max_frames": 100}}
    record = json.loads(fake_run(scenario).to_json()) | {"format_version": 2}
    (point,) = record["curves"][0]["systems"][0]["points"]
    del point["metrics"]
    for tally, error in ((point["whole"], 8.0), (point["tail"], 2.0)):
        del tally["metrics"], tally["unfaded_rate"], tally["floor_prone_frames"]
        tally |= {"weighted_csi_error": error, "unaimed_frames": 3}
    (tmp_path / "results.json").write_text(json.dumps(record))
    old = so.load_results(tmp_path)
    assert (
        old.rows()[0]["nmse"] == pytest.approx(0.1) and old.curves[0].systems[0].points[0].tally.floor_prone_frames == 6
    )
    scenario["sweep"]["max_frames"] = 128
    (row,) = fake_run(scenario, tmp_path, FakePool(metrics={"nmse": Moments((24.0, 64.0))})).rows()
    assert row["nmse"] == (8 + 24) / 128
