"""Runs the scenarios whose results the manual shows, and stores them with the plots that its pages use.

The runs go to results/manual, so an interrupted call continues. Remove that folder after a change of the code.
"""

import argparse
import re
import shutil
from pathlib import Path

import sionna_otfs as so
from sionna_otfs.report.plots import save_figure

DOCS = Path(__file__).parents[1]
RUNS = DOCS.parent / "results" / "manual"
PAGES = "".join(page.read_text() for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")])
SHOWN = sorted(set(re.findall(r"results/([\w-]+)/([\w-]+\.(?:png|csv))[)\"]", PAGES)))
PARTS = {"300-kmh.png": "300 km/h"}  # plots of some curves, by the text that selects them


def store(name: str, workers: int | None) -> None:
    results, stored = so.run_scenario(name, RUNS / name, workers=workers), DOCS / "results" / name
    shutil.rmtree(stored, ignore_errors=True)
    stored.mkdir()
    for file in {"results.csv", "results.json", *(file for owner, file in SHOWN if owner == name)}:
        if file in PARTS:
            save_figure(so.plot_results(results, select=PARTS[file]), stored / file)
        else:
            shutil.copy(RUNS / name / file, stored)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(dict(SHOWN)), help="shipped scenarios; by default all shown")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    for name in arguments.names:
        store(name, arguments.workers)
