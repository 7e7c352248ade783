"""Free constants, equations without a solution, data that cannot act, and Ctrl-C."""

import signal
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from test_systems import GRAPH, HALF, Pair, Scalar, at_vertices, line, masses, sign
from tools import WORLD, error, function

import dolfinx_nonlocal as nl


@pytest.fixture(params=["problem", "system"])
def pose(request):
    """From an operator, u and a local form to either solver of L(u) + F = 0."""

    def solver(operator, domain, u, F, g=0, **keywords):
        if request.param == "system":
            term = nl.term(operator, u, ufl.TestFunction(domain.V), g=g)
            return nl.System(term + F, u, domain, **keywords)
        c = fem.Constant(domain.mesh, operator.load_factor(domain.dim))
        return nl.NonlocalProblem(operator, domain, u=u, F=c * F, g=g, **keywords)

    return solver


def unknown(domain, guess=None):
    u = function(domain, guess) if guess else fem.Function(domain.V)
    return u, ufl.TestFunction(domain.V)


def test_a_periodic_reaction_holds_the_constant(pose):
    """Whole numbers are its wells, so a front between 2 and 3 is odd about 2.5."""
    u, v = unknown(domain := line(), lambda x: 2.5 + np.tanh(4 * x[0]) / 2)
    pose(HALF, domain, u, ufl.sin(2 * np.pi * u) * v * domain.dx, boundary="neumann").solve()
    found = at_vertices(domain, u)
    assert found + found[::-1] == pytest.approx(5, abs=1e-6) and found[-1] > 2.9


@pytest.mark.parametrize(
    ("size", "rate"), [(1e-14, 1), (1e14, 1), (1, 1e-9), (1, 1e-15), (1, 1e12)]
)
def test_a_time_step_keeps_the_mass_in_any_units(pose, size, rate):
    scalar = Scalar(domain := line(), f=lambda x: rate * size * (2 + x[0]), a=rate)
    pose(HALF, domain, scalar.u, scalar.local, boundary="neumann").solve()
    assert masses(domain) @ at_vertices(domain, scalar.u) / size == pytest.approx(4, rel=1e-4)


@pytest.mark.parallel
def test_a_reaction_that_is_flat_at_the_start(pose):
    """It acts only above 1. Without a load any lower constant solves, and the guess stays."""
    u, v = unknown(domain := line(), lambda x: 0.25 + 0 * x[0])
    f = fem.Constant(domain.mesh, 0.0)
    solver = pose(
        HALF, domain, u, (ufl.max_value(u - 1, 0) - f) * v * domain.dx, boundary="neumann"
    )
    assert np.ptp(at_vertices(domain, solver.solve())) < 1e-12 and u.x.array.max(initial=0) <= 1
    f.value = 3
    assert solver.solve().x.array == pytest.approx(4)
    f.value, u.x.array[:] = -3, 0.5
    with pytest.raises(ValueError, match="must balance"):
        solver.solve()
    assert (u.x.array == 0.5).all()


@pytest.mark.parallel
def test_pieces_beyond_the_horizon_float_apart(pose):
    domain = nl.Domain(line(1 / 20).mesh, lambda x: abs(x[0]) > 0.5)
    scalar, x = Scalar(domain, f=lambda x: abs(x[0]) - 0.75), domain.geometry.points[:, 0]
    scalar.u.interpolate(lambda x: 1e9 * sign(x))
    solver = pose(nl.NonlocalDiffusion(0.1), domain, scalar.u, scalar.local, boundary="neumann")
    found = at_vertices(domain, solver.solve())
    assert error(found[x > 0.42], found[x < -0.42][::-1]) < 1e-6
    assert abs(masses(domain) @ (found * (x > 0))) < 1e-9 * found.max()
    scalar.f.interpolate(sign)  # which balances in all, but not on each piece
    with pytest.raises(ValueError, match="must balance"):
        solver.solve()


@pytest.mark.parallel
def test_advection_changes_which_loads_balance(pose):
    """With u′ in F, the load of any function solves again for that function."""
    scalar, x = Scalar(domain := line(), b=0.5), domain.geometry.points[:, 0]
    known = function(domain, lambda x: x[0] ** 3)
    load = nl.term(HALF, known, scalar.v) + 0.5 * known.dx(0) * scalar.v * domain.dx
    scalar.system(scalar.term(HALF) - load, boundary="neumann").solve()
    assert error(at_vertices(domain, scalar.u), x**3) < 1e-7
    scalar.f.interpolate(lambda x: x[0])
    with pytest.raises(ValueError, match="must balance"):
        pose(HALF, domain, scalar.u, scalar.local, boundary="neumann").solve()


