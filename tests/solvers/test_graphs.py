"""Newton's method on minimal graphs and on graphs of prescribed curvature."""

import numpy as np
import pytest
from mpi4py import MPI
from tools import (
    WORLD,
    annulus_problem,
    count_passes,
    error,
    read_json,
    small_domain,
    solved,
    sticky_problem,
    values_of,
)

import dolfinx_nonlocal as nl

# Each case with 2,000 cells takes seconds; benchmarks/accuracy.py runs them all.
STICKY = [
    case
    for case in read_json("stickiness.json")
    if case["cells"] == 200 or (case["s"], case["M"]) == (0.4, 256)
]


@pytest.mark.parametrize("case", STICKY, ids="{0[s]}-{0[M]}-{0[cells]}".format)
def test_stickiness_from_no_guess(case):
    problem = sticky_problem(case["s"], case["M"], case["cells"])
    u, domain = problem.solve(), problem.domain
    assert values_of(domain, u)[-1] == pytest.approx(case["last_free_value"], rel=1e-4)
    at_half = nl.analysis.point_values(u, domain, [0.5])
    assert at_half == pytest.approx([case["value_at_half"]], rel=1e-4)


@pytest.mark.parametrize(("s", "M", "grading"), [(0.49, 1000, 2), (0.01, 1000, 3), (0.45, 1, 3)])
def test_extremes_converge_as_accurately(s, M, grading):
    default, fine = (sticky_problem(s, M, 100, grading, assembly_tol=tol) for tol in (1e-5, 1e-9))
    found, expected = (values_of(p.domain, p.solve()) for p in (default, fine))
    assert np.abs(found - expected).max() < 1e-4 * expected.max()
    assert (np.diff(found) > 0).all()


@pytest.mark.parallel
def test_main_job_is_the_same_on_any_number_of_ranks(monkeypatch):
    passes = count_passes(monkeypatch)
    problem = annulus_problem(1 / 8)
    found = values_of(problem.domain, problem.solve())
    assert len(passes) == len(problem.history) + 1 <= 7
    assert (np.diff([step.energy for step in problem.history]) < 1e-6).all()
    alone = annulus_problem(1 / 8, comm=MPI.COMM_SELF)
    assert error(found, values_of(alone.domain, alone.solve())) < 1e-9
    assert 0 < found.min() < found.max() < 0.4


def test_walls_at_strongly_graded_corners_need_few_passes(monkeypatch):
    passes, corners = count_passes(monkeypatch), [(0, 0), (-1, 1)]
    domain = nl.meshes.l_shape(WORLD, h=1 / 3, grading=8, grade_toward=corners)
    assert solved(nl.MeanCurvature(0.25), domain, f=-1, assembly_tol=1e-3).max() < 0
    assert len(passes) <= 25


def test_a_solution_is_a_good_guess():
    problem = sticky_problem(0.25, 16, 100)
    first = values_of(problem.domain, problem.solve())
    assert error(values_of(problem.domain, problem.solve()), first) < 1e-6
    assert len(problem.history) <= 3


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_constants_are_minimal(dim):
    assert (solved(nl.MeanCurvature(0.2), small_domain(dim), g=-7.5) == -7.5).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_constant_curvature_tends_to_a_spherical_cap(dim):
    def distance(domain):
        u = nl.NonlocalProblem(nl.MeanCurvature(0.499999), domain, f=0.5, assembly_tol=1e-3).solve()
        return nl.analysis.error_norm(u, nl.exact.spherical_cap(0.5), domain)

    h = (0.2, 0.4, 0.6)[dim - 1]
    assert distance(small_domain(dim, h=h)) > 3 * distance(small_domain(dim, h=h / 2))


def load_problem(f):
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 50, grading=2)
    return nl.NonlocalProblem(nl.MeanCurvature(0.25), domain, f=f)


def test_a_load_near_the_limit_is_borne():
    problem = load_problem(3)
    assert values_of(problem.domain, problem.solve()).max() == pytest.approx(37.5, rel=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize("f", [3.6, -10, 1e6])
def test_a_load_beyond_the_limit_is_refused_promptly_with_a_witness(f):
    problem = load_problem(f)
    with pytest.raises(nl.IncompatibleDataError, match="No solution exists") as caught:
        problem.solve()
    assert 1 < caught.value.ratio <= abs(f) / nl.exact.ball_largest_load(0.25, 1)
    assert 1 <= len(caught.value.history) <= 5
    assert (np.sign(f) * values_of(problem.domain, caught.value.witness)).min() >= 0


def test_a_discontinuous_load_keeps_the_height_that_we_computed():
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 100, grading=2, grade_toward=["boundary", 0])
    u = solved(nl.MeanCurvature(0.01), domain, f=lambda x: 1.5 * np.sign(x[0]))
    assert u.max() == pytest.approx(0.2220, abs=1e-3)
    assert error(u, -u[::-1]) < 1e-6
