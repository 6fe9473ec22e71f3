"""The built-in metrics: the achievable rate, the throughput and the time for a frame."""

from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from scipy.optimize import minimize_scalar
from scipy.stats import entropy

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.results.metrics import Batch, Rate
from sionna_otfs.results.statistics import Moments
from sionna_otfs.sweep.batches import _as_llrs
from tests.sweep.fakes import FakePool, fake_run

QUIET = {"workers": 0, "progress": False}
SMALL = {"num_delay_bins": 8, "num_doppler_bins": 4}


def rate_of(llrs, bits, cuts=()):
    batch = Batch(None, SimpleNamespace(sent_bits=bits), None, tf.constant(llrs, tf.float32))
    values = np.stack(Rate().measure(batch), axis=1).astype(float)
    return Rate().estimate_from(sum(map(Rate().moments_of, np.split(values, cuts)), Moments()), len(bits))


@pytest.mark.parametrize("scale", [0.03, 1, 1.4, 700])
def test_the_rate_is_that_of_the_best_scale_for_all_frames_together(scale, rng):
    bits, snr = rng.integers(0, 2, (60, 50)), rng.exponential(3, (60, 1))
    llrs = scale * 4 * snr * (2 * bits - 1 + rng.normal(size=bits.shape) / np.sqrt(2 * snr))
    llrs[:20] *= 3  # the first batch alone would choose another scale
    loss = minimize_scalar(lambda x: np.logaddexp(0, np.exp(x) * (1 - 2 * bits) * llrs).mean(), bounds=(-12, 6)).fun
    assert rate_of(llrs, bits).value == pytest.approx(1 - loss / np.log(2), abs=1e-3)
    assert rate_of(llrs, bits, [20, 21]) == pytest.approx(rate_of(llrs, bits))


def test_decisions_have_the_rate_of_a_binary_symmetric_channel(rng):
    bits, flips = rng.integers(0, 2, (40, 50)), rng.random((40, 50)) < 0.1
    expected = 1 - entropy([flips.mean(), 1 - flips.mean()], base=2)
    for llrs in (_as_llrs(tf.constant(bits ^ flips, tf.float32)), np.where(bits ^ flips, np.inf, -np.inf)):
        assert rate_of(llrs, bits).value == pytest.approx(expected, abs=0.02 if np.isinf(llrs).any() else 1e-3)
    assert rate_of(np.where(bits, 1e4, -1e4), bits)[::2] == (1, 1) and rate_of(0.0 * bits, bits).value < 1e-6


def test_on_awgn_the_rates_are_the_known_ones():
    curves = [
        {"label": "QPSK", "scheme": {"kind": "none"}, "detector": {"kind": "genie"}},
        {"label": "BPSK", "scheme": {"modulation": "bpsk"}, "waveform": {"kind": "ofdm"}, "code": {"kind": "ldpc"}},
    ]
    sweep = {"snr_db": 0, "min_frames": 2000, "max_frames": 2000, "metrics": ["rate"]}
    rows = so.run_scenario(
        {"grid": SMALL, "channel": {"kind": "awgn"}, "sweep": sweep, "curve": curves}, **QUIET
    ).rows()
    for row, truth in zip(rows, (0.972, 0.721)):
        assert abs(row["rate"] - truth) < row["rate_high"] - row["rate_low"] < 0.025  # four standard errors


def test_under_importance_sampling_the_rate_is_weighted():
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4), "none")
    link = so.Link(
        scheme, so.RandomPaths(1, 4e9, 0.0, 0.0), so.GenieDetector(scheme, hard_out=True), "symbol", precursor=0
    )
    options = {"min_frames": 2048, "max_frames": 2048, "importance_sampling": True}
    (row,) = so.run_sweep({"flat": link}, 20, metrics=["rate"], **options, **QUIET).rows()
    power, (noise, weights) = np.geomspace(1e-6, 3, 4000)[:, None], np.polynomial.hermite_e.hermegauss(60)
    loss = np.logaddexp(0, -200 * power - 2 * np.sqrt(100 * power) * noise) @ weights / weights.sum() / np.log(2)
    truth = 2 - 2 * np.trapezoid(loss * np.exp(-power[:, 0]), power[:, 0])
    assert abs(row["rate"] - truth) < row["rate_high"] - row["rate_low"] < (2 - truth) / 3


