PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := "$(BIN)/pip" install --quiet --constraint constraints.txt

.PHONY: run test install lint docs wheel

run: install
	"$(BIN)/cgfilter" $(ARGS)

test: install
	"$(BIN)/python" -m pytest -n 2 --dist worksteal $(ARGS)

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

docs: install
	"$(BIN)/mkdocs" build --strict

install: $(VENV)/.installed

# PyTorch goes first and by its exact version, so that nothing else pulls in another build.
$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) "$$(grep '^torch==' constraints.txt)"
	touch $@

$(VENV)/.installed: $(VENV)/.torch pyproject.toml
	$(PIP) --editable '.[dev]'
	touch $@

# Installs the built wheel in place of the checkout, and runs it elsewhere. In a new VENV that also
# shows that the core dependencies are enough.
wheel: $(VENV)/.torch
	rm -rf build dist $(VENV)/.installed
	"$(BIN)/pip" wheel --quiet --no-deps --wheel-dir dist .
	"$(BIN)/pip" uninstall --quiet --yes cgfilter
	$(PIP) dist/cgfilter-*.whl
	place=$$(mktemp -d) && cd "$$place" && "$(BIN)/cgfilter" steps=100 cache=cache out=run \
	  && test -s run/report.html && rm -rf "$$place"
	rm -rf build dist
