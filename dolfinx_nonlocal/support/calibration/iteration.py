"""What steers Newton's method. `python benchmarks/accuracy.py` counts its steps on hard graphs."""

FIRST_SHARE = 0.3  # of the frozen matrix, in a first step from afar; less overshoots, more crawls
# For p < 2, the kink is first rounded over this share of the range of u. Each stage shrinks that.
FIRST_SOFTENING, SOFTENING_STAGE = 1e-2, 0.01
# A step length is taken if the energy's derivative there, over its size at the start, lies between
# these. A narrower window costs more passes than it saves steps.
TOO_SHORT, TOO_LONG = -0.85, 0.5
CRAWLING = 1e-3  # a length below which several components try the residual in its place
NUDGE = 0.01  # of its size, by which u is raised once where a linear solve has failed
# Times the tolerance: the share of a cell over which a lower jump is spread. That moves the
# solution by less than the tolerance times the size of a cell.
WALL_WIDTH = 3.0

# An iterate is accepted only if its residual is below this share of the data. It is a test for
# nonsense, which the other tests then sharpen.
SHARE_OF_DATA = 1e-2

# Around steep cells of a graph, which have 1 + |∇u|² above STEEP_FROM. At the slope t the Jacobian
# is about 1/t² of the frozen matrix, so the stiffness that a step has met is the share that it used
# plus about that. A step that turns the cell asks for these multiples of the two, times the turn.
STEEP_FROM, ON_SHARE_USED, ON_JACOBIAN = 2.0, 2.0, 0.2
# Otherwise a share fades: by a fixed factor while it is large, and then like its square, which
# keeps the convergence quadratic. For p < 2 it fades more slowly, and a cut step restores it.
GRAPH_FADING, KINK_FADING, SQUARE_FADING = 0.1, 0.4, 10.0
SHARE_AFTER_CUT = 0.05  # at least, times the part of the step that was cut
LEAST_SHARE = 1e-5  # a smaller one counts as none

# Rough steps and their corrections, from `python benchmarks/whole_solves.py`. Distances are
# relative to the range of u.
ROUGH_TOL = 0.1  # The lowest rules serve this, so a larger one would save nothing.
ROUGH_ERROR = 1e-2  # What those rules really miss, of the solution and of the Jacobian.
FIRST_CORRECTION = 1e-3  # The largest tolerance that is worth a correction.
# By dimension: rough steps save time from this many cells on, and up to this tolerance.
ROUGH_FROM = (0, 800, 0)
ROUGH_UP_TO = (0, 3e-4, 1e-3)
# From one correction's tolerance to the next. Below 1/ROUGH_ERROR, so that one of each will do.
CORRECTION_RATIO = 30
# A correction short of the full tolerance moves the solution about as far as the error before it.
# So the iterate may still be off by this multiple of that error.
INTERIM_SLACK = 1.5
# A last step is extrapolated only with less of the frozen matrix than this. It changes no slope by
# more than the tolerance, so the residual then errs by at most the product of the two.
NEGLIGIBLE_SHARE = 1e-3
SPARE_CORRECTIONS = 2  # If the full tolerance needs more than these, rough quadrature is given up.
ROUGH_RULES_HOLD = 0.05  # while u stays this close to where they were last corrected
# In rough steps, from this many unknowns on, CG reduces a residual by only the square of the last
# step, within these limits. That keeps Newton's method as fast, with a third of the iterations.
INEXACT_FROM = 2000
INEXACT_RTOLS = (1e-4, 1e-2)
STALE_PRECONDITIONER = 0.1  # After a smaller step, the last multigrid set-up still serves.
