PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test test-cuda lint docs benchmark

demo: $(VENV)/installed
	mkdir -p demo
	$(BIN)/python examples/knot.py demo/knot.ply
	$(BIN)/taichi-svo build demo/knot.ply -s 512 --dag
	$(BIN)/taichi-svo render demo/knot.svdag -o demo/knot.png

test: $(VENV)/installed
	$(BIN)/python -m pytest -n 2

test-cuda: $(VENV)/installed
	TAICHI_SVO_REQUIRE=cuda,$(TAICHI_SVO_REQUIRE) $(BIN)/python tests/cuda_stand_in \
		$(BIN)/python -m pytest -n 2 -m cuda

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

benchmark: $(VENV)/installed
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -e ".[dev]"
	touch $@
