"""How fast a coefficient varies, read from its Chebyshev series along chords.

A chord's *clearance* is the distance from its middle to a singularity, over half its length. Term k
of the series then falls like exp(−k·arcosh(clearance)). The assembler's rules already allow for the
kernel's singularity at x = y. So only terms that are larger than the kernel's own ask for more, and
a tempered kernel asks for nothing.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.spatial import KDTree

from dolfinx_nonlocal.operators.base import Region
from dolfinx_nonlocal.operators.coefficients.function import Coefficient, distance
from dolfinx_nonlocal.support.calibration import operators as fitted

type OnPairs = Callable[[np.ndarray, np.ndarray], np.ndarray]

_NODES = (chebyshev.chebpts2(fitted.CHORD_DEGREE + 1) + 1) / 2
_TO_TERMS = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, fitted.CHORD_DEGREE))[1:].T
_DEGREES = np.arange(1, fitted.CHORD_DEGREE + 1)
_INSET = 1e-6  # keeps a chord off its cell's faces, across which the coefficient may jump
_CHUNK = 2**12  # chords


class Chords(NamedTuple):
    """x runs along a segment, while y rests or runs along another.

    Attributes:
        x, y: The two ends of each, shape (3, n, 2).
        scale: The size of the coefficient near x = y there, shape (n,).
    """

    x: np.ndarray
    y: np.ndarray
    scale: np.ndarray

    @property
    def radius(self) -> np.ndarray:
        return distance(self.x[..., 0], self.x[..., 1]) / 2

    @property
    def clearance(self) -> np.ndarray:
        """From x = y, which a y that runs along never meets."""
        rests = (self.y[..., 0] == self.y[..., 1]).all(axis=0)
        clearance = distance(self.x.mean(axis=2), self.y[..., 0]) / self.radius
        return np.where(rests, np.maximum(clearance, 1), np.inf)

    def take(self, index: np.ndarray | slice) -> "Chords":
        return Chords(self.x[:, index], self.y[:, index], self.scale[index])

    def within(self, horizon: float) -> "Chords":
        return self.take(distance(self.x, self.y).max(axis=1) < horizon)

    def at(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points x and y at these shares of the way, shape (3, n, shares)."""
        x, y = (ends[..., :1] + shares * np.diff(ends) for ends in (self.x, self.y))
        return x, y

    def halves(self) -> "Chords":
        x, y = (np.hstack([z[..., :2], z[..., 1:]]) for z in self.at(np.linspace(0, 1, 3)))
        return Chords(x, y, np.tile(self.scale, 2))


def facing(start: np.ndarray, end: np.ndarray, y: np.ndarray, scale: np.ndarray) -> Chords:
    """Chords with y at rest, from points of shape (n, 3)."""
    return Chords(np.stack([start.T, end.T], axis=2), np.stack([y.T, y.T], axis=2), scale)


def excess_terms(
    function: OnPairs, chords: Chords, tol: float, most_clearance: float = math.inf
) -> np.ndarray:
    """Terms 1, 2, … relative to the function's size, or 0 if they do not count; (n, degree)."""
    values = function(*chords.at(_NODES))
    with np.errstate(invalid="ignore"):
        terms = np.abs(values @ _TO_TERMS) / np.maximum(values.max(axis=1), chords.scale)[:, None]
    rates = np.arccosh(np.minimum(chords.clearance, most_clearance))
    of_kernel = fitted.KERNEL_TERM * np.exp(-rates[:, None] * _DEGREES)
    negligible = max(fitted.CHORD_FACTOR * tol, fitted.ROUNDING)
    return np.where(terms <= np.maximum(of_kernel, negligible), 0.0, terms)


