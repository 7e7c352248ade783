"""The values of u that are given at each solve: by exterior data, and by boundary conditions."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np

from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.data.fields import depends_on
from dolfinx_nonlocal.solvers.equations.term import Term
from dolfinx_nonlocal.spaces.components import scalar_parts
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import warn
from dolfinx_nonlocal.support.parallel import concatenate_ranks, largest_over_ranks, on_any_rank

_ROUNDING = 1e-10

type Holders = dict[int, list[Term]]  # for each component with exterior data, the terms that have g


@dataclass(frozen=True)
class Given:
    """What is known of u.

    Attributes:
        values: Own values, with 0 at the unknowns.
        baselines: For each component, the value of u at the height 0.
        heights: Own values above those, with 0 at the unknowns.
        rim_heights: For each component, the extremes of its exterior data on ∂Ω, if it has any.
        sizes: For each component, the largest size of a given height, anywhere in space.
    """

    values: np.ndarray
    baselines: np.ndarray
    heights: np.ndarray
    rim_heights: list[np.ndarray]
    sizes: np.ndarray


def condition_values(space: Space, bcs: Sequence[dolfinx.fem.DirichletBC]) -> np.ndarray:
    """The own values that the `bcs` give now, and NaN elsewhere."""
    if not bcs:
        return np.full(space.is_unknown.shape, np.nan)
    entries = space.entries()
    given, is_given = np.zeros(entries.size), np.zeros(entries.size, bool)
    for bc in bcs:
        bc.set(given)
        is_given[bc.dof_indices()[0]] = True
    if on_any_rank(space.comm, not np.isfinite(given).all()):
        raise ValueError("A DirichletBC in bcs has a value that is NaN or infinite.")
    return np.where(is_given, given, np.nan)[entries[:, : len(space.own_nodes)]]


def read_given(
    space: Space, u: dolfinx.fem.Function, terms: list[Term], holders: Holders,
    bcs: Sequence[dolfinx.fem.DirichletBC],
) -> Given:  # fmt: skip
    """Also hands each term its g."""
    data, values = {term: _read_g(term, u) for term in terms}, condition_values(space, bcs)
    leaders = {k: max(its, key=lambda term: term.assembler.reach) for k, its in holders.items()}
    for component, leader in leaders.items():
        g = _agreed_values(leader, {term: data[term] for term in holders[component]})
        if bcs:
            g = _with_conditions(leader, g, values[component])
        for term in holders[component]:
            if term.component is not None:
                data[term] = dataclasses.replace(data[term], vertex_values=g)
        values[component] = np.where(leader.space.is_unknown, values[component], g[space.own_nodes])
    for term, exterior in data.items():
        term.set_data(exterior)

    baselines, sizes = np.zeros((2, space.block_size))
    rim_heights = [np.zeros(0)] * space.block_size
    for k, term in leaders.items():
        baselines[k], sizes[k], rim_heights[k] = term.baseline, term.data_height, term.rim_heights
    heights = np.where(space.is_unknown, 0.0, values - baselines[:, None])
    sizes = np.maximum(sizes, largest_over_ranks(space.comm, *np.abs(heights)))
    return Given(np.where(space.is_unknown, 0.0, values), baselines, heights, rim_heights, sizes)


def _read_g(term: Term, u: dolfinx.fem.Function) -> ExteriorData:
    g = term.spec.g
    # Outside Ω a solve leaves u as it is, so u may well hold its own g.
    is_own = isinstance(g, dolfinx.fem.Function)
    parts = (part for k, part in enumerate(scalar_parts(u)) if not (is_own and k == term.component))
    if any(depends_on(g, part) for part in parts):
        warn_that_it_contains_u("g")
    return term.assembler.read_exterior(g)


def warn_that_it_contains_u(name: str) -> None:
    """For data that a user may take to follow the solution."""
    warn(
        f"{name} contains u, but is read once, with the values that u has before the solve. A term "
        "that depends on the solution belongs in F. If the earlier values are meant, copy them "
        "into another Function."
    )


def _agreed_values(leader: Term, data: dict[Term, ExteriorData]) -> np.ndarray:
    """One component's data at the vertices, from the term that reaches farthest."""
    space, g = leader.space, data[leader].vertex_values
    for term, exterior in data.items():
        if term.spec.g is not leader.spec.g:
            differences = (exterior.vertex_values - g)[space.vertex_of_node[space.row_of_node < 0]]
            if (np.abs(differences) > _ROUNDING * np.abs(g).max()).any():
                raise ValueError(
                    f"Two terms act on component {term.component} with different g, but a function "
                    "has one value outside Ω. Pass the same g= to each."
                )
    return g


def _with_conditions(leader: Term, g: np.ndarray, own_conditions: np.ndarray) -> np.ndarray:
    space = leader.space
    conditions = concatenate_ranks(space.comm, own_conditions)[space.domain.numbering.dof_of_vertex]
    is_overruled = (space.row_of_node[: len(g)] < 0) & ~np.isnan(conditions)
    differences = np.abs(conditions - g)[is_overruled]
    if leader.assembler.reach and (differences > _ROUNDING * np.abs(g).max()).any():
        raise ValueError(
            f"A DirichletBC contradicts the g of the term with {leader.operator}, which holds u on "
            "∂Ω and everywhere outside. Give the values as g=, and leave out the bc."
        )
    return np.where(is_overruled, conditions, g)


def known_values(term: Term, terms: list[Term]) -> np.ndarray:
    """At all vertices, the known function on which a term acts.

    It catches a time step that gives g to the term of the new u, and not to that of the old one.
    """
    spec, space = term.spec, term.space
    function = scalar_parts(spec.function)[spec.u_index]
    values = space.domain.numbering.gather(function, "The u of a term")
    twins = (x for x in terms if x.assembler is term.assembler and x.equation == term.equation)
    has_g = any(twin.baseline or twin.data_height for twin in twins)
    is_default = isinstance(spec.g, int) and spec.g == 0
    if is_default and has_g and values[space.row_of_node[: len(values)] < 0].any():
        warn(
            "A term on a known function has g=0, but that function is not 0 outside Ω, and "
            "neither is the g of another term. Each term needs its own g=; if zero is meant, "
            "write g=0.0."
        )
    return values
