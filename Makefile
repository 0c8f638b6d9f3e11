PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint docs tutorials env

demo: $(READY)
	$(BIN)/python examples/terrain.py

test: $(READY)
	$(BIN)/pytest -q -n 2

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
	$(BIN)/pip install -q -c constraints.txt torch
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@
