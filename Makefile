# Needs only Python 3.11 or newer. Everything is installed into .venv.

PYTHON ?= $(firstword $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done))
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 2
# pip does this for a plain install, but not for an editable one.
BYTECODE := $(BIN)/python -m compileall -q propercoadd_cli

export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test lint bench paper clean

demo: $(VENV)/has-program
	mkdir -p demo
	$(BIN)/propercoadd coadd sample_data -o demo/coadd.fits --report demo/report.html --overwrite
	@echo "Open demo/report.html in a browser."

test: lint
	$(BIN)/pytest -n $(WORKERS)

lint: $(VENV)/has-tools
	$(BIN)/ruff check .
	$(BIN)/mypy

bench: $(VENV)/has-tools
	$(BIN)/python -m benchmarks.run
	$(BIN)/python -m benchmarks.speckle

paper: $(VENV)/has-tools
	$(BIN)/python -m benchmarks.paper

clean:
	rm -rf build demo dist .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	$(or $(PYTHON),$(error Python 3.11 or newer was not found. Name it with PYTHON=/path/to/python)) -m venv $(VENV)

$(VENV)/has-program: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	$(BYTECODE)
	touch $@

$(VENV)/has-tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BYTECODE)
	touch $@ $(VENV)/has-program
