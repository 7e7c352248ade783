"""Odd partitions, errors on one rank, and leaks. The suite's time limit catches a hang."""

import gc
import weakref

import dolfinx
import numpy as np
import psutil
import pytest
import ufl
from mpi4py import MPI
from tools import WORLD, error, solved, sticky_problem, values_of

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.support.compat import cell_partitioner

pytestmark = pytest.mark.parallel
GRAPH, HALF = nl.MeanCurvature(0.25), nl.FractionalLaplacian(0.5)
KINDS = pytest.mark.parametrize(
    ("operator", "keywords"),
    [
        (GRAPH, {"storage": "dense"}),
        (GRAPH, {"storage": "hierarchical", "preconditioner": "multigrid"}),
        (HALF, {"storage": "dense", "preconditioner": "multigrid"}),
        (HALF, {"bounds": (None, 0.05)}),
        (nl.FractionalLaplacian(0.5, 0.3), {"storage": "sparse", "preconditioner": "multigrid"}),
        (nl.PLaplacian(0.5, 1.5), {}),
    ],
)


def line(comm, cells, omega=None):
    mesh = dolfinx.mesh.create_unit_interval(comm, cells, partitioner=cell_partitioner())
    return nl.Domain(mesh, omega)


@KINDS
@pytest.mark.parametrize(
    ("cells", "omega"),
    [(2, None), (3, None), (60, lambda x: x[0] < 0.1)],
    ids=["one unknown", "two unknowns", "ranks with only collar"],
)
def test_ranks_with_little_or_nothing(operator, keywords, cells, omega):
    found, expected = (
        solved(operator, line(comm, cells, omega), f=1, **keywords)
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert error(found, expected) < 1e-7 and found.min() > 0


def test_flow_eigenpairs_and_local_terms_with_more_ranks_than_cells():
    def results(comm):
        domain = line(comm, 2)
        u = dolfinx.fem.Function(domain.V)
        F = u**3 * ufl.TestFunction(domain.V) * ufl.dx
        flowed = nl.GradientFlow(nl.NonlocalProblem(GRAPH, domain, f=1), tau=1).solve()
        eigenvalues = nl.eigenpairs(HALF, domain)[0]
        return np.r_[solved(HALF, domain, f=1, u=u, F=F), values_of(domain, flowed), eigenvalues]

    assert results(WORLD) == pytest.approx(results(MPI.COMM_SELF), rel=1e-7)


@KINDS
def test_no_unknowns_at_all(operator, keywords):
    domain = nl.Domain(dolfinx.mesh.create_unit_square(WORLD, 1, 1))
    problem = nl.NonlocalProblem(operator, domain, f=1, g=-2, **keywords)
    with pytest.warns(UserWarning, match="no unknowns"):
        assert (problem.solve().x.array == -2).all() and not problem.history
    form = nl.NonlocalForm(operator, domain, storage=problem.storage)
    assert form.jacobian(problem.u).getSize() == (0, 0) and form.energy(problem.u) == 0


@pytest.mark.parametrize("ghost_mode", ["none", "shared_facet"])
def test_either_ghost_mode(ghost_mode):
    def solution(comm):
        mode = getattr(dolfinx.mesh.GhostMode, ghost_mode)
        mesh = dolfinx.mesh.create_unit_square(comm, 6, 6, ghost_mode=mode)
        domain = nl.Domain(mesh, lambda x: x[0] < 2 / 3)
        u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
        keywords = {"f": lambda x: x[1], "g": lambda x: 1.0 * (abs(x[:2] - 0.5).max(axis=0) < 0.5)}
        found = solved(GRAPH, domain, u=u, F=u * v * domain.dx, **keywords)
        with_ghosts = u.x.array.copy()
        u.x.scatter_forward()
        assert (u.x.array == with_ghosts).all()
        return found

    assert error(solution(WORLD), solution(MPI.COMM_SELF)) < 1e-8


def test_sub_communicators_work_apart():
    colour = WORLD.rank % 2
    comm = WORLD.Split(colour)
    for _ in range(1 + colour):  # so that the two make different numbers of calls
        problems = [
            sticky_problem(0.2, 1 + colour, 60, comm=c, preconditioner="multigrid")
            for c in (comm, MPI.COMM_SELF)
        ]
        assert error(*(values_of(p.domain, p.solve()) for p in problems)) < 1e-8
    comm.Free()


def test_errors_on_one_rank_raise_on_all():
    domain, last = line(WORLD, 20), WORLD.rank == WORLD.size - 1

    def failing(*_):
        if last:
            raise KeyError("only here")
        return 0.0

    with pytest.raises(KeyError, match="only here"):
        nl.NonlocalProblem(HALF, domain, f=1, bounds=(failing, None)).solve()
    problem = nl.NonlocalProblem(GRAPH, domain, f=1)
    with pytest.raises(KeyError, match="only here"):
        problem.solve(callback=failing)
    assert len(problem.history) == 1
    assert values_of(domain, problem.solve()).min() > 0

    problem.u.x.array[domain.free_dofs] = np.nan if last else 0
    for call in (problem.solve, lambda: nl.NonlocalForm(GRAPH, domain).energy(problem.u)):
        with pytest.raises(ValueError, match="NaN"):
            call()


@pytest.mark.parametrize("by_flow", [False, True])
def test_a_dropped_problem_frees_its_matrix_at_once(by_flow):
    gc.disable()
    try:
        problem = sticky_problem(0.2, 1, 40, preconditioner="multigrid")
        (nl.GradientFlow(problem, tau=1e3, tol=0.01) if by_flow else problem).solve()
        matrix = weakref.ref(problem.equations.terms[0].matrix.columns)
        del problem
        sticky_problem(0.2, 1, 4)  # under MPI, PETSc destroys at the next collective call
        assert matrix() is None
    finally:
        gc.enable()


def test_a_matrix_outlives_its_mesh():
    matrix = nl.NonlocalForm(HALF, line(WORLD, 200), storage="hierarchical").jacobian()
    gc.collect()
    ones = matrix.createVecRight()
    ones.set(1)
    assert ones.dot(matrix @ ones) > 0


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.skipif(WORLD.size != 2, reason="once is enough, and only MPI defers destruction")
def test_thousands_of_problems_leak_neither_memory_nor_communicators():
    """MPICH has 2,048 communicators."""

    def run(count):
        for k in range(count):
            domain = line(WORLD, 4)
            if k % 4:
                nl.NonlocalForm(HALF, domain).jacobian()
            else:
                storage = ("dense", "hierarchical")[k % 8 // 4]
                nl.NonlocalProblem(HALF, domain, f=1, storage=storage).solve()
        gc.collect()
        return psutil.Process().memory_info().rss

    # A leak shows in every stretch, whereas the heap also grows by a few MB now and then.
    growth = np.diff([run(100)] + [run(300) for _ in range(7)])
    assert np.median(growth) < 300 * 2048, growth
