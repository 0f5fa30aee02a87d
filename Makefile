# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_FLAGS ?= -n auto --dist loadfile

export OPENBLAS_NUM_THREADS = 1
export OMP_NUM_THREADS = 1

.PHONY: demo test lint docs notebooks bench validate

demo: $(VENV)/.core
	$(BIN)/bayescov demo

test: $(VENV)/.test
	$(BIN)/python -m pytest $(PYTEST_FLAGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.test
	$(BIN)/python notebooks/run.py

bench: $(VENV)/.core
	$(BIN)/python -m benchmarks.likelihood_speed
	$(BIN)/python -m benchmarks.sampling_speed
	$(BIN)/python -m benchmarks.growth

validate: $(VENV)/.core
	$(BIN)/python -m benchmarks.validation
	$(BIN)/python benchmarks/standard_error_study.py --sets 10000

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
