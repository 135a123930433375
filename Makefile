# TORCH chooses the build, for example: make test TORCH=torch
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
# The environment of test-lowest.
LOWEST ?= .venv-lowest
# The Tritons of the lowest and the newest torch that pyproject.toml allows: 2.6 and 2.14.
TRITONS ?= 3.2.0 3.8.0

.PHONY: demo test test-lowest test-wheel gpu-binaries lint notebooks docs bench

demo: .venv/.library
	$(BIN)/torchpolar simulate configs/demo.yaml

# A thread that spins while it waits would take the other worker's core.
test test-lowest: export OMP_WAIT_POLICY := PASSIVE
test: .venv/.tools
	$(BIN)/pytest -q -n 2 --dist loadfile

# With the lowest versions that pyproject.toml allows. That torch is a CUDA build of several GB.
test-lowest: $(LOWEST)/.tools
	$(LOWEST)/bin/pytest -q -n 2 --dist loadfile

# Builds the wheel in dist/, and tries it outside the checkout.
test-wheel:
	PYTHON="$(PYTHON)" TORCH="$(TORCH)" .ci/wheel

# Compiles the GPU kernels under each of those, with no GPU. BINARIES=--few builds each kernel only once.
gpu-binaries: $(TRITONS:%=.venv/triton-%)
	for folder in $^; do PYTHONPATH=$$folder $(BIN)/python experiments/gpu_binaries.py $(BINARIES) || exit; done

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the tutorials, and writes the executed copies to build/notebooks.
notebooks: .venv/.docs
	$(BIN)/python .ci/notebooks.py build/notebooks docs/tutorials/*.ipynb

# Builds the site in build/site. A broken link or anchor is an error.
docs: .venv/.docs
	$(BIN)/mkdocs build

bench: .venv/.library
	$(BIN)/python experiments/benchmark.py

.venv/.library: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "$(TORCH)"
	$(BIN)/pip install -q -e .
	touch $@

.venv/.tools: .venv/.library
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

.venv/.docs: .venv/.library
	$(BIN)/pip install -q -e ".[docs]"
	touch $@

.venv/triton-%: | .venv/.tools
	$(BIN)/pip install -q --no-deps --target $@ triton==$*

$(LOWEST)/.tools: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/versions.txt
	$(LOWEST)/bin/pip install -q -c $(LOWEST)/versions.txt -e ".[dev]"
	touch $@
