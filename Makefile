# TORCH chooses the build, for example: make test TORCH=torch
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test test-lowest lint bench

demo: .venv/.library
	$(BIN)/torchpolar simulate configs/demo.yaml

test: .venv/.tools
	$(BIN)/pytest -q -n 2 --dist loadfile

# With the lowest versions that pyproject.toml allows. That torch is a CUDA build of several GB.
test-lowest: .venv-lowest/.tools
	.venv-lowest/bin/pytest -q -n 2 --dist loadfile

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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

.venv-lowest/.tools: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/versions.txt
	.venv-lowest/bin/pip install -q -c .venv-lowest/versions.txt -e ".[dev]"
	touch $@
