"""Fractional relaxation in time: D^α u = −u with u(0) = 1, for Caputo's derivative D^α.

Integrating it α times gives a Volterra equation with Abel's kernel, on a mesh of the time axis:

    u(t) + 1/Γ(α) ∫₀ᵗ (t − τ)^(α−1) u(τ) dτ = 1.

The solution is the Mittag-Leffler function E_α(−t^α). It starts like 1 − ct^α, so the mesh is
graded.
"""

import numpy as np
from mpi4py import MPI
import dolfinx
import ufl
from scipy.special import gamma

import dolfinx_nonlocal as nl
from _common import Demo

demo = Demo(__doc__)
domain = nl.meshes.interval(MPI.COMM_WORLD, 0, 5, h=1 / demo.size(20, 100, 1000), grading=3)
u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
times, powers = np.linspace(0.25, 5, 20), np.arange(150)
figure, panel = demo.figure()

errors = {}
for alpha in (0.3, 0.6, 0.9):
    integral = nl.IntegralOperator(lambda t, s, a=alpha: (s[0] < t[0]) / gamma(a), 1 - alpha)
    nl.NonlocalProblem(integral, domain, f=1, u=u, F=u * v * ufl.dx).solve()

    exact = (-(times[:, None] ** alpha)) ** powers @ (1 / gamma(alpha * powers + 1))
    errors[alpha] = np.abs(nl.analysis.point_values(u, domain, times[:, None]) - exact).max()
    line = nl.analysis.slice_along(u, domain, 0, 5)
    panel.plot(line.points, line.values, label=f"α = {alpha}")
    panel.plot(times, exact, "k.", markersize=3)

demo.table("Largest error at 20 times", ["α", "error"], errors.items(), digits=2)
panel.set(xlabel="t", ylabel="u", title="Relaxation; the dots are exact")
panel.legend()
demo.save(figure, "caputo.png")
