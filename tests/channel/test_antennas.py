import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ApplyTimeChannel, CIRDataset, cir_to_time_channel, exp_corr_mat
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray

import sionna_otfs as so
from tests import reference
from tests.support import DOUBLE, SMALL, complex_normal, random_paths

TINY = so.DelayDopplerGrid(4, 2)


def taps_of(channel, count, grid=TINY, **options):
    link = so.Link(so.IndexModulation(grid, "none"), channel, lambda y, h, no: None, **options)
    return link.frames(count, 0.0).h.numpy()


def test_taps_are_applied_as_sionna_applies_them(rng):
    h = so.PathsToTaps(SMALL, **DOUBLE)(random_paths(SMALL, antennas=so.Antennas(2, 4), **DOUBLE)(3)).numpy()
    s = complex_normal(rng, 3, 2, SMALL.num_time_samples)
    assert h.shape == (3, 4, 2, SMALL.num_time_samples, 9)
    longer = np.pad(h, [(0, 0)] * 3 + [(0, 8), (0, 0)])[:, None, :, None]
    theirs = ApplyTimeChannel(s.shape[2], 9, **DOUBLE)(s[:, None], longer)[:, 0, :, : s.shape[2]]
    np.testing.assert_allclose(so.ApplyTaps(**DOUBLE)(s, h), theirs, atol=1e-12)
    np.testing.assert_allclose(
        so.delay_doppler_matrix(SMALL, h)[0], reference.dense_array_channel(SMALL, h[0]), atol=1e-12
    )


def test_the_taps_of_a_cdl_array_are_sionnas():
    """Without roll-off, our pulse is Sionna's sinc."""
    ends = [AntennaArray(1, size, "single", "V", "38.901", 4e9, **DOUBLE) for size in (2, 4)]
    model = CDL("B", 1e-6, 4e9, *ends, "uplink", min_speed=80.0, **DOUBLE)
    ours, to_taps = so.SionnaChannel(model, **DOUBLE), so.PathsToTaps(SMALL, 9, 0.0, 2, **DOUBLE)
    config.seed = 5
    h = ours(2, to_taps=to_taps)
    config.seed = 5
    theirs = cir_to_time_channel(SMALL.bandwidth, *model(2, SMALL.num_time_samples, SMALL.bandwidth), -2, 6)
    assert ours.antennas == so.Antennas(2, 4)
    np.testing.assert_allclose(h, theirs[:, 0, :, 0], atol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda antennas: random_paths(TINY, 2, max_delay=0, antennas=antennas),
        lambda antennas: so.StandardChannel("TDL-A", 0.0, 4e9, 10.0, antennas=antennas),
        lambda antennas: so.GaussianTDL("TDL-A", 0.0, 4e9, 10.0, antennas=antennas),
    ],
    ids=["paths", "tdl", "gaussian"],
)
def test_gains_follow_the_kronecker_model_and_users_their_powers(make):
    antennas, count = so.Antennas(4, 3, tx_correlation=0.5, rx_correlation=0.8, num_users=2), 3000
    gains = taps_of(make(antennas), count, user_powers_db=[0, -6])[..., 0, 2].reshape(count, 12)
    transmit = np.kron(np.diag([1, 10**-0.6]), exp_corr_mat(0.5, 2))
    # The product of two unit Gaussians has a variance of 1.
    np.testing.assert_allclose(
        gains.T @ gains.conj() / count, np.kron(exp_corr_mat(0.8, 3), transmit), atol=4 / count**0.5
    )


def test_users_of_a_named_cdl_are_drawn_under_xla():
    channel = so.StandardChannel("CDL-C", 1e-7, 4e9, 30.0, antennas=so.Antennas(2, 2, num_users=2))
    h = tf.function(lambda: channel(100, to_taps=so.PathsToTaps(TINY)), jit_compile=True)().numpy()[..., 0, 2]
    assert h.shape == (100, 2, 2) and abs(np.corrcoef(h[:, 0].T)[0, 1]) < 4 / 100**0.5


def test_each_user_has_paths_of_its_own():
    _, delay, doppler = random_paths(TINY, antennas=so.Antennas(4, 2, num_users=2))(1)
    assert np.unique(delay[..., 1]).size == np.unique(doppler[..., 1]).size == 2
    assert np.unique(delay[0, :, :2, 1]).size == 1
    assert np.unique(random_paths(TINY, antennas=so.Antennas(4, 2, shared_doppler=False))(1).doppler[..., 1]).size == 8


def test_a_dataset_keeps_its_users_and_antennas_in_order(rng):
    gains = complex_normal(rng, 1, 3, 2, 2, 1, 1).astype(np.complex64)
    delays = np.array([0, 1], np.float32).reshape(1, 2, 1) / TINY.bandwidth
    dataset = CIRDataset(lambda: iter([(gains, delays)]), 1, 1, 3, 2, 2, 1, 1)
    h = taps_of(dataset, 2)[1, :, :, 0]
    np.testing.assert_allclose(np.hstack([h[:, :2, 2], h[:, 2:, 3]]), gains.reshape(3, 4), atol=1e-5)


def test_normalising_each_frame_gives_each_user_its_power():
    channel = random_paths(TINY, antennas=so.Antennas(4, 2, num_users=2))
    h = taps_of(channel, 3, normalize_taps="frame", user_powers_db=[0, 10])
    np.testing.assert_allclose((np.abs(h) ** 2).sum(4).reshape(3, 2, 2, -1).mean((1, 3)), [[1, 10]] * 3, rtol=1e-5)


def two_receivers(batch_size, steps, rate):
    return tf.ones([batch_size, 2, 1, 1, 1, 1, steps], tf.complex64), tf.zeros([batch_size, 2, 1, 1])


class Unannounced(so.Channel):
    max_delay = 0.0

    def call(self, batch_size):
        return tf.ones([batch_size, 2, 3, TINY.num_time_samples, 5], tf.complex64)


class Downlink(TDL):
    __call__ = staticmethod(two_receivers)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: so.Antennas(3, num_users=2), "num_users=2 cannot share num_tx=3"),
        (lambda: so.Antennas(0), "num_tx"),
        (lambda: so.Antennas(2, 2, 1.0), "correlation"),
        (lambda: random_paths(TINY, antennas=(2, 2)), "Antennas"),
        (lambda: so.StandardChannel("CDL-A", 1e-7, 4e9, 1.0, antennas=so.Antennas(2, 2, 0.5)), "angles of CDL-A"),
        (lambda: so.StandardChannel("TDL-D", 1e-7, 4e9, 1.0, antennas=so.Antennas(2, 2, 0.5)), "Use GaussianTDL"),
        (lambda: taps_of(random_paths(TINY), 1, user_powers_db=[0, 3]), "2 values for 1 user"),
        (lambda: taps_of(Unannounced(), 1), "3 transmit and 2 receive antennas, but.*one antenna at each end"),
        (lambda: so.SionnaChannel(Downlink("A", 1e-7, 4e9)), "2 receivers.*uplink"),
        (
            lambda: so.ApplyTaps()(np.ones((1, 3, 16)), np.ones((1, 4, 2, 16, 9))),
            r"3 transmit antennas.*\[1, 4, 2, 16, 9\]",
        ),
        (lambda: so.ApplyTaps()(np.ones((1, 16)), np.ones((1, 4, 2, 16, 9))), r"transmit antennas.*\[1, 16\]"),
    ],
)
def test_wrong_antennas_are_named(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()