def smooth_lengths(
    function: OnPairs, chords: Chords, tol: float, halvings: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each chord `Traits.smooth_length`, and its series' last terms if they still count."""
    terms = excess_terms(function, chords, tol)
    ratios, last = (terms ** (1 / _DEGREES)).max(axis=1, initial=0), terms[:, -3:].max(axis=1)
    with np.errstate(divide="ignore"):
        lengths = chords.radius * ((ratios + 1 / ratios) / 2 - 1)
    if halvings and (is_open := last > 0).any():
        parts = smooth_lengths(function, chords.take(is_open).halves(), tol, halvings - 1)
        lengths[is_open] = parts[0].reshape(2, -1).min(axis=0)
        last[is_open] = parts[1].reshape(2, -1).max(axis=0)
    return np.where(last > 0, np.inf, lengths), last


class CellProbes:
    """Chords in and between the cells. They are random, but the same on every rank.

    Attributes:
        corners: Shape (cells, dim + 1, 3).
        scales: The coefficient near x = y in each cell.
        omega: The cells of Ω.
        diameter: Of the whole mesh.
    """

    def __init__(self, coefficient: Coefficient, region: Region) -> None:
        self.coefficient, self.region = coefficient, region
        self.random = np.random.default_rng(0)
        self.corners = region.points[region.cells]
        self.centres, self.omega = self.corners.mean(axis=1), np.flatnonzero(region.in_omega)
        self.radii = np.linalg.norm(self.corners - self.centres[:, None], axis=2).max(axis=1)
        self.diameter = float(np.linalg.norm(np.ptp(region.points, axis=0)))
        self._omega_tree = KDTree(self.centres[self.omega])
        self._tree = KDTree(self.centres)

        shares = 1e-3 * np.minimum(1, coefficient.horizon / self.radii)[:, None]
        x, y = self.centres.T, (self.centres + shares * (self.corners[:, 0] - self.centres)).T
        self.scales = coefficient(x, y)
        if (vanishes := region.in_omega & (self.scales == 0)).any():
            raise ValueError(
                f"coefficient must be positive, but is 0 at {coefficient.where(x, y, vanishes)}."
            )
        self.scales = np.where(self.scales > 0, self.scales, self.scales[self.omega].min())

    def nearest_in_omega(self, points: np.ndarray) -> np.ndarray:
        """Cells, for points of shape (n, 3)."""
        return self.omega[self._omega_tree.query(points)[1]]

    def _partners(self, cells: np.ndarray, points: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Centres of cells that these interact with, at about these distances from the points."""
        directions = self.random.normal(size=points.shape) * (np.arange(3) < self.coefficient.dim)
        targets = points + directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]
        inside, partners = self.region.in_omega[cells], np.empty(len(cells), int)
        # Far from all centres, an exact search would be slow.
        partners[inside] = self._tree.query(targets[inside], eps=1)[1]
        partners[~inside] = self.omega[self._omega_tree.query(targets[~inside], eps=1)[1]]
        return self.centres[partners]

    def _medians(self) -> Iterator[tuple[np.ndarray, Chords]]:
        """Cells, and chords from each of their corners to the opposite facet.

        An interface that cuts a cell crosses one of those.
        """
        count, size, _ = self.corners.shape
        farthest = min(self.coefficient.horizon, self.diameter)
        rounds = int(np.clip(fitted.PROBED_CHORDS // (count * size), 1, 16))
        for first in range(0, count * rounds, _CHUNK):
            cells = np.arange(first, min(first + _CHUNK, count * rounds)) % count
            centres, scales = self.centres[cells], self.scales[cells]
            for k in range(size):
                spoke = (1 - _INSET) * (self.corners[cells, k] - centres)
                start, end = centres + spoke, centres - spoke / (size - 1)
                shares = self.random.random((2, len(cells)))
                nearest = np.minimum(2 * self.radii[cells], farthest)
                for lengths in (farthest * shares[0], nearest * (farthest / nearest) ** shares[1]):
                    partners = self._partners(cells, centres, lengths)
                    yield cells, facing(start, end, partners, scales)
                own = self.region.in_omega[cells]  # where x and y can lie in one cell
                x = np.stack([start.T, end.T], axis=2)
                # y runs along, slightly nearer to the centre and off to one side.
                y = x + _INSET * (centres.T[..., None] - x)
                y += _INSET / 4 * (self.corners[cells, k - 1] - centres).T[..., None] / size
                yield cells[own], Chords(x, y, scales).take(own)

    def within_cells(self, tol: float) -> tuple[np.ndarray, str]:
        """Each cell's smooth length, and a pair near which the coefficient is rough, if any."""
        coefficient, lengths, rough = self.coefficient, np.full(len(self.radii), np.inf), ""
        for cells, chords in self._medians():
            in_reach = distance(chords.x, chords.y).max(axis=1) < coefficient.horizon
            if not in_reach.any():
                continue
            chords = chords.take(in_reach)
            coefficient.check_symmetry(*chords.at(np.array([0.2, 0.9])), chords.scale[:, None])
            halvings = 0 if rough else fitted.MOST_HALVINGS[coefficient.dim - 1]
            found, last = smooth_lengths(coefficient, chords, tol, halvings)
            np.minimum.at(lengths, cells[in_reach], found)
            if last.any() and not rough:
                rough = coefficient.where(
                    chords.x.mean(axis=2), chords.y[..., 0], last == last.max()
                )
        return lengths, rough

    def largest_cluster(self, tol: float) -> float:
        """The radius up to which the coefficient interpolates as well as the kernel does."""
        clearance = fitted.CLUSTER_PROBE_CLEARANCE
        largest = self.diameter / (2 * clearance)  # longer chords have no partner far enough away
        for cells, others in self._cells_of_one_cluster():
            start, end = self.centres[cells], self.centres[others]
            radii = np.linalg.norm(end - start, axis=1) / 2
            for lengths in (2 * clearance * radii, self.diameter * self.random.random(len(cells))):
                partners = self._partners(cells, (start + end) / 2, lengths)
                chords = facing(start, end, partners, self.scales[cells])
                # A chord may leave the mesh. If the coefficient is NaN there, the chord fails.
                fails = excess_terms(self.coefficient.unchecked, chords, tol, clearance).any(axis=1)
                largest = min(largest, fitted.CLUSTER_MARGIN * radii[fails].min(initial=np.inf))
        return largest

    def _cells_of_one_cluster(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs at all distances. The closest form a path through Ω, and one through the collar."""
        order = self._tree.indices
        for path in (order[self.region.in_omega[order]], order[~self.region.in_omega[order]]):
            stride = 1
            while stride < len(path):
                firsts = np.arange(0, len(path) - stride, max(1, stride // 4))
                for part in np.array_split(firsts, 1 + len(firsts) // _CHUNK):
                    yield path[part], path[part + stride]
                stride *= 4
