"""What the ranks tell each other about skeletons: their points, charges and potentials."""

import numpy as np

from dolfinx_nonlocal.domain.halo import Halo
from dolfinx_nonlocal.kernels.far.skeleton import Skeletons
from dolfinx_nonlocal.simd.lanes import LANES
from dolfinx_nonlocal.tree.plan import Plan, ranges


class Exchange:
    """Between the owner of each cluster, and the ranks that hold it too or have a far pair with it.

    It is collective throughout. Values at skeletons have the shape (channels, points).

    Args:
        skeletons, sizes: This rank's, which `Basis` fills as it goes.
    """

    def __init__(self, plan: Plan, skeletons: Skeletons, sizes: np.ndarray) -> None:
        self._plan, self._skeletons, self._sizes = plan, skeletons, sizes
        _, is_own, numbers, starts = plan.ownership
        self._own = np.flatnonzero(is_own & (numbers >= 0))
        self._foreign = np.flatnonzero(~is_own & (numbers >= 0))
        self._clusters = Halo(plan.comm, starts, numbers[self._foreign])
        self._owners = np.searchsorted(starts, numbers, side="right") - 1
        self._first_at_owner = np.zeros(len(numbers), np.int64)
        self._block_starts = self._starts_of_blocks()

    def _starts_of_blocks(self) -> np.ndarray:
        return np.cumsum([0, *self._plan.comm.allgather(len(self._skeletons.points))])

    def _blocks(self, indices: np.ndarray, sizes: np.ndarray) -> Halo:
        """Copies of the blocks of these foreign clusters."""
        firsts = self._block_starts[self._owners[indices]] + self._first_at_owner[indices]
        return Halo(self._plan.comm, self._block_starts, ranges(firsts, -(-sizes // LANES)))

    def fetch(self, tier: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The foreign clusters of a tier that has just been built, their sizes and their points."""
        skeletons, foreign = self._skeletons, self._foreign
        told = self._clusters.read(np.c_[skeletons.first[self._own], self._sizes[self._own]])
        self._first_at_owner[foreign], sizes = told.T.astype(np.int64)
        is_new = self._plan.forest.clusters["tier"][foreign] == tier
        halo = self._blocks(foreign[is_new], sizes[is_new])
        return foreign[is_new], sizes[is_new], halo.read(skeletons.points)

    def connect(self, skeletons: Skeletons) -> None:
        """Once all tiers are there, and the points have their final array."""
        self._skeletons = _, first, blocks = skeletons
        self._block_starts = self._starts_of_blocks()
        plan, foreign = self._plan, self._foreign
        held, paired = foreign[plan.ownership.is_held[foreign]], foreign[np.isin(foreign, plan.far)]
        self._held, self._paired = (
            (self._blocks(part, self._sizes[part]), ranges(first[part], blocks[part]))
            for part in (held, paired)
        )

    def complete_charges(self, charges: np.ndarray) -> None:
        """From those of each rank's own cells, to the full ones wherever a pair needs them."""
        _relay(charges, self._held, self._paired)

    def complete_potentials(self, potentials: np.ndarray) -> None:
        """From those of each rank's own pairs, to the full ones wherever a cluster is held."""
        _relay(potentials, self._paired, self._held)


def _relay(
    values: np.ndarray, senders: tuple[Halo, np.ndarray], receivers: tuple[Halo, np.ndarray]
) -> None:
    """Add some blocks to their owners', and copy the sums to some others."""
    for blocks in values.reshape(len(values), values.shape[1] // LANES, LANES):
        blocks += senders[0].collect(blocks[senders[1]])
        blocks[receivers[1]] = receivers[0].read(blocks)
