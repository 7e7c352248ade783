"""Adaptive quadrature on many pairs of faces at once.

Two cells that lie apart are one pair of faces. Two that touch are one pair for each *deal* of
rules/touching.py: x = (1 − t)σ + t·p and y = (1 − t)σ + t·p′, with σ on the shared face, and p
and p′ on two disjoint faces. There r = t·|p − p′|, so that a power of r is a weight of the rule in
t, and a kink or a jump on the diagonal lies at its end.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.assembly.general.kernel import Kernel
from dolfinx_nonlocal.assembly.general.ladders import cell_rule, face_rule, radial_rule
from dolfinx_nonlocal.support.calibration import integral as fitted

# Each pair stands on three ladders: in t, in σ, and in p and p′ together.
RADIAL, SHARED, FACES = range(3)
_RESOLUTION = 16 * np.finfo(float).eps


@dataclass(frozen=True)
class FacePairs:
    """n pairs with the same numbers of vertices.

    Attributes:
        shared: The number of vertices of the shared face; 0 for cells that lie apart.
        first, second: Those vertices and then each face's own, shape (dim, vertices, n).
        weights: The factor on rules whose weights add up to 1, shape (n,).
        least_sizes: An integral that is smaller need only be as accurate as one of this size.
        rungs: Where each pair stands on each ladder, shape (3, n).
    """

    shared: int
    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray
    least_sizes: np.ndarray
    rungs: np.ndarray

    def take(self, chosen: np.ndarray) -> "FacePairs":
        """A copy of the pairs with these indices."""
        arrays = self.first, self.second, self.weights, self.least_sizes, self.rungs
        return FacePairs(self.shared, *(array.take(chosen, axis=-1) for array in arrays))


@dataclass(frozen=True)
class Integrals:
    """The results for n pairs.

    Attributes:
        moments: ∬ k λ_i(x) λ_j(y), for the vertices i of `first` and j of `second`, shape
            (i, j, n).
        sizes: ∬ |k|.
        errors: An estimate where the tolerance was not met, and elsewhere 0.
    """

    moments: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray


def integrate(kernel: Kernel, pairs: FacePairs, allowance: float) -> Integrals:
    """Climb one ladder after the other, until two rungs differ by `allowance` times the size."""
    moments, sizes = _on_own_rungs(kernel, pairs)
    whole = Integrals(moments, sizes, np.zeros(len(sizes)))
    # These two ladders are climbed while the faces have few points. The lower of the last two rungs
    # is then good enough to go on with, and what the upper one adds is kept as a correction.
    corrections = []
    for ladder in (RADIAL, SHARED)[: pairs.shared]:
        gains, errors = _climb(kernel, pairs, whole, ladder, allowance * fitted.KEPT_SHARE)
        whole.errors[:] += errors
        corrections.append(gains)
        # An error that stays makes it pointless to be more accurate on the other ladders.
        pairs.least_sizes[:] = np.maximum(pairs.least_sizes, errors / allowance)
    spare = fitted.SPARE_PARTS + int(fitted.PARTS_PER_PAIR * len(sizes))
    _refine_faces(kernel, pairs, whole, allowance, spare)
    for gains in corrections:
        moments += gains
    return whole


def _climb(
    kernel: Kernel, pairs: FacePairs, found: Integrals, ladder: int, allowance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Raise `pairs.rungs` and update `found`. Returns what one more rung adds, and the errors."""
    top = len(fitted.RADIAL_RULES if ladder == RADIAL else fitted.DEGREES[kernel.dim - 1]) - 1
    gains, errors = np.empty_like(found.moments), np.zeros(len(found.sizes))
    active: slice | np.ndarray = slice(None)
    indices, part = np.arange(len(errors)), pairs
    excess = 1 if pairs.shared else fitted.CORNER_EXCESS[kernel.dim - 1]
    while len(indices):
        rungs = part.rungs.copy()
        rungs[ladder] += 1
        moments, sizes = _on_own_rungs(kernel, dataclasses.replace(part, rungs=rungs))
        gains[..., active] = gain = moments - found.moments[..., active]
        error = np.maximum(np.abs(gain).sum(axis=(0, 1)), fitted.FASTEST_GAIN * errors[active])
        is_open = error > allowance * np.maximum(excess * sizes, part.least_sizes)
        errors[active], found.sizes[active] = error * is_open, sizes
        rising = np.flatnonzero(is_open & (rungs[ladder] < top))
        active = indices = indices[rising]
        found.moments[..., active] = moments[..., rising]
        pairs.rungs[ladder, active] += 1
        part, excess = pairs.take(active), 1
    return gains, errors


