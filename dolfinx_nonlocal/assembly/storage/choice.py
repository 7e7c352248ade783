"""Choose the storage, and refuse one that cannot fit."""

import math

import numpy as np
from scipy.spatial import KDTree

from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.assembly.storage.dense import DenseStorage
from dolfinx_nonlocal.assembly.storage.hierarchical import HierarchicalStorage
from dolfinx_nonlocal.assembly.storage.sparse import SparseStorage
from dolfinx_nonlocal.linalg.sums import MOST_ENTRIES
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration import costs
from dolfinx_nonlocal.support.calibration.linalg import SPARSITY_PROBES, SUPPORT_SPACINGS
from dolfinx_nonlocal.support.calibration.operators import SMALLEST_USEFUL_CLUSTER
from dolfinx_nonlocal.support.checks import one_of
from dolfinx_nonlocal.support.memory import require_memory, shortfall

_STORAGES: dict[str, type[Storage]] = {
    "dense": DenseStorage,
    "sparse": SparseStorage,
    "hierarchical": HierarchicalStorage,
}
STORAGE_NAMES = ("auto", *_STORAGES)


def _sparse_entries(space: Space, horizon: float) -> float:
    """Estimated from the neighbours of a few unknowns."""
    geometry = space.domain.geometry
    points = geometry.points[np.sort(space.node_of_row)]
    if math.isinf(horizon) or not len(points):
        return len(points) ** 2
    tree, probes = KDTree(points), points[:: max(1, len(points) // SPARSITY_PROBES)]
    spacing = np.minimum(tree.query(probes, [2])[0][:, 0], geometry.diameter)
    reach = horizon + SUPPORT_SPACINGS * spacing
    return len(points) * tree.query_ball_point(probes, reach, return_length=True).mean()


def _bytes_on_rank(storage: str, traits: Traits, space: Space) -> float:
    size, ranks = space.unknowns.count, space.comm.size
    if storage == "dense":
        # The last term allows for the plan's lists of pairs.
        matrix = 8 * space.unknowns.own_count * size + size**2 / 50
    elif storage == "sparse":
        matrix = costs.BYTES_PER_SPARSE_ENTRY * _sparse_entries(space, traits.horizon) / ranks
    else:
        matrix = costs.HIERARCHICAL_BYTES[space.dim - 1] * size / ranks
        matrix *= 1 if traits.linear else costs.GRAPH_MEMORY_FACTOR
    per_cell = costs.BYTES_PER_CELL / (1 if storage == "dense" else ranks)
    return matrix + (per_cell + costs.OUTLINE_BYTES_PER_CELL) * len(space.domain.geometry.cells)


def _dense_is_indexable(space: Space) -> bool:
    return int(np.diff(space.unknowns.starts).max()) * space.unknowns.count <= MOST_ENTRIES


def _compresses(traits: Traits) -> bool:
    """Whether the kernel is smooth between far clusters, so that skeletons can stand for them."""
    return not traits.kinked and math.isinf(traits.horizon)


def _gains_by_skeletons(traits: Traits, space: Space) -> bool:
    """A coefficient that varies fast allows only clusters that are too small to save any work."""
    if math.isinf(traits.largest_cluster):
        return _compresses(traits)
    cell_size = np.median(space.domain.geometry.volumes) ** (1 / space.dim)
    return _compresses(traits) and traits.largest_cluster >= SMALLEST_USEFUL_CLUSTER * cell_size


def choose_storage(storage: str, traits: Traits, space: Space, needs_entries: bool) -> str:
    """Check the user's choice, or make it for "auto".

    A solver that `needs_entries` reads more of the matrix than its products and its diagonal.
    """
    one_of("storage", storage, STORAGE_NAMES)
    if storage == "hierarchical" and not _compresses(traits):
        cause = "kink at u(x) = u(y)" if traits.kinked else "jump at the horizon"
        raise ValueError(f'This operator\'s {cause} does not compress; use storage="auto".')
    if storage == "sparse" and math.isinf(traits.horizon):
        raise ValueError('storage="sparse" needs a finite horizon; use storage="auto".')
    if storage == "hierarchical" and needs_entries:
        raise ValueError('This pc_type needs the matrix\'s entries; use storage="dense".')
    if storage != "auto":
        return storage
    size = space.unknowns.count
    if _gains_by_skeletons(traits, space) and not needs_entries:
        other, is_faster = "hierarchical", size >= costs.HIERARCHICAL_FROM[space.dim - 1]
    elif math.isfinite(traits.horizon):
        other, is_faster = (
            "sparse",
            _sparse_entries(space, traits.horizon) < costs.SPARSE_BELOW * size**2,
        )
    else:
        if _compresses(traits) and size >= costs.HIERARCHICAL_FROM[space.dim - 1]:
            what = f"This pc_type needs all entries of a matrix of {size:,} unknowns, and"
            remedy = 'Leave pc_type out, or use "gamg": the matrix is then compressed.'
            with_factors = 2 * _bytes_on_rank("dense", traits, space)
            require_memory(space.comm, with_factors, what, remedy)
        return "dense"
    if is_faster or not _dense_is_indexable(space):
        return other
    return other if shortfall(space.comm, _bytes_on_rank("dense", traits, space)) else "dense"


def uses_skeletons(storage: str, traits: Traits, space: Space) -> bool:
    """Whether far pairs go through skeletons. A large dense matrix is multiplied out from them."""
    is_large = space.unknowns.count >= costs.SKELETONS_FROM[space.dim - 1]
    return storage == "hierarchical" or (_gains_by_skeletons(traits, space) and is_large)


def require_room(storage: str, traits: Traits, space: Space) -> None:
    """Raise `MemoryError` on every rank if the matrix cannot fit."""
    what = f"The {storage} matrix of {space.unknowns.count:,} unknowns"
    remedy = "Use a coarser mesh, or more ranks on more machines."
    if storage == "dense" and (_compresses(traits) or math.isfinite(traits.horizon)):
        leaner = "hierarchical" if _compresses(traits) else "sparse"
        remedy = f'Use storage="{leaner}", or a coarser mesh.'
    require_memory(space.comm, _bytes_on_rank(storage, traits, space), what, remedy)
    if storage == "dense" and not _dense_is_indexable(space):
        raise MemoryError(
            f"{what} needs {8 * space.unknowns.count**2 / 2**30:.3g} GiB, and more entries on one "
            f"rank than PETSc's 32-bit indices reach. {remedy} More ranks also lift this limit."
        )


def new_storage(storage: str, traits: Traits, space: Space) -> Storage:
    """An empty one, if there is room for its matrix."""
    require_room(storage, traits, space)
    return _STORAGES[storage](space.unknowns)
