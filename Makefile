# The targets set up .venv first, and test-oldest a venv of its own.
# PYTHON names the interpreter in which to look for DOLFINx.
PYTHON ?= python3
RUN = .venv/bin/python

.PHONY: demo test test-all test-oldest lint bench docs setup

demo: setup
	mkdir -p output
	$(RUN) -m tmu_fem paper --plot output/paper.png

# Each worker has one core, and idle BLAS threads spin.
PYTEST = OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest -q -n 2 --dist loadfile

test: setup
	$(PYTEST)

test-all: setup
	$(PYTEST) --all

test-oldest:
	bash scripts/test_oldest.sh -n 2 --dist loadfile

lint: setup
	$(RUN) -m pip install -q -c constraints.txt ruff mypy
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# An extra is installed by its names: '.[docs]' would also pin the NumPy under your own DOLFINx.
EXTRA = import sys, tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"][sys.argv[1]])

# A peer that cannot be installed is left out. Devito pins its own NumPy, so it gets a venv.
bench: setup
	-$(RUN) -m pip install -q --no-deps $$($(RUN) -c '$(EXTRA)' bench)
	-$(RUN) -m venv .venv-devito && .venv-devito/bin/python -m pip install -q -r benchmarks/survey_devito.txt || rm -rf .venv-devito
	$(RUN) -m benchmarks

docs: setup
	$(RUN) -m pip install -q -c constraints.txt $$($(RUN) -c '$(EXTRA)' docs)
	rm -rf build/site build/doctrees
	$(RUN) -m sphinx --fail-on-warning -c docs/site -d build/doctrees . build/site

setup:
	@bash scripts/setup.sh "$(PYTHON)"
