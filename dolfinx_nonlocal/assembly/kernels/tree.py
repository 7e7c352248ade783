"""Grow cluster trees over elements, and measure both."""

import math

import numpy as np

from dolfinx_nonlocal.support.simd.compiler import Record, inlined, kernel, layout, routine
from dolfinx_nonlocal.support.simd.lanes import LANES

MEASURED_BY_ELEMENTS = 16 * LANES  # a larger cluster is measured by its children alone

CLUSTER = layout(
    start=np.int32,  # its elements are those from `start` up to `stop`
    stop=np.int32,
    left=np.int32,  # the right child follows the left; −1 for a leaf
    # The box in x, y, z and planned height, the radius in the plane around the box's centre, and
    # the largest radius of one element on the graph.
    lower=(float, 4),
    upper=(float, 4),
    radius=float,
    element_radius=float,
    role=np.int32,
    # 0 for the smallest clusters that interact as a whole, 1 for their parents, and so on; −1 for
    # a cluster that never does.
    tier=np.int32,
)


@routine
def _partition(
    points: np.ndarray, order: np.ndarray, low: int, high: int, middle: int, axis: int
) -> None:
    """Quickselect: put the points that are smallest along the axis before `middle`."""
    while low < high:
        pivot, i, j = points[middle, axis], low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for column in range(4):
                    points[i, column], points[j, column] = points[j, column], points[i, column]
                i, j = i + 1, j - 1
        low, high = (i if j < middle else low), (j if middle < i else high)


@kernel
def grow_tree(
    points: np.ndarray, order: np.ndarray, clusters: np.ndarray, count: int, first: int, last: int
) -> int:
    """Split the first `count` clusters down to full leaves, and return the number of clusters.

    `points` and `order` are permuted alike, as far as it takes to settle the places from `first` up
    to `last`. The shape of the trees depends on their sizes alone. Children follow their parents.
    """
    index = 0
    while index < count:
        cluster = clusters[index]
        index += 1
        cluster.left = -1
        leaves = (cluster.stop - cluster.start + LANES - 1) // LANES
        if leaves <= 1:
            continue
        # An even number of leaves on the left, so that pairs of leaves stay together.
        middle = cluster.start + LANES * (1 if leaves == 2 else (leaves + 2) // 4 * 2)
        if first < cluster.stop and cluster.start < last:
            widest, axis = -1.0, 0
            for column in range(4):
                low, high = math.inf, -math.inf
                for i in range(cluster.start, cluster.stop):
                    low, high = min(low, points[i, column]), max(high, points[i, column])
                if high - low > widest:
                    widest, axis = high - low, column
            _partition(points, order, cluster.start, cluster.stop - 1, middle, axis)
        left, right, cluster.left = clusters[count], clusters[count + 1], count
        left.start, left.stop, right.start, right.stop = cluster.start, middle, middle, cluster.stop
        left.role = right.role = cluster.role
        count += 2
    return count


@inlined
def middle_of(cluster: Record, column: int) -> float:
    """Of the cluster's box."""
    return (cluster.lower[column] + cluster.upper[column]) / 2


@inlined
def _half_width(cluster: Record, column: int) -> float:
    """Of the cluster's box."""
    return (cluster.upper[column] - cluster.lower[column]) / 2


@inlined
def lifted_radius2(cluster: Record) -> float:
    """The square of its radius on the graph."""
    return cluster.radius**2 + _half_width(cluster, 3) ** 2


@inlined
def box_gap(a: Record, b: Record) -> float:
    """The distance between two clusters' boxes in the plane."""
    squared = 0.0
    for axis in range(3):
        squared += max(a.lower[axis] - b.upper[axis], b.lower[axis] - a.upper[axis], 0.0) ** 2
    return math.sqrt(squared)


@inlined
def centre_distance(a: Record, b: Record) -> float:
    """Between the boxes' centres, leaving out the height."""
    squared = 0.0
    for axis in range(3):
        squared += (middle_of(a, axis) - middle_of(b, axis)) ** 2
    return math.sqrt(squared)


@kernel
def describe_elements(elements: np.ndarray, points: np.ndarray) -> None:
    """Fill in their geometry, from their `vertices` and `planned` heights, and these points."""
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


@kernel
def measure_clusters(
    indices: np.ndarray, clusters: np.ndarray, elements: np.ndarray, first: int, on_graph: bool
) -> None:
    """Set the boxes and radii, children first. `elements` begin at the place `first`."""
    for n in range(len(indices) - 1, -1, -1):
        cluster = clusters[indices[n]]
        start, stop = cluster.start - first, cluster.stop - first
        cluster.radius = cluster.element_radius = 0.0
        if cluster.left >= 0:
            left, right = clusters[cluster.left], clusters[cluster.left + 1]
            for column in range(4):
                cluster.lower[column] = min(left.lower[column], right.lower[column])
                cluster.upper[column] = max(left.upper[column], right.upper[column])
            cluster.element_radius = max(left.element_radius, right.element_radius)
        else:
            for column in range(4):
                cluster.lower[column], cluster.upper[column] = math.inf, -math.inf
            for i in range(start, stop):
                element = elements[i]
                half_rise = on_graph * (element.high - element.low) / 2
                lifted = math.sqrt(element.radius**2 + half_rise**2)
                cluster.element_radius = max(cluster.element_radius, lifted)
                for k in range(element.size):
                    for column in range(4):
                        value = element.corners[k, column] if column < 3 else element.planned[k]
                        cluster.lower[column] = min(cluster.lower[column], value)
                        cluster.upper[column] = max(cluster.upper[column], value)
        if stop - start > MEASURED_BY_ELEMENTS:
            for axis in range(3):
                cluster.radius += _half_width(cluster, axis) ** 2
        else:
            for i in range(start, stop):
                for k in range(elements[i].size):
                    distance2 = 0.0
                    for axis in range(3):
                        distance2 += (elements[i].corners[k, axis] - middle_of(cluster, axis)) ** 2
                    cluster.radius = max(cluster.radius, distance2)
        cluster.radius = math.sqrt(cluster.radius)
