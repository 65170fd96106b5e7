PYTHON ?= python3
WORK ?= build/training
WEIGHTS ?= service/dereverb/dsp/methods/net/weights.npz
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock
# With these, glibc keeps a step's large arrays for the next, and does not map them afresh.
TRAIN := MALLOC_MMAP_THRESHOLD_=4000000000 MALLOC_TRIM_THRESHOLD_=4000000000 \
	$(BIN)/python -m training.train
SOURCES := pyproject.toml clients/python/pyproject.toml requirements.lock

.PHONY: run test test-core lint bench weights sample lock

run: .venv/for-running
	$(BIN)/dereverb serve

test: .venv/for-developing
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

# The library's and the command's tests on another Python: make test-core PYTHON=python3.13
test-core:
	$(PYTHON) -m venv --clear build/core
	build/core/bin/python -m pip install --quiet --constraint requirements.lock '.[core-tests]'
	build/core/bin/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal \
		tests/engine tests/dsp tests/audio tests/recordings tests/cli

lint: .venv/for-developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The quality bench, on the folder AUDIO.
bench: .venv/for-developing
	$(INSTALL) --editable '.[bench]'
	$(BIN)/python -m benchmarks.quality $(AUDIO)

# Trains smif-net on the folder AUDIO, with the flags in TRAINING. Run it again to resume.
weights: .venv/for-training
	$(TRAIN) $(AUDIO) $(WORK) $(TRAINING)
	$(BIN)/python -m training.publish $(AUDIO) $(WORK)/network.npz $(WEIGHTS)

# Needs espeak-ng.
sample: .venv/for-developing
	$(BIN)/python scripts/make_sample.py

# Needs uv.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		$(addprefix --extra=,bench dev microphone training) \
		pyproject.toml clients/python/pyproject.toml --output-file requirements.lock

.venv/for-running: $(SOURCES) | $(BIN)/python
	$(INSTALL) --editable '.[asr,plot]' --editable clients/python
	touch $@

.venv/for-developing: .venv/for-running
	$(INSTALL) --editable '.[dev]' --editable 'clients/python[microphone]'
	touch $@

.venv/for-training: .venv/for-running
	$(INSTALL) --editable '.[training]'
	touch $@

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv
