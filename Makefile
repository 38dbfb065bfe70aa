PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := "$(BIN)/pip" install --quiet --constraint constraints.txt

.PHONY: run test install lint docs wheel slurm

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

# A sweep on a Slurm of this one machine. Needs Debian's slurmctld, slurmd, slurm-client and munge.
slurm: install
	"$(BIN)/python" tests/cluster/cancel_and_resume.py

install: $(VENV)/.installed

# PyTorch goes first and by its exact version, so that nothing else pulls in another build.
$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) "$$(grep '^torch==' constraints.txt)"
	touch $@

$(VENV)/.installed: $(VENV)/.torch pyproject.toml
	$(PIP) --editable '.[dev]'
	touch $@

# Installs the built wheel in place of the checkout, and runs the README's uses elsewhere. In a new
# VENV that also shows that the core dependencies are enough.
wheel: $(VENV)/.torch
	rm -rf build dist $(VENV)/.installed
	"$(BIN)/pip" wheel --quiet --no-deps --wheel-dir dist .
	"$(BIN)/pip" uninstall --quiet --yes cgfilter
	$(PIP) dist/cgfilter-*.whl
	place=$$(mktemp -d) && cd "$$place" \
	  && CGFILTER_CACHE=cache "$(BIN)/python" "$(CURDIR)/tests/examples.py" && rm -rf "$$place"
	rm -rf build dist
