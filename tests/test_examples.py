"""The examples, the notebook and the snippets in the docs all run."""

import json
import re
import runpy
import shlex
import sys
import tomllib

import keras
import matplotlib
import numpy as np
import pytest

import sionna_otfs as so
from sionna_otfs.cli import _parser
from sionna_otfs.scenario.text.source import locate
from tests.support import ROOT

pytestmark = [pytest.mark.usefixtures("without_exact_solver"), pytest.mark.filterwarnings("ignore:The solver gave up")]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OUTCOMES = {
    "layers": lambda got, folder: got["ber"] < 0.05,
    "plot_ber": lambda got, folder: np.all(np.diff(got["ber"]) < 0) and (folder / "plot_ber.png").exists(),
    "otfs_against_ofdm": lambda got, folder: np.all(np.diff(list(got["bers"].values())) < 0),
    "coded_link": lambda got, folder: got["bler"][0] > 2 * got["bler"][2],
    "training": lambda got, folder: got["after"] < got["before"] and (folder / "trained.keras").exists(),
    "own_detector": lambda got, folder: 0.2 > got["results"].rows()[3]["ber"] > got["results"].rows()[6]["ber"],
    "neural_receiver": lambda got, folder: (
        np.any(keras.saving.load_model(folder / "neural.keras").detector.change[0].kernel)  # it starts at 0
        and got["results"].rows()[7]["ber"] < got["results"].rows()[3]["ber"] < 0.1
    ),
    "cdl_array": lambda got, folder: got["bits"].shape[1] == 2 and got["bers"]["OTFS"] < got["bers"]["OFDM"] < 0.1,
    "range_and_speed": lambda got, folder: np.allclose(got["found"], np.c_[got["ranges"], got["speeds"]], 0, [5, 1]),
    "pictures": lambda got, folder: (folder / "pictures.png").exists(),
    "estimation": lambda got, folder: 0 == got["nmse"]["perfect"] < got["nmse"]["smoothed"] < got["nmse"]["threshold"],
}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path), "--small"])
    assert OUTCOMES[path.stem](runpy.run_path(str(path), run_name="__main__"), tmp_path)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
def test_notebook():
    names = {}
    for cell in json.loads((ROOT / "examples" / "tour.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]).replace("batch_size = 512", "batch_size = 1"), names)
    assert names["rates"].shape == (4, 1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    for text in blocks(page, "toml"):
        if "project" not in (content := tomllib.loads(text)):
            assert so.load_scenario(content).curves
    for line in "".join(blocks(page, "sh")).splitlines():
        if (words := shlex.split(line, comments=True)) and words[0].endswith("sionna-otfs"):
            arguments = _parser().parse_args(words[1:])
            assert all(source.endswith(".toml") or locate(source) for source in getattr(arguments, "scenarios", []))
    for target in re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_generated_pages_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert text == path.read_text(), "run python docs/generate.py"
