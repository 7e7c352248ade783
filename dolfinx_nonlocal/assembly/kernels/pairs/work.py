"""What the rules for one pair share: their scratch space, their sums, and their signature."""

import numba
import numpy as np

from dolfinx_nonlocal.assembly.kernels.records import SETTINGS, U
from dolfinx_nonlocal.assembly.rules.faces import FACE
from dolfinx_nonlocal.assembly.rules.horizon import CONES
from dolfinx_nonlocal.assembly.rules.jump import JUMP_RULE
from dolfinx_nonlocal.assembly.rules.ridge import SWEEP
from dolfinx_nonlocal.assembly.rules.samples import SAMPLES
from dolfinx_nonlocal.assembly.rules.sections import SECTION
from dolfinx_nonlocal.assembly.rules.table import MOST_POINTS, RULE
from dolfinx_nonlocal.assembly.rules.touching import PAIR
from dolfinx_nonlocal.operators.integrand import BATCH
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout
from dolfinx_nonlocal.support.simd.lanes import LANES

STACK_SHAPE = (96, 2)  # pairs of faces that wait

# The result of a pair, by its corners. Only the first `tested` of them have terms.
TERMS = layout(energy=float, residual=(float, 8), matrix=(float, (8, 8)))
# The same while it is still spread over the lanes. The matrix is its lower triangle.
_LANE_TERMS = layout(
    energy=(float, LANES), residual=(float, (8, LANES)), matrix=(float, (8, 8, LANES))
)
# A rule's points on a face of the element that has the pair's corners `first` to `first + size`.
_SIDE = layout(
    shapes=(float, (4, MOST_POINTS)),  # the element's basis functions there
    points=(float, (4, MOST_POINTS)),  # x, y, z and u
    weights=(float, MOST_POINTS),
    weighted_shapes=(float, (4, MOST_POINTS)),
    # The sums over the other side. For the side in the lanes: by the other's basis functions.
    flux=(float, MOST_POINTS),
    stiffness=(float, (4, MOST_POINTS)),
    first=int,
    size=int,
    count=int,
)

PAIR_WORK = layout(
    # What the caller sets:
    pair=PAIR,
    tested=np.int64,
    wants_matrix=np.bool_,
    wants_residual=np.bool_,
    integrated_shared=np.int64,  # `pair.shared` if the integrand integrates σ and t, else 0
    digits=float,
    secant_share=float,
    rounding2=float,  # for a product rule that crosses a kink
    # What it gets:
    terms=TERMS,
    unresolved=np.int64,  # pairs of faces that ran out of bisections, so far
    # The pair of faces at hand:
    top=np.int64,  # its place in the stack
    gap=float,
    # Scratch space:
    sums=_LANE_TERMS,
    batch=BATCH,
    first_side=_SIDE,
    second_side=_SIDE,
    samples=SAMPLES,
    sweep=SWEEP,
    tall=SECTION,
    short=SECTION,
    cones=CONES,
    jump_rule=JUMP_RULE,
    whole_pair=PAIR,
    whole_terms=TERMS,
)

# Each rule is compiled on its own, as a function of (work, stack, rules, settings).
SIGNATURE = numba.void(
    numba.from_dtype(PAIR_WORK),
    numba.from_dtype(FACE)[:, ::1],
    numba.from_dtype(RULE)[:, ::1],
    numba.from_dtype(SETTINGS),
)


@inlined
def apply_matrix(terms: Record, pair: Record, wants_residual: bool) -> None:
    """Set a linear operator's residual and energy from its matrix, or to 0 if they are unwanted."""
    terms.energy, size = 0.0, np.uint64(pair.size)
    for k in range(size):
        terms.residual[k] = 0.0
        if wants_residual:
            for m in range(size):
                terms.residual[k] += terms.matrix[k, m] * pair.corners[m, U]
            terms.energy += terms.residual[k] * pair.corners[k, U] / 2
