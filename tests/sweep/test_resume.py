import functools
import json
import shutil
import tomllib

import pytest

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.results.migrations import RENAMED_KINDS, differences, outdated
from tests.support import DATA
from tests.sweep.fakes import FakePool, fake_run, faked


def settings(**tables):
    return so.load_scenario(tables).curves[0].systems[None].settings


@pytest.mark.parametrize(
    "table, key, other",
    [("channel", "rolloff", 0.1), ("grid", "frame_format", "symbol_cp"), ("link", "importance_sampling", True)],
)
def test_a_key_that_the_record_lacks_counts_as_its_default(table, key, other):
    old = settings()
    was = old[table].pop(key)
    del old["code"]
    assert list(differences(old, settings())) == []
    new = settings(**{table.replace("link", "sweep"): {key: other}})
    assert list(differences(old, new)) == [(table, key, was, other)]


def test_a_renamed_kind_resumes_and_keeps_its_marks(old_ep, monkeypatch):
    out, scenario = old_ep
    before = so.load_results(out).rows()
    record = json.loads((out / "results.json").read_text())
    record["curves"][0]["systems"][0]["settings"]["detector"]["kind"] = "propagation"
    (out / "results.json").write_text(json.dumps(record))
    with pytest.raises(so.ScenarioError, match=r"detector\.kind was 'propagation'"):
        fake_run(scenario, out)
    monkeypatch.setitem(RENAMED_KINDS, ("detector", "propagation"), "ep")
    with pytest.warns(UserWarning, match="before the correction of EP"):
        assert fake_run(scenario, out).rows() == before


def test_a_run_goes_on_with_another_chunk_size(tmp_path):
    fake_run({"sweep": {"max_frames": 64}}, tmp_path)
    fake_run({"sweep": {"max_frames": 128}, "detector": {"chunk_size": 3}}, tmp_path, pool := FakePool())
    assert {task.batch for task in pool.tasks} == {1}


@pytest.fixture
def old_ep(tmp_path):
    """A folder with two curves from before their detectors were corrected, and its scenario."""
    out = shutil.copytree(DATA / "runs-0.1" / "ep", tmp_path / "out")
    return out, tomllib.loads((out / "scenario.toml").read_text())


def test_points_are_marked_as_old_mixed_or_new(old_ep):
    out, scenario = old_ep
    scenario["sweep"] |= {"snr_db": [6, 9], "max_frames": 64}
    with pytest.warns(UserWarning, match="before the correction of (EP|LMMSE)"):
        mixed, new, old = (row["note"] for row in fake_run(scenario, out).rows()[:3])
    assert mixed.endswith("mixes counts from before and after the correction of EP")
    assert "correction" not in new and old.endswith("counted before the correction of EP")


def is_marked_since(revision, importance_sampling=True, **tables):
    more = {"sweep": {"importance_sampling": importance_sampling}, "detector": {"kind": "genie"}}
    system = so.load_scenario(tables | more).curves[0].systems[None]
    return bool(outdated([revision], system.settings, system.sizes()))


@pytest.mark.parametrize(
    ("size", "scheme", "is_marked"),
    [
        (4, {"kind": "unit", "num_active": 2}, True),
        (4, {"kind": "unit", "num_active": 1}, True),
        (8, {"kind": "unit", "num_active": 3}, True),
        (8, {"kind": "delay", "subframe_doppler_bins": 2}, True),
        (8, {"kind": "unit", "num_active": 1}, False),
        (4, {"kind": "delay", "num_active": 2}, False),
        (4, {"kind": "doppler"}, False),
        (4, {"kind": "none"}, False),
        (32, {"kind": "unit", "num_active": 2}, False),
    ],
)
def test_importance_sampling_is_marked_where_it_missed_error_events(size, scheme, is_marked):
    tables = {"grid": {"num_delay_bins": size, "num_doppler_bins": size}, "scheme": scheme}
    assert is_marked_since(3, **tables) == is_marked and not is_marked_since(3, False, **tables)


def test_old_importance_sampling_is_marked_where_it_could_read_low():
    is_marked = functools.partial(is_marked_since, 2)
    assert not is_marked() and not is_marked(False, waveform={"kind": "ofdm"})
    assert (
        is_marked(grid={"num_delay_bins": 4})
        and is_marked(waveform={"kind": "ofdm"})
        and is_marked(csi={"kind": "bounded"})
    )


def test_a_plot_of_old_counts_says_so(old_ep, tmp_path):
    assert main(["plot", str(old_ep[0]), str(DATA / "runs-0.1" / "file"), "--out", str(tmp_path / "both.svg")]) == 0
    text = (tmp_path / "both.svg").read_text()
    assert "DeIM, EP [uncorrected counts]" in text and "GENIE" in text and "GENIE [" not in text


def test_a_frame_of_another_size_is_never_mixed_in(tmp_path):
    fake_run({"sweep": {"max_frames": 64}}, tmp_path)
    record = tmp_path / "results.json"
    record.write_text(record.read_text().replace('"num_info_bits":640', '"num_info_bits":600'))
    with pytest.raises(so.ScenarioError, match="frames of 600 bits"):
        fake_run({}, tmp_path)


def test_fresh_starts_again_and_keeps_each_old_record(old_ep, capsys):
    out, _ = old_ep
    before, command = so.load_results(out), ["run", str(out / "scenario.toml"), "--out", str(out), "--fresh"]
    with faked(FakePool(patience=2)):
        assert main(command) == 130
    assert "without --fresh" in capsys.readouterr().err
    (out / "results.json").write_text("{ damaged")
    with faked():
        assert main(command) == 0
    assert "correction" not in "".join(capsys.readouterr())
    assert so.load_results(out).rows() == fake_run(out / "scenario.toml").rows()
    assert so.load_results(out / "results-old") == before and (out / "results-old" / "results.csv").exists()
    assert (out / "results-old-2" / "results.json").read_text() == "{ damaged"


def test_the_command_shows_each_warning_as_one_line_even_when_quiet(old_ep, capsys):
    with faked():
        assert main(["run", str(old_ep[0] / "scenario.toml"), "--out", str(old_ep[0]), "--quiet"]) == 0
    lines = capsys.readouterr().err.splitlines()
    assert [line.split(":")[:2] for line in lines] == [
        *(["Warning", f" Curve 'DeIM, {name}'"] for name in ("EP", "LMMSE")),
        ["Warning", f" Kept files in {old_ep[0]} under other names"],
    ]
