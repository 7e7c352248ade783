"""The far pairs' part of the energy, the residual and the matrix.

With a symmetric kernel k interpolated on the skeletons, the matrix is ∬ k·δv·δw. It splits into a
term within cells and one that couples them, both from the same k, so constants stay in its null
space. The residual is the frozen matrix applied to u. Kernel values are computed at each use,
which takes about as long as reading them from memory would.
"""

import numpy as np
from mpi4py import MPI
from numpy.lib.stride_tricks import sliding_window_view

from dolfinx_nonlocal.assembly.far_field.basis import NestedBasis
from dolfinx_nonlocal.assembly.far_field.blocks import add_far_blocks
from dolfinx_nonlocal.assembly.kernels.far.cells import CellPoints, add_at_points, add_at_rows
from dolfinx_nonlocal.assembly.kernels.far.sums import FAR_WORK, far_sums
from dolfinx_nonlocal.assembly.kernels.matrices import DenseRows
from dolfinx_nonlocal.assembly.kernels.records import ENERGY, FLUX, STIFFNESS
from dolfinx_nonlocal.assembly.kernels.sums import Sums, lower_products
from dolfinx_nonlocal.assembly.plan.plan import Plan, runs
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.support.parallel import largest_over_ranks, on_any_rank, raising_together
from dolfinx_nonlocal.support.simd.compiler import Record, new_record
from dolfinx_nonlocal.support.threads import in_threads, task_size

_TASK_POINTS = 4e6
# Each channel is a kernel and the power of u in its charges.
_LINEAR = np.array([(STIFFNESS, 1), (STIFFNESS, 0)])
_NONLINEAR = np.array([(ENERGY, 1), (ENERGY, 0), (FLUX, 1), (FLUX, 0), (STIFFNESS, 0)])
_PRODUCT = np.array([(STIFFNESS, 0)])


