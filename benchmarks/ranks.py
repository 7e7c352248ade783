"""Each rank's work, memory and traffic on 2 to 16 ranks, which may share a few cores.

Wall time means nothing then, so work is the thread's CPU time inside the compiled kernels, and
traffic is counted at the calls that assembly and products make.
"""

import pickle
import time
import tracemalloc
from collections import Counter

from _common import WORLD, header, in_child, row, run, square
from mpi4py import MPI
import numpy as np

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly import near_field
from dolfinx_nonlocal.far_field import basis, field
from dolfinx_nonlocal.linalg import hierarchical

SLEEP_WHILE_WAITING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
}
tally = Counter()


class CountingComm(MPI.Intracomm):
    """Counts the bytes that a rank sends, if collectives use bandwidth-optimal algorithms."""

    __module__ = "mpi4py.MPI"  # by which petsc4py knows a communicator

    @property
    def others(self):
        return (self.size - 1) / self.size

    def Allreduce(self, send, receive, *rest):
        tally["bytes"] += 2 * self.others * receive.nbytes
        return super().Allreduce(send, receive, *rest)

    def Allgatherv(self, send, receive):
        tally["bytes"] += self.others * receive[0].nbytes
        return super().Allgatherv(send, receive)

    def Reduce_scatter(self, send, *rest):
        tally["bytes"] += self.others * send.nbytes
        return super().Reduce_scatter(send, *rest)

    def Sendrecv(self, send, *rest, **keywords):
        tally["bytes"] += send.nbytes
        return super().Sendrecv(send, *rest, **keywords)

    def alltoall(self, parts):
        tally["bytes"] += sum(len(pickle.dumps(p)) for k, p in enumerate(parts) if k != self.rank)
        return super().alltoall(parts)


def count_time(module, name):
    kernel = getattr(module, name)

    def timed_kernel(*arguments):
        start = time.thread_time()
        result = kernel(*arguments)
        tally["work"] += time.thread_time() - start
        return result

    timed_kernel.signatures = kernel.signatures
    setattr(module, name, timed_kernel)


def measure(storage, unknowns):
    domain = square(unknowns)
    domain.comm = domain.interior.comm = CountingComm(domain.comm)
    small = square(400)
    nl.NonlocalForm(nl.FractionalLaplacian(0.75), small, storage="hierarchical").jacobian()
    for module, name in (
        (near_field, "integrate_leaves"),
        (basis, "build_skeletons"),
        (basis, "transfer"),
        (field, "far_sums"),
        (hierarchical, "multiply_half"),
    ):
        count_time(module, name)
    tracemalloc.start()
    matrix = nl.NonlocalForm(nl.FractionalLaplacian(0.75), domain, storage=storage).jacobian()
    kept, assembly = tracemalloc.get_traced_memory()[0], tally.copy()
    tracemalloc.stop()
    tally.clear()
    matrix.mult(*matrix.createVecs())
    if storage == "dense":  # PETSc gathers the vector itself
        tally["bytes"] = 8 * domain.comm.others * domain.num_unknowns
    own = assembly["work"], kept / 2**20, assembly["bytes"] / 2**20, tally["bytes"] / 2**20
    figures = np.array(WORLD.allgather(own))
    work, *others = figures.max(axis=0).tolist()
    return work, work / float(figures[:, 0].mean()), *others


def ranks():
    header(
        "storage", "unknowns", "ranks", "most work, s", "over the mean", "most memory, MiB",
        "most sent in assembly, MiB", "in a product, MiB",
    )  # fmt: skip
    for job in (("dense", 8000), ("hierarchical", 50_000)):
        for count in (2, 4, 8, 16):
            row(*job, count, *in_child(measure, *job, ranks=count, **SLEEP_WHILE_WAITING))


run(globals(), ranks)
