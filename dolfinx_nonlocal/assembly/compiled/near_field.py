"""Run the kernel for near pairs over a rank's leaves, in threads."""

from collections.abc import Callable

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.driver import integrate_leaves, new_workspace
from dolfinx_nonlocal.assembly.kernels.near.leaf import NearPairs
from dolfinx_nonlocal.assembly.kernels.near.output import SparseRows
from dolfinx_nonlocal.assembly.kernels.records import FLUX, STIFFNESS
from dolfinx_nonlocal.assembly.kernels.sums import Sums, lower_products, summed_by_row
from dolfinx_nonlocal.assembly.plan.plan import Plan, runs
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.support.calibration.costs import TASK_COST
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.simd.compiler import Record
from dolfinx_nonlocal.support.simplex import LOWEST_DEGREE, simplex_rule
from dolfinx_nonlocal.support.threads import in_threads


class _Worker:
    """The scratch space and the sums of one thread."""

    def __init__(self, plan: Plan, states: np.ndarray, settings: Record) -> None:
        self._settings, self._energy = settings, 0.0
        self._near = NearPairs(
            plan.forest.elements, states, plan.forest.clusters, plan.partner_starts, plan.partners,
            plan.accuracy.rules,
        )  # fmt: skip
        self._scratch, self._output, self._chunk = new_workspace(
            plan.accuracy.dim + 1, plan.forest.row_count, plan.forest.tested_count,
            int(plan.met.max(initial=0)), settings.wants_matrix,
        )  # fmt: skip

    def integrate(self, leaves: np.ndarray, add: Callable[[SparseRows], object]) -> None:
        rows, starts, columns, values = self._chunk
        while True:
            done, used, energy = integrate_leaves(
                leaves, self._near, self._settings, self._scratch, self._output, self._chunk
            )
            leaves, self._energy, end = leaves[done:], self._energy + energy, starts[used]
            if used:
                add(SparseRows(rows[:used], starts[: used + 1], columns[:end], values[:end]))
            if not len(leaves):
                return

    def sums(self) -> Sums:
        """With the sums at the points of distant cells tested by those cells' basis functions."""
        residual, within_cells, at_points, *_ = self._output
        cells, _, size = at_points.shape
        shapes, rows = simplex_rule(size, LOWEST_DEGREE)[0], self._near.elements["rows"]
        residual -= summed_by_row(rows[:cells, :size], at_points[:, FLUX] @ shapes.T, len(residual))
        if self._settings.wants_matrix:
            within_cells += np.tensordot(at_points[:, STIFFNESS], lower_products(shapes), 1)
        return Sums(self._energy, residual, within_cells, int(self._scratch.pair_work.unresolved))


def integrate_near_field(
    plan: Plan, states: np.ndarray, settings: Record, sink: Storage,
    meanwhile: Callable[[], object] | None = None,
) -> Sums:  # fmt: skip
    """This rank's sums. The couplings between cells go to the sink. Collective.

    In a serial run, the calling thread may do something `meanwhile`, before it joins the others.
    """
    rounds = sink.rounds(plan)
    idle: list[_Worker] = []  # from the round before

    def new_worker() -> _Worker:
        try:
            return idle.pop()
        except IndexError:
            return _Worker(plan, states, settings)

    def work(task: np.ndarray, worker: _Worker) -> None:
        worker.integrate(plan.leaves[task], sink.add)
        advance(plan.costs[task].sum())

    advance: Callable[[float], object]
    with progress(sink.comm, "Assembling", plan.costs[np.concatenate(rounds)].sum()) as advance:
        for places in rounds:
            with raising_together(sink.comm):
                tasks = runs(places, plan.costs[places], TASK_COST)
                idle.extend(in_threads(tasks, work, new_worker, meanwhile))
            sink.end_round()
    parts: list[Sums] = []
    in_threads(idle, lambda worker, _: parts.append(worker.sums()), list)
    for part in parts[1:]:
        parts[0].add(part)
    return parts[0]
