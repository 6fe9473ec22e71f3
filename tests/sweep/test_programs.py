"""A sweep compiles no graph twice, and the banded solver only when a frame needs it."""

import itertools
import os
import pickle
import re
import warnings
from collections import OrderedDict
from concurrent.futures import Future
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import tensorflow as tf

import sionna_otfs as so
from sionna_otfs.core import programs
from sionna_otfs.core.programs import program
from sionna_otfs.core.state import reset_generator
from sionna_otfs.report.terminal import Forecast
from sionna_otfs.sweep import batches, pools
from sionna_otfs.sweep.batches import built
from sionna_otfs.sweep.pools import StorageError, set_up_worker
from sionna_otfs.sweep.programs.cache import VARIABLE, Cache
from sionna_otfs.sweep.programs.stages import StagedLink
from sionna_otfs.sweep.schedule import Task

VECTOR = tf.TensorSpec([500], tf.float32)


def toy(name="a", small=2.0, large=0.0, in_loop=1.0, in_branch=3.0, steps=3, swap=False, order=1, variable=None):
    table = tf.constant(np.arange(500) + large * (np.arange(500) == 499), tf.float32)  # too long to be inlined

    def function(x, y):
        with tf.name_scope(name):
            z = (y - x if swap else x - y) * small + table + (0.0 if variable is None else variable)
            z = tf.while_loop(lambda i, _: i < steps, lambda i, z: (i + 1, z + in_loop), (0, z))[1]
            return (tf.cond(z[0] > 0, lambda: z * in_branch, lambda: z), x + y)[::order]

    return program(function, VECTOR, VECTOR)


def test_only_graphs_that_compute_the_same_share_a_program():
    changes = {"small": 2.5, "large": 1.0, "in_loop": 2.0, "in_branch": 4.0, "steps": 4, "swap": True, "order": -1}
    for name, value in changes.items():
        assert toy() is toy(name="b") is not toy(**{name: value}), name
    one, other = tf.Variable(1.0), tf.Variable(1.0)
    assert toy(variable=one) is toy(name="b", variable=one) is not toy(variable=other)


def staged(size=4, **tables):
    tables = {"grid": {"num_delay_bins": 16, "num_doppler_bins": 4}, "detector": {"kind": "ep"}} | tables
    link = built(so.load_scenario(tables | {"sweep": {"snr": "symbol"}}).curves[0].systems[None])

    def compare(frames, fading, decided):
        return link.compare(frames, fading, decided)[0].bits_hat, decided.unsolved, decided.llrs

    return link, StagedLink(link, size, compare, is_weighted=False, needs_llrs=True, autograph=False)


def test_curves_share_the_programs_that_their_difference_leaves_alone():
    fast, slow, short, linear = (
        staged(**tables)[1]
        for tables in (
            {},
            {"channel": {"speed_kmh": 30}},
            {"channel": {"max_delay_samples": 2, "num_taps": 9}},
            {"detector": {"kind": "lmmse"}},
        )
    )
    assert fast._receive is slow._receive is short._receive is not linear._receive
    assert all(a._send is not b._send for a, b in itertools.combinations((fast, slow, short), 2))
    assert staged()[1]._send is linear._send


@pytest.mark.parametrize(("detector", "antennas"), [("ep", {}), ("lmmse", {"num_tx": 2, "num_rx": 3})])
def test_the_stages_give_what_the_whole_link_gives(detector, antennas):
    scheme = {"kind": "none", "modulation": "64qam"}
    link, run = staged(24, scheme=scheme, detector={"kind": detector, "chunk_size": 5}, antennas=antennas)
    run(0.0, 24)
    assert not run._later  # no frame needs the banded solver in that much noise

    snr_db = {"ep": 26.0, "lmmse": 22.5}[detector]
    reset_generator(1, snr_db, 0)
    passed_on = run(snr_db, 0)[1].numpy()
    reset_generator(1, snr_db, 0)
    bits_hat, unsolved, llrs = run(snr_db, 24)
    assert 5 < np.count_nonzero(passed_on) < 24 and not np.any(unsolved)

    @tf.function(jit_compile=True, autograph=False)
    def whole():
        frames = link.frames(24, snr_db)
        return link.receiver.receive(frames.y, frames.h, frames.no, needs_llrs=True)

    reset_generator(1, snr_db, 0)
    expected = whole()
    np.testing.assert_array_equal(bits_hat, expected.bits)
    np.testing.assert_allclose(llrs, expected.llrs, rtol=0.02, atol=0.02)


