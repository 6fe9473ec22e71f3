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
from tests.sweep.latex import LABELS, typeset

QUICK = {"snr_db": 0, "max_frames": 1}


def written(tables, **plugins):
    """methods.md, methods.bib, the table of parameters in Markdown, and both texts in LaTeX."""
    with faked(methods=True), tempfile.TemporaryDirectory() as out:
        so.run_scenario(tables | {"sweep": QUICK | tables.get("sweep", {})}, out, progress=False, **plugins)
        names = "methods.md", "methods.bib", "parameters.md", "methods.tex", "parameters.tex"
        *texts, paragraph, table = (Path(out, name).read_text() for name in names)
        return [*texts, paragraph + table]


def rows_of(table):
    """The shared parameters, and by label each curve's own."""
    shared, *own = (
        [re.split(r" ?(?<!\\)\| ?", x)[1:-1] for x in part.splitlines()] for part in table.split("\n\n")[1:]
    )
    return dict(shared[2:]), {row[0]: dict(zip(lines[0], row)) for lines in own for row in lines[2:]}


def test_one_paragraph_names_the_methods_and_the_table_holds_the_resolved_values():
    curves = [
        {"label": "A|", "detector": {"num_iter": 7, "max_steps": 33}, "code": {"kind": "ldpc"}},
        {"label": "B", "waveform": {"kind": "ofdm"}, "scheme": {"modulation": "16qam"}},
        {"label": "C", "waveform": {"kind": "afdm"}, "pilot": {"kind": "embedded"}},
    ]
    sweep = {"snr": "ebno", "over": "channel.speed_kmh", "values": [30, 500], "max_frames": 64}
    text, bib, table, _ = written({"channel": {"kind": "eva"}, "sweep": sweep, "curve": curves})
    _, paragraph = text.strip().split("\n\n")
    assert "For “B”, the waveform is Sionna's OFDM" in paragraph and "The SNR is Eb/N0" in paragraph
    assert r"For “A\|” and “C”, the detector is a variant of expectation propagation \cite{cespedes2014}" in paragraph
    assert "`" not in text + table and "=" not in text + table
    cited = set(re.findall(r"\\cite\{(\w+)\}", text))
    assert set(re.findall(r"^@\w+\{(\w+),", bib, re.M)) == cited and f"version {so.__version__}" in bib
    assert cited == {
        "bemani2023",
        "cespedes2014",
        "hadani2017",
        "qian2023",
        "sionna",
        "sionnaotfs",
        "ts36104",
        "ts38212",
    }
    shared, own = rows_of(table)
    assert (shared["Speed (km/h)"], shared["Prefix (samples)"], shared["Frames of a point, at most"]) == (
        "30 or 500",
        "7",
        "64",
    )
    assert [one["Chirp rate, c1"] for one in own.values()] == ["", "", f"{5 / 2048:.6g} or {7 / 2048:.6g}"]
    assert own["C"]["Chirp rate, c2"] == f"{1 / (2048 * np.pi):.6g}"
    assert own["C"]["Pilot guard (chirps)"] == "39 or 55" and own["C"]["Pilot energy over a symbol's (dB)"]
    efficiency = float(own["B"]["Spectral efficiency (bit/s/Hz)"])
    assert float(own["B"]["Spectral efficiency in the occupied band"]) == pytest.approx(efficiency / 1.4, 1e-3)
    assert "damping" not in table and own["C"]["Blocks in a subframe"] == "4"
    assert [one["Constellation"] for one in own.values()] == ["QPSK", "16-QAM", "QPSK"]
    assert [one["Detector: max steps"] for one in own.values()] == ["33", "", "50"]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({}, "keeps one variance for the frame .* again with a variance for each unit"),
        ({"detector": {"solver": "textbook"}}, r"is expectation propagation \S+ on the full channel matrix"),
        ({"grid": {"num_delay_bins": 8, "num_doppler_bins": 4}}, "is expectation propagation"),
        ({"waveform": {"kind": "cp-ofdm"}}, r"\\cite\{basar2013\} .* of the subcarriers .* overlapping windows"),
        ({"antennas": {"num_tx": 2, "num_rx": 2}}, "one covariance across the antennas for the frame"),
    ],
)
def test_it_names_the_algorithm_that_ran(tables, words):
    text = written(tables)[0]
    assert re.search(words, text) and ("DeIM" in text) != ("waveform" in tables)


