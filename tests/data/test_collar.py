"""Data that the collar's P1 projection resolves keep it, and others keep their pull on Ω."""

import functools
import math

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import quad

from dolfinx import fem  # isort: skip

from tools import inner_vertices

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.data.exterior.complement import complement_of
from dolfinx_nonlocal.data.exterior.reading import exterior_data
from dolfinx_nonlocal.support.simplex import simplex_rule

COMM = MPI.COMM_WORLD
WIDE = {"collar": 12, "collar_growth": 0.3}
MESHES = {
    "line": lambda: nl.meshes.interval(COMM, -1, 1, h=1 / 16, **WIDE),
    "fitted line": lambda: nl.meshes.interval(COMM, -1, 1, h=1 / 16, fit=[3, 3.1], **WIDE),
    "short line": lambda: nl.meshes.interval(COMM, -1, 1, h=1 / 10, collar=0.2),
    "disk": lambda: nl.meshes.disk(COMM, 1, h=1 / 4, collar=4, collar_growth=0.3),
    "one layer": lambda: nl.meshes.disk(COMM, 1, h=1 / 3, collar=0.2),
    "two layers": lambda: nl.meshes.disk(COMM, 1, h=1 / 4, collar=0.5),
    "fitted disk": lambda: nl.meshes.disk(
        COMM, 1, h=12**-0.5, grading=2, collar=0.25, fit=[nl.meshes.Circle(13 / 12)]
    ),
    "ball": lambda: nl.meshes.ball(COMM, 1, h=0.6, collar=3, collar_growth=0.5),
}


@functools.cache
def meshed(name):
    return MESHES[name]()


def distance(x, centre=0.0):
    return np.sqrt((x[0] - centre) ** 2 + x[1] ** 2 + x[2] ** 2)


def ring(inner, outer):
    return lambda x: (inner <= distance(x)) & (distance(x) <= outer)


def spot(radius, centre=3.0):
    return lambda x: distance(x, centre) < radius


def read(domain, g, horizon=math.inf, s=0.75):
    def density(r, rise):
        kernel = r ** (-domain.dim - 2 * s)
        return rise**2 * kernel / 2, rise * kernel

    return exterior_data(domain, g, density=density, horizon=horizon, tol=1e-5)


def integral(domain, data):
    """Of g as the assembler sees it: the projection on the cells that are left, and the samples."""
    geometry = domain.geometry
    left = ~geometry.in_omega & ~data.sampled_cells
    means = data.vertex_values[geometry.cells[left]].mean(axis=1)
    return geometry.volumes[left] @ means + data.weights @ data.heights


@pytest.mark.parametrize(
    ("name", "g", "exact", "tolerance"),
    [
        ("line", spot(0.002), 0.004, 1e-5),
        ("line", spot(0.2), 0.4, 1e-5),
        ("line", lambda x: np.sign(x[0]) * ring(3, 3.2)(x) * x[0], 1.24, 1e-5),
        ("line", lambda x: np.sin(20 * x[0]) ** 2 * ring(np.pi, 2 * np.pi)(x), np.pi, 1e-5),
        ("fitted line", spot(0.05, 3.05), 0.1, 1e-5),
        ("disk", spot(0.02), np.pi * 0.02**2, 1e-3),
        ("disk", lambda x: np.exp(-((distance(x, 3) / 0.1) ** 2)), np.pi * 0.1**2, 1e-3),
        ("disk", ring(3, 3.05), np.pi * (3.05**2 - 9), 1e-3),
        ("ball", spot(0.05), 4 / 3 * np.pi * 0.05**3, 1e-2),
    ],
)
def test_narrow_features_keep_their_pull(name, g, exact, tolerance):
    domain = meshed(name)
    geometry, data = domain.geometry, read(domain, g)
    assert integral(domain, data) == pytest.approx(exact, rel=tolerance)
    assert data.weights.min() > 0
    assert data.weights.sum() == pytest.approx(geometry.volumes[data.sampled_cells].sum(), rel=1e-3)
    assert not geometry.touches_omega[geometry.cells[data.sampled_cells]].any()


def test_a_spot_is_whole_wherever_it_lies():
    """Few probes meet it, so a part that reaches into another cell or box may have none."""
    domain = meshed("disk")
    for centre in np.linspace(2.5, 4, 8):
        data = read(domain, spot(0.01, centre))
        assert integral(domain, data) == pytest.approx(np.pi * 0.01**2, rel=0.01)