def test_a_second_run_finds_its_programs_on_disk_and_a_damaged_one_costs_only_time(tmp_path, monkeypatch):
    folder = tmp_path / 'a "new" folder'
    monkeypatch.setenv(VARIABLE, str(folder))
    scenario = {
        "grid": {"num_delay_bins": 8, "num_doppler_bins": 4},
        "detector": {"kind": "genie"},
        "sweep": {"snr_db": [3], "max_frames": 20},
    }

    def run():
        (row,) = so.run_scenario(scenario, workers=1, progress=False).rows()
        return row["bit_errors"], {file: file.stat().st_mtime_ns for file in folder.glob("*.pb")}

    errors, files = run()
    assert errors > 0 and len(files) == 3 and run() == (errors, files)
    content = bytearray((damaged := min(files)).read_bytes())
    content[len(content) // 2] ^= 1
    damaged.write_bytes(content)
    flipped = damaged.stat().st_mtime_ns
    again, now = run()
    assert again == errors and now.pop(damaged) > flipped and now.items() < files.items()


def test_only_intact_programs_in_a_private_folder_are_used(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, str(tmp_path))
    cache = Cache()
    prefix = re.search(r"prefix=(\w+)", cache.environment()["TF_XLA_FLAGS"])[1]
    intact, flipped, short, unsealed = (tmp_path / f"{prefix}__{number}__XLA_CPU_JIT.pb" for number in range(4))
    for file in (intact, flipped, short):
        file.write_bytes(b"code")
    cache.seal()
    for file, content in ((flipped, b"bode"), (short, b"cod"), (unsealed, b"code")):
        file.write_bytes(content)
    assert Cache().environment() and list(tmp_path.glob("*.pb")) == [intact]
    for mode, user in ((0o777, os.getuid()), (0o770, os.getuid()), (0o700, os.getuid() + 1)):
        tmp_path.chmod(mode)
        with mock.patch.object(os, "getuid", return_value=user), pytest.warns(UserWarning, match="Others may write"):
            assert not Cache().environment()


def test_a_full_disk_or_a_program_that_is_damaged_during_a_run_costs_only_time(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, str(tmp_path))
    (tmp_path / "sionna_otfs_0__XLA_CPU_JIT.pb").touch()
    (failed := Future()).set_exception(StorageError("No space left."))
    with mock.patch("loky.ProcessPoolExecutor") as executor:
        executor.return_value.submit.return_value = failed
        with pytest.raises(so.ScenarioError, match="No space left"):  # once the cache is ruled out
            so.run_scenario({"sweep": {"snr_db": 0}}, workers=1, progress=False)
    assert ["TF_XLA_FLAGS" in call.kwargs["env"] for call in executor.call_args_list] == [True, False]
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(("is_supported", "is_in_use"), [(True, False), (False, False), (False, True)])
def test_a_gpu_without_xla_is_left_alone(is_supported, is_in_use, monkeypatch):
    visible = ["GPU:0"]

    def hide(devices, kind):
        if is_in_use:
            raise RuntimeError("Visible devices cannot be modified after being initialized")
        visible[:] = devices

    monkeypatch.setattr(tf.test, "is_built_with_gpu_support", lambda: is_supported)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: visible)
    monkeypatch.setattr(tf.config, "set_visible_devices", hide)
    monkeypatch.setattr(batches, "simulate", lambda task: (list(visible), os.environ["TF_FORCE_GPU_ALLOW_GROWTH"]))
    task = pickle.dumps(Task("run", "curve", None, 0.0, 0, 1))
    with mock.patch.dict(os.environ), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if is_in_use:
            with pytest.raises(so.ScenarioError, match="Set workers to 1 or more"):
                pools._execute_pickled(task)
        else:  # as Dask's workers are called
            assert {str(pools._execute_pickled(task)) for _ in range(2)} == {str((["GPU:0"] * is_supported, "true"))}
    assert sum("on the CPU" in str(one.message) for one in caught) == (not is_supported and not is_in_use)


