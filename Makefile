# Every target installs what it needs into $(VENV) first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The real files, laid out as README_data.md describes. Tests that read them skip without them.
DATA ?= $(or $(TWOPASS_DATA),$(wildcard data))
REAL := $(if $(DATA),runs/stocks.zarr)
PANEL := $(if $(DATA),--panel $(REAL))
PYTEST := $(if $(DATA),TWOPASS_DATA="$(abspath $(DATA))") OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --maxfail 5

.PHONY: demo test test-slow lint docs bench bench-waiting bench-scale bench-wide bench-additive bench-trading

demo: $(VENV)/.installed
	$(BIN)/twopass demo

test: $(VENV)/.installed-test
	$(PYTEST)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-docs
	rm -rf build/pages && mkdir -p build/pages
	cp -R README.md README_data.md CHANGELOG.md CITATION.cff docs build/pages
	mkdir build/pages/experiments && cp -R experiments/campaigns experiments/recipes build/pages/experiments
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build -f docs/site/mkdocs.yml

bench: $(VENV)/.installed-bench $(REAL)
	$(BIN)/python -m experiments.benchmarks.speed $(PANEL)
	$(BIN)/python -m experiments.benchmarks.estimators $(PANEL)

bench-waiting: $(VENV)/.installed-bench $(REAL)
	$(BIN)/python -m experiments.benchmarks.waiting $(PANEL)

bench-scale: $(VENV)/.installed $(REAL)
	$(BIN)/python -m experiments.benchmarks.scale $(PANEL)

bench-wide: $(VENV)/.installed-bench
	$(BIN)/python -m experiments.benchmarks.wide

bench-additive: $(VENV)/.installed-bench $(REAL)
	$(BIN)/python -m experiments.benchmarks.additive $(PANEL)

bench-trading: $(VENV)/.installed-bench $(REAL)
	$(BIN)/python -m experiments.benchmarks.optimiser
	$(BIN)/python -m experiments.benchmarks.trading $(PANEL)

runs/stocks.zarr: | $(VENV)/.installed
	$(BIN)/twopass import experiments/recipes/stocks.toml --data-dir "$(DATA)" --out $@

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e ".[test]"
	touch $@

$(VENV)/.installed-docs: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed-test
	$(BIN)/python -m pip install -q -e ".[test,dev]"
	touch $@

$(VENV)/.installed-bench: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e ".[bench]"
	$(BIN)/python -m pip install -q --no-deps adelie
	touch $@
