PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST ?= $(VENV)-oldest
# Files or options for pytest, as in: make test TESTS=tests/core
TESTS ?=
PYTEST = -m pytest -n 2 --dist worksteal $(TESTS)
PRECOMPILE = -m dpcontrol.precompile
SPHINX = $(BIN)/sphinx-build -W -q -d docs/_build/doctrees

.PHONY: demo test test-oldest lint docs benchmarks

demo: $(VENV)/.base
	$(BIN)/python examples/traffic.py traffic.png

# With the cache filled, the tests run the compiled kernels, and compare them with the uncompiled.
test: $(VENV)/.test
	$(BIN)/python $(PRECOMPILE)
	$(BIN)/python $(PYTEST)

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python $(PRECOMPILE)
	$(OLDEST)/bin/python $(PYTEST)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(SPHINX) -b doctest docs docs/_build/doctest
	$(SPHINX) -b html docs docs/_build/html

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python $(PRECOMPILE)
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("dpcontrol needs Python 3.11 or newer: set PYTHON=" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

# Each lower bound in setup.cfg becomes an exact version, so there is no second list to keep.
$(OLDEST)/.installed: setup.cfg
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -nE 's/^ +([A-Za-z0-9_-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' setup.cfg > $(OLDEST)/versions.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/versions.txt --editable '.[test]'
	touch $@

$(VENV)/.base: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
