"""Find regions that were meshed apart, which would pass for a domain with a crack."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_nonlocal.spaces.geometry import Geometry

_STEP = 1e-6  # how far a probe lies beyond its facet, relative to the cell


def check_conforming(geometry: Geometry) -> None:
    """Refuse a mesh in which a cell lies just beyond a boundary facet."""
    boundary, dim = geometry.boundary, geometry.dim
    points, normals = geometry.points[:, :dim], boundary.normals[:, :dim]
    middles = points[boundary.facets].mean(axis=1)
    heights = np.einsum("ij,ij->i", middles - points[boundary.inner_vertex], normals)
    steps = np.maximum(_STEP * heights, 64 * np.spacing(np.abs(middles).max(axis=1)))
    probes = middles + steps[:, None] * normals

    corners = points[geometry.cells]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    tree = KDTree(probes)
    counts = tree.query_ball_point(centres, radii, return_length=True)
    if not (near := np.flatnonzero(counts)).size:
        return
    probe = np.concatenate(tree.query_ball_point(centres[near], radii[near]))
    cell = np.repeat(near, counts[near])
    offsets = (probes[probe] - corners[cell, 0])[:, :, None]
    weights = np.linalg.solve(geometry.edge_vectors[cell].transpose(0, 2, 1), offsets)[:, :, 0]
    if (covered := (weights.min(axis=1) >= -1e-12) & (weights.sum(axis=1) <= 1 + 1e-12)).any():
        raise ValueError(
            f"Regions overlap, or touch without sharing vertices, at {middles[probe[covered][0]]}. "
            "Mesh them together, in gmsh with Coherence or BooleanFragments."
        )
