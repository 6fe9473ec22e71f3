"""Each solver that `solver=` names, against the textbook algorithms in NumPy."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.special import expit

import sionna_otfs as so
from tests import reference
from tests.support import DOUBLE, array_frames, error_rates, frames

GRID = so.DelayDopplerGrid(8, 4, prefix_length=4)
PLAIN = so.IndexModulation(GRID, "none", modulation="16qam")
CHIRPS = so.DelayDopplerGrid(8, 4, 15e3, 4, waveform=so.AFDM(c1=0.03))


@pytest.mark.parametrize(
    ("scheme", "num_tx", "num_rx"),
    [
        (PLAIN, 1, 1),
        (so.IndexModulation(so.DelayDopplerGrid(12, 4, 15e3, 4, "zero_padding", so.OTSM()), num_active=3), 2, 3),
        (so.IndexModulation(CHIRPS, "doppler", modulation="bpsk", pilot=so.SuperimposedPilot()), 2, 1),
    ],
)
def test_the_textbook_solver_is_the_published_algorithm_to_rounding(scheme, num_tx, num_rx):
    sent = array_frames(scheme, 4, np.array([0.0, 10, 20, 50]), num_tx, num_rx, **DOUBLE)
    pilots, textbook = 0 if scheme.pilot is None else scheme.pilot_frames(num_tx), reference.DenseEP(scheme, num_tx)
    pilots = (pilots + 0 * sent.x[0]).ravel()
    expected = [textbook.chances(y.ravel() - H @ pilots, H, no) for y, H, no in zip(sent.y, sent.H, sent.no)]
    for cls, chances in zip((so.LMMSEDetector, so.EPDetector), np.swapaxes(expected, 0, 1)):
        llrs = cls(scheme, solver="textbook", calibrate=False, **DOUBLE)(sent.y, sent.h, no=sent.no)
        np.testing.assert_allclose(expit(llrs).reshape(4, -1), chances, atol=1e-7)


def test_the_dense_solver_takes_priors_and_has_an_exact_gradient(rng):
    scheme = so.IndexModulation(GRID, "dual", 4, 1, 2, pilot=so.EmbeddedPilot(0))
    sent, detector = (
        frames(scheme, 2, 0.1, None, 1, 0, **DOUBLE),
        so.EPDetector(scheme, 3, solver="dense", calibrate=False, **DOUBLE),
    )
    prior, step, y = rng.normal(size=sent.bits.shape), 1e-6 * rng.normal(size=sent.y.shape), tf.constant(sent.y)

    def loss(y):
        return tf.reduce_sum(tf.sigmoid(detector(y, sent.h, no=0.1, prior=prior)))

    with tf.GradientTape() as tape:
        tape.watch(y)
        value = loss(y)
    assert np.sum(tape.gradient(value, y).numpy().real * step) == pytest.approx(
        float(loss(y + step) - loss(y - step)) / 2, 1e-4
    )


def test_only_conjugate_gradients_alone_have_a_floor():
    scheme = so.IndexModulation(so.DelayDopplerGrid(16, 4), "none", modulation="256qam")
    sent = frames(scheme, 48, 1e-5)
    rates = {
        solver: error_rates(
            sent.bits, so.EPDetector(scheme, solver=solver)(sent.y, sent.h, sent.no, None, True)[0]
        ).mean()
        for solver in ("cg", "banded", "dense")
    }
    assert max(rates["banded"], rates["dense"]) < 1e-3 < rates["cg"] / 3


def test_each_solver_finds_the_lmmse_estimate():
    sent = frames(PLAIN, 3, np.array([1.0, 0.03, 1e-3]), None, 5, 1, **DOUBLE)
    matrix = so.delay_doppler_matrix(GRID, sent.h).numpy()
    adjoint = matrix.conj().swapaxes(1, 2)
    expected = np.linalg.solve(
        adjoint @ matrix + sent.no[:, None, None] * np.eye(32), adjoint @ sent.y.reshape(3, -1, 1)
    )
    for options in ({"solver": "cg", "tolerance": 1e-8}, {"solver": "banded"}, {"solver": "dense"}):
        estimate = so.LMMSEDetector(PLAIN, **options, **DOUBLE).equalize(sent.y, sent.h, sent.no)
        np.testing.assert_allclose(np.reshape(estimate, expected.shape), expected, atol=1e-6, err_msg=str(options))


def test_a_solver_that_cannot_serve_is_refused_before_any_work():
    large = so.IndexModulation(so.DelayDopplerGrid(128, 32))
    for make, words in (
        (lambda: so.EPDetector(PLAIN, solver="exact"), "solver.*'auto', 'cg', 'banded', 'dense'"),
        (lambda: so.LMMSEDetector(large, solver="dense"), "up to 2,048 units.*not 4,096"),
        (lambda: so.EPDetector(PLAIN, solver="dense", trainable_damping=True), "fixed damping"),
    ):
        with pytest.raises(ValueError, match=words):
            make()
    with pytest.raises(so.ScenarioError, match="not 4,096 and 4,096"):
        so.load_scenario({"detector": {"kind": "ep", "solver": "dense"}, "antennas": {"num_tx": 4, "num_rx": 4}})
    with pytest.warns(UserWarning, match=r"damping=0\.5 has no effect"):
        so.EPDetector(PLAIN, damping=0.5, solver="banded")
    with pytest.warns(UserWarning, match=r"detector\.tolerance is ignored"):
        so.load_scenario({"detector": {"kind": "ep", "solver": "dense", "tolerance": 0.1}})


def test_a_result_records_the_solver_and_the_scaling(tmp_path):
    tables = {"grid": {"num_delay_bins": 8, "num_doppler_bins": 4}, "sweep": {"snr_db": [10], "max_frames": 8}}
    detector = {"kind": "ep", "solver": "dense", "calibrate": False}
    so.run_scenario(tables | {"detector": detector}, tmp_path, workers=0, progress=False)
    assert so.load_results(tmp_path).curves[0].systems[0].settings["detector"].items() >= detector.items()
    with pytest.raises(so.ScenarioError, match=r"detector\.solver was 'dense' and is now 'auto'"):
        so.run_scenario(tables | {"detector": {"kind": "ep", "calibrate": False}}, tmp_path, workers=0, progress=False)


def test_the_default_chunk_follows_the_device_unless_the_frame_is_large(monkeypatch):
    def sizes():
        schemes = (so.IndexModulation(so.DelayDopplerGrid(*shape)) for shape in ((64, 16), (512, 128)))
        return [so.EPDetector(scheme)._frames_per_chunk for scheme in schemes]

    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [])
    assert sizes() == [1, 1]
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [kind])
    assert sizes() == [32, 1]


def test_auto_is_the_dense_solver_on_a_tiny_frame_unless_conjugate_gradients_are_tuned():
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 2), "none")
    sent = frames(scheme, 8, 0.05)
    auto, dense = (so.EPDetector(scheme, solver=name)(sent.y, sent.h, no=sent.no) for name in ("auto", "dense"))
    np.testing.assert_array_equal(auto, dense)
    for options in ({"damping": 0.5}, {"trainable_damping": True}):
        assert so.EPDetector(scheme, **options)._solver_used == "auto"
