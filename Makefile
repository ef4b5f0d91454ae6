PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
OUT := outputs/$(shell date +%Y-%m-%d_%H-%M-%S_$$$$)
SOURCES := pyproject.toml setup.py constraints.txt $(wildcard unfolded/kernel/*.c unfolded/kernel/*/*.[ch])

.PHONY: run test lint docs bench results

run: .venv/.core  ## Train and evaluate 128x128 16-QAM with 10 layers.
	$(BIN)/python train.py antennas=128 users=128 qam=16 layers=10 output_dir=$(OUT)
	$(BIN)/python evaluate.py table=$(OUT)/table.json budget.max_bits=5e6 output_dir=$(OUT)

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadgroup

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev  ## Build the manual and the API reference into site/.
	$(BIN)/mkdocs build --strict

bench: .venv/.dev  ## Write docs/performance.md. It needs a quiet machine, g++ and Eigen.
	$(BIN)/python benchmarks/kernel.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/umi.py
	$(BIN)/python benchmarks/neural_rx.py
	$(BIN)/python benchmarks/commands.py
	$(BIN)/python benchmarks/networks.py

results: .venv/.dev  ## Write the docs' error rates and plots, or with PAGE=paper those of one page. It resumes.
	$(BIN)/python benchmarks/results.py outputs/results $(PAGE)

include recipes/tables.mk

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: $(SOURCES) | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev: $(SOURCES) | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/.core
