"""The Dunford–Taylor method: the fractional Laplacian from local problems on a much larger mesh.

With that mesh's mass and stiffness matrices, the bilinear form is M (M⁻¹K)^s on functions that
vanish outside Ω. One mesh, whose cells grow with the distance from Ω, serves every local problem.
"""

import logging
import math
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.meshes.arrays import part_of
from dolfinx_nonlocal.meshes.generation.collar import add_collar
from dolfinx_nonlocal.operators.fractional_laplacian import FractionalLaplacian
from dolfinx_nonlocal.solvers.dunford_resolvents import Resolvents, highest_eigenvalue, sinc_rule
from dolfinx_nonlocal.solvers.history import ConvergenceError
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import real_in, warn_inaccurate
from dolfinx_nonlocal.support.garbage import Cleanup
from dolfinx_nonlocal.support.interrupts import interrupts_deferred
from dolfinx_nonlocal.support.memory import require_memory
from dolfinx_nonlocal.support.parallel import concatenate_ranks

logger = logging.getLogger(__name__)

_PRECONDITIONER_TOL = 0.1
_MOST_ITERATIONS = 200


def dunford_taylor(
    operator: FractionalLaplacian,
    domain: Domain,
    *,
    f: Any,
    tol: float = 1e-4,
    collar_growth: float | None = None,
) -> dolfinx.fem.Function:
    """Solve (−Δ)^s u = f in Ω, u = 0 outside, by local solves alone.

    The method shares no quadrature with `NonlocalProblem`, so it is an independent check. It is
    nonconforming: the two solutions differ by a discretisation error, which is of order h^½ in the
    energy norm on uniform meshes.

    Args:
        operator: A `FractionalLaplacian` without a horizon.
        domain: Any domain. The method meshes the surroundings of Ω itself, and ignores a collar.
        f: The load, in any form that `NonlocalProblem` takes.
        tol: The relative error allowed to the sinc rule, to the truncation of space and to CG.
        collar_growth: Cells at distance d from Ω have size `collar_growth` · d, at most d/2. The
            error that this adds goes with its square; by default it is of order h.

    Returns:
        The solution, in `domain.V`.
    """
    if not isinstance(operator, FractionalLaplacian):
        raise TypeError(f"dunford_taylor needs a FractionalLaplacian, not {operator!r}.")
    if operator.horizon != math.inf:
        raise ValueError("dunford_taylor cannot represent a finite horizon. Use NonlocalProblem.")
    if operator.coefficient is not None:
        raise ValueError("dunford_taylor cannot represent a coefficient. Use NonlocalProblem.")
    check_domain(domain)
    tol = real_in("tol", tol, 1e-8, 0.1, closed="[]")
    if collar_growth is not None:
        collar_growth = real_in("collar_growth", collar_growth, 0, 0.5, closed="]")

    is_free = domain.geometry.is_interior
    load = load_vector(domain, f, tol)[is_free]
    values = np.zeros(len(is_free))
    failure = None
    if load.any():
        surrounded = _surrounded(domain, operator.s, tol, collar_growth)
        with Cleanup() as cleanup:
            values[is_free], failure = _solve(surrounded, operator.s, load, tol, cleanup)
    u = domain.numbering.function(values, "u")
    if failure:
        raise ConvergenceError(failure, u, [])
    return u


def _surrounded(domain: Domain, s: float, tol: float, growth: float | None) -> Domain:
    """Ω with a collar so wide that its far end, at distance R, matters by R^(−d−2s) ≤ `tol`."""
    geometry, dim = domain.geometry, domain.dim
    if not geometry.in_omega.all():
        domain = part_of(domain, geometry.in_omega)
    if growth is None:
        h = np.linalg.norm(domain.geometry.edge_vectors, axis=2).mean(axis=1).max()
        growth = min(math.sqrt(dim * h / geometry.diameter), 0.5)
    return add_collar(domain, geometry.diameter * tol ** (-1 / (dim + 2 * s)), collar_growth=growth)


class _Form:
    """The bilinear form on the unknowns of Ω, as the context of a PETSc matrix."""

    def __init__(self, domain: Domain, s: float, tol: float, cleanup: Cleanup):
        geometry, space = domain.geometry, Domain(domain.mesh)
        highest = highest_eigenvalue(geometry)
        if (rounding := np.spacing(geometry.diameter) * math.sqrt(highest)) > 10 * tol:
            message = f"The smallest cells allow dunford_taylor a relative error of {rounding:.0e}."
            warn_inaccurate(f"{message} Use less grading.")
        # Functions that live in Ω have the share (λ·diameter²)^(d/2) of their mass below λ.
        lowest = tol ** (1 / (s + 0.5) - 1 / (s + 1) if domain.dim == 1 else 0)
        shifts, weights = sinc_rule(s, lowest / geometry.diameter**2, highest, tol)
        _require_factors(space, len(shifts))
        logger.info("Dunford–Taylor: %d local problems of size %d", len(shifts), space.num_unknowns)
        self._resolvents = Resolvents(space, shifts, weights, cleanup)
        self._in_omega = np.isin(space.free_dofs, domain.free_dofs)
        self._work = [cleanup.own(space.interior.vector()) for _ in range(2)]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        a, b = self._work
        a.zeroEntries()
        a.array[self._in_omega] = x.array_r
        self._resolvents.stiffness.mult(a, b)
        self._resolvents.apply(None, b, a)
        self._resolvents.mass.mult(a, b)
        y.array[:] = b.array_r[self._in_omega]


def _require_factors(space: Domain, count: int) -> None:
    size = space.num_unknowns
    entries = size * {1: 10, 2: 5 * math.log2(size), 3: 15 * size ** (1 / 3)}[space.dim]
    what = f"Factorising {count} local problems with {size} unknowns"
    remedy = "Use a larger tol or collar_growth, or NonlocalProblem."
    require_memory(space.comm, 12 * count * entries / space.comm.size, what, remedy)


def _solve(
    domain: Domain, s: float, load: np.ndarray, tol: float, cleanup: Cleanup
) -> tuple[np.ndarray, str | None]:
    """CG's last iterate, and what went wrong. Unknowns come in the order of the vertices."""
    geometry = domain.geometry
    sizes = (len(domain.free_dofs), domain.num_unknowns)
    form = _Form(domain, s, tol, cleanup)
    matrix = cleanup.own(PETSc.Mat().createPython((sizes, sizes), form, domain.comm))
    solver = cleanup.own(PETSc.KSP().create(domain.comm))
    rows = Space(domain).row_of_node[geometry.is_interior]
    b = cleanup.own(domain.interior.vector(load[np.argsort(rows)][domain.interior.own]))
    x = cleanup.own(domain.interior.vector())
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.setTolerances(rtol=tol / 10, atol=0, max_it=_MOST_ITERATIONS)
    # The spectral fractional Laplacian of Ω has nearly the same norm, and its inverse is a sum too.
    spectrum = geometry.diameter**-2, highest_eigenvalue(geometry)
    solver.pc.setType("python")
    inverse = Resolvents(domain, *sinc_rule(1 - s, *spectrum, _PRECONDITIONER_TOL), cleanup)
    solver.pc.setPythonContext(inverse)
    with interrupts_deferred(solver):
        solver.solve(b, x)
    logger.info("Dunford–Taylor: %d CG steps", solver.its)
    failure = f"CG stopped after {solver.its} steps with KSPConvergedReason {solver.reason}."
    return concatenate_ranks(domain.comm, x.array_r)[rows], failure if solver.reason < 0 else None
