PYTHON ?= python3
# The release that the published benchmark used. TORCH=torch takes the newest.
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: benchmark test lint docs tables install

benchmark: install
	$(BIN)/tddp benchmark --quick

test: install
	$(BIN)/pytest -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

tables: install
	$(BIN)/python docs/tables.py

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$(TORCH)" --editable ".[baselines,cluster,jax,offline,dev,docs]"
	touch $@
