"""g outside Ω, in the form that the assembler integrates."""

import math
from dataclasses import dataclass, field

import numpy as np
import ufl
from ufl.algorithms.analysis import has_type

from dolfinx_nonlocal.data.exterior.complement import Complement, complement_of
from dolfinx_nonlocal.data.exterior.resolution import correct_collar
from dolfinx_nonlocal.data.exterior.sampling import (
    NO_SAMPLES,
    Density,
    PairFactor,
    Pull,
    sample_pieces,
)
from dolfinx_nonlocal.data.fields import Data, Formula, classify
from dolfinx_nonlocal.data.on_mesh import values_at_vertices
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration import data as fitted
from dolfinx_nonlocal.support.checks import warn_inaccurate
from dolfinx_nonlocal.support.parallel import raising_together

# Relative differences that still make a constant: of a Function's values, and of a formula's.
_FUNCTION_ROUNDING, _FORMULA_ROUNDING = 1e-12, 1e-14
_HOW = "with collar= in a mesh generator, or with meshes.add_collar"


@dataclass(frozen=True)
class ExteriorData:
    """g at the vertices and beyond the mesh; the same on every rank.

    Attributes:
        vertex_values: Shape (vertices,); zero at those inside Ω.
        facet_values: For each facet of the mesh's boundary, the constant that g has on the piece
            beyond it. NaN for a piece that the samples cover, or that is out of reach.
        points: Of the samples, shape (n, 3). They are a quadrature of the pieces on which g varies,
            and of the sampled cells.
        weights: Of the samples, shape (n,), all positive.
        heights: g at the samples, shape (n,).
        infinite_energy: Whether g grows so fast that the energy diverges.
        sampled_cells: A mask over all cells: those of the collar that the samples replace, so
            that the assembler must leave them out. They never touch Ω. `None` means no cells.
    """

    vertex_values: np.ndarray
    facet_values: np.ndarray
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    heights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    infinite_energy: bool = False
    sampled_cells: np.ndarray | None = None


def exterior_data(
    domain: Domain, g: Data, *, density: Density, horizon: float, tol: float,
    factor: PairFactor | None = None,
) -> ExteriorData:  # fmt: skip
    """Read g on the whole complement of Ω.

    Args:
        domain: The mesh and Ω.
        g: A number, a function of x, a Constant, a Function or a UFL expression.
        density: The operator's energy density and flux, of the distance and the rise.
        horizon: How far outside Ω data matter; zero if only boundary values do.
        tol: The relative error to aim for.
        factor: A coefficient that multiplies the density.
    """
    geometry = domain.geometry
    domain.numbering.check_unmoved()
    with raising_together(domain.comm):
        data = classify(domain, g, "g")
        if isinstance(data, Formula):
            return _from_formula(complement_of(domain), data, density, factor, horizon, tol)
    if isinstance(data, float):
        beyond = np.full(len(geometry.boundary.facets), data if horizon else np.nan)
        return _without_samples(geometry, data, beyond)
    if has_type(data, ufl.SpatialCoordinate) and complement_of(domain).facets_within(horizon).any():
        raise ValueError(
            "g mixes the coordinates with quantities that exist on the mesh only, so it has no "
            "value beyond the mesh. Give it as a function of x, or interpolate it into a Function."
        )
    values = values_at_vertices(domain, data, "g")
    exterior = continuation(domain, values, horizon=horizon, name="g")
    if horizon and not geometry.in_omega.all():
        _warn_if_cut_off(complement_of(domain), exterior.vertex_values, horizon)
    return exterior


def _warn_if_cut_off(complement: Complement, values: np.ndarray, horizon: float) -> None:
    """Warn if values are continued by a constant from where the collar shows them changing."""
    geometry, boundary = complement.geometry, complement.geometry.boundary
    inner, outer = boundary.inner_vertex, boundary.facets[:, 0]
    reached = complement.facets_within(horizon) & ~complement.facet_is_bare
    steps = np.abs(values[outer] - values[inner]) * reached
    if steps.max() <= _FUNCTION_ROUNDING * np.abs(values).max():
        return
    thickness = complement.layer_thickness(horizon)
    heights = np.vecdot(geometry.points[outer] - geometry.points[inner], boundary.normals)
    changes = np.bincount(geometry.pieces, boundary.areas * steps / heights * thickness)
    changes /= np.bincount(geometry.pieces, boundary.areas)
    if changes.max() > fitted.CUT_OFF * np.ptp(values[~geometry.is_interior]):
        warn_inaccurate(
            "g exists on the mesh only, and is continued beyond it by a constant, although it is "
            f"far from constant where it is cut off, {_where(complement, changes.argmax())}. Give "
            "g as a function of x, which holds everywhere, or widen the collar."
        )


