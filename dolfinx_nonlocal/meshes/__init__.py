"""Graded generators, refinement and mesh files. Each function returns a `Domain`."""

from dolfinx_nonlocal.meshes.generation.collar import add_collar
from dolfinx_nonlocal.meshes.generation.features import Circle
from dolfinx_nonlocal.meshes.generation.generators import (
    annulus,
    ball,
    disk,
    interval,
    l_shape,
    polygon,
    rectangle,
)
from dolfinx_nonlocal.meshes.reading.arrays import from_arrays
from dolfinx_nonlocal.meshes.reading.files import read
from dolfinx_nonlocal.meshes.refinement import refine, refine_greedily

__all__ = [
    "Circle",
    "add_collar",
    "annulus",
    "ball",
    "disk",
    "from_arrays",
    "interval",
    "l_shape",
    "polygon",
    "read",
    "rectangle",
    "refine",
    "refine_greedily",
]
