import numpy as np
import pytest
import tensorflow as tf

import sionna_otfs as so
from tests.support import DOUBLE, PAPER, assert_mean, error_rates, frames, random_paths

FORMATS = ["frame_cp", "symbol_cp", "zero_padding"]
PILOTED = so.IndexModulation(PAPER, pilot=so.EmbeddedPilot())


def smoothed(scheme=PILOTED, **options):
    model = random_paths(scheme.grid)
    return so.SmoothedEstimator(scheme, model.max_delay, model.max_doppler, **options)


def squared_errors(h, sent):
    return np.sum(np.abs(h - sent.h) ** 2, axis=2).mean(axis=1)


@pytest.mark.parametrize(("frame_format", "cls"), list(zip(FORMATS, [so.MLJSAPD, so.EPDetector, so.LMMSEDetector])))
def test_without_noise_the_threshold_is_exact_on_the_grid_and_the_bits_return(frame_format, cls):
    grid = so.DelayDopplerGrid(20, 8, prefix_length=3, frame_format=frame_format)
    scheme = so.IndexModulation(grid, pilot=so.EmbeddedPilot())
    model = random_paths(grid, 3, 900, 3, fractional_delay=False, fractional_doppler=False, grid=grid, **DOUBLE)
    sent = frames(scheme, 8, None, model, 4, 0, **DOUBLE)
    assert np.ptp(sent.paths.doppler) > 0
    h, err_var = so.ThresholdEstimator(scheme, 4, **DOUBLE)(sent.y, no=0.0)
    np.testing.assert_allclose(h, sent.h, atol=1e-10)
    assert not np.any(err_var)
    assert not error_rates(sent.bits, cls(scheme, hard_out=True, **DOUBLE)(sent.y, h, no=0.0)).any()


def test_noise_alone_passes_the_threshold_at_the_stated_rate():
    sent = frames(PILOTED, 500, 0.3, so.FixedPaths([0], [0], [0]))
    estimator = so.ThresholdEstimator(PILOTED, threshold=2.0)
    h = estimator(sent.y, no=0.3)[0].numpy()[:, 8:]
    assert_mean(np.sum(np.abs(np.fft.fft(h, axis=1)) > 1, axis=(1, 2)), 9 * 16 * np.exp(-4))
    assert_mean(estimator.estimate_noise(sent.y).numpy(), 0.3, slack=0.02)  # a sample median is a little high


@pytest.mark.parametrize("frame_format", FORMATS)
def test_smoothing_follows_fractional_doppler(frame_format):
    scheme = so.IndexModulation(so.DelayDopplerGrid(frame_format=frame_format), pilot=so.EmbeddedPilot())
    sent = frames(scheme, 16, 1e-7)
    assert squared_errors(smoothed(scheme)(sent.y, no=1e-7)[0], sent).mean() < 1e-6
    assert squared_errors(so.ThresholdEstimator(scheme)(sent.y, no=1e-7)[0], sent).mean() > 1e-3


def test_error_variance_noise_estimate_and_refinement():
    sent, estimator = frames(PILOTED, 150, 0.04), smoothed()
    assert_mean(estimator.estimate_noise(sent.y).numpy(), 0.04)
    errors = []
    for decided in (None, sent.x):
        h, err_var = estimator(sent.y, no=0.04, x=decided)
        errors.append(squared_errors(h, sent))
        # The prior is flat in Doppler and the paths are not, which is worth a tenth or so.
        assert_mean(errors[-1], err_var.numpy()[:, 0].sum(axis=1).mean(), slack=0.15)
    assert errors[1].mean() < 0.5 * errors[0].mean()  # the frame has 3.2 times the pilot's energy


SNRS_DB = np.array([0, 14, 30, 60])


def at_each_snr(scheme, count, model):
    return frames(scheme, count * SNRS_DB.size, np.repeat(10 ** (-SNRS_DB / 10), count), model)


def assert_calibrated(estimate, sent, factor):
    """At each SNR, the real error is within `factor` of the stated one. Sampling accounts for about 1.15 of it."""
    real, stated = (
        np.reshape(x, (SNRS_DB.size, -1)).mean(axis=1) for x in (abs(estimate[0] - sent.h) ** 2, estimate[1])
    )
    assert np.all(np.abs(np.log(real / stated)) < np.log(factor)), real / stated


