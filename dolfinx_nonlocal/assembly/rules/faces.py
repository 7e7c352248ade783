"""Simplices inside an element: their shape, their distance, and how they are split."""

import math

import numpy as np

from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, routine

# Each vertex has x, y, z, the height of the graph, and barycentric coordinates in the element.
HEIGHT, BARYCENTRIC, COLUMNS = 3, 4, 8
FACE = layout(
    vertices=(float, (4, COLUMNS)),
    size=np.int64,  # the number of vertices
    weight=float,  # what the weights of a rule on it add up to
    # Set by `measure_face`:
    centre=(float, 3),
    radius=float,
    low=float,  # the range of heights
    high=float,
    # Set by `apart.choose_degrees`, for the face that it is paired with:
    distance=float,  # from the centre to that face
    degree=np.int64,  # that the distance in the plane calls for
    lifted_degree=np.int64,  # that the distance on the graph calls for
)

type Vector = tuple[float, float, float]


@inlined
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    """The difference a − b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def position(face: Record, k: int) -> Vector:
    """Of vertex k, without its height."""
    return face.vertices[k, 0], face.vertices[k, 1], face.vertices[k, 2]


@inlined
def squared_distance(a: Vector, b: Vector) -> float:
    """|a − b|²."""
    difference = minus(a, b)
    return dot(difference, difference)


@routine
def measure_face(face: Record) -> None:
    """Set the centre, radius and range of heights from the vertices."""
    for axis in range(3):
        total = 0.0
        for k in range(face.size):
            total += face.vertices[k, axis]
        face.centre[axis] = total / face.size
    radius2, face.low, face.high = 0.0, math.inf, -math.inf
    for k in range(face.size):
        radius2 = max(radius2, squared_distance(position(face, k), face.centre))
        face.low = min(face.low, face.vertices[k, HEIGHT])
        face.high = max(face.high, face.vertices[k, HEIGHT])
    face.radius = math.sqrt(radius2)


@inlined
def _lowest_along(face: Record, direction: Vector) -> Vector:
    best = position(face, 0)
    for k in range(1, face.size):
        if dot(position(face, k), direction) < dot(best, direction):
            best = position(face, k)
    return best


@routine
def separation(a: Record, b: Record) -> tuple[float, float, float]:
    """Lower bounds on the distance between two faces, and from each one's centre to the other.

    They come from a separating direction, improved by Gilbert's iteration.
    """
    v = minus(a.centre, b.centre)
    gap = from_a = from_b = 0.0
    for _ in range(8):
        length = math.sqrt(dot(v, v))
        near_a, near_b = _lowest_along(a, v), _lowest_along(b, (-v[0], -v[1], -v[2]))
        w = minus(near_a, near_b)
        gap = max(gap, dot(w, v) / length)
        from_a = max(from_a, dot(minus(a.centre, near_b), v) / length)
        from_b = max(from_b, dot(minus(near_a, b.centre), v) / length)
        if gap > 0.85 * length:
            break
        step = minus(w, v)
        t = min(1.0, -dot(v, step) / dot(step, step))
        v = v[0] + t * step[0], v[1] + t * step[1], v[2] + t * step[2]
    return gap, from_a, from_b


@routine
def farthest(a: Record, b: Record) -> float:
    """The largest distance between a point of one face and a point of the other."""
    largest = 0.0
    for i in range(a.size):
        for j in range(b.size):
            largest = max(largest, squared_distance(position(a, i), position(b, j)))
    return math.sqrt(largest)


@routine
def copy_face(source: Record, target: Record) -> None:
    """Copy what `measure_face` does not compute."""
    target.size, target.weight = source.size, source.weight
    for k in range(source.size):
        for column in range(COLUMNS):
            target.vertices[k, column] = source.vertices[k, column]


@routine
def split_edge(face: Record, rest: Record, i: int, j: int, t: float) -> None:
    """Cut edge (i, j) at the share t from i. `face` keeps vertex i and `rest` keeps j."""
    copy_face(face, rest)
    for column in range(COLUMNS):
        start = face.vertices[i, column]
        cut = start + t * (face.vertices[j, column] - start)
        face.vertices[j, column] = rest.vertices[i, column] = cut
    face.weight *= t
    rest.weight *= 1 - t


@routine
def bisect(stack: np.ndarray, top: int, side: int, lifted: bool) -> None:
    """Halve one of the two faces at the top, and push its other half with a copy of the partner.

    It is cut across its longest edge, on the graph or in the plane.
    """
    face, longest, first, second = stack[top, side], -1.0, 0, 0
    for i in range(face.size):
        for j in range(i):
            length = squared_distance(position(face, i), position(face, j))
            length += lifted * (face.vertices[i, HEIGHT] - face.vertices[j, HEIGHT]) ** 2
            if length > longest:
                longest, first, second = length, i, j
    split_edge(face, stack[top + 1, side], first, second, 0.5)
    copy_face(stack[top, 1 - side], stack[top + 1, 1 - side])


@inlined
def flatten(face: Record) -> None:
    """Plan for the middle height throughout."""
    face.low = face.high = (face.low + face.high) / 2
    for k in range(face.size):
        face.vertices[k, HEIGHT] = face.low


@routine
def split_at_middle_height(face: Record, rest: Record) -> bool:
    """Cut at the height of a middle vertex, unless all vertices lie at two heights."""
    bottom = top = 0
    for k in range(face.size):
        bottom = k if face.vertices[k, HEIGHT] == face.low else bottom
        top = k if face.vertices[k, HEIGHT] == face.high else top
    for k in range(face.size):
        height = face.vertices[k, HEIGHT]
        t = (height - face.low) / (face.high - face.low)
        if 1e-6 < t < 1 - 1e-6:
            split_edge(face, rest, bottom, top, t)
            face.vertices[top, HEIGHT] = rest.vertices[bottom, HEIGHT] = height
            return True
    return False