@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_a_load_in_resonance_has_no_solution(pose, storage):
    """X is an eigenfunction of the kernel x·y, with the eigenvalue ⅔."""
    scalar = Scalar(domain := line(), f=lambda x: x[0], a=-2 / 3)
    kernel = nl.IntegralOperator(lambda x, y: x[0] * y[0])
    solver = pose(kernel, domain, scalar.u, scalar.local, storage=storage)
    with pytest.raises(nl.ConvergenceError):
        solver.solve()
    scalar.a.value = 1 / 3
    assert at_vertices(domain, solver.solve()) == pytest.approx(domain.geometry.points[:, 0])


@pytest.mark.parametrize("f", [100, -1e3, 1e12])
def test_a_bounded_flux_cannot_bear_every_load(pose, f):
    u, v = unknown(domain := line(1 / 3))
    operator = nl.ConvexEnergy(lambda slope: np.hypot(1, slope) - 1, 0.5)
    with pytest.raises(nl.ConvergenceError):
        pose(operator, domain, u, -fem.Constant(domain.mesh, float(f)) * v * domain.dx).solve()


@pytest.mark.parametrize("p", [1.15, 1.5, 4])
@pytest.mark.parametrize("reaction", [0, 1e-30])
def test_a_sweep_of_the_load_follows_the_power_law(pose, p, reaction):
    scalar = Scalar(domain := line(1 / 6), f=1, a=reaction)
    F = scalar.local if reaction else -scalar.f * scalar.v * domain.dx
    solver = pose(nl.PLaplacian(0.5, p), domain, scalar.u, F)
    first = solver.solve().x.array.copy()
    scalar.f.x.array[:] = 0.02
    assert error(solver.solve().x.array, first * 0.02 ** (1 / (p - 1))) < 1e-3


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_an_obstacle_that_comes_close_to_the_data(pose, size):
    def lid(x, least=0):
        return size * np.exp(-40 * x[0] ** 2) * (np.exp(-40 * x[0] ** 2) > least)

    scalar = Scalar(domain := line(), f=size)
    found, expected = (
        pose(HALF, domain, scalar.u, scalar.local, bounds=(None, upper)).solve().x.array / size
        for upper in (lid, lambda x: lid(x, 1e-7))
    )
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("size", [1, 1e9])
def test_a_reaction_that_only_tends_to_zero_has_no_solution(pose, size):
    u, v = unknown(domain := line())
    F = fem.Constant(domain.mesh, float(size)) * ufl.exp(u) * v * domain.dx
    with pytest.raises((ValueError, nl.ConvergenceError), match=r"balance|no solution"):
        pose(HALF, domain, u, F, boundary="neumann").solve()


def test_the_imbalance_that_is_named_is_the_one_to_subtract(pose):
    scalar = Scalar(domain := line(), f=lambda x: x[0] + 0.01)
    with pytest.raises(ValueError, match=r"mean of 0\.01 over Ω"):
        pose(GRAPH, domain, scalar.u, scalar.local, boundary="neumann").solve()


@pytest.mark.parametrize("g", [0, 1])
def test_fast_diffusion_goes_on_past_extinction(pose, g):
    scalar = Scalar(domain := line(1 / 4), a=5)
    scalar.u.interpolate(lambda x: g + 1 - x[0] ** 2)
    solver = pose(nl.PLaplacian(0.5, 1.2), domain, scalar.u, scalar.local, g=g)
    for _ in range(12):
        scalar.f.x.array[:] = 5 * scalar.u.x.array
        solver.solve()
    assert scalar.u.x.array == pytest.approx(g, abs=1e-12)


def test_a_component_in_tiny_units_is_not_drowned():
    pair, operator = (
        Pair(domain := line(1 / 4), np.zeros((2, 2)), f=(1e-9, 1)),
        nl.PLaplacian(0.3, 1.5),
    )
    pair.system(nl.term(operator, pair.c, pair.q) + nl.term(HALF, pair.mu, pair.v)).solve()
    alone = nl.NonlocalProblem(operator, domain, f=1e-9).solve()
    assert error(pair.values()[0], at_vertices(domain, alone)) < 1e-5


def test_a_wall_is_the_data_of_another_problem():
    """Beyond ∂Ω, a solution with a wall is its g. A continuous reading would slope down to it."""
    domain = line(collar=0.5)
    first = nl.NonlocalProblem(GRAPH, domain, g=sign, boundary="jump")
    u = first.solve()
    w = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    w.x.array[1::2] = u.x.array
    for g, factor in ((u, 1), (-u, -1), (u.copy(), 1), (w.sub(1), 1), (-w[1], -1)):
        second = nl.NonlocalProblem(GRAPH, domain, g=g, boundary="jump")
        second.solve()
        assert second.jump().values == pytest.approx(factor * first.jump().values, rel=1e-3)
    for same in (u, w.sub(1)):
        with pytest.warns(UserWarning, match="read as continuous"):
            nl.apply(GRAPH, same, domain)
    u.interpolate(lambda x: np.clip(x[0], -1, 1))
    nl.apply(GRAPH, u, domain)


