# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# These rely most on the versions of JAX, Optax, SciPy and Matplotlib.
OLDEST = tests/inputs/test_tracing.py tests/test_sizes.py tests/test_guarantees.py \
    tests/solvers/test_polish.py tests/stats/test_implicit.py tests/test_plot.py \
    tests/solvers/test_outside.py
QUICK = -m "not slow and not accelerator"

.PHONY: demo test test-slow test-accelerator test-oldest checks lint notebooks docs reference costs

demo: $(VENV)/.has-plot
	$(BIN)/jocfpa welded_beam --method adaptive --seeds 30 --max-evals 4000

test: $(VENV)/.has-test
	$(PYTEST) $(QUICK)

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

test-accelerator: $(VENV)/.has-test
	$(PYTEST) -m accelerator

# Run it with PINS that hold the oldest versions, as .ci/run does.
test-oldest: $(VENV)/.has-test-core
	$(PYTEST) $(QUICK) $(OLDEST)

# Success rates and the study.
checks: $(VENV)/.has-test
	$(PYTEST) benchmarks/checks

lint: $(VENV)/.has-lint $(VENV)/.has-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Compile times and warm times beside those of the commit BASE.
BASE ?= HEAD
costs: $(VENV)/.has-plot
	$(BIN)/python -m benchmarks.costs --base $(BASE)

# Runs them without changing them. Add SAVE=--inplace to keep the new outputs.
notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(SAVE) notebooks/*.ipynb

reference: $(VENV)/.has-plot
	$(BIN)/python docs/reference.py

docs: $(VENV)/.has-docs
	$(BIN)/python docs/reference.py --check
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "Open build/site/docs/index.html"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@
