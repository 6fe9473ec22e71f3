import json
import re
import subprocess
import sys
import warnings

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL

import sionna_otfs as so
from tests import saved_layers
from tests.support import DATA, DOUBLE, SMALL, complex_normal, frames, random_paths

GRID = so.DelayDopplerGrid(8, 2, prefix_length=2)
SCHEME = so.IndexModulation(GRID, "delay", 4, 2, 2)


def test_sequential_keeps_the_imaginary_part(rng):
    x = complex_normal(rng, 2, 8, 16).astype(np.complex64)
    model = keras.Sequential([so.OTFSModulator(SMALL), so.OTFSDemodulator(SMALL), so.ISFFT(), so.SFFT()])
    np.testing.assert_allclose(model(x), x, atol=1e-5)
    np.testing.assert_allclose(model.predict(x, verbose=0), x, atol=1e-5)
    with pytest.raises(ValueError, match="drop the imaginary part"):
        keras.Sequential([keras.Input((8, 16)), so.OTFSModulator(SMALL)])


def test_sequential_from_bits_to_bits(rng):
    layers = [
        so.IMMapper(SCHEME),
        so.OTFSModulator(GRID),
        so.OTFSDemodulator(GRID),
        so.IMDemapper(SCHEME, hard_out=True),
    ]
    bits = rng.integers(2, size=(3, SCHEME.num_bits)).astype("float32")
    np.testing.assert_array_equal(keras.Sequential(layers)(bits), bits)


def functional(detector):
    """From bits, paths and a noise sample to LLRs."""
    options = {"precision": detector.precision}
    real, complex_ = detector.rdtype.name, detector.cdtype.name
    bits, noise = (
        keras.Input((detector.scheme.num_bits,), dtype=real),
        keras.Input((GRID.num_time_samples,), dtype=complex_),
    )
    paths = [keras.Input((2,), dtype=dtype) for dtype in (complex_, real, real)]
    h = so.PathsToTaps(GRID, 3, precursor=0, **options)(so.Paths(*paths))
    s = so.OTFSModulator(GRID, **options)(
        so.IMMapper(detector.scheme, constellation=detector.constellation, **options)(bits)
    )
    y = so.OTFSDemodulator(GRID, **options)(so.ApplyTaps(**options)(s, h) + noise)
    return keras.Model([bits, *paths, noise], detector(y, h, no=0.3))


def samples(rng, scheme=SCHEME):
    sent = frames(scheme, 3, None, random_paths(GRID, 2, max_delay=2, **DOUBLE), 3, 0, **DOUBLE)
    return [
        sent.bits.astype(float),
        *sent.paths,
        np.sqrt(0.3) * complex_normal(rng, 3, GRID.num_time_samples),
    ]


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (so.EPDetector, {"num_iter": 3, "trainable_damping": True, "solver": "cg"}),
        (so.MLJSAPD, {"num_iter": 3, "trainable_damping": True}),
        (so.CMPD, {"num_iter": 2, "max_edges": 4}),
        (so.LMMSEDetector, {"max_steps": 30, "solver": "cg"}),
    ],
)
def test_gradients_match_finite_differences(cls, options, rng):
    model = functional(cls(SCHEME, constellation=so.TrainableConstellation(**DOUBLE), **options, **DOUBLE))
    inputs = [tf.Variable(x, trainable=False) for x in samples(rng)]
    for weight in model.trainable_weights:
        weight.assign_add(0.05 * rng.normal(size=weight.shape))
    sources = [weight.value for weight in model.trainable_weights] + inputs[1:]
    assert len(model.trainable_weights) == 1 + ("trainable_damping" in options)

    def loss():
        llrs = model([tf.convert_to_tensor(x) for x in inputs])
        return tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(inputs[0], llrs))

    with tf.GradientTape() as tape:
        tape.watch(sources)
        value = loss()
    for source, gradient in zip(sources, tape.gradient(value, sources)):
        start = source.numpy()
        direction = complex_normal(rng, *start.shape) if source.dtype.is_complex else rng.normal(size=start.shape)
        step, values = 1e-6 * np.abs(start).max() * direction, []
        for sign in (1, -1):
            source.assign(start + sign * step)
            values.append(float(loss()))
        source.assign(start)
        slope = np.sum(np.conj(tf.convert_to_tensor(gradient)) * step).real
        assert slope != 0 and slope == pytest.approx((values[0] - values[1]) / 2, rel=1e-3)


