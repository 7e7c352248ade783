"""Fitted constants of `data/`, which reads f and g. A triple holds values for 1D, 2D and 3D.

A name in brackets is a test in tests/test_data.py, test_exterior.py or test_collar.py that fails
when the constant is far off. A constant without one is a judgement that no test pins down.
"""

# Adaptive cubature: data/cubature/

# A box is searched for a jump if its two highest Legendre coefficients exceed this share of the
# range of its values. Smooth data stay below it, and are spared the search.
# [test_rough_loads_meet_the_tolerance]
ROUGH_BOX = 1e-4
# Each magnification narrows a jump down eightfold, so ten locate it to 1e-10 of the box.
# [test_a_shell_beyond_the_mesh_is_integrated]
JUMP_MAGNIFICATIONS = 10
# A smooth step shrinks at least eightfold in a magnification. One that shrinks by less than this
# factor is a jump. [test_rough_loads_meet_the_tolerance]
JUMP_SHRINKAGE = 3
# A Gauss rule errs by about this share of the first Legendre coefficients that it misses.
# [test_rough_loads_meet_the_tolerance]
GAUSS_ERROR = 0.2
# Coefficients that fall by less than this factor in two degrees are a kink's or a jump's, on which
# more nodes gain nothing. [test_samples_in_three_dimensions_carry_the_pull_of_the_complement]
SMOOTH_DECAY = 2.5
# A jump that leaves a box through a side causes a kink, whose highest coefficients can be small by
# chance. They are taken to be at least this share of the middle ones.
KINK_DECAY = 0.4
# The boxes' estimates are added without their signs, which overstates the error by about this
# factor. It only decides on warnings. [test_data_that_cannot_be_resolved_get_a_warning]
PESSIMISM = 8
# Each round halves the boxes that carry this share of the error: few rounds, and few idle boxes.
SHARE_TO_HALVE = 0.9
# Enough rounds to close in on a point singularity. [test_rough_loads_meet_the_tolerance]
MOST_ROUNDS = 80
# Probes in each new box, which keep a thin feature in sight as the boxes shrink.
# [test_data_that_cannot_be_resolved_get_a_warning]
PROBES_IN_NEW_BOX = 40
# A probe is a surprise if it lies outside the range at its box's nodes by this share of that
# range. A smooth extremum between the nodes does not.
SURPRISE_MARGIN = 0.25
# A box whose whole integral is below this share of the error that it may make gets no nodes.
# [test_a_shell_beyond_the_mesh_is_integrated]
NEGLIGIBLE_BOX = 1e-3

# The load: data/load.py and data/on_mesh.py

# The degree of the rule that every cell gets, and of the polynomials that f must be close to for
# that rule to be trusted. The rule must have more nodes than those have coefficients.
# [test_rough_loads_meet_the_tolerance]
LOAD_RULE_DEGREE, LOAD_FIT_DEGREE = (13, 8, 6), (6, 4, 3)
# The most cells to subdivide, and the most boxes to add: seconds of work.
# [test_rough_loads_meet_the_tolerance]
LOAD_BUDGET = (20_000, 20_000, 4000)
# Rough cells get part of the tolerance that smooth cells leave unused, but are never taken to
# carry less than this share of the load.
LEAST_ROUGH_SHARE = 1e-2
# The least degree of quadrature for a UFL expression, since UFL takes a conditional for a
# polynomial.
LEAST_EXPRESSION_DEGREE = 6

# The skin of a curved boundary: data/exterior/skin.py and outline.py

# From this turn on, in 2D and 3D, a vertex is a corner and no sign of a curve.
# [test_data_for_the_true_circle_hold_on_the_polygon]
CORNER_TURN = {2: 0.3, 3: 0.6}
# The turn assumed for a single facet between corners, which may be a chord of a very coarse curve.
LONE_FACET_TURN = 0.4
# The skin's height over radius × turn. A circle needs ½, and uneven facets more.
# [test_data_for_the_true_circle_hold_on_the_polygon]
SKIN_HEIGHT = {2: 1.2, 3: 2.2}
# A side counts as at most this many times as long as its shortest neighbour, so that a straight
# side next to the short chords of a rounded corner gets a thin skin.
SIDE_OVER_NEIGHBOUR = 3
# Points below this multiple of the skin's height are squeezed into the part above the skin. Were
# they flattened onto it, they would no longer determine a slope.
# [test_a_collar_as_wide_as_the_horizon_reproduces_planes]
SKIN_SQUEEZE = 1.5
# How many of the nearest facets are asked whether a point lies in their skin.
# [test_data_for_the_true_circle_hold_on_the_polygon]
SKIN_NEIGHBOURS = (1, 4, 12)
# Distances from a boundary are measured to a lattice with this many steps along a facet's edge.
LATTICE_STEPS = (1, 8, 3)

# The Clément operator: data/exterior/clement.py

# The degree of its rule on each cell. [test_nodal_values_are_projections_on_the_collar_alone]
CLEMENT_DEGREE = 4
# The least barycentric coordinate of a node, which keeps it off a curved jump along the facets.
CLEMENT_MARGIN = 0.09
# g jumps in a patch if its affine fit is off by more than this share of its range there.
# [test_a_jump_across_the_collar_does_not_overshoot]
CLEMENT_JUMP = 0.15

# Beyond the mesh: data/exterior/tiling.py, complement.py, reading.py and sampling.py

# The cube's width over the mesh's extent: room for well-shaped simplices, and few of them.
CUBE_OVER_MESH = 1.25
# The ends of the radial panels, as logarithms of the distance in half-widths of the cube. They
# widen as the integrand flattens. The last, at 1e30, also stands for all that lies beyond it.
# [test_growth_is_judged_by_the_operator]
RADIAL_PANELS = (0, 1, 2, 4, 8, 16, 32, 48, 68, 69)
# The numbers of probes inside the cube and outside it, and the least in a box. They set the
# smallest features that are found. [test_varying_data_without_a_collar_are_refused]
NEAR_PROBES, FAR_PROBES, LEAST_PROBES = (2**12, 2**14, 2**15), (2**14, 2**17, 2**18), 12
# Farther from the centre than this many half-widths of the cube, g may overflow.
# [test_a_graph_takes_data_that_overflow]
REMOTE = 4
# g is constant on a piece if it varies by less than this × tolerance × its range on the collar.
NEGLIGIBLE_VARIATION = 1e-3
# The rise, in diameters of Ω, whose flux stands for the kernel. A graph's flux is then saturated
# near Ω, as it is for steep data.
KERNEL_RISE = 10
# Points in each pyramid from which the decay of an integrand is measured.
DECAY_POINTS = 512
# A rate of decay below this counts as none. [test_growth_is_judged_by_the_operator]
SLOWEST_DECAY = 1e-6
# The most boxes that refinement may add: seconds of work. [test_planes_come_back]
SAMPLE_BUDGET = (2000, 4000, 4000)
# The sum of the boxes' errors may be this multiple of the tolerance. In 3D there are so many boxes
# that their errors cancel, and each sample saved is one less to pair with every cell of Ω.
# [test_samples_in_three_dimensions_carry_the_pull_of_the_complement]
SAMPLE_SLACK = (1, 1, 10)
