import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from tests.support import error_rates, random_paths, standard_error

GRID = so.DelayDopplerGrid(16, 8, prefix_length=0)
PLAIN = so.IndexModulation(GRID, "none")
WEAK_PILOT = so.IndexModulation(GRID, "none", pilot=so.EmbeddedPilot(0, power_db=0.0))
ONE_TAP = {"num_taps": 1, "precursor": 0}
STILL = so.FixedPaths([0.6 + 0.8j], [0], [0])


class Flat(so.Detector):
    """Exact for one tap that does not move."""

    takes_priors = True

    def detect(self, y, h, no, prior=None):
        energy = tf.reduce_mean(tf.abs(h) ** 2, axis=[1, 2])
        return self.demap(self.matched_filter(y, h) / tf.cast(energy, y.dtype)[:, None, None], no / energy, prior)


class Correlator(so.Estimator):
    """Least squares for one such tap."""

    takes_superimposed = takes_decisions = soft_decisions = True

    def estimate(self, y, no):
        pilot = tf.zeros_like(y) + self.scheme.pilot_frame()
        return self.refine(y, no, pilot, tf.zeros_like(y, no.dtype))

    def refine(self, y, no, x, x_var):
        energy = tf.reduce_sum(tf.abs(x) ** 2 + x_var, axis=[1, 2], keepdims=True)
        gain = tf.reduce_sum(y * tf.math.conj(x), axis=[1, 2], keepdims=True) / tf.cast(energy, y.dtype)
        return gain, no[:, None, None] / energy


def csi_errors(link, snr_db, count=64):
    config.seed = 5
    return link.simulate(count, snr_db).csi_error.numpy()


@pytest.mark.parametrize("pilot", [so.EmbeddedPilot(0, power_db=10.0), so.SuperimposedPilot(0.2)])
def test_a_users_estimator_takes_part_in_the_loop(pilot):
    scheme = so.IndexModulation(GRID, "none", pilot=pilot)
    first, last = (
        csi_errors(so.Link(scheme, STILL, Flat(scheme), "symbol", csi=Correlator(scheme, 1), **more, **ONE_TAP), 15.0)
        for more in ({}, {"num_refinements": 2})
    )
    # With right decisions the error is the noise over the frame's energy.
    expected = 10**-1.5 / (scheme.num_data_units + scheme.pilot_energy)
    assert abs(last.mean() - expected) < 4 * standard_error(last) and first.mean() > 5 * last.mean()


def test_a_scenario_gives_a_users_estimator_its_refinements():
    tables = {"pilot": {"kind": "embedded"}, "csi": {"kind": "mine", "num_refinements": 2}}
    assert (
        so.load_scenario(tables, estimators={"mine": Correlator}).curves[0].systems[None].build().num_refinements == 2
    )


def test_the_decoder_lowers_the_error_of_an_embedded_pilots_estimate():
    scheme, code = so.IndexModulation(GRID, "none", pilot=so.EmbeddedPilot(0, power_db=15.0)), so.LDPCCode(1 / 3, 10)
    csi = so.SmoothedEstimator(scheme, 0.0, 300.0, precursor=0)
    frames = so.Link(scheme, STILL, Flat(scheme), "symbol", code=code, **ONE_TAP).frames(96, 3.0)
    errors = []
    for more in ({"code": code}, {"num_refinements": 1}, {"num_refinements": 1, "code": code}):
        h = so.Receiver(Flat(scheme), csi, **more).receive(frames.y, no=frames.no).h
        errors.append(np.mean(np.abs(h - frames.h) ** 2, axis=(1, 2)))
    for worse in errors[:2]:  # the pilot alone, and the detector's decisions
        assert np.mean(worse - errors[2]) > 4 * standard_error(worse - errors[2])


