"""run_sweep: users' own links and models."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import norm
from sionna.phy import Block, channel, config, mapping, utils

import sionna_otfs as so
from sionna_otfs.sweep.plugins import Payload
from tests.sweep.plugins import OneTap

GRID = so.DelayDopplerGrid(8, 4, prefix_length=0)
SCHEME = so.IndexModulation(GRID)
QUIET = {"workers": 0, "progress": False}
BUDGET = {"batch_size": 32, "max_frames": 640, "target_frame_errors": 10**6}


def flat_link():
    return so.Link(SCHEME, so.RandomPaths(1, speed=0, max_delay=0), OneTap(SCHEME), "symbol", precursor=0)


class Sionnas(Block):
    """QPSK on AWGN, in two blocks a frame, with LLRs for its output."""

    def __init__(self):
        super().__init__()
        self.source, self.awgn = mapping.BinarySource(), channel.AWGN()
        self.mapper, self.demapper = mapping.Mapper("qam", 2), mapping.Demapper("app", "qam", 2)

    def call(self, batch_size, ebno_db):
        bits, no = self.source([batch_size, 2, 50]), utils.ebnodb2no(ebno_db, 2, 1.0)
        return bits, self.demapper(self.awgn(self.mapper(bits), no), no)


def bpsk(noise):
    def model(batch_size, snr_db):
        bits = mapping.BinarySource()([batch_size, 100])
        return bits, 2 * bits - 1 + noise([batch_size, 100]) * 10 ** (-snr_db / 20) / 2**0.5

    return model


def test_a_link_gives_the_rows_of_the_same_scenario():
    sweep = BUDGET | {"snr_db": [5, 20], "importance_sampling": True}
    scenario = {
        "grid": {"num_delay_bins": 8, "num_doppler_bins": 4},
        "channel": {"num_paths": 1, "max_delay_samples": 0, "precursor": 0, "speed_kmh": 0},
        "curve": [{"label": "Mine", "detector": {"kind": "mine"}}],
        "sweep": sweep,
    }
    expected = so.run_scenario(scenario, detectors={"mine": OneTap}, **QUIET).rows()
    assert so.run_sweep({"Mine": flat_link}, **sweep, **QUIET).rows() == expected
    assert expected[0]["index_bit_errors"]


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Sionnas, None),
        (bpsk(lambda shape: config.np_rng.normal(size=shape)), "NumPy or Python"),
        (bpsk(tf.function(tf.random.normal)), "tf.random"),
        (lambda size, snr: [x.numpy() for x in Sionnas()(size, snr)], "cannot trace"),
    ],
    ids=["Sionna", "np_rng", "tf.random", "untraceable"],
)
def test_any_model_meets_the_closed_form(model, reason, recwarn):
    results = so.run_sweep({"Mine": model}, [2], **BUDGET, **QUIET)
    (row,), expected = results.rows(), norm.sf(np.sqrt(2 * 10**0.2))
    assert abs(row["ber"] - expected) < 4 * np.sqrt(expected / 64_000)
    assert [reason in str(one.message) for one in recwarn if "compiling" in str(one.message)] == [True] * bool(reason)
    assert (row["block_errors"] > row["frame_errors"]) == (reason in (None, "cannot trace"))


@pytest.mark.filterwarnings("ignore:The model")
@pytest.mark.parametrize(
    "draw",
    [lambda shape: config.np_rng.normal(size=shape), np.random.standard_normal, tf.function(tf.random.normal)],
    ids=["np_rng", "np.random", "tf.random"],
)
def test_no_batch_repeats_the_noise_of_another(draw):
    def model(batch_size, snr_db):
        return tf.zeros([batch_size, 1000]), draw([batch_size, 1000])

    one, three = (so.run_sweep({"Mine": model}, [0], batch_size=1, max_frames=count, **QUIET) for count in (1, 3))
    assert 3 * one.rows()[0]["bit_errors"] != three.rows()[0]["bit_errors"]


def test_a_sweep_resumes_on_a_worker_and_refuses_another_model(tmp_path):
    models = {"Sionna": Sionnas()}
    so.run_sweep(models, "0:3:3", tmp_path, **BUDGET | {"max_frames": 64}, **QUIET)
    extended = so.run_sweep(models, "0:3:3", tmp_path, **BUDGET, workers=1, progress=False)
    assert (
        extended.rows() == so.run_sweep(models, "0:3:3", **BUDGET, **QUIET).rows() == so.load_results(tmp_path).rows()
    )
    assert (tmp_path / "ber.png").exists()
    models["Sionna"].mapper = mapping.Mapper("pam", 2)
    with pytest.raises(so.ScenarioError, match="the model 'Sionna' has other code, or holds other values"):
        so.run_sweep(models, [0], tmp_path, **BUDGET, **QUIET)
    with pytest.raises(so.ScenarioError, match="a model of your own"):
        so.run_scenario({"curve": [{"label": "Sionna"}]}, tmp_path, **QUIET)


def test_a_link_reaches_a_worker_with_every_argument():
    scheme, points = so.IndexModulation(so.DelayDopplerGrid(8, 4)), so.TrainableConstellation(precision="double")
    points.coordinates.assign_add(np.eye(2, 4))
    detector = so.MLJSAPD(scheme, max_edges=5, threshold=0.3, constellation=points, precision="double")
    link = so.Link(scheme, so.RandomPaths(max_delay=1e-6, precision="double"), detector)
    copy = Payload("model", "Mine", link).open()
    assert (copy.detector.max_edges, copy.detector.threshold, copy.precision) == (5, 0.3, "double")
    np.testing.assert_array_equal(copy.mapper.constellation.points, points.points)


def reseeding(batch_size, snr_db):
    config.tf_rng.reset_from_seed(1)
    return Sionnas()(batch_size, snr_db)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (bpsk(lambda shape, rng=np.random.default_rng(0): rng.normal(size=shape)), {}, "a generator of its own"),  # noqa: B008
        (reseeding, {}, "the same frames in every batch"),
        (lambda size, snr: np.zeros([size, 4]), {}, r"must return \(bits, bits_hat\)"),
        (lambda size, snr: (np.zeros([size, 4]), np.zeros([size, 5])), {}, r"shapes \[64, 4\] and \[64, 5\]"),
        (lambda size, snr: (-np.ones([size, 4]), np.ones([size, 4])), {}, "as 0 and 1"),
        (lambda size, snr: (tf.ones([size, 4]), np.nan * tf.ones([size, 4])), {}, "'Mine' returned NaN"),
        (3, {}, "must be a model"),
        (lambda: None, {}, "factory returned a NoneType"),
        ("missing.keras", {}, "missing.keras is not a .keras file"),
        (Sionnas, {"importance_sampling": True}, "needs a Link"),
        (Sionnas, {"max_frame": 3}, "Did you mean max_frames"),
        (Sionnas, {"over": "channel.speed_kmh"}, "a model for each value"),
    ],
)
def test_what_cannot_be_swept_is_refused_in_words(model, options, message):
    with pytest.raises(so.ScenarioError, match=message):
        so.run_sweep({"Mine": model}, [0], **options, **QUIET)


def test_a_file_with_an_unregistered_class_needs_it_named(tmp_path):
    class Flat(so.Detector):
        def detect(self, y, h, no):
            return self.demap(y / h[:, :1, :1], no)

    link = so.Link(SCHEME, so.RandomPaths(1, speed=0, max_delay=0), Flat(SCHEME), precursor=0)
    link.save(path := tmp_path / "flat.keras")
    with pytest.raises(so.ScenarioError, match=r"cannot be loaded.*custom_objects"):
        so.run_sweep({"Mine": path}, [5], **QUIET)
    rows = so.run_sweep({"Mine": path, "Live": link}, [5], custom_objects={"Flat": Flat}, **BUDGET, **QUIET).rows()
    assert rows[0] | {"curve": "Live"} == rows[1] and isinstance(link, keras.Model)
