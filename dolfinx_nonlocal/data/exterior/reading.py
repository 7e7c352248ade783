"""g outside Ω, in the form that the assembler integrates."""

import math
from dataclasses import dataclass, field

import numpy as np
import ufl
from ufl.algorithms.analysis import has_type

from dolfinx_nonlocal.data.exterior.complement import Complement, complement_of
from dolfinx_nonlocal.data.exterior.sampling import Density, sample
from dolfinx_nonlocal.data.fields import Data, Formula, classify
from dolfinx_nonlocal.data.on_mesh import values_at_vertices
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.support.parallel import raising_together

_ROUNDING = 1e-12
_NEGLIGIBLE = 1e-3  # a variation of g beyond the mesh, over its range times the tolerance
_HOW = "with collar= in a mesh generator, or with meshes.add_collar"


@dataclass(frozen=True)
class ExteriorData:
    """g at the vertices and beyond the mesh; the same on every rank.

    Attributes:
        vertex_values: At all vertices; zero at the unknowns.
        facet_values: For each facet of the mesh's boundary, the constant that g has on the piece
            beyond it. NaN for a piece that the samples cover, or that is out of reach.
        points: Of a quadrature of the pieces on which g varies, shape (n, 3).
        weights: Its weights, all positive.
        heights: g at its points.
        infinite_energy: Whether g grows so fast that the energy diverges.
    """

    vertex_values: np.ndarray
    facet_values: np.ndarray
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    heights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    infinite_energy: bool = False


def exterior_data(
    domain: Domain, g: Data, *, density: Density, horizon: float, tol: float
) -> ExteriorData:
    """Read g on the whole complement of Ω.

    Args:
        domain: The mesh and Ω.
        g: A number, a function of x, a Constant, a Function or a UFL expression.
        density: The operator's energy density and flux, of the distance and the rise.
        horizon: How far outside Ω data matter; zero if only boundary values do.
        tol: The relative error to aim for.
    """
    geometry = domain.geometry
    domain.numbering.check_unmoved()
    with raising_together(domain.comm):
        data = classify(domain, g, "g")
        if isinstance(data, Formula):
            return _from_formula(complement_of(domain), data, density, horizon, tol)
    if isinstance(data, float):
        beyond = np.full(len(geometry.boundary.facets), data if horizon else np.nan)
        return ExteriorData(np.where(geometry.is_interior, 0.0, data), beyond)
    if has_type(data, ufl.SpatialCoordinate) and complement_of(domain).facets_within(horizon).any():
        raise ValueError(
            "g mixes the coordinates with quantities that exist on the mesh only, so it has no "
            "value beyond the mesh. Give it as a function of x, or interpolate it into a Function."
        )
    return continuation(domain, values_at_vertices(domain, data, "g"), horizon=horizon, name="g")


def continuation(
    domain: Domain, values: np.ndarray, *, horizon: float, name: str = "u"
) -> ExteriorData:
    """Continue values at the vertices beyond the mesh, by one constant for each piece."""
    geometry = domain.geometry
    domain.numbering.check_unmoved()
    pieces, facets = geometry.pieces, geometry.boundary.facets
    rim = values[facets]
    constants = rim[np.unique(pieces, return_index=True)[1], 0][pieces]
    differs = np.abs(rim - constants[:, None]) > _ROUNDING * np.abs(values).max()
    if not horizon:
        constants = np.full(len(pieces), np.nan)
    elif differs.any():
        constants = _constants_within(complement_of(domain), rim, values, horizon, name)
    return ExteriorData(np.where(geometry.is_interior, 0.0, values), constants)


