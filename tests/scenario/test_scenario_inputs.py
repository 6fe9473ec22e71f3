"""Scenarios as researchers write them: ranges, NumPy's values, typos, and channels from files."""

import random
import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sionna_otfs as so
from sionna_otfs.channel.kinds.in_samples import delivered_power
from sionna_otfs.report.info import describe
from sionna_otfs.scenario import memory
from sionna_otfs.scenario.errors import ScenarioWarning
from tests.support import damaged

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

FILES = {
    "weak.csv": "gain_db,phase_deg,delay_ns,doppler_hz\n-98,10,0,120\n-104,200,900,-60\n",
    "profile.csv": "delay_ns,power_db\n0,0\n310,-3\n",
    "traced.csv": "gain,delay_us,aoa_deg\n0.8,7,0\n0.6,8,120\n",
    "bins.csv": "gain,delay_taps,doppler_taps\n0.8,0,1\n0.6,3,-2\n",
}
SMALL = "grid = {num_delay_bins = 8, num_doppler_bins = 4}\ndetector.kind = 'lmmse'\n"


@pytest.fixture
def load(tmp_path):
    for name, content in FILES.items():
        (tmp_path / name).write_text(content)

    def load_text(text):
        (tmp_path / "s.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return so.load_scenario(tmp_path / "s.toml")

    return load_text


def paths(system):
    return [system.file.gain, system.file.delay, system.file.doppler]


def systems(scenario):
    return [system for curve in scenario.curves for system in curve.systems.values()]


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("0:2:20", [0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20]),
        ("[-1 : 1]", [-1, 0, 1]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("10:-4:0", [10, 6, 2]),
        (["0:5:12", 13], [0, 5, 10, 13]),
        (range(0, 5, 2), [0, 2, 4]),
        (np.arange(0, 5, 2), [0, 2, 4]),
        (np.array([0.1, 3], np.float32), [0.1, 3]),
        ((np.int64(1), Fraction(5, 2)), [1, 2.5]),
        (np.array(7), [7]),
    ],
    ids=str,
)
def test_ranges_and_sequences(given, values):
    assert so.load_scenario({"sweep": {"snr_db": given}}).curves[0].snr_db == values
    over = {"over": "pilot.power_db", "values": given}
    assert list(so.load_scenario({"sweep": over, "pilot": {"kind": "embedded"}}).curves[0].systems) == values


def test_numpy_values_and_paths_in_a_dictionary(load, tmp_path):
    plain = {"seed": 3, "curve": [{"channel": {"num_paths": 2, "delays_samples": "0:1", "fractional_doppler": False}}]}
    channel = {"num_paths": np.int64(2), "delays_samples": np.arange(2), "fractional_doppler": np.False_}
    assert so.load_scenario({"seed": np.uint8(3), "curve": ({"channel": channel},)}) == so.load_scenario(plain)
    (system,) = systems(so.load_scenario({"channel": {"kind": "file", "file": tmp_path / "weak.csv"}}))
    assert system.settings["channel"]["file"] == str(tmp_path / "weak.csv")
    for content, message in [({"sweep": {"snr_db": range(10**30)}}, "holds over"), ({"grid": {1: 2}}, "must be text")]:
        with pytest.raises(so.ScenarioError, match=message):
            so.load_scenario(content)


