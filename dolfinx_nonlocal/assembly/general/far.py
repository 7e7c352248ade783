"""The far pairs of clusters: the kernel between their skeletons, checked at other points.

A pair that fails the check is split, and its parts are tried in its place. A ridge or a bump of the
kernel can slip between the check points of a pair that holds only its edge. So a pair that fails
grossly takes its neighbours with it, and the feature is followed to its end.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from dolfinx_nonlocal.assembly.general.skeletons import Basis, FittedSkeleton
from dolfinx_nonlocal.assembly.general.survey import Survey
from dolfinx_nonlocal.assembly.plan.accuracy import Accuracy
from dolfinx_nonlocal.assembly.plan.plan import ranges
from dolfinx_nonlocal.support.calibration import integral as fitted
from dolfinx_nonlocal.support.parallel import concatenate_ranks, on_any_rank, raising_together
from dolfinx_nonlocal.support.simd.compiler import Record


class TrialAccuracy(Accuracy):
    """Makes the plan offer closer pairs as far, since each is checked before it is used."""

    @property
    def skeleton_cells(self) -> int:
        return fitted.SKELETON_CELLS[self.dim - 1]

    def criteria(self) -> Record:
        criteria = super().criteria()
        criteria.cluster_clearance = fitted.CLUSTER_CLEARANCE[self.dim - 1]
        criteria.element_clearance = fitted.ELEMENT_CLEARANCE
        return criteria


@dataclass(frozen=True)
class Couplings:
    """The kernel between the points of all skeletons is `forth` + `back`ᵀ.

    Attributes:
        forth, back: k(x, y) and k(y, x), for x in the first cluster of a pair and y in the second.
        refused: The pairs of clusters of tier 0 that failed the check, shape (n, 2).
    """

    forth: sparse.csr_array
    back: sparse.csr_array
    refused: np.ndarray


class Coupler:
    """Couples pairs of clusters through their skeletons, wherever that reproduces the kernel."""

    def __init__(
        self, clusters: np.ndarray, skeletons: dict[int, FittedSkeleton], survey: Survey
    ) -> None:
        self._clusters, self._skeletons, self._kernel = clusters, skeletons, survey.kernel
        self._cells, self._least_size = survey.cells, max(survey.mean, np.finfo(float).tiny)
        allowance = survey.tol * fitted.CHECK_ALLOWANCE[survey.kernel.dim - 1]
        self._allowance = max(allowance, fitted.LEAST_ALLOWANCE)
        self._directions = (False,) if survey.is_symmetric else (False, True)
        # For each first cluster: the partners to try, and the accepted ones with their tables.
        self._waiting = defaultdict[int, list[int]](list)
        self._accepted: dict[int, dict[int, tuple[np.ndarray, ...]]] = {a: {} for a in skeletons}
        self._refused: list[tuple[int, int]] = []

    def couple(self, comm: MPI.Comm, pairs: np.ndarray, basis: Basis) -> Couplings:
        """From this rank's far pairs, shape (n, 2). Collective."""
        for a, b in pairs.tolist():
            self._waiting[a].append(b)
        gross = _as_pairs([])
        while on_any_rank(comm, self._waiting):
            with raising_together(comm):
                found = self._try_waiting()
            gross = np.r_[gross, concatenate_ranks(comm, found)]
            for a, b in self._accepted_beside(gross).tolist():
                del self._accepted[a][b]
                self._split(a, b)

        blocks: list[dict[int, tuple[np.ndarray, np.ndarray]]] = [{} for _ in self._directions]
        for a in self._skeletons:
            if tables := self._accepted.pop(a):
                columns = ranges(basis.starts[list(tables)], basis.sizes[list(tables)])
                for of_direction, parts in zip(blocks, zip(*tables.values())):
                    of_direction[a] = np.hstack(parts), columns
        matrices = [basis.stacked(part, int(basis.sizes.sum())) for part in blocks]
        return Couplings(matrices[0], matrices[-1], _as_pairs(self._refused))

    def _try_waiting(self) -> np.ndarray:
        """Accept or split the waiting pairs and their parts. Returns those that fail grossly."""
        gross = []
        for a, one in self._skeletons.items():  # parents before their children
            while partners := self._waiting.pop(a, None):
                others = [self._skeletons[b] for b in partners]
                tables, errors = zip(*(self._tried(one, others, swap) for swap in self._directions))
                for b, error, of_pair in zip(partners, np.max(errors, axis=0), zip(*tables)):
                    if error <= self._allowance:
                        self._accepted[a][b] = of_pair
                        continue
                    self._split(a, b)
                    if error > fitted.GROSS_FAILURE * self._allowance:
                        gross.append((a, b))
        return _as_pairs(gross)

    def _split(self, a: int, b: int) -> None:
        one, other = self._clusters[a], self._clusters[b]
        if one["tier"] and (not other["tier"] or one["radius"] >= other["radius"]):
            for child in range(one["left"], one["left"] + 2):
                self._waiting[child].append(b)
        elif other["tier"]:
            self._waiting[a] += range(other["left"], other["left"] + 2)
        else:
            self._refused.append((a, b))

    def _tried(
        self, one: FittedSkeleton, others: list[FittedSkeleton], swap: bool
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """For each of the others, the kernel between the skeletons, and the relative error."""

        def table(here: np.ndarray, there: np.ndarray) -> np.ndarray:
            return self._kernel.table(there, here).T if swap else self._kernel.table(here, there)

        joined, first = table(one.points, np.hstack([other.points for other in others])), 0
        couplings = [joined[:, first : (first := first + len(each.transfer))] for each in others]
        halfway = np.hstack([part @ each.check_weights for part, each in zip(couplings, others)])
        there = np.hstack([other.check_points for other in others])
        squares, height = np.zeros((2, there.shape[1])), one.check_points.shape[1]
        step = max(fitted.CHECK_POINTS, fitted.BATCH // there.shape[1])
        for start in range(0, height, step):
            exact = table(one.check_points[:, start : start + step], there)
            misfit = one.check_weights[:, start : start + step].T @ halfway - exact
            squares += [np.einsum("ij,ij->j", values, values) for values in (misfit, exact)]
        widths = np.array([other.check_points.shape[1] for other in others])
        sums = np.add.reduceat(squares, np.cumsum(widths) - widths, axis=1)
        errors, sizes = np.sqrt(sums / (height * widths))
        with np.errstate(over="ignore"):  # the kernel may be 0 at all samples
            return couplings, errors / np.maximum(sizes, self._least_size)

    def _accepted_beside(self, failed: np.ndarray) -> np.ndarray:
        """The accepted pairs that touch one of these on both sides, and are at least as large.

        Those of tier 0 are left out: their check points lie so close that nothing slips through.
        """
        accepted = _as_pairs((a, b) for a, partners in self._accepted.items() for b in partners)
        accepted = accepted[self._clusters["tier"][accepted].any(axis=1)]
        if not (len(failed) and len(accepted)):
            return _as_pairs([])
        marks = sparse.csr_array((np.ones(len(failed), bool), failed.T), self._neighbours.shape)
        is_beside = self._neighbours.T @ (marks + marks.T) @ self._neighbours
        return accepted[is_beside[*accepted.T]]

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        """Entry (a, b) is whether b shares a vertex with a, and is of the same or a higher tier."""
        clusters, rows, used = self._clusters, self._cells.rows, np.array(list(self._skeletons))
        counts = (clusters["stop"] - clusters["start"])[used]
        vertices = rows[:, ranges(clusters["start"][used], counts)].T.ravel()
        places = np.repeat(used, counts * len(rows)), vertices
        shape = len(clusters), rows.max() + 1
        holds = sparse.csr_array((np.ones(len(vertices), bool), places), shape)
        touches = (holds @ holds.T).tocoo()
        touches.data = clusters["tier"][touches.col] >= clusters["tier"][touches.row]
        touches.eliminate_zeros()
        return touches.tocsr()


def _as_pairs(pairs: Iterable[tuple[int, int]]) -> np.ndarray:
    return np.array(list(pairs), np.int32).reshape(-1, 2)