class FarField:
    """The far field at one function. Collective throughout.

    Skeletons for slightly different heights may choose other points, which is noise that Newton's
    method cannot get below. So `add_to` also serves nearby functions, by Taylor's formula.

    Args:
        comm: All ranks that work on it, also if each has a whole plan.
        values: The function's local values.
        states: The same, as STATE records.
    """

    def __init__(
        self, comm: MPI.Comm, plan: Plan, settings: Record, integrand: Integrand,
        values: np.ndarray, states: np.ndarray, secant_share: float,
    ) -> None:  # fmt: skip
        self._comm, self.plan, self._settings, forest = comm, plan, settings, plan.forest
        self._row_count, self.values, self.secant_share = forest.row_count, values, secant_share
        self._integrand = integrand  # keeps the addresses in the settings alive
        # Each rank sums over its own pairs. With a whole plan it has all skeletons, and leaves its
        # part of the sums at all cells; all that follows is linear in them.
        self.basis = basis = NestedBasis(plan, states)
        self._costs = basis.skeletons.sizes[plan.far].prod(axis=1)
        self._own_pairs = plan.own_items(comm, self._costs)
        self._couplings = self._own_pairs[forest.is_tested[plan.far[self._own_pairs, 1]]]
        self._strengths = np.zeros(len(plan.far))

        size = plan.accuracy.dim + 1
        rows = forest.elements["rows"][basis.cells, :size]
        self._points = CellPoints(rows, np.ascontiguousarray(basis.shapes), basis.cell_places)
        measures = forest.elements["measure"][basis.cells]
        self._weights = self._padded(np.outer(measures, basis.rule_weights))
        self._heights = states["u"][basis.cells, :size]
        # Powers of u are taken about one of its values, so that a large constant costs no digits.
        (baseline,) = -largest_over_ranks(comm, -self._heights[basis.cells < forest.omega_count])
        u = self._padded((self._heights - baseline) @ basis.shapes)
        self._integrate(u, basis.exact_heights - baseline)

    def _by_cell(self, at_points: np.ndarray) -> np.ndarray:
        """A view whose row `cell_places[k]` has the values on the k-th cell."""
        width = len(self.basis.rule_weights)
        if not len(at_points):
            return at_points.reshape(0, width)
        return sliding_window_view(at_points, width, writeable=True)

    def _padded(self, on_cells: np.ndarray) -> np.ndarray:
        """From shape (cells, points of the rule) to the basis's order."""
        at_points = np.zeros(self.basis.cell_point_count)
        self._by_cell(at_points)[self.basis.cell_places] = on_cells
        return at_points

    def _settings_for(self, wants_residual: bool) -> Record:
        settings = self._settings.copy()
        # Rough powers differ between passes, and constants would leave the null space.
        settings.wants_matrix, settings.rough_powers = True, False
        settings.wants_residual, settings.far_secant_share = wants_residual, self.secant_share
        return settings

    def _potentials(
        self, pairs: np.ndarray, channels: np.ndarray, charges: np.ndarray, strengths: np.ndarray
    ) -> np.ndarray:
        """Of these far pairs. Their entries in `strengths` are set too."""
        far, basis = self.plan.far, self.basis
        settings = self._settings_for((channels[:, 0] != STIFFNESS).any())

        def run(task: np.ndarray, state: tuple[np.ndarray, Record]) -> None:
            (sums, work), found = state, np.empty(len(task))
            far_sums(far[task], basis.skeletons, settings, channels, charges, sums, found, work)
            strengths[task] = found

        with raising_together(self._comm):
            shape = len(channels), basis.point_count
            costs = self._costs[pairs]
            tasks = runs(pairs, costs, task_size(costs.sum(), _TASK_POINTS))
            first, *others = in_threads(tasks, run, lambda: (np.zeros(shape), new_record(FAR_WORK)))
        for potentials, _ in others:
            first[0][:] += potentials
        return first[0]

    def _integrate(self, u: np.ndarray, exact_heights: np.ndarray) -> None:
        """Expand (u(x) − u(y))² and u(x) − u(y), which leaves kernel sums of 1, u and u²."""
        basis, weights, linear = self.basis, self._weights, self._integrand.linear
        channels, powers = _PRODUCT, [weights]
        if self._settings.wants_residual:
            channels = _LINEAR if linear else _NONLINEAR
            powers += [weights * u, weights * u * u]
        charges = basis.charges(np.array(powers))
        for power, row in enumerate(charges):
            row[: len(basis.exact_weights)] = basis.exact_weights * exact_heights**power
        potentials = self._potentials(self._own_pairs, channels, charges, self._strengths)
        self._energy, self._residual = 0.0, np.zeros(self._row_count)
        if self._settings.wants_residual:
            energy = float(charges[2] @ potentials[1] - charges[1] @ potentials[0])
            self._energy = energy if linear else 2 * energy
        at_points = basis.potentials(potentials if linear else potentials[2:])
        self._stiffness = at_points[-1].copy()
        if self._settings.wants_residual:
            self._residual = self._tested(u * at_points[1] - at_points[0])

    def add_to(self, sums: Sums, states: np.ndarray) -> None:
        """Add this rank's part. These states may differ from its own a little, at the unknowns."""
        change, product = np.zeros((2, self._row_count + 1))  # the last is for the row −1
        heights = states["u"][self.basis.cells, : len(self.basis.shapes)]
        change[self._points.rows] = heights - self._heights
        change, product = change[:-1], product[:-1]
        if on_any_rank(self._comm, change.any()):
            product = self._tested(self._stiffness * self._at_points(change))
            product -= self.coupling(change)
        sums.energy += self._energy + float(change @ (self._residual + product / 2))
        sums.residual += self._residual + product
        sums.unresolved += self.basis.unresolved
        if len(sums.within_cells):
            basis, inside = self.basis, self.basis.cells < len(sums.within_cells)
            stiffness = self._by_cell(self._weights * self._stiffness)[basis.cell_places[inside]]
            terms = np.tensordot(stiffness, 2 * lower_products(basis.shapes), 1)
            sums.within_cells[basis.cells[inside]] += terms

    def _at_points(self, x: np.ndarray) -> np.ndarray:
        at_points = np.zeros(self.basis.cell_point_count)
        add_at_points(self._points, x, at_points)
        return at_points

    def _tested(self, at_points: np.ndarray) -> np.ndarray:
        """Twice the integral against each basis function, over this rank's cells."""
        integrals = np.zeros(self._row_count)
        add_at_rows(self._points, self._weights * at_points, integrals)
        return 2 * integrals

    def coupling(self, x: np.ndarray) -> np.ndarray:
        """This rank's part of Cx, at the forest's rows. The matrix is the terms in cells less C."""
        at_points = self._at_points(x)
        at_points *= self._weights
        charges, unused = self.basis.charges(at_points[None]), np.empty_like(self._strengths)
        potentials = self._potentials(self._couplings, _PRODUCT, charges, unused)
        return self._tested(self.basis.potentials(potentials)[0])

    def add_couplings(self, dense: DenseRows) -> None:
        """Add −C as terms of the half matrix H. The plan must be whole; no rank communicates."""
        add_far_blocks(self.plan, self.basis, self._settings_for(False), dense)

    def strengths(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's far pairs with unknowns on both sides, and for each the sum of its C."""
        return self.plan.far[self._couplings], 2 * self._strengths[self._couplings]
