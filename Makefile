# Each target does its own set-up. On Windows, follow the README's pip route instead.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)-oldest
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo test test-slow test-all lint bench verify bitstreams mutants test-oldest system-packages

demo: $(VENV)/.base system-packages
	$(BIN)/fesh demo --out demo

# The quick tier needs no compiler. The status request compiles the twin once for both processes.
test: $(VENV)/.dev system-packages
	$(BIN)/fesh status virtual://coil
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev system-packages
	$(BIN)/python -m tests.warm_up
	$(PYTEST) -m slow

test-all: test test-slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.dev system-packages
	$(BIN)/python -m benchmarks

# Checks by other people's tools. The files named slow_* are left out of `make test-all`.
verify: $(VENV)/.dev system-packages
	$(BIN)/python -m pytest -v tests/verify/test_*.py tests/verify/slow_*.py

# Fails unless each meets timing. `make test-all` builds the first.
bitstreams: $(VENV)/.dev
	$(BIN)/fesh build --board ulx3s --size 12F --coils 1 --out fesh-build/12F-1
	$(BIN)/fesh build --board ulx3s --size 12F --coils 2 --out fesh-build/12F-2
	$(BIN)/fesh build --board ulx3s --size 45F --coils 4 --out fesh-build/45F-4

mutants: $(VENV)/.dev system-packages
	$(BIN)/python -m tests.safety.mutants

test-oldest: $(OLDEST)/.done system-packages
	$(OLDEST)/bin/python -m pytest tests/script tests/cli/test_simulate.py \
		tests/blacs/test_demo.py tests/released/test_stored_files.py

$(OLDEST)/.done: pyproject.toml oldest.txt
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -m pip install -c oldest.txt -e . pytest pytest-timeout hypothesis
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The status request makes numba compile the twin now, rather than in the first shot.
$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	$(BIN)/fesh status virtual://coil
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[fpga,dev]"
	touch $@

SLOW := test-slow test-all
needed_by = $(if $(filter $(1),$(MAKECMDGOALS)),$(2))
system-packages:
	@sh .ci/system-packages.sh $(call needed_by,$(SLOW) bench mutants verify,g++) \
		$(call needed_by,$(SLOW) verify,iverilog openfpgaloader sigrok-cli) \
		$(call needed_by,$(SLOW) bench,libngspice0) $(call needed_by,verify,verilator)
