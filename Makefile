PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
KERNEL := $(wildcard torchvolt/solvers/kernel/*.cpp torchvolt/solvers/kernel/*.hpp)

.PHONY: run test lint install

run: $(READY)
	$(BIN)/python scripts/run.py +setting=large $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(READY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(READY): pyproject.toml setup.py constraints.txt $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@
