"""The Dunford–Taylor method, against exact solutions and against the direct method."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy.linalg import solve_toeplitz

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.solvers.dunford_resolvents import sinc_rule
from dolfinx_nonlocal.support.checks import AccuracyWarning

COMM = MPI.COMM_WORLD


def deficit(u, domain, s):
    """1 − ∫u_h/∫u for f = 1 on the ball. It goes with the square of the energy error."""
    integral = COMM.allreduce(fem.assemble_scalar(fem.form(u * domain.dx)))
    return 1 - integral / nl.exact.ball_integral(s, domain.dim)


@pytest.mark.parametrize("tol", [1e-2, 1e-8])
@pytest.mark.parametrize("power", [0.001, 0.3, 0.5, 0.999])
def test_sinc_rule_meets_its_tolerance(power, tol):
    shifts, weights = sinc_rule(power, 1e-2, 1e9, tol)
    spectrum = np.geomspace(1e-2, 1e9, 500)
    approximation = (weights / (shifts + spectrum[:, None])).sum(axis=1)
    assert approximation == pytest.approx(spectrum ** (power - 1), rel=1.5 * tol, abs=0)
    assert len(shifts) < 60


@pytest.mark.parametrize("s", [0.01, 0.5, 0.9])
def test_approaches_the_galerkin_solution_of_the_exact_matrix(s):
    gaps = []
    for cells in (32, 128):
        domain = nl.meshes.interval(COMM, -1, 1, h=2 / cells)
        values = domain.numbering.gather(
            nl.dunford_taylor(nl.FractionalLaplacian(s), domain, f=1, tol=1e-6)
        )
        stencil = nl.exact.uniform_stencil(s, 2 / cells, cells - 1)
        galerkin = solve_toeplitz(stencil, np.full(cells - 1, 2 / cells))
        gaps.append(np.linalg.norm(values[1:-1] - galerkin) / np.linalg.norm(galerkin))
    assert gaps[1] < 3e-3
    assert np.log2(gaps[0] / gaps[1]) / 2 > 0.9 * (0.5 + min(s, 0.5))  # the order in L²


def test_error_has_order_one_half_on_the_disk():
    domains = [nl.meshes.disk(COMM, 1, h=h) for h in (1 / 5, 1 / 10)]
    operator = nl.FractionalLaplacian(0.25)
    coarse, fine = (deficit(nl.dunford_taylor(operator, d, f=1), d, 0.25) for d in domains)
    assert np.log2(coarse / fine) / 2 == pytest.approx(0.5, abs=0.06)


def test_agrees_with_the_direct_method():
    domain = nl.meshes.l_shape(COMM, h=1 / 6)
    operator, f = nl.FractionalLaplacian(0.4), lambda x: 1 + x[0] - 2 * x[1]
    direct = nl.NonlocalProblem(operator, domain, f=f).solve().x.array
    local = nl.dunford_taylor(operator, domain, f=f).x.array
    assert np.linalg.norm(local - direct) < 0.03 * np.linalg.norm(direct)


def test_error_has_order_one_half_on_the_ball():
    domains = [nl.meshes.ball(COMM, 1, h=h) for h in (0.3, 0.2)]
    operator = nl.FractionalLaplacian(0.5)
    coarse, fine = (deficit(nl.dunford_taylor(operator, d, f=1, tol=1e-3), d, 0.5) for d in domains)
    cells = [len(domain.geometry.cells) for domain in domains]
    order = np.log(coarse / fine) / 2 / np.log(np.cbrt(cells[1] / cells[0]))
    assert order == pytest.approx(0.5, abs=0.1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make",
    [
        lambda comm: nl.meshes.interval(comm, 0, 1, h=1 / 3),
        lambda comm: nl.meshes.annulus(comm, 0.4, 1, h=0.3),
    ],
    ids=["fewer unknowns than ranks", "annulus"],
)
def test_partition_does_not_matter(make):
    def solve(domain):
        u = nl.dunford_taylor(nl.FractionalLaplacian(0.6), domain, f=lambda x: 2 + x[0], tol=1e-2)
        return domain.numbering.gather(u)

    together, alone = solve(make(COMM)), solve(make(MPI.COMM_SELF))
    assert together.max() > 0.1
    assert together == pytest.approx(alone, abs=1e-9)


def test_scaling_and_a_collar_leave_the_answer_alone():
    operator = nl.FractionalLaplacian(0.3)
    plain = nl.meshes.interval(COMM, -1, 1, h=1 / 8)
    tiny = nl.meshes.interval(COMM, -1e-6, 1e-6, h=1e-6 / 8, collar=1e-5, collar_growth=0.5)
    expected = plain.numbering.gather(nl.dunford_taylor(operator, plain, f=1))
    scaled = tiny.numbering.gather(nl.dunford_taylor(operator, tiny, f=1e-6**-0.6))
    assert scaled[tiny.geometry.touches_omega] == pytest.approx(expected, rel=1e-6)
    assert not scaled[~tiny.geometry.touches_omega].any()


def test_tolerance_is_met():
    domain, operator = nl.meshes.interval(COMM, -1, 1, h=1 / 16), nl.FractionalLaplacian(0.2)
    best, *others = (
        nl.dunford_taylor(operator, domain, f=1, tol=tol).x.array for tol in (1e-8, 1e-2, 1e-5)
    )
    assert others[0] == pytest.approx(best, rel=1e-2)
    assert others[1] == pytest.approx(best, rel=1e-5)


def test_loads():
    domain, operator = nl.meshes.interval(COMM, -1, 1, h=1 / 4), nl.FractionalLaplacian(0.5)
    x = ufl.SpatialCoordinate(domain.mesh)
    expected = nl.dunford_taylor(operator, domain, f=lambda x: x[0] ** 2).x.array
    assert nl.dunford_taylor(operator, domain, f=x[0] ** 2).x.array == pytest.approx(expected)
    assert not nl.dunford_taylor(operator, domain, f=0).x.array.any()


def test_warns_where_rounding_spoils_the_local_problems():
    domain = nl.meshes.interval(COMM, -1, 1, h=1 / 8, grading=11)
    with pytest.warns(AccuracyWarning, match="less grading"):
        nl.dunford_taylor(nl.FractionalLaplacian(0.5), domain, f=1, tol=1e-7)


@pytest.mark.parametrize(
    ("operator", "options", "error", "message"),
    [
        (nl.MeanCurvature(0.25), {}, TypeError, "needs a FractionalLaplacian"),
        (nl.FractionalLaplacian(0.5, horizon=1), {}, ValueError, "finite horizon"),
        (nl.FractionalLaplacian(0.5), {"tol": 0}, ValueError, "tol must lie"),
        (nl.FractionalLaplacian(0.5), {"collar_growth": 0}, ValueError, "collar_growth must lie"),
        (nl.FractionalLaplacian(0.5), {"f": np.nan}, ValueError, "f "),
    ],
)
def test_refusals(operator, options, error, message):
    with pytest.raises(error, match=message):
        nl.dunford_taylor(operator, nl.meshes.interval(COMM, 0, 1, h=0.25), **{"f": 1, **options})
