"""Scratch space that lives as long as one call of a compiled function."""

from typing import Any

from numba.extending import intrinsic


@intrinsic
def on_stack(_: Any, dtype: Any) -> Any:
    """A structure from `compiler.layout`, not zeroed. LLVM knows that no argument overlaps it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(context.get_data_type(dtype.dtype))
        memory.align = 64
        return memory

    return dtype.dtype(dtype), lower
