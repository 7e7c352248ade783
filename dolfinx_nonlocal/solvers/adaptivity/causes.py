"""The ways in which a mesh causes error, each as an L¹(Ω) norm for every coarse edge.

A rate is measured where it can be: the cause is sized up once more on each mesh alone, with
`_bends` in place of the surplus, and the two sizes are compared.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.solvers.adaptivity.pair import Pair
from dolfinx_nonlocal.solvers.adaptivity.snapshot import Snapshot, hat_volumes, l1_norm
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration.adaptivity import (
    CONTACT_LEVERAGE,
    FASTEST_RATE,
    HORIZON_SHIFT,
    SLOWEST_RATE,
    UNSEEN_RATE,
    WALL_LEVERAGE,
)

TINY = 1e-300


class Cause(NamedTuple):
    """The error due to each coarse edge, and the factor by which halving the edge shrinks it."""

    sizes: np.ndarray
    rate: float


def interpolation(pair: Pair) -> Cause:
    """The coarse function lacks the surplus."""
    sizes = np.abs(pair.surplus(pair.fine.inside)) * hat_volumes(pair.new)[pair.middles]
    coarse, fine = (
        _bends(mesh, solution.inside, mesh.in_omega) @ hat_volumes(mesh)
        for mesh, solution in ((pair.old, pair.coarse), (pair.new, pair.fine))
    )
    return Cause(sizes, _rate(coarse, fine))


def pollution(pair: Pair) -> list[Cause]:
    """The missing surplus acts as a load, which moves u everywhere: from ∂Ω, and from elsewhere.

    The coarse solution balances every coarse test function. So of the influence, which tells what
    a load does to ∫u, only the surplus counts.
    """
    traits = pair.fine.traits

    def effects(solution: Snapshot, of_u: np.ndarray, of_influence: np.ndarray) -> np.ndarray:
        """At each vertex, from the sizes of the two surpluses there."""
        most = np.inf if traits.linear else WALL_LEVERAGE * hat_volumes(solution.domain.geometry)
        return of_u * np.minimum(solution.stiffness * of_influence, most)

    def totals(solution: Snapshot) -> np.ndarray:
        """On one mesh alone: within one edge of ∂Ω, and everywhere."""
        mesh = solution.domain.geometry
        bends = (_bends(mesh, x, mesh.in_omega) for x in (solution.inside, solution.influence))
        each = effects(solution, *bends)
        return np.array([each[np.unique(mesh.edges[_at_rim(mesh)])].sum(), each.sum()])

    surpluses = np.zeros((2, len(pair.new.points)))
    surpluses[:, pair.middles] = [pair.surplus(x) for x in (pair.fine.inside, pair.fine.influence)]
    sizes, at_rim = effects(pair.fine, *np.abs(surpluses))[pair.middles], _at_rim(pair.old)
    # The regional Laplacian's layer at ∂Ω, dist^(2s−1), costs an error of order h^(2s−1).
    slowest = max(SLOWEST_RATE, 2 ** (1 - traits.order) if traits.regional else 0)
    layer, whole = (_rate(*x, slowest) for x in zip(totals(pair.coarse), totals(pair.fine)))
    return [Cause(sizes * at_rim, max(layer, whole)), Cause(sizes * ~at_rim, whole)]


def contact(pair: Pair) -> Cause:
    """Bounds hold at the vertices only. Where u rests on one, the surplus lifts all around it."""
    sizes, rate = interpolation(pair)
    return Cause(CONTACT_LEVERAGE * sizes * pair.fine.in_contact[pair.middles], rate)


def polygon(pair: Pair) -> Cause:
    """Ω has the wrong size, and ∫u grows like a length to the power dim + order."""
    new, fine = pair.new, pair.fine
    rise = l1_norm(new, fine.inside - fine.outside[new.rim].mean())
    growth = rise / new.volumes[new.in_omega].sum() * (1 + fine.traits.order / new.dim)
    return Cause(growth * pair.slivers, FASTEST_RATE)


def collar(pair: Pair) -> Cause:
    """The collar holds g inexactly."""
    old, new, traits = pair.old, pair.new, pair.fine.traits
    if old.in_omega.all() or not traits.reach:
        return Cause(np.zeros(len(old.edges)), FASTEST_RATE)
    # Integrate before taking sizes, since a wiggle without a mean hardly acts on Ω.
    change = pair.moments(pair.fine.outside - pair.carried(pair.coarse.outside), ~new.in_omega)
    pull = fading(new, traits)
    coarse, fine = (
        _bends(mesh, solution.outside, ~mesh.in_omega) @ (mesh.patch_volumes * weights)
        for mesh, solution, weights in (
            (old, pair.coarse, pull[pair.kept]),
            (new, pair.fine, pull),
        )
    )
    return Cause(pair.spread(np.abs(change) * pull[pair.kept], ~old.in_omega), _rate(coarse, fine))


def fading(geometry: Geometry, traits: Traits) -> np.ndarray:
    """How the pull of g fades with each vertex's distance from ∂Ω: as the kernel does."""
    gaps = KDTree(geometry.points[geometry.rim]).query(geometry.points)[0]
    length = min(geometry.diameter / 2, traits.horizon)
    return (1 + gaps / length) ** -(geometry.dim + traits.order)


