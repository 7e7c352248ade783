"""The energy, residual and Jacobian in plain NumPy: slow, and written to be read.

This is the specification of the compiled assembler, and shares no code with it. The notation is
that of docs/conventions.md, and docs/methods.md derives the formulas. With r = |x − y|,
ρ = (u(x) − u(y))/r and δv = (v(x) − v(y))/r, the three integrate

    Φ(ρ),    Φ′(ρ)·δv,    Φ″(ρ)·δv·δw        against r^(β−d) dx dy.

Start at `assemble`. All errors fall as `order`, the number of Gauss points in each direction,
rises. So the way to check a result is to raise it.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.optimize import nnls

NO_UNKNOWN = -1
WIDEST = 1.5  # a Gauss rule serves a face up to this many times its distance from a singularity
GRADING = 4  # the ratio of neighbouring panels in a graded rule

# ---- What is integrated


@dataclass(frozen=True)
class Integrand:
    """An even function Φ and the exponent β.

    Attributes:
        phi: Φ, Φ′ and Φ″, as functions of |ρ|.
        growth: Φ grows like |ρ|^growth, which sets the singularity across a jump.
        bend: Φ″ varies within this distance of ρ = 0: 0 for a kink, and ∞ if it is constant.
        coefficient: A symmetric factor a(x, y), for points of shape (d, n).
        coefficient_beyond: a(x, y) for y beyond the mesh, where it must be a function of x alone.
    """

    phi: tuple[Callable, Callable, Callable]
    beta: float
    growth: float
    bend: float
    coefficient: Callable | None = None
    coefficient_beyond: Callable | None = None


def graph(dim, s):
    """The integrand of `MeanCurvature(s)`."""

    def second(slope):
        return (1 + slope**2) ** (-(dim + 1 + 2 * s) / 2)

    first = antiderivative(second)
    return Integrand((antiderivative(first), first, second), beta=1 - 2 * s, growth=1, bend=1)


def power(dim, s, p=2):
    """The integrand of `PLaplacian(s, p)`, and for p = 2 of `FractionalLaplacian(s)`."""
    c = s * (1 - s) * p * 4 ** (s - 1) * math.gamma((p * s + dim) / 2)
    c /= math.pi ** ((dim - 1) / 2) * math.gamma(2 - s) * math.gamma(((p - 2) * s + 3) / 2)
    phi = (
        lambda slope: c / (2 * p) * slope**p,
        lambda slope: c / 2 * slope ** (p - 1),
        lambda slope: c / 2 * (p - 1) * slope ** (p - 2),
    )
    return Integrand(phi, beta=(1 - s) * p, growth=p, bend=math.inf if p == 2 else 0)


def antiderivative(f, exponent=0.0):
    """The function t ↦ t^(−exponent)·∫₀ᵗ f(τ)·τ^exponent dτ, for a positive f, to about 1e-10.

    It is tabulated over log t. Closed forms for graphs would cancel at small slopes.
    """

    def in_logs(log):
        return f(np.exp(log)) * np.exp((exponent + 1) * log)

    logs, step = np.linspace(-60, 60, 12001, retstep=True)
    t, weights = gauss(3)
    panels = in_logs(logs[:-1, None] + step * t) @ weights * step
    below_table = in_logs(logs[0]) / np.log(in_logs(logs[0] + 1) / in_logs(logs[0]))  # a power
    spline = CubicSpline(logs, np.log(np.cumsum([below_table, *panels])) - exponent * logs)
    return lambda t: np.exp(spline(np.log(t)))


@functools.cache
def through_facets(integrand):
    """The integrand with R(t) = ∫₁^∞ Φ(t/τ)·τ^(β−1) dτ in place of Φ."""

    def derivative(k):
        integral = antiderivative(integrand.phi[k], k - integrand.beta - 1)
        return lambda slope: integral(slope) / slope

    if integrand.coefficient and not integrand.coefficient_beyond:
        raise ValueError("With a coefficient, pairs beyond the mesh need coefficient_beyond.")
    coefficient = integrand.coefficient and (lambda x, y: integrand.coefficient_beyond(x))
    return replace(integrand, phi=tuple(map(derivative, range(3))), coefficient=coefficient)


# ---- Rules on [0, 1]: points and weights


@functools.cache
def gauss(count, exponent=0.0):
    """Exact for t^exponent times a polynomial."""
    t, weights = special.roots_sh_jacobi(count, exponent + 1, exponent + 1)
    return t, weights / t**exponent


@functools.cache
def crowded(order):
    """For kinks and peaks at both ends: Gauss points, moved by a map that starts like t⁴."""
    t, weights = gauss(2 * order + 2)
    return special.betainc(4, 4, t), weights * (t * (1 - t)) ** 3 / special.beta(4, 4)


def on_panels(ends, rule):
    """A copy of the rule between each two ends, which run along the last axis."""
    starts, widths, shape = ends[..., :-1, None], np.diff(ends)[..., None], (*ends.shape[:-1], -1)
    return (starts + widths * rule[0]).reshape(shape), (widths * rule[1]).reshape(shape)


def graded(order, smallest, exponent, kinks=None):
    """Panels that shrink toward 0, down to one on which the integrand is like t^exponent.

    With `kinks` of shape (n,) there are n rules, and each has a panel that ends at its kink.
    """
    ends = np.geomspace(smallest, 1, 1 + math.ceil(-math.log(smallest, GRADING)))
    if kinks is not None:
        ends = np.sort(np.c_[np.tile(ends, (len(kinks), 1)), kinks.clip(smallest, 1)])
    first = on_panels(ends[..., :1] * [0, 1], gauss(order, exponent))
    others = on_panels(ends, gauss(order) if kinks is None else crowded(order))
    return tuple(np.concatenate(both, axis=-1) for both in zip(first, others))


# ---- Rules on simplices: barycentric points of shape (n, corners of the element), and weights


class Face(NamedTuple):
    """A simplex inside an element."""

    vertices: np.ndarray  # (its vertices, corners of the element), barycentric
    measure: float  # dλ, in which a whole face with m vertices has 1/(m − 1)!


def face_of(element, corners):
    return Face(np.eye(len(element.points))[list(corners)], 1 / math.factorial(len(corners) - 1))


@functools.cache
def simplex_rule(size, order):
    """A simplex is a cone over a smaller one. The weights add up to 1."""
    if size == 1:
        return np.ones((1, 1)), np.ones(1)
    corners = np.eye(size)
    return sweep(corners[:1], corners[1:], *gauss(order, size - 2), order)


def sweep(bottom, top, t, t_weights, order):
    """A rule on the simplex of all points (1 − t)·a + t·b, with a in one face and b in the other.

    Leading axes of t give several rules at once.
    """
    (a, a_weights), (b, b_weights) = simplex_rule(len(bottom), order), simplex_rule(len(top), order)
    a, b, weights = product((a @ bottom, a_weights), (b @ top, b_weights))
    density = (1 - t) ** (len(bottom) - 1) * t ** (len(top) - 1)
    weights = (t_weights * density / special.beta(len(bottom), len(top)))[..., None] * weights
    points = a + t[..., None, None] * (b - a)
    return points.reshape(*t.shape[:-1], -1, a.shape[1]), weights.reshape(*t.shape[:-1], -1)


def plain_rule(face, order):
    points, weights = simplex_rule(len(face.vertices), order)
    return points @ face.vertices, weights * face.measure


def level_rule(face, values, rule, order):
    """For a face whose vertices lie on two heights, with `rule` from the lower to the upper."""
    heights = face.vertices @ values
    on_top = heights > (heights.min() + heights.max()) / 2
    if on_top.all() or not on_top.any():
        return plain_rule(face, order)
    points, weights = sweep(face.vertices[~on_top], face.vertices[on_top], *rule, order)
    return points, weights * face.measure


def product(first, second):
    """Every point of one rule with every point of another, which may differ for each of them."""
    (x, x_weights), (y, y_weights) = first, second
    weights = x_weights[:, None] * y_weights
    y = np.broadcast_to(y, (*weights.shape, y.shape[-1])).reshape(weights.size, -1)
    return np.repeat(x, weights.shape[1], axis=0), y, weights.ravel()


def split(face, i, j, share):
    """The two faces left by a cut through the edge from vertex i to vertex j."""
    near, far = face.vertices.copy(), face.vertices.copy()
    near[j] = far[i] = (1 - share) * face.vertices[i] + share * face.vertices[j]
    return Face(near, share * face.measure), Face(far, (1 - share) * face.measure)


def slabs(face, values, more_heights):
    """Cut at the face's own heights and these, so that each part has vertices on two heights."""
    heights = face.vertices @ values
    i, j, rounding = heights.argmin(), heights.argmax(), 1e-13 * np.abs(values).max()
    for height in (*heights, *more_heights):
        if heights[i] + rounding < height < heights[j] - rounding:
            parts = split(face, i, j, (height - heights[i]) / (heights[j] - heights[i]))
            return [slab for part in parts for slab in slabs(part, values, more_heights)]
    return [face]


