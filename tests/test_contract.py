"""What holds for every layer."""

import json
from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs.analysis.contract import check_layer
from tests.support import DOUBLE, frames, random_paths

GRID = so.DelayDopplerGrid(8, 4, prefix_length=2)
SCHEME = so.IndexModulation(GRID, "delay", 4, 2, 2)
PLAIN = so.IndexModulation(GRID, "none", modulation="16qam")
DUAL = so.IndexModulation(GRID, "dual", 4, 1, 2)
LARGE_SET = so.IndexModulation(GRID, "unit", 8, 2, 7, "bpsk")
TINY = so.IndexModulation(so.DelayDopplerGrid(4, 2, prefix_length=2), "delay", 4, 2, 2)
PILOTED = so.IndexModulation(so.DelayDopplerGrid(12, 8, prefix_length=2), pilot=so.EmbeddedPilot())
PADDED = so.IndexModulation(so.DelayDopplerGrid(8, 4, prefix_length=2, frame_format="zero_padding"), "none")
ZAK = so.IndexModulation(so.DelayDopplerGrid(12, 8, 15e3, 2, waveform=so.ZakOTFS("gaussian")), pilot=so.EmbeddedPilot())
RECEIVED = ("y", "h", "no")


@keras.saving.register_keras_serializable("tests")
class Walk(so.PhaseNoise):
    """Called as the other random layers are."""

    def call(self, batch_size):
        return super().call(tf.ones([batch_size, GRID.num_time_samples]))


@keras.saving.register_keras_serializable("tests")
class Found(so.Synchronizer):
    """Called with a frame, as the other layers on the samples are."""

    def call(self, s):
        return super().call(tf.pad(self.burst(s), [[0, 0], [7, 4]])).samples


# name: (class, arguments, options, the scheme of its inputs, its inputs)
LAYERS = {
    "IMMapper": (so.IMMapper, [SCHEME], {}, SCHEME, ["bits"]),
    "IMMapper dual": (so.IMMapper, [DUAL], {}, DUAL, ["bits"]),
    "IMMapper large": (so.IMMapper, [LARGE_SET], {}, LARGE_SET, ["bits"]),
    "IMDemapper": (so.IMDemapper, [SCHEME, "maxlog"], {}, SCHEME, ["y", "no"]),
    "IMDemapper large": (so.IMDemapper, [LARGE_SET], {}, LARGE_SET, ["y", "no"]),
    "ISFFT": (so.ISFFT, [], {}, SCHEME, ["x"]),
    "SFFT": (so.SFFT, [GRID], {}, SCHEME, ["x"]),
    "OTFSModulator": (so.OTFSModulator, [GRID], {}, SCHEME, ["x"]),
    "OTFSDemodulator": (so.OTFSDemodulator, [GRID], {}, SCHEME, ["s"]),
    "PathsToTaps": (so.PathsToTaps, [GRID, 3, 0.2, 0], {}, SCHEME, ["paths"]),
    "ApplyTaps": (so.ApplyTaps, [], {}, SCHEME, ["s", "h"]),
    "MLJSAPD": (so.MLJSAPD, [SCHEME, 5, 0.6], {"activity_rule": "sum", "threshold": 0.2}, SCHEME, RECEIVED),
    "CMPD": (so.CMPD, [SCHEME], {"max_edges": 5, "chunk_size": 2}, SCHEME, RECEIVED),
    "MPDetector": (so.MPDetector, [PLAIN], {}, PLAIN, RECEIVED),
    "EPDetector": (so.EPDetector, [DUAL, 4], {"tolerance": 0.05, "solver": "cg"}, DUAL, RECEIVED),
    "LMMSEDetector": (so.LMMSEDetector, [DUAL], {}, DUAL, RECEIVED),
    "MMSEMLDetector": (so.MMSEMLDetector, [PILOTED], {"max_steps": 99, "solver": "cg"}, PILOTED, RECEIVED),
    "MRCDetector": (so.MRCDetector, [PADDED, 3, 0.5], {"one_tap_start": False}, PADDED, RECEIVED),
    "MLDetector": (so.MLDetector, [TINY], {}, TINY, RECEIVED),
    "GenieDetector": (so.GenieDetector, [SCHEME], {}, SCHEME, [*RECEIVED, "x"]),
    "ThresholdEstimator": (so.ThresholdEstimator, [PILOTED, 3, 2.5], {}, PILOTED, ["y", "no"]),
    "ModelFreeEstimator": (so.ModelFreeEstimator, [ZAK, 3, 3], {}, ZAK, ["y", "no"]),
    "PathsToTaps Zak": (so.PathsToTaps, [ZAK.grid, 3], {"precursor": 0}, ZAK, ["paths"]),
    "SmoothedEstimator": (
        so.SmoothedEstimator,
        [PILOTED, 1e-5, 1200.0],
        {"precursor": 0},
        PILOTED,
        ["y", "no"],
    ),
    "PathEstimator": (
        so.PathEstimator,
        [PILOTED, 1e-5, 1200.0],
        {"precursor": 0, "max_paths": 1},
        PILOTED,
        ["y", "no"],
    ),
    "Radar": (so.Radar, [GRID, 4e9, 1500.0, 50.0], {"precursor": 0, "max_targets": 1}, SCHEME, ["y", "x", "no"]),
    "Receiver": (lambda **o: so.Receiver(so.CMPD(SCHEME, 2, **o)), [], {}, SCHEME, RECEIVED),
    "PulseShaper": (so.PulseShaper, [ZAK.grid, 2], {"span": 4}, ZAK, ["s"]),
    "PulseShaper rectangular": (so.PulseShaper, [GRID, 2, "rectangular"], {}, SCHEME, ["s"]),
    "Synchronizer": (Found, [GRID, 3, 20e3, 100.0], {"pilots": np.eye(1, 34, 5), "precursor": 0}, SCHEME, ["s"]),
    "FrequencyOffset": (so.FrequencyOffset, [GRID, -300.0], {}, SCHEME, ["s"]),
}
CHANNEL = {"precursor": 0}
# Layers that draw random numbers, and what they are called with
SOURCES = {
    "RandomPaths": (
        lambda **o: random_paths(GRID, 2, power_profile=[2, 1], fractional_delay=False, grid=GRID, **o),
        [],
    ),
    "ProfileSet": (lambda **o: so.ProfileSet([[1], [2]], [[0], [1e-6]], 5, direct=[[True], [False]], **o), []),
    "FixedPaths": (lambda **o: so.FixedPaths([[1j], [2]], [[0], [1e-6]], [[5], [6]], **o), []),
    "Targets": (lambda **o: so.Targets([10, 20], [3, -4], 4e9, 30, 5, powers_db=[0, -3], **o), []),
    "PhaseNoise": (lambda **o: Walk(GRID, 100.0, **o), []),
    "OTFSLink": (
        lambda **o: so.OTFSLink(
            SCHEME,
            random_paths(GRID, max_delay=2, **o),
            so.GenieDetector(SCHEME, **o),
            csi=so.CSIError(0.1, **o),
            **CHANNEL,
        ),
        [10.0],
    ),
    "OFDMLink": (
        lambda **o: so.OFDMLink(
            GRID, so.StandardChannel("TDL-A", 1e-7, 4e9, 30.0, **o), csi="ls", hard_out=False, **CHANNEL, **o
        ),
        [10.0],
    ),
}


