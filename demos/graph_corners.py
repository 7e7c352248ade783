"""Does a graph jump at the corners of an L-shape? Refine there until the answer is plain.

With f = −1, g = 0 and s = ¼, the algorithms paper (section 7.6.3) conjectures a jump at the
re-entrant corner and none at the convex ones. The meshes are graded toward one corner of each
kind, and the graph is read ever closer to it: a jump is a value that stops falling.
These are the paper's elements. graph_walls.py reads the same jump at the corner itself.
"""

from mpi4py import MPI
import numpy as np

import dolfinx_nonlocal as nl
from _common import Demo

demo = Demo(__doc__)
corners = {"re-entrant": (0, 0), "convex": (-1, 1)}  # the ends of the axis of symmetry
meshes = demo.size(  # h and μ; the smallest cells have size h^μ
    [(1 / 4, 4)],
    [(1 / 8, 3), (1 / 8, 4)],
    [(1 / 4, 6), (1 / 8, 4), (1 / 16, 3), (1 / 8, 6)],
)
depths = demo.size([0.1, 0.03, 0.01], [0.1, 0.01, 1e-3], [0.1, 0.01, 1e-3, 1e-4, 1e-5])


def jump_at(corner, u, domain, depth):
    points, values, _ = nl.analysis.boundary_jump(u, domain, depth=depth)
    return values[np.linalg.norm(points - corner, axis=1).argmin()]


figure, panels = demo.figure(2)
rows = {name: [] for name in corners}
for h, grading in meshes:
    domain = nl.meshes.l_shape(MPI.COMM_WORLD, h=h, grading=grading, grade_toward=corners.values())
    u = nl.NonlocalProblem(nl.MeanCurvature(s=0.25), domain, f=-1, assembly_tol=1e-3).solve()

    resolved = 2 * h**grading  # a P1 function spreads the jump over the first cell
    for axes, (name, corner) in zip(panels, corners.items()):
        jumps = [jump_at(corner, u, domain, d) if d > resolved else None for d in depths]
        rows[name].append((f"1/{1 / h:g}", grading, domain.num_unknowns, *jumps))
        distances, _, values = nl.analysis.slice_along(u, domain, corner, (-0.5, 0.5))
        shown = distances > resolved
        axes.semilogx(distances[shown], -values[shown], label=f"h = 1/{1 / h:g}, μ = {grading}")

for axes, name in zip(panels, corners):
    demo.table(
        f"−u by distance from the {name} corner", ["h", "μ", "unknowns", *depths], rows[name]
    )
    axes.set(xlabel=f"distance from the {name} corner", ylabel="−u")
panels[0].set_ylim(bottom=0)
panels[1].set_yscale("log")
panels[0].legend(fontsize="small")
demo.save(figure, "graph-corners.png")
