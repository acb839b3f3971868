PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint test-floors gpu

run: .venv/installed
	$(BIN)/torch-mnlb $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m compileall -q torch_mnlb
	$(BIN)/python -m tests.warm_up
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-floors: .venv-floors/installed
	.venv-floors/bin/pytest --numprocesses 2 --dist worksteal $(ARGS)

# This installs nothing, since a machine with a GPU has its own build of torch.
GPU_PYTHON ?= $(firstword $(wildcard $(BIN)/python) $(PYTHON))
gpu:
	$(GPU_PYTHON) -c "import torch; assert torch.cuda.is_available(), 'torch sees no GPU'"
	$(GPU_PYTHON) -m pytest tests/test_cuda.py $(ARGS); tests=$$?; \
	PYTHONPATH=. $(GPU_PYTHON) experiments/gpu.py outputs/gpu.md && exit $$tests

.venv-floors/installed: pyproject.toml constraints-floors.txt
	test -x .venv-floors/bin/python || $(PYTHON) -m venv .venv-floors
	.venv-floors/bin/python -m pip install --quiet --constraint constraints-floors.txt --editable '.[test]'
	touch $@

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable '.[dev]'
	touch $@
