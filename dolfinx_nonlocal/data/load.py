"""The load vector, for an f that may jump anywhere.

1. Apply one fixed rule to every cell of Ω.
2. Call a cell *rough* if its values at those nodes are far from every polynomial of lower degree,
   or if a probe between the nodes finds a value far outside their range.
3. Integrate the rough cells and their neighbours again, adaptively (`cubature`).
"""

import functools
import itertools

import numpy as np

from dolfinx_nonlocal.data.cubature.adaptive import Cubature
from dolfinx_nonlocal.data.cubature.boxes import INSET, Simplices
from dolfinx_nonlocal.data.cubature.estimates import Target
from dolfinx_nonlocal.data.cubature.probing import batches, select_probes
from dolfinx_nonlocal.data.fields import Data, Formula, classify
from dolfinx_nonlocal.data.on_mesh import moments, own_omega_cells, summed_by_vertex
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration import data as fitted
from dolfinx_nonlocal.support.checks import warn_inaccurate
from dolfinx_nonlocal.support.parallel import concatenate_ranks, own_run, raising_together
from dolfinx_nonlocal.support.simplex import simplex_rule

_BATCH = 2**13  # cells at once, which bounds the memory


def load_vector(domain: Domain, f: Data, tol: float) -> np.ndarray:
    """∫_Ω f φ_i for every vertex of the domain's geometry, the same on every rank.

    Args:
        domain: The mesh and Ω.
        f: A number, a function of x, a Constant, a Function or a UFL expression.
        tol: The error to aim for, relative to ∫_Ω |f|.
    """
    domain.numbering.check_unmoved()
    with raising_together(domain.comm):
        data = classify(domain, f, "f")
    if isinstance(data, Formula):
        return _formula_moments(domain, data, tol)
    if not isinstance(data, float):
        return moments(domain, data)
    if not data:
        return np.zeros(len(domain.geometry.points))
    own, size = own_omega_cells(domain), domain.dim + 1
    return summed_by_vertex(domain, own.cells, np.repeat(data * own.volumes / size, size))


