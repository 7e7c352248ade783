"""Terms and systems, against NonlocalProblem, closed forms and the plain assembler."""

import basix.ufl
import dolfinx
import numpy as np
import plain_assembler as plain
import pytest
import ufl
from dolfinx import fem
from tools import WORLD, count_passes, error, function, small_domain

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.linalg import krylov, surrogate

HALF, GRAPH = nl.FractionalLaplacian(0.5), nl.MeanCurvature(0.25)


def sign(x):
    return np.sign(x[0])


def line(h=1 / 12, **keywords):
    return nl.meshes.interval(WORLD, -1, 1, h=h, **keywords)


def at_vertices(domain, u):
    return domain.numbering.gather(u)


class Scalar:
    """local = (a u + b ∂u/∂x − f) v dx. All tests share this form, so that it compiles once."""

    def __init__(self, domain, f=0, a=0, b=0):
        self.domain, self.u, self.v = domain, fem.Function(domain.V), ufl.TestFunction(domain.V)
        self.a, self.b = (fem.Constant(domain.mesh, float(k)) for k in (a, b))
        self.f = function(domain, f if callable(f) else lambda x: f + 0 * x[0])
        self.local = (self.a * self.u + self.b * self.u.dx(0) - self.f) * self.v * domain.dx

    def term(self, operator, **keywords):
        return nl.term(operator, self.u, self.v, **keywords)

    def system(self, terms, **keywords):
        return nl.System(terms + self.local, self.u, self.domain, **keywords)

    def solved(self, terms, **keywords):
        return at_vertices(self.domain, self.system(terms, **keywords).solve())


class Pair:
    """Two components, with the local form (A w − f)·test + ∇μ·∇q + k c³ v."""

    def __init__(self, domain, A, f=(0, 0), diffusion=0, cubic=0, mixed=False):
        element = domain.V.ufl_element()
        element = basix.ufl.mixed_element(2 * [element]) if mixed else ("Lagrange", 1, (2,))
        self.domain, self.W = domain, fem.functionspace(domain.mesh, element)
        self.w, self.f, test = fem.Function(self.W), fem.Function(self.W), ufl.TestFunction(self.W)
        for k, load in enumerate(f):
            self.f.sub(k).interpolate(load if callable(load) else lambda x, a=load: a + 0 * x[0])
        (self.c, self.mu), (self.q, self.v) = ufl.split(self.w), ufl.split(test)
        A, D, k = (fem.Constant(domain.mesh, np.array(a, float)) for a in (A, diffusion, cubic))
        flux = D * ufl.dot(ufl.grad(self.mu), ufl.grad(self.q))
        reaction = ufl.dot(A * self.w - self.f, test) + k * self.c**3 * self.v
        self.local = (reaction + flux) * domain.dx

    def system(self, terms, **keywords):
        return nl.System(self.local + terms, self.w, self.domain, **keywords)

    def values(self):
        return np.array([at_vertices(self.domain, self.w.sub(k)) for k in (0, 1)])


def cahn_hilliard(domain, start, dt=0.01, **keywords):
    """Implicit Euler steps. Before each, the load is set to the last c over dt."""
    pair = Pair(domain, [[1 / dt, 0], [1, 1]], diffusion=1, cubic=-1)
    system = pair.system(-0.05 * nl.term(nl.FractionalLaplacian(0.75), pair.c, pair.v), **keywords)
    pair.w.sub(0).interpolate(start)

    def step():
        pair.f.x.array[::2] = pair.w.x.array[::2] / dt
        system.solve()
        return pair.values()

    return system, step


def masses(domain):
    geometry = domain.geometry
    shares = np.repeat(geometry.volumes * geometry.in_omega, domain.dim + 1) / (domain.dim + 1)
    return np.bincount(geometry.cells.ravel(), shares)


def mass_matrix(domain):
    cells, M = domain.geometry.cells, np.zeros(2 * [len(domain.geometry.points)])
    for cell, length in zip(cells, domain.geometry.volumes * domain.geometry.in_omega):
        M[np.ix_(cell, cell)] += length / 6 * (1 + np.eye(2))
    return M


def plain_matrix(domain, s, boundary="fixed"):
    """Over all vertices of a mesh in 1D."""
    geometry = domain.geometry
    mesh, size = (geometry.points[:, :1], geometry.cells, geometry.in_omega), len(geometry.points)
    assembled = plain.assemble_p1(plain.power(1, s), *mesh, np.zeros(size), boundary, order=10)
    free, A = plain.unknown_vertices(*mesh[1:], boundary), np.zeros((size, size))
    A[np.ix_(free, free)] = assembled.jacobian
    return A


