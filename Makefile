PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := pytest -n auto --maxprocesses 4 --dist worksteal
# Stamps carry the interpreter's version, so that another PYTHON rebuilds the environment.
STAMP := $(VENV)/.$(shell $(PYTHON) -c "import platform; print(platform.python_version())")

.PHONY: run test test-newest bench counts device experiments
.PRECIOUS: $(STAMP)

run: $(STAMP)-plot
	$(BIN)/python -m experiments.overview

test: $(STAMP)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/$(PYTEST) $(ARGS)

# The parts that read JAX's primitives, on the newest JAX that PYTHON can install.
test-newest:
	$(MAKE) VENV=$(VENV)-newest $(subst $(VENV)/,$(VENV)-newest/,$(STAMP))-dev
	$(VENV)-newest/bin/python -m pip install --quiet --upgrade jax jaxlib
	$(VENV)-newest/bin/$(PYTEST) $(addprefix tests/,lanes tracing jaxpr transforms) $(ARGS)

bench: $(STAMP)-bench
	$(BIN)/python -m benchmarks $(ARGS)

# The plugin has an environment of its own, since it complains at every start of JAX where there is no GPU.
counts:
	$(MAKE) VENV=$(VENV)-counts $(subst $(VENV)/,$(VENV)-counts/,$(STAMP))-counts
	$(VENV)-counts/bin/python -m benchmarks.cuda $(ARGS)

# It takes the JAX of PYTHON itself, which is to have its accelerator's plugin.
device:
	$(PYTHON) -m benchmarks.device $(ARGS)

experiments: $(STAMP)-plot
	$(BIN)/python -m experiments $(ARGS)

$(STAMP):
	$(PYTHON) -m venv --clear $(VENV)
	touch $@

$(STAMP)-%: $(STAMP) pyproject.toml
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
