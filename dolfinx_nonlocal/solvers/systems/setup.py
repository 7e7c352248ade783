"""From a user's residual to the parts, the layout and the local form of a system."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_nonlocal.assembly.compiled.assembler import Assembler
from dolfinx_nonlocal.operators import IntegralOperator
from dolfinx_nonlocal.solvers.local_form import check_integrals, components_in
from dolfinx_nonlocal.solvers.systems.components import (
    equation_of,
    first_component_in,
    in_terms_of,
    scalar_parts,
)
from dolfinx_nonlocal.solvers.systems.layout import Layout
from dolfinx_nonlocal.solvers.systems.parts import Discretisation, LinearPart, NonlinearPart, Part
from dolfinx_nonlocal.solvers.systems.terms import Residual, Term
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.space import Space


def check_unknown(w: dolfinx.fem.Function, domain: Domain, bcs: Sequence[Any]) -> None:
    """Refuse all but a whole function with P1 components, and conditions on its space."""
    if not isinstance(w, dolfinx.fem.Function):
        raise TypeError(
            f"u must be one dolfinx.fem.Function, not {type(w).__name__}. For several unknowns, "
            "take it from a mixed or a vector space."
        )
    if len(w.function_space.component()):
        raise ValueError("u must be a whole Function, and not a component such as w.sub(i).")
    for part in scalar_parts(w):
        domain.numbering.check_function(part, "Each component of u")
    for bc in bcs:
        if not isinstance(bc, dolfinx.fem.DirichletBC):
            raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
        if not w.function_space._cpp_object.contains(bc.function_space):  # noqa: SLF001
            raise ValueError(
                "A DirichletBC in bcs is not on the space of u or on one of its sub-spaces. For a "
                "component, pass W.sub(i) to fem.dirichletbc as the last argument."
            )


def local_form(F: Residual, w: dolfinx.fem.Function) -> ufl.Form | None:
    """The UFL part of F, written in w and in the test function of its space."""
    form = None if F.local is None or F.local.empty() else F.local
    tests = [term.test for term in F.terms]
    if form is not None:
        if len(form.arguments()) != 1:
            raise ValueError(
                "F must be a residual, with one test function and no trial function. Write the "
                "Function u in place of a trial function."
            )
        tests += form.arguments()
    for space in (test.ufl_function_space() for test in tests):
        if space.ufl_domain() != w.function_space.ufl_domain():
            raise ValueError("F lives on another mesh than the domain.")
        if space.ufl_element() != w.ufl_element():
            raise ValueError("The test functions in F must come from the space of u.")
    if form is None:
        return None
    if tests[-1].ufl_function_space() is not w.function_space:
        form = ufl.replace(form, {tests[-1]: ufl.TestFunction(w.function_space)})
    return in_terms_of(w, form)


def make_parts(
    terms: Sequence[Term],
    w: dolfinx.fem.Function,
    domain: Domain,
    assembler_for: Callable[..., Assembler],
) -> list[Part]:
    """One for each term. Equal operators share their assembler, and a linear one its matrix."""
    known: list[Discretisation] = []
    parts: list[Part] = []
    for term in terms:
        argument = scalar_parts(term.function)[term.u_index]
        domain.numbering.check_function(argument, "The u of a term")
        shared = next((each for each in known if each.assembler.operator == term.operator), None)
        if shared is None:
            if isinstance(
                term.operator, IntegralOperator
            ):  # which acts on all of Ω, and only there
                assembler = assembler_for(term.operator, boundary="fixed", dirichlet=None)
            else:
                assembler = assembler_for(term.operator)
            known.append(shared := Discretisation(assembler))
        if shared.is_compact and not (isinstance(term.g, int | float) and term.g == 0):
            raise ValueError(f"{term.operator} has no exterior data, so its term takes no g.")
        kind = LinearPart if shared.assembler.traits.linear else NonlinearPart
        parts.append(kind(term, shared, first_component_in(w, argument)))
    return parts


def holders(parts: list[Part], w: dolfinx.fem.Function) -> dict[int, list[Part]]:
    """For each component that has exterior data, the parts whose g they are.

    Those are the parts that act on it. In an explicit time step none does, and a part that acts on
    a known function speaks for the component which that function stands for.
    """
    parts = [part for part in parts if not part.shared.is_compact]
    implicit: dict[int, list[Part]] = {}
    explicit: dict[int, list[Part]] = {}
    for part in parts:
        if part.component is not None:
            implicit.setdefault(part.component, []).append(part)
    tested = {part.term.v_index for part in parts if part.component is not None}
    for part in parts:
        if part.component is None and part.term.v_index not in tested:
            is_like_w = part.term.function.ufl_element() == w.ufl_element()
            explicit[part.term.u_index if is_like_w else part.term.v_index] = [part]
    return explicit | implicit


def make_layout(
    w: dolfinx.fem.Function, space: Space, parts: list[Part], form: ufl.Form | None,
    bcs: Sequence[dolfinx.fem.DirichletBC],
) -> Layout:  # fmt: skip
    """`space` has the unknowns of a component with exterior data."""
    held, domain = holders(parts, w), space.domain
    is_free = np.ones((len(scalar_parts(w)), len(domain.geometry.points)), bool)
    is_free[list(held)] = is_inside = space.unknowns.row_of_vertex >= 0
    tests = list(range(len(is_free)))
    if not is_inside.all() and form is not None:
        _pair_equations(tests, held, form, w)
    layout = Layout(w, domain, is_free, tests, bcs)

    is_tested = layout.is_unknown[np.argsort(tests)]
    used = {part.term.v_index for part in parts}
    if form is not None:
        check_integrals(form, domain, is_tested)
        used.update(components_in(form, form.arguments()[0]))
    if missing := [k for k, at in enumerate(is_tested) if at.any() and k not in used]:
        raise ValueError(
            f"F has no equation for component {missing[0]}: that component of the test function "
            "does not occur in it."
        )
    for part in parts:
        beyond = is_tested[part.term.v_index] & ~is_inside & domain.geometry.touches_omega
        if beyond.any() and not part.shared.is_compact:
            warnings.warn(
                f"The term with {part.term.operator} is left out of the equations on ∂Ω of "
                f"component {part.term.v_index}, since it needs a test function that vanishes "
                'there. Give that component a DirichletBC, or use boundary="jump" or "neumann".',
                stacklevel=3,
            )
    return layout


def _pair_equations(
    tests: list[int], held: dict[int, list[Part]], form: ufl.Form, w: dolfinx.fem.Function
) -> None:
    """Swap two equations where that gives a term's test function the unknowns of its u.

    In Cahn–Hilliard, `term(L, c, v)` makes v vanish where c is given. The other test function then
    takes the rows of μ, and so keeps the constants, and with them the mass.
    """
    of_terms = {part.term.v_index for parts in held.values() for part in parts}
    for component, parts in held.items():
        for part in parts:
            other = tests.index(part.term.v_index)
            if other in held or tests[component] in of_terms:
                continue
            if other in components_in(equation_of(form, tests[component]), w):
                tests[component], tests[other] = tests[other], tests[component]
