# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_FLAGS ?= -n auto --dist loadfile
LOWEST ?= .venv-lowest
LOWEST_TESTS ?= tests/files tests/storage tests/report tests/test_datasets.py tests/test_reference_fits.py
QUICK_TESTS ?= bayescov tests/test_layers.py tests/test_released_interface.py tests/test_reference_fits.py \
	tests/test_algebra.py tests/design tests/explore tests/classical tests/storage/test_earlier_formats.py

export OPENBLAS_NUM_THREADS = 1
export OMP_NUM_THREADS = 1

.PHONY: check demo test lowest lint docs notebooks bench validate

demo: $(VENV)/.core
	$(BIN)/bayescov demo

test: $(VENV)/.test
	$(BIN)/python -m pytest $(PYTEST_FLAGS)

# The oldest release that pyproject.toml allows of each direct dependency. PYTHON must be 3.11, for their wheels.
# pandas 2 cannot use the time zones of a later dateutil, and a test saves one.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[test,dev,docs]" \
		"python-dateutil>=2.9,<3"
	$(LOWEST)/bin/python -m pytest $(LOWEST_TESTS)
	$(LOWEST)/bin/bayescov demo --engine pymc --output $(LOWEST)/demo

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The quickest tests that between them touch every layer.
check: lint $(VENV)/.test
	$(BIN)/python -m pytest $(PYTEST_FLAGS) -x $(QUICK_TESTS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.test
	$(BIN)/python notebooks/run.py

bench: $(VENV)/.core
	$(BIN)/python -m benchmarks.likelihood_speed
	$(BIN)/python -m benchmarks.sampling_speed
	$(BIN)/python -m benchmarks.targets
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.growth
	$(BIN)/python -m benchmarks.mixed_speed
	$(BIN)/python -m benchmarks.other_models
	$(BIN)/python -m benchmarks.own_speed
	$(BIN)/python -m benchmarks.interval_speed
	$(BIN)/python -m benchmarks.pymc_speed
	$(BIN)/python -m benchmarks.regressogram_speed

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
