PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: help demo audit test test-long lint same-code

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-10s %s\n", $$1, $$2}' Makefile

demo: .venv/installed ## Steal a defended digit classifier at three strengths, and write the report
	$(BIN)/python -m ppoison.run -m defense.eps=0,0.5,0.9

audit: .venv/installed ## Set every thief on every defense of that classifier, and give a verdict
	$(BIN)/python -m ppoison.audit launcher=local attack.budget=5000

test: .venv/installed-dev ## The tests that need no data and no cluster
	$(PYTEST)

MARKS ?= slow
test-long: .venv/installed-dev ## The longer tests; MARKS="slow or real_data or slurm or pretrained" for all of them
	$(PYTEST) -m "$(MARKS)" --durations 15

lint: .venv/installed-dev ## ruff on all code; mypy and the layers' rules on the package
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

same-code: .venv/installed-dev ## Run the last release and this checkout, and keep the cache keys of what is the same
	$(BIN)/python tests/support/same_code.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) --editable ".[local]"
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	@touch $@ .venv/installed
