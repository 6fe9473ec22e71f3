from functools import partial

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import mimo

import sionna_otfs as so
from tests import reference
from tests.support import (
    DOUBLE,
    PAPER,
    SMALL,
    assert_llrs_predict_errors,
    error_rates,
    frames,
    random_paths,
    standard_error,
)


@pytest.mark.parametrize(
    ("m", "n", "frame_format"),
    [(16, 8, "frame_cp"), (15, 3, "symbol_cp"), (2, 2, "frame_cp"), (13, 5, "zero_padding")],
)
def test_lmmse_equals_a_dense_solve(m, n, frame_format):
    scheme = so.IndexModulation(so.DelayDopplerGrid(m, n, frame_format=frame_format), "doppler", 1, n, 1)
    sent = frames(scheme, 3, np.array([1.0, 0.03, 1e-4]), **DOUBLE)
    estimate = so.LMMSEDetector(scheme, tolerance=1e-8, **DOUBLE).equalize(sent.y, sent.h, sent.no).numpy()
    data = np.sort(scheme.unit_indices().ravel())
    for matrix, y, no, x in zip(
        so.delay_doppler_matrix(scheme.grid, sent.h).numpy()[..., data], sent.y, sent.no, estimate
    ):
        expected = np.linalg.solve(matrix.conj().T @ matrix + no * n * np.eye(data.size), matrix.conj().T @ y.ravel())
        np.testing.assert_allclose(x.ravel()[data], expected, atol=1e-6)


def test_lmmse_in_single_precision_equals_a_dense_solve_at_sixty_decibels():
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4), "none", modulation="256qam")
    sent = frames(scheme, 100, 4e-6, random_paths(scheme.grid, speed_kmh=1000))
    sent.h, sent.y = (x / np.sqrt(np.mean(np.sum(np.abs(sent.h) ** 2, 2), 1))[:, None, None] for x in (sent.h, sent.y))
    matrix = so.delay_doppler_matrix(scheme.grid, sent.h.astype(complex)).numpy()
    adjoint = matrix.conj().swapaxes(1, 2)
    expected = np.linalg.solve(adjoint @ matrix + 1.1e-6 * np.eye(32), adjoint @ sent.y.reshape(-1, 32, 1))
    estimate = so.LMMSEDetector(scheme).equalize(sent.y, sent.h, 1.1e-6).numpy().reshape(expected.shape)
    # The factor's own shift is 4e-6. Left as it is, it moves the weak modes by a hundred times this.
    assert np.abs(estimate - expected).max() < 0.003


def test_on_a_flat_channel_every_detector_is_the_exact_demapper(rng):
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4), num_active=2, modulation="16qam")
    sent = frames(scheme, 2, 0.2, so.FixedPaths([0.6j], [0], [0], **DOUBLE), 1, 0, **DOUBLE)
    prior = rng.normal(size=sent.bits.shape)
    for detector, extra, method in [
        (partial(so.EPDetector, solver="cg"), {"prior": prior}, "app"),
        (partial(so.MMSEMLDetector, solver="cg"), {}, "maxlog"),
        (so.GenieDetector, {"x": sent.x}, "app"),
    ]:
        expected = so.IMDemapper(scheme, method, **DOUBLE)(sent.y / 0.6j, no=0.2 / 0.36, prior=extra.get("prior"))
        np.testing.assert_allclose(detector(scheme, **DOUBLE)(sent.y, sent.h, no=0.2, **extra), expected, atol=1e-4)


def test_genie_is_the_matched_filter_also_when_taps_alias():
    scheme = so.IndexModulation(so.DelayDopplerGrid(4, 4), "none", modulation="bpsk")
    sent = frames(scheme, 1, 0.3, **DOUBLE)
    matrix, x = reference.equation_7(scheme.grid, *(field[0] for field in sent.paths), 9), sent.x.ravel()
    matched = matrix.conj().T @ (sent.y.ravel() - matrix @ x) + np.sum(np.abs(matrix) ** 2, axis=0) * x
    llrs = so.GenieDetector(scheme, **DOUBLE)(sent.y, sent.h, no=0.3, x=sent.x)
    np.testing.assert_allclose(llrs[0], -4 * matched.real / 0.3, atol=1e-8)


def test_llrs_are_calibrated_and_a_decoders_priors_help(rng):
    scheme = so.IndexModulation(PAPER, num_active=1)  # not a setting that the calibration was fitted on
    sent, detector = frames(scheme, 1000, 0.16), so.EPDetector(scheme, solver="cg")
    llrs = detector(sent.y, sent.h, no=0.16).numpy()
    assert_llrs_predict_errors(sent.bits, llrs, slack=0.1)
    detector.calibrate = False
    raw = detector(sent.y, sent.h, no=0.16).numpy()
    gain = np.mean([np.logaddexp(0, (1 - 2 * sent.bits) * x) * sign for x, sign in ((raw, 1), (llrs, -1))], axis=(0, 2))
    assert np.array_equal(raw > 0, llrs > 0) and gain.mean() > 3 * standard_error(gain)  # in cross-entropy
    detector.calibrate = True
    prior = (2 * sent.bits - 1) * 3 + rng.normal(scale=np.sqrt(6), size=llrs.shape)  # a consistent LLR
    gain = error_rates(sent.bits, llrs) - error_rates(sent.bits, detector(sent.y, sent.h, no=0.16, prior=prior) - prior)
    assert gain.mean() > 4 * standard_error(gain)


