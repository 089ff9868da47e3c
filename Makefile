PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
COUNT ?= 1000
README_EXAMPLE = awk '/^```python/ {on = 1; next} on && /^```/ {exit} on' README.md

.PHONY: demo test test-slow combinations lint bench paper notebooks check-notebooks check-install

demo: $(VENV)/base.installed
	@chatter=$$($(README_EXAMPLE) | $(BIN)/python -u - 2>&1) || { echo "$$chatter"; exit 1; }; echo "$$chatter" | tail -n 1

test: $(VENV)/test.installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/test.installed
	$(PYTEST) -m slow

combinations: $(VENV)/test.installed
	$(PYTEST) tests/combinations --combinations $(COUNT)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks $(ARGS)

paper: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks paper --seeds 5 $(ARGS)

notebooks: $(VENV)/dev.installed
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

check-notebooks: $(VENV)/dev.installed
	PATH="$(abspath $(BIN)):$$PATH" SMALL_NOTEBOOKS=1 jupyter execute notebooks/*.ipynb

# The wheel, then the last commit by its git URL, each run away from the checkout.
check-install: $(VENV)/dev.installed
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m build --outdir "$$away" . > /dev/null; \
	$(README_EXAMPLE) > "$$away/example.py"; \
	$(PYTHON) -m venv "$$away/env"; \
	for package in "$$away"/*.whl "git+file://$(CURDIR)"; do \
		"$$away/env/bin/python" $(INSTALL) "$$package"; \
		(cd "$$away" && env/bin/python -I example.py); \
		test -f "$$away"/env/lib/*/site-packages/tntorch_peid/py.typed; \
		"$$away/env/bin/python" -m pip uninstall --quiet --yes tntorch_peid; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".$(if $(filter-out base,$*),[$*])"
	touch $@
