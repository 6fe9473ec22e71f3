import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import c

import sionna_otfs as so
from sionna_otfs.scenario.registry import BUILT_IN
from sionna_otfs.sensing.radar import delayed_copies
from sionna_otfs.sensing.targets import radar_of
from tests.support import DOUBLE, SMALL

CARRIER = 4e9
METRES, SPEED = c / 2 / SMALL.bandwidth, SMALL.doppler_resolution * c / 2 / CARRIER  # of a bin
WINDOW = 4 * METRES, 2 * SPEED
PLAIN = so.IndexModulation(SMALL, "none")
RADAR = so.Radar(SMALL, CARRIER, *WINDOW, max_targets=2, **DOUBLE)


def frames_of(bins, count, snr_db, scheme=PLAIN, **options):
    """For targets at these (delay, Doppler) bins."""
    targets = so.Targets(*(np.array(bins) * [METRES, SPEED]).T, CARRIER, *WINDOW, **options, **DOUBLE)
    frames, fading = so.Link(scheme, targets, so.GenieDetector(scheme), "symbol", **DOUBLE).draw(count, snr_db, False)
    return frames, fading.paths


def echo(x, values):
    """In NumPy, for OTFS and the rows of real gain, imaginary gain, delay and Doppler bin."""
    s, u, total = np.fft.ifft(x, axis=0, norm="ortho").ravel(), np.arange(x.size), 0
    for re, im, delay, shift in values:
        for tap in range(9):
            t = tap - 2 - delay
            pulse = np.sinc(t) * np.cos(0.4 * np.pi * t) / (1 - (0.8 * t) ** 2)
            total += (re + 1j * im) * pulse * np.exp(2j * np.pi * shift * (u - tap) / x.size) * np.roll(s, tap)
    return total


def exact_bound(x, gains, bins, no):
    """``[target, 2]``, in bins."""
    values = np.column_stack([gains.real, gains.imag, bins])
    steps = 1e-5 * np.eye(values.size).reshape(-1, *values.shape)
    slopes = np.array([(echo(x, values + step) - echo(x, values - step)) / 2e-5 for step in steps])
    return np.sqrt(np.diag(np.linalg.inv(2 / no * (slopes.conj() @ slopes.T).real))).reshape(-1, 4)[:, 2:]


def in_bins(ranges, speeds):
    return np.stack([ranges / METRES, speeds / SPEED], axis=-1)


@pytest.mark.parametrize("bins", [[(1.3, 0.4)], [(1.0, -0.7), (1.5, -0.4)]])
def test_the_bound_is_that_of_the_fisher_matrix(bins):
    frames, paths = frames_of(bins, 2, 10.0, so.IndexModulation(SMALL))
    expected = [exact_bound(x, gains, bins, 0.1) for x, gains in zip(frames.x.numpy(), paths.gain.numpy())]
    np.testing.assert_allclose(in_bins(*RADAR.cramer_rao_bound(frames.x, paths, frames.no)), expected, rtol=1e-3)


def test_the_bound_of_the_delay_depends_on_its_fraction():
    for delay, expected in ((2.0, 0.0158), (2.5, 0.0107)):
        frames, paths = frames_of([(delay, 0.3)], 64, 10.0)
        bound = in_bins(*RADAR.cramer_rao_bound(frames.x, paths, frames.no))
        assert bound[..., 0].mean() == pytest.approx(expected, rel=0.04)


def test_one_target_is_found_within_15_percent_of_the_bound():
    for snr_db, bins in ((0.0, (1.3, 0.4)), (10.0, (2.0, -1.0)), (60.0, (2.62, -1.37))):
        frames, paths = frames_of([bins], 320, snr_db)  # the RMSE's standard error is 4%
        errors = in_bins(*RADAR(frames.y, frames.x, frames.no)[1:])[:, :1] - bins
        bound = in_bins(*RADAR.cramer_rao_bound(frames.x, paths, frames.no))
        np.testing.assert_allclose(np.sqrt(np.mean(errors**2, axis=0) / np.mean(bound**2, axis=0)), 1, atol=0.15)


@pytest.mark.parametrize("gap", [(0.5, 0.0), (0.0, 0.5), (0.35, 0.35)])
def test_two_targets_half_a_bin_apart_are_resolved_at_20_db(gap):
    bins = np.array([(1.3, -0.4), np.add((1.3, -0.4), gap)])
    frames, paths = frames_of(bins, 120, 20.0)
    gain, *places = RADAR(frames.y, frames.x, frames.no)
    found = in_bins(*places)
    errors = np.take_along_axis(found, np.argsort(found @ gap)[..., None], axis=1) - bins
    assert np.all(gain != 0) and np.linalg.norm(errors, axis=2).max() < 0.25
    bound = in_bins(*RADAR.cramer_rao_bound(frames.x, paths, frames.no))
    np.testing.assert_allclose(np.sqrt(np.mean((errors / bound) ** 2)), 1, atol=0.15)


