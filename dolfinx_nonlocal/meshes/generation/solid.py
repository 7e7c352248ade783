"""Meshes in three dimensions, through gmsh."""

from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dolfinx_nonlocal.meshes.arrays import Arrays
from dolfinx_nonlocal.meshes.generation.sizing import Sizing
from dolfinx_nonlocal.meshes.session import generate, gmsh_model, nodes_by_tag, set_sizes, simplices
from dolfinx_nonlocal.spaces.boundary import facets_of


def mesh_ball(radius: float, sizing: Sizing) -> Arrays:
    """Mesh a ball and its collar. `sizing` is that of the unit ball."""
    width = max(sizing.collar, sizing.smallest / 2) if sizing.collar else 0
    # Flat facets cut into the outer sphere, by about a sixth of size² / radius.
    allowance = float(sizing.coarsest(width)) ** 2 / (4 * (1 + width))
    while True:
        mesh = _concentric_balls(1 + width + allowance if width else None, sizing)
        surface = facets_of(mesh.points, np.sort(mesh.cells, axis=1))
        reach = np.einsum("ij,ij->i", mesh.points[surface.facets[:, 0]], surface.normals).min()
        if not width or reach >= 1 + width + 1e-9:
            return mesh._replace(points=radius * mesh.points)
        allowance += 1.5 * (1 + width - reach) + allowance / 10


def _concentric_balls(outer: float | None, sizing: Sizing) -> Arrays:
    with gmsh_model() as gmsh:
        occ, field = gmsh.model.occ, gmsh.model.mesh.field
        omega = occ.addSphere(0, 0, 0, 1)
        if outer:
            parts = occ.fragment([(3, omega)], [(3, occ.addSphere(0, 0, 0, outer))])[1]
            omega = parts[0][0][1]
        occ.synchronize()
        r = "Sqrt(x * x + y * y + z * z)"
        size = f"Max({sizing.graded_formula(f'Abs({r} - 1)')}, {sizing.growth:.17f} * ({r} - 1))"
        field.setString(formula := field.add("MathEval"), "F", size)
        field.setAsBackgroundMesh(formula)
        generate(gmsh, 3)
        points = nodes_by_tag(gmsh)
        volumes = {tag: simplices(gmsh, 3, tag) for _, tag in gmsh.model.getEntities(3)}
    in_omega = np.concatenate([np.full(len(x), tag == omega) for tag, x in volumes.items()])
    return Arrays(points, np.concatenate(list(volumes.values())), in_omega)


def collar_in_space(
    points: np.ndarray, facets: np.ndarray, pieces: np.ndarray, sizing: Sizing
) -> tuple[np.ndarray, np.ndarray]:
    """Fill a box around a closed surface, given the piece of the complement beyond each facet.

    Returns:
        The new points, and tetrahedra that number them after the given ones.
    """
    lengths = np.linalg.norm(points[facets] - points[np.roll(facets, 1, axis=1)], axis=2)
    sizes = np.bincount(facets.ravel(), lengths.ravel()) / np.bincount(facets.ravel())
    margin = max(sizing.collar * (1 + 1e-9), sizes.max() / 2)
    with gmsh_model() as gmsh:
        geo, mesh = gmsh.model.geo, gmsh.model.mesh
        box = _add_box(geo, points.min(axis=0) - margin, points.max(axis=0) + margin)
        markers = np.array([geo.addPoint(*x) for x in points])  # for the size field only
        geo.synchronize()
        for piece in range(pieces.max() + 1):
            wall = gmsh.model.addDiscreteEntity(2)
            if piece == 0:
                mesh.addNodes(2, wall, np.arange(len(points)) + 1, points.ravel())
            mesh.addElementsByType(wall, 2, [], facets[pieces == piece].ravel() + 1)
            shells = [box, [wall]] if piece == 0 else [[wall]]
            geo.addVolume([geo.addSurfaceLoop(shell) for shell in shells])
        geo.synchronize()
        set_sizes(gmsh, sizing.coarsest_formula("F1"), markers, markers, sizes, sizing.slope)
        generate(gmsh, 3)
        nodes, cells = nodes_by_tag(gmsh), simplices(gmsh, 3)
    used, cells = np.unique(cells, return_inverse=True)
    gap, number = KDTree(points).query(nodes[used])
    is_new = gap > 1e-12
    number[is_new] = len(points) + np.arange(is_new.sum())
    new, cells = nodes[used[is_new]], np.sort(number[cells], axis=1)
    found = facets_of(np.r_[points, new], cells).facets
    walls = found[found[:, 0] < len(points)]
    if not np.array_equal(np.unique(walls, axis=0), np.unique(facets, axis=0)):
        raise ValueError(
            "gmsh could not keep this mesh's boundary facets. Mesh Ω and its collar together."
        )
    return new, cells


def _add_box(geo: Any, lower: np.ndarray, upper: np.ndarray) -> list[int]:
    """Add the six sides of a box, and return their tags."""
    corners = [geo.addPoint(*x) for x in product(*zip(lower, upper, strict=True))]
    lines = {}
    for a, b in combinations(range(8), 2):
        if (a ^ b).bit_count() == 1:  # each bit of a corner's number is one axis
            lines[a, b] = geo.addLine(corners[a], corners[b])
            lines[b, a] = -lines[a, b]
    rings = [
        [k, k + i, k + i + j, k + j, k]
        for i, j in combinations((1, 2, 4), 2)
        for k in (0, 7 - i - j)
    ]
    loops = [geo.addCurveLoop([lines[ends] for ends in pairwise(ring)]) for ring in rings]
    return [geo.addPlaneSurface([loop]) for loop in loops]
