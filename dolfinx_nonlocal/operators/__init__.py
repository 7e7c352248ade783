"""What is integrated. A new operator is one new file with a subclass of `Operator`."""

from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.operators.convex_energy import ConvexEnergy
from dolfinx_nonlocal.operators.fractional_laplacian import FractionalLaplacian, RegionalLaplacian
from dolfinx_nonlocal.operators.integral import IntegralOperator
from dolfinx_nonlocal.operators.mean_curvature import MeanCurvature
from dolfinx_nonlocal.operators.nonlocal_diffusion import NonlocalDiffusion
from dolfinx_nonlocal.operators.p_laplacian import PLaplacian

__all__ = [
    "ConvexEnergy",
    "FractionalLaplacian",
    "IntegralOperator",
    "MeanCurvature",
    "NonlocalDiffusion",
    "Operator",
    "PLaplacian",
    "RegionalLaplacian",
]
