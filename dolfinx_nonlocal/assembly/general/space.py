"""The unknowns of an operator that has no exterior data."""

import numpy.typing as npt

from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.spaces.space import Space


class OmegaSpace(Space):
    """All vertices of Ω are unknowns, whatever `boundary` says."""

    def __init__(
        self, domain: Domain, boundary: str, dirichlet: npt.ArrayLike | Marker | None
    ) -> None:
        if dirichlet is not None:
            raise ValueError("An IntegralOperator has no exterior data, so it takes no dirichlet=.")
        super().__init__(domain, boundary)
        if boundary == "neumann" and not domain.geometry.in_omega.all():
            raise ValueError(
                'An IntegralOperator acts on Ω alone, but boundary="neumann" asks for unknowns on '
                "the collar too. Leave out boundary=, or make the whole mesh Ω."
            )
        self.unknowns = Rows(domain.numbering, domain.geometry.touches_omega)

    @property
    def is_enclosed(self) -> bool:
        """Never, since solvers would conclude that the operator vanishes on constants."""
        return False