def test_gradients_are_finite_in_single_precision_at_any_snr_under_xla():
    detector = so.EPDetector(SCHEME, 3, trainable_damping=True, constellation=so.TrainableConstellation())
    link = so.OTFSLink(SCHEME, random_paths(GRID, max_delay=2), detector, precursor=0)

    @tf.function(jit_compile=True)
    def gradients():
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(*link(12, np.linspace(-20, 80, 12))))
        return tape.gradient(loss, link.trainable_weights)

    assert all(np.isfinite(gradient).all() and np.any(gradient) for gradient in gradients())


LOAD = """
import sys, numpy as np, sionna_otfs, keras
from sionna.phy import config
model, link = (keras.models.load_model(f"{sys.argv[1]}/{name}.keras") for name in ("model", "link"))
config.seed = 9
np.savez(f"{sys.argv[1]}/outputs.npz", model(list(np.load(f"{sys.argv[1]}/inputs.npz").values())), link(4, 6.0)[1])
assert len(model.trainable_weights) == len(link.trainable_weights) == 2
"""


def test_saved_models_load_in_a_new_process(tmp_path, rng):
    detector = so.EPDetector(
        SCHEME, solver="cg", trainable_damping=True, constellation=so.TrainableConstellation(**DOUBLE), **DOUBLE
    )
    for weight in detector.trainable_weights:
        weight.assign_add(0.2 * rng.normal(size=weight.shape))
    model, inputs = functional(detector), samples(rng)
    link = so.OTFSLink(SCHEME, random_paths(GRID, max_delay=2), detector, precursor=0)
    model.save(tmp_path / "model.keras")
    link.save(tmp_path / "link.keras")
    np.savez(tmp_path / "inputs.npz", *inputs)
    subprocess.run([sys.executable, "-c", LOAD, tmp_path], check=True)
    config.seed = 9
    for loaded, expected in zip(np.load(tmp_path / "outputs.npz").values(), (model(inputs), link(4, 6.0)[1])):
        np.testing.assert_allclose(loaded, expected, atol=1e-9)


def test_a_model_saved_by_the_first_release_still_loads():
    link, stored = keras.models.load_model(DATA / "link-0.1.keras"), np.load(DATA / "link-0.1.npz")
    assert link.code == so.LDPCCode(0.5, 7, None, False) and link.scheme.pilot == so.EmbeddedPilot(power_db=18)
    h, err_var = link.csi(stored["y"], no=0.1)
    np.testing.assert_allclose(link.mapper(stored["bits"]), stored["x"], atol=1e-5)
    # The raw LLRs, with the scaling that the stored ones had
    inputs, link.detector.calibrate = (stored["y"], h, link.csi.effective_noise(0.1, err_var)), False
    raw, feedback = link.detector(*inputs).numpy(), link.detector._run(*inputs)["feedback"].numpy()[:, None]
    share = np.clip(feedback / (1 + feedback), 0, 0.5)
    llrs = np.where(link.scheme.index_bit_mask(), raw * (1 - share) ** 1.5, raw / (1 + 0.08 * share * np.abs(raw)))
    np.testing.assert_allclose(llrs, stored["llrs"], rtol=0.01, atol=0.05)


class Composite(keras.layers.Layer):
    """A plain Keras layer that leaves building to its sublayer."""

    def __init__(self):
        super().__init__()
        self.dense = keras.layers.Dense(3)

    def call(self, x):
        return self.dense(x)


