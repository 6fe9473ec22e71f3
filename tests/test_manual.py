"""The manual's snippets run, its reference is whole, and its stored results are sound. `make docs` checks its links."""

import inspect
import itertools
import re
import shlex
import tomllib

import pytest

import sionna_otfs as so
from docs.tools import keys
from sionna_otfs.cli import _parser
from sionna_otfs.results.migrations import differences
from sionna_otfs.scenario.source import locate
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
each_result = pytest.mark.parametrize("folder", sorted((ROOT / "docs" / "results").iterdir()), ids=lambda x: x.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_those_of_the_readme_to_headings(page):
    for file, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)#"\s]*)#?([\w-]*)', page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor and page.name == "README.md":
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_page_of_keys_is_current():
    assert keys.PAGE.read_text() == keys.page(), "Run python docs/tools/keys.py"


def test_the_reference_has_every_public_name_and_each_class_an_example():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "api").iterdir())
    listed = [getattr(so, name) for name in re.findall(r"^::: sionna_otfs\.(\w+)", pages, re.M)]
    assert set(listed) == {getattr(so, name) for name in so.__all__}
    assert [one for one in listed if inspect.isclass(one) and ">>> " not in one.__doc__] == []


@each_result
def test_a_stored_result_is_that_of_its_scenario_and_of_current_algorithms(folder):
    results, curves = so.load_results(folder), so.load_scenario(folder.name).curves
    stored = {curve.label: [system.settings for system in curve.systems] for curve in results.curves}
    assert stored.keys() == {curve.label for curve in curves}
    for curve in curves:
        for settings, system in zip(stored[curve.label], curve.systems.values(), strict=True):
            assert not any(differences(settings, system.settings))
    assert (folder / "results.csv").read_text() == results.to_csv()
    assert all(row["stopped_by"] != "unfinished" and "correction" not in row["note"] for row in results.rows())


@each_result
def test_no_stored_curve_rises_with_the_snr(folder):
    results = so.load_results(folder)
    for first, second in itertools.permutations(results.rows(), 2):
        if all(first[key] == second[key] for key in ("curve", results.over) if key):
            for rate in ("ber", "bler") if first["snr_db"] < second["snr_db"] else ():
                assert (second[f"{rate}_low"] or 0) <= (first[f"{rate}_high"] or 0), (first, second)


def test_the_tutorial_shows_the_shipped_scenario_and_its_stored_gains():
    page = ROOT / "docs" / "index.md"
    assert blocks(page, "toml") == [(ROOT / "scenarios" / "diagonal-blocks.toml").read_text()]
    gain = so.load_results(ROOT / "docs" / "results" / "diagonal-blocks").gains("DoIM", ber=1e-3)[0]
    assert "| {gain_db:.2f} | {gain_db_low:.2f} to {gain_db_high:.2f} |".format(**gain) in page.read_text()


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in [PAGES[0], *(ROOT / "docs").rglob("*.md")]) <= 32_000


def test_the_release_has_one_number():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == so.__version__
    assert f"\nversion: {so.__version__}\n" in (ROOT / "CITATION.cff").read_text()
