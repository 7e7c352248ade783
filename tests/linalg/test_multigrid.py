"""Multigrid takes at most 20 CG steps to 1e-8, with no hierarchy given, and BPX not many more."""

import dolfinx
import numpy as np
import pytest
import ufl
from tools import WORLD, annulus_problem, error, small_domain, solved, sticky_problem

import dolfinx_nonlocal as nl

MULTIGRID = {"preconditioner": "multigrid", "petsc_options": {"ksp_rtol": 1e-8}}


def most_iterations(problem):
    problem.solve()
    return max(step.linear_iterations for step in problem.history)


@pytest.mark.parametrize(
    ("s", "M", "cells", "grading"), [(0.4, 1, 1024, 1), (0.4, 64, 256, 2), (0.01, 4, 256, 3)]
)
def test_sticky_graphs(s, M, cells, grading):
    assert most_iterations(sticky_problem(s, M, cells, grading, **MULTIGRID)) <= 20


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_main_job(storage):
    assert most_iterations(annulus_problem(1 / 10, storage=storage, **MULTIGRID)) <= 20


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("operator", "storage"),
    [
        (nl.FractionalLaplacian(0.01), "hierarchical"),
        (nl.FractionalLaplacian(0.99), "hierarchical"),
        (nl.FractionalLaplacian(0.75, horizon=0.02), "sparse"),
        (nl.NonlocalDiffusion(0.02), "sparse"),
        (nl.RegionalLaplacian(0.75), "dense"),
    ],
    ids=repr,
)
def test_linear_operators_on_a_graded_interval(operator, storage):
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 300, grading=3)
    problem = nl.NonlocalProblem(operator, domain, f=1, storage=storage, **MULTIGRID)
    assert most_iterations(problem) <= 20


@pytest.mark.parametrize("p", [1.25, 4])
def test_p_laplacian(p):
    domain = small_domain(1, h=1 / 60, grading=3)
    assert (
        most_iterations(nl.NonlocalProblem(nl.PLaplacian(0.7, p), domain, f=1, **MULTIGRID)) <= 20
    )


@pytest.mark.parametrize(("dim", "h", "grading"), [(2, 0.3, 3), (3, 0.35, 1)])
def test_higher_dimensions(dim, h, grading):
    domain, operator = small_domain(dim, h=h, grading=grading), nl.FractionalLaplacian(0.9)
    problem = nl.NonlocalProblem(operator, domain, f=1, assembly_tol=1e-3, **MULTIGRID)
    assert most_iterations(problem) <= 20


def test_auto_leaves_jacobi_where_it_is_slow():
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 600)
    easy, hard = (nl.NonlocalProblem(nl.FractionalLaplacian(s), domain, f=1) for s in (0.05, 0.9))
    assert most_iterations(easy) < 50 and easy.preconditioner == "jacobi"
    assert most_iterations(hard) < 25 and hard.preconditioner == "multigrid"
    by_jacobi = solved(hard.operator, domain, f=1, preconditioner="jacobi")
    assert error(np.sort(hard.u.x.array)[2:], np.sort(by_jacobi)) < 1e-8


def steps_on_a_refined_mesh(dim, refinements, operator, preconditioner, F, **keywords):
    domain = small_domain(dim, h=0.25 if dim == 1 else 0.5, grading=1, collar=0.5)
    for _ in range(refinements):
        domain = nl.meshes.refine(domain)
    u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
    keywords |= MULTIGRID | {"preconditioner": preconditioner, "assembly_tol": 1e-3}
    problem = nl.NonlocalProblem(
        operator, domain, f=lambda x: 1 + x[0], u=u, F=F(domain, u, v), **keywords
    )
    return most_iterations(problem)


@pytest.mark.parametrize("preconditioner", ["multigrid", "bpx"])
@pytest.mark.parametrize(
    ("dim", "refinements", "operator"),
    [(1, (3, 7), nl.FractionalLaplacian(0.75)), (2, (1, 2), nl.NonlocalDiffusion(0.2))],
    ids=["far field", "horizon"],
)
def test_steps_do_not_grow_with_a_free_boundary(dim, refinements, operator, preconditioner):
    def reaction(domain, u, v):
        return u * v * domain.dx + 1e-9 * u * v * ufl.dx  # the latter holds what no pair reaches

    keywords = {"boundary": "neumann", "storage": "hierarchical" if dim == 1 else "sparse"}
    coarse, fine = (
        steps_on_a_refined_mesh(dim, n, operator, preconditioner, reaction, **keywords)
        for n in refinements
    )
    assert fine <= 1.2 * coarse + 2


@pytest.mark.parallel
@pytest.mark.parametrize("preconditioner", ["multigrid", "bpx", "jacobi"])
def test_jump_with_scattered_stiff_rows(preconditioner):
    def stiff_in_places(domain, u, v):
        places = dolfinx.fem.Function(domain.V)
        places.interpolate(
            lambda x: (abs(np.hypot(x[0], x[1]) - 1) < 0.04) * (np.sin(40 * x[0]) > 0.5)
        )
        at_vertices = {
            "quadrature_rule": "custom",
            "quadrature_weights": np.full(3, 1 / 6),
            "quadrature_points": np.eye(3)[:, :2].copy(),
        }
        return 1e8 * places * u * v * domain.dx(metadata=at_vertices)

    operator = nl.FractionalLaplacian(0.45)
    assert (
        steps_on_a_refined_mesh(2, 2, operator, preconditioner, stiff_in_places, boundary="jump")
        <= 25
    )
