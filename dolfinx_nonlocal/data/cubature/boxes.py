"""Boxes in the parameters of tiles, and product rules on them that stop at a jump."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi, roots_sh_legendre

from dolfinx_nonlocal.support.calibration import data as fitted

type BoxRule = tuple[np.ndarray, np.ndarray]  # nodes in (0, 1), and weights that add up to 1
# From tiles (m,) and parameters (m, n, dim) to the function's values (m, n).
type Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Nodes at the ends of a rule see a jump that clips a corner of the box. They are moved inward by
# this much, so as not to see one that runs along a side.
INSET = 1e-6
LOBATTO_SIZE = 7
_NODES = np.r_[INSET - 1, roots_jacobi(LOBATTO_SIZE - 2, 1, 1)[0], 1 - INSET]
# From values at the nodes to Legendre coefficients. The first is the mean, which gives the weights.
TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, LOBATTO_SIZE - 1))
LOBATTO: BoxRule = ((_NODES + 1) / 2, TO_LEGENDRE[0])
# Where a ray is first scanned: four times as finely as by the rule, to see it clip a feature's tip.
_SCAN = np.interp(np.arange(4 * LOBATTO_SIZE - 3) / 4, np.arange(LOBATTO_SIZE), LOBATTO[0])
_MAGNIFICATION = 8
_ROUNDING = 1e-12  # a smaller step, relative to the values, is no jump
# The roots of x^(dim+1) = x + 1, whose powers are far from all fractions.
_GOLDEN_RATIOS = (1.618033988749895, 1.324717957244746, 1.220744084605760)

gauss = functools.cache(roots_sh_legendre)  # the BoxRule with so many nodes


def product(rules: Sequence[BoxRule]) -> BoxRule:
    """Nodes of shape (n, len(rules)), the last axis varying fastest, and their weights (n,)."""
    nodes, weights = (np.array(list(itertools.product(*(r[k] for r in rules)))) for k in (0, 1))
    return nodes, weights.prod(axis=1)


def scattered(count: int, dim: int) -> np.ndarray:
    """Points of the unit cube, shape (count, dim), of which any run is evenly spread."""
    steps = _GOLDEN_RATIOS[dim - 1] ** -np.arange(1.0, dim + 1)
    return np.modf(0.5 + np.arange(1, count + 1)[:, None] * steps)[0]


def new_boxes(tiles: np.ndarray, lower: np.ndarray, width: np.ndarray) -> np.ndarray:
    """A record for each box, with these fields.

    - `tile`: the tile that it is a part of.
    - `lower`, `width`, each (dim,): its lowest corner and its extent, in the tile's parameters.
    - `axes` (dim,): the order in which product rules take the parameters. Rays run along the last.
    - `is_cut`: whether a jump crosses its rays.
    """
    dim = lower.shape[-1]
    sides = [("lower", float, (dim,)), ("width", float, (dim,)), ("axes", int, (dim,))]
    boxes = np.zeros(len(tiles), [("tile", int), ("is_cut", bool), *sides])
    boxes["tile"], boxes["lower"], boxes["width"] = tiles, lower, width
    boxes["axes"] = np.arange(dim)
    return boxes


def halve(boxes: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Halve each box along its entry of `axes`: all the lower halves, then all the upper ones."""
    lower, rows = new_boxes(boxes["tile"], boxes["lower"], boxes["width"]), np.arange(len(boxes))
    lower["width"][rows, axes] /= 2
    upper = lower.copy()
    upper["lower"][rows, axes] += upper["width"][rows, axes]
    return np.concatenate([lower, upper])


