"""The comb, and the embedded pilots of AFDM and of several antennas."""

import numpy as np
import pytest
from sionna.phy import config

import sionna_otfs as so
from tests import reference
from tests.support import error_rates, random_paths

SHIFT = 120 / 3.6 * 4e9 / 299_792_458
CASES = {
    "ofdm": (so.OFDM(), so.CombPilot([1, 4, 6]), 1),
    "dft-s-ofdm, 2 x 2": (so.DFTSpreadOFDM(), so.CombPilot([1, 6]), 2),
    "afdm": (so.AFDM(max_doppler=SHIFT), so.EmbeddedPilot(), 1),
    "otfs, 2 x 2": (so.OTFS(), so.EmbeddedPilot(num_tx=2), 2),
}


def link_of(waveform, pilot, count, **options):
    grid = so.DelayDopplerGrid(32, 8, prefix_length=4, waveform=waveform)
    scheme = so.IndexModulation(grid, "none", pilot=pilot)
    channel = random_paths(grid, 4, 120, 2, antennas=so.Antennas(count, count) if count > 1 else None)
    csi = so.SmoothedEstimator(scheme, channel.max_delay, SHIFT, precursor=1)
    detector = so.EPDetector(scheme, solver="auto" if waveform.keeps_symbols else "cg")
    return so.Link(scheme, channel, detector, "symbol", csi=csi, precursor=1, **options)


@pytest.mark.parametrize("name", CASES)
def test_the_stated_error_is_the_true_one(name):
    config.seed, link, count = 1, link_of(*CASES[name]), CASES[name][2]
    for snr_db in (5.0, 25.0, 50.0):
        frames = link.frames(128, snr_db)
        h, err_var = link.csi(frames.y, no=frames.no, num_tx=count if count > 1 else None)
        error = np.mean(np.abs(h - frames.h) ** 2)
        assert 1 / 1.6 < error / np.mean(err_var) < 1.6
    assert link.num_taps * error < 0.01


def test_refits_remove_the_floor_of_a_comb_and_do_no_harm_in_noise():
    config.seed, link = 1, link_of(*CASES["ofdm"])
    frames = link.frames(16, np.repeat([0.0, 50.0], 8))
    first, last = link.csi(frames.y, no=frames.no)[0], link.receiver.receive(frames.y, no=frames.no)
    before, after = (np.mean(np.abs(h - frames.h).reshape(2, -1) ** 2, axis=1) for h in (first, last.h))
    assert after[0] < 1.05 * before[0] and after[1] < before[1] / 30
    assert not error_rates(frames.bits, last.bits)[8:].any()


def test_afdms_guard_is_that_of_its_authors_and_keeps_the_data_out(rng):
    """With whole Doppler shifts of up to k bins, it is (l + 1) (2 k + 1) - 1 chirps on each side."""
    grid = so.DelayDopplerGrid(32, 4, prefix_length=3, waveform=so.AFDM(c1=5 / 256))
    scheme = so.IndexModulation(grid, "none", pilot=so.EmbeddedPilot())
    x = so.IMMapper(scheme)(rng.integers(2, size=(1, scheme.num_bits))).numpy().ravel()
    np.testing.assert_array_equal(np.flatnonzero(x), [0, *range(20, 128 - 19)])
    paths = so.FixedPaths([1, 1], [0, 3 / grid.bandwidth], np.array([2, -2]) * grid.doppler_resolution)
    channel = reference.dense_channel(grid, so.PathsToTaps(grid, 4, precursor=0)(paths(1))[0].numpy())
    of_pilot, of_data = np.abs(channel[:, 0]), np.abs(channel[:, 1:] @ x[1:])
    assert np.flatnonzero(of_pilot > 0.5).tolist() == [2, 128 - 17] and of_data[of_pilot > 0.5].max() < 1e-4


