"""Elements that jump at ∂Ω."""

import math

import numpy as np
import plain_assembler as plain
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy.spatial import KDTree
from test_plain_assembler import errors, integrand_of, tiny_case
from tools import WORLD, annulus_problem, error, function, integral, small_domain

import dolfinx_nonlocal as nl

GRAPH = nl.MeanCurvature(0.25)


def compiled(operator, points, cells, in_omega, values, boundary, g):
    """The energy, residual and Jacobian, with the unknowns in the order of the points."""
    domain = nl.meshes.from_arrays(MPI.COMM_SELF, points, cells, in_omega)
    form = nl.NonlocalForm(operator, domain, boundary=boundary, g=g)
    residual, jacobian = form.residual_and_jacobian(u := function(domain, values, points))
    unknowns = domain.V.tabulate_dof_coordinates()[form.free_dofs, : domain.dim]
    rows = KDTree(unknowns).query(points[plain.unknown_vertices(cells, in_omega, boundary)])[1]
    return form.energy(u), residual.array[rows], jacobian.getDenseArray()[np.ix_(rows, rows)]


@pytest.mark.parametrize(
    ("dim", "operator", "lift"),
    [
        *((1, nl.MeanCurvature(s), lift) for s in (0.01, 0.49) for lift in (0.5, -0.1999, -0.55)),
        (1, nl.FractionalLaplacian(0.4), 0.5),
        (1, nl.PLaplacian(0.5, 1.5), 0.5),
        (2, nl.MeanCurvature(0.01), 0.5),
        (2, nl.MeanCurvature(0.49), 0.5),
        (2, nl.FractionalLaplacian(0.4), 0.5),
    ],
    ids=str,
)
def test_forms_agree_with_the_plain_assembler(dim, operator, lift):
    """With a collar on one side. In 1D the jumps are large, tiny, or of both signs."""
    points, cells, in_omega, values = tiny_case(dim)
    case = points, cells, in_omega, values + lift
    order = (20, 6)[dim - 1]
    expected = plain.assemble_p1(integrand_of(operator, dim), *case, boundary="jump", order=order)
    allowed = [1e-5, 1e-5, 1e-4 if operator.traits.kinked else 1e-5]  # docs/limits.md
    assert (errors(compiled(operator, *case, "jump", 0), expected) < allowed).all()


def test_a_jump_that_changes_sign_along_a_facet():
    points, cells, in_omega, values = tiny_case(2)
    case = points, cells, in_omega, values + points[:, 0] - 0.8
    expected = plain.assemble_p1(integrand_of(GRAPH, 2), *case, boundary="jump", order=6)
    # The Jacobian's density is infinite where the jump is zero; docs/limits.md has its accuracy.
    assert (errors(compiled(GRAPH, *case, "jump", 0), expected) < [1e-5, 1e-5, 1e-2]).all()


def test_a_wall_on_tetrahedra_is_the_same_on_a_finer_mesh():
    coarse = nl.meshes.from_arrays(WORLD, *tiny_case(3)[:2])

    def energy(domain):
        u = function(domain, lambda x: 0.4 + 0.3 * x[0] - 0.2 * x[2])
        return nl.NonlocalForm(GRAPH, domain, boundary="jump").energy(u)

    assert energy(coarse) == pytest.approx(energy(nl.meshes.refine(coarse)), rel=2e-5)


@pytest.mark.parametrize("horizon", [0.03, 0.3])
@pytest.mark.parametrize("collar", [0, 0.4])
def test_a_step_within_a_horizon_has_its_closed_form_energy(horizon, collar):
    """E = C/2 ∬ (u(x) − u(y))² with C = 3/(2δ³), and each end has pairs of measure δ²."""
    domain = nl.meshes.interval(WORLD, -1, 1, h=0.1, collar=collar)
    form = nl.NonlocalForm(nl.NonlocalDiffusion(horizon), domain, boundary="jump", g=0)
    assert form.energy(function(domain, lambda x: 1 + 0 * x[0])) == pytest.approx(1.5 / horizon)


