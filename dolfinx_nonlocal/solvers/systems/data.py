"""What a system reads at each solve: factors, exterior data and boundary conditions."""

import dataclasses
import warnings

import numpy as np

from dolfinx_nonlocal.assembly.form import read_exterior
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.data.fields import depends_on
from dolfinx_nonlocal.solvers.systems.components import scalar_parts
from dolfinx_nonlocal.solvers.systems.layout import Layout
from dolfinx_nonlocal.solvers.systems.parts import Part
from dolfinx_nonlocal.solvers.systems.setup import holders
from dolfinx_nonlocal.support.parallel import raising_together

_ROUNDING = 1e-10


def read_data(parts: list[Part], layout: Layout) -> np.ndarray:
    """Give each part its factor and its g. Returns the values of w, with all given ones in place.

    A component that is zero at all its unknowns is taken to hold no guess, and is set to the
    middle of its data.
    """
    values, from_bcs = layout.read(), layout.boundary_values()
    with raising_together(layout.comm):
        for part in parts:
            part.factor = part.term.factor()
            if not part.shared.is_compact:
                part.factor /= part.term.operator.load_factor(layout.domain.dim)
    data = {part: _read_g(part, layout) for part in parts if not part.shared.is_compact}
    held = holders(parts, layout.w)
    for component, its_parts in held.items():
        leader = max(its_parts, key=lambda part: part.assembler.reach)
        given = _agreed_values(
            leader, {part: data[part] for part in its_parts}, from_bcs[component]
        )
        for part in its_parts:
            if part.component is not None:
                data[part] = dataclasses.replace(data[part], vertex_values=given)
        is_given = leader.unknowns.row_of_vertex < 0
        values[component, is_given] = given[is_given]
    for part, exterior in data.items():
        part.set_data(exterior)
    for component, (part, *_) in held.items():
        if not values[component, layout.is_unknown[component]].any():
            values[component, layout.is_unknown[component]] = part.baseline
    return np.where(np.isnan(from_bcs), values, from_bcs)


def known_values(part: Part) -> np.ndarray:
    """At all vertices, the known function on which a part acts."""
    function = scalar_parts(part.term.function)[part.term.u_index]
    return part.space.domain.numbering.gather(function, "The u of a term")


def warn_of_forgotten_g(part: Part, parts: list[Part]) -> None:
    """Catch a time step that gives g to the term of the new u, and not to that of the old one."""
    if part.shared.is_compact or not (isinstance(part.term.g, int) and part.term.g == 0):
        return
    others = (p for p in parts if p.shared is part.shared and p.term.v_index == part.term.v_index)
    has_g = any(other.baseline or not other.has_flat_data for other in others)
    if has_g and known_values(part)[part.unknowns.row_of_vertex < 0].any():
        warnings.warn(
            "A term on a known function has g=0, but that function is not 0 outside Ω, and "
            "neither is the g of another term. Each term needs its own g=; if zero is meant, "
            "write g=0.0.",
            stacklevel=4,
        )


def _read_g(part: Part, layout: Layout) -> ExteriorData:
    g, unknowns = part.term.g, scalar_parts(layout.w)
    # Outside Ω a solve leaves u as it is, so u may well hold its own g.
    if any(depends_on(g, u) for k, u in enumerate(unknowns) if k != part.component):
        warnings.warn(
            "The g of a term contains an unknown, but is read once, before the solve. If the "
            "earlier values are meant, copy them into another Function.",
            stacklevel=5,
        )
    return read_exterior(part.assembler, g)


def _agreed_values(
    leader: Part, data: dict[Part, ExteriorData], from_bcs: np.ndarray
) -> np.ndarray:
    """One component's data at the vertices, from the part that reaches farthest and the `bcs`."""
    space, given = leader.space, data[leader].vertex_values
    has_datum = space.vertex_of_node[space.row_of_node < 0]
    slack = _ROUNDING * np.abs(given).max()
    for part, exterior in data.items():
        differences = np.abs(exterior.vertex_values - given)[has_datum]
        if part.term.g is not leader.term.g and (differences > slack).any():
            raise ValueError(
                f"Two terms act on component {part.component} with different g, but a function "
                "has one value outside Ω. Pass the same g= to each."
            )
    is_overruled = (leader.unknowns.row_of_vertex < 0) & ~np.isnan(from_bcs)
    if leader.assembler.reach and (np.abs(from_bcs - given)[is_overruled] > slack).any():
        raise ValueError(
            f"A DirichletBC contradicts the g of the term with {leader.term.operator}, which "
            "holds u on ∂Ω and everywhere outside. Give the values as g=, and leave out the bc."
        )
    return np.where(is_overruled, from_bcs, given)
