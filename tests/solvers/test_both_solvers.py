"""A System does what a problem does, and a problem gets a system's preconditioner."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from test_systems import GRAPH, HALF, Pair, Scalar, at_vertices, line, sign
from tools import WORLD, annulus_problem, count_passes, error, function, local_matrix, matrix_of

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.support.calibration import iteration


def obstacle(x):
    return 0.5 - 4 * x[0] ** 2


@pytest.mark.parallel
@pytest.mark.parametrize("operator", [HALF, GRAPH, nl.PLaplacian(0.5, 3)], ids=str)
@pytest.mark.parametrize("factor", [1, -1e-9])
def test_bounds_whatever_the_sign_of_the_residual(operator, factor):
    scalar = Scalar(domain := line(), f=-1, a=1, b=0.5)
    F = factor * (scalar.term(operator) + scalar.local)
    found = at_vertices(domain, nl.System(F, scalar.u, domain, bounds=(obstacle, None)).solve())
    scalar.u.x.array[:] = 0
    c = nl.NonlocalForm(operator, domain).c
    problem = nl.NonlocalProblem(
        operator, domain, u=scalar.u, F=c * scalar.local, bounds=(obstacle, None)
    )
    assert error(found, at_vertices(domain, problem.solve())) < 1e-6
    gaps = (found - obstacle(domain.geometry.points.T))[domain.geometry.is_interior]
    assert gaps.min() == 0 and gaps.max() > 1


@pytest.mark.parallel
def test_a_bound_on_one_of_two_components():
    pair, scalar = Pair(domain := line(), [[1, 0], [-1, 1]], f=(1, 0)), Scalar(domain, f=1, a=1)
    upper = fem.Function(pair.W)
    upper.x.array[::2], upper.x.array[1::2] = 0.3, np.inf
    terms = nl.term(HALF, pair.c, pair.q) + nl.term(HALF, pair.mu, pair.v)
    pair.system(terms, bounds=(None, upper)).solve()
    first = scalar.solved(scalar.term(HALF), bounds=(None, 0.3))
    scalar.f.x.array[:] = scalar.u.x.array
    assert first.max() == 0.3
    assert error(pair.values(), [first, scalar.solved(scalar.term(HALF))]) < 1e-8
    with pytest.raises(TypeError, match="a Function in the space of u"):
        pair.system(terms, bounds=(None, 0.3)).solve()


def test_cahn_hilliard_with_a_double_obstacle():
    """The bounds act on the equation of the chemical potential, so the mass is kept."""
    pair = Pair(domain := line(), [[100, 0], [1, 1]], diffusion=1)
    pair.w.sub(0).interpolate(lambda x: 0.1 + 0.85 * np.sin(np.pi * x[0] / 2))
    lower, upper = fem.Function(pair.W), fem.Function(pair.W)
    upper.x.array[::2], upper.x.array[1::2] = 1, np.inf
    lower.x.array[:] = -upper.x.array
    term = -0.05 * nl.term(nl.FractionalLaplacian(0.75), pair.c, pair.v)
    system, mass = pair.system(term, boundary="neumann", bounds=(lower, upper)), []
    for _ in range(10):
        pair.f.x.array[::2] = 100 * pair.w.x.array[::2]
        system.solve()
        mass.append(fem.assemble_scalar(fem.form(pair.c * domain.dx)))
    assert mass == pytest.approx([0.2] * 10, abs=1e-8)
    assert pair.values()[0].max() == 1 and pair.values()[0].min() >= -1


@pytest.mark.parallel
def test_rough_steps_and_the_jump_of_a_system(monkeypatch):
    monkeypatch.setattr(iteration, "ROUGH_FROM", (0, 0, 0))
    passes, problem = count_passes(monkeypatch), annulus_problem(1 / 4, boundary="jump")
    problem.solve()
    of_problem, domain = passes.copy(), problem.domain
    u, v = fem.Function(domain.V), ufl.TestFunction(domain.V)
    system = nl.System(nl.term(GRAPH, u, v, g=problem.g), u, domain, boundary="jump")
    system.solve()
    assert passes == 2 * of_problem and False in of_problem
    assert error(system.jump().values, problem.jump().values) < 1e-9
    assert "solved in" in repr(system) and "MeanCurvature" in repr(problem)


def test_a_system_proves_that_no_graph_exists():
    scalar = Scalar(domain := line())
    system = nl.System(3 * scalar.term(GRAPH) - 15 * scalar.v * domain.dx, scalar.u, domain)
    ratios, w = [], fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    p, q = ufl.TestFunctions(w.function_space)
    F = nl.term(HALF, w[0], p) + nl.term(GRAPH, w[1], q) + ((w[0] - w[1]) * p - 5 * q) * domain.dx
    for solver in (system, nl.System(F, w, domain), nl.NonlocalProblem(GRAPH, domain, f=5)):
        with pytest.raises(nl.IncompatibleDataError) as caught:
            solver.solve()
        ratios.append(caught.value.ratio)
    assert ratios == pytest.approx([ratios[-1]] * 3, rel=1e-6)


def test_the_flow_of_a_system():
    scalar = Scalar(line(), f=0.5, a=1)
    expected = scalar.solved(scalar.term(GRAPH, g=sign))
    scalar.u.x.array[:] = 0
    flowed = nl.GradientFlow(scalar.system(scalar.term(GRAPH, g=sign)), tau=10).solve()
    assert error(at_vertices(scalar.domain, flowed), expected) < 1e-4
    with pytest.raises(ValueError, match="one term"):
        nl.GradientFlow(scalar.system(scalar.term(GRAPH) + scalar.term(HALF)), tau=1)


def test_a_problem_with_advection_takes_few_krylov_steps():
    scalar = Scalar(domain := line(1 / 300), f=1, b=1)
    problem = nl.NonlocalProblem(nl.FractionalLaplacian(0.25), domain, u=scalar.u, F=scalar.local)
    problem.solve()
    assert max(step.linear_iterations for step in problem.history) <= 15


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
@pytest.mark.parametrize(
    ("b", "keywords"),
    [
        *((b, {"preconditioner": x}) for b in (0, 3) for x in ("jacobi", "multigrid", "bpx")),
        (3, {"preconditioner": "multigrid", "petsc_options": {"mg_levels_ksp_max_it": 3}}),
        (3, {"petsc_options": {"pc_type": "gamg"}}),
    ],
    ids=str,
)
def test_transposed_solves_with_every_preconditioner(storage, b, keywords):
    """⟨A⁻ᵀy, x⟩ = ⟨y, A⁻¹x⟩, and with advection A⁻ᵀy is far from A⁻¹y."""
    scalar = Scalar(domain := nl.meshes.refine(line(1 / 20)), f=1, b=b)
    problem = nl.NonlocalProblem(
        HALF, domain, u=scalar.u, F=scalar.local, storage=storage, **keywords
    )
    problem.solve()
    x, y = (
        domain.interior.vector(function(domain, f).x.array[domain.free_dofs])
        for f in (obstacle, sign)
    )
    forward, backward = x.duplicate(), x.duplicate()
    problem.solver.ksp.solve(x, forward)
    problem.solver.ksp.solveTranspose(y, backward)
    assert abs(backward.dot(x) - y.dot(forward)) < 1e-8 * backward.norm() * x.norm()
    problem.solver.ksp.solve(y, forward)
    assert ((forward - backward).norm() > 0.5 * forward.norm()) == bool(b)


@pytest.mark.parallel
@pytest.mark.parametrize("boundary", ["fixed", "jump"])
def test_a_system_is_saved_whole(shared_path, boundary):
    domain = line(1 / 4, collar=0.5)
    P1, vector = domain.V.ufl_element(), basix.ufl.element("P", "interval", 1, shape=(2,))
    w = fem.Function(fem.functionspace(domain.mesh, basix.ufl.mixed_element([P1, vector])))
    v = ufl.TestFunction(w.function_space)
    F = nl.term(GRAPH, w[0], v[0], g=sign) + nl.term(GRAPH, w[2], v[2], g=2)
    system = nl.System(F + (w[1] - w[0]) * v[1] * domain.dx, w, domain, boundary=boundary)
    with pytest.warns(UserWarning, match="not a solution"):
        nl.io.save(shared_path / "w.npz", system)
    system.solve()
    nl.io.save(shared_path / "w.npz", system)
    nl.io.export(shared_path / "w.xdmf", system)
    result = nl.io.load(WORLD, shared_path / "w.npz", domain=domain)
    assert result.u.ufl_element() == w.ufl_element() and result.converged
    assert np.array_equal(result.u.x.array, w.x.array) and result.history == system.history
    assert result.missing == ("F",) and "System" in repr(result)
    assert all(f'"u_{k}"' in (shared_path / "w.xdmf").read_text() for k in range(3))
    with pytest.raises(ValueError, match=r"System\(F, result.u"):
        result.problem()
    if boundary == "jump":
        assert np.array_equal(result.jump().values, system.jump().values)
        assert system.jump().values[1] > 0.01 and system.jump(2).values == pytest.approx(0)
    for source in (system, result):
        with pytest.raises(ValueError, match="continuous"):
            source.jump(1)
        with pytest.raises(ValueError, match="from 0 to 2"):
            source.jump(3)


def test_ufl_names_what_it_cannot_do_with_a_term():
    scalar = Scalar(line())
    F = scalar.term(HALF) + scalar.local
    for job in (
        ufl.derivative,
        ufl.action,
        lambda F, _: ufl.lhs(F),
        lambda F, _: fem.assemble_vector(fem.form(F)),
    ):
        with pytest.raises((AttributeError, ValueError), match="nonlocal term"):
            job(F, scalar.u)


@pytest.mark.parallel
@pytest.mark.parametrize("operator", [HALF, GRAPH], ids=str)
def test_a_dense_jacobian_with_a_local_term_is_dense_and_current(operator):
    scalar = Scalar(domain := line(), f=1)
    problem = nl.NonlocalProblem(operator, domain, u=scalar.u, F=scalar.local, storage="dense")
    for scalar.a.value, scalar.b.value in ((1, 2), (5, 0), (0, 0)):
        problem.solve()
        jacobian = problem.solver.getJacobian()[0]
        expected = matrix_of(domain, nl.NonlocalForm(operator, domain).jacobian(scalar.u))
        expected += local_matrix(domain, lambda w, v: (scalar.a * w + scalar.b * w.dx(0)) * v)
        assert "dense" in jacobian.getType() and error(matrix_of(domain, jacobian), expected) < 1e-4
