PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo quick test slow smoke oldest fields lint bench docs notebooks

demo: $(VENV)/.has-base
	$(BIN)/python -m jaxsample.demo

quick: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 jaxsample tests/test_package.py $(ARGS)

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow and not fields" $(ARGS)

slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow $(ARGS)

# Every sampler with XLA's default flags, on one device and on two, at the same time.
smoke: $(VENV)/.has-test
	printf '1\n2\n' | env -u XLA_FLAGS xargs -P 2 -n 1 $(BIN)/python -m tests.smoke

# The least version of JAX that pyproject.toml allows, on the tests that read its insides.
OLDEST := $(shell sed -n 's/.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)
oldest: $(VENV)/.has-test
	$(BIN)/python -m pip install -q jax==$(OLDEST) jaxlib==$(OLDEST)
	$(MAKE) test smoke ARGS="$(addprefix tests/,core tracing interval analysis trials moves random/test_replacement.py test_precision.py test_stored.py test_jax_modes.py)"

fields: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 -m fields tests/fields $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict --quiet

# ARGS=--inplace stores the new outputs.
notebooks: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute $(ARGS) notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# Each other stamp stands for one extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
