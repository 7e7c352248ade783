"""Fill in the elements' geometry."""

import math

import numpy as np

from dolfinx_nonlocal.support.simd.compiler import kernel


@kernel
def describe_elements(elements: np.ndarray, points: np.ndarray) -> None:
    """From their `vertices` and `planned` heights, and `points` of shape (vertices, 3)."""
    for index in range(len(elements)):
        element = elements[index]
        element.low, element.high = math.inf, -math.inf
        for k in range(4):
            vertex = element.vertices[k]
            if vertex < 0:
                continue
            element.size = k + 1
            element.low = min(element.low, element.planned[k])
            element.high = max(element.high, element.planned[k])
            for axis in range(3):
                element.corners[k, axis] = points[vertex, axis]
                element.centre[axis] += points[vertex, axis]
        for axis in range(3):
            element.centre[axis] /= element.size
        for k in range(element.size):
            distance2 = 0.0
            for axis in range(3):
                distance2 += (element.corners[k, axis] - element.centre[axis]) ** 2
            element.radius = max(element.radius, math.sqrt(distance2))
