"""Times and sizes, which decide the storage, the preconditioner and each rank's share.

Tuples go by dimension.
"""

# From `python benchmarks/storage.py`; those for 3D are estimates.
HIERARCHICAL_FROM = (2000, 7000, 30000)  # unknowns from which it makes a whole solve faster
SKELETONS_FROM = (3000, 2000, 20000)  # the same for filling a dense matrix from skeletons
HIERARCHICAL_BYTES = (3e3, 12e3, 150e3)  # at the peak, for each unknown
GRAPH_MEMORY_FACTOR = 1.7  # a graph's skeletons are larger, and Newton's method keeps two
BYTES_PER_CELL = 500  # of a plan, which the ranks divide unless the storage is dense
OUTLINE_BYTES_PER_CELL = 100  # of the trees, on every rank while a plan is made
BYTES_PER_SPARSE_ENTRY = 48  # at the peak of assembly
SPARSE_BELOW = 0.15  # the share of entries that are not zero

# From `python benchmarks/ranks.py`, which shows the balance. The unit is one leaf against one
# distant element.
CLOSE_COST = (30, 120, 2500)  # all close pairs of one cell
STEEP_FACTOR = 6  # on that, for a cell that rises by more than twice its diameter
TASK_COST = 6e4  # some ten milliseconds, which keeps threads busy and Ctrl-C quick

# From `python benchmarks/solvers.py`, in iterations of CG with Jacobi's preconditioner.
MULTIGRID_SOLVE = 35
MULTIGRID_SET_UP = 35
FEWEST_FOR_MULTIGRID = 800  # unknowns; below, its fixed costs outweigh its gain
