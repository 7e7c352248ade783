"""Call a function from `compiler.c_function` by its address.

Numba compiles a function again into each of its callers. One that is called by address is compiled
once, and only if it is used.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """`arguments` is a tuple. Nothing checks that its types are those of the function."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in unpacked])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)

    return types.void(types.int64, arguments), lower
