"""What iterations need to know about the shape of a function. All take local values."""

import numpy as np

from dolfinx_nonlocal.spaces.space import Space


def relative_sizes(space: Space) -> np.ndarray:
    """For this rank's unknowns, the size of their cells over the diameter of Ω. Collective."""
    subdomain = space.subdomain
    return subdomain.vertex_sizes[subdomain.own_unknowns] / space.domain.geometry.diameter


def rises(space: Space, values: np.ndarray) -> np.ndarray:
    """For this rank's unknowns, the largest range of u on one of their cells. Collective."""
    subdomain = space.subdomain
    on_cells = np.ptp(subdomain.at_corners(values).T.copy(), axis=0)
    return subdomain.around(on_cells)[subdomain.own_unknowns]


@np.errstate(over="ignore", invalid="ignore")  # where u runs away
def turning(space: Space, values: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For this rank's cells: 1 + |∇u|², and the squared change of slope in a step, over that.

    A slope that only grows is left out, since that cannot overturn a steep cell.
    """
    slopes, changes = space.subdomain.gradients(values), space.subdomain.gradients(step)
    squares = 1 + (slopes**2).sum(axis=1)
    growth = np.maximum((slopes * changes).sum(axis=1), 0) / squares
    return squares, (changes**2).sum(axis=1) / squares - growth**2
