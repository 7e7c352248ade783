"""The fractional Plateau problem: a minimal graph over an annulus, at height 0.4 in the hole.

Unlike a soap film, the graph does not reach its data at the inner rim: it sticks to a wall there.
The elements jump at the rim too. With --fixed or --full they are continuous, as in the papers.
"""

import sys

from mpi4py import MPI
import numpy as np

import dolfinx_nonlocal as nl
from _common import Demo

if is_fixed := "--fixed" in sys.argv:
    sys.argv.remove("--fixed")
demo = Demo(__doc__)
boundary = "fixed" if is_fixed or demo.options.full else "jump"


def g(x):
    return 0.4 * (np.hypot(x[0], x[1]) < 0.75)


def show_step(problem):
    demo.print(f"Newton step {len(problem.history)}: {problem.history[-1]}")


domain = nl.meshes.annulus(MPI.COMM_WORLD, 0.5, 1, h=demo.size(1 / 4, 1 / 16, 1 / 16))
demo.print(f"{domain} on {domain.comm.size} rank(s)")

problem = nl.NonlocalProblem(nl.MeanCurvature(s=0.25), domain, g=g, boundary=boundary)
u = problem.solve(callback=show_step)

points, jumps, _ = problem.jump() if boundary == "jump" else nl.analysis.boundary_jump(u, domain)
inner_jump = jumps[np.linalg.norm(points, axis=1) < 0.75].mean()
demo.print(f"The inner wall is {inner_jump:.3f} high on this mesh; see docs/accuracy.md for h → 0")

nl.plot(problem, path=demo.path("annulus.png"))
nl.io.export(demo.path("annulus.xdmf"), problem)
demo.print(f"Saved {demo.path('annulus.png')}, and {demo.path('annulus.xdmf')} for ParaView")
