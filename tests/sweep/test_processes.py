"""Whatever happens to the processes, the counts are those of a plain run."""

import contextlib
import os
import signal
import subprocess
import sys
import time
import tomllib
import warnings

import psutil
import pytest

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.scenario.errors import CurveError
from sionna_otfs.sweep import pools
from sionna_otfs.sweep.schedule import Task
from tests.support import ROOT
from tests.sweep import fakes

LOOPBACK = {
    "processes": True,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


def frames_saved(out):
    return sum(row["frames"] for row in so.load_results(out).rows()) if (out / "results.json").exists() else 0


@contextlib.contextmanager
def running(scenario, out, *options):
    """The command, once it has saved more frames than it found."""
    before = frames_saved(out)
    command = [sys.executable, "-m", "sionna_otfs", "run", scenario, "--out", out, *options]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # The suite may run under nohup, or in the background of a shell, which ignore these.
        preexec_fn=lambda: [signal.signal(number, signal.SIG_DFL) for number in (signal.SIGHUP, signal.SIGINT)],
    ) as process:
        try:
            while frames_saved(out) == before:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.1)
            yield process
        finally:
            process.kill()


def test_sigkill_a_closed_terminal_ctrl_c_and_a_lost_worker(flat, tmp_path, rng):
    scenario, out, endless = flat, tmp_path / "out", flat.read_text().replace("= 400", "= 10_000_000")
    scenario.write_text(endless.replace("= 3000", "= 10_000_000"))
    with running(scenario, out, "--workers", "1") as process:
        children = psutil.Process(process.pid).children()
        time.sleep(rng.uniform(0, 0.2))
        process.kill()
        process.communicate(timeout=30)  # the pipes close once the workers have noticed and gone
        assert children and all(
            not child.is_running() or child.status() == "zombie" for child in psutil.wait_procs(children, 2)[1]
        )

    with running(scenario, out, "--workers", "1") as process:
        process.stdout.close()
        process.stderr.close()
        for _ in range(2):  # one from the shell and one from the system
            os.killpg(process.pid, signal.SIGHUP)
            time.sleep(0.1)
        assert process.wait(timeout=60) == 130
    (out / "ber.png").unlink()

    with running(scenario, out, "--workers", "1") as process:
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        table, log = process.communicate(timeout=60)
    assert process.returncode == 130 and "unfinished" in table and "Traceback" not in log
    assert (out / "ber.png").exists() and (out / "results.csv").read_text() == so.load_results(out).to_csv()

    scenario.write_text(endless.replace("= 3000", f"= {frames_saved(out) + 2001}"))
    expected = so.run_scenario(scenario, workers=0, progress=False).rows()
    with running(scenario, out, "--workers", "2") as process:
        max(psutil.Process(process.pid).children(), key=lambda child: child.memory_info().rss).kill()
        table, log = process.communicate(timeout=120)
    assert process.returncode == 0 and so.load_results(out).rows() == expected
    assert all(line.startswith("flat:") or " points, " in line for line in log.splitlines()), log
    assert " left" in log and "\r" not in log


def test_two_dask_workers_and_the_loss_of_one(flat, monkeypatch):
    from distributed import LocalCluster

    flat.write_text(flat.read_text().replace("= 3000", "= 640"))
    expected = so.run_scenario(flat, workers=0, progress=False).rows()
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
        used, submit = [], pools.DaskPool.submit

        def counting(pool, worker, task):
            used.append(worker)
            future = submit(pool, worker, task)
            if len(used) == kill_at:
                os.kill(
                    next(nanny.pid for nanny in cluster.workers.values() if nanny.worker_address == worker),
                    signal.SIGKILL,
                )
            return future

        monkeypatch.setattr(pools.DaskPool, "submit", counting)
        for kill_at in (0, 30):  # 0 is never
            used.clear()
            assert so.run_scenario(flat, scheduler=cluster.scheduler_address, progress=False).rows() == expected
            assert len(set(used)) >= 2 and len(used) > kill_at


@pytest.fixture
def fake_dask_tasks(monkeypatch):
    """A scenario of 60 batches that Dask's workers only pretend to simulate, and its rows."""
    monkeypatch.setattr(pools, "_execute_pickled", fakes.slow_tally)
    monkeypatch.setattr(pools, "_POLL_SECONDS", 0.1)
    scenario = {"sweep": {"snr_db": 30, "max_frames": 60 * 64}}
    return scenario, fakes.fake_run(scenario).rows()


def test_a_paused_dask_worker_is_reported_and_loses_its_task(fake_dask_tasks, monkeypatch):
    from distributed import Client, LocalCluster

    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-6
        dask_worker.status = type(dask_worker.status).paused

    (scenario, expected), submit, used = fake_dask_tasks, pools.DaskPool.submit, []
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:

        def pausing(pool, worker, task):
            used.append(worker)
            if len(used) == 10:
                client.run(pause, workers=[worker])
            return submit(pool, worker, task)

        monkeypatch.setattr(pools.DaskPool, "submit", pausing)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            assert so.run_scenario(scenario, scheduler=cluster.scheduler_address, progress=False).rows() == expected
    assert [used[9] in str(one.message) for one in caught if "paused" in str(one.message)] == [True]


