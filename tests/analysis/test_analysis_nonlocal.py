"""Normals, curvature, seminorms and perimeters, against closed forms and limits."""

import itertools
import math

import dolfinx
import numpy as np
import pytest
import ufl
from scipy import integrate, special
from tools import WORLD, function

import dolfinx_nonlocal as nl
from dolfinx_nonlocal import analysis

NEARLY_HALF = 0.5 - 1e-7


def cube(dim, n):
    """(−1, 1)^dim, with n cells along each edge."""
    if dim == 3:
        return nl.Domain(dolfinx.mesh.create_box(WORLD, [(-1,) * 3, (1,) * 3], (n,) * 3))
    if dim == 2:
        return nl.meshes.rectangle(WORLD, (-1, -1), (1, 1), h=2 / n)
    return nl.meshes.interval(WORLD, -1, 1, h=2 / n)


def bump(x):
    return np.prod(1 - x**2, axis=0) * (2 + x[0])


def flux(slope, dim, s):
    """G(ρ) = ∫₀^ρ (1 + t²)^(−(d + 1 + 2s)/2) dt."""
    share = special.betainc(0.5, dim / 2 + s, slope**2 / (1 + slope**2))
    return np.sign(slope) * special.beta(0.5, dim / 2 + s) * share / 2


@pytest.mark.parallel
@pytest.mark.parametrize(("s", "height"), [(0.1, 1), (0.25, 300)])
def test_normal_in_1d_is_its_defining_integral(s, height):
    domain, nodes = cube(1, 4), np.linspace(-1, 1, 5)
    heights = height * np.array([0, 1, 0.5, 2, 3])
    u = function(domain, lambda x: np.interp(x[0], nodes, heights))

    def definition(x):
        def integrand(t):  # in t = r^(1 − 2s)
            r = t ** (1 / (1 - 2 * s))
            left, middle, right = np.interp([x - r, x, x + r], nodes, heights)
            return (flux((right - middle) / r, 1, s) - flux((left - middle) / r, 1, s)) / 2

        ends = np.unique(np.r_[0, np.abs(nodes - x), 10 * height, np.inf]) ** (1 - 2 * s)
        return sum(integrate.quad(integrand, *part)[0] for part in itertools.pairwise(ends))

    points = [-1, -0.3, 0.5]
    normals = analysis.nonlocal_normal(u, domain, s, [*points, 2])
    np.testing.assert_allclose(normals[:, 0], [*map(definition, points), np.nan], rtol=1e-6)


