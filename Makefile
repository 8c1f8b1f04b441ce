PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Stamps carry the interpreter's version, so that another PYTHON rebuilds the environment.
STAMP := $(VENV)/.$(shell $(PYTHON) -c "import platform; print(platform.python_version())")

.PHONY: run test bench experiments
.PRECIOUS: $(STAMP)

run: $(STAMP)-plot
	$(BIN)/python -m experiments.overview

test: $(STAMP)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

bench: $(STAMP)-bench
	$(BIN)/python -m benchmarks $(ARGS)

experiments: $(STAMP)-plot
	$(BIN)/python -m experiments $(ARGS)

$(STAMP):
	$(PYTHON) -m venv --clear $(VENV)
	touch $@

$(STAMP)-%: $(STAMP) pyproject.toml
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
