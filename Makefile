# Each target sets up what it needs. Choose the Python with `make test PYTHON=python3.13 VENV=.venv313`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Python 3.11, the oldest that the package supports, gets older releases of JAX, NumPy and ArviZ.
OLDEST_PYTHON ?= python3.11
OLDEST := .venv-oldest
LOWEST := .venv-lowest
PYTEST := -m pytest -n auto --maxprocesses 4 --dist loadfile
JAX_TESTS := tests/test_compile.py tests/programs/test_internals.py tests/inference/test_transition.py
LOWEST_TESTS := tests/datasets tests/readers/test_files.py tests/readers/test_labelled.py tests/readers/test_workbooks.py \
	tests/results/test_formats.py tests/inference/test_methods.py tests/test_systems.py tests/test_compile.py \
	tests/programs/test_internals.py tests/inference/test_automatic.py::test_pareto_k_finds_a_known_tail \
	tests/cli/test_commands.py::test_the_demo_gives_pythons_answer_and_its_study_file_repeats_it

.PHONY: demo test test-slow test-slow-ci test-oldest test-lowest test-lowest-quick lint docs notebooks studies wheel

demo: $(VENV)/.base
	$(BIN)/bayespolicy demo --out out/demo

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m slow

# The part of it that CI runs.
test-slow-ci: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "slow and not exhaustive"

# What differs on Python 3.11: ArviZ 0.23, and jaxlib 0.10.2 with its faults.
test-oldest: $(OLDEST)/.dev
	$(OLDEST)/bin/python $(PYTEST) -m "arviz and not slow"
	$(OLDEST)/bin/python $(PYTEST) -m "not slow" $(JAX_TESTS)

# The oldest release that pyproject.toml allows of each direct dependency.
test-lowest: $(LOWEST)/.test
	$(LOWEST)/bin/python $(PYTEST) -m "not slow"

# The part of it that CI runs: downloads, file formats, fitting methods, saved files and the demo.
test-lowest-quick: $(LOWEST)/.test
	$(LOWEST)/bin/python $(PYTEST) -m "not slow" $(LOWEST_TESTS)

# mypy reads Python 3.11's libraries: it takes ten minutes over the stubs of NumPy 2.6.
lint: $(VENV)/.dev $(OLDEST)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(OLDEST)/bin/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

# Runs the notebooks and stores their outputs. With BAYESPOLICY_QUICK=1 they are cut down, and left as they were.
notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py

studies: $(VENV)/.test
	ls benchmarks/study_*.py | xargs -P 2 -I STUDY $(BIN)/python STUDY --quick

# Installs a wheel, and this repository by its git URL, into clean environments elsewhere, and runs the demo.
wheel: $(BIN)/uv
	bash .ci/installs $(BIN)/uv $(PYTHON)

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.base: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python -e .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python -e ".[$*]"
	touch $(VENV)/.base $(VENV)/.test $@

$(OLDEST)/.dev: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(OLDEST_PYTHON) $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST)/bin/python -e ".[test]" mypy
	touch $@

$(LOWEST)/.test: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(OLDEST_PYTHON) $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct -e ".[test]"
	touch $@