def parameters(boxes: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Shape (boxes, n, dim), from points ([boxes,] n, dim) of the unit cube in order of `axes`."""
    edges = np.eye(unit.shape[-1])[boxes["axes"]] * boxes["width"][:, None]
    return boxes["lower"][:, None] + unit @ edges


def box_rule(
    boxes: np.ndarray, rules: Sequence[BoxRule], jumps: np.ndarray | None = None
) -> BoxRule:
    """The product rule on each box: parameters (boxes, n, dim) and weights (boxes, n).

    With `jumps` from `find_jumps`, the last rule is applied twice on each ray: before its jump,
    and after it.
    """
    volumes = boxes["width"].prod(axis=1)[:, None]
    if jumps is None:
        unit, weights = product(rules)
        return parameters(boxes, unit), volumes * weights
    (rays, ray_weights), (nodes, weights) = product(rules[:-1]), rules[-1]
    # Both have shape (boxes, rays, 2 parts, 1).
    starts = np.stack([np.zeros(jumps.shape[:2]), jumps[..., 1]], axis=-1)[..., None]
    lengths = np.stack([jumps[..., 0], 1 - jumps[..., 1]], axis=-1)[..., None]
    # An empty part borrows its nodes from the whole ray, to keep them off the box's side.
    along = np.where(lengths > 0, starts + lengths * nodes, nodes)
    unit = np.empty((*along.shape, len(rules)))
    unit[..., :-1], unit[..., -1] = rays[:, None, None], along
    weights = (ray_weights[:, None, None] * lengths * weights).reshape(len(boxes), -1)
    return parameters(boxes, unit.reshape(len(boxes), -1, len(rules))), volumes * weights


def find_jumps(boxes: np.ndarray, rules: Sequence[BoxRule], read: Reader) -> np.ndarray:
    """Bracket the largest jump on each ray, by magnifying its largest step again and again.

    Returns:
        Shape (boxes, rays, 2): the bracket's ends as shares of the ray, or (1, 1) for no jump.
    """
    dim, rays = len(rules), product(rules[:-1])[0]
    starts = parameters(boxes, np.column_stack([rays, np.zeros(len(rays))])).reshape(-1, dim)
    box_of_ray = np.repeat(np.arange(len(boxes)), len(rays))
    directions = (np.eye(dim)[boxes["axes"][:, -1]] * boxes["width"])[box_of_ray]
    brackets, active = np.ones((len(starts), 2)), np.arange(len(starts))  # rays that may jump
    scan, previous = np.tile(_SCAN, (len(starts), 1)), np.zeros(len(starts))
    for _ in range(fitted.JUMP_MAGNIFICATIONS):
        points = starts[active, None] + scan[..., None] * directions[active, None]
        values = read(boxes["tile"][box_of_ray[active]], points)
        rises, runs = np.diff(values), np.diff(scan)
        median_slope = np.sort(rises / runs)[:, runs.shape[1] // 2, None]
        steps = np.abs(rises - median_slope * runs)
        largest, noise = steps.max(axis=1), _ROUNDING * np.abs(values).max(axis=1)
        # Only a jump keeps its size under magnification.
        stays = largest > np.maximum(previous / fitted.JUMP_SHRINKAGE, noise)
        ends = np.take_along_axis(scan, steps.argmax(axis=1)[:, None] + (0, 1), axis=1)[stays]
        active, previous = active[stays], largest[stays]
        if not len(active):
            break
        scan = np.linspace(ends[:, 0], ends[:, 1], _MAGNIFICATION + 1, axis=1)
    brackets[active] = ends
    return brackets.reshape(len(boxes), len(rays), 2)


def volumes_of(corners: np.ndarray) -> np.ndarray:
    """Of simplices with corners of shape (n, dim + 1, dim)."""
    return np.abs(np.linalg.det(np.diff(corners, axis=1))) / math.factorial(corners.shape[2])


class Simplices:
    """Simplices as tiles, given their corners a, b, c… in shape (simplices, dim + 1, dim).

    The unit cube is collapsed onto each by x = a + t₀(b − a) + t₀t₁(c − b) + t₀t₁t₂(d − c).
    """

    def __init__(self, corners: np.ndarray) -> None:
        self._steps = np.diff(corners, axis=1, prepend=0)  # a, b − a, c − b…
        self._determinants = np.abs(np.linalg.det(self._steps[:, 1:]))

    def __len__(self) -> int:
        return len(self._steps)

    def boxes(self) -> np.ndarray:
        """One box for each simplex."""
        dim = self._steps.shape[2]
        return new_boxes(np.arange(len(self)), np.zeros(dim), np.ones(dim))

    def place(self, tiles: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points (m, n, dim) and Jacobians (m, n), from tiles (m,) and parameters like them."""
        products = np.ones((*t.shape[:2], t.shape[2] + 1))  # 1, t₀, t₀t₁…
        jacobians = self._determinants[tiles, None]
        for axis in range(t.shape[2]):
            jacobians = jacobians * products[..., axis]
            np.multiply(products[..., axis], t[..., axis], out=products[..., axis + 1])
        return products @ self._steps[tiles], jacobians
