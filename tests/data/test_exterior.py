"""g on the collar and beyond the mesh."""

import functools
import gc
import math
import weakref

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.integrate import dblquad, quad

from dolfinx import fem  # isort: skip

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.data.exterior.complement import complement_of
from dolfinx_nonlocal.data.exterior.reading import continuation, exterior_data
from dolfinx_nonlocal.support.simplex import simplex_rule

COMM = MPI.COMM_WORLD
TOL = 1e-5
MESHES = {
    "interval": lambda collar: nl.meshes.interval(COMM, -1, 1, h=1 / 8, collar=collar),
    "disk": lambda collar: nl.meshes.disk(COMM, 1, h=1 / 3, collar=collar),
    "refined disk": lambda collar: nl.meshes.refine(nl.meshes.refine(meshed("disk", collar))),
    "annulus": lambda collar: nl.meshes.annulus(COMM, 0.5, 1, h=1 / 5, collar=collar),
    "l_shape": lambda collar: nl.meshes.l_shape(COMM, h=1 / 4, collar=collar),
    "ball": lambda collar: nl.meshes.ball(COMM, 1, h=1 / 2, collar=collar),
}


@functools.cache
def meshed(shape, collar=0):
    return MESHES[shape](collar)


def radius(x):
    return np.linalg.norm(x, axis=0)


def plane(x):
    return 0.3 + 0.8 * x[0] - 0.5 * x[1] + 0.2 * x[2]


def read(domain, g, s=0.25, horizon=math.inf):
    """For a fractional Laplacian without its constant."""

    def density(r, rise):
        kernel = r ** (-domain.dim - 2 * s)
        return rise**2 * kernel / 2, rise * kernel

    return exterior_data(domain, g, density=density, horizon=horizon, tol=TOL)


def pull_on_origin(data, dim, s):
    return data.weights @ (data.heights * radius(data.points.T) ** (-dim - 2 * s))


def solution(operator, domain, g):
    return domain.numbering.gather(nl.NonlocalProblem(operator, domain, g=g).solve())


@pytest.mark.parametrize("collar", [0, 0.2])
@pytest.mark.parametrize("shape", ["disk", "refined disk", "annulus", "ball"])
def test_data_for_the_true_circle_hold_on_the_polygon(shape, collar):
    def g(x):
        return np.select([radius(x) >= 1, radius(x) < 0.5], [0.7, -2], np.nan)

    domain = meshed(shape, collar)
    geometry, data = domain.geometry, read(domain, g)
    expected = np.where(radius(geometry.points.T) > 0.75, 0.7, -2) * ~geometry.is_interior
    np.testing.assert_array_equal(data.vertex_values, expected)
    np.testing.assert_array_equal(data.facet_values, expected[geometry.boundary.facets[:, 0]])
    assert not len(data.weights)


@pytest.mark.parametrize("shape", ["interval", "refined disk", "l_shape", "ball"])
def test_a_collar_as_wide_as_the_horizon_reproduces_planes(shape):
    domain = meshed(shape, 0.2)
    geometry, data = domain.geometry, read(domain, plane, horizon=0.2)
    expected = plane(geometry.points.T) * ~geometry.is_interior
    np.testing.assert_allclose(data.vertex_values, expected, atol=1e-11)
    assert np.isnan(data.facet_values).all()
    with pytest.raises(ValueError, match=r"collar as wide as the horizon, 0\.9"):
        read(domain, plane, horizon=0.9)


def test_nodal_values_are_projections_on_the_collar_alone():
    domain = nl.meshes.interval(COMM, -1, 1, h=1 / 4, collar=0.5)
    x, values = domain.geometry.points[:, 0], read(domain, lambda x: x[0] ** 2, horizon=0.5)
    # The best line for x² on an interval of length L is L²/6 low at the ends, L²/12 high midway.
    assert values.vertex_values[x == 1] == pytest.approx(1 - 0.25**2 / 6)
    assert values.vertex_values[x == 1.25] == pytest.approx(1.25**2 + 0.5**2 / 12)


def test_a_jump_across_the_collar_does_not_overshoot():
    values = read(meshed("disk", 0.2), lambda x: (radius(x) < 1.1) & (x[0] > 0.1)).vertex_values
    assert (values.min(), values.max()) == (0, 1)


def test_the_constant_beyond_a_collar_may_differ_from_its_values():
    domain = meshed("interval", 0.25)
    data = read(domain, lambda x: np.where(np.abs(x[0]) < 1.25, 5, np.sign(x[0])))
    assert set(data.vertex_values[~domain.geometry.is_interior]) == {5}
    assert sorted(data.facet_values) == [-1, 1]


@pytest.mark.parametrize(
    "g",
    [
        plane,
        lambda x: (radius(x) >= 129 / 128) & (radius(x) <= 1.5),
        lambda x: (radius(x) > 3) & (radius(x) < 3.001),
        lambda x: (np.abs(x[0] - 20) < 0.5) & (np.abs(x[1] - 7) < 0.5),
        lambda x: radius(x) > 1e20,
        lambda x: 1 + 1e-9 * np.exp(-radius(x)),
    ],
)
def test_varying_data_without_a_collar_are_refused(g):
    with pytest.raises(ValueError, match=r"g is not constant beyond the mesh.*collar=.*add_collar"):
        read(meshed("annulus"), g)


