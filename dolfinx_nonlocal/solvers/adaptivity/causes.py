"""The ways in which a mesh causes error, each as an L¹(Ω) norm for every coarse edge.

A rate is measured where it can be: the cause is sized up once more on each mesh alone, with
`_bends` in place of the surplus, and the two sizes are compared.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_nonlocal.data.fields import Formula, classify
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.solvers.adaptivity.pair import Pair
from dolfinx_nonlocal.solvers.adaptivity.snapshot import Snapshot, hat_volumes
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration.adaptivity import (
    CONTACT_LEVERAGE,
    FASTEST_RATE,
    SLOWEST_RATE,
    WALL_LEVERAGE,
)
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.simplex import simplex_rule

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


def pollution(pair: Pair, traits: Traits) -> list[Cause]:
    """The missing surplus acts as a load, which moves u everywhere: from ∂Ω, and from elsewhere.

    The coarse solution balances every coarse test function. So of the influence, which tells what
    a load does to ∫u, only the surplus counts.
    """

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


def polygon(pair: Pair, traits: Traits) -> Cause:
    """Ω has the wrong size, and ∫u grows like a length to the power dim + order."""
    new, fine = pair.new, pair.fine
    rise = l1_norm(new, fine.inside - fine.outside[new.rim].mean())
    growth = rise / new.volumes[new.in_omega].sum() * (1 + traits.order / new.dim)
    return Cause(growth * pair.slivers, FASTEST_RATE)


def collar(pair: Pair, traits: Traits) -> Cause:
    """The collar holds g inexactly. That fades with the distance from Ω, as the kernel does."""
    old, new = pair.old, pair.new
    if old.in_omega.all() or not traits.reach:
        return Cause(np.zeros(len(old.edges)), FASTEST_RATE)
    # Integrate before taking sizes, since a wiggle without a mean hardly acts on Ω.
    change = pair.moments(pair.fine.outside - pair.carried(pair.coarse.outside), ~new.in_omega)
    gaps = KDTree(new.points[new.rim]).query(new.points)[0]
    fading = (1 + gaps / min(new.diameter / 2, traits.reach)) ** -(new.dim + traits.order)
    coarse, fine = (
        _bends(mesh, solution.outside, ~mesh.in_omega) @ (mesh.patch_volumes * weights)
        for mesh, solution, weights in (
            (old, pair.coarse, fading[pair.kept]),
            (new, pair.fine, fading),
        )
    )
    return Cause(
        pair.spread(np.abs(change) * fading[pair.kept], ~old.in_omega), _rate(coarse, fine)
    )


def unseen_load(problem: NonlocalProblem, pair: Pair) -> np.ndarray:
    """The effect of what f does within single fine cells, which both solutions miss alike."""
    new, domain, fine = pair.new, problem.domain, pair.fine
    points, weights = simplex_rule(new.dim + 1, 4)
    cells = new.cells[new.in_omega]
    with raising_together(domain.comm):
        if not isinstance(f := classify(domain, problem.f, "f"), Formula):
            return np.zeros(len(pair.middles))
        values = f(points.T @ new.points[cells, : new.dim], may_overflow=True)
    values = np.where(np.isinf(values), 0, values)
    planes = np.linalg.solve((points * weights) @ points.T, points * weights).T @ points
    misfits = np.abs(values - values @ planes) @ weights * new.volumes[new.in_omega]
    loads = np.bincount(
        cells.ravel(), np.repeat(misfits / (new.dim + 1), new.dim + 1), len(new.points)
    )
    # A load of the shape of a hat lifts u by its integral over the stiffness. These waves are at
    # most half as long, and so meet 2^order times the stiffness.
    stiffness = (
        np.where(fine.stiffness > 0, fine.stiffness, np.inf) * 2**problem.operator.traits.order
    )
    effects = problem.c * loads * hat_volumes(new) / stiffness
    return pair.spread(pair.restricted(effects), pair.old.in_omega)


def l1_norm(geometry: Geometry, values: np.ndarray) -> float:
    """Over Ω, of the function with these vertex values."""
    points, weights = simplex_rule(geometry.dim + 1, 4)
    at_points = values[geometry.cells[geometry.in_omega]] @ points
    return float(geometry.volumes[geometry.in_omega] @ np.abs(at_points) @ weights)


def _at_rim(geometry: Geometry) -> np.ndarray:
    """Whether each edge has an end on ∂Ω."""
    return np.isin(geometry.edges, geometry.rim).any(axis=1)


def _rate(coarse: float, fine: float, slowest: float = SLOWEST_RATE) -> float:
    return float(np.clip(fine / max(coarse, TINY), FASTEST_RATE, slowest))


def _bends(geometry: Geometry, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """At each vertex, how far the function departs from a plane on the chosen cells around it."""
    cells, volumes = geometry.cells[chosen], geometry.volumes[chosen, None]
    gradients = geometry.gradients(values[geometry.cells])[chosen]
    patches = np.bincount(cells.ravel(), volumes.repeat(geometry.dim + 1), len(values)) + TINY

    def mean_around(at_corners: np.ndarray) -> np.ndarray:
        weighted = np.broadcast_to(volumes * at_corners, cells.shape)
        return np.bincount(cells.ravel(), weighted.ravel(), len(values)) / patches

    planes = np.column_stack([mean_around(part[:, None]) for part in gradients.T])
    misfits = np.linalg.norm(gradients[:, None] - planes[cells], axis=2)
    return mean_around(misfits * volumes ** (1 / geometry.dim))
