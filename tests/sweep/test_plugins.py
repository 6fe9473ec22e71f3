"""Users' own detectors and channels: they reach the workers whole, are told apart, and cannot fail in silence."""

import functools
import os
import random
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import CIRDataset, tr38901

import sionna_otfs as so
from sionna_otfs.core.state import seeded
from sionna_otfs.sweep.plugins import Fingerprints, Payload
from tests.support import SMALL
from tests.sweep.fakes import FakePool, fake_run
from tests.sweep.plugins import OneTap

SCENARIO = {
    "grid": {"num_delay_bins": 8, "num_doppler_bins": 4},
    "channel": {"kind": "rt", "max_delay_samples": 0, "precursor": 0},
    "detector": {"kind": "mine"},
    "sweep": {"snr_db": 8, "batch_size": 16, "max_frames": 64},
}
SCRIPT = '''
import dataclasses, functools, logging, re
import numpy as np

TABLE = {"weights": np.arange(3000.0), "names": {"a", "b", "c"}}
log = logging.getLogger("mine")

@dataclasses.dataclass
class Options:
    depth: int = 2

@functools.cache
def helper(x):
    return np.clip(x, a_min=0, a_max=9) if x in {"p", "q"} else re.compile("a+")

class Base:
    @property
    def size(self):
        return 4

class Mine(Base):
    """Text."""
    def __init__(self, grid, options=Options()):
        log.info("built")
        self.items = [helper(x) for x in TABLE]  # comment
'''


def fingerprint(plugin, **options):
    scenario = so.load_scenario({"channel": {"kind": "rt", **options}}, channels={"rt": plugin})
    prints = Fingerprints()
    result = prints.of(scenario.curves[0].systems[None])["channel"]
    assert prints.warnings == []
    return result


def holding(model):
    return lambda grid: model


def dataset(gains):
    """One static path a channel. As in Sionna's tutorial, the order is random."""

    def generator():
        for index in np.random.choice(len(gains), 20):  # noqa: NPY002
            yield np.reshape(gains[index], [1] * 6), np.zeros([1, 1, 1])

    return CIRDataset(generator, 4, 1, 1, 1, 1, 1, 1)


def network(value):
    class Scale(keras.layers.Layer):  # neither importable nor registered
        def __init__(self, **kwargs):
            super().__init__(**kwargs)
            self.dense = keras.layers.Dense(2, kernel_initializer="ones")

        def build(self, shape):
            self.dense.build(shape)

        def call(self, x):
            return self.dense(x)

    x = keras.Input([2])
    model = keras.Model(x, Scale()(x))
    model.set_weights([value * weight for weight in model.get_weights()])
    return model


def antenna():
    return tr38901.Antenna("single", "V", "omni", 4e9)


MODELS = {
    "paths": lambda value: so.FixedPaths([value], [0.0], [0.0]),
    "dataset": lambda value: dataset(np.array([1j, value], np.complex64)),
    "wrapped dataset": lambda value: so.SionnaChannel(dataset(np.array([value], np.complex64)), max_channels=50),
    "tdl": lambda value: tr38901.TDL("A", value * 1e-8, 4e9),
    "cdl": lambda value: tr38901.CDL("A", value * 1e-8, 4e9, antenna(), antenna(), "downlink"),
    "network": network,
}


def output(model):
    with seeded(1):
        if isinstance(model, keras.Model):
            return model(np.ones([1, 2]))
        if isinstance(model, so.FixedPaths):
            return model(2).gain
        if isinstance(model, tr38901.TDL | tr38901.CDL):
            return model(2, 1, 1e6)[1]
        channel = so.SionnaChannel(model) if isinstance(model, CIRDataset) else model
        return channel(8, to_taps=so.PathsToTaps(SMALL, 1, precursor=0))


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_held_model_travels_whole_and_is_told_from_another(make):
    model, twin, other = make(1), make(1), make(2)
    assert fingerprint(holding(model)) == fingerprint(holding(twin)) != fingerprint(holding(other))
    copy = Payload("channel", "rt", holding(other)).open()(None)
    assert copy is not other and np.array_equal(output(copy), output(other))
    assert not np.array_equal(output(copy), output(model))


def test_a_dataset_that_reads_an_open_file(tmp_path):
    prints = []
    for value in (1, 1, 2):
        np.savez(tmp_path / "rays.npz", a=np.full([1] * 6, value, np.complex64))
        with np.load(tmp_path / "rays.npz") as file:
            model = CIRDataset(lambda: [(file["a"], np.zeros([1, 1, 1]))], 4, 1, 1, 1, 1, 1, 1)
            prints.append(fingerprint(holding(model)))
            payload = Payload("channel", "rt", holding(model))
    assert prints[0] == prints[1] != prints[2]
    assert np.allclose(output(payload.open()(None)), 2)


