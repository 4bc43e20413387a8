PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
EXTRAS ?= docs,test

.PHONY: demo docs test sweeps lint test-lowest test-newest

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]" $(PINS)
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

# These have PyMC, 5 on the lowest and 6 on the newest. The default installation shows that nothing else needs it.
ON_OTHER_VERSIONS = tests/examples/test_docs.py::test_the_readme_prints_what_it_shows tests/test_routes.py \
	tests/test_internals.py tests/test_patches.py tests/density/test_constants.py tests/density/test_precision.py \
	tests/execution/test_journal.py tests/examples/test_tutorials.py::test_the_formula \
	tests/conversion -m 'not unabridged'

# Each dependency at its lower bound in pyproject.toml.
LOWEST = import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"])
test-lowest:
	$(MAKE) test VENV=.venv-lowest EXTRAS=test,bambi PINS="$(subst >=,==,$(shell $(PYTHON) -c '$(LOWEST)'))" \
		TESTS="$(ON_OTHER_VERSIONS)"

# Python 3.12 and later get ArviZ 1.x and a newer JAX.
NEWEST ?= python3.13
test-newest:
	$(MAKE) test PYTHON=$(NEWEST) VENV=.venv-newest EXTRAS=test,bambi \
		TESTS="$(ON_OTHER_VERSIONS) tests/results/test_arviz.py tests/results/test_groups.py tests/priors/test_recentring.py"
