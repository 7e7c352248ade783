"""What tests of assembly and solvers share. No partition changes the order of the arrays."""

import json
from pathlib import Path

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial import KDTree

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly.compiled.assembler import PairAssembler
from dolfinx_nonlocal.assembly.local import LocalForm

WORLD = MPI.COMM_WORLD
REFERENCE = Path(__file__).parent / "reference"


def read_json(name):
    return json.loads((REFERENCE / name).read_text())


def error(value, expected):
    return np.linalg.norm(np.subtract(value, expected)) / np.linalg.norm(expected)


def dof_points(domain):
    return domain.V.tabulate_dof_coordinates()[:, : domain.dim]


def function(domain, values, points=None):
    """A P1 function from a formula, or from its values at `points`."""
    u = dolfinx.fem.Function(domain.V)
    if points is None:
        u.interpolate(values)
    else:
        u.x.array[:] = np.asarray(values)[KDTree(points).query(dof_points(domain))[1]]
    return u


def inner_vertices(domain):
    """The vertex of each matrix row."""
    own = domain.numbering.vertex_of_dof[domain.free_dofs]
    return np.concatenate(domain.comm.allgather(own))


def rows_at(domain, points=None):
    """The matrix rows of the unknowns at these points, or of all in lexicographic order."""
    unknowns = domain.geometry.points[inner_vertices(domain), : domain.dim]
    return np.lexsort(unknowns.T[::-1]) if points is None else KDTree(unknowns).query(points)[1]


def vector_of(domain, vector, points=None):
    return np.concatenate(domain.comm.allgather(vector.array_r.copy()))[rows_at(domain, points)]


def product(domain, matrix, x, points=None):
    rows = rows_at(domain, points)
    right, left = matrix.createVecs()
    right.array[:] = np.asarray(x)[np.argsort(rows)][slice(*right.owner_range)]
    matrix.mult(right, left)
    return vector_of(domain, left, points)


def matrix_of(domain, matrix, points=None):
    if "dense" not in matrix.getType():
        return np.array([product(domain, matrix, e, points) for e in np.eye(domain.num_unknowns)]).T
    own = matrix.getDenseArray(readonly=True).reshape(-1, domain.num_unknowns or 1)
    rows = rows_at(domain, points)
    return np.concatenate(domain.comm.allgather(np.array(own)))[np.ix_(rows, rows)]


def values_of(domain, u):
    """At the unknowns."""
    return np.concatenate(domain.comm.allgather(u.x.array[domain.free_dofs]))[rows_at(domain)]


def reference_case(case):
    """The operator, domain, function and unknowns' positions of an entry of forms.json."""
    arguments = dict(case["operator"])
    operator = getattr(nl, arguments.pop("name"))(**arguments)
    points = np.reshape(case["points"], (len(case["points"]), -1))
    domain = nl.meshes.from_arrays(WORLD, points, case["cells"], case["omega"])
    return operator, domain, function(domain, case["u"], points), points[case["free"]]


def small_domain(dim, comm=WORLD, **keywords):
    """An unstructured or graded mesh with a few dozen unknowns."""
    if dim == 1:
        return nl.meshes.interval(comm, -1, 1, **{"h": 1 / 12, "grading": 1.5} | keywords)
    if dim == 2:
        return nl.meshes.disk(comm, 1, **{"h": 0.35} | keywords)
    return nl.meshes.ball(comm, 1, **{"h": 0.5} | keywords)


def with_unknowns(domain, values):
    """The function with these values at the unknowns, in lexicographic order, and 0 elsewhere."""
    at_vertices = np.zeros(len(domain.geometry.points))
    at_vertices[inner_vertices(domain)[rows_at(domain)]] = values
    return function(domain, at_vertices, domain.geometry.points[:, : domain.dim])


def bump(domain, height=1.0):
    """Smooth and unsymmetric values at the unknowns of a domain within the unit ball."""
    x = domain.geometry.points[inner_vertices(domain)[rows_at(domain)]].T
    return height * (1 - (x**2).sum(axis=0)) * (0.5 + 0.3 * np.sin(2 * x[0] + x[1] - x[2]))


def solved(operator, domain, **keywords):
    """The solution at the unknowns."""
    return values_of(domain, nl.NonlocalProblem(operator, domain, **keywords).solve())


def sticky_problem(s, M, cells, grading=2, comm=WORLD, **keywords):
    """The graph over (−1, 1) with g = M·sign x."""
    domain = nl.meshes.interval(comm, -1, 1, h=2 / cells, grading=grading)
    operator = nl.MeanCurvature(s)
    return nl.NonlocalProblem(operator, domain, g=lambda x: M * np.sign(x[0]), **keywords)


def annulus_problem(h, s=0.25, comm=WORLD, **keywords):
    """The main job."""
    domain = nl.meshes.annulus(comm, 0.5, 1, h=h)
    operator = nl.MeanCurvature(s)
    return nl.NonlocalProblem(
        operator, domain, g=lambda x: 0.4 * (np.hypot(x[0], x[1]) < 0.75), **keywords
    )


def count_passes(monkeypatch):
    """A list that gains an entry with each pass over the pairs: whether it filled a matrix."""
    passes, evaluate = [], PairAssembler.evaluate

    def counted(self, plan, values, exterior, matrix=None, *others):
        passes.append(matrix is not None)
        return evaluate(self, plan, values, exterior, matrix, *others)

    monkeypatch.setattr(PairAssembler, "evaluate", counted)
    return passes


def local_matrix(domain, integrand):
    v, w = ufl.TestFunction(domain.V), ufl.TrialFunction(domain.V)
    return matrix_of(domain, LocalForm(integrand(w, v) * ufl.dx).matrix(domain.interior).mat)


def integral(integrand, domain):
    """Over Ω."""
    return domain.comm.allreduce(
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(integrand * domain.dx))
    )
