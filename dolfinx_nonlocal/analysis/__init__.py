"""Numbers about a solution. Every call is collective."""

from dolfinx_nonlocal.analysis.conditioning import condition_number
from dolfinx_nonlocal.analysis.errors import error_norm
from dolfinx_nonlocal.analysis.graphs import geometric_error, mean_curvature
from dolfinx_nonlocal.analysis.jump import boundary_jump
from dolfinx_nonlocal.analysis.normal import nonlocal_normal
from dolfinx_nonlocal.analysis.sampling import Slice, point_values, slice_along
from dolfinx_nonlocal.analysis.seminorms import perimeter, seminorm
from dolfinx_nonlocal.spaces.solution import Jump

__all__ = [
    "Jump",
    "Slice",
    "boundary_jump",
    "condition_number",
    "error_norm",
    "geometric_error",
    "mean_curvature",
    "nonlocal_normal",
    "perimeter",
    "point_values",
    "seminorm",
    "slice_along",
]
