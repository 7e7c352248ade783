"""Love's equation, a Fredholm equation of the second kind, for a capacitor of two unit disks.

    u(x) − ∫ d/(π(d² + (x − y)²)) u(y) dy = 1  on (−1, 1),

where d is the gap. The capacitance is the mean of u, in units of 4ε₀. The reference values come
from Nyström's method with 400 Gauss points.
"""

import numpy as np
from mpi4py import MPI
import dolfinx
import ufl

import dolfinx_nonlocal as nl
from _common import Demo

demo = Demo(__doc__)
domain = nl.meshes.interval(MPI.COMM_WORLD, -1, 1, h=1 / demo.size(40, 200, 2000))
u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
mean = dolfinx.fem.form(u / 2 * ufl.dx)
nodes, weights = np.polynomial.legendre.leggauss(400)
figure, panel = demo.figure()

results = {}
for gap in (1, 0.3, 0.1):

    def kernel(x, y, d=gap):
        return -d / (np.pi * (d**2 + (x[0] - y[0]) ** 2))

    nl.NonlocalProblem(nl.IntegralOperator(kernel), domain, f=1, u=u, F=u * v * ufl.dx).solve()

    nystrom = np.eye(len(nodes)) + kernel([nodes[:, None]], [nodes]) * weights
    reference = weights @ np.linalg.solve(nystrom, np.ones(len(nodes))) / 2
    results[gap] = domain.comm.allreduce(dolfinx.fem.assemble_scalar(mean)), reference
    line = nl.analysis.slice_along(u, domain, -1, 1)
    panel.plot(line.points, line.values, label=f"d = {gap}")

rows = [[gap, *row] for gap, row in results.items()]
demo.table("Capacitance", ["gap", "ours", "reference"], rows, digits=8)
panel.set(xlabel="x", ylabel="u", title="Love's equation", ylim=(0, None))
panel.legend()
demo.save(figure, "fredholm.png")
