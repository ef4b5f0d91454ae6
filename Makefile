PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
OUT := outputs/$(shell date +%Y-%m-%d_%H-%M-%S)

.PHONY: run test lint bench tables results

run: .venv/.core  ## Train and evaluate 128x128 16-QAM with 10 layers.
	$(BIN)/python train.py antennas=128 users=128 qam=16 layers=10 output_dir=$(OUT)
	$(BIN)/python evaluate.py table=$(OUT)/table.json budget.max_bits=5e6 output_dir=$(OUT)

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev  ## Needs a quiet machine.
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/memory.py

tables: .venv/.dev  ## Remake the shipped tables.
	$(BIN)/python train.py --multirun hydra/launcher=joblib output_dir=$(OUT) \
		users=128,64,32,16 qam=64,16,4 layers=30,10
	$(BIN)/unfolded-export table=$(OUT) output=unfolded/tables/learned.json overwrite=true

results: .venv/.dev  ## Measure the shipped tables, and write docs/results.md from the output.
	$(BIN)/python benchmarks/results.py $(OUT)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/.core
