"""No setting is ignored in silence."""

import re
import tomllib
import warnings

import pytest

import sionna_otfs as so
from sionna_otfs.scenario.errors import ScenarioWarning
from tests.sweep.plugins import Late

OFDM, PLAIN = "waveform.kind = 'ofdm'\n", "scheme.kind = 'none'\n"
ESTIMATED = "pilot.kind = 'embedded'\ncsi.kind = 'smoothed'\n"


def warned(text):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        so.load_scenario(tomllib.loads(text), channels={"late": Late})
    assert all(one.category is ScenarioWarning for one in caught)
    return [str(one.message) for one in caught]


def ignored(text):
    return {re.search(r"(\S+) is ignored", message)[1] for message in warned(text)}


@pytest.mark.parametrize(
    ("system", "keys"),
    [
        (OFDM, "scheme.kind = 'unit'\nscheme.num_active = 2"),
        (OFDM, "detector.kind = 'ep'\ndetector.num_iter = 3\npilot.kind = 'embedded'\npilot.power_db = 3"),
        (OFDM, "grid.frame_format = 'zp'"),
        (PLAIN, "scheme.num_active = 2\nscheme.subframe_delay_bins = 2"),
        ("channel.delays_samples = [0, 1, 2, 3]\n", "channel.max_delay_samples = 9"),
        ("", "antennas.correlation = 0.5\nantennas.rx_correlation = 0.5\nantennas.shared_doppler = false"),
        ("antennas.num_rx = 2\ndetector.kind = 'ep'\n", "antennas.tx_correlation = 0.5"),
        ("antennas.num_rx = 2\nantennas.rx_correlation = 0.1\ndetector.kind = 'ep'\n", "antennas.correlation = 0.5"),
        ("antennas.num_rx = 2\nchannel.kind = 'late'\ndetector.kind = 'ep'\n", "antennas.correlation = 0.5"),
        ("", "impairments.known = false"),
        (ESTIMATED + "impairments.linewidth_hz = 5\n", "impairments.known = true"),
        ("waveform.kind = 'afdm'\nwaveform.c1 = 0.01\ndetector.kind = 'ep'\n", "waveform.guard = 2"),
        (
            "grid = {num_delay_bins = 4, num_doppler_bins = 4}\ndetector.kind = 'union_bound'\n",
            "sweep.importance_sampling = true\nsweep.target_bler = 0.1",
        ),
    ],
    ids=lambda text: text[-20:],
)
def test_each_ignored_key_is_named_unless_another_curve_uses_it(system, keys):
    names = set(re.findall(r"^\S+", keys, re.M))
    assert ignored(system) == set()
    assert ignored(system + keys) == ignored(f"[[curve]]\n{system}{keys}") == names
    assert ignored(f"[[curve]]\nlabel = 'other'\n[[curve]]\n{system}{keys}") == names


def test_shared_tables_and_values_that_hold_earn_no_warning():
    shared = "scheme.num_active = 2\ngrid.frame_format = 'zp'\ndetector.kind = 'ep'\npilot.kind = 'embedded'\n"
    assert warned(f"{shared}[[curve]]\n[[curve]]\n{OFDM}[[curve]]\n{PLAIN}") == []
    assert ignored(f"{shared}[[curve]]\n{OFDM}[[curve]]\n{PLAIN}") == {"scheme.num_active"}
    assert warned(f"{OFDM}{PLAIN}scheme.modulation = '16qam'\ngrid.frame_format = 'Symbol-CP'") == []
    assert warned("channel = {speed_kmh = 0, carrier_frequency_ghz = 2}\ndetector.chunk_size = 4") == []


def test_the_warning_has_the_line_the_curve_and_the_cause(tmp_path):
    (tmp_path / "s.toml").write_text(f"[[curve]]\nlabel = 'OFDM-IM'\n{OFDM}scheme.kind = 'unit'")
    with pytest.warns(ScenarioWarning, match="line 4, curve 1: scheme.kind is ignored by 'OFDM-IM', since OFDM takes"):
        so.load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize("key", ["snr_db", "values"])
def test_too_long_a_range_gets_no_false_hint(key):
    for given in ("0:1e-9:20", ["0:1e-9:20"]):
        with pytest.raises(so.ScenarioError, match=r"over the limit of 5000 values. Take a larger step.$"):
            so.load_scenario({"sweep": {key: given}})


def test_afdm_says_when_the_frame_cannot_hold_its_doppler_span():
    # 1,112 Hz are 1 bin, and the guard is 1 more. A span of 2 on each side takes 5 units for each of the 9 delays.
    text = "waveform.kind = 'afdm'\ndetector.kind = 'ep'\ngrid = {num_delay_bins = %d, num_doppler_bins = 1}\n" + PLAIN
    (message,) = warned(text % 44)
    assert "span of 2 bins" in message and "hold only 1" in message and warned(text % 45) == []
    with pytest.warns(UserWarning, match="Doppler span of 9 bins"):
        so.DelayDopplerGrid(16, 8, prefix_length=8, waveform=so.AFDM(max_doppler=15e3))


def test_a_kind_may_warn():
    class Mine(so.DetectorKind):
        def warnings(self, system):
            yield "Mine."

    with pytest.warns(ScenarioWarning, match="Mine"):
        so.load_scenario({"detector": {"kind": "mine"}}, detectors={"mine": Mine})
