"""`OFDM` and `DFTSpreadOFDM` against Sionna's blocks and against NumPy."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.special import expit
from sionna.phy import config, ofdm

import sionna_otfs as so
from tests import reference
from tests.support import DOUBLE, array_frames, complex_normal, error_rates, random_paths, standard_error

GRID = so.DelayDopplerGrid(12, 2, prefix_length=4, waveform=so.OFDM())


@pytest.mark.parametrize("size", [8, 9, 80])
def test_the_samples_are_those_of_sionnas_modulator(rng, size):
    x, modulator = complex_normal(rng, 2, 3, size), ofdm.OFDMModulator(2, **DOUBLE)
    spread = np.fft.fftshift(np.fft.fft(x, norm="ortho"), axes=2)
    for waveform, subcarriers in ((so.OFDM(), x), (so.DFTSpreadOFDM(), spread)):
        grid = so.DelayDopplerGrid(size, 3, prefix_length=2, waveform=waveform)
        samples = so.Modulator(grid, **DOUBLE)(x)
        np.testing.assert_allclose(samples, modulator(subcarriers), atol=2e-6)  # Sionna rounds to single
        np.testing.assert_allclose(so.Demodulator(grid, **DOUBLE)(samples), x, atol=1e-12)


def test_ofdm_keeps_the_contract_and_a_false_claim_does_not():
    class Mixing(so.OTFS):
        keeps_symbols = True

    so.check_contract(so.OFDM())
    with pytest.raises(AssertionError, match="keeps_symbols is not true"):
        so.check_contract(Mixing())


def test_an_axis_of_one_antenna_is_transformed_in_single_precision(rng):
    x = complex_normal(rng, 200, 1, *GRID.shape).astype(np.complex64)
    expected = x.reshape(200, -1) @ reference.waveform_matrix(GRID).T
    np.testing.assert_allclose(np.reshape(so.OFDM().to_samples(GRID, tf.constant(x)), [200, -1]), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("scheme", "num_tx", "num_rx"),
    [
        (so.IndexModulation(GRID, "delay", 4, 2, 3, "16qam", pilot=so.SuperimposedPilot()), 2, 3),
        (so.IndexModulation(so.DelayDopplerGrid(5, 3, 15e3, 4, waveform=so.DFTSpreadOFDM()), "none"), 2, 1),
    ],
)
def test_solving_each_symbol_is_the_textbook_algorithm_on_the_whole_frame(scheme, num_tx, num_rx):
    sent = array_frames(scheme, 4, np.array([0.0, 10, 20, 50]), num_tx, num_rx, 800, **DOUBLE)
    pilots, textbook = scheme.pilot_frames(num_tx).ravel(), reference.DenseEP(scheme, num_tx)
    expected = [textbook.chances(y.ravel() - H @ pilots, H, no)[1] for y, H, no in zip(sent.y, sent.H, sent.no)]
    llrs = so.EPDetector(scheme, solver="textbook", calibrate=False, **DOUBLE)(sent.y, sent.h, no=sent.no)
    np.testing.assert_allclose(expit(llrs).reshape(4, -1), expected, atol=1e-7)


def test_the_default_ep_makes_no_more_errors_than_the_textbook():
    """With one variance for each antenna it would make several times as many."""
    config.seed, scheme = 1, so.IndexModulation(GRID, "none")
    sent, textbook = array_frames(scheme, 400, 12.0, 2, 2, 500), reference.DenseEP(scheme, 2)
    expected = error_rates(sent.bits.reshape(400, -1), [textbook(*one)[1] for one in zip(sent.y, sent.H, sent.no)])
    excess = error_rates(sent.bits, so.EPDetector(scheme)(sent.y, sent.h, no=sent.no)) - expected
    assert excess.mean() < 4 * standard_error(excess) < 0.35 * expected.mean()


@pytest.mark.parametrize(("waveform", "size"), [(so.OFDM(), 36), (so.DFTSpreadOFDM(), 132)])
def test_ep_in_windows_makes_the_errors_of_the_textbook(waveform, size):
    grid = so.DelayDopplerGrid(size, 1, prefix_length=4, waveform=waveform)
    config.seed, scheme = 1, so.IndexModulation(grid, "none", modulation="16qam")
    sent, textbook = array_frames(scheme, 64, 18.0, 1, 1, 800), reference.DenseEP(scheme)
    expected = error_rates(sent.bits[:, 0], [textbook(*one)[1] for one in zip(sent.y, sent.H, sent.no)])
    excess = error_rates(sent.bits, so.EPDetector(scheme)(sent.y, sent.h, no=sent.no)) - expected
    assert abs(excess.mean()) < 4 * standard_error(excess) < 0.2 * expected.mean()


def test_lmmse_in_windows_has_the_exact_estimate_and_nearly_the_exact_llrs():
    grid = so.DelayDopplerGrid(34, 2, prefix_length=4, waveform=so.OFDM())
    config.seed, scheme = 1, so.IndexModulation(grid, "none")
    sent, detector = array_frames(scheme, 2, 10.0, 2, 2, 800), so.LMMSEDetector(scheme)
    estimates, llrs = detector.equalize(sent.y, sent.h, sent.no), detector(sent.y, sent.h, no=sent.no)
    for estimate, own, y, H, no in zip(estimates.numpy(), llrs.numpy(), sent.y, sent.H, sent.no):
        exact = np.linalg.solve(H.conj().T @ H + no * np.eye(H.shape[1]), H.conj().T @ y.ravel())
        np.testing.assert_allclose(estimate.ravel(), exact, atol=2e-3)
        np.testing.assert_allclose(expit(own.ravel()), reference.DenseEP(scheme, 2).chances(y, H, no)[0], atol=0.02)


def test_lmmse_is_the_full_receiver_of_sionnas_link_frame_by_frame():
    scheme, llrs = so.IndexModulation(GRID, "none", modulation="16qam"), []
    channel = random_paths(GRID, 4, 800, 2, antennas=so.Antennas(2, 2), **DOUBLE)
    for link in (
        so.Link(scheme, channel, so.LMMSEDetector(scheme, **DOUBLE), precursor=1),
        so.OFDMLink(GRID, channel, "16qam", receiver="lmmse", precursor=1, hard_out=False, **DOUBLE),
    ):
        config.seed = 3
        llrs.append(link(6, np.arange(0.0, 60, 10))[1])
    np.testing.assert_allclose(*map(expit, llrs), atol=1e-7)


def test_ml_on_ofdm_im_is_a_brute_force_on_independent_rayleigh_subcarriers(rng):
    """Four still taps of equal power make four subcarriers fade on their own."""
    grid, count, no = so.DelayDopplerGrid(4, 1, prefix_length=3, waveform=so.OFDM()), 20_000, 0.05
    scheme = so.IndexModulation(grid, "unit", 4, 1, 2)
    channel = so.RandomPaths(4, speed=0, delays=np.arange(4) / grid.bandwidth)
    link = so.Link(scheme, channel, so.MLDetector(scheme, hard_out=True), "symbol", precursor=0)
    ours = error_rates(*link(count, -10 * np.log10(no)))
    messages = reference.all_messages(scheme.num_bits)
    codewords = np.array([reference.map_bits(scheme, bits).ravel() for bits in messages])
    sent, gains = rng.integers(len(messages), size=count), complex_normal(rng, count, 4)
    y = gains * codewords[sent] + np.sqrt(no) * complex_normal(rng, count, 4)
    nearest = np.argmin(np.sum(np.abs(y[:, None] - gains[:, None] * codewords) ** 2, axis=2), axis=1)
    theirs = error_rates(messages[sent], messages[nearest])
    assert abs(ours.mean() - theirs.mean()) < 4 * standard_error(ours - theirs) < 0.2 * theirs.mean()


def test_a_scenario_needs_no_frame_format_and_is_told_what_does_not_fit():
    def load(kind, detector=None, **tables):
        return so.load_scenario({"waveform": {"kind": kind}, "detector": {"kind": "ep"} | (detector or {})} | tables)

    curve = load("ofdm-im", scheme={"kind": "none"}).curves[0]
    assert curve.systems[None].kind("waveform") == "cp-ofdm" and load("cp-ofdm", grid={"num_delay_bins": 4096})
    assert (curve.label, curve.systems[None].grid) == ("OFDM, EP", so.DelayDopplerGrid(waveform=so.OFDM()))
    assert curve.systems[None].settings["grid"]["frame_format"] == "symbol_cp"
    for words, tables in {
        "frame_format is ignored": {"grid": {"frame_format": "zero_padding"}},
        "damping is ignored": {"detector": {"damping": 0.5}},
        "many times the errors": {"detector": {"solver": "cg"}},
        "may have a floor": {"pilot": {"kind": "superimposed"}, "csi": {"kind": "smoothed"}},
    }.items():
        with pytest.warns(UserWarning, match=words):
            load("dft-s-ofdm", **tables)
    for kind, words, tables in (
        ("cp-ofdm", "Use a comb pilot", {"pilot": {"kind": "embedded"}}),
        ("dft-s-ofdm", "only one symbol", {"pilot": {"kind": "embedded"}, "csi": {"kind": "smoothed"}}),
        ("cp-ofdm", "not 67,108,864", {"grid": {"num_delay_bins": 2048}, "detector": {"solver": "dense"}}),
    ):
        with pytest.raises(so.ScenarioError, match=words):
            load(kind, **tables)
    with pytest.raises(ValueError, match="no padding"):
        so.DelayDopplerGrid(frame_format="zero_padding", waveform=so.DFTSpreadOFDM())


def test_ep_in_windows_has_the_gradient_of_finite_differences(rng):
    scheme = so.IndexModulation(so.DelayDopplerGrid(16, 1, prefix_length=4, waveform=so.OFDM()), "none")
    config.seed, detector = 1, so.EPDetector(scheme, 2, calibrate=False, tolerance=1e-6, **DOUBLE)
    sent = array_frames(scheme, 1, 3.0, 1, 1, **DOUBLE)
    y, step = tf.constant(sent.y), 1e-5 * complex_normal(rng, *sent.y.shape)
    with tf.GradientTape() as tape:
        tape.watch(y)
        total = tf.reduce_sum(detector(y, sent.h, no=sent.no))
    change = np.sum(detector(y + step, sent.h, no=sent.no)) - float(total)
    assert np.vdot(tape.gradient(total, y), step).real == pytest.approx(change, rel=0.02)
