"""UFL expressions in the coordinates as NumPy functions, which hold beyond the mesh too."""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

# NumPy has these under the same names, in lower case.
_ELEMENTARY = ("Abs", "Conj", "Real", "Power", "Sqrt", "Exp")
_TRIGONOMETRIC = ("Cos", "Sin", "Tan", "Cosh", "Sinh", "Tanh", "Acos", "Asin", "Atan", "Atan2")
_OPERATIONS: dict[type, Callable[..., Any]] = {
    **{getattr(classes, name): getattr(np, name.lower()) for name in _ELEMENTARY + _TRIGONOMETRIC},
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Ln: np.log,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
    classes.Indexed: lambda tensor, index: tensor[index],
}
_LEAVES: dict[type, Callable[[Any, np.ndarray], Any]] = {
    classes.SpatialCoordinate: lambda _, x: x,
    classes.MultiIndex: lambda node, _: tuple(map(int, node)),
    classes.IntValue: lambda node, _: float(node),
    classes.FloatValue: lambda node, _: float(node),
    classes.Zero: lambda *_: 0.0,
    dolfinx.fem.Constant: lambda node, _: node.value,
}


def as_function(expression: ufl.core.expr.Expr) -> Callable[[np.ndarray], Any] | None:
    """A function of x with shape (3, n), or `None` if the expression needs the mesh."""
    leaves = (classes.SpatialCoordinate, classes.Constant, classes.ConstantValue)
    for node in traverse_unique_terminals(expression):
        if not isinstance(node, (*leaves, classes.MultiIndex, classes.Label)):
            return None
    nodes = list(unique_post_traversal(expand_indices(expand_derivatives(expression))))
    if not all(type(node) in _OPERATIONS or type(node) in _LEAVES for node in nodes):
        return None

    def evaluate(x: np.ndarray) -> Any:
        values: dict[Any, Any] = {}
        for node in nodes:
            if type(node) in _LEAVES:
                values[node] = _LEAVES[type(node)](node, x)
            else:
                values[node] = _OPERATIONS[type(node)](*(values[o] for o in node.ufl_operands))
        return values[nodes[-1]]

    return evaluate
