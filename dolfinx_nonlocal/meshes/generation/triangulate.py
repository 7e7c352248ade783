"""Fill the faces between given edges with triangles, through gmsh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from dolfinx_nonlocal.meshes.session import generate, gmsh_model, nodes_by_tag, set_sizes, simplices

_FRONTAL, _DELAUNAY = 6, 5  # gmsh's numbers for its algorithms
_MOST_SLIVERS = 50  # sharp corners need some


@dataclass(frozen=True)
class Wireframe:
    """Vertices and edges that a mesh must have, in the frame.

    Attributes:
        points: The vertices, shape (n, 2).
        edges: Pairs of vertex numbers.
        sizes: The cell size at each vertex.
    """

    points: np.ndarray
    edges: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, edges: np.ndarray) -> "Wireframe":
        """With the mean length of the edges at each vertex for its size; zero if it has none."""
        lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
        total = np.bincount(edges.ravel(), np.repeat(lengths, 2), len(points))
        counts = np.bincount(edges.ravel(), minlength=len(points))
        return cls(points, edges, total / np.maximum(counts, 1))

    def lines(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        return shapely.linestrings(self.points[self.edges[chosen]])

    def faces(self) -> np.ndarray:
        """The polygons that the edges enclose."""
        return shapely.get_parts(shapely.polygonize(self.lines()))


def triangulate(
    wireframe: Wireframe,
    faces: np.ndarray,
    formula: str,
    origins: np.ndarray,
    sources: np.ndarray,
    slope: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Mesh some faces of a wireframe without dividing its edges.

    Args:
        wireframe: The vertices and edges.
        faces: The polygons to fill.
        formula: The cell size, in terms of the distance `F1` from the origins.
        origins: Numbers of vertices.
        sources: Numbers of the vertices whose smaller cells grow gradually to that size.
        slope: How fast they grow with the distance.

    Returns:
        The new points, and triangles that number them after the wireframe's.
    """
    # With thousands of vertices on one circle, the frontal method may stop early and in silence.
    for algorithm in (_FRONTAL, _DELAUNAY):
        with gmsh_model() as gmsh:
            gmsh.option.setNumber("Mesh.Algorithm", algorithm)
            _add_faces(gmsh, wireframe, faces)
            set_sizes(gmsh, formula, origins + 1, sources + 1, wireframe.sizes[sources], slope)
            generate(gmsh, 2)
            points, cells = nodes_by_tag(gmsh)[:, :2], simplices(gmsh, 2)
            given = [gmsh.model.mesh.getNodes(0, k + 1)[0][0] for k in range(len(wireframe.points))]
        sizes = np.full(len(points), np.inf)  # known on the wireframe only
        sizes[given] = wireframe.sizes
        if _is_refined(points[cells], sizes[cells]):
            break
    else:
        raise ValueError("gmsh left the mesh full of slivers. Try another h or grading.")
    new = np.setdiff1d(cells, np.array(given, int))
    number = np.zeros(len(points), int)
    number[given], number[new] = np.arange(len(given)), len(given) + np.arange(len(new))
    (a, b), (c, d) = (points[cells[:, 1:]] - points[cells[:, :1]]).transpose(1, 2, 0)
    if not np.isclose(np.abs(a * d - b * c).sum() / 2, shapely.area(faces).sum(), 1e-9, 0):
        raise ValueError("gmsh could not mesh this geometry. Widen its narrowest gaps and angles.")
    return points[new], number[cells]


def _is_refined(corners: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether few triangles are slivers, and none is far larger than the sizes at its corners."""
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    longest = lengths.max(axis=1)
    slivers = np.count_nonzero(longest > 10 * lengths.min(axis=1))
    return bool(slivers <= _MOST_SLIVERS and (longest <= 10 * sizes.max(axis=1)).all())


def _add_faces(gmsh: Any, wireframe: Wireframe, faces: np.ndarray) -> None:
    geo = gmsh.model.geo
    tag_at = {(x, y): k for k, (x, y) in enumerate(wireframe.points.tolist(), start=1)}
    for (x, y), tag in tag_at.items():
        geo.addPoint(x, y, 0, tag=tag)
    lines: dict[tuple[int, int], int] = {}

    def line(a: int, b: int) -> int:
        if (a, b) not in lines:
            lines[a, b] = geo.addLine(a, b, len(lines) // 2 + 1)
            lines[b, a] = -lines[a, b]
            geo.mesh.setTransfiniteCurve(lines[a, b], 2)
        return lines[a, b]

    for surface, face in enumerate(faces, start=1):
        loops = []
        for ring in shapely.get_rings(face):
            tags = [tag_at[x, y] for x, y in shapely.get_coordinates(ring).tolist()]
            loops.append(geo.addCurveLoop(list(map(line, tags[:-1], tags[1:]))))
        geo.addPlaneSurface(loops, surface)

    # Edges that bound no face, and single points, lie inside one.
    loose = np.array([(a, b) for a, b in wireframe.edges + 1 if (a, b) not in lines], int)
    loose = loose.reshape(-1, 2)
    single = np.setdiff1d(np.arange(len(wireframe.points)), wireframe.edges)
    middles, embedded = wireframe.points[loose - 1].mean(axis=1), []
    for surface, face in enumerate(faces, start=1):
        edges = loose[shapely.contains_xy(face, *middles.T)]
        points = single[shapely.contains_xy(face, *wireframe.points[single].T)]
        embedded += [(1, [line(a, b) for a, b in edges], surface), (0, points + 1, surface)]
    geo.synchronize()
    for dim, entities, surface in embedded:
        if len(entities):
            gmsh.model.mesh.embed(dim, entities, 2, surface)
