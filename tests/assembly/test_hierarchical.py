"""Hierarchical storage against dense storage."""

import dolfinx
import numpy as np
import pytest
from tools import (
    WORLD,
    annulus_problem,
    bump,
    error,
    matrix_of,
    product,
    small_domain,
    solved,
    sticky_problem,
    values_of,
    vector_of,
    with_unknowns,
)

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.support.calibration import costs

STORAGES = ("hierarchical", "dense")


def parts(operator, domain, height=1.0, **keywords):
    """The energy, the residual, and the two matrices applied to a smooth and a rough vector."""
    form, x = nl.NonlocalForm(operator, domain, **keywords), bump(domain, height)
    u, rough = with_unknowns(domain, x), np.random.default_rng(0).normal(size=len(x))
    residual, jacobian = form.residual_and_jacobian(u)
    found = [form.energy(u), vector_of(domain, residual)]
    matrices = [jacobian] + [form.frozen(u)] * (not operator.traits.linear)
    if form.storage == "hierarchical":
        assert len(form._evaluator.plan.far) > 0
    return found + [product(domain, matrix, v) for matrix in matrices for v in (x, rough)]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "operator", [nl.FractionalLaplacian(0.3), nl.MeanCurvature(0.25)], ids=repr
)
@pytest.mark.parametrize("dim", [1, 2])
def test_forms_agree(operator, dim):
    domain = small_domain(dim, h=(0.005, 0.11)[dim - 1], collar=0.1)
    for found, expected in zip(*(parts(operator, domain, storage=name) for name in STORAGES)):
        assert error(found, expected) < 2e-5


@pytest.mark.parametrize(
    "operator", [nl.FractionalLaplacian(0.3), nl.MeanCurvature(0.25)], ids=repr
)
def test_forms_agree_in_three_dimensions(operator):
    corners = [[-0.95, -0.05, -0.05], [0.95, 0.05, 0.05]]
    domain = nl.Domain(dolfinx.mesh.create_box(WORLD, corners, [40, 2, 2]))
    both = (parts(operator, domain, 0.1, storage=name, assembly_tol=1e-3) for name in STORAGES)
    for found, expected in zip(*both):
        assert error(found, expected) < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize(
    "operator", [nl.FractionalLaplacian(0.3), nl.MeanCurvature(0.25)], ids=repr
)
@pytest.mark.parametrize("dim", [1, 2])
def test_large_dense_matrices_are_multiplied_out_from_skeletons(operator, dim, monkeypatch):
    domain = small_domain(dim, h=(0.005, 0.11)[dim - 1], collar=0.1)
    monkeypatch.setattr(costs, "SKELETONS_FROM", (0, 0, 0))
    for found, expected in zip(*(parts(operator, domain, storage=name) for name in STORAGES)):
        assert error(found, expected) < 1e-11


def test_error_follows_the_tolerance():
    operator, domain = nl.FractionalLaplacian(0.5), small_domain(2, h=0.1)
    expected = parts(operator, domain, storage="dense", assembly_tol=1e-9)[2]
    tols = np.array([1e-3, 1e-5, 1e-7])
    errors = [
        error(parts(operator, domain, storage="hierarchical", assembly_tol=tol)[2], expected)
        for tol in tols
    ]
    assert (errors < 2 * tols).all()


def test_matrix_is_symmetric_and_definite_with_its_own_diagonal():
    domain = small_domain(1, h=0.01, grading=3)
    form = nl.NonlocalForm(nl.MeanCurvature(0.1), domain, storage="hierarchical")
    jacobian = form.jacobian(with_unknowns(domain, 5 + bump(domain, 20)))
    matrix = matrix_of(domain, jacobian)
    diagonal = vector_of(domain, jacobian.getDiagonal())
    scaled = matrix / np.sqrt(np.outer(diagonal, diagonal))
    assert error(scaled, scaled.T) < 1e-12 and np.linalg.eigvalsh(scaled)[0] > 0
    assert np.diag(scaled) == pytest.approx(1, abs=1e-10)


def test_sticky_graphs_agree():
    problems = [
        sticky_problem(0.4, 64, 300, 3, storage=name, preconditioner="multigrid")
        for name in STORAGES
    ]
    found, expected = (values_of(problem.domain, problem.solve()) for problem in problems)
    assert np.abs(found - expected).max() < 1e-4 * expected.max()


def test_main_job_agrees():
    problems = [annulus_problem(1 / 12, storage=name) for name in STORAGES]
    found, expected = (values_of(problem.domain, problem.solve()) for problem in problems)
    assert np.abs(found - expected).max() < 1e-4 * expected.max()


@pytest.mark.parametrize("s", [0.05, 0.75])
def test_linear_solutions_agree_on_a_graded_mesh(s):
    domain, operator = small_domain(2, h=0.2, grading=2), nl.FractionalLaplacian(s)
    found, expected = (solved(operator, domain, f=1, storage=name) for name in STORAGES)
    assert np.abs(found - expected).max() < 1e-4 * expected.max()
    assert found.sum() == pytest.approx(expected.sum(), rel=1e-5)


def test_auto_compresses_only_large_problems_that_allow_it():
    small, large = (nl.meshes.interval(WORLD, 0, 1, h=h) for h in (0.1, 1e-4))
    assert nl.NonlocalForm(nl.MeanCurvature(0.2), small).storage == "dense"
    assert nl.NonlocalForm(nl.MeanCurvature(0.2), large).storage == "hierarchical"
    assert nl.NonlocalForm(nl.PLaplacian(0.2, 3), large).storage == "dense"
    with pytest.raises(ValueError, match="does not compress"):
        nl.NonlocalForm(nl.PLaplacian(0.2, 3), large, storage="hierarchical")