def test_curves_that_fail_or_end_their_dask_workers_do_not_stop_the_others(fake_dask_tasks, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(pools, "_execute_pickled", fakes.failing_tally)
    monkeypatch.setattr(pools, "_MAX_DEATHS", 1)
    (scenario, expected), speeds = fake_dask_tasks, {"raises": 1, "dies": 2, "DeIM, EP": 300}
    scenario["curve"] = [{"label": label, "channel": {"speed_kmh": speed}} for label, speed in speeds.items()]
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        pytest.raises(so.ScenarioError, match=r"'raises': It broke.\ncurve 'dies': 1 workers have ended") as caught,
    ):
        so.run_scenario(scenario, scheduler=cluster.scheduler_address, progress=False)
    assert caught.value.results.rows() == expected


@pytest.mark.timeout(120)
def test_a_dask_worker_set_up_as_advised_is_replaced_when_it_has_grown(fake_dask_tasks, monkeypatch):
    import dask
    from distributed import LocalCluster

    assert f"export {pools.NO_PAUSE}\n" in (ROOT / "docs" / "sweeps.md").read_text()
    advised = dask.config.collect_env(dict(setting.split("=") for setting in pools.NO_PAUSE.split()))
    (scenario, expected), submit, used = fake_dask_tasks, pools.DaskPool.submit, set()
    monkeypatch.setattr(pools, "_execute_pickled", fakes.growing_tally)
    monkeypatch.setattr(pools.DaskPool, "submit", lambda *arguments: used.add(arguments[1]) or submit(*arguments))
    with (
        dask.config.set(
            {
                f"distributed.worker.memory.{key}": value
                for key, value in advised["distributed"]["worker"]["memory"].items()
            }
        ),
        LocalCluster(n_workers=1, threads_per_worker=1, memory_limit="520MB", **LOOPBACK) as cluster,
    ):
        assert so.run_scenario(scenario, scheduler=cluster.scheduler_address, progress=False).rows() == expected
    assert len(used) >= 2


def test_a_grown_worker_is_replaced_between_systems_and_compiles_each_once(monkeypatch):
    done, result = [], pools.LocalPool.result
    monkeypatch.setattr(pools, "_execute_and_measure", fakes.compiling_tally)
    monkeypatch.setattr(pools.LocalPool, "result", lambda *arguments: done.append(result(*arguments)) or done[-1])
    sweep = {"snr_db": 30, "max_frames": 3 * 64, "over": "channel.speed_kmh", "values": [1, 2, 3]}
    so.run_scenario({"sweep": sweep}, workers=1, progress=False)
    processes = [tally.seconds for tally in done]
    assert processes == [processes[0]] * 6 + [processes[-1]] * 3 and processes[0] != processes[-1]


@pytest.mark.parametrize(
    "death, cause", [(signal.SIGSEGV, "segmentation fault"), (signal.SIGKILL, "lack of memory"), (-7, "exit code 7")]
)
def test_a_workers_death_is_put_down_to_its_cause(death, cause, monkeypatch):
    monkeypatch.setattr(pools, "_MAX_DEATHS", 1)
    with contextlib.closing(pools.LocalPool(1)) as pool, pytest.raises(so.ScenarioError, match=cause) as caught:
        (worker,) = pool.workers()
        pool.result(worker, pool.submit(worker, Task("", "mine", fakes.Dying(death), 0.0, 0, 1)))
    assert isinstance(caught.value, CurveError) and ("memory" in str(caught.value)) == (death == signal.SIGKILL)


@pytest.mark.parametrize(
    "number, before, code",
    [(signal.SIGTERM, signal.SIG_DFL, 130), (signal.SIGHUP, signal.SIG_DFL, 130), (signal.SIGHUP, signal.SIG_IGN, 0)],
)
def test_a_signal_interrupts_unless_it_is_ignored_as_under_nohup(number, before, code, flat, request):
    class Signalling(fakes.FakePool):
        def result(self, worker, future):
            assert signal.getsignal(number) != signal.SIG_DFL, "it would end this process"
            signal.raise_signal(number)
            return super().result(worker, future)

    original = signal.signal(number, before)
    request.addfinalizer(lambda: signal.signal(number, original))
    with fakes.faked(Signalling()):
        assert main(["run", str(flat), "--out", str(flat.parent / "out")]) == code
    assert signal.getsignal(number) == before


def test_a_class_from_the_users_script_and_its_misspelt_option(flat):
    class Guess:  # local, so it can only travel by value
        def __init__(self, scheme, **options):  # so only building it shows what it takes
            self.demapper = (lambda depth=1: depth)(**options)

    scenario = tomllib.loads(flat.read_text().replace("= 3000", "= 32"))
    scenario["curve"] = [{"label": "good"}, {"label": "mine", "detector": {"kind": "guess", "depht": 2}}]
    with pytest.raises(so.ScenarioError, match=r"curve 'mine'.*unexpected keyword argument 'depht'.*\nAll other"):
        so.run_scenario(scenario, flat.parent / "out", workers=1, detectors={"guess": Guess})
    assert [(row["curve"], row["frames"]) for row in so.load_results(flat.parent / "out").rows()] == [("good", 32)] * 2
