"""How iterations end: at a constant, after an error, by a user's own test, or in a stall."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc
from tools import WORLD, annulus_problem, count_passes, error, function, small_domain, values_of

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.support.calibration import iteration

GRAPH, HALF = nl.MeanCurvature(0.25), nl.FractionalLaplacian(0.5)


@pytest.fixture(autouse=True)
def rough_steps_on_any_mesh(monkeypatch):
    monkeypatch.setattr(iteration, "ROUGH_FROM", (0, 0, 0))


def hill(domain, base=0.0):
    return function(domain, lambda x: base + 1 - x[0] ** 2)


@pytest.mark.parametrize("operator", [GRAPH, HALF, nl.PLaplacian(0.5, 3), nl.PLaplacian(0.5, 1.5)])
@pytest.mark.parametrize("g", [0, 0.3])
@pytest.mark.parametrize("kind", ["plain", "bounded", "local", "flow"])
def test_a_constant_answer_converges(operator, g, kind):
    domain = small_domain(1)
    u, constant, keywords = hill(domain, g), fem.Constant(domain.mesh, float(g)), {}
    if kind == "bounded":
        keywords = {"bounds": (-1, None)}
    if kind == "local":
        keywords = {"F": (u - constant) * ufl.TestFunction(domain.V) * domain.dx}
    problem = nl.NonlocalProblem(operator, domain, g=g, u=u, **keywords)
    flows = kind == "flow" and getattr(operator, "p", 2) <= 2
    (nl.GradientFlow(problem, tau=1, max_steps=200) if flows else problem).solve()
    assert np.abs(u.x.array - g).max() <= (1e-6 if flows else 1e-8)


def test_a_constant_that_a_load_holds_up():
    domain = small_domain(1)
    u = hill(domain)
    F = 3 * u * ufl.TestFunction(domain.V) * domain.dx
    nl.NonlocalProblem(HALF, domain, f=0.9, g=0.3, u=u, F=F).solve()
    assert u.x.array == pytest.approx(0.3, abs=1e-8)


def test_a_tiny_answer_is_not_taken_for_zero():
    domain = small_domain(1)
    tiny = nl.NonlocalProblem(GRAPH, domain, f=1e-12, u=hill(domain)).solve()
    small = nl.NonlocalProblem(GRAPH, domain, f=1e-6).solve()
    assert error(1e6 * tiny.x.array, small.x.array) < 1e-6


@pytest.mark.parametrize("how", ["option", "python"])
@pytest.mark.parametrize("kind", ["graph", "p = 1.5"])
def test_a_users_own_convergence_test_gives_the_same_answer(kind, how):
    def problem(**keywords):
        if kind == "graph":
            return annulus_problem(1 / 4, **keywords)
        return nl.NonlocalProblem(nl.PLaplacian(0.5, 1.5), small_domain(1), f=1, **keywords)

    own = problem(petsc_options={"snes_convergence_test": "default"} if how == "option" else {})
    if how == "python":
        own.solver.setConvergenceTest(lambda snes, step, norms: 2 * (norms[2] < 1e-8))
    assert error(own.solve().x.array, problem().solve().x.array) < 1e-5
    assert own.history


@pytest.mark.parallel
def test_a_problem_survives_its_failures():
    options = {"snes_error_if_not_converged": True, "ksp_error_if_not_converged": True}
    domain = small_domain(1)
    problem = nl.NonlocalProblem(GRAPH, domain, f=5, petsc_options=options)
    with pytest.raises(nl.IncompatibleDataError):
        problem.solve()
    problem.f, problem.u.x.array[:] = 0.5, 0
    problem.solver.ksp.setTolerances(max_it=1)
    with pytest.raises(nl.ConvergenceError, match="KSP_DIVERGED"):
        problem.solve()
    problem.solver.ksp.setTolerances(max_it=1000)

    def failing(*_):
        raise ZeroDivisionError

    problem.solver.setMonitor(failing)
    with pytest.raises((ZeroDivisionError, PETSc.Error)):
        problem.solve()
    problem.solver.monitorCancel()
    expected = values_of(domain, nl.NonlocalProblem(GRAPH, domain, f=0.5).solve())
    assert error(values_of(domain, problem.solve()), expected) < 1e-6


@pytest.mark.parallel
def test_too_large_a_load_over_an_obstacle():
    domain = small_domain(1)
    with pytest.raises(nl.IncompatibleDataError):
        nl.NonlocalProblem(GRAPH, domain, f=10, bounds=(0, None)).solve()
    under_a_lid = nl.NonlocalProblem(GRAPH, domain, f=10, bounds=(None, 20)).solve()
    assert values_of(domain, under_a_lid).max() == 20


def test_a_stall_says_what_to_try():
    """u² + 1 pulls one way whatever u is, so there is no solution."""
    domain = small_domain(1)
    u = fem.Function(domain.V)
    F = 10 * (u**2 + 1) * ufl.TestFunction(domain.V) * domain.dx
    with pytest.raises(nl.ConvergenceError, match=r"stalled.*assembly_tol"):
        nl.NonlocalProblem(HALF, domain, u=u, F=F, petsc_options={"snes_max_it": 40}).solve()


def test_assigned_attributes_are_honoured_or_refused():
    domain = small_domain(1)
    problem = nl.NonlocalProblem(HALF, domain, f=1)
    problem.solve()
    problem.operator = GRAPH
    expected = nl.NonlocalProblem(GRAPH, domain, f=1).solve().x.array
    assert error(problem.solve().x.array, expected) < 1e-6 and problem.c == pytest.approx(4)
    for name in ("domain", "bounds", "assembly_tol", "boundary", "petsc_options"):
        with pytest.raises(AttributeError, match="new NonlocalProblem"):
            setattr(problem, name, None)

    flow = nl.GradientFlow(nl.NonlocalProblem(HALF, domain, f=1), tau=0.01)
    flow.max_steps = 3
    with pytest.raises(nl.ConvergenceError, match="in 3 steps"):
        flow.solve()


def test_data_that_contain_the_unknown_get_a_warning():
    domain = small_domain(1)
    u = fem.Function(domain.V)
    with pytest.warns(UserWarning, match=r"f contains u.*belongs in F"):
        nl.NonlocalProblem(HALF, domain, u=u, f=1 - u**3).solve()


@pytest.mark.parametrize("tol", [1e-4, 1e-5, 1e-8])
@pytest.mark.parametrize("boundary", ["fixed", "jump"])
def test_rough_steps_end_within_the_tolerance(boundary, tol):
    """A limit on the steps keeps Newton's method at the full tolerance."""
    domain = nl.meshes.disk(WORLD, 1, h=0.4, grading=1.5)
    correctored, plain = (
        nl.NonlocalProblem(
            GRAPH, domain, f=1.5, boundary=boundary, assembly_tol=tol, petsc_options=options
        ).solve()
        for options in ({}, {"snes_max_it": 100})
    )
    assert np.abs(correctored.x.array - plain.x.array).max() < tol * plain.x.array.max()