@pytest.mark.parametrize(
    ("operator", "f", "g", "boundary"),
    [
        (nl.FractionalLaplacian(0.75), 1, sign, "fixed"),
        (nl.FractionalLaplacian(0.25), 1, 1e6, "jump"),
        (nl.RegionalLaplacian(0.75), 1, sign, "fixed"),
        (GRAPH, 0, lambda x: 64 * sign(x), "fixed"),
        (GRAPH, 0.5, sign, "jump"),
        (nl.PLaplacian(0.5, 1.5), 1e-5, 0, "fixed"),
        (nl.PLaplacian(0.5, 3), 1, sign, "fixed"),
    ],
)
def test_one_term_is_the_problem(operator, f, g, boundary):
    scalar = Scalar(domain := line(grading=2), f)
    system = scalar.system(scalar.term(operator, g=g), boundary=boundary)
    problem = nl.NonlocalProblem(operator, domain, f=f, g=g, boundary=boundary)
    found, expected = (at_vertices(domain, each.solve()) for each in (system, problem))
    assert np.abs(found - expected).max() < 1e-6 * np.ptp(expected)
    assert len(system.history) <= len(problem.history) + 2
    assert system.num_unknowns == problem.num_unknowns
    assert np.array_equal(system.free_dofs, problem.free_dofs)


@pytest.mark.parametrize("dim", [2, 3])
def test_sum_of_terms_in_the_plane_and_in_space(dim):
    scalar = Scalar(domain := small_domain(dim), f=3)
    found = scalar.solved(scalar.term(HALF, g=1) + 2 * scalar.term(HALF, g=1))
    expected = at_vertices(domain, nl.NonlocalProblem(HALF, domain, f=1, g=1).solve())
    assert error(found, expected) < 1e-8
    inside = nl.apply(HALF, scalar.u, domain).x.array[domain.free_dofs]
    assert inside == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("operator", [HALF, GRAPH, nl.PLaplacian(0.5, 1.5)])
@pytest.mark.parametrize("g", [0, 2])
def test_constant_answer(operator, g):
    scalar = Scalar(line(1 / 4))
    scalar.u.interpolate(lambda x: 1 - x[0] ** 2)
    system = scalar.system(scalar.term(operator, g=g))
    for _ in range(2):
        assert system.solve().x.array == pytest.approx(g, abs=1e-8)


def test_algebra_of_terms_and_constants_read_at_each_solve():
    scalar = Scalar(domain := line(), f=1)
    expected, T, local = scalar.solved(scalar.term(HALF)), scalar.term(HALF), scalar.local
    k, ks = fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, [3.0, 0.5])
    for F in (
        local + T,
        local - (-T),
        sum([T * 0.5, local, np.float64(0.5) * T]),
        4 * T - 3 * T + local,
        ks[1] * T / (k / 2) + local,
        -(T + local),
    ):
        scalar.u.x.array[:] = 0
        assert error(at_vertices(domain, nl.System(F, scalar.u, domain).solve()), expected) < 1e-8
    system = scalar.system(k**2 * T)
    for k.value in (2, 0.1):
        assert error(k.value**2 * at_vertices(domain, system.solve()), expected) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_coupled_species_against_the_plain_assembler(options, monkeypatch):
    """With two orders, a term across the components, a collar, and a condition inside Ω."""
    monkeypatch.setattr(surrogate.fitted, "MOST_FACTORED_ALONE", 0)  # the ranks share the factors
    domain, A = line(1 / 3, collar=0.5), [[1, -2], [0.5, 3]]
    pair, x = Pair(domain, A, f=(1, lambda x: x[0]), mixed=True), domain.geometry.points[:, 0]
    rough, smooth = nl.FractionalLaplacian(0.25), nl.FractionalLaplacian(0.75)
    terms = nl.term(rough, pair.c, pair.q) + nl.term(smooth, pair.w.sub(1), pair.v)
    middle = dolfinx.mesh.locate_entities(domain.mesh, 0, lambda x: abs(x[0]) < 1e-9)
    domain.mesh.topology.create_connectivity(0, 1)
    dofs = fem.locate_dofs_topological(pair.W.sub(1), 0, middle)
    bc = fem.dirichletbc(0.3, dofs, pair.W.sub(1))
    terms += 0.2 * nl.term(rough, pair.mu, pair.q)
    system = pair.system(terms, bcs=[bc], assembly_tol=1e-8, petsc_options=options)
    system.solve()

    M, R, S = mass_matrix(domain), plain_matrix(domain, 0.25), plain_matrix(domain, 0.75)
    J = np.kron(A, M) + np.block([[R, 0.2 * R], [0 * S, S]])
    is_inside, is_middle = abs(x) < 1 - 1e-9, abs(x) < 1e-9
    free, expected = np.r_[is_inside, is_inside & ~is_middle], np.r_[0 * x, 0.3 * is_middle]
    load = np.r_[M.sum(axis=1), M @ x] - J @ expected
    expected[free] = np.linalg.solve(J[np.ix_(free, free)], load[free])
    assert error(pair.values().ravel(), expected) < 1e-6
    assert system.num_unknowns == free.sum()
    assert system.restrict(pair.w.x.petsc_vec).array_r == pytest.approx(
        pair.w.x.array[system.free_dofs]
    )