@pytest.mark.parametrize(
    ("operator", "data"),
    [
        (GRAPH, {"g": lambda x: np.sign(x[0])}),
        (nl.MeanCurvature(0.1), {"f": 1}),
        (nl.MeanCurvature(0.05), {"g": lambda x: 30 * np.sign(x[0])}),
        (nl.FractionalLaplacian(0.2), {"f": 1}),
        (nl.PLaplacian(0.1, 3), {"f": 1}),
        (nl.PLaplacian(0.3, 1.5), {"f": 1}),
        (nl.NonlocalDiffusion(0.3, "gaussian"), {"f": 1}),
    ],
    ids=lambda value: repr(value) if isinstance(value, nl.operators.Operator) else "",
)
def test_a_jump_is_the_limit_of_a_thin_cell(operator, data):
    x = np.linspace(-1, 1, 17)

    def solution(points, boundary):
        cells = np.c_[: len(points) - 1, 1 : len(points)]
        domain = nl.meshes.from_arrays(WORLD, points, cells)
        u = nl.NonlocalProblem(operator, domain, boundary=boundary, **data).solve()
        return nl.analysis.point_values(u, domain, x)

    expected = solution(np.r_[-1 - 1e-11, x, 1 + 1e-11], "fixed")
    assert np.abs(solution(x, "jump") - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parallel
def test_main_job_is_close_to_the_true_solution():
    """The true integral is 0.2745594. Fixed elements are 5% off."""
    problem = annulus_problem(1 / 16, boundary="jump")
    assert integral(problem.solve(), problem.domain) == pytest.approx(0.2745594, rel=4e-3)
    depths = problem.jump().depths

    # The inner wall is 0.0477 high. It converges only like h^(2/(3 + 2s)), from above.
    coarse = annulus_problem(1 / 8, boundary="jump")
    coarse.solve()
    before, wall = (y[np.hypot(*x.T) < 0.6].mean() for x, y, _ in (coarse.jump(), problem.jump()))
    rate = 2 ** (-2 / 3.5)
    assert (wall - 0.0477) / (before - 0.0477) == pytest.approx(rate, rel=0.1)
    assert wall + (wall - before) * rate / (1 - rate) == pytest.approx(0.0477, rel=0.1)
    assert problem.num_unknowns == problem.domain.num_unknowns + len(depths) and not depths.any()


@pytest.mark.parametrize("s", [0.01, 0.25, 0.49])
@pytest.mark.parametrize("height", [1e-6, 1, 1000])
def test_newton_converges_from_the_default_start(s, height):
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 8, grading=2)
    g = lambda x: height * np.sign(x[0])  # noqa: E731
    problem = nl.NonlocalProblem(nl.MeanCurvature(s), domain, g=g, boundary="jump")
    values = nl.analysis.point_values(problem.solve(), domain, np.linspace(-1, 1, 9))
    assert (np.diff(values) > 0).all() and error(values, -values[::-1]) < 1e-6
    assert -1e-6 * height < problem.jump().values[1] < height


@pytest.mark.parametrize("s", [0.01, 0.25, 0.49])
def test_a_plane_has_no_jump(s):
    domain = small_domain(1, collar=0.5)
    problem = nl.NonlocalProblem(nl.MeanCurvature(s), domain, g=lambda x: 2 * x[0], boundary="jump")
    assert nl.analysis.error_norm(problem.solve(), lambda x: 2 * x[0], domain, q=math.inf) < 1e-5
    assert np.abs(problem.jump().values).max() < 1e-5


