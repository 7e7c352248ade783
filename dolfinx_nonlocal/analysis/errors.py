"""Errors in Lebesgue norms."""

import math
from collections.abc import Callable

import dolfinx
import numpy as np
import numpy.typing as npt

from dolfinx_nonlocal.assembly.rules.table import HIGHEST_DEGREE
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.simplex import simplex_rule

_CELLS_AT_ONCE = 4096

type Exact = float | Callable[[np.ndarray], npt.ArrayLike] | dolfinx.fem.Function


def error_norm(
    u: dolfinx.fem.Function,
    exact: Exact,
    domain: Domain,
    *,
    q: float = 2,
    where: npt.ArrayLike | Marker | None = None,
) -> float:
    """The norm of u − exact in L^q(Ω).

    Args:
        u: A P1 function.
        exact: A number, a function of x with shape (3, n), or a P1 function on the same mesh.
        domain: The domain of `u`.
        q: At least 1. With `math.inf`, the largest error at the vertices and quadrature points.
        where: The cells to integrate over instead of Ω: local indices, or a marker function of
            midpoints. Cells of the collar are left out.
    """
    check_domain(domain)
    q = real_in("q", q, 1, closed="[]")
    geometry, comm, values = domain.geometry, domain.comm, domain.numbering.gather(u)
    if isinstance(exact, dolfinx.fem.Function):
        values, exact = values - domain.numbering.gather(exact, "exact"), 0.0
    elif not callable(exact):
        exact = real_in("exact", exact, -math.inf)
    selected = geometry.in_omega & domain.numbering.gather_cells(
        domain.numbering.select_cells(where, "where")
    )
    if not selected.any():
        raise ValueError("where selects no cell of Ω.")
    own = np.flatnonzero(selected)[comm.rank :: comm.size]

    # The highest rule, since exact solutions have unbounded derivatives at ∂Ω.
    size = domain.dim + 1
    points, weights = simplex_rule(size, HIGHEST_DEGREE[size])
    if q == math.inf:
        points, weights = np.hstack([points, np.eye(size)]), np.r_[weights, np.zeros(size)]
    norms = []
    with raising_together(comm):
        for start in range(0, len(own), _CELLS_AT_ONCE):
            cells = own[start : start + _CELLS_AT_ONCE]
            vertices = geometry.cells[cells]
            x = (geometry.points.T[:, vertices] @ points).reshape(3, -1)
            errors = (values[vertices] @ points).ravel() - _values(exact, x)
            norms.append(_norm(errors, np.outer(geometry.volumes[cells], weights).ravel(), q))
    return _norm(np.concatenate(comm.allgather(norms)), 1.0, q)


def _values(exact: Exact, x: np.ndarray) -> np.ndarray:
    values = np.asarray(exact(x) if callable(exact) else exact)
    if values.dtype.kind not in "fiub" or values.shape not in ((), x.shape[1:], (1, x.shape[1])):
        raise ValueError(
            f"exact must return one real number for each point, not {values.dtype} of shape "
            f"{values.shape} for {x.shape[1]} points."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"exact is NaN or infinite at x = {x[:, np.argmin(np.isfinite(values))]}.")
    return values.ravel()


def _norm(values: np.ndarray, weights: np.ndarray | float, q: float) -> float:
    largest = float(np.abs(values).max())
    if q == math.inf or largest == 0:
        return largest
    return largest * float((weights * np.abs(values / largest) ** q).sum()) ** (1 / q)