def test_crank_nicolson_assembles_and_factors_once(monkeypatch):
    """A step multiplies the first mode by (1 − λτ/2)/(1 + λτ/2), above the constant g."""
    domain, tau = line(), 0.2
    (eigenvalue,), (mode,) = nl.eigenpairs(HALF, domain)
    scalar, before = Scalar(domain, a=1 / tau), fem.Function(domain.V)
    scalar.u.x.array[:] = 2 + mode.x.array
    old = nl.term(nl.FractionalLaplacian(0.5), before, scalar.v, g=2)
    system, passes = scalar.system((scalar.term(HALF, g=2) + old) / 2), count_passes(monkeypatch)
    factorisations, set_up = [], krylov.Krylov.new_preconditioner
    monkeypatch.setattr(
        krylov.Krylov, "new_preconditioner", lambda *a: factorisations.append(1) or set_up(*a)
    )
    for _ in range(3):
        before.x.array[:], scalar.f.x.array[:] = scalar.u.x.array, scalar.u.x.array / tau
        system.solve()
    gain = (1 - eigenvalue * tau / 2) / (1 + eigenvalue * tau / 2)
    assert error(scalar.u.x.array - 2, gain**3 * mode.x.array) < 1e-6
    assert passes == [True]
    assert len(factorisations) == 1
    with pytest.warns(UserWarning, match="Each term needs its own g"):
        scalar.solved(scalar.term(HALF, g=2) + nl.term(HALF, before, scalar.v))


def test_explicit_term_of_a_graph():
    """A graph at rest stays there under an explicit step, with g read anew from a Constant."""
    scalar = Scalar(domain := line(), a=1)
    g = fem.Constant(domain.mesh, 0.0)
    rest = nl.NonlocalProblem(GRAPH, domain, f=0.5, g=3).solve()
    system = scalar.system(nl.term(GRAPH, rest, scalar.v, g=g))
    g.value, scalar.f.x.array[:] = 3, rest.x.array + 0.5
    assert error(system.solve().x.array - 3, rest.x.array - 3) < 1e-4


def test_two_graphs_that_pull_at_each_other():
    """By symmetry μ = −c, and the pull is a reaction."""
    domain = line(grading=2)
    pair, scalar = Pair(domain, [[1, -1], [-1, 1]]), Scalar(domain, a=2)
    upper = nl.term(GRAPH, pair.c, pair.q, g=lambda x: 4 * sign(x))
    pair.system(upper + nl.term(GRAPH, pair.mu, pair.v, g=lambda x: -4 * sign(x))).solve()
    expected = scalar.solved(scalar.term(GRAPH, g=lambda x: 4 * sign(x)))
    assert error(pair.values(), [expected, -expected]) < 1e-6


@pytest.mark.parametrize(("boundary", "collar"), [("fixed", 0), ("neumann", 0.25)])
def test_cahn_hilliard_keeps_its_mass_and_separates(boundary, collar):
    domain = line(collar=collar)

    def start(x):
        return 0.2 * np.sin(np.pi * x[0] ** 3 + np.pi * x[0] ** 2) * (1 - x[0] ** 2)

    _, step = cahn_hilliard(domain, start, boundary=boundary)
    first, *_, last = (step()[0] for _ in range(8))
    assert masses(domain) @ last == pytest.approx(masses(domain) @ first, abs=1e-9)
    assert abs(masses(domain) @ first) > 0.01
    assert masses(domain) @ last**2 > 1.2 * masses(domain) @ first**2