@pytest.mark.parametrize(
    ("shape", "s", "inner", "outer"),
    [("interval", 0.01, 2, np.inf), ("disk", 0.01, 2, np.inf), ("disk", 0.75, 1.5, 3)],
)
def test_a_shell_beyond_the_mesh_is_integrated(shape, s, inner, outer):
    domain = meshed(shape, 0.2)
    data = read(domain, lambda x: (radius(x) > inner) & (radius(x) < outer), s)
    exact = (2, 2 * np.pi)[domain.dim - 1] * (inner ** (-2 * s) - outer ** (-2 * s)) / (2 * s)
    assert pull_on_origin(data, domain.dim, s) == pytest.approx(exact, rel=TOL)
    assert data.weights.min() > 0
    assert np.isnan(data.facet_values).all()
    assert not data.infinite_energy


def test_a_small_far_box_is_found_and_integrated():
    data = read(meshed("disk", 0.2), lambda x: (abs(x[0] - 5) < 0.1) & (abs(x[1] - 1) < 0.1))
    exact = dblquad(lambda y, x: np.hypot(x, y) ** -2.5, 4.9, 5.1, 0.9, 1.1, epsabs=1e-13)[0]
    assert pull_on_origin(data, 2, 0.25) == pytest.approx(exact, rel=TOL)


def test_only_the_piece_that_varies_is_sampled():
    domain = meshed("annulus", 0.2)
    geometry, data = domain.geometry, read(domain, lambda x: np.where(radius(x) < 0.7, x[0], 2))
    wall = geometry.pieces == 1
    assert np.isnan(data.facet_values[wall]).all()
    assert (data.facet_values[~wall] == 2).all()
    area = abs(np.linalg.det(geometry.points[geometry.boundary.facets[wall], :2])).sum() / 2
    assert data.weights.sum() == pytest.approx(area, rel=TOL)


@pytest.mark.parametrize("shape", ["interval", "annulus", "l_shape", "ball"])
def test_tiles_and_mesh_fill_the_cube(shape):
    assert complement_of(meshed(shape, 0.2)).tiling.misfit < 1e-10


def test_samples_in_three_dimensions_carry_the_pull_of_the_complement():
    domain = nl.meshes.add_collar(meshed("ball"), 0.4)
    data = read(domain, lambda x: 1 + x[0] / radius(x))
    # g is constant on rays, so the radial integral from each boundary point is elementary.
    boundary, points = domain.geometry.boundary, domain.geometry.points
    nodes, weights = simplex_rule(3, 12)
    y = nodes.T @ points[boundary.facets]
    r, heights = np.linalg.norm(y, axis=2), np.vecdot(y[:, 0], boundary.normals)
    exact = (boundary.areas * heights) @ ((1 + y[..., 0] / r) * r**-3.5 / 0.5) @ weights
    assert pull_on_origin(data, 3, 0.25) == pytest.approx(exact, rel=2 * TOL)


@pytest.mark.parametrize("g", [lambda x: np.sin(x[0]), lambda x: abs(radius(x) - 3) < 1e-3])
def test_data_that_cannot_be_resolved_get_a_warning(g):
    with pytest.warns(nl.AccuracyWarning, match="not met for g.*fitted") as caught:
        read(meshed("disk", 0.2), g)
    assert caught[0].filename == __file__


def test_growth_is_judged_by_the_operator():
    domain = meshed("interval", 0.25)
    assert not read(domain, lambda x: abs(x[0]) ** 0.2, s=0.25).infinite_energy
    assert read(domain, lambda x: abs(x[0]) ** 0.25, s=0.25).infinite_energy
    data = read(domain, lambda x: abs(x[0]) ** 0.49, s=0.25)
    assert pull_on_origin(data, 1, 0.25) == pytest.approx(200 * 1.25**-0.01, rel=TOL)
    for g in lambda x: abs(x[0]) ** 0.5, plane, lambda x: np.exp(x[0]):
        with pytest.raises(ValueError, match="g grows too fast"):
            read(domain, g, s=0.25)


def test_a_graph_takes_data_that_overflow():
    domain, operator = meshed("interval", 0.25), nl.MeanCurvature(0.05)
    density = operator.integrand(1, TOL, 0.0).density
    data = exterior_data(domain, lambda x: np.cosh(x[0]), density=density, horizon=np.inf, tol=TOL)

    def flux(r):
        return float(density(np.array(r), np.array(np.cosh(r)))[1])

    # From r = 40 on the flux is saturated, and falls like r^(−1−2s).
    exact = 2 * (quad(flux, 1.25, 40)[0] + flux(40.0) * 40 / 0.1)
    pull = data.weights @ density(radius(data.points.T), data.heights)[1]
    assert pull == pytest.approx(exact, rel=TOL)
    assert data.infinite_energy