# ---- Rules on pairs of elements


class Element(NamedTuple):
    """A cell, or a facet of the mesh's boundary that stands for all that lies beyond it."""

    vertices: list[int]  # (corners,), numbers in the mesh
    points: np.ndarray  # (corners, d)
    values: np.ndarray  # (corners,)
    unknowns: np.ndarray  # (corners,)
    normal: np.ndarray | None = None  # (d,), of a facet, out of the mesh


class Samples(NamedTuple):
    """Weighted pairs (x, y). Differences are stored, since close points would lose their digits."""

    weights: np.ndarray  # (n,)
    x: np.ndarray  # (n, d)
    offset: np.ndarray  # (n, d): y − x
    rise: np.ndarray  # (n,): u(x) − u(y)
    hats: np.ndarray  # (n, corners of both elements): v(x) − v(y) for each corner's hat function


def samples_at(a, b, in_a, in_b, weights):
    x, rise = in_a @ a.points, in_a @ a.values - in_b @ b.values
    return Samples(weights, x, in_b @ b.points - x, rise, np.hstack([in_a, -in_b]))


def distance(x, y):
    """Between the convex hulls of two sets of points."""
    differences = (x[:, None] - y).reshape(-1, x.shape[1]).T
    scale = np.abs(differences).max()
    matrix = np.vstack([differences / scale, np.ones(differences.shape[1])])
    shares = nnls(matrix, np.eye(len(matrix))[-1])[0]
    return np.linalg.norm(differences @ shares) / shares.sum()