def test_normal_in_2d_is_its_defining_integral():
    """On a pyramid, u along a ray is known, so the definition is a double integral."""
    points = [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)]
    domain = nl.meshes.from_arrays(WORLD, points, [(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 1)])

    def pyramid(x):
        return 2 * np.maximum(1 - np.abs(x[0]) - np.abs(x[1]), 0)

    x, s = np.array([0.3, 0.1]), 0.25
    angles = np.linspace(0, 2 * np.pi, 600, endpoint=False)
    rays = np.array([np.cos(angles), np.sin(angles)])
    tau = (np.arange(1500) + 0.5) / 1500
    r, dr = (tau / (1 - tau)) ** 2, 2 * tau / (1 - tau) ** 3
    slopes = (pyramid(x[:, None, None] + rays[:, :, None] * r) - pyramid(x)) / r
    definition = (
        2 * (1 - 2 * s) * rays @ (flux(slopes, 2, s) * r ** (-2 * s) * dr).mean(axis=1) / 600
    )
    normal = analysis.nonlocal_normal(function(domain, pyramid), domain, s, x)
    np.testing.assert_allclose(normal[0], definition, rtol=1e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_normal_tends_to_the_classical_one(dim):
    domain, gradient = cube(dim, 4), np.array([2.0, -1, 0.5])
    u = function(domain, lambda x: (gradient @ x) * (np.abs(x).max(axis=0) < 0.9))
    # Inside a cell, on an edge, and at a vertex.
    points = np.array([(0.1, 0.23, -0.17), (0.25, 0, 0), (0, 0, 0)])[:, :dim]
    classical = gradient[:dim] / math.hypot(1, *gradient[:dim])
    normals = analysis.nonlocal_normal(u, domain, NEARLY_HALF, points)
    np.testing.assert_allclose(normals, [classical] * 3, atol=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
def test_normal_of_a_wall_does_not_depend_on_its_cells(dim):
    coarse = cube(dim, 2)
    u = function(coarse, lambda x: 1e4 * bump(x))
    fine = nl.meshes.refine(coarse)
    v = dolfinx.fem.Function(fine.V)
    v.x.array[:] = analysis.point_values(u, coarse, fine.V.tabulate_dof_coordinates())
    x = np.array([0.41, 0.2, -0.6])[:dim]
    np.testing.assert_allclose(
        analysis.nonlocal_normal(u, coarse, 0.3, x),
        analysis.nonlocal_normal(v, fine, 0.3, x),
        rtol=1e-4,
    )


@pytest.mark.parallel
def test_mean_curvature_of_an_arc_tends_to_the_classical_one():
    domain = cube(1, 64)
    u = function(domain, lambda x: np.sqrt(4 - x[0] ** 2))
    curvature = analysis.mean_curvature(u, domain, NEARLY_HALF)
    values = analysis.point_values(curvature, domain, [-1, -0.75, 0, 0.5])
    np.testing.assert_allclose(values, [0, 0.5, 0.5, 0.5], rtol=2e-4)


@pytest.mark.parametrize("s", [0.1, 0.25])
def test_mean_curvature_of_a_low_graph_is_a_fractional_laplacian(s):
    """(−Δ)^t (1 − x²)^t = Γ(1 + 2t), here with t = s + ½."""
    domain, t = nl.meshes.interval(WORLD, -1, 1, h=1 / 100, grading=2), s + 0.5
    u = function(domain, lambda x: 1e-6 * (1 - x[0] ** 2) ** t)
    constant = 4**t * t * math.gamma(t + 0.5) / (math.sqrt(math.pi) * math.gamma(1 - t))
    exact = 1e-6 * (1 - 2 * s) * math.gamma(1 + 2 * t) / constant
    values = analysis.point_values(analysis.mean_curvature(u, domain, s), domain, [-0.6, 0.3])
    np.testing.assert_allclose(values, exact, rtol=2e-3)


def test_mean_curvature_of_a_solution_is_its_load():
    domain = cube(2, 6)
    u = nl.NonlocalProblem(nl.MeanCurvature(0.25), domain, f=-1.5).solve()
    curvature = analysis.mean_curvature(u, domain, 0.25)
    np.testing.assert_allclose(curvature.x.array[domain.free_dofs], -1.5, rtol=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2])
def test_geometric_error_tends_to_the_classical_one(dim):
    domain = cube(dim, 4)
    u, v = function(domain, bump), function(domain, lambda x: x[0] * bump(x))
    slopes = [ufl.grad(w) / ufl.sqrt(1 + ufl.grad(w) ** 2) for w in (u, v)]
    form = ufl.dot(slopes[0] - slopes[1], ufl.grad(u - v)) * domain.dx(degree=0)
    exact = math.sqrt(WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form))))
    assert analysis.geometric_error(u, v, domain, 0.5) == pytest.approx(exact, rel=1e-12)
    assert analysis.geometric_error(u, v, domain, NEARLY_HALF) == pytest.approx(exact, rel=1e-5)
    assert analysis.geometric_error(u, u, domain, 0.25) == 0


def test_geometric_error_of_low_graphs_is_a_seminorm():
    domain, s = cube(2, 4), 0.2
    u, v = function(domain, lambda x: 1e-5 * bump(x)), dolfinx.fem.Function(domain.V)
    exact = math.sqrt((1 - 2 * s) / math.pi) * analysis.seminorm(u, domain, s + 0.5, exterior=True)
    assert analysis.geometric_error(u, v, domain, s) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(("t", "p"), [(0.5, 1), (0.1, 1.5), (0.5, 2), (0.9, 4)])
def test_seminorm_of_a_line(t, p):
    domain, e = nl.meshes.interval(WORLD, 0, 1, h=1 / 8, collar=0.5), (1 - t) * p
    u = function(domain, lambda x: 1e100 * x[0])
    exact = 1e100 * (2 / (e * (e + 1))) ** (1 / p)
    assert analysis.seminorm(u, domain, t, p=p) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_seminorm_of_a_plane(p):
    """In the difference z = x − y it is ∫ (2 − |z₁|)(2 − |z₂|) |z₁|^p |z|^(−2−tp) dz."""
    domain, t = cube(2, 4), 0.4
    e = (1 - t) * p

    def along_ray(angle):
        c, s = math.cos(angle), math.sin(angle)
        r = 2 / max(c, s)
        return c**p * r**e * (4 / e - 2 * (c + s) * r / (e + 1) + c * s * r**2 / (e + 2))

    exact = (4 * integrate.quad(along_ray, 0, math.pi / 2, points=[math.pi / 4])[0]) ** (1 / p)
    u = function(domain, lambda x: x[0])
    assert analysis.seminorm(u, domain, t, p=p) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parallel
