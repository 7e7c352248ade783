"""Adaptive solves reach their tolerance, and know their error, measured against true solutions."""

import contextlib
import json
import math
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.analysis import point_values
from dolfinx_nonlocal.meshes.refinement import refine_along_curves
from dolfinx_nonlocal.solvers.adaptivity import snapshot

COMM = MPI.COMM_WORLD
RADIAL = json.loads((Path(__file__).parents[1] / "reference" / "radial.json").read_text())
LAPLACIAN, GRAPH = nl.FractionalLaplacian(0.4), nl.MeanCurvature(0.25)


def posing(operator, **arguments):
    return lambda domain: nl.NonlocalProblem(operator, domain, **arguments)


def system(operator, local, **arguments):
    """`local` is the integrand of the local form, from u, v and the coordinate x."""

    def pose(domain):
        u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
        form = local(u, v, ufl.SpatialCoordinate(domain.mesh)[0]) * domain.dx
        return nl.System(nl.term(operator, u, v) + form, u, domain, **arguments)

    return pose


def interpolant(domain, formula):
    (u := dolfinx.fem.Function(domain.V)).interpolate(formula)
    return u


def line(h=0.5, comm=COMM, **options):
    return nl.meshes.interval(comm, -1, 1, h=h, **options)


def ball(dim, h, comm=COMM):
    return line(h, comm) if dim == 1 else (nl.meshes.disk, nl.meshes.ball)[dim - 2](comm, 1, h=h)


def radii(points):
    return np.linalg.norm(points, axis=1)


def assert_knows_its_error(result, solution, tol):
    error, size = (nl.analysis.error_norm(result.u, x, result.domain, q=1) for x in (solution, 0))
    assert result.error == result.levels[-1].error <= tol
    assert 1 / 3 < result.error / (error / size) < 3


# ---- Meshes


@pytest.mark.parametrize(
    ("make", "volume"),
    [
        (lambda: nl.meshes.disk(COMM, 1, h=0.5, collar=0.3), math.pi),
        (lambda: nl.meshes.annulus(COMM, 0.1, 1, h=0.5), math.pi * 0.99),
        (lambda: ball(3, 0.7), 4 * math.pi / 3),
    ],
)
def test_halved_meshes_close_in_on_their_curves_at_second_order(make, volume):
    domains = [make()]
    for _ in range(2):
        domains.append(refine_along_curves(domains[-1]).domain)
    gaps = [volume - d.geometry.volumes[d.geometry.in_omega].sum() for d in domains]
    assert gaps[1] / gaps[2] == pytest.approx(4, rel=0.1)


def test_a_fitted_circle_is_followed_but_not_where_it_leaves_the_mesh():
    circles = [nl.meshes.Circle(0.5), nl.meshes.Circle(1.01)]
    coarse = nl.meshes.rectangle(COMM, (-1, -1), (1, 1), h=0.5, fit=circles)
    fine = refine_along_curves(coarse).domain
    before, after = (np.isclose(radii(d.geometry.points), 0.5).sum() for d in (coarse, fine))
    assert after == 2 * before
    assert fine.geometry.volumes.sum() == pytest.approx(4, rel=1e-12)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_marked_edges_are_split_and_origins_say_where(dim):
    create = getattr(dolfinx.mesh, "create_unit_" + ["interval", "square", "cube"][dim - 1])
    coarse = nl.Domain(create(COMM, *[4] * dim), lambda x: x[0] > 0.25)
    points, edges = coarse.geometry.points, coarse.geometry.edges
    marked = np.arange(len(edges)) % 37 == 1
    fine, origins = refine_along_curves(coarse, marked)
    np.testing.assert_allclose(fine.geometry.points, np.r_[points, points[edges].mean(1)][origins])
    assert np.isin(len(points) + np.flatnonzero(marked), origins).all()
    assert len(origins) < len(points) + len(edges) / 2
    assert fine.geometry.volumes[fine.geometry.in_omega].sum() == pytest.approx(0.75)


