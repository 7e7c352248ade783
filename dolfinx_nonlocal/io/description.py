"""What a file keeps of a problem. Python functions and UFL forms are only named, never stored."""

import dataclasses
from numbers import Real
from typing import Any

import dolfinx
import numpy as np

from dolfinx_nonlocal import operators
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.solvers.problem import NonlocalProblem

# A file can name these classes and no others.
_OPERATORS = {name: getattr(operators, name) for name in operators.__all__ if name != "Operator"}
_OPTIONS = ("assembly_tol", "storage", "preconditioner")
_DATA = ("f", "g")


def describe(problem: NonlocalProblem) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Entries for the header, and the vertex values of those data that are P1 functions."""
    operator: Any = problem.operator
    fields = dataclasses.fields(operator) if dataclasses.is_dataclass(operator) else ()
    values = {field.name: getattr(operator, field.name) for field in fields}
    plain = {name: x for name, x in values.items() if isinstance(x, Real | str | None)}
    name = type(operator).__name__
    missing = [] if _OPERATORS.get(name) is type(operator) and plain == values else ["operator"]
    missing += ["F"] * (problem.F is not None) + ["bounds"] * bool(problem.bounds)

    arguments, arrays = {option: getattr(problem, option) for option in _OPTIONS}, {}
    for datum in _DATA:
        value = getattr(problem, datum)
        number = value.value if isinstance(value, dolfinx.fem.Constant) else value
        if isinstance(number, Real | np.generic | np.ndarray) and not getattr(number, "ndim", 0):
            arguments[datum] = float(number)
        elif _is_p1(value, problem.domain):
            arrays[datum] = problem.domain.numbering.gather(value, datum)
        else:
            missing.append(datum)
    header = {"operator": {"name": name, **plain}, "arguments": arguments, "missing": missing}
    return header, arrays


def stored_operator(header: dict[str, Any]) -> operators.Operator | None:
    """The operator that a header describes, if it does so in full."""
    if "operator" in header["missing"]:
        return None
    fields = dict(header["operator"])
    return _OPERATORS[fields.pop("name")](**fields)


def _is_p1(value: Any, domain: Domain) -> bool:
    try:
        domain.numbering.check_function(value)
    except (TypeError, ValueError):
        return False
    return True