def apart(a, b, face_a, face_b, bend, order):
    """Yield samples on two disjoint faces of the elements a and b."""
    x, y = face_a.vertices @ a.points, face_b.vertices @ b.points
    gap = distance(x, y)
    edges_a, edges_b = (np.linalg.norm(z[:, None] - z, axis=2) for z in (x, y))
    if max(edges_a.max(), edges_b.max()) > WIDEST * gap:  # too close: halve the longest edge
        if edges_a.max() >= edges_b.max():
            for half in split(face_a, *divmod(edges_a.argmax(), len(x)), 0.5):
                yield from apart(a, b, half, face_b, bend, order)
        else:
            for half in split(face_b, *divmod(edges_b.argmax(), len(y)), 0.5):
                yield from apart(a, b, face_a, half, bend, order)
        return

    u_a, u_b = face_a.vertices @ a.values, face_b.vertices @ b.values
    height_gap = max(u_a.min() - u_b.max(), u_b.min() - u_a.max(), 0)
    if max(np.ptp(u_a), np.ptp(u_b)) <= WIDEST * math.hypot(bend * gap, height_gap):
        yield samples_at(a, b, *product(plain_rule(face_a, order), plain_rule(face_b, order)))
    elif np.ptp(u_a) <= np.ptp(u_b):
        for in_a, in_b, weights in along_level_sets(face_a, a.values, face_b, b.values, order):
            yield samples_at(a, b, in_a, in_b, weights)
    else:
        for in_b, in_a, weights in along_level_sets(face_b, b.values, face_a, a.values, order):
            yield samples_at(a, b, in_a, in_b, weights)


