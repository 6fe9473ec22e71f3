import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import j0

import sionna_otfs as so
from sionna_otfs.link.importance.events import likely_differences
from tests import reference
from tests.support import SMALL, assert_mean, error_rates, random_paths, standard_error

TINY = so.DelayDopplerGrid(4, 4)


def weighted_frames(scheme, channel, count, snr_db, **options):
    """Frames and their weights, with no receiver."""
    link = so.Link(scheme, channel, lambda y, h, no: None, "symbol", **options)
    frames, fading = link.draw(count, snr_db, True)
    return frames, fading.weight.numpy()


def energies(frames):
    return np.mean(np.sum(np.abs(frames.h.numpy()[:, frames.h.shape[1] - frames.x[0].numpy().size :]) ** 2, 2), 1)


def test_weights_undo_the_proposal_of_gains_geometry_and_bits():
    scheme = so.IndexModulation(TINY, "doppler")
    frames, weight = weighted_frames(scheme, random_paths(TINY), 6000, 15.0)
    plain = so.Link(scheme, random_paths(TINY), lambda y, h, no: None).frames(30_000, 0.0)
    assert 1 < weight.max() <= 5 and np.median(energies(frames)) < 0.5 * np.median(energies(plain))
    assert_mean(weight, 1.0)
    assert_mean(weight * (frames.bits.numpy()[:, :2].sum(axis=1) == 0), 1 / 4)  # the tones lie in Doppler bin 0
    ours, true = weight * np.exp(-10 * energies(frames)), np.exp(-10 * energies(plain))
    assert abs(ours.mean() - true.mean()) < 4 * np.hypot(standard_error(ours), standard_error(true)) < 0.3 * true.mean()


@pytest.mark.parametrize(("profile", "snr_db"), [("TDL-A", 30.0), ("TDL-D", 15.0)])
def test_the_chance_of_a_deep_fade_of_a_tdl_meets_its_closed_form(profile, snr_db):
    """The mean of exp(-theta energy), from the covariance of all taps at all samples."""
    channel, theta = so.GaussianTDL(profile, 1e-6, 4e9, 500 / 3.6), 10 ** (snr_db / 10) / 2
    grid = so.DelayDopplerGrid(8, 2, prefix_length=8)
    frames, weight = weighted_frames(so.IndexModulation(grid, "none"), channel, 3000, snr_db)
    tdl, times = channel.model, 2 * np.pi * channel.max_doppler * np.arange(16) / grid.bandwidth
    pulses = np.vectorize(reference.raised_cosine)(
        np.arange(frames.h.shape[2]) - 2 - grid.bandwidth * tdl.delays.numpy()[:, None], 0.4
    )
    direct, powers = float(tdl.mean_power_los) if tdl.los else 0.0, np.array(tdl.mean_powers, float)
    powers[0] -= direct
    spread = np.eye(16 * pulses.shape[1]) + theta / 16 * np.kron(j0(times[:, None] - times), pulses.T * powers @ pulses)
    mean = np.kron(np.exp(1j * times * 0.5**0.5), pulses[0]) * np.sqrt(direct * theta / 16)
    expected = np.exp(-(mean.conj() @ np.linalg.solve(spread, mean)).real) / np.linalg.det(spread)
    assert expected < 1e-3
    assert_mean(weight * np.exp(-theta * energies(frames)), expected)


def test_ofdm_meets_rayleigh_and_rice_at_60_db():
    grid = so.DelayDopplerGrid(16, 2)
    link = so.OFDMLink(grid, random_paths(grid, speed_kmh=0, fractional_delay=False, grid=grid), "bpsk", "symbol")
    trial = link.simulate(2000, 60.0, importance_sampling=True)
    assert_mean(error_rates(*trial[:2]) * trial.weight.numpy(), reference.rayleigh_ber(1e6))
    channel = so.GaussianTDL("TDL-D", 0.0, 4e9, 0.0)
    trial = so.OFDMLink(grid, channel, "bpsk", "symbol").simulate(2000, 60.0, importance_sampling=True)
    direct = float(channel.model.mean_power_los)  # far out, the BER is the density of the power at 0, over 4 SNR
    density = np.exp(-direct / (1 - direct)) / (1 - direct)
    assert_mean(error_rates(*trial[:2]) * trial.weight.numpy(), density / 4e6, slack=1e-3)


def test_error_events_include_the_tone_that_two_moved_units_make():
    """Units 0 and 1 of a row vanish, and units 2 and 3 appear with the opposite sign."""
    found = likely_differences(so.IndexModulation(TINY, "unit", num_active=2), 4000, np.random.default_rng(0)).values
    tone = np.r_[np.ones(4), np.zeros(12)]
    assert np.any(np.isclose(np.abs(found @ tone), 4 * 0.5**0.5) & (np.count_nonzero(found, axis=1) == 4))


