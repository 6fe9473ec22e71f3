import warnings

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.utils import ebnodb2no, sim_ber

import sionna_otfs as so
from sionna_otfs.link.ofdm_layout import pilot_layout, sparse_pilots_warning
from tests import reference
from tests.support import (
    DOUBLE,
    PAPER,
    SMALL,
    assert_mean,
    compiled_rates,
    error_rates,
    random_paths,
    standard_error,
)


def on_grid(grid, speed_kmh, num_paths=4):
    return random_paths(grid, num_paths, speed_kmh, fractional_delay=False, grid=grid)


def test_at_rest_it_meets_rayleigh_and_sionnas_frequency_domain_link():
    ours = compiled_rates(so.OFDMLink(SMALL, on_grid(SMALL, 0), snr="symbol"), 4000)(10.0)
    assert_mean(ours, reference.rayleigh_ber(5.0))
    grid = ofdm.ResourceGrid(8, 16, 15e3)
    bits = mapping.BinarySource()([4000, 1, 1, 256])
    fading = channel.OFDMChannel(channel.RayleighBlockFading(1, 1, 1, 1), grid, return_channel=True)
    y, h = fading(ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 2)(bits)), 0.1)
    equalized = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(np.ones([1, 1], int), 1))(y, h, 0.0, 0.1)
    theirs = error_rates(bits, mapping.Demapper("app", "qam", 2)(*equalized))
    assert abs(ours.mean() - theirs.mean()) < 4 * np.hypot(standard_error(ours), standard_error(theirs))


def test_the_one_tap_floor_is_that_of_jakes_interference():
    model = on_grid(PAPER, 300, 64)  # many paths, so that the interference is Gaussian as the theory has it
    lags = np.arange(64)[:, None] - np.arange(64)
    own = j0(2 * np.pi * model.max_doppler * lags / PAPER.bandwidth).mean()
    floor = compiled_rates(so.OFDMLink(PAPER, model, snr="symbol"), 600)(80.0)
    # The interference fades with the few neighbours that cause it, which lowers the floor a little.
    assert_mean(floor, reference.rayleigh_ber(own / (1 - own) / 2), slack=0.1)


def test_the_full_lmmse_equals_sionnas_on_the_true_matrix():
    grid = so.DelayDopplerGrid(10, 2, prefix_length=8)
    link = so.OFDMLink(grid, random_paths(grid, speed_kmh=900), receiver="lmmse", hard_out=False, **DOUBLE)
    frames, fading = link.draw(1, 10.0)
    taps = frames.h.numpy().reshape(2, 18, 9)[:, 8:]
    in_time = np.zeros((2, 10, 10), complex)
    for sample, tap in np.ndindex(10, 9):
        in_time[:, sample, (sample - tap) % 10] += taps[:, sample, tap]
    transform = np.fft.fftshift(np.fft.fft(np.eye(10), norm="ortho"), axes=0)
    matrices = transform @ in_time @ transform.conj().T, float(frames.no[0]) * np.eye(10, dtype=complex)
    x, no = mimo.lmmse_equalizer(frames.y[0], *map(tf.constant, matrices), **DOUBLE)
    expected = -np.sqrt(8) * np.stack([np.real(x), np.imag(x)], axis=2) / no.numpy()[..., None]
    llrs = link.decide(frames, link.known(frames, fading)).bits_hat
    np.testing.assert_allclose(np.ravel(llrs), expected.ravel(), rtol=1e-6)


def test_receivers_rank_as_they_should_under_sim_ber():
    grid, bers = so.DelayDopplerGrid(32, 16), []
    for options in ({"receiver": "lmmse"}, {}, {"csi": "smoothed"}, {"csi": "ls"}):
        config.seed = 2
        link = so.OFDMLink(grid, random_paths(grid), snr="symbol", **options)
        bers.append(float(sim_ber(link, [28.0], 128, 1, graph_mode="xla", verbose=False)[0][0]))
    assert bers[0] > 0 and bers == sorted(bers) and bers[3] < 0.05


@pytest.mark.filterwarnings("ignore:OFDM's pilot symbols")
def test_ebno_charges_prefix_pilots_and_code_as_sionna_does():
    link = so.OFDMLink(PAPER, random_paths(PAPER), "16qam", csi="ls", pilot_symbols=[2, 11], code=so.LDPCCode(0.5))
    assert float(link.noise_variance(6.0)) == pytest.approx(float(ebnodb2no(6.0, 4, 0.5, link.resource_grid)), rel=1e-5)
    assert link.spectral_efficiency == pytest.approx(4 * 0.5 * 14 / 16 * 64 / 72)


@pytest.mark.filterwarnings("ignore:The channel's taps")
@pytest.mark.parametrize("options", [{}, {"receiver": "lmmse"}, {"csi": "ls", **DOUBLE}])
def test_llrs_stay_finite(options):
    for gain in (0.0, 1.0):
        link = so.OFDMLink(SMALL, so.FixedPaths([gain], [0], [0]), hard_out=False, **options)
        bits, llrs = link(3, [-20.0, 80.0, np.inf])
        assert np.isfinite(llrs).all()
    assert not error_rates(bits, llrs)[1:].any()


