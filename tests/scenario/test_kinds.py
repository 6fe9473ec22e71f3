"""Every family takes plugins, through the door that the built-in kinds use."""

import ast
import inspect
import shutil
import subprocess
import sys
from dataclasses import dataclass

import pytest
from pydantic import Field
from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.report.info import describe
from sionna_otfs.scenario.registry import FAMILIES, built_in_kinds
from tests.support import ROOT
from tests.sweep.plugins import OneTap


class Described(so.DetectorKind):
    """A detector with its own description."""

    sign: int = Field(1, ge=-1, le=1)

    def check(self, system):
        if system.num_taps > 1:
            raise ValueError("It takes one tap.")

    def facts(self, system):
        return {"sign": str(self.sign)}

    def build(self, system):
        return OneTap(system.scheme, self.sign)


@dataclass(frozen=True)
class Turned(so.OTFS):
    turns: float = 0.25
    max_doppler: float | None = None


def convolutional(k=20):
    return so.CustomCode(ConvEncoder(rate=1 / 2), ViterbiDecoder(rate=1 / 2), k, 2 * k)


def system_of(content, **plugins):
    return so.load_scenario(content, **plugins).curves[0].systems[None]


def test_a_described_plugin_is_checked_shown_and_built_as_a_built_in_kind_is():
    mine, content = {"detectors": {"mine": Described}}, {"channel": {"kind": "awgn"}, "detector": {"kind": "mine"}}
    assert (
        system_of(content, **mine).build().detector.sign == system_of(content, **mine).options("detector")["sign"] == 1
    )
    assert "sign" in describe(so.load_scenario(content, **mine))
    for change, message in [
        ({"detector": {"kind": "mine", "sign": 2}}, "detector.sign is 2"),
        ({"detector": {"kind": "mine", "sing": 1}}, "Did you mean sign"),
        ({"channel": {}}, "It takes one tap"),
    ]:
        with pytest.raises(so.ScenarioError, match=message):
            so.load_scenario(content | change, **mine)
    with pytest.raises(so.ScenarioError, match="must subclass ChannelKind"):
        so.load_scenario({"channel": {"kind": "mine"}}, channels={"mine": Described})


def test_plain_classes_and_functions_serve_every_family():
    content = {
        "waveform": {"kind": "turned", "turns": 0.5},
        "scheme": {"kind": "mine", "num_active": 2},
        "pilot": {"kind": "loud", "power_db": 30},
        "channel": {"kind": "mine", "max_delay_samples": 1},
        "csi": {"kind": "mine", "threshold": 2},
        "detector": {"kind": "mine", "sign": -1},
        "code": {"kind": "mine", "k": 30},
    }
    plugins = {
        "waveforms": {"turned": Turned},
        "schemes": {"mine": lambda grid, **options: so.IndexModulation(grid, **options)},
        "pilots": {"loud": so.EmbeddedPilot},
        "channels": {"mine": lambda grid: so.RandomPaths(max_delay=1 / grid.bandwidth)},
        "estimators": {"mine": so.ThresholdEstimator},
        "detectors": {"mine": OneTap},
        "codes": {"mine": convolutional},
    }
    assert plugins.keys() == {family.plural for family in FAMILIES.values()}
    system = system_of(content, **plugins)
    link = system.build()
    found = link.grid.waveform, link.scheme.pilot_energy, link.csi.threshold, link.detector.sign, link.code.k
    assert found == (Turned(0.5), 1000, 2, -1, 30) and link.sizes() == system.sizes()
    assert link.scheme.num_active == 2
    for table, key in [("waveform", "turn"), ("detector", "sing"), ("code", "kk")]:
        with pytest.raises(so.ScenarioError, match=f"{table}.{key} is not an option of .* Did you mean"):
            so.load_scenario(content | {table: content[table] | {key: 1}}, **plugins)


