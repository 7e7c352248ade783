"""The Karhunen–Loève expansion of a Gaussian random field on the unit square.

A sample is Σ √λ_k ξ_k φ_k, with the eigenpairs of the covariance and independent normal ξ_k. The
covariance exp(−r²/ℓ²) is a product of two on the line, and so are its eigenvalues. Those on the
line come from Nyström's method.
"""

import numpy as np
from mpi4py import MPI
import dolfinx
from scipy.special import roots_sh_legendre

import dolfinx_nonlocal as nl
from _common import Demo

demo = Demo(__doc__)
domain = nl.meshes.rectangle(MPI.COMM_WORLD, (0, 0), (1, 1), h=1 / demo.size(12, 40, 100))
length, count = demo.size(0.5, 0.25, 0.25), demo.size(6, 40, 40)


def covariance(x, y):
    return np.exp(-np.sum((x - y) ** 2, axis=0) / length**2)


values, modes = nl.eigenpairs(nl.IntegralOperator(covariance), domain, count)

nodes, weights = roots_sh_legendre(50)
on_line = np.linalg.eigvals(covariance(nodes[None, :, None], nodes[None, None]) * weights).real
reference = np.sort(np.outer(on_line, on_line), axis=None)[::-1][:count]
rows = zip(range(1, 7), values, reference)
demo.table("The largest eigenvalues", ["k", "ours", "reference"], rows, digits=6)
demo.print(f"\n{count} terms hold {values.sum():.1%} of the variance.")

sample = dolfinx.fem.Function(domain.V)
for value, mode, xi in zip(values, modes, np.random.default_rng(1).normal(size=count)):
    sample.x.array[:] += np.sqrt(value) * xi * mode.x.array

figure, (spectrum, *panels) = demo.figure(3)
spectrum.semilogy(range(1, count + 1), reference, "o", fillstyle="none", label="reference")
spectrum.semilogy(range(1, count + 1), values, "k.", label="ours")
spectrum.set(xlabel="k", title="Eigenvalues")
spectrum.legend()
grid = np.mgrid[0:1:80j, 0:1:80j]
for panel, field, title in zip(panels, (modes[3], sample), ("Eigenfunction 4", "A sample")):
    heights = nl.analysis.point_values(field, domain, grid.reshape(2, -1).T).reshape(80, 80)
    figure.colorbar(panel.contourf(*grid, heights, 20, cmap="RdBu_r"))
    panel.set(title=title, aspect="equal")
demo.save(figure, "karhunen_loeve.png")
