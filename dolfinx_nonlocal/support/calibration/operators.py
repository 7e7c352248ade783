"""How users' functions are tabulated and probed: weights, coefficients, and the phi of an energy.

The factors on the tolerance are chosen so that the cases of `tests/operators/`
stay below `assembly_tol`. Tuples go by dimension.
"""

# ---- Weights

NEGLIGIBLE_WEIGHT = 1e-18  # over the weight's peak: the horizon ends where it stays below this
SMOOTH_MISMATCH = 1e-7  # of neighbouring cubics, over the weight; a smooth one stays below this

# ---- Coefficients

CHORD_DEGREE = 16  # of the Chebyshev series along a chord; its last three terms tell if it ends
CHORD_FACTOR = 0.3  # times the tolerance: smaller terms of that series do not count
ROUNDING = 1e-13  # nor do smaller ones than this, whatever the tolerance
KERNEL_TERM = 2.0  # term k of the kernel's own series is about this times exp(−k·arcosh(clearance))
# A chord on which the series does not end is halved this often before it counts as rough. Each
# halving multiplies the work of assembly by about 4^dim.
MOST_HALVINGS = (4, 2, 1)
PROBED_CHORDS = 20_000  # on a small mesh, each cell gets more partners until there are so many
CLUSTER_PROBE_CLEARANCE = 2.5  # that from which a skeleton stands for its cluster
CLUSTER_MARGIN = 0.8  # the largest cluster, over the shortest chord that does not interpolate
SMALLEST_USEFUL_CLUSTER = 6  # a radius, in cell sizes; smaller clusters save no work

PROBED_PAIRS = 256  # of points, on which the rules below are tried
MEAN_FACTOR = (0.05, 0.5, 0.5)  # times the tolerance: the error allowed to each of those rules
SCALE_COUNTS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64)  # Gauss points in t
FOOT_DEGREES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14)  # of the rule in σ
RAY_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96, 128, 256, 512, 1024)
# On each part of a ray; a coefficient that needs more is warned of.
MOST_RAY_POINTS = (1024, 96, 32)
TAIL_SPANS = (8, 64, 512, 1e5)  # in diameters of the mesh, that a rule for a ray's tail may cover
RAY_CLASSES = (1 / 4, 1 / 16, 1 / 64, 0)  # rays that start so many diameters away share a rule

# ---- The phi of a convex energy

TABLE_STEP = 1 / 32  # in log(ρ² + scale²); quintic pieces then give Φ″ to 1e-8 of Φ′/ρ
TABLE_SCALE = 0.5  # that scale, over the bend; a smaller one would sample more of the rounding
TABLE_SPAN = 1e12  # slopes, beyond which Φ continues as a power
# Φ counts as a polynomial up to some slope while terms 12 to 15 of its Chebyshev series in ρ² stay
# below the second number. The search for that slope starts where rounding is below the first.
CLEAN_TERM, BEND_TERM = 1e-11, 1e-9
LEAST_BEND = 1e-4  # a sharper one is a kink to any rule
SHARP_BEND = 2e-8  # a sixth difference in the table, from which errors can exceed the tolerance
FLAT_STIFFNESS = 1e-8  # if Φ″(0) = 0, its least value, over Φ/ρ² at the bend
# Each power by which Φ outgrows ρ² tightens the tolerance by this factor, up to so many powers.
GROWTH_TIGHTENING, MOST_GROWTH = 5.0, 6

# From `python benchmarks/accuracy.py`: by dimension, the p below which a p-Laplacian's residual
# misses tolerances below KINK_ERROR. Following the kink everywhere would cost many times more.
KINK_MISSES_BELOW_P = (1, 1.4, 2)
KINK_ERROR = 1e-4
