PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := $(wildcard $(addprefix robustcvx/kernels/*.,pyx pxd h))
STACKLOSS := examples/stackloss.csv "stack_loss ~ air_flow + water_temp + acid_conc" --loss l1

.PHONY: demo docs test lint bench bench-quick

demo: $(VENV)/base.installed
	$(BIN)/robustcvx fit $(STACKLOSS)
	@echo
	$(BIN)/robustcvx crosscheck $(STACKLOSS)

# One thread for each worker: they already fill the cores.
test: $(VENV)/test.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

docs: $(VENV)/docs.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "The manual is in site/index.html"

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks

bench-quick: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks --quick

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml setup.py $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install -q $(PIP_OPTIONS) -e ".$(if $(filter base,$*),,[$*])"
	@touch $@
