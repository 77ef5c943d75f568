PYTHON ?= python3
BIN := .venv/bin
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lint acceptance interop image chaos histories mutation

demo: .venv/.installed
	$(BIN)/tunegate demo --unattended $(ARGS)

test: .venv/.installed-dev
	$(BIN)/pytest -q -n 3 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

acceptance: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 -m slow $(ARGS)

interop: .venv/.installed-dev
	for setup in tests/interop/*/setup.sh; do bash $$setup || exit 1; done
	$(BIN)/pytest -q -n 2 -m interop

image: | $(BIN)/pip
	PYTHON=$(BIN)/python bash tests/interop/deploy/image.sh

chaos: .venv/.installed-dev
	$(BIN)/python -m tests.chaos $(ARGS)

histories: .venv/.installed-dev
	$(BIN)/python -m tests.histories $(ARGS)

mutation: .venv/.installed-dev
	$(BIN)/python -m tests.mutation $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -e '.[dev]'
	touch $@ .venv/.installed
