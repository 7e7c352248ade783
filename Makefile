BIN := .venv/bin
RANKS ?= 2 3 4
# Four ranks on two cores are slow, so unless RANKS is given they take only the files in which the
# partition matters most.
ifeq ($(origin RANKS), file)
ON_FOUR := $(foreach name,parallel division hierarchical multigrid io,$(wildcard tests/*/test_$(name).py))
endif

# Open MPI refuses more ranks than cores without these; MPICH ignores them.
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

.PHONY: help setup demo test test-serial test-parallel test-network lint lab
.NOTPARALLEL:

help:
	@echo "make demo          solve the annulus problem on two ranks"
	@echo "make test          run the tests, in serial and on 2, 3 and 4 ranks"
	@echo "make test-network  run the parallel tests with TCP between the ranks"
	@echo "make lint          run ruff and mypy"
	@echo "make lab           start JupyterLab"
	@echo "make setup         only build .venv, which the others do when needed"

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt scripts/make_venv.py
	@python=$$(scripts/find-python) && "$$python" scripts/make_venv.py
	@touch $@

.venv/ready-notebook: .venv/ready
	@python=$$(scripts/find-python) && "$$python" scripts/make_venv.py notebook
	@touch $@

demo: setup
	$(BIN)/mpirun -n 2 $(BIN)/python demos/annulus.py

# The tests fill the cores already, and idle BLAS threads would spin.
test-serial test-parallel: export OPENBLAS_NUM_THREADS := 1

# With more ranks than cores, a rank that waits in MPICH must sleep, or it starves the others.
test-parallel: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
test-parallel: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 16

test: test-serial test-parallel

test-serial: setup
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test-parallel: setup
	for ranks in $(RANKS); do \
	    echo "On $$ranks ranks"; \
	    files=$$([ $$ranks != 4 ] || echo $(ON_FOUR)); \
	    $(BIN)/mpirun -n $$ranks $(BIN)/python -m pytest -q -m parallel -p no:cacheprovider $$files || exit; \
	done

# MPICH takes each rank for a node of its own, and sends over the loopback interface. Its default
# UCX module then loses messages to a receive from any source, which MUMPS uses.
test-network:
	MPIR_CVAR_NOLOCAL=1 MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=lo $(MAKE) test-parallel

lint: setup
	$(BIN)/python -m ruff check
	$(BIN)/python -m ruff format --check
	$(BIN)/python -m mypy

lab: .venv/ready-notebook
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m jupyterlab
