"""Two elements that share vertices, as a sum of pairs of faces that lie apart.

A *deal* hands each shared vertex to one of the two elements, which leaves two disjoint faces. Every
pair of points is (1 − t)σ + t·p and (1 − t)σ + t·p′, for one deal, one σ on the shared face,
p and p′ on the deal's two faces, and t between 0 and 1. If u is continuous, the slope between the
two points depends on neither σ nor t, so the integrand takes care of those two exactly.
docs/methods.md derives this.
"""

import numpy as np

from dolfinx_nonlocal.assembly.rules.faces import BARYCENTRIC, HEIGHT
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, routine

FACTORIALS = (1.0, 1.0, 2.0, 6.0)

# The corners are numbered through both elements: those of the first, then those of the second.
PAIR = layout(
    corners=(float, (8, 4)),  # x, y and z from `origin`, and u from one of its values
    planned=(float, 8),  # the heights that rules are chosen for
    # For each corner, its place among the shared vertices; −1 if the other element lacks it.
    shared_as=(np.int64, 8),
    origin=(float, 3),
    normal=(float, 3),  # if the second element is a facet
    first_size=np.int64,
    size=np.int64,  # of both together
    shared=np.int64,  # the number of vertices in common
    weight=float,  # the product of both measures, twice, since a pair counts in both orders
    is_facet=np.bool_,
)


@inlined
def deal_count(pair: Record) -> int:
    """A cell with itself has every deal twice, mirrored, and so needs only the first half."""
    return 1 << (pair.shared - 1 if pair.shared == pair.first_size else pair.shared)


@routine
def deal_faces(pair: Record, deal: int, a: Record, b: Record) -> bool:
    """Set the two faces of a deal, and return whether both have a vertex.

    The deal's binary digit j is 1 if shared vertex j goes to the second element.
    """
    a.size = b.size = 0
    for k in range(pair.size):
        in_second, j = k >= pair.first_size, pair.shared_as[k]
        if j >= 0 and (deal >> j & 1) != in_second:
            continue
        face, corner = (b, k - pair.first_size) if in_second else (a, k)
        for axis in range(3):
            face.vertices[face.size, axis] = pair.corners[k, axis]
        face.vertices[face.size, HEIGHT] = pair.planned[k]
        for m in range(4):
            face.vertices[face.size, BARYCENTRIC + m] = m == corner
        face.size += 1
    if not (a.size and b.size):
        return False
    a.weight = pair.weight * FACTORIALS[pair.first_size - 1] / FACTORIALS[a.size - 1]
    b.weight = FACTORIALS[pair.size - pair.first_size - 1] / FACTORIALS[b.size - 1]
    return True
