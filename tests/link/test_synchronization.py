import warnings

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy import config

import sionna_otfs as so
from tests.support import assert_mean, complex_normal, random_paths

GRID = so.DelayDopplerGrid(32, 8)
SCHEME = so.IndexModulation(GRID, "none", pilot=so.EmbeddedPilot())
PILOTS = so.Modulator(GRID)(SCHEME.pilot_frames(1)).numpy()
SYNCHRONIZER = so.Synchronizer(GRID, 9, GRID.bandwidth / 2, pilots=PILOTS)
SYNC = {"impairments": so.Impairments(-52e3, linewidth=1.0), "synchronization": so.Synchronization()}


def sent(rng, count):
    return so.Modulator(GRID)(so.IMMapper(SCHEME)(rng.integers(2, size=(count, SCHEME.num_bits)))).numpy()


def late_and_off(s, delay, offset):
    r = np.pad(SYNCHRONIZER.burst(s), [(0, 0), (delay, 220 - delay)])
    return r * np.exp(2j * np.pi * offset / GRID.bandwidth * np.arange(r.shape[1]))


@given(st.integers(2, 200), st.floats(-230e3, 230e3), st.floats(-12, 12))
def test_any_start_offset_and_gain_are_found(delay, offset, level):
    s = sent(np.random.default_rng(1), 1)
    found = SYNCHRONIZER(10**level * late_and_off(s, delay, offset))
    tap = delay + SYNCHRONIZER.header_length - int(found.start[0])
    assert 2 <= tap <= 6 and abs(found.frequency_offset[0] - offset) < GRID.doppler_resolution / 8
    assert abs(np.vdot(s[0, :-tap], found.samples[0, tap:])) > 0.97 * 10**level * np.sum(np.abs(s[0, :-tap]) ** 2)


def test_the_noise_is_measured_and_the_pilot_beats_the_preambles_bound(rng):
    r = late_and_off(sent(rng, 200), 137, 37e3)
    found = SYNCHRONIZER(r + np.sqrt(0.1) * complex_normal(rng, *r.shape))
    assert_mean(found.no.numpy(), 0.1)
    of_preamble = np.sqrt(3 * 0.1 / (2 * np.pi**2 * 64**3)) * GRID.bandwidth
    assert np.sqrt(np.mean((found.frequency_offset - 37e3) ** 2)) < of_preamble / 2


def test_noise_passes_the_threshold_no_more_often_than_it_should(rng):
    synchronizer = so.Synchronizer(GRID, 9, 30e3)
    scores = synchronizer.scores(complex_normal(rng, 4000, 2, 72).astype(np.complex64), 1)
    assert 0.02 < np.mean(np.max(scores, axis=(1, 2)) > synchronizer.threshold(2, 0.05)) < 0.06


@pytest.mark.parametrize("kind", ["embedded", "superimposed", "ofdm", "none"])
def test_a_links_true_taps_explain_what_it_received(kind):
    """They hold only if the frame was found. The grids have each frame format."""
    channel = random_paths(GRID, antennas=None if kind == "embedded" else so.Antennas(2, 3))
    if kind == "ofdm":
        link = so.OFDMLink(GRID, channel, snr="symbol", csi="ls", **SYNC)
    else:
        grid = so.DelayDopplerGrid(32, 8, frame_format="zero_padding" if kind == "none" else "frame_cp")
        pilot = {"embedded": so.EmbeddedPilot(), "superimposed": so.SuperimposedPilot(), "none": None}[kind]
        scheme = so.IndexModulation(grid, "none", pilot=pilot)
        link = so.Link(scheme, channel, so.GenieDetector(scheme), "symbol", **SYNC)
    frames = link.frames(24, 25.0)
    expected = link.demodulate(link.apply_taps(link.transmit(frames.sent_bits)[1], frames.h))
    assert_mean(np.mean(np.abs(frames.y - expected).reshape(24, -1) ** 2, axis=1), 10**-2.5, slack=0.02)


