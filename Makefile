PYTHON ?= python3
VENV ?= .venv
DEMO ?= demo
DEMO_SOURCES ?= 3000

BIN := $(abspath $(VENV))/bin
GMMZ := cd $(DEMO) && $(BIN)/gmmz

.PHONY: demo test test-oldest lint paper clean

## The one command and its bins, then the paper's steps one by one. The simulated survey is a magnitude deeper
## than its training set, and one source in five is a blend, most with a faint companion.
demo: $(VENV)/has-simulate
	mkdir -p $(DEMO)
	$(GMMZ) simulate -o train.fits --sources $(DEMO_SOURCES) --shapes --magnitude-limit 24 --overwrite --quiet
	$(GMMZ) simulate -o survey.fits --sources $(DEMO_SOURCES) --shapes --blend-fraction 0.2 --companion-limit 26.9 \
		--seed 1 --overwrite --quiet
	$(GMMZ) reduce survey.fits --train train.fits --filters lsst2016 --overwrite
	$(GMMZ) nz redshifts.fits --edges 0,0.4,0.8,1.2,2.5 --cut 'p_outlier<0.05' --folds 2 --overwrite
	$(GMMZ) crossval train.fits --components 30,60,120,240 --fits 1 --overwrite
	$(GMMZ) train train.fits --components crossval.fits --fits 1 --overwrite
	$(GMMZ) infer survey.fits --overwrite
	$(GMMZ) infer survey.fits --blended --overwrite
	$(GMMZ) select single.hdf5 blended.hdf5 --overwrite
	$(GMMZ) densityratio blended.hdf5 --train train.fits --overwrite
	$(GMMZ) report --truth survey.fits --train train.fits --overwrite --quiet
	@echo "Open $(DEMO)/report.html"

test: $(VENV)/has-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

## The same, with the oldest release of each dependency that pyproject.toml allows. Tests of the extras skip.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(PYTHON) -c "import re, tomllib; needs = tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies']; \
		print(*(re.sub('>=([^,]*).*', r'==\1', need) for need in needs), sep='\n')" > $(VENV)-oldest/oldest.txt
	$(VENV)-oldest/bin/pip install --quiet --constraint $(VENV)-oldest/oldest.txt --editable '.[simulate]' pytest pytest-xdist
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(VENV)-oldest/bin/pytest -q -n auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

## The paper's simulation study, with both methods.
paper: $(VENV)/has-simulate
	$(BIN)/python scripts/paper_study.py paper-study

clean:
	rm -rf demo paper-study build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-simulate: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[simulate]'
	touch $@

$(VENV)/has-test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[test]'
	touch $(VENV)/has-simulate $@