@pytest.mark.parallel
def test_rough_steps_take_two_corrections_on_any_number_of_ranks(monkeypatch):
    passes, problem = count_passes(monkeypatch), annulus_problem(1 / 6)
    found = values_of(problem.domain, problem.solve())
    assert (sum(passes), passes.count(False)) == (len(problem.history), 2)
    assert (np.diff([step.energy for step in problem.history]) < 1e-6).all()
    alone = annulus_problem(1 / 6, comm=MPI.COMM_SELF)
    assert error(found, values_of(alone.domain, alone.solve())) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_extrapolated_last_step_agrees_with_a_pass(monkeypatch, storage):
    """The matrix that predicts the residual must do so without the local term."""

    def solved():
        domain = nl.meshes.disk(WORLD, 1, h=1 / 6)
        u, v = fem.Function(domain.V), ufl.TestFunction(domain.V)
        keywords = {"storage": storage, "petsc_options": {"snes_stol": 1e-10}}
        problem = nl.NonlocalProblem(GRAPH, domain, u=u, f=1, F=u**3 * v * domain.dx, **keywords)
        passes.clear()
        return values_of(domain, problem.solve()), problem.history, len(passes)

    passes = count_passes(monkeypatch)
    found, history, count = solved()
    monkeypatch.setattr(iteration, "NEGLIGIBLE_SHARE", -1)
    expected, full_history, full_count = solved()
    assert count < full_count and len(history) == len(full_history)
    assert error(found, expected) < 1e-12
    assert history[-1].energy == pytest.approx(full_history[-1].energy, rel=1e-10)
    assert history[-1].residual_norm == pytest.approx(full_history[-1].residual_norm, abs=1e-9)