def test_eb_n0_and_the_efficiency_charge_the_preamble_and_a_link_saves_with_it(tmp_path):
    options = {"csi": "smoothed", "pilot_symbols": [0, 2, 5, 7]}
    plain, link = (so.OFDMLink(GRID, random_paths(GRID), **options, **more) for more in ({}, SYNC))
    assert float(link.noise_variance(0.0) / plain.noise_variance(0.0)) == pytest.approx((320 + 64) / 320)
    assert link.spectral_efficiency / plain.spectral_efficiency == pytest.approx(320 / (320 + 64 + 27))
    link.save(tmp_path / "link.keras")
    outputs = []
    for one in (link, keras.saving.load_model(tmp_path / "link.keras")):
        config.seed = 1
        outputs.append(one(8, 25.0))
    np.testing.assert_array_equal(*outputs)
    assert np.mean(outputs[0][0] != outputs[0][1]) < 0.02


def system(**tables):
    return so.load_scenario({"sync": {"enabled": True}} | tables).curves[0].systems[None]


def test_with_it_an_estimator_sees_a_satellites_whole_shift():
    channel = {"kind": "ntn-tdl-d", "speed_kmh": 0, "elevation_deg": 10, "residual_doppler": 1}
    found = system(channel=channel, pilot={"kind": "embedded"}, csi={"kind": "smoothed"})
    link = found.build()
    assert link.csi.max_doppler == 937.5 / 8 and link.synchronizer.max_frequency_offset == pytest.approx(90_808, abs=1)
    assert link.sizes() == found.sizes()
    assert "sync" not in system(sync={}).settings


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"sync": {"enabled": True, "preamble_length": 20}}, "at least 27 long"),
        ({"sync": {"enabled": True, "max_frequency_offset_hz": 5}, "impairments": {"frequency_offset_hz": 9}}, "9 Hz"),
        ({"impairments": {"linewidth_hz": 1, "known": False}}, "need an estimator"),
        ({"csi": {"kind": "bounded"}}, "moves all delays"),
        ({"csi": {"kind": "paths"}, "pilot": {"kind": "embedded"}}, "moves all delays"),
        ({"sweep": {"importance_sampling": True}}, "Switch one of them off"),
        ({"waveform": {"kind": "zak"}, "detector": {"kind": "ep"}}, "under a window"),
    ],
)
def test_what_cannot_work_is_refused(tables, message):
    with pytest.raises(so.ScenarioError, match=message):
        system(**tables)


def test_its_keys_are_not_silently_ignored():
    with pytest.warns(UserWarning, match="sync.enabled is not true"):
        system(sync={"preamble_length": 128})


def test_a_receiver_says_when_a_frame_is_late_or_off_and_only_then():
    channel = random_paths(GRID)
    estimator = so.SmoothedEstimator(SCHEME, channel.max_delay, channel.max_doppler)
    link = so.Link(SCHEME, channel, so.LMMSEDetector(SCHEME, solver="cg"), "symbol", csi=estimator)
    frames = link.frames(12, np.repeat([-10.0, 5.0, 20.0, 60.0], 3))
    with warnings.catch_warnings(action="error"):
        for no in (frames.no, None):
            assert 0.5 < np.median(link.receiver.receive(frames.y, no=no).residual[:9]) < 1.5
    frames = link.frames(12, 20.0)
    r = link.modulator(frames.y).numpy()
    for samples in (np.roll(r, 137, axis=1), r * np.exp(2j * np.pi * 7e3 / GRID.bandwidth * np.arange(r.shape[1]))):
        for no in (frames.no, None):
            with pytest.warns(UserWarning, match="of 12 frames the residual is far above the noise"):
                link.receiver(link.demodulator(samples), no=no)


def test_paths_at_both_edges_of_the_band_are_not_taken_for_their_aliases():
    """OFDM's pilots are 4 symbols apart, so a shift of +1,100 Hz looks much like one of -2,230 Hz."""
    grid = so.DelayDopplerGrid(64, 16)
    channel = so.FixedPaths([0.85, 0.5], [1e-6, 3e-6], [-1100, 1100])
    link = so.OFDMLink(grid, channel, snr="symbol", csi="smoothed", synchronization=so.Synchronization())
    h = link.frames(16, 20.0).h.numpy()
    shifts = np.angle(np.sum(h[:, 1:] * h[:, :-1].conj(), axis=(1, 2))) / (2 * np.pi) * grid.bandwidth
    powers = np.sum(np.abs(link.to_taps(so.Paths(*(np.transpose(x) for x in channel(1))))[:, 0]) ** 2, axis=1)
    np.testing.assert_allclose(shifts, np.average([-1100, 1100], weights=powers), atol=350)
