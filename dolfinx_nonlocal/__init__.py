"""Nonlocal finite elements for FEniCSx: minimal graphs, fractional and finite-horizon operators."""

# ruff: noqa: E402
from dolfinx_nonlocal.support.environment import check_environment as _check_environment

_check_environment()

from dolfinx_nonlocal import analysis, exact, io, meshes
from dolfinx_nonlocal.assembly.apply import apply
from dolfinx_nonlocal.assembly.form import NonlocalForm
from dolfinx_nonlocal.operators import (
    ConvexEnergy,
    FractionalLaplacian,
    IntegralOperator,
    MeanCurvature,
    NonlocalDiffusion,
    PLaplacian,
    RegionalLaplacian,
)
from dolfinx_nonlocal.plotting import plot, plot_history, plot_mesh, plot_slice
from dolfinx_nonlocal.solvers.adaptivity.solve import solve_adaptively
from dolfinx_nonlocal.solvers.dunford_taylor import dunford_taylor
from dolfinx_nonlocal.solvers.eigen.eigenpairs import eigenpairs
from dolfinx_nonlocal.solvers.equations.residual import term
from dolfinx_nonlocal.solvers.flow import GradientFlow
from dolfinx_nonlocal.solvers.history import ConvergenceError, IncompatibleDataError, Step
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.solvers.system import System
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.support.checks import AccuracyWarning

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "ConvexEnergy",
    "Domain",
    "FractionalLaplacian",
    "GradientFlow",
    "IncompatibleDataError",
    "IntegralOperator",
    "MeanCurvature",
    "NonlocalDiffusion",
    "NonlocalForm",
    "NonlocalProblem",
    "PLaplacian",
    "RegionalLaplacian",
    "Step",
    "System",
    "analysis",
    "apply",
    "dunford_taylor",
    "eigenpairs",
    "exact",
    "io",
    "meshes",
    "plot",
    "plot_history",
    "plot_mesh",
    "plot_slice",
    "solve_adaptively",
    "term",
]
