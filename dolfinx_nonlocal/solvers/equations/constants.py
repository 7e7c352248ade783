"""Constants that may be added to u, as where nothing holds a free body.

Only the Jacobian at the iterate tells. Where it ignores a constant, a spring on one unknown makes
it regular, so that every preconditioner serves. The part of the residual that no step can then
remove is set aside, as a uniform load. In the end that *imbalance* must be negligible.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree

from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.linalg.krylov import linear_solver
from dolfinx_nonlocal.linalg.matrix import Product
from dolfinx_nonlocal.linalg.sums import Sum
from dolfinx_nonlocal.solvers.equations.term import Term
from dolfinx_nonlocal.spaces.boundary import connected_groups
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import warn
from dolfinx_nonlocal.support.parallel import concatenate_ranks, largest_over_ranks, sum_over_ranks

_ROUNDING = 1e-13  # of a row's sum, beside the sizes of its entries
_TINY = np.finfo(float).tiny
IDLE_G = 'With boundary="neumann", g acts only on the cells of dirichlet=. Mark some, or drop g.'


@dataclass(frozen=True)
class FreeConstants:
    """Arrays have the shape (constants, this rank's rows). The methods are collective.

    Attributes:
        shifts: What may be added to the unknowns.
        tests: The combinations of equations that the Jacobian's rows cancel in.
        loads: Uniform over Ω, each in the equations of its constant, with test·load = 1.
        masses: The integral of each row's basis function over Ω.
    """

    space: Space
    shifts: np.ndarray
    tests: np.ndarray
    loads: np.ndarray
    masses: np.ndarray

    def imbalances(self, residual: np.ndarray) -> np.ndarray:
        return sum_over_ranks(self.space.comm, self.tests @ residual)

    def balanced(self, residual: np.ndarray) -> np.ndarray:
        return residual - self.imbalances(residual) @ self.loads

    def centring(self, values: np.ndarray) -> np.ndarray:
        """The shift that gives these values at the unknowns the mean zero over Ω."""
        sums = sum_over_ranks(
            self.space.comm, (self.shifts * self.masses) @ np.c_[values, self.shifts.T]
        )
        return -np.linalg.solve(sums[:, 1:], sums[:, 0]) @ self.shifts

    def balancing(
        self, k: int, residual_after: Callable[[np.ndarray], np.ndarray], scale: float, most: float
    ) -> np.ndarray | None:
        """A multiple of shift k, up to `most`, that removes its imbalance; `None` if none does.

        The Jacobian may ignore a constant by chance, as that of u³ does at 0.
        """

        def imbalance(amount: float) -> float:
            return self.imbalances(residual_after(amount * self.shifts[k]))[k]

        first, sizes = imbalance(0), scale * 4.0 ** np.arange(-25, 26)
        for amount in (sign * size for size in sizes[sizes <= most] for sign in (1, -1)):
            if 0 < abs(there := imbalance(amount)) < 1e-30 * abs(first):
                return None  # it only tends to 0, as that of exp(u) does, until it underflows
            if math.isfinite(there) and np.sign(there) != np.sign(first):
                root = optimize.brentq(imbalance, 0, amount, xtol=_TINY, rtol=1e-12, disp=False)
                return root * self.shifts[k]
        return None


class ConstantSearch:
    """Looks among the functions that are constant on each connected piece of Ω."""

    def __init__(self, space: Space) -> None:
        self._space = space

    @cached_property
    def _masses(self) -> np.ndarray:
        space = self._space
        return load_vector(space.domain, 1, 0)[space.own_nodes[space.dof_of_row]]

    @cached_property
    def _pieces(self) -> list[np.ndarray]:
        """Masks over this rank's rows. A row on the collar belongs to the nearest piece."""
        space, geometry = self._space, self._space.domain.geometry
        cells, inside = geometry.cells[geometry.in_omega], np.flatnonzero(geometry.touches_omega)
        labels = connected_groups(cells, len(geometry.points))
        if len(found := np.unique(labels[inside])) == 1:
            return [np.ones(space.unknowns.own_count, bool)]
        points = geometry.points[space.own_nodes[space.dof_of_row]]
        nearest = labels[inside[KDTree(geometry.points[inside]).query(points)[1]]]
        return [nearest == label for label in found]

    def _candidates(self, terms: list[Term]) -> list[tuple[int, np.ndarray]]:
        """Components and masks. A term without a horizon ties all pieces, and to any data."""
        candidates = []
        for k in range(self._space.block_size):
            its = [term for term in terms if term.component == k and not term.traits.is_compact]
            endless = [term for term in its if math.isinf(term.traits.horizon)]
            if all(term.space.is_enclosed for term in its) and not any(map(reaches_data, endless)):
                is_its = self._space.component_of_row == k
                pieces = [is_its] if endless else self._pieces
                candidates += [(k, is_its & piece) for piece in pieces]
        return candidates

    def find(
        self, jacobian: Sum, terms: list[Term], weights: np.ndarray, open_values: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The shifts that the Jacobian ignores, and for each a mask of rows that it alone moves.

        Args:
            jacobian: With one summand for each of the terms.
            terms: Those that act on the unknown.
            weights: As in `Equations`.
            open_values: The unknowns that no equation involves.
        """
        comm, candidates = self._space.comm, self._candidates(terms)
        for _, mask in candidates:
            mask[open_values] = False
        candidates = [(k, mask) for k, mask in candidates if comm.allreduce(int(mask.sum()))]
        if not candidates:
            return np.zeros(0), []
        components, masks = map(np.array, zip(*candidates))
        # A term without a horizon is known to ignore them, also where compression would blur that.
        parts: list[Product] = (
            [] if jacobian.sparse_part is None else [jacobian.sparse_part.product]
        )
        for term, summand in zip(terms, jacobian.summands):
            if term.traits.is_compact or math.isfinite(term.traits.horizon):
                parts.append(summand.product)
        images = np.array([sum((f(1.0 * mask) for f in parts), 0.0 * mask) for mask in masks])

        # Each rank's triangular factor has the same null space as its rows.
        scaled = np.nan_to_num(images / (weights.sum(axis=1) + _TINY), nan=1).T
        factor = np.linalg.qr(np.r_[scaled, np.zeros((len(masks), len(masks)))], "r")
        _, sizes, directions = np.linalg.svd(concatenate_ranks(comm, factor), full_matrices=False)
        free = directions[sizes <= _ROUNDING * math.sqrt(jacobian.partition.count)]
        if not len(free):
            return np.zeros(0), []
        pivots = linalg.qr(free, mode="r", pivoting=True)[1][: len(free)]
        free = np.linalg.solve(free[:, pivots], free)
        free[np.abs(free) < 1e-9] = 0
        # Components have their own units, so each row must also cancel among those that move.
        excess = np.abs(free @ images) - 1e3 * _ROUNDING * np.abs(free) @ weights.T[components]
        is_free = largest_over_ranks(comm, *excess) <= 0
        return free[is_free] @ masks, list(masks[pivots[is_free]])

    def held(
        self, jacobian: Sum, terms: list[Term], shifts: np.ndarray, masks: list[np.ndarray],
        stiffness: np.ndarray,
    ) -> tuple[Sum, FreeConstants | None]:  # fmt: skip
        """The Jacobian with a spring for each shift from `find`, and what goes with them."""
        space, rows = self._space, jacobian.partition
        # A constant's equation is the one in which its component's term stands.
        equations = list(range(space.block_size))
        for term in terms:
            other, k = equations.index(term.equation), term.component or 0
            equations[k], equations[other] = equations[other], equations[k]
        row_at = space.spread(np.arange(rows.own_count), -1)[equations][space.is_unknown]
        row_at = np.where(row_at < 0, np.arange(rows.own_count), row_at)

        pulls, held = np.zeros_like(shifts), jacobian
        for pull, mask in zip(pulls, masks):
            sizes = space.comm.allgather((self._masses * mask).max(initial=0))
            own = np.argsort(self._masses * mask)[-1:][: int(np.argmax(sizes) == space.comm.rank)]
            pull[own] = stiffness[row_at[own]]
            held = held.plus_rows(rows.sparse_rows(row_at[own], own, pull[own]))
        tests = shifts
        if not jacobian.is_symmetric:
            solver = linear_solver(space, None, held, rtol=1e-12)
            solutions = [solver.solve(pull, transposed=True) for pull in pulls]
            if any(solution is None for solution in solutions):
                return held, None
            tests = np.array(solutions)
        loads = np.array([np.bincount(row_at, x * self._masses, rows.own_count) for x in shifts])
        tests = np.linalg.pinv(sum_over_ranks(space.comm, tests @ loads.T)) @ tests
        return held, FreeConstants(space, shifts, tests, loads, self._masses)


def reaches_data(term: Term) -> bool:
    """Whether a pair joins an unknown to a datum, for a term on an enclosed space."""
    space = term.space
    is_datum = space.row_of_node < 0
    if math.isinf(term.traits.horizon) or not is_datum.any():
        return bool((is_datum & (space.touches_omega | (not term.traits.regional))).any())
    sums = term.matrix.product(np.ones(space.unknowns.own_count))
    largest_sum, largest_entry = largest_over_ranks(space.comm, abs(sums), term.matrix.diagonal())
    return bool(largest_sum > 1e3 * _ROUNDING * largest_entry)


def warn_of_idle_data(term: Term, has_local_links: bool) -> None:
    """If the g of a term on an enclosed space cannot act, nor a local form on the collar."""
    if not (term.space.row_of_node < 0).any():
        if term.g.any():
            warn(IDLE_G)
    elif not (has_local_links or reaches_data(term)):
        warn(
            f"No pair of {term.operator} joins Ω to the cells of dirichlet=, so g does not hold u. "
            "Mark cells that touch Ω, or that lie within the horizon."
        )
