"""Dense storage: each rank holds its rows, in memory that PETSc shares."""

import itertools
import math
import threading

import numpy as np

from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.kernels.matrices import (
    DenseRows,
    add_rows,
    add_transpose,
    symmetrise,
)
from dolfinx_nonlocal.assembly.kernels.near.output import SparseRows
from dolfinx_nonlocal.assembly.kernels.sums import matrix_of, sparse_rows
from dolfinx_nonlocal.assembly.plan.ownership import equal_parts
from dolfinx_nonlocal.assembly.plan.plan import Plan
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.assembly.storage.symmetric import SymmetricProduct
from dolfinx_nonlocal.linalg.matrix import Dense
from dolfinx_nonlocal.spaces.halo import Halo
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.support.calibration.linalg import MESSAGE_ENTRIES, PANEL_WIDTH, THREADED_FROM
from dolfinx_nonlocal.support.parallel import exchange_arrays, raising_together
from dolfinx_nonlocal.support.threads import in_threads, thread_count


def add_own_transpose(square: np.ndarray) -> None:
    """Replace H by H + Hᵀ."""
    tasks = thread_count() if len(square) > THREADED_FROM else 1
    in_threads(range(tasks), lambda k, _: symmetrise(square, k, tasks), lambda: None)


class DenseStorage(Storage):
    """The memory has one block for each rank's columns.

    The kernels deliver rows of the half matrix H, so during assembly the own block is stored by
    rows, and so is each *panel* of columns in the others. `finish` then adds the transposed blocks
    from the other ranks in place, and leaves PETSc's order.
    """

    matrix: Dense

    def __init__(self, unknowns: Rows) -> None:
        super().__init__(unknowns)
        self.matrix, self.row_starts = Dense(unknowns, is_symmetric=True), unknowns.starts
        self.columns = self.matrix.columns
        if unknowns.count >= THREADED_FROM:
            self.matrix.faster_product = SymmetricProduct(self.comm, self.row_starts, self.columns)
        own, blocks = self.columns.shape[1], list(itertools.pairwise(self.row_starts))
        panels = [np.arange(first, last, PANEL_WIDTH) for first, last in blocks]
        panels[self.comm.rank] = panels[self.comm.rank][:1]
        firsts = np.concatenate(panels)
        widths = np.diff(firsts, append=len(self.columns))
        strides = np.repeat(widths, widths)
        offsets = np.arange(len(self.columns)) + np.repeat(firsts, widths) * (own - 1)
        self._rows = DenseRows(
            unknowns.own.start, own, offsets.astype(np.uint64), strides.astype(np.uint64),
            self.columns.ravel(),
        )  # fmt: skip
        self._lock = threading.Lock()
        self._foreign: list[list[SparseRows]] = [[] for _ in blocks]  # rows for each other rank

    def _owners(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.row_starts, rows, side="right") - 1

    def rounds(self, plan: Plan) -> list[np.ndarray]:
        """Leaves go to the owner of their rows, as far as that keeps the costs equal."""
        ranks = self.comm.size
        if ranks == 1:
            return super().rounds(plan)
        starts = plan.forest.clusters["start"][plan.leaves]
        rows = plan.forest.elements["rows"][: plan.forest.omega_count].max(axis=1)
        owner = np.maximum(self._owners(np.maximum.reduceat(rows, starts)), 0)
        order = np.argsort(owner, kind="stable")
        worker = np.empty_like(owner)
        worker[order] = equal_parts(plan.costs[order], ranks)
        # Rows for other ranks wait in memory until the round ends. Estimate their entries, and
        # take enough rounds to keep those within two messages.
        cell_is_foreign = self._owners(rows) != np.repeat(worker, np.diff(np.r_[starts, len(rows)]))
        foreign_entries = np.add.reduceat(cell_is_foreign & (rows >= 0), starts) * plan.met / 2
        count = math.ceil(np.bincount(worker, foreign_entries).max() / MESSAGE_ENTRIES / 2) or 1
        mine = np.flatnonzero(worker == self.comm.rank)
        return [mine[k::count] for k in range(count)]

    def begin(self, rows: Halo) -> None:
        assert len(rows.numbers) == self.unknowns.count, "Dense storage takes a whole plan."
        # Also for new memory, whose pages would otherwise be fetched under the lock.
        parts = np.array_split(
            self.columns, thread_count() if len(self.columns) > THREADED_FROM else 1
        )
        in_threads(parts, lambda part, _: part.fill(0), lambda: None)
        self._foreign = [[] for _ in self._foreign]

    def _add_own(self, chunk: SparseRows) -> None:
        with self._lock:
            add_rows(*chunk, self._rows)

    def add(self, chunk: SparseRows) -> None:
        self._add_own(chunk)
        if self.comm.size > 1:
            owners = self._owners(chunk.rows)
            for rank in set(owners.tolist()) - {self.comm.rank}:
                chosen = np.flatnonzero(owners == rank)
                self._foreign[rank].append(
                    sparse_rows(chunk.rows[chosen], matrix_of(chunk, len(self.columns))[chosen])
                )

    def take_far_field(self, far_field: FarField) -> None:
        with raising_together(self.comm):
            far_field.add_couplings(self._rows)

    def end_round(self) -> None:
        outgoing, self._foreign = self._foreign, [[] for _ in self._foreign]
        for arrays in exchange_arrays(self.comm, outgoing):
            self.add(SparseRows(*arrays))

    def finish(self) -> None:
        rank, ranks = self.comm.rank, self.comm.size
        for turn in range(ranks):  # in each, the ranks whose numbers add up to it form pairs
            other = (turn - rank) % ranks
            block = self.columns[self.row_starts[other] : self.row_starts[other + 1]]
            if other == rank:
                add_own_transpose(block)
            elif block.size:
                self._exchange(block, other)
        self.matrix.close()

    def _exchange(self, block: np.ndarray, other: int) -> None:
        """Replace H[own rows, other's columns] by the same block of A, stored by columns."""
        firsts, tops = (range(0, length, PANEL_WIDTH) for length in block.shape)
        panels = [block[first : first + PANEL_WIDTH] for first in firsts]
        by_rows = [panel.reshape(panel.shape[::-1]) for panel in panels]
        tiles = [[rows[top : top + PANEL_WIDTH] for top in tops] for rows in by_rows]
        buffer = np.empty(PANEL_WIDTH * block.shape[1])
        # The two ranks meet mirrored tiles in the same order. Each sum is stored by columns.
        for tile in itertools.chain(*(tiles if self.comm.rank < other else zip(*tiles))):
            received = buffer[: tile.size].reshape(tile.shape[::-1])
            self.comm.Sendrecv(tile, other, recvbuf=received, source=other)
            add_transpose(tile, received)
            tile.ravel()[:] = received.ravel()
        for panel in panels:  # whose tiles lie one after the other, and belong side by side
            copy, width = buffer[: panel.size], len(panel)
            copy[:] = panel.ravel()
            for top in tops:
                tile = copy[top * width : (top + PANEL_WIDTH) * width]
                panel[:, top : top + PANEL_WIDTH] = tile.reshape(width, -1)
