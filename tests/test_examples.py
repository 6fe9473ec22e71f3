"""The examples and the notebook run."""

import json
import runpy
import sys

import keras
import matplotlib
import numpy as np
import pytest

from tests.support import ROOT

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
    "recorded_frames": lambda got, folder: np.allclose(list(got["outcomes"].values()), [0, 20], 0, [0, 1.5]),
    "own_scheme": lambda got, folder: all(np.diff([row["ber"] for row in got["results"].rows()[:4]]) < 0),
    "learn_codebook": lambda got, folder: (
        got["learned"] != got["start"] and np.isclose(got["learned"].mean_energy, got["deim"].mean_energy)
    ),
    "antenna_indices": lambda got, folder: all(np.diff([row["ber"] for row in got["results"].rows()]) < 0),
    "scma": lambda got, folder: np.all(np.less(got["bers"][-1], got["bers"][0])),
    "pictures": lambda got, folder: (folder / "pictures.png").exists(),
    "estimation": lambda got, folder: 0 == got["nmse"]["perfect"] < got["nmse"]["smoothed"] < got["nmse"]["threshold"],
}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path), "--small"])
    assert OUTCOMES[path.stem](runpy.run_path(str(path), run_name="__main__"), tmp_path)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
def test_notebook(tmp_path):
    names = {}
    for cell in json.loads((ROOT / "examples" / "tour.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]).replace('"max_frames": 8192', '"max_frames": 256'), names)
    assert abs(names["gain"]["gain_db"]) < 1.5 and (tmp_path / "ber.pdf").exists()
