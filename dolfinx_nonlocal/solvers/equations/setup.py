"""From a user's residual to the equations of a system."""

from collections.abc import Callable, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.assembly.local import check_integrals
from dolfinx_nonlocal.linalg.matrix import Matrix
from dolfinx_nonlocal.solvers.equations.data import Holders, condition_values
from dolfinx_nonlocal.solvers.equations.equations import Equations
from dolfinx_nonlocal.solvers.equations.residual import Residual, TermSpec
from dolfinx_nonlocal.solvers.equations.term import Term, make_term
from dolfinx_nonlocal.spaces.components import (
    components_in,
    equation_of,
    first_component_in,
    in_terms_of,
    scalar_parts,
)
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import warn
from dolfinx_nonlocal.support.compat import constrains
from dolfinx_nonlocal.support.parallel import largest_over_ranks, on_any_rank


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
        if not constrains(bc, w.function_space):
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


def make_terms(
    specs: Sequence[TermSpec], w: dolfinx.fem.Function, domain: Domain,
    assembler_for: Callable[..., Assembler],
) -> list[Term]:  # fmt: skip
    """Equal operators share their assembler, and a linear one its matrix."""
    terms: list[Term] = []
    matrices: dict[Assembler, Matrix] = {}
    for spec in specs:
        argument, operator = scalar_parts(spec.function)[spec.u_index], spec.operator
        domain.numbering.check_function(argument, "The u of a term")
        assembler = next((term.assembler for term in terms if term.operator == operator), None)
        if operator.traits.is_compact:  # which acts on all of Ω, and only there
            assembler = assembler or assembler_for(operator, boundary="fixed", dirichlet=None)
            assembler.read_exterior(spec.g)
        assembler = assembler or assembler_for(operator)
        terms.append(make_term(spec, assembler, first_component_in(w, argument), matrices))
    return terms


def _holders(terms: list[Term], w: dolfinx.fem.Function) -> Holders:
    """The terms that act on each component, unless they have no exterior data.

    In an explicit time step none does, and a term that acts on a known function speaks for the
    component which that function stands for.
    """
    terms = [term for term in terms if not term.traits.is_compact]
    implicit: Holders = {}
    explicit: Holders = {}
    tested = {term.spec.v_index for term in terms if term.component is not None}
    for term in terms:
        if term.component is not None:
            implicit.setdefault(term.component, []).append(term)
        elif (spec := term.spec).v_index not in tested:
            is_like_w = spec.function.ufl_element() == w.ufl_element()
            explicit[spec.u_index if is_like_w else spec.v_index] = [term]
    return explicit | implicit


def make_equations(
    w: dolfinx.fem.Function, inner: Space, terms: list[Term], form: ufl.Form | None,
    bcs: Sequence[dolfinx.fem.DirichletBC], bounds: tuple[Any, Any] | None,
) -> Equations:  # fmt: skip
    """`inner` has the unknowns of a component with exterior data."""
    holders, comm, (is_inside,) = _holders(terms, w), inner.comm, inner.is_unknown
    if all(term.component is None for term in terms) and not (
        form is not None and w in form.coefficients()
    ):
        raise ValueError("F does not contain u. Pass as u the Function that is to be solved for.")
    is_free = np.ones((len(scalar_parts(w)), len(is_inside)), bool)
    is_free[list(holders)], tests = is_inside, list(range(len(is_free)))
    if form is not None and (bounds or on_any_rank(comm, not is_inside.all())):
        _pair_equations(tests, holders, form, w)
    space = inner.with_unknowns(is_free, w.function_space)
    if bcs:
        space = inner.with_unknowns(is_free & np.isnan(condition_values(space, bcs)), space.V)

    is_tested, used = space.is_unknown[np.argsort(tests)], {term.spec.v_index for term in terms}
    if form is not None:
        check_integrals(form, space, is_tested)
        used.update(components_in(form, form.arguments()[0]))
    if missing := set(np.flatnonzero(largest_over_ranks(comm, *1.0 * is_tested) > 0)) - used:
        raise ValueError(
            f"F has no equation for component {min(missing)}: that component of the test function "
            "does not occur in it."
        )
    for term in terms:
        beyond = is_tested[term.spec.v_index] & ~is_inside & space.touches_omega[space.own_nodes]
        if not term.traits.is_compact and on_any_rank(comm, beyond.any()):
            warn(
                f"The term with {term.operator} is left out of the equations on ∂Ω of component "
                f"{term.spec.v_index}, since it needs a test function that vanishes there. Give "
                'that component a DirichletBC, or use boundary="jump" or "neumann".'
            )
    return Equations(space, w, terms, holders, form, tests, bcs, bounds)


def _pair_equations(
    tests: list[int], holders: Holders, form: ufl.Form, w: dolfinx.fem.Function
) -> None:
    """Swap two equations where that gives a term's test function the unknowns of its u.

    In Cahn–Hilliard, `term(L, c, v)` makes v vanish where c is given. The other test function then
    takes the rows of μ, and so keeps the constants, and with them the mass. Likewise a bound on c
    turns the equation of its term into an inequality.
    """
    of_terms = {term.spec.v_index for terms in holders.values() for term in terms}
    for component, terms in holders.items():
        for term in terms:
            other = tests.index(term.spec.v_index)
            if other in holders or tests[component] in of_terms:
                continue
            if other in components_in(equation_of(form, tests[component]), w):
                tests[component], tests[other] = tests[other], tests[component]