def _refine_faces(
    kernel: Kernel, pairs: FacePairs, found: Integrals, allowance: float, spare: int
) -> None:
    """Climb the faces' ladder, and where it ends, bisect into at most `spare` parts in all."""
    gains, errors = _climb(kernel, pairs, found, FACES, allowance)
    found.moments[:] += gains
    worst = np.flatnonzero(errors)
    worst = worst[np.argsort(-errors[worst], kind="stable")]
    costs = np.cumsum(2 * _part_costs(kernel.dim, pairs, worst))
    worst = worst[costs <= spare]
    if len(worst):
        least_sizes = np.maximum(pairs.least_sizes, found.sizes)
        halves, to_first, to_second = _bisected(
            dataclasses.replace(pairs, least_sizes=least_sizes).take(worst)
        )
        parts = Integrals(*_on_own_rungs(kernel, halves), np.zeros(2 * len(worst)))
        # Each generation also costs a fixed share, which bounds the depth.
        left = spare - costs[len(worst) - 1] - fitted.SPARE_PARTS // fitted.MOST_GENERATIONS
        _refine_faces(kernel, halves, parts, allowance, left)
        moments = to_first.swapaxes(1, 2) @ parts.moments.transpose(2, 0, 1) @ to_second
        found.moments[..., worst] = sum(np.split(moments.transpose(1, 2, 0), 2, axis=2))
        found.sizes[worst], errors[worst] = (
            sum(np.split(array, 2)) for array in (parts.sizes, parts.errors)
        )
    found.errors[:] += errors


def _part_costs(dim: int, pairs: FacePairs, chosen: np.ndarray) -> np.ndarray:
    """The most nodes on one part of each pair, in units of those on two cells that lie apart."""
    if not pairs.shared:
        return np.ones(len(chosen), int)

    def nodes(size: int) -> np.ndarray:
        rungs = range(len(fitted.DEGREES[dim - 1]))
        return np.array([len(face_rule(dim, size, rung)[1]) for rung in rungs])

    radial, shared, _ = pairs.rungs[:, chosen]
    a, b = (nodes(side.shape[1] - pairs.shared)[-1] for side in (pairs.first, pairs.second))
    others = np.prod(fitted.RADIAL_RULES, axis=1)[radial] * nodes(pairs.shared)[shared]
    return 1 + a * b * others // nodes(dim + 1)[-1] ** 2


def _bisected(pairs: FacePairs) -> tuple[FacePairs, np.ndarray, np.ndarray]:
    """Halve the longest edge of either face: all first halves, and then all second halves.

    Also returns the new vertices in terms of the old, shape (2n, new, old), for each side.
    """
    count, shared, split = len(pairs.weights), pairs.shared, pairs.first.shape[1]
    vertices = np.concatenate([pairs.first, pairs.second], axis=1)
    faces = np.arange(shared, split), np.arange(split + shared, vertices.shape[1])
    edges = np.array([(i, j) for face in faces for i in face for j in face if i <= j]).T
    lengths = ((vertices[:, edges[0]] - vertices[:, edges[1]]) ** 2).sum(axis=0)
    ends = edges[:, lengths.argmax(axis=0)]
    moved, other, each = ends.ravel(), ends[::-1].ravel(), np.arange(2 * count)
    maps = np.tile(np.eye(vertices.shape[1]), (2 * count, 1, 1))
    maps[each, moved, moved] -= 0.5
    maps[each, moved, other] += 0.5
    twice = pairs.take(each % count)
    twice.rungs[FACES] = 0
    vertices = np.einsum("nij,djn->din", maps, np.tile(vertices, 2))
    halves = FacePairs(
        shared, vertices[:, :split], vertices[:, split:], twice.weights / 2,
        twice.least_sizes / 2, twice.rungs,
    )  # fmt: skip
    return halves, maps[:, :split, :split], maps[:, split:, split:]


