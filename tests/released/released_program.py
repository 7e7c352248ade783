"""A user's program, written against release 0.1.0. It must keep running as it stands."""

import numpy as np
import ufl
from mpi4py import MPI

import dolfinx_nonlocal as nl

comm, values = MPI.COMM_WORLD, {}


def record(name, u, domain, points):
    values[name] = nl.analysis.point_values(u, domain, points).tolist()


ring = nl.meshes.from_arrays(
    comm,
    [[r * np.cos(a), r * np.sin(a)] for r in (0.5, 0.75, 1) for a in np.arange(12) * np.pi / 6],
    [
        cell
        for i in range(24)
        for j in [i - i % 12 + (i + 1) % 12]
        for cell in ([i, j, j + 12], [i, i + 12, j + 12])
    ],
)
problem = nl.NonlocalProblem(
    nl.MeanCurvature(s=0.25), ring, g=lambda x: 0.4 * (np.hypot(x[0], x[1]) < 0.75)
)
u = problem.solve()
record("graph on a ring", u, ring, [[0.75, 0], [0, 0.6]])
values["its energy"] = problem.history[-1].energy
values["its jump"] = nl.analysis.boundary_jump(u, ring).values.max()

line, points = nl.meshes.interval(comm, -1, 1, h=1 / 8, grading=2, collar=0.5), [[-0.9], [0.3]]
values["unknowns"] = line.num_unknowns
problem = nl.NonlocalProblem(nl.MeanCurvature(0.25), line, g=lambda x: np.sign(x[0]))
record("sticky graph", problem.solve(), line, points)
problem.f, problem.g = 1, 0
record("new data", problem.solve(), line, points)
flow = nl.GradientFlow(nl.NonlocalProblem(nl.MeanCurvature(0.25), line, f=1), tau=1, tol=1e-8)
record("flow", flow.solve(), line, points)

linear = nl.FractionalLaplacian(0.75)
for name, operator, keywords in [
    ("hierarchical", linear, {"storage": "hierarchical", "preconditioner": "multigrid"}),
    ("direct solver", linear, {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}),
    ("obstacle", linear, {"bounds": (None, 0.5)}),
    ("horizon", nl.FractionalLaplacian(0.4, horizon=0.5), {"storage": "sparse"}),
    ("diffusion", nl.NonlocalDiffusion(0.5, kernel="gaussian"), {}),
    ("regional", nl.RegionalLaplacian(0.75), {}),
    ("p-Laplacian", nl.PLaplacian(0.5, 1.5), {}),
]:
    u = nl.NonlocalProblem(operator, line, f=lambda x: 1 + x[0], **keywords).solve()
    record(name, u, line, points)

F = u**3 * ufl.TestFunction(line.V) * line.dx
record("local term", nl.NonlocalProblem(linear, line, f=1, u=u, F=F).solve(), line, points)
values["error"] = nl.analysis.error_norm(u, nl.exact.ball_solution(0.75, 1), line)

form = nl.NonlocalForm(nl.MeanCurvature(0.4), line)
values["form"] = [form.energy(u), form.residual(u).norm(), form.jacobian(u).norm()]
eigenvalues, eigenfunctions = nl.eigenpairs(linear, line, 2)
values["eigenvalues"] = list(eigenvalues)
