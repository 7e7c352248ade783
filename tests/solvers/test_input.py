"""Bad input gets one clear message on every rank, and PETSc options reach one solver only."""

import sys

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from tools import WORLD, error, small_domain, sticky_problem, values_of

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.support.compat import cell_partitioner

pytestmark = pytest.mark.parallel
GRAPH, HALF = nl.MeanCurvature(0.25), nl.FractionalLaplacian(0.5)


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: nl.MeanCurvature(0.5), ValueError, "s must"),
        (lambda: nl.MeanCurvature(0), ValueError, "s must"),
        (lambda: nl.MeanCurvature(np.nan), ValueError, "s must"),
        (lambda: nl.MeanCurvature("0.2"), TypeError, "s must"),
        (lambda: nl.FractionalLaplacian(1), ValueError, "s must"),
        (lambda: nl.FractionalLaplacian(0.5, horizon=0), ValueError, "horizon"),
        (lambda: nl.FractionalLaplacian(0.5, weight=np.exp), ValueError, "finite horizon"),
        (lambda: nl.FractionalLaplacian(0.5, 1, lambda t: t - 0.5), ValueError, "weight"),
        (lambda: nl.PLaplacian(0.5, 1), ValueError, "p must"),
        (lambda: nl.NonlocalDiffusion(0.1, "tent"), ValueError, "kernel"),
    ],
)
def test_bad_operators(make, kind, message):
    with pytest.raises(kind, match=message):
        make()


def raw_mesh(points, cells, degree=1):
    points, cells = np.array(points, float), np.array(cells, np.int64)
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=points.shape[1:])
    own = slice(None if WORLD.rank == 0 else 0)
    shape = ufl.Mesh(element)
    return dolfinx.mesh.create_mesh(WORLD, cells[own], shape, points[own], cell_partitioner())


def square(**keywords):
    return dolfinx.mesh.create_unit_square(WORLD, 3, 3, **keywords)


CORNERS = [[0, 0], [1, 0], [0, 1]]
BAD_MESHES = {
    "quadrilateral": lambda: square(cell_type=dolfinx.mesh.CellType.quadrilateral),
    "float32": lambda: square(dtype=np.float32),
    "zero volume": lambda: raw_mesh([*CORNERS, [2, 0]], [[0, 1, 2], [0, 1, 3]]),
    "curved": lambda: raw_mesh([*CORNERS, [0.6, 0.6], [0, 0.5], [0.5, 0]], [range(6)], degree=2),
    "surface in 3D": lambda: raw_mesh([[0, 0, 0], [1, 0, 0], [0, 1, 1]], [[0, 1, 2]]),
}


@pytest.mark.parametrize("cause", BAD_MESHES)
def test_bad_meshes(cause):
    mesh = BAD_MESHES[cause]()
    with pytest.raises(ValueError, match=cause):
        nl.Domain(mesh)


def test_duplicate_cells_are_caught_before_the_partitioner_aborts():
    with pytest.raises(ValueError, match="duplicate"):
        nl.meshes.from_arrays(WORLD, CORNERS, [[0, 1, 2], [1, 2, 0]])


def test_empty_omega():
    with pytest.raises(ValueError, match="Ω is empty"):
        nl.Domain(square(), lambda x: x[0] > 2)


def test_bad_functions():
    domain = nl.Domain(square())
    for mesh, element, message in [
        (domain.mesh, ("Lagrange", 2), "P1"),
        (domain.mesh, ("Lagrange", 1, (2,)), "scalar"),
        (square(), ("Lagrange", 1), "another mesh"),
    ]:
        u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        with pytest.raises(ValueError, match=message):
            nl.NonlocalProblem(GRAPH, domain, u=u)
        with pytest.raises(ValueError, match=message):
            nl.NonlocalForm(HALF, domain).jacobian(u)


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"g": lambda x: np.where(x[0] > 0, np.nan, 0)}, ValueError, "g .*NaN"),
        ({"f": np.inf}, ValueError, "f .*infinite"),
        ({"assembly_tol": 0}, ValueError, "assembly_tol"),
        ({"storage": "H2"}, ValueError, "storage"),
        ({"storage": "sparse"}, ValueError, "finite horizon"),
        ({"preconditioner": "bpx"}, ValueError, "hierarchy"),
        ({"storage": "hierarchical", "petsc_options": {"pc_type": "lu"}}, ValueError, "entries"),
        ({"bounds": (1, 0)}, ValueError, "bounds"),
        ({"bounds": 1}, TypeError, "pair"),
        ({"petsc_options": "-ksp_type cg"}, TypeError, "dictionary"),
        ({"petsc_options": {"ksp_type": "sg"}}, ValueError, "sg"),
    ],
)
def test_bad_arguments(keywords, kind, message):
    with pytest.raises(kind, match=message):
        nl.NonlocalProblem(GRAPH, small_domain(1), **keywords).solve()