def test_a_receiver_alone_decodes_what_it_encodes_and_equals_the_links(rng):
    scheme, code = so.IndexModulation(GRID, "none", modulation="16qam"), so.LDPCCode(0.5, 5, codeword_length=200)
    link = so.Link(scheme, STILL, Flat(scheme), "symbol", code=code, num_outer_iter=2, **ONE_TAP)
    config.seed = 1
    frames = link.frames(4, 6.0)
    config.seed = 1
    expected = link(4, 6.0)[1]
    receiver = so.Receiver(Flat(scheme), code=code, num_outer_iter=2)
    np.testing.assert_array_equal(receiver(frames.y, frames.h, frames.no), expected)
    bits = rng.integers(2, size=(3, 2, 100))
    np.testing.assert_array_equal(receiver(so.IMMapper(scheme)(receiver.encode(bits)), frames.h[:1] ** 0, 0.01), bits)
    with pytest.raises(ValueError, match=r"2 codewords, k=100\], not \(3, 200\)"):
        receiver.encode(bits.reshape(3, -1))


def test_a_part_that_is_replaced_on_a_link_reaches_its_receiver():
    link = so.Link(WEAK_PILOT, STILL, Flat(WEAK_PILOT), **ONE_TAP)
    assert not error_rates(*link(2, 30.0)).any() and not csi_errors(link, 30.0).any()
    link.detector = lambda y, h, no: -Flat(WEAK_PILOT)(y, h, no)
    assert error_rates(*link(2, 30.0)).min() == 1
    for link.csi in (Correlator(WEAK_PILOT, 1), so.CSIError(0.1)):
        assert csi_errors(link, 30.0).all()


def test_a_receiver_is_saved_inside_a_functional_model(tmp_path):
    scheme = so.IndexModulation(GRID, pilot=so.EmbeddedPilot(0))
    frames = so.Link(scheme, STILL, Flat(scheme), **ONE_TAP).frames(2, 20.0)
    y = keras.Input(GRID.shape, dtype="complex64")
    receiver = so.Receiver(so.CMPD(scheme, 2, hard_out=True), so.ThresholdEstimator(scheme, 1))
    keras.Model(y, receiver(y)).save(tmp_path / "receiver.keras")
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "receiver.keras")(frames.y), frames.bits)


def test_what_a_receiver_cannot_do_is_named():
    y, h, csi = np.ones((1, *GRID.shape)), np.ones((1, GRID.num_time_samples, 1)), Correlator(WEAK_PILOT, 1)
    for make, words in (
        (lambda: so.Receiver(Flat(PLAIN))(y, no=1.0), "either the taps"),
        (lambda: so.Receiver(Flat(WEAK_PILOT), csi)(y, h, 1.0), "not both"),
        (lambda: so.Receiver(Flat(PLAIN))(y, h), "needs the noise variance"),
        (lambda: so.Receiver(Flat(WEAK_PILOT), csi)(y), "cannot estimate the noise"),
        (lambda: so.Receiver(Flat(PLAIN), csi), "Use one scheme"),
        (lambda: so.Receiver(Flat(WEAK_PILOT), csi, num_tx=2), "cannot tell 2 transmit antennas apart"),
        (lambda: so.Receiver(Flat(PLAIN), num_refinements=1), "takes_decisions"),
        (lambda: so.Receiver(lambda y, h, no: y), "scheme"),
    ):
        with pytest.raises((ValueError, TypeError), match=words):
            make()


@pytest.mark.parametrize("antennas", [None, so.Antennas(2, 3)])
@pytest.mark.parametrize("is_ofdm", [False, True])
def test_layers_act_on_the_samples_on_both_sides_of_the_noise(is_ofdm, antennas):
    channel = random_paths(GRID, 1, max_delay=0, antennas=antennas)

    def y(snr_db, **layers):
        config.seed = 2
        parts = (GRID, channel) if is_ofdm else (PLAIN, channel, lambda y, h, no: None)
        return (so.OFDMLink if is_ofdm else so.Link)(*parts, precursor=0, **layers).frames(2, snr_db).y.numpy()

    signal, double = y(200.0), keras.layers.Lambda(lambda samples: 2 * samples)
    noise = y(0.0) - signal
    np.testing.assert_allclose(y(0.0, before_channel=[double, double]), 4 * signal + noise, atol=1e-4)
    np.testing.assert_allclose(y(0.0, after_channel=[double]), 2 * (signal + noise), atol=1e-4)
    with pytest.raises(ValueError, match=r"Lambda in after_channel .* float32"):
        y(0.0, after_channel=[keras.layers.Lambda(tf.abs)])