@pytest.mark.parallel
def test_pure_neumann_has_mean_zero_or_is_refused():
    domain = line(1 / 3, collar=0.5)
    scalar, x = Scalar(domain, f=lambda x: x[0]), domain.geometry.points[:, 0]
    scalar.u.x.array[:] = 5
    system = scalar.system(scalar.term(HALF), boundary="neumann", assembly_tol=1e-8)
    found, M = at_vertices(domain, system.solve()), mass_matrix(domain)
    expected = np.linalg.lstsq(plain_matrix(domain, 0.5, "neumann"), M @ x, rcond=1e-9)[0]
    assert error(found, expected - masses(domain) @ expected / 2) < 1e-6
    scalar.f.x.array[:] += 0.01
    with pytest.raises(ValueError, match="must balance"):
        system.solve()
    assert np.array_equal(at_vertices(domain, scalar.u), found)
    scalar.a.value = 1  # which fixes the constant
    assert masses(domain) @ at_vertices(domain, system.solve()) == pytest.approx(0.02)


def test_constant_that_two_species_share():
    pair = Pair(domain := line(), [[1, -1], [-1, 1]], f=(1, -1))
    terms = nl.term(HALF, pair.c, pair.q) + nl.term(GRAPH, pair.mu, pair.v)
    pair.system(terms, boundary="neumann").solve()
    assert error(pair.values(), np.outer([0.5, -0.5], np.ones(len(masses(domain))))) < 1e-8


def test_constant_that_only_a_cubic_term_fixes():
    """At the start, u = 0, the Jacobian does not show it."""
    pair = Pair(line(), [[0, 0], [0, 0]], f=(0, 8), diffusion=1, cubic=1)
    pair.system(nl.term(HALF, pair.c, pair.v), boundary="neumann").solve()
    assert pair.values()[0] == pytest.approx(2)


def test_bar_with_a_free_end():
    """The collar is wider than the horizon, so some of its vertices have no equation."""
    errors = []
    for horizon in (0.1, 0.05):
        domain = nl.meshes.interval(WORLD, 0, 1, h=horizon / 4, collar=0.3)
        scalar, x = Scalar(domain, f=1), domain.geometry.points[:, 0]
        term = scalar.term(nl.NonlocalDiffusion(horizon))
        found = scalar.solved(term, boundary="neumann", dirichlet=lambda x: x[0] < 0)
        errors.append(np.abs(found - (x - x**2 / 2))[domain.geometry.touches_omega].max())
    assert found[-1] == pytest.approx(0.5, abs=0.05)
    assert errors[1] < min(0.6 * errors[0], 0.05)
    everywhere = term - scalar.v * ufl.dx
    with pytest.raises(ValueError, match="has a load but does not depend on u"):
        nl.System(everywhere, scalar.u, domain, boundary="neumann").solve()


def test_fredholm_equation_with_an_unsymmetric_kernel():
    """The solution of u − ∫x y² u(y) dy = 1 + x/3 is 1 + x, which the elements hold exactly."""
    kernel = nl.IntegralOperator(lambda x, y: x[0] * y[0] ** 2)
    scalar = Scalar(domain := line(collar=0.25), f=lambda x: 1 + x[0] / 3, a=1)
    found = scalar.solved(-scalar.term(kernel))
    x, is_inside = domain.geometry.points[:, 0], domain.geometry.touches_omega
    assert found[is_inside] == pytest.approx(1 + x[is_inside], abs=1e-7)
    image = at_vertices(domain, nl.apply(kernel, scalar.u, domain))
    assert image[domain.geometry.is_interior] == pytest.approx(
        2 / 3 * x[domain.geometry.is_interior], abs=1e-7
    )


@pytest.mark.parametrize("model", ["advection", "Cahn–Hilliard"])
def test_krylov_steps_hardly_grow_with_the_mesh(model):
    def steps(h, **keywords):
        if model == "advection":
            scalar = Scalar(line(h), f=1, b=1)
            system = scalar.system(scalar.term(nl.FractionalLaplacian(0.25)), **keywords)
            system.solve()
        else:
            system, step = cahn_hilliard(line(h), lambda x: np.sin(np.pi * x[0]) / 2, **keywords)
            step()
        assert system.storage == ("hierarchical" if h < 1e-3 else "dense")
        return max(step.linear_iterations for step in system.history)

    assert steps(1 / 1200) <= min(steps(1 / 100) + 3, 20)


def test_field_split_and_a_callback():
    options = {"pc_type": "fieldsplit"}
    pair, seen = Pair(line(), [[1, -1], [2, 1]], f=(1, 0), cubic=1), []
    terms = nl.term(HALF, pair.c, pair.q) + nl.term(HALF, pair.mu, pair.v)
    pair.system(terms).solve()
    expected, pair.w.x.array[:] = pair.values(), 0
    system = pair.system(terms, petsc_options=options)
    with pytest.raises(ZeroDivisionError):
        system.solve(callback=lambda _: 1 / 0)
    system.solve(callback=lambda system: seen.append(len(system.history)))
    assert error(pair.values(), expected) < 1e-7
    assert seen == list(range(1, system.solver.getIterationNumber() + 1))
    pair.w.x.array[:] = 0
    with pytest.raises(nl.ConvergenceError, match="MAX_IT after 1 steps"):
        pair.system(terms, petsc_options={"snes_max_it": 1}).solve()


