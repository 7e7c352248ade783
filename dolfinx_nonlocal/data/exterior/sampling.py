"""Samples of g: on pieces beyond the mesh, out to infinity, and on cells of the collar.

The *pull* of a point y on a point x of Ω is the operator's flux between them, a function of their
distance and of the rise g(y) − u(x). Samples must integrate it for every x, before u is known.

1. Let the nearest point of ∂Ω stand for every x, since the pull varies fastest there (`Pull`).
2. Measure how fast the pull decays in the farthest panels, and refuse a g for which it does not.
3. Weight the last panel so that it stands for all that lies beyond it.
4. Integrate the pull adaptively (`cubature`). The nodes and weights are the samples.

Cells of the collar have no tail, and skip steps 2 and 3.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_nonlocal.data.cubature.adaptive import Cubature, Probes
from dolfinx_nonlocal.data.cubature.boxes import Simplices, scattered
from dolfinx_nonlocal.data.cubature.estimates import Target
from dolfinx_nonlocal.data.cubature.probing import select_probes
from dolfinx_nonlocal.data.exterior.complement import Complement
from dolfinx_nonlocal.data.fields import Formula
from dolfinx_nonlocal.support.calibration import data as fitted
from dolfinx_nonlocal.support.checks import warn_inaccurate

# From distances and rises to the operator's energy density and its flux.
type Density = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
type PairFactor = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a(x, y), of shapes (3, ...)
type Plane = Callable[[np.ndarray], np.ndarray]  # from points (..., dim) to heights (...)
type Samples = tuple[np.ndarray, np.ndarray, np.ndarray]  # points (n, 3), weights, heights

NO_SAMPLES: Samples = np.zeros((0, 3)), np.zeros(0), np.zeros(0)
_FLUX, _KERNEL, _ENERGY = range(3)
_HUGE = 1e40  # in half-widths of the cube: steep enough to saturate a graph, yet safe to square


@dataclass
class Pull:
    """What g does to the nearest part of Ω, as a target for cubature over the tiling.

    The integrands are the flux, the kernel, and the energy if it is finite. The kernel is the flux
    of a fixed rise. It matters where g equals its boundary value, since u does not.

    Attributes:
        has_energy: Whether the energy is among the integrands.
        tail_factor: Multiplies the weights in the last panel.
    """

    complement: Complement
    g: Formula
    vertex_values: np.ndarray
    density: Density
    factor: PairFactor | None
    has_energy: bool = True
    tail_factor: float = 1.0

    def place(self, tiles: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, jacobians = self.complement.tiling.place(tiles, t)
        jacobians[t[..., 0] > fitted.RADIAL_PANELS[-2]] *= self.tail_factor
        return x, jacobians

    def read(self, x: np.ndarray) -> np.ndarray:
        return self.capped(x, self.g(x, self.complement.tiling.is_remote(x)))

    def capped(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Cap overflow by a huge paraboloid, of which only a graph feels a finite pull."""
        centre, half_width = self.complement.tiling.centre, self.complement.tiling.half_width
        if np.abs(values).max(initial=0) < _HUGE * half_width:
            return values
        cap = _HUGE * half_width * (1 + _squares((x - centre) / half_width))
        return np.clip(values, -cap, cap)

    def integrands(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        geometry, outline = self.complement.geometry, self.complement.omega_outline
        # One anchor on ∂Ω for each box keeps its integrands smooth. It is found in two steps:
        # from the box's middle, and then from the box's node that is closest to that first guess.
        anchors = outline.nearest(x.mean(axis=1))[0]
        closest = _squares(x - anchors[:, None]).argmin(axis=1)
        anchors, vertices = outline.nearest(x[np.arange(len(x)), closest])
        r = np.sqrt(_squares(x - anchors[:, None]))
        with np.errstate(over="ignore", invalid="ignore"):
            energy, flux = self.density(r, values - self.vertex_values[vertices, None])
            kernel = self.density(r, np.asarray(fitted.KERNEL_RISE * geometry.diameter))[1]
            if self.factor is not None:
                padding = (0, 3 - geometry.dim), (0, 0), (0, 0)
                factor = self.factor(*(np.pad(z.T, padding) for z in (anchors[:, None], x))).T
                energy, flux, kernel = energy * factor, flux * factor, kernel * factor
        # A box close to Ω pulls hard, but only on a part of Ω about as wide as the gap.
        gap = r.min(axis=1)[:, None, None]
        share_of_omega = (gap / (gap + geometry.diameter / 2)) ** geometry.dim
        return np.stack([flux, kernel, energy][: _ENERGY + self.has_energy], 1) * share_of_omega

    def decay(self, pyramids: np.ndarray) -> np.ndarray:
        """For each integrand, the γ with which its integral beyond R falls like R^(−γ)."""
        tiling, starts, masses = self.complement.tiling, fitted.RADIAL_PANELS[-3:-1], []
        for start in starts:  # of two far slices, each one unit of the logarithm thick
            t = scattered(fitted.DECAY_POINTS, tiling.dim)
            t[:, 0], t[:, 1:] = start + t[:, 0], 2 * t[:, 1:] - 1
            x, jacobians = tiling.place(pyramids, np.tile(t, (len(pyramids), 1, 1)))
            with np.errstate(over="ignore"):
                terms = np.abs(self.integrands(x, self.read(x))) * jacobians[:, None]
                masses.append(terms.sum(axis=(0, 2)))
        with np.errstate(all="ignore"):
            rates = np.log(masses[0] / masses[1]) / (starts[1] - starts[0])
        return np.where(masses[1] == 0, np.inf, np.where(np.isnan(rates), -np.inf, rates))


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.vecdot(vectors, vectors)


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def sample_pieces(pull: Pull, varies: np.ndarray, probed: np.ndarray, tol: float) -> Samples:
    """Sample the pieces on which g varies. Also sets the attributes of `pull`.

    Args:
        pull: What to integrate.
        varies: Whether to sample each piece.
        probed: g at all the sites of the complement.
        tol: The relative error to aim for.
    """
    tiling, sites = pull.complement.tiling, pull.complement.sites_within(math.inf)
    boxes = tiling.boxes()
    chosen = varies[tiling.pieces[boxes["tile"]]]
    pyramids = np.unique(boxes["tile"][chosen & (boxes["tile"] >= len(tiling.simplices))])
    rates = pull.decay(pyramids) if len(pyramids) else np.full(_ENERGY + 1, np.inf)
    if rates[_FLUX] < fitted.SLOWEST_DECAY:
        raise ValueError(
            "g grows too fast at infinity for this operator: its pull on Ω diverges. "
            "Cut g off, or use a finite horizon or a larger s."
        )
    pull.has_energy = bool(rates[_ENERGY] >= fitted.SLOWEST_DECAY)
    rates = rates[: _ENERGY + pull.has_energy]
    # Further panels would form a geometric series. Its sum for the slowest integrand is too large
    # for the others, by `excess` of their integrals.
    pull.tail_factor = -1 / math.expm1(-rates.min())
    tails = np.exp(-rates * fitted.RADIAL_PANELS[-2])
    excess = tails * (pull.tail_factor * -np.expm1(-rates) - 1)

    used = (sites.boxes >= 0) & chosen[sites.boxes]
    homes = (np.cumsum(chosen) - 1)[sites.boxes[used]]  # numbered among the chosen boxes
    probes = Probes(homes, sites.parameters[used], pull.capped(sites.points, probed)[used])
    # A flux that falls more slowly than the kernel is large, and may cancel between directions.
    tolerances = np.full(len(rates), tol)
    if rates[_FLUX] < rates[_KERNEL] < np.inf:
        tolerances[_FLUX] *= rates[_FLUX] / rates[_KERNEL]
    budget = fitted.SAMPLE_BUDGET[tiling.dim - 1]
    target = Target(pull.place, pull.read, pull.integrands)
    cubature = Cubature(target, boxes[chosen], tolerances, budget, probes)
    if (error := cubature.shortfall * tol + excess.max() + tiling.misfit) > tol:
        warn_inaccurate(
            f"assembly_tol={tol:g} was not met for g beyond the mesh, whose pull on Ω may be off "
            f"by {error:.0e} of its size. A wider collar, fitted to the jumps of g, helps."
        )
    _, points, weights = cubature.rule(fitted.SAMPLE_SLACK[tiling.dim - 1])
    return _in_space(points), weights, pull.read(points)


def _pull_of_cells(pull: Pull, simplices: Simplices, plane: Plane, horizon: float) -> Target:
    """The function is g less a plane, so that a low feature on a slope stands out from its box.

    The integrands are the flux, the kernel, and the kernel times that function.
    """

    def density(r: np.ndarray, rise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Samples meet whole cells of Ω, which the horizon leaves gradually. So distances are
        # bent to stay below it, lest the cubature chase the kernel's jump.
        return pull.density(r / np.hypot(1, r / horizon), rise)

    bent = replace(pull, density=density, has_energy=False)

    def integrands(x: np.ndarray, values: np.ndarray) -> np.ndarray:
        flux_and_kernel = bent.integrands(x, values + plane(x))
        return np.hstack([flux_and_kernel, flux_and_kernel[:, [_KERNEL]] * values[:, None]])

    return Target(simplices.place, lambda x: pull.g.integrable(x) - plane(x), integrands)


def sample_cells(
    pull: Pull, cells: np.ndarray, plane: Plane, horizon: float, tol: float
) -> Samples:
    """Sample the collar cells in this mask, none of which may touch Ω."""
    geometry = pull.complement.geometry
    dim, tile_of_cell = geometry.dim, np.cumsum(cells) - 1
    corners = geometry.points[geometry.cells[cells], :dim]
    target = _pull_of_cells(pull, simplices := Simplices(corners), plane, horizon)
    batches = pull.complement.collar_probes(horizon).batches
    in_tiles = ((tile_of_cell[b.cells[cells[b.cells]]], b.barycentric) for b in batches)
    even, hints = select_probes(target.read, corners, in_tiles)

    loose = max(tol, fitted.CELL_SAMPLE_TOL[dim - 1])
    boxes, budget = simplices.boxes(), fitted.SAMPLE_BUDGET[dim - 1]
    cubature = Cubature(target, boxes, np.array([loose, tol, loose]), budget, even, [hints])
    if (error := cubature.shortfall * loose) > max(tol, fitted.CELL_SAMPLE_WARNING):
        warn_inaccurate(
            "g has features in the collar that are too fine to follow, and their pull on Ω may be "
            f"off by {error:.0e} of its size or more. Fit the collar to them, or refine it."
        )
    cubature.shorten(fitted.HORIZON_BOX[dim - 1] * horizon, budget)
    extra_nodes = fitted.HORIZON_EXTRA_NODES[dim - 1] if horizon < math.inf else 0
    _, points, weights = cubature.rule(fitted.SAMPLE_SLACK[dim - 1], extra_nodes)
    return _in_space(points), weights, pull.g.integrable(points)
