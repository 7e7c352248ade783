"""Collective calls that the whole package shares."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

_PIECE_ENTRIES = 2**24  # of one message
_lasting: list[MPI.Comm] = []


def lasting_copy(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that is shared by all callers, and never freed.

    A mesh frees its own with itself. Matrices may outlive it, and PETSc would keep a duplicate for
    each mesh until MPI runs out.
    """
    for known in _lasting:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


@contextmanager
def raising_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    failure: BaseException | None = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    lowest = np.array([comm.size if failure is None else comm.rank])
    comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    first = int(lowest[0])
    if first == comm.size:
        return
    shared = comm.bcast(_picklable(failure) if comm.rank == first else None, root=first)
    if failure is not None:
        raise failure
    shared.add_note(f"Raised on rank {first}.")
    raise shared


def _picklable(error: BaseException | None) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def concatenate_ranks(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Join the ranks' arrays along the first axis, in rank order, on every rank."""
    if comm.size == 1:
        return local
    counts = np.array(comm.allgather(len(local)))
    joined = np.empty((counts.sum(), *local.shape[1:]), local.dtype)
    row_size = int(np.prod(local.shape[1:]))
    comm.Allgatherv(np.ascontiguousarray(local), (joined, counts * row_size))
    return joined


def exchange_arrays(
    comm: MPI.Comm, outgoing: Sequence[Sequence[Sequence[np.ndarray]]]
) -> list[Sequence[np.ndarray]]:
    """Send each rank its groups of one-dimensional arrays, and return all that arrive here.

    They travel as buffers, in pieces. A pickled message fails at 2 GiB under Open MPI.
    """
    kinds = [[[(len(x), x.dtype.str) for x in group] for group in groups] for groups in outgoing]
    received, requests = list(outgoing[comm.rank]), []
    for rank, expected in enumerate(comm.alltoall(kinds)):
        if rank != comm.rank:
            received += (groups := [[np.empty(*kind) for kind in group] for group in expected])
            for post, posted in ((comm.Irecv, groups), (comm.Isend, outgoing[rank])):
                for array in (np.ascontiguousarray(x) for group in posted for x in group):
                    firsts = range(0, len(array), _PIECE_ENTRIES)
                    requests += [post(array[k : k + _PIECE_ENTRIES], rank, 0) for k in firsts]
    MPI.Request.Waitall(requests)
    return received


def own_run(comm: MPI.Comm, count: int) -> slice:
    """This rank's part of so many items, if all ranks take runs of equal length."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """The same answer on every rank, so that all take the same branch."""
    return bool(sum_over_ranks(comm, np.array([bool(condition)], int))[0])


def largest_over_ranks(comm: MPI.Comm, *arrays: np.ndarray) -> np.ndarray:
    """For each array, the largest of all ranks' entries; −∞ if there is none. NaN counts as ∞."""
    largest = np.array([array.max(initial=-np.inf) for array in arrays], float)
    largest[np.isnan(largest)] = np.inf  # MPI's maximum may differ between the ranks for a NaN
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return largest


def range_over_ranks(comm: MPI.Comm, local: np.ndarray) -> float:
    """The largest of all ranks' entries less the smallest; 0 if there is none."""
    return max(float(largest_over_ranks(comm, local, -local).sum()), 0.0)


def sum_over_ranks(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Replace a contiguous array by its sum over the ranks, and return it."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, local)
    return local
