"""A curve that fails does not stop the others."""

import pytest

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.scenario.errors import CurveError
from sionna_otfs.sweep import batches
from tests.support import DATA
from tests.sweep.fakes import FakePool, fake_run, faked, tally_of

SWEEP = {"snr_db": [3, 6, 9], "max_frames": 640, "target_frame_errors": 10_000, "target_ber": 1e-9}


class Failing(FakePool):
    """The tasks that `fails` picks raise."""

    def __init__(self, fails, *arguments):
        super().__init__(*arguments)
        self._fails, self._last = fails, {}

    def submit(self, worker, task):
        self._last[worker] = task
        return super().submit(worker, task)

    def result(self, worker, future):
        if self._fails(self._last[worker]):
            raise CurveError("It broke.")
        return super().result(worker, future)


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("batch", [0, 3])
def test_the_others_get_the_counts_of_a_plain_run_and_the_failed_one_can_resume(workers, batch, tmp_path):
    curves = [{"label": name, "channel": {"speed_kmh": speed}} for speed, name in enumerate("abc")]
    scenario = {"sweep": SWEEP, "curve": curves}
    expected = fake_run(scenario).rows()
    for seed in range(5):
        pool = Failing(lambda task: task.label == "a" and task.batch == batch, workers, seed)
        with pytest.raises(so.ScenarioError, match=r"^curve 'a': It broke.\nAll other curves are finished.$") as caught:
            fake_run(scenario, tmp_path / str(seed), pool)
        rows = so.load_results(tmp_path / str(seed)).rows()
        assert rows == caught.value.results.rows() and rows[-6:] == expected[3:]
        assert all(row["stopped_by"] == "unfinished" for row in rows[:-6])
        assert fake_run(scenario, tmp_path / str(seed)).rows() == expected


def test_one_value_of_the_axis_fails_alone_and_a_batch_that_does_not_count_cannot_fail():
    scenario = {"sweep": {"snr_db": 0, "over": "channel.speed_kmh", "values": [1, 2, 3]}}
    with pytest.raises(so.ScenarioError, match=r"EP' with channel.speed_kmh = 2.0: It broke") as caught:
        fake_run(scenario, pool=Failing(lambda task: task.system.channel.speed_kmh == 2))
    assert [row["channel.speed_kmh"] for row in caught.value.results.rows()] == [1, 3]
    for seed in range(10):  # two batches meet the rule, and idle workers run ahead of it
        assert (
            fake_run(scenario, pool=Failing(lambda task: task.batch > 1, 6, seed)).rows() == fake_run(scenario).rows()
        )


def test_the_command_finishes_every_scenario_then_names_the_curve(tmp_path, monkeypatch, capsys):
    def simulate(task):
        return tally_of(task) if task.label == "good" else 1 / 0

    good, bad = "[[curve]]\nlabel = 'good'\n", "[[curve]]\nlabel = 'bad'\nchannel.speed_kmh = 1\n"
    (tmp_path / "one.toml").write_text("sweep.snr_db = 0\n" + bad + good)
    (tmp_path / "two.toml").write_text("sweep.snr_db = 0\n" + good)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batches, "simulate", simulate)
    monkeypatch.setattr("sionna_otfs.run.save_plots", lambda *_: None)
    assert main(["run", "one.toml", "two.toml", "--workers", "0"]) == 2
    table, log = capsys.readouterr()
    assert table.count("good") == 2 and "Curve 'bad' has failed, and the others go on" in log and "Traceback" in log
    assert log.splitlines()[-2].startswith("sionna-otfs: one: curve 'bad': division by zero (ZeroDivisionError in")
    assert [len(so.load_results(f"results/{name}").rows()) for name in ("one", "two")] == [1, 1]


@pytest.mark.parametrize(
    ("name", "what"), [("other.csv", "a CSV table"), ("results.csv", "a CSV table"), ("s.toml", "a scenario")]
)
def test_plot_says_what_a_file_is_that_is_no_record(name, what, tmp_path, capsys):
    (tmp_path / name).write_text("snr_db,ber\n0,0.1\n")
    with faked():
        assert main(["plot", str(DATA / "results-0.1"), str(tmp_path / name)]) == 2
    assert f"{name} is {what}, not the record of a run. Give the folder" in capsys.readouterr().err
