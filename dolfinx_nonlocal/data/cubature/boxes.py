"""Boxes in the parameters of curved or collapsed tiles, and product rules that stop at a jump."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

type Rule = tuple[np.ndarray, np.ndarray]  # nodes and weights on (0, 1)
type Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]  # tiles, parameters → values

# Lobatto nodes see a jump that clips a corner. The inset hides one that follows a side.
_INSET = 1e-6
_LOBATTO = np.r_[_INSET - 1, roots_jacobi(5, 1, 1)[0], 1 - _INSET]
TO_LEGENDRE = np.linalg.inv(legendre.legvander(_LOBATTO, 6))
CLOSED: Rule = ((_LOBATTO + 1) / 2, TO_LEGENDRE[0])
# Finer than the rule, to see a ray clip the tip of a feature.
_SCAN = np.interp(np.arange(25) / 4, np.arange(7), CLOSED[0])
_SEARCHES = 10  # for a jump, each of which narrows it down eightfold


@functools.cache
def gauss(count: int) -> Rule:
    """The Gauss rule with this many nodes."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def product(rules: Sequence[Rule]) -> Rule:
    """Nodes of shape (n, len(rules)), the last axis varying fastest, and their weights."""
    nodes, weights = (np.array(list(itertools.product(*(r[k] for r in rules)))) for k in (0, 1))
    return nodes, weights.prod(axis=1)


def scattered(count: int, dim: int) -> np.ndarray:
    """Evenly spread points of the unit cube, of which no two share a coordinate."""
    ratio = (1.618033988749895, 1.324717957244746, 1.220744084605760)[dim - 1]
    return np.modf(0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, dim + 1))[0]


def new_boxes(tiles: np.ndarray, lower: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Records of boxes. Rays run along the last of `axes`, and stop at a jump if `is_cut`."""
    dim = lower.shape[-1]
    sides = [("lower", float, (dim,)), ("width", float, (dim,)), ("axes", int, (dim,))]
    boxes = np.zeros(len(tiles), [("tile", int), ("is_cut", bool), *sides])
    boxes["tile"], boxes["lower"], boxes["width"] = tiles, lower, width
    boxes["axes"] = np.arange(dim)
    return boxes


def halve(boxes: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """All the lower halves, then all the upper ones."""
    lower, rows = new_boxes(boxes["tile"], boxes["lower"], boxes["width"]), np.arange(len(boxes))
    lower["width"][rows, axes] /= 2
    upper = lower.copy()
    upper["lower"][rows, axes] += upper["width"][rows, axes]
    return np.concatenate([lower, upper])


def parameters(boxes: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """From points of the unit cube in the order of `axes`, of shape ([boxes,] n, dim)."""
    edges = np.eye(unit.shape[-1])[boxes["axes"]] * boxes["width"][:, None]
    return boxes["lower"][:, None] + unit @ edges


@dataclass(frozen=True)
class Nodes:
    """A rule on each of some boxes: parameters (boxes, n, dim) and weights (boxes, n)."""

    parameters: np.ndarray
    weights: np.ndarray


def nodes_of(boxes: np.ndarray, rules: Sequence[Rule], jumps: np.ndarray | None = None) -> Nodes:
    """The product rule, with the last rule on either side of each ray's jump if there are any."""
    volumes = boxes["width"].prod(axis=1)[:, None]
    if jumps is None:
        unit, weights = product(rules)
        return Nodes(parameters(boxes, unit), volumes * weights)
    (rays, ray_weights), (along, weights) = product(rules[:-1]), rules[-1]
    starts = np.stack([np.zeros(jumps.shape[:2]), jumps[..., 1]], axis=-1)[..., None]
    lengths = np.stack([jumps[..., 0], 1 - jumps[..., 1]], axis=-1)[..., None]
    # An empty part borrows its nodes from the whole ray, to keep them off the box's side.
    last = np.where(lengths > 0, starts + lengths * along, along)
    unit = np.empty((*last.shape, len(rules)))
    unit[..., :-1], unit[..., -1] = rays[:, None, None], last
    weights = (ray_weights[:, None, None] * lengths * weights).reshape(len(boxes), -1)
    return Nodes(parameters(boxes, unit.reshape(len(boxes), -1, len(rules))), volumes * weights)


def find_jumps(boxes: np.ndarray, rules: Sequence[Rule], read: Reader) -> np.ndarray:
    """Bracket the largest jump on each ray, shape (boxes, rays, 2); (1, 1) if there is none."""
    rays = product(rules[:-1])[0]
    starts = parameters(boxes, np.column_stack([rays, np.zeros(len(rays))]))
    starts, owner = starts.reshape(-1, len(rules)), np.repeat(np.arange(len(boxes)), len(rays))
    directions = (np.eye(len(rules))[boxes["axes"][:, -1]] * boxes["width"])[owner]
    brackets, active = np.ones((len(owner), 2)), np.arange(len(owner))
    t, previous = np.tile(_SCAN, (len(owner), 1)), np.zeros(len(owner))
    for _ in range(_SEARCHES):
        points = starts[active, None] + t[..., None] * directions[active, None]
        values = read(boxes["tile"][owner[active]], points)
        rises, runs = np.diff(values), np.diff(t)
        trend = np.sort(rises / runs)[:, runs.shape[1] // 2, None]
        steps = np.abs(rises - trend * runs)
        largest = steps.max(axis=1)
        # Only a jump keeps its size under magnification.
        stays = largest > np.maximum(previous / 3, 1e-12 * np.abs(values).max(axis=1))
        ends = np.take_along_axis(t, steps.argmax(axis=1)[:, None] + np.arange(2), axis=1)[stays]
        active, previous = active[stays], largest[stays]
        if not len(active):
            break
        t = np.linspace(ends[:, 0], ends[:, 1], 9, axis=1)
    brackets[active] = ends
    return brackets.reshape(len(boxes), len(rays), 2)


class Simplices:
    """Simplices as tiles: the unit cube is collapsed onto each, toward its first corner."""

    def __init__(self, corners: np.ndarray) -> None:
        self._frames = np.diff(corners, axis=1, prepend=0)
        self._determinants = np.abs(np.linalg.det(self._frames[:, 1:]))

    def __len__(self) -> int:
        return len(self._frames)

    def place(self, tiles: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points and Jacobians at parameters of shape (tiles, n, dim)."""
        products = np.ones((*t.shape[:2], t.shape[2] + 1))
        jacobians = self._determinants[tiles, None]
        for axis in range(t.shape[2]):
            jacobians = jacobians * products[..., axis]
            np.multiply(products[..., axis], t[..., axis], out=products[..., axis + 1])
        return products @ self._frames[tiles], jacobians
