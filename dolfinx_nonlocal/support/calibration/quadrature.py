"""From `assembly_tol` to rules. `python benchmarks/accuracy.py` calibrates all of these.

That benchmark compares each operator at the default tolerance with a far smaller one. The constants
are chosen so that its errors come out between a tenth of the tolerance and the tolerance itself.
Tuples go by dimension.

Theory says that a rule errs like exp(−digits), with digits that grow with its degree. Its measured
share in the relative error of a whole residual or matrix is about FACTOR·exp(−digits), and so it
gets log(FACTOR/tolerance) digits. A factor is small where errors cancel between many pairs.
"""

DEFAULT_TOL = 1e-5

# One dimension has few pairs, so errors hardly cancel, and accuracy is cheap.
TIGHTENING = (1000, 1, 1)
# A tall graph's equation is a small difference of saturated fluxes. The tolerance tightens with the
# square of the graph's height over its width, by up to this factor.
MOST_SATURATION = 1e4

APART_FACTOR = (0.03, 0.03, 0.003)  # a leaf against an element
# The same for an operator of low order, times that order. Its kernel decays too slowly to make up
# for the two degrees that the basis functions take from a rule.
SLOW_DECAY_FACTOR = 8e-3
# One pair on its own, by the number of shared vertices. Pairs that share more are fewer, and hold
# larger entries.
PAIR_FACTORS = ((0.2, 8, 8), (0.2, 8, 8, 8), (0.1, 1, 4, 50, 50))
# Little of a solid face lies near its farthest vertex, by which its clearance is measured. So a
# face behaves as if its clearance were larger by this share, by its number of vertices.
CLEARANCE_BONUS = ((0, 0, 0), (0, 0, 0, 0), (0, 0, 0, 0.1, 0.2))
RIDGE_FACTOR = 0.1  # across a ridge
JUMP_FACTOR = (2, 2, 3)  # in σ and t, for a pair across a jump
WALL_FACTOR = (1, 1, 10)  # on PAIR_FACTORS, for such a pair, which holds more of the energy
LEAST_SCALE = 1e-3  # times the tolerance: the share of a cell over which a tiny jump is spread
ROUGH_POWERS_FROM = 5e-6  # the tolerance beside which their error of 3e-7 is negligible
# Pairs count as alike if they agree to this many binary digits beyond the tolerance. Thin cells
# need many. On a grid (the second), fewer keep rounded coordinates from telling its pairs apart.
SPARE_SHAPE_DIGITS = (24, 14)
MOST_BISECTIONS = 50_000  # of one pair of faces; enough for aspect ratios in the hundreds

# Power laws in 3D have rules of their own, which `python benchmarks/accuracy.py solids` calibrates.
SINGLES_FROM = 1e-6  # the tolerance beside which their rounding is negligible
# Low degrees on thin cells err by more than theory says. So above this tolerance, what the rules
# aim at grows only with its square root.
POWER_CAUTION_FROM = 1e-4
# Like SLOW_DECAY_FACTOR, by the number of vertices. No basis functions live on a facet.
POWER_APART_FACTORS = {3: 0.003, 4: 0.015}
POWER_LEAST_ORDER = 0.5  # that multiplies those; below it, the bias of low degrees falls no further
# Elements whose spheres overlap count as this far apart: the lesser of these multiples of the least
# distance between their vertices, and of the gap along the line through their centres.
POWER_GAP_SHARES = (0.65, 2)
POWER_PAIR_FACTORS = (0.45, 0.45, 0.6, 150, 150)  # like PAIR_FACTORS
# By its number of vertices, a face has these digits more than its detour predicts, since little of
# it lies near the singularity. Fitted to the errors of some 4,500 pairs from three meshes.
POWER_SPARE_DIGITS = (0, 0, 1.3, 2.5, 3.7)

# At a horizon or a kink the error falls only like a power of the work. These hold at DEFAULT_TOL.
# For faces that the horizon cuts: the degree, and the largest such face over the horizon.
CUT = ((8, 1e-3), (8, 0.2), (5, 1))
# On a grid the errors of all pairs add up, but few pairs are different, so finer rules cost little.
CUT_ON_GRIDS = ((8, 1e-3), (12, 0.1), (7, 1))
HORIZON_TIGHTENING = (1, 1, 4)  # for the other rules, as the integrals in t have a kink at δ
# Pairs follow the kink up to the first clearance, and cross it with KINK_DEGREE up to the second.
KINK = ((1e100, 0), (6, 0), (3, 0))
SINGULAR_KINK = ((1e100, 0), (6, 48), (6, 0))  # for p < 2
# Between tetrahedra, a sweep along the kink costs a hundred times what a product rule does. So
# above this tolerance, pairs of faces with more than 5 vertices cross it with KINK_DEGREE.
KINK_SWEPT_BELOW = 9.5e-7
KINK_DEGREE = 8
# Times √tolerance: the share of a cell's rise over which product rules round it.
KINK_ROUNDING = 0.3

SKELETON_FACTOR = 0.02  # the rule on each cell of a far cluster
HIGHEST_SKELETON_DEGREE = (15, 10, 5)
SKELETON_CELLS = (32, 32, 256)  # the most in a cluster of tier 0; smaller ones hardly compress
SKELETON_WIDTH = 2.0  # of the Gaussian that picks a skeleton, over the cluster's radius
SKELETON_SLACK = 10  # that Gaussian's interpolation error, over the error that it causes
LEAST_SKELETON_THRESHOLD = 1e-6  # its square nears rounding
CLUSTER_CLEARANCE = 2.5  # from which a skeleton stands for its cluster
CLOSER_CLUSTERS_FROM = 1e-4  # above this tolerance, even the smallest skeleton allows less

# Rules stay as they are while no slope has changed by more than this share,
SLOPE_DRIFT = 0.02
STEEPEST_SCALE = 25  # of at most this slope, since a ridge is narrow however steep the cells are.
JUMP_FLOOR = 0.05  # Of a jump, the share is taken after adding this many cell sizes.
SETTLED_DRIFT = 1e-3  # At the end of an iteration, while u has changed by this share of its range.