def assert_same(first, second, tolerance):
    for a, b in zip(tf.nest.flatten(first), tf.nest.flatten(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance * max(1, np.abs(b).max()))


def assert_precision(outputs, precision):
    assert {x.dtype.real_dtype for x in tf.nest.flatten(outputs)} == {
        tf.float64 if precision == "double" else tf.float32
    }


def through_json(layer):
    copy = keras.saving.deserialize_keras_object(json.loads(json.dumps(keras.saving.serialize_keras_object(layer))))
    assert type(copy) is type(layer) and copy.get_config() == layer.get_config()
    return copy


def inputs_of(scheme, names, no):
    sent = frames(scheme, len(no), no, num_taps=3, precursor=0, **DOUBLE)
    sent = SimpleNamespace(**vars(sent), s=so.OTFSModulator(scheme.grid, **DOUBLE)(sent.x).numpy())
    return [getattr(sent, name) for name in names]


def test_every_public_layer_is_covered():
    layers = {
        cls.__name__ for name in so.__all__ if isinstance(cls := getattr(so, name), type) and issubclass(cls, so.Layer)
    }
    inside_links_or_abstract = {
        "CSIError",
        "GaussianCSIError",
        "PowerAmplifier",
        "StandardChannel",
        "GaussianTDL",
        "SionnaChannel",
        "TrainableConstellation",
        "TrainableCodebook",
        "Layer",
        "Detector",
        "Estimator",
        "Channel",
    }
    assert layers - inside_links_or_abstract == {getattr(so, name.split()[0]).__name__ for name in LAYERS | SOURCES}


@pytest.mark.parametrize("name", LAYERS)
def test_contract(name):
    cls, arguments, options, scheme, names = LAYERS[name]
    inputs = inputs_of(scheme, names, np.array([0.3, 0.01, 0.1]))
    layer = cls(*arguments, **options, **DOUBLE)
    expected = check_layer(layer, inputs)

    single = through_json(cls(*arguments, **options))
    assert_precision(single(*inputs), "single")
    assert_same(single(*inputs), expected, 2e-3)

    if "no" in names:
        for no in ([100.0, 1e-8, 0.0], [1.0, 1e-8, 0.0]):
            extreme = inputs_of(scheme, names, np.array(no))
            if no[0] == 1:  # nothing is received at all
                extreme = [x if key in ("no", "x") else 0 * x for key, x in zip(names, extreme)]
            for outputs in (layer(*extreme), single(*extreme)):
                assert all(np.isfinite(x).all() for x in tf.nest.flatten(outputs))


@pytest.mark.parametrize("name", SOURCES)
def test_contract_of_random_layers(name):
    make, more = SOURCES[name]

    def seeded(function):
        config.seed = 11
        return function(tf.constant(3))

    layer = make(**DOUBLE)
    expected = seeded(lambda size: layer(size, *more))
    assert_precision(expected, "double")
    assert_precision(make()(3, *more), "single")
    copy = through_json(layer)
    assert_same(seeded(tf.function(lambda size: copy(size, *more))), expected, 1e-9)
    # XLA turns the same random bits into other numbers, so it can only be held to repeat itself.
    xla = tf.function(lambda size: layer(size, *more), jit_compile=True)
    assert_same(seeded(xla), seeded(xla), 0)
    assert not np.array_equal(tf.nest.flatten(xla(tf.constant(3)))[0], tf.nest.flatten(seeded(xla))[0])
