"""Surround a given mesh with a collar."""

import numpy as np

from dolfinx_nonlocal.meshes.arrays import Arrays, build
from dolfinx_nonlocal.meshes.generation.budget import require_collar
from dolfinx_nonlocal.meshes.generation.line import with_collar
from dolfinx_nonlocal.meshes.generation.sizing import Frame, Sizing
from dolfinx_nonlocal.meshes.generation.solid import collar_in_space
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.checks import real_in


def add_collar(domain: Domain, width: float, *, collar_growth: float = 0) -> Domain:
    """Return a domain with the same cells, and more collar cells all around them.

    The new cells start at the size of the boundary facets and grow to that of the mesh's large
    cells. They fill holes as far as the width reaches. In three dimensions they fill a box, and
    all cavities.

    Args:
        domain: Any domain. If it has a collar, that is widened.
        width: The least distance from the old mesh to the end of the new one.
        collar_growth: New cells at distance d from the old mesh may have size `collar_growth` · d.
    """
    check_domain(domain)
    geometry, dim = domain.geometry, domain.dim
    h = float(np.linalg.norm(geometry.edge_vectors, axis=2).mean(axis=1).max())
    sizing = Sizing.checked(h, 1, real_in("width", width, 0), collar_growth)
    require_collar(domain.comm, geometry, sizing)
    if dim == 1:
        mesh = Arrays(geometry.points[:, :1], geometry.cells, geometry.in_omega)
        return build(domain.comm, lambda: with_collar(mesh, sizing, np.zeros(0), []))
    wider = build(domain.comm, lambda: _surrounded(geometry, sizing))
    wider.curves = domain.curves
    return wider


def _surrounded(geometry: Geometry, sizing: Sizing) -> Arrays:
    from dolfinx_nonlocal.meshes.generation.plane import collar_in_plane  # loads Shapely

    points, boundary = geometry.points[:, : geometry.dim], geometry.boundary
    frame = Frame.around(points)
    wall, facets = np.unique(boundary.facets, return_inverse=True)
    x, sizing = (points[wall] - frame.centre) / frame.scale, sizing.within(frame)
    if geometry.dim == 2:
        if boundary.areas.min() > 1e-6 * frame.scale:  # rounding cannot spoil such edges
            x = frame.inward(points[wall])
        behind = (points[boundary.facets].sum(axis=1) + points[boundary.inner_vertex]) / 3
        new, cells = collar_in_plane(x, facets, (behind - frame.centre) / frame.scale, sizing)
    else:
        new, cells = collar_in_space(x, facets, geometry.pieces, sizing)
    number = np.r_[wall, len(points) + np.arange(len(new))]
    return Arrays(
        np.r_[points, frame.outward(new)],
        np.r_[geometry.cells, number[cells]],
        np.r_[geometry.in_omega, np.zeros(len(cells), bool)],
    )
