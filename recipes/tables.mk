# The recipes of the shipped tables. Each stage is a run of train.py with the keys below its name.
# It starts from the stage in NAME.init, or else from nothing. No stage reads a shipped table.

WORK ?= outputs/tables

# PS-ADMM: a table for each of the paper's systems, named USERS-QAM-LAYERS: the layers, and
# then the factors and the demapper for each SNR.

PS_ADMM := $(foreach u,128 64 32 16,$(foreach q,64 16 4,$(foreach k,30 10,$u-$q-$k)))
ps_admm_keys = $(join users= qam= layers=,$(subst -, ,$1))
PS_ADMM_LAYERS := model._target_=recipes.plain_starts.PlainStarts preset.steps_per_epoch=100 by_snr=false
$(foreach name,$(PS_ADMM),$(eval $(name)-layers := $(call ps_admm_keys,$(name)) $(PS_ADMM_LAYERS)))
$(foreach name,$(PS_ADMM),$(eval $(name) := $(call ps_admm_keys,$(name)) preset.epochs=0))
$(foreach name,$(PS_ADMM),$(eval $(name).init := $(name)-layers))
# From nothing, this one ends with a floor of 2e-6.
16-64-10-layers.init := 32-64-10-layers

# The adaptive model, for any system. `general` learns its layers without a guard, and then gets a
# rough one, behind which they learn to take priors. The other tables with layers start from it,
# before its last two trainings and its numbers for rounds.

GUARD := model=adaptive preset=adaptive preset.epochs=0
SEARCH_GUARD := $(GUARD) model.guard=paths mixture=search preset.validation_symbols=524288
SMALL_GUARD := $(GUARD) model.guard=plain mixture=recipes/small.yaml preset.validation_symbols=524288
TWINS_GUARD := $(GUARD) model.guard=plain mixture=recipes/twins/small.yaml preset.validation_symbols=524288
ADAPTIVE := model=adaptive preset=adaptive preset.validation_symbols=524288
BROAD := $(ADAPTIVE) estimator.sigma=0.16 estimator.final_sigma=0.06
FINE := $(ADAPTIVE) estimator.sigma=0.08 estimator.final_sigma=0.04 preset.learning_rate=0.03

general-layers := $(BROAD) mixture=general model.guard=false preset.steps_per_epoch=800
general-guard := $(GUARD) mixture=general preset.validation_symbols=196608
general-guard.init := general-layers
general-priors := $(FINE) mixture=general model.guard=plain preset.epochs=6
general-priors.init := general-guard
general-paths := $(SEARCH_GUARD)
general-paths.init := general-priors
general-urban := $(FINE) mixture=recipes/general.yaml model.guard=plain preset.epochs=6
general-urban.init := general-paths
general-correlated := $(FINE) mixture=recipes/correlated/general.yaml model.guard=plain preset.epochs=6
general-correlated.init := general-urban
general := model=adaptive mixture=slots rounds=4 preset.epochs=0 preset.steps_per_epoch=900 \
	preset.validation_symbols=32768
general.init := general-correlated

small-layers := $(BROAD) mixture=small model.guard=plain preset.steps_per_epoch=400
small-layers.init := general-paths
small-paths := $(SEARCH_GUARD)
small-paths.init := small-layers
small-plain := $(SMALL_GUARD)
small-plain.init := small-paths
small := $(TWINS_GUARD)
small.init := small-plain

square-layers := $(BROAD) mixture=square model.soft_loss=0.2 preset.steps_per_epoch=450
square-layers.init := general-paths
square := $(FINE) mixture=square model.soft_loss=0.2 model.guard=plain preset.epochs=5
square.init := square-layers

general-5-layers := $(BROAD) mixture=general layers=5 model.guard=plain preset.epochs=8
general-5-layers.init := general-paths
general-5-paths := $(SEARCH_GUARD) layers=5
general-5-paths.init := general-5-layers
general-5 := $(FINE) mixture=recipes/general.yaml layers=5 model.guard=plain preset.epochs=6
general-5.init := general-5-paths

