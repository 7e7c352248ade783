"""The far pairs of clusters: the kernel between their skeletons, checked at other points."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_nonlocal.assembly.general.kernel import Kernel
from dolfinx_nonlocal.assembly.general.skeletons import Basis, Skeleton, by_first
from dolfinx_nonlocal.assembly.general.survey import Survey
from dolfinx_nonlocal.assembly.plan.accuracy import Accuracy
from dolfinx_nonlocal.assembly.plan.plan import ranges
from dolfinx_nonlocal.support.calibration import integral as fitted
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


def couple(
    clusters: np.ndarray, pairs: np.ndarray, skeletons: dict[int, Skeleton], basis: Basis,
    kernel: Kernel, survey: Survey, tol: float,
) -> Couplings:  # fmt: skip
    """A pair that fails the check is split, and its parts are tried in its place."""
    tiers, lefts, radii = (clusters[name].tolist() for name in ("tier", "left", "radius"))
    waiting = [partners.tolist() for partners in by_first(pairs, len(clusters))]
    allowance = max(tol * fitted.CHECK_ALLOWANCE[kernel.dim - 1], fitted.LEAST_ALLOWANCE)
    directions = (False,) if survey.is_symmetric else (False, True)
    blocks: list[dict[int, tuple[np.ndarray, np.ndarray]]] = [{} for _ in directions]
    refused = []
    for a in skeletons:  # parents before their children
        accepted, tables = [], []
        while partners := waiting[a]:
            waiting[a], others = [], [skeletons[b] for b in partners]
            tried = [_tried(kernel, skeletons[a], others, swap, survey.mean) for swap in directions]
            passes = np.max([errors for _, errors in tried], axis=0) <= allowance
            accepted.append(np.compress(passes, partners))
            kept = np.repeat(passes, basis.sizes[partners])
            tables.append([table[:, kept] for table, _ in tried])
            for b in np.compress(~passes, partners).tolist():
                if tiers[a] and (not tiers[b] or radii[a] >= radii[b]):
                    waiting[lefts[a]].append(b)
                    waiting[lefts[a] + 1].append(b)
                elif tiers[b]:
                    waiting[a] += [lefts[b], lefts[b] + 1]
                else:
                    refused.append((a, b))
        if accepted:
            coupled = np.concatenate(accepted)
            columns = ranges(basis.starts[coupled], basis.sizes[coupled])
            for of_direction, parts in zip(blocks, zip(*tables)):
                of_direction[a] = np.hstack(parts), columns
    matrices = [basis.stacked(part, int(basis.sizes.sum())) for part in blocks]
    return Couplings(matrices[0], matrices[-1], np.array(refused, np.int32).reshape(-1, 2))


def _tried(
    kernel: Kernel, one: Skeleton, others: list[Skeleton], swap: bool, least_size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel between the skeletons, and for each of the others the relative error."""

    def table(here: np.ndarray, there: list[np.ndarray]) -> np.ndarray:
        joined = np.hstack(there)
        return kernel.table(joined, here).T if swap else kernel.table(here, joined)

    couplings = table(one.points, [other.points for other in others])
    exact = table(one.check_points, [other.check_points for other in others])
    halfway, first, parts = one.check_weights.T @ couplings, 0, []
    for other in others:
        parts.append(
            halfway[:, first : (first := first + len(other.transfer))] @ other.check_weights
        )
    widths = np.array([part.shape[1] for part in parts])
    errors, sizes = (
        np.sqrt(np.add.reduceat((values**2).mean(axis=0), np.cumsum(widths) - widths) / widths)
        for values in (np.hstack(parts) - exact, exact)
    )
    return couplings, errors / np.maximum(sizes, max(least_size, np.finfo(float).tiny))
