"""Undo what starting gmsh does to the whole process."""

import ctypes
import locale
import os
import resource
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_SIGACTION_BYTES = 512  # room for a `struct sigaction` on any system


@contextmanager
def process_state_kept() -> Iterator[None]:
    """Restore the signal handlers, the locale, the stack limit and the search paths afterwards.

    The PETSc inside gmsh resets a dozen handlers, SIGTERM's and MPI's among them. They are saved
    through the C library, because `signal` knows only Python's, and only on the main thread.
    """
    sigaction = ctypes.CDLL(None).sigaction
    actions = {int(x): ctypes.create_string_buffer(_SIGACTION_BYTES) for x in signal.Signals}
    for number, action in actions.items():
        sigaction(number, None, action)
    language, stack = locale.setlocale(locale.LC_ALL), resource.getrlimit(resource.RLIMIT_STACK)
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)
        locale.setlocale(locale.LC_ALL, language)
        with suppress(ValueError, OSError):  # some macOS builds refuse even the limit in force
            resource.setrlimit(resource.RLIMIT_STACK, stack)
        for name in ("PATH", "PYTHONPATH"):  # gmsh appends to them behind the back of os.environ
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)