@pytest.mark.parametrize("jit_compile", [False, True])
def test_autograph_converts_the_dense_matrix_without_a_warning(jit_compile, monkeypatch):
    monkeypatch.setenv("AUTOGRAPH_STRICT_CONVERSION", "1")  # which raises where it would warn
    grid = so.DelayDopplerGrid(4, 2, prefix_length=1)

    @tf.function(jit_compile=jit_compile)
    def model(h):
        return so.delay_doppler_matrix(grid, h)

    np.testing.assert_allclose(model(tf.ones([1, 9, 1], tf.complex64))[0], np.eye(8), atol=1e-6)


def test_the_cache_removes_only_its_own_oldest_files_and_can_be_switched_off(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, str(tmp_path))
    names = ["thesis.pb", *(f"sionna_otfs_{number}__XLA_CPU_JIT.pb" for number in range(3))]
    for age, name in enumerate(names):
        (tmp_path / name).touch()
        os.truncate(tmp_path / name, 2 * 10**8)  # a hole, which takes no space
        os.utime(tmp_path / name, (age, age))
    assert Cache().environment() and set(os.listdir(tmp_path)) == {names[0], *names[2:]}
    for unusable in ("off", str(tmp_path / names[0] / "under a file")):
        monkeypatch.setenv(VARIABLE, unusable)
        assert not Cache().environment()


def test_the_time_left_counts_down_while_a_curve_compiles():
    def job(key, left):
        point = SimpleNamespace(tally=SimpleNamespace(seconds=2.0))
        system = SimpleNamespace(key=key)
        return SimpleNamespace(system=system, point=point, seconds_left=lambda: left, done=left == 0, skipped=False)

    forecast, jobs = Forecast(0.0), [job("first", 0.0), job("second", None)]
    forecast.compiling("worker", "first", 0.0)
    assert forecast.seconds_left([job("first", None)], 1, 5.0) is None
    forecast.returned("worker", 2.0, 12.0)  # so it compiled for 10 s
    forecast.compiling("worker", "second", 12.0)
    assert [forecast.seconds_left(jobs, 1, now) for now in (12.0, 15.0, 20.0)] == pytest.approx([12, 9, 4])
    assert 3.9 < forecast.seconds_left([job("first", 0.0), job("second", 40.0)], 1, 20.1) < 6  # one odd batch


def test_eager_calls_share_one_program_among_batch_sizes_and_equal_layers(monkeypatch):
    monkeypatch.setattr(programs, "_programs", OrderedDict())
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 2, prefix_length=0), "none")
    sent = so.Link(scheme, so.FixedPaths([1j], [0], [0]), so.GenieDetector(scheme), precursor=0).frames(5, 3.0)
    whole, count = so.GenieDetector(scheme)(sent.y, sent.h, sent.no, sent.x), len(programs._programs)
    part = so.GenieDetector(scheme)(sent.y[:3], sent.h[:3], sent.no[:3], sent.x[:3])
    assert len(programs._programs) == count > 0 and np.array_equal(part, whole[:3])


@pytest.mark.parametrize(("given", "width"), [("", 512), ("--xla_cpu_prefer_vector_width=128", 128)])
def test_workers_use_the_full_vector_width_unless_the_user_chose_one(given, width, monkeypatch):
    monkeypatch.setattr(os, "environ", {"XLA_FLAGS": given})
    set_up_worker()
    assert os.environ["XLA_FLAGS"] == f"--xla_cpu_prefer_vector_width={width}"