def test_cells_too_thin_for_their_curve_are_refused():
    points = [(1, 0), (0, 1), (-1, 0), (0, -1), (0.6, 0.6), (-2, 2), (-2, -2), (2, -2)]
    cells = [(0, 1, 4), (1, 2, 5), (2, 3, 6), (3, 0, 7)]
    domain = nl.meshes.from_arrays(COMM, points, cells)
    domain.curves = (((0.0, 0.0), 1.0),)
    with pytest.raises(ValueError, match="too thin"):
        refine_along_curves(domain)


# ---- True errors


@pytest.mark.parametrize(
    ("name", "boundary", "h", "tol", "jump_error"),
    [
        ("annulus", "jump", 1 / 4, 3e-3, 0.003),
        ("annulus", "fixed", 1 / 4, 5e-2, None),
        ("loaded disk", "jump", 1 / 2, 1e-2, None),
        ("loaded annulus", "jump", 1 / 4, 1e-2, None),
        ("loaded ball", "jump", 1 / 2, 1e-1, None),
    ],
)
def test_radial_graphs(name, boundary, h, tol, jump_error):
    case = RADIAL[name]

    def g(x):
        return case["g_in_hole"] * (radii(x.T) < 0.75)

    def solution(x):
        return np.interp(radii(x.T), case["radii"], case["u"])

    inner = case["inner"]
    domain = nl.meshes.annulus(COMM, inner, 1, h=h) if inner else ball(case["dim"], h)
    pose = posing(nl.MeanCurvature(case["s"]), f=case["f"], g=g, boundary=boundary)
    result = nl.solve_adaptively(pose, domain, tol=tol)
    assert_knows_its_error(result, solution, tol)
    points, jump, _ = result.jump
    assert np.isclose(radii(points)[:, None], [inner, 1], rtol=1e-12).any(axis=1).all()
    if jump_error:
        np.testing.assert_allclose(jump, g(points.T) - solution(points.T), atol=jump_error)


@pytest.mark.parametrize(
    ("dim", "s", "boundary", "tol"),
    [
        (1, 0.1, "fixed", 1e-3),
        (1, 0.3, "jump", 1e-4),
        (1, 0.9, "fixed", 1e-3),
        (2, 0.25, "jump", 1e-2),
        (2, 0.5, "fixed", 2e-2),
        (2, 0.75, "fixed", 1e-2),
        (3, 0.5, "fixed", 0.2),
    ],
)
def test_fractional_laplacian_on_the_ball(dim, s, boundary, tol):
    pose = posing(nl.FractionalLaplacian(s), f=1, boundary=boundary)
    result = nl.solve_adaptively(pose, ball(dim, 0.5), tol=tol)
    assert_knows_its_error(result, nl.exact.ball_solution(s, dim), tol)
    assert not result.jump.values.any()


def with_reaction(domain):
    u = dolfinx.fem.Function(domain.V)
    F = 5 * u**3 * ufl.TestFunction(domain.V) * domain.dx
    return nl.NonlocalProblem(LAPLACIAN, domain, f=1, u=u, F=F)


@pytest.mark.parametrize(
    ("pose", "collar"),
    [
        (posing(LAPLACIAN, f=lambda x: 1 + np.sin(90 * x[0]), boundary="jump"), 0),
        (posing(LAPLACIAN, g=lambda x: np.exp(-(x[0] ** 2)) * np.sin(5 * x[0] + 1)), 1),
        (posing(LAPLACIAN, bounds=(lambda x: 0.5 - 2 * x[0] ** 2, None)), 0),
        (posing(nl.RegionalLaplacian(0.75), f=1), 0),
        (posing(nl.NonlocalDiffusion(0.3), f=1), 0.5),
        (posing(nl.MeanCurvature(0.4), g=lambda x: 8 * np.sign(x[0])), 0),
        (with_reaction, 0),
    ],
    ids=["fast load", "collar", "obstacle", "regional", "horizon", "steep", "F"],
)
def test_estimate_agrees_with_a_much_finer_graded_mesh(pose, collar):
    fine = pose(line(1 / 100, grading=3, collar=collar))
    fine.solve()
    result = nl.solve_adaptively(pose, line(collar=collar), tol=1e-2)
    assert_knows_its_error(result, lambda x: point_values(fine.u, fine.domain, x.T), 1e-2)
    assert np.ptp(result.domain.geometry.points) == np.ptp(line(collar=collar).geometry.points)