@settings(max_examples=10)
@given(st.floats(0, 4), st.floats(-2, 2), st.floats(-9, 9))
def test_a_noiseless_echo_from_numpy_gives_its_target_and_no_other(delay, shift, level):
    x, gain = so.IMMapper(PLAIN, **DOUBLE)(np.random.default_rng(1).integers(2, size=(1, 256))).numpy(), 10**level
    y = np.fft.fft(echo(x[0], [(0, gain, delay + 1e-7, shift)]).reshape(x.shape), axis=1, norm="ortho")
    found = RADAR(y, x, 1e-9 * gain**2)
    np.testing.assert_allclose(found.gain[0] / gain, [1j, 0], atol=1e-4)
    np.testing.assert_allclose(in_bins(*found[1:])[0, 0], [delay, shift], atol=1e-4)


@pytest.mark.parametrize("outside", [(1.5, 2.4), (2.2, -4.5), (4.6, 0.3), (5.7, 3.1)])
def test_an_echo_from_outside_the_window_gives_no_target_and_hides_none(outside):
    x = frames_of([(1, 1)], 1, 10.0)[0].x.numpy()
    for inside in ([], [(0.05, 0, 2.7, -0.6)]):
        y = np.fft.fft(echo(x[0], [(1, 0, *outside), *inside]).reshape(x.shape), axis=1, norm="ortho")
        found = RADAR(y, x, 1e-6)
        np.testing.assert_allclose(found.gain[0], [0.05 * len(inside), 0], atol=1e-4)
    np.testing.assert_allclose(in_bins(*found[1:])[0, 0], [2.7, -0.6], atol=1e-3)


def test_an_echo_that_no_search_reaches_acts_as_noise():
    x = frames_of([(1, 1)], 16, 10.0)[0].x.numpy()
    y = np.fft.fft(np.reshape([echo(one, [(1, 0, 1.3, 30.4)]) for one in x], x.shape), axis=1, norm="ortho")
    gains = np.abs(RADAR(y, x, 1e-6).gain)
    # Against N0 alone, nearly all 32 would be targets. Data have uneven side lobes, so 1 frame in 20 has one.
    assert np.count_nonzero(gains) <= 3 and gains.max() < 0.5


@pytest.mark.parametrize(("prefix", "delay_bins"), [(None, 4), (24, 20)])
def test_the_default_window_follows_from_the_frame_and_not_from_the_targets(prefix, delay_bins):
    grid = {"num_delay_bins": 32, "num_doppler_bins": 8} | ({"prefix_length": prefix} if prefix else {})
    metres, speed = c / 2 / 480e3, 15e3 / 8 * c / 2 / CARRIER

    def window(delay, shift):
        channel = {"kind": "targets", "ranges_m": [delay * metres], "speeds_mps": [shift * speed]}
        system = so.load_scenario({"grid": grid, "channel": channel}).curves[0].systems[None]
        targets = system.channel.build(system)
        assert targets.max_doppler == pytest.approx((abs(shift) + 1) * 15e3 / 8)  # for the receiver of the data
        return targets.max_range / metres, targets.max_speed / speed

    assert window(0.5, 0.05) == window(2.9, -2.8) == pytest.approx((delay_bins, 4))
    assert window(6.5, 5) == pytest.approx((max(delay_bins, 8), 8))


def test_noise_alone_seldom_gives_a_target():
    frames, _ = frames_of([(1, 1)], 600, -60.0)
    assert 1 <= np.count_nonzero(RADAR(frames.y, frames.x, frames.no).gain[:, 0]) <= 16  # about 6


def test_the_map_is_the_correlation_with_each_echo():
    frames, _ = frames_of([(1.25, -0.5)], 1, 10.0)
    x, r = frames.x.numpy()[0], np.fft.ifft(frames.y.numpy()[0], axis=0, norm="ortho").ravel()
    shapes = np.array([[echo(x, [(1, 0, d / METRES + 1e-7, v / SPEED)]) for d in RADAR.ranges] for v in RADAR.speeds])
    found = RADAR.range_doppler_map(frames.y, frames.x)[0]
    np.testing.assert_allclose(found, np.abs(shapes.conj() @ r / np.sum(np.abs(shapes) ** 2, axis=2)) ** 2, rtol=0.02)
    row, column = np.unravel_index(np.argmax(found), found.shape)
    np.testing.assert_allclose(in_bins(RADAR.ranges[column], RADAR.speeds[row]), [1.25, -0.5])


