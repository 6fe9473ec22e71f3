PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo check test long lint docs results benchmark

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev,docs]"
	touch $@

demo: install
	$(BIN)/sionna-otfs run scenarios/quickstart.toml --out results/quickstart

# What compiles little: scenarios, files, records, mapping, waveforms, and the detectors against their vectors.
QUICK := tests/scenario tests/mapping/test_mapper.py tests/mapping/test_demapper.py tests/waveform/test_waveform.py \
	tests/test_grid.py tests/test_released.py tests/channel/test_files.py tests/channel/test_taps.py \
	tests/sweep/test_schedule.py tests/sweep/test_resume.py tests/sweep/test_folder.py tests/detection/test_banded.py \
	tests/detection/test_message_passing.py::test_reference_vectors tests/detection/test_mrc.py \
	tests/detection/test_ep.py::test_on_a_flat_channel_every_detector_is_the_exact_demapper \
	tests/link/test_otfs.py::test_plain_otfs_on_awgn tests/test_package.py::test_imports_flow_one_way

check: lint
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(QUICK)

# A process never frees what XLA has compiled. In one round, the tests would need over 20 GB.
FIRST := tests/link tests/detection tests/estimation tests/waveform

test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(FIRST)
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(addprefix --ignore=,$(FIRST))

long: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal benchmarks/long

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The PATH is for ruff, with which mkdocstrings lays out signatures.
docs: install
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 TF_CPP_MIN_LOG_LEVEL=3 $(BIN)/mkdocs build

results: install
	$(BIN)/python docs/tools/frames.py
	$(BIN)/python docs/tools/results.py
	$(BIN)/python docs/tools/costs.py
	$(BIN)/python -m benchmarks.claims

benchmark: install
	$(BIN)/python -m benchmarks.detectors
