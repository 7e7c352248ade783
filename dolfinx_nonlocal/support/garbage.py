"""Under MPI, petsc4py leaves dropped objects for a collective call to destroy."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

_held: list[list[object]] = []  # one list while garbage is collected, else none


class Context:
    """Base of the Python contexts of PETSc objects that hold further PETSc objects.

    PETSc loses track of whatever is dropped while it collects, so these are held until it is done.
    """

    def destroy(self, _: Any) -> None:
        if _held:
            _held[0].append(self)


class Holder:
    """Base of other objects that hold PETSc objects, and that a PETSc object may own."""

    def __del__(self) -> None:
        if _held:
            _held[0].append(dict(vars(self)))


class Cleanup(ExitStack):
    """Destroys PETSc objects at the same moment on every rank."""

    def own(self, thing: Any) -> Any:
        self.callback(thing.destroy)
        return thing


def collect_garbage(comm: MPI.Comm) -> None:
    """Destroy the objects that all ranks have dropped."""
    again = comm.size > 1
    while again:
        _held.append([])
        try:
            PETSc.garbage_cleanup(comm)
        finally:
            has_held = bool(_held.pop())
        # Python's own collector may have run meanwhile, on some ranks only.
        again = comm.allreduce(has_held, MPI.LOR)
