"""Memory limits, threads and interruption."""

import math
import os
import resource
import signal
import threading

import psutil
import pytest
from tools import WORLD, bump, error, matrix_of, product, small_domain, with_unknowns

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly.compiled import near_field
from dolfinx_nonlocal.assembly.storage import choice
from dolfinx_nonlocal.support import memory, threads

HALF = nl.FractionalLaplacian(0.5)


@pytest.fixture
def memory_cap():
    """500 MB more address space than this process has now."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    cap = psutil.Process().memory_info().vms + 500 * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (cap, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parallel
def test_a_matrix_beyond_a_cap_is_refused_with_size_and_remedy(memory_cap):
    domain = nl.meshes.interval(WORLD, 0, 1, h=1 / 20_000)
    with pytest.raises(MemoryError, match=r"19,999 unknowns needs [\d.]+ GiB.*hierarchical"):
        nl.NonlocalProblem(HALF, domain, storage="dense")
    with pytest.raises(MemoryError, match="coarser mesh"):
        nl.NonlocalProblem(nl.PLaplacian(0.5, 3), domain)


def test_auto_takes_the_storage_that_fits(monkeypatch):
    domain = nl.meshes.interval(WORLD, 0, 1, h=1 / 900)
    assert nl.NonlocalForm(HALF, domain).storage == "dense"
    monkeypatch.setattr(memory, "container_headroom", lambda: 5e6)
    assert nl.NonlocalForm(HALF, domain).storage == "hierarchical"


@pytest.mark.parallel
def test_ranks_on_one_node_share_its_memory(monkeypatch):
    monkeypatch.setattr(memory, "container_headroom", lambda: 1000 * WORLD.size)
    assert memory.shortfall(WORLD, 1000) is None
    assert memory.shortfall(WORLD, 1001) == (1001 * WORLD.size, 1000 * WORLD.size)


def test_container_limits_count(tmp_path):
    (tmp_path / "membership").write_text("0::/jobs/one\n")
    for folder, limit in (("jobs", "5000"), ("jobs/one", "max")):
        (tmp_path / folder).mkdir()
        files = {"memory.max": limit, "memory.current": "3000", "memory.stat": "inactive_file 500"}
        for name, text in files.items():
            (tmp_path / folder / name).write_text(text)
    assert memory.container_headroom(tmp_path, tmp_path / "membership") == 2500


@pytest.mark.parallel
def test_a_block_beyond_petscs_indices_is_refused(monkeypatch):
    monkeypatch.setattr(choice, "MOST_ENTRIES", 100)
    domain = small_domain(1)
    assert nl.NonlocalForm(HALF, domain).storage == "hierarchical"
    with pytest.raises(MemoryError, match="32-bit"):
        nl.NonlocalForm(HALF, domain, storage="dense").jacobian()


@pytest.mark.parallel
def test_threads_fill_the_cores_only_in_a_serial_run(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: math.inf)
    assert threads.thread_count() == (1 if WORLD.size > 1 else len(os.sched_getaffinity(0)))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.thread_count() == 1


@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_threads_do_not_change_the_result(monkeypatch, storage):
    domain = small_domain(1, h=1 / 600)
    x = bump(domain)
    monkeypatch.setattr(threads, "cpu_quota", lambda: math.inf)

    def result(count):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(count))
        monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
        form = nl.NonlocalForm(nl.MeanCurvature(0.2), domain, storage=storage)
        return product(domain, form.jacobian(with_unknowns(domain, x)), x)

    assert error(result(4), result(1)) < 1e-9


@pytest.mark.parallel
def test_ctrl_c_stops_an_assembly_after_the_task_at_hand(monkeypatch):
    domain, tasks, integrate = small_domain(1, h=1 / 200), [], near_field._Worker.integrate
    monkeypatch.setattr(near_field, "TASK_COST", 1)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")

    def interrupted(*arguments):
        tasks.append(threading.current_thread())
        if len(tasks) == 2 and WORLD.rank == 0:
            signal.raise_signal(signal.SIGINT)
        integrate(*arguments)

    form = nl.NonlocalForm(HALF, domain)
    expected = matrix_of(domain, form.jacobian())
    monkeypatch.setattr(near_field._Worker, "integrate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        form.jacobian()
    assert WORLD.bcast(len(tasks)) == 2
    assert error(matrix_of(domain, form.jacobian()), expected) < 1e-14
