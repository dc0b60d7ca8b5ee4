# The targets set up .venv first, and test-oldest a venv of its own.
# PYTHON names the interpreter in which to look for DOLFINx.
PYTHON ?= python3
RUN = .venv/bin/python

.PHONY: demo test test-oldest lint bench setup

demo: setup
	mkdir -p output
	$(RUN) -m tmu_fem paper --plot output/paper.png

test: setup
	$(RUN) -m pytest -q -n 2 --dist loadfile

test-oldest:
	bash scripts/test_oldest.sh -n 2 --dist loadfile

lint: setup
	$(RUN) -m pip install -q -c constraints.txt ruff mypy
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

bench: setup
	$(RUN) -m benchmarks

setup:
	@bash scripts/setup.sh "$(PYTHON)"