def test_default_pilots_follow_the_doppler_shift():
    short = so.DelayDopplerGrid(64, 8)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert so.OFDMLink(PAPER, random_paths(PAPER), csi="ls").pilot_symbols.tolist() == [0, 4, 8, 11, 15]
        assert so.OFDMLink(short, random_paths(short, speed_kmh=30), csi="ls").pilot_symbols.tolist() == [0, 7]
        so.OFDMLink(short, random_paths(short), pilot_symbols=[0])  # perfect CSI does not use them
        link = so.OFDMLink(short, random_paths(short), snr="symbol", csi="smoothed")
    assert error_rates(*link(200, 30.0)).mean() < 0.012  # 0.15 with two pilots
    with pytest.warns(UserWarning, match=r"\[0, 7\] are too sparse for a Doppler shift of 1112 Hz.*every 4 symbols"):
        so.OFDMLink(short, random_paths(short), csi="smoothed", pilot_symbols=[0, 7])
    with pytest.warns(UserWarning, match="wider subcarrier spacing"):
        so.OFDMLink(short, random_paths(short, speed_kmh=1000), csi="ls")


@given(st.integers(2, 70), st.floats(0, 2400))
def test_default_pilots_are_dense_enough_and_leave_room_for_data(num_symbols, max_doppler):
    grid = so.DelayDopplerGrid(64, num_symbols)
    pilots = pilot_layout(grid, "one_tap", "ls", None, max_doppler)
    farthest = np.abs(np.arange(num_symbols)[:, None] - pilots).min(axis=1).max()
    assert 4 * max_doppler * farthest * 72 / 960e3 < 1 and len(pilots) <= num_symbols // 2 + 1
    assert sparse_pilots_warning(grid, pilots, max_doppler) is None


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("csi", ["ls", "smoothed"])
@pytest.mark.parametrize(
    ("speed_kmh", "pilots", "gain", "num_tx"),
    [(0, [3], 1, 1), (300, None, 30, 1), (150, [2, 5], 1, 1), (200, None, 1, 3)],
)
def test_the_estimators_know_their_error(csi, speed_kmh, pilots, gain, num_tx):
    grid = so.DelayDopplerGrid(32, 8, frame_format="symbol_cp")
    model = random_paths(grid, speed_kmh=speed_kmh, antennas=so.Antennas(num_tx))
    link = so.OFDMLink(grid, model, csi=csi, pilot_symbols=pilots)
    h, no = gain * link.to_taps(model(600)), gain**2 * np.repeat([1, 1e-2, 1e-5], 200).astype(np.float32)
    symbols = mapping.QAMSource(2)([600, num_tx, 1, link.resource_grid.num_data_symbols])
    x = ofdm.ResourceGridMapper(link.resource_grid)(symbols)[:, :, 0]
    y = ofdm.OFDMDemodulator(32, 0, 8)(so.ApplyTaps()(ofdm.OFDMModulator(8)(x), h, no=no))
    estimate, err_var = link._estimator(y[:, None], tf.constant(no))
    real = np.abs(y[:, 0] - np.sum(estimate * x, axis=1)) ** 2
    real, stated = (
        np.delete(field, link.pilot_symbols, axis=1).reshape(3, -1).mean(axis=1)
        for field in (real, np.sum(err_var, axis=1) + no[:, None, None])
    )
    np.testing.assert_allclose(real, stated, rtol=0.3)


def test_each_transmit_antenna_is_estimated_from_pilots_of_its_own():
    """At rest, least squares on P of M dimensions in K symbols leaves P N0 / (M K), for any number of antennas."""
    grid = so.DelayDopplerGrid(32, 4)
    channel = random_paths(grid, speed_kmh=0, antennas=so.Antennas(2, 3))
    link = so.OFDMLink(grid, channel, snr="symbol", csi="smoothed", pilot_symbols=[0, 3])
    trial = link.simulate(100, 25.0)
    assert_mean(trial.csi_error.numpy(), 9 * 10**-2.5 / (32 * 2), slack=0.01)
    assert error_rates(trial.bits, trial.bits_hat).mean() < 1e-3
    np.testing.assert_allclose(np.mean(np.abs(link.frames(1, 0.0).x) ** 2, axis=3), 1, rtol=1e-5)
    with pytest.warns(UserWarning, match="only 8 of OFDM's pilots in a symbol for 9 taps.*at least 72 subcarriers"):
        so.load_scenario({"waveform": {"kind": "ofdm"}, "csi": {"kind": "ls"}, "antennas": {"num_tx": 8}})


def test_papr_ccdf_takes_the_link():
    """The samples of 64 subcarriers are nearly Gaussian and independent."""
    grid = so.DelayDopplerGrid(64, 2, prefix_length=0)
    channel = so.RandomPaths(1, max_delay=0, antennas=so.Antennas(2))
    gaussian = 1 - (1 - np.exp(-(10**0.7))) ** 128
    assert so.papr_ccdf(so.OFDMLink(grid, channel, precursor=0), [7.0], 2000)[0] == pytest.approx(gaussian, abs=0.05)
    limited = so.OFDMLink(grid, channel, precursor=0, before_channel=[lambda s: tf.sign(s + 1e-3)])
    assert so.papr_ccdf(limited, [0.01], 10)[0] == 0


def test_bad_ofdm_links():
    with pytest.raises(ValueError, match="Use 'one_tap'"):
        so.OFDMLink(SMALL, random_paths(SMALL), receiver="lmmse", csi="ls")
    with pytest.raises(ValueError, match="from 0 to 7, not 11"):
        so.OFDMLink(SMALL, random_paths(SMALL), csi="ls", pilot_symbols=[2, 11])
