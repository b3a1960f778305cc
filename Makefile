PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Without cached bytecode, each of the many processes that the tests start takes four times as long.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all wheel lint types bench

demo: .venv/compiled
	$(BIN)/shadowprice demo

test: .venv/installed-dev .venv/compiled
	$(PYTEST) -m "not slow" $(ARGS)

test-all: .venv/installed-dev .venv/compiled
	$(PYTEST) $(ARGS)

wheel: .venv/installed-dev
	bash .ci/wheel

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not read setuptools' package-dir, so it is shown a copy laid out as the wheel is.
types: .venv/installed-dev
	@tree=$$(mktemp -d) && trap 'rm -rf $$tree' EXIT && cp -R app $$tree/shadowprice && \
	cp -R algos stream cluster $$tree/shadowprice && cd $$tree && \
	$(CURDIR)/$(BIN)/mypy --config-file $(CURDIR)/pyproject.toml \
		--cache-dir $(CURDIR)/.mypy_cache -p shadowprice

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
	$(BIN)/python -c 'from shadowprice.cluster.warming import warm; [warm(x) for x in ("adaptive", "greedy", "mirror-descent")]'
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@
