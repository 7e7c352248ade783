"""GMRES steps and the time of whole solves, for systems on finer and finer meshes."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

from _common import WORLD, header, row, run, timed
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


run(globals(), interval, square)
