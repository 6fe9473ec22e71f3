"""What earlier releases stored opens whole and resumes."""

import csv
import dataclasses
import functools
import inspect
import json
import shutil
import warnings

import pytest

import sionna_otfs as so
from sionna_otfs.results.statistics import Moments
from tests.data.programs_cef5e96 import MOMENTS, PROGRAMS
from tests.support import DATA, RUNS, longer
from tests.sweep.fakes import FakePool, fake_run, faked
from tests.sweep.plugins import OneTap

SHIPPED = json.loads((DATA / "shipped-0.1.json").read_text())
CORRECTED = {"ep", "coded", "ofdm", "bound"}
PLUGINS = {"detectors": {"one_tap": OneTap}}
each_run = pytest.mark.parametrize("run", RUNS, ids=lambda run: run.name)


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def assert_holds_table(results, path):
    """Each cell of the stored table is as it was, and each column in its place. A note may have grown."""
    old, new = rows_of(path.read_text()), rows_of(results.to_csv())
    assert len(old) == len(new) >= 2 and list(old[0]) == [name for name in new[0] if name in old[0]]
    for before, after in zip(old, new):
        assert after["note"].startswith(before.pop("note")) and before.items() <= after.items()


def test_the_released_pilot_is_still_not_refined_by_default():
    tables = {"pilot": {"kind": "embedded"}, "csi": {"kind": "smoothed"}}
    link = so.load_scenario(tables).curves[0].systems[None].build()
    assert (
        link.num_refinements == so.OTFSLink(link.scheme, link.channel, link.detector, csi=link.csi).num_refinements == 0
    )


@pytest.mark.parametrize("name", SHIPPED)
def test_a_run_of_a_shipped_scenario_resumes_under_its_name(name):
    now = {curve.label: curve.systems for curve in so.load_scenario(name).curves}
    # That release's default detector was MLJSAPD, which a stored run keeps.
    tables = SHIPPED[name] | {"detector": {"kind": "mljsapd"} | SHIPPED[name].get("detector", {})}
    for curve in so.load_scenario(tables).curves:
        for x, system in curve.systems.items():
            assert now[curve.label][x].settings == system.settings, curve.label


@each_run
def test_a_stored_run_opens_whole(run, tmp_path):
    results = so.load_results(run)
    assert_holds_table(results, run / "results.csv")
    assert {"counted before the correction" in row["note"] for row in results.rows()} == {run.name in CORRECTED}
    (tmp_path / "results.json").write_text(results.to_json())
    assert so.load_results(tmp_path) == results and '"format_version":3' in results.to_json()


@each_run
def test_a_stored_run_resumes(run, tmp_path):
    out, stored = shutil.copytree(run, tmp_path / "out"), so.load_results(run)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert fake_run(run / "scenario.toml", out, pool := FakePool(), **PLUGINS).rows() == stored.rows()
        assert pool.tasks == []
        results = fake_run(longer(run), out, pool := FakePool(2), **PLUGINS)
    assert {task.batch for task in pool.tasks if task.frames} == {2, 3, 4}  # the third had been cut short
    assert {row["frames"] for row in results.rows()} == {80}
    assert {"mixes counts from before and after" in row["note"] for row in results.rows()} == {run.name in CORRECTED}
    said = " ".join(str(warning.message) for warning in caught)
    assert ("before the correction" in said) == (run.name in CORRECTED)
    assert ("taken to be the same" in said) == (run.name == "plugin")
    assert {path.name for path in out.glob("[!.]*")} == {"results-old.csv", *(path.name for path in run.iterdir())}
    assert (out / "results-old.csv").read_bytes() == (run / "results.csv").read_bytes()  # it may have been edited


@pytest.mark.filterwarnings("ignore:Curve")
def test_a_stored_run_extends_to_the_counts_that_its_release_gave(tmp_path):
    run = DATA / "runs-0.1" / "plugin"
    out = shutil.copytree(run, tmp_path / "out")
    results = so.run_scenario(longer(run), out, workers=0, progress=False, **PLUGINS)
    assert_holds_table(results, run / "80-frames.csv")
    for name in ("ber.png", "ber.pdf"):  # nothing can show that these were not the user's
        assert (out / name.replace(".", "-old.")).read_bytes() == (run / name).read_bytes() != (out / name).read_bytes()


