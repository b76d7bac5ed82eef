PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q --numprocesses 2 --dist worksteal

.PHONY: demo docs serve-docs test test-slow test-accelerator test-tpu test-oldest test-newest lint benchmarks gpu-compiler

demo: $(VENV)/installed
	$(BIN)/python examples/digits.py

docs: $(VENV)/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open site/index.html. Its search needs a server: make serve-docs"

serve-docs: $(VENV)/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs serve

test: $(VENV)/installed
	$(PYTEST) -m "not slow and not exactness"
	$(PYTEST) -m "not slow and exactness" --xla-defaults

test-slow: $(VENV)/installed
	$(PYTEST) -m "slow and not users_flags"
	$(PYTEST) -m users_flags --xla-defaults

test-accelerator: $(VENV)/installed
	$(PYTEST) --as-accelerator @tests/portability/accelerator.txt

test-tpu: $(VENV)/installed
	$(PYTEST) --as-tpu @tests/portability/accelerator.txt

test-oldest test-newest: test-%: $(VENV)/%/installed
	$(VENV)/$*/bin/pytest -q -p no:cacheprovider @tests/portability/versions.txt

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[benchmarks]'
	$(BIN)/python -m benchmarks.report $(if $(DATA),--data $(DATA))

gpu-compiler: $(VENV)/installed $(VENV)/cuda/installed
	$(VENV)/cuda/bin/pip install --quiet --no-deps jax-cuda13-pjrt==0.10.2 jax-cuda13-plugin==0.10.2
	$(BIN)/python -m benchmarks.report --python $(VENV)/cuda/bin/python gpu_compiler
	$(VENV)/cuda/bin/python -m benchmarks.gpu_compiler verbs

# The other environments lie inside the first, and parallel runs of `venv` would race to make its folder.
$(VENV):
	mkdir -p $@

$(VENV)/installed: pyproject.toml | $(VENV)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

$(VENV)/oldest/installed: PINS = jax==0.7.2 jaxlib==0.7.2 optax==0.2.8
$(VENV)/newest/installed: override PYTHON = $(NEWEST_PYTHON)
$(VENV)/cuda/installed: PINS = jax==0.10.2
$(VENV)/oldest/installed $(VENV)/newest/installed $(VENV)/cuda/installed: pyproject.toml | $(VENV)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --editable '.[test]' $(PINS)
	touch $@
