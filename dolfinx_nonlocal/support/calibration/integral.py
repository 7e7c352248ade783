"""From `assembly_tol` to the rules and skeletons of an `IntegralOperator`. Tuples go by dimension.

`python benchmarks/covariance.py accuracy` compares the matrices with those for a far smaller
tolerance. The constants are chosen so that the errors stay below the tolerance.
"""

BATCH = 2**14  # points in one call of the kernel; its temporary arrays then stay in the cache
PAIRS_AT_ONCE = 2**16  # of cells

# A *ladder* is a sequence of ever better rules, its *rungs*. A pair of cells climbs until two rungs
# differ by less than this multiple of the tolerance. It keeps the better one, which errs far less.
# In one dimension accuracy is cheap, and equations of the first kind need it.
ALLOWANCE = (0.01, 5, 10)
# The first rung for cells that lie apart has nodes at the corners, to notice jumps. On a smooth
# kernel it errs so much more than the second that they may differ by this much more.
CORNER_EXCESS = (1, 20, 10)
KEPT_SHARE = 0.1  # of the allowance, for the ladders in t and σ, which go on with the lower rung
LEAST_ALLOWANCE = 2e-14  # rounding
FASTEST_GAIN = 0.01  # from rung to rung; a smaller ratio of differences is taken for an accident
# Neighbours must differ on edges too, where degrees 2n and 2n + 1 are the same rule.
DEGREES = ((3, 5, 9, 13, 19, 25, 31), (2, 4, 6, 8, 11, 15, 20), (2, 4, 6, 8, 10, 12))
# The ladder in the distance t from the diagonal: the number of panels, and the points on each.
RADIAL_RULES = (
    (1, 2), (1, 3), (1, 5), (1, 8), (2, 9), (3, 9), (5, 9), (8, 10), (12, 11), (17, 14), (22, 18),
)  # fmt: skip
PANEL_RATIO = 0.3
TOUCHING_SHARE = 0.1  # of a cell's pair with itself: the least size that its neighbours count with
# Faces are bisected when their ladder ends. A jump would go on for ever, so the parts are limited
# to this many, plus this share of the pairs.
SPARE_PARTS, PARTS_PER_PAIR = 2000, 0.1
MOST_GENERATIONS = 40

SAMPLES = 2**14  # of pairs of points, which tell the kernel's symmetry and its mean size

SKELETON_CELLS = (32, 32, 128)  # the most in a cluster of tier 0
CLUSTER_CLEARANCE = (2.0, 2.0, 1.7)  # from which a skeleton is tried
ELEMENT_CLEARANCE = 2.0
# A skeleton is fitted to this many points of its cluster's far partners, then to this many of its
# parent's, and to this many of each older ancestor's.
PROXIES = ((16, 8, 8), (96, 40, 12), (240, 100, 40))
MORE_PROXIES = (1, 2, 4)  # times as many, while the skeleton has over half as many points
SKELETON_ALLOWANCE = (0.001, 0.3, 0.3)  # times the tolerance: for the norm over all proxies
CHECK_ALLOWANCE = (0.01, 0.5, 0.5)  # the same for the root mean square on a pair of clusters
CHECK_POINTS = 16  # in a cluster of tier 0; twice as many for every two tiers above
# Check points also lie in the *scanned* cells, which have this many pairs for each cell of Ω. That
# adds about a twentieth to the kernel's calls, and bounds the size of a spot that can go unseen.
SCANNED_PAIRS = (110, 600, 4000)
GROSS_FAILURE = 30  # times the check's allowance; smooth kernels seldom fail by as much
HIERARCHICAL_FROM = (1000, 2000, 4000)  # unknowns from which dense storage only costs time
BYTES_PER_COUPLING = 20  # at the peak of assembly
BYTES_PER_NEAR_PAIR = (50, 15, 4)  # of cells; the same
