"""Nonlocal terms, and their sums with UFL forms."""

import dataclasses
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import dolfinx
import ufl
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.spaces.components import whole_and_index

_NOT_FOR_UFL = (
    "a residual with a nonlocal term. System(F, u, domain) differentiates and solves it. For a "
    "solver of your own, NonlocalForm gives an operator's residual and Jacobian."
)
_CONSTANT = dolfinx.fem.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex


@dataclass(frozen=True, eq=False)
class TermSpec:
    """factor · ∫(Lu)v, where u is component `u_index` of `function`, and v one of `test`."""

    operator: Operator
    function: dolfinx.fem.Function
    u_index: int
    test: ufl.Argument
    v_index: int
    g: Any
    factors: tuple[Any, ...] = ()

    def factor(self) -> float:
        """The product of the factors, with the values that Constants have now."""
        product = math.prod(map(_value_of, self.factors))
        if not math.isfinite(product):
            raise ValueError(f"The factor of the term with {self.operator} is {product}.")
        return product


def _value_of(factor: Any) -> float:
    if isinstance(factor, Real):
        return float(factor)
    values = {constant: constant.value.tolist() for constant in extract_constants(factor)}
    try:
        return float(factor((0.0,), values))
    except (ArithmeticError, TypeError, ValueError):  # such as 1/0, or a complex root
        return math.nan


class _NoUflType(type):
    """UFL's error for a foreign object prints only its type. So the type itself gives the advice."""

    def __repr__(cls) -> str:
        return _NOT_FOR_UFL


@dataclass(frozen=True, eq=False)
class Residual(metaclass=_NoUflType):
    """A sum of nonlocal terms and of a UFL form, which `System` solves. `term` makes one."""

    terms: tuple[TermSpec, ...]
    local: ufl.Form | None = None

    __array_ufunc__ = None  # so that a NumPy number leaves its product to __rmul__

    def __repr__(self) -> str:
        parts = [f"term({spec.operator})" for spec in self.terms] + ["form"] * (
            self.local is not None
        )
        return f"Residual({' + '.join(parts)})"

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{name} is missing from {_NOT_FOR_UFL}")

    def _ufl_err_str_(self) -> str:
        return _NOT_FOR_UFL

    def __add__(self, other: "Residual | ufl.Form") -> "Residual":
        if isinstance(other, Real | ufl.classes.Zero) and other == 0:  # as `sum` starts with
            return self
        if isinstance(other, ufl.Form):
            other = Residual((), other)
        if not isinstance(other, Residual):
            raise TypeError(
                f"A term adds to other terms and to UFL forms, not to {type(other).__name__}. "
                "Is a measure such as dx missing?"
            )
        forms = [form for form in (self.local, other.local) if form is not None]
        return Residual(self.terms + other.terms, sum(forms) if forms else None)

    __radd__ = __add__

    def __sub__(self, other: "Residual | ufl.Form") -> "Residual":
        return self + -other

    def __rsub__(self, other: ufl.Form) -> "Residual":
        return -self + other

    def __neg__(self) -> "Residual":
        return Residual((-1 * self).terms, None if self.local is None else -self.local)

    def __mul__(self, factor: Any) -> "Residual":
        _check_factor(factor)
        terms = (dataclasses.replace(t, factors=(*t.factors, factor)) for t in self.terms)
        local = None if self.local is None else ufl.as_ufl(factor) * self.local
        return Residual(tuple(terms), local)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Residual":
        _check_factor(divisor)
        return self * (1 / divisor)


def _check_factor(factor: object) -> None:
    if isinstance(factor, ufl.Measure):
        raise TypeError("A term is an integral already, so it takes no measure.")
    is_constant = isinstance(factor, Real) or (
        isinstance(factor, ufl.core.expr.Expr)
        and not (factor.ufl_shape or factor.ufl_free_indices)
        and all(isinstance(leaf, _CONSTANT) for leaf in traverse_unique_terminals(factor))
    )
    if not is_constant:
        raise TypeError(
            f"A term scales by real numbers, scalar Constants and expressions in them, not by "
            f"{factor}. What varies in space belongs in the operator's coefficient."
        )


def term(operator: Operator, u: Any, v: Any, g: Any = 0) -> Residual:
    """∫(Lu)v, to be added to UFL forms and other terms, and solved by `System`.

    `term(operator, u, v) - f * v * dx` is the equation of `NonlocalProblem`, for graphs too.

    Args:
        operator: L, such as `FractionalLaplacian(s)`.
        u: A scalar P1 function, or a component of a function. It may be the unknown, or a known
            function such as the last time step.
        v: A scalar test function, or a component of one.
        g: The values of u outside Ω, as for `NonlocalProblem`. They are read at each solve.
    """
    if not isinstance(operator, Operator):
        raise TypeError(f"operator must be one such as FractionalLaplacian(s), not {operator!r}.")
    (function, u_index), (test, v_index) = whole_and_index(u), whole_and_index(v)
    if not isinstance(function, dolfinx.fem.Function):
        raise TypeError(
            f"u must be a Function or a component of one, not {u}. Write a linear combination as "
            "several terms, and give any other expression a component of its own. System takes no "
            "trial function."
        )
    if not isinstance(test, ufl.Argument) or test.number() != 0:
        raise TypeError(f"v must be a test function or a component of one, not {v}.")
    if u.ufl_shape or v.ufl_shape:
        raise ValueError(
            "u and v must be scalar. Write one term for each component, u[i] and v[i]."
        )
    return Residual((TermSpec(operator, function, u_index, test, v_index, g),))
