"""What a file keeps of a problem. Python functions and UFL forms are only named, never stored."""

import dataclasses
from numbers import Real
from typing import Any

import dolfinx
import numpy as np

from dolfinx_nonlocal import operators
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.spaces.domain import Domain

# A file can name these classes and no others.
_OPERATORS = {name: getattr(operators, name) for name in operators.__all__ if name != "Operator"}
_OPTIONS = ("assembly_tol", "storage", "preconditioner")
_DATA = ("f", "g")
# What the first release, which reads version 1 alone, knows of operators.
_FIRST_FIELDS = {"s", "p", "horizon", "weight"}


def describe(problem: NonlocalProblem) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Entries for the header, and the arrays that only a problem has."""
    operator: Any = problem.operator
    fields = dataclasses.fields(operator) if dataclasses.is_dataclass(operator) else ()
    values = {
        field.name: getattr(operator, field.name)
        for field in fields
        if field.name in _FIRST_FIELDS or getattr(operator, field.name) is not field.default
    }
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
    if problem.boundary != "fixed":
        arguments["boundary"] = problem.boundary
    is_new = "boundary" in arguments or ("operator" not in missing and plain.keys() - _FIRST_FIELDS)
    header = {"operator": {"name": name, **plain}, "arguments": arguments, "missing": missing}
    return {"version": 2 if is_new else 1, **header}, arrays | _boundary_arrays(problem)


def _boundary_arrays(problem: NonlocalProblem) -> dict[str, np.ndarray]:
    geometry = problem.domain.geometry
    if problem.boundary == "jump":
        # Both from one reading of g, which the collar of u holds only after a solve.
        u, u_outside = np.split(problem.node_values(), [len(geometry.points)])
        return {"u": u, "u_outside": u_outside}
    is_datum = problem.equation.space.row_of_node < 0
    if problem.boundary == "neumann" and is_datum.any():
        return {"dirichlet": is_datum[geometry.cells].all(axis=1) & ~geometry.in_omega}
    return {}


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
