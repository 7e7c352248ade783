"""Values that no term involves: on the collar beyond a horizon, or under a form that covers Ω only.

A *spring* in the Jacobian, but not in the residual, makes it regular and leaves each as it is.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_nonlocal.linalg.matrix import Sparse
from dolfinx_nonlocal.solvers.equations.term import Term
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.parallel import concatenate_ranks, largest_over_ranks, on_any_rank

_NEGLIGIBLE = 1e-11  # of a stiffness, beside the least in Ω


def empty_rows(
    space: Space, local: sparse.csr_array, terms: list[Term]
) -> tuple[np.ndarray, np.ndarray]:
    """This rank's rows of the Jacobian that are empty, and for each the unknown that is left open.

    Args:
        space: Its unknowns are the rows.
        local: This rank's rows of the local form's matrix.
        terms: Those that act on the unknown, after an evaluation.
    """
    reached = {term: _is_reached(term) for term in terms}
    row_sizes = abs(local).sum(axis=1) + sum(term.placed(x) for term, x in reached.items())
    rows = np.flatnonzero(row_sizes == 0)
    if space.block_size == 1 or not on_any_rank(space.comm, len(rows)):
        return rows, rows
    # The value that is left open may be another component's, at the same dof.
    ones = np.ones(space.unknowns.own_count)
    column_sizes = Sparse.of(space.unknowns, abs(local)).product(ones, transposed=True)
    column_sizes += sum(term.columns.placed(x) for term, x in reached.items() if term.columns)
    rows, columns = (
        empty[np.argsort(space.dof_of_row[empty], kind="stable")]
        for empty in (rows, np.flatnonzero(column_sizes == 0))
    )
    return rows, columns if np.array_equal(
        *(space.dof_of_row[x] for x in (rows, columns))
    ) else rows


def _is_reached(term: Term) -> np.ndarray:
    """For its rows on this rank: in Ω, or with more stiffness than rounding leaves."""
    space = term.space
    nodes = space.own_nodes[space.dof_of_row]
    in_omega = space.touches_omega[nodes]
    if not space.is_enclosed:
        return in_omega
    density = np.abs(term.matrix.diagonal()) / space.domain.geometry.patch_volumes[nodes]
    least = -largest_over_ranks(space.comm, -density[in_omega])[0]
    return in_omega | (density > _NEGLIGIBLE * least)


def continued(space: Space, own_values: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """One component's own values, where those that are open take that of the nearest other one."""
    if not on_any_rank(space.comm, is_open.any()):
        return own_values
    points, own_values = space.domain.geometry.points, own_values.copy()
    nodes, values = (
        concatenate_ranks(space.comm, x[~is_open]) for x in (space.own_nodes, own_values)
    )
    order = np.argsort(nodes)  # so that no partition decides a tie
    nearest = KDTree(points[nodes[order]]).query(points[space.own_nodes[is_open]])[1]
    own_values[is_open] = values[order[nearest]]
    return own_values
