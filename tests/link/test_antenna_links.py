import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from tests import reference
from tests.support import DOUBLE, SMALL, assert_mean, error_rates, random_paths

FLAT = so.DelayDopplerGrid(8, 2, prefix_length=0)


def flat(num_tx, num_rx, correlation=0.0):
    return random_paths(FLAT, 1, 0, 0, antennas=so.Antennas(num_tx, num_rx, correlation))


def weighted_rates(link, count, snr_db, importance_sampling=True):
    trial = link.simulate(count, snr_db, importance_sampling)
    return error_rates(*trial[:2]) * trial.weight.numpy()


@pytest.mark.parametrize("num_rx", [2, 4])
def test_receive_diversity_meets_the_closed_form(num_rx):
    scheme = so.IndexModulation(FLAT, "none", modulation="bpsk")
    link = so.Link(scheme, flat(1, num_rx), so.EPDetector(scheme, solver="cg", chunk_size=500), "ebno", precursor=0)
    assert_mean(weighted_rates(link, 3000, -3.0, False), reference.diversity_ber(10**-0.3, num_rx))
    for one in (link, so.OFDMLink(FLAT, flat(1, num_rx), "bpsk", precursor=0)):
        assert_mean(weighted_rates(one, 3000, 40.0), reference.diversity_ber(1e4, num_rx))


def test_importance_sampling_follows_correlation_at_both_ends():
    """The genie's BER is that of branches with the eigenvalues of the receiver's correlation, 1.8 and 0.2."""
    scheme = so.IndexModulation(FLAT, "none", modulation="bpsk")
    link = so.Link(scheme, flat(2, 2, 0.8), so.GenieDetector(scheme, chunk_size=500), "symbol", precursor=0)
    expected = (1.8 * reference.rayleigh_ber(1800) - 0.2 * reference.rayleigh_ber(200)) / 1.6
    assert_mean(weighted_rates(link, 5000, 30.0), expected)


@pytest.mark.parametrize("profile", ["TDL-B", "TDL-E"])
def test_weights_undo_the_proposals_of_a_tdl_array(profile):
    channel = so.GaussianTDL(profile, 1e-6, 4e9, 100.0, antennas=so.Antennas(2, 2, 0.6))
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 2), "none")
    for link in (so.Link(scheme, channel, lambda y, h, no: None), so.OFDMLink(scheme.grid, channel)):
        (weighted, fading), plain = link.draw(3000, 10.0, True), link.frames(6000, 3.0)
        fades = [np.exp(-2 * np.sum(np.abs(x.h[:, :, 0, 10]) ** 2, axis=(1, 2))) for x in (weighted, plain)]
        assert_mean(fading.weight.numpy(), 1.0)
        assert_mean(
            fading.weight.numpy() * fades[0], fades[1].mean(), slack=4 * fades[1].std() / fades[1].mean() / 6000**0.5
        )
        assert np.std(fading.weight) > 0.3


def test_ofdms_two_receivers_agree_on_a_still_channel_and_part_on_a_fast_one():
    def llrs(receiver, speed_kmh, snr_db):
        channel = random_paths(SMALL, 4, speed_kmh, antennas=so.Antennas(2, 3, 0.3), **DOUBLE)
        link = so.OFDMLink(SMALL, channel, "16qam", receiver=receiver, hard_out=False, **DOUBLE)
        config.seed = 3
        return link(4, snr_db)

    np.testing.assert_allclose(llrs("one_tap", 0, 5.0)[1], llrs("lmmse", 0, 5.0)[1], atol=1e-6)
    assert error_rates(*llrs("one_tap", 1000, 60.0)).min() > 0 == error_rates(*llrs("lmmse", 1000, 60.0)).max()


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_a_coded_link_of_two_users_is_saved_and_gains_from_the_turbo_loop(waveform, tmp_path):
    scheme = so.IndexModulation(SMALL, "none", modulation="16qam")
    channel = random_paths(SMALL, antennas=so.Antennas(2, 2, num_users=2))
    options = {"code": so.LDPCCode(0.5, 8), "user_powers_db": [0, -3], "num_outer_iter": 3}
    if waveform == "ofdm":
        so.OFDMLink(SMALL, channel, "16qam", **options).save(tmp_path / "link.keras")
    else:
        so.Link(scheme, channel, so.EPDetector(scheme, 2, solver="cg"), **options).save(tmp_path / "link.keras")
    link, rates = keras.saving.load_model(tmp_path / "link.keras"), []
    for link.num_outer_iter in (1, 3):
        config.seed = 1
        bits, decided = link(24, 7.0 if waveform == "otfs" else 9.0)
        rates.append(np.mean(bits != decided, axis=(0, 2, 3)))
    assert bits.shape == (24, 2, 1, 256) and rates[1].sum() < 0.8 * rates[0].sum() and rates[0][0] < rates[0][1]


