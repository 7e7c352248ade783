"""What the equations leave open: values that no term reaches, and additive constants."""

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.solvers.systems.jacobian import Block
from dolfinx_nonlocal.solvers.systems.layout import Layout
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.parallel import concatenate_ranks, sum_over_ranks

_ROUNDING = 1e-13
_NEGLIGIBLE = 1e-11  # of a stiffness, beside the least in Ω


def pins(layout: Layout, local: sparse.csr_array, blocks: list[Block]) -> sparse.csr_array:
    """This rank's rows of a matrix that has a 1 in each empty row, so that a value stays.

    Such rows belong to collar vertices beyond a horizon, or to a form that covers Ω only.
    """
    own = slice(layout.start, layout.start + len(layout.dofs))
    has_row = abs(local).sum(axis=1) > 0
    has_column = sum_over_ranks(layout.comm, abs(local).sum(axis=0))[own] > 0
    for block in blocks:
        reaches = block.is_compact | _is_reached(block)
        has_row[block.rows.in_system] |= reaches[block.rows.in_operator]
        has_column[block.columns.in_system] |= reaches[block.columns.in_operator]
    rows, columns = (
        empty[np.argsort(layout.vertex_of_row[empty], kind="stable")]
        for empty in (np.flatnonzero(~has_row), np.flatnonzero(~has_column))
    )
    # The value that is left open may be another component's, at the same vertex.
    if not np.array_equal(layout.vertex_of_row[rows], layout.vertex_of_row[columns]):
        columns = rows
    return sparse.csr_array((np.ones(len(rows)), (rows, layout.start + columns)), local.shape)


def _is_reached(block: Block) -> np.ndarray:
    """For this rank's rows of a block: in Ω, or with more stiffness than rounding leaves."""
    rows, geometry = block.space.unknowns, block.space.domain.geometry
    vertices = rows.vertices[rows.own]
    density = np.abs(block.diagonal) / geometry.patch_volumes[vertices]
    in_omega = geometry.touches_omega[vertices]
    least = rows.comm.allreduce(density[in_omega].min(initial=np.inf), op=MPI.MIN)
    return in_omega | (density > _NEGLIGIBLE * least)


def continue_to(is_unreached: np.ndarray, at_vertices: np.ndarray, geometry: Geometry) -> None:
    """Give these vertices the value of the nearest other one."""
    if is_unreached.any():
        nearest = KDTree(geometry.points[~is_unreached]).query(geometry.points[is_unreached])[1]
        at_vertices[is_unreached] = at_vertices[~is_unreached][nearest]


def free_constants(
    layout: Layout, matrices: list[sparse.csr_array], candidates: np.ndarray
) -> np.ndarray:
    """The constants that all these local matrices ignore, shape (free constants, components).

    Args:
        layout: The system's rows.
        matrices: This rank's rows of each.
        candidates: For each component, whether nonlocal terms and conditions leave a constant free.
    """
    units = np.eye(len(candidates))[candidates]
    if not len(units):
        return units
    ones = np.column_stack([layout.by_column(unit) for unit in units])
    images = [
        matrix @ ones / np.maximum(abs(matrix) @ ones.sum(axis=1), np.finfo(float).tiny)[:, None]
        for matrix in matrices
    ]
    stacked = concatenate_ranks(layout.comm, np.concatenate(images))
    if not np.isfinite(stacked).all():
        return units[:0]
    _, sizes, directions = np.linalg.svd(stacked, full_matrices=False)
    return directions[sizes <= _ROUNDING * np.sqrt(len(stacked))] @ units


def mean_weights(layout: Layout) -> np.ndarray:
    """For this rank's rows, the weights that give a component's mean over Ω."""
    masses = load_vector(layout.domain, 1, 0)
    return masses[layout.vertex_of_row] / masses.sum()