@pytest.mark.parametrize("detector", [partial(so.EPDetector, solver="cg"), so.MRCDetector])
def test_scaled_llrs_keep_growing_with_the_snr(detector):
    scheme = so.IndexModulation(so.DelayDopplerGrid(24, 4, frame_format="zero_padding"))
    sent = frames(scheme, 16, 1e-6)
    assert np.median(np.abs(detector(scheme)(sent.y, sent.h, no=1e-6)).min(axis=1)) > 1000


def test_the_scale_of_the_channel_does_not_matter():
    scheme = so.IndexModulation(SMALL)
    sent, detector = frames(scheme, 4, 0.1), so.EPDetector(scheme, solver="cg")
    weak = detector(sent.y * 2.0**-20, sent.h * 2.0**-20, no=0.1 * 2.0**-40)  # a ray tracer's path loss
    np.testing.assert_allclose(weak, detector(sent.y, sent.h, no=0.1), rtol=1e-3, atol=1e-3)


def test_the_dense_reference_is_sionnas_ep_on_the_papers_matrix():
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4), "none", modulation="64qam")
    sent = frames(scheme, 40, 2e-3, random_paths(scheme.grid, speed_kmh=1000, **DOUBLE), **DOUBLE)
    matrices = np.array([reference.dense_channel(scheme.grid, h) for h in sent.h])
    np.testing.assert_allclose(
        matrices[0], reference.equation_7(scheme.grid, *(x[0] for x in sent.paths), 9), atol=1e-9
    )
    noise = np.tile(2e-3 * np.eye(32, dtype=complex), (40, 1, 1))
    theirs = mimo.EPDetector("bit", 6, hard_out=True, beta=0.8, **DOUBLE)(sent.y.reshape(40, -1), matrices, noise)
    linear, ours = np.stack([reference.DenseEP(scheme)(y, h, 2e-3) for y, h in zip(sent.y, matrices)], axis=1)
    # Sionna decides by max-log, and floors a variance in another way. Either can flip a bit whose LLR is near 0.
    theirs = np.reshape(theirs, ours.shape)
    assert error_rates(theirs, ours).mean() < 0.1 * error_rates(theirs, linear).mean()


def test_256_qam_has_no_floor_and_llrs_with_a_gradient():
    scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8), "none", modulation="256qam")
    detector, sent = so.EPDetector(scheme), frames(scheme, 20, 1e-5)
    # A third of these frames have a mode that the channel loses, and LMMSE's BER is 2e-2.
    assert error_rates(sent.bits, detector(sent.y, sent.h, no=1e-5)).mean() < 1e-3

    sent = frames(scheme, 20, 10**-3.2)
    y, no = tf.constant(sent.y), sent.no

    def losses(y):
        return tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(sent.bits, detector(y, sent.h, no=no)), axis=1)

    with tf.GradientTape() as tape:
        tape.watch(y)
        before = losses(y)
    slope = tape.gradient(before, y).numpy()
    uncertain = (before > 0.01) & (detector._run(y, sent.h, no)["is_banded"] > 0)
    step = 0.1 * np.sqrt(no) * slope / (np.std(slope, axis=(1, 2), keepdims=True) + 1e-30)
    assert np.count_nonzero(uncertain) >= 4 and np.mean((losses(y - step) < before)[uncertain]) >= 0.9


def test_a_solver_that_gives_up_says_so():
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4), "none")
    sent, detector = frames(scheme, 2, np.array([1e3, 1e-5])), so.LMMSEDetector(scheme, solver="cg", max_steps=2)
    assert detector(sent.y, sent.h, no=sent.no, return_unsolved=True)[1].numpy().tolist() == [False, True]
    with pytest.warns(UserWarning, match="gave up on 1 of 2 frames"):
        detector(sent.y, sent.h, no=sent.no)
    scenario = {
        "grid": {"num_delay_bins": 8, "num_doppler_bins": 4},
        "detector": {"kind": "lmmse", "solver": "cg", "max_steps": 2},
        "sweep": {"snr_db": [-40, 60], "max_frames": 4},
    }
    with pytest.warns(UserWarning, match="gave up on 4 frames"):
        rows = so.run_scenario(scenario, workers=0, progress=False).rows()
    assert ["gave up" in row["note"] for row in rows] == [False, True]