def test_cells_gather_at_the_rim_and_at_a_jump_of_f():
    pose = posing(nl.FractionalLaplacian(0.2), f=lambda x: np.sign(x[0] - 0.3))
    geometry = nl.solve_adaptively(pose, line(), tol=3e-3).domain.geometry
    cells = np.searchsorted(geometry.points[:, 0], [-1 + 1e-9, 0.3, 1 - 1e-9, -0.4]) - 1
    *small, large = geometry.volumes[cells]
    assert max(small) < large / 8


def test_the_extrapolated_jump_beats_that_of_the_last_mesh():
    pose = posing(GRAPH, g=lambda x: np.sign(x[0]), boundary="jump")
    fine = pose(line(1 / 40, grading=4))
    fine.solve()
    result = nl.solve_adaptively(pose, line(), tol=1e-3)
    errors = [
        abs(x.values - fine.jump().values).max() for x in (result.jump, result.problem.jump())
    ]
    assert errors[0] < errors[1] / 4


@pytest.mark.parallel
def test_result_does_not_depend_on_the_number_of_ranks():
    pose = posing(GRAPH, f=lambda x: 1 + x[0], boundary="jump")
    shared, alone = (
        nl.solve_adaptively(pose, ball(2, 0.7, comm), tol=2.5e-2) for comm in (COMM, MPI.COMM_SELF)
    )
    assert len(alone.levels) > 1
    np.testing.assert_array_equal(shared.domain.geometry.points, alone.domain.geometry.points)
    values = [result.domain.numbering.gather(result.u) for result in (shared, alone)]
    np.testing.assert_allclose(*values, atol=1e-6)
    np.testing.assert_allclose(shared.jump.values, alone.jump.values, atol=1e-5)
    assert shared.error == pytest.approx(alone.error, rel=1e-3)


# ---- What two meshes miss alike


def spot(x, centre=-0.32):
    return np.exp(-(((x[0] - centre) / 0.01) ** 2))


def within_spot(x, inside, outside):
    return ufl.conditional(abs(x + 0.32) < 0.01, inside, outside)


def fitted_line(collar):
    """Graded toward ∂Ω, and fine around the spots, whose ends are vertices."""
    parts = [np.sin(np.linspace(-np.pi / 2, np.pi / 2, 300)), np.linspace(-0.36, -0.28, 161)]
    if collar:
        parts += [np.linspace(1, 1 + collar, 400), -np.linspace(1, 1 + collar, 20)]
    points = np.unique(np.concatenate(parts))
    cells = np.c_[: len(points) - 1, 1 : len(points)]
    return nl.meshes.from_arrays(COMM, points, cells, omega=abs(points[cells].mean(axis=1)) < 1)


MISSED = {
    "obstacle": posing(LAPLACIAN, bounds=(lambda x: 0.2 - 300 * (x[0] + 0.32) ** 2, None)),
    "ceiling": lambda d: nl.NonlocalProblem(
        LAPLACIAN, d, f=1, bounds=(None, interpolant(d, lambda x: 3 - 3 * spot(x)))
    ),
    "load": lambda d: nl.NonlocalProblem(LAPLACIAN, d, f=interpolant(d, spot)),
    "load in F": system(LAPLACIAN, lambda u, v, x: -within_spot(x, 30.0, 1.0) * v),
    "potential": system(LAPLACIAN, lambda u, v, x: (within_spot(x, 99.0, 0.0) * u - 1) * v),
    "barrier": system(LAPLACIAN, lambda u, v, x: within_spot(x, 0.05, 3.0) * u.dx(0) * v.dx(0) - v),
    "g": lambda d: nl.NonlocalProblem(LAPLACIAN, d, g=interpolant(d, lambda x: spot(x, 1.17))),
}


