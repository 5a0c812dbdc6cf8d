# Any Python from 3.11 up will do: make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test benchmark benchmark-gpu lint format install-check

demo: $(VENV)/.installed
	$(BIN)/jaxbn query fire_alarm -e smoke=yes -e report=yes --method likelihood_weighting --samples 1000000

test: $(VENV)/.installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

benchmark: $(VENV)/.installed
	$(BIN)/python -m experiments.benchmarks.this_machine

benchmark-gpu: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[cuda]'
	JAX_PLATFORMS=cuda,cpu $(BIN)/python -m experiments.benchmarks.this_machine

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.installed
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxbn needs Python 3.11 or later: pass PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
