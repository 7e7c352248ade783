"""LLVM code for `record.field[i, j]`, on which Numba spends some 70 instructions."""

from typing import Any

from numba import types
from numba.core import cgutils

from dolfinx_nonlocal.support.simd.lean.indexing import axis_length, item_pointer
from dolfinx_nonlocal.support.simd.lean.scalars import ScalarLowering


class ArrayLowering(ScalarLowering):
    """Slices, views and checked indices are left to Numba."""

    def lower_expr(self, result: Any, expr: Any) -> Any:
        if expr.op == "getattr" and isinstance(result, types.NestedArray):
            if isinstance(self.typeof(expr.value.name), types.Record):
                return self._array_in_record(result, expr.value, expr.attr)
        elif expr.op in ("getitem", "static_getitem"):
            index = expr.index if expr.op == "getitem" else expr.index_var
            if index is not None and self._is_one_item(expr.value, index):
                kind, pointer = self.typeof(expr.value.name).dtype, self._pointer(expr.value, index)
                item = self.context.unpack_value(self.builder, kind, pointer)
                return self.context.cast(self.builder, item, kind, result)
        return super().lower_expr(result, expr)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        kind = signature.args[2]
        if self._is_one_item(array, index) and kind == self.typeof(array.name).dtype:
            item, pointer = self.load_as(value, kind), self._pointer(array, index)
            self.context.pack_value(self.builder, kind, item, pointer)
        else:
            super().lower_setitem(array, index, value, signature)

    def _array_in_record(self, kind: Any, record: Any, field: str) -> Any:
        """All but its address is constant."""
        model = self.context.data_model_manager[kind]
        known = {
            "nitems": kind.nitems, "itemsize": kind.size, "shape": kind.shape,
            "strides": kind.strides,
        }  # fmt: skip
        members = [None] * model.field_count
        for name, value in known.items():
            members[model.get_field_position(name)] = value
        data = cgutils.get_record_member(
            self.builder, self.loadvar(record.name), self.typeof(record.name).offset(field),
            self.context.get_data_type(kind.dtype),
        )  # fmt: skip
        constant = model.get_value_type()(members)
        return self.builder.insert_value(constant, data, model.get_field_position("data"))

    def _index_types(self, index: Any) -> list[Any]:
        kind = self.typeof(index.name)
        return list(kind) if isinstance(kind, types.BaseTuple) else [kind]

    def _is_one_item(self, array: Any, index: Any) -> bool:
        kind, parts = self.typeof(array.name), self._index_types(index)
        return (
            isinstance(kind, types.Array)
            and kind.aligned
            and len(parts) == kind.ndim > 0
            and all(isinstance(part, types.Integer) for part in parts)
            and not self.context.enable_boundscheck
        )

    def _pointer(self, array: Any, index: Any) -> Any:
        context, builder, kind = self.context, self.builder, self.typeof(array.name)
        value, given, places = self.loadvar(array.name), self.loadvar(index.name), []
        is_tuple = isinstance(self.typeof(index.name), types.BaseTuple)
        for axis, integer in enumerate(self._index_types(index)):
            place = builder.extract_value(given, axis) if is_tuple else given
            place = context.cast(builder, place, integer, types.intp)
            if integer.signed and getattr(integer, "literal_value", -1) < 0:
                from_end = builder.add(place, axis_length(context, builder, kind, value, axis))
                is_negative = builder.icmp_signed("<", place, place.type(0))
                place = builder.select(is_negative, from_end, place)
            places.append(place)
        return item_pointer(context, builder, kind, value, places)
