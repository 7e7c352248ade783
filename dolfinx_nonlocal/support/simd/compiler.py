"""The Numba decorators of kernels, and the structures that kernels work on."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from dolfinx_nonlocal.support.progress import announce
from dolfinx_nonlocal.support.simd.cache import PACKAGE, KernelCache
from dolfinx_nonlocal.support.simd.lean import COMPILER_OPTIONS, TESTED_VERSIONS

# Without reference counts a kernel cannot allocate, and pays nothing for passing arrays around.
_CODE_OPTIONS = {"error_model": "numpy", "_nrt": False}
_OPTIONS: dict[str, Any] = {**_CODE_OPTIONS, **COMPILER_OPTIONS}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _FirstCompilation(numba.core.event.Listener):
    """Tell the user why the first run waits."""

    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced and event.data["dispatcher"].__module__.startswith(PACKAGE):
            self.announced = True
            announce("Compiling the kernels, which are then cached for later runs.")
            if numba.version_info.short not in TESTED_VERSIONS:
                fast = ".".join(map(str, max(TESTED_VERSIONS)))
                announce(
                    f"With Numba {numba.__version__} that takes several times as long as with "
                    f'{fast}. To get that version, install "numba=={fast}.*" with pip or conda.'
                )

    def on_end(self, event: Any) -> None:
        pass


numba.core.event.register("numba:compile", _FirstCompilation())


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and cannot allocate."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)  # noqa: SLF001
    return compiled


def routine[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only compiled code calls."""
    return numba.njit(**_NO_WRAPPERS, **_OPTIONS)(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Like `routine`, for the few lines inside a hot loop."""
    return numba.njit(forceinline=True, **_NO_WRAPPERS, **_OPTIONS)(function)


@functools.cache
def c_function(function: Callable[..., None], signature: Any) -> Any:
    """Compile a function that kernels call by address, so that one kernel serves many."""
    # As `numba.cfunc` does, which would compile before the cache could be set.
    types = (signature.args, signature.return_type)
    compiled = CFunc(function, types, {}, dict(_CODE_OPTIONS), **COMPILER_OPTIONS)
    compiled._cache = KernelCache(function)  # noqa: SLF001
    compiled.compile()
    return compiled


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a `c_function`. Nothing checks the types in the tuple of `arguments`.

    Numba compiles a function again into each of its callers. One that is called by address is
    compiled once, and only if it is used.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in unpacked])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)

    return numba.void(numba.int64, arguments), lower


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


@intrinsic
def on_stack(_: Any, dtype: Any) -> Any:
    """A structure for one call of a kernel, not zeroed. LLVM knows that no argument overlaps it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(context.get_data_type(dtype.dtype))
        memory.align = 64
        return memory

    return dtype.dtype(dtype), lower


# A structure made by `layout`; its fields are known to Numba but not to type checkers.
type Record = Any
