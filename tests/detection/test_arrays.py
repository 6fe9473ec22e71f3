import numpy as np
import pytest
from sionna.phy import config

import sionna_otfs as so
from tests import reference
from tests.support import DOUBLE, array_frames, error_rates

GRID = so.DelayDopplerGrid(8, 4, prefix_length=4)
PLAIN = so.IndexModulation(GRID, "none")


@pytest.mark.parametrize(
    ("scheme", "num_tx", "num_rx"),
    [
        (so.IndexModulation(so.DelayDopplerGrid(8, 4, 15e3, 4, "symbol_cp"), "delay", num_active=3), 2, 3),
        (so.IndexModulation(so.DelayDopplerGrid(5, 3, 15e3, 4, waveform=so.AFDM(c1=0.03)), "none"), 3, 2),
    ],
)
def test_lmmse_equals_a_dense_solve(scheme, num_tx, num_rx):
    sent = array_frames(scheme, 2, 15.0, num_tx, num_rx, correlation=0.5, **DOUBLE)
    sent.h[:, :, 0] *= 0.1
    sent.no[1] = 1e-5  # this frame goes to the banded solver, and the other to conjugate gradients
    ours = so.LMMSEDetector(scheme, tolerance=1e-7, max_steps=400, **DOUBLE).equalize(sent.y, sent.h, sent.no)
    for estimate, y, H, no in zip(ours.numpy(), sent.y, sent.H, sent.no):
        dense = np.linalg.solve(H.conj().T @ H + no / scheme.occupancy * np.eye(H.shape[1]), H.conj().T @ y.ravel())
        np.testing.assert_allclose(estimate, dense.reshape(num_tx, *scheme.grid.shape), atol=1e-5)


def test_ml_equals_brute_force_and_the_genie_its_definition():
    scheme = so.IndexModulation(so.DelayDopplerGrid(2, 2, prefix_length=4), "delay", 2, 2)
    sent, messages = array_frames(scheme, 3, 5.0, 2, 3, **DOUBLE), reference.all_messages(10)
    every = np.array([[reference.map_bits(scheme, own) for own in np.split(bits, 2)] for bits in messages])
    ml = so.MLDetector(scheme, **DOUBLE)(sent.y, sent.h, no=sent.no).numpy()
    plain = so.IndexModulation(scheme.grid, "none", modulation="bpsk")
    genie = so.GenieDetector(plain, **DOUBLE)(sent.y, sent.h, no=sent.no, x=sent.x).numpy()
    for frame, H in enumerate(sent.H):
        y, x, no = sent.y[frame].ravel(), sent.x[frame].ravel(), sent.no[frame]
        scores = -np.sum(np.abs(y - every.reshape(1024, -1) @ H.T) ** 2, axis=1) / no
        np.testing.assert_allclose(ml[frame].ravel(), reference.exact_llrs(messages, scores, True), atol=1e-8)
        alone = H.conj().T @ (y - H @ x) + np.sum(np.abs(H) ** 2, axis=0) * x
        np.testing.assert_allclose(genie[frame].ravel(), -4 * alone.real / no, atol=1e-8)


@pytest.mark.parametrize(
    ("cls", "algorithm", "num_tx", "num_rx"), [(so.MLJSAPD, "mljsapd", 2, 3), (so.CMPD, "cmpd", 2, 1)]
)
def test_message_passing_equals_the_literal_algorithm_on_the_stacked_matrix(cls, algorithm, num_tx, num_rx):
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 2, prefix_length=4), "delay", 4, 2)
    sent = array_frames(scheme, 2, 6.0, num_tx, num_rx, **DOUBLE)
    _, details = cls(scheme, return_details=True, **DOUBLE)(sent.y, sent.h, no=sent.no)
    stacked = so.IndexModulation(so.DelayDopplerGrid(8, 2 * num_tx), "delay", 4, 2)
    for posterior, y, H, no in zip(details.posterior.numpy(), sent.y, sent.H, sent.no):
        literal = reference.message_passing(stacked, algorithm, y, H, no)[1]
        np.testing.assert_allclose(posterior.reshape(literal.shape), literal, atol=1e-6)


@pytest.mark.parametrize(("cls", "kind", "max_edges"), [(so.MLJSAPD, "delay", 6), (so.MPDetector, "none", None)])
def test_message_passing_gains_from_more_receive_antennas(cls, kind, max_edges):
    scheme = so.IndexModulation(GRID, kind)
    sent, detector = array_frames(scheme, 32, 6.0, 1, 3), cls(scheme, max_edges=max_edges)
    bound = so.GenieDetector(scheme)(sent.y[:, 0], sent.h[:, 0, 0], no=sent.no, x=sent.x[:, 0])
    alone, together = error_rates(sent.bits[:, 0], bound), error_rates(sent.bits, detector(sent.y, sent.h, no=sent.no))
    assert together.mean() < alone.mean() / 3


def test_ep_is_near_its_dense_reference_with_more_streams_than_antennas():
    detector, dense = so.EPDetector(PLAIN, chunk_size=1), reference.DenseEP(PLAIN, 3)
    sent = array_frames(PLAIN, 24, 12.0, 3, 2, correlation=0.5)
    decided = np.array([dense(y, H, no) for y, H, no in zip(sent.y, sent.H, sent.no)])
    lmmse, theirs = (error_rates(sent.bits.reshape(24, -1), decided[:, which]).mean() for which in (0, 1))
    assert error_rates(sent.bits, detector(sent.y, sent.h, no=sent.no)).mean() < 2 * theirs < lmmse
    sent = array_frames(PLAIN, 24, 80.0, 3, 2, correlation=0.5)
    llrs = detector(sent.y, sent.h, no=sent.no)
    assert np.isfinite(llrs).all() and error_rates(sent.bits, llrs).mean() < 2e-3  # rounding can make it 9e-2


