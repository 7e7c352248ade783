"""Ctrl-C while PETSc works.

An exception that passes through PETSc leaves its objects locked, or worse. So the signal's
exception is kept until the package's own code can raise it.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dolfinx_nonlocal.support.parallel import raising_together


@dataclass
class _Deferral:
    is_lifted: bool = False
    kept: BaseException | None = None

    def raise_kept(self) -> None:
        kept, self.kept = self.kept, None
        if kept is not None:
            raise kept


_deferrals: list[_Deferral] = []  # of the main thread, innermost last


@contextmanager
def interrupts_deferred(solver: Any) -> Iterator[None]:
    """Raise the exception at the end of the block. On one rank, this KSP or EPS stops early."""
    outer = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(outer):
        yield
        return
    deferral, usual, most_steps = _Deferral(), getattr(outer, "usual", outer), None

    def handler(number: int, frame: Any) -> None:
        nonlocal most_steps
        try:
            usual(number, frame)
        except BaseException as error:
            if deferral.is_lifted:
                raise
            deferral.kept = error
            if solver.comm.size == 1:  # other ranks might be in another iteration
                most_steps, solver.max_it = most_steps or solver.max_it, 1

    vars(handler)["usual"] = usual
    _deferrals.append(deferral)
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    except BaseException:  # which may only say that the solver has stopped
        deferral.raise_kept()
        raise
    finally:
        deferral.is_lifted = False
        if most_steps:
            solver.max_it = most_steps
        _deferrals.pop()
        signal.signal(signal.SIGINT, outer)
    with raising_together(solver.comm.tompi4py()):
        deferral.raise_kept()


@contextmanager
def interrupts_allowed(comm: Any) -> Iterator[None]:
    """For a callback from PETSc, which catches all that the block raises."""
    is_main = threading.current_thread() is threading.main_thread()
    deferral = _deferrals[-1] if _deferrals and is_main else _Deferral()
    with raising_together(comm):
        deferral.raise_kept()
    deferral.is_lifted = True
    try:
        yield
    finally:
        deferral.is_lifted = False
