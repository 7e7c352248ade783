"""An operator, applied to a known function."""

from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt

from dolfinx_nonlocal.assembly.form import read_function
from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.numbering import Marker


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
    weighted by its basis function φ, ∫(Lu)φ / ∫_Ω φ, and the solution for a constant f gives back
    f. All other vertices, and those of the collar, get 0. With "fixed" so do those on ∂Ω, and the
    result then means nothing in the cells that touch ∂Ω. With "jump" or "neumann" the value on ∂Ω
    is the load there that would keep u at rest.

    The keywords are those of `NonlocalForm`. Without `g`, u holds its own exterior data.
    """
    assembler = make_assembler(
        operator, domain, boundary=boundary, dirichlet=dirichlet, tol=assembly_tol, storage=storage
    )
    if assembler.traits.is_compact and g is not None:
        raise ValueError(f"{operator} has no exterior data, so it takes no g.")
    residual = assembler.evaluate_once(*read_function(assembler, u, g)).residual
    masses = operator.load_factor(domain.dim) * load_vector(domain, 1, 0)
    moments = assembler.space.values(residual)[: len(masses)]
    means = np.divide(moments, masses, out=np.zeros(len(masses)), where=masses > 0)
    return domain.numbering.function(means, "Lu")
