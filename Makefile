# Every target makes its own environment. For another Python:
#   make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
DOCS_READY := $(VENV)/.docs-ready
# Compiling every module of every library would take longer than the rest of an installation.
# So Python compiles those that are used, and must be free to keep them.
INSTALL := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

# Two workers fill two cores, and more threads only get in their way.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2
# The quick tests spend much of their time compiling, which these shorten.
QUICK := --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1
QUICK += --xla_backend_optimization_level=0
QUICKLY = JAX_TRACEBACK_IN_LOCATIONS_LIMIT=0 \
 XLA_FLAGS="$$($(1)/python tests/known_xla_flags.py $(QUICK))"
TEST := $(call QUICKLY,$(BIN)) $(PYTEST) -q --dist loadfile --timeout 300

.PHONY: demo environment test test-engines floors lint validate bench gpu docs notebooks

demo: $(READY)
	$(BIN)/lgcpzoo fit bei --out out/demo --overwrite

environment: $(READY)

test: $(READY)
	$(TEST)

# The tests that another version of Python, and so of JAX, is most likely to break.
test-engines: $(READY)
	$(TEST) tests/test_smoke.py tests/engines

# Every dependency at the least version that pyproject.toml allows, in an environment of its own.
floors:
	$(PYTHON) -m venv .venv-floors
	$(PYTHON) tests/floors.py > .venv-floors/pins.txt
	.venv-floors/bin/python $(INSTALL) -r .venv-floors/pins.txt pytest --editable .
	$(call QUICKLY,.venv-floors/bin) .venv-floors/bin/pytest -q tests/test_smoke.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# PART=name runs one of the parts in tests/parts.py.
validate: $(DOCS_READY)
	$(PYTEST) -m validate -rPfEs --durations 20 $(if $(PART),--part=$(PART))

bench: $(READY)
	$(BIN)/python -m benchmarks $(PART)

gpu: $(READY)
	$(BIN)/python -m benchmarks.gpu

docs: $(DOCS_READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory out/site"

notebooks: $(READY)
	$(BIN)/python -m notebooks.renew

$(DOCS_READY): $(READY)
	$(BIN)/python $(INSTALL) --editable ".[docs]"
	touch $@

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python $(INSTALL) --editable ".[dask,dev,geo]"
	touch $@
