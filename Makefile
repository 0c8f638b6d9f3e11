PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LOWEST_PYTHON ?= python3.10
LOWEST ?= .venv-lowest
TESTS ?= -n 2 --dist worksteal

.PHONY: demo test test-lowest lint docs tutorials env

demo: $(READY)
	$(BIN)/python examples/terrain.py

# One thread for each worker, or the idle threads of NumPy and SciPy spin on the other's core.
test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q $(TESTS)

# The tests on the oldest Python and the oldest packages that pyproject.toml allows.
test-lowest: $(LOWEST)/.ready
	PATH="$(abspath $(LOWEST))/bin:$$PATH" PYTHONPATH="$(CURDIR)" pytest -q $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/sphinx-build -q -W --keep-going -b html docs docs/_build

# Runs the notebooks in full and stores their outputs.
tutorials: $(READY)
	$(BIN)/jupyter execute --inplace tutorials/*.ipynb

env: $(READY)

# Torch goes first and pinned, or pip would take the newest release.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -c constraints.txt torch
	$(BIN)/pip install -q --no-compile -c constraints.txt -e '.[dev]'
	touch $@

# Each "name>=version" under [project] becomes a pin.
$(LOWEST)/.ready: pyproject.toml
	$(LOWEST_PYTHON) -m venv $(LOWEST)
	sed -n '/^\[project\]/,/^\[tool/p' pyproject.toml | grep -oE '[A-Za-z0-9_.-]+>=[0-9.]+' \
		| sed 's/>=/==/' > $(LOWEST)/floors.txt
	$(LOWEST)/bin/pip install -q --no-compile -c $(LOWEST)/floors.txt -e '.[test]'
	touch $@