def test_apply_against_closed_forms():
    domain = line(1 / 100, collar=0.2)
    u = function(domain, lambda x: x[0] ** 2)
    image = nl.apply(nl.NonlocalDiffusion(0.1), u, domain)
    assert at_vertices(domain, image) == pytest.approx(-2 * domain.geometry.is_interior, abs=1e-4)
    u.interpolate(nl.exact.ball_solution(0.5, 1))
    centre = nl.analysis.point_values(nl.apply(HALF, u, domain), domain, [[0], [0.5]])
    assert centre == pytest.approx(1, abs=2e-3)
    curvature = nl.analysis.mean_curvature(u, domain, 0.25, g=sign, boundary="jump")
    image = nl.apply(GRAPH, u, domain, g=sign, boundary="jump")
    assert error(image.x.array, curvature.x.array) < 1e-12


def test_bad_terms():
    pair = Pair(domain := line(), np.eye(2))
    T, x = nl.term(HALF, pair.c, pair.q), ufl.SpatialCoordinate(domain.mesh)
    for job, message in [
        (lambda: nl.term(0.5, pair.c, pair.q), "operator must be"),
        (lambda: nl.term(HALF, pair.c**2, pair.q), "several terms"),
        (lambda: nl.term(HALF, ufl.TrialFunction(domain.V), pair.q), "no trial function"),
        (lambda: nl.term(HALF, pair.c, pair.mu), "v must be a test function"),
        (lambda: nl.term(HALF, pair.w, pair.q), "must be scalar"),
        (lambda: x[0] * T, "operator's coefficient"),
        (lambda: T * domain.dx, "takes no measure"),
        (lambda: T + pair.c * pair.q, "dx missing"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            job()


@pytest.mark.parallel
def test_bad_systems():
    pair, scalar = Pair(domain := line(), np.eye(2)), Scalar(domain)
    T, zero = scalar.term(HALF), fem.Constant(domain.mesh, 0.0)
    ends = fem.locate_dofs_geometrical(domain.V, lambda x: abs(x[0]) > 1 - 1e-9)
    bc, quadratic = fem.dirichletbc(1.0, ends, domain.V), fem.functionspace(domain.mesh, ("P", 2))
    for job, message in [
        (lambda: nl.System(T, fem.Function(quadratic), domain), "real scalar P1"),
        (lambda: nl.System(T, fem.Function(domain.V), domain), "does not contain u"),
        (lambda: nl.System(T, pair.w.sub(0), domain), "whole Function"),
        (lambda: nl.System(T, pair.w, domain), "from the space of u"),
        (lambda: nl.System(T, scalar.u, line()), "another mesh"),
        (lambda: nl.System(nl.term(HALF, pair.c, pair.q), pair.w, domain), "for component 1"),
        (lambda: pair.system(nl.term(HALF, pair.c, pair.q), bcs=[bc]), "not on the space of u"),
        (lambda: scalar.solved(T, bcs=[bc]), "contradicts the g"),
        (lambda: scalar.solved(T + scalar.term(GRAPH, g=1)), "different g"),
        (lambda: scalar.solved(T / zero), "factor of the term"),
        (
            lambda: scalar.solved(scalar.term(nl.IntegralOperator(lambda x, y: x[0]), g=1)),
            "takes no g",
        ),
        (lambda: setattr(scalar.system(T), "bcs", [bc]), "cannot be changed"),
        (lambda: nl.NonlocalProblem(HALF, domain, u=scalar.u, F=T), "need a System"),
    ]:
        with pytest.raises((TypeError, ValueError, AttributeError), match=message):
            job()
    with pytest.warns(UserWarning, match="left out of the equations on ∂Ω"):
        pair.system(nl.term(HALF, pair.c, pair.q) + nl.term(HALF, pair.c, pair.v))


def test_cahn_hilliard_demo(run):
    _, energies, mass = np.transpose(run("cahn_hilliard").rows)
    assert (np.diff(energies) < 0).all()
    assert mass == pytest.approx(mass[0], abs=1e-9)


def test_neural_field_demo(run):
    demo = run("neural_field")
    assert demo.width == pytest.approx(demo.exact_width, rel=0.02)
