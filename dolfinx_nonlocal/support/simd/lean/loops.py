"""LLVM code for `for i in range(n)`, on which Numba spends some 100 instructions."""

from typing import Any

from llvmlite.ir import MDValue
from numba import types
from numba.core import cgutils
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.ir_utils import get_definition, guard

from dolfinx_nonlocal.support.simd.lean.scalars import ScalarLowering


class LoopLowering(ScalarLowering):
    """Numba's iterator over a range points to the next value and to the count of those left."""

    def init(self) -> None:
        super().init()
        self._jumps: dict[Any, Any] = {}  # the last instruction of each block

    def post_block(self, block: Any) -> None:
        self._jumps[block] = self.builder.block.terminator
        super().post_block(block)

    def post_lower(self) -> None:
        """Let LLVM unroll only loops whose length it knows.

        The others are short, or work on whole vectors. Their copies would double LLVM's work, and
        run no faster.
        """
        graph = compute_cfg_from_blocks(self.blocks)
        hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        for loop in graph.loops().values():
            # LLVM reads this from the jumps back to a loop's start. It must refer to itself.
            hints = MDValue(self.module, [], name=str(len(self.module.metadata)))
            hints.operands = hints, hint
            for label, _ in graph.predecessors(loop.header):
                if label in loop.body:
                    self._jumps[self.blocks[label]].set_metadata("llvm.loop", hints)
        super().post_lower()

    def lower_expr(self, result: Any, expr: Any) -> Any:
        if expr.op == "getiter" and self._counts_by_one(expr.value):
            return self._begin(result, *self._fields(expr.value, "start", "stop"))
        if expr.op == "iternext" and isinstance(
            self.typeof(expr.value.name), types.RangeIteratorType
        ):
            return self._advance(result, *self._fields(expr.value, "iter", "step", "count"))
        if expr.op in ("pair_first", "pair_second"):
            return self._fields(expr.value, expr.op.removeprefix("pair_"))[0]
        return super().lower_expr(result, expr)

    def _counts_by_one(self, iterable: Any) -> bool:
        call = guard(get_definition, self.func_ir, iterable)
        return (
            getattr(call, "op", None) == "call"
            and getattr(self.typeof(call.func.name), "typing_key", None) is range
            and len(call.args) <= 2
            and not call.vararg
        )

    def _begin(self, iterator: Any, start: Any, stop: Any) -> Any:
        builder = self.builder
        length, zero = builder.sub(stop, start), start.type(0)
        upcoming, left = (cgutils.alloca_once(builder, start.type) for _ in range(2))
        builder.store(start, upcoming)
        builder.store(builder.select(builder.icmp_signed(">", length, zero), length, zero), left)
        return self._structure(iterator, iter=upcoming, step=start.type(1), count=left)

    def _advance(self, pair: Any, upcoming: Any, step: Any, left: Any) -> Any:
        """The next value, and whether there is one."""
        builder = self.builder
        value, count = builder.load(upcoming), builder.load(left)
        builder.store(builder.add(value, step), upcoming)
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
        is_valid = builder.icmp_signed(">", count, count.type(0))
        return self._structure(pair, first=value, second=is_valid)

    def _structure(self, kind: Any, **fields: Any) -> Any:
        model = self.context.data_model_manager[kind]
        value = model.get_value_type()(None)
        for name, field in fields.items():
            value = self.builder.insert_value(value, field, model.get_field_position(name))
        return value

    def _fields(self, variable: Any, *names: str) -> list[Any]:
        model = self.context.data_model_manager[self.typeof(variable.name)]
        value = self.loadvar(variable.name)
        return [self.builder.extract_value(value, model.get_field_position(name)) for name in names]