@pytest.mark.parametrize(
    ("shape", "operator", "slope"),
    [
        ("interval", nl.MeanCurvature(0.01), 20),
        ("interval", nl.MeanCurvature(0.49), 1),
        ("interval", nl.FractionalLaplacian(0.51), 1),
        ("interval", nl.PLaplacian(0.8, 3), 1),
        ("disk", nl.MeanCurvature(0.01), 1),
        ("l_shape", nl.MeanCurvature(0.25), 1),
    ],
)
def test_planes_come_back(shape, operator, slope):
    domain = meshed(shape, 0.2)
    exact = slope * plane(domain.geometry.points.T)
    u = solution(operator, domain, lambda x: slope * plane(x))
    assert np.abs(u - exact).max() < TOL * np.ptp(exact[domain.geometry.touches_omega])


def test_samples_and_the_exact_exterior_integral_agree():
    domain, operator = meshed("disk", 0.2), nl.MeanCurvature(0.1)

    def g(x):
        return 1.0 * (radius(x) < 1.1)

    # A step that is too remote to matter makes g vary.
    sampled = solution(operator, domain, lambda x: g(x) + (radius(x) > 1e10))
    np.testing.assert_allclose(sampled, solution(operator, domain, g), atol=TOL)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e5)])
def test_scale_and_position_do_not_matter(scale, shift):
    def solve(scale, shift):
        def g(x):
            y = (x[:2] - shift) / scale
            return scale * (np.abs(y[0]) + (radius(y) > 3))

        lower, upper = [shift - scale] * 2, [shift + scale] * 2
        domain = nl.meshes.rectangle(COMM, lower, upper, h=0.7 * scale, collar=0.5 * scale)
        return solution(nl.MeanCurvature(0.25), domain, g) / scale

    np.testing.assert_allclose(solve(scale, shift), solve(1, 0), atol=2 * TOL)


@pytest.mark.parallel
def test_data_do_not_depend_on_the_partition():
    def data(comm):
        domain = nl.meshes.rectangle(comm, (0, 0), (1, 1), h=0.5, collar=0.5)
        x = ufl.SpatialCoordinate(domain.mesh)
        steps = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        steps.interpolate(lambda x: 1.0 + (np.abs(x[:2] - 0.5).max(axis=0) < 0.5))
        return read(domain, ufl.atan(x[0] + x[1]) / (1 + ufl.dot(x, x))), read(domain, steps)

    for parallel, serial in zip(data(COMM), data(MPI.COMM_SELF)):
        np.testing.assert_equal(vars(parallel), vars(serial))
    assert set(parallel.facet_values) == {1}
    assert set(parallel.vertex_values) == {0, 1}  # the values of g inside Ω do not count


def test_functions_continue_by_their_boundary_values():
    domain = meshed("annulus")
    geometry, u = domain.geometry, fem.Function(domain.V)
    u.interpolate(lambda x: radius(x) ** 2)
    expected = np.where(geometry.pieces == 0, 1, 0.25)
    np.testing.assert_allclose(read(domain, u).facet_values, expected)
    u.interpolate(plane)
    with pytest.raises(ValueError, match=r"g continues beyond the mesh.*as a function of x"):
        read(domain, u)
    with pytest.raises(ValueError, match="g mixes the coordinates"):
        read(domain, u * ufl.SpatialCoordinate(domain.mesh)[0])


def test_continuation_needs_constants_only_within_reach():
    domain = meshed("disk", 0.2)
    values = plane(domain.geometry.points.T)
    for horizon in 0, 0.2:
        assert np.isnan(continuation(domain, values, horizon=horizon).facet_values).all()
    for horizon, remedy in (0.5, "as wide as the horizon"), (math.inf, "as a function of x"):
        with pytest.raises(ValueError, match=f"u continues beyond the mesh.*{remedy}"):
            continuation(domain, values, horizon=horizon)


@pytest.mark.parametrize("collar", [0, 0.2])
def test_a_regional_operator_takes_the_boundary_values(collar):
    domain = meshed("disk", collar)
    geometry = domain.geometry
    data = read(domain, lambda x: np.where(radius(x) >= 1, x[0] ** 2, np.nan), horizon=0)
    rim = geometry.omega_boundary.facets
    np.testing.assert_allclose(data.vertex_values[rim], geometry.points[rim, 0] ** 2, atol=1e-8)


def test_nan_far_away_is_named():
    with pytest.raises(ValueError, match=r"g is NaN at x = .*numpy\.where"):
        read(meshed("interval"), lambda x: np.exp(x[0]) * (np.abs(x[0]) < 1))


def test_cached_geometry_dies_with_its_domain():
    domain = nl.meshes.interval(COMM, 0, 1, h=0.5, collar=0.5)
    read(domain, lambda x: np.tanh(x[0]))
    complement = weakref.ref(complement_of(domain))
    del domain
    gc.collect()
    assert complement() is None
