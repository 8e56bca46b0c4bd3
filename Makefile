# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SERIAL := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

# Benchmarks run in other folders, so the data's location must not be relative.
ifdef SOCPKERN_DATA
export SOCPKERN_DATA := $(abspath $(SOCPKERN_DATA))
endif

.PHONY: demo test test-long lint bench bench-all asv-quick

demo: $(VENV)/has-plot
	@echo "The first fit compiles the solver, which takes about ten seconds."
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(BIN)/python -c "import socpkern; socpkern.precompile()"
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-long: $(VENV)/has-test
	SOCPKERN_RANDOM_PROBLEMS=500 SOCPKERN_HARD_FITS=2000 SOCPKERN_RANDOM_PROGRAMS=10000 \
		SOCPKERN_RANDOM_EXPORTS=100 $(BIN)/python -m pytest -q -n auto --durations 5 \
		tests/engines/covering/test_random.py tests/engines/covering/test_random_products.py \
		tests/engines/spline/test_random_fits.py tests/engines/spline/test_contacts.py tests/ipm \
		tests/export/test_random.py

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(SERIAL) $(BIN)/python -m bench.compare --plot solvers.png

bench-all: bench
	$(SERIAL) $(BIN)/python -m bench.whole_fit
	$(BIN)/python -m bench.scaling
	$(BIN)/python -m bench.partitioned --motor
	$(BIN)/python -m bench.partitioned
	$(BIN)/python -m bench.stacked.scaling
	for name in dense_cones large arithmetic curves table1 tables shapes levels many_inputs surfaces bands slowest turning verify reading export \
			stacked.accuracy stacked.simulations; do \
		$(SERIAL) $(BIN)/python -m bench.$$name || exit 1; \
	done

# Each small case is timed once, and each other kind of measure is taken on one case.
asv-quick: $(VENV)/has-asv
	$(BIN)/asv machine --yes > /dev/null
	$(BIN)/asv run --python=same --quick --show-stderr --dry-run \
		--bench '^(?!fits.Large).*\.time' --bench 'Cells.*\(200' --bench 'track_r2.*Auto'

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
