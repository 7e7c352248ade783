"""The peak memory of a dense solve, beside each rank's share of the matrix."""

from _common import WORLD, header, in_child, peak_megabytes, row, run, square

import dolfinx_nonlocal as nl


def dense_peak(unknowns):
    domain = square(unknowns)
    nl.NonlocalProblem(nl.FractionalLaplacian(0.75), domain, f=1, storage="dense").solve()
    share = 8 * len(domain.free_dofs) * domain.num_unknowns / 2**20
    return max(WORLD.allgather((peak_megabytes(), share)))


def memory():
    header("unknowns", "ranks", "largest peak, MiB", "that rank's share of the matrix, MiB")
    for unknowns, ranks in ((700, 2), (12_000, 1), (12_000, 2)):
        row(unknowns, ranks, *map(round, in_child(dense_peak, unknowns, ranks=ranks)))


run(globals(), memory)