small-5-layers := $(BROAD) mixture=small layers=5 model.guard=paths preset.epochs=6
small-5-layers.init := small-plain
small-5-plain := $(SMALL_GUARD) layers=5
small-5-plain.init := small-5-layers
small-5-paths := $(SEARCH_GUARD) layers=5
small-5-paths.init := small-5-plain
small-5 := $(TWINS_GUARD) layers=5
small-5.init := small-5-paths

square-5 := $(BROAD) mixture=square layers=5 model.soft_loss=0.2 preset.epochs=6
square-5.init := square-layers

search := $(ADAPTIVE) mixture=search layers=0

# The adaptive model for 128x128, named QAM-LAYERS: the layers, and then both guards.

LARGE := model=adaptive preset=adaptive model.guard=false preset.validation_symbols=2097152
SHALLOW := $(LARGE) estimator.sigma=0.14 estimator.final_sigma=0.04 preset.learning_rate=0.09
DEEP := $(LARGE) layers=30 model.soft_loss=0.2 preset.steps_per_epoch=800 preset.learning_rate=0.09 \
	estimator.sigma=0.16 estimator.final_sigma=0.05 estimator.pairs=12

4-10-layers := $(SHALLOW) qam=4 'snr_db=[8.5,11.5]' model.soft_loss=0.2 preset.steps_per_epoch=150
16-10-layers := $(LARGE) qam=16 'snr_db=[17.2,19.2]' model.soft_loss=0.2 preset.steps_per_epoch=1000 \
	estimator.sigma=0.12 estimator.final_sigma=0.04 estimator.pairs=12
64-10-layers := $(SHALLOW) qam=64 'snr_db=[26.2,29]' preset.steps_per_epoch=250
16-30-layers := $(DEEP) qam=16 'snr_db=[16.6,18.4]'
64-30-layers := $(DEEP) qam=64 'snr_db=[25.4,27.8]'

OF_128 := 4-10 16-10 16-30 64-10 64-30
guard_keys = $(GUARD) $(join qam= layers=,$(subst -, ,$1)) 'paths=[0,8]' preset.validation_symbols=393216
$(foreach name,$(OF_128),$(eval $(name) := $(call guard_keys,$(name))))
$(foreach name,$(OF_128),$(eval $(name).init := $(name)-layers))

# GEPNet, in two processes.

gepnet := model=gepnet 'model.hidden=[32,16]' antennas=8 users=8 qam=16 layers=10 'snr_db=[17,22]' \
	loss=cross_entropy optimizer.clip_norm=0.3 optimizer.warmup_steps=100 preset.epochs=21 \
	preset.steps_per_epoch=1000 preset.validation_symbols=32768 trainer=ddp

# The last stages, by the file in unfolded/tables that they go into.

learned.stages := $(PS_ADMM)
adaptive.stages := $(OF_128) general-5 general search small-5 small square-5 square
gepnet.stages := gepnet

FILES := learned adaptive gepnet
with_earlier = $(foreach stage,$1,$(stage) $(call with_earlier,$($(stage).init)))
STAGES := $(sort $(foreach file,$(FILES),$(call with_earlier,$($(file).stages))))
tables_of = $(patsubst %,$(WORK)/%/table.json,$1)

.PHONY: tables $(FILES:%=tables-%)
.SECONDEXPANSION:

tables: $(FILES:%=tables-%)  ## Remake the shipped tables. It resumes, and -j2 uses two cores.

$(FILES:%=tables-%): tables-%: $$(call tables_of,$$($$*.stages))
	mkdir -p $(WORK)/shipped/$*
	for stage in $($*.stages); do cp $(WORK)/$$stage/table.json $(WORK)/shipped/$*/$$stage.json; done
	$(BIN)/unfolded-export table=$(WORK)/shipped/$* output=unfolded/tables/$*.json overwrite=true

$(call tables_of,$(STAGES)): $(WORK)/%/table.json: $$(call tables_of,$$($$*.init)) | .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python train.py $($*) $(addprefix init=,$^) output_dir=$(@D)