def _on_own_rungs(kernel: Kernel, pairs: FacePairs) -> tuple[np.ndarray, np.ndarray]:
    """The moments and the sizes, each pair with the rule that its rungs name."""
    apply = _touching if pairs.shared else _apart
    keys = (pairs.rungs[0] * 32 + pairs.rungs[1]) * 32 + pairs.rungs[2]
    if keys.min() == keys.max():
        return apply(kernel, pairs, *pairs.rungs[:, 0])
    moments = np.empty((pairs.first.shape[1], pairs.second.shape[1], len(keys)))
    sizes = np.empty(len(keys))
    for key in np.unique(keys):
        part = pairs.take(chosen := np.flatnonzero(keys == key))
        moments[..., chosen], sizes[chosen] = apply(kernel, part, *part.rungs[:, 0])
    return moments, sizes


def _apart(kernel: Kernel, pairs: FacePairs, *rungs: int) -> tuple[np.ndarray, np.ndarray]:
    shapes, weights = cell_rule(kernel.dim, rungs[FACES])
    tested, both = np.kron(shapes * weights, shapes * weights), np.kron(weights, weights)
    moments, sizes = np.empty((len(tested), len(pairs.weights))), np.empty(len(pairs.weights))
    step = max(1, fitted.BATCH // len(both))
    for start in range(0, len(sizes), step):
        part = slice(start, start + step)
        x, y = shapes.T @ pairs.first[..., part], shapes.T @ pairs.second[..., part]
        values = kernel(x[:, :, None], y[:, None]).reshape(len(both), -1)
        moments[:, part], sizes[part] = tested @ values, both @ np.abs(values)
    return (moments * pairs.weights).reshape(len(shapes), len(shapes), -1), sizes * pairs.weights


def _touching(kernel: Kernel, pairs: FacePairs, *rungs: int) -> tuple[np.ndarray, np.ndarray]:
    dim, shared, count = kernel.dim, pairs.shared, len(pairs.weights)
    a, b = pairs.first.shape[1] - shared, pairs.second.shape[1] - shared
    rules = (
        radial_rule(a + b - 2 - kernel.singularity, shared - 1, rungs[RADIAL]),
        face_rule(dim, shared, rungs[SHARED]),
        face_rule(dim, a, rungs[FACES]),
        face_rule(dim, b, rungs[FACES]),
    )
    lengths = [len(weights) for _, weights in rules]
    moments, sizes = np.zeros(((shared + a) * (shared + b), count)), np.zeros(count)
    for first_node in range(0, math.prod(lengths), fitted.BATCH):
        nodes = np.arange(first_node, min(first_node + fitted.BATCH, math.prod(lengths)))
        places = np.unravel_index(nodes, lengths)
        t, sigma, p, q = (points[..., at] for (points, _), at in zip(rules, places))
        weights = math.prod(weights[at] for (_, weights), at in zip(rules, places))
        of_x, of_y = np.vstack([(1 - t) * sigma, t * p]), np.vstack([(1 - t) * sigma, t * q])
        tested = ((of_x * weights)[:, None] * of_y).reshape(len(moments), -1)
        step = max(1, fitted.BATCH // len(nodes))
        for start in range(0, count, step):
            part = slice(start, start + step)
            first, second = pairs.first[..., part], pairs.second[..., part]
            x, spans = of_x.T @ first, p.T @ first[:, shared:] - q.T @ second[:, shared:]
            values = kernel.regular_part(x, off_diagonal(x, spans, t[:, None]))
            if kernel.singularity:
                values = values * kernel.singular_part(spans)
            moments[:, part] += tested @ values
            sizes[part] += weights @ np.abs(values)
    return (moments * pairs.weights).reshape(shared + a, shared + b, -1), sizes * pairs.weights


def off_diagonal(x: np.ndarray, spans: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The points y = x − t·spans, but never so close to x that rounding makes them equal."""
    least = _RESOLUTION * np.abs(x).max(axis=0) / np.abs(spans).max(axis=0)
    return x - np.maximum(t, least) * spans