def test_a_record_with_a_fingerprint_of_bytecode_resumes_with_one_warning(tmp_path):
    run, out = DATA / "runs-0.1" / "plugin", shutil.copytree(DATA / "plugin-baf8d98", tmp_path / "out")
    assert so.load_results(out).curves[0].systems[0].plugins["detector"].startswith("cpython-311:")
    with pytest.warns(UserWarning, match=r"'one_tap' cannot be compared with the record.*taken to be the same"):
        results = so.run_scenario(longer(run), out, workers=0, progress=False, **PLUGINS)
    assert_holds_table(results, run / "80-frames.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert fake_run(longer(run), out, **PLUGINS).rows() == results.rows()


@pytest.mark.filterwarnings("ignore:.*too sparse")
def test_ofdm_stays_on_the_pilots_with_which_it_was_begun(tmp_path):
    run = DATA / "runs-0.1" / "ofdm"
    out = shutil.copytree(run, tmp_path / "out")
    bits = {system.sizes["num_info_bits"] for system in so.load_results(out).curves[0].systems}
    for frames in (80, 96):  # the second time from a record of today's format
        with pytest.warns(UserWarning, match=r"keeps the former value waveform.pilot_symbols = \[0, 7\]"):
            fake_run(longer(run, max_frames=frames, values=[30, 400, 500]), out, pool := FakePool())
        assert {task.system.num_bits for task in pool.tasks} == bits == {6 * 16 * 2}
    fake_run(longer(run, values=[500]), out, pool := FakePool(), fresh=True)
    assert max(task.system.num_bits for task in pool.tasks) < 6 * 16 * 2


@pytest.mark.parametrize(("version", "is_marked"), [("2.19.1", True), ("2.20.0", False)])
def test_counts_from_tensorflow_2_19_are_marked(version, is_marked, tmp_path):
    run = DATA / "runs-0.1" / "plugin"
    out = shutil.copytree(run, tmp_path / "out")
    record = json.loads((out / "results.json").read_text())
    record["versions"][0]["tensorflow"] = version
    (out / "results.json").write_text(json.dumps(record))
    assert {"TensorFlow 2.19" in row["note"] for row in so.load_results(out).rows()} == {is_marked}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = fake_run(
            longer(run, snr_db=[0.5, *(row["snr_db"] for row in so.load_results(out).rows())]), out, **PLUGINS
        )
    assert any("TensorFlow 2.19" in str(warning.message) for warning in caught) == is_marked
    assert ["TensorFlow 2.19" in row["note"] for row in rows.rows()] == [False, is_marked, is_marked]


OF_OFDM = "Curve 'ofdm': It has counts from before the correction of the solver of OFDM"


def resumed(name, out, **options):
    """What a program of the release cef5e96 gives with twice the frames, and the batches that it ran."""
    with faked(pool := FakePool(metrics={metric: Moments(*sums) for metric, sums in MOMENTS.items()})):
        results = PROGRAMS[name]({"max_frames": 80}, out=out, progress=False, **options)
    return results, {task.batch for task in pool.tasks if task.frames}


@pytest.mark.parametrize("name", ["plugins", "metrics", "models"])
def test_a_record_of_format_3_opens_whole_and_resumes_without_a_word(name, tmp_path):
    run = DATA / "runs-cef5e96" / name
    stored = so.load_results(run)
    assert_holds_table(stored, run / "results.csv")
    assert all(row["paired"] for row in stored.gains(stored.curves[0].label, 5e-3)[1:])
    shutil.copy(run / "results.json", tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", OF_OFDM)
        results, batches = resumed(name, tmp_path)
    assert batches == {2, 3, 4}
    for row, fresh in zip(results.rows(), resumed(name, None)[0].rows(), strict=True):
        assert row | {"note": ""} == fresh | {"note": ""} and (row["note"] != fresh["note"]) == (row["curve"] == "ofdm")


def test_a_record_resumes_wherever_our_classes_live_and_whichever_name_is_their_real_one(
    tmp_path, monkeypatch, request
):
    for item in (so.Link, so.Modulator, so.Demodulator, so.OFDMLink, so.EPDetector, so.load_paths, so.papr):
        monkeypatch.setattr(item, "__module__", "sionna_otfs.elsewhere")
    for name in ("Link", "Modulator", "Demodulator"):
        cls = getattr(so, name)
        request.addfinalizer(functools.partial(setattr, cls, "__qualname__", cls.__qualname__))
        (cls.__qualname__,) = {name, f"OTFS{name}"} - {cls.__qualname__}
    for name in ("plugins", "models"):
        shutil.copy(DATA / "runs-cef5e96" / name / "results.json", tmp_path)
        with warnings.catch_warnings(action="error", category=UserWarning):
            warnings.filterwarnings("ignore", OF_OFDM)
            assert resumed(name, tmp_path)[1] == {2, 3, 4}
        assert "elsewhere" not in (tmp_path / "results.json").read_text()
        (tmp_path / "results.csv").unlink()


def test_the_waveform_on_the_grid_of_an_ofdm_link_does_not_make_it_another(tmp_path):
    for waveform, batches in ((so.OTFS(), {0}), (so.OFDM(), set())):
        link = so.OFDMLink(so.DelayDopplerGrid(16, 4), so.FixedPaths([1], [0], [0]))
        link.grid = dataclasses.replace(link.grid, waveform=waveform)
        with faked(pool := FakePool()):
            so.run_sweep({"OFDM": link}, 0, tmp_path, max_frames=8, progress=False)
        assert {task.batch for task in pool.tasks} == batches


def test_a_subclass_of_our_detector_is_known_by_its_own_state_and_its_arguments(tmp_path, monkeypatch):
    shutil.copy(DATA / "runs-cef5e96" / "subclass" / "results.json", tmp_path)
    with pytest.warns(UserWarning, match="cannot be compared with the record"):  # which hashed our private attributes
        assert resumed("subclass", tmp_path)[1] == {2, 3, 4}
    construct = so.Detector.__init__

    def with_more_state(self, *arguments, **options):
        construct(self, *arguments, **options)
        self._new_state = 3

    with_more_state.__signature__ = inspect.signature(construct)
    monkeypatch.setattr(so.Detector, "__init__", with_more_state)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert resumed("subclass", tmp_path)[1] == set()
    for change in ({"gain": 2.0}, {"chunk_size": 2}):
        with pytest.raises(so.ScenarioError, match="the model 'matched' has other code, or holds other values"):
            resumed("subclass", tmp_path, **change)
