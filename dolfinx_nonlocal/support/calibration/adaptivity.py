"""What `solve_adaptively` spends where. `python benchmarks/true_error.py` shows the effect."""

# A level is solved no better than the relative L¹ error that its mesh is expected to have.
FIRST_ERROR = 0.25  # the least to expect of a first mesh, times (its cells across Ω)²
LEAST_ERROR = 0.01  # the least to expect of any, over `tol`; a plane has none at all
NEWTON_SHARE = 0.1  # the distance from the discrete solution, over the expected error
QUADRATURE_SHARE = 0.25  # `assembly_tol`, over the expected error
LOOSEST_ASSEMBLY_TOL = 5e-3  # beyond it a pass hardly gets cheaper
QUADRATURE_ERROR = 0.3  # the error that this causes, over `assembly_tol`, as seen on the annulus

# The factor by which halving all edges shrinks an error: second order at best. Layers and walls
# cost first order, or a little more on coarse meshes, so a slower reading is not believed.
FASTEST_RATE, SLOWEST_RATE = 0.25, 2 / 3
# The most that a graph's surplus changes ∫u by, over the surplus's own integral. A wall spread over
# a cell moves ∂Ω by half a cell and no more, however stiff the linearised equation makes it look.
WALL_LEVERAGE = 8
CONTACT_LEVERAGE = 4  # the same where u rests on a bound; 2 to 5 over a parabola in 1D

# What both meshes of a level miss.
UNSEEN_RATE = 0.5  # it only plans the next level
NEGLIGIBLE_UNSEEN = 0.1  # over `tol`; below it the data are not probed again until the end
PROBE_CELLS = (2**13, 2**15, 2**15)  # the least in a probe mesh, in 1D, 2D and 3D
# Twice the shift of a kink that wide cells miss, over the horizon. For a constant kernel in 1D the
# shift is 0.3, as for a random walk at an absorbing wall, and the cells see 0.125 of it.
HORIZON_SHIFT = 0.35
# Half of a graph's discrete jump is real if it is this many cells high, over 1 − 2s. Read off in
# 1D, for g = a·sign(x) with a from 0.03 to 2 and s from 0.1 to 0.4.
HALF_SEEN_WALL = 0.18

# The *bulk* is the share of the error whose edges are split. A small one gives the best meshes,
# and a large one the fewest levels.
BULK = 0.7  # while `tol` is more than two levels away
LAST_BULK = 0.8  # planned for the last level, so that the one before it is cheap
LEAST_BULK, MOST_BULK = 0.3, 0.98
AIM = 0.85  # the share of `tol` to aim for, since a near miss costs a whole level
