# Every target makes its own environment. For another Python:
#   make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
DOCS_READY := $(VENV)/.docs-ready

# Two workers fill two cores, and more threads only get in their way.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2
# The quick tests spend much of their time compiling, which these shorten.
QUICK := --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1
QUICK += --xla_backend_optimization_level=1

.PHONY: demo test floors lint validate bench docs notebooks

demo: $(READY)
	$(BIN)/lgcpzoo fit bei --out out/demo --overwrite

test: $(READY)
	XLA_FLAGS="$$($(BIN)/python tests/known_xla_flags.py $(QUICK))" \
	 $(PYTEST) -q --dist loadfile --timeout 300

# Every dependency at the least version that pyproject.toml allows, in an environment of its own.
floors:
	$(PYTHON) -m venv .venv-floors
	$(PYTHON) tests/floors.py > .venv-floors/pins.txt
	.venv-floors/bin/python -m pip install --quiet -r .venv-floors/pins.txt pytest --editable .
	.venv-floors/bin/pytest -q tests/test_smoke.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: $(DOCS_READY)
	$(PYTEST) -m validate -rP

bench: $(READY)
	$(BIN)/python -m benchmarks

docs: $(DOCS_READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory out/site"

notebooks: $(READY)
	$(BIN)/python -m notebooks.renew

$(DOCS_READY): $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dask,dev,geo]"
	touch $@
