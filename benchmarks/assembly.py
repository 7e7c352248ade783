"""Dense assembly: every kind of mesh and operator, the kernel's share, ranks and threads."""

import ctypes
import os
import re
import sys
from types import SimpleNamespace

if "--child" not in sys.argv:
    os.environ["OMP_NUM_THREADS"] = "1"

from _common import WORLD, dome, header, in_child, row, run, stored_disk, timed, warm_up
import numba
import numpy as np

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.operators import integrand, mean_curvature, powers
from dolfinx_nonlocal.support.simd.compiler import new_record

LAPLACIAN, GRAPH = nl.FractionalLaplacian(0.75), nl.MeanCurvature(0.25)


def assemble(operator, domain, u):
    form = nl.NonlocalForm(operator, domain, storage="dense")
    return form.jacobian() if u is None else form.residual_and_jacobian(u)


def cases():
    warm_up()
    meshes = {
        "interval": nl.meshes.interval(WORLD, -1, 1, h=1 / 2000),
        "interval, μ=3": nl.meshes.interval(WORLD, -1, 1, h=1 / 2000, grading=3),
        "disk_4k": stored_disk("disk_4k"),
        "disk, μ=2": nl.meshes.disk(WORLD, 1, h=0.1, grading=2),
        "ball": nl.meshes.ball(WORLD, 1, h=0.25),
    }
    jobs = {
        "linear": (LAPLACIAN, None),
        "graph": (GRAPH, {}),
        "graph on a wall": (GRAPH, {"wall": 0.5}),
        "p=3": (nl.PLaplacian(0.5, 3), {}),
        "p=1.5": (nl.PLaplacian(0.5, 1.5), {}),
    }
    header("seconds", "cells", "unknowns", *jobs)
    for name, domain in meshes.items():
        times = []
        for operator, shape in jobs.values():
            u = None if shape is None else dome(domain, **shape)
            times.append(timed(lambda job=(operator, domain, u): assemble(*job))[0])
        row(name, len(domain.omega_cells), domain.num_unknowns, *times)


def evaluations(operator, domain, u):
    """How many points one assembly hands to the integrand."""
    form, count = nl.NonlocalForm(operator, domain, storage="dense"), np.zeros(1, np.int64)
    compiled = form._assembler.integrand
    inner = integrand._CALL(compiled.address)

    def counted(batch, points, parameters):
        count[0] += points
        inner(batch, points, parameters)

    callback = integrand._CALL(counted)
    address = ctypes.cast(callback, ctypes.c_void_p).value
    compiled._compiled = SimpleNamespace(address=address, kept=compiled._compiled)
    form.jacobian(u)
    return int(count[0])


@numba.njit
def repeat(address, batch, parameters, times):
    for _ in range(times):
        integrand.evaluate(address, batch, integrand.BATCH_SIZE, parameters)


def seconds_per_evaluation(operator):
    """Of the integrand alone, on full batches in the first-level cache, at slopes below 1."""
    compiled, batch = operator.integrand(2, 1e-5, 0), new_record(integrand.BATCH)
    batch.r2[:] = np.random.default_rng(0).uniform(0.01, 4, len(batch.r2))
    batch.rise[:] = np.sqrt(batch.r2) / 2
    arguments = compiled.address, batch, compiled.parameter_addresses()[0, 0], 20_000
    return timed(lambda: repeat(*arguments), 5)[0] / 20_000 / integrand.BATCH_SIZE


def share():
    warm_up()
    domain = stored_disk("disk_4k")
    header("disk_4k", "assembly, s", "evaluations", "ns each", "their share")
    for name, job in (
        ("linear", (LAPLACIAN, domain, None)),
        ("graph", (GRAPH, domain, dome(domain))),
    ):
        total, count = timed(lambda job=job: assemble(*job), 3)[0], evaluations(*job)
        each = seconds_per_evaluation(job[0])
        row(name, total, float(count), 1e9 * each, f"{count * each / total:.0%}")


def disk_times(name, storage):
    warm_up()
    domain = stored_disk(name)
    u = dome(domain)
    return [
        timed(lambda op=operator: nl.NonlocalForm(op, domain, storage=storage).jacobian(u), 3)[0]
        for operator in (LAPLACIAN, GRAPH)
    ]


def parallel():
    header("mesh", "storage", "ranks", "threads", "linear, s", "speed-up", "graph, s", "speed-up")
    for job in (("disk_4k", "dense"), ("disk_16k", "hierarchical")):
        alone = None
        for ranks, threads in ((1, 1), (2, 1), (1, 2)):
            linear, graph = times = in_child(disk_times, *job, ranks=ranks, threads=threads)
            alone = alone or times
            row(*job, ranks, threads, linear, alone[0] / linear, graph, alone[1] / graph)


def instructions():
    """Multiply-adds in each integrand, by register: xmm is scalar, ymm AVX2, zmm AVX-512."""
    counts = {}
    for function in (powers._quadratic, powers._general, mean_curvature._graph):
        code = numba.cfunc(integrand._SIGNATURE, error_model="numpy")(function)._library
        registers = re.findall(r"vfn?m(?:add|sub)\w+\s.*%(\wmm)\d+", code.get_asm_str())
        counts[function.__name__] = [registers.count(name) for name in ("xmm", "ymm", "zmm")]
    return counts


def avx2():
    header("compiled for Haswell", "xmm", "ymm", "zmm")
    target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    for name, counts in in_child(instructions, **target).items():
        row(name, *counts)


run(globals(), cases, share, parallel, avx2)
