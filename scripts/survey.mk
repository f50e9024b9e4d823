# Reduce a folder of tiles to posteriors, evidence tables and density ratios.
#
#   make -f scripts/survey.mk -j 16 TILES=tiles TRAIN=train.fits OUT=reduced
#
# Each job takes WORKERS cores. A second run redoes only what is stale: results whose tile, model,
# gmmz.toml or flags have changed. An interrupted tile continues from its last finished chunk.

TILES = tiles
SUFFIX = fits
TRAIN = train.fits
OUT = reduced
# Name a model that exists to skip training.
MODEL = $(OUT)/model.hdf5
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
settings_evidence = select $(SELECT_FLAGS)
settings_ratio = densityratio $(TRAIN) $(RATIO_FLAGS)

define track
ifneq ($$(strip $$(settings_$1) $$(config)),$$(strip $$(shell cat $(OUT)/settings/$1 2>/dev/null)))
$(OUT)/settings/$1: FORCE
endif
$(OUT)/settings/$1: $(config)
	@mkdir -p $$(@D)
	@printf '%s\n' '$$(subst ','\'',$$(settings_$1) $$(config))' > $$@
endef
$(foreach step,train single blended evidence ratio,$(eval $(call track,$(step))))

# gmmz gives a file its name only when it is complete, so a killed job leaves nothing that looks fresh.
infer = $(GMMZ) infer $< --model $(MODEL) -o $@ --workers $(WORKERS) --resume --overwrite $(INFER_FLAGS)

ifeq ($(origin MODEL),file)
$(MODEL): $(TRAIN) $(OUT)/settings/train
	$(GMMZ) train $(TRAIN) -o $@ --overwrite $(TRAIN_FLAGS)
endif

$(names:%=$(OUT)/single/%.hdf5): $(OUT)/single/%.hdf5: $(TILES)/%.$(SUFFIX) $(MODEL) $(OUT)/settings/single
	@mkdir -p $(@D)
	$(infer)

$(names:%=$(OUT)/blended/%.hdf5): $(OUT)/blended/%.hdf5: $(TILES)/%.$(SUFFIX) $(MODEL) $(OUT)/settings/blended
	@mkdir -p $(@D)
	$(infer) --blended $(BLEND_FLAGS)

$(OUT)/evidence/%.fits: $(OUT)/single/%.hdf5 $(OUT)/blended/%.hdf5 $(OUT)/settings/evidence
	@mkdir -p $(@D)
	$(GMMZ) select $(wordlist 1,2,$^) -o $@ --overwrite $(SELECT_FLAGS)

$(OUT)/ratio/%.fits: $(OUT)/blended/%.hdf5 $(TRAIN) $(OUT)/settings/ratio
	@mkdir -p $(@D)
	$(GMMZ) densityratio $< --train $(TRAIN) -o $@ --workers $(WORKERS) --overwrite $(RATIO_FLAGS)