def over(key, values="[1, 2]"):
    return f"[sweep]\nover = '{key}'\nvalues = {values}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            over("channel.speed_kmh") + "[[curve]]\nlabel = 'static'\nchannel.speed_kmh = 0",
            "line 6.*'static'.*override",
        ),
        ("channel.delays_samples = [0, 1, 2, 3]\n" + over("channel.max_delay_samples"), "no effect.*takes its place"),
        ("waveform.kind = 'ofdm'\n" + over("scheme.num_active"), "no effect.*only the modulation"),
        ("scheme.kind = 'none'\n" + over("scheme.num_active"), "no effect.*no subframes"),
        ("channel.speed_kmh = 0\n" + over("channel.carrier_frequency_ghz"), "no effect.*nothing moves"),
        ("channel.kind = 'awgn'\n" + over("channel.rolloff", "[0, 1]"), "no effect.*between samples"),
        ("channel = {kind = 'file', file = 'weak.csv'}\n" + over("channel.speed_kmh"), "own Doppler shifts"),
        (over("detector.chunk_size"), "no effect.*memory"),
        (over("seed"), "cannot be the x axis.*once for each seed"),
        (over("sweep.max_frames"), "cannot be the x axis"),
        (over("snr_db"), "SNR is the x axis when sweep.over is left out"),
        (over("scheme.modulation", "['qpsk', '16qam']"), r"give each its own \[\[curve\]\]"),
        (over("scheme.modulation", "[4, 16]"), r"give each its own \[\[curve\]\]"),
        ("channel.speed_kmh = [30, 300]", 'set sweep.over = "channel.speed_kmh"'),
        ("sweep.snr_db = [0:2:20]", 'range in quotes, as "0:2:20"'),
        ("sweep.snr_db = range(0,20,2)", 'range in quotes, as "0:2:20"'),
        ("sweep.snr_db = '0:20:2'", 'Did you mean "0:2:20"'),
        ("sweep.snr_db = '-10:10:2'", 'Did you mean "-10:2:10"'),
        ("sweep.snr_db = '5:0:9'", "step must lead to the stop"),
        ("sweep.snr_db = '0:1e-50:9'", "over the limit of 5000"),
        ("sweep.snr_db = [0 2 4]", "Put commas"),
        ("sweep.snr_db = (0, 2)", "square brackets"),
        ("sweep.max_frames = 2.500", "separates thousands, write 2500"),
        ("sweep.target_ber = 0", "greater than 0"),
        ("code = {kind = 'ldpc', rate = 1/2}", "no arithmetic"),
        ("channel.rolloff = '1/2'", "no arithmetic"),
        ("channel.carrier_frequency_ghz = 4GHz", "number alone"),
        ("channel.carrier_frequency_ghz = '4 GHz'", "number alone"),
        ("channel.carrier_frequency_ghz = 4e9", "in gigahertz.*write 4"),
        ("channel.rolloff = .5  # 1,5 is too much", "both sides of the decimal point"),
        ("scheme.modulation = 16qam", "in quotes"),
        ("title = 'open", "quote is not closed"),
        ('channel = {kind = "file", file = "data\\new.csv"}', "backslash starts an escape"),
        ('[channel]\nfile = "C:\\data.csv"', "backslash starts an escape"),
        ("grid.subcarrier_spacing_khz = 1e-320", "subcarrier_spacing_khz is 1e-320"),
        ("channel = {kind = 'file', file = 'weak.csv', speed_kmh = 3}", "speed_kmh has no effect.*own Doppler"),
        ("channel = {kind = 'file', file = 'profile.csv', heading_deg = 3, speed_kmh = 0}", "no angles of arrival"),
        ("channel = {kind = 'file', file = 'traced.csv'}", "give channel.speed_kmh and channel.carrier_frequency_ghz"),
        ("channel.normalize_taps = true", "'none', 'average' or 'frame'"),
        (SMALL.replace("lmmse", "union_bound") + "channel.normalize_taps = 'frame'", "taps as they are drawn"),
    ],
    ids=lambda value: value[-30:],
)
def test_refusals_name_the_real_cause(text, message, load):
    with pytest.raises(so.ScenarioError, match=message):
        load(text)


