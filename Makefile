# Every target sets up its own virtual environment. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TESTS := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal --ignore tests/test_benchmarks.py

.PHONY: demo test test-slow benchmarks scorecard accelerator tables lint docs notebooks wheel

demo: $(VENV)/plot.installed
	$(BIN)/python -m benchmarks.applications.paper

test: $(VENV)/dev.installed
	$(TESTS) -m "not slow"

# The rest of the tests. Most of them compile whole searches, or start processes.
test-slow: $(VENV)/dev.installed
	$(TESTS) -m slow

# Only their --quick modes, which show that they still run.
benchmarks: $(VENV)/dev.installed
	$(BIN)/python -m pytest -n auto --maxprocesses 4 tests/test_benchmarks.py

# Compares the working tree's defaults with HEAD's. Pass options as ARGS="--against main".
scorecard: $(VENV)/dev.installed
	$(BIN)/python -m benchmarks.scorecard $(ARGS)

# Tests JAX's default device and races the peers on it, into results/accelerator.jsonl.
# Name JAX's build for the device, as in JAX="jax[cuda13]" or JAX="jax[tpu]", to install it first.
accelerator: $(VENV)/dev.installed
	$(if $(JAX),$(BIN)/python -m pip install --quiet "$(JAX)")
	$(BIN)/python -m benchmarks.accelerator $(ARGS)

# Writes the manual's tables from benchmarks/results/.
tables: | $(BIN)/python
	$(BIN)/python -m benchmarks.tables

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev.installed
	$(BIN)/mkdocs build

notebooks: $(VENV)/dev.installed
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --timeout 900 notebooks/*.ipynb

wheel: | $(BIN)/python
	$(BIN)/python .ci/check_install.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
