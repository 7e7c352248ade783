"""`ConvexEnergy` against closed forms, the built-in operators and the plain assembler."""

import numpy as np
import plain_assembler as plain
import pytest
from scipy.special import hyp2f1
from test_plain_assembler import compiled, errors, tiny_case
from tools import WORLD, error, small_domain, solved

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.operators.p_laplacian import normalisation

# phi as a user would write it, which cancels or overflows; then Φ′ and Φ″.
PHIS = {
    "area": (
        lambda t: np.sqrt(1 + t**2) - 1,
        lambda t: t / np.hypot(1, t),
        lambda t: np.hypot(1, t) ** -3,
    ),
    "narrow": (
        lambda t: np.sqrt(1e-4 + t**2) - 1e-2,
        lambda t: t / np.hypot(1e-2, t),
        lambda t: 1e-4 * np.hypot(1e-2, t) ** -3,
    ),
    "log cosh": (
        lambda t: np.log(np.cosh(t)),
        np.tanh,
        lambda t: 4 * np.exp(-2 * t) / (1 + np.exp(-2 * t)) ** 2 + 1e-200,
    ),
    "arctan": (
        lambda t: t * np.arctan(t) - np.log(1 + t**2) / 2,
        np.arctan,
        lambda t: 1 / (1 + t**2),
    ),
    "quartic": (lambda t: t**2 / 2 + t**4 / 4, lambda t: t + t**3, lambda t: 1 + 3 * t**2),
    "flat": (lambda t: t**4 / 4 + t**6 / 6, lambda t: t**3 + t**5, lambda t: 3 * t**2 + 5 * t**4),
}


def graph_phi(dim, s):
    a = (dim + 1) / 2 + s
    return lambda t: (
        t**2 * hyp2f1(0.5, a, 1.5, -(t**2)) - np.expm1((1 - a) * np.log1p(t**2)) / (2 - 2 * a)
    )


@pytest.mark.parametrize("name", PHIS)
def test_derivatives_at_tiny_and_huge_slopes(name):
    phi, first, second = PHIS[name]
    integrand = nl.ConvexEnergy(phi, 0.7).integrand(1, 1e-5, 0.0)
    slopes = np.geomspace(1e-3 if name == "flat" else 1e-14, 1e14, 1001)  # above its least Φ″
    assert integrand.density(np.ones(1), slopes)[1] == pytest.approx(first(slopes), 1e-9, abs=0)
    (stiffness,) = integrand.fields(np.ones_like(slopes), -slopes, "stiffness")
    assert (abs(stiffness - second(slopes)) < 1e-8 * first(slopes) / slopes).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_reproduces_the_built_in_operators(dim):
    c2, c4 = normalisation(dim, 0.75, 2), normalisation(dim, 0.5, 4)
    for phi, beta, built_in in (
        (lambda t: c2 * t**2 / 4, 0.5, nl.FractionalLaplacian(0.75)),
        (lambda t: c4 * t**4 / 8, 2, nl.PLaplacian(0.5, 4)),
        (graph_phi(dim, 0.25), 0.5, nl.MeanCurvature(0.25)),
    ):
        found = compiled(nl.ConvexEnergy(phi, beta), *tiny_case(dim))
        assert errors(found, compiled(built_in, *tiny_case(dim))).max() < 2e-6


@pytest.mark.parametrize(
    ("name", "dim", "beta"),
    [
        *((name, 1, 0.7) for name in PHIS),
        ("area", 1, 1.5),
        ("flat", 1, 3),
        ("quartic", 2, 1),
        ("quartic", 3, 1),
    ],
)
def test_agrees_with_the_plain_assembler(name, dim, beta):
    phi, first, second = PHIS[name]
    bend = {"quartic": np.inf, "flat": np.inf, "narrow": 1e-2}.get(name, 1)
    integrand = plain.Integrand((plain.antiderivative(first), first, second), beta, 1, bend)
    expected = plain.assemble_p1(integrand, *tiny_case(dim), order=20 if dim == 1 else 6)
    assert errors(compiled(nl.ConvexEnergy(phi, beta), *tiny_case(dim)), expected).max() < 1e-5