@pytest.mark.parametrize(
    ("detector", "y", "h", "message"),
    [
        (so.EPDetector(PLAIN), (1, 3, 4, 8), (1, 2, 2, 36, 5), r"3 receive antennas.*not \[1, 2, 2, 36, 5\]"),
        (so.EPDetector(PLAIN), (1, 4, 8), (1, 2, 2, 36, 5), r"y of shape \[batch, receive antennas.*\[1, 4, 8\]"),
        (so.EPDetector(PLAIN), (1, 2, 4, 8), (1, 36, 5), r"2 receive antennas, transmit antennas.*\[1, 36, 5\]"),
        (so.MLDetector(so.IndexModulation(GRID)), (1, 2, 4, 8), (1, 2, 2, 36, 5), "2 transmit antennas.*EPDetector"),
    ],
)
def test_wrong_shapes_are_named(detector, y, h, message):
    with pytest.raises(ValueError, match=message):
        detector(np.ones(y), np.ones(h), no=1.0)


def test_on_a_flat_channel_ep_gives_the_exact_llrs_of_each_place(rng):
    scheme, no = so.IndexModulation(so.DelayDopplerGrid(10, 4, prefix_length=0), "none"), 2.0
    mixing, y = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((3, 2), (3, 40)))
    h = np.broadcast_to(mixing[None, :, :, None, None], (1, 3, 2, 40, 1))
    detector = so.EPDetector(scheme, solver="cg", tolerance=1e-6, calibrate=False, **DOUBLE)
    llrs, messages = detector(y.reshape(1, 3, 4, 10), h, no=no).numpy().reshape(2, 40, 2), reference.all_messages(4)
    words = reference.points("qpsk")[messages.reshape(16, 2, 2) @ [2, 1]]
    for place in range(40):
        scores = -np.sum(abs(y[:, place] - words @ mixing.T) ** 2, axis=1) / no
        np.testing.assert_allclose(llrs[:, place].ravel(), reference.exact_llrs(messages, scores, False), atol=1e-4)


def test_large_frames_of_several_streams_go_to_the_banded_solver_only_above_26_db():
    """Below that it makes several times the errors of conjugate gradients."""
    scheme = so.IndexModulation(so.DelayDopplerGrid(36, 8), "none", modulation="256qam")
    detector = so.EPDetector(scheme)
    first = detector._attempts((2, 2), 9)[0].solver  # which only marks the frames that it would hand over
    for snr_db, is_expected in ((20, False), (25, False), (28, True)):
        sent = array_frames(scheme, 12, snr_db, 2, 2, correlation=0.5)
        scale = np.sqrt(np.mean(np.sum(np.abs(sent.h) ** 2, axis=(2, 4)), axis=(1, 2)))[:, None, None, None]
        y = sent.y + (1 / scale - 1) * detector.through_channel(sent.x, sent.h).numpy()  # each frame at that SNR
        llrs, is_marked = detector._detected(y, sent.h / scale[..., None], sent.no, solver=first)
        assert error_rates(sent.bits, llrs).any() and np.any(is_marked) == is_expected


def test_more_streams_than_antennas_leave_no_floor():
    """With one covariance for the frame, some of these end in a wrong fixed point at any SNR."""
    config.seed, scheme = 1, so.IndexModulation(so.DelayDopplerGrid(10, 4), "none")
    sent, detector = array_frames(scheme, 48, 60.0, 3, 2, correlation=0.5), so.EPDetector(scheme)
    assert not error_rates(sent.bits, detector(sent.y, sent.h, no=sent.no)).any()


def test_conjugate_gradients_need_few_steps_at_40_db_with_more_streams_than_antennas():
    scheme = so.IndexModulation(so.DelayDopplerGrid(16, 4), "none")
    sent = array_frames(scheme, 4, 40.0, 4, 2, correlation=0.5)
    detector = so.LMMSEDetector(scheme, solver="cg", tolerance=0.02, max_steps=50)
    for estimate, x, y, H, no in zip(
        detector.equalize(sent.y, sent.h, sent.no).numpy(), sent.x, sent.y, sent.H, sent.no
    ):
        exact = np.linalg.solve(H.conj().T @ H + no * np.eye(H.shape[1]), H.conj().T @ y.ravel())
        assert np.linalg.norm(estimate.ravel() - exact) < 0.1 * np.linalg.norm(exact - x.ravel())


def test_one_null_mode_costs_256_qam_no_error_at_60_db():
    scheme = so.IndexModulation(so.DelayDopplerGrid(16, 8), "none", modulation="256qam")
    config.seed = 60
    sent, chosen = array_frames(scheme, 100, 60.0, 2, 2, correlation=0.5), [51, 93]
    for h in sent.h[chosen]:
        weakest = np.linalg.svd(reference.dense_array_channel(scheme.grid, h), compute_uv=False)[-2:] ** 2
        assert weakest[1] < 1e-7 and weakest[0] > 1e-4
    llrs = so.EPDetector(scheme, solver="banded", chunk_size=2)(sent.y[chosen], sent.h[chosen], no=sent.no[chosen])
    assert not error_rates(sent.bits[chosen], llrs).any()