def test_paths_that_the_drawn_gains_cannot_cancel_leave_no_weight_on_a_forced_error():
    """At 80 dB every Chernoff bound underflows, and the shifted noise still makes frames err."""
    grid = so.DelayDopplerGrid(2, 1, prefix_length=12)
    scheme = so.IndexModulation(grid, "none", modulation="bpsk")
    channel = random_paths(grid, 12, 30_000, 8, power_profile=[1e-14] * 6 + [1] * 6)
    trial = so.Link(scheme, channel, so.MLDetector(scheme, hard_out=True), "symbol").simulate(400, 80.0, True)
    rates, weight = error_rates(*trial[:2]), trial.weight.numpy()
    assert np.count_nonzero(rates) > 40 and np.mean(weight * rates) < 1e-12
    assert_mean(weight, 1.0)


def test_a_coded_link_draws_its_outages():
    """On one flat path the BLER is near the chance of an SNR under 1 to 2, which is that over the mean SNR."""
    grid = so.DelayDopplerGrid(16, 4)
    link = so.OFDMLink(grid, random_paths(grid, 1, 0, 0), snr="symbol", code=so.LDPCCode(0.5, 10))
    trial = link.simulate(512, 60.0, importance_sampling=True)
    failed = (error_rates(*trial[:2]) > 0) * trial.weight.numpy()
    assert 1e-6 < failed.mean() < 2e-6 and standard_error(failed) < 0.15 * failed.mean()


def test_errors_that_no_fade_explains_are_noticed():
    grid = so.DelayDopplerGrid(8, 2, prefix_length=0)
    scheme = so.IndexModulation(grid, "none", modulation="bpsk")

    def one_tap(y, h, no):
        return -tf.reshape(tf.math.real(y * tf.math.conj(h[:, :1])), [-1, 16])

    def overloading(y, h, no):
        return tf.where(tf.abs(h[:, 0]) > 1.5, -1.0, 1.0) * one_tap(y, h, no)

    def noticed(detector, **options):
        link = so.Link(scheme, random_paths(grid, 1, 0, 0), detector, "symbol", precursor=0, **options)
        frames, fading = link.draw(400, 40.0, True)
        decided = link.decide(frames, link.known(frames, fading))
        return np.count_nonzero(link.compare(frames, fading, decided)[1].floor_prone)

    assert noticed(one_tap) == noticed(one_tap, csi=so.CSIError(1e-4)) == 0
    assert noticed(so.MPDetector(scheme, 1)) == 400
    assert noticed(overloading) and noticed(one_tap, csi=so.CSIError(0.1))


SCHEMES = st.sampled_from(
    [
        so.IndexModulation(SMALL, "unit", 4, 4, 8, "16qam"),
        so.IndexModulation(SMALL, "dual", 4, 1, 2, "8psk"),
        so.IndexModulation(SMALL, "delay", 16, 8, 3),
        so.IndexModulation(so.DelayDopplerGrid(32, 4), "doppler", 2, 4, 3, pilot=so.EmbeddedPilot()),
        so.IndexModulation(so.DelayDopplerGrid(11, 3, frame_format="zero_padding"), "none", modulation="256qam"),
        so.IndexModulation(so.DelayDopplerGrid(3, 1, frame_format="symbol_cp"), "none", modulation=[0, 1]),
        so.IndexModulation(so.DelayDopplerGrid(5, 3, waveform=so.AFDM(c1=0.03)), "unit", 5, 1, 1, "bpsk"),
    ]
)


@settings(max_examples=5)
@given(SCHEMES, st.sampled_from([2, 5, 20]), st.sampled_from([0, 1000]), st.sampled_from([-20.0, 25.0, 150.0]))
def test_weights_are_bounded_and_average_one(scheme, num_paths, speed_kmh, snr_db):
    channel = random_paths(scheme.grid, num_paths, speed_kmh, power_profile=[0, *range(1, num_paths)])
    frames, weight = weighted_frames(scheme, channel, 400, snr_db + np.arange(400) % 2)
    assert np.isfinite(frames.y).all() and np.all((weight >= 0) & (weight <= 5))
    # A weight's variance is at most 4, since none exceeds 5.
    assert abs(weight.mean() - 1) < stats.norm.isf(1e-5) * 2 / np.sqrt(weight.size)


def test_likely_differences_are_those_of_real_frames(rng):
    scheme = so.IndexModulation(TINY, "doppler")
    every = so.IMMapper(scheme)(np.arange(1024)[:, None] >> np.arange(10) & 1).numpy().reshape(1024, -1) / np.sqrt(2)
    projection = rng.normal(size=16)
    real = np.round((every @ projection)[:, None] - every @ projection, 3)
    found = likely_differences(scheme, 2000, rng).values @ projection
    assert len(found) > 400 and np.all([np.abs(real - one).min() < 2e-3 for one in found[::20]])


def test_a_channel_that_is_not_gaussian_is_refused_with_the_fix():
    with pytest.raises(ValueError, match="RandomPaths or GaussianTDL, not StandardChannel"):
        so.OFDMLink(SMALL, so.StandardChannel("TDL-C", 1e-7, 4e9, 1.0)).simulate(1, 0.0, importance_sampling=True)
