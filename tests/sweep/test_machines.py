"""Clusters, Windows and notebooks, each through a mock of what differs there."""

import builtins
import errno
import fcntl
import io
import os
import subprocess
import sys
import time

import pytest

import sionna_otfs as so
from sionna_otfs import run
from sionna_otfs.report import terminal
from sionna_otfs.report.info import describe
from sionna_otfs.report.terminal import Progress
from sionna_otfs.results import folder
from sionna_otfs.scenario.memory import available_memory
from tests.sweep.fakes import fake_run

SCENARIO = {"sweep": {"snr_db": 30, "max_frames": 20 * 64}}
V1, V2 = "memory/{}/memory.limit_in_bytes", "{}/memory.max"


@pytest.mark.parametrize(
    ("groups", "file", "limits"),
    [
        ("0::/slurm/job_7/step_0", V2, {"slurm": 900, "slurm/job_7": 500, "slurm/job_7/step_0": "max", "other": 1}),
        ("0::/a/b", V2, {"a": 900, "a/b": 500}),
        ("5:cpu:/x\n4:hugetlb,memory:/slurm/job_7\n0::/", V1, {".": 2**63 - 4096, "slurm/job_7": 500, "x": 1}),
        ("4:memory:/docker/0a1b", V1, {".": 500}),  # the container sees only its own group
        (None, V2, {".": 500}),
    ],
)
def test_the_lowest_limit_from_the_own_cgroup_up_counts(groups, file, limits, tmp_path):
    assert available_memory(tmp_path) > 2**20
    files = {f"sys/fs/cgroup/{file.format(group)}": limit for group, limit in limits.items()}
    for name, content in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert available_memory(tmp_path) == 500


def hold(monkeypatch, is_held):
    """`os.replace` refuses as on Windows whenever `is_held`, given the target's name and the number of the call."""
    replace, calls = os.replace, iter(range(10**6))

    def refusing(source, target):
        if is_held(target.name, next(calls)):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(folder, "_RETRY_SECONDS", 0.5)
    monkeypatch.setattr(run, "_SAVE_SECONDS", 0)


def test_a_scanner_that_holds_the_files_costs_no_count(tmp_path, monkeypatch):
    hold(monkeypatch, lambda name, call: call % 4 < 3)
    assert fake_run(SCENARIO, tmp_path).rows() == so.load_results(tmp_path).rows() == fake_run(SCENARIO).rows()
    assert (tmp_path / "results.csv").read_text() == so.load_results(tmp_path).to_csv()
    assert not list(tmp_path.glob(".*part*"))


def test_a_viewer_that_keeps_the_table_open_is_named_once_all_is_counted(tmp_path, monkeypatch):
    hold(monkeypatch, lambda name, call: name == "results.csv" and call > 5)
    with pytest.raises(so.ScenarioError, match=r"Cannot replace .*results.csv.*Close any program"):
        fake_run(SCENARIO, tmp_path)
    assert so.load_results(tmp_path).rows() == fake_run(SCENARIO).rows()
    assert (tmp_path / ".results.csv.part").read_text() == so.load_results(tmp_path).to_csv()
    assert not (tmp_path / "results-old.csv").exists()  # the manifest still knows the table that could not be replaced


HOLDER = """
import errno, fcntl, pathlib, socket, sys
def refuse(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = refuse
if sys.argv[2]:
    socket.gethostname = lambda: sys.argv[2]
from sionna_otfs.results import folder
folder._LEASE_SECONDS = 1.0
with folder.locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize(("code", "host"), [(errno.ENOSYS, ""), (errno.ENOLCK, "node-7")])
def test_without_flock_a_live_run_keeps_its_folder_and_a_killed_one_loses_it(code, host, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(folder, "_LEASE_SECONDS", 1.0)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path, host], **pipes) as holder:
        assert holder.stdout.readline() == "held\n" and host in (tmp_path / ".lease").read_text()
        with pytest.raises(so.ScenarioError, match="Another run is writing"):
            fake_run(SCENARIO, tmp_path)
        holder.kill()
    assert fake_run(SCENARIO, tmp_path).rows() == fake_run(SCENARIO).rows()
    with folder.locked(tmp_path) as check, pytest.raises(so.ScenarioError, match="has lost its lock"):
        (tmp_path / ".lease").unlink()
        for _ in range(100):
            check()
            time.sleep(0.1)


def test_in_a_notebook_tables_and_progress_go_to_their_streams(monkeypatch, capsys):
    class Screen(io.StringIO):
        def isatty(self):
            return True

    displayed, scenario = [], so.load_scenario(SCENARIO)
    expected = describe(scenario)
    monkeypatch.setattr(builtins, "get_ipython", type("ZMQInteractiveShell", (), {}), raising=False)
    monkeypatch.setattr("rich.jupyter.display", lambda *arguments: displayed.append(arguments))
    assert terminal.Console().is_jupyter and describe(scenario) == expected and "64 x 16" in expected
    fake_run(scenario, progress=True)
    assert "0/1 points" in capsys.readouterr().err
    progress = Progress(screen := Screen())
    progress.update([], 1, force=True)
    progress.note("Warning: one")
    progress.clear()
    assert "0/0 points" in screen.getvalue() and "Warning: one" in screen.getvalue() and displayed == []
