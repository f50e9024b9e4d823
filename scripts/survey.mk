# Reduce a folder of tiles to posteriors, evidence tables and density ratios.
#
#   make -f scripts/survey.mk -j 16 TILES=tiles TRAIN=train.fits OUT=reduced
#
# Each job takes WORKERS cores. A second run redoes only what is stale: results whose tile, model,
# gmmz.toml or flags have changed. An interrupted tile continues from its last finished chunk.
# The priors are fitted once, to a sample of all the tiles, and are kept when tiles change.

TILES = tiles
SUFFIX = fits
TRAIN = train.fits
OUT = reduced
# Name a model that exists to skip training.
MODEL = $(OUT)/model.hdf5
# The table whose priors every tile takes, and the catalogue that they are fitted to. With PRIORS empty, each
# tile fits its own.
PRIORS = $(OUT)/priors.fits
SAMPLE = $(TILES)/*.$(SUFFIX)
GMMZ = gmmz
WORKERS = 1

# Options for each step. INFER_FLAGS go to both runs of infer, and BLEND_FLAGS to the blended one.
TRAIN_FLAGS =
INFER_FLAGS =
BLEND_FLAGS =
SELECT_FLAGS =
RATIO_FLAGS =

tiles := $(sort $(wildcard $(TILES)/*.$(SUFFIX)))
names := $(patsubst %.$(SUFFIX),%,$(notdir $(tiles)))
config := $(wildcard gmmz.toml)
ifeq ($(tiles),)
  $(error There are no .$(SUFFIX) files in $(TILES). Set TILES to their folder and SUFFIX to their type)
endif
ifneq ($(filter-out $(wildcard $(tiles)),$(tiles)),)
  $(error A tile in $(TILES) has a space in its name, which make cannot handle. Rename it)
endif

# With each value joined to its option, the flags can be dealt out between the priors and the tiles.
joined = $(subst --threshold ,--threshold=,$(subst --keep-samples ,--keep-samples=,$(strip $1)))
calibration = $(if $(PRIORS),--calibration $(PRIORS))
tile_flags = $(if $(PRIORS),$(filter --threshold=% --ignore-depth,$(call joined,$(SELECT_FLAGS))),$(SELECT_FLAGS))
prior_flags = $(filter-out --keep-samples=% --threshold=%,$(call joined,$(INFER_FLAGS) $(BLEND_FLAGS) $(SELECT_FLAGS)))

MAKEFLAGS += --no-builtin-rules
.PHONY: all posteriors evidence ratios FORCE

all: posteriors evidence ratios
posteriors: $(names:%=$(OUT)/single/%.hdf5) $(names:%=$(OUT)/blended/%.hdf5)
evidence: $(names:%=$(OUT)/evidence/%.fits)
ratios: $(names:%=$(OUT)/ratio/%.fits)

# Each step depends on a file of its settings, which is rewritten only when they change.
settings_train = train $(TRAIN) $(TRAIN_FLAGS)
settings_single = infer $(TILES) $(SUFFIX) $(MODEL) $(INFER_FLAGS)
settings_blended = $(settings_single) $(BLEND_FLAGS)
settings_priors = reduce $(SAMPLE) $(MODEL) $(prior_flags)
settings_evidence = select $(PRIORS) $(SELECT_FLAGS)
settings_ratio = densityratio $(TRAIN) $(RATIO_FLAGS)

define track
ifneq ($$(strip $$(settings_$1) $$(config)),$$(strip $$(shell cat $(OUT)/settings/$1 2>/dev/null)))
$(OUT)/settings/$1: FORCE
endif
$(OUT)/settings/$1: $(config)
	@mkdir -p $$(@D)
	@printf '%s\n' '$$(subst ','\'',$$(settings_$1) $$(config))' > $$@
endef
$(foreach step,train priors single blended evidence ratio,$(eval $(call track,$(step))))

# gmmz gives a file its name only when it is complete, so a killed job leaves nothing that looks fresh.
infer = $(GMMZ) infer $< --model $(MODEL) -o $@ --workers $(WORKERS) --resume --overwrite \
	$(calibration) $(INFER_FLAGS)

ifeq ($(origin MODEL),file)
$(MODEL): $(TRAIN) $(OUT)/settings/train
	$(GMMZ) train $(TRAIN) -o $@ --overwrite $(TRAIN_FLAGS)
endif

# A shard is fitted on the whole catalogue, and this one is too small to cost anything more.
ifeq ($(origin PRIORS),file)
$(PRIORS): $(MODEL) $(OUT)/settings/priors
	$(GMMZ) reduce '$(SAMPLE)' --model $(MODEL) --shard 1/100000 -o $@ --overwrite $(prior_flags)
endif

$(names:%=$(OUT)/single/%.hdf5) $(names:%=$(OUT)/blended/%.hdf5): | $(PRIORS)

$(names:%=$(OUT)/single/%.hdf5): $(OUT)/single/%.hdf5: $(TILES)/%.$(SUFFIX) $(MODEL) $(OUT)/settings/single
	@mkdir -p $(@D)
	$(infer)

$(names:%=$(OUT)/blended/%.hdf5): $(OUT)/blended/%.hdf5: $(TILES)/%.$(SUFFIX) $(MODEL) $(OUT)/settings/blended
	@mkdir -p $(@D)
	$(infer) --blended $(BLEND_FLAGS)

$(OUT)/evidence/%.fits: $(OUT)/single/%.hdf5 $(OUT)/blended/%.hdf5 $(PRIORS) $(OUT)/settings/evidence
	@mkdir -p $(@D)
	$(GMMZ) select $(wordlist 1,2,$^) -o $@ --overwrite $(calibration) $(tile_flags)

$(OUT)/ratio/%.fits: $(OUT)/blended/%.hdf5 $(TRAIN) $(OUT)/settings/ratio
	@mkdir -p $(@D)
	$(GMMZ) densityratio $< --train $(TRAIN) -o $@ --workers $(WORKERS) --overwrite $(RATIO_FLAGS)
