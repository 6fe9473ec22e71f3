import numpy as np
import pytest

import sionna_otfs as so
from tests.support import DOUBLE, PAPER, assert_mean, error_rates, frames, random_paths

FORMATS = ["frame_cp", "symbol_cp", "zero_padding"]
PILOTED = so.IndexModulation(PAPER, pilot=so.EmbeddedPilot())


def smoothed(scheme=PILOTED, **options):
    model = random_paths(scheme.grid)
    return so.SmoothedEstimator(scheme, model.max_delay, model.max_doppler, **options)


def squared_errors(h, sent):
    return np.sum(np.abs(h - sent.h) ** 2, axis=2).mean(axis=1)


@pytest.mark.parametrize("frame_format", FORMATS)
def test_without_noise_the_threshold_is_exact_on_the_grid_and_the_bits_return(frame_format):
    grid = so.DelayDopplerGrid(20, 8, prefix_length=3, frame_format=frame_format)
    scheme = so.IndexModulation(grid, pilot=so.EmbeddedPilot())
    model = random_paths(grid, 3, 900, 3, fractional_delay=False, fractional_doppler=False, grid=grid, **DOUBLE)
    sent = frames(scheme, 8, None, model, 4, 0, **DOUBLE)
    assert np.ptp(sent.paths.doppler) > 0
    h, err_var = so.ThresholdEstimator(scheme, 4, **DOUBLE)(sent.y, no=0.0)
    np.testing.assert_allclose(h, sent.h, atol=1e-10)
    assert not np.any(err_var)
    for cls in (so.MLJSAPD, so.EPDetector, so.LMMSEDetector):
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


def test_what_the_estimators_refuse():
    with pytest.raises(ValueError, match="needs a pilot"):
        so.ThresholdEstimator(so.IndexModulation(PAPER))
    with pytest.raises(ValueError, match=r"guard of 4 delay bins is shorter than the channel's 9 taps.*at least 8"):
        smoothed(so.IndexModulation(PAPER, pilot=so.EmbeddedPilot(4)))
    with pytest.raises(ValueError, match="half the symbol rate, 7500 Hz"):
        so.SmoothedEstimator(PILOTED, 0.0, 8000.0)
