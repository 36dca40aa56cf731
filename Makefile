PYTHON ?= python3
COMMIT ?= HEAD
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: demo test lint docs reference gallery bench fuzz soak release

demo: .venv/anatomy.stamp
	$(BIN)/scanner-sim demo

# The tests start hundreds of processes. Bytecode and one BLAS thread make each start sooner.
test: .venv/dev.stamp
	$(BIN)/python -m compileall -q protocol recon_server scanner_sim
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: reference
	$(BIN)/mkdocs build --strict
	@echo "To read and search it: $(BIN)/mkdocs serve"

reference: .venv/docs.stamp
	$(BIN)/python -m tools.reference

gallery: .venv/docs.stamp
	$(BIN)/python -m tools.gallery

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks

fuzz: .venv/dev.stamp
	$(BIN)/python -m tests.fuzz

soak: .venv/dev.stamp
	$(BIN)/python -m tests.soak

release: .venv/dev.stamp
	$(BIN)/python -m tests.releases.record $(COMMIT)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@
