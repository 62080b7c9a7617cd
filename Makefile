PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow lint docs validate bench compare figures

run: $(VENV)/.base
	$(BIN)/gg-mol converge single-jump-ramp --cost --method paper-imex,bdf,radau,ida --out out

test: MARKS = not slow
test-slow: MARKS = slow
test test-slow: $(VENV)/.dev
	$(BIN)/python -m compileall -q gg_mol  # once, for the many processes that the tests start
	$(BIN)/pytest -q -n auto --dist worksteal -m "$(MARKS)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir out/.doctrees docs out/manual

validate: $(VENV)/.base
	$(BIN)/python -m validation.paper $(ARGS)
	$(BIN)/python -m validation.trust $(ARGS)
	$(BIN)/python -m validation.settling $(ARGS)
	$(BIN)/python -m validation.fits $(ARGS)

bench: $(VENV)/.bench $(if $(shell command -v micromamba),$(VENV)/petsc)
	PETSC_PYTHON=$$(command -v $(VENV)/petsc/bin/python) $(BIN)/python -m validation.bench $(ARGS)

compare: $(VENV)/.base
	$(BIN)/python -m validation.compare $(ARGS)

figures: $(VENV)/.base
	$(BIN)/python -m validation.figures $(ARGS)

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gg_mol needs Python 3.11 or later; name one with PYTHON=")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

$(VENV)/petsc: | $(VENV)/.base
	micromamba create --yes --quiet --prefix $(abspath $@) --channel conda-forge petsc4py numba scipy
