PYTHON ?= python3
VERSIONS ?= 3.11 3.12 3.13 3.14
BIN := .venv/bin

.PHONY: demo test test-versions docs test-gpu benchmark benchmark-gpu

demo: .venv/installed
	$(BIN)/adaptkit run

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

test-versions: $(BIN)/uv
	PATH="$$PATH:$(CURDIR)/$(BIN)" .ci/versions $(VERSIONS)

docs: .venv/installed-dev
	$(BIN)/mkdocs build

test-gpu: .venv/installed-dev
	ADAPTKIT_TEST_DEVICE=cuda $(BIN)/pytest

benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks

benchmark-gpu: .venv/installed-dev
	$(BIN)/python -m benchmarks --device cuda --out results/gpu ctc kernels epoch

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet uv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
