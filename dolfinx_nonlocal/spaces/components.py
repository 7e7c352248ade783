"""The scalar components of a function, and the ways in which UFL names them.

Components are counted as UFL counts them: through all sub-spaces in turn, and row by row.
"""

import math
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal


def scalar_spaces(V: dolfinx.fem.FunctionSpace) -> list[dolfinx.fem.FunctionSpace]:
    """The sub-space of each component."""
    return [part for k in range(V.num_sub_spaces) for part in scalar_spaces(V.sub(k))] or [V]


def scalar_parts(u: dolfinx.fem.Function) -> list[dolfinx.fem.Function]:
    """Functions that share the values of `u`, one for each component."""
    if not (count := u.function_space.num_sub_spaces):
        return [u]
    parts = [part for k in range(count) for part in scalar_parts(u.sub(k))]
    if len(parts) != math.prod(u.ufl_shape):
        raise ValueError(f"The components of {u.ufl_element()} are not separate scalar functions.")
    return parts


def _fixed_index(node: ufl.core.expr.Expr) -> int | None:
    """If this is w[i] or w[i, j] with numbers as indices, its place among the components of w."""
    if not isinstance(node, ufl.classes.Indexed):
        return None
    whole, indices = node.ufl_operands
    if not all(isinstance(index, ufl.classes.FixedIndex) for index in indices):
        return None
    return int(np.ravel_multi_index([int(index) for index in indices], whole.ufl_shape))


def components_in(form: ufl.Form, whole: ufl.Argument | ufl.Coefficient) -> list[int]:
    """The components of a test function or a Function that a form may read."""
    every, found = range(int(np.prod(whole.ufl_shape))), set[int]()
    for integral in form.integrals():
        if integral.integrand() is whole:
            found.update(every)
        for node in unique_pre_traversal(integral.integrand()):
            if any(
                type(operand) is type(whole) and operand == whole for operand in node.ufl_operands
            ):
                found.update(every if (index := _fixed_index(node)) is None else [index])
    return sorted(found)


def whole_and_index(expression: Any) -> tuple[Any, int]:
    """For w[i], which is also what `ufl.split` returns, w and i. For anything else, that and 0."""
    while isinstance(expression, ufl.classes.Variable):
        expression = expression.ufl_operands[0]
    index = _fixed_index(expression)
    return (expression, 0) if index is None else (expression.ufl_operands[0], index)


def first_component_in(w: object, other: object) -> int | None:
    """Where `other` starts among the components of w, if it is w or one of its `sub` functions."""
    if not (isinstance(w, dolfinx.fem.Function) and isinstance(other, dolfinx.fem.Function)):
        return None
    # The path of w.sub(i).sub(j) is that of w, and then [i, j].
    start, path = (list(u.function_space.component()) for u in (w, other))
    if other.x._cpp_object is not w.x._cpp_object or path[: len(start)] != start:  # noqa: SLF001
        return None
    space, position = w.function_space, 0
    for index in path[len(start) :]:
        position += sum(math.prod(space.sub(earlier).value_shape) for earlier in range(index))
        space = space.sub(index)
    return position


def in_terms_of(w: dolfinx.fem.Function, F: ufl.Form) -> ufl.Form:
    """F with components of w in place of `w.sub(i)`, which UFL would take for a known function."""
    components = np.fromiter((w[index] for index in np.ndindex(w.ufl_shape)), object)
    spelled_out = {}
    for other in F.coefficients():
        if other is not w and (first := first_component_in(w, other)) is not None:
            chosen = components[first : first + math.prod(other.ufl_shape)]
            spelled_out[other] = ufl.as_tensor(chosen.reshape(other.ufl_shape).tolist())
    return ufl.replace(F, spelled_out) if spelled_out else F


def equation_of(F: ufl.Form, index: int) -> ufl.Form:
    """The part of F that one component of its test function multiplies."""
    (test,) = F.arguments()
    masked = np.zeros(test.ufl_shape, object)
    place = tuple(map(int, np.unravel_index(index, test.ufl_shape)))
    masked[place] = test[place]
    return ufl.replace(F, {test: ufl.as_tensor(masked.tolist())})
