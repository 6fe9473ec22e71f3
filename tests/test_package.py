import ast
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import venv
from graphlib import TopologicalSorter

import pytest

import sionna_otfs as so
from tests.support import ROOT

PACKAGE = ROOT / "sionna_otfs"
ORDER = "core files mapping waveform channel detection estimation sensing analysis link scenario results sweep report"
ORDER += " run verify radio cli"


def imports(path, public_names=True):
    """The modules that a file imports, in a function or for types too, or reaches through one of the `public_names`."""
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*package[: len(package) - node.level + 1], *filter(None, (node.module or "").split("."))]
            modules = ([*base, name.name] if PACKAGE.joinpath(*base).is_dir() else base for name in node.names)
            yield from (".".join(module) for module in modules if module != ["__version__"])
        elif isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("sionna_otfs"), f"{path} must use a relative import"
        elif public_names and isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "so":
            yield getattr(so, node.attr).__module__.removeprefix("sionna_otfs.")


def test_imports_flow_one_way():
    files = set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py", PACKAGE / "__main__.py"}
    for path in files:
        own = ORDER.split().index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for module in imports(path):
            assert ORDER.split().index(module.split(".")[0]) <= own, f"{path} imports {module}"


def test_no_modules_import_in_a_circle():
    files = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    # A kind reaches its layer through a public name only when it is built, which is no import of its module.
    graph = {name: set(imports(path, public_names=False)) for name, path in files.items()}
    assert "analysis.bound" in graph["analysis.kinds"] and set(TopologicalSorter(graph).static_order()) == set(files)


def test_the_pytorch_line_of_sionna_is_refused(tmp_path):
    (tmp_path / "sionna-2.0.1.dist-info").mkdir()
    (tmp_path / "sionna-2.0.1.dist-info" / "METADATA").write_text("Name: sionna\nVersion: 2.0.1\n")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", "import sionna_otfs"], env=environment, capture_output=True, text=True
    )
    assert "found 2.0.1" in result.stderr and "pip uninstall sionna" in result.stderr


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("version", ["2.18.1", "2.19.0", "2.20.0", "2.22.0"])
def test_layers_refuse_a_tensorflow_that_the_tests_have_not_run_on(version, monkeypatch):
    monkeypatch.setattr("tensorflow.__version__", version)
    with pytest.raises(ImportError, match=f"needs TensorFlow 2.21, but found {version}.*pip install"):
        runpy.run_module("sionna_otfs.core.layer")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"__init__.py": "from . import rt", "rt.py": "", "phy/__init__.py": ""}, None),  # sionna-rt came last
        ({"__init__.py": "from . import rt", "rt.py": "raise ImportError('no LLVM')"}, "imported: no LLVM"),
        ({"__init__.py": "", "phy/__pycache__/x": ""}, "files are missing"),  # sionna-no-rt was uninstalled
        ({"__init__.py": "__version__ = '2.0.1'", "phy/__init__.py": ""}, "found 2.0.1"),
    ],
)
def test_a_sionna_that_others_have_written_over_works_or_says_why_not(files, message, tmp_path):
    for name, text in files.items():
        (tmp_path / "sionna" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "sionna" / name).write_text(text)
    code = "from sionna_otfs.core.stack import check_sionna_files; check_sionna_files()"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    errors = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True).stderr
    assert (message in errors and "new environment" in errors) if message else not errors


def test_the_wheel_runs_a_shipped_scenario_outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    source = tmp_path / "source"
    for name in ("sionna_otfs", "scenarios"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    # A new environment that borrows the dependencies. A path entry does not activate the editable install.
    venv.create(tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    (site,) = (tmp_path / "env").glob("lib/*/site-packages")
    (wheel,) = source.glob("dist/*.whl")
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel],
        check=True,
    )
    assert {path.relative_to(site) for path in site.glob("sionna_otfs/**/*.py")} >= {
        path.relative_to(source) for path in source.glob("sionna_otfs/**/*.py")
    }
    assert (site / "sionna_otfs" / "report" / "paper" / "works.bib").exists()
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    shutil.rmtree(source)
    listing = subprocess.run(
        [python.with_name("sionna-otfs"), "list"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert str(site) in listing.stdout
    assert all(path.stem in listing.stdout for path in (ROOT / "scenarios").glob("*.toml"))
    subprocess.run([python.with_name("sionna-otfs"), "info", "quickstart"], cwd=tmp_path, check=True)
    subprocess.run([python, "-c", "from sionna_otfs import *"], cwd=tmp_path, check=True)