def test_a_dataset_in_a_sweep_on_a_worker(tmp_path):
    def run(gains, out, workers):
        model = dataset(np.array(gains, np.complex64))
        plugins = {"detectors": {"mine": OneTap}, "channels": {"rt": lambda grid: model}}
        return so.run_scenario(SCENARIO, out, workers=workers, progress=False, **plugins).rows()

    rows = run([0.5, 1j, 1.3], tmp_path, 1)
    assert rows[0]["bit_errors"] and rows == run([0.5, 1j, 1.3], None, 0) == run([0.5, 1j, 1.3], tmp_path, 0)
    with pytest.raises(so.ScenarioError, match=r"the channel 'rt' has other code, or .* another model.*--fresh"):
        run([0.5, 1j, 1.4], tmp_path, 0)


@pytest.fixture
def defined(tmp_path):
    """Runs a script from a file, or as if it were typed, and gives what it calls Mine."""

    def run(text, is_typed=False):
        path = tmp_path / f"script{len(list(tmp_path.iterdir()))}.py"
        path.write_text("" if is_typed else text)
        exec(compile(text, str(path), "exec"), names := {"__name__": "__main__"})
        return names["Mine"]

    return run


@pytest.mark.parametrize("is_typed", [False, True])
def test_code_counts_by_what_it_does_and_alike_in_another_process(is_typed, defined, tmp_path):
    def of(text):
        return fingerprint(defined(text, is_typed))

    original = of(SCRIPT)
    assert of("\n\n" + SCRIPT.replace("Text.", "Other.").replace("# comment", "") + "unused = 1") == original
    edits = [("3000.0", "3001.0"), ('"c"', '"d"'), ("int = 2", "int = 3"), ("return 4", "return 5"), ('"a+"', '"b+"')]
    edits += [("a_min=0, a_max=9", "a_max=0, a_min=9"), ("np.clip", "np.cumsum"), ("[helper(x) for", "[x for")]
    assert len({original, *(of(SCRIPT.replace(*edit)) for edit in edits)}) == 1 + len(edits)
    ending = """
import sionna_otfs as so
from sionna_otfs.sweep.plugins import Fingerprints
scenario = so.load_scenario({"channel": {"kind": "rt"}}, channels={"rt": Mine})
print(Fingerprints().of(scenario.curves[0].systems[None])["channel"])
"""
    environment = os.environ | {"PYTHONHASHSEED": "5"}
    (tmp_path / "main.py").write_text(SCRIPT + ending)
    script = ["-c", SCRIPT + ending] if is_typed else [tmp_path / "main.py"]
    assert subprocess.check_output([sys.executable, *script], env=environment, text=True).strip() == original


def test_source_counts_without_its_layout_and_only_if_it_is_what_runs(defined):
    text = "import functools\n@functools.cache\ndef Mine(grid):\n    return 1 + 2\n"
    original = fingerprint(defined(text))
    assert fingerprint(defined(text.replace("return 1 + 2", "'Text.'\n    return (1 +\n 2)  # more"))) == original
    assert fingerprint(defined(text.replace("1 + 2", "3"))) != original  # though it compiles to the same
    stale = defined(text.replace("1 + 2", "4"))
    Path(stale.__wrapped__.__code__.co_filename).write_text(text)
    assert fingerprint(stale) != original
    line = "Mine, frames = [lambda grid: 1, lambda grid: 2][%d], %d"
    assert fingerprint(defined(line % (0, 64))) == fingerprint(defined(line % (0, 128)))
    assert fingerprint(defined(line % (0, 64))) != fingerprint(defined(line % (1, 64)))


@pytest.mark.parametrize("drawn", ["uuid.uuid4()", "uuid.uuid4().hex", "str(uuid.uuid4())"])
def test_a_drawn_uuid_makes_no_other_plugin_and_a_written_one_does(drawn, defined):
    text = "import uuid\nRUN = %s\nclass Mine:\n    tag = RUN\n    def __init__(self, grid):\n        print(RUN)\n"
    assert fingerprint(defined(text % drawn)) == fingerprint(defined(text % drawn))
    one, other = (f"uuid.UUID('12345678-1234-4234-8234-12345678901{digit}')" for digit in "23")
    assert fingerprint(defined(text % one)) == fingerprint(defined(text % one)) != fingerprint(defined(text % other))


def test_a_version_stands_for_the_code_but_not_for_the_weights(defined, tmp_path):
    text = """
import numpy as np
class Model:
    version = "1.0"
    def __init__(self):
        self.weights, self.stream = np.ones(3), (x for x in "unreadable")
    def __call__(self, grid):
        return None
Mine = Model()
"""

    def run(*edit):
        plugins = {"detectors": {"mine": OneTap}, "channels": {"rt": defined(text.replace(*edit))}}
        return fake_run(SCENARIO, tmp_path / "out", **plugins).rows()

    rows = run("", "")
    with pytest.warns(UserWarning, match="'rt' has other code or global values, but the same version"):
        assert run("return None", "return print('built')") == rows
    for edit in (('"1.0"', '"1.1"'), ("np.ones", "np.zeros")):
        with pytest.raises(so.ScenarioError, match="the channel 'rt' has other code"):
            run(*edit)