def along_level_sets(outer, outer_values, inner, inner_values, order):
    """For a kink or a ridge at u(x) = u(y): each x breaks the inner rule at its own height."""
    for inner_slab in slabs(inner, inner_values, []):
        heights = inner_slab.vertices @ inner_values
        for outer_slab in slabs(outer, outer_values, heights):
            x, weights = level_rule(outer_slab, outer_values, crowded(order), order)
            breaks = (x @ outer_values - heights.min()) / (np.ptp(heights) or 1)
            rule = crowded(order)
            if 0 < breaks.mean() < 1:
                rule = on_panels(np.c_[0 * breaks, breaks.clip(0, 1), 1 + 0 * breaks], rule)
            yield product((x, weights), level_rule(inner_slab, inner_values, rule, order))


def deals(a, b, shared):
    """Deal each shared vertex to one of the elements, in every way. Yield the two faces left."""
    for to_a in itertools.product([True, False], repeat=len(shared)):
        for_a = set(itertools.compress(shared, to_a))
        corners_a = [i for i, v in enumerate(a.vertices) if v in for_a or v not in shared]
        corners_b = [i for i, v in enumerate(b.vertices) if v not in for_a]
        if corners_a and corners_b:
            yield face_of(a, corners_a), face_of(b, corners_b)


def touching(a, b, shared, integrand, order):
    """Yield samples on elements with k + 1 shared vertices, which span the face S.

    Each pair (x, y) is a pair (p, p′) on the faces P and P′ of one deal, shrunk by a factor t
    toward a point σ of S. That has the weight t^(|P|+|P′|−2)·(1 − t)^k.
    """
    k, in_a, in_b = len(shared) - 1, *([e.vertices.index(v) for v in shared] for e in (a, b))
    jumps = a.values[in_a] - b.values[in_b]
    is_continuous = not jumps.any() and (a.unknowns[in_a] == b.unknowns[in_b]).all()
    hats_on_shared = np.hstack([face_of(a, in_a).vertices, -face_of(b, in_b).vertices])
    whole = Face(np.eye(k + 1), 1 / math.factorial(k))
    homogeneity = integrand.beta - a.points.shape[1] + (b.normal is not None)

    for face_a, face_b in deals(a, b, shared):
        t_power = len(face_a.vertices) + len(face_b.vertices) - 2
        exponent = t_power + homogeneity  # of t in all, if u and v are continuous
        for pairs in apart(a, b, face_a, face_b, integrand.bend, order):
            if is_continuous and not integrand.coefficient:  # then t and σ integrate exactly
                factor = special.beta(exponent + 1, k + 1) * whole.measure
                yield pairs._replace(weights=factor * pairs.weights)
                continue
            for sigma, weight in zip(*shared_rule(whole, jumps, integrand, order)):
                jump = sigma @ jumps
                if is_continuous:
                    t, t_weights = gauss(order, exponent)
                else:
                    t, t_weights = jump_rule(pairs, jump, exponent, integrand, order)
                weights = weight * t_weights * t**t_power * (1 - t) ** k
                centre = sigma @ a.points[in_a], jump, sigma @ hats_on_shared
                yield shrunk(pairs, t, weights, *centre)


def shrunk(pairs, t, weights, point, jump, hats):
    """Shrink n pairs toward a point by factors of shape (m,) or (n, m)."""
    weights = pairs.weights[:, None] * weights

    def between(at_point, at_pairs):
        mixed = (1 - t[..., None]) * at_point + t[..., None] * at_pairs[:, None]
        return mixed.reshape(weights.size, -1)

    x, offset = between(point, pairs.x), between(0, pairs.offset)
    rise = between(jump, pairs.rise[:, None]).ravel()
    return Samples(weights.ravel(), x, offset, rise, between(hats, pairs.hats))


