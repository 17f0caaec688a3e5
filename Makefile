# Needs only make and Python 3.11 or newer. Whatever runs first builds .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint envs/constraints.txt
ASSAYS := glutamate cardiomyocyte synapse_plate astrocyte cell_traces
# Only reads our OME-Zarr movies in a test, so it can do without its cloud libraries.
OME_ZARR := ome-zarr==0.18.0 ome-zarr-models==1.7 pydantic-zarr==0.9.2 deprecated==1.3.1 wrapt==2.5.2
PYTEST_ARGS ?= --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test lint docs install dev generated constraints clean

demo: $(VENV)/.installed  ## Simulate a small experiment and analyse it
	$(BIN)/gluflow demo

test: dev  ## Run the tests; those that need SLURM or Chromium skip without them
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: dev docs  ## Check style, types, layers, the workflow and the manual
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	for assay in $(ASSAYS); do $(BIN)/snakemake --lint --config assay=$$assay || exit 1; done

docs: dev  ## Build the manual into site/; a broken link or anchor is an error
	$(BIN)/mkdocs build --strict

install: $(VENV)/.compiled
dev: $(VENV)/.dev

generated:  ## Rewrite what follows from the settings, the docstrings and pyproject.toml
	$(or $(wildcard $(BIN)/python),$(PYTHON)) tools/generate.py

constraints:  ## Pin the tested versions again; needs uv
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file envs/constraints.txt

clean:
	rm -rf $(VENV) dist site .mypy_cache .pytest_cache .ruff_cache .import_linter_cache

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "gluflow needs Python 3.11 or newer. Name one: make PYTHON=python3.12"; exit 1; }
	@# Debian leaves pip out of venv unless python3-venv is installed; the system's pip can put it in.
	$(PYTHON) -m venv $(VENV) || \
		{ $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; }
	@touch $@

# pip compiles what it installs, but not an editable package, and every job imports ours.
$(VENV)/.installed: $(VENV)/.created pyproject.toml envs/constraints.txt
	$(INSTALL) --editable .
	$(BIN)/python -m compileall -q src
	@touch $@

$(VENV)/.compiled: $(VENV)/.installed
	$(BIN)/gluflow compile
	@touch $@

# slap2-utils only checks our SLAP2 files, and its own pins clash with ours.
$(VENV)/.dev: $(VENV)/.installed
	$(INSTALL) --editable '.[dev]'
	$(INSTALL) --no-deps slap2-utils==0.6.1
	$(INSTALL) --no-deps $(OME_ZARR)
	@touch $@
