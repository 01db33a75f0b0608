PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-package lint docs tutorials

demo: $(VENV)/.runtime
	$(BIN)/bncredit demo --out demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow and not package"

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "slow and not package"

test-package: $(VENV)/.dev
	$(BIN)/python -m pytest -m package tests/test_package.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	cd bncredit/report/scripts && for job in 'fmt --check' lint 'check panel.js'; do \
		DENO_NO_UPDATE_CHECK=1 $(abspath $(BIN))/deno $$job || exit; done

docs: $(VENV)/.docs
	rm -rf build/pages build/site
	mkdir -p build/pages
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs \
		--doctree-dir build/pages/.doctrees build/pages build/site
	@echo "Open build/site/index.html"

tutorials: $(VENV)/.dev
	$(BIN)/python tutorials/refresh.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
	"bncredit needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.runtime

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.runtime
