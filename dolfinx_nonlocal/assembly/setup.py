"""From a user's arguments to a space and its assembler."""

import numpy.typing as npt

from dolfinx_nonlocal.assembly.compiled.assembler import Assembler
from dolfinx_nonlocal.assembly.general.assembler import IntegralAssembler
from dolfinx_nonlocal.assembly.general.space import OmegaSpace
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
    """The arguments are those of `NonlocalForm` and of `Assembler`."""
    if not isinstance(operator, Operator):
        raise TypeError(f"operator must be one such as MeanCurvature(s), not {operator!r}.")
    if isinstance(operator, IntegralOperator):
        space = OmegaSpace(domain, boundary, dirichlet)
        return IntegralAssembler(operator, space, tol, storage, needs_entries)
    return Assembler(operator, Space(domain, boundary, dirichlet), tol, storage, needs_entries)
