"""LLVM code for the address of an item of an array."""

from typing import Any

from numba import types
from numba.core import cgutils


def axis_length(context: Any, builder: Any, kind: Any, array: Any, axis: int) -> Any:
    """A constant if the array lies inside a record."""
    if isinstance(kind, types.NestedArray):
        return cgutils.intp_t(kind.shape[axis])
    shape = context.data_model_manager[kind].get_field_position("shape")
    return builder.extract_value(array, [shape, axis])


def item_pointer(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    """Where array[index] is, with zeros for the axes that the index leaves out."""
    if kind.layout != "C":
        whole_index = index + [cgutils.intp_t(0)] * (kind.ndim - len(index))
        fields = context.make_array(kind)(context, builder, array)
        return cgutils.get_item_pointer(context, builder, kind, fields, whole_index)
    place = index[0]
    for axis in range(1, kind.ndim):
        place = builder.mul(place, axis_length(context, builder, kind, array, axis))
        if axis < len(index):
            place = builder.add(place, index[axis])
    data = context.data_model_manager[kind].get_field_position("data")
    return builder.gep(builder.extract_value(array, data), [place])
