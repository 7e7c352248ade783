"""Free boundaries: the mesh is the whole body."""

import numpy as np
import plain_assembler as plain
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from test_jump import compiled
from test_plain_assembler import errors, integrand_of, tiny_case
from tools import WORLD, error, function, integral, small_domain

import dolfinx_nonlocal as nl

HALF = nl.FractionalLaplacian(0.5)
PLACES = np.linspace(-0.9, 0.9, 7)


def free(operator, domain, **keywords):
    return nl.NonlocalProblem(operator, domain, boundary="neumann", **keywords)


@pytest.mark.parametrize(
    "operator", [nl.MeanCurvature(0.25), nl.FractionalLaplacian(0.75)], ids=str
)
@pytest.mark.parametrize("dim", [1, 2])
def test_forms_agree_with_the_plain_assembler(dim, operator):
    case, order = tiny_case(dim), (20, 6)[dim - 1]
    expected = plain.assemble_p1(
        integrand_of(operator, dim), *case, boundary="neumann", order=order
    )
    assert errors(compiled(operator, *case, "neumann", None), expected).max() < 1e-5


@pytest.mark.parallel
def test_a_peridynamic_bar_tends_to_the_classical_one():
    def distance(horizon):
        domain = nl.meshes.interval(WORLD, 0, 1, h=horizon / 4, collar=horizon)
        problem = free(nl.NonlocalDiffusion(horizon), domain, f=1, dirichlet=lambda x: x[0] < 0)
        return nl.analysis.error_norm(problem.solve(), lambda x: x[0] - x[0] ** 2 / 2, domain)

    coarse, fine = distance(0.04), distance(0.02)
    assert fine < 0.01 and coarse / fine == pytest.approx(2, rel=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("operator", "keywords"),
    [
        (HALF, {"storage": "hierarchical", "preconditioner": "multigrid"}),
        (HALF, {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}),
        (nl.MeanCurvature(0.25), {"storage": "hierarchical"}),
        (nl.PLaplacian(0.5, 3), {}),
        (nl.RegionalLaplacian(0.7), {}),
        (nl.NonlocalDiffusion(0.2), {"storage": "sparse"}),
    ],
    ids=str,
)
def test_a_floating_solution_has_mean_zero(operator, keywords):
    """The last two operators leave some of the collar out of reach."""

    def solution(comm, **keywords):
        domain = nl.meshes.interval(comm, -1, 1, h=1 / 60, collar=0.5)
        u = free(operator, domain, f=lambda x: np.cos(np.pi * x[0]) + x[0] / 4, **keywords).solve()
        assert abs(integral(u, domain)) < 1e-12
        return nl.analysis.point_values(u, domain, np.r_[PLACES, 1.5])

    found = solution(WORLD, **keywords)
    assert error(found, solution(MPI.COMM_SELF)) < 1e-5 and found[3] > 0


@pytest.mark.parametrize("dim", [2, 3])
def test_a_free_solution_balances_its_load(dim):
    """Tested with u itself, the equation says that 2E[u] = ∫fu."""
    domain = small_domain(dim, h=(0.4, 0.8)[dim - 2], collar=0.3)
    f = function(domain, lambda x: x[0])
    f.x.array[:] -= integral(f, domain) / integral(fem.Constant(domain.mesh, 1.0), domain)
    operator = nl.NonlocalDiffusion(0.25) if dim == 2 else HALF
    u = free(operator, domain, f=f, assembly_tol=1e-3).solve()
    energy = nl.NonlocalForm(operator, domain, boundary="neumann", assembly_tol=1e-3).energy(u)
    assert 2 * energy == pytest.approx(integral(f * u, domain), rel=1e-6)


@pytest.mark.parallel
def test_heat_keeps_its_mass():
    domain = small_domain(1, collar=1)
    u, before = (function(domain, lambda x: np.exp(x[0])) for _ in range(2))
    mass = integral(u, domain)
    problem = free(HALF, domain, u=u, F=(u - before) * ufl.TestFunction(domain.V) * domain.dx)
    for _ in range(40):
        before.x.array[:] = problem.solve().x.array
        assert integral(u, domain) == pytest.approx(mass, rel=1e-9)
    assert u.x.array == pytest.approx(mass / 2, rel=1e-5)

    u.interpolate(lambda x: np.exp(x[0]))
    nl.GradientFlow(free(HALF, domain, u=u), tau=1).solve()
    assert u.x.array == pytest.approx(mass / 2, rel=1e-5)


def test_a_flux_is_a_term_in_f():
    """−u″ = −1 with u′(1) = 1 and u′(0) = 0 is the limit s → 1."""
    domain = nl.meshes.interval(WORLD, 0, 1, h=1 / 32)
    u, v = fem.Function(domain.V), ufl.TestFunction(domain.V)
    F = -ufl.SpatialCoordinate(domain.mesh)[0] * v * ufl.ds
    free(nl.FractionalLaplacian(0.9999), domain, f=-1, u=u, F=F).solve()
    assert nl.analysis.error_norm(u, lambda x: x[0] ** 2 / 2 - 1 / 6, domain) < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"f": 1}, "must balance.*mean of 1 "),
        ({"g": 1}, "only on the cells of dirichlet"),
        ({"dirichlet": lambda x: x[0] < 0}, "is in Ω"),
        ({"dirichlet": lambda x: x[0] > 9}, "marks no cell"),
        ({"bounds": (0, None)}, "bounds need"),
    ],
)
def test_slips_are_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        free(HALF, small_domain(1, collar=0.2), **keywords).solve()


def test_dirichlet_needs_neumann():
    with pytest.raises(ValueError, match='needs boundary="neumann"'):
        nl.NonlocalProblem(HALF, small_domain(1, collar=0.2), dirichlet=lambda x: x[0] < -1)


def test_demo_of_the_free_bar(run):
    wide, middle, narrow = run("free_bar").errors.values()
    assert [wide / middle, middle / narrow] == pytest.approx([2, 2], rel=0.15)
