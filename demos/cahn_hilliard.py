"""The fractional Cahn–Hilliard equation c_t = Δμ, μ = c³ − c + ε^(2s) (−Δ)^s c, in a closed square.

A mixture separates into the phases c = ±1, which then coarsen. Each step takes c³ implicitly and
c explicitly, so the free energy falls whatever the step size. No mass leaves the square.
"""

import numpy as np
from mpi4py import MPI
import ufl
from dolfinx import fem

import dolfinx_nonlocal as nl
from _common import Demo
from _measure import integral

demo = Demo(__doc__)
epsilon, h, steps = demo.size((0.08, 1 / 8, 3), (0.04, 1 / 20, 12), (0.025, 1 / 40, 30))
s, tau = 0.75, 0.004
operator, diffusion = nl.FractionalLaplacian(s), epsilon ** (2 * s)
domain = nl.meshes.rectangle(MPI.COMM_WORLD, (-1, -1), (1, 1), h=h)

W = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
w, before = fem.Function(W), fem.Function(W)
(c, mu), (q, v) = ufl.split(w), ufl.TestFunctions(W)
dt, dx = fem.Constant(domain.mesh, tau), domain.dx
F = (c - before[0]) / dt * q * dx + ufl.dot(ufl.grad(mu), ufl.grad(q)) * dx
F += (mu - c**3 + before[0]) * v * dx - diffusion * nl.term(operator, c, v)
system = nl.System(F, w, domain, boundary="neumann")
form = nl.NonlocalForm(operator, domain, boundary="neumann")

# Waves with random directions and phases, which no partition of the mesh affects.
waves = np.random.default_rng(1).uniform(-0.5 / epsilon, 0.5 / epsilon, (3, 30, 1))
w.sub(0).interpolate(lambda x: np.cos(waves[0] * x[0] + waves[1] * x[1] + waves[2]).mean(0) - 0.1)

x, y = np.meshgrid(*2 * [np.linspace(-1, 1, 161)])
figure, panels = demo.figure(4)
rows, most_iterations = [], 0
for k, panel in enumerate(panels):
    for _ in range(steps if k else 0):
        before.x.array[:] = w.x.array
        system.solve()
        most_iterations = max(most_iterations, *(step.linear_iterations for step in system.history))
    free_energy = diffusion * form.energy(w.sub(0)) + integral((1 - c**2) ** 2 / 4, domain)
    rows.append([k * steps * tau, free_energy, integral(c, domain)])

    values = nl.analysis.point_values(w.sub(0), domain, np.column_stack([x.ravel(), y.ravel()]))
    levels = np.linspace(-1.1, 1.1, 12)
    panel.contourf(x, y, values.reshape(x.shape), levels, cmap="RdBu_r", extend="both")
    panel.set(title=f"t = {k * steps * tau:g}", aspect="equal", xticks=[], yticks=[])

demo.table("The flow", ["t", "free energy", "mass"], rows, digits=10)
demo.print(f"\nAt most {most_iterations} GMRES steps for {system.num_unknowns} unknowns")
demo.save(figure, "cahn_hilliard.png")