def test_slips_of_the_interface():
    domain = small_domain(1)
    with pytest.raises(TypeError, match="operator"):
        nl.NonlocalProblem(domain, GRAPH)
    with pytest.raises(TypeError, match="Domain"):
        nl.NonlocalProblem(GRAPH, domain.mesh)
    with pytest.raises(ValueError, match="need u"):
        nl.NonlocalForm(GRAPH, domain).jacobian()
    with pytest.raises(ValueError, match="F needs u"):
        nl.NonlocalProblem(GRAPH, domain, F=ufl.TestFunction(domain.V) * ufl.dx)


def test_a_failed_solve_raises_with_its_history_and_last_iterate():
    problem = sticky_problem(0.4, 64, 40, petsc_options={"snes_max_it": 2})
    with pytest.raises(nl.ConvergenceError, match="MAX_IT") as caught:
        problem.solve()
    assert len(caught.value.history) == 2
    assert 0 < values_of(problem.domain, caught.value.u)[-1] < 64

    problem = sticky_problem(0.4, 64, 40, petsc_options={"ksp_max_it": 1})
    with pytest.raises(nl.ConvergenceError, match="KSP_DIVERGED"):
        problem.solve()


@pytest.mark.parametrize("prefix", [None, "same_"])
def test_problems_never_share_options(prefix):
    before = PETSc.Options().getAll()
    first = sticky_problem(
        0.2, 1, 20, petsc_options={"ksp_type": "minres"}, petsc_options_prefix=prefix
    )
    second = sticky_problem(0.2, 1, 20, petsc_options_prefix=prefix)
    assert error(*(values_of(p.domain, p.solve()) for p in (first, second))) < 1e-7
    assert [p.solver.ksp.getType() for p in (first, second)] == ["minres", "cg"]
    assert PETSc.Options().getAll() == before


def test_a_misspelt_option_gets_a_warning():
    problem = sticky_problem(0.2, 1, 20, petsc_options={"ksp_rtoll": 1e-3, "snes_max_it": 50})
    with pytest.warns(UserWarning, match="misspelt\\? ksp_rtoll$"):
        problem.solve()


def test_options_come_from_the_command_line(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["script.py", "-snes_max_it", "7", "-own_ksp_type", "gmres"])
    plain, own = (sticky_problem(0.2, 1, 20, petsc_options_prefix=p) for p in (None, "own_"))
    assert (plain.solver.max_it, plain.solver.ksp.getType()) == (7, "cg")
    assert own.solver.max_it > 7 and own.solver.ksp.getType() == "gmres"


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "preonly", "pc_type": "cholesky"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"snes_linesearch_type": "bt"},
        {"snes_monitor": None, "ksp_type": "gmres", "pc_type": "none"},
    ],
    ids=str,
)
def test_petscs_own_methods_give_the_same_answer(options):
    problems = sticky_problem(0.2, 1, 20, petsc_options=options), sticky_problem(0.2, 1, 20)
    assert error(*(values_of(p.domain, p.solve()) for p in problems)) < 1e-6


def test_ksponly_solves_a_linear_problem():
    domain = small_domain(1)
    problems = [
        nl.NonlocalProblem(HALF, domain, f=1, petsc_options=options)
        for options in ({"snes_type": "ksponly"}, None)
    ]
    assert error(*(values_of(domain, p.solve()) for p in problems)) < 1e-9
