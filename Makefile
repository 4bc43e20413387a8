PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo docs test sweeps lint test-newest

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[docs,test]"
	touch $@

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

# One BLAS thread for each test process: more would only compete.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test: $(VENV)/installed
	$(PYTEST) $(or $(TESTS),-m "not sweep")

sweeps: $(VENV)/installed
	$(PYTEST) -m sweep

docs: $(VENV)/installed
	$(BIN)/mkdocs build --strict

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Python 3.12 and later get ArviZ 1.x and a newer JAX.
NEWEST ?= python3.13
test-newest:
	$(MAKE) test PYTHON=$(NEWEST) VENV=.venv-newest \
		TESTS="tests/results/test_arviz.py tests/results/test_groups.py tests/priors/test_recentring.py"
