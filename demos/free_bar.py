"""A peridynamic bar under its own weight, held at x = 0 and free at x = 1.

As the horizon δ shrinks, u tends to the classical x − x²/2, with an error proportional to δ.
"""

from mpi4py import MPI

import dolfinx_nonlocal as nl
from _common import Demo


def classical(x):
    return x[0] - x[0] ** 2 / 2


demo = Demo(__doc__)
figure, panel = demo.figure()
errors = {}
for horizon in (0.2, 0.1, 0.05):
    h = horizon / demo.size(4, 8, 16)
    domain = nl.meshes.interval(MPI.COMM_WORLD, 0, 1, h=h, collar=horizon)
    u = nl.NonlocalProblem(
        nl.NonlocalDiffusion(horizon), domain, f=1, boundary="neumann", dirichlet=lambda x: x[0] < 0
    ).solve()
    errors[horizon] = nl.analysis.error_norm(u, classical, domain)
    line = nl.analysis.slice_along(u, domain, 0, 1)
    panel.plot(line.points[:, 0], line.values, label=f"δ = {horizon}")

rows = [[horizon, error, error / horizon] for horizon, error in errors.items()]
demo.table("Distance from the classical bar", ["δ", "in L²", "over δ"], rows, digits=3)
panel.plot(line.points[:, 0], classical(line.points.T), "k--", label="x − x²/2")
panel.set(xlabel="x", ylabel="u")
panel.legend()
demo.save(figure, "free_bar.png")
