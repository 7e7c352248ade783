"""Systems: Krylov steps on finer and finer meshes, and their time beside a problem's.

Set BESIDE to another checkout, and `beside` compares the times with it.
"""

import os
from functools import partial

os.environ["OMP_NUM_THREADS"] = "1"

from _common import WORLD, fastest, header, in_child, row, run, timed, warm_up
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_nonlocal as nl

ROUGH, SMOOTH = nl.FractionalLaplacian(0.25), nl.FractionalLaplacian(0.75)


def pair(domain):
    w = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    return w, ufl.split(w), ufl.TestFunctions(w.function_space)


def advection(domain):
    u, v = fem.Function(domain.V), ufl.TestFunction(domain.V)
    return nl.term(ROUGH, u, v) + (u.dx(0) - 1) * v * domain.dx, u


def two_species(domain):
    w, (a, b), (p, q) = pair(domain)
    reactions = ((a * b - 1) * p + (b - 5 * a) * q) * domain.dx
    return nl.term(SMOOTH, a, p) + 0.1 * nl.term(ROUGH, b, q) + reactions, w


def cahn_hilliard(domain):
    w, (c, mu), (q, v) = pair(domain)
    w.sub(0).interpolate(lambda x: np.sin(np.pi * x[0]) * np.cos(np.pi * x[1] / 2) / 2)
    flow = (c - w.copy()[0]) / 0.01 * q + ufl.dot(ufl.grad(mu), ufl.grad(q))
    return (flow + (mu - c**3 + c) * v) * domain.dx - 0.02 * nl.term(SMOOTH, c, v), w


def measure(domains):
    header("model", "unknowns", "storage", "Newton steps", "most GMRES steps", "s")
    for model in (advection, two_species, cahn_hilliard):
        nl.System(*model(domains[0]), domains[0]).solve()  # compiles
        for domain in domains:
            system = nl.System(*model(domain), domain)
            seconds = timed(system.solve)[0]
            steps = [step.linear_iterations for step in system.history]
            row(
                model.__name__, system.num_unknowns, system.storage, len(steps), max(steps), seconds
            )


def interval():
    measure([nl.meshes.interval(WORLD, -1, 1, h=1 / n) for n in (100, 1000, 10_000)])


def square():
    measure([nl.meshes.rectangle(WORLD, (-1, -1), (1, 1), h=1 / n) for n in (10, 25, 60)])


def graph_seconds(as_system, h, boundary):
    """The README's annulus."""
    domain, graph = nl.meshes.annulus(WORLD, 0.5, 1, h=h), nl.MeanCurvature(0.25)

    def hole(x):
        return 0.4 * (np.hypot(x[0], x[1]) < 0.75)

    def job():
        if not as_system:
            return nl.NonlocalProblem(graph, domain, f=0.1, g=hole, boundary=boundary).solve()
        u, v = fem.Function(domain.V), ufl.TestFunction(domain.V)
        F = nl.term(graph, u, v, g=hole) - 0.1 * v * domain.dx
        return nl.System(F, u, domain, boundary=boundary).solve()

    return timed(job, 3)[0]


def graphs():
    header("1/h", "boundary", "problem, s", "system, s", "ratio")
    for cells, boundary in ((8, "jump"), (16, "fixed"), (16, "jump"), (32, "fixed")):
        jobs = (partial(graph_seconds, kind, 1 / cells, boundary) for kind in (False, True))
        problem, system = fastest(*jobs)
        row(cells, boundary, problem, system, system / problem)


def seconds_of(name, cells):
    """Of a whole solve on the square, or of one step of the heat equation."""
    domain = nl.meshes.rectangle(WORLD, (-1, -1), (1, 1), h=1 / cells)
    warm_up()
    if not name.startswith("heat"):
        return timed(lambda: nl.System(*globals()[name](domain), domain).solve(), 3)[0]
    u, before, v = fem.Function(domain.V), fem.Function(domain.V), ufl.TestFunction(domain.V)
    F = ((u - before) / 0.01 - 1) * v * domain.dx
    solver = nl.System(F + nl.term(SMOOTH, u, v), u, domain)
    if name == "heat, as a problem":
        solver = nl.NonlocalProblem(SMOOTH, domain, u=u, F=F)

    def step():
        before.x.array[:] = u.x.array
        solver.solve()

    return timed(step, 20)[0]


def beside():
    header("model", "1/h", "s", "beside, s", "ratio")
    for name in ("advection", "two_species", "cahn_hilliard", "heat", "heat, as a problem"):
        for cells in (5, 16):
            job = partial(in_child, seconds_of, name, cells)
            ours, other = fastest(job, partial(job, PYTHONPATH=os.environ.get("BESIDE", "")))
            row(name, cells, ours, other, other / ours)


run(globals(), interval, square, graphs, beside)
