"""Fitted constants of `data/`, which reads f and g. A triple holds values for 1D, 2D and 3D.

A name in brackets is a test in tests/data/ that fails when the constant is far off.
A constant without one is a judgement that no test pins down.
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
# factor. It only decides on warnings.
PESSIMISM = 8
# Each round halves the boxes that carry this share of the error: few rounds, and few idle boxes.
SHARE_TO_HALVE = 0.9
# Enough rounds to close in on a point singularity. [test_rough_loads_meet_the_tolerance]
MOST_ROUNDS = 80
# Probes in each new box, which keep a thin feature in sight as the boxes shrink.
PROBES_IN_NEW_BOX = 40
# A probe is a surprise if it lies outside the range at its box's nodes by this share of that
# range. A smooth extremum between the nodes does not.
SURPRISE_MARGIN = 0.25
# A box whose whole integral is below this share of the error that it may make gets no nodes.
NEGLIGIBLE_BOX = 1e-3
# The least probes in a cell of the mesh.
LEAST_CELL_PROBES = 8
# Of the probes in cells, the cubature keeps at most about this many, since they slow every round.
EVEN_PROBES = 2**18
# A cell has a narrow peak if its largest distance from its mean value is this many times the
# average one, as when a feature fills a few per cent of it. A parabola stays below.
NARROW_PEAK = (10, 10, 20)
# So many of the highest such peaks are probed again, to this many of the first probes' spacings
# around, with this many probes each. [test_a_spot_is_whole_wherever_it_lies]
CLOSE_UPS, CLOSE_UP_REACH, CLOSE_UP_PROBES = 16, 4, (2**8, 2**13, 2**15)

# The load: data/load.py and data/on_mesh.py

# The degree of the rule that every cell gets, and of the polynomials that f must be close to for
# that rule to be trusted. The rule must have more nodes than those have coefficients.
# [test_rough_loads_meet_the_tolerance]
LOAD_RULE_DEGREE, LOAD_FIT_DEGREE = (13, 8, 6), (6, 4, 3)
# The probes in all of Ω, which set the narrowest loads that are found.
# [test_narrow_loads_are_found]
LOAD_PROBES = (2**14, 2**18, 2**20)
# The most cells to subdivide, and the most boxes to add: seconds of work.
# [test_rough_loads_meet_the_tolerance]
LOAD_BUDGET = (20_000, 20_000, 4000)
# Rough cells get part of the tolerance that smooth cells leave unused, but are never taken to
# carry less than this share of the load.
LEAST_ROUGH_SHARE = 1e-2
# The least degree of quadrature for a UFL expression, since UFL takes a conditional for a
# polynomial.
LEAST_EXPRESSION_DEGREE = 6

# The skin of a curved boundary: data/exterior/outline.py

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
# The probes outside the cube, which set the smallest features that are found there.
# [test_varying_data_without_a_collar_are_refused]
FAR_PROBES = (2**14, 2**17, 2**18)
# The probes inside it, which are about as dense; and the least in a box.
NEAR_PROBES, LEAST_PROBES = (2**12, 2**14, 2**15), 12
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

# Whether the collar resolves g: data/exterior/collar.py, resolution.py and reading.py

# The pull on Ω is judged this many of its diameters inside it, where a typical point lies.
DEPTH = 0.25
# The probes in a cube as wide as its distance from that depth, and the most in all. They set the
# smallest features that are found. [test_narrow_features_keep_their_pull]
COLLAR_PROBES, MOST_COLLAR_PROBES = (2**13, 2**16, 2**18), (2**17, 2**20, 2**23)
# The most probes in a cell that touches Ω, where they can only lead to a warning.
# [test_a_narrow_feature_next_to_omega_gets_a_warning]
MOST_PROBES_AT_OMEGA = (4096, 512, 128)
# g is steep on a cell if its projection is off by this share of its range nearby. That share is
# ½ or more at a jump, and at most about ¼ for a parabola.
# [test_resolved_data_keep_their_projection]
STEEP = 0.3
# A collar cell is coarse if it is this many times as wide as the largest cell of Ω.
COARSE = 2
# The net and the gross error up to which the projection stands. A feature that is two or three
# cells wide has about these, and a narrower one a gross error of 1 or more.
# [test_narrow_features_keep_their_pull, test_resolved_data_keep_their_projection]
ERROR_LIMITS = (0.05, 0.5)
# The same for a group of cells that reaches Ω. A jump within a collar of one layer has up to 0.27
# and 0.78. [test_resolved_data_keep_their_projection]
ERROR_LIMITS_AT_OMEGA = (1 / 3, 0.9)
# The mildest cells of a group keep their projection, up to this gross error in all.
ERROR_LEFT = 0.005
# A feature is lost if the largest error in its cell is this many times the mean error in every
# cell nearby. Jumps, kinks and smooth data stay below 7.
# [test_a_narrow_feature_counts_beside_other_data, test_resolved_data_keep_their_projection]
LOST = 12
# It is also lost if that error is this many times the range of the projection nearby, which at a
# jump is the whole jump. [test_a_narrow_feature_counts_beside_other_data]
FLATTENED = 2
# Samples in the collar need not integrate the flux better than this. They replace a far larger
# error, and a curved jump would otherwise take the whole budget.
CELL_SAMPLE_TOL = (0, 1e-4, 1e-3)
# Their error gets a warning from here on.
# [test_a_feature_that_samples_cannot_follow_gets_a_warning]
CELL_SAMPLE_WARNING = 0.01
# Under a finite horizon: the widest box as a share of it, and the nodes added along each axis. For
# each point of Ω the kernel ends at another place, which the cubature's integrands do not show.
# [test_samples_take_the_place_of_their_cells]
HORIZON_BOX, HORIZON_EXTRA_NODES = (1 / 1000, 1 / 12, 1 / 3), (3, 2, 1)
# A Function is far from constant at the end of the collar if, continued with its slope there, it
# would change by this share of its range. [test_a_function_that_is_cut_off_gets_a_warning]
CUT_OFF = 0.05