@pytest.mark.parametrize("cls", [so.MLDetector, so.CMPD])
def test_a_detector_with_a_rule_of_its_own_keeps_its_decisions_and_gives_its_soft_llrs(cls):
    scheme = so.IndexModulation(so.DelayDopplerGrid(4, 2, prefix_length=1), "delay", 4, 1)
    link = so.Link(scheme, so.FixedPaths([1, 0.7], [0, 1 / 60e3], [0, 0]), cls(scheme, hard_out=True), precursor=0)
    given = link.frames(30, 0.0)[3:]
    reception = link.receiver.receive(*given, needs_llrs=True)
    np.testing.assert_allclose(reception.llrs, cls(scheme)(*given), atol=1e-4)
    assert np.array_equal(reception.bits, link.detector(*given)) and link.detector.hard_out


@pytest.mark.parametrize(
    "tables",
    [
        {"code": {"kind": "ldpc", "num_outer_iter": 2}, "detector": {"kind": "ep"}},
        {"code": {"kind": "ldpc"}, "pilot": {"kind": "superimposed"}, "csi": {"kind": "smoothed"}},
    ],
)
def test_llrs_that_have_learnt_from_the_decoder_give_no_rate(tables):
    with pytest.raises(so.ScenarioError, match="no achievable rate"):
        so.load_scenario(tables | {"sweep": {"metrics": "rate"}})


def test_a_finished_run_gains_the_throughput_and_the_time_but_not_the_rate(tmp_path):
    sweep = {"snr_db": [3, 90], "max_frames": 100}
    before = fake_run({"sweep": sweep}, tmp_path).rows()
    assert "throughput" not in before[0]
    assert so.plot_results(so.load_results(tmp_path), metric="throughput").axes[0].get_yscale() == "linear"
    rows = fake_run({"sweep": sweep | {"metrics": ["Time", "throughput"]}}, tmp_path, pool := FakePool()).rows()
    assert pool.tasks == [] and before[0].items() < rows[0].items() and so.load_results(tmp_path).rows() == rows
    sent = 640 / 1032 / 1.4  # the pulse has a roll-off of 0.4
    assert rows[0]["throughput"] == pytest.approx(sent * (1 - rows[0]["frame_errors"] / 100))
    assert rows[1]["throughput_low"] == pytest.approx(sent * 0.97, rel=1e-3) and rows[1]["throughput"] == sent
    assert rows[0]["time"] == pytest.approx(0.01 / 64)  # the second batch is cut short, and takes as long
    assert main(["plot", str(tmp_path), "--metric", "time", "--out", str(tmp_path / "time.svg")]) == 0
    with pytest.raises(so.ScenarioError, match=r"sweep.metrics was \[\] and is now \['rate'\]"):
        fake_run({"sweep": sweep | {"metrics": ["rate"]}}, tmp_path)


def test_the_operations_of_ep_and_lmmse():
    plain = so.IndexModulation(so.DelayDopplerGrid(64, 16), "none", modulation="16qam")
    more, fewer = (so.operation_counts(plain, 9, "lmmse", num_steps=steps) for steps in (5, 4))
    # G and its adjoint, an FFT of 64 points and its inverse at 192 butterflies each, its gains, and 8 vector operations
    assert more.multiplications - fewer.multiplications == 2 * 4 * 9 * 1024 + 16 * 2 * 4 * 192 + 2 * 1024 + 8 * 2 * 1024
    assert more.exponentials == so.operation_counts(plain, 9, "ep").exponentials == 16 * 1024
    size = 2048  # the products of Cholesky's loops, and as many for the factor's inverse
    loops = 2 * sum((size - column) * column for column in range(size))
    assert so.operation_counts(plain, 9, "ep", solver="dense").multiplications == pytest.approx(loops, rel=1e-3)
    with pytest.raises(ValueError, match="solver must be"):
        so.operation_counts(plain, 9, "ep", solver="auto")