def test_a_scenario_counts_each_users_errors(tmp_path):
    """Zero forcing of two users on two antennas leaves each one Rayleigh branch, and LMMSE is a little better."""
    scenario = {
        "grid": {"num_delay_bins": 8, "num_doppler_bins": 2},
        "antennas": {"num_tx": 2, "num_rx": 2, "num_users": 2, "user_powers_db": [0, 20]},
        "channel": {"num_paths": 1, "max_delay_samples": 0, "precursor": 0, "speed_kmh": 0},
        "waveform": {"kind": "ofdm"},
        "sweep": {"snr_db": 13, "batch_size": 1000, "max_frames": 4000, "target_frame_errors": 4000},
    }
    so.run_scenario(scenario, tmp_path, workers=0, progress=False)
    (row,) = so.load_results(tmp_path).rows()
    assert row["user_1_ber_low"] < reference.rayleigh_ber(10**1.3 / 2) < 1.1 * row["user_1_ber_high"]
    assert row["user_2_ber_low"] < 0.03 * row["user_1_ber"] and not row["note"]
    assert row["user_1_bit_errors"] + row["user_2_bit_errors"] == row["bit_errors"]
    assert "user_2_ber_high" in (tmp_path / "results.csv").read_text().splitlines()[0]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"detector": {"kind": "ml"}, "grid": {"num_delay_bins": 8, "num_doppler_bins": 4}}, "2 transmit antennas"),
        ({"grid": {"num_delay_bins": 1024, "num_doppler_bins": 64}, "detector": {"kind": "cmpd"}}, 'edges.*"ep"'),
        ({"detector": {"kind": "mrc"}}, "MRCDetector is for one antenna"),
        ({"detector": {"kind": "union_bound"}, "channel": {"k_factor_db": 3}}, "no direct path"),
        ({"channel": {"kind": "awgn"}}, "one antenna at each end"),
        ({"pilot": {"kind": "embedded", "num_tx": 1}, "csi": {"kind": "smoothed"}}, "2 transmit antennas apart"),
    ],
)
def test_a_scenario_is_refused_before_it_runs(tables, message):
    with pytest.raises(so.ScenarioError, match=message):
        so.load_scenario({"antennas": {"num_tx": 2, "num_rx": 2}} | tables)


def test_each_receive_antenna_is_estimated():
    scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8), pilot=so.EmbeddedPilot())
    channel = random_paths(scheme.grid, antennas=so.Antennas(1, 2))
    csi = so.SmoothedEstimator(scheme, channel.max_delay, channel.max_doppler)
    link = so.Link(scheme, channel, lambda y, h, no: tf.zeros([4, 1, scheme.num_bits]), csi=csi, estimate_noise=True)
    for one in (link, so.OFDMLink(scheme.grid, channel, csi="smoothed")):
        trial = one.simulate(4, 40.0)
        assert np.all((trial.csi_error > 0) & (trial.csi_error < 0.03 * trial.channel_power))
