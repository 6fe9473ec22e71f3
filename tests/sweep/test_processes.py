"""Whatever happens to the processes, the counts are those of a plain run."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import sionna_otfs as so
from sionna_otfs.sweep import runner


@pytest.fixture
def long_run(flat):
    """The scenario, made to last some seconds, and the rows of a plain run."""
    flat.write_text(flat.read_text().replace("= 400", "= 6000").replace("= 3000", "= 25001"))
    return flat, so.run_scenario(flat, workers=0, progress=False).rows()


def frames_saved(out):
    return sum(row["frames"] for row in so.load_results(out).rows()) if (out / "results.json").exists() else 0


@contextlib.contextmanager
def running(scenario, out, *options):
    """The command, once it has saved more frames than it found."""
    before = frames_saved(out)
    command = [sys.executable, "-m", "sionna_otfs", "run", scenario, "--out", out, *options]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            while frames_saved(out) == before:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
            yield process
        finally:
            process.kill()


def test_sigkill_ctrl_c_and_a_lost_worker(long_run, tmp_path, rng):
    (scenario, expected), out = long_run, tmp_path / "out"
    for _ in range(2):
        with running(scenario, out, "--workers", "1") as process:
            children = psutil.Process(process.pid).children()
            time.sleep(rng.uniform(0, 0.2))
            process.kill()
            process.communicate(timeout=30)  # the pipes close once the workers have noticed and gone
            assert children and all(
                not child.is_running() or child.status() == "zombie" for child in psutil.wait_procs(children, 2)[1]
            )

    with running(scenario, out, "--workers", "1") as process:
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        table, log = process.communicate(timeout=60)
    assert process.returncode == 130 and "unfinished" in table and "Traceback" not in log
    assert (out / "ber.png").exists() and (out / "results.csv").read_text() == so.load_results(out).to_csv()

    with running(scenario, out, "--workers", "2") as process:
        max(psutil.Process(process.pid).children(), key=lambda child: child.memory_info().rss).kill()
        table, log = process.communicate(timeout=120)
    assert process.returncode == 0 and so.load_results(out).rows() == expected
    assert all(line.startswith("flat:") or " points, " in line for line in log.splitlines()), log
    assert " left" in log and "\r" not in log


def test_two_dask_workers_and_the_loss_of_one(flat, monkeypatch):
    from distributed import LocalCluster

    expected = so.run_scenario(flat, workers=0, progress=False).rows()
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster:
        used, submit = [], runner.DaskPool.submit

        def counting(pool, worker, task):
            used.append(worker)
            future = submit(pool, worker, task)
            if len(used) == kill_at:
                os.kill(
                    next(nanny.pid for nanny in cluster.workers.values() if nanny.worker_address == worker),
                    signal.SIGKILL,
                )
            return future

        monkeypatch.setattr(runner.DaskPool, "submit", counting)
        for kill_at in (0, 30):
            used.clear()
            assert so.run_scenario(flat, scheduler=cluster.scheduler_address, progress=False).rows() == expected
            assert len(set(used)) >= 2 and len(used) > kill_at


def test_a_class_from_the_users_script_and_its_misspelt_option(flat):
    class Guess:  # local, so it can only travel by value
        def __init__(self, scheme):
            self.num_bits = scheme.num_bits

    scenario = {"curve": [{}, {"label": "mine", "detector": {"kind": "guess", "depht": 2}}]}
    with pytest.raises(so.ScenarioError, match=r"curve 'mine'.*unexpected keyword argument 'depht'"):
        so.run_scenario(scenario, flat.parent / "out", detectors={"guess": Guess})
    assert frames_saved(flat.parent / "out") == 0
