"""Errors at the default assembly_tol: against independent values, and against a far smaller one."""

import json
from pathlib import Path

from _common import WORLD, dome, header, row, run
import dolfinx
import numpy as np

import dolfinx_nonlocal as nl

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"


def stickiness():
    header("s", "M", "cells", "Newton steps", "error of the last unknown", "error of u(½)")
    for case in json.loads((REFERENCE / "stickiness.json").read_text()):
        domain = nl.meshes.interval(WORLD, -1, 1, h=2 / case["cells"], grading=2)
        problem = nl.NonlocalProblem(
            nl.MeanCurvature(case["s"]), domain, g=lambda x, M=case["M"]: M * np.sign(x[0])
        )
        found = nl.analysis.point_values(
            problem.solve(), domain, [1 - (2 / case["cells"]) ** 2, 0.5]
        )
        errors = np.abs(found / [case["last_free_value"], case["value_at_half"]] - 1)
        row(case["s"], round(case["M"]), case["cells"], len(problem.history), *errors)


def parts(operator, domain, u, **keywords):
    """The energy, the residual, and the Jacobian applied to a random vector."""
    form = nl.NonlocalForm(operator, domain, **keywords)
    residual, jacobian = form.residual_and_jacobian(u)
    x = residual.duplicate()
    x.array[:] = np.random.default_rng(0).normal(size=x.local_size)
    return np.array([form.energy(u)]), residual.array.copy(), (jacobian @ x).array.copy()


def forms():
    meshes = {
        "interval, μ=3": nl.meshes.interval(WORLD, -1, 1, h=1 / 200, grading=3),
        "disk": nl.meshes.disk(WORLD, 1, h=0.1),
        "disk, μ=2": nl.meshes.disk(WORLD, 1, h=0.25, grading=2),
        "ball": nl.meshes.ball(WORLD, 1, h=0.4),
    }
    jobs = {
        "linear, s=0.1": (nl.FractionalLaplacian(0.1), 0),
        "linear, s=0.9": (nl.FractionalLaplacian(0.9), 0),
        "horizon 0.5": (nl.FractionalLaplacian(0.5, 0.5), 0),
        "graph": (nl.MeanCurvature(0.25), 0),
        "graph on a wall": (nl.MeanCurvature(0.25), 0.5),
        "p=3": (nl.PLaplacian(0.5, 3), 0),
        "p=1.5": (nl.PLaplacian(0.5, 1.5), 0),
    }
    header("mesh", "operator", "energy", "residual", "Jacobian")
    for mesh, domain in meshes.items():
        for name, (operator, wall) in jobs.items():
            u = dome(domain, wall=wall)
            tols = 1e-5, 1e-6 if domain.dim == 3 else 1e-7
            default, fine = (parts(operator, domain, u, assembly_tol=tol) for tol in tols)
            errors = (np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(default, fine))
            row(mesh, name, *(f"{error:.0e}" for error in errors))


def cube(cells, grading=1):
    """A grid on (−1, 1)³. Grading makes its cells flat at the faces, and thin at the edges."""
    mesh = dolfinx.mesh.create_box(WORLD, [[-1] * 3, [1] * 3], [cells] * 3)
    x = mesh.geometry.x
    x[:] = np.sign(x) * (1 - (1 - np.abs(x)) ** grading)
    return nl.Domain(mesh)


def solids():
    """The fractional Laplacian in 3D, with its rules in single precision and, at 1e-7, without."""
    meshes = {
        "ball, h=0.4": nl.meshes.ball(WORLD, 1, h=0.4),
        "ball, h=0.2": nl.meshes.ball(WORLD, 1, h=0.2),
        "ball, μ=1.5": nl.meshes.ball(WORLD, 1, h=0.5, grading=1.5),
        "cube": cube(5),
        "cube, μ=2.5": cube(4, grading=2.5),
    }
    tols = 1e-3, 1e-5, 1e-6, 1e-7
    header("mesh", "s", *(f"residual, Jacobian at {tol:.0e}" for tol in tols))
    for mesh, domain in meshes.items():
        for s in (0.1, 0.75, 0.9):
            job = nl.FractionalLaplacian(s), domain, dome(domain)
            fine, cells = parts(*job, assembly_tol=1e-8)[1:], []
            for tol in tols:
                found = parts(*job, assembly_tol=tol)[1:]
                errors = (np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, fine))
                cells.append(", ".join(f"{error:.0e}" for error in errors))
            row(mesh, s, *cells)


run(globals(), stickiness, forms, solids)