@pytest.mark.parametrize("name", MISSED)
def test_features_between_the_vertices_are_found(name):
    pose, collar = MISSED[name], 1.0 * (name == "g")
    (fine := pose(fitted_line(collar))).solve()
    result = nl.solve_adaptively(pose, line(collar=collar), tol=1e-2)
    assert_knows_its_error(result, lambda x: point_values(fine.u, fine.domain, x.T), 1e-2)


@pytest.mark.parametrize(
    "operator", [nl.NonlocalDiffusion(0.015), nl.FractionalLaplacian(0.3, horizon=0.04)], ids=str
)
def test_a_horizon_below_the_cell_size_is_found(operator):
    (fine := nl.NonlocalProblem(operator, line(1 / 300, grading=2), f=1)).solve()
    result = nl.solve_adaptively(posing(operator, f=1), line(), tol=2e-3)
    assert_knows_its_error(result, lambda x: point_values(fine.u, fine.domain, x.T), 2e-3)


def test_a_limit_leaves_an_estimate_that_counts_what_was_missed():
    with pytest.warns(nl.AccuracyWarning, match="was not reached"):
        result = nl.solve_adaptively(MISSED["obstacle"], line(), max_unknowns=7)
    assert result.u.x.array.max() < 1e-12
    assert result.error == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(("length", "height"), [(1e-12, 1e12), (1e12, 1e-12)])
def test_the_levels_do_not_depend_on_the_units(length, height):
    def levels(length, height):
        def f(x):
            return height * length**-0.8 * (1 + np.sin(40 * x[0] / length))

        bounds = (lambda x: 2 * height * spot(x / length), None)
        domain = nl.meshes.interval(COMM, -length, length, h=length / 2)
        result = nl.solve_adaptively(posing(LAPLACIAN, f=f, bounds=bounds), domain, tol=0.1)
        return [level.error for level in result.levels]

    assert levels(length, height) == pytest.approx(levels(1, 1), rel=0.05)


def test_a_wall_that_changes_fast_along_the_rim_is_not_lost():
    """Meshes that are graded toward the point give 0.028."""
    fit = [[(1, 0), (3, 0)], [(-1, 0), (-3, 0)]]
    domain = nl.meshes.rectangle(COMM, (-1, -1), (1, 1), h=0.25, collar=0.5, fit=fit)
    pose = posing(GRAPH, g=lambda x: 0.5 * (x[1] > 0), boundary="jump")
    points, jump, _ = nl.solve_adaptively(pose, domain, tol=2e-2).jump
    assert jump[radii(points - (1, 0.125)).argmin()] == pytest.approx(0.028, rel=0.5)


# ---- Systems


def coupled(domain):
    """A nonlocal component that rests on an obstacle and drives a local one, in other units."""
    W = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    w, lower, (v, q) = dolfinx.fem.Function(W), dolfinx.fem.Function(W), ufl.TestFunctions(W)
    lower.interpolate(lambda x: [0.4 - 4 * (x[0] - 0.2) ** 2, np.full(x.shape[1], -np.inf)])
    ends = dolfinx.mesh.locate_entities_boundary(domain.mesh, 0, lambda x: abs(x[0]) > 0.99)
    bc = dolfinx.fem.dirichletbc(
        0.0, dolfinx.fem.locate_dofs_topological(W.sub(1), 0, ends), W.sub(1)
    )
    F = nl.term(LAPLACIAN, w[0], v) + 0.1 * nl.term(nl.NonlocalDiffusion(0.5), w[0], v)
    F += (1e6 * w[1] * v + w[1].dx(0) * q.dx(0) - 1e-6 * w[0] * q) * domain.dx
    return nl.System(F, w, domain, bcs=[bc], bounds=(lower, None))


def test_a_system_knows_the_error_of_its_worst_component(tmp_path):
    (fine := coupled(line(1 / 200, grading=2))).solve()
    result = nl.solve_adaptively(coupled, line(), tol=1e-2)
    x, errors = np.linspace(-1, 1, 4001)[1::2], []
    for k in range(2):
        found, true = (point_values(each.u.sub(k), each.domain, x) for each in (result, fine))
        errors.append(abs(found - true).sum() / abs(true).sum())
    assert max(errors) / 3 < result.error < min(3 * max(errors), 1e-2)
    assert len(result.jump.values) == 2
    nl.io.save(tmp_path / "w.npz", result)
    np.testing.assert_array_equal(
        nl.io.load(COMM, tmp_path / "w.npz").u.x.array.max(), result.u.x.array.max()
    )
    assert nl.plot(result, component=1).axes[0].lines


