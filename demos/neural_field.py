"""A neural field u_t = −u + ∫ k(x − y) S(u(y)) dy, with k(r) = (1 − |r|) exp(−|r|).

Neurons excite their neighbours and inhibit those farther away, so a brief stimulus leaves a bump
of activity that lasts. If the firing rate S is a step at the threshold θ, the bump's width a
solves a exp(−a) = θ. Here S is a steep sigmoid, and is the second component of the unknown.
"""

import numpy as np
from mpi4py import MPI
import ufl
from dolfinx import fem
from scipy import special

import dolfinx_nonlocal as nl
from _common import Demo

demo = Demo(__doc__)
h, steepness = demo.size((1 / 16, 25.0), (1 / 50, 60.0), (1 / 200, 200.0))
threshold, tau = 0.25, 1.0
domain = nl.meshes.interval(MPI.COMM_WORLD, -5, 5, h=h)
synapses = nl.IntegralOperator(lambda x, y: (1 - abs(x[0] - y[0])) * np.exp(-abs(x[0] - y[0])))

W = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
w, before = fem.Function(W), fem.Function(W)
(u, rate), (v, q) = ufl.split(w), ufl.TestFunctions(W)
dt, dx = fem.Constant(domain.mesh, tau), domain.dx(degree=8)
firing = (1 + ufl.tanh(steepness * (before[0] - threshold))) / 2
F = ((u - before[0]) / dt + u) * v * dx - nl.term(synapses, rate, v) + (rate - firing) * q * dx
system = nl.System(F, w, domain)

x = np.linspace(-5, 5, 4001)
figure, (history, last) = demo.figure(2)
w.sub(0).interpolate(lambda x: 0.5 * np.exp(-4 * x[0] ** 2))
times, profiles = tau * np.arange(41), []
for time in times:
    if time:
        before.x.array[:] = w.x.array
        system.solve()
    profiles.append(nl.analysis.point_values(w.sub(0), domain, x[:, None]))

width = np.ptp(x[profiles[-1] > threshold])
exact_width = -special.lambertw(-threshold, -1).real
left, right = x + exact_width / 2, x - exact_width / 2
exact = left * np.exp(-abs(left)) - right * np.exp(-abs(right))
demo.table("The bump", ["width", "for a step"], [[width, exact_width]])

picture = history.pcolormesh(x, times, profiles, cmap="RdBu_r", vmin=-0.8, vmax=0.8)
history.set(xlabel="x", ylabel="t")
figure.colorbar(picture, label="u")
last.plot(x, profiles[0], color="grey", label="stimulus")
last.plot(x, profiles[-1], label=f"t = {times[-1]:g}")
last.plot(x, exact, "k--", lw=1, label="for a step")
last.set(xlabel="x", ylabel="u")
last.legend(fontsize="x-small", loc="upper right")
demo.save(figure, "neural_field.png")
