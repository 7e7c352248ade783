"""The share of the frozen matrix that keeps Newton's method from overshooting at a jump.

A wall of height J pulls with a flux of about sign(J)·|J|^λ, with λ = 1 − 2s. Newton's method
diverges on such a root from above, and the frozen matrix alone converges only linearly. So the
flux is followed as an unknown of its own, as in primal-dual methods for total variation. If q is
the flux that the last step predicted, over the flux at the new J, the matrix of that method is the
Jacobian with the share 1 − q of the frozen matrix. Near the solution, q tends to 1.
"""

import numpy as np

from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.spaces.subdomain import Subdomain


class Walls:
    """The jumps of a graph, for passes with this `wall_width`."""

    def __init__(self, subdomain: Subdomain, traits: Traits, wall_width: float) -> None:
        self._subdomain, self._exponent = subdomain, traits.jump_exponent
        # The last point of the rule in t, below which the flux is linear in J.
        self._least_scale = wall_width * self._exponent ** (1 / (1 - self._exponent))

    def shares(
        self, heights: np.ndarray, step: np.ndarray, length: float, used: np.ndarray
    ) -> np.ndarray:
        """For each vertex, after this length of a step that was computed with the shares `used`.

        The flux takes the full step in any case, so that a step that had to be cut leaves a
        stiffer matrix.
        """
        subdomain, exponent, rim = self._subdomain, self._exponent, self._subdomain.rim
        least = self._least_scale * subdomain.vertex_sizes[rim]
        jump, change = subdomain.jump_of(heights), subdomain.jump_of(step)

        def secant(height: np.ndarray) -> np.ndarray:
            return np.hypot(height, least) ** (exponent - 1)

        tangent_part = 1 - (1 - exponent) * jump**2 / (jump**2 + least**2)
        share = subdomain.around(subdomain.on_cells(used))[rim]
        predicted = secant(jump) * (jump + (tangent_part + share * (1 - tangent_part)) * change)
        reached = secant(jump + length * change) * (jump + length * change)
        ratio = np.divide(predicted, reached, out=np.ones_like(reached), where=reached != 0)
        at_vertices = np.zeros(len(subdomain.geometry.points))
        at_vertices[rim] = np.clip(1 - ratio, 0, 1)
        return at_vertices
