PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
OUT := outputs/$(shell date +%Y-%m-%d_%H-%M-%S_$$$$)
SOURCES := pyproject.toml setup.py constraints.txt $(wildcard unfolded/kernel/*.c unfolded/kernel/c/*.[ch])

.PHONY: run test lint docs bench tables results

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

bench: .venv/.dev  ## Needs a quiet machine, g++ and Eigen.
	$(BIN)/python benchmarks/kernel.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/umi.py
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/networks.py

tables: .venv/.dev  ## Remake the shipped tables. `make -j2 tables` uses two cores.
	$(MAKE) OUT=$(OUT) $(addprefix $(OUT)/,gepnet ps_admm $(addprefix adaptive/,$(ADAPTIVE)))
	$(BIN)/unfolded-export table=$(OUT)/ps_admm output=unfolded/tables/learned.json overwrite=true
	$(BIN)/unfolded-export table=$(OUT)/adaptive output=unfolded/tables/adaptive.json overwrite=true
	$(BIN)/unfolded-export table=$(OUT)/gepnet output=unfolded/tables/gepnet.json overwrite=true

results: .venv/.dev  ## Measure the shipped tables, and write the figures in docs/.
	$(BIN)/python benchmarks/results.py $(OUT)

ADAPTIVE := general square small general-5 square-5 small-5 search 4-10 16-10 64-10 16-30 64-30
MIXTURE := estimator.sigma=0.16 estimator.final_sigma=0.06
LARGE := antennas=128 users=128 preset.validation_symbols=4194304
SHALLOW := $(LARGE) layers=10 estimator.sigma=0.14 estimator.final_sigma=0.04 preset.learning_rate=0.09
general := $(MIXTURE) mixture=general preset.steps_per_epoch=800
square := $(MIXTURE) mixture=square preset.steps_per_epoch=450 model.soft_loss=0.2
small := $(MIXTURE) mixture=small preset.steps_per_epoch=300
general-5 := $(general) layers=5
square-5 := $(square) layers=5
small-5 := $(small) layers=5
search := layers=0 mixture=search preset.validation_symbols=524288
4-10 := $(SHALLOW) qam=4 'snr_db=[8.5,11.5]' model.soft_loss=0.2 preset.steps_per_epoch=150
16-10 := $(LARGE) layers=10 qam=16 'snr_db=[17.2,19.2]' model.soft_loss=0.2 preset.steps_per_epoch=1000 \
	estimator.sigma=0.12 estimator.final_sigma=0.04 estimator.pairs=12
64-10 := $(SHALLOW) qam=64 'snr_db=[26.2,29]' preset.steps_per_epoch=250
16-30 := $(LARGE) layers=30 qam=16 'snr_db=[16.6,18.4]' model.soft_loss=0 preset.steps_per_epoch=1000 \
	estimator.sigma=0.2 estimator.final_sigma=0.06 preset.learning_rate=0.12
64-30 := $(LARGE) layers=30 qam=64 'snr_db=[25.4,27.8]' model.soft_loss=0.2 preset.steps_per_epoch=800 \
	estimator.sigma=0.16 estimator.final_sigma=0.05 estimator.pairs=12 preset.learning_rate=0.09

$(OUT)/ps_admm:
	$(BIN)/python train.py --multirun hydra/launcher=joblib output_dir=$@ \
		users=128,64,32,16 qam=64,16,4 layers=30,10 preset.steps_per_epoch=100

$(OUT)/gepnet:
	OMP_NUM_THREADS=1 $(BIN)/python train.py model=gepnet 'model.hidden=[32,16]' antennas=8 users=8 \
		qam=16 layers=10 'snr_db=[17,22]' loss=cross_entropy optimizer.clip_norm=0.3 \
		optimizer.warmup_steps=100 preset.epochs=21 preset.steps_per_epoch=1000 \
		preset.validation_symbols=32768 trainer=ddp output_dir=$@

$(OUT)/adaptive/%:
	OMP_NUM_THREADS=1 $(BIN)/python train.py model=adaptive preset=adaptive $($*) output_dir=$@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: $(SOURCES) | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev: $(SOURCES) | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/.core
