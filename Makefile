PYTHON ?= python3
VENV ?= .venv
BUILD ?= build
BIN := $(VENV)/bin
READY := $(VENV)/.ready
SOURCE := $(shell find mpirecon -name '*.py' -o -name '*.npz') $(wildcard configs/*.yaml configs/*/*.yaml)
PAPER := $(BUILD)/paper
PAPER_SOURCE := $(SOURCE) tools/scenes.py $(wildcard tools/paper/*.py)

# Many small matrix products are much slower with BLAS threads on a busy machine.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test quick lowest paper paper-real bench quality docs clean
.DELETE_ON_ERROR:

# Simulates a scanner that differs from its header, calibrates it on nine places and images a spiral.
DEMO := $(BUILD)/demo
demo: $(READY)
	$(BIN)/mpirecon simulate -q -c data-samples/demo.yaml -o $(DEMO)/scan.mdf
	$(BIN)/mpirecon simulate -q -c data-samples/demo.yaml -o $(DEMO)/nine.mdf \
		--set simulate.calibration_positions=9 --set simulate.snr=43dB --set simulate.seed=1
	$(BIN)/mpirecon calibrate $(DEMO)/nine.mdf -o $(DEMO)/tracer.yaml
	$(BIN)/mpirecon run $(DEMO)/scan.mdf --tracer $(DEMO)/tracer.yaml -o $(DEMO)/spiral.mdf
	@echo "The picture is $(DEMO)/spiral.png"

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

quick: $(READY)
	$(BIN)/ruff check .
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

# The tests against the oldest releases that pyproject.toml allows, in an environment of their own.
# torch stays as it is below, since an older one would be a download of several GB.
LOWEST := $(BUILD)/lowest
TESTS ?= -m "not slow"
lowest:
	test -x $(LOWEST)/bin/pip || $(PYTHON) -m venv $(LOWEST)
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | grep -vE '"(torch|hatchling)' \
		| sed 's/"//; s/>=/==/' > $(LOWEST)/pins.txt
	sh tools/install_torch.sh $(LOWEST)/bin/pip
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt --editable '.[dev]'
	$(LOWEST)/bin/pytest -q $(TESTS)

paper: $(PAPER)/gamma.png $(PAPER)/tau_nu0.png $(PAPER)/phantoms.png
	@cat $(PAPER)/gamma.txt $(PAPER)/tau_nu0.txt
	@echo "The figures are in $(PAPER)/"

$(PAPER)/gamma.png: $(PAPER_SOURCE) | $(READY)
	$(BIN)/python -m tools.paper.simulated gamma $(PAPER)

$(PAPER)/tau_nu0.png: $(PAPER)/gamma.png
	$(BIN)/python -m tools.paper.simulated tau $(PAPER)

$(PAPER)/phantoms.png: $(PAPER_SOURCE) | $(READY)
	$(BIN)/python -m tools.paper.look_alikes $(PAPER)

# ARCHIVE=MDFStore.tar.gz and WEIGHTS=drunet_gray.pth take your copies in place of downloads.
paper-real: $(READY)
	$(BIN)/python -m tools.paper.measured $(BUILD)/paper-real \
		$(if $(ARCHIVE),--archive "$(ARCHIVE)") $(if $(WEIGHTS),--weights "$(WEIGHTS)") $(OPTIONS)

bench: $(READY)
	$(BIN)/python -m tools.bench $(OPTIONS)

quality: $(READY)
	$(BIN)/python -m tools.quality $(OPTIONS)

docs: $(READY)
	$(BIN)/python -m tools.docs

clean:
	rm -rf $(BUILD)

$(READY): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	sh tools/install_torch.sh $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	@# On all cores, unlike pip. Some packages hold files for a newer Python, which fail harmlessly.
	$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' $(VENV)/lib mpirecon || true
	touch $@
