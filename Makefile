PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Whole jobs, under MPI or ended by a signal; the manual's pages and notebook; and known optima.
LONG_TESTS = tests/mpi tests/cli/test_signals.py tests/checkpoints/test_jobs.py \
	tests/test_docs.py \
	tests/methods/test_known_optima.py tests/trees/test_public_trees.py

.PHONY: demo test test-quick test-long test-oldest test-openmpi lint docs

demo: $(VENV)/.installed
	$(BIN)/python examples/generator.py
	$(BIN)/pyomo-meanrisk solve examples/facility.py --num-scens 40 --risk semideviation --weight 0.5

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -q -n 2 $(addprefix --ignore=,$(LONG_TESTS))

test-long: $(VENV)/.installed-test
	$(BIN)/python -m pytest -q -n 2 $(LONG_TESTS)

test-quick: $(VENV)/.installed-test
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

# The quick tests, with each requirement in setup.cfg held at its lowest version.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	sed -n '/^install_requires/,/^$$/s/^ *\([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg > $(VENV)-oldest/floors.txt
	$(VENV)-oldest/bin/python -m pip install -q -c $(VENV)-oldest/floors.txt -e ".[mpich,test]"
	$(VENV)-oldest/bin/python -m pytest -q -n 2 -m "not slow"

test-openmpi: $(VENV)/.installed-test
	MEANRISK_MPI=openmpi $(BIN)/python -m pytest -q -n 2 tests/mpi

lint: $(VENV)/.installed-test
	$(BIN)/python -m pip install -q mypy ruff
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e ".[docs,mpich]"
	$(BIN)/python -m sphinx -q -E -W --keep-going docs build/docs

$(VENV)/.installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e ".[mpich,test]" -r examples/requirements.txt
	touch $@