def shared_rule(face, jumps, integrand, order):
    """The rule for σ. Toward a zero of the jump, the Jacobian grows like |jump|^(β−1)."""
    if integrand.bend == math.inf or not np.ptp(jumps):
        return plain_rule(face, order)
    rules = []
    for slab in slabs(face, jumps, [0]):
        heights = slab.vertices @ jumps
        ratio = np.abs(heights).min() / np.abs(heights).max()
        if ratio > 1e-12:
            rule = graded(order, min(2 * ratio, 1), 0)
        else:
            rule = graded(order, GRADING ** -min(order, 12), min(integrand.beta - 1, 0))
        rules.append(level_rule(slab, np.sign(heights.sum()) * jumps, rule, order))
    return map(np.concatenate, zip(*rules))


def jump_rule(pairs, jump, exponent, integrand, order):
    """The rule for t, where ρ = ((1 − t)·jump + t·(u(p) − u(p′)))/(t·|p − p′|).

    The jump takes over from the rise below some t. Well below that, Φ(ρ) is like t^(−growth).
    """
    if integrand.bend == math.inf:
        return gauss(order, exponent - integrand.growth)
    if jump == 0:  # then Φ″·δv·δw is like t⁻², and Φ′·δv like 1/t: serve the worst that is finite
        return graded(order, 1e-12, exponent - (2 if exponent > 1 else 1))
    jump_size, rise, r = abs(jump), np.abs(pairs.rise), np.linalg.norm(pairs.offset, axis=1)
    takeover = jump_size / (jump_size + (rise + r).max())
    smallest = takeover * GRADING ** -min(order, 12)
    crosses_zero = (jump * pairs.rise <= 0) & (rise >= integrand.bend * r)
    kinks = jump_size / (jump_size + rise) if crosses_zero.any() else None
    return graded(order, smallest, exponent - integrand.growth, kinks)


# ---- Assembly


class Assembled(NamedTuple):
    energy: float
    residual: np.ndarray  # (unknowns,)
    jacobian: np.ndarray  # (unknowns, unknowns)


def integrate_pair(a, b, integrand, order):
    """Over x in a and y in b. The residual and the Jacobian are over the corners of both."""
    if shared := [vertex for vertex in a.vertices if vertex in b.vertices]:
        batches = touching(a, b, shared, integrand, order)
    else:
        faces = (face_of(e, range(len(e.vertices))) for e in (a, b))
        batches = apart(a, b, *faces, integrand.bend, order)
    edges = (e.points[1:] - e.points[0] for e in (a, b))
    determinants = math.prod(math.sqrt(np.linalg.det(e @ e.T)) for e in edges)

    energy = residual = jacobian = 0
    for weights, x, offset, rise, hats in batches:
        r = np.sqrt(np.einsum("ij,ij->i", offset, offset))
        weights = determinants * weights * r ** (integrand.beta - x.shape[1])
        if b.normal is not None:
            weights *= offset @ b.normal
        if integrand.coefficient:
            weights *= integrand.coefficient(x.T, (x + offset).T)
        slope = np.maximum(np.abs(rise) / r, 1e-20)  # Φ″(0) may be infinite
        phi, first, second = (f(slope) for f in integrand.phi)
        energy += weights @ phi
        residual += (weights * np.sign(rise) * first / r) @ hats
        jacobian += (weights * second / r**2 * hats.T) @ hats
    return energy, residual, jacobian


def boundary_facets(cells):
    """Each facet that only one cell has, and that cell's other vertex."""
    sides = [(tuple(sorted(set(cell) - {v})), v) for cell in cells.tolist() for v in cell]
    counts = Counter(facet for facet, _ in sides)
    return [(list(facet), opposite) for facet, opposite in sides if counts[facet] == 1]


