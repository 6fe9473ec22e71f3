"""No file of the user's is overwritten."""

import shutil
import warnings

import matplotlib.image
import pytest
from matplotlib.figure import Figure

from sionna_otfs.cli import main
from sionna_otfs.results.statistics import Moments
from tests.support import DATA
from tests.sweep.fakes import FakePool, fake_run


@pytest.fixture(autouse=True)
def _quick_figures(monkeypatch):
    """An empty figure is drawn far sooner. Its size tells it from the one before."""
    sizes = iter(range(1, 100))
    for module in ("report.plots", "cli"):
        monkeypatch.setattr(f"sionna_otfs.{module}.plot_results", lambda *_, **__: Figure((1, next(sizes) / 10)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file() and path.name[0] != "."}


def run(out, frames, **options):
    scenario = {"code": {"kind": "ldpc"}, "csi": {"kind": "bounded"}, "sweep": {"snr_db": 20, "max_frames": frames}}
    return fake_run(scenario, out, FakePool(metrics={"nmse": Moments((1.0, 64.0))}), plots=True, **options)


def test_a_run_replaces_only_its_own_intact_plots(tmp_path):
    Figure().savefig(tmp_path / "bler.png")
    (tmp_path / "nmse.pdf").write_text("mine")
    mine = {name.replace(".", "-old."): content for name, content in contents(tmp_path).items()}
    with pytest.warns(UserWarning, match=r"bler\.png as bler-old\.png, nmse\.pdf as nmse-old\.pdf"):
        run(tmp_path, 64)
    first = contents(tmp_path)
    for name in ("ber.pdf", "ber.svg"):
        mine[name.replace(".", "-old.")] = edited = first[name].replace(b"Matplotlib", b"My editor ")
        (tmp_path / name).write_bytes(edited)
    with pytest.warns(UserWarning, match="They were edited"):
        run(tmp_path, 128)
    second = contents(tmp_path)
    assert mine.items() <= second.items() and second.keys() - first.keys() == {"ber-old.pdf", "ber-old.svg"}
    assert all(
        first[name] != second[name]
        for name in first.keys() - mine.keys() - {"methods.bib", "methods.md", "methods.tex"}
    )
    assert matplotlib.image.imread(tmp_path / "ber.png").shape[1] == 200
    with warnings.catch_warnings(action="error", category=UserWarning):
        run(tmp_path, 64, fresh=True)
    assert mine.items() <= contents(tmp_path).items()
    assert contents(tmp_path / "results-old") == {name: second[name] for name in second.keys() - mine.keys()}


@pytest.mark.parametrize("manifest", [b"", b"[1]", b'{"results.csv": 3}', b"\xff"])
def test_a_damaged_manifest_vouches_for_nothing(manifest, tmp_path):
    before = fake_run({"sweep": {"max_frames": 64}}, tmp_path).to_csv()
    (tmp_path / ".checksums.json").write_bytes(manifest)
    with pytest.warns(UserWarning, match=r"results-old\.csv"):
        fake_run({"sweep": {"max_frames": 128}}, tmp_path)
    assert (tmp_path / "results-old.csv").read_text() == before


def test_an_edited_table_is_kept(tmp_path):
    fake_run({"sweep": {"max_frames": 64}}, tmp_path)
    edited = (tmp_path / "results.csv").read_text().rstrip() + "check this\n"
    (tmp_path / "results.csv").write_text(edited)
    with pytest.warns(UserWarning, match=r"results-old\.csv"):
        fake_run({"sweep": {"max_frames": 128}}, tmp_path)
    fake_run({"sweep": {"max_frames": 192}}, tmp_path)
    assert (tmp_path / "results-old.csv").read_text() == edited and len(contents(tmp_path)) == 3


def test_plot_overwrites_only_its_own_files_and_the_one_that_it_is_given(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(DATA / "runs-0.1" / "over", tmp_path / "run"))
    for name in ("overlay.png", "ber.png", "given.png"):
        Figure().savefig(name)
    before = contents(tmp_path / "run")
    for arguments in 2 * [["."], [".", "."], [".", "--out", "given.png"]]:
        assert main(["plot", *arguments]) == 0
    after = contents(tmp_path / "run")
    assert after.keys() - before.keys() == {"ber-old.png", "ber.pdf", "ber.svg", "overlay-old.png"}
    assert {name for name in before if after[name] != before[name]} == {"ber.png", "overlay.png", "given.png"}
    assert (after["ber-old.png"], after["overlay-old.png"]) == (before["ber.png"], before["overlay.png"])
    assert "Saved ber.png, ber.pdf, ber.svg" in capsys.readouterr().out
