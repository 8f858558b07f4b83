PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo ui test lint pins

setup: .venv/ready

# uv installs the pins in seconds. pip is the fallback where only it knows the package index.
.venv/ready: requirements.txt pyproject.toml
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'dtrs needs Python 3.11 or later.')"
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -r requirements.txt -e . \
		|| $(BIN)/pip install --quiet -r requirements.txt -e .
	touch $@

demo: setup
	$(BIN)/dtrs demo

ui: setup
	$(BIN)/dtrs ui

test: setup
	$(BIN)/pytest --numprocesses 3 --dist worksteal

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Run after a change to the dependencies in pyproject.toml.
pins:
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--extra dev --extra complete-journey --extra dask --extra postgres pyproject.toml -o requirements.txt