def test_the_users_other_modules_files_and_partial_arguments_count(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path, prints = tmp_path / "gains.npy", set()

    def importing(grid):
        from my_helpers import gain

        return gain()

    for value in (1, 22, 1):
        (tmp_path / "my_helpers.py").write_text(f"def gain():\n    return {value}\n")
        np.save(path, value)
        plugins = [importing, lambda grid: np.load(path), functools.partial(OneTap, sign=value)]
        prints |= {*map(fingerprint, plugins), fingerprint(lambda grid, file: None, file=str(path))}
        del sys.modules["my_helpers"]
    assert len(prints) == 2 * 4


def test_what_a_run_leaves_in_a_plugin_makes_it_no_other(tmp_path):
    built = []

    class Building(FakePool):
        def submit(self, worker, task):
            built.append(worker)
            return super().submit(worker, task)

    plugins = {"detectors": {"mine": OneTap}, "channels": {"rt": holding(built)}}
    assert fake_run(SCENARIO, tmp_path, Building(), **plugins).rows() == fake_run(SCENARIO, tmp_path, **plugins).rows()


def test_a_plugin_that_cannot_be_recognised_or_sent_says_so(tmp_path):
    plugins = {"detectors": {"mine": OneTap}, "channels": {"rt": holding(x for x in range(3))}}
    with pytest.warns(UserWarning, match="holds a generator, which a later run cannot check for changes"):
        fake_run(SCENARIO, tmp_path, **plugins)
    with pytest.raises(so.ScenarioError, match="the channel 'rt' has other code"):
        fake_run(SCENARIO, tmp_path, **plugins)
    with pytest.raises(so.ScenarioError, match=r"The channel 'rt' cannot be sent to a worker: .*generator.*workers=0"):
        so.run_scenario(SCENARIO, workers=1, progress=False, **plugins)


def test_sionnas_generator_is_each_processs_own():
    assert Payload("channel", "rt", holding((config, config.tf_rng))).open()(None)[1] is config.tf_rng
    before = fingerprint(holding(config))
    config.tf_rng.normal([1])
    assert fingerprint(holding(config)) == before


def test_seeding_is_undone():
    def draws():
        legacy, tensors = np.random.random(), (config.tf_rng.uniform([]), tf.random.uniform([]))  # noqa: NPY002
        return [random.random(), config.py_rng.random(), legacy, config.np_rng.random(), *map(float, tensors)]

    inside, after = [], []
    for _ in range(2):
        with seeded(3):
            inside.append(draws())
        after.append(draws())
    assert inside[0] == inside[1] and not set(after[0]) & set(after[1])


@pytest.mark.parametrize(
    "spoil, message", [(lambda x: tf.sqrt(x + 1.5), "returned NaN for"), (tf.sigmoid, "returned a positive value")]
)
def test_a_detector_that_returns_neither_bits_nor_llrs_ends_the_run(spoil, message, tmp_path):
    def broken(scheme):
        return lambda y, h, no: spoil(tf.math.real(tf.reshape(y, [-1, 32])[:, : scheme.num_bits]))

    scenario = SCENARIO | {"channel": {"kind": "awgn"}, "scheme": {"kind": "none", "modulation": "bpsk"}}
    with pytest.raises(so.ScenarioError, match=f"The detector 'mine' {message}"):
        so.run_scenario(scenario, tmp_path, workers=0, detectors={"mine": broken})
    assert so.load_results(tmp_path).rows() == []


def test_a_channel_that_draws_from_numpy_earns_a_warning():
    def frozen(grid):
        return lambda size: so.Paths(
            tf.fill([size, 1], 1j * config.np_rng.normal()), *tf.unstack(tf.zeros([2, size, 1]))
        )

    with pytest.warns(UserWarning, match="Compiling freezes those numbers"):
        so.run_scenario(SCENARIO, workers=0, progress=False, detectors={"mine": OneTap}, channels={"rt": frozen})


def test_a_described_kind_travels_and_is_recognised():
    def described(sign):
        class Mine(so.DetectorKind):
            depth: int = 2

            def build(self, system):
                return OneTap(system.scheme, sign)

        return Mine

    def print_of(kind):
        prints, scenario = Fingerprints(), so.load_scenario({"detector": {"kind": "mine"}}, detectors={"mine": kind})
        return prints.of(scenario.curves[0].systems[None]), prints.warnings

    assert print_of(described(1)) == print_of(described(1)) != print_of(described(-1))
    assert print_of(described(1))[1] == []
    assert Payload("detector", "mine", described(1)).open()(depth=3).depth == 3
