"""From a user's arguments to a space and its assembler."""

import numpy.typing as npt

from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.assembly.compiled.assembler import PairAssembler
from dolfinx_nonlocal.assembly.general.assembler import IntegralAssembler
from dolfinx_nonlocal.operators import IntegralOperator, Operator
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.space import Space


def make_assembler(
    operator: Operator,
    domain: Domain,
    *,
    boundary: str = "fixed",
    dirichlet: npt.ArrayLike | Marker | None = None,
    tol: float = 1e-5,
    storage: str = "auto",
    needs_entries: bool = False,
) -> Assembler:
    """The arguments are those of `NonlocalForm` and of `PairAssembler`."""
    if not isinstance(operator, Operator):
        raise TypeError(f"operator must be one such as MeanCurvature(s), not {operator!r}.")
    if not isinstance(operator, IntegralOperator):
        return PairAssembler(
            operator, Space(domain, boundary, dirichlet), tol, storage, needs_entries
        )
    if dirichlet is not None:
        raise ValueError("An IntegralOperator has no exterior data, so it takes no dirichlet=.")
    space, geometry = Space(domain, boundary), domain.geometry
    if space.is_enclosed and not geometry.in_omega.all():
        raise ValueError(
            'An IntegralOperator acts on Ω alone, but boundary="neumann" asks for unknowns on '
            "the collar too. Leave out boundary=, or make the whole mesh Ω."
        )
    # All vertices of Ω are unknowns, whatever `boundary` says, and no constant is left free.
    space = space.with_unknowns(geometry.touches_omega[None, space.own_nodes], domain.V)
    space.is_enclosed = False
    return IntegralAssembler(operator, space, tol, storage, needs_entries)
