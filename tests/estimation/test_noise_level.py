"""What an estimator's model lacks is taken for noise, and is never amplified."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs.waveform.shaped import AmplifierKeys
from tests.support import random_paths

GRID = so.DelayDopplerGrid(32, 16)
PHASE_NOISE = {"impairments": so.Impairments(linewidth=10.0)}


def piloted(pilot, grid=GRID):
    return so.IndexModulation(grid, "none", modulation="16qam", pilot=pilot)


def frames_of(scheme, channel, snr_db, count=32, **options):
    config.seed = 1  # the same channels at each SNR
    return so.Link(scheme, channel, so.GenieDetector(scheme), "symbol", **options).frames(count, snr_db)


def error_of(h, frames):
    return np.sum(np.abs(h - frames.h) ** 2, axis=2).mean()


@pytest.mark.parametrize(
    ("speed_kmh", "band_hz", "options", "is_refined"),
    [
        (1000, 3710, PHASE_NOISE, False),
        (3, 4000, PHASE_NOISE, False),  # the basis fills all 16 readings, and leaves none for the noise alone
        (3, 4000, PHASE_NOISE, True),
        (1000, 3710, {"impairments": so.Impairments(1500.0)}, False),
        (1000, 3710, {"before_channel": [so.PowerAmplifier(9.0)]}, False),
    ],
    ids=["phase noise", "wide band", "refined", "offset", "amplifier"],
)
def test_the_error_does_not_rise_with_the_snr_and_is_known(speed_kmh, band_hz, options, is_refined):
    scheme, channel, errors = piloted(so.EmbeddedPilot(power_db=15)), random_paths(GRID, speed_kmh=speed_kmh), []
    estimator = so.SmoothedEstimator(scheme, channel.max_delay, band_hz)
    for snr_db in (30.0, 60.0):
        frames = frames_of(scheme, channel, snr_db, **options)
        h, err_var = estimator(frames.y, no=frames.no, x=frames.x if is_refined else None)
        errors.append(error_of(h, frames))
    assert errors[1] < 1.2 * errors[0]  # with N0 alone it was up to 3,000 times as large
    if options is PHASE_NOISE:
        assert 0.4 < errors[1] / np.sum(err_var, axis=2).mean() < 2.5


@pytest.mark.parametrize("speed_kmh", [300, 1500])
def test_a_channel_within_the_model_is_not_taken_for_noise(speed_kmh):
    scheme, channel = piloted(so.EmbeddedPilot()), random_paths(GRID, speed_kmh=speed_kmh)
    estimator, frames = (
        so.SmoothedEstimator(scheme, channel.max_delay, channel.max_doppler),
        frames_of(scheme, channel, 40.0, 200),
    )
    levels = estimator._noise_levels(estimator.read_pilot(frames.y), 1e-4 * estimator.noise_gain).numpy()
    assert np.count_nonzero(levels.max(axis=(1, 2)) > 1) <= 1  # chance gives two once in 5,000 runs


def test_a_superimposed_pilots_detector_is_told_the_noise_that_it_meets():
    scheme, channel = piloted(so.SuperimposedPilot()), random_paths(GRID)
    estimator = so.SmoothedEstimator(scheme, channel.max_delay, channel.max_doppler)
    frames = frames_of(scheme, channel, 60.0, 8, **PHASE_NOISE)
    h, err_var = estimator(frames.y, no=frames.no, x=frames.x)
    met = np.mean(np.abs(frames.y - so.Demodulator(GRID)(so.ApplyTaps()(so.Modulator(GRID)(frames.x), h))) ** 2)
    assert met > 100e-6 and 0.7 < met / np.mean(estimator.effective_noise(frames.no, err_var)) < 1.4


def test_a_scenario_lets_a_still_channel_follow_its_phase_noise():
    tables = {"pilot": {"kind": "embedded"}, "csi": {"kind": "smoothed"}, "channel": {"speed_kmh": 0}}
    plain, noisy = (
        so.load_scenario(tables | {"impairments": {"linewidth_hz": hertz}}).curves[0].systems[None] for hertz in (0, 10)
    )
    frames = frames_of(noisy.scheme, random_paths(noisy.grid, speed_kmh=0), 60.0, **PHASE_NOISE)
    still, following = (error_of(one.csi.build(one)(frames.y, no=frames.no)[0], frames) for one in (plain, noisy))
    assert following < still / 3


@pytest.mark.parametrize("keys", [{}, {"smoothness": 1000}, {"smoothness": 1, "max_phase": 0.5}])
def test_scenarios_know_the_amplifiers_curve(keys):
    amplifier, powers = so.PowerAmplifier(3.0, **keys), np.logspace(-2, 2, 9)
    assert isinstance(amplifier.keys, AmplifierKeys)
    np.testing.assert_allclose(amplifier.keys.gain(powers), amplifier(powers**0.5 + 0j, 1.0) / powers**0.5, atol=1e-5)


@pytest.mark.parametrize("backoff_db", [3, 6, 12])
def test_the_default_pilot_passes_the_amplifier_as_the_data_does(backoff_db):
    tables = {"grid": {"num_delay_bins": 32}, "scheme": {"kind": "none", "modulation": "16qam"}}
    tables |= {"pilot": {"kind": "embedded"}, "csi": {"kind": "smoothed"}, "detector": {"kind": "genie"}}
    system = so.load_scenario(tables | {"amplifier": {"backoff_db": backoff_db}}).curves[0].systems[None]
    scheme, channel = piloted(so.EmbeddedPilot(8)), random_paths(GRID)
    estimator = so.SmoothedEstimator(scheme, channel.max_delay, channel.max_doppler)
    options = {"before_channel": [so.PowerAmplifier(backoff_db)]}
    with pytest.warns(UserWarning, match="which suits it"):
        link = so.Link(scheme, channel, so.GenieDetector(scheme), "symbol", csi=estimator, **options)
    assert link.scheme == link.csi.scheme == link.detector.scheme == system.scheme != scheme
    clipped, suited = frames_of(scheme, channel, 60.0, 8, **options), link.frames(8, 60.0)
    errors = [error_of(csi(one.y, no=one.no)[0], one) for csi, one in ((estimator, clipped), (link.csi, suited))]
    # A tenth of the error, and less than the distortion that the data meets anyway
    assert errors[1] < min(errors[0] / 10, 10 ** (-1.5 - backoff_db / 8))


def test_a_linear_amplifier_or_a_chosen_power_leaves_the_pilot_alone():
    for pilot, backoff_db in (({}, 30), ({"power_db": 25}, 6)):
        tables = {"pilot": {"kind": "embedded"} | pilot, "amplifier": {"backoff_db": backoff_db}}
        assert so.load_scenario(tables).curves[0].systems[None].scheme.pilot.power_db == pilot.get("power_db")


def test_the_superimposed_pilot_grows_where_its_first_fit_is_harder():
    def share(**tables):
        tables = {"scheme": {"kind": "none", "modulation": "16qam"}, "pilot": {"kind": "superimposed"}} | tables
        scheme = so.load_scenario(tables).curves[0].systems[None].scheme
        return scheme.pilot.share(scheme)

    assert share() == share(waveform={"kind": "cp-ofdm"}, code={"kind": "ldpc"}) == 0.2
    assert share(waveform={"kind": "cp-ofdm"}) == share(waveform={"kind": "dft-s-ofdm"}) > 0.45
    assert 0.3 < share(channel={"speed_kmh": 800}) < 0.4 and 0.3 < share(antennas={"num_tx": 2, "num_rx": 2}) < 0.4


def test_an_amplifiers_distortion_is_noise_for_the_detector_and_not_for_an_embedded_pilot():
    """The pilot's guard holds no data to distort."""
    config.seed, grid, told = 1, so.DelayDopplerGrid(32, 4, prefix_length=0), {}
    scheme = so.IndexModulation(grid, "none", pilot=so.EmbeddedPilot(power_db=0.0))

    class Flat(so.Estimator):
        def estimate(self, y, no):
            told["estimator"] = no
            return tf.ones([len(y), grid.num_time_samples, 1], y.dtype), 0.0

    def detector(y, h, no):
        told["detector"] = no
        return so.IMDemapper(scheme)(y, no)

    options = {"csi": Flat(scheme, 1), "before_channel": [so.PowerAmplifier(0.0)], "precursor": 0}
    so.Link(scheme, so.FixedPaths([1], [0], [0]), detector, "symbol", **options)(2, 60.0)
    assert np.allclose(told["estimator"], 1e-6, rtol=1e-3) and np.all(told["detector"] > 1e-3)
