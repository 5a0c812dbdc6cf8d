# Any Python from 3.11 up will do: make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile
# For older cards and drivers: make benchmark-gpu CUDA=cuda12
CUDA ?= cuda
COMPILER_VENV ?= .venv-cuda

.PHONY: demo test test-slow benchmark benchmark-gpu compile-gpu lint format install-check

demo: $(VENV)/.installed
	$(BIN)/jaxbn query fire_alarm -e smoke=yes -e report=yes --method likelihood_weighting --samples 1000000

test: $(VENV)/.installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed
	$(PYTEST) -m slow

benchmark: $(VENV)/.installed
	$(BIN)/python -m experiments.benchmarks.this_machine

benchmark-gpu: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[$(CUDA)]'
	JAX_PLATFORMS=cuda,cpu $(BIN)/python -m experiments.benchmarks.this_machine gpu-report.md

compile-gpu:
	$(PYTHON) -m venv $(COMPILER_VENV)
	$(COMPILER_VENV)/bin/pip install --quiet --editable '.[cuda]'
	$(COMPILER_VENV)/bin/python -m experiments.benchmarks.gpu_compiling

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.installed
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/python docs/make_reference.py

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxbn needs Python 3.11 or later: pass PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
