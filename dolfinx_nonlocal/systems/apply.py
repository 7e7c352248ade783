"""An operator, applied to a known function."""

from typing import Any

import dolfinx
import numpy.typing as npt

from dolfinx_nonlocal.assembly.form import read_function
from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.domain.numbering import Marker
from dolfinx_nonlocal.operators.base import Operator


def apply(
    operator: Operator,
    u: dolfinx.fem.Function,
    domain: Domain,
    *,
    g: Any = None,
    boundary: str = "fixed",
    dirichlet: npt.ArrayLike | Marker | None = None,
    assembly_tol: float = 1e-5,
    storage: str = "auto",
) -> dolfinx.fem.Function:
    """Lu, in the units of the f of `NonlocalProblem`.

    Lu may be unbounded at the kinks of a P1 function. So the value at an unknown is the mean of Lu
    weighted by its basis function φ, ∫(Lu)φ / ∫φ, and the solution for a constant f gives back f.
    All other vertices get 0: with "fixed" those on ∂Ω too, so that the result means nothing in the
    cells that touch ∂Ω. With "jump" the mean there is over Ω, and includes the pull of the jump.
    With "neumann" the collar has values too, and the means are over the whole mesh.

    The keywords are those of `NonlocalForm`. Without `g`, u holds its own exterior data.
    """
    assembler: Any = make_assembler(
        operator, domain, boundary=boundary, dirichlet=dirichlet, tol=assembly_tol, storage=storage
    )
    space, geometry = assembler.space, domain.geometry
    rows, masses = space.unknowns, load_vector(domain, 1, 0)
    if getattr(assembler, "is_compact", False):
        if g is not None:
            raise ValueError(f"{operator} has no exterior data, so it takes no g.")
        matrix = assembler.linear_matrix()
        matrix.mat.mult(rows.take(domain.numbering.gather(u)), residual := rows.vector())
    else:
        residual = assembler.evaluate_once(*read_function(assembler, u, g)).residual
        if space.is_enclosed:
            whole = geometry.patch_volumes / (domain.dim + 1)
            masses = whole if not assembler.traits.regional else masses + whole * (masses == 0)
        masses = masses * operator.load_factor(domain.dim)
    values = 0 * masses
    values[rows.vertices] = rows.gather(residual) / masses[rows.vertices]
    return domain.numbering.function(values, "Lu")
