"""The script of a child process that takes jobs. Its arguments are their names."""

import gc
import os
import sys
import threading
from pathlib import Path
from types import ModuleType


def _end_with_parent() -> None:
    os.read(0, 1)  # returns when the parent's end of the pipe closes, even if it is killed
    os._exit(1)


def _main(names: list[str]) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.disable()
    # Empty modules stand in for two packages, whose imports would start MPI and load much of SciPy.
    for package in ("dolfinx_nonlocal", "dolfinx_nonlocal.operators"):
        sys.modules[package] = ModuleType(package)
        sys.modules[package].__path__ = [
            str(Path(__file__).parents[3].joinpath(*package.split(".")))
        ]
    from dolfinx_nonlocal.support.simd.jobs import Job, take_free

    take_free(list(map(Job, names[::2], names[1::2])))
    os._exit(0)  # the parent is waiting, and there is nothing to clean up


if __name__ == "__main__":
    _main(sys.argv[1:])