def test_a_component_that_is_only_rounding_asks_for_no_refinement():
    def pose(domain):
        W = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1, (3,)))
        w, v = dolfinx.fem.Function(W), ufl.TestFunctions(W)
        local = (3 * w[1] - w[0]) * v[1] + (w[2] - 0.3 * w[1] + 0.1 * w[0]) * v[2] - v[0]
        return nl.System(nl.term(LAPLACIAN, w[0], v[0]) + local * domain.dx, w, domain)

    result = nl.solve_adaptively(pose, line(), tol=2e-2, max_unknowns=200)
    assert result.error < 2e-2


def test_a_system_gets_the_meshes_and_the_wall_of_the_same_problem():
    poses = posing(GRAPH, f=1, boundary="jump"), system(GRAPH, lambda u, v, x: -v, boundary="jump")
    problem, twin = (nl.solve_adaptively(pose, line(), tol=3e-3) for pose in poses)
    np.testing.assert_array_equal(twin.domain.geometry.points, problem.domain.geometry.points)
    np.testing.assert_allclose(twin.jump.values, problem.jump.values, rtol=1e-2)


@pytest.mark.parallel
def test_a_system_does_not_depend_on_the_number_of_ranks():
    shared, alone = (
        nl.solve_adaptively(coupled, line(comm=comm), tol=5e-2) for comm in (COMM, MPI.COMM_SELF)
    )
    assert len(alone.levels) > 1
    np.testing.assert_array_equal(shared.domain.geometry.points, alone.domain.geometry.points)
    assert shared.error == pytest.approx(alone.error, rel=1e-3)


def test_with_advection_a_load_upstream_has_the_most_influence():
    domain, operator = line(1 / 16), nl.FractionalLaplacian(0.75)
    (u,) = snapshot.solve(
        system(operator, lambda u, v, x: (5 * u.dx(0) - 1) * v)(domain), None, 1e-3
    )
    # The adjoint flows the other way, and so is the mirror image of u.
    np.testing.assert_allclose(u.influence, u.inside[::-1], atol=1e-4 * u.inside.max())
    assert u.influence[4] > 3 * u.inside[4]


# ---- Effort, limits and refusals


def test_levels_start_from_the_last_and_tighten_quadrature_unless_it_is_given():
    options = {"f": 1, "boundary": "jump"}
    result = nl.solve_adaptively(posing(GRAPH, **options), line(), tol=1e-4)
    assert result.levels[0].assembly_tol > 10 * result.levels[-1].assembly_tol
    cold = posing(GRAPH, **options)(result.domain)
    cold.solve()
    assert result.levels[-1].newton_steps < len(cold.history)
    given = nl.solve_adaptively(posing(GRAPH, assembly_tol=1e-5, **options), line(), tol=1e-2)
    assert {level.assembly_tol for level in given.levels} == {1e-5}


@pytest.mark.parametrize("g", [0, 3, lambda x: 1 + x[0]])
def test_a_solution_that_the_first_mesh_holds_ends_at_once(g):
    result = nl.solve_adaptively(posing(GRAPH, g=g), line(collar=1))
    assert len(result.levels) == 1
    assert nl.analysis.error_norm(result.u, g, result.domain, q=1) < 1e-5


def test_a_first_mesh_without_unknowns_is_refined():
    domain = nl.meshes.from_arrays(COMM, [-1, 1], [[0, 1]])
    result = nl.solve_adaptively(posing(LAPLACIAN, f=1), domain, tol=1e-2)
    assert_knows_its_error(result, nl.exact.ball_solution(0.4, 1), 1e-2)


