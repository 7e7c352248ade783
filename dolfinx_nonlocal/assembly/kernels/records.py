"""The structures that all kernels read, and the one call of the operator's integrand."""

import numpy as np

from dolfinx_nonlocal.assembly.rules.table import HIGHEST_DEGREE
from dolfinx_nonlocal.operators.integrand import MOST_SHARED, evaluate
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout
from dolfinx_nonlocal.support.simd.lanes import LANES, Lanes, load, store
from dolfinx_nonlocal.support.simd.singles import POWER

# What an element is. OUTSIDE is a collar cell, or a weighted point beyond the mesh.
OMEGA, OUTSIDE, FACET = range(3)
U = 3  # the column of `corners` after x, y and z
# What is summed over pairs of points: for the residual, for the matrix, and for the energy.
FLUX, STIFFNESS, ENERGY = range(3)

# Where an element lies. Only the plan writes this.
ELEMENT = layout(
    corners=(float, (4, 3)),
    vertices=(np.int32, 4),  # which tell the elements that touch; −1 beyond `size`
    rows=(np.int32, 4),  # each corner's unknown, or −1
    size=np.int32,  # the number of corners
    role=np.int32,
    tested=np.int64,  # `size` if its tree has unknowns, else 0
    measure=float,
    centre=(float, 3),
    radius=float,
    normal=(float, 3),  # of a facet
    # The heights that rules are chosen for. They lag behind u, so that the energy is smooth in u.
    planned=(float, 4),
    low=float,
    high=float,
)
# What changes from one pass to the next, for each element.
STATE = layout(
    u=(float, 4),  # at the corners
    secant_share=float,  # 0 for the Jacobian, 1 for the frozen matrix
    wall_share=float,  # the same for its pairs across a jump
)

# What the rules in kernels/power_law need besides. Arrays go by the number of vertices.
_POWER_LAW = layout(
    kernel=POWER,  # of r²
    clearances=(float, (5, HIGHEST_DEGREE[4] + 1)),  # and by degree
    spare_digits=(float, 5),
    vertex_gap=float,  # the two POWER_GAP_SHARES
    slab_gap=float,
)
SETTINGS = layout(
    # The operator. The first two are addresses.
    integrand=np.int64,
    parameters=(np.int64, (2, MOST_SHARED + 1)),
    linear=np.bool_,
    kinked=np.bool_,
    needs_points=np.bool_,
    horizon=float,
    smooth_length=float,
    jump_exponent=float,
    # This pass.
    wants_matrix=np.bool_,
    wants_residual=np.bool_,  # and the energy
    jumps=np.bool_,  # whether u may jump at ∂Ω
    far_secant_share=float,  # as in STATE, for all far pairs
    # The addresses of the rules in kernels/pairs; 0 for one that this pass cannot need.
    deals_rule=np.int64,
    ridge_rule=np.int64,
    horizon_rule=np.int64,
    jump_rule=np.int64,
    # Those in kernels/power_law, which replace the product rules unless they are 0.
    power_leaf_rule=np.int64,
    power_pair_rule=np.int64,
    power_law=_POWER_LAW,
    # Quadrature aims at errors of exp(−digits). calibration/quadrature.py explains each.
    rough_powers=np.bool_,
    clearances=(float, max(HIGHEST_DEGREE) + 1),
    clearance_bonus=(float, 5),  # by the number of vertices
    pair_digits=(float, MOST_SHARED + 1),  # by the number of shared vertices
    ridge_digits=float,
    jump_digits=float,
    wall_digits=float,
    least_foot_degree=np.int64,
    least_scale=float,
    shape_digits=np.int64,
    most_bisections=np.int64,
    cut_degree=np.int64,
    cut_resolution=float,
    kink_clearance=float,
    kink_reach=float,
    most_swept_vertices=np.int64,
    kink_degree=np.int64,
    kink_rounding=float,
)


@inlined
def evaluate_batch(
    settings: Record, batch: Record, count: int, is_facet: bool, shared: int, secant_share: float
) -> None:
    """Call the integrand for this kind of pair, and blend the frozen matrix into the stiffness."""
    batch.skips_flux = not (settings.wants_residual or secant_share)
    batch.is_rough = settings.rough_powers
    batch.skips_stiffness = not settings.wants_matrix
    evaluate(settings.integrand, batch, count, settings.parameters[int(is_facet), shared])
    if secant_share > 0 and settings.wants_matrix and not settings.linear:
        for i in range(0, count, LANES):
            tangent = load(batch.stiffness, i)
            store(batch.stiffness, i, tangent + secant_share * (load(batch.secant, i) - tangent))


@inlined
def flux_and_energy(settings: Record, batch: Record, i: int) -> tuple[Lanes, Lanes]:
    """Their densities at the evaluated points from i on."""
    rise = load(batch.rise, i)
    if settings.linear:
        flux = load(batch.stiffness, i) * rise
        return flux, 0.5 * flux * rise
    return load(batch.secant, i) * rise, load(batch.quotient, i) * rise * rise
