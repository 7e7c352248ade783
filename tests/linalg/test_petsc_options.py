"""The preconditioners that users know from PETSc give the same answer on every storage."""

import pytest
from tools import error, small_domain, solved

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.support import memory

LINE = small_domain(1)
OPERATORS = {
    "dense": nl.FractionalLaplacian(0.5),
    "hierarchical": nl.FractionalLaplacian(0.5),
    "sparse": nl.FractionalLaplacian(0.5, horizon=0.3),
}


def agrees_with_the_default(storage, options, **keywords):
    keywords |= {"f": 1, "storage": storage}
    found = solved(OPERATORS[storage], LINE, petsc_options=options, **keywords)
    return error(found, solved(OPERATORS[storage], LINE, **keywords)) < 1e-8


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("pc_type", ["icc", "sor", "eisenstat", "bjacobi", "asm", "cholesky"])
def test_named_preconditioners(storage, pc_type):
    assert agrees_with_the_default(storage, {"pc_type": pc_type})


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("options", [{"ksp_type": "preonly", "pc_type": "lu"}, {"pc_type": "ilu"}])
def test_factors_with_bounds(storage, options):
    assert agrees_with_the_default(storage, options, bounds=(None, 0.6))


@pytest.mark.parametrize("storage", OPERATORS)
@pytest.mark.parametrize("bounds", [None, (None, 0.6)])
def test_gamg(storage, bounds):
    options = {"pc_type": "gamg", "pc_gamg_threshold": 0.01}
    assert agrees_with_the_default(storage, options, bounds=bounds)


def test_gamg_leaves_a_large_matrix_compressed_and_lu_says_that_it_cannot(monkeypatch):
    domain, operator = small_domain(1, h=1 / 5000), OPERATORS["dense"]
    problem = nl.NonlocalProblem(operator, domain, petsc_options={"pc_type": "gamg"})
    assert (problem.storage, problem.preconditioner) == ("hierarchical", "multigrid")
    monkeypatch.setattr(memory, "container_headroom", lambda: 2**27)
    with pytest.raises(MemoryError, match="Leave pc_type out"):
        nl.NonlocalProblem(operator, domain, petsc_options={"pc_type": "lu"})


@pytest.mark.parametrize(
    "options", [{"pc_type": "fieldsplit"}, {"pc_type": "asm", "sub_pc_type": "x"}]
)
def test_an_option_that_fails_during_a_solve_is_named(options):
    with pytest.raises(ValueError, match=r"refused the options \{'pc_type'[^\n]*leave them out"):
        solved(OPERATORS["dense"], LINE, f=1, petsc_options=options)