@pytest.mark.parametrize(
    ("background", "height", "radius"),
    [
        (lambda x: 5 + x[0], 0.01, 0.002),
        (lambda x: np.sign(x[0]), 1, 0.05),
        (lambda x: np.sign(x[0]) * np.exp(-abs(x[0]) / 3), 0.3, 0.002),
    ],
)
def test_a_narrow_feature_counts_beside_other_data(background, height, radius):
    data = read(meshed("line"), lambda x: background(x) + height * spot(radius)(x))
    feature = data.weights @ (data.heights - background(data.points.T))
    assert feature == pytest.approx(2 * radius * height, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "g", "horizon"),
    [
        ("line", lambda x: np.exp(-(x[0] ** 2)), math.inf),
        ("line", ring(0, 3), math.inf),
        ("line", lambda x: np.exp(-((x[0] - 3) ** 2)), math.inf),
        ("short line", lambda x: (abs(x[0]) - 1) ** 2, 0.2),
        ("one layer", lambda x: (distance(x) < 1.1) & (x[0] > 0.1), math.inf),
        ("two layers", ring(1.1, 1.5), 0.5),
        ("two layers", ring(129 / 128, 1.5), math.inf),
        ("fitted disk", ring(13 / 12, 1.5), math.inf),
        ("disk", lambda x: (x[0] > 0) & (distance(x) < 4), math.inf),
    ],
)
def test_resolved_data_keep_their_projection(name, g, horizon):
    domain = meshed(name)
    data, clement = read(domain, g, horizon), complement_of(domain).clement
    x = np.pad(clement.points, ((0, 0), (0, 0), (0, 3 - domain.dim)))
    np.testing.assert_array_equal(data.vertex_values, clement(1.0 * g(np.moveaxis(x, 2, 0))))
    assert not data.sampled_cells.any()


@pytest.mark.parametrize(("name", "g"), [("line", ring(1.02, 1.03)), ("disk", spot(0.02, 1.1))])
def test_a_narrow_feature_next_to_omega_gets_a_warning(name, g):
    with pytest.warns(nl.AccuracyWarning, match="feature next to Ω.*Refine the mesh"):
        read(meshed(name), g)


def test_a_feature_that_samples_cannot_follow_gets_a_warning():
    with pytest.warns(nl.AccuracyWarning, match="too fine to follow.*refine it"):
        read(meshed("line"), lambda x: np.sign(np.sin(1e7 * x[0])) * ring(2, 5)(x))


def test_a_function_that_is_cut_off_gets_a_warning():
    for name, formula in ("short line", lambda x: x[0]), ("two layers", distance):
        g = fem.Function(meshed(name).V)
        g.interpolate(formula)
        with pytest.warns(nl.AccuracyWarning, match="cut off.*as a function of x"):
            read(meshed(name), g)
        read(meshed(name), g, horizon=0.2)
    g = fem.Function(meshed("line").V)
    g.interpolate(lambda x: np.tanh(x[0] / 3))
    assert sorted(read(meshed("line"), g).facet_values) == pytest.approx([-1, 1], abs=1e-3)


@pytest.mark.parallel
def test_a_small_spot_gives_the_poisson_integral():
    """The problem is solved before the spot appears too, so its matrix must still serve."""
    problem = nl.NonlocalProblem(nl.FractionalLaplacian(0.5), meshed("line"), g=1)
    problem.solve()
    problem.g = lambda x: 1 + spot(0.05)(x)
    exact = quad(lambda y: (0.75 / (y**2 - 1)) ** 0.5 / (y - 0.5) / np.pi, 2.95, 3.05)[0]
    u = nl.analysis.point_values(problem.solve(), problem.domain, [0.5])
    assert u - 1 == pytest.approx([exact], rel=0.02)


@pytest.mark.parametrize("operator", [nl.MeanCurvature(0.25), nl.NonlocalDiffusion(3.3)])
def test_samples_take_the_place_of_their_cells(operator):
    """A plane with a faint spot is still a plane, which cells that counted twice would bend."""
    domain = meshed("line")
    problem = nl.NonlocalProblem(operator, domain, g=lambda x: x[0] + 1e-3 * spot(0.002)(x))
    u, x = domain.numbering.gather(problem.solve()), domain.geometry.points[:, 0]
    assert np.abs(u - x).max() < 1e-5


def test_a_narrow_feature_within_a_horizon():
    """At u = 0, the residual of the constant kernel is the integral of g over each δ-ball."""
    domain, horizon = nl.meshes.interval(COMM, -1, 1, h=1 / 8, collar=0.6), 0.6
    form = nl.NonlocalForm(nl.NonlocalDiffusion(horizon), domain, g=spot(0.01, 1.3))
    residual = form.residual(fem.Function(domain.V)).array
    nodes, weights = simplex_rule(2, 9)
    centres = domain.geometry.points[inner_vertices(domain), 0]
    # The integral of each hat function over x > y − δ, for y in the spot.
    t = np.clip(8 * (1.29 + 0.02 * nodes[0] - horizon - centres[:, None]), -1, 1)
    reached = (0.5 - t + t * np.abs(t) / 2) / 8
    assert residual == pytest.approx(-3 / horizon**3 * 0.02 * reached @ weights, abs=1e-6)