def test_the_side_lobe_is_the_highest_of_the_ambiguity_function():
    x = frames_of([(1, 1)], 3, 10.0, so.IndexModulation(SMALL))[0].x.numpy()
    s = np.fft.ifft(x, axis=1, norm="ortho").reshape(3, -1)
    lobes = np.abs([np.fft.fft(s * np.roll(s, lag, axis=1).conj())[:, np.arange(-4, 4)] for lag in range(7)]) ** 2
    ordered = np.sort(lobes.transpose(1, 0, 2).reshape(3, -1))
    np.testing.assert_allclose(RADAR.peak_sidelobe(x), ordered[:, -2] / ordered[:, -1], rtol=1e-6)


@pytest.mark.parametrize("kind", BUILT_IN["waveform"])
@pytest.mark.filterwarnings("ignore:.*AFDM")
def test_the_radars_echo_is_that_of_the_link_for_each_waveform(kind):
    grid = {"num_delay_bins": 32, "num_doppler_bins": 4} | ({"frame_format": "zero_padding"} if kind == "otsm" else {})
    tables = {"grid": grid, "channel": {"kind": "targets", "ranges_m": [500], "speeds_mps": [-60]}}
    tables |= {"waveform": {"kind": kind}} | ({} if kind == "ofdm" else {"detector": {"kind": "genie"}})
    link = so.load_scenario(tables).curves[0].systems[None].build()
    frames, radar = link.frames(1, 150.0), radar_of(link)
    delay, shift = np.array([500 / radar.range_resolution, -60 / radar.speed_resolution]).reshape(2, 1, 1)
    shape = radar._shapes(delayed_copies(radar._to_taps, radar._samples("x", frames.x)), delay, shift).numpy().ravel()
    received = radar._samples("y", frames.y).numpy().ravel()
    np.testing.assert_allclose(received, shape * np.exp(1j * np.angle(np.vdot(shape, received))), atol=1e-4)
    found = radar.range_doppler_map(frames.y, frames.x).numpy()[0]
    row, column = np.unravel_index(np.argmax(found), found.shape)
    assert abs(radar.ranges[column] - 500) < radar.range_resolution / 6 and 0.9 < found.max() < 1.1
    assert abs(radar.speeds[row] + 60) < radar.speed_resolution / 6


def test_a_sweep_reports_errors_and_bounds():
    tables = {
        "grid": {"num_delay_bins": 16, "num_doppler_bins": 4},
        "channel": {"kind": "targets", "ranges_m": [1500, 400], "speeds_mps": [-60, 90], "powers_db": [-3, 0]},
        "detector": {"kind": "genie"},
    }
    sweep = {"snr_db": [20, 40], "metrics": "sensing", "min_frames": 256, "max_frames": 256}
    results = so.run_scenario(tables | {"sweep": sweep}, workers=0, progress=False)
    low, high = results.rows()
    for name in ("range", "speed"):
        assert low[f"{name}_bound"] / high[f"{name}_bound"] == pytest.approx(10, rel=0.05)
        assert [row[f"{name}_rmse"] / row[f"{name}_bound"] for row in (low, high)] == pytest.approx([1, 1], abs=0.15)
    assert low["frames"] == 256 and -12 < low["sidelobe_db"] < -3
    dotted = so.plot_results(results, metric="speed_rmse").axes[0].lines[-1]
    assert list(dotted.get_ydata()) == [low["speed_bound"], high["speed_bound"]]


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"kind": "eva"}, 'Set channel.kind = "targets"'),
        ({"ranges_m": [1, 2], "speeds_mps": [1]}, "2 ranges, 1 speeds"),
        ({"ranges_m": [1, 1], "speeds_mps": [2, 2]}, "the same range and speed"),
        ({"ranges_m": [90], "speeds_mps": [1], "max_range_m": 50}, "the search only 50 m"),
        ({"ranges_m": "1:1:7", "speeds_mps": "1:1:7"}, "up to 6 targets"),
    ],
)
def test_what_the_metric_cannot_judge_is_refused(channel, message):
    with pytest.raises(so.ScenarioError, match=message):
        so.load_scenario({"channel": {"kind": "targets"} | channel, "sweep": {"metrics": ["sensing"]}})


def test_a_link_without_targets_is_refused():
    with pytest.raises(so.ScenarioError, match="needs Targets"):
        so.run_sweep(
            {"OFDM": so.OFDMLink(SMALL, so.FixedPaths([1], [0], [0]))}, snr_db=[0], metrics=["sensing"], workers=0
        )
