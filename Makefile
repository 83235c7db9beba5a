PYTHON ?= python3
VENV ?= .venv
# A requirement to install first, such as TORCH='torch --index-url ...' for a particular build.
TORCH ?=
ARGS ?= +ablation=kernel_norm
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

# Without bytecode, every command would compile torch's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-unit test-slow test-thorough lint benchmarks gpu-check

run: $(VENV)/.installed
	$(BIN)/python -m sepconv_lab $(ARGS)

test: $(VENV)/.installed
	$(PYTEST) -m 'not slow and not thorough'

test-unit: $(VENV)/.installed
	$(PYTEST) -m 'not integration and not slow and not thorough'

test-slow: $(VENV)/.installed
	$(PYTEST) -m 'slow and not thorough'

test-thorough: $(VENV)/.installed
	$(PYTEST) -m thorough

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/.installed
	$(BIN)/python benchmarks/all.py $(CLIP)

gpu-check: $(VENV)/.installed
	$(BIN)/python benchmarks/gpu_check.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip
	$(if $(TORCH),$(BIN)/pip install --quiet --no-compile $(TORCH))
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	@# On all cores, which pip cannot do. Some packages hold files that are not meant for this Python.
	$(BIN)/python -m compileall -qq -j 0 $(VENV)/lib src || true
	touch $@
