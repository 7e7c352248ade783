"""A positive quadrature of the pieces beyond the mesh on which g varies, out to infinity."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.data.cubature.adaptive import Cubature, Probes
from dolfinx_nonlocal.data.cubature.boxes import scattered
from dolfinx_nonlocal.data.exterior.complement import Complement
from dolfinx_nonlocal.data.exterior.tiling import PANELS
from dolfinx_nonlocal.data.fields import Formula
from dolfinx_nonlocal.support.checks import AccuracyWarning

type Density = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_BUDGET = (2000, 4000, 4000)  # boxes that refinement may add, by dimension
_DIVERGES = 1e-6  # a rate of decay below this counts as none
# Each sample meets every cell of Ω, and the more boxes there are, the more of their errors cancel.
_THRIFT = (1, 1, 10)
_FLUX, _STIFFNESS, _ENERGY = range(3)


class Samples(NamedTuple):
    """The members of `ExteriorData` with the same names."""

    points: np.ndarray
    weights: np.ndarray
    heights: np.ndarray
    infinite_energy: bool


class _Pull:
    """What g beyond the mesh does to the nearest part of Ω, as a target for cubature.

    The integrands are the flux, the flux of a constant rise, which probes the kernel where g is
    level with Ω, and the energy if it is finite.
    """

    def __init__(
        self, complement: Complement, g: Formula, vertex_values: np.ndarray, density: Density
    ) -> None:
        self._complement, self._tiling = complement, complement.tiling
        self._g, self._vertex_values, self._density = g, vertex_values, density
        self.has_energy, self.tail_factor = True, 1.0

    def place(self, tiles: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, jacobians = self._tiling.place(tiles, t)
        jacobians[t[..., 0] > PANELS[-2]] *= self.tail_factor
        return x, jacobians

    def read(self, x: np.ndarray) -> np.ndarray:
        return self.limited(x, self._g(x, self._complement.is_remote(x)))

    def limited(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Cap values that overflow: a graph's flux is saturated there, and any other diverges."""
        size = self._tiling.size
        if np.abs(values).max(initial=0) < 1e40 * size:
            return values
        cap = 1e40 * size * (1 + np.vecdot(*[(x - self._tiling.centre) / size] * 2))
        return np.clip(values, -cap, cap)

    def integrands(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        geometry, outline = self._complement.geometry, self._complement.omega_outline
        anchors = outline.nearest(x.mean(axis=1))[0]
        closest = np.vecdot(*[x - anchors[:, None]] * 2).argmin(axis=1)
        anchors, vertices = outline.nearest(x[np.arange(len(x)), closest])
        r = np.sqrt(np.vecdot(*[x - anchors[:, None]] * 2))
        with np.errstate(over="ignore", invalid="ignore"):
            energy, flux = self._density(r, values - self._vertex_values[vertices, None])
            stiffness = self._density(r, np.asarray(10 * geometry.diameter))[1]
        # A box close to Ω pulls hard, but on a small part of it only.
        gap = r.min(axis=1)
        felt = (gap / (gap + geometry.diameter / 2)) ** geometry.dim
        return np.stack([flux, stiffness, energy][: 2 + self.has_energy], 1) * felt[:, None, None]

    def decay(self, pyramids: np.ndarray) -> np.ndarray:
        """For each integrand, the γ with which its integral beyond R falls like R^(−γ)."""
        masses = []
        for start in PANELS[-3:-1]:
            t = scattered(512, self._tiling.dim)
            t[:, 0], t[:, 1:] = start + t[:, 0], 2 * t[:, 1:] - 1
            x, jacobians = self._tiling.place(pyramids, np.tile(t, (len(pyramids), 1, 1)))
            with np.errstate(over="ignore"):
                terms = np.abs(self.integrands(x, self.read(x))) * jacobians[:, None]
                masses.append(terms.sum(axis=(0, 2)))
        with np.errstate(all="ignore"):
            rates = np.log(masses[0] / masses[1]) / (PANELS[-2] - PANELS[-3])
        return np.where(masses[1] == 0, np.inf, np.where(np.isnan(rates), -np.inf, rates))


def sample(
    complement: Complement,
    g: Formula,
    varies: np.ndarray,
    probed: np.ndarray,
    vertex_values: np.ndarray,
    density: Density,
    tol: float,
) -> Samples:
    """Sample the pieces on which g `varies`, given its `probed` values at all sites."""
    tiling, sites = complement.tiling, complement.sites_within(math.inf)
    pull, boxes = _Pull(complement, g, vertex_values, density), tiling.boxes()
    chosen = varies[tiling.pieces[boxes["tile"]]]
    pyramids = np.unique(boxes["tile"][chosen & (boxes["tile"] >= len(tiling.simplices))])
    rates = pull.decay(pyramids) if len(pyramids) else np.full(3, np.inf)
    if rates[_FLUX] < _DIVERGES:
        raise ValueError(
            "g grows too fast at infinity for this operator: its pull on Ω diverges. "
            "Cut g off, or use a finite horizon or a larger s."
        )
    pull.has_energy = bool(rates[_ENERGY] >= _DIVERGES)
    rates = rates[: 2 + pull.has_energy]
    slowest = rates.min()
    pull.tail_factor = -1 / math.expm1(-slowest)  # the sum of a geometric series of panels
    # Faster integrands are given too long a tail.
    excess = np.exp(-rates * PANELS[-2]) * (pull.tail_factor * -np.expm1(-rates) - 1)

    used = (sites.boxes >= 0) & chosen[sites.boxes]
    owners = (np.cumsum(chosen) - 1)[sites.boxes[used]]
    probes = Probes(owners, sites.parameters[used], pull.limited(sites.points, probed)[used])
    # A flux that falls more slowly than the stiffness is large, and may cancel between directions.
    tolerances = np.full(len(rates), tol)
    if rates[_FLUX] < rates[_STIFFNESS] < np.inf:
        tolerances[_FLUX] *= rates[_FLUX] / rates[_STIFFNESS]
    cubature = Cubature(pull, boxes[chosen], tolerances, _BUDGET[tiling.dim - 1], probes)
    error = cubature.shortfall * tol + excess.max() + tiling.misfit
    if error > tol:
        warnings.warn(
            f"assembly_tol={tol:g} was not met for g beyond the mesh, whose pull on Ω may be off "
            f"by {error:.0e} of its size. A wider collar, fitted to the jumps of g, helps.",
            AccuracyWarning,
            stacklevel=4,
        )
    _, x, weights = cubature.rule(_THRIFT[tiling.dim - 1])
    points = np.pad(x, ((0, 0), (0, 3 - tiling.dim)))
    return Samples(points, weights, pull.read(x), not pull.has_energy)
