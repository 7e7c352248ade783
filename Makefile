VENV := .venv
BIN := $(VENV)/bin
ENVIRONMENT := environment.yml
TESTS :=
EXAMPLES := 1000
SEED := 1
RANKS ?= 2 3 4
# Four ranks on two cores are slow, so unless RANKS is given they take only the files in which the
# partition matters most.
ifeq ($(origin RANKS), file)
ON_FOUR := $(foreach name,parallel division hierarchical multigrid io,$(wildcard tests/*/test_$(name).py))
endif

# Open MPI refuses more ranks than cores without these; MPICH ignores them.
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

.PHONY: help setup demo test test-serial test-parallel test-network test-slow test-properties lint lab
.NOTPARALLEL:

help:
	@echo "make demo          solve the annulus problem on two ranks"
	@echo "make test          run the tests, in serial and on 2, 3 and 4 ranks"
	@echo "make test-network  run the parallel tests with TCP between the ranks"
	@echo "make test-slow     run the slow checks, which make test leaves out"
	@echo "make test-properties  try EXAMPLES=1000 drawn problems on each property, from SEED=1"
	@echo "make lint          run ruff and mypy"
	@echo "make lab           start JupyterLab"
	@echo "make setup         only build .venv, which the others do when needed"
	@echo "Add DOLFINX=own, conda or wheel to choose where DOLFINx comes from."
	@echo "Add TESTS=tests/meshes, say, to run only those tests."

setup: $(VENV)/ready

# The file names the route that was taken. Asking for another makes it out of date.
ifneq ($(filter-out $(shell cat $(VENV)/ready 2>/dev/null),$(DOLFINX)),)
.PHONY: $(VENV)/ready
endif

$(VENV)/ready: pyproject.toml constraints.txt $(ENVIRONMENT) scripts/setup scripts/make_venv.py
	@scripts/setup $(VENV) $(ENVIRONMENT)

$(VENV)/ready-notebook: $(VENV)/ready
	@scripts/setup $(VENV) $(ENVIRONMENT) notebook
	@touch $@

demo: setup
	$(BIN)/mpirun -n 2 $(BIN)/python demos/annulus.py

# The tests fill the cores already, and idle BLAS threads would spin. conda's are OpenMP's.
test-serial test-slow test-properties: export OPENBLAS_NUM_THREADS := 1
test-serial test-slow test-properties: export OMP_WAIT_POLICY := passive
test-parallel: export OMP_NUM_THREADS := 1

# With more ranks than cores, a rank that waits must sleep, or it starves the others.
test-parallel test-slow: export OMPI_MCA_mpi_yield_when_idle := 1
test-parallel test-slow: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
test-parallel test-slow: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 16

PYTEST_ON_ALL_CORES := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
PYTEST_ON_RANK := $(BIN)/python -m pytest -q -p no:cacheprovider

test: test-serial test-parallel

test-serial: setup
	$(PYTEST_ON_ALL_CORES) -m "not slow" $(TESTS)

test-parallel: setup
	for ranks in $(RANKS); do \
	    echo "On $$ranks ranks"; \
	    files=$(if $(TESTS),"$(TESTS)",$$([ $$ranks != 4 ] || echo $(ON_FOUR))); \
	    $(BIN)/mpirun -n $$ranks $(PYTEST_ON_RANK) -m "parallel and not slow" $$files || exit; \
	done

# pytest exits with 5 if no test has the markers.
test-slow: setup
	$(PYTEST_ON_ALL_CORES) -m slow $(TESTS) || [ $$? = 5 ]
	OMP_NUM_THREADS=1 $(BIN)/mpirun -n 2 sh -c '$(PYTEST_ON_RANK) -m "parallel and slow" $(TESTS) || [ $$? = 5 ]'

test-properties: setup
	PROPERTY_EXAMPLES=$(EXAMPLES) PROPERTY_SEED=$(SEED) $(PYTEST_ON_ALL_CORES) --timeout 0 \
	    --hypothesis-show-statistics -m "not parallel" tests/properties

# MPICH takes each rank for a node of its own, and sends over the loopback interface. Its default
# UCX module then loses messages to a receive from any source, which MUMPS uses.
test-network:
	MPIR_CVAR_NOLOCAL=1 MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=lo $(MAKE) test-parallel

lint: setup
	$(BIN)/python -m ruff check
	$(BIN)/python -m ruff format --check
	$(BIN)/python -m mypy

lab: $(VENV)/ready-notebook
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m jupyterlab
