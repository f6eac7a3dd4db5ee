# Needs Python 3.11 or newer and a C++ compiler. Everything else is installed into .venv.

PYTHON ?= $(firstword $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done))
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 2
# pip does this for a plain install, but not for an editable one.
BYTECODE := $(BIN)/python -m compileall -q propercoadd_cli

ifeq ($(origin CXX),default)
CXX := c++
endif
COMPILED := propercoadd_cli/compiled
HEADERS := $(wildcard $(COMPILED)/*.hpp)
SOURCES := $(wildcard $(COMPILED)/*.cpp)
INSTALLED_FROM := pyproject.toml $(COMPILED)/CMakeLists.txt $(HEADERS) $(SOURCES)
PYTHON_HEADERS = $(shell $(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')
LINT_FLAGS = -std=c++17 -fopenmp-simd -Wall -Wextra -Wno-psabi -Werror \
	-isystem "$(PYTHON_HEADERS)" -isystem "$(shell $(BIN)/python -m nanobind --include_dir)"

export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test lint lint-cpp bench paper clean compiler

demo: $(VENV)/has-program
	mkdir -p demo
	$(BIN)/propercoadd coadd sample_data -o demo/coadd.fits --report demo/report.html --overwrite
	@echo "Open demo/report.html in a browser."

test: lint
	$(BIN)/pytest -n $(WORKERS)

lint: $(VENV)/has-tools
	$(BIN)/ruff check .
	$(BIN)/mypy
	@$(MAKE) --no-print-directory -j $(WORKERS) lint-cpp

lint-cpp: $(SOURCES:$(COMPILED)/%.cpp=build/lint/%)
	$(BIN)/clang-format --dry-run -Werror $(COMPILED)/*.[ch]pp

build/lint/%: $(COMPILED)/%.cpp $(HEADERS) $(COMPILED)/.clang-tidy | $(VENV)/has-tools
	@echo "Compiler warnings and clang-tidy: $<"
	@$(CXX) -fsyntax-only $(LINT_FLAGS) $<
	@$(BIN)/clang-tidy --quiet $< -- $(LINT_FLAGS)
	@mkdir -p $(@D) && touch $@

bench: $(VENV)/has-tools
	$(BIN)/python -m benchmarks.run
	$(BIN)/python -m benchmarks.gaps
	$(BIN)/python -m benchmarks.speckle

paper: $(VENV)/has-tools
	$(BIN)/python -m benchmarks.paper

clean:
	rm -rf build demo dist .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	$(or $(PYTHON),$(error Python 3.11 or newer was not found. Name it with PYTHON=/path/to/python)) -m venv $(VENV)

compiler: | $(BIN)/pip
	@$(CXX) --version >/dev/null 2>&1 || { echo "propercoadd needs a C++ compiler, and $(CXX) does not run." \
		"Install one: 'xcode-select --install' on a Mac, 'apt install g++ python3-dev' on Debian or Ubuntu," \
		"'dnf install gcc-c++ python3-devel' on Fedora. Or name yours with CXX=/path/to/it." >&2; exit 1; }

$(VENV)/has-program: $(INSTALLED_FROM) | compiler
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	$(BYTECODE)
	touch $@

$(VENV)/has-tools: $(INSTALLED_FROM) | compiler
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BYTECODE)
	touch $@ $(VENV)/has-program
