PYTHON ?= python3
VENV ?= .venv
# Where to get torch first, such as PyTorch's index of CPU builds. By default, wherever pip looks.
TORCH_INDEX ?=

BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# Two test processes of one thread each keep two cores busier than one process of two.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: install demo test test-slow test-all test-bounds test-arviz test-oldest lint docs site notebooks bench

install: $(VENV)/.core

demo: $(VENV)/.core
	$(BIN)/kinising compare --overwrite

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

test-all: $(VENV)/.dev
	$(PYTEST)

# The kernels again, compiled so that any access outside an array raises an error.
test-bounds: $(VENV)/.dev
	NUMBA_BOUNDSCHECK=1 $(PYTEST) -m "not slow" tests/project/test_compatibility.py tests/learning/test_streaming.py \
		$(addprefix tests/inference/test_,exact.py approximate.py glauber.py soft.py)

test-arviz: $(VENV)/.dev
	$(PYTEST) -m "arviz and not slow"

# The lowest version of each library that pyproject.toml allows, but for torch, in an environment of its own.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2.*/p' pyproject.toml | grep -v ^torch > .venv-oldest/lowest.txt
	.venv-oldest/bin/pip install --quiet $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) torch==2.13.0
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/lowest.txt --editable ".[dev]"
	OMP_NUM_THREADS=1 .venv-oldest/bin/python -m pytest -n 2 --dist worksteal -m "not slow" -W "ignore::DeprecationWarning"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It runs the manual's code first, and stores the outputs and the pictures in its pages.
docs: $(VENV)/.dev
	$(BIN)/python docs/examples.py
	$(MAKE) site

site: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --timeout 300 --inplace notebooks/*.ipynb notebooks/solutions/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python inference/benchmark.py
	$(BIN)/python inference/releases.py
	$(BIN)/python inference/scale.py

$(VENV)/.core: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "This needs Python 3.11 or later: make PYTHON=...")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) torch==2.13.0
	$(PIP) --editable .
	$(BIN)/python -c 'import kinising_ppl as kp; kp.simulate_ensemble(n_samples=2)'  # compiles the exact engine
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(PIP) --editable ".[$*]"
	touch $@