def test_a_waveform_is_told_the_doppler_shift_and_its_keys_can_be_an_axis():
    content = {"waveform": {"kind": "turned"}, "detector": {"kind": "ep"}}
    content["sweep"] = {"over": "waveform.turns", "values": [1, 2]}
    (curve,) = so.load_scenario(content, waveforms={"turned": Turned}).curves
    assert curve.label == "TURNED DeIM, EP"
    assert [(one.grid.waveform.turns, round(one.grid.waveform.max_doppler)) for one in curve.systems.values()] == [
        (1, 1112),
        (2, 1112),
    ]
    with pytest.raises(so.ScenarioError, match="sparse channel of OTFS, which Turned lacks"):
        so.load_scenario({"waveform": {"kind": "turned"}, "detector": {"kind": "cmpd"}}, waveforms={"turned": Turned})


def test_a_new_built_in_kind_is_one_file_and_one_line(tmp_path):
    package = shutil.copytree(ROOT / "sionna_otfs", tmp_path / "sionna_otfs", ignore=shutil.ignore_patterns("__py*"))
    shutil.copy(ROOT / "examples" / "plugins" / "otfs_extras" / "waveform.py", package / "waveform" / "single.py")
    listing = package / "scenario" / "registry.py"
    line = '"single": "waveform.single:SingleCarrier",\n'
    listing.write_text(listing.read_text().replace('"ofdm":', f'{line}"ofdm":'))
    (tmp_path / "s.toml").write_text("waveform.kind = 'single'\ndetector.kind = 'ep'")
    code = "from sionna_otfs.cli import main; main(['info', 's.toml']); main(['kinds', 'waveform'])"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert "waveform single" in printed and "Sends the symbols as they are." in printed


def test_the_command_lists_kinds_and_plugins(flat, capsys):
    assert main(["kinds"]) == 0 and main(["kinds", "grids"]) == 2
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["damping", "0.9"] in [line[:2] for line in lines] and ["sign", "1"] in lines
    assert {"[grid]", "[scheme]", "[sweep]", "[plot]", "[antennas]", "[impairments]", "seed"} <= {
        x[0] for x in lines if x
    }


def test_no_constructor_repeats_the_default_of_a_key():
    keys = {
        (name, repr(field.default))
        for table in FAMILIES
        for kind in built_in_kinds(table).values()
        for name, field in kind.model_fields.items()
        if field.default is not None
    }
    for name in so.__all__:
        item = getattr(so, name)
        for node in ast.walk(ast.parse(inspect.getsource(inspect.getmodule(item)))):
            if isinstance(node, ast.arguments):
                pairs = [*zip(node.args[::-1], node.defaults[::-1]), *zip(node.kwonlyargs, node.kw_defaults)]
                written = {(one.arg, repr(value.value)) for one, value in pairs if isinstance(value, ast.Constant)}
                assert {pair for pair in written & keys if pair[1] != "False"} == set(), name


@pytest.mark.parametrize("kind", ["random", "eva", "tdl-c"])
@pytest.mark.parametrize("key", [{"max_doppler_hz": 1875}, {"max_doppler_bins": 2}])
def test_a_doppler_shift_takes_the_place_of_a_speed(kind, key):
    curves = [{"waveform": {"kind": name}} for name in ("otfs", "cp-ofdm")]
    for curve in so.load_scenario({"channel": {"kind": kind} | key, "curve": curves}).curves:
        system = curve.systems[None]
        assert system.span.max_doppler == 1875 == pytest.approx(system.channel.build(system).max_doppler)
    with pytest.warns(UserWarning, match="speed_kmh.*the largest Doppler shift is given"):
        so.load_scenario({"channel": {"kind": kind, "speed_kmh": 30} | key})
    with pytest.raises(so.ScenarioError, match="Remove one"):
        so.load_scenario({"channel": {"kind": kind, "max_doppler_hz": 1, "max_doppler_bins": 1}})