@functools.cache
def _first_rule(dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Barycentric nodes (n, dim + 1), weights (n,), and rules (n, m) that vanish on polynomials."""
    nodes, weights = simplex_rule(dim + 1, fitted.LOAD_RULE_DEGREE[dim - 1])
    # Nodes without weight next to the corners see a jump that clips one.
    nodes = np.concatenate([nodes.T, INSET + (1 - (dim + 1) * INSET) * np.eye(dim + 1)])
    degree = fitted.LOAD_FIT_DEGREE[dim - 1]
    factors = itertools.combinations_with_replacement(range(dim + 1), degree)
    polynomials = np.column_stack([nodes[:, list(columns)].prod(axis=1) for columns in factors])
    null_rules = np.linalg.svd(polynomials)[0][:, polynomials.shape[1] :]
    return nodes, np.r_[weights, np.zeros(dim + 1)], null_rules


def _formula_moments(domain: Domain, f: Formula, tol: float) -> np.ndarray:
    """The ranks share the first rule. All then look at the rough cells, whose number is bounded."""
    geometry, comm = domain.geometry, domain.comm
    in_omega = np.flatnonzero(geometry.in_omega)
    with raising_together(comm):
        found = _by_first_rule(geometry.of_cells(in_omega[own_run(comm, len(in_omega))]), f)
    result, findings = (concatenate_ranks(comm, array) for array in found)
    with raising_together(comm):
        omega = geometry.of_cells(in_omega)
        _mend_rough_cells(omega, f, tol, result, findings)
    return np.bincount(omega.cells.ravel(), result.ravel(), len(geometry.points))


def _corners(geometry: Geometry, chosen: np.ndarray | slice) -> np.ndarray:
    return geometry.points[:, : geometry.dim][geometry.cells[chosen]]


def _by_first_rule(geometry: Geometry, f: Formula) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the integrals of f times each barycentric coordinate, and five findings.

    Those are its volume, ∫|f|, the misfit of a polynomial, and the least and the greatest value.
    """
    nodes, weights, null_rules = _first_rule(geometry.dim)
    result, findings = np.empty(geometry.cells.shape), np.empty((len(geometry.cells), 5))
    volumes, masses, misfits, low, high = findings.T
    volumes[:] = geometry.volumes
    for start in range(0, len(result), _BATCH):
        part = slice(start, start + _BATCH)
        values = f(nodes @ _corners(geometry, part), may_overflow=weights == 0)
        values = np.where(np.isinf(values), 0, values)
        result[part] = values @ (weights[:, None] * nodes) * volumes[part, None]
        masses[part] = np.abs(values) @ weights * volumes[part]
        misfits[part] = np.abs(values @ null_rules).max(axis=1) * volumes[part]
        low[part], high[part] = values.min(axis=1), values.max(axis=1)
    return result, findings


def _mend_rough_cells(
    omega: Geometry, f: Formula, tol: float, result: np.ndarray, findings: np.ndarray
) -> None:
    """Improve the `result` of `_by_first_rule` in place."""
    dim, cells, (volumes, masses, misfits, low, high) = omega.dim, omega.cells, findings.T
    nodes, weights, _ = _first_rule(dim)
    wanted = fitted.LOAD_PROBES[dim - 1] * volumes / volumes.sum()
    surprises = _surprises(f, omega, wanted, low, high) * volumes

    total = masses.sum()
    allowed = tol * np.maximum(masses, total * volumes / volumes.sum())
    is_rough = (misfits := np.maximum(misfits, surprises)) > allowed
    if not is_rough.any():
        return
    # A curved jump may bulge unseen across a facet, and a narrow feature even across a vertex.
    by_facet = np.isin(cells, cells[is_rough]).sum(axis=1) >= dim
    rough = np.flatnonzero(by_facet | np.isin(cells, cells[surprises > allowed]).any(axis=1))
    rough = rough[np.argsort(-misfits[rough], kind="stable")]
    rough, left_out = np.split(rough, [budget := fitted.LOAD_BUDGET[dim - 1]])
    # The tolerance is partly shared with the smooth cells, which do not need theirs.
    share = max(masses[rough].sum() / total, fitted.LEAST_ROUGH_SHARE) if total else 1.0
    simplices = Simplices(corners := _corners(omega, rough))
    load = Target(simplices.place, f.integrable, lambda _, values: values[:, None])
    with_nodes = ((k, np.r_[own, nodes[weights > 0]]) for k, own in batches(wanted[rough], dim))
    hints = select_probes(load.read, corners, with_nodes)
    cubature = Cubature(load, simplices.boxes(), tol / np.sqrt(share), budget, hints=hints)
    tiles, x, w = cubature.rule(extra_nodes=1)  # for the barycentric factor
    result[rough] = _moments_of_points(corners, tiles, x, w * load.read(x))

    left_out_error = misfits[left_out].sum() / (total or 1) / len(weights)
    if (error := cubature.shortfall * tol * np.sqrt(share) + left_out_error) > tol:
        warn_inaccurate(
            f"assembly_tol={tol:g} was not met for f, whose integral may be off by {error:.0e} of "
            "its size. Refine the mesh, or fit it to the jumps of f."
        )


def _surprises(
    f: Formula, omega: Geometry, wanted: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """For each cell, how far its `wanted` probes lie beyond a margin around its nodes' range."""
    dim, result = omega.dim, np.zeros(len(omega.cells))
    probed = np.flatnonzero(wanted > len(_first_rule(dim)[0]))  # else the nodes are dense enough
    for indices, barycentric in batches(wanted[probed], dim):
        cells = probed[indices]
        values = f.integrable(barycentric @ _corners(omega, cells))
        result[cells] = np.maximum(values.max(1) - high[cells], low[cells] - values.min(1))
    return result - fitted.SURPRISE_MARGIN * (high - low)


def _moments_of_points(
    corners: np.ndarray, cells: np.ndarray, x: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """For each cell, the sums of its points' terms times their barycentric coordinates."""
    offsets = (x - corners[cells, 0]) * terms[:, None]
    first = np.column_stack([np.bincount(cells, column, len(corners)) for column in offsets.T])
    others = np.einsum("ci,cij->cj", first, np.linalg.inv(corners[:, 1:] - corners[:, :1]))
    return np.column_stack([np.bincount(cells, terms, len(corners)) - others.sum(axis=1), others])