def test_too_large_a_chunk_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 4 * 2**30)
    with pytest.raises(so.ScenarioError, match=r"Set detector.chunk_size to \d+ or less") as refusal:
        memory.check_memory(so.load_scenario({"detector": {"chunk_size": 100_000}}), 1)
    memory.check_memory(so.load_scenario({"detector": {"chunk_size": int(str(refusal.value).split()[-3])}}), 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("channel = {kind = 'tdl-c', delay_spread_ns = 300e-9}", "looks like seconds. If it is, write 300"),
        ("grid.subcarrier_spacing_khz = 15000", "looks like hertz. If it is, write 15"),
        ("channel.carrier_frequency_ghz = 2400", "looks like megahertz. If it is, write 2.4"),
        ("channel.max_delay_samples = 4e-6", "looks like seconds"),
        ("channel.power_profile_db = [1, 0.5, 0.2, 0.1]", "linear powers"),
        ("[sweep]\nmax_frames = 10.000", "line 2: max_frames = 10.000 is 10.*write 10000"),
        ("[sweep]\nsnr_db = [7,5, 10.0]", "line 2.*read as 3 values.*decimal commas"),
        ("[[curve]]\nlabel = 'a'\n[[curve]]\nlabel = 'b'\n[detector]\nkind = 'ep'", r"line 5.*\[curve.detector\]"),
        (
            over("scheme.num_active") + "[[curve]]\n[[curve]]\nwaveform.kind = 'ofdm'",
            "'OFDM, one tap'.*the same at every",
        ),
        ("waveform = {kind = 'ofdm', pilot_symbols = [0, 15]}\ncsi.kind = 'ls'", "too sparse"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_likely_typo_earns_one_warning(text, message, load):
    with pytest.warns(ScenarioWarning, match=message) as caught:
        load(text)
    assert len(caught) == 1


def test_a_curve_may_keep_its_own_point_on_the_axis(load):
    text = over("channel.speed_kmh") + "[[curve]]\nchannel.speed_kmh = 0\nsweep.values = [0]\nsweep.target_bler = 0.1"
    (curve,) = load(text).curves
    assert (list(curve.systems), curve.budget.target_ber, curve.budget.target_bler) == ([0], None, 0.1)


def test_info_names_kinds_files_and_a_power_far_from_one(load):
    text = describe(load("channel = {kind = 'file', file = '.\\weak.csv'}\ndetector.kind = 'ep'"))
    for part in (
        "waveform otfs, qpsk, scheme delay, pilot none, channel file, csi perfect, detector ep, code none",
        "at 64 frames per batch",
        "1 channel of 2 paths",
        "gain_db, phase_deg, delay_ns, doppler_hz",
        '(-97.5 dB), which shifts the SNR at the receiver by as much. For 0 dB, set channel.normalize_taps = "average"',
    ):
        assert part in text
    for fix in ("normalize = true", "normalize_taps = 'average'"):
        assert "delivers" not in describe(load(f"channel = {{kind = 'file', file = 'weak.csv', {fix}}}"))
    fixed = "channel = {kind = 'fixed', gain_real = [0.8, 0.6], gain_imag = [0, 0], delays_samples = [0, 0], "
    assert "delivers" not in describe(load(fixed + "doppler_hz = [0, 937.5]}"))
    assert "delivers a power of 0.04 " in describe(load(fixed.replace("0.6", "-0.6") + "doppler_hz = [0, 0]}"))


def test_the_delivered_power_is_that_of_the_taps(tmp_path, rng):
    shape = 3000, 4
    gain = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 10 ** rng.uniform(-3, 0, (3000, 1))
    arrays = {"gain": gain, "delay_us": rng.uniform(0, 9, shape), "doppler_hz": rng.uniform(-4e3, 4e3, shape)}
    # The larger set is sampled: 2,048 picks, whose ratios to their paths' power spread by about a half.
    for count, tolerance in ((5, 1e-3), (3000, 0.03)):
        np.savez(tmp_path / "set.npz", **{name: array[:count] for name, array in arrays.items()})
        grid = {"num_delay_bins": 8, "num_doppler_bins": 4}
        (system,) = systems(so.load_scenario({"grid": grid, "channel": {"kind": "file", "file": tmp_path / "set.npz"}}))
        h = so.PathsToTaps(system.grid, system.num_taps)(so.Paths(*paths(system)))
        assert delivered_power(system, paths(system)) == pytest.approx(
            np.mean(np.sum(np.abs(h) ** 2, axis=2)), rel=tolerance
        )


def test_motion_keys_reach_the_files_that_need_them(load):
    curves = "".join(f"[[curve]]\nlabel = '{name}'\nchannel = {{kind = 'file', file = '{name}'}}\n" for name in FILES)
    text = "channel = {speed_kmh = 108, carrier_frequency_ghz = 2.99792458}\n" + curves
    turned = text.replace(
        "file = 'traced.csv'", "file = 'traced.csv', heading_deg = 120, climb_deg = 60, normalize_delays = true"
    )
    weak, profile, traced, _ = systems(load(turned))
    assert weak.settings["channel"]["speed_kmh"] is None
    np.testing.assert_allclose([paths(traced)[1][0] * 1e6, paths(traced)[2][0]], [[0, 1], [-75, 150]])
    model = profile.channel.build(profile)
    assert profile.span.is_gaussian and model.max_doppler == pytest.approx(profile.span.max_doppler) == 300
    np.testing.assert_allclose(model.powers, [2 / 3, 1 / 3], rtol=2e-3)
    with pytest.warns(UserWarning, match="azimuth of 0. To choose, give channel.heading_deg"):
        load(text)
    moving = "channel = {kind = 'file', file = 'traced.csv', carrier_frequency_ghz = 2.99792458, heading_deg = 0}\n"
    slow, fast = systems(load(moving + over("channel.speed_kmh", "[36, 72]")))
    np.testing.assert_allclose([slow.span.max_doppler, fast.span.max_doppler], [100, 200])


@pytest.mark.parametrize("frame_format", ["frame_cp", "symbol_cp"])
def test_bins_are_those_of_the_otfs_frame_for_both_waveforms(frame_format, load):
    text = f"grid.frame_format = '{frame_format}'\nchannel = {{kind = 'file', file = 'bins.csv'}}\n"
    otfs, ofdm = systems(load(text + "[[curve]]\n[[curve]]\nwaveform.kind = 'ofdm'"))
    np.testing.assert_allclose(paths(otfs)[1] / otfs.grid.delay_resolution, [[0, 3]])
    np.testing.assert_allclose(paths(otfs)[2] / otfs.grid.doppler_resolution, [[1, -2]])
    np.testing.assert_array_equal(paths(otfs), paths(ofdm))


def test_normalize_taps_reaches_both_links(load):
    text = SMALL + "channel = {kind = 'file', file = 'weak.csv', normalize_taps = 'Average'}\n"
    otfs, ofdm = map(so.System.build, systems(load(text + "[[curve]]\n[[curve]]\nwaveform.kind = 'ofdm'")))
    trial = ofdm.simulate(2, 30.0)
    np.testing.assert_allclose(trial.channel_power, 1, rtol=1e-4)
    np.testing.assert_array_equal(trial.bits, trial.bits_hat)
    assert otfs.normalize_taps == "average"


def test_ofdms_default_pilots_follow_the_doppler_shift(load):
    text = "grid.num_doppler_bins = 8\nwaveform.kind = 'ofdm'\ncsi.kind = 'smoothed'\n"
    slow, fast = systems(load(text + over("channel.speed_kmh", "[30, 300]")))
    assert [one.waveform.facts(one)["pilot symbols"] for one in (slow, fast)] == ["0, 7", "0, 4, 7"]
    link = fast.build()
    bits, decisions = link(32, 30.0)
    assert bits.shape[1] == fast.sizes()["num_info_bits"]
    # About 6e-3, with a standard error of 2e-3 over these frames. Two pilots give 0.15.
    assert np.mean(bits != decisions) < 0.015


RICH = b"""title = "Speed"
seed = 3
[grid]
subcarrier_spacing_khz = 7.5
frame_format = "symbol_cp"
[sweep]
over = "channel.speed_kmh"
values = [30, 300.5]
snr_db = "0:2.5:10"
target_ber = 1e-4
[[curve]]
channel = {kind = "file", file = "traced.csv", carrier_frequency_ghz = 4, heading_deg = 10}
code = {kind = "ldpc", rate = 0.5}
[[curve]]
waveform = {kind = "ofdm", pilot_symbols = [0, 5, 10, 15]}
csi = {kind = "smoothed", max_doppler_hz = 900}
channel = {num_paths = 2, delays_samples = [0, 1.5], fractional_doppler = false}
"""


def test_a_damaged_scenario_gets_a_result_or_one_line(load):
    warnings.simplefilter("ignore", UserWarning)
    assert len(systems(load(RICH))) == 4

    @settings(max_examples=200)
    @given(st.integers(0, 2**32))
    def check(seed):
        try:
            assert "kinds" in describe(load(damaged(RICH, random.Random(seed))))
        except so.ScenarioError as error:
            assert len(str(error).splitlines()) == 1

    check()
