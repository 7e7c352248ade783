"""Time to a true error: `solve_adaptively` and uniform meshes, against known solutions.

    python benchmarks/true_error.py [uniform] [graphs] [linear] [solid]

Errors are relative, in L¹ over the mesh. Seconds are CPU time, from the first mesh to the result.
"""

import json
import time
from pathlib import Path

import numpy as np

import dolfinx_nonlocal as nl
from _common import WORLD, header, row, run

RADIAL = json.loads((Path(__file__).parents[1] / "tests/reference/radial.json").read_text())


def round_domain(dim, h, inner=0):
    if inner:
        return nl.meshes.annulus(WORLD, inner, 1, h=h)
    if dim == 1:
        return nl.meshes.interval(WORLD, -1, 1, h=h)
    return (nl.meshes.disk if dim == 2 else nl.meshes.ball)(WORLD, 1, h=h)


def radial(name, boundary):
    """The function that poses this case's problem, its true solution, and its true jump."""
    case = RADIAL[name]

    def g(x):
        return case["g_in_hole"] * (np.linalg.norm(x, axis=0) < (case["inner"] + 1) / 2)

    def pose(domain):
        operator = nl.MeanCurvature(case["s"])
        return nl.NonlocalProblem(operator, domain, f=case["f"], g=g, boundary=boundary)

    def solution(x):
        return np.interp(np.linalg.norm(x, axis=0), case["radii"], case["u"])

    return pose, solution, lambda x: g(x) - solution(x)


def true_error(problem, solution):
    norms = [nl.analysis.error_norm(problem.u, x, problem.domain, q=1) for x in (solution, 0)]
    return f"{norms[0] / norms[1]:.1e}"


def jump_error(jump, true_jump):
    """The largest at any vertex."""
    return f"{np.abs(jump.values - true_jump(jump.points.T)).max():.4f}"


def adapt(pose, domain, tol):
    """The result, and the cells of its row. A solve before it loads the compiled kernels."""
    pose(round_domain(1, 0.5)).solve()
    start = time.process_time()
    result = nl.solve_adaptively(pose, domain, tol=tol)
    seconds = f"{time.process_time() - start:.1f}"
    return result, [f"{tol:.0e}", seconds, result.problem.num_unknowns, f"{result.error:.1e}"]


def uniform():
    """The annulus on uniform meshes, whose inner jump is 0.0477."""
    header("`boundary`", "h", "seconds", "unknowns", "true error", "mean inner jump")
    for boundary in ("fixed", "jump"):
        pose, solution, _ = radial("annulus", boundary)
        pose(round_domain(1, 0.5)).solve()
        for cells in (4, 8, 16):
            domain, start = round_domain(2, 1 / cells, 0.5), time.process_time()
            u = (problem := pose(domain)).solve()
            seconds = f"{time.process_time() - start:.1f}"
            jump = problem.jump() if boundary == "jump" else nl.analysis.boundary_jump(u, domain)
            inner = jump.values[np.linalg.norm(jump.points, axis=1) < 0.75].mean()
            error = true_error(problem, solution)
            row(boundary, f"1/{cells}", seconds, problem.num_unknowns, error, f"{inner:.3f}")


def radial_rows(*cases):
    columns = "`tol`", "seconds", "unknowns", "estimate", "true error", "error of the jump"
    header("graph", "`boundary`", "first h", *columns)
    for name, boundary, cells, tol in cases:
        pose, solution, jump = radial(name, boundary)
        domain = round_domain(RADIAL[name]["dim"], 1 / cells, RADIAL[name]["inner"])
        result, figures = adapt(pose, domain, tol)
        errors = true_error(result.problem, solution), jump_error(result.jump, jump)
        row(name, boundary, f"1/{cells}", *figures, *errors)


def graphs():
    radial_rows(
        *[("annulus", "jump", cells, 3e-3) for cells in (4, 8, 16)],
        ("annulus", "fixed", 4, 2e-2),
        ("loaded disk", "jump", 4, 3e-3),
        ("loaded annulus", "jump", 4, 3e-3),
    )


def linear():
    """The fractional Laplacian on the unit ball, with f = 1."""
    header("d", "s", "`boundary`", "`tol`", "seconds", "unknowns", "estimate", "true error")
    cases = [(1, s, "fixed", 1e-4) for s in (0.1, 0.5, 0.9)]
    cases += [(2, 0.25, "jump", 3e-3), (2, 0.25, "fixed", 1e-2), (2, 0.75, "fixed", 3e-3)]
    for dim, s, boundary, tol in [*cases, (3, 0.25, "jump", 3e-2), (3, 0.75, "fixed", 1e-1)]:

        def pose(domain, s=s, boundary=boundary):
            return nl.NonlocalProblem(nl.FractionalLaplacian(s), domain, f=1, boundary=boundary)

        result, figures = adapt(pose, round_domain(dim, 1 / 2), tol)
        row(dim, s, boundary, *figures, true_error(result.problem, nl.exact.ball_solution(s, dim)))


def solid():
    radial_rows(("loaded ball", "jump", 2, 1e-1))


if __name__ == "__main__":
    run(globals(), uniform, graphs, linear, solid)
