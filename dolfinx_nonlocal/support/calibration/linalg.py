"""Constants of the storages and the preconditioners. `costs.py` has those that choose one."""

# Multigrid. `python benchmarks/solvers.py` shows its steps and its time.
COARSEST_SIZE = 12  # unknowns at which coarsening ends; that level is inverted
COARSEST_RATIO = 50  # or at this factor below the finest level, since tiny ones are all messages
LARGEST_INVERTED = 240  # a larger coarsest level, which had too few edges to shrink, is smoothed
# A level is multiplied out if it then has at most this many entries for each of its far field's,
# or if it is small enough to be inverted.
MULTIPLIED_OUT = 2
SMOOTHING_STEPS = 2  # before and after the coarse correction; PETSc's default for Chebyshev
# Of a diagonal entry, to mend the cheap far field's row sum. The smallest eigenvalue of a mass
# matrix is half its diagonal, so the correction must stay well below that.
LARGEST_CORRECTION = 0.1
LEAST_ROW_SUM = 1e-12  # over the diagonal; it keeps the Laplacian that GAMG coarsens definite

# The surrogate that is factored for a general sum. `python benchmarks/systems.py` counts its steps.
LEAST_LEVEL_WEIGHT = 0.1  # of a level in its BPX sum
COMPACT_SHARE = 1e-3  # of an integral operator's diagonal, which only keeps a local term regular
MOST_FACTORED_ALONE = 10_000  # rows; each rank factors a smaller matrix whole, to save messages

# CG with Jacobi's preconditioner takes about JACOBI_STEPS·√κ·ln(1/rtol) steps, where the condition
# number κ is estimated without its constant. Lengths beyond LOCAL_FROM horizons act as in a PDE.
JACOBI_STEPS, LOCAL_FROM = 0.1, 3
GMRES_RESTART = 200  # PETSc's 30 stalls on indefinite problems; products cost more than the basis

# Sizes that bound temporary memory. Results do not depend on them.
MESSAGE_ENTRIES = 2**21  # of dense rows that wait to be sent: 16 MiB
PANEL_WIDTH = 256  # of the square tiles in which ranks exchange dense blocks, within the cache
MERGE_ENTRIES = 2**19  # of sparse rows that wait until their repeated entries are added up
THREADED_FROM = 512  # rows of a dense block from which work on it is worth starting threads
# At the peak of multiplying a hierarchical matrix out: two or three dense arrays, and for AIJ the
# indices and values in SciPy's matrix and in PETSc's.
BYTES_PER_EXPANDED_ENTRY = {"dense": 24, "aij": 48}

# The entries of a sparse matrix are estimated from the neighbours of this many unknowns. Two basis
# functions interact across the horizon plus their supports, which is about this many spacings.
SPARSITY_PROBES, SUPPORT_SPACINGS = 200, 1.5

# Eigenpairs. Shifts are shares of the Rayleigh quotient of a smooth function.
FIRST_SHIFT = 0.01  # below 0, where the matrix may be singular; the closer, the faster convergence
SHIFT_GROWTH, MOST_SHIFTS = 2.0, 80  # until the shifted matrix is definite
TARGET_OFFSET = 1e-4  # between a target and its shift, since the target may be an eigenvalue
SMALL_EIGENVALUE = 1e-6  # any below it need only be as accurate as this one, which is near rounding
USUAL_MASSES = (1e-3, 1)  # of an unknown; for these SLEPc's Euclidean residuals suit its tolerance
POWER_STEPS = 20  # which find the largest eigenvalue's size to a factor 2
FACTORED_UP_TO = 6000  # unknowns, for which a dense LU takes seconds; it serves interior targets
COLLAR_MASS = 1e-10  # relative; it moves the eigenvalues by about as much, far below SLEPc's 1e-8
