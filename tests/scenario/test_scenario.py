import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sionna_otfs as so
from sionna_otfs.scenario import memory, registry
from sionna_otfs.scenario.source import shipped
from tests.support import DATA

EXAMPLE = (DATA / "example-scenario.toml").read_text()


def load(tmp_path, content):
    (tmp_path / "s.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return so.load_scenario(tmp_path / "s.toml")


def test_the_example_is_the_papers_system_and_so_are_the_defaults(tmp_path):
    first, second = load(tmp_path, EXAMPLE).curves
    system = first.systems[None]
    assert (system.scheme, system.num_taps) == (so.IndexModulation(so.DelayDopplerGrid(64, 16, 15e3, 8)), 9)
    assert system.settings == so.load_scenario({"detector": {"kind": "mljsapd"}}).curves[0].systems[None].settings
    assert second.systems[None].kind("detector") == "cmpd"
    assert (second.snr_db, second.budget.max_frames) == ([4, 8, 12], 512)


@pytest.mark.parametrize("name", shipped())
def test_shipped_scenarios_load(name):
    assert so.load_scenario(name).title


TITLED = EXAMPLE.replace("km/h", "km/h \u2013 café")


@pytest.mark.parametrize(
    "content",
    [
        *(TITLED.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        TITLED.replace("\n", "\r\n"),
        TITLED.replace('"qpsk"', '"QPSK"')
        .replace('"delay"', '"DeIM"')
        .replace('"cmpd"', '"CMPD"')
        .replace('"symbol"', '"1/N0"'),
        TITLED.replace("512", "5.12e2").replace("= 300", "= 300.0").replace('"qpsk"', '"4-QAM"'),
    ],
)
def test_files_as_people_save_them(content, tmp_path):
    assert load(tmp_path, content) == load(tmp_path, TITLED)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("speed_kmh", "sped_kmh", r"line 21: channel.sped_kmh is not a known key. Did you mean speed_kmh\?"),
        ("speed_kmh", "normalized_doppler", "Did you mean max_doppler_bins or max_doppler_hz"),
        ("speed_kmh", "speed", "Did you mean speed_kmh"),
        ("detector.kind", "detector.knid", "line 39, curve 2: detector.knid.*Did you mean kind"),
        ("[grid]", "[grdi]", "line 5: grdi.*Did you mean grid"),
        ("num_active = 1", "num_paths = 1", r"belongs in \[channel\]"),
        ('"mljsapd"', '"mljsad"', "Did you mean mljsapd"),
        ('"mljsapd"', '"lmmse"\ndamping = 0.5', "damping does not apply to kind 'lmmse'"),
        ('"qpsk"', '"9psk"', "modulation is '9psk'.*'256qam'"),
        ('"qpsk"', "qpsk", "line 15.*in quotes"),
        ('"qpsk"', "\u201cqpsk\u201d", "curly quotes"),
        ("_khz = 15", "_khz = 7,5", "line 8.*decimal comma"),
        ("_khz = 15", '_khz = "7,5"', "decimal comma"),
        ("[4, 8, 12]", "[7,5, 8,25]", "line 29.*decimal commas"),
        ("[4, 8, 12]", "[7,5,8,5]", "repeats a value"),
        ("[4, 8, 12]", "[nan]", "snr_db is nan"),
        ("= 300", "= 300 km/h", "number alone"),
        ("num_active = 1", "num_active = true", "num_active is True"),
        ("subframe_delay_bins = 4", "subframe_delay_bins = 5", "curve 'DeIM, MLJSAPD'.*does not divide"),
        ("_khz = 15", "_khz = 15\nprefix_length = -4", "prefix_length is -4"),
        ("= 64", "= 99840", "1597440 grid units are over the limit"),
        ("num_paths = 4", "num_paths = 300", "less than or equal to 256"),
        ("_samples = 4", "_samples = 1e6", "taps are over the limit"),
        ("[4, 8, 12]", str([n / 100 for n in range(3000)]), "6000 points are over the limit"),
        ('"mljsapd"', '"ml"', 'Use EPDetector .detector.kind = "ep"'),
        ("CMPD", "MLJSAPD", "Two curves have the label"),
        ("[sweep]", '[sweep]\nover = "speed_kmh"\nvalues = [1]', "Did you mean channel.speed_kmh"),
        ("[sweep]", '[sweep]\nover = "detector.num_iter"\nvalues = [1.5]', "num_iter is 1.5"),
        ("[sweep]", '[csi]\nkind = "smoothed"\n[sweep]', "needs a pilot"),
        ("seed = 1", "#" * 2**20, "larger than the limit of 1 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(old, new, message, tmp_path):
    with pytest.raises(so.ScenarioError, match=message):
        load(
            tmp_path,
            EXAMPLE.replace(old, new, 1) if old != "CMPD" else EXAMPLE.replace(", CMPD", ", MLJSAPD"),
        )


KEYS = st.sampled_from([(table, key) for table in registry.TABLE_NAMES for key in sorted(registry.known_keys(table))])
KINDS = st.sampled_from([kind for kinds in registry.BUILT_IN.values() for kind in kinds])
VALUES = st.one_of(
    KINDS,
    st.integers(-2, 70),
    st.floats(),
    st.booleans(),
    st.text(max_size=3),
    st.lists(st.integers(0, 9), max_size=4),
)


@settings(max_examples=400)
@given(st.dictionaries(KEYS, VALUES, max_size=3))
def test_any_setting_loads_or_is_refused_in_words(changes):
    content = {}
    for (table, key), value in changes.items():
        content.setdefault(table, {})[key] = value
    try:
        assert so.load_scenario(content).curves
    except so.ScenarioError as error:
        assert len(str(error)) > 20


def test_a_curve_of_another_kind_inherits_what_applies():
    scenario = so.load_scenario(
        {"detector": {"kind": "cmpd", "num_iter": 3, "max_edges": 9}, "curve": [{}, {"detector": {"kind": "ep"}}]}
    )
    assert scenario.curves[1].systems[None].settings["detector"]["num_iter"] == 3
    with pytest.raises(so.ScenarioError, match="max_edges does not apply to any curve"):
        so.load_scenario({"detector": {"kind": "cmpd", "max_edges": 9}, "curve": [{"detector": {"kind": "ep"}}]})


def test_real_use_fits_and_too_much_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 4 * 2**30)
    large = {"grid": {"num_delay_bins": 512, "num_doppler_bins": 128}, "detector": {"kind": "ep"}}
    memory.check_memory(so.load_scenario(large), 1)
    with pytest.raises(so.ScenarioError, match=r"4.0 GiB are available. Set sweep.batch_size to \d+"):
        so.run_scenario(large | {"sweep": {"batch_size": 1000}})


def test_help_info_and_errors_need_no_tensorflow(tmp_path):
    (tmp_path / "bad.toml").write_text("[grid]\nnum_bins = 3")
    code = """if True:
        import sys
        from sionna_otfs.cli import main
        assert [main(["list"]), main(["info", "paper", "ofdm", "estimation"]), main(["run", "bad.toml"])] == [0, 0, 2]
        assert "tensorflow" not in sys.modules
    """
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "27,437,312 multiplications" in result.stdout
    assert result.stderr.startswith("sionna-otfs: bad.toml: line 2") and not (tmp_path / "results").exists()
