"""Refuse a job that cannot fit, before it allocates."""

import resource

import psutil
from mpi4py import MPI

from dolfinx_nonlocal.support.cgroups import container_headroom


def _address_space_headroom() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return float("inf")
    return limit - psutil.Process().memory_info().vms


def shortfall(comm: MPI.Comm, needed: float) -> tuple[float, float] | None:
    """Bytes needed and bytes free where memory is short, if each rank takes its `needed`."""
    node = MPI.Get_processor_name()
    on_node = sum(size for name, size in comm.allgather((node, needed)) if name == node)
    free_on_node = min(psutil.virtual_memory().available, container_headroom())
    budgets = comm.allgather([(on_node, free_on_node), (needed, _address_space_headroom())])
    return next(((need, free) for rank in budgets for need, free in rank if need > free), None)


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` on every rank unless each can allocate its `needed` bytes."""
    if (short := shortfall(comm, needed)) is not None:
        need, free = (size / 2**30 for size in short)
        raise MemoryError(f"{what} needs {need:.3g} GiB, but {free:.3g} GiB are free. {remedy}")
