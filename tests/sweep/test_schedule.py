"""Whatever the workers do, a run ends, with the counts that one loop over the batches gives."""

import contextlib
import errno
import io
import re
import tempfile
from unittest import mock

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sionna_otfs as so
from sionna_otfs.report import terminal
from sionna_otfs.report.tables import show_results
from tests.sweep.fakes import BITS, FakePool, errors_of, fake_run
from tests.sweep.plugins import OneTap

SWEEPS = st.fixed_dictionaries(
    {
        "snr_db": st.lists(st.sampled_from([0, 3, 6, 10, 15, 30]), min_size=1, max_size=4, unique=True),
        "batch_size": st.sampled_from([1, 4, 7]),
        "target_frame_errors": st.integers(1, 12),
        "min_frames": st.integers(0, 20),
        "max_frames": st.integers(1, 50),
    },
    optional={"target_ber": st.sampled_from([3e-2, 1e-2, 1e-4]), "target_bler": st.sampled_from([0.3, 0.03])},
)
POOLS = st.tuples(st.integers(1, 5), st.integers(0, 1000))


def expected(sweep):
    """By SNR, the frames and bit errors."""
    points = {}
    for snr_db in sorted(sweep["snr_db"]):
        errors, size = [], sweep["batch_size"]
        while len(errors) < sweep["max_frames"]:
            errors += errors_of(snr_db, len(errors) // size, min(size, sweep["max_frames"] - len(errors))).tolist()
            failed = sum(map(bool, errors))
            if len(errors) >= sweep["min_frames"] and failed >= sweep["target_frame_errors"]:
                break
        points[snr_db] = len(errors), sum(errors)
        ber, bler = sum(errors) / (BITS * len(errors)), failed / len(errors)
        if ber < 1.000001 * sweep.get("target_ber", -1) or bler < 1.000001 * sweep.get("target_bler", -1):
            break
    return points


def counts(results, label="DeIM, EP"):
    return {row["snr_db"]: (row["frames"], row["bit_errors"]) for row in results.rows() if row["curve"] == label}


@settings(max_examples=40, phases=[Phase.generate])  # shrinking would take minutes
@given(SWEEPS, POOLS, st.lists(st.tuples(POOLS, st.integers(0, 15)), max_size=3), st.booleans())
def test_workers_and_interruptions_change_nothing(sweep, pool, interruptions, two_curves):
    scenario = {"sweep": sweep, "curve": [{}, {"label": "mine", "detector": {"kind": "mine"}}][: 1 + two_curves]}
    options, log = {"progress": True, "detectors": {"mine": OneTap}}, io.StringIO()
    with (
        tempfile.TemporaryDirectory() as out,
        contextlib.redirect_stderr(log),
        mock.patch.object(terminal, "_LOG_SECONDS", 0),
    ):
        for earlier, patience in interruptions:
            with contextlib.suppress(KeyboardInterrupt):
                fake_run(scenario, out, FakePool(*earlier, patience), **options)
            assert counts(so.load_results(out)).keys() <= expected(sweep).keys()
        results = fake_run(scenario, out, FakePool(*pool), **options)
        assert so.load_results(out).rows() == results.rows()
    assert counts(results) == expected(sweep) and counts(results, "mine") == (expected(sweep) if two_curves else {})
    assert all(row["stopped_by"] != "unfinished" for row in results.rows())
    for line in log.getvalue().splitlines():
        assert re.search(r"^scenario: |Skipped|gone, (compiling|waiting for a worker|(up to )?about \d+ s left)$", line)


@given(SWEEPS, POOLS, st.integers(0, 30), st.sampled_from([None, 1e-5]))
def test_a_higher_budget_and_a_lower_target_extend_to_what_a_new_run_gives(sweep, pool, more, target):
    later = {key: value for key, value in sweep.items() if key not in ("target_ber", "target_bler")}
    later |= {"target_ber": target} if target and "target_ber" in sweep else {"max_frames": sweep["max_frames"] + more}
    with tempfile.TemporaryDirectory() as out:
        fake_run({"sweep": sweep}, out, FakePool(*pool))
        assert counts(fake_run({"sweep": later}, out, FakePool(*pool))) == expected(later)


def test_skipped_points_are_named_and_never_run_or_shown(tmp_path, capsys):
    sweep = {"snr_db": [30, 0, 20, 10], "target_ber": 1e-2, "over": "channel.speed_kmh", "values": [5, 50]}
    results = fake_run({"sweep": sweep}, tmp_path, pool := FakePool(4), progress=True)
    assert {task.snr_db for task in pool.tasks} == {row["snr_db"] for row in results.rows()} == {0, 10}
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 5
    assert "has met sweep.target_ber. Skipped: 30 dB with channel.speed_kmh = 5.0, 20 dB" in capsys.readouterr().err
    fake_run({"sweep": sweep}, tmp_path, pool := FakePool(4))
    assert pool.tasks == []


def test_a_target_keeps_what_was_counted_above_it():
    with tempfile.TemporaryDirectory() as out:
        fake_run({"sweep": {"snr_db": [10, 20]}}, out, quick=True)
        low, high = fake_run({"sweep": {"snr_db": [10, 20], "target_bler": 0.5}}, out).rows()
    assert (low["stopped_by"], high["stopped_by"], high["frames"]) == ("target_frame_errors", "target_bler", 128)


def test_one_point_whose_second_batch_ends_first(capsys):
    for seed in range(12):
        (row,) = fake_run({"sweep": {"snr_db": 10}}, None, FakePool(3, seed), progress=True).rows()
        assert row["stopped_by"] == "target_frame_errors"
    assert "0/1 points, 0 frames" in capsys.readouterr().err


@pytest.mark.parametrize("error", [BrokenPipeError(), OSError(errno.EIO, "hung up"), ValueError("closed file")])
def test_a_log_that_cannot_be_written_ends_no_run(error):
    with contextlib.redirect_stderr(mock.Mock(**{"write.side_effect": error})):
        assert len(fake_run({"sweep": {"snr_db": 0}}, progress=True).rows()) == 1


def test_a_precision_beyond_reach_ends_no_run(capsys):
    sweep = {"snr_db": 0, "relative_precision": 1e-200, "max_frames": 128}
    assert fake_run({"sweep": sweep}, progress=True).rows()[0]["frames"] == 128


def test_a_worker_gets_a_plugin_again_only_after_it_has_lost_it():
    scenario = {"detector": {"kind": "mine"}, "sweep": {"snr_db": 30, "max_frames": 6400}}
    fake_run(scenario, None, pool := FakePool(2), detectors={"mine": OneTap})
    assert all(task.is_repeat == (not task.system.plugins) for task in pool.tasks)
    assert len(pool.tasks) / 2 < sum(task.is_repeat for task in pool.tasks) < len(pool.tasks) - 2


def test_a_terminal_gets_a_bar_that_is_cleared_and_a_ruled_table(monkeypatch):
    class Screen(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    with contextlib.redirect_stderr(screen := Screen()):
        results = fake_run({"sweep": {"snr_db": 0}, "curve": [{"label": "[bold]A"}]}, progress=True)
    assert re.search(r"\u2501.* 0/1 points", screen.getvalue()) and screen.getvalue().endswith("\x1b[2K")
    show_results(screen := Screen(), results)
    show_results(log := io.StringIO(), results)
    assert "\u2500" in screen.getvalue() and log.getvalue().isascii() and "\n[bold]A " in log.getvalue()
