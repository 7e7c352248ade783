"""Threads for a serial run. Under MPI each rank keeps to one."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from dolfinx_nonlocal.support.cgroups import cpu_quota


def _visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _usable_cores() -> int:
    """A container sees all of its host's cores, but is paused whenever it exceeds its quota."""
    return math.ceil(min(_visible_cores(), cpu_quota()))


def thread_count() -> int:
    """All the cores that a serial run may use, or fewer if OMP_NUM_THREADS says so."""
    if MPI.COMM_WORLD.size > 1:
        return 1
    cores = _usable_cores()
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return max(1, min(cores, int(limit))) if limit.isdecimal() else cores


def task_size(total: float, largest: float) -> float:
    """The cost of tasks that divide evenly among the threads, unless they would be tiny."""
    count = thread_count()
    tasks = count * math.ceil(total / largest / count)
    return max(math.ceil(total / max(tasks, 1)), largest / 16)


def in_threads[Task, State](
    tasks: Iterable[Task], run: Callable[[Task, State], None], new_state: Callable[[], State],
    first: Callable[[], object] | None = None,
) -> list[State]:  # fmt: skip
    """Run all tasks, each with the state of the thread that takes it, and return the states.

    The calling thread works too, so that Ctrl-C is seen between tasks. It calls `first` before.
    """
    queue = list(tasks)[::-1]
    helpers = min(thread_count() - 1, len(queue) - (first is None)) if queue else 0
    if not helpers:
        if first is not None:
            first()
        state = new_state()
        while queue:
            run(queue.pop(), state)
        return [state]
    stop = threading.Event()

    def work() -> State:
        state = new_state()
        try:
            while not stop.is_set():
                try:
                    task = queue.pop()
                except IndexError:
                    break
                run(task, state)
        except BaseException:
            stop.set()
            raise
        return state

    futures = [_pool(os.getpid(), thread_count() - 1).submit(work) for _ in range(helpers)]
    try:
        if first is not None:
            first()
        own = work()
    except BaseException:
        stop.set()
        raise
    finally:  # a helper that has not begun has nothing left to do
        started = [future for future in futures if not future.cancel()]
        wait(started)
    return [own, *(future.result() for future in started)]


@functools.cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Kept, since a product is too short to start threads for. A forked process needs its own."""
    return ThreadPoolExecutor(size, thread_name_prefix="dolfinx_nonlocal")


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def blas_within_rank(storage: str = "dense") -> AbstractContextManager[Any]:
    """Keep BLAS to one thread under MPI, and within a container's quota in a serial run.

    Only dense storage gains from its threads. Elsewhere they would spin, and slow down ours.
    """
    if storage != "dense":
        return _controller().limit(limits=1)
    if MPI.COMM_WORLD.size == 1 and _usable_cores() == _visible_cores():
        return nullcontext()
    current = (library["num_threads"] for library in _controller().info())
    return _controller().limit(limits=min([thread_count(), *current]))
