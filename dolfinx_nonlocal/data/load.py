"""The load vector, for an f that may jump anywhere."""

import functools
import itertools
import warnings
from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.data.cubature.adaptive import Cubature
from dolfinx_nonlocal.data.cubature.boxes import Simplices, new_boxes
from dolfinx_nonlocal.data.fields import Data, Formula, classify
from dolfinx_nonlocal.data.on_mesh import moments
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.domain.geometry import Geometry
from dolfinx_nonlocal.quadrature.rules import simplex_rule
from dolfinx_nonlocal.support.checks import AccuracyWarning
from dolfinx_nonlocal.support.parallel import raising_together

_DEGREE = (13, 8, 6)  # of the rule that every cell gets, by dimension
_FIT = (6, 4, 3)  # the degree of the polynomials that f must be close to, for that rule to do
_INSET = 1e-6  # of the nodes next to the corners, which see a jump that clips one
_BATCH = 2**13  # cells at once
_BUDGET = (20_000, 20_000, 4000)  # cells to subdivide at most, and boxes to add


def load_vector(domain: Domain, f: Data, tol: float) -> np.ndarray:
    """∫_Ω f φ_i for every vertex of the domain's geometry, the same on every rank.

    Args:
        domain: The mesh and Ω.
        f: A number, a function of x, a Constant, a Function or a UFL expression.
        tol: The error to aim for, relative to ∫_Ω |f|.
    """
    geometry = domain.geometry
    domain.numbering.check_unmoved()
    with raising_together(domain.comm):
        data = classify(domain, f, "f")
        if isinstance(data, Formula):
            return _by_vertex(geometry, _cell_moments(geometry, data, tol))
    if not isinstance(data, float):
        return moments(domain, data)
    if not data:
        return np.zeros(len(geometry.points))
    shares = data * geometry.volumes[geometry.in_omega] / (geometry.dim + 1)
    return _by_vertex(geometry, np.repeat(shares, geometry.dim + 1))


def _by_vertex(geometry: Geometry, parts: np.ndarray) -> np.ndarray:
    cells = geometry.cells[geometry.in_omega]
    return np.bincount(cells.ravel(), parts.ravel(), len(geometry.points))


@functools.cache
def _first_rule(dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Barycentric nodes, weights, and the null rules that vanish on polynomials."""
    nodes, weights = simplex_rule(dim + 1, _DEGREE[dim - 1])
    nodes = np.concatenate([nodes.T, _INSET + (1 - (dim + 1) * _INSET) * np.eye(dim + 1)])
    factors = itertools.combinations_with_replacement(range(dim + 1), _FIT[dim - 1])
    polynomials = np.column_stack([nodes[:, list(columns)].prod(axis=1) for columns in factors])
    null_rules = np.linalg.svd(polynomials)[0][:, polynomials.shape[1] :]
    return nodes, np.r_[weights, np.zeros(dim + 1)], null_rules


@dataclass(frozen=True)
class _Load:
    """f on some cells, as a target for cubature."""

    f: Formula
    cells: Simplices

    def place(self, tiles: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.cells.place(tiles, t)

    def read(self, x: np.ndarray) -> np.ndarray:
        # Nodes that close in on an integrable singularity end up on it, by rounding.
        values = self.f(x, may_overflow=True)
        return np.where(np.isinf(values), 0, values)

    def integrands(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values[:, None]


def _cell_moments(geometry: Geometry, f: Formula, tol: float) -> np.ndarray:
    """∫ f λ_k over each cell of Ω: by one rule where f is smooth, and adaptively elsewhere."""
    dim = geometry.dim
    corners = geometry.points[:, :dim][geometry.cells[geometry.in_omega]]
    volumes = geometry.volumes[geometry.in_omega]
    nodes, weights, null_rules = _first_rule(dim)
    result, (masses, misfits) = np.empty(corners.shape[:2]), np.empty((2, len(corners)))
    for start in range(0, len(corners), _BATCH):
        part = slice(start, start + _BATCH)
        values = f(nodes @ corners[part], may_overflow=weights == 0)
        values = np.where(np.isinf(values), 0, values)
        result[part] = values @ (weights[:, None] * nodes) * volumes[part, None]
        masses[part] = np.abs(values) @ weights * volumes[part]
        misfits[part] = np.abs(values @ null_rules).max(axis=1) * volumes[part]

    total = masses.sum()
    is_rough = misfits > tol * np.maximum(masses, total * volumes / volumes.sum())
    if not is_rough.any():
        return result
    # A curved jump may bulge into the next cell without passing one of its nodes.
    cells = geometry.cells[geometry.in_omega]
    rough = np.flatnonzero(np.isin(cells, cells[is_rough]).sum(axis=1) >= dim)
    rough = rough[np.argsort(-misfits[rough], kind="stable")]
    rough, left_out = np.split(rough, [_BUDGET[dim - 1]])
    # The tolerance is partly shared with the smooth cells, which do not need theirs.
    share = max(masses[rough].sum() / total, 1e-2) if total else 1.0
    load = _Load(f, Simplices(corners[rough]))
    boxes = new_boxes(np.arange(len(rough)), np.zeros(dim), np.ones(dim))
    cubature = Cubature(load, boxes, tol / np.sqrt(share), _BUDGET[dim - 1])
    tiles, x, w = cubature.rule(extra_order=1)
    result[rough] = _moments_of_points(corners[rough], tiles, x, w * load.read(x))

    error = cubature.shortfall * tol * np.sqrt(share) + misfits[left_out].sum() / (
        total or 1
    ) / len(weights)
    if error > tol:
        warnings.warn(
            f"assembly_tol={tol:g} was not met for f, whose integral may be off by {error:.0e} of "
            "its size. Refine the mesh, or fit it to the jumps of f.",
            AccuracyWarning,
            stacklevel=3,
        )
    return result


def _moments_of_points(
    corners: np.ndarray, cells: np.ndarray, x: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """For each cell, the sums of its points' terms times their barycentric coordinates."""
    offsets = (x - corners[cells, 0]) * terms[:, None]
    first = np.column_stack([np.bincount(cells, column, len(corners)) for column in offsets.T])
    others = np.einsum("ci,cij->cj", first, np.linalg.inv(corners[:, 1:] - corners[:, :1]))
    return np.column_stack([np.bincount(cells, terms, len(corners)) - others.sum(axis=1), others])