def test_the_paragraph_and_the_table_compile_with_hostile_labels(tmp_path):
    curves = [{"label": label, "detector": {"num_iter": number + 1}} for number, label in enumerate(LABELS)]
    curves[0] |= {"waveform": {"kind": "afdm", "c2": 1e-7}, "pilot": {"kind": "superimposed"}, "code": {"kind": "ldpc"}}
    curves[1] |= {"channel": {"kind": "tdl-c"}, "scheme": {"kind": "none"}, "amplifier": {"backoff_db": 6}}
    curves[2]["label"] += " [@sionna]"
    curves[2] |= {"waveform": {"kind": "otsm"}}
    (tmp_path / "parameters.tex").write_text(text := written({"curve": curves})[3])
    assert text.count(r"\cite{sionna}") == 1 and r"are 95\% confidence" in text and r"50\% \& \$x\_1" in text
    assert text.count(r"\begin{table*}") > 1 and r"$1 \times 10^{-7}$" in text and "$c_1$" in text
    typeset(tmp_path / "parameters.tex", "booktabs")


def test_a_model_of_ones_own_gets_its_name(tmp_path):
    def model(batch_size, ebno_db):
        return np.zeros((2, batch_size, 4)).tolist()

    with faked(methods=True):
        so.run_sweep({"My link": model}, 0, tmp_path, max_frames=1, progress=False)
    text = (tmp_path / "methods.md").read_text() + (tmp_path / "parameters.md").read_text()
    assert "The link is the model My link" in text and "| Model | My link |" in text and "locals" not in text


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
        "comb": {"waveform": {"kind": "cp-ofdm"}},
        "nr": {"code": {"mcs": 5}},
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
    text, bib, table, _ = written({"curve": curves})
    assert not re.search(r"None|True|False|[a-z]_[a-z]", table.replace("\\_otfs", "").split("| Curve")[0])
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
    text, bib, table, _ = written({"curve": curves}, detectors=detectors)
    assert "is faster (a shortcut that needs no matrix) after Smith (2031)." in text
    assert "we take 3 steps \\cite{mine2031,thaj2020}." in text and "thaj2020" in bib and "mine" not in bib
    assert "is child." in text and "is bare." in text and rows_of(table)[1]["bare"]["Detector: gain"] == "2.5"


def test_a_run_writes_it_and_keeps_what_an_author_has_adapted(tmp_path):
    def run(frames):
        with faked(methods=True):
            so.run_scenario({"sweep": {"snr_db": 90, "max_frames": frames}}, tmp_path, progress=False)
        return "".join((tmp_path / name).read_text() for name in ("methods.md", "parameters.md"))

    assert "at most | 128 |" in run(128) and "@misc{qian2023" in (tmp_path / "methods.bib").read_text()
    assert "an earlier run with more frames" in run(64)
    (tmp_path / "methods.md").write_text(mine := run(192).replace("We simulated", "We ran"))
    with pytest.warns(UserWarning, match=r"methods\.md as methods-old\.md"):
        assert "at most | 256 |" in run(256) and (tmp_path / "methods-old.md").read_text() == mine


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
    assert rows_of((tmp_path / "parameters.md").read_text())[1]["mine"]["Detector iterations, at most"] == "4"
    assert "one variance for the frame" in text and "RandomPaths (Rayleigh paths" in text and "raviteja2019" in text
    assert "the choice of the delay bins" in text
    record = json.loads((tmp_path / "results.json").read_text())
    for stored in (curve["systems"][0] for curve in record["curves"]):
        stored["settings"] = {table: stored["settings"][table] for table in ("model", "link")}
    (tmp_path / "results.json").write_text(json.dumps(record))
    assert run(2).curves[0].systems[0].settings == own