def _constants_within(
    complement: Complement, rim: np.ndarray, values: np.ndarray, horizon: float, name: str
) -> np.ndarray:
    """For each facet its piece's constant, judged by the facets within the horizon alone."""
    pieces, reached = complement.geometry.pieces, complement.facets_within(horizon)
    low, high = _ranges(complement, np.repeat(pieces[reached], rim.shape[1]), rim[reached].ravel())
    if (varies := high - low > 2 * _ROUNDING * np.abs(values).max()).any():
        piece = varies.argmax()
        remedy = "give g to NonlocalProblem as a function of x, on a mesh with a collar"
        if horizon < math.inf:
            remedy = f"add a collar as wide as the horizon, {horizon:g}, {_HOW}"
        raise ValueError(
            f"{name} continues beyond the mesh by its boundary value, which must be constant on "
            f"each connected piece, but it varies from {low[piece]:.12g} to {high[piece]:.12g} "
            f"{_where(complement, piece)}. Make it constant there, or {remedy}."
        )
    return low[pieces]


def _ranges(
    complement: Complement, pieces: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value on each piece; NaN if it has none."""
    low, high = np.full((2, complement.count), np.nan)
    if len(pieces):
        starts = np.flatnonzero(np.diff(pieces, prepend=-1))  # of the runs of one piece
        np.fmin.at(low, pieces[starts], np.minimum.reduceat(values, starts))
        np.fmax.at(high, pieces[starts], np.maximum.reduceat(values, starts))
    return low, high


def _where(complement: Complement, piece: np.intp) -> str:
    geometry = complement.geometry
    vertex = geometry.boundary.facets[geometry.pieces == piece][0, 0]
    return f"on the piece that borders x = {geometry.points[vertex, : geometry.dim]}"


def _from_formula(
    complement: Complement, g: Formula, density: Density, horizon: float, tol: float
) -> ExteriorData:
    geometry = complement.geometry
    pieces, facets = geometry.pieces, geometry.boundary.facets
    values = np.zeros(len(geometry.points))
    if not geometry.in_omega.all():
        values = complement.clement(g(complement.clement.points))
    if not horizon:
        values[geometry.omega_boundary.facets] = g(complement.omega_outline.beyond_corners())
        return ExteriorData(values, np.full(len(facets), np.nan))

    sites = complement.sites_within(horizon)
    probed = g(sites.points, sites.is_remote)
    low, high = _ranges(complement, sites.pieces, probed)
    on_collar = values[geometry.cells[~geometry.in_omega]]
    negligible = _NEGLIGIBLE * tol * (np.ptp(on_collar) if on_collar.size else 0)
    varies = high > low + negligible + 1e-14 * np.minimum(np.abs(low), np.abs(high))
    _require_collar(complement, varies, (low, high), horizon)

    constants = np.full(complement.count, np.nan)
    # The last site of a piece is its farthest, where a decaying g has reached its limit.
    last = np.flatnonzero(np.diff(sites.pieces, append=-1))
    constants[sites.pieces[last]] = probed[last]
    constants[varies] = np.nan
    bare = geometry.touches_omega[facets]
    values[facets[bare]] = constants[pieces[bare.nonzero()[0]]]
    if not varies.any():
        return ExteriorData(values, constants[pieces])
    samples = sample(complement, g, varies, probed, values, density, tol)
    return ExteriorData(values, constants[pieces], *samples)


def _require_collar(
    complement: Complement,
    varies: np.ndarray,
    ranges: tuple[np.ndarray, np.ndarray],
    horizon: float,
) -> None:
    """Refuse a g that varies where samples cannot stand for it."""
    refused = varies.copy()
    remedy = f"Add a collar as wide as the horizon, {horizon:g}"
    if horizon == math.inf:
        bare_pieces = complement.geometry.pieces[complement.facet_is_bare]
        refused &= np.bincount(bare_pieces, minlength=complement.count) > 0
        remedy = "Put a collar between Ω and that piece"
    if refused.any():
        piece = refused.argmax()
        raise ValueError(
            f"g is not constant beyond the mesh: it varies from {ranges[0][piece]:.6g} to "
            f"{ranges[1][piece]:.6g} {_where(complement, piece)}. {remedy}, {_HOW}."
        )
