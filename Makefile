PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Packages are installed without bytecode, so the first import writes it for all later processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-long lint bench docs

run: $(VENV)/.plots
	$(BIN)/python -m experiments.paper
	$(BIN)/python -m experiments.batch
	$(BIN)/python -m experiments.recover_order
	$(BIN)/python -m experiments.boundary_layer
	$(BIN)/python -m experiments.stiff
	$(BIN)/python -m experiments.study

test: $(VENV)/.test-quick
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow" --ignore tests/test_networks.py

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "slow and not long"

test-long: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --maxschedchunk 1 -m long

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m experiments.work_precision
	$(BIN)/python -m experiments.first_calls
	$(BIN)/python -m experiments.speed
	$(BIN)/python -m experiments.non_stiff
	$(BIN)/python -m experiments.long_run
	$(BIN)/python -m experiments.scaling
	$(BIN)/python -m experiments.fixed_steps
	$(BIN)/python -m experiments.stepping
	$(BIN)/python -m experiments.fields
	$(BIN)/python -m experiments.two_sided
	$(BIN)/python -m experiments.many_problems
	$(BIN)/python -m experiments.hard_fits

# Zensical reads and writes only below its configuration, so that is copied to the top.
docs: $(VENV)/.docs
	cp docs/zensical.yml .zensical.yml
	PYTHONPATH=docs PATH="$(abspath $(BIN)):$$PATH" zensical build --strict --clean -f .zensical.yml

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that a target installs only what it needs, and only once.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
