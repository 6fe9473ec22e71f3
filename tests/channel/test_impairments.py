"""The direct path, and the faults of the oscillator."""

import keras
import numpy as np
import pytest
from scipy import integrate
from sionna.phy import config

import sionna_otfs as so
from tests.support import DOUBLE, SMALL, assert_mean, error_rates, random_paths

FLAT, AWGN = so.DelayDopplerGrid(8, 2, prefix_length=0), so.FixedPaths([1], [0], [0])


def rice_ber(snr, k, branches=1):
    """Of BPSK, by Craig's form of Q and the moment generating function of the power."""

    def mgf(angle):
        s = snr / np.sin(angle) ** 2
        return ((1 + k) / (1 + k + s) * np.exp(-k * s / (1 + k + s))) ** branches

    return integrate.quad(mgf, 0, np.pi / 2, epsabs=0)[0] / np.pi


@pytest.mark.parametrize("num_rx", [1, 2])
def test_a_rician_link_meets_the_closed_form(num_rx):
    scheme, antennas = so.IndexModulation(FLAT, "none", modulation="bpsk"), so.Antennas(1, 2) if num_rx > 1 else None
    channel = random_paths(FLAT, 2, 0, 0, k_factor_db=6.0, antennas=antennas)
    otfs = so.Link(scheme, channel, so.GenieDetector(scheme, chunk_size=1000), precursor=0)
    for link, snr_db in ((otfs, 0.0), (otfs, 40.0), (so.OFDMLink(FLAT, channel, "bpsk", precursor=0), 40.0)):
        trial = link.simulate(4000, snr_db, importance_sampling=snr_db > 0)
        assert_mean(error_rates(*trial[:2]) * trial.weight.numpy(), rice_ber(10 ** (snr_db / 10), 10**0.6, num_rx))


def test_the_direct_path_has_its_own_shift_and_keeps_its_power_under_correlation():
    options = {"k_factor_db": 10 * np.log10(3), "direct_doppler": -2000.0, "antennas": so.Antennas(2, 2, 0.9)}
    channel, scheme = random_paths(SMALL, **options), so.IndexModulation(SMALL)
    weighted = so.Link(scheme, channel, so.GenieDetector(scheme)).draw(8, 20.0, True)[1].paths
    for gain, delay, doppler in (channel(8), weighted):
        np.testing.assert_allclose(np.abs(gain[..., 4]) ** 2, 0.75, rtol=1e-5)
        assert not np.any(delay[..., 4]) and np.all(doppler[..., 4] == -2000) and channel.max_doppler == 2000
    with pytest.raises(so.ScenarioError, match="needs a direct path"):
        so.load_scenario({"channel": {"direct_doppler_hz": 100}})
    with pytest.raises(so.ScenarioError, match="no direct path"):
        so.load_scenario({"channel": {"k_factor_db": 3}, "detector": {"kind": "union_bound"}})


@pytest.mark.parametrize("offset", [0.02, -0.3])
def test_ofdms_interference_under_an_offset_meets_its_theory(offset):
    """A subcarrier keeps sin(pi e) / (M sin(pi e / M)) of its amplitude, and the rest of the power leaks."""
    impairments = so.Impairments(offset * SMALL.subcarrier_spacing)
    frames = so.OFDMLink(SMALL, AWGN, precursor=0, impairments=impairments, **DOUBLE).frames(200, 200.0)
    x, y = frames.x.numpy(), frames.y.numpy()
    middles = np.arange(8)[:, None] * 24 + 8 + 7.5
    kept = np.sinc(offset) / np.sinc(offset / 16)
    leaked = np.abs(y - kept * np.exp(2j * np.pi * offset * middles / 16) * x) ** 2
    assert_mean(leaked.mean(axis=(1, 2)), 1 - kept**2)


def test_phase_noise_has_a_lorentzian_line():
    r = so.PhaseNoise(SMALL, 500.0)(np.ones((4000, 2, SMALL.num_time_samples))).numpy()
    np.testing.assert_array_equal(r[:, 0], r[:, 1])
    for lag in (10, 100):
        assert_mean((r[:, 0, 20 + lag] * r[:, 0, 20].conj()).real, np.exp(-np.pi * 500 * lag / SMALL.bandwidth))


def test_perfect_csi_knows_the_oscillator_unless_told_otherwise(tmp_path):
    scheme = so.IndexModulation(SMALL, "none")
    for known in (True, False):
        options = {"precursor": 0, "impairments": so.Impairments(1500.0, 20.0, known)}
        so.Link(scheme, AWGN, so.GenieDetector(scheme), **options).save(tmp_path / "link.keras")
        for link in (keras.saving.load_model(tmp_path / "link.keras"), so.OFDMLink(SMALL, AWGN, **options)):
            trial = link.simulate(8, 30.0)
            assert (error_rates(*trial[:2]).max() == 0) == known == (not np.any(trial.csi_error))


def test_a_link_rotates_its_samples_as_the_layer_does():
    scheme, taken = so.IndexModulation(SMALL), []
    for impairments in (None, so.Impairments(321.0)):
        config.seed = 4
        taken.append(
            so.Link(scheme, random_paths(SMALL), so.GenieDetector(scheme), impairments=impairments).frames(2, 200)
        )
    r = so.FrequencyOffset(SMALL, 321.0)(so.ApplyTaps()(so.Modulator(SMALL)(taken[0].x), taken[0].h))
    np.testing.assert_allclose(so.Demodulator(SMALL)(r), taken[1].y, atol=1e-5)


def test_a_scenarios_estimator_allows_for_the_offset():
    tables = {"pilot": {"kind": "embedded"}, "csi": {"kind": "smoothed"}, "channel": {"speed_kmh": 0}}
    scenario = so.load_scenario(tables | {"impairments": {"frequency_offset_hz": -800}})
    link = scenario.curves[0].systems[None].build()
    assert link.csi.max_doppler == 800 and link.impairments == so.Impairments(-800.0)
