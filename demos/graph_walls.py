"""Three questions about walls, each settled by a convergence study with elements that jump.

1. How does a graph leave its wall? The law is u − u(rim) ~ dist^γ with γ = 2/(3+2s).
2. With f = −1 on the annulus ¼ < r < 1, how much higher is the inner wall than the outer?
3. With f = −1 and s = ¼, how high is the wall at the re-entrant corner of the L-shape?

Each error bar is the range of the values over its study, rounded up. The last step alone would be
too hopeful, since adapted meshes converge unevenly. For a ratio, the relative ranges of its two
parts are added.
"""

from mpi4py import MPI
import numpy as np

import dolfinx_nonlocal as nl
from _common import Demo

demo = Demo(__doc__)
comm = MPI.COMM_WORLD
figure, panels = demo.figure(3)


def graph(s, domain, **arguments):
    return nl.NonlocalProblem(nl.MeanCurvature(s), domain, boundary="jump", **arguments)


def with_error_bar(values):
    return f"{values[-1]:.3f} ± {np.ceil(1000 * np.ptp(values)) / 1000:.3f}"


# 1. On (0, 2), so that small distances from the left end keep their digits. Each step of the study
# refines the mesh and reads the exponent ten times closer to the wall.
exponents = {s: [] for s in (0.1, 0.25, 0.4)}
steps = demo.size(
    [(1 / 20, 1e-3), (1 / 50, 1e-4)],
    [(1 / 50, 1e-4), (1 / 120, 1e-5)],
    [(1 / 50, 1e-4), (1 / 120, 1e-5), (1 / 300, 1e-6)],
)
for s, found in exponents.items():
    for h, distance in steps:
        domain = nl.meshes.interval(comm, 0, 2, h=h, grading=5)
        u = graph(s, domain, g=lambda x: 2 * np.sign(x[0] - 1)).solve()
        x = np.unique(np.concatenate(comm.allgather(domain.mesh.geometry.x[:, 0])))
        x = x[x < 1]
        # From slopes, which the slowly converging value at the rim does not enter.
        slopes = np.diff(nl.analysis.point_values(u, domain, x)) / np.diff(x)
        middles = (x[1:] + x[:-1]) / 2
        near = (distance / 3 < middles) & (middles < 3 * distance)
        found.append(1 + np.polyfit(np.log(middles[near]), np.log(slopes[near]), 1)[0])
    panels[0].loglog(middles, slopes, label=f"s = {s}")
demo.table(
    "The exponent beside a wall, by the distance at which it is read",
    ["s", *(distance for _, distance in steps), "result", "2/(3+2s)"],
    [(s, *found, with_error_bar(found), 2 / (3 + 2 * s)) for s, found in exponents.items()],
)

# 2. The mean of the extrapolated jump over each rim.
annulus_jumps, rows = {s: [] for s in (0.1, 0.25)}, []
tolerances = demo.size([4e-2, 2e-2], [1e-2, 3e-3], [3e-3, 1e-3, 4e-4])
for s, found in annulus_jumps.items():
    for tol in tolerances:
        coarse = nl.meshes.annulus(comm, 0.25, 1, h=demo.size(1 / 2, 1 / 4, 1 / 4))
        result = nl.solve_adaptively(lambda domain, s=s: graph(s, domain, f=-1), coarse, tol=tol)
        points, values, _ = result.jump
        is_inner = np.linalg.norm(points, axis=1) < 0.5
        inner, outer = values[is_inner].mean(), values[~is_inner].mean()
        found.append((inner, outer))
        rows.append((s, tol, result.problem.num_unknowns, inner, outer, inner / outer))
    inners, outers = np.transpose(found)
    ratios, change = inners / outers, (np.ptp(found, axis=0) / found[-1]).sum()
    ratio = f"{ratios[-1]:.2f} ± {change * ratios[-1]:.2f}"
    rows.append((s, "result", None, with_error_bar(inners), with_error_bar(outers), ratio))
    panels[1].semilogx(tolerances, ratios, "o-", label=f"s = {s}")
demo.table("The annulus's two jumps", ["s", "tol", "unknowns", "inner", "outer", "ratio"], rows)

# 3. The cells at the corner have size h⁴, so the rest of the mesh causes the error.
sizes = demo.size([1 / 2, 1 / 4], [1 / 4, 1 / 8], [1 / 4, 1 / 8, 1 / 16])
corner_jumps, rows = [], []
for h in sizes:
    domain = nl.meshes.l_shape(comm, h=h, grading=4, grade_toward=[(0, 0)])
    problem = graph(0.25, domain, f=-1, assembly_tol=min(h**2 / 10, 1e-3))
    problem.solve()
    points, values, _ = problem.jump()
    re_entrant, convex = (values[(points == x).all(axis=1)].item() for x in ((0, 0), (-1, 1)))
    corner_jumps.append(re_entrant)
    rows.append((f"1/{1 / h:g}", problem.num_unknowns, re_entrant, convex))
rows.append(("result", None, with_error_bar(corner_jumps), None))
demo.table("The L-shape's jumps at corners", ["h", "unknowns", "re-entrant", "convex"], rows, 5)
panels[2].semilogx(sizes, corner_jumps, "o-")

panels[0].set(xlabel="distance from the wall", ylabel="slope")
panels[1].set(xlabel="tol", ylabel="inner jump / outer jump")
panels[2].set(xlabel="h", ylabel="jump at the re-entrant corner")
for axes in panels[:2]:
    axes.legend(fontsize="small")
demo.save(figure, "graph-walls.png")