def horizon(pair: Pair) -> Cause:
    """Cells far wider than the horizon see a local operator, however often they are halved.

    Where u has a kink, as at ∂Ω, the true one has a layer, which acts as if the kink were shifted
    by a share of the horizon. Narrower cells begin to see that.
    """
    mesh, fine, sizes = pair.new, pair.fine, np.zeros(len(pair.new.points))
    if fine.traits.horizon < np.inf:
        shifts = fine.traits.horizon / widths(mesh)  # in cells
        shifts = HORIZON_SHIFT * (1 - fine.traits.order / 2) * shifts / (1 + (2 * shifts) ** 2)
        # Elements that jump follow the layer at ∂Ω. Beyond the mesh, all is flat.
        cells, flat = mesh.in_omega | (not fine.jumps), None if fine.jumps else mesh.boundary.facets
        of_u, of_influence = (_bends(mesh, x, cells, flat) for x in (fine.inside, fine.influence))
        # The steep side of a kink is the soft one.
        softness = 1 / np.where(fine.stiffness > 0, fine.stiffness, np.inf)
        softness = mesh.largest_around(softness[mesh.cells].max(axis=1) * mesh.in_omega)
        np.divide(shifts * of_u * of_influence, softness, sizes, where=softness > 0)
    return Cause(pair.spread(pair.restricted(sizes), pair.old.in_omega), UNSEEN_RATE)


def widths(geometry: Geometry) -> np.ndarray:
    """At each vertex, about the length of an edge in its largest cell of Ω; tiny if it has none."""
    cubes = geometry.volumes * geometry.in_omega * math.factorial(geometry.dim)
    return np.maximum(
        geometry.largest_around(cubes) ** (1 / geometry.dim), 1e-30 * geometry.diameter
    )


def _at_rim(geometry: Geometry) -> np.ndarray:
    """Whether each edge has an end on ∂Ω."""
    return np.isin(geometry.edges, geometry.rim).any(axis=1)


def _rate(coarse: float, fine: float, slowest: float = SLOWEST_RATE) -> float:
    return float(np.clip(fine / max(coarse, TINY), FASTEST_RATE, slowest))


def _bends(
    geometry: Geometry, values: np.ndarray, chosen: np.ndarray, half_flat: np.ndarray | None = None
) -> np.ndarray:
    """At each vertex, how far the function departs from a plane on the chosen cells around it.

    At the vertices `half_flat`, it also has a side without cells, on which it is constant.
    """
    cells, volumes = geometry.cells[chosen], geometry.volumes[chosen, None]
    gradients = geometry.gradients(values[geometry.cells])[chosen]
    patches = np.bincount(cells.ravel(), volumes.repeat(geometry.dim + 1), len(values)) + TINY

    def mean_around(at_corners: np.ndarray) -> np.ndarray:
        weighted = np.broadcast_to(volumes * at_corners, cells.shape)
        return np.bincount(cells.ravel(), weighted.ravel(), len(values)) / patches

    planes = np.column_stack([mean_around(part[:, None]) for part in gradients.T])
    if half_flat is not None:
        planes[half_flat] /= 2
    misfits = np.linalg.norm(gradients[:, None] - planes[cells], axis=2)
    return mean_around(misfits * volumes ** (1 / geometry.dim))
