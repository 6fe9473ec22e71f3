"""What was stored before a default changed goes on as it was begun."""

import json
import shutil
import tomllib
import warnings

import keras
import numpy as np
import pytest

import sionna_otfs as so
from tests.support import DATA
from tests.sweep.fakes import FakePool, fake_run, faked

RUN = DATA / "defaults-cef5e96"


def scenario(frames=80):
    content = tomllib.loads((RUN / "scenario.toml").read_text())
    content["sweep"]["max_frames"] = frames
    return content


def what_ran(pool):
    systems = {task.label: task.system for task in pool.tasks}
    return (
        {label: system.kind("detector") for label, system in systems.items() if "OTFS" in label},
        systems["coded"].code.bit_interleaver,
        round(systems["amplifier"].scheme.pilot_energy),
        systems["superimposed"].scheme.pilot.share(systems["superimposed"].scheme),
        systems["paths"].csi.max_paths,
    )


def test_a_stored_run_keeps_the_defaults_that_it_left_out_and_a_fresh_one_gets_todays(tmp_path):
    out = shutil.copytree(RUN, tmp_path / "out")
    for frames in (80, 96):  # the second time from the record that the first has written
        with pytest.warns(UserWarning) as caught:
            results = fake_run(scenario(frames), out, pool := FakePool())
        assert what_ran(pool) == ({"OTFS, MLJSAPD": "mljsapd"}, False, 17 * 8, 0.2, 10)
        assert min(task.batch for task in pool.tasks if task.frames) >= 2
        assert sum("keeps the former value" in str(one.message) for one in caught) == 5
        assert len(results.curves) == 6 and {row["frames"] for row in results.rows()} == {frames}
    assert {row["curve"] for row in results.rows() if "correction" in row["note"]} == {"phase noise", "superimposed"}
    fake_run(scenario(), out, pool := FakePool(), fresh=True)
    detectors, is_interleaved, pilot_energy, share, max_paths = what_ran(pool)
    assert (detectors, is_interleaved, max_paths) == ({"OTFS, EP": "ep"}, True, 32)
    assert share > 0.45 and pilot_energy < 20


@pytest.mark.filterwarnings("ignore:Curve")
@pytest.mark.parametrize(
    ("number", "table", "former", "other"),
    [
        (1, "code", {"bit_interleaver": False}, {"bit_interleaver": True}),
        (3, "pilot", {"energy_share": 0.2}, {"energy_share": 0.3}),
        (4, "csi", {"max_paths": 10}, {"max_paths": 32}),
    ],
)
def test_a_key_that_is_set_must_match_the_record(number, table, former, other, tmp_path):
    out, content = shutil.copytree(RUN, tmp_path / "out"), scenario()
    content["curve"][number][table] |= other
    with pytest.raises(so.ScenarioError, match=f"{table}.{next(iter(other))} was"):
        fake_run(content, out)
    content["curve"][number][table] |= former
    assert len(fake_run(content, out).curves) == 6


def test_a_deleted_key_is_refused_in_todays_revision_and_kept_with_a_warning_in_an_earlier_one(tmp_path):
    sweep = {"snr_db": 30, "max_frames": 64}
    fake_run({"channel": {"speed_kmh": 5}, "sweep": sweep}, tmp_path)
    with pytest.raises(so.ScenarioError, match=r"channel\.speed_kmh was 5\.0 and is now 300"):
        fake_run({"sweep": sweep}, tmp_path)
    record = json.loads((tmp_path / "results.json").read_text())
    record["curves"][0]["revision"] -= 1
    (tmp_path / "results.json").write_text(json.dumps(record))
    with pytest.warns(UserWarning, match=r"keeps the former value channel\.speed_kmh = 5\.0, since the scenario"):
        fake_run({"sweep": sweep | {"max_frames": 128}}, tmp_path, pool := FakePool())
    assert {(task.batch, task.system.channel.speed_kmh) for task in pool.tasks} == {(1, 5)}


@pytest.mark.filterwarnings("ignore:Curve")
def test_a_new_curve_takes_no_values_from_a_removed_one_and_a_renamed_one_keeps_its_pilot(tmp_path):
    shutil.copy(RUN / "results.json", tmp_path)
    content = scenario()
    content["curve"][0]["label"], content["curve"][2]["label"] = "EP", "renamed"
    results = fake_run(content, tmp_path, pool := FakePool())
    labels = [curve.label for curve in results.curves]
    new, renamed = ([task for task in pool.tasks if task.label == label and task.frames] for label in ("EP", "renamed"))
    assert {task.system.kind("detector") for task in new} == {"ep"} and min(task.batch for task in new) == 0
    assert round(renamed[0].system.scheme.pilot_energy) == 17 * 8 and min(task.batch for task in renamed) == 2
    assert labels[-1] == "OTFS, MLJSAPD" and "amplifier" not in labels


def test_a_scenario_that_needs_the_former_detector_still_opens():
    assert so.load_scenario({}).curves[0].label == "DeIM, EP"
    for tables in ({"detector": {"max_edges": 12}}, {"curve": [{}, {"detector": {"kind": "ep"}}]}):
        with pytest.warns(UserWarning, match='detector.kind is taken to be "mljsapd"'):
            assert so.load_scenario(tables).curves[0].label == "DeIM, MLJSAPD"


def test_a_saved_link_keeps_its_interleaver_and_its_run_resumes(tmp_path):
    link, stored = keras.saving.load_model(RUN / "coded.keras"), np.load(RUN / "coded.npz")
    np.testing.assert_array_equal(link.receiver.encode(stored["bits"]), stored["sent"])
    shutil.copy(RUN / "coded.json", tmp_path / "results.json")
    options = {"batch_size": 16, "max_frames": 48, "progress": False}
    today = so.Link(link.scheme, link.channel, link.detector, code=so.LDPCCode())
    with faked(), pytest.raises(so.ScenarioError, match="bit_interleaver"):
        so.run_sweep({"coded": today}, [5], tmp_path, **options)
    with faked(pool := FakePool()), warnings.catch_warnings(action="error", category=UserWarning):
        so.run_sweep({"coded": RUN / "coded.keras"}, [5], tmp_path, **options)
    assert {task.batch for task in pool.tasks if task.frames} == {2}


@pytest.mark.filterwarnings("ignore:Curve")
def test_a_stored_radar_keeps_its_window_and_is_marked(tmp_path):
    shutil.copy(RUN / "radar.json", tmp_path / "results.json")
    content = tomllib.loads((RUN / "radar.toml").read_text())
    assert "the radar's search" in so.load_results(tmp_path).rows()[0]["note"]
    content["sweep"] |= {"max_frames": 32, "min_frames": 32}
    fake_run(content, tmp_path, pool := FakePool())
    channel = pool.tasks[-1].system.channel
    assert (channel.max_range_m, channel.max_speed_mps) == pytest.approx((20 + 39.04, 5 + 93.69), rel=1e-3)
