PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip --quiet --disable-pip-version-check
RUNTIME := .venv/.runtime
TOOLS := .venv/.installed

.PHONY: install run test long-test lint schema pins wheel-test floor-test twin-test wheels hil soak figures
.PHONY: chart-test shard-test shard-bench nginx

install: $(TOOLS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
	  echo "bscontrol needs Python 3.11 or later, which $(PYTHON) is not." \
	    "Name one, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv .venv

$(RUNTIME): pyproject.toml requirements.txt | $(BIN)/pip
	$(PIP) install --constraint requirements.txt --editable .
	@touch $@

$(TOOLS): pyproject.toml requirements.txt | $(BIN)/pip
	$(PIP) install --constraint requirements.txt --editable ".[dev]"
	@touch $(RUNTIME) $@

run: $(RUNTIME)
	$(BIN)/bscontrol serve $(ARGS)

# A file's tests share their service, so they stay together. Bytecode speeds each process's start.
IN_PARALLEL := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n logical --maxprocesses 4 --dist loadfile

test: install
	$(IN_PARALLEL) -m "not long" $(ARGS)

long-test: install
	$(IN_PARALLEL) -m long $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: install
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest tests/stress -s --durations 12 --thorough \
	  --rounds 100000 --kills 100 --histories 1000 --examples 300 $(ARGS)

# Every table of the results. Quality is measured two at a time, the longest first; speed, alone.
FIGURES := build/figures
DATA = $(or $(PUBLIC_DATA),$(error name the folder of public data, as PUBLIC_DATA))
QUALITY = doctor "tracking --data $(DATA)" "--only gain" "--only targets --data $(DATA)" \
  "--only snr" "--only real --data $(DATA) --draws 200" memory \
  "calibration --offsets $(DATA)/qca6310_offsets.csv" stored slots
FIRST_RELEASE := build/b9dd425
SPEED := "" latency design "cells --beside $(FIRST_RELEASE)" "start --beside $(FIRST_RELEASE)"

$(FIRST_RELEASE):
	mkdir -p build
	git archive --prefix $@/ --output $@.tar $(@F) && tar -xf $@.tar && rm $@.tar

figures: install $(FIRST_RELEASE)
	rm -rf $(FIGURES)
	$(BIN)/bscontrol evaluate slots --draws 1 --out $(FIGURES) > /dev/null  # compile once, not twice
	printf '%s --out $(FIGURES)\n' $(QUALITY) | xargs -L 1 -P 2 $(BIN)/bscontrol evaluate
	printf '%s --out $(FIGURES)\n' $(SPEED) | xargs -L 1 $(BIN)/bscontrol bench
	$(BIN)/python docs/update_results.py $(FIGURES)

schema: install
	$(BIN)/python -m tests.api.test_schema
	$(BIN)/python -m tests.kubernetes.schema

# Pins the newest versions that pyproject.toml allows.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/pip install --quiet --editable ".[dev]"
	build/pins/bin/pip freeze --exclude-editable > requirements.txt

wheel-test: install
	$(BIN)/pytest tests/packaging $(ARGS)

TEST_TOOLS := pytest pytest-asyncio pytest-timeout hypothesis
# Between them, these use every dependency.
FLOOR_TESTS := tests/test_client.py tests/test_config.py tests/api/test_routes.py \
  tests/cli/test_windows.py tests/cli/test_design.py tests/lab/test_baselines.py \
  tests/lab/test_pattern.py tests/hw_drivers/test_tables.py tests/hw_drivers/boards/test_adar1000.py \
  tests/stress/test_connections.py

# The oldest versions that pyproject.toml allows.
build/floors/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(@D)/floors.txt
	$(@D)/bin/pip install --quiet --no-compile --constraint $(@D)/floors.txt \
	  --editable ".[lab,adar1000]" $(TEST_TOOLS)
	@touch $@

floor-test: build/floors/.installed
	NUMBA_CACHE_DIR=$(CURDIR)/$(<D)/kernels $(<D)/bin/pytest -W ignore::DeprecationWarning \
	  $(FLOOR_TESTS) $(ARGS)

# Sionna RT takes 700 MB, and needs the system's LLVM 19.
build/twin/.installed: pyproject.toml requirements.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --constraint requirements.txt \
	  --editable . sionna-rt==2.2.0 $(TEST_TOOLS)
	@touch $@

twin-test: build/twin/.installed
	$(<D)/bin/pytest tests/twin $(ARGS)

# All that an offline build of the image installs, for the base image's Python.
IMAGE_PYTHON ?= 3.11
WHEELS := docker/wheels/.python$(IMAGE_PYTHON)

wheels: $(WHEELS)

$(WHEELS): pyproject.toml requirements.txt | $(BIN)/pip
	rm -f docker/wheels/*.whl docker/wheels/.python*
	$(PIP) download --constraint requirements.txt --dest docker/wheels \
	  --python-version $(IMAGE_PYTHON) --only-binary :all: . hatchling pytest
	@touch $@

ifdef HIL_URL
hil: install
	$(BIN)/pytest tests/hil $(ARGS)
else
hil: install wheels
	PATH="$(CURDIR)/$(BIN):$$PATH" tests/hil/run $(ARGS)
endif

# Helm, an API server and Kubernetes' schemas take 800 MB.
CONDA ?= micromamba
KUBERNETES := build/kubernetes

$(KUBERNETES)/.installed: requirements.txt | $(BIN)/pip
	@command -v $(CONDA) > /dev/null || { echo "Helm comes from conda-forge: install micromamba," \
	  "or name another installer, as in: make $(MAKECMDGOALS) CONDA=conda" >&2; exit 1; }
	rm -rf $(@D)
	$(CONDA) create --quiet --yes --prefix $(CURDIR)/$(@D) --override-channels --channel conda-forge \
	  kubernetes-helm=4.2.0 kubernetes-server=1.34.3 kubernetes-client=1.34.3 etcd=3.4.16
	$(PIP) install --no-compile --constraint requirements.txt --target $(@D)/python \
	  kubernetes-validate==1.37.0
	@touch $@

# Unpacked, since installing the package would start a web server.
NGINX ?= build/nginx/usr/sbin/nginx

nginx: $(NGINX)

build/nginx/usr/sbin/nginx:
	rm -rf build/nginx && mkdir -p build/nginx
	cd build/nginx && apt-get download -qq nginx && dpkg -x nginx*.deb .

WITH_HELM := PATH="$(CURDIR)/$(BIN):$(CURDIR)/$(KUBERNETES)/bin:$$PATH" NGINX="$(NGINX)" \
  PYTHONPATH="$(CURDIR)/$(KUBERNETES)/python"

chart-test: install $(KUBERNETES)/.installed
	$(WITH_HELM) $(BIN)/pytest tests/kubernetes/test_chart.py tests/kubernetes/test_install.py $(ARGS)

shard-test: install wheels nginx $(KUBERNETES)/.installed
	$(WITH_HELM) tests/hil/run --beside pytest tests/kubernetes/test_shards.py $(ARGS)

shard-bench: install wheels nginx $(KUBERNETES)/.installed
	$(WITH_HELM) tests/hil/run --beside python -m tests.kubernetes.bench