def test_seminorm_of_a_hat_obeys_the_coarea_formula():
    """For p = 1 it is twice the integral of its level sets' perimeters, 2L^(1−t)/(t(1 − t))."""
    domain, t = cube(1, 8), 0.3
    u = function(domain, lambda x: 1 - np.abs(x[0]))
    exact = 4 * 2 ** (1 - t) / (t * (1 - t) * (2 - t))
    assert analysis.seminorm(u, domain, t, p=1, exterior=True) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("s", [0.01, 0.25, 0.49])
def test_perimeter_of_intervals(s):
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 4, collar=1)

    def interval(length):
        return length ** (1 - 2 * s) / (s * (1 - 2 * s))

    assert analysis.perimeter(domain, s) == pytest.approx(interval(2), rel=1e-6)
    # (−2, −1) and (1, 2): their interaction follows from the intervals that they span.
    pair = 2 * interval(1) + interval(4) + interval(2) - 2 * interval(3)
    outer = analysis.perimeter(domain, s, cells=lambda x: np.abs(x[0]) > 1)
    assert outer == pytest.approx(pair, rel=1e-6)
    assert analysis.perimeter(domain, s, cells=[]) == 0


def test_perimeter_of_polygons_tends_to_that_of_the_disk():
    disks = [nl.meshes.disk(WORLD, 1, h=h) for h in (1 / 4, 1 / 8)]
    errors = [1 - analysis.perimeter(disk, 0.25) / 62.13063878 for disk in disks]
    assert 0 < errors[1] < 3e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(("dim", "area", "section"), [(2, 8, 2), (3, 24, math.pi)])
def test_perimeter_tends_to_the_classical_one(dim, area, section):
    scaled = (1 - 2 * NEARLY_HALF) * analysis.perimeter(cube(dim, 2), NEARLY_HALF)
    assert scaled == pytest.approx(area * section, rel=1e-5)


def test_bad_arguments_are_named():
    domain = cube(2, 2)
    u, tilted = function(domain, bump), function(domain, lambda x: x[0])
    for call, message in [
        (lambda: analysis.perimeter(domain, 0.5), "s must lie"),
        (lambda: analysis.seminorm(u, domain, 1), "t must lie"),
        (lambda: analysis.seminorm(u, domain, 0.5, p=0.5), "p must lie"),
        (lambda: analysis.seminorm(tilted, domain, 0.5, exterior=True), "constant"),
        (lambda: analysis.nonlocal_normal(tilted, domain, 0.25, (0, 0)), "constant"),
        (lambda: analysis.mean_curvature(tilted, domain, 0.25), "constant"),
        (lambda: analysis.geometric_error(u, tilted, domain, 0.25), "must be equal"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_curvature_and_normal_see_g_beyond_the_mesh():
    narrow, wide = (nl.meshes.interval(WORLD, -1, 1, h=1 / 16, collar=w) for w in (0.5, 3))
    line = function(narrow, lambda x: x[0])
    curvature = nl.analysis.mean_curvature(line, narrow, 0.1, g=lambda x: x[0])
    assert np.abs(curvature.x.array).max() < 1e-4

    def ramp(x):
        return np.clip(x[0], -2, 3)

    found = nl.analysis.nonlocal_normal(line, narrow, 0.25, [0.3, 1], g=ramp)
    expected = nl.analysis.nonlocal_normal(function(wide, ramp), wide, 0.25, [0.3, 1])
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_normal_beside_a_wall_is_the_limit_of_a_thin_layer(dim):
    def box(ticks):
        n = len(ticks) - 1
        make = getattr(dolfinx.mesh, "create_unit_" + ("interval", "square", "cube")[dim - 1])
        grid = make(WORLD, *[n] * dim)
        grid.geometry.x[:, :dim] = np.array(ticks)[
            np.rint(n * grid.geometry.x[:, :dim]).astype(int)
        ]
        return nl.Domain(grid)

    def tilted(x):
        return (x[0] - 0.3) * (np.abs(x[:dim] - 0.5).max(axis=0) < 0.5 + 1e-9)

    sharp, layered, point = box([0, 0.5, 1]), box([-1e-6, 0, 0.5, 1, 1 + 1e-6]), [[0.8] * dim]
    found = nl.analysis.nonlocal_normal(
        function(sharp, tilted), sharp, 0.25, point, boundary="jump"
    )
    expected = nl.analysis.nonlocal_normal(function(layered, tilted), layered, 0.25, point)
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_solution_with_jumps_is_not_taken_for_a_continuous_one():
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 8)
    u = nl.NonlocalProblem(nl.MeanCurvature(0.25), domain, f=1, boundary="jump").solve()
    with pytest.warns(UserWarning, match='Pass boundary="jump"'):
        nl.analysis.mean_curvature(u, domain, 0.25)
    with pytest.warns(UserWarning, match=r"problem\.jump"):
        nl.analysis.boundary_jump(u, domain)
