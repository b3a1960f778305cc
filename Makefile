SHELL := bash
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Without cached bytecode, each of the many processes that the tests start takes four times as long.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-on-demand test-all test-containers test-versions wheel lint types bench

demo: .venv/compiled
	$(BIN)/shadowprice demo

test: .venv/installed-dev .venv/compiled
	$(PYTEST) -m "not slow and not on_demand" $(ARGS)

test-slow: .venv/installed-dev .venv/compiled
	$(PYTEST) -m "slow and not on_demand" $(ARGS)

test-on-demand: .venv/installed-dev .venv/compiled
	$(PYTEST) -m "on_demand and not containers and not versions" $(ARGS)

test-all: .venv/installed-dev .venv/compiled
	$(PYTEST) -m "not containers and not versions" $(ARGS)

test-containers test-versions: test-%: .venv/installed-dev
	$(BIN)/pytest -m $* tests/deploy $(ARGS)

wheel: .venv/installed-dev
	bash .ci/wheel

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy reads the package through links, so their paths are turned back into the real ones.
types: .venv/installed-dev
	set -o pipefail; $(BIN)/mypy | sed -E 's#^.venv/links/shadowprice/#app/#; s#^app/(algos|stream|cluster)/#\1/#'

bench: .venv/installed-dev
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --requirement benchmarks/requirements.txt
	$(BIN)/python -m benchmarks.speed $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable .
	touch $@

.venv/compiled: .venv/installed
	@echo "Compiling the policies, once"
	$(BIN)/python -c 'from shadowprice.cluster.ray.warmup import warm; [warm(x) for x in ("adaptive", "greedy", "mirror-descent")]'
	touch $@

# The package as the wheel lays it out, for type checkers and editors.
.venv/links: app | .venv/installed
	rm -rf $@ && mkdir -p $@/shadowprice
	for part in app/* algos stream cluster; do ln -s ../../../$$part $@/shadowprice; done

.venv/installed-dev: .venv/installed | .venv/links
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@