@keras.saving.register_keras_serializable("tests")
class Receiver(so.Layer):
    def __init__(self, widths=(4, 2), **kwargs):
        super().__init__(**kwargs)
        self.widths, self.unused = widths, keras.layers.Dense(1)
        self.stack = [Composite(), keras.Sequential([keras.layers.Dense(width) for width in widths])]

    def call(self, y, h=None, no=None):
        x = tf.stack([tf.math.real(y), tf.math.imag(y)], -1)
        return tf.reshape(self.stack[1](self.stack[0](x)), [-1, 2 * GRID.num_units])


@keras.saving.register_keras_serializable("tests")
class ReceiverThatBuilds(Receiver):
    def build(self, y_shape):
        self.scale = self.add_weight(shape=(2 * y_shape[1] * y_shape[2],), initializer="random_normal")
        self.last = keras.layers.Dense(2 * GRID.num_units)

    def call(self, y, h=None, no=None):
        return self.last(super().call(y) * self.scale)


def link_with(receiver):
    return so.OTFSLink(so.IndexModulation(GRID, "none"), so.FixedPaths([1], [0], [0]), receiver, precursor=0)


def seeded_llrs(link):
    config.seed = 4
    return link(2, 10.0)[1]


@pytest.mark.parametrize("cls", [Receiver, ReceiverThatBuilds])
def test_a_users_layer_keeps_the_weights_of_its_sublayers(cls, tmp_path):
    link, fresh, old = (link_with(cls()) for _ in range(3))
    link.save(tmp_path / "unbuilt.keras")
    assert not keras.models.load_model(tmp_path / "unbuilt.keras").weights
    expected = seeded_llrs(link)
    link.save(tmp_path / "link.keras")
    link.save_weights(tmp_path / "link.weights.h5")
    fresh.load_weights(tmp_path / "link.weights.h5")
    with h5py.File(tmp_path / "link.weights.h5", "a") as file:  # as the first release wrote it
        del file["vars/sionna_otfs_builds"], file["detector/vars/sionna_otfs_builds"]
    with warnings.catch_warnings(action="ignore"):  # of the sublayer that is never used
        old.load_weights(tmp_path / "link.weights.h5")
    for other in (keras.models.load_model(tmp_path / "link.keras"), fresh, old):
        assert len(other.weights) == len(link.weights) >= 6
        np.testing.assert_array_equal(seeded_llrs(other), expected)


def test_a_users_layer_builds_from_numpy_and_keeps_its_weights_in_any_model(tmp_path, rng):
    y, receiver = complex_normal(rng, 3, *GRID.shape).astype(np.complex64), ReceiverThatBuilds()
    expected = receiver(y)
    keras.Sequential([keras.Input(GRID.shape, dtype="complex64"), receiver]).save(tmp_path / "model.keras")
    np.testing.assert_array_equal(keras.models.load_model(tmp_path / "model.keras")(y), expected)


def test_the_private_switches_of_keras_still_act():
    class Echo(so.Layer):
        def call(self, *values):
            return [type(value) for value in values]

    # `_convert_input_args` would make tensors of them, and `_allow_non_tensor_positional_args` lets them in.
    assert Echo()(np.ones(2), 0.1, 3) == [np.ndarray, float, int]


def test_a_bare_sionna_model_cannot_be_saved_and_says_so(tmp_path):
    with pytest.raises(TypeError, match="Use StandardChannel"):
        so.OFDMLink(SMALL, TDL("A", 1e-7, 4e9)).save(tmp_path / "link.keras")


def test_a_layer_of_each_class_that_an_earlier_release_saved_still_loads():
    def settings(layer):
        return re.sub(r'"(name|shared_object_id)": [^,}]*', "", json.dumps(keras.saving.serialize_keras_object(layer)))

    loaded, today = keras.saving.load_model(DATA / "layers-cef5e96.keras").parts, saved_layers.layers()
    assert len(loaded) > 35
    for name, layer in loaded.items():
        assert type(layer) is type(today[name]) and settings(layer) == settings(today[name]), name
        for old, new in zip(layer.weights, today[name].weights, strict=True):
            np.testing.assert_array_equal(old, new)
