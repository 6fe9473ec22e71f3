"""methods.md with its bibliography, and the settings that `run_sweep` records of a link."""

import json
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest

import sionna_otfs as so
from sionna_otfs.scenario.registry import BUILT_IN
from tests.sweep.fakes import faked
from tests.sweep.latex import typeset

QUICK = {"snr_db": 0, "max_frames": 1}


def written(tables, **plugins):
    with faked(methods=True), tempfile.TemporaryDirectory() as out:
        so.run_scenario(tables | {"sweep": QUICK | tables.get("sweep", {})}, out, progress=False, **plugins)
        return Path(out, "methods.md").read_text(), Path(out, "methods.bib").read_text()


def test_it_states_the_settings_and_cites_just_what_is_used():
    curves = [
        {"label": "A|", "detector": {"kind": "ep", "num_iter": 7, "max_steps": 33}, "code": {"kind": "ldpc"}},
        {"label": "B", "waveform": {"kind": "ofdm"}, "scheme": {"modulation": "16qam"}},
    ]
    sweep = {
        "snr": "ebno",
        "over": "channel.speed_kmh",
        "values": [30, 500],
        "max_frames": 64,
        "target_frame_errors": 9,
    }
    text, bib = written({"channel": {"kind": "eva"}, "sweep": sweep, "curve": curves})
    for words in (
        r"- **A\|**: The detector is expectation propagation \cite{cespedes2014}",
        "at most 7 iterations",
        "`max_steps = 33`",
        "k = 320 and n = 640",
        "- **B**: The waveform is Sionna's OFDM",
        "with 16-QAM",
        "for 30 or 500 km/h at 4 GHz",
        "The SNR is Eb/N0",
        "once 9 frames are in error, and otherwise at 64 frames",
        f"numpy {np.__version__}",
    ):
        assert words in text
    cited = set(re.findall(r"\\cite\{(\w+)\}", text))
    assert set(re.findall(r"^@\w+\{(\w+),", bib, re.M)) == cited
    assert cited == {"cespedes2014", "hadani2017", "hoydis2022", "qian2023", "ts36104", "ts38212"}


def test_index_modulation_on_ofdm_is_not_called_deim():
    text, bib = written({"waveform": {"kind": "cp-ofdm"}, "detector": {"kind": "ep"}, "channel": {"kind": "eva"}})
    assert "subcarriers by symbols" in text and "1 of the 4 subcarriers" in text
    assert "DeIM" not in text and "qian2023" not in bib


def test_each_built_in_kind_has_whole_sentences_and_known_citations(tmp_path):
    np.save(tmp_path / "words.npy", np.eye(4).reshape(4, 1, 4))
    (tmp_path / "paths.csv").write_text("delay_ns,power_db,phase_deg,doppler_hz\n0,0,0,10\n")
    embedded = {"pilot": {"kind": "embedded"}}
    needs = {
        "fixed": {"channel": {"gain_real": [1], "delays_samples": [0], "doppler_hz": [5]}},
        "targets": {"channel": {"ranges_m": [90], "speeds_mps": [5]}},
        "file": {"channel": {"file": str(tmp_path / "paths.csv")}},
        "codebook": {"scheme": {"file": str(tmp_path / "words.npy")}},
        "custom": {"scheme": {"blocks": [[0, 1], [1, 0]]}},
        "spatial": {"antennas": {"num_tx": 2, "num_rx": 2}},
        "ls": {"waveform": {"kind": "ofdm"}},
        "mp": {"scheme": {"kind": "none"}},
        "mrc": {"grid": {"frame_format": "zero_padding"}},
        "ml": {"grid": {"num_delay_bins": 4, "num_doppler_bins": 4}},
    } | dict.fromkeys(("threshold", "smoothed", "paths", "model-free"), embedded)
    curves = []
    for table, kinds in BUILT_IN.items():
        for kind in kinds:
            own = needs.get(kind, {})
            curves.append({"label": f"{table} {kind}"} | own | {table: own.get(table, {}) | {"kind": kind}})
    text, bib = written({"detector": {"kind": "ep"}, "curve": curves})
    cited = {key for keys in re.findall(r"\\cite\{([\w,]+)\}", text) for key in keys.split(",")}
    assert cited == set(re.findall(r"^@\w+\{(\w+),", bib, re.M)) and len(cited) >= 14
    assert not re.search(r"[{}]|None|\[@", re.sub(r"\\cite\{[\w,]+\}", "", text))
    assert all(line.endswith(".") for line in text.splitlines() if line and line[0] != "#")
    (tmp_path / "methods.bib").write_text(bib)
    (tmp_path / "cited.tex").write_text(rf"\cite{{{','.join(cited)}}}")
    typeset(tmp_path / "cited.tex", "url", r"\bibliographystyle{IEEEtran}\bibliography{methods}")


