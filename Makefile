PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: demo test test-slow lint bench

demo: .venv/installed
	$(BIN)/python examples/tsunami/demo.py out/demo

test: .venv/installed-test
	$(BIN)/python -m pytest -n auto -m "not slow"

test-slow: .venv/installed-models
	$(BIN)/python -m pytest -n auto -m slow

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-test
	$(BIN)/python benchmarks/run_all.py $(ONLY)

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/installed: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable '.[test,lint]'
	touch $@ .venv/installed

.venv/installed-models: .venv/installed-test
	$(INSTALL) --editable '.[test,lint,devito,jcm,landlab,veros]'
	touch $@
