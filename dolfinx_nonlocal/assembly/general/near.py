"""The near pairs of clusters, cell by cell."""

import itertools
import math

import numpy as np
from scipy import sparse

from dolfinx_nonlocal.assembly.general.faces import RADIAL, FacePairs, Integrals, integrate
from dolfinx_nonlocal.assembly.general.ladders import allowance
from dolfinx_nonlocal.assembly.general.survey import Survey
from dolfinx_nonlocal.assembly.plan.plan import ranges, runs
from dolfinx_nonlocal.spaces.halo import compacted
from dolfinx_nonlocal.support.calibration import integral as fitted


class NearIntegrator:
    """Integrates pairs of cells. For a symmetric kernel it gives H, where the matrix is H + Hᵀ.

    Attributes:
        sizes, errors: For each cell, those of `Integrals`, summed over its pairs so far.
    """

    def __init__(self, survey: Survey) -> None:
        self._kernel, self._cells, self._survey = survey.kernel, survey.cells, survey
        self._allowance = allowance(survey.tol, survey.kernel.dim)
        self.sizes, self.errors = np.zeros((2, len(survey.cells.volumes)))

    def matrix(self, clusters: np.ndarray, pairs: np.ndarray, size: int) -> sparse.csr_array:
        """From unordered pairs of clusters, shape (n, 2), in the order of the first ones' cells."""
        starts, counts = clusters["start"], clusters["stop"] - clusters["start"]
        blocks = []
        for run in runs(pairs, counts[pairs].prod(axis=1), fitted.PAIRS_AT_ONCE):
            a, b = run.T
            partners = np.repeat(b, counts[a])  # one for each cell of a
            first = np.repeat(ranges(starts[a], counts[a]), counts[partners])
            second = ranges(starts[partners], counts[partners])
            once = np.repeat(a != b, counts[a] * counts[b]) | (first <= second)
            first, second = first[once], second[once]
            blocks.append(self._block(first, second))
            if not self._survey.is_symmetric and (differ := first != second).any():
                blocks.append(self._block(second[differ], first[differ]))
        if not blocks:
            return sparse.csr_array((size, size))
        values, rows, columns = map(np.concatenate, zip(*blocks))
        blocks.clear()
        return sparse.csr_array((values, (rows, columns)), (size, size))

    def _block(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
        """The values, rows and columns for x in the `first` cells and y in the `second`."""
        of_first, of_second = self._cells.rows.take(first, 1), self._cells.rows.take(second, 1)
        (rows, of_x), (columns, of_y) = compacted(of_first), compacted(of_second)
        block = np.zeros(len(rows) * len(columns))
        # Whether corner i of the first cell is corner j of the second, shape (i, j, pairs).
        same = of_first[:, None] == of_second
        shared_counts = same.sum(axis=(0, 1), dtype=np.int8)
        for shared in range(len(same) + 1):
            chosen = np.flatnonzero(shared_counts == shared)
            if not len(chosen):
                continue
            a, b = first[chosen], second[chosen]
            x, y = self._cells.corners.take(a, 2), self._cells.corners.take(b, 2)
            i, j = of_x.take(chosen, 1), of_y.take(chosen, 1)
            if shared:
                # The shared corners go first. Both cells list them in the same, ascending order.
                orders = [
                    np.argsort(~same[..., chosen].any(axis=k), 0, stable=True) for k in (1, 0)
                ]
                x, y = (np.take_along_axis(p, order[None], 1) for p, order in zip((x, y), orders))
                i, j = (np.take_along_axis(p, order, 0) for p, order in zip((i, j), orders))
            found = self._touching(a, b, x, y, shared) if shared else self._apart(a, b, x, y)
            places = (i * np.int64(len(columns)))[:, None] + j
            block += np.bincount(places.ravel(), found.moments.ravel(), len(block))
            for cells in (a, b) if self._survey.is_symmetric else (a,):
                np.add.at(self.sizes, cells, found.sizes)
                np.add.at(self.errors, cells, found.errors)
        filled = np.flatnonzero(block)
        return block[filled], rows[filled // len(columns)], columns[filled % len(columns)]

    def _apart(self, a: np.ndarray, b: np.ndarray, x: np.ndarray, y: np.ndarray) -> Integrals:
        weights = self._cells.volumes[a] * self._cells.volumes[b]
        rungs = np.zeros((3, len(a)), np.int32)
        pairs = FacePairs(0, x, y, weights, self._survey.mean * weights, rungs)
        return integrate(self._kernel, pairs, self._allowance)

    def _touching(
        self, a: np.ndarray, b: np.ndarray, x: np.ndarray, y: np.ndarray, shared: int
    ) -> Integrals:
        """The sum over the deals, each of which hands every shared corner to one of the cells."""
        survey, size = self._survey, self._kernel.dim + 1
        volumes = self._cells.volumes[a] * self._cells.volumes[b]
        neighbourly = fitted.TOUCHING_SHARE * np.minimum(survey.own_sizes[a], survey.own_sizes[b])
        least_sizes = np.maximum(survey.mean * volumes, neighbourly) / 2**shared
        total = Integrals(np.zeros((size, size, len(a))), *np.zeros((2, len(a))))
        for to_second in itertools.product((False, True), repeat=shared):
            if shared == size and survey.is_symmetric and to_second[0]:
                continue  # the mirror image of another deal, which Hᵀ supplies
            faces = [
                [k for k in range(size) if k >= shared or to_second[k] == side] for side in (0, 1)
            ]
            if not all(faces):
                continue
            i, j = ([*range(shared), *face] for face in faces)
            factor = math.factorial(size - 1) ** 2 / math.prod(
                math.factorial(count - 1) for count in (shared, *map(len, faces))
            )
            rungs = np.zeros((3, len(a)), np.int32)
            rungs[RADIAL] = np.maximum(survey.radial_rungs[a], survey.radial_rungs[b])
            pairs = FacePairs(shared, x[:, i], y[:, j], factor * volumes, least_sizes.copy(), rungs)
            found = integrate(self._kernel, pairs, self._allowance)
            for (k, row), (m, column) in itertools.product(enumerate(i), enumerate(j)):
                total.moments[row, column] += found.moments[k, m]
            total.sizes[:] += found.sizes
            total.errors[:] += found.errors
        return total