@pytest.mark.parametrize(
    ("frame_format", "num_symbols", "speed_kmh"),
    [("frame_cp", 16, 300), ("symbol_cp", 8, 30), ("zero_padding", 4, 1000), ("symbol_cp", 8, 0)],
)
def test_both_know_their_error(frame_format, num_symbols, speed_kmh):
    grid = so.DelayDopplerGrid(32, num_symbols, frame_format=frame_format)
    scheme, model = so.IndexModulation(grid, pilot=so.EmbeddedPilot()), random_paths(grid, speed_kmh=speed_kmh)
    sent = at_each_snr(scheme, 100, model)
    for estimator in (so.ThresholdEstimator(scheme), so.SmoothedEstimator(scheme, model.max_delay, model.max_doppler)):
        assert_calibrated(estimator(sent.y, no=sent.no), sent, 1.6)


def test_the_thresholds_error_is_known_frame_by_frame_and_sample_by_sample():
    sent, estimator = frames(PILOTED, 30, 1e-5), so.ThresholdEstimator(PILOTED)
    h, err_var = estimator(sent.y, no=1e-5)
    real, stated = (np.sum(x, axis=2)[:, 8:].reshape(-1, 16, 64) for x in (abs(h - sent.h) ** 2, err_var))
    np.testing.assert_allclose(stated.mean(axis=(1, 2)), real.mean(axis=(1, 2)), rtol=0.15)
    np.testing.assert_allclose(stated.mean(axis=(0, 2)), real.mean(axis=(0, 2)), rtol=0.15)
    # What the detector is told is what it meets: the data that the estimate fails to explain.
    left = sent.y - so.OTFSDemodulator(PAPER)(so.ApplyTaps()(so.OTFSModulator(PAPER)(sent.x), h))
    met = np.sum(np.abs(left) ** 2, axis=(1, 2)) / PILOTED.num_data_units
    assert_mean(met / estimator.effective_noise(1e-5, err_var).numpy(), 1.0, slack=0.05)


def test_the_thresholds_coded_errors_do_not_rise_with_the_snr():
    grid = so.DelayDopplerGrid(32, 8, prefix_length=4)
    scheme = so.IndexModulation(grid, "none", modulation="16qam", pilot=so.EmbeddedPilot())
    options = {"precursor": 1, "csi": so.ThresholdEstimator(scheme, 5), "code": so.LDPCCode(0.5, 10)}
    link = so.OTFSLink(scheme, random_paths(grid, max_delay=2), so.LMMSEDetector(scheme), "symbol", **options)
    failed = (error_rates(*link(300, np.repeat([20.0, 60.0], 150))) > 0).reshape(2, -1).sum(axis=1)
    assert failed[1] < failed[0]


def test_refinement_knows_its_error_whatever_the_decisions(rng):
    scheme = so.IndexModulation(so.DelayDopplerGrid(64, 4), "none", modulation="16qam", pilot=so.EmbeddedPilot())
    sent, estimator, mapper = at_each_snr(scheme, 40, None), smoothed(scheme), so.IMMapper(scheme)
    h, err_var = estimator(sent.y, no=sent.no)
    decided = so.LMMSEDetector(scheme, solver="cg")(sent.y, h, no=estimator.effective_noise(sent.no, err_var)) > 0
    for bits in (decided, sent.bits, tf.not_equal(sent.bits > 0, rng.random(sent.bits.shape) < 0.1)):
        assert_calibrated(estimator(sent.y, no=sent.no, x=mapper(bits)), sent, 1.7)


def test_what_the_estimators_refuse():
    with pytest.raises(ValueError, match="needs a pilot"):
        so.ThresholdEstimator(so.IndexModulation(PAPER))
    with pytest.raises(ValueError, match=r"guard of 4 delay bins is shorter than the channel's 9 taps.*at least 8"):
        smoothed(so.IndexModulation(PAPER, pilot=so.EmbeddedPilot(4)))
    with pytest.raises(ValueError, match="half the symbol rate, 7500 Hz"):
        so.SmoothedEstimator(PILOTED, 0.0, 8000.0)