def assemble(integrand, points, cells, in_omega, values, unknowns, beyond, *, order):
    """Integrate over all pairs of points of which at least one lies in Ω.

    Where Φ″(0) = ∞ and u is flat, or where a graph's jump vanishes on a whole facet, the true
    Jacobian is infinite, and the one returned is merely large.

    Args:
        integrand: From `graph` or `power`, or your own.
        points: Shape (vertices, d).
        cells: Shape (cells, d + 1).
        in_omega: One boolean for each cell.
        values: u at each corner of each cell, shaped like `cells`. Cells may disagree at a vertex.
        unknowns: The number of each corner's unknown or `NO_UNKNOWN`, shaped like `cells`.
        beyond: The constant that u equals beyond the mesh. If it differs between the pieces out
            there, one value for each vertex. With `None`, no pair reaches beyond the mesh.
        order: Gauss points in each direction.
    """
    elements = [Element(c.tolist(), points[c], u, n) for c, u, n in zip(cells, values, unknowns)]
    # Each pair of points counts in both orders, which a cell with itself covers already.
    pairs = [
        (elements[i], elements[j], integrand, 1 if i == j else 2)
        for i, j in itertools.combinations_with_replacement(range(len(cells)), 2)
        if in_omega[i] or in_omega[j]
    ]
    for vertices, opposite in boundary_facets(cells) if beyond is not None else []:
        constant = np.broadcast_to(beyond, len(points))[vertices]
        if np.ptp(constant):
            raise ValueError("Beyond the mesh, u must be constant on each connected piece.")
        # The gradient of the opposite vertex's hat function points straight into the mesh.
        inward = np.linalg.inv(points[[opposite, *vertices[1:]]] - points[vertices[0]])[:, 0]
        normal, none = -inward / np.linalg.norm(inward), np.full(len(vertices), NO_UNKNOWN)
        facet = Element(vertices, points[vertices], constant, none, normal)
        for cell in itertools.compress(elements, in_omega):
            pairs.append((cell, facet, through_facets(integrand), 2))

    size = unknowns.max() + 2  # the last row collects NO_UNKNOWN, and is dropped
    energy, residual, jacobian = 0.0, np.zeros(size), np.zeros((size, size))
    for a, b, pair_integrand, count in pairs:
        of_pair = integrate_pair(a, b, pair_integrand, order)
        rows = np.concatenate([a.unknowns, b.unknowns])
        energy += count * of_pair[0]
        np.add.at(residual, rows, count * of_pair[1])
        np.add.at(jacobian, np.ix_(rows, rows), count * of_pair[2])
    return Assembled(energy, residual[:-1], jacobian[:-1, :-1])


def unknown_vertices(cells, in_omega, boundary="fixed"):
    """The vertices that hold the unknowns of `assemble_p1`, in the order of its rows."""
    inside = np.unique(cells[in_omega])
    outside = np.union1d(cells[~in_omega], [facet for facet, _ in boundary_facets(cells)])
    choices = {"fixed": np.setdiff1d(inside, outside), "jump": inside, "neumann": np.unique(cells)}
    return choices[boundary]


def assemble_p1(integrand, points, cells, in_omega, values, boundary="fixed", outside=0, *, order):
    """`assemble` for a function with one value at each vertex.

    With "fixed", u is continuous, and keeps its boundary value beyond the mesh. With "jump",
    `values` hold in Ω, and `outside` (a number, or one for each vertex) on the collar and beyond
    the mesh. With "neumann", the collar has unknowns too, and nothing lies beyond it.
    """
    free = unknown_vertices(cells, in_omega, boundary)
    numbers = np.full(len(points), NO_UNKNOWN)
    numbers[free] = range(len(free))
    at_corners, unknowns = np.asarray(values, float)[cells], numbers[cells]
    if boundary == "jump":
        at_corners[~in_omega] = np.broadcast_to(outside, len(points))[cells[~in_omega]]
        unknowns[~in_omega] = NO_UNKNOWN
    beyond = {"fixed": values, "jump": outside, "neumann": None}[boundary]
    return assemble(integrand, points, cells, in_omega, at_corners, unknowns, beyond, order=order)