@pytest.mark.parametrize(
    ("name", "beta", "boundary"),
    [
        *((name, 1, "fixed") for name in PHIS),
        *(("area", 0.5, "jump"), ("log cosh", 1, "jump"), ("area", 1.5, "jump")),
        *(("flat", 3, "fixed"), ("quartic", 2.5, "neumann")),
    ],
)
def test_newton_converges_from_the_default_start(name, beta, boundary):
    """By the plain assembler's residual. A constant load puts the cells' lengths on their ends."""
    phi, first, second = PHIS[name]
    points, cells, *_ = tiny_case(1)
    in_omega = np.arange(len(cells)) < 6
    domain = nl.meshes.from_arrays(WORLD, points, cells, in_omega)
    held = {"dirichlet": lambda x: x[0] > 0.99} if boundary == "neumann" else {}
    problem = nl.NonlocalProblem(nl.ConvexEnergy(phi, beta), domain, f=2, boundary=boundary, **held)
    u = nl.analysis.point_values(problem.solve(), domain, points)

    bend = {"quartic": np.inf, "flat": np.inf, "narrow": 1e-2}.get(name, 1)
    integrand = plain.Integrand((plain.antiderivative(first), first, second), beta, 1, bend)
    residual = plain.assemble_p1(integrand, points, cells, in_omega, u, boundary, order=12).residual
    lengths = np.diff(points[:, 0]) * in_omega
    load = (np.r_[0, lengths] + np.r_[lengths, 0])[
        plain.unknown_vertices(cells, in_omega, boundary)
    ]
    free = slice(6 if held else None)
    assert error(residual[free], load[free]) < 2e-5


@pytest.mark.parallel
def test_solution_with_varying_data_and_skeletons():
    domain = small_domain(1, h=1 / 60, collar=0.5)
    operator, g = nl.ConvexEnergy(graph_phi(1, 0.25), 0.5), lambda x: np.sin(x[0]) / (1 + x[0] ** 2)
    expected = solved(nl.MeanCurvature(0.25), domain, g=g, storage="dense")
    assert error(solved(operator, domain, g=g, storage="hierarchical"), expected) < 1e-5


@pytest.mark.parametrize(
    ("phi", "cause"),
    [
        (lambda t: -(t**2), "convex"),
        (lambda t: np.log(1 + t**2), "convex"),
        (lambda t: (t**2 - 1) ** 2, "convex"),
        (lambda t: t**2 + 3 * np.sin(t) ** 2, "convex"),
        (lambda t: np.exp(t) - 1 - t, "even"),
        (lambda t: 1 - np.sqrt(1 - t**2), "finite for every slope, but is nan"),
        (np.cosh, r"phi\(0\) must be 0"),
        (np.abs, "smooth at 0"),
        (lambda t: np.maximum(abs(t) - 1, 0) ** 4, "positive away from 0"),
        (lambda t: t[:1] ** 2, "one real number for each slope"),
    ],
)
def test_a_bad_phi_is_named(phi, cause):
    with pytest.raises(ValueError, match=cause):
        nl.ConvexEnergy(phi, 0.5)


def test_divergent_energies_are_refused():
    domain, quartic = small_domain(1), PHIS["quartic"][0]
    with pytest.raises(ValueError, match="exterior integral diverges"):
        nl.NonlocalForm(nl.ConvexEnergy(quartic, 2), domain)
    with pytest.raises(ValueError, match=r"jump has infinite energy.*\|ρ\|\^4"):
        nl.NonlocalForm(nl.ConvexEnergy(quartic, 1), domain, boundary="jump")
    with pytest.raises(ValueError, match="beta"):
        nl.ConvexEnergy(quartic, 0)


def test_a_kink_in_the_second_derivative_is_warned_of():
    huber = nl.ConvexEnergy(lambda t: np.where(abs(t) < 2, t**2 / 2, 2 * abs(t) - 2), 0.5)
    with pytest.warns(nl.AccuracyWarning, match=r"slopes reach (2|1\.9)"):
        nl.NonlocalForm(huber, small_domain(1))