@pytest.mark.parallel
@pytest.mark.parametrize("limit", ["max_unknowns", "memory"])
def test_a_limit_warns_and_returns_the_last_level(monkeypatch, limit):
    def pose(domain):
        if limit == "memory" and domain.num_unknowns > 16:
            monkeypatch.setattr("dolfinx_nonlocal.support.memory.container_headroom", lambda: 0)
        return nl.NonlocalProblem(LAPLACIAN, domain, f=1)

    most, cause = (16, "max_unknowns is 16") if limit == "max_unknowns" else (1000, "GiB")
    with pytest.warns(nl.AccuracyWarning, match=f"tol=1e-06 was not reached.*{cause}"):
        result = nl.solve_adaptively(pose, line(), tol=1e-6, max_unknowns=most)
    assert 7 < result.problem.num_unknowns == result.levels[-1].num_unknowns <= 16
    assert_knows_its_error(result, nl.exact.ball_solution(0.4, 1), 0.1)


def test_a_limit_before_the_second_mesh_leaves_no_estimate():
    with pytest.warns(nl.AccuracyWarning, match="no error estimate"):
        result = nl.solve_adaptively(posing(LAPLACIAN, f=1), domain := line(), max_unknowns=5)
    assert (result.domain, result.error) == (domain, math.inf)
    assert result.u.x.array.max() > 0.5


def test_each_level_is_shown_and_the_result_is_brief(monkeypatch):
    shown = []
    bar = contextlib.nullcontext(lambda _, status: shown.append(status))
    monkeypatch.setattr("dolfinx_nonlocal.solvers.adaptivity.solve.progress", lambda *_: bar)
    result = nl.solve_adaptively(posing(LAPLACIAN, f=1), line(), tol=2e-2)
    count, error = len(result.levels), f"error {result.error:.1e}"
    assert shown[-1] == f"level {count}, {error}"
    assert repr(result).startswith(f"AdaptiveResult({error} after {count} levels; ")


def test_dense_storage_gets_a_probe_that_fits(monkeypatch):
    monkeypatch.setattr("dolfinx_nonlocal.support.memory.container_headroom", lambda: 2**28)
    pose = posing(LAPLACIAN, f=lambda x: 1 + 0 * x[0], storage="dense")
    result = nl.solve_adaptively(pose, line(), tol=5e-2)
    assert_knows_its_error(result, nl.exact.ball_solution(0.4, 1), 5e-2)


def test_pictures_and_files_take_the_result(tmp_path):
    result = nl.solve_adaptively(posing(GRAPH, f=1, boundary="jump"), line(), tol=0.1)
    nl.io.save(tmp_path / "u.npz", result)
    loaded = nl.io.load(COMM, tmp_path / "u.npz")
    np.testing.assert_array_equal(loaded.jump().values, result.problem.jump().values)
    assert "wall" in [line.get_label() for line in nl.plot(result).axes[0].lines]


@pytest.mark.parametrize(
    ("pose", "options", "message"),
    [
        (posing(nl.PLaplacian(0.5, 3)), {}, "not PLaplacian"),
        (posing(nl.RegionalLaplacian(0.3)), {}, "RegionalLaplacian"),
        (system(nl.PLaplacian(0.5, 3), lambda u, v, x: -v), {}, "not PLaplacian"),
        (system(nl.IntegralOperator(lambda x, y: 1), lambda u, v, x: -v), {}, "IntegralOperator"),
        (posing(LAPLACIAN, boundary="neumann"), {}, 'not "neumann"'),
        (posing(LAPLACIAN, assembly_tol=1e-2), {}, "too coarse to reach"),
        (lambda domain: nl.NonlocalProblem(LAPLACIAN, line()), {}, "domain that it is given"),
        (lambda domain: None, {}, "must return a NonlocalProblem"),
        (LAPLACIAN, {}, "must be a function"),
        (posing(LAPLACIAN), {"tol": 0}, "tol must lie in"),
        (posing(LAPLACIAN), {"max_unknowns": 0}, "max_unknowns must lie in"),
    ],
)
def test_what_is_not_served_is_refused_by_name(pose, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nl.solve_adaptively(pose, line(), **options)