def continuation(
    domain: Domain, values: np.ndarray, *, horizon: float, name: str = "u"
) -> ExteriorData:
    """Continue values at the vertices beyond the mesh, by one constant for each piece."""
    geometry = domain.geometry
    domain.numbering.check_unmoved()
    pieces, on_facets = geometry.pieces, values[geometry.boundary.facets]
    constants = on_facets[np.unique(pieces, return_index=True)[1], 0][pieces]
    rounding = _FUNCTION_ROUNDING * np.abs(values).max()
    if not horizon:
        constants = np.full(len(pieces), np.nan)
    elif (np.abs(on_facets - constants[:, None]) > rounding).any():
        constants = _constants_within(complement_of(domain), on_facets, rounding, horizon, name)
    return _without_samples(geometry, values, constants)


def _without_samples(
    geometry: Geometry, values: np.ndarray | float, facet_values: np.ndarray
) -> ExteriorData:
    values, no_cells = np.where(geometry.is_interior, 0.0, values), np.zeros_like(geometry.in_omega)
    return ExteriorData(values, facet_values, sampled_cells=no_cells)


def _constants_within(
    complement: Complement, on_facets: np.ndarray, rounding: float, horizon: float, name: str
) -> np.ndarray:
    """For each facet its piece's constant, judged by the facets within the horizon alone."""
    pieces, reached = complement.geometry.pieces, complement.facets_within(horizon)
    piece_of_corner = np.repeat(pieces[reached], on_facets.shape[1])
    low, high = _ranges(complement, piece_of_corner, on_facets[reached].ravel())
    if (varies := high - low > 2 * rounding).any():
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
    """From values (n,) and their pieces (n,), each piece's least and greatest; NaN for none."""
    low, high = np.full((2, complement.piece_count), np.nan)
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
    complement: Complement, g: Formula, density: Density, factor: PairFactor | None, horizon: float,
    tol: float,
) -> ExteriorData:  # fmt: skip
    geometry = complement.geometry
    pieces, facets = geometry.pieces, geometry.boundary.facets
    values = np.zeros(len(geometry.points))
    if not geometry.in_omega.all():
        values = complement.clement(g(complement.clement.points))
    if not horizon:
        values[geometry.omega_boundary.facets] = g(complement.omega_outline.beyond_corners())
        return _without_samples(geometry, values, np.full(len(facets), np.nan))

    sites = complement.sites_within(horizon)
    probed = g(sites.points, sites.is_remote)
    low, high = _ranges(complement, sites.pieces, probed)
    on_collar = values[geometry.cells[~geometry.in_omega]]
    negligible = fitted.NEGLIGIBLE_VARIATION * tol * (np.ptp(on_collar) if on_collar.size else 0)
    varies = high > low + negligible + _FORMULA_ROUNDING * np.minimum(np.abs(low), np.abs(high))
    _require_collar(complement, varies, low, high, horizon)

    constants = np.full(complement.piece_count, np.nan)
    # The last site of a piece is its farthest, where a decaying g has reached its limit.
    last = np.flatnonzero(np.diff(sites.pieces, append=-1))
    constants[sites.pieces[last]] = probed[last]
    constants[varies] = np.nan
    bare = geometry.touches_omega[facets]  # where no collar carries g, the constant does
    values[facets[bare]] = constants[pieces[bare.nonzero()[0]]]

    pull, samples = Pull(complement, g, values, density, factor), [NO_SAMPLES]
    if varies.any():
        samples.append(sample_pieces(pull, varies, probed, tol))
    sampled = np.zeros_like(geometry.in_omega)
    if not geometry.in_omega.all() and complement.collar_probes(horizon).is_probed.any():
        sampled, in_collar = correct_collar(pull, horizon, tol)
        samples.append(in_collar)
    points, weights, heights = map(np.concatenate, zip(*samples))
    values, diverges = pull.vertex_values, not pull.has_energy
    return ExteriorData(values, constants[pieces], points, weights, heights, diverges, sampled)


def _require_collar(
    complement: Complement, varies: np.ndarray, low: np.ndarray, high: np.ndarray, horizon: float
) -> None:
    """Refuse a g that varies where samples cannot stand for it."""
    refused = varies.copy()
    remedy = f"Add a collar as wide as the horizon, {horizon:g}"
    if horizon == math.inf:
        bare_pieces = complement.geometry.pieces[complement.facet_is_bare]
        refused &= np.bincount(bare_pieces, minlength=complement.piece_count) > 0
        remedy = "Put a collar between Ω and that piece"
    if refused.any():
        piece = refused.argmax()
        raise ValueError(
            f"g is not constant beyond the mesh: it varies from {low[piece]:.6g} to "
            f"{high[piece]:.6g} {_where(complement, piece)}. {remedy}, {_HOW}."
        )