class Faster(so.DetectorKind):
    """A shortcut that needs no matrix. It is new.

    References
    ----------
    Smith (2031).
    """

    steps: int = 3


class Worded(Faster):
    def sentence(self, system):
        return "We take {steps} steps [@mine2031][@thaj2020]."


class Child(Worded):
    pass


def test_a_plugin_is_described_by_its_sentence_or_its_docstring():
    detectors = {"faster": Faster, "worded": Worded, "child": Child, "bare": lambda scheme, gain=1: None}
    curves = [{"label": name, "detector": {"kind": name}} for name in detectors]
    curves[-1]["detector"]["gain"] = 2.5
    text, bib = written({"curve": curves}, detectors=detectors)
    assert "is faster (a shortcut that needs no matrix) after Smith (2031). Further settings: `steps = 3`." in text
    assert "We take 3 steps \\cite{mine2031,thaj2020}.\n" in text and "thaj2020" in bib and "mine" not in bib
    assert "is child. Further" in text and "is bare. Further settings: `gain = 2.5`." in text


def test_a_run_writes_it_and_keeps_what_an_author_has_adapted(tmp_path):
    def run(frames):
        with faked(methods=True):
            so.run_scenario({"sweep": {"snr_db": 90, "max_frames": frames}}, tmp_path, progress=False)
        return (tmp_path / "methods.md").read_text()

    assert "at 128 frames" in run(128) and "@misc{qian2023" in (tmp_path / "methods.bib").read_text()
    assert "an earlier run with more frames" in run(64)
    (tmp_path / "methods.md").write_text(mine := run(192).replace("A point stops", "We stop"))
    with pytest.warns(UserWarning, match=r"methods\.md as methods-old\.md"):
        assert "at 256 frames" in run(256) and (tmp_path / "methods-old.md").read_text() == mine


def test_run_sweep_records_a_link_as_a_scenario_does_and_resumes_a_record_without_that(tmp_path):
    tables = {"grid": {"num_delay_bins": 32, "num_doppler_bins": 4}, "detector": {"kind": "ep", "num_iter": 4}}
    tables |= {"pilot": {"kind": "embedded"}, "csi": {"kind": "threshold"}, "impairments": {"linewidth_hz": 2}}
    system = so.load_scenario(tables).curves[0].systems[None]
    links = {"mine": system.build(), "ofdm": so.OFDMLink(system.grid, so.FixedPaths([1j], [0], [0]), "16qam")}

    def run(frames):
        with faked(methods=True), warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            return so.run_sweep(links, 0, tmp_path, max_frames=frames, progress=False)

    own, other = (curve.systems[0].settings for curve in run(1).curves)
    assert own["grid"] == system.settings["grid"] | {"prefix_length": 8} and own["csi"]["threshold"] == 3
    assert all(own[table] == system.settings[table] for table in ("scheme", "detector", "antennas", "impairments"))
    assert own["channel"]["speed"] == pytest.approx(300 / 3.6)
    assert other["scheme"] == {"modulation": "16qam"} and np.ravel(other["channel"]["gain"]).tolist() == [0, 1]
    text = (tmp_path / "methods.md").read_text()
    assert "at most 4 iterations" in text and "RandomPaths (Rayleigh paths" in text and "raviteja2019" in text
    assert "2 index bits choose 1 of the 4 delay bins" in text
    record = json.loads((tmp_path / "results.json").read_text())
    for stored in (curve["systems"][0] for curve in record["curves"]):
        stored["settings"] = {table: stored["settings"][table] for table in ("model", "link")}
    (tmp_path / "results.json").write_text(json.dumps(record))
    assert run(2).curves[0].systems[0].settings == own
