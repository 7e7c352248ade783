"""Choose the cheapest rules for `Means` that agree with far finer ones on some trial pairs."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dolfinx_nonlocal.operators.coefficients.function import distance
from dolfinx_nonlocal.operators.coefficients.means import (
    MeanRule,
    Means,
    RayRule,
    averaging_tail,
    settling_tail,
)
from dolfinx_nonlocal.operators.coefficients.smoothness import CellProbes, facing, smooth_lengths
from dolfinx_nonlocal.operators.integrand import PairKind
from dolfinx_nonlocal.support.calibration import operators as fitted
from dolfinx_nonlocal.support.simplex import simplex_rule

_FINEST_SCALES, _FINEST_FEET, _FINEST_RAY = 128, 15, 2048
_REMOTE = 1e9  # diameters, beyond which a coefficient is taken to have its limit
_FINEST_SETTLING = (1024, _REMOTE), (700, 100 * _REMOTE)  # points and spans
_FEWEST_IN_CLASS = 16
_SLIVER_RAY = 8


def _allowed_error(tol: float, dim: int) -> float:
    return max(fitted.MEAN_FACTOR[dim - 1] * tol, fitted.ROUNDING)


def _cheapest(errors: Iterable[float], allowed: float) -> tuple[int, float]:
    """The place and the error of the first good rule, or else of the first nearly best one."""
    seen: list[float] = []
    for error in errors:
        if error <= allowed:
            return len(seen), error
        seen.append(error)
    return next((place, error) for place, error in enumerate(seen) if error <= 2 * min(seen))


def _converged(
    counts: Sequence[int], finest: int, mean: Callable[[int], np.ndarray],
    least: np.ndarray | float, allowed: float,
) -> tuple[int, float]:  # fmt: skip
    """The cheapest count, and its error over the mean itself, or over `least` if that is larger."""
    exact = mean(finest)
    scale = np.maximum(np.maximum(exact, least), np.finfo(float).tiny)
    place, error = _cheapest(((np.abs(mean(n) - exact) / scale).max() for n in counts), allowed)
    return counts[place], error


class RayRules:
    """Rules along the rays beyond facets. A ray that starts farther away needs fewer points.

    Attributes:
        error: The largest on the trial rays, relative to the coefficient.
    """

    def __init__(self, means: Means, probes: CellProbes, tol: float) -> None:
        self._means, self._probes, self._tol = means, probes, tol
        self._classes: list[tuple[float, RayRule]] = []
        self.error, dim = 0.0, means.coefficient.dim
        x, y, scale = self._trial_rays()
        r = distance(x, y)
        if not len(r):  # at most slivers of cells reach a facet
            self._classes.append((0.0, RayRule(_SLIVER_RAY)))
            return

        # 1. Try the rules for both parts of each ray.
        counts = [n for n in fitted.RAY_COUNTS if n <= fitted.MOST_RAY_POINTS[dim - 1]]
        tails, tail_errors = [RayRule(0).tail], [np.zeros(len(r))]
        if math.isinf(means.coefficient.horizon):
            tails, tail_errors = self._tails(x, y, r, scale, counts)
        start_errors = self._starts(x, y, r, scale, counts)

        # 2. Choose for each class that has enough trial rays. The last class has them all.
        allowed = _allowed_error(tol, dim)
        for share in fitted.RAY_CLASSES:
            members = r >= share * probes.diameter
            if members.sum() >= min(len(r), _FEWEST_IN_CLASS):
                start, start_error = _cheapest((e[members].max() for e in start_errors), allowed)
                tail, tail_error = _cheapest((e[members].max() for e in tail_errors), allowed)
                self._classes.append((share * probes.diameter, RayRule(counts[start], tails[tail])))
                self.error = max(self.error, start_error, tail_error)

    def for_length(self, shortest: float) -> RayRule:
        """For rays whose facet is at least this far from x."""
        return next(rule for start, rule in self._classes if shortest >= start)

    def _trial_rays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points x and y of shape (3, n), and the coefficient near x = y there."""
        probes, count = self._probes, fitted.PROBED_PAIRS
        region, horizon = probes.region, self._means.coefficient.horizon
        middles = region.points[region.facets].mean(axis=1)
        gaps = np.linalg.norm(middles - probes.centres[probes.nearest_in_omega(middles)], axis=1)
        in_reach = np.flatnonzero(gaps < horizon + probes.radii[probes.omega].max())
        if not len(in_reach):
            return np.zeros((3, 0)), np.zeros((3, 0)), np.zeros(0)
        y = middles[probes.random.choice(in_reach, count)]
        # Some x lie anywhere, some in reach, and some at the corner of Ω that is nearest to y.
        cells = probes.random.choice(probes.omega, count)
        offsets = probes.centres[cells] - y
        shares = np.minimum(1, horizon / np.linalg.norm(offsets, axis=1))
        shares *= probes.random.random(count) ** 3 * (np.arange(count) % 4 > 0)
        cells[::2] = probes.nearest_in_omega(y + shares[:, None] * offsets)[::2]
        x = probes.centres[cells]
        # Where Ω touches the facet, x comes arbitrarily close to it.
        is_bare = np.linalg.norm(x - y, axis=1) < probes.radii[cells]
        x[is_bare] += (y - x)[is_bare] * (1 - 10 ** -probes.random.uniform(0, 2, (count, 1)))[
            is_bare
        ]
        used = np.linalg.norm(x - y, axis=1) < horizon
        return x[used].T, y[used].T, probes.scales[cells[used]]

    def _starts(
        self, x: np.ndarray, y: np.ndarray, r: np.ndarray, scale: np.ndarray, counts: list[int]
    ) -> list[np.ndarray]:
        """For each count of points before the tail, the errors on the trial rays."""
        means, has_tail = self._means, math.isinf(self._means.coefficient.horizon)
        with_factor, plain = means.ray_sums(x, y, r, RayRule(_FINEST_RAY))
        mean = with_factor / np.where(plain > 0, plain, 1)
        size = np.maximum(scale, mean)
        whole_ray = 1 / (2 - means.beta) if has_tail else np.where(plain > 0, plain, 1)
        errors = []
        for count in counts:
            found, found_plain = means.ray_sums(x, y, r, RayRule(count))
            # A wrong weight of this part against the tail would shift the mean too.
            shift = has_tail * np.abs(found_plain - plain)
            errors.append((np.abs(found - mean * found_plain) / size + shift) / whole_ray)
        return errors

    def _tails(
        self, x: np.ndarray, y: np.ndarray, r: np.ndarray, scale: np.ndarray, counts: list[int]
    ) -> tuple[list[MeanRule], list[np.ndarray]]:
        """Rules for the tail, cheapest first, and each one's errors on the trial rays."""
        means, order = self._means, 2 - self._means.beta
        origin, step = x[..., None], ((y - x) * means.ray_end / r)[..., None]
        share_of_ray = order * (r / means.ray_end) ** order

        def values(stretches: np.ndarray) -> np.ndarray:
            return means.coefficient(origin, origin + stretches * step)

        def integral(rule: MeanRule) -> np.ndarray:
            return share_of_ray * (values(rule.points) @ rule.weights)

        means.coefficient.check_symmetry(origin, origin + np.array([1, 3]) * step, scale[:, None])
        far, farther = (values(np.linspace(1, 2, 16) * at).max() for at in (_REMOTE, _REMOTE**2))
        if farther > max(far, scale.max()) * max(_REMOTE ** (0.999 * order), 10):
            raise ValueError(
                f"coefficient grows at least like |x − y|^{order:g} at infinity, so the integral "
                "beyond the mesh diverges. Bound it, or use a horizon or a larger s."
            )
        spans = fitted.TAIL_SPANS
        settling = [settling_tail(order, 0, last=n) for n in counts if n <= 64]
        settling += [settling_tail(order, n, span) for span in spans for n in counts if n >= 6]
        averaging = [
            averaging_tail(order, n, span) for span in spans[:3] for n in counts if n >= 16
        ]
        # Two very fine rules agree with each other only if their kind suits the coefficient.
        first, second = (settling_tail(order, n, span) for n, span in _FINEST_SETTLING)
        finest = [(settling, first, second)]
        for span in spans[1:3]:
            first, second = (averaging_tail(order, _FINEST_RAY, k * span) for k in (1, 0.7))
            finest.append((averaging, first, second))
        allowed, results = _allowed_error(self._tol, means.coefficient.dim), []
        for rules, first, second in finest:
            exact = integral(first)
            size = np.maximum(scale, exact)
            results.append((np.abs(integral(second) - exact) / size, exact, size, rules))
            if results[-1][0].max() <= allowed:
                break
        doubt, exact, size, rules = min(results, key=lambda result: result[0].max())
        rules, errors = sorted(rules, key=lambda rule: len(rule.points)), []
        for rule in rules:
            errors.append(np.maximum(np.abs(integral(rule) - exact) / size, doubt))
            if errors[-1].max() <= allowed:
                break
        return rules, errors

    def across_facets(self) -> tuple[float, float]:
        """As y crosses a facet, its ray turns. The smooth length of the mean, and what is rough."""
        means, probes = self._means, self._probes
        facets, rule = probes.region.facets, self.for_length(0.0)
        if facets.shape[1] == 1:
            return math.inf, 0.0
        rounds = max(2, 4 * fitted.PROBED_PAIRS // len(facets))
        corners = probes.region.points[probes.random.permuted(np.tile(facets, (rounds, 1)), axis=1)]
        middles = corners.mean(axis=1)
        start, end = (middles + 0.999 * (corners[:, k] - middles) for k in range(2))
        cells = np.repeat(probes.random.choice(probes.omega, rounds), len(facets))
        cells[: len(facets)] = probes.nearest_in_omega(middles[: len(facets)])
        chords = facing(start, end, probes.centres[cells], probes.scales[cells])
        chords = chords.within(means.coefficient.horizon)
        if not len(chords.scale):
            return math.inf, 0.0

        def mean(y: np.ndarray, x: np.ndarray) -> np.ndarray:
            flat = x.reshape(3, -1), y.reshape(3, -1)
            return means.along_rays(*flat, distance(*flat), rule).reshape(x.shape[1:])

        # Terms below the rule's own error say nothing about the coefficient.
        lengths, last = smooth_lengths(mean, chords, 10 * max(self._tol, self.error), 0)
        return float(lengths.min()), float(last.mean())


class TouchingRules:
    """Rules in σ and t for each kind of pair.

    Args:
        lengths: Each cell's smooth length, which tells where to try the rules.
        rays: `None` if no pair reaches beyond the mesh.

    Attributes:
        feet, scale_counts: By the kind of pair.
        error: The largest on the trial pairs, relative to the mean.
    """

    def __init__(
        self,
        means: Means,
        probes: CellProbes,
        lengths: np.ndarray,
        rays: RayRules | None,
        tol: float,
    ) -> None:
        self._means, self._probes, dim = means, probes, means.coefficient.dim
        self._allowed, self.error = _allowed_error(tol, dim), 0.0
        self.feet: dict[PairKind, MeanRule] = {}
        self.scale_counts: dict[PairKind, int] = {}
        omega, third = probes.omega, fitted.PROBED_PAIRS // 3
        hardest = omega[np.argsort(lengths[omega] / probes.radii[omega], kind="stable")[:third]]
        largest = omega[np.argsort(-probes.radii[omega], kind="stable")[:third]]
        cells = np.unique(np.r_[hardest, largest, probes.random.choice(omega, third)])
        cells = np.resize(cells, fitted.PROBED_PAIRS)  # those of a small mesh are tried repeatedly
        at_vertices = self._pairs_at_vertices(cells)
        for shared in range(1, dim + 2):
            kind, facet_kind = PairKind(dim, False, shared), PairKind(dim, True, shared)
            self.scale_counts[kind] = self._scale_count(kind, *at_vertices, 0.0, None)
            self.feet[kind] = self.feet[facet_kind] = self._feet(kind, cells)
            self.scale_counts[facet_kind] = self.scale_counts[kind]
            if rays is not None and shared <= dim and (at_facets := self._pairs_at_facets()):
                count = self._scale_count(facet_kind, *at_facets, rays.for_length(0.0))
                self.scale_counts[facet_kind] = max(count, self.scale_counts[kind])

    def _pairs_at_vertices(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """σ at each vertex of the cells, x across the cell from it, and y across another."""
        probes, vertices = self._probes, self._probes.region.cells
        order = probes.random.permutation(len(vertices))
        some_cell = np.empty(len(probes.region.points), int)
        some_cell[vertices[order]] = order[:, None]
        shared = vertices[cells].ravel()
        foot, stretch = probes.region.points[shared], 1 + 0.9 / self._means.coefficient.dim
        x = foot + stretch * (np.repeat(probes.centres[cells], vertices.shape[1], axis=0) - foot)
        y = foot + 0.99 * stretch * (probes.centres[some_cell[shared]] - foot)
        return foot.T, x.T, y.T

    def _pairs_at_facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None:
        """The same with y on a facet that touches Ω, and the coefficient near x = y there."""
        probes, region = self._probes, self._probes.region
        cell_at = np.full(len(region.points), -1)
        cell_at[region.cells[probes.omega]] = probes.omega[:, None]
        facets, corners = np.nonzero(cell_at[region.facets] >= 0)
        if not len(facets):
            return None
        some = probes.random.permutation(len(facets))[: fitted.PROBED_PAIRS // 8]
        shared = region.facets[facets[some], corners[some]]
        foot, cells = region.points[shared], cell_at[shared]
        x = foot + (1 + 0.9 / self._means.coefficient.dim) * (probes.centres[cells] - foot)
        y = region.points[region.facets[facets[some]]].mean(axis=1)
        return foot.T, x.T, y.T, probes.scales[cells]

    def _scale_count(
        self, kind: PairKind, foot: np.ndarray, x: np.ndarray, y: np.ndarray,
        least: np.ndarray | float, ray_rule: RayRule | None,
    ) -> int:  # fmt: skip
        feet, r = MeanRule(foot[..., None], np.ones(1)), distance(x, y)

        def mean(count: int) -> np.ndarray:
            return self._means.over_touching(x, y, r, kind, feet, count, ray_rule)

        count, error = _converged(fitted.SCALE_COUNTS, _FINEST_SCALES, mean, least, self._allowed)
        self.error = max(self.error, error)
        return count

    def _feet(self, kind: PairKind, cells: np.ndarray) -> MeanRule:
        """Tried with x and y near two corners of the cell that holds the shared face."""
        probes = self._probes
        # A mesh orders the corners by position, so its first faces would favour some directions.
        shuffled = probes.random.random(probes.corners[cells].shape[:2]).argsort(axis=1)
        corners, centres = probes.corners[cells[:, None], shuffled], probes.centres[cells]
        x, y = ((0.9 * corners[:, k] + 0.1 * centres).T for k in (0, -1))
        face, r = corners[:, : kind.shared].transpose(2, 0, 1), distance(x, y)

        def mean(degree: int) -> np.ndarray:
            shapes, weights = simplex_rule(kind.shared, degree)
            feet = MeanRule(face @ shapes, weights)
            return self._means.over_touching(x, y, r, kind, feet, min(self.scale_counts[kind], 4))

        degree, error = _converged(fitted.FOOT_DEGREES, _FINEST_FEET, mean, 0.0, self._allowed)
        self.error = max(self.error, error)
        return MeanRule(*simplex_rule(kind.shared, degree))