def test_any_subframes_fill_what_a_comb_leaves_and_are_detected_exactly(rng):
    for _ in range(20):
        shape, spacing = rng.choice([1, 2, 4], 2), int(rng.integers(1, 5))
        pilot = so.CombPilot(rng.choice(8, rng.integers(1, 4), replace=False), spacing)
        grid = so.DelayDopplerGrid(16, 8, prefix_length=2, waveform=rng.choice([so.OFDM(), so.DFTSpreadOFDM()]))
        scheme = so.IndexModulation(grid, "unit", *map(int, shape), pilot=pilot, interleaved=bool(rng.integers(2)))
        units, teeth = scheme.unit_indices().ravel(), 16 if grid.waveform.keeps_delay_bins else -(-16 // spacing)
        assert len(set(units)) == units.size and not scheme.pilot_frame().ravel()[units].any()
        assert 0 <= 128 - teeth * len(pilot.symbols) - units.size < shape.prod()
    grid = so.DelayDopplerGrid(16, 4, prefix_length=2, waveform=so.OFDM())
    scheme = so.IndexModulation(grid, "none", pilot=so.CombPilot([1]))
    detector = so.LMMSEDetector(scheme, solver="dense", precision="double")
    frames = so.Link(scheme, random_paths(grid, max_delay=2), detector, "symbol", precursor=0).frames(1, 10.0)
    channel, units = reference.dense_channel(grid, frames.h[0].numpy()), scheme.unit_indices().ravel()
    y, own = frames.y.numpy().ravel() - channel @ scheme.pilot_frame().ravel(), channel[:, units]
    expected = np.linalg.solve(own.conj().T @ own + 0.1 * np.eye(units.size), own.conj().T @ y)
    np.testing.assert_allclose(detector.equalize(frames.y, frames.h, 0.1).numpy().ravel()[units], expected, atol=1e-8)


def system_of(**tables):
    return so.load_scenario({"csi": {"kind": "smoothed"}} | tables).curves[0].systems[None]


def test_defaults_follow_the_doppler_shift_the_constellation_and_the_antennas():
    def symbols(bins, modulation):
        tables = {"waveform": {"kind": "cp-ofdm"}, "pilot": {"kind": "comb"}, "scheme": {"modulation": modulation}}
        scheme = system_of(channel={"max_doppler_bins": bins}, **tables).scheme
        return len(scheme.pilot.placed(scheme))

    assert symbols(0, "64qam") == 1 < symbols(0.2, "qpsk") < symbols(1, "qpsk") < symbols(1, "256qam")
    with pytest.warns(UserWarning, match="This link sends EmbeddedPilot.*num_tx=2"):
        assert link_of(so.OTFS(), so.EmbeddedPilot(), 2).scheme.pilot.num_tx == 2
    system = system_of(pilot={"kind": "embedded"}, antennas={"num_tx": 2, "num_rx": 2})
    assert system.scheme.pilot.num_tx == 2 and system.settings["csi"]["num_refinements"] == 25


OFDM = {"waveform": {"kind": "cp-ofdm"}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (OFDM | {"pilot": {"kind": "comb", "symbols": [2, 16]}}, "symbol 16 is not in a frame of 16.*0 to 15"),
        (OFDM | {"pilot": {"kind": "comb", "spacing": 8}}, "leaves 8 pilots.*Use a spacing of 7, or at least 72"),
        (OFDM | {"pilot": {"kind": "comb"}, "antennas": {"num_tx": 4, "num_rx": 4}}, "Use a spacing of 1"),
        (OFDM | {"pilot": {"kind": "embedded"}}, "Use a comb pilot"),
        (OFDM | {"pilot": {"kind": "comb"}, "csi": {"kind": "threshold"}}, 'use "smoothed"'),
        ({"pilot": {"kind": "comb"}}, "not for OTFS. Use an embedded"),
        ({"pilot": {"kind": "embedded"}, "antennas": {"num_tx": 8, "num_rx": 8}}, "needs 80 delay bins.*Use more"),
        ({"pilot": {"kind": "embedded"}, "waveform": {"kind": "afdm", "c1": 0.04}}, "chirps.*Use a larger frame"),
    ],
)
def test_info_refuses_a_pilot_that_does_not_fit(tables, message):
    with pytest.raises(so.ScenarioError, match=message):
        system_of(**tables)


def test_symbols_that_are_too_sparse_are_warned_of():
    with pytest.warns(UserWarning, match=r"\[2, 11\] are too sparse.*which is the default"):
        system_of(pilot={"kind": "comb", "symbols": [2, 11]}, **OFDM)
