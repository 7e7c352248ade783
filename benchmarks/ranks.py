"""Whole solves on 1 to 16 ranks, which may share a few cores: time, memory and traffic of each.

Wall time means nothing then. `mpi_meter.c` tells how much of a rank's CPU time was waiting inside
MPI, and what it sent. It needs Linux, MPICH and a C compiler.
BESIDE and ROUNDS are as in `whole_solves.py`.
"""

import ctypes
import gc
import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from _common import WORLD, fastest, header, in_child, integral, row, run
import dolfinx
import numpy as np
import ufl

import dolfinx_nonlocal as nl

OPERATORS = {"linear": nl.FractionalLaplacian(0.75), "graph": nl.MeanCurvature(0.25)}
RANK_COUNTS = 1, 4, 16
QUIET_WAITING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
    "PETSC_OPTIONS": "-build_twosided allreduce -options_left 0",  # the default polls outside MPI
}


def build_meter(folder):
    library, prefix = f"{folder}/mpi_meter.so", sys.prefix
    source = Path(__file__).with_name("mpi_meter.c")
    linking = [f"-I{prefix}/include", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lmpi"]
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, *linking], check=True)
    return library


def metered(name):
    return ctypes.c_double.in_dll(ctypes.CDLL(os.environ["LD_PRELOAD"]), name).value


def resident_megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def square_mesh(unknowns):
    cells = round(unknowns**0.5) + 1
    return dolfinx.mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [cells, cells])


def solved(kind, mesh, **keywords):
    domain = nl.Domain(mesh)
    if kind == "system":  # the linear problem once more
        u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
        F = nl.term(OPERATORS["linear"], u, v) - v * domain.dx
        problem = nl.System(F, u, domain, storage="hierarchical", **keywords)
    else:
        problem = nl.NonlocalProblem(
            OPERATORS[kind], domain, f=1, storage="hierarchical", **keywords
        )
    problem.solve()
    return problem


def whole_bytes(problem):
    """For each unknown, the bytes of the arrays over the whole mesh that the problem keeps."""
    geometry, seen, found = problem.domain.geometry, set(), [problem]
    lengths = {len(geometry.points), len(geometry.cells), problem.num_unknowns}
    for item in found:
        if isinstance(item, tuple | list | dict) or "dolfinx_nonlocal" in type(item).__module__:
            new = {id(x): x for x in gc.get_referents(item) if id(x) not in seen}
            seen.update(new)
            found += new.values()
    arrays = [x for x in found if isinstance(x, np.ndarray) and lengths & set(x.shape)]
    return sum(array.nbytes for array in arrays) / problem.num_unknowns


def touch_free_memory():
    """A virtual machine is slow to hand out pages that have lain idle.

    The start of 16 ranks uses up all others, and that of one does not. This evens it out.
    """
    touched = np.ones(2**28 // WORLD.size)
    WORLD.Barrier()
    del touched


def measure(kind, unknowns):
    """From DOLFINx's mesh to the solution. Each figure is that of the rank which has the most."""
    solved(kind, square_mesh(400), preconditioner="multigrid")  # loads the compiled code
    mesh = square_mesh(unknowns)
    gc.collect()  # or that of the start would fall into the solve
    ctypes.CDLL(None).malloc_trim(0)
    touch_free_memory()
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    resident, waited, start = resident_megabytes("VmRSS"), metered("waited"), time.process_time()
    problem = solved(kind, mesh)
    seconds = time.process_time() - start
    work, memory = seconds - (metered("waited") - waited), resident_megabytes("VmHWM") - resident

    matrix = problem.solver.getJacobian()[0]
    vectors, sent = matrix.createVecs(), metered("sent")
    matrix.mult(*vectors)
    figures = np.array(WORLD.allgather([work, seconds, memory, (metered("sent") - sent) / 1024]))
    whole, value = whole_bytes(problem), integral(problem.u, problem.domain)
    return *figures.max(axis=0), figures[:, 0].mean(), whole, value


def table(kind):
    header(
        f"{kind}, ranks", "CPU, s", "share", "over the mean", "with waiting, s", "MiB", "share",
        "sent in a product, KiB", "whole arrays, bytes an unknown", "∫u differs by",
    )  # fmt: skip
    checkouts = {"": {}}
    if "BESIDE" in os.environ:
        checkouts[", beside"] = {"PYTHONPATH": os.environ["BESIDE"]}
    with tempfile.TemporaryDirectory() as folder:
        setting = QUIET_WAITING | {"LD_PRELOAD": build_meter(folder)}
        for name, checkout in checkouts.items():
            job = partial(in_child, measure, kind, 100_000, **setting, **checkout)
            results = fastest(*(partial(job, ranks=count) for count in RANK_COUNTS))
            for count, found in zip(RANK_COUNTS, results):
                work, seconds, memory, sent, mean, whole, value = found
                if count == 1:
                    all_work, all_memory, serial_value = work, memory, value
                row(
                    f"{count}{name}", work, f"1/{all_work / work:.1f}", work / mean, seconds,
                    round(memory), f"1/{all_memory / memory:.1f}", round(sent),
                    round(whole) if count > 1 else "", abs(value / serial_value - 1),
                )  # fmt: skip


def linear():
    table("linear")


def graph():
    table("graph")


def system():
    table("system")


run(globals(), linear, graph, system)
