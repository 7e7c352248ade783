"""The kernel times a(x, y), on one mesh.

The compiled integrand runs the plain operator's, and then calls back into Python, which multiplies
the batch by a(x, y) or by a mean of it (`means.py`). Beforehand the coefficient is probed on the
mesh, to tell the assembler how fast it varies (`smoothness.py`) and to choose the rules for those
means (`choice.py`).
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from dolfinx_nonlocal.operators.base import Operator, Region, Traits
from dolfinx_nonlocal.operators.coefficients.choice import RayRules, TouchingRules
from dolfinx_nonlocal.operators.coefficients.function import Coefficient, PairFunction
from dolfinx_nonlocal.operators.coefficients.means import MeanRule, Means
from dolfinx_nonlocal.operators.coefficients.relay import RelayedIntegrand
from dolfinx_nonlocal.operators.coefficients.smoothness import CellProbes
from dolfinx_nonlocal.operators.integrand import Integrand, PairKind
from dolfinx_nonlocal.support.checks import warn_inaccurate


class WithCoefficient(Operator):
    """What a linear operator with a coefficient becomes on a mesh.

    Args:
        plain: Its `traits` and its `integrand` leave the coefficient out.
        beta, weight: Its kernel is a multiple of r^(β−d−2)·weight(r).
    """

    def __init__(
        self, plain: Operator, function: PairFunction, beta: float,
        weight: Callable[[np.ndarray], np.ndarray] | None, region: Region, tol: float,
    ) -> None:  # fmt: skip
        dim, horizon = region.cells.shape[1] - 1, plain.traits.horizon
        self._coefficient = coefficient = Coefficient(function, dim, horizon)
        probes = CellProbes(coefficient, region)
        lengths, rough = probes.within_cells(tol)
        smooth_length = min(plain.traits.smooth_length, float(lengths.min()))

        means = Means(coefficient, beta, weight, horizon if horizon < math.inf else probes.diameter)
        rays, ray_error = None, 0.0
        if len(region.facets):
            rays = RayRules(means, probes, tol)
            across, ray_error = rays.across_facets()
            smooth_length, ray_error = min(smooth_length, across), max(ray_error, rays.error)
        touching = TouchingRules(means, probes, lengths, rays, tol)
        _warn_if_unresolved(tol, rough, touching.error, ray_error)

        self._traits = dataclasses.replace(
            plain.traits,
            needs_points=True,
            is_power_law=False,
            smooth_length=smooth_length,
            largest_cluster=probes.largest_cluster(tol) if horizon == math.inf else 0.0,
        )
        factor = functools.partial(_factor, means, rays, touching)
        self._integrand = RelayedIntegrand(plain.integrand(dim, tol, 0.0), factor, dim)

    @property
    def traits(self) -> Traits:
        return self._traits

    @property
    def pair_factor(self) -> Coefficient:
        return self._coefficient

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        return self._integrand

    def raise_kept_error(self) -> None:
        self._integrand.raise_kept_error()


def _factor(
    means: Means, rays: RayRules | None, touching: TouchingRules, kind: PairKind, batch: np.ndarray,
    count: int,
) -> np.ndarray:  # fmt: skip
    """What multiplies the plain integrand at the first points of a BATCH record."""
    x, y = batch["x"][:, :count], batch["y"][:, :count]
    if not (kind.facet or kind.shared):
        return means.coefficient(x, y)
    r, ray_rule = np.sqrt(batch["r2"][:count]), None
    if kind.facet:
        assert rays is not None
        ray_rule = rays.for_length(0.0 if kind.shared else r.min())
        if not kind.shared:
            return means.along_rays(x, y, r, ray_rule)
    shapes, weights = touching.feet[kind]
    feet = MeanRule((batch["shared_face"][: kind.shared].T @ shapes)[:, None], weights)
    return means.over_touching(x, y, r, kind, feet, touching.scale_counts[kind], ray_rule)


def _warn_if_unresolved(tol: float, rough: str, touching_error: float, ray_error: float) -> None:
    if rough:
        cause = (
            f"jumps, has a kink or varies too fast inside a cell, near {rough}. Fit the mesh to "
            "its jumps and kinks, or refine it. A jump at a distance |x − y| belongs in horizon="
        )
    elif ray_error > tol:
        cause = (
            f"jumps or oscillates beyond the mesh, where its integral may be off by {ray_error:.0e}"
            ". Let it settle smoothly there, or use a wider collar, or a horizon within the collar"
        )
    elif touching_error > tol:
        cause = (
            f"is too rough near x = y, where its integral may be off by {touching_error:.0e}. "
            "Refine the mesh, or move a power of |x − y| into s"
        )
    else:
        return
    warn_inaccurate(f"assembly_tol={tol:g} may not be met, since the coefficient {cause}.")
