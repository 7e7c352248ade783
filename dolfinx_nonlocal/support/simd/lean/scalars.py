"""LLVM code for variables and arithmetic."""

import operator
from collections import Counter
from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.core.lowering import Lower

from dolfinx_nonlocal.support.simd.lean.inference import TYPING_CONTEXT, is_scalar_builtin


class ScalarLowering(Lower):
    """Without reference counts, and without notes for a debugger."""

    def init(self) -> None:
        super().init()
        # What is set only at the start, as most arguments are, needs no place on the stack.
        targets = {
            label: [statement.target.name for statement in block.find_insts(ir.Assign)]
            for label, block in self.blocks.items()
        }
        counts = Counter(name for names in targets.values() for name in names)
        self._singly_assigned_vars |= {name for name in targets[self.firstblk] if counts[name] == 1}

    def lower_block(self, block: Any) -> None:
        self.pre_block(block)
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign):
                name = statement.target.name
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
            else:
                self.lower_inst(statement)
        self.post_block(block)

    def alloca(self, name: str, kind: Any) -> Any:
        return cgutils.alloca_once(self.builder, self.context.get_value_type(kind), name=name)

    def storevar(self, value: Any, name: str) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def load_as(self, variable: Any, kind: Any) -> Any:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), kind)

    def lower_binop(self, result: Any, expr: Any, function: Any) -> Any:
        if function in (operator.pow, operator.ipow):  # constant exponents have code of their own
            return super().lower_binop(result, expr, function)
        kind, signature = TYPING_CONTEXT.resolve_value_type(function), self.fndesc.calltypes[expr]
        meaning = TYPING_CONTEXT.resolve_function_type(kind, signature.args, {})
        operands = tuple(map(self.load_as, (expr.lhs, expr.rhs), signature.args))
        value = self.context.get_function(kind, meaning)(self.builder, operands)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_call(self, result: Any, expr: Any) -> Any:
        function, signature = self.typeof(expr.func.name), self.fndesc.calltypes[expr]
        if expr.kws or expr.vararg or not is_scalar_builtin(function, signature.args):
            return super().lower_call(result, expr)
        kind = signature.return_type
        value = self.load_as(expr.args[0], kind)
        if function.typing_key is not int:  # as in Python, the first wins if either is NaN
            other = self.load_as(expr.args[1], kind)
            beats = operator.gt if function.typing_key is max else operator.lt
            compare = self.context.get_function(beats, types.boolean(kind, kind))
            value = self.builder.select(compare(self.builder, (other, value)), other, value)
        return self.context.cast(self.builder, value, kind, result)
