"""Share compilation among processes, which hand over their results through the disk cache.

Numba compiles in one thread of a process. So each process takes the next job that no other has
locked. None waits for a lock, and each compiles in the end whatever it still lacks: a process that
fails, or a folder without locks, only costs time.
"""

import atexit
import fcntl
import functools
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from dolfinx_nonlocal.support.simd.cache import (
    cache_file,
    can_write,
    clear_unless_file,
    intact_content,
)
from dolfinx_nonlocal.support.simd.compiler import c_function

_children: list[subprocess.Popen[bytes]] = []
_done: set["Job"] = set()  # in this process


class Job(NamedTuple):
    """A `kernel` or a function for `c_function`, and its signature, both as "module:name"."""

    function: str
    signature: str


@functools.cache
def compiled(job: Job) -> Any:
    """Loaded from the cache, or else compiled now."""
    function, signature = map(resolve_name, job)
    if hasattr(function, "py_func"):
        function.compile(signature)
    else:
        function = c_function(function, signature)
    _done.add(job)
    return function


def is_open(job: Job) -> bool:
    """Whether the disk cache lacks this job's result, and would take it."""
    return job not in _done and intact_content(_result_file(job)) is None and can_write()


def _result_file(job: Job) -> Path:
    function, signature = map(resolve_name, job)
    return cache_file(getattr(function, "py_func", function), signature)


def take_free(jobs: list[Job]) -> None:
    """Do, in this order, the open jobs that no other process is at."""
    for job in filter(is_open, jobs):
        with suppress(OSError):
            clear_unless_file(path := _result_file(job).with_suffix(".lock"))
            # The system unlocks the file when it is closed, however the process ends.
            with path.open("a") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                compiled(job)


def start_children(jobs: list[Job], count: int) -> None:
    """Have up to this many child processes take jobs, until `finish`."""
    names = [name for job in jobs for name in job]
    command = [sys.executable, "-P", str(Path(__file__).with_name("child.py")), *names]
    silent: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with suppress(OSError):
        for _ in range(count - len(_children)):
            _children.append(subprocess.Popen(command, stdin=subprocess.PIPE, **silent))


def finish(jobs: list[Job]) -> None:
    """Help the children with these jobs, end them, and load the results."""
    try:
        if _children:
            take_free(jobs)
        for child in _children:
            if any(map(is_open, jobs)):
                child.wait()
    finally:
        _stop_children()
    for job in jobs:
        compiled(job)


@atexit.register
def _stop_children() -> None:
    while _children:
        with _children.pop() as child:  # which closes its pipe, and waits
            child.kill()
