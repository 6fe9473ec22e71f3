"""Compiles what the library writes for LaTeX into an IEEE paper."""

import os
import shutil
import subprocess

import pytest

LABELS = [
    "50% & $x_1",
    "[a] #{b}~^ \\end <|>",
    "*\u03b5 \u2264 5 \u00b5s, N\u2080 = \u03a9",
    "C\u00e9spedes, ] = -- 'x\"",
]


def typeset(path, package, ending=""):
    """Call it last in a test, since without LaTeX it skips the rest. Under CI it then fails."""
    files = ["IEEEtran.cls", "IEEEtran.bst", f"{package}.sty"]
    if not shutil.which("pdflatex") or subprocess.run(["kpsewhich", *files], capture_output=True).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"pdflatex with {', '.join(files)} is not installed")
    body = rf"\usepackage{{{package}}}\begin{{document}}\input{{{path.name}}}{ending}\end{{document}}"
    path.with_name("paper.tex").write_text(r"\documentclass{IEEEtran}" + body)
    commands = [["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]]
    for command in [*commands, ["bibtex", "paper"], *commands] if ending else commands:
        done = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, errors="replace", timeout=100)
        assert done.returncode == 0 and "Warning--" not in done.stdout, done.stdout[-2000:]
