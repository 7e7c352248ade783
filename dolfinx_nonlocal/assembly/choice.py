"""Choose the storage, and refuse one that cannot fit."""

import math

import numpy as np
from scipy.spatial import KDTree

from dolfinx_nonlocal.assembly.dense import MOST_ENTRIES, DenseMatrix
from dolfinx_nonlocal.assembly.hierarchical import HierarchicalMatrix
from dolfinx_nonlocal.assembly.sparse import SparseMatrix
from dolfinx_nonlocal.assembly.storage import StoredMatrix
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.support.checks import one_of
from dolfinx_nonlocal.support.memory import require_memory, shortfall

_STORAGES: dict[str, type[StoredMatrix]] = {
    "dense": DenseMatrix,
    "sparse": SparseMatrix,
    "hierarchical": HierarchicalMatrix,
}
# By dimension, from benchmarks/storage.py: the unknowns from which a whole solve is faster with
# hierarchical storage, and that storage's peak bytes for each unknown. Those for 3D are estimates.
_HIERARCHICAL_FROM = (2000, 7000, 30000)
_HIERARCHICAL_BYTES = (3e3, 12e3, 150e3)
_SKELETONS_FROM = (3000, 2000, 20000)  # the same for assembling a dense matrix
_GRAPH_FACTOR = 1.7
_BYTES_PER_CELL = 600  # the plan, on every rank
_BYTES_PER_SPARSE_ENTRY = 48  # at the peak of assembly
_SPARSE_BELOW = 0.15  # share of entries that are not zero


def _sparse_entries(domain: Domain, horizon: float) -> float:
    """Estimated from the neighbours of a few unknowns."""
    geometry = domain.geometry
    points = geometry.points[geometry.is_interior]
    if math.isinf(horizon) or not len(points):
        return len(points) ** 2
    tree, probes = KDTree(points), points[:: max(1, len(points) // 200)]
    spacing = np.minimum(tree.query(probes, [2])[0][:, 0], geometry.diameter)
    return (
        len(points)
        * tree.query_ball_point(probes, horizon + 1.5 * spacing, return_length=True).mean()
    )


def _bytes_on_rank(storage: str, traits: Traits, domain: Domain) -> float:
    size, ranks = domain.num_unknowns, domain.comm.size
    if storage == "dense":
        # The largest block from another rank is held twice while the halves are added.
        others = np.delete(np.diff(domain.interior.starts), domain.comm.rank)
        matrix = 8 * len(domain.free_dofs) * (size + others.max(initial=0)) + size**2 / 50
    elif storage == "sparse":
        matrix = _BYTES_PER_SPARSE_ENTRY * _sparse_entries(domain, traits.horizon) / ranks
    else:
        matrix = _HIERARCHICAL_BYTES[domain.dim - 1] * size / ranks
        matrix *= 1 if traits.linear else _GRAPH_FACTOR
    return matrix + _BYTES_PER_CELL * len(domain.geometry.cells)


def _dense_is_indexable(domain: Domain) -> bool:
    return int(np.diff(domain.interior.starts).max()) * domain.num_unknowns <= MOST_ENTRIES


def _compresses(traits: Traits) -> bool:
    return not traits.kinked and math.isinf(traits.horizon)


def choose_storage(storage: str, traits: Traits, domain: Domain) -> str:
    """Check the user's choice, or make it for "auto"."""
    one_of("storage", storage, ("auto", *_STORAGES))
    if storage == "hierarchical" and not _compresses(traits):
        cause = "kink at u(x) = u(y)" if traits.kinked else "jump at the horizon"
        raise ValueError(f'This operator\'s {cause} does not compress; use storage="auto".')
    if storage == "sparse" and math.isinf(traits.horizon):
        raise ValueError('storage="sparse" needs a finite horizon; use storage="auto".')
    if storage != "auto":
        return storage
    size = domain.num_unknowns
    if _compresses(traits):
        other, is_faster = "hierarchical", size >= _HIERARCHICAL_FROM[domain.dim - 1]
    elif math.isfinite(traits.horizon):
        other, is_faster = (
            "sparse",
            _sparse_entries(domain, traits.horizon) < _SPARSE_BELOW * size**2,
        )
    else:
        return "dense"
    if is_faster or not _dense_is_indexable(domain):
        return other
    return other if shortfall(domain.comm, _bytes_on_rank("dense", traits, domain)) else "dense"


def uses_skeletons(storage: str, traits: Traits, domain: Domain) -> bool:
    """Whether far pairs go through skeletons. A large dense matrix is multiplied out from them."""
    is_large = domain.num_unknowns >= _SKELETONS_FROM[domain.dim - 1]
    return storage == "hierarchical" or (_compresses(traits) and is_large)


def require_room(storage: str, traits: Traits, domain: Domain) -> None:
    """Raise `MemoryError` on every rank if the matrix cannot fit."""
    what = f"The {storage} matrix of {domain.num_unknowns:,} unknowns"
    remedy = "Use a coarser mesh, or more ranks on more machines."
    if storage == "dense" and (_compresses(traits) or math.isfinite(traits.horizon)):
        leaner = "hierarchical" if _compresses(traits) else "sparse"
        remedy = f'Use storage="{leaner}", or a coarser mesh.'
    require_memory(domain.comm, _bytes_on_rank(storage, traits, domain), what, remedy)
    if storage == "dense" and not _dense_is_indexable(domain):
        raise MemoryError(
            f"{what} needs {8 * domain.num_unknowns**2 / 2**30:.3g} GiB, and more entries on one "
            f"rank than PETSc's 32-bit indices reach. {remedy} More ranks also lift this limit."
        )


def new_matrix(storage: str, traits: Traits, domain: Domain) -> StoredMatrix:
    """An empty matrix, if there is room for it."""
    require_room(storage, traits, domain)
    return _STORAGES[storage](domain)
