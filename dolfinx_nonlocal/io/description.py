"""What a file keeps of a solver. Python functions and UFL forms are only named, never stored."""

import dataclasses
from numbers import Real
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_nonlocal import operators
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.solvers.solver import Solver
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.solution import Solution

# A file can name these classes and no others.
_OPERATORS = {name: getattr(operators, name) for name in operators.__all__ if name != "Operator"}
_OPTIONS = ("assembly_tol", "storage", "preconditioner")
_DATA = ("f", "g")
# What the first release, which reads version 1 alone, knows of operators.
_FIRST_FIELDS = {"s", "p", "horizon", "weight"}


def describe(
    solver: Solver, solutions: list[Solution]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Entries for the header, and the arrays of the solver's components and data."""
    geometry = solver.domain.geometry
    arguments = {option: getattr(solver, option) for option in _OPTIONS}
    arguments |= {} if solver.boundary == "fixed" else {"boundary": solver.boundary}
    arrays = {"u": np.array([solution.inside for solution in solutions])}
    if solver.boundary == "jump":
        arrays["u_outside"] = np.array([solution.outside[geometry.rim] for solution in solutions])
    if isinstance(solver, NonlocalProblem):
        arrays = {name: array[0] for name, array in arrays.items()}
        header = _of_problem(solver, arguments, arrays)
    else:
        boundaries = [solution.boundary for solution in solutions]
        system = {"element": _described(solver.u.ufl_element()), "boundaries": boundaries}
        header = {"version": 3, "operator": {}, "missing": ["F"], "system": system}
    return header | {"arguments": arguments, "converged": solver.converged}, arrays


def _described(element: Any) -> list[Any] | dict[str, Any]:
    """The shape of a P1 element's values, or the parts of a mixed one."""
    if element.is_mixed:
        return {"mixed": [_described(part) for part in element.sub_elements]}
    return list(element.reference_value_shape)


def stored_element(described: Any, cell: Any) -> Any:
    """The inverse of `_described`."""
    if isinstance(described, dict):
        return basix.ufl.mixed_element([stored_element(x, cell) for x in described["mixed"]])
    return basix.ufl.element("Lagrange", cell, 1, shape=tuple(described) or None)


def _of_problem(
    problem: NonlocalProblem, arguments: dict[str, Any], arrays: dict[str, np.ndarray]
) -> dict[str, Any]:
    """The rest of the header. It adds to the arguments and the arrays."""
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

    for datum in _DATA:
        value = getattr(problem, datum)
        number = value.value if isinstance(value, dolfinx.fem.Constant) else value
        if isinstance(number, Real | np.generic | np.ndarray) and not getattr(number, "ndim", 0):
            arguments[datum] = float(number)
        elif _is_p1(value, problem.domain):
            arrays[datum] = problem.domain.numbering.gather(value, datum)
        else:
            missing.append(datum)
    geometry, is_datum = problem.domain.geometry, problem.space.row_of_node < 0
    if problem.boundary == "neumann" and is_datum.any():
        arrays["dirichlet"] = is_datum[geometry.cells].all(axis=1) & ~geometry.in_omega
    is_new = "boundary" in arguments or ("operator" not in missing and plain.keys() - _FIRST_FIELDS)
    return {"version": 2 if is_new else 1, "operator": {"name": name, **plain}, "missing": missing}


def stored_operator(header: dict[str, Any]) -> operators.Operator | None:
    """The operator that a header describes, if it does so in full."""
    if "operator" in header["missing"] or "system" in header:
        return None
    fields = dict(header["operator"])
    return _OPERATORS[fields.pop("name")](**fields)


def _is_p1(value: Any, domain: Domain) -> bool:
    try:
        domain.numbering.check_function(value)
    except (TypeError, ValueError):
        return False
    return True
