"""Linear problems: reuse, finite horizons, local terms, bounds and eigenpairs."""

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.linalg import eigh
from scipy.special import betainc
from tools import (
    WORLD,
    count_passes,
    error,
    function,
    local_matrix,
    matrix_of,
    small_domain,
    solved,
    values_of,
    vector_of,
)

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly.local import LocalForm
from dolfinx_nonlocal.linalg import krylov

HALF = nl.FractionalLaplacian(0.5)


def unit_load(domain):
    vector = dolfinx.fem.assemble_vector(dolfinx.fem.form(ufl.TestFunction(domain.V) * ufl.dx))
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector_of(domain, domain.restrict(vector.petsc_vec))


@pytest.mark.parallel
def test_matrix_and_preconditioner_outlive_changes_of_the_data(monkeypatch):
    passes, cycles, multigrid = count_passes(monkeypatch), [], krylov.multigrid
    monkeypatch.setattr(krylov, "multigrid", lambda *a: cycles.append(1) or multigrid(*a))
    domain = small_domain(2)
    f = dolfinx.fem.Constant(domain.mesh, 1.0)
    problem = nl.NonlocalProblem(HALF, domain, f=f, preconditioner="multigrid")
    first = values_of(domain, problem.solve())
    f.value = 3.0
    assert error(values_of(domain, problem.solve()), 3 * first) < 1e-9
    problem.g = 2
    assert error(values_of(domain, problem.solve()), 3 * first + 2) < 1e-9
    assert passes.count(True) == 1 and len(cycles) == 1


@pytest.mark.parametrize("s", [0.01, 0.5, 0.99])
def test_exterior_data_give_the_poisson_integral(s):
    """At the centre of (−1, 1), it is an incomplete Beta function."""
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 100, grading=3, collar=0.5, collar_growth=0.3)
    u = nl.NonlocalProblem(nl.FractionalLaplacian(s), domain, g=lambda x: 2.0 * (x[0] > 2)).solve()
    expected = betainc(s, 1 - s, 1 / 4)
    assert nl.analysis.point_values(u, domain, [0]) == pytest.approx([expected], rel=1e-3)


@pytest.mark.parametrize("kernel", ["constant", "inverse", "gaussian"])
@pytest.mark.parametrize(("dim", "horizon"), [(1, 0.3), (1, 0.03), (2, 0.3), (2, 0.05)])
def test_diffusion_kernels_reproduce_quadratics(kernel, dim, horizon):
    """On a uniform grid the interpolant of a quadratic solves the discrete problem."""
    if dim == 1:
        domain = nl.meshes.interval(WORLD, 0, 1, h=1 / 8, collar=0.5)
    else:
        grid = dolfinx.mesh.create_rectangle(WORLD, [[-0.5, -0.5], [1.5, 1.5]], [12, 12])
        domain = nl.Domain(grid, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.5)
    u = function(domain, lambda x: (x**2).sum(axis=0))
    residual = nl.NonlocalForm(nl.NonlocalDiffusion(horizon, kernel), domain).residual(u)
    assert error(vector_of(domain, residual), -2 * dim * unit_load(domain)) < 1e-4


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_horizon_far_below_the_cell_size_gives_the_laplacian(dim):
    domain = small_domain(dim)
    form = nl.NonlocalForm(nl.NonlocalDiffusion(1e-6), domain)
    stiffness = local_matrix(domain, lambda w, v: ufl.inner(ufl.grad(w), ufl.grad(v)))
    assert error(matrix_of(domain, form.jacobian()), stiffness) < 1e-4


@pytest.mark.parallel
def test_a_small_horizon_gives_a_sparse_matrix():
    domain = nl.meshes.interval(WORLD, 0, 1, h=1 / 500)
    operator = nl.FractionalLaplacian(0.4, horizon=4.5 / 500, weight=lambda t: np.exp(-t))
    form = nl.NonlocalForm(operator, domain)
    assert form.storage == "sparse" and form.jacobian().getInfo()["nz_used"] <= 15 * 500
    assert (
        error(solved(operator, domain, f=1), solved(operator, domain, f=1, storage="dense")) < 1e-8
    )


