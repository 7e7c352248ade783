"""What the ranks tell each other about skeletons: their points, charges and potentials."""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.far.skeleton import Skeletons
from dolfinx_nonlocal.assembly.plan.plan import Plan, ranges
from dolfinx_nonlocal.spaces.halo import Halo
from dolfinx_nonlocal.support.parallel import on_any_rank
from dolfinx_nonlocal.support.simd.lanes import LANES


class Exchange:
    """Between the owner of each cluster, and the ranks that hold it too or have a far pair with it.

    It is collective throughout. Values at skeletons have the shape (channels, points).
    The `skeletons` are this rank's, which `NestedBasis` fills as it goes.
    """

    def __init__(self, plan: Plan, skeletons: Skeletons) -> None:
        self._plan, self._skeletons, self._sizes = plan, skeletons, skeletons.sizes
        _, is_own, numbers, starts = plan.ownership
        self._own = np.flatnonzero(is_own & (numbers >= 0))
        self._foreign = np.flatnonzero(~is_own & (numbers >= 0))
        self._clusters = Halo(plan.comm, starts, numbers[self._foreign])
        self._owners = np.searchsorted(starts, numbers, side="right") - 1
        self._first_at_owner = np.zeros(len(numbers), np.int64)
        self._block_starts, self._disagrees = self._starts_of_blocks(), False

    def _starts_of_blocks(self) -> np.ndarray:
        return np.cumsum([0, *self._plan.comm.allgather(len(self._skeletons.points))])

    def _blocks(self, indices: np.ndarray, sizes: np.ndarray) -> Halo:
        """Copies of the blocks of these foreign clusters."""
        firsts = self._block_starts[self._owners[indices]] + self._first_at_owner[indices]
        return Halo(self._plan.comm, self._block_starts, ranges(firsts, -(-sizes // LANES)))

    def fetch(self, tier: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Once a tier is built: its clusters that this rank lacks, their sizes and their points."""
        plan, (points, _, first, blocks, *_) = self._plan, self._skeletons
        told = self._clusters.read(np.c_[first[self._own], self._sizes[self._own]])
        self._first_at_owner[self._foreign], sizes = told.T.astype(np.int64)
        in_tier = plan.forest.clusters["tier"][self._foreign] == tier
        indices, sizes = self._foreign[in_tier], sizes[in_tier]
        fetched = self._blocks(indices, sizes).read(points)

        # Those that this rank holds too, it has built itself. They must have come out the same.
        is_held = plan.ownership.is_held[indices]
        block_is_held, held = np.repeat(is_held, -(-sizes // LANES)), indices[is_held]
        built = points[ranges(first[held], blocks[held])]
        self._disagrees |= not np.array_equal(built, fetched[block_is_held], equal_nan=True)
        return indices[~is_held], sizes[~is_held], fetched[~block_is_held]

    def connect(self, skeletons: Skeletons) -> None:
        """Once all tiers are there, and the points have their final array."""
        if on_any_rank(self._plan.comm, self._disagrees):
            raise RuntimeError(
                "Two ranks have built different skeletons for one cluster, as processors that "
                'round differently would. Use nodes of one kind, or storage="dense".'
            )
        self._skeletons = _, _, first, blocks, *_ = skeletons
        self._block_starts = self._starts_of_blocks()
        plan, foreign = self._plan, self._foreign
        held, paired = foreign[plan.ownership.is_held[foreign]], foreign[np.isin(foreign, plan.far)]
        self._held, self._paired = (
            (self._blocks(part, self._sizes[part]), ranges(first[part], blocks[part]))
            for part in (held, paired)
        )

    def complete(self, values: np.ndarray, *, upward: bool) -> None:
        """Add up the ranks' parts at the owners, and copy the sums to where they are needed.

        Charges go upward, from the holders of a cluster to its pairs. Potentials go the other way.
        """
        ways = (self._held, self._paired) if upward else (self._paired, self._held)
        (senders, sent), (receivers, received) = ways
        for blocks in values.reshape(len(values), values.shape[1] // LANES, LANES):
            blocks += senders.collect(blocks[sent])
            blocks[received] = receivers.read(blocks)
