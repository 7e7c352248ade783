"""What the benchmarks share: clocks, meshes, tables and child processes."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI
import dolfinx
import numpy as np

import dolfinx_nonlocal as nl

WORLD = MPI.COMM_WORLD
ROUNDS = int(os.environ.get("ROUNDS", 3))


def disk_arrays(name):
    """The points and cells of disk_1k, disk_4k or disk_16k."""
    with np.load(Path(__file__).parent / "meshes" / f"{name}.npz") as file:
        return file["points"], file["cells"]


def stored_disk(name):
    return nl.meshes.from_arrays(WORLD, *disk_arrays(name))


def square(unknowns):
    """A uniform mesh of (−1, 1)² with about this many unknowns."""
    cells = round(unknowns**0.5) + 1
    return nl.Domain(dolfinx.mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [cells, cells]))


def dome(domain, slope=1.0, wall=0.0):
    """A paraboloid over the unit ball with this largest slope, on a wall one cell thick."""
    u = dolfinx.fem.Function(domain.V)
    x = domain.V.tabulate_dof_coordinates()[domain.free_dofs]
    u.x.array[domain.free_dofs] = wall + slope * (1 - (x**2).sum(axis=1)) / 2
    u.x.scatter_forward()
    return u


def integral(u, domain):
    return WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(u * domain.dx)))


def timed(job, repeats=1):
    """The best wall time over all ranks, and the last result."""
    best, result = np.inf, None
    for _ in range(repeats):
        result = None  # its memory may be needed
        WORLD.Barrier()
        start = time.perf_counter()
        result = job()
        best = min(best, WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
    return best, result


def fastest(*jobs):
    """Each job's best result. They take turns, so that a slow spell of the machine hits all."""
    rounds = [[job() for job in jobs] for _ in range(ROUNDS)]
    return [None if None in results else min(results) for results in zip(*rounds)]


def warm_up():
    """Load the compiled kernels, which no figure but that of the first start includes."""
    domain = nl.meshes.interval(WORLD, -1, 1, h=0.01)
    for operator in (nl.FractionalLaplacian(0.5), nl.MeanCurvature(0.25)):
        for storage in ("dense", "hierarchical"):
            nl.NonlocalProblem(operator, domain, f=0.1, storage=storage).solve()
    nl.NonlocalForm(nl.PLaplacian(0.5, 3), domain).energy(dome(domain))


def peak_megabytes():
    """Of this process, so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def row(*cells):
    """Print one row of a Markdown table."""
    if WORLD.rank == 0:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print("|", " | ".join(texts), "|", flush=True)


def header(*names):
    if WORLD.rank == 0:
        print()
    row(*names)
    row(*["---"] * len(names))


def in_child(function, *arguments, ranks=1, threads=1, **environment):
    """Run a function of the calling script in fresh processes, and return rank 0's result."""
    launcher = Path(sys.executable).with_name("mpirun")
    command = [str(launcher) if launcher.exists() else "mpirun", "-n", str(ranks)] * (ranks > 1)
    command += [sys.executable, sys.argv[0], "--child", json.dumps([function.__name__, arguments])]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)} | environment
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def run(namespace, *parts):
    """Run the parts that the command line names, or else all; or serve `in_child`."""
    if sys.argv[1:2] == ["--child"]:
        name, arguments = json.loads(sys.argv[2])
        result = namespace[name](*arguments)
        if WORLD.rank == 0:
            print(json.dumps(result))
        return
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"Unknown: {', '.join(unknown)}. The parts are: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