@keras.saving.register_keras_serializable("tests")
class Gain(so.Layer):
    def build(self, shape):
        self.gain = self.add_weight(shape=(), initializer="ones")

    def call(self, samples):
        return samples * tf.cast(self.gain.value, samples.dtype)


def test_layers_on_the_samples_are_trained_and_saved_with_the_link(tmp_path):
    layers = {"before_channel": [Gain()], "after_channel": [so.FrequencyOffset(GRID, 20.0)]}
    link = so.Link(PLAIN, STILL, so.GenieDetector(PLAIN), **layers, **ONE_TAP)
    with tf.GradientTape() as tape:
        loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(*link(4, 3.0)))
    assert tape.gradient(loss, link.trainable_weights)[0] < 0  # more power helps
    link.before_channel[0].gain.assign(-1.0)
    link.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    assert error_rates(*loaded(2, 30.0)).mean() == 1 and loaded.after_channel[0].frequency_offset == 20
    with pytest.raises(TypeError, match="before_channel must be a list of layers"):
        so.Link(PLAIN, STILL, Flat(PLAIN), before_channel=[Gain], **ONE_TAP)


def turbo_link(num_outer_iter, hard_out):
    parts = {"csi": Correlator(WEAK_PILOT, num_taps=1), "num_refinements": 1, "before_channel": [Gain()]}
    coding = {"code": so.LDPCCode(num_iter=2), "num_outer_iter": num_outer_iter, "hard_out": hard_out}
    return so.Link(WEAK_PILOT, STILL, Flat(WEAK_PILOT), **parts, **coding, **ONE_TAP)


def test_more_passes_add_nothing_to_compile_and_give_what_unrolled_passes_give():
    def size(link):
        graph = tf.function(lambda: link(2, 3.0), autograph=False).get_concrete_function().graph.as_graph_def()
        return len(graph.node) + sum(len(function.node_def) for function in graph.library.function)

    looped, unrolled = turbo_link(3, hard_out=True), turbo_link(3, hard_out=False)
    assert size(looped) == size(turbo_link(9, hard_out=True))
    frames = looped.frames(4, 1.0)
    found = tf.function(looped.receiver.receive, jit_compile=True, autograph=False)(frames.y, no=frames.no)
    expected = unrolled.receiver.receive(frames.y, no=frames.no)
    np.testing.assert_array_equal(found.bits, expected.bits > 0)
    np.testing.assert_allclose(found.h, expected.h, atol=1e-4)


def test_xla_takes_a_gradient_through_the_passes():
    link = turbo_link(2, hard_out=False)

    @tf.function(jit_compile=True, autograph=False)
    def gradient():
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(*link(4, 1.0)))
        return tape.gradient(loss, link.trainable_weights)[0]

    assert gradient() < 0  # more power helps


def test_a_frame_whose_checks_hold_leaves_the_turbo_loop():
    """The others get the passes that a receiver with LLRs as output gives to all."""
    scheme, seen = so.IndexModulation(so.DelayDopplerGrid(8, 4, prefix_length=0), "none", modulation="16qam"), []

    class Counting(so.Detector):
        takes_priors = True

        def detect(self, y, h, no, prior=None):
            seen.append(len(y))
            return self.demap(y, no, prior)

    config.seed, code = 1, so.LDPCCode()
    link = so.Link(scheme, so.FixedPaths([1], [0], [0]), Counting(scheme), "symbol", code=code, precursor=0)
    frames = link.frames(6, np.array([30.0, -5, 30, 30, -5, 30]))
    bits = so.Receiver(Counting(scheme), code=code, num_outer_iter=3)(frames.y, frames.h, frames.no)
    assert seen == [6, 2, 2]
    assert np.any(bits != frames.bits, axis=(1, 2)).tolist() == [False, True, False, False, True, False]
