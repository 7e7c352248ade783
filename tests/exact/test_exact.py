"""The catalogue, against quadrature of the definitions and against known limits."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import jn_zeros

from dolfinx_nonlocal import exact

SPHERE = {1: 2, 2: 2 * math.pi, 3: 4 * math.pi}


def on_axis(field):
    return lambda r: field(np.array([[r], [0], [0]]))[0]


def fractional_laplacian_1d(u, x, s, kinks):
    """From the definition, for a u that vanishes beyond distance 4 of x."""
    constant = 4**s * s * math.gamma(0.5 + s) / (math.sqrt(math.pi) * math.gamma(1 - s))

    def integrand(r):
        return (2 * u(x) - u(x + r) - u(x - r)) * r ** (-1 - 2 * s)

    near = quad(integrand, 0, 4, points=[abs(x - kink) for kink in kinks], epsabs=1e-7)[0]
    return constant * (near + u(x) * 4 ** (-2 * s) / s)


@pytest.mark.parametrize("degree", [0, 2])
@pytest.mark.parametrize("s", [0.2, 0.6])
def test_ball_solution_solves_the_equation(s, degree):
    u, f = on_axis(exact.ball_solution(s, 1, degree)), on_axis(exact.ball_load(s, 1, degree))
    assert fractional_laplacian_1d(u, 0.3, s, [-1, 1]) == pytest.approx(f(0.3), rel=1e-6)
    # In 3D, r·u(r) solves the problem on the line with the load r·f(r).
    u, f = on_axis(exact.ball_solution(s, 3, degree)), on_axis(exact.ball_load(s, 3, degree))
    image = fractional_laplacian_1d(lambda r: r * u(r), 0.3, s, [-1, 1])
    assert image == pytest.approx(0.3 * f(0.3), rel=1e-6)


def test_ball_solution_in_the_plane():
    x = np.array([[0, 0.6, 1, 3], [0, 0, 0, 4], [0, 0, 0, 0]])
    assert exact.ball_solution(0.5, 2)(x) == pytest.approx(np.array([1, 0.8, 0, 0]) * 2 / math.pi)
    assert exact.ball_solution(1, 2)(x) == pytest.approx([0.25, 0.16, 0, 0])
    assert exact.ball_load(0.3, 2)(x) == pytest.approx(1)


@pytest.mark.parametrize("degree", [0, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_ball_integral(dim, degree):
    u, f = (on_axis(field(0.3, dim, degree)) for field in (exact.ball_solution, exact.ball_load))
    integral = SPHERE[dim] * quad(lambda r: f(r) * u(r) * r ** (dim - 1), 0, 1)[0]
    assert exact.ball_integral(0.3, dim, degree) == pytest.approx(integral, rel=1e-8)


@pytest.mark.parametrize(
    ("s", "interval", "disk"),
    [
        (0.25, (0.97016542, 1.60153773), (1.34372911, 1.80840924)),
        (0.5, (1.15777388, 2.75475474), (2.00611903, 3.45333474)),
        (0.75, (1.59750355, 5.05975993), (3.27593754, 6.94731089)),
    ],
)
def test_eigenvalues_match_the_table(s, interval, disk):
    assert exact.ball_eigenvalues(s, 1, 2) == pytest.approx(interval, abs=1e-8)
    assert exact.ball_eigenvalues(s, 2, 3) == pytest.approx([*disk, disk[1]], abs=1e-8)
    assert exact.ball_eigenvalues(s, 3, 1) == pytest.approx([interval[1]], abs=1e-8)


def test_eigenvalues_of_the_classical_laplacian_come_in_order_with_multiplicity():
    assert exact.ball_eigenvalues(1, 1, 30) == pytest.approx((np.arange(1, 31) * np.pi / 2) ** 2)
    zeros = np.sort([jn_zeros(abs(order), 6) for order in range(-12, 13)], axis=None)
    assert exact.ball_eigenvalues(1, 2, 36) == pytest.approx(zeros[:36] ** 2)
    zeros = np.repeat([math.pi, 4.493409458, 5.763459197, 2 * math.pi], [1, 3, 5, 1])
    assert exact.ball_eigenvalues(1, 3, 10) == pytest.approx(zeros**2)


@pytest.mark.parametrize("height", [0.4, -0.65, 1e-9, 0])
def test_catenoid_has_its_boundary_values_and_constant_flux(height):
    u = on_axis(exact.catenoid(0.5, 1, height))
    assert [u(0), u(0.5), u(1), u(2)] == pytest.approx([height, height, 0, 0], rel=1e-12, abs=0)
    r = np.array([0.55, 0.7, 0.9])
    slope = np.array([u(at + 1e-5) - u(at - 1e-5) for at in r]) / 2e-5
    flux = r * slope / np.hypot(1, slope)
    assert flux == pytest.approx(flux[0], rel=1e-7, abs=0)


@pytest.mark.parametrize("f", [0.8, -0.5])
def test_spherical_cap_lies_on_a_sphere(f):
    u = on_axis(exact.spherical_cap(f))
    centre = u(0) - 1 / f
    assert [math.hypot(r, u(r) - centre) for r in (0.3, 1)] == pytest.approx([1 / abs(f)] * 2)
    assert u(1) == u(1.5) == 0 < f * u(0)


def test_perimeter_and_largest_load():
    perimeters = [exact.ball_perimeter(0.25, dim) for dim in (1, 2, 3)]
    assert perimeters == pytest.approx([11.31370850, 62.13063878, 178.65892351], abs=1e-8)
    assert exact.ball_perimeter(0.1, 1) == pytest.approx(2 * quad(lambda t: t**-0.2 / 0.2, 0, 2)[0])
    assert exact.ball_largest_load(0.25, 1) == pytest.approx(3.39, abs=5e-3)
    assert exact.ball_largest_load(0.25, 2) == pytest.approx(2.75, abs=5e-3)
    for dim in (1, 2, 3):  # the classical limit is the hemisphere
        assert exact.ball_largest_load(0.5 - 1e-9, dim) == pytest.approx(1)


@pytest.mark.parametrize("s", [0.01, 0.3, 0.8])
def test_stencil_is_the_fourth_difference(s):
    difference = np.diff(np.abs(np.arange(-2.0, 10)) ** (3 - 2 * s), 4)
    factor = 0.1 ** (1 - 2 * s) / (2 * math.gamma(4 - 2 * s) * math.cos(math.pi * s))
    assert exact.uniform_stencil(s, 0.1, 8) == pytest.approx(factor * difference, rel=1e-8)


def test_stencil_where_the_formula_cancels():
    stencil = exact.uniform_stencil(0.5, 0.1, 10_001)
    assert stencil[0] == pytest.approx(4 * math.log(2) / math.pi)
    assert stencil[-1] == pytest.approx(-1e-8 / math.pi, rel=1e-7, abs=0)
    assert exact.uniform_stencil(1 - 1e-10, 0.1, 4) == pytest.approx([20, -10, 0, 0], abs=1e-7)
    assert exact.uniform_stencil(1e-10, 6, 4) == pytest.approx([4, 1, 0, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: exact.ball_solution(2, 0.5), ValueError, "s must lie"),
        (lambda: exact.ball_solution(0.5, 4), ValueError, "dim must be between"),
        (lambda: exact.ball_load(0.5, 2, 1.5), TypeError, "degree must be an integer"),
        (lambda: exact.ball_solution(0.5, 2)(np.zeros((5, 3))), ValueError, "shape"),
        (lambda: exact.ball_eigenvalues(0.5, 2, 0), ValueError, "count"),
        (lambda: exact.ball_perimeter(0.5, 2), ValueError, "s must lie"),
        (lambda: exact.catenoid(0.5, 1, 0.7), ValueError, "No catenoid"),
        (lambda: exact.spherical_cap(1.5), ValueError, "f must lie"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
