"""Numba decorators whose disk cache follows every source file that a function is built from.

Numba alone watches only the file that defines a function, and would run stale code after a change
to a function that it calls.
"""

import functools
import hashlib
import importlib
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target

from dolfinx_nonlocal.support.progress import announce
from dolfinx_nonlocal.support.simd.lean import COMPILER_OPTIONS, SOURCES

_PACKAGE = __name__.split(".")[0]
# Without reference counts a kernel cannot allocate, and pays nothing for passing arrays around.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, **COMPILER_OPTIONS}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _target() -> str:
    """A hash of what decides the machine code: the CPU's name and features, and the compilers.

    Numba tells CPUs apart only in an index, which unlike machines that share a home folder can
    write at the same time. One would then run the other's instructions.
    """
    cpu = cpu_target.target_context.codegen().magic_tuple()
    ours = [file.read_bytes() for file in SOURCES]
    described = repr((cpu, numba.__version__, llvmlite.__version__, ours))
    return hashlib.sha256(described.encode()).hexdigest()[:16]


@functools.cache
def _cache_root() -> Path | None:
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    try:
        root = Path(chosen or Path.home() / ".cache") / _PACKAGE / _target()
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except (OSError, RuntimeError):  # the latter if there is no home
        return None
    return root


@functools.cache
def _fingerprint(module_name: str) -> str:
    """A hash of a module's source and of the package's modules that it takes names from."""
    source = Path(str(importlib.import_module(module_name).__file__)).read_text(encoding="utf-8")
    digest = hashlib.sha256(source.encode())
    for line in source.splitlines():
        if line.startswith(f"from {_PACKAGE}.") and ".support.progress " not in line:
            digest.update(_fingerprint(line.split()[1]).encode())
    return digest.hexdigest()[:16]


def cache_folder(module_name: str) -> Path | None:
    """Where the compiled functions of this module are kept, if anywhere."""
    root = _cache_root()
    return root and root / _fingerprint(module_name)


def _cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    folder, before = cache_folder(function.__module__), numba.config.CACHE_DIR
    if folder is not None:
        numba.config.CACHE_DIR = str(folder)
    try:
        return decorator(cache=folder is not None, **_OPTIONS, **options)(function)
    finally:
        numba.config.CACHE_DIR = before


class _FirstCompilation(numba.core.event.Listener):
    """Tell the user why the first run waits."""

    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced and event.data["dispatcher"].__module__.startswith(_PACKAGE):
            self.announced = True
            announce("Compiling the kernels, which are then cached for later runs.")

    def on_end(self, event: Any) -> None:
        pass


numba.core.event.register("numba:compile", _FirstCompilation())


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and cannot allocate."""
    return _cached(numba.njit, function, nogil=True, no_cfunc_wrapper=True)


def routine[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only compiled code calls."""
    return numba.njit(**_NO_WRAPPERS, **_OPTIONS)(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Like `routine`, for the few lines inside a hot loop."""
    return numba.njit(forceinline=True, **_NO_WRAPPERS, **_OPTIONS)(function)


@functools.cache
def c_function(function: Callable[..., None], signature: Any) -> Any:
    """Compile a function that kernels call by address, so that one kernel serves many."""
    return _cached(functools.partial(numba.cfunc, signature), function)


def layout(**fields: Any) -> np.dtype:
    """A C-like structure: each field is a type, or a type and a shape."""
    described = [(name, *f) if isinstance(f, tuple) else (name, f) for name, f in fields.items()]
    packed = np.dtype(described, align=True)
    if packed.itemsize < 1024:
        return packed
    # In scratch space each field starts on a cache line, and so does a nested structure's.
    types = [packed[name] for name in fields]
    *offsets, size = np.cumsum([0, *(-(-kind.itemsize // 64) * 64 for kind in types)]).tolist()
    spec = {"names": list(fields), "formats": types, "offsets": offsets, "itemsize": size}
    return np.dtype(spec, align=True)  # type: ignore[call-overload]


def _on_cache_line(raw: np.ndarray) -> np.ndarray:
    start = -raw.ctypes.data % 64
    return raw[start : start + len(raw) - 64]


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Doubles that start on a cache line, so that no vector of them straddles two."""
    return _on_cache_line(np.empty(8 * math.prod(shape) + 64, np.uint8)).view(float).reshape(shape)


def new_record(dtype: np.dtype) -> Any:
    """A zeroed structure that starts on a cache line."""
    return _on_cache_line(np.zeros(dtype.itemsize + 64, np.uint8)).view((np.record, dtype))[0]


# A structure made by `layout`; its fields are known to Numba but not to type checkers.
type Record = Any
