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

gpu: .venv/installed-dev
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no GPU'"
	$(PIP) --editable '.[benchmarks]'
	$(BIN)/pytest -k cuda
	$(BIN)/python experiments/speed.py gpu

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
