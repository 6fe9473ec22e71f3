"""Sionna's UMa, UMi and RMa. These tests also guard the private attributes that hold their topology."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import cir_to_time_channel, gen_single_sector_topology, tr38901

import sionna_otfs as so
from tests.support import assert_mean

GRID = so.DelayDopplerGrid(32, 2, prefix_length=30)
CARRIER = 3.5e9


def model_of(name, rows, los, direction="uplink", **options):
    antennas = [tr38901.Antenna("single", "V", "omni", CARRIER) for _ in range(2)]
    options = {"enable_pathloss": False, "enable_shadow_fading": False} | options
    model = getattr(tr38901, name)(CARRIER, *["low"] * (name != "RMa"), *antennas, direction, **options)
    if rows:
        speeds = {"min_ut_velocity": 30.0, "max_ut_velocity": 30.0}
        model.set_topology(
            *gen_single_sector_topology(rows, 1, name.lower(), indoor_probability=0.0, **speeds), los=los
        )
    return model


def test_taps_are_those_of_sionnas_own_call():
    model = model_of("UMi", 1, True, "downlink")
    channel, to_taps = so.SionnaChannel(model), so.PathsToTaps(GRID, 12, rolloff=0)
    assert channel.max_doppler == pytest.approx(30 * CARRIER / 299_792_458, rel=1e-5) and channel.max_delay < 1e-5
    config.seed = 3
    h = channel(1, to_taps=to_taps)
    config.seed = 3
    config.tf_rng.uniform([1], dtype=tf.float64)  # the choice of a row
    gains, delays = model(1, GRID.num_time_samples, GRID.bandwidth)
    assert np.max(delays) > 0.1  # the padding
    np.testing.assert_allclose(h, cir_to_time_channel(GRID.bandwidth, gains, delays, -2, 9)[:, 0, 0, 0, 0], atol=1e-4)


def test_frames_are_independent_and_from_every_row_under_xla():
    model = model_of("RMa", 2, True, enable_pathloss=True)
    model.set_topology(ut_loc=tf.constant([[[50.0, 0, 1.5]], [[5000.0, 0, 1.5]]]), ut_orientations=tf.zeros([2, 1, 3]))
    channel, to_taps = so.SionnaChannel(model), so.PathsToTaps(GRID, 8)
    h = tf.function(lambda: channel(201, to_taps=to_taps)[:, 0], jit_compile=True)().numpy()
    powers = np.sum(np.abs(h) ** 2, axis=1)
    assert np.isfinite(h).all() and len(set(powers)) == 201
    assert_mean(powers > np.sqrt(powers.min() * powers.max()), 0.5)  # the rows are 50 dB apart


def test_a_link_refuses_taps_that_lose_the_late_paths():
    channel = so.SionnaChannel(model_of("UMa", 8, False, always_generate_lsp=True))
    with pytest.raises(ValueError, match=r"% of UMa's power arrives after the 1 taps.*num_taps to \d+"):
        channel(1, to_taps=so.PathsToTaps(GRID, 1, precursor=0))
    link = so.OFDMLink(GRID, channel, normalize_taps="frame")
    bits, bits_hat = link(300, 40.0)  # some of so many have a path beyond the taps
    assert np.mean(bits != bits_hat) < 2e-3
    with pytest.raises(ValueError, match="set_topology"):
        so.OFDMLink(GRID, model_of("UMa", 0, None))


def test_a_new_topology_is_followed_and_checked():
    model = model_of("RMa", 1, True)
    channel = so.SionnaChannel(model)
    to_taps = so.PathsToTaps(so.DelayDopplerGrid(32, 2, 3e6, 30), 30)
    model.set_topology(*gen_single_sector_topology(64, 1, "rma", max_ut_velocity=0.0), los=False)
    with pytest.warns(UserWarning, match="new topology"):
        h = channel(2, to_taps=to_taps)
    np.testing.assert_allclose(h[:, 0], h[:, -1], atol=1e-5)


def test_an_uplink_of_two_users_has_sionnas_taps():
    ends = [tr38901.AntennaArray(1, size, "single", "V", "omni", CARRIER) for size in (2, 3)]
    model = tr38901.UMa(CARRIER, "low", *ends, "uplink", enable_pathloss=False, enable_shadow_fading=False)
    model.set_topology(*gen_single_sector_topology(1, 2, "uma", indoor_probability=0.0), los=True)
    channel = so.SionnaChannel(model)
    assert channel.antennas == so.Antennas(4, 3, num_users=2)
    config.seed = 3
    h = channel(1, to_taps=so.PathsToTaps(GRID, 20, rolloff=0))
    config.seed = 3
    config.tf_rng.uniform([1], dtype=tf.float64)
    theirs = cir_to_time_channel(GRID.bandwidth, *model(1, GRID.num_time_samples, GRID.bandwidth), -2, 17)
    np.testing.assert_allclose(h, tf.reshape(theirs, h.shape), atol=1e-4)