def test_regional_laplacian_lacks_exactly_the_pull_of_the_complement():
    s, domain = 0.3, nl.meshes.interval(WORLD, -1, 1, h=1 / 8)
    whole, regional = (
        matrix_of(domain, nl.NonlocalForm(kind(s), domain).jacobian())
        for kind in (nl.FractionalLaplacian, nl.RegionalLaplacian)
    )
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    pull = ((1 - x) ** (-2 * s) + (1 + x) ** (-2 * s)) / (2 * s)
    constant = nl.operators.p_laplacian.normalisation(1, s, 2)
    v, w = ufl.TestFunction(domain.V), ufl.TrialFunction(domain.V)
    matrix = LocalForm(constant * pull * w * v * ufl.dx(degree=60)).matrix(domain.interior)
    assert error(whole - regional, matrix_of(domain, matrix.mat)) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["dense", "hierarchical", "sparse"])
def test_unsymmetric_local_term(storage):
    operator = nl.FractionalLaplacian(0.5, 0.5) if storage == "sparse" else HALF
    domain = small_domain(2)
    u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
    F = (3 * u.dx(0) + u) * v * ufl.dx
    found = solved(operator, domain, f=1, u=u, F=F, storage=storage, preconditioner="multigrid")
    matrix = matrix_of(domain, nl.NonlocalForm(operator, domain).jacobian())
    matrix += local_matrix(domain, lambda w, v: (3 * w.dx(0) + w) * v)
    assert error(found, np.linalg.solve(matrix, unit_load(domain))) < 1e-5


@pytest.mark.parametrize(
    "operator", [HALF, nl.MeanCurvature(0.25), nl.PLaplacian(0.5, 3)], ids=repr
)
@pytest.mark.parametrize("storage", ["dense", "auto"])
def test_nonlinear_local_term_balances_the_operator(operator, storage):
    domain = small_domain(1, h=1 / 50)
    storage = "hierarchical" if storage == "auto" and not operator.traits.kinked else storage
    u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
    F = (u**3 - 5) * v * ufl.dx
    nl.NonlocalProblem(operator, domain, u=u, F=F, storage=storage).solve()
    local = dolfinx.fem.assemble_vector(dolfinx.fem.form(F))
    residual = vector_of(domain, nl.NonlocalForm(operator, domain).residual(u))
    assert error(residual, -vector_of(domain, domain.restrict(local.petsc_vec))) < 1e-4


def test_indefinite_local_term():
    domain = small_domain(1)
    u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
    found = solved(HALF, domain, f=1, u=u, F=-2 * u * v * ufl.dx)
    matrix = matrix_of(domain, nl.NonlocalForm(HALF, domain).jacobian())
    matrix -= 2 * local_matrix(domain, lambda w, v: w * v)
    assert error(found, np.linalg.solve(matrix, unit_load(domain))) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("operator", "storage"),
    [(HALF, "dense"), (HALF, "hierarchical"), (nl.MeanCurvature(0.25), "dense")],
)
def test_obstacle_problem_is_complementary(operator, storage):
    def obstacle(x):
        return 0.5 - 4 * x[0] ** 2

    domain = small_domain(1, h=1 / 40)
    u = nl.NonlocalProblem(operator, domain, bounds=(obstacle, None), storage=storage).solve()
    gap = values_of(domain, u) - values_of(domain, function(domain, obstacle))
    force = vector_of(domain, nl.NonlocalForm(operator, domain).residual(u))
    assert gap.min() == 0 and 0 < (gap == 0).sum() < len(gap) / 2
    assert force[gap == 0].min() > 0 and np.abs(force[gap > 0]).max() < 1e-5 * force.max()


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_eigenpairs(storage):
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 100, grading=3)
    values, modes = nl.eigenpairs(HALF, domain, 2, storage=storage)
    assert values == pytest.approx([1.15777388, 2.75475474], rel=1e-4)
    mass = local_matrix(domain, lambda w, v: w * v)
    vectors = eigh(matrix_of(domain, nl.NonlocalForm(HALF, domain).jacobian()), mass)[1]
    overlaps = [values_of(domain, mode) @ mass @ vectors[:, k] for k, mode in enumerate(modes)]
    assert np.abs(overlaps) == pytest.approx([1, 1], abs=1e-8)


@pytest.mark.parallel
def test_a_horizon_on_a_grid_is_exact_for_a_quadratic():
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[-0.1, -0.1], [0.6, 0.6]], [28, 28])
    domain = nl.Domain(mesh, lambda x: np.abs(x[:2] - 0.25).max(axis=0) < 0.25)
    u = function(domain, lambda x: (x[0] + 1) ** 2)
    residual = nl.NonlocalForm(nl.NonlocalDiffusion(0.1), domain).residual(u)
    assert vector_of(domain, residual) / 0.025**2 == pytest.approx(-2, rel=2e-5)