@pytest.mark.parametrize(
    "operator", [nl.NonlocalDiffusion(0.1), nl.RegionalLaplacian(0.7)], ids=str
)
def test_cells_that_no_pair_reaches_hold_nothing(pose, operator):
    scalar = Scalar(domain := line(collar=1), f=1, a=1)
    keywords = {"g": 2, "boundary": "neumann", "dirichlet": lambda x: x[0] > 1.7}
    with pytest.warns(UserWarning, match="g does not hold u"):
        pose(operator, domain, scalar.u, scalar.local, **keywords).solve()


def test_a_load_on_an_unreached_component_is_named():
    pair = Pair(domain := line(collar=0.5), np.eye(2))
    with pytest.raises(ValueError, match=r"At x = \[-?1\.\d*\], F has a load"):
        pair.system(nl.term(HALF, pair.c, pair.q) - pair.v * ufl.dx(domain.mesh)).solve()


@pytest.mark.skipif(WORLD.size > 1, reason="one process gets the signal")
@pytest.mark.parametrize(
    ("operator", "b", "keywords"),
    [
        (HALF, 0, {"storage": "hierarchical", "preconditioner": "multigrid"}),
        (HALF, 1, {"bounds": (None, 0.3)}),
        (GRAPH, 0, {"storage": "hierarchical"}),
    ],
    ids=["multigrid", "surrogate", "graph"],
)
def test_ctrl_c_at_any_moment_leaves_a_solver_that_works(pose, operator, b, keywords):
    scalar = Scalar(domain := line(1 / 30), f=1, a=1, b=b)
    solver, calls = pose(operator, domain, scalar.u, scalar.local, **keywords), [0, 0]

    def count(frame, event, _):
        if event == "call" and "/linalg/" in frame.f_code.co_filename:
            calls[0] += 1
            if calls[0] == calls[1]:
                signal.raise_signal(signal.SIGINT)

    def solve(interrupted_at=0):
        scalar.u.x.array[:], calls[:] = 0, (0, interrupted_at)
        sys.setprofile(count)
        try:
            return solver.solve().x.array.copy()
        finally:
            sys.setprofile(None)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    expected, _ = solve(), solve()
    for moment in np.linspace(1, 0.9 * calls[0], 12).astype(int):
        with pytest.raises(KeyboardInterrupt):
            solve(moment)
        assert "not solved" in repr(solver) and error(solve(), expected) < 1e-7
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler


@pytest.mark.parallel
def test_an_error_in_a_krylov_monitor_leaves_a_solver_that_works(pose):
    scalar = Scalar(domain := line(), f=1, a=1)
    solver = pose(HALF, domain, scalar.u, scalar.local)
    solver.solver.ksp.setMonitor(lambda _, step, __: 1 / (step - 2))
    with pytest.raises(ZeroDivisionError):
        solver.solve()
    solver.solver.ksp.monitorCancel()
    assert error(at_vertices(domain, solver.solve()), scalar.solved(scalar.term(HALF))) < 1e-8


@pytest.mark.parametrize("height", [1, 1e-6])
def test_a_jacobian_that_is_singular_at_the_start_does_not_stop_the_porous_medium(height):
    """The pressure m = u·|u| has no slope where u = 0. A linear solve finds the same m from u."""
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 40)
    before = function(domain, lambda x: height * np.maximum(1 - 4 * x[0] ** 2, 0))
    w = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    w.sub(0).interpolate(before)
    (u, m), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    dt = fem.Constant(domain.mesh, 0.05 / height)
    F = ((u - before) / dt * v + (m - u * abs(u)) * q) * domain.dx
    nl.System(F + nl.term(HALF, m, v), w, domain).solve()
    load = (before - u) / dt * ufl.TestFunction(domain.V) * domain.dx
    alone, _ = unknown(domain)
    nl.System(nl.term(HALF, alone, ufl.TestFunction(domain.V)) - load, alone, domain).solve()
    pressure = w.sub(1).collapse().x.array
    assert 0.5 < WORLD.allreduce(pressure.max(initial=0), max) / height**2 < 1
    gap = fem.assemble_scalar(fem.form((alone - m) ** 2 * domain.dx))
    assert WORLD.allreduce(gap) ** 0.5 < 1e-6 * height**2
