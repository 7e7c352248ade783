"""What steers Newton's method. `python benchmarks/accuracy.py` counts its steps on hard graphs."""

FIRST_SHARE = 0.3  # of the frozen matrix, in a first step from afar; less overshoots, more crawls
# For p < 2, the kink is first rounded over this share of the range of u. Each stage shrinks that.
FIRST_SOFTENING, SOFTENING_STAGE = 1e-2, 0.01
# A step length is taken if the energy's derivative there, over its size at the start, lies between
# these. A narrower window costs more passes than it saves steps.
TOO_SHORT, TOO_LONG = -0.85, 0.5
# Times the tolerance: the share of a cell over which a lower jump is spread. That moves the
# solution by less than the tolerance times the size of a cell.
WALL_WIDTH = 3.0