@pytest.mark.parametrize(("s", "height"), [(0.01, 1000), (0.25, 1), (0.49, 1)])
def test_jumps_that_change_sign_along_the_rim(s, height):
    domain = nl.meshes.disk(WORLD, 1, h=0.5, collar=0.5)
    g = lambda x: height * (x[0] + 0.1) * np.clip(4.5 - 3.3 * np.hypot(x[0], x[1]), 0, 1)  # noqa: E731
    problem = nl.NonlocalProblem(nl.MeanCurvature(s), domain, g=g, boundary="jump")
    problem.solve()
    points, values, _ = problem.jump()
    assert (values * points[:, 0])[np.abs(points[:, 0]) > 0.7].min() > 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    "keywords",
    [
        {"storage": "hierarchical", "preconditioner": "multigrid"},
        {"preconditioner": "bpx"},
        {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}},
        {"bounds": (None, 5)},
    ],
    ids=str,
)
def test_storages_and_solvers_agree(keywords):
    def solution(comm, **keywords):
        domain = nl.meshes.refine(nl.meshes.interval(comm, -1, 1, h=1 / 50, collar=0.3))
        g = lambda x: np.tanh(3 * x[0])  # noqa: E731
        u = nl.NonlocalProblem(GRAPH, domain, f=1, g=g, boundary="jump", **keywords).solve()
        return nl.analysis.point_values(u, domain, np.linspace(-1, 1, 9))

    assert error(solution(WORLD, **keywords), solution(MPI.COMM_SELF)) < 1e-5


def test_a_bound_holds_on_the_rim_too():
    domain = small_domain(1)
    u = nl.NonlocalProblem(GRAPH, domain, bounds=(0.3, None), boundary="jump").solve()
    assert u.x.array == pytest.approx(0.3)


def test_a_local_term_the_flow_and_the_curvature():
    domain = small_domain(1)
    u, v = fem.Function(domain.V), ufl.TestFunction(domain.V)
    problem = nl.NonlocalProblem(GRAPH, domain, f=2, u=u, F=u * v * domain.dx, boundary="jump")
    by_flow = nl.GradientFlow(problem, tau=10, tol=1e-7).solve().x.array.copy()
    u.x.array[:] = 0
    assert error(by_flow, problem.solve().x.array) < 1e-5

    u = nl.NonlocalProblem(GRAPH, domain, f=2, g=1, boundary="jump").solve()
    curvature = nl.analysis.mean_curvature(u, domain, 0.25, g=1, boundary="jump")
    assert curvature.x.array == pytest.approx(2, rel=1e-3)


def test_the_largest_load_is_that_of_the_continuum():
    """The witness is the indicator of Ω itself, however coarse the mesh."""
    limit = nl.exact.ball_largest_load(0.25, 1)
    problem = nl.NonlocalProblem(GRAPH, small_domain(1), f=1.01 * limit, boundary="jump")
    with pytest.raises(nl.IncompatibleDataError) as caught:
        problem.solve()
    assert caught.value.ratio == pytest.approx(1.01, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("operator", "cause"),
    [
        (nl.FractionalLaplacian(0.5), "infinite energy"),
        (nl.PLaplacian(0.4, 2.5), "infinite energy"),
        (nl.RegionalLaplacian(0.2), "no pairs across"),
    ],
    ids=str,
)
def test_other_operators_refuse(operator, cause):
    with pytest.raises(ValueError, match=cause):
        nl.NonlocalProblem(operator, small_domain(1), boundary="jump")


def test_slips_are_named():
    domain = small_domain(1, collar=0.2)
    with pytest.raises(ValueError, match="boundary_jump"):
        nl.NonlocalProblem(GRAPH, domain).jump()
    with pytest.raises(ValueError, match="Pass g="):
        nl.NonlocalForm(GRAPH, domain, boundary="jump").energy(function(domain, lambda x: x[0]))
    with pytest.raises(ValueError, match=r"alpha < 0\.5"):
        nl.GradientFlow(nl.NonlocalProblem(GRAPH, domain, boundary="jump"), tau=1, alpha=1)
