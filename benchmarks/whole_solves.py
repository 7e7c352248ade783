"""Whole solves, from the mesh to the solution, beside those of another checkout.

Set BESIDE to a checkout of an earlier release, such as `git worktree add ../release 4370223`.
Each time is the best of ROUNDS runs, by default 3.
"""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import takewhile

from _common import WORLD, fastest, header, in_child, integral, peak_megabytes, row, run, square
from _common import timed, warm_up
import dolfinx
import numpy as np

import dolfinx_nonlocal as nl

GRAPH, LAPLACIAN = nl.MeanCurvature(0.25), nl.FractionalLaplacian(0.75)
DIFFUSION = nl.NonlocalDiffusion(0.1)
BALL_INTEGRAL = 1.40796237  # of the true graph over the unit ball, for f = 1


def hole(x):
    return 0.4 * (np.hypot(x[0], x[1]) < 0.75)


def annulus():
    return nl.meshes.annulus(WORLD, 0.5, 1, h=1 / 16)


def ball():
    return nl.meshes.ball(WORLD, 1, h=0.2)


def square_in_collar(cells):
    """The unit square with this many cells along a side, and a collar of width 0.1."""
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[-0.1, -0.1], [1.1, 1.1]], [cells * 6 // 5] * 2)
    return nl.Domain(mesh, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.5)


JOBS = {
    "annulus": (GRAPH, annulus, {"g": hole}),
    "annulus, jump": (GRAPH, annulus, {"g": hole, "boundary": "jump"}),
    "square, graph": (GRAPH, lambda: square(10_000), {"f": 1}),
    "square, linear": (LAPLACIAN, lambda: square(10_000), {"f": 1}),
    "disk, linear": (LAPLACIAN, lambda: nl.meshes.disk(WORLD, 1, h=1 / 30), {"f": 1}),
    "disk, p = 3": (nl.PLaplacian(0.5, 3), lambda: nl.meshes.disk(WORLD, 1, h=1 / 12), {"f": 1}),
    "interval, graph": (GRAPH, lambda: nl.meshes.interval(WORLD, -1, 1, h=1e-3), {"f": 1}),
    "ball, linear": (LAPLACIAN, ball, {"f": 1}),
    "ball, graph, jump": (GRAPH, ball, {"f": 1, "boundary": "jump"}),
    "horizon, coarse": (DIFFUSION, lambda: square_in_collar(40), {"f": 1}),
    "horizon, fine": (DIFFUSION, lambda: square_in_collar(80), {"f": 1}),
    "fine ball, graph, jump": (
        GRAPH,
        lambda: nl.meshes.ball(WORLD, 1, h=0.1),
        {
            "f": 1,
            "boundary": "jump",
            "assembly_tol": 0.03,
            "storage": "hierarchical",
            "petsc_options": {"snes_rtol": 1e-2, "snes_stol": 1e-3},
        },
    ),
    "dense, linear": (LAPLACIAN, lambda: square(6561), {"f": 1, "storage": "dense"}),
    "dense, graph": (GRAPH, lambda: square(6561), {"f": 1, "storage": "dense"}),
    "hierarchical, linear": (LAPLACIAN, lambda: square(100_000), {"f": 1}),
    "hierarchical, graph": (GRAPH, lambda: square(100_000), {"f": 1}),
    "large graph": (GRAPH, lambda: square(500_000), {"f": 1}),
}


def solve(name, repeats=1, warm=True):
    """Seconds, unknowns, Newton steps, ∫u and the peak MiB."""
    operator, make_domain, keywords = JOBS[name]
    if warm:
        warm_up()
        nl.NonlocalProblem(operator, nl.meshes.interval(WORLD, -1, 1, h=0.1), **keywords).solve()

    def job():
        problem = nl.NonlocalProblem(operator, domain or make_domain(), **keywords)
        problem.solve()
        return problem

    domain = make_domain() if warm else None
    seconds, problem = timed(job, repeats)
    value = integral(problem.u, problem.domain)
    return seconds, problem.domain.num_unknowns, len(problem.history), value, peak_megabytes()


def beside(*arguments, **keywords):
    """`solve` in the other checkout, if there is one."""
    if "BESIDE" not in os.environ:
        return None
    return in_child(solve, *arguments, PYTHONPATH=os.environ["BESIDE"], **keywords)


def one_core():
    header("job", "unknowns", "steps", "s", "beside, s", "ratio", "∫u differs by")
    for name in takewhile(lambda name: name != "fine ball, graph, jump", JOBS):
        repeats = 1 if name in ("square, graph", "ball, graph, jump") else 2
        ours, other = fastest(
            partial(in_child, solve, name, repeats), partial(beside, name, repeats)
        )
        seconds, unknowns, steps, value, _ = ours
        compared = (other[0], other[0] / seconds, abs(value / other[3] - 1)) if other else [""] * 3
        row(name, unknowns, steps, seconds, *compared)
        if name == "ball, graph, jump":
            row("its error in ∫u", value / BALL_INTEGRAL - 1)


def twice_at_once(job):
    """The slower of two independent runs, which share only the machine."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: job(), range(2)))


def speed_ups(title, names, **how):
    header("job", "unknowns", "one core, s", f"{title}, s", "speed-up", "that of the machine")
    for name in names:
        job = partial(in_child, solve, name, 1 if "hierarchical" in name else 2)
        results = fastest(job, partial(job, **how), partial(twice_at_once, job))
        alone, shared, twice = (result[0] for result in results)
        row(name, results[0][1], alone, shared, alone / shared, 2 * alone / twice)


def two_threads():
    names = "square, graph", "square, linear", "disk, linear", "ball, linear"
    speed_ups("two threads", names, threads=2)


def two_ranks():
    names = "dense, linear", "dense, graph", "hierarchical, linear", "hierarchical, graph"
    speed_ups("two ranks", names, ranks=2)


def first_solve():
    header("the annulus on an empty cache", "s", "beside, s")
    for how in ({"threads": 2}, {"ranks": 2}):
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
            seconds = in_child(solve, "annulus", 1, False, XDG_CACHE_HOME=ours, **how)[0]
            other = beside("annulus", 1, False, XDG_CACHE_HOME=theirs, **how)
            row(how, seconds, other[0] if other else "")


def true_ball():
    header("on two threads", "s", "steps", "error in ∫u")
    seconds, _, steps, value, _ = in_child(solve, "fine ball, graph, jump", threads=2)
    row("ball, h = 0.1", seconds, steps, value / BALL_INTEGRAL - 1)


def largest():
    header("on two threads", "s", "unknowns", "steps", "∫u", "MiB")
    row("large graph", *in_child(solve, "large graph", threads=2))


def quadratic():
    """The operator of a finite horizon gives −2 on x², at every unknown of a grid."""
    header("unknowns", "largest relative error on x²")
    for cells in (40, 80):
        domain = square_in_collar(cells)
        u = dolfinx.fem.Function(domain.V)
        u.interpolate(lambda x: x[0] ** 2)
        means = nl.NonlocalForm(DIFFUSION, domain).residual(u).array * cells**2
        row(domain.num_unknowns, float(np.abs(means / -2 - 1).max()))


run(globals(), one_core, two_threads, two_ranks, first_solve, quadratic, true_ball, largest)
