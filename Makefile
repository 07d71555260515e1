PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(shell find csrc -type f)

.PHONY: demo docs test lint types bench

.venv/requirements.stamp: requirements-dev.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r requirements-dev.txt
	touch $@

.venv/install.stamp: .venv/requirements.stamp pyproject.toml setup.py $(NATIVE)
	$(BIN)/python -m pip install --quiet --no-build-isolation --editable .
	touch $@

demo: .venv/install.stamp
	$(BIN)/python examples/mnist_uncertainty.py
	$(BIN)/diffgraph-fast demo

docs: .venv/install.stamp
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs

test: lint types
	$(BIN)/pytest --numprocesses=2 --dist=worksteal

lint: .venv/install.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the mapping of kernels/ into the package, so it gets a tree of links laid out as installed.
types: .venv/install.stamp
	rm -rf build/types && mkdir -p build/types/diffgraph_fast
	ln -s $(abspath $(filter-out %/__pycache__,$(wildcard diffgraph_fast/*)) kernels) build/types/diffgraph_fast/
	cd build/types && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache diffgraph_fast

bench: .venv/install.stamp
	$(BIN)/pytest benchmarks --benchmark-only
	$(BIN)/python -m benchmarks.estimators
	$(BIN)/python -m benchmarks.posterior
